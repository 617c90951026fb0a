"""What a pass is: a function of a tile, and a way to combine what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Ints, NamedArrays, as_slice

Arrays: TypeAlias = NamedArrays


class Tile(NamedTuple):
    """A rectangle of regions by points, with NaN for missing values.

    `values` may be the caller's own memory, and of any real type: never write to it.
    """

    rows: Ints
    points: Ints
    values: NDArray[Any]


class Part(NamedTuple):
    """What a scan makes of a tile, and in the end of the whole matrix."""

    by_row: Arrays  # rows first; added over tiles with the same rows
    by_point: Arrays  # points first; merged over tiles with the same points
    kept: Sequence[Tile] = ()  # handed back as they are


def added(first: Arrays, second: Arrays) -> Arrays:
    return {name: values + second[name] for name, values in first.items()}


class Scan(ABC):
    """An instance is shared by threads and sent to workers, so it must not change once built."""

    least_rows = 256  # tiles are cut to fit the cache, but not into fewer rows than this

    @property
    def width(self) -> int:
        """About how many numbers it returns per row."""
        return 1

    @abstractmethod
    def __call__(self, tile: Tile) -> Part: ...

    def merge(self, first: Arrays, second: Arrays) -> Arrays:
        return added(first, second)


def place(target: NDArray[Any], tile: Tile) -> None:
    rows, points = as_slice(tile.rows), as_slice(tile.points)
    sliced = isinstance(rows, slice) or isinstance(points, slice)
    target[(rows, points) if sliced else np.ix_(tile.rows, tile.points)] = tile.values


class Totals(NamedTuple):
    """Parts from some windows. Each is filed by its block of rows, and by its block of points."""

    by_row: dict[int, tuple[Ints, Arrays]]
    by_point: dict[int, tuple[Ints, Arrays]]
    kept: tuple[Tile, ...]


def combined(scan: Scan, *totals: Totals) -> Totals:
    by_row: dict[int, tuple[Ints, Arrays]] = {}
    by_point: dict[int, tuple[Ints, Arrays]] = {}
    for item in totals:
        for whole, new, merge in ((by_row, item[0], added), (by_point, item[1], scan.merge)):
            for key, (index, arrays) in new.items():
                whole[key] = (index, merge(whole[key][1], arrays) if key in whole else arrays)
    return Totals(by_row, by_point, tuple(tile for item in totals for tile in item.kept))


def absorbed(scan: Scan, fresh: Totals, earlier: Totals) -> Totals:
    """Combine two, adding into the rows of `fresh`, which nothing else may refer to."""
    for key in fresh.by_row.keys() & earlier.by_row.keys():
        for name, values in fresh.by_row[key][1].items():
            values += earlier.by_row[key][1][name]
    others = {key: item for key, item in earlier.by_row.items() if key not in fresh.by_row}
    return combined(scan, earlier._replace(by_row=others), fresh)


def assembled(totals: Totals, shape: tuple[int, int]) -> Part:
    """Put the blocks in their places, letting go of each as that is done."""
    whole: tuple[Arrays, Arrays] = ({}, {})
    for target, blocks, size in zip(whole, totals[:2], shape, strict=True):
        while blocks:
            index, arrays = blocks.popitem()[1]
            for name, values in arrays.items():
                if name not in target:
                    target[name] = np.zeros((size, *values.shape[1:]), values.dtype)
                target[name][as_slice(index)] = values
    return Part(*whole, totals.kept)
