"""Lines of a grid that are there twice: a repeated seam, halo columns, and twins by rounding."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xr_mfaspca._conventions import missing, positions
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._conventions.positions import PositionCoordinates
from xr_mfaspca._errors import InputError, listing, warn
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights.frame import unit_vectors

_HALO = 4


def _twins(values: Floats, turn: float | None) -> Ints:
    """Return, for each line of a 1-D axis, the first line at its place."""
    first, circle = np.arange(values.size), values if turn is None else (values + 1e-3) % turn
    order = np.argsort(circle, kind="stable")
    steps = np.diff(circle[order])
    if steps.size > 1 and np.isfinite(steps).all():
        close = steps <= min(2e-3 * np.quantile(steps, 0.9), 3e-6 * np.abs(values).max() + 1e-4)
        groups = np.append(0, np.cumsum(~close))
        first[order] = np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~close)))[groups]
    return first


def _halo(lines: Floats) -> Ints:
    """The same for a curvilinear grid, given as lines of points on the unit sphere."""
    first, count = np.arange(len(lines)), len(lines)
    step = np.nanmedian(np.linalg.norm(np.diff(lines, axis=0), axis=-1)) if count > 3 else 0
    for late in range(max(1, count - _HALO), count):
        for early in range(min(_HALO, late - 1)):
            if np.mean(np.linalg.norm(lines[late] - lines[early], axis=-1) < 1e-2 * step) > 0.8:
                first[late] = first[early]
    return first


def _is_folded(lines: Floats) -> bool:
    """Whether the last line repeats an earlier one backwards, as at a tripolar grid's top."""
    if len(lines) < 4 or not np.isfinite(lines[-3:]).all():
        return False
    step = np.median(np.linalg.norm(np.diff(lines[-1], axis=0), axis=-1))
    distances = KDTree(lines[-3:-1].reshape(-1, 3)).query(lines[-1])[0]
    return bool(np.mean(distances < 1e-3 * step) > 0.8)


def _merged(array: xr.DataArray, dim: Hashable, first: Ints) -> xr.DataArray:
    """Keep each line once, with its gaps filled from its twins."""
    kept = np.unique(first)
    once = array.isel({dim: kept})
    if array.dtype.kind != "f" or array.ndim < 3:
        return once
    pending = np.flatnonzero(first != np.arange(first.size))
    once = once.copy(data=missing.unpacked(once).data)
    for key in missing.PACKING:
        once.attrs.pop(key, None)
    while pending.size:
        lines, at = np.unique(first[pending], return_index=True)
        ours, theirs = (missing.unpacked(array.isel({dim: each})) for each in (lines, pending[at]))
        if float(abs(ours - theirs).max()) > 1e-3 * float(ours.max() - ours.min()):
            raise InputError(
                f"Along {dim!r}, the lines at {listing(pending[at])} lie on those at "
                f"{listing(lines)}, but hold other values. Drop the duplicates that are wrong, "
                f"with .drop_isel({dim}=[...])."
            )
        twin = kept.copy()
        twin[np.searchsorted(kept, lines)] = pending[at]
        filled = once.variable.fillna(missing.unpacked(array.isel({dim: twin})))
        once, pending = once.copy(data=filled.data), np.delete(pending, at)
    return once


def _repeats(found: PositionCoordinates) -> dict[Hashable, Ints]:
    x, y = found.x.values.astype(float), found.y.values.astype(float)
    if found.x.ndim == found.y.ndim == 1:
        turn = None if found.kind == "planar" else 360
        return {found.x.dims[0]: _twins(x, turn), found.y.dims[0]: _twins(y, None)}
    if found.x.dims != found.y.dims or found.kind == "planar":
        return {}
    repeats, placed = {}, (np.abs(x) <= 1e5) & (np.abs(y) <= 90.001)
    x, y = np.where(placed, x, np.nan), np.where(placed, y, np.nan)  # fill values are no twins
    for axis, dim in enumerate(found.x.dims):
        lines = np.moveaxis(unit_vectors(x, y), axis, 0)
        repeats[dim] = _halo(lines)
        if repeats[dim][-1] == len(lines) - 1 and _is_folded(lines):
            repeats[dim][-1] = -1
    return repeats


def _without(data: DataT, dim: Hashable, first: Ints) -> DataT:
    if first[-1] < 0:
        return data.isel({dim: slice(-1)})
    if isinstance(data, xr.DataArray):
        return _merged(data, dim, first)
    merged = {
        name: _merged(array, dim, first).variable
        for name, array in data.data_vars.items()
        if dim in array.dims
    }
    return data.isel({dim: np.unique(first)}).assign(merged)


def counted_once(data: DataT) -> DataT:
    found = _grid(data)
    for dim, first in (_repeats(found) if found else {}).items():
        again = np.flatnonzero(first != np.arange(first.size))
        if again.size:
            labels = listing(data[dim].values[again], most=4)
            data = _without(data, dim, first)
            warn(
                f"Along {dim!r}, {again.size} line(s) of the grid repeat others, as a seam, a halo "
                f"or rounding leaves them: {labels}. Each is counted once. To choose for yourself, "
                "drop the repeats, or open the files with join='override'."
            )
    return data


def _grid(data: Data) -> PositionCoordinates | None:
    found = positions.find_coordinates(data)
    if found is None or len({*found.x.dims, *found.y.dims}) < 2 or not found.x.size * found.y.size:
        return None
    return found
