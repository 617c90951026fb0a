"""Chooses a map projection, moves shapes into it, and puts far-off parts in boxes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints, Shapes, spread_out
from xr_mfaspca._math.weights import geometry
from xr_mfaspca._math.weights.geometry import Frame, unit_vectors

# Map projections: choosing one that suits an extent, and moving points and shapes into it.

LONLAT = pyproj.CRS(4326)
_HALF_TURN = 180 - 1e-7  # exactly 180 degrees from the centre could land on either edge of the map
_OUT_OF_VIEW = 2.5e7  # metres from the origin; Mercator's poles and the like lie farther out
_EQUAL_ENOUGH = 1.05  # the ratio of scales of area, within one map, that nobody notices
_CENTRAL_MERIDIAN = ("8802", "8812", "8822", "8833")  # EPSG's codes for the parameter
_FALSE_ORIGIN = (("8806", "8816", "8826"), ("8807", "8817", "8827"))


def parse_projection(projection: Any) -> pyproj.CRS:
    """Return the argument `projection` as a CRS in which a map can be drawn."""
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


def transform_points(xy: Floats, source: pyproj.CRS, target: pyproj.CRS) -> Floats:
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


def wrap_longitudes(lon: Any, centre: Any) -> Any:
    """Write longitudes within half a turn of `centre`."""
    return lon - 360 * np.round((lon - centre) / 360)


def longitude_range(lon: Floats) -> tuple[float, float]:
    """Return the west and east ends of the shortest stretch that holds all the longitudes."""
    around = np.unique(lon[np.isfinite(lon)] % 360)
    steps = np.diff(around, append=around[0] + 360)
    widest = int(np.argmax(steps))
    west, span = around[(widest + 1) % around.size], 360 - steps[widest]
    west += wrap_longitudes(west + span / 2, 0) - (west + span / 2)
    return float(west), float(west + span)


def single_parts(geometries: Shapes) -> tuple[Shapes, Ints]:
    """Split collections into polygons, lines and points. Also return each part's owner."""
    parts, owner = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    present = ~shapely.is_empty(parts)
    return parts[present], owner[present]


def to_lonlat(parts: Shapes, crs: pyproj.CRS) -> Shapes:
    """Return shapes in longitude and latitude, each continuous across the antimeridian."""
    if not (crs.is_geographic and not crs.is_derived and Frame(crs).turn == 360):
        parts = shapely.transform(parts, lambda xy: transform_points(xy, crs, LONLAT))
    return geometry.unwrap(parts, 360)


def cut_at_seam(parts: Shapes, centre: float) -> tuple[Shapes, Ints]:
    """Bring shapes within half a turn of `centre`, in two pieces where the map's edge cuts one."""
    xy, owner = shapely.get_coordinates(parts, return_index=True)
    middle = shapely.bounds(parts)[:, [0, 2]].mean(axis=1)
    xy[:, 0] += (wrap_longitudes(middle, centre) - middle)[owner]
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
        lonlat = transform_points(xy + step * np.array([[[0, 0]], [[1, 0]], [[0, 1]]]), crs, LONLAT)
        here, east, north = unit_vectors(lonlat[..., 0], lonlat[..., 1])
        scales = np.linalg.norm(np.cross(east - here, north - here), axis=1)
    scales = scales[np.isfinite(scales)]
    return not scales.size or bool(scales.max() <= _EQUAL_ENOUGH * scales.min())


def choose_equal_area_crs(lonlat: Floats) -> pyproj.CRS:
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
        east = (wrap_longitudes(lonlat[..., 0], self.centre) - self.centre).clip(-180, 180)
        return self.within_edges(np.stack([self.centre + east, lonlat[..., 1]], axis=-1))

    def within_edges(self, lonlat: Floats) -> Floats:
        """Project longitudes as they are written: those past an edge of the map stay at it."""
        lon = lonlat[..., 0].clip(self.centre - _HALF_TURN, self.centre + _HALF_TURN)
        xy = transform_points(
            np.stack([lon, lonlat[..., 1].clip(-90, 90)], axis=-1), LONLAT, self.crs
        )
        if not self.crs.is_geographic:
            metres = xy * self.crs.axis_info[0].unit_conversion_factor
            origin = [self._parameter(codes) for codes in _FALSE_ORIGIN]
            xy[(np.abs(metres - origin) > _OUT_OF_VIEW).any(axis=-1)] = np.nan
        elif self.middle:
            xy[..., 0] = wrap_longitudes(xy[..., 0], self.middle)
        return xy * self.scale + self.offset

    def shapes(self, parts: Shapes) -> tuple[Shapes, Ints]:
        """Project single parts. Return the visible pieces, and the part that each came from."""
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


