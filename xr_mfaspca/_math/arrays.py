"""Array types, and small helpers that the whole layer shares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Shapes: TypeAlias = NDArray[np.object_]  # shapely geometries
Draws: TypeAlias = NDArray[Any]  # orders of rows or uniform numbers, depending on the null
Bools: TypeAlias = NDArray[np.bool_]
NamedArrays: TypeAlias = dict[str, NDArray[Any]]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; SciPy ships no types

EPS = float(np.finfo(np.float64).eps)


def blocks(length: int, size: float) -> Iterator[slice]:
    """Cover `range(length)` with slices of at most `size` (and at least one) items."""
    step = max(1, int(size))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def as_slice(index: Ints) -> Ints | slice:
    """Turn a run of consecutive indices into a slice, which NumPy reads without copying."""
    if index.size and index[-1] - index[0] == index.size - 1 and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def spread_out(length: int, count: int) -> Ints:
    """Pick at most `count` evenly spaced indices in `range(length)`."""
    return np.linspace(0, length - 1, min(length, count)).round().astype(np.intp)


def among_gaps(values: Floats, positions: Ints, length: int) -> Floats:
    """Put the last axis at `positions` on an axis of that length, with NaN at the others."""
    whole = np.full((*values.shape[:-1], length), np.nan)
    whole[..., positions] = values
    return whole


def quotient(top: Floats | float, bottom: Floats | Ints) -> Floats:
    """Divide, with zero wherever `bottom` is not positive."""
    shape = np.broadcast_shapes(np.shape(top), bottom.shape)
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)


def group_members(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each label that occurs, in ascending order, with the indices that have it."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def sum_by_group(labels: Ints, rows: Floats, count: int = 0) -> Floats:
    """Add up the rows that have each label. The result has at least `count` rows."""
    return np.column_stack([np.bincount(labels, column, count) for column in rows.T])


def distinct_rows(marks: Bools) -> tuple[Ints, Ints]:
    """Return the index of one row with each distinct pattern, and each row's pattern number."""
    packed = np.ascontiguousarray(np.packbits(marks, axis=1))
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def leading_signs(rows: Floats) -> Floats:
    """Return the sign, per row, that makes its largest magnitude positive.

    Magnitudes within one part in a million are tied and the first of them decides, so that
    round-off cannot flip a symmetric function. NaN is ignored.
    """
    size = np.nan_to_num(np.abs(rows))
    first = (size >= size.max(axis=1, keepdims=True) * (1 - 1e-6)).argmax(axis=1)
    return np.where(rows[np.arange(len(rows)), first] < 0, -1.0, 1.0)


def fixed_signs(rows: int, columns: int) -> Floats:
    """Return ±1 at random, but the same on every call and in every version of NumPy."""
    bits = np.random.PCG64(0).random_raw((rows, columns)) >> np.uint64(63)
    return 1 - 2 * bits.astype(float)
