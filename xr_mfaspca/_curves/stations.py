"""Station files in which each station has times of its own (CF 9.3)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import cf, missing, times
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Bools, Ints

_MOST_VALUES = 10**9


def _ragged(data: xr.Dataset) -> tuple[Hashable, tuple[Hashable, ...], Ints] | None:
    """For ragged arrays, return the station and sample dimensions, and each sample's station."""
    for name, variable in data.variables.items():
        if (sample := cf.attribute(variable, "sample_dimension")) in data.dims:
            owners = np.repeat(np.arange(variable.size), np.nan_to_num(variable.values).astype(int))
            if owners.size > data.sizes[sample]:
                raise InputError(
                    f"{quote(name)} counts {owners.size:,} samples, but {sample!r} has "
                    f"{data.sizes[sample]:,}. Use the whole file, and select afterwards."
                )
            spare = data.sizes[sample] - owners.size
            return variable.dims[0], (sample,), np.pad(owners, (0, spare), constant_values=-1)
        if (station := cf.attribute(variable, "instance_dimension")) in data.dims:
            owners = np.nan_to_num(variable.values, nan=-1).astype(int)
            if owners.max() >= data.sizes[station]:
                raise InputError(
                    f"{quote(name)} refers to stations that the data lack. Use the whole file, "
                    "and select afterwards."
                )
            return station, variable.dims, owners
    return None


def _time_over(data: xr.Dataset, dims: tuple[Hashable, ...] | None) -> Hashable | None:
    skipped, spans = cf.helpers(data), [set(item.dims) for item in cf.curve_variables(data)]
    found = [
        name
        for name, variable in data.variables.items()
        if (variable.dims == dims if dims else variable.ndim == 2 and set(variable.dims) in spans)
        and name not in skipped
        and times.holds_time(name, variable)
        and (name in data.coords or variable.dtype.kind in "MO" or times.declares_time(variable))
    ]
    declared = [name for name in found if times.declares_time(data[name])]
    return next(iter(declared or found), None)


def _incomplete(data: xr.Dataset) -> tuple[Hashable, tuple[Hashable, ...], Ints] | None:
    """Like `_ragged`, for a time(station, obs) whose obs has no labels of its own."""
    if (name := _time_over(data, None)) is None:
        return None
    dims = data[name].dims
    described = [
        dim
        for dim in dims
        if any(item.dims == (dim,) for key, item in data.variables.items() if key != dim)
    ]
    bare = [
        dim
        for dim in dims
        if times.is_counter(data, str(dim)) and dim not in (*described, "region")
    ]
    if not bare:
        return None
    (station,) = (dim for dim in dims if dim != bare[-1])
    return station, dims, np.indices(data[name].shape)[dims.index(station)].ravel()


def _spread(
    array: xr.DataArray,
    dims: tuple[Hashable, ...],
    used: Bools,
    cells: tuple[Ints, Ints],
    shape: tuple[int, int],
) -> NDArray[Any]:
    values = missing.unpacked(array).transpose(*dims).values.ravel()
    full = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
    full[cells] = values[used]
    return full


def on_shared_times(data: xr.Dataset) -> xr.Dataset:
    """Put each sample at its own time, on an axis of all the times. The rest are gaps."""
    layout = _ragged(data) or _incomplete(data)
    name = _time_over(data, layout[1]) if layout else None
    if layout is None or name is None:
        return data
    (station, dims, owners), when = layout, missing.unpacked(data[name]).values.ravel()
    used = ~pd.isna(when) & (owners >= 0)
    axis, at = np.unique(when[used], return_inverse=True)
    shape, cells = (data.sizes[station], axis.size), (owners[used], at)
    if shape[0] * shape[1] > _MOST_VALUES:
        raise InputError(
            f"The {shape[0]:,} stations have {shape[1]:,} different times between them, too many "
            f"for one axis. Round {quote(name)}, as with .dt.floor('D')."
        )
    if (again := pd.Index(np.ravel_multi_index(cells, shape)).duplicated()).any():
        raise InputError(
            f"Station(s) {listing(np.unique(data[station].values[cells[0][again]]))} have two "
            f"samples at one {quote(name)}. Drop or average the duplicates."
        )
    skipped = cf.helpers(data)
    arrays = {
        key: xr.Variable(
            (station, name),
            _spread(array, dims, used, cells, shape),
            {item: value for item, value in array.attrs.items() if item not in missing.PACKING},
            array.encoding,
        )
        for key, array in data.data_vars.items()
        if set(array.dims) == set(dims)
        and array.dtype.kind in "iuf"
        and key not in {name, *skipped}
        and "instance_dimension" not in array.attrs
    }
    samples = [dim for dim in dims if dim != station]
    time = xr.Variable((name,), axis, data[name].attrs)
    return data.drop_dims(samples).assign_coords({name: time}).assign(arrays)
