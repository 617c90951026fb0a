"""One variable's curves, as a matrix of regions by points that is never held whole."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import EPS, Floats, Ints
from xr_mfaspca._math.passes import graph, windows
from xr_mfaspca._math.passes.scan import Part, Scan, Tile, Totals, assembled, combined, place
from xr_mfaspca._math.passes.windows import Edit, Placement, Window
from xr_mfaspca._progress import progress_bar

_WIDE_BYTES = 2**27  # the memory that a window may take to save on adding sums


class Keep(Scan):
    def __call__(self, tile: Tile) -> Part:
        return Part({}, {}, [tile])


@dataclass(frozen=True)
class Curves:
    """`array` is a NumPy or dask array, or anything that reads a file when it is sliced."""

    array: Any
    placement: Placement
    precision: float = EPS  # the relative spacing of numbers in the type that the values came in
    on_disk: tuple[int, ...] = ()  # the shape of a file's chunks
    description: str = "the data"
    progress: bool | None = False

    @classmethod
    def of(cls, matrix: Floats, precision: float = EPS) -> Curves:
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
        if self._in_dask:
            # A window of few points would cost less to read than its sums per row cost to add.
            axes = self.placement.axes[: self.placement.rows.ndim]
            sums = width * math.prod(self.array.chunksize[axis] for axis in axes)
            wide = min(2 * sums, _WIDE_BYTES // self.array.dtype.itemsize)
            room = min(max(windows.TILE_VALUES, wide, sums // 5), self.array.size // 2)
            return self.placement.windows(self.array.chunks, room)
        steps = self.on_disk or (1,) * self.array.ndim
        chunks = tuple(
            (step,) * (size // step) + (size % step,) * bool(size % step)
            for size, step in zip(self.array.shape, steps, strict=True)
        )
        return self.placement.windows(chunks, windows.TILE_VALUES // (1 + 3 * self.in_memory))

    @property
    def has_whole_rows(self) -> bool:
        """Whether every tile spans all the points."""
        return len({window.point_block for window in self._windows()}) <= 1

    def in_whole_rows(self) -> Curves:
        if self.has_whole_rows:
            return self
        axes, shape = self.placement.point_axes, self.array.shape
        if self._in_dask:
            chunks = {axis: -1 if axis in axes else "auto" for axis in range(len(shape))}
            array = self.array.rechunk(chunks, block_size_limit=8 * windows.TILE_VALUES)
            return replace(self, array=array)
        steps = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
        return replace(self, on_disk=steps)

    def scan(self, scan: Scan) -> Part:
        """Make one pass. Only dask arrays go to a cluster: its workers may not see a file."""
        cover = self._windows(scan.width)
        # A fit makes several short passes, so these bars appear only if a pass turns out long.
        show = False if self.progress is False or len(cover) == 1 else None

        def read(window: Window) -> Totals:
            return self.placement.scanned(scan, window, np.asarray(self.array[window.slices]))

        with progress_bar(show, len(cover), f"Reading {self.description}") as bar:
            if self._in_dask:
                totals = graph.scanned(self.array, self.placement, scan, cover, bar)
            else:
                totals = combined(scan)
                for part in scheduling.in_threads(read, cover):
                    totals = combined(scan, totals, part)
                    bar.update(1)
        return assembled(totals, self.shape)

    def load(self) -> Floats:
        matrix = np.empty(self.shape)
        for tile in self.scan(Keep()).kept:
            place(matrix, tile)
        return matrix
