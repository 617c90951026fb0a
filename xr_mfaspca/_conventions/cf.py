"""What the CF conventions, and the habits around them, say about a variable's role."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

Data: TypeAlias = xr.DataArray | xr.Dataset
DataT = TypeVar("DataT", xr.DataArray, xr.Dataset)


GEOMETRY_PARTS = ("node_coordinates", "node_count", "part_node_count", "interior_ring")
_LAYER_NAMES = re.compile(
    r"(p?lev(el)?|pressure_level|isobaric\w*|depth\w?|height|bottom_top|layer|band|number|expver"
    r"|(ens(emble)?_?)?(member|realization)|ens(emble)?|model|run|scenario|experiment|source"
    r"|version|variant|simulation|replicate)s?(_id|_label)?",
    re.IGNORECASE,
)
_REFERRING_ATTRIBUTES = (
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


def helper_variables(data: Data) -> set[Hashable]:
    """Return the names of bounds, flags and other variables that only describe the data."""
    names: set[Hashable] = set()
    for name, variable in variables(data).items():
        for reference in _REFERRING_ATTRIBUTES:
            names.update(attribute(variable, reference).split())
        # Bounds that nothing points at still have a short, unlabelled dimension of corners.
        has_corners = any(n <= 8 and dim not in data.coords for dim, n in variable.sizes.items())
        if has_corners and re.search(r"(^|_)(bnds|bounds|vertices)($|_)", str(name)):
            names.add(name)
        # A mesh in the UGRID convention lists each face's nodes, which are not curves.
        is_connectivity = attribute(variable, "cf_role").endswith("_connectivity")
        if "flag_meanings" in variable.attrs or is_connectivity:
            names.add(name)
        if name not in data.coords and _is_metadata(data, variable):
            names.add(name)
    return names - _mesh_nodes(data)


def _is_metadata(data: Data, variable: xr.Variable) -> bool:
    """Whether this is a table of characters, or a log without records, as Argo's files have."""
    characters = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind == "S"
    no_records = any(not size and dim not in data.coords for dim, size in variable.sizes.items())
    return variable.ndim > 1 and (characters or no_records)


def station_names(data: Data) -> list[Hashable]:
    """Return the variables that identify stations or profiles (CF 9.5)."""
    roles = ("timeseries_id", "profile_id")
    found = variables(data).items()
    return [name for name, item in found if item.ndim == 1 and attribute(item, "cf_role") in roles]


def _mesh_nodes(data: Data) -> set[Hashable]:
    """Return the coordinates of a UGRID mesh's nodes, if the curves lie on the nodes."""
    present = variables(data)
    meshes = [item for item in present.values() if attribute(item, "cf_role") == "mesh_topology"]
    if not meshes:
        return set()
    fields = [item for item in present.values() if item.ndim > 1 and "cf_role" not in item.attrs]
    if any(attribute(item, "location") in ("face", "edge") for item in fields):
        return set()
    return {
        name
        for mesh in meshes
        for name in attribute(mesh, "node_coordinates").split()
        if name in present and any(set(present[name].dims) < set(item.dims) for item in fields)
    }


def is_layer(data: Data, dim: str) -> bool:
    """Whether `dim` counts levels, members or runs, which are seldom meant as half a domain."""
    attrs = data[dim].attrs
    counted = attrs.get("axis") in ("Z", "E") or attrs.get("standard_name") == "realization"
    return bool(_LAYER_NAMES.fullmatch(dim)) or counted or "positive" in attrs


def curve_variables(data: Data) -> list[xr.Variable]:
    """Return the data variables of the most dimensions, whose attributes describe the data."""
    if isinstance(data, xr.DataArray):
        return [data.variable]
    skipped = helper_variables(data)
    found = [array.variable for name, array in data.data_vars.items() if name not in skipped]
    return [variable for variable in found if variable.ndim == max(item.ndim for item in found)]


def declared_words(data: Data, name: str) -> list[str]:
    """Return the words of an attribute such as `coordinates`, over all the data variables."""
    words = (attribute(variable, name).split() for variable in curve_variables(data))
    return list(dict.fromkeys(word for each in words for word in each))


def cell_measure(data: Data) -> xr.Variable | None:
    """Return the cells' areas, unless they are in another file (CF 7.2)."""
    found = re.search(r"area:\s*(\S+)", " ".join(declared_words(data, "cell_measures")))
    return variables(data).get(found[1]) if found else None


def bounds(data: Data, source: xr.DataArray) -> xr.Variable | None:
    """Return a coordinate's bounds, with the corners last (CF 7.1)."""
    found = variables(data).get(attribute(source, "bounds"))
    if found is None or not set(source.dims) < set(found.dims):
        return None
    once = {dim: 0 for dim in found.dims[:-1] if dim not in source.dims}  # repeated by a concat
    return found.isel(once).transpose(*source.dims, ...)
