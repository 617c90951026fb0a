"""Reads one variable in tiles, from memory, a file or dask, without ever holding all of it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_mfaspca._math.arrays import EPS, Ints
from xr_mfaspca._math.curves import Tile
from xr_mfaspca._progress import progress_bar

_TILE_VALUES = 2**22  # 32 MB as float64


def _cuts(array: xr.Variable) -> list[list[slice]]:
    """Split each dimension, merging whole chunks from the last one back while a tile has room."""
    room = _TILE_VALUES if array.chunks is None else min(_TILE_VALUES, array.size // 2)
    on_disk = array.encoding.get("preferred_chunks", {})
    chunks = array.chunks or [
        (step := on_disk.get(dim, 1),) * math.ceil(size / step) for dim, size in array.sizes.items()
    ]
    room //= math.prod(max(sizes) for sizes in chunks)
    cuts = []
    for sizes in reversed(chunks):
        merged = max(1, min(room, len(sizes)))
        room //= merged
        edges = [0, *itertools.accumulate(sizes)]
        edges = [*edges[:-1:merged], edges[-1]]
        cuts.append([slice(start, stop) for start, stop in itertools.pairwise(edges)])
    return cuts[::-1]


def _renumbered(index: xr.Variable, kept: Ints, count: int) -> xr.Variable:
    lookup = np.full(count + 1, -1)  # the extra entry sends -1 to -1
    lookup[kept] = np.arange(kept.size)
    return index.copy(data=lookup[index.values])


@dataclass(frozen=True)
class TiledCurves:
    """An implementation of `Curves`. `rows` and `points` say where each value goes; -1 skips it."""

    array: xr.Variable
    rows: xr.Variable
    points: xr.Variable
    shape: tuple[int, int]
    description: str
    progress: bool | None

    @property
    def precision(self) -> float:
        dtype = self.array.dtype
        return max(EPS, float(np.finfo(dtype).eps)) if dtype.kind == "f" else EPS

    def subset(self, rows: Ints | None = None, points: Ints | None = None) -> TiledCurves:
        curves = self
        if rows is not None:
            index = _renumbered(self.rows, rows, self.shape[0])
            curves = replace(curves, rows=index, shape=(rows.size, curves.shape[1]))
        if points is not None:
            index = _renumbered(self.points, points, self.shape[1])
            curves = replace(curves, points=index, shape=(curves.shape[0], points.size))
        return curves

    def _read(self, window: dict[object, slice]) -> Tile | None:
        rows, points = (
            index.values[tuple(window[dim] for dim in index.dims)].ravel()
            for index in (self.rows, self.points)
        )
        if not ((rows >= 0).any() and (points >= 0).any()):
            return None
        # Transposing after the read keeps a file's access pattern sequential.
        axes = self.array.get_axis_num((*self.rows.dims, *self.points.dims))
        values = self.array[tuple(window.values())].values.transpose(axes)
        values = values.reshape(rows.size, points.size)
        if rows.min() < 0:
            rows, values = rows[rows >= 0], values[rows >= 0]
        if points.min() < 0:
            points, values = points[points >= 0], values[:, points >= 0]
        return Tile(rows, points, values.astype(np.float64, copy=False))

    def tiles(self) -> Iterator[Tile]:
        if not all(self.shape):
            return
        cuts = _cuts(self.array)
        total = math.prod(map(len, cuts))
        # A fit makes several short passes, so these bars appear only if a pass turns out long.
        show = False if self.progress is False or total == 1 else None
        with progress_bar(show, total, f"Reading {self.description}") as bar:
            for window in itertools.product(*cuts):
                tile = self._read(dict(zip(self.array.dims, window, strict=True)))
                if tile is not None:
                    yield tile
                bar.update(1)
