"""A DataArray or Dataset, read as variables whose curves are observed on shared regions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import decoding, netcdf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.decoding import is_fill_value
from xr_mfaspca._conventions.labels import label_text, require_unique
from xr_mfaspca._curves.dims import (
    ONE_MAP_CALLS,
    Dims,
    as_curves_of_one_point,
    check_dims,
    curve_arrays,
    domain_of_variable,
    roles_in_single_array,
    warn_of_stray_variables,
)
from xr_mfaspca._curves.profiles import with_t_as_dimension
from xr_mfaspca._curves.stations import tidy
from xr_mfaspca._curves.time_axis import Axis, read_axis
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import EPS, Bools, Floats, Ints
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Placement, Tile
from xr_mfaspca._math.passes.survey import Survey
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.regions import Regions, read_regions

ADJUSTED_FOR = "adjusted_for_"  # the prefix of the coordinates in which residuals keep covariates


def _mask_invalid(valid: decoding.ValidRange, tile: Tile) -> Floats:
    return np.where(valid.excludes(tile.values), np.nan, tile.values)


@dataclass(frozen=True)
class Variable:
    """One variable of the data, with the axes of its domain."""

    label: Hashable
    array: xr.Variable  # over the region and domain dimensions, in the data's own order
    axes: tuple[Axis, ...]
    attrs: dict[str, str]
    valid: decoding.ValidRange | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def sizes(self) -> dict[str, int]:
        return {axis.name: axis.values.size for axis in self.axes}

    @property
    def points(self) -> xr.Variable:
        """Where each of the data's points falls on the sorted, flattened domain."""
        shape = [axis.values.size for axis in self.axes]
        ranks = np.ix_(*(np.argsort(axis.order) for axis in self.axes))
        return xr.Variable(self.dims, np.arange(math.prod(shape)).reshape(shape)[ranks])

    def curves(self, regions: Regions, indices: Ints, progress: bool | None) -> Curves:
        """Return the curves of the regions at `indices`, in that order."""
        array, points = self.array, self.points.values
        placement = Placement(
            array.get_axis_num((*regions.dims, *self.dims)),
            np.arange(regions.size).reshape(regions.shape),
            points,
            (regions.size, points.size),
        )
        on_disk = array.encoding.get("preferred_chunks", {})
        # Any other array is in a file, and slicing the Variable reads just that part of it.
        direct = array.chunks is not None or array._in_memory
        curves = Curves(
            (array.data if array.chunks else array.values) if direct else array,
            placement.subset(indices, None),
            max(EPS, float(np.finfo(array.dtype).eps)) if array.dtype.kind == "f" else EPS,
            () if direct else tuple(on_disk.get(dim, 1) for dim in array.dims),
            quote(self.label),
            progress,
        )
        return curves if self.valid is None else curves.edited(partial(_mask_invalid, self.valid))


@dataclass(frozen=True)
class Panel:
    """The data after every dimension has been given its role."""

    data: Data
    regions: Regions
    variables: tuple[Variable, ...]
    variable_dim: str
    sources: dict[Hashable, xr.DataArray]  # the arrays that the variables come from
    renamed: dict[str, str] = field(default_factory=dict)  # dimensions, to the input's names

    @property
    def stacked(self) -> bool:
        """Whether the variables lie along a dimension of one array."""
        return any(self.variable_dim in source.dims for source in self.sources.values())

    @property
    def in_dask(self) -> bool:
        return any(variable.array.chunks is not None for variable in self.variables)

    @property
    def shared_domain(self) -> bool:
        return len({variable.dims for variable in self.variables}) == 1

    @property
    def is_one_map(self) -> bool:
        return all(variable.points.size == 1 for variable in self.variables)

    def require_curves(self) -> None:
        if any(variable.points.size == 1 for variable in self.variables):
            raise InputError(
                f"The data have only one point, and a curve needs at least 2. {ONE_MAP_CALLS}"
            )

    def point_labels(self, variable: Variable, points: Ints) -> str:
        """Name points of a variable's sorted, flattened domain, as in "year = 1990, 1991"."""
        at = np.unravel_index(points[:8], [axis.values.size for axis in variable.axes])
        columns = [
            self.data[axis.coordinate].to_index()[axis.order[index]]
            for axis, index in zip(variable.axes, at, strict=True)
        ]
        labels = columns[0] if len(columns) == 1 else map(label_text, zip(*columns, strict=True))
        return f"{', '.join(variable.dims)} = {listing(labels, total=points.size)}"

    def labelled_as(self, kind: str, *, without: Collection[str] = ()) -> Panel:
        """Say in each long name what the values now are, as in "income, residual".

        Plots and findings show that name. The attributes in `without` are dropped.
        """

        def relabel(title: object, attrs: dict[Any, Any]) -> dict[Any, Any]:
            words = label_text(title)
            kept = {key: item for key, item in attrs.items() if key not in without}
            return kept | {"long_name": words if kind in words.split(", ") else f"{words}, {kind}"}

        # A long name that several variables share does not tell them apart.
        titles = Counter(item.attrs.get("long_name") for item in self.variables)
        variables = []
        for item in self.variables:
            title = item.attrs.get("long_name")
            title = title if title and titles[title] == 1 else label_text(item.label)
            variables.append(replace(item, attrs=relabel(title, item.attrs)))
        sources = {name: array.copy(deep=False) for name, array in self.sources.items()}
        if not self.stacked:
            for array, item in zip(sources.values(), variables, strict=True):
                array.attrs = relabel(item.attrs["long_name"], array.attrs)
        else:
            ((name, array),) = sources.items()
            # A long name on the whole array would hide the label of a variable selected from it.
            if array.attrs.get("long_name") or without:
                array.attrs = relabel(array.attrs.get("long_name") or name or "values", array.attrs)
        return replace(self, variables=tuple(variables), sources=sources)

    @property
    def axes(self) -> dict[str, Axis]:
        return {axis.name: axis for variable in self.variables for axis in variable.axes}


