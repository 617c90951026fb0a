"""What the CF conventions, and the habits around them, say about a variable's role."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import pyproj
import xarray as xr

Data: TypeAlias = xr.DataArray | xr.Dataset


class _Role(NamedTuple):
    names: str
    standard_name: str
    units: str = "(?!)"
    axis: str = ""


class Location(NamedTuple):
    x: xr.DataArray
    y: xr.DataArray
    kind: str  # "true", "rotated" or "planar"


# In order of preference: true longitude and latitude, those of a rotated pole, planar x and y.
_PAIRS = [
    (
        _Role(r"(nav_|x)?lon(g|s|gitudes?)?", "longitude", r"degrees?_?e(ast)?"),
        _Role(r"(nav_|x)?lat(s|itudes?)?", "latitude", r"degrees?_?n(orth)?"),
        "true",
    ),
    (
        _Role("rlon|grid_longitude", "grid_longitude"),
        _Role("rlat|grid_latitude", "grid_latitude"),
        "rotated",
    ),
    (
        _Role("x|easting", "projection_x_coordinate", axis="X"),
        _Role("y|northing", "projection_y_coordinate", axis="Y"),
        "planar",
    ),
]
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
GEOMETRY_PARTS = ("node_coordinates", "node_count", "part_node_count", "interior_ring")
_REFERENCES = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "geometry",
    "grid_mapping",
    *GEOMETRY_PARTS,
)


def attribute(variable: xr.Variable | xr.DataArray, name: str) -> str:
    """Return a CF attribute, which xarray may have moved to the encoding."""
    value = variable.attrs.get(name, variable.encoding.get(name, ""))
    return value if isinstance(value, str) else ""


def variables(data: Data) -> dict[Hashable, xr.Variable]:
    """Return the coordinates, then a Dataset's data variables."""
    found = dict(data.coords.variables)
    return found | dict(data.variables) if isinstance(data, xr.Dataset) else found


def helpers(data: Data) -> set[Hashable]:
    """Return the names of bounds, flags and other variables that only describe the data."""
    found: set[Hashable] = set()
    for name, variable in variables(data).items():
        for reference in _REFERENCES:
            found.update(attribute(variable, reference).split())
        # Bounds that nothing points at still have a short, unlabelled dimension of corners.
        cornered = any(size <= 8 and dim not in data.coords for dim, size in variable.sizes.items())
        if cornered and re.search(r"(^|_)(bnds|bounds|vertices)($|_)", str(name)):
            found.add(name)
        if "flag_meanings" in variable.attrs:
            found.add(name)
    return found


def is_layer(data: Data, dim: str) -> bool:
    """Whether `dim` counts levels or ensemble members, which are seldom meant as half a domain."""
    attrs = data[dim].attrs
    named = re.fullmatch(
        r"p?lev(el)?|pressure_level|depth|height|member(_id)?|number|realization", dim.lower()
    )
    return bool(named) or attrs.get("axis") == "Z" or "positive" in attrs


def _find(
    data: Data, role: _Role, dims: tuple[str, ...] | None, skipped: set[Hashable]
) -> xr.DataArray | None:
    for name, variable in variables(data).items():
        usable = variable.ndim <= 2 and variable.dtype.kind in "iuf" and name not in skipped
        if not usable or (dims is not None and not set(variable.dims) <= set(dims)):
            continue
        if name not in data.coords and dims is None and role.axis:
            continue  # a data variable called x or y is most likely data
        if (
            re.fullmatch(role.names, str(name), re.IGNORECASE)
            or attribute(variable, "standard_name") == role.standard_name
            or re.fullmatch(role.units, attribute(variable, "units"), re.IGNORECASE)
            or (role.axis and attribute(variable, "axis") == role.axis)
        ):
            return data[name]
    return None


def location(data: Data, dims: tuple[str, ...] | None = None) -> Location | None:
    """Find the coordinates that place the regions; with `dims`, ones that span exactly those."""
    skipped = helpers(data)
    for x_role, y_role, kind in _PAIRS:
        x, y = _find(data, x_role, dims, skipped), _find(data, y_role, dims, skipped)
        if x is not None and y is not None:
            spanned = {*x.dims, *y.dims}
            if 1 <= len(spanned) <= 2 and (dims is None or spanned == set(dims)):
                return Location(x, y, kind)
    return None


def grid_mapping(data: Data, name: str = "") -> Any:
    """Return the CRS of the grid mapping called `name`, or of the only one, or None."""
    mappings = {
        key: variable.attrs
        for key, variable in variables(data).items()
        if variable.ndim == 0
        and {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs)
    }
    if name not in mappings and len(mappings) != 1:
        return None
    try:
        return pyproj.CRS.from_cf(dict(mappings.get(name) or next(iter(mappings.values()))))
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def unpacked(array: xr.DataArray) -> xr.Variable:
    """Return the values with any fill value, scale and offset that are still pending applied."""
    attrs = {key: array.attrs[key] for key in PACKING if array.attrs.get(key) is not None}
    variable = array.variable.to_base_variable()
    if not attrs:
        return variable
    variable = variable.drop_encoding()
    variable.attrs = attrs
    return xr.decode_cf(xr.Dataset({"values": variable})).variables["values"]