# Far-off parts of a map, such as Alaska or Réunion, go in boxes under the rest of it.

_MAX_INSETS = 8  # insets
_MAIN_SHARE = 0.8  # of the regions, which must lie together for there to be a main map
_FAR = 0.15  # the empty distance that separates groups, as a share of the main map's size
_GROWTH = 1.3  # a group stays in place if the map's area grows by less than this
_LARGEST = 0.25  # an inset's longest side, as a share of the main map's width


@dataclass(frozen=True)
class Inset:
    projector: Projector
    box: Any  # its frame, as drawn
    parts: Ints


def _group_nearby_parts(vectors: Floats, part: Ints, distance: float) -> Ints:
    """Number the groups of parts that lie within about `distance` of each other."""
    cells, cell = np.unique(np.round(vectors * 3 / distance), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(3, output_type="ndarray")
    ends = np.vstack([pairs, np.column_stack([cell.ravel(), len(cells) + part])])
    size = len(cells) + part.max() + 1
    links = sparse.coo_array((np.ones(len(ends), bool), tuple(ends.T)), shape=(size, size))
    return connected_components(links, directed=False)[1][len(cells) :]


def far_groups(parts: Shapes, owner: Ints) -> list[Ints]:
    """Return the groups of parts, given in longitude and latitude, that deserve an inset."""
    lonlat, part = shapely.get_coordinates(parts, return_index=True)
    vectors = unit_vectors(*lonlat.T)
    one_each = vectors[np.unique(owner[part], return_index=True)[1]]
    size = 2 * np.quantile(np.linalg.norm(one_each - np.median(one_each, axis=0), axis=1), 0.8)
    if not 1e-6 < size < 1:  # in radii of the Earth; a larger map has room for everything
        return []
    group = _group_nearby_parts(vectors, part, _FAR * size)
    counts = np.bincount(np.unique(np.column_stack([group, owner]), axis=0)[:, 0])
    if counts.max() < _MAIN_SHARE * len(one_each) or np.count_nonzero(counts) == 1:
        return []
    kept = group[part] == counts.argmax()
    xy = Projector(choose_equal_area_crs(lonlat[kept])).points(lonlat)

    def area_with(number: int) -> float:
        return float(np.prod(np.ptp(xy[kept | (group[part] == number)], axis=0)))

    others = sorted(set(group) - {counts.argmax()}, key=area_with)
    while others and area_with(others[0]) < _GROWTH * area_with(-1):
        kept |= group[part] == others.pop(0)
    for region in np.setdiff1d(owner, owner[part[kept]]):  # a chain of islands stays in one box
        joined = np.isin(group, group[owner == region])
        group[joined] = group[joined].min()
    far: list[Ints] = [np.flatnonzero(group == number) for number in np.unique(group[part[~kept]])]
    return far if len(far) <= _MAX_INSETS else []


def place_insets(parts: Shapes, groups: list[Ints], main: Shapes) -> list[Inset]:
    """Put the groups in a row, as far up into the lower left of the drawn `main` parts as fits."""
    left, bottom, right, _ = shapely.total_bounds(main)
    width = right - left
    longest, margin = width * min(_LARGEST, 1 / len(groups) - 0.04), 0.012 * width
    lonlats = [shapely.get_coordinates(parts[group]) for group in groups]
    row, x = [], left
    for index in np.argsort([lonlat[:, 0].mean() for lonlat in lonlats]):
        projector = Projector(choose_equal_area_crs(lonlats[index]))
        xy = projector.points(lonlats[index])
        scale = longest / max(np.ptp(xy, axis=0).max(), longest)
        size = np.maximum(np.ptp(xy, axis=0) * scale + 2 * margin, 4 * margin)
        offset = (x, 0) + size / 2 - scale * (xy.min(axis=0) + xy.max(axis=0)) / 2
        row.append((groups[index], replace(projector, scale=scale), offset, x, size))
        x += size[0] + margin
    tree, tallest = shapely.STRtree(main), max(size[1] for *_, size in row)
    for y in np.linspace(bottom, bottom - tallest - 2 * margin, 20):
        boxes = shapely.box(*np.array([(x, y, x + w, y + h) for *_, x, (w, h) in row]).T)
        if not tree.query(boxes, "dwithin", margin).size:
            break
    return [
        Inset(replace(projector, offset=(offset[0], offset[1] + y)), box, group)
        for (group, projector, offset, *_), box in zip(row, boxes, strict=True)
    ]
