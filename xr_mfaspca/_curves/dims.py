"""Which arrays hold curves, and which of their dimensions are the variables and the domain."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from xr_mfaspca._conventions import cf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.decoding import holds_numbers
from xr_mfaspca._conventions.times import holds_time, is_ordered, is_time, t_coordinate
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._regions.regions import Regions, named_dims

Dim: TypeAlias = str | tuple[str, ...] | None
# Dimensions that make a likely half of a 2-D domain, besides time itself.
_ARGUMENTS = re.compile(
    r"[st]\d?|.*(age|year|month|week|day|hour|season|period|cohort|lead|step).*"
)
ONE_MAP_CALLS = "For one map, use moran, local_moran, hotspots, correlogram or explain."


class Dims(NamedTuple):
    """The `region`, `variable` and `t` arguments, as given."""

    region: Dim = None
    variable: Dim = None
    t: Dim = None

    @property
    def named(self) -> list[Hashable]:
        each = (item if isinstance(item, tuple | list) else [item] for item in self)
        return [name for item in each for name in item if isinstance(name, str)]

    def renamed(self, names: Mapping[str, str]) -> Dims:
        def one(item: object) -> Any:
            if isinstance(item, tuple | list):
                return tuple(map(one, item))
            return names.get(item, item) if isinstance(item, str) else item

        return Dims(*map(one, self))


class NamedDims(NamedTuple):
    """The dimensions that `variable` and `t` name, checked against the data."""

    variable: tuple[str, ...]
    t: tuple[str, ...]


def check_dims(data: Data, dims: Dims) -> tuple[NamedDims, set[str]]:
    """Return the dimensions that `variable` and `t` name, by role and as one set."""
    variable = () if dims.variable is None else named_dims(data, dims.variable, "variable")
    along = {
        str(name): str(item.dims[0])
        for name, item in data.coords.items()
        if item.ndim == 1
        and dims.t is not None
        and name in dims.named
        and t_coordinate(data, str(item.dims[0])) == name
    }
    for name in Dims(t=dims.t).named:
        if name in data.coords and not data[name].ndim:
            raise InputError(
                f"t={name!r} has a single value, and a curve needs at least 2 points. Name a "
                f"dimension, from {listing(data.dims)}, or a coordinate that varies."
            )
    t = () if dims.t is None else named_dims(data, Dims(t=dims.t).renamed(along).t, "t")
    if len(variable) > 1 or set(variable) & set(t):
        raise InputError("variable= takes one dimension, which t= must not name too.")
    return NamedDims(variable, t), {*variable, *t}


def _is_table_of_regions(array: xr.DataArray, regions: Regions) -> bool:
    """Whether this is a table of distances or the like: regions by the same regions."""
    others = [dim for dim in array.dims if dim not in regions.dims]
    if len(regions.dims) != 1 or len(others) != 1 or is_ordered(array, str(others[0])):
        return False
    return others[0] in array.coords and set(array.get_index(others[0])) == set(regions.indexes[0])


def curve_arrays(data: Data, regions: Regions) -> dict[Hashable, xr.DataArray]:
    """Return the arrays that hold curves, leaving out bounds, masks and other helpers."""
    if isinstance(data, xr.DataArray):
        return {data.name: data}
    skipped = cf.helper_variables(data)
    arrays = {
        name: array
        for name, array in data.data_vars.items()
        if name not in skipped
        and set(regions.dims) < set(array.dims)
        and not _is_table_of_regions(array, regions)
    }
    # A mask or an orography often comes with a time or level of length 1.
    return {name: array for name, array in arrays.items() if array.size != regions.size} or arrays


def as_curves_of_one_point(data: Data, regions: Regions, dims: NamedDims) -> tuple[Data, NamedDims]:
    """Give a single map a `t` of length 1: its own date if it has one. Curves stay as they are."""
    arrays = {data.name: data} if isinstance(data, xr.DataArray) else dict(data.data_vars)
    source = regions.place and regions.place.source
    skipped = {*cf.helper_variables(data), *([source.x.name, source.y.name] if source else [])}
    maps = {
        name: array
        for name, array in arrays.items()
        if name not in skipped and set(regions.dims) <= set(array.dims) and holds_numbers(array)
    }
    others = {str(dim) for array in maps.values() for dim in array.dims}
    others -= {*regions.dims, *(dims.variable or ["variable"])}
    if not maps or any(data.sizes[dim] != 1 for dim in others):
        return data, dims
    dated = [
        str(name)
        for name, item in data.coords.items()
        if (name in others or not item.ndim) and (name == "t" or holds_time(name, item.variable))
    ]
    is_free = "t" in others or "t" not in {*data.dims, *data.coords, *arrays}
    t = next(iter([*dims.t, *dated]), "t" if is_free else "t_")
    expanded = {
        name: item if t in item.dims else item.expand_dims(t) for name, item in maps.items()
    }
    if isinstance(data, xr.DataArray):
        return expanded[data.name], dims._replace(t=(t,))
    bare = data if t in data.dims else data.drop_vars(t, errors="ignore")
    return bare.assign(expanded), dims._replace(t=(t,))


def _check_2d_domain(array: xr.DataArray, domain: tuple[str, ...]) -> tuple[str, ...]:
    """Refuse, or warn of, a doubtful 2-D domain that the user did not name."""
    if len(domain) == 2 and (layers := [dim for dim in domain if cf.is_layer(array, dim)]):
        raise InputError(
            f"Cannot tell the role of the dimension {listing(layers)}. Pick one value with .sel(), "
            "or name it with variable= if its entries are separate variables. If each region has "
            f"a surface over both dimensions, pass t={domain!r}."
        )
    unknown = [
        dim
        for dim in domain
        if not (
            is_time(array, dim) or _ARGUMENTS.fullmatch(dim.lower()) or "units" in array[dim].attrs
        )
    ]
    if len(domain) == 2 and unknown:
        warn(
            f"The dimension {listing(unknown)} is taken as a second axis of the curves, so each "
            f"region has a surface that is smoothed in both directions. If that is meant, pass "
            f"t={domain!r}; if not, reduce it with .sel() or "
            ".mean(), or name it with variable=."
        )
    return domain


def roles_in_single_array(
    array: xr.DataArray, free: list[str], dims: NamedDims, *, in_dataset: bool
) -> tuple[str | None, tuple[str, ...]]:
    """Return the dimension of the variables, if any, and those of the domain, for a single array.

    `free` are the array's dimensions other than those of the regions.
    """
    variable = dims.variable[0] if dims.variable else None
    t = dims.t or (("t",) if "t" in free and variable != "t" else ())
    if variable is None and "variable" in free and "variable" not in t:
        variable = "variable"
    left = [dim for dim in free if dim != variable and dim not in t and array.sizes[dim] != 1]
    ordered = [dim for dim in left if is_ordered(array, dim) or is_time(array, dim)]
    ordered = ordered or [dim for dim in left if is_ordered(array, dim, plainly=False)]
    if not t and len(left) == 1:
        t, left = tuple(left), []
    elif not t and len(ordered) == 1:
        t, left = tuple(ordered), [dim for dim in left if dim not in ordered]
    elif not t and len(ordered) == len(left) == 2 and (in_dataset or variable is not None):
        t, left = _check_2d_domain(array, tuple(left)), []
    if t and variable is None and len(left) == 1:
        variable, left = left[0], []
    if not t and not left:
        raise InputError(
            f"The data have no dimension for the curves to run along. Besides the regions they "
            f"have {listing(f'{dim} ({array.sizes[dim]})' for dim in free) or 'none'}. Curves "
            "need a dimension such as time or age, with at least 2 points. " + ONE_MAP_CALLS
        )
    if left:
        raise InputError(
            f"Cannot tell the role of the dimensions {listing(left)}. Name the one that the "
            "curves run along with t= (two names for a 2-D domain, such as time and depth) and "
            "the variables with variable=, and reduce any other dimension with .sel() or "
            ".mean()."
        )
    return variable, t


def domain_of_variable(
    name: Hashable, array: xr.DataArray, free: list[str], dims: NamedDims
) -> tuple[str, ...]:
    """Return the domain's dimensions, for one of several arrays in a Dataset."""
    domain = tuple(dim for dim in free if array.sizes[dim] != 1)
    if not domain and len(dims.t) == 1 and dims.t[0] in free:  # one map
        domain = dims.t
    if dims.variable or "variable" in domain:
        raise InputError(
            "The Dataset has several data variables and also a dimension of variables. Pick one "
            f"data variable, as in ds[{quote(name)}], or give each variable its own."
        )
    if len(domain) > 2 or (dims.t and not set(domain) <= set(dims.t)):
        raise InputError(
            f"Variable {quote(name)} varies along {listing(domain)}, but its curves must run "
            f"along {listing(dims.t) if dims.t else 'one or two dimensions'}. Reduce it with "
            ".sel() or .mean(), or drop it. Without t=, each variable may have its own dimensions."
        )
    return domain if dims.t else _check_2d_domain(array, domain)


def warn_of_stray_variables(data: Data, regions: Regions) -> None:
    """Warn of variables that look like curves, but lack the regions' dimensions."""
    skipped = cf.helper_variables(data)
    strays = [
        name
        for name, array in getattr(data, "data_vars", {}).items()
        if name not in skipped
        and not set(regions.dims) <= set(array.dims)
        and sum(size > 1 for size in array.shape) > 1
    ]
    if strays:
        warn(
            f"Left out {listing(strays)}, which lack the regions' dimensions, "
            f"{listing(regions.dims)}. To include a variable, rename or regrid it to those."
        )
