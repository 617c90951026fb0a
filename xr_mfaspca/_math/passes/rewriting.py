"""Curves with their edits made, laid out like the array that they were read from."""

from __future__ import annotations

import uuid
from functools import partial
from typing import Any

import numpy as np

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.passes.curves import Curves, Keep
from xr_mfaspca._math.passes.windows import Placement, Window


def _rewritten(placement: Placement, values: Any, block_info: Any = None) -> Floats:
    if not values.size:
        return np.empty(values.shape)
    spans = block_info[0]["array-location"] if block_info else [(0, size) for size in values.shape]
    slices = tuple(slice(*span) for span in spans)
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
    shape = [values.shape[axis] for axis in placement.axes]
    rows, points = placement.places(slices)
    found, wanted, done = np.full((rows.size, points.size), np.nan), np.flatnonzero(rows >= 0), 0
    for tile in placement.scanned(Keep(), Window(slices, (), 0, 0), values).kept:
        found[wanted[done : done + tile.rows.size]] = tile.values
        done += tile.rows.size
    return found.reshape(shape).transpose(np.argsort(placement.axes))


def rewritten(curves: Curves) -> Any:
    """Return an array like `curves.array`, lazy if that is. Regions that were left out are NaN."""
    work = partial(_rewritten, curves.placement)
    if not hasattr(curves.array, "map_blocks"):
        return work(np.asarray(curves.array))
    meta = np.empty((0,) * curves.array.ndim)
    return curves.array.map_blocks(work, dtype=float, meta=meta, name=f"curves-{uuid.uuid4().hex}")
