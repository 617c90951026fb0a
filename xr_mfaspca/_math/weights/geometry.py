"""Lengths in km for any CRS, and the repair, boundaries and centroids of polygons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import CRS, Transformer

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Shapes, sum_by_group


def unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Return points on the unit sphere, with x, y, z along a new last axis."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _degrees_per_unit(crs: CRS) -> float:
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 12)


@dataclass(frozen=True)
class Frame:
    """A plane in its own units (no CRS), a plane in km (a local CRS), or an ellipsoid."""

    crs: Any = None

    @property
    def geod(self) -> Any:
        return None if self.crs is None or self.crs.geodetic_crs is None else self.crs.get_geod()

    @property
    def geographic(self) -> bool:
        return self.crs is not None and bool(self.crs.is_geographic)

    @property
    def turn(self) -> float:
        """A full circle of longitude, in the units of a geographic CRS."""
        return 360 / _degrees_per_unit(self.crs)

    def located(self, xy: Floats) -> Floats:
        """Convert points to longitude and latitude in degrees, or to the plane's length unit."""
        if self.crs is None:
            return xy
        if self.geod is None:
            return xy * self.crs.axis_info[0].unit_conversion_factor / 1000
        crs = self.crs
        if not self.geographic:
            crs = crs.geodetic_crs
            inverse = Transformer.from_crs(self.crs, crs, always_xy=True)
            xy = np.column_stack(inverse.transform(xy[:, 0].tolist(), xy[:, 1].tolist()))
        degrees = xy * _degrees_per_unit(crs)
        if not (np.abs(degrees) <= [720, 90 + 1e-6]).all():
            raise InputError(
                f"Some coordinates are not on the Earth in their CRS, {self.crs.name!r}. Check "
                "that x is longitude and y latitude, or give the right CRS with gdf.set_crs(..., "
                "allow_override=True). GeoJSON is taken for WGS 84, even in metres."
            )
        return np.clip(degrees, [-720, -90], [720, 90])

    def between(self, start: Floats, end: Floats) -> Floats:
        """Return the distance between pairs of `located` points."""
        geod = self.geod
        if geod is None or not len(start):
            return np.hypot(*(end - start).T)
        if len(start) == 1:  # pyproj would take arrays of one for scalars
            return np.array([geod.inv(*start[0], *end[0])[2] / 1000])
        return geod.inv(*start.T, *end.T)[2] / 1000

    def lengths(self, start: Floats, end: Floats) -> Floats:
        """Return the length of segments given in the CRS's own coordinates."""
        return self.between(self.located(start), self.located(end))

    def cartesian(self, located: Floats) -> Floats:
        """Embed `located` points so that a straight line is never longer than `between`."""
        geod = self.geod
        if geod is None:
            return located
        normal = unit_vectors(*located.T)
        radius = geod.a / 1000 / np.sqrt(1 - geod.es * normal[:, 2:] ** 2)
        return radius * normal * [1, 1, 1 - geod.es]


class Segments(NamedTuple):
    """The straight edges of some polygons, each with its ring and the polygon that owns it."""

    start: Floats
    end: Floats
    ring: Ints
    owner: Ints

    def where(self, kept: Bools) -> Segments:
        return Segments(self.start[kept], self.end[kept], self.ring[kept], self.owner[kept])


def is_area(shapes: Shapes) -> Bools:
    return shapely.get_dimensions(shapes) == 2


def rings(shapes: Shapes) -> tuple[Shapes, Ints, Bools]:
    """Return the rings of all polygons in `shapes`, their owners, and which are holes."""
    parts, owner = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    found, part = shapely.get_rings(parts, return_index=True)
    return found, owner[part], np.diff(part, prepend=-1) == 0


def _ring_segments(outlines: Shapes, owner: Ints) -> Segments:
    xy, ring = shapely.get_coordinates(outlines, return_index=True)
    first = np.flatnonzero((ring[:-1] == ring[1:]) & (xy[:-1] != xy[1:]).any(axis=1))
    return Segments(xy[first], xy[first + 1], ring[first], owner[ring[first]])


