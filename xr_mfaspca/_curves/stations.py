"""Tidies station files and model output, before the dimensions are given their roles."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import cf, decoding, netcdf, positions, times
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Bools, Ints
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.grids import drop_repeated_lines

_MAX_VALUES = 10**9


# Station files in which each station has times of its own (CF 9.3).


def _ragged_layout(data: xr.Dataset) -> tuple[Hashable, tuple[Hashable, ...], Ints] | None:
    """For ragged arrays, return the station and sample dimensions, and each sample's station."""
    for name, variable in data.variables.items():
        if (sample := cf.attribute(variable, "sample_dimension")) in data.dims:
            station_of = np.repeat(
                np.arange(variable.size), np.nan_to_num(variable.values).astype(int)
            )
            if station_of.size > data.sizes[sample]:
                raise InputError(
                    f"{quote(name)} counts {station_of.size:,} samples, but {sample!r} has "
                    f"{data.sizes[sample]:,}. Use the whole file, and select afterwards."
                )
            spare = data.sizes[sample] - station_of.size
            return variable.dims[0], (sample,), np.pad(station_of, (0, spare), constant_values=-1)
        if (station := cf.attribute(variable, "instance_dimension")) in data.dims:
            station_of = np.nan_to_num(variable.values, nan=-1).astype(int)
            if station_of.max() >= data.sizes[station]:
                raise InputError(
                    f"{quote(name)} refers to stations that the data lack. Use the whole file, "
                    "and select afterwards."
                )
            return station, variable.dims, station_of
    return None


def _find_sample_times(data: xr.Dataset, dims: tuple[Hashable, ...] | None) -> Hashable | None:
    """Name the time variable over `dims`; without them, one over a data variable's two dims."""
    skipped, spans = (
        cf.helper_variables(data),
        [set(item.dims) for item in cf.curve_variables(data)],
    )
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


def _incomplete_layout(data: xr.Dataset) -> tuple[Hashable, tuple[Hashable, ...], Ints] | None:
    """Like `_ragged_layout`, for a time(station, obs) whose obs has no labels of its own."""
    if (name := _find_sample_times(data, None)) is None:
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


def _spread_samples(
    array: xr.DataArray,
    dims: tuple[Hashable, ...],
    used: Bools,
    cells: tuple[Ints, Ints],
    shape: tuple[int, int],
) -> NDArray[Any]:
    values = decoding.unpack(array).transpose(*dims).values.ravel()
    full = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
    full[cells] = values[used]
    return full


