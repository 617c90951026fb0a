"""Simplifying model output and station files, before the dimensions are given their roles."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import cf, chunks, declarations, missing, positions, storable, times
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.stations import on_shared_times
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.repeats import counted_once


def _positions_in(data: xr.Dataset) -> dict[Hashable, str]:
    """Return the axis, X or Y, of each variable that places the regions."""
    skipped, found = cf.helpers(data), {}
    for name, variable in data.variables.items():
        numeric = variable.ndim and variable.dtype.kind in "iuf" and name not in skipped
        role = positions.role_of(name, variable) if numeric else None
        if role is not None and (role.kind == "true" or name in data.coords):
            found[name] = role.axis
    return found


def _only_repeats(variable: xr.Variable, dim: Hashable) -> bool:
    low, high = variable.min([dim]), variable.max([dim])
    return bool(np.allclose(low, high, rtol=0, atol=1e-4, equal_nan=True))


def _without_dim(data: xr.Dataset, name: Hashable, dim: Hashable) -> xr.Dataset:
    once = data.variables[name].min([dim], keep_attrs=True)
    return data.drop_vars([name]).assign_coords({name: once.compute()})


def _fixed_positions(data: xr.Dataset) -> xr.Dataset:
    """Drop the dimensions along which positions only repeat, as in WRF or after `concat`."""
    axes = _positions_in(data)
    for dim in list(data.dims):
        along = {name: data.variables[name] for name in axes if dim in data.variables[name].dims}
        if any(item.ndim > 1 for item in along.values()) and times.is_time(data, str(dim)):
            for name, variable in along.items():
                if variable.ndim > 1 and _only_repeats(variable, dim):
                    data = _without_dim(data, name, dim)
                elif variable.ndim == 3:
                    raise InputError(
                        f"{quote(name)} changes along {dim!r}, so the cells move. Regrid the "
                        "data to fixed cells."
                    )
        # One coordinate alone repeats along a grid's other axis, so both must.
        elif {axes[name] for name in along} == {"X", "Y"} and data.sizes[dim] > 1:
            copies = (item.ndim > 1 and _only_repeats(item, dim) for item in along.values())
            if all(copies) and all(item.max() > item.min() for item in along.values()):
                for name in along:
                    data = _without_dim(data, name, dim)
    return data


def _auxiliary_coordinates(data: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the times and the stations' names, so that results carry them."""
    names = {times.argument(data, str(dim)) for dim in data.dims if times.is_time(data, str(dim))}
    return data.set_coords(
        [name for name in (*names, *cf.station_names(data)) if name in data.data_vars]
    )


def _shapes_once(data: xr.Dataset) -> xr.Dataset:
    """Refuse shapes that repeat at every point, as a long GeoDataFrame's `to_xarray` gives."""
    for name, variable in data.variables.items():
        if variable.ndim > 1 and geometry.holds_shapes(variable):
            raise InputError(
                f"{quote(name)} holds a shape for every point of the curves. Read the table with "
                "xm.read_table(gdf), or attach the map with .mfaspca.attach(), which drops them."
            )
    return data


def _one_version(data: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's final and provisional values, which lie under different `expver`."""
    merged = {}
    for name, array in data.data_vars.items():
        if "expver" in array.dims and array.dtype.kind in "iuf":
            values = missing.unpacked(array)
            if int(values.count("expver").max()) > 1:
                raise InputError(
                    f"Variable {quote(name)} has values under several 'expver' at once. Pick one "
                    "with .sel(expver=...), or name it with variable=."
                )
            versions = [values.isel(expver=index) for index in range(array.sizes["expver"])]
            merged[name] = versions[0]
            for version in versions[1:]:
                merged[name] = merged[name].fillna(version)
            merged[name].attrs = {
                key: item for key, item in array.attrs.items() if key not in missing.PACKING
            }
    return data.drop_dims("expver").assign(merged)


def _tidied(data: xr.Dataset, named: Collection[Hashable]) -> xr.Dataset:
    data = _shapes_once(data)
    own = [name for name in named if name in data.variables and data[name].ndim > 1]
    # A sounding has a time at each level, but with t="pressure" that time is not its argument.
    if all(times.holds_time(name, data[name].variable) for name in own):
        data = on_shared_times(data)
    if data.sizes.get("expver", 0) > 1 and "expver" not in named:
        data = _one_version(data)
    return declarations.checked(counted_once(_fixed_positions(_auxiliary_coordinates(data))))


def as_dataset(change: Callable[[xr.Dataset], xr.Dataset], data: Data) -> Data:
    """Apply a change that is written for a Dataset to a DataArray too."""
    if isinstance(data, xr.Dataset):
        return change(data)
    key = (
        "mfaspca_values"
        if data.name is None or data.name in {*data.coords, *data.dims}
        else data.name
    )
    found = change(data.to_dataset(name=key))[key]
    found.name = data.name
    return found


def tidied(data: Data, named: Collection[Hashable] = ()) -> Data:
    """`named` are the dimensions and coordinates that the user has given a role."""
    if odd := [dim for dim in data.dims if not isinstance(dim, str)]:
        raise InputError(f"Dimension names must be text. Rename {quote(odd[0])} with .rename().")
    data = storable.with_original_names(chunks.with_known_sizes(data))
    return as_dataset(lambda dataset: _tidied(dataset, named), data)