def segments(shapes: Shapes) -> Segments:
    return _ring_segments(*rings(shapes)[:2])


def unwrap(shapes: Shapes, turn: float) -> Shapes:
    """Make longitude continuous in shapes that the map's seam cuts, other than split polygons."""
    bounds = shapely.bounds(shapes)
    wide = np.flatnonzero(bounds[:, 2] - bounds[:, 0] > turn / 2)
    edges = segments(shapes[wide])
    jump = np.abs(edges.end[:, 0] - edges.start[:, 0])
    shapes = shapes.copy()
    jumping = wide[edges.owner[(jump > turn / 2) & (jump < turn)]]
    for index in np.union1d(jumping, wide[~is_area(shapes[wide])]):
        xy, middle = shapely.get_coordinates(shapes[index]), bounds[index, [0, 2]].mean()
        xy[xy[:, 0] < middle, 0] += turn
        if np.ptp(xy[:, 0]) < turn / 2:
            shapes[index] = shapely.set_coordinates(shapes[[index]], xy)[0]
    return shapes


def repair(shapes: Shapes) -> tuple[Shapes, Ints]:
    """Return valid shapes, and the indices of those that were not."""
    invalid = np.flatnonzero(~shapely.is_valid(shapes))
    shapes = shapes.copy()
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    return shapes, invalid


def _centroids_on_sphere(polygons: Shapes, frame: Frame) -> Floats:
    """Take each centroid in the equal-area azimuthal projection around its own polygon.

    A centroid in the plane of longitude and latitude would put a region that is split at the
    antimeridian on the other side of the world.
    """
    outlines, owner, hole = rings(shapely.segmentize(polygons, frame.turn / 360))
    edges, count = _ring_segments(outlines, owner), len(polygons)
    start, end = (unit_vectors(*frame.located(xy).T) for xy in (edges.start, edges.end))
    length = np.linalg.norm(end - start, axis=1, keepdims=True)
    centre = sum_by_group(edges.owner, length * (start + end), count)
    centre /= np.linalg.norm(centre, axis=1, keepdims=True)
    pole = centre[edges.owner]

    def flatten(points: Floats) -> Floats:
        height = np.sum(points * pole, axis=1, keepdims=True)
        return (points - height * pole) * np.sqrt(2 / np.maximum(1 + height, 1e-12))

    start, end = flatten(start), flatten(end)
    area = np.sum(np.cross(start, end) * pole, axis=1)
    area *= (np.sign(np.bincount(edges.ring, area, len(outlines))) * (1 - 2 * hole))[edges.ring]
    offset = sum_by_group(edges.owner, area[:, None] * (start + end) / 3, count)
    offset /= np.maximum(np.bincount(edges.owner, area, count), 1e-300)[:, None]
    squared = np.minimum(np.sum(offset**2, axis=1, keepdims=True), 4)
    x, y, z = (centre * (1 - squared / 2) + offset * np.sqrt(1 - squared / 4)).T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def areas(polygons: Shapes, frame: Frame) -> Floats:
    """Return the areas on the ellipsoid, or in the plane if there is none."""
    if frame.geod is None:
        return shapely.area(polygons)
    if frame.geographic:  # an edge along a parallel is no geodesic
        polygons = shapely.segmentize(unwrap(polygons, frame.turn), frame.turn / 720)
    outlines, owner, hole = rings(polygons)
    xy, ring = shapely.get_coordinates(outlines, return_index=True)
    each = np.split(frame.located(xy), np.flatnonzero(np.diff(ring)) + 1)
    geod = frame.geod
    sizes = np.abs([geod.polygon_area_perimeter(*points.T)[0] for points in each])
    return np.bincount(owner, sizes * (1 - 2 * hole), len(polygons)).astype(float)


def centroids(shapes: Shapes, frame: Frame) -> Floats:
    """Return the centroids, as `frame.located` points."""
    points = frame.located(shapely.get_coordinates(shapely.centroid(shapes)))
    polygons = is_area(shapes)
    if frame.geographic and polygons.any():
        points[polygons] = _centroids_on_sphere(shapes[polygons], frame)
    return points
