"""A DataArray or Dataset, read as variables whose curves are observed on shared regions."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._errors import InputError, InputTypeError, listing, quote
from xr_mfaspca._labels import cf, geometry, names, storable
from xr_mfaspca._labels.axes import Axis, Data, is_ordered, is_time, read_axis
from xr_mfaspca._labels.reader import TiledCurves
from xr_mfaspca._labels.regions import Regions, named_dims, read_regions
from xr_mfaspca._math.arrays import Ints


class Dims(NamedTuple):
    """The `region`, `variable` and `t` arguments, as given."""

    region: Any = None
    variable: Any = None
    t: Any = None


@dataclass(frozen=True)
class Variable:
    label: Hashable
    array: xr.Variable  # over the region and domain dimensions, in the data's own order
    axes: tuple[Axis, ...]
    attrs: dict[str, str]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def points(self) -> xr.Variable:
        """Where each of the data's points falls on the sorted, flattened domain."""
        shape = [axis.values.size for axis in self.axes]
        ranks = np.ix_(*(np.argsort(axis.order) for axis in self.axes))
        return xr.Variable(self.dims, np.arange(math.prod(shape)).reshape(shape)[ranks])

    def curves(self, regions: Regions, positions: Ints, progress: bool | None) -> TiledCurves:
        """Return the curves of the regions at `positions`, in that order."""
        rows = xr.Variable(regions.dims, np.arange(regions.size).reshape(regions.shape))
        shape = (regions.size, self.points.size)
        whole = TiledCurves(self.array, rows, self.points, shape, quote(self.label), progress)
        return whole.subset(positions)


@dataclass(frozen=True)
class Panel:
    data: Data
    regions: Regions
    variables: tuple[Variable, ...]
    variable_dim: str
    sources: dict[Hashable, xr.DataArray]  # the arrays that the variables come from

    @property
    def stacked(self) -> bool:
        """Whether the variables lie along a dimension of one array."""
        return any(self.variable_dim in source.dims for source in self.sources.values())

    @property
    def shared_domain(self) -> bool:
        return len({variable.dims for variable in self.variables}) == 1

    @property
    def axes(self) -> dict[str, Axis]:
        return {axis.name: axis for variable in self.variables for axis in variable.axes}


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
    skipped = cf.helpers(data)
    arrays = {
        name: array
        for name, array in data.data_vars.items()
        if name not in skipped
        and set(regions.dims) < set(array.dims)
        and not _is_table_of_regions(array, regions)
    }
    # A mask or an orography often comes with a time or level of length 1.
    return {name: array for name, array in arrays.items() if array.size != regions.size} or arrays


def _surface(array: xr.DataArray, domain: tuple[str, ...]) -> tuple[str, ...]:
    """Check a domain that the user did not name."""
    if len(domain) == 2 and (layers := [dim for dim in domain if cf.is_layer(array, dim)]):
        raise InputError(
            f"Cannot tell the role of the dimension {listing(layers)}. Pick one value with .sel(), "
            f"name it with variable=, or make it part of a 2-D domain with t={domain!r}."
        )
    return domain


def _roles(
    array: xr.DataArray, free: list[str], dims: Dims, *, in_dataset: bool
) -> tuple[str | None, tuple[str, ...]]:
    """Return the variable dimension, if any, and the domain's dimensions, for a lone array."""
    variable = dims.variable[0] if dims.variable else None
    t = dims.t or (("t",) if "t" in free and variable != "t" else ())
    if variable is None and "variable" in free and "variable" not in t:
        variable = "variable"
    left = [dim for dim in free if dim != variable and dim not in t and array.sizes[dim] != 1]
    ordered = [dim for dim in left if is_ordered(array, dim) or is_time(array, dim)]
    if not t and len(left) == 1:
        t, left = tuple(left), []
    elif not t and len(ordered) == 1:
        t, left = tuple(ordered), [dim for dim in left if dim not in ordered]
    elif not t and len(ordered) == len(left) == 2 and (in_dataset or variable is not None):
        t, left = _surface(array, tuple(left)), []
    if t and variable is None and len(left) == 1:
        variable, left = left[0], []
    if not t and not left:
        raise InputError(
            f"The data have no dimension for the curves' argument: besides the regions they have "
            f"{listing(f'{dim} ({array.sizes[dim]})' for dim in free) or 'none'}. Curves need a "
            "dimension such as time or age, with at least 2 points."
        )
    if left:
        raise InputError(
            f"Cannot tell the role of the dimensions {listing(left)}. Name the curves' argument "
            "with t= (two names for a 2-D domain) and the variables with variable=, and reduce "
            "any other dimension with .sel() or .mean()."
        )
    return variable, t


def _own_domain(
    name: Hashable, array: xr.DataArray, free: list[str], dims: Dims
) -> tuple[str, ...]:
    """Return the domain's dimensions, for one of several arrays in a Dataset."""
    domain = tuple(dim for dim in free if array.sizes[dim] != 1)
    if dims.variable or "variable" in domain:
        raise InputError(
            "The Dataset has several data variables and also a dimension of variables. Pick one "
            f"data variable, as in ds[{quote(name)}], or give each variable its own."
        )
    if len(domain) > 2 or (dims.t and not set(domain) <= set(dims.t)):
        raise InputError(
            f"Variable {quote(name)} varies along {listing(domain)}, but its domain must be "
            f"{listing(dims.t) if dims.t else 'one or two dimensions'}. Reduce it with .sel() "
            "or .mean(), or drop it; without t=, each variable keeps a domain of its own."
        )
    return domain if dims.t else _surface(array, domain)


