"""Grid mappings (CF 5.6 and appendix F), as coordinate reference systems."""

from __future__ import annotations

import re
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
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
# Files mix up these names, and pyproj takes 0 or 1 for a parameter that it does not find.
_SYNONYMS = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian"),
    ("longitude_of_central_meridian", "longitude_of_projection_origin"),
    ("longitude_of_projection_origin", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
# Where raster libraries and STAC keep a CRS, as an attribute or as a scalar coordinate.
_CRS_NAMES = (
    *("crs_wkt", "spatial_ref", "crs", "proj:wkt2", "proj:code", "proj:epsg", "epsg", "epsg_code"),
    *("esri_pe_string", "pyproj_srs", "proj4", "proj4_params", "proj4text", "proj4string"),
)


class Mapping(NamedTuple):
    name: Hashable
    attrs: dict[Any, Any] | None  # None if the variable that is named is not there
    informal: str = ""  # the attribute or coordinate that gave the CRS, if no grid mapping did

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
            return next(filter(None, map(_parsed, _crs_entries(self.attrs).values())), None)

    @property
    def trouble(self) -> str:
        if self.informal:
            return f"The CRS in {self.informal!r} cannot be read. Give a code such as 'EPSG:32633'."
        if self.attrs is None:
            return (
                f"The grid mapping {quote(self.name)} stayed behind in its Dataset. Use the whole "
                "Dataset, or open the file with decode_coords='all'."
            )
        return (
            f"The grid mapping {quote(self.name)} cannot be read. Give it a crs_wkt attribute, or "
            "correct its parameters."
        )


def _crs_entries(attrs: dict[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in attrs.items()}
    return {name: lowered[name] for name in _CRS_NAMES if lowered.get(name) is not None}


def _parsed(value: Any) -> pyproj.CRS | None:
    """Read a code, a PROJ string, WKT or a CRS object. PROJ would match other words loosely."""
    if hasattr(value, "to_wkt"):
        value = value.to_wkt()
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if code := re.fullmatch(r"(?:(?:\+init=)?epsg[: ]*)?(\d{4,6})(?:\.0)?", text, re.IGNORECASE):
        text = f"EPSG:{code[1]}"
    elif re.fullmatch(r"WGS[ _-]?(19)?84", text, re.IGNORECASE):
        text = "EPSG:4326"
    try:
        return pyproj.CRS(text) if re.search(r"proj=|\w\[|\w:\S", text) else None
    except pyproj.exceptions.CRSError:
        return None


def informal_crs(data: Data) -> list[tuple[str, pyproj.CRS | None]]:
    """Return each CRS that is declared outside a grid mapping, with the name that it is under."""
    variables = cf.variables(data)
    axes = [variables[dim] for dim in data.dims if dim in variables]
    scalars = {
        name: item.values.item()
        for name, item in variables.items()
        if item.ndim == 0 and str(name).lower() in _CRS_NAMES and item.dtype.kind in "iufUO"
    }
    # A number that stands for nothing is the usual value of a variable that only holds attributes.
    scalars = {name: value for name, value in scalars.items() if _parsed(value)}
    holders = [item for name, item in variables.items() if str(name).lower() in _CRS_NAMES]
    places = [item.attrs for item in (*cf.curve_variables(data), data, *axes, *holders)]
    entries = [entry for attrs in (*places, scalars) for entry in _crs_entries(attrs).items()]
    return [(name, _parsed(value)) for name, value in entries]


def _informal_mapping(data: Data) -> Mapping | None:
    declared = informal_crs(data)
    for name, crs in declared:
        if crs is not None:
            return Mapping("spatial_ref", {"crs_wkt": crs.to_wkt()}, name)
    return Mapping("spatial_ref", None, declared[0][0]) if declared else None


def _as_pyproj_expects(given: dict[Any, Any], axis_units: str) -> dict[str, Any]:
    attrs = {
        key: value.item()
        if isinstance(value, np.ndarray | np.generic) and value.size == 1
        else value
        for key, value in given.items()
    }
    for name, synonym in _SYNONYMS:
        if name in attrs:
            attrs.setdefault(synonym, attrs[name])
    parallels: Any = attrs.get("standard_parallel")
    if isinstance(parallels, str):
        parallels = [float(word) for word in parallels.replace(",", " ").split()]
        attrs["standard_parallel"] = parallels[0] if len(parallels) == 1 else parallels
    if attrs.get("grid_mapping_name") in _CONES and np.size(parallels) == 1:
        # Given one parallel, pyproj moves Lambert's origin to it, and cuts Albers' cone at the
        # equator too. A cone that touches the Earth has the same parallel twice.
        parallel = float(np.ravel(parallels)[0])
        moved = float(attrs.get("latitude_of_projection_origin", parallel)) != parallel
        if moved or attrs["grid_mapping_name"] == "albers_conical_equal_area":
            attrs["standard_parallel"] = (parallel, parallel)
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
    if names and (variable := cf.variables(data).get(names[0])) is not None:
        return Mapping(names[0], dict(variable.attrs))
    informal = _informal_mapping(data)
    return Mapping(names[0], None) if names and not (informal and informal.attrs) else informal
