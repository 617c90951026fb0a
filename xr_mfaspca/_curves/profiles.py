"""Makes a dimension of a coordinate: profiles at their own depths, or forecast runs by steps."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import cf, decoding, times
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.dims import Dims
from xr_mfaspca._curves.stations import apply_as_dataset
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Floats, Ints, spread_out
from xr_mfaspca._regions.regions import read_regions

_ENOUGH_POINTS = 2000


_MAX_VALUES = 2**26  # per variable


_VERTICAL = re.compile(r"pres(sure)?(_adjusted)?|depth|deph|alt(itude)?|height|z", re.IGNORECASE)


def _region_dims(data: xr.Dataset, given: Dims, name: Hashable) -> tuple[str, ...]:
    taken = {str(dim) for dim in Dims(None, given.variable, given.t).named if dim in data.dims}
    return read_regions(data.drop_vars([name]), given.region, taken).dims


def _swap_to_dimension(data: xr.Dataset, name: str) -> xr.Dataset:
    data = data.swap_dims({data[name].dims[0]: name})
    if times.is_counter(data, name):  # otherwise a time along it would be read as t
        along = {key: item for key, item in data.variables.items() if item.dims == (name,)}
        timed = [key for key, item in along.items() if key != name and times.holds_time(key, item)]
        data = data.drop_vars(timed)
    return data


def _warn_of_left_out(
    data: xr.Dataset,
    kept: Mapping[Hashable, Any],
    name: str,
    dims: set[Any],
    regions: tuple[str, ...],
) -> None:
    skipped = {name, *kept, *cf.helper_variables(data)}
    lost = [
        key
        for key, array in data.data_vars.items()
        if key not in skipped
        and array.dtype.kind in "iufb"
        and set(regions) < set(array.dims)
        and dims & set(array.dims)
    ]
    if lost:
        warn(f"Left out {listing(lost)}, which do not vary along all the dimensions of {name!r}.")


def _stack_runs(data: xr.Dataset, name: str, regions: tuple[str, ...]) -> xr.Dataset:
    """Join dimensions that all regions share, such as runs and steps, into one."""
    source = data[name].variable
    dims, points = source.dims, source.values.ravel()
    used = np.flatnonzero(~pd.isna(points))
    if (again := pd.Index(points[used]).duplicated()).any():
        raise InputError(
            f"{name!r} repeats over {listing(dims)}, first at {pd.Index(points[used])[again][0]}, "
            "as when runs overlap. Select steps that do not overlap with .sel(), or pass "
            f"t={dims!r} to analyse surfaces over both."
        )
    at = np.unravel_index(used, source.shape)

    def joined(variable: xr.Variable) -> xr.Variable:
        if variable.chunks is None and not variable._in_memory:  # indexing does not read the file
            return variable.isel(
                {dim: xr.Variable(name, each) for dim, each in zip(dims, at, strict=True)}
            )
        stacked = variable.stack({name: dims})
        return stacked if used.size == points.size else stacked.isel({name: used})

    arrays = {
        key: joined(array.variable)
        for key, array in data.data_vars.items()
        if key != name and set(dims) <= set(array.dims)
    }
    _warn_of_left_out(data, arrays, name, set(dims), regions)
    axis = xr.Variable(name, points[used], source.attrs)
    return data.drop_dims(dims).assign_coords({name: axis}).assign(arrays)


def _offsets(points: NDArray[Any], origin: Any) -> Floats:
    """Return each point's distance from `origin`, in days if they are dates."""
    if points.dtype.kind in "iuf":
        return points.astype(float) - float(origin)
    return np.asarray(pd.to_timedelta(points - origin) / pd.Timedelta(days=1))


def _nearest(axis: Floats, points: Floats) -> Ints:
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, points)


