"""Map projections: choosing one that suits an extent, and moving points and shapes into it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import shapely

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints, Shapes, spread_out
from xr_mfaspca._math.weights import shapes
from xr_mfaspca._math.weights.frame import Frame, unit_vectors

LONLAT = pyproj.CRS(4326)
_HALF_TURN = 180 - 1e-7  # exactly 180 degrees from the centre could land on either edge of the map
_OUT_OF_VIEW = 2.5e7  # metres from the origin; Mercator's poles and the like lie farther out
_EQUAL_ENOUGH = 1.05  # the ratio of scales of area, within one map, that nobody notices
_CENTRAL_MERIDIAN = ("8802", "8812", "8822", "8833")  # EPSG's codes for the parameter
_FALSE_ORIGIN = (("8806", "8816", "8826"), ("8807", "8817", "8827"))


def read_crs(projection: Any) -> pyproj.CRS:
    try:
        crs = pyproj.CRS.from_user_input(projection)
    except (pyproj.exceptions.CRSError, TypeError):
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(
            f"projection={projection!r} is not the CRS of a map. Give 'auto', or a CRS such as "
            "'EPSG:5070' or '+proj=robin'."
        )
    return crs


def transformed(xy: Floats, source: pyproj.CRS, target: pyproj.CRS) -> Floats:
    """Return the points in the target CRS, with NaN where it has no place for them."""
    flat = np.vstack([xy.reshape(-1, 2), np.zeros((2, 2))])  # pyproj takes one point for a scalar
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"Coordinates in {source.name!r} cannot be converted to {target.name!r}. Pass "
            "projection=None, and an outline in the CRS of the data."
        ) from None
    moved = np.column_stack(transformer.transform(*flat.T))[:-2]
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    return moved.reshape(xy.shape)


def near(lon: Any, centre: Any) -> Any:
    """Write longitudes within half a turn of `centre`."""
    return lon - 360 * np.round((lon - centre) / 360)


def longitude_range(lon: Floats) -> tuple[float, float]:
    """Return the west and east ends of the shortest stretch that holds all the longitudes."""
    around = np.unique(lon[np.isfinite(lon)] % 360)
    steps = np.diff(around, append=around[0] + 360)
    widest = int(np.argmax(steps))
    west, span = around[(widest + 1) % around.size], 360 - steps[widest]
    west += near(west + span / 2, 0) - (west + span / 2)
    return float(west), float(west + span)


def single_parts(geometries: Shapes) -> tuple[Shapes, Ints]:
    """Split collections into polygons, lines and points. Also return the index of each's owner."""
    parts, owner = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    present = ~shapely.is_empty(parts)
    return parts[present], owner[present]


def in_lonlat(parts: Shapes, crs: pyproj.CRS) -> Shapes:
    """Return shapes in longitude and latitude, each continuous across the antimeridian."""
    if not (crs.is_geographic and not crs.is_derived and Frame(crs).turn == 360):
        parts = shapely.transform(parts, lambda xy: transformed(xy, crs, LONLAT))
    return shapes.unwrap(parts, 360)


def cut_at_seam(parts: Shapes, centre: float) -> tuple[Shapes, Ints]:
    """Bring shapes within half a turn of `centre`, in two pieces where the map's edge cuts one."""
    xy, owner = shapely.get_coordinates(parts, return_index=True)
    middle = shapely.bounds(parts)[:, [0, 2]].mean(axis=1)
    xy[:, 0] += (near(middle, centre) - middle)[owner]
    parts = shapely.set_coordinates(parts.copy(), xy)
    cut = np.abs(shapely.bounds(parts)[:, [0, 2]] - centre).max(axis=1) > 180 + 1e-6
    whole = shapely.make_valid(parts[cut])
    window = shapely.box(centre - 180, -90, centre + 180, 90)
    pieces = [
        shapely.intersection(shapely.transform(whole, lambda xy, by=turn: xy + by), window)
        for turn in np.array([[-360, 0], [0, 0], [360, 0]])
    ]
    found, index = single_parts(np.concatenate([parts[~cut], *pieces]))
    return found, np.concatenate([np.flatnonzero(~cut), np.tile(np.flatnonzero(cut), 3)])[index]


def has_equal_areas(xy: Floats, crs: pyproj.CRS) -> bool:
    """Say whether the CRS draws equal areas about equally large at all these points."""
    xy = xy[spread_out(len(xy), 500)]
    if crs.is_geographic:
        scales = np.cos(xy[:, 1] * 2 * np.pi / Frame(crs).turn)
    else:
        step = 100 / crs.axis_info[0].unit_conversion_factor
        lonlat = transformed(xy + step * np.array([[[0, 0]], [[1, 0]], [[0, 1]]]), crs, LONLAT)
        here, east, north = unit_vectors(lonlat[..., 0], lonlat[..., 1])
        scales = np.linalg.norm(np.cross(east - here, north - here), axis=1)
    scales = scales[np.isfinite(scales)]
    return not scales.size or bool(scales.max() <= _EQUAL_ENOUGH * scales.min())


