"""Dask arrays that xarray holds but cannot work with: of unknown size, or with masked chunks."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import Data


def _is_sized(variable: xr.Variable) -> bool:
    return not np.isnan(variable.size)


def _sized(variable: xr.Variable) -> xr.Variable:
    if _is_sized(variable):
        return variable
    values = variable.data.copy().compute_chunk_sizes()  # which changes its array in place
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)


def with_known_sizes(data: Data) -> Any:
    """Measure chunks of unknown size, as a lazy filter leaves them. That costs one pass."""
    if isinstance(data, xr.DataArray):
        if _is_sized(data.variable):
            return data
        return xr.DataArray(_sized(data.variable), data.coords, name=data.name)
    if all(map(_is_sized, data.variables.values())):
        return data
    arrays = {name: _sized(data.variables[name]) for name in data.data_vars}
    return xr.Dataset(arrays, data.coords, data.attrs)


def declares_masks(variable: xr.Variable) -> bool:
    """Whether dask knows the chunks to be masked arrays. Those of `from_delayed` may be anyway."""
    return variable.chunks is not None and np.ma.isMA(getattr(variable.data, "_meta", None))


def mask_of(variable: xr.Variable) -> xr.Variable:
    """Return where a lazy variable's chunks are masked."""
    meta = np.empty((0,) * variable.ndim, bool)
    return xr.Variable(variable.dims, variable.data.map_blocks(np.ma.getmaskarray, meta=meta))


def without_masks(variable: xr.Variable) -> xr.Variable:
    """Return a lazy variable's values, with the masked ones as they are stored."""
    values = variable.data
    meta = np.empty((0,) * values.ndim, values.dtype)
    return variable.copy(data=values.map_blocks(np.asarray, meta=meta))