def _shared_axis(name: str, points: NDArray[Any], n_regions: int, longest: int) -> NDArray[Any]:
    """Return the distinct points. If there are too many, return a subset that is near them all."""
    distinct = np.unique(points)
    numbers = _offsets(distinct, distinct[0])
    apart = np.append(True, np.diff(numbers) > 1e-9 * numbers[-1])  # by more than round-off
    distinct, numbers = distinct[apart], numbers[apart]
    wanted = max(_ENOUGH_POINTS, 4 * longest)
    room = max(longest, min(wanted, _MAX_VALUES // n_regions))
    if distinct.size <= room:
        return distinct
    if room < min(_ENOUGH_POINTS, 4 * longest):
        warn(
            f"To save memory, each value was moved to the nearest of {room:,} shared values of "
            f"{name!r}, which is coarse. Interpolate the regions to shared points first, or take "
            "fewer regions."
        )
    # Half follow the density of the points. Half are evenly spaced, so that no value moves far.
    even = _nearest(numbers, np.linspace(0, numbers[-1], room // 2))
    return distinct[np.union1d(even, spread_out(distinct.size, room - room // 2))]


def _on_shared_axis(
    data: xr.Dataset, name: str, regions: tuple[str, ...], axis: NDArray[Any] | None
) -> xr.Dataset:
    """Put each value at its own point, on an axis that all regions share. The rest are gaps."""
    source = decoding.unpack(data[name])
    levels = [dim for dim in source.dims if dim not in regions]
    if sum(data.sizes[dim] > 1 for dim in levels) != 1:
        raise InputError(
            f"t={name!r} must vary along one dimension besides the regions, but it has "
            f"{listing(source.dims)}. Name another coordinate, or reduce the rest with .isel()."
        )
    sizes = {dim: data.sizes[dim] for dim in (*regions, *levels)}
    n_regions = math.prod(sizes[dim] for dim in regions)
    points = source.set_dims(sizes).values.reshape(n_regions, -1)
    known = ~pd.isna(points)
    if points.dtype.kind in "iuf":
        known &= np.abs(points) < 1e19  # neither infinite nor a code for missing values
    rows, columns = np.nonzero(known)
    if not rows.size or (points.dtype.kind not in "iufmM" and not times.holds_time("", source)):
        raise InputError(f"t={name!r} holds no numbers or dates. Name a coordinate that does.")
    if axis is None:
        axis = _shared_axis(name, points[known], n_regions, int(known.sum(axis=1).max()))
    shared, own = _offsets(axis, axis[0]), _offsets(points[known], axis[0])
    at = _nearest(shared, own)
    if (far := np.abs(own - shared[at]) > 0.01 * shared[-1]).any():
        warn(
            f"{far.sum():,} of {far.size:,} values are left out, since their {name!r} is not near "
            "any that was fitted. To use them, interpolate to the result's points first."
        )
        rows, columns, at = rows[~far], columns[~far], at[~far]
    cells, cell = np.unique(rows * axis.size + at, return_inverse=True)

    def spread(array: xr.DataArray) -> xr.Variable:
        values = decoding.unpack(array).transpose(..., *sizes)
        others = values.shape[: -len(sizes)]
        samples = values.values.reshape(-1, *points.shape)[:, rows, columns]
        dtype = np.result_type(samples.dtype, np.float32)
        full = np.full((len(samples), n_regions * axis.size), np.nan, dtype)
        for target, sample in zip(full, samples, strict=True):
            seen = ~np.isnan(sample)
            with np.errstate(invalid="ignore"):  # values that meet at one point are averaged
                target[cells] = np.bincount(cell, np.where(seen, sample, 0)) / np.bincount(
                    cell, seen
                )
        return xr.Variable(
            (*values.dims[: -len(levels)], name),
            full.reshape(*others, *(sizes[dim] for dim in regions), axis.size),
            decoding.unpacked_attrs(array),
            array.encoding,
        )

    skipped = {name, *cf.helper_variables(data)}
    arrays = {
        key: spread(array)
        for key, array in data.data_vars.items()
        if key not in skipped and set(sizes) <= set(array.dims) and array.dtype.kind in "iufb"
    }
    attrs = decoding.unpacked_attrs(data[name])
    return data.drop_dims(levels).assign_coords({name: (name, axis, attrs)}).assign(arrays)


def _make_dimension(
    data: xr.Dataset,
    name: str,
    region_dims: Callable[[], tuple[str, ...]],
    axis: NDArray[Any] | None = None,
) -> xr.Dataset:
    """Make a dimension of the coordinate `name`."""
    if data[name].ndim == 1:
        return _swap_to_dimension(data, name)
    regions = region_dims()
    if set(regions) & set(data[name].dims):
        return _on_shared_axis(data, name, regions, axis)
    return _stack_runs(data, name, regions)


def _find_valid_time(data: xr.Dataset, given: Dims) -> str | None:
    """Find the time of runs by steps, if the runs follow each other without overlap."""
    for name, variable in data.coords.variables.items():
        dims = [str(dim) for dim in variable.dims]
        if len(dims) != 2 or min(variable.shape) < 2 or {*dims} & {*given.named}:
            continue
        steps = [
            dim
            for dim in dims
            if data[dim].dtype.kind == "m"
            or cf.attribute(data[dim], "standard_name") == "forecast_period"
        ]
        runs = [dim for dim in dims if dim not in steps and times.is_time(data, dim)]
        timed = steps and runs and times.holds_time(name, variable)
        if timed and not pd.Index(variable.values.ravel()).dropna().has_duplicates:
            return str(name)
    return None


def _find_vertical(data: xr.Dataset, given: Dims) -> str | None:
    """Find the vertical coordinate of profiles whose levels are only counted.

    The coordinate becomes `t` if it is the only one, is declared vertical, and the regions are not
    a grid. Otherwise comparing by level may be meant, as in model output, so it is only named.
    """
    skipped, found = cf.helper_variables(data), {}
    for name, variable in data.variables.items():
        declared = cf.attribute(variable, "axis") == "Z" or "positive" in variable.attrs
        named = _VERTICAL.fullmatch(str(name)) or re.fullmatch(
            r"(sea_water|air)_pressure|depth|height|altitude",
            cf.attribute(variable, "standard_name"),
        )
        is_coordinate = name in data.coords or cf.attribute(variable, "axis") == "Z"
        beside = [
            key
            for key, array in data.data_vars.items()
            if key not in {name, *skipped} and set(variable.dims) <= set(array.dims)
        ]
        numeric = variable.ndim > 1 and variable.dtype.kind in "iuf" and name not in skipped
        if not (numeric and beside and is_coordinate and (declared or named)):
            continue
        with contextlib.suppress(InputError):  # raised again when the regions are read
            regions = _region_dims(data, given, name)
            levels = [
                str(dim) for dim in variable.dims if dim not in regions and data.sizes[dim] > 1
            ]
            if (
                len(levels) == 1 < variable.ndim
                and set(regions) <= set(variable.dims)
                and levels[0] not in (*given.named, "variable", "t")
                and times.is_counter(data, levels[0])
                and not times.is_time(data, levels[0])
            ):
                found[str(name)] = (levels[0], declared and len(regions) == 1)
    if not found:
        return None
    name, (level, certain) = next(iter(found.items()))
    if certain and len(found) == 1:
        return name
    warn(
        f"The regions are compared by their number along {level!r}, although each has its own "
        f"{listing(found)}. Pass t={quote(name)} to compare them at equal values, or "
        f"t={level!r} if level numbers are meant."
    )
    return None


def with_t_as_dimension(data: Data, given: Dims) -> Data:
    """Make a dimension of each coordinate that `t` names, or that is plainly the argument."""

    def changed(dataset: xr.Dataset) -> xr.Dataset:
        names = [str(name) for name in Dims(t=given.t).named]
        if given.t is None and (
            found := _find_valid_time(dataset, given) or _find_vertical(dataset, given)
        ):
            names = [found]
        for name in names:
            if name in dataset.dims or name not in dataset.variables or not dataset[name].ndim:
                continue
            if dataset[name].ndim == 1 and _is_argument(dataset, name):
                continue
            dataset = _make_dimension(dataset, name, partial(_region_dims, dataset, given, name))
        return dataset

    return apply_as_dataset(changed, data)


def _is_argument(data: xr.Dataset, name: str) -> bool:
    """Whether a 1-D coordinate is read along its dimension anyway, as an auxiliary time is."""
    with contextlib.suppress(InputError):  # there are several times, and `name` picks one
        return times.t_coordinate(data, str(data[name].dims[0])) == name
    return False


def with_fitted_dims(data: Data, axes: Mapping[str, NDArray[Any]], region_dims: list[str]) -> Data:
    """Make dimensions of coordinates as a fit did. `axes` holds the fitted labels of each."""

    def changed(dataset: xr.Dataset) -> xr.Dataset:
        for name, labels in axes.items():
            if name not in dataset.dims and name in dataset.variables and dataset[name].ndim:
                same = set(region_dims) <= set(dataset.dims)
                given = Dims(tuple(region_dims) if same else None)
                regions = partial(_region_dims, dataset, given, name)
                dataset = _make_dimension(dataset, name, regions, np.sort(labels))
        return dataset

    return apply_as_dataset(changed, data)
