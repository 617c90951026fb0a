"""Passes that multiply the curves by a matrix, from the right or from the left."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
        values = tile.values - self.offset[points]
        by_row, by_point = {"right": values @ self.right[points]}, {"left": (left @ values).T}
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


def from_left(curves: Curves, offset: Floats, left: Floats) -> Floats:
    scan = _Multiplying(offset, left, np.zeros((offset.size, 0)), False)
    return curves.scan(scan).by_point["left"].T