def equal_area(lonlat: Floats) -> pyproj.CRS:
    """Choose an equal-area projection for these points, by their extent and their latitudes."""
    lonlat = lonlat[np.isfinite(lonlat).all(axis=1)]
    west, east = longitude_range(lonlat[:, 0])
    south, north = lonlat[:, 1].min(), lonlat[:, 1].max()
    around = east - west > 300
    lon, lat = (0 if around else (west + east) / 2), (south + north) / 2
    if east - west > 200 and (south > 10 or north < -10):
        text = f"laea +lat_0={90 * np.sign(lat)}"
    elif east - west > 130 or north - south > 110:
        # A global field that starts at Greenwich is meant to show the Pacific in one piece.
        lon = 180 if around and lonlat[:, 0].max() > 300 else lon
        text = "eqearth"
    elif east - west > 30 and south > 10 and north < 70 and east - west > 1.6 * (north - south):
        inset = (north - south) / 6
        text = f"aea +lat_0={lat:.2f} +lat_1={south + inset:.2f} +lat_2={north - inset:.2f}"
    else:
        text = f"laea +lat_0={lat:.2f}"
    return pyproj.CRS(f"+proj={text} +lon_0={lon:.2f} +datum=WGS84")


@dataclass(frozen=True)
class Projector:
    """Takes longitudes and latitudes to the page: drawn = projected * scale + offset."""

    crs: pyproj.CRS
    middle: float = 0.0  # the longitude in the middle of the map, if the CRS does not fix it
    scale: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)

    def _parameter(self, codes: tuple[str, ...]) -> float:
        """Return a parameter of the projection in radians or metres, or 0 if it has none."""
        crs = self.crs.source_crs if self.crs.is_bound else self.crs
        operation = crs.coordinate_operation if crs else None
        found = [each for each in (operation.params if operation else []) if each.code in codes]
        return float(found[0].value) * found[0].unit_conversion_factor if found else 0.0

    @cached_property
    def centre(self) -> float:
        """The longitude opposite the edge of the map."""
        meridian = self.crs.prime_meridian
        prime = meridian.longitude * float(meridian.unit_conversion_factor) if meridian else 0.0
        return self.middle + float(np.degrees(prime + self._parameter(_CENTRAL_MERIDIAN)))

    def points(self, lonlat: Floats) -> Floats:
        east = (near(lonlat[..., 0], self.centre) - self.centre).clip(-180, 180)
        return self.within_edges(np.stack([self.centre + east, lonlat[..., 1]], axis=-1))

    def within_edges(self, lonlat: Floats) -> Floats:
        """Project longitudes as they are written: those past an edge of the map stay at it."""
        lon = lonlat[..., 0].clip(self.centre - _HALF_TURN, self.centre + _HALF_TURN)
        xy = transformed(np.stack([lon, lonlat[..., 1].clip(-90, 90)], axis=-1), LONLAT, self.crs)
        if not self.crs.is_geographic:
            metres = xy * self.crs.axis_info[0].unit_conversion_factor
            origin = [self._parameter(codes) for codes in _FALSE_ORIGIN]
            xy[(np.abs(metres - origin) > _OUT_OF_VIEW).any(axis=-1)] = np.nan
        elif self.middle:
            xy[..., 0] = near(xy[..., 0], self.middle)
        return xy * self.scale + self.offset

    def shapes(self, parts: Shapes) -> tuple[Shapes, Ints]:
        """Project single parts. Return what is in view of them, and the index of each's source."""
        parts, source = cut_at_seam(parts, self.centre)
        parts = shapely.segmentize(parts, 1.0)  # a long straight edge becomes a curve
        lonlat, owner = shapely.get_coordinates(parts, return_index=True)
        xy = self.within_edges(lonlat)
        hidden = np.isnan(xy[:, 0])
        partly = np.bincount(owner, hidden, len(parts)) > 0
        drawn = parts.copy()
        drawn[~partly] = shapely.set_coordinates(drawn[~partly], xy[~partly[owner]])
        for index in np.flatnonzero(partly):
            drawn[index] = _visible_part(parts[index], xy[owner == index])
        drawn, origin = single_parts(drawn)
        return drawn, source[origin]


def _visible_part(part: Any, xy: Floats) -> Any:
    """Rebuild a shape that the horizon cuts from its vertices in view, or return None."""
    seen = ~np.isnan(xy[:, 0])
    if shapely.get_dimensions(part) == 2:
        outer = shapely.get_num_points(part.exterior)
        return shapely.Polygon(xy[:outer][seen[:outer]]) if seen[:outer].sum() > 3 else None
    runs = [run[~np.isnan(run[:, 0])] for run in np.split(xy, np.flatnonzero(~seen))]
    return shapely.MultiLineString([run for run in runs if len(run) > 1])
