"""Arrays with a whole curve per region, which may be too large to hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import missing
from xr_mfaspca._conventions.cf import DataT
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._regions.regions import Regions

_MOST_HELD = 2**27  # values, 1 GB
_CHUNK_VALUES = 2**22


def stays_lazy(compute: bool | None, *, from_dask: bool, values: int) -> bool:
    return from_dask or values > _MOST_HELD if compute is None else not compute


def _chunk(
    make: Callable[..., Floats], used: Bools, shape: tuple[int, ...], *rows: Floats
) -> Floats:
    full = np.full((used.size, math.prod(shape) // used.size), np.nan)
    if used.any():
        full[used] = make(*rows)
    return full.reshape(shape)


def curves_by_region(
    regions: Regions,
    indices: Ints,
    make: Callable[..., Floats],
    rows: Sequence[Floats],
    sizes: dict[str, int],
    *,
    lazy: bool,
) -> xr.Variable:
    """Lay out `make(*rows)`, which turns the rows of the regions at `indices` into curves."""
    row = np.full(regions.size, -1)
    row[indices] = np.arange(indices.size)
    row, pieces = row.reshape(regions.shape), []
    height = _CHUNK_VALUES / (row[0].size * math.prod(sizes.values())) if lazy else len(row)
    for part in blocks(len(row), height):
        at, shape = row[part].ravel(), (*row[part].shape, *sizes.values())
        own = (matrix[at[at >= 0]] for matrix in rows)
        pieces.append((partial(_chunk, make, at >= 0, shape, *own), shape))
    values = scheduling.stacked(pieces) if lazy else pieces[0][0]()
    return xr.Variable((*regions.dims, *sizes), values)


def like_the_input(data: DataT, panel: Panel, curves: Sequence[xr.Variable]) -> DataT:
    """Put new values, an array per variable, in the place of those that `panel` was read from."""
    if panel.stacked:
        curves = [xr.Variable.concat(curves, panel.variable_dim)]
    arrays = {}
    for (name, source), array in zip(panel.sources.items(), curves, strict=True):
        arrays[name] = source.copy(deep=False, data=array.set_dims(source.sizes).data.copy())
        # Packing or a range that suited the input might clip these values.
        arrays[name].encoding = {
            key: item for key, item in source.encoding.items() if key == "grid_mapping"
        }
        for pending in (*missing.PACKING, *missing.VALIDITY):
            arrays[name].attrs.pop(pending, None)
    if isinstance(data, xr.DataArray):
        return arrays[data.name]
    assert isinstance(panel.data, xr.Dataset)
    return panel.data.assign(arrays)
