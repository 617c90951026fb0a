"""Grid mappings (CF 5.6 and appendix F), as coordinate reference systems."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr

from xr_mfaspca._conventions import cf, units
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, listing, quote, warn

_MARKS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_ANGULAR = ("latitude_longitude", "rotated_latitude_longitude")


class Mapping(NamedTuple):
    name: Hashable
    attrs: dict[Any, Any] | None  # None if the variable that is named is not there

    @property
    def kind(self) -> str:
        """What the mapping's own axes are: "true", "rotated" or "planar"; "" if unknown."""
        name = (self.attrs or {}).get("grid_mapping_name")
        if name is not None:
            return dict(zip(_ANGULAR, ("true", "rotated"), strict=True)).get(name, "planar")
        crs = self.crs()
        if crs is None:
            return ""
        return "planar" if not crs.is_geographic else "rotated" if crs.is_derived else "true"

    def crs(self, axis_units: str = "") -> pyproj.CRS | None:
        """Return the CRS, or None if it cannot be read. False origins are in `axis_units`."""
        if self.attrs is None:
            return None
        try:
            return pyproj.CRS.from_cf(_as_pyproj_expects(self.attrs, axis_units))
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            return None

    @property
    def trouble(self) -> str:
        if self.attrs is None:
            return (
                f"The grid mapping {quote(self.name)} stayed behind in its Dataset. Use the whole "
                "Dataset, or open the file with decode_coords='all'."
            )
        return (
            f"The grid mapping {quote(self.name)} cannot be read. Give it a crs_wkt attribute, or "
            "correct its parameters."
        )


def _as_pyproj_expects(given: dict[Any, Any], axis_units: str) -> dict[str, Any]:
    attrs = {
        key: value.item()
        if isinstance(value, np.ndarray | np.generic) and value.size == 1
        else value
        for key, value in given.items()
    }
    if attrs.get("grid_mapping_name") == "polar_stereographic":
        origin = attrs.get("longitude_of_projection_origin")
        if origin is not None:
            attrs.setdefault("straight_vertical_longitude_from_pole", origin)
    # pyproj falls back on WGS 84 unless the figure of the Earth comes in a form that it knows.
    flattened = attrs.get("inverse_flattening") or attrs.get("semi_minor_axis")
    if "semi_major_axis" in attrs and not flattened:
        attrs.pop("inverse_flattening", None)
        attrs.setdefault("earth_radius", attrs.pop("semi_major_axis"))
    if 6300 < float(attrs.get("earth_radius", 0)) < 6400:
        warn(
            "The grid mapping's earth_radius is taken to be in km. CF asks for metres: correct it."
        )
        attrs["earth_radius"] = 1000 * float(attrs["earth_radius"])
    size = metres_per_unit(axis_units, attrs.get("perspective_point_height")) or 1.0
    for key in {"false_easting", "false_northing"} & set(attrs):
        attrs[key] = float(attrs[key]) * size
    return attrs


def metres_per_unit(axis_units: str, height: float | None) -> float | None:
    """A satellite's scan angles become lengths when multiplied by its height."""
    angle = units.radians(axis_units) if height else None
    return angle * float(height) if angle and height else units.metres(axis_units)


def to_crs_units(axis: xr.DataArray, crs: pyproj.CRS) -> float:
    """Return the factor from a projected coordinate's own `units` to those of `crs`."""
    given = cf.attribute(axis, "units")
    if not given:
        return 1.0
    size = metres_per_unit(given, crs.to_cf().get("perspective_point_height"))
    if size is None:
        raise InputError(
            f"The coordinate {quote(axis.name)} is in {given!r}, which is not a length, but its "
            f"CRS is {crs.name!r}. Correct its units attribute, or the grid mapping."
        )
    return float(size / crs.axis_info[0].unit_conversion_factor)


def local_plane(metres: float) -> pyproj.CRS:
    return pyproj.CRS(
        f'LOCAL_CS["plane",UNIT["{metres:g} m",{metres!r}],AXIS["x",EAST],AXIS["y",NORTH]]'
    )


def _named(words: list[str]) -> dict[str, list[str]]:
    """Read "crs", or the extended form "crs: x y other: lat lon"."""
    if not any(word.endswith(":") for word in words):
        return {word: [] for word in words}
    found: dict[str, list[str]] = {}
    for word in words:
        if word.endswith(":"):
            found[word[:-1]] = []
        elif found:
            found[next(reversed(found))].append(word)
    return found


def placed_coordinates(data: Data) -> set[str]:
    return {name for each in _named(cf.declared(data, "grid_mapping")).values() for name in each}


def find(data: Data, axis: Hashable = None, words: list[str] | None = None) -> Mapping | None:
    """Return the mapping that the data name, for `axis` if they name several, or the only one."""
    present = {
        name: variable.attrs
        for name, variable in cf.variables(data).items()
        if variable.size == 1 and _MARKS & set(variable.attrs)
    }
    named = _named(words or cf.declared(data, "grid_mapping"))
    names: list[Hashable] = [name for name, axes in named.items() if axis in axes] or list(named)
    if len(names) > 1 and not any(named.values()):
        systems = {Mapping(name, present.get(name)).crs() for name in names}
        if len(systems) > 1:
            raise InputError(
                f"The variables have different grid mappings, {listing(names)}. Analyse those of "
                "one mapping at a time."
            )
    if len(present) == 1 and not set(names) & set(cf.variables(data)):  # renamed, or never named
        names = list(present)
    if not names:
        return None
    variable = cf.variables(data).get(names[0])
    return Mapping(names[0], None if variable is None else dict(variable.attrs))
