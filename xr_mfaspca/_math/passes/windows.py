"""Where an array's values lie in the matrix of regions by points, and the windows that cover it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Ints, blocks
from xr_mfaspca._math.blas import one_blas_thread
from xr_mfaspca._math.passes.scan import Arrays, Scan, Tile, Totals

TILE_VALUES = 2**22  # a window: 32 MB as float64
_CACHE_VALUES = 2**18


class Window(NamedTuple):
    slices: tuple[slice, ...]  # of the array
    chunks: tuple[range, ...]  # the same, in chunks
    row_block: int
    point_block: int


class Edit(NamedTuple):
    """A change to the values. `rows` and `points` map current indices to the change's own."""

    change: Callable[[Tile], NDArray[Any]]
    rows: Ints
    points: Ints


def _renumbered(index: Ints, kept: Ints, count: int) -> Ints:
    lookup = np.full(count + 1, -1)  # the extra entry sends -1 to -1
    lookup[kept] = np.arange(kept.size)
    return lookup[index]


@dataclass(frozen=True)
class Placement:
    """`rows` and `points` span the array's `axes`, in turn. They give each value's place, or -1."""

    axes: tuple[int, ...]
    rows: Ints
    points: Ints
    shape: tuple[int, int]
    edits: tuple[Edit, ...] = ()

    @property
    def point_axes(self) -> tuple[int, ...]:
        return self.axes[self.rows.ndim :]

    def subset(self, rows: Ints | None, points: Ints | None) -> Placement:
        placed = self
        if rows is not None:
            placed = replace(
                placed,
                rows=_renumbered(self.rows, rows, self.shape[0]),
                shape=(rows.size, placed.shape[1]),
                edits=tuple(edit._replace(rows=edit.rows[rows]) for edit in placed.edits),
            )
        if points is not None:
            placed = replace(
                placed,
                points=_renumbered(self.points, points, self.shape[1]),
                shape=(placed.shape[0], points.size),
                edits=tuple(edit._replace(points=edit.points[points]) for edit in placed.edits),
            )
        return placed

    def places(self, slices: tuple[slice, ...]) -> tuple[Ints, Ints]:
        cuts, split = tuple(slices[axis] for axis in self.axes), self.rows.ndim
        return np.ravel(self.rows[cuts[:split]]), np.ravel(self.points[cuts[split:]])

    def windows(self, chunks: tuple[tuple[int, ...], ...], room: int) -> list[Window]:
        """Merge whole chunks while a window has `room`: along the points first, then the rows."""
        room //= math.prod(max(sizes) for sizes in chunks)
        cuts: dict[int, list[tuple[slice, range]]] = {}
        for axis in (*self.point_axes, *sorted(self.axes[: self.rows.ndim], reverse=True)):
            merged = max(1, min(room, len(chunks[axis])))
            room //= merged
            edges = [0, *itertools.accumulate(chunks[axis])]
            cuts[axis] = [
                (slice(edges[part.start], edges[part.stop]), range(part.start, part.stop))
                for part in blocks(len(chunks[axis]), merged)
            ]
        per_row = math.prod(len(cuts[axis]) for axis in self.point_axes)
        order, found = np.argsort(self.axes), []
        for index, cut in enumerate(itertools.product(*(cuts[axis] for axis in self.axes))):
            slices, ranges = zip(*(cut[at] for at in order), strict=True)
            if all(places.max(initial=-1) >= 0 for places in self.places(slices)):
                found.append(Window(slices, ranges, *divmod(index, per_row)))
        return found

    def scanned(self, scan: Scan, window: Window, values: NDArray[Any]) -> Totals:
        """Apply `scan` to a window's values, in tiles that stay in the processor's cache."""
        rows, points = self.places(window.slices)
        values = np.asarray(values).transpose(self.axes).reshape(rows.size, points.size)
        wanted = np.flatnonzero(rows >= 0)
        columns = slice(None) if points.min() >= 0 else points >= 0
        height, points = max(scan.least_rows, _CACHE_VALUES / points.size), points[columns]
        by_row: Arrays = {}
        by_point: Arrays = {}
        kept: list[Tile] = []
        for cut in blocks(wanted.size, height):
            at = cut if wanted.size == rows.size else wanted[cut]
            tile = Tile(rows[at], points, values[at][:, columns])
            for edit in self.edits:
                known = Tile(edit.rows[tile.rows], edit.points[points], tile.values)
                tile = tile._replace(values=edit.change(known))
            part = scan(tile)
            for name, array in part.by_row.items():
                if name not in by_row:
                    by_row[name] = np.empty((wanted.size, *array.shape[1:]), array.dtype)
                by_row[name][cut] = array
            by_point = scan.merge(by_point, part.by_point) if by_point else part.by_point
            kept += part.kept
        return Totals(
            {window.row_block: (rows[wanted], by_row)},
            {window.point_block: (points, by_point)},
            tuple(kept),
        )

    def scanned_in_task(self, scan: Scan, window: Window, values: NDArray[Any]) -> Totals:
        with one_blas_thread():
            return self.scanned(scan, window, values)