def read_variable(
    label: Hashable, array: xr.DataArray, kept: tuple[str, ...], axes: tuple[Axis, ...]
) -> Variable:
    if array.dtype.kind not in "iufb":
        raise InputTypeError(
            f"Variable {quote(label)} holds {array.dtype} values, not real numbers. Convert it "
            "with .astype(float), or leave it out."
        )
    kept += tuple(axis.name for axis in axes)
    values = cf.unpacked(array).isel({dim: 0 for dim in array.dims if dim not in kept})
    return Variable(label, values, axes, storable.attributes(array.attrs))


def _lone_label(array: xr.DataArray) -> Hashable:
    """Name the variable of an array that has no variable dimension."""
    if "variable" in array.coords and array["variable"].ndim == 0:
        return storable.values(array["variable"].values).item()
    return "data" if array.name is None else array.name


def _slices(array: xr.DataArray, dim: str) -> dict[Hashable, xr.DataArray]:
    names.require_unique(array.get_index(dim), f"variable labels along {dim!r}")
    slices = {}
    for index, label in enumerate(pd.Index(storable.values(array[dim].values))):
        part = array.isel({dim: index})
        own = {
            key: str(part[key].item())
            for key in ("units", "long_name")
            if key in part.coords and part[key].ndim == 0
        }
        slices[label] = part.assign_attrs({"long_name": None} | own)
    return slices


def refuse_results(data: Data) -> None:
    if "mfaspca_format" in data.attrs:
        raise InputError(
            "This Dataset is a result, not data. Call this on the curves themselves, or on "
            "res.mfaspca.reconstruct()."
        )


def checked_dims(data: Data, dims: Dims) -> tuple[Dims, set[str]]:
    """Turn `variable` and `t` into tuples of real dimensions; also return those as a set."""
    if odd := [dim for dim in data.dims if not isinstance(dim, str)]:
        raise InputError(f"Dimension names must be text. Rename {listing(odd)} with .rename().")
    variable = () if dims.variable is None else named_dims(data, dims.variable, "variable")
    t = () if dims.t is None else named_dims(data, dims.t, "t")
    if len(variable) > 1 or set(variable) & set(t):
        raise InputError("variable= takes one dimension, which t= must not name too.")
    return Dims(dims.region, variable, t), {*variable, *t}


def read_panel(data: Data, dims: Dims) -> Panel:
    refuse_results(data)
    data = storable.with_original_names(data)
    dims, taken = checked_dims(data, dims)
    regions = read_regions(data, dims.region, taken)
    sources = curve_arrays(data, regions)
    if not sources:
        raise InputError(
            f"No data variable holds curves over the regions {listing(regions.dims)}. Each needs "
            "those dimensions and one more, such as time."
        )
    free = {
        name: [str(dim) for dim in array.dims if dim not in regions.dims]
        for name, array in sources.items()
    }
    variable_dim = None
    if len(sources) == 1:
        ((name, array),) = sources.items()
        if absent := taken - set(array.dims):
            raise InputError(
                f"Variable {quote(name)} has no dimension {listing(absent)}. Name one that it has."
            )
        variable_dim, t = _roles(array, free[name], dims, in_dataset=isinstance(data, xr.Dataset))
        arrays = _slices(array, variable_dim) if variable_dim else {_lone_label(array): array}
        domains = dict.fromkeys(arrays, t)
    else:
        arrays = sources
        domains = {
            name: _own_domain(name, array, free[name], dims) for name, array in arrays.items()
        }
        first = list(dict.fromkeys([*dims.t, *(dim for t in domains.values() for dim in t)]))
        domains = {name: tuple(sorted(t, key=first.index)) for name, t in domains.items()}
    if not arrays or not all(domains.values()):
        raise InputError(
            "The data hold no curves: a dimension is empty or has a single point. Check the "
            "selection."
        )
    axes = {
        dim: read_axis(data, dim)
        for dim in dict.fromkeys(dim for t in domains.values() for dim in t)
    }
    variables = tuple(
        read_variable(label, array, regions.dims, tuple(axes[dim] for dim in domains[label]))
        for label, array in arrays.items()
    )
    if variable_dim is None:
        variable_dim = "variable_" if "variable" in {*regions.dims, *axes} else "variable"
    return Panel(data, regions, variables, variable_dim, sources)


def plain_coordinates(data: Data, dims: set[str]) -> dict[str, xr.Variable]:
    """Return savable copies of the scalar coordinates, and of those along `dims`."""
    coords = {}
    for name, coordinate in geometry.without_geometry(data).coords.items():
        single = {dim: 0 for dim in coordinate.dims if dim not in dims and data.sizes[dim] == 1}
        if set(coordinate.dims) <= {*dims, *single} and (
            name in dims or storable.is_plain_name(name)
        ):
            coords[name] = storable.coordinate(coordinate).to_base_variable().isel(single)
    return coords
