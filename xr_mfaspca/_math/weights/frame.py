"""What coordinates mean: the link between a CRS and lengths in km."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import CRS, Transformer

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats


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