def _on_shared_times(data: xr.Dataset) -> xr.Dataset:
    """Put each sample at its own time, on an axis of all the times. The rest are gaps."""
    layout = _ragged_layout(data) or _incomplete_layout(data)
    name = _find_sample_times(data, layout[1]) if layout else None
    if layout is None or name is None:
        return data
    station, dims, station_of = layout
    sample_times = decoding.unpack(data[name]).values.ravel()
    used = ~pd.isna(sample_times) & (station_of >= 0)
    axis, at = np.unique(sample_times[used], return_inverse=True)
    shape, cells = (data.sizes[station], axis.size), (station_of[used], at)
    if shape[0] * shape[1] > _MAX_VALUES:
        raise InputError(
            f"The {shape[0]:,} stations have {shape[1]:,} different times between them, too many "
            f"for one axis. Round {quote(name)}, as with .dt.floor('D')."
        )
    if (again := pd.Index(np.ravel_multi_index(cells, shape)).duplicated()).any():
        raise InputError(
            f"Station(s) {listing(np.unique(data[station].values[cells[0][again]]))} have two "
            f"samples at one {quote(name)}. Drop or average the duplicates."
        )
    skipped = cf.helper_variables(data)
    arrays = {
        key: xr.Variable(
            (station, name),
            _spread_samples(array, dims, used, cells, shape),
            decoding.unpacked_attrs(array),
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


# Model output: repeated positions, auxiliary times and ERA5's versions.


def _positions_in(data: xr.Dataset) -> dict[Hashable, str]:
    """Return the axis, X or Y, of each variable that places the regions."""
    skipped, found = cf.helper_variables(data), {}
    for name, variable in data.variables.items():
        numeric = variable.ndim and variable.dtype.kind in "iuf" and name not in skipped
        role = positions.role_of(name, variable) if numeric else None
        if role is not None and (role.kind == "true" or name in data.coords):
            found[name] = role.axis
    return found


def _is_constant_along(variable: xr.Variable, dim: Hashable) -> bool:
    low, high = variable.min([dim]), variable.max([dim])
    return bool(np.allclose(low, high, rtol=0, atol=1e-4, equal_nan=True))


def _without_dim(data: xr.Dataset, name: Hashable, dim: Hashable) -> xr.Dataset:
    once = data.variables[name].min([dim], keep_attrs=True)
    return data.drop_vars([name]).assign_coords({name: once.compute()})


def _drop_repeated_positions(data: xr.Dataset) -> xr.Dataset:
    """Drop the dimensions along which positions only repeat, as in WRF or after `concat`."""
    axes = _positions_in(data)
    for dim in list(data.dims):
        along = {name: data.variables[name] for name in axes if dim in data.variables[name].dims}
        if any(item.ndim > 1 for item in along.values()) and times.is_time(data, str(dim)):
            for name, variable in along.items():
                if variable.ndim > 1 and _is_constant_along(variable, dim):
                    data = _without_dim(data, name, dim)
                elif variable.ndim == 3:
                    raise InputError(
                        f"{quote(name)} changes along {dim!r}, so the cells move. Regrid the "
                        "data to fixed cells."
                    )
        # One coordinate alone repeats along a grid's other axis, so both must.
        elif {axes[name] for name in along} == {"X", "Y"} and data.sizes[dim] > 1:
            copies = (item.ndim > 1 and _is_constant_along(item, dim) for item in along.values())
            if all(copies) and all(item.max() > item.min() for item in along.values()):
                for name in along:
                    data = _without_dim(data, name, dim)
    return data


def _set_auxiliary_coordinates(data: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the times and the stations' names, so that results carry them."""
    names = {
        times.t_coordinate(data, str(dim)) for dim in data.dims if times.is_time(data, str(dim))
    }
    return data.set_coords(
        [name for name in (*names, *cf.station_names(data)) if name in data.data_vars]
    )


def _refuse_repeated_shapes(data: xr.Dataset) -> xr.Dataset:
    """Refuse shapes that repeat at every point, as a long GeoDataFrame's `to_xarray` gives."""
    for name, variable in data.variables.items():
        if variable.ndim > 1 and geometry.holds_shapes(variable):
            raise InputError(
                f"{quote(name)} holds a shape for every point of the curves. Read the table with "
                "xm.read_table(gdf), or attach the map with .mfaspca.attach(), which drops them."
            )
    return data


def _merge_era5_versions(data: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's final and provisional values, which lie under different `expver`."""
    merged = {}
    for name, array in data.data_vars.items():
        if "expver" in array.dims and array.dtype.kind in "iuf":
            values = decoding.unpack(array)
            if int(values.count("expver").max()) > 1:
                raise InputError(
                    f"Variable {quote(name)} has values under several 'expver' at once. Pick one "
                    "with .sel(expver=...), or name it with variable=."
                )
            versions = [values.isel(expver=index) for index in range(array.sizes["expver"])]
            merged[name] = versions[0]
            for version in versions[1:]:
                merged[name] = merged[name].fillna(version)
            merged[name].attrs = decoding.unpacked_attrs(array)
    return data.drop_dims("expver").assign(merged)


def _tidy_dataset(data: xr.Dataset, named: Collection[Hashable]) -> xr.Dataset:
    data = _refuse_repeated_shapes(data)
    own = [name for name in named if name in data.variables and data[name].ndim > 1]
    # A sounding has a time at each level, but with t="pressure" that time is not its argument.
    if all(times.holds_time(name, data[name].variable) for name in own):
        data = _on_shared_times(data)
    if data.sizes.get("expver", 0) > 1 and "expver" not in named:
        data = _merge_era5_versions(data)
    return decoding.check_declarations(
        drop_repeated_lines(_drop_repeated_positions(_set_auxiliary_coordinates(data)))
    )


def apply_as_dataset(change: Callable[[xr.Dataset], xr.Dataset], data: Data) -> Data:
    """Apply a change that is written for a Dataset to a DataArray too."""
    if isinstance(data, xr.Dataset):
        return change(data)
    has_free_name = data.name is not None and data.name not in {*data.coords, *data.dims}
    key = data.name if has_free_name else "mfaspca_values"
    found = change(data.to_dataset(name=key))[key]
    found.name = data.name
    return found


def tidy(data: Data, named: Collection[Hashable] = ()) -> Data:
    """Bring data to the plain form of regions by points. `named` have a role from the user."""
    if odd := [dim for dim in data.dims if not isinstance(dim, str)]:
        raise InputError(f"Dimension names must be text. Rename {quote(odd[0])} with .rename().")
    data = netcdf.with_original_names(decoding.with_known_sizes(data))
    return apply_as_dataset(lambda dataset: _tidy_dataset(dataset, named), data)


# A coordinate as the curves' argument: profiles at their own pressures, or runs by steps.