def read_variable(
    label: Hashable, array: xr.DataArray, kept: tuple[str, ...], axes: tuple[Axis, ...]
) -> Variable:
    """Unpack an array. Its dimensions of length 1 are dropped, except `kept` and the axes."""
    kept += tuple(axis.name for axis in axes)
    values, valid = decoding.unpack_numbers(array, quote(label))
    values = values.isel({dim: 0 for dim in array.dims if dim not in kept})
    return Variable(label, values, axes, netcdf.descriptive_attrs(array.attrs), valid)


def _single_variable_label(array: xr.DataArray) -> Hashable:
    """Name the variable of an array that has no variable dimension."""
    if "variable" in array.coords and array["variable"].ndim == 0:
        return netcdf.plain_values(array["variable"].values).item()
    return "data" if array.name is None else array.name


def _split_variables(array: xr.DataArray, dim: str) -> dict[Hashable, xr.DataArray]:
    require_unique(array.get_index(dim), f"variable labels along {dim!r}")
    slices = {}
    for index, label in enumerate(pd.Index(netcdf.values_of(array[dim]))):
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


def read_panel(source: Data, given: Dims, *, one_map: bool = False) -> Panel:
    """Find the regions, the variables and the axes of the data. `given` names any of them.

    With `one_map`, data without `t` are read as curves of one point.
    """
    refuse_results(source)
    data = with_t_as_dimension(tidy(source, given.named), given)
    dims, taken = check_dims(data, given)
    regions = read_regions(data, given.region, taken)
    if one_map:
        data, dims = as_curves_of_one_point(data, regions, dims)
    sources = curve_arrays(data, regions)
    if not sources:
        raise InputError(
            f"No data variable holds curves over the regions {listing(regions.dims)}. Each needs "
            "those dimensions and one more, such as time."
        )
    warn_of_stray_variables(data, regions)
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
        variable_dim, t = roles_in_single_array(
            array, free[name], dims, in_dataset=isinstance(data, xr.Dataset)
        )
        arrays = (
            _split_variables(array, variable_dim)
            if variable_dim
            else {_single_variable_label(array): array}
        )
        domains = dict.fromkeys(arrays, t)
    else:
        arrays = sources
        domains = {
            name: domain_of_variable(name, array, free[name], dims)
            for name, array in arrays.items()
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
    panel = Panel(data, regions, variables, variable_dim, sources)
    is_adjusted = any(str(name).startswith(ADJUSTED_FOR) for name in data.coords)
    return panel.labelled_as("residual") if is_adjusted else panel


def plain_coordinates(data: Data, dims: set[str]) -> dict[str, xr.Variable]:
    """Return savable copies of the scalar coordinates, and of those along `dims`."""
    coords = {}
    for name, coordinate in geometry.without_geometry(data).coords.items():
        single = {dim: 0 for dim in coordinate.dims if dim not in dims and data.sizes[dim] == 1}
        if set(coordinate.dims) <= {*dims, *single} and (
            name in dims or netcdf.is_plain_name(name)
        ):
            coords[name] = netcdf.coordinate(coordinate).to_base_variable().isel(single)
    return coords


# Checks of the values: infinite, absent, or codes for missing values.


def _check_values(label: str, survey: Survey, regions: Regions, indices: Ints) -> None:
    if survey.infinite.any():
        raise InputError(
            f"Variable {label} has infinite values in region(s) "
            f"{regions.describe(indices[survey.infinite])}. If they are logarithms of zero "
            "counts or rates, analyse counts.mfaspca.excess(population), or else the rates without "
            "the logarithm, and pass null='signs'. "
            "Leaving the zeros out would make small regions look high. If they come from a "
            "division by 0, make them gaps with .where(np.isfinite(data))."
        )
    if not survey.points_seen.any():
        raise InputError(f"Variable {label} has no values: all are missing (NaN). Leave it out.")
    size = max(survey.magnitude, survey.given_size)
    if is_fill_value(size):
        raise InputError(
            f"Variable {label} holds {size:g}, a common code for missing values. "
            "Mask it with .where(abs(data) < 1e19)."
        )
    if survey.magnitude and not 1e-100 < survey.magnitude < 1e100:
        raise InputError(
            f"Variable {label} has values around {survey.magnitude:g}, whose squares do not fit "
            "in floating point. Rescale it by a power of ten that brings its values near 1."
        )


def regions_with_data(
    variables: Sequence[Variable], surveys: Sequence[Survey], regions: Regions, indices: Ints
) -> Bools:
    """Check the values, and say which regions have data. Each such region needs every variable."""
    for variable, survey in zip(variables, surveys, strict=True):
        _check_values(quote(variable.label), survey, regions, indices)
    used = np.logical_or.reduce([survey.points_seen > 0 for survey in surveys])
    for variable, survey in zip(variables, surveys, strict=True):
        absent = used & (survey.points_seen == 0)
        if absent.any():
            raise InputError(
                f"Variable {quote(variable.label)} is wholly missing in region(s) "
                f"{regions.describe(indices[absent])}, which have other variables. Drop the "
                "variable, or drop or mask those regions in all variables."
            )
    return used


def refuse_gaps(
    variable: Variable, gappy: Bools, regions: Regions, indices: Ints, cause: str
) -> None:
    if gappy.any():
        raise InputError(
            f"Variable {quote(variable.label)} has gaps (NaN) in region(s) "
            f"{regions.describe(indices[gappy])}. {cause}"
        )
