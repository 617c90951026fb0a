"""Passes that multiply the curves by a matrix, from the right or from the left."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xr_mfaspca._math.arrays import Floats, as_slice, blocks
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile


class Products(NamedTuple):
    """With y = curves − offset."""

    right: Floats  # y @ the right matrix
    left: Floats  # the left matrix @ y
    left_squares: Floats  # the left matrix @ y²


@dataclass(frozen=True)
class _Multiplying(Scan):
    offset: Floats
    left: Floats
    right: Floats
    squares: bool
    least_rows = 1024

    @property
    def width(self) -> int:
        return self.right.shape[1]

    def __call__(self, tile: Tile) -> Part:
        points, left = as_slice(tile.points), self.left[:, as_slice(tile.rows)]
        values = np.subtract(tile.values, self.offset[points], dtype=self.offset.dtype)
        by_row = {"right": values @ self.right[points]}
        by_point = {"left": (left @ values).T.astype(float, copy=False)}
        if self.squares:
            by_point["squares"] = (left @ np.square(values, out=values)).T
        return Part(by_row, by_point)


def products(curves: Curves, offset: Floats, left: Floats, right: Floats | None) -> Products:
    """Multiply complete curves. A `right` of None is the identity."""
    if right is not None:
        by_row, by_point, _ = curves.scan(_Multiplying(offset, left, right, True))
        return Products(by_row["right"], by_point["left"].T, by_point["squares"].T)
    values = curves.load()
    values -= offset
    parts = blocks(len(values), 2**18 / offset.size)
    squares = sum(left[:, part] @ values[part] ** 2 for part in parts)
    return Products(values, left @ values, np.asarray(squares))


def from_both_sides(
    curves: Curves, offset: Floats, left: Floats, right: Floats, dtype: DTypeLike = float
) -> tuple[Floats, Floats]:
    """Return left @ y and y @ right, as doubles. The tiles are multiplied in `dtype`."""
    rounded, *matrices = (np.asarray(each, dtype) for each in (offset, left, right))
    by_row, by_point, _ = curves.scan(_Multiplying(rounded, matrices[0], matrices[1], False))
    from_left, from_right = by_point["left"].T, by_row["right"]
    if rounded.dtype != offset.dtype:
        from_left += np.outer(left.sum(axis=1), rounded - offset)
        from_right = from_right + (rounded - offset) @ right
    return from_left, from_right


def from_right(curves: Curves, offset: Floats, right: Floats, dtype: DTypeLike = float) -> Floats:
    return from_both_sides(curves, offset, np.zeros((0, curves.shape[0])), right, dtype)[1]
