"""One variable's curves, as a matrix of regions by points that is never held whole."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import EPS, Floats, Ints, as_slice, blocks
from xr_mfaspca._math.passes import scan
from xr_mfaspca._math.passes.scan import (
    Edit,
    Part,
    Placement,
    Scan,
    Tile,
    Totals,
    Window,
    assemble,
    merge_totals,
    place_tile,
    scan_dask_array,
)
from xr_mfaspca._progress import progress_bar

_WIDE_BYTES = 2**27  # the memory that a window may take to save on adding sums


class _KeepTiles(Scan):
    """The pass that returns every tile as it is."""

    def __call__(self, tile: Tile) -> Part:
        return Part({}, {}, [tile])


@dataclass(frozen=True)
class Curves:
    """A matrix of regions by points, which is read in tiles.

    `array` is a NumPy or dask array, or anything that reads a file when it is sliced.
    """

    array: Any
    placement: Placement
    precision: float = EPS  # the relative spacing of numbers in the type that the values came in
    on_disk: tuple[int, ...] = ()  # the shape of a file's chunks
    description: str = "the data"
    progress: bool | None = False

    @classmethod
    def from_matrix(cls, matrix: Floats, precision: float = EPS) -> Curves:
        """Wrap a matrix of regions by points that is in memory."""
        rows, points = matrix.shape
        placement = Placement((0, 1), np.arange(rows), np.arange(points), (rows, points))
        return cls(matrix, placement, precision)

    @property
    def shape(self) -> tuple[int, int]:
        return self.placement.shape

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)

    @property
    def _in_dask(self) -> bool:
        return hasattr(self.array, "numblocks")

    def subset(self, rows: Ints | None = None, points: Ints | None = None) -> Curves:
        return replace(self, placement=self.placement.subset(rows, points))

    def edited(self, change: Callable[[Tile], NDArray[Any]]) -> Curves:
        """Return curves whose every tile passes through `change` as it is read."""
        edits = (*self.placement.edits, Edit(change, *map(np.arange, self.shape)))
        return replace(self, placement=replace(self.placement, edits=edits))

    def _windows(self, width: int = 1) -> list[Window]:
        """Cut the array into the windows of a pass that returns `width` numbers per row."""
        if self._in_dask:
            # A window of few points would cost less to read than its sums per row cost to add.
            axes = self.placement.axes[: self.placement.rows.ndim]
            sums = width * math.prod(self.array.chunksize[axis] for axis in axes)
            wide = min(2 * sums, _WIDE_BYTES // self.array.dtype.itemsize)
            room = min(max(scan.TILE_VALUES, wide, sums // 5), self.array.size // 2)
            return self.placement.windows(self.array.chunks, room)
        steps = self.on_disk or (1,) * self.array.ndim
        chunks = tuple(
            tuple(part.stop - part.start for part in blocks(size, step))
            for size, step in zip(self.array.shape, steps, strict=True)
        )
        room = scan.TILE_VALUES // 4 if self.in_memory else scan.TILE_VALUES
        return self.placement.windows(chunks, room)

    @property
    def has_whole_rows(self) -> bool:
        """Whether every tile spans all the points."""
        return len({window.point_block for window in self._windows()}) <= 1

    def in_whole_rows(self) -> Curves:
        """Return the same curves, chunked so that every tile spans all the points."""
        if self.has_whole_rows:
            return self
        axes, shape = self.placement.point_axes, self.array.shape
        if self._in_dask:
            chunks = {axis: -1 if axis in axes else "auto" for axis in range(len(shape))}
            array = self.array.rechunk(chunks, block_size_limit=8 * scan.TILE_VALUES)
            return replace(self, array=array)
        steps = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
        return replace(self, on_disk=steps)

    def scan(self, scan: Scan) -> Part:
        """Make one pass. Only dask arrays go to a cluster: its workers may not see a file."""
        cover = self._windows(scan.width)
        # A fit makes several short passes, so these bars appear only if a pass turns out long.
        show = False if self.progress is False or len(cover) == 1 else None

        def read(window: Window) -> Totals:
            return self.placement.scan_window(scan, window, np.asarray(self.array[window.slices]))

        with progress_bar(show, len(cover), f"Reading {self.description}") as bar:
            if self._in_dask:
                totals = scan_dask_array(self.array, self.placement, scan, cover, bar)
            else:
                totals = merge_totals(scan)
                for part in parallel.in_threads(read, cover):
                    totals = merge_totals(scan, totals, part)
                    bar.update(1)
        return assemble(totals, self.shape)

    def load(self) -> Floats:
        """Read all the values into a new matrix of regions by points, with NaN in the gaps."""
        matrix = np.empty(self.shape)
        for tile in self.scan(_KeepTiles()).kept:
            place_tile(matrix, tile)
        return matrix


class Products(NamedTuple):
    """The products of y = curves − offset with two matrices."""

    right: Floats  # y @ the right matrix
    left: Floats  # the left matrix @ y
    left_squares: Floats  # the left matrix @ y²


@dataclass(frozen=True)
class _Multiply(Scan):
    """The pass that multiplies curves − offset by one matrix from each side."""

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
        by_row, by_point, _ = curves.scan(_Multiply(offset, left, right, True))
        return Products(by_row["right"], by_point["left"].T, by_point["squares"].T)
    values = curves.load()
    values -= offset
    parts = blocks(len(values), 2**18 / offset.size)
    squares = sum(left[:, part] @ values[part] ** 2 for part in parts)
    return Products(values, left @ values, np.asarray(squares))


def multiply_both_sides(
    curves: Curves, offset: Floats, left: Floats, right: Floats, dtype: DTypeLike = float
) -> tuple[Floats, Floats]:
    """Return left @ y and y @ right, as doubles. The tiles are multiplied in `dtype`."""
    rounded, *matrices = (np.asarray(each, dtype) for each in (offset, left, right))
    by_row, by_point, _ = curves.scan(_Multiply(rounded, matrices[0], matrices[1], False))
    from_left, from_right = by_point["left"].T, by_row["right"]
    if rounded.dtype != offset.dtype:
        from_left += np.outer(left.sum(axis=1), rounded - offset)
        from_right = from_right + (rounded - offset) @ right
    return from_left, from_right


def multiply_right(
    curves: Curves, offset: Floats, right: Floats, dtype: DTypeLike = float
) -> Floats:
    """Return (curves − offset) @ right."""
    return multiply_both_sides(curves, offset, np.zeros((0, curves.shape[0])), right, dtype)[1]


def _edit_chunk(placement: Placement, values: Any, block_info: Any = None) -> Floats:
    """Apply the edits to one chunk of the array, and keep that chunk's layout."""
    if not values.size:
        return np.empty(values.shape)
    spans = block_info[0]["array-location"] if block_info else [(0, size) for size in values.shape]
    slices = tuple(slice(*span) for span in spans)
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
    shape = [values.shape[axis] for axis in placement.axes]
    rows, points = placement.places(slices)
    found = np.full((rows.size, points.size), np.nan)
    wanted = np.flatnonzero(rows >= 0)
    done = 0
    for tile in placement.scan_window(_KeepTiles(), Window(slices, (), 0, 0), values).kept:
        found[wanted[done : done + tile.rows.size]] = tile.values
        done += tile.rows.size
    return found.reshape(shape).transpose(np.argsort(placement.axes))


def edited_array(curves: Curves) -> Any:
    """Return the edited values, laid out like `curves.array`, and lazy if that array is.

    Regions that were left out are NaN.
    """
    work = partial(_edit_chunk, curves.placement)
    if not hasattr(curves.array, "map_blocks"):
        return work(np.asarray(curves.array))
    meta = np.empty((0,) * curves.array.ndim)
    return curves.array.map_blocks(work, dtype=float, meta=meta, name=f"curves-{uuid.uuid4().hex}")
