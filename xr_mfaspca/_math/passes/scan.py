"""A pass over an array that may not fit in memory: a function per tile, and a reduction."""

from __future__ import annotations

import itertools
import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed
from dask.optimization import cull
from dask.task_spec import Alias, Task, TaskRef
from numpy.typing import NDArray

from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import Ints, NamedArrays, as_slice, blocks
from xr_mfaspca._math.parallel import one_blas_thread
from xr_mfaspca._progress import Bar

TILE_VALUES = 2**22  # a window: 32 MB as float64
_CACHE_VALUES = 2**18
_FAN_IN = 4
_MAX_SHARED_INPUTS = 4  # such as an open file; with more, windows do not read their own chunks


class Tile(NamedTuple):
    """A rectangle of regions by points, with NaN for missing values.

    `values` may be the caller's own memory, and of any real type: never write to it.
    """

    rows: Ints
    points: Ints
    values: NDArray[Any]


class Part(NamedTuple):
    """The result of a scan for one tile, or in the end for the whole matrix."""

    by_row: NamedArrays  # rows first; added over tiles with the same rows
    by_point: NamedArrays  # points first; merged over tiles with the same points
    kept: Sequence[Tile] = ()  # handed back as they are


def add_arrays(first: NamedArrays, second: NamedArrays) -> NamedArrays:
    return {name: values + second[name] for name, values in first.items()}


class Scan(ABC):
    """A pass over the curves: a function of one tile, and a way to combine its results.

    An instance is shared by threads and sent to workers, so it must not change once built.
    """

    least_rows = 256  # tiles are cut to fit the cache, but not into fewer rows than this

    @property
    def width(self) -> int:
        """About how many numbers it returns per row."""
        return 1

    @abstractmethod
    def __call__(self, tile: Tile) -> Part: ...

    def merge(self, first: NamedArrays, second: NamedArrays) -> NamedArrays:
        return add_arrays(first, second)


def place_tile(target: NDArray[Any], tile: Tile) -> None:
    """Copy a tile's values to their rows and points in `target`."""
    rows, points = as_slice(tile.rows), as_slice(tile.points)
    sliced = isinstance(rows, slice) or isinstance(points, slice)
    target[(rows, points) if sliced else np.ix_(tile.rows, tile.points)] = tile.values


class Totals(NamedTuple):
    """Parts from some windows. Each is filed by its block of rows, and by its block of points."""

    by_row: dict[int, tuple[Ints, NamedArrays]]
    by_point: dict[int, tuple[Ints, NamedArrays]]
    kept: tuple[Tile, ...]


def merge_totals(scan: Scan, *totals: Totals) -> Totals:
    """Merge the totals of several windows."""
    by_row: dict[int, tuple[Ints, NamedArrays]] = {}
    by_point: dict[int, tuple[Ints, NamedArrays]] = {}
    for item in totals:
        for whole, new, merge in ((by_row, item[0], add_arrays), (by_point, item[1], scan.merge)):
            for key, (index, arrays) in new.items():
                whole[key] = (index, merge(whole[key][1], arrays) if key in whole else arrays)
    return Totals(by_row, by_point, tuple(tile for item in totals for tile in item.kept))


def merge_in_place(scan: Scan, fresh: Totals, earlier: Totals) -> Totals:
    """Merge two totals by adding into the rows of `fresh`, which nothing else may refer to."""
    for key in fresh.by_row.keys() & earlier.by_row.keys():
        for name, values in fresh.by_row[key][1].items():
            values += earlier.by_row[key][1][name]
    others = {key: item for key, item in earlier.by_row.items() if key not in fresh.by_row}
    return merge_totals(scan, earlier._replace(by_row=others), fresh)


def assemble(totals: Totals, shape: tuple[int, int]) -> Part:
    """Join the blocks into whole arrays. Each block is freed as soon as it is copied."""
    whole: tuple[NamedArrays, NamedArrays] = ({}, {})
    for target, pieces, size in zip(whole, totals[:2], shape, strict=True):
        while pieces:
            index, arrays = pieces.popitem()[1]
            for name, values in arrays.items():
                if name not in target:
                    target[name] = np.zeros((size, *values.shape[1:]), values.dtype)
                target[name][as_slice(index)] = values
    return Part(*whole, totals.kept)


class Window(NamedTuple):
    """A part of the array that is read at once."""

    slices: tuple[slice, ...]  # of the array
    chunks: tuple[range, ...]  # the same, in chunks
    row_block: int
    point_block: int


class Edit(NamedTuple):
    """A change to the values. `rows` and `points` map current indices to the change's own."""

    change: Callable[[Tile], NDArray[Any]]
    rows: Ints
    points: Ints


def _renumber(index: Ints, kept: Ints, count: int) -> Ints:
    lookup = np.full(count + 1, -1)  # the extra entry sends -1 to -1
    lookup[kept] = np.arange(kept.size)
    return lookup[index]


@dataclass(frozen=True)
class Placement:
    """Says where each value of an array lies in the matrix of regions by points.

    `rows` spans the first of the array's `axes`, and `points` spans the rest. They hold each
    value's row and column in the matrix, or -1 for a value that is left out.
    """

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
                rows=_renumber(self.rows, rows, self.shape[0]),
                shape=(rows.size, placed.shape[1]),
                edits=tuple(edit._replace(rows=edit.rows[rows]) for edit in placed.edits),
            )
        if points is not None:
            placed = replace(
                placed,
                points=_renumber(self.points, points, self.shape[1]),
                shape=(placed.shape[0], points.size),
                edits=tuple(edit._replace(points=edit.points[points]) for edit in placed.edits),
            )
        return placed

    def places(self, slices: tuple[slice, ...]) -> tuple[Ints, Ints]:
        """Return the rows and the points of the matrix that a part of the array holds."""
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

    def scan_window(self, scan: Scan, window: Window, values: NDArray[Any]) -> Totals:
        """Apply `scan` to a window's values, in tiles that stay in the processor's cache.

        A negative index in `rows` or `points` marks a region or point that is not used.
        """
        rows, points = self.places(window.slices)
        values = np.asarray(values).transpose(self.axes).reshape(rows.size, points.size)
        wanted = np.flatnonzero(rows >= 0)
        columns = slice(None) if points.min() >= 0 else points >= 0
        height = max(scan.least_rows, _CACHE_VALUES / points.size)
        points = points[columns]
        by_row: NamedArrays = {}
        by_point: NamedArrays = {}
        kept: list[Tile] = []
        for cut in blocks(wanted.size, height):
            at = cut if wanted.size == rows.size else wanted[cut]
            tile = Tile(rows[at], points, values[at][:, columns])
            for edit in self.edits:
                in_edit_indices = Tile(edit.rows[tile.rows], edit.points[points], tile.values)
                tile = tile._replace(values=edit.change(in_edit_indices))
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


def _mask_to_nan(chunk: Any) -> NDArray[Any]:
    if np.ma.is_masked(chunk):
        return np.where(chunk.mask, np.nan, chunk.data)
    return np.asarray(chunk)


def _scan_chunks(
    job: tuple[Placement, Scan], window: Window, earlier: Totals | None, *chunks: Any
) -> Totals:
    """Scan one window of chunks, and add the totals of the `earlier` windows in its run."""
    placement, scan = job
    nested = np.empty(len(chunks), object)
    for index, chunk in enumerate(chunks):
        nested[index] = _mask_to_nan(chunk)
    shape = [len(span) for span in window.chunks]
    values = np.block(nested.reshape(shape).tolist()) if len(chunks) > 1 else nested[0]
    with one_blas_thread():
        totals = placement.scan_window(scan, window, values)
    return totals if earlier is None else merge_in_place(scan, totals, earlier)


def _combine(job: tuple[Placement, Scan], *totals: Totals) -> Totals:
    return merge_totals(job[1], *totals)


def _inline_chunk_task(graph: dict[Hashable, Any], key: Any) -> Any:
    """Return the task that makes a chunk, to run inside ours, so that the chunk never travels.

    A chunk that is persisted on a cluster has no task in the graph, and is named by its key.
    """
    node = graph.get(key)
    while isinstance(node, Alias) and node.target in graph and node.target != node.key:
        node = graph[node.target]
    return node if isinstance(node, Task) else TaskRef(key)


def scan_dask_array(
    array: Any, placement: Placement, scan: Scan, windows: list[Window], bar: Bar
) -> Totals:
    """Run a pass over a dask array: a task per window, and a tree that merges their totals."""
    array = dask.optimize(array)[0]
    graph, token = dict(array.__dask_graph__()), uuid.uuid4().hex
    inputs = [
        [_inline_chunk_task(graph, (array.name, *at)) for at in itertools.product(*window.chunks)]
        for window in windows
    ]
    needs = {
        key
        for chunks in inputs
        for chunk in chunks
        for key in (chunk.dependencies if isinstance(chunk, Task) else [chunk.key])
    }
    # Where windows read their own chunks, a run of them adds up on one worker. Otherwise the
    # scheduler could make chunks faster than a run takes them, and so fill the memory.
    # Each run holds sums for its rows, so where those are large there is only one per thread.
    runs = parallel.threads() * (1 if placement.shape[0] * scan.width > 2**24 else 2)
    length = -(-len(windows) // runs) if len(needs) <= _MAX_SHARED_INPUTS else 1
    shared = parallel.share_with_workers((placement, scan))
    graph.update(shared.__dask_graph__())
    job, steps = TaskRef(shared.key), [(f"scan-{token}", at) for at in range(len(windows))]
    for at, (key, window, chunks) in enumerate(zip(steps, windows, inputs, strict=True)):
        earlier = TaskRef(steps[at - 1]) if at % length else None
        graph[key] = Task(key, _scan_chunks, job, window, earlier, *chunks)
    level: list[Any] = [steps[run.stop - 1] for run in blocks(len(steps), length)]
    while len(level) > 1:
        groups = [level[part] for part in blocks(len(level), _FAN_IN)]
        level = [(f"combine-{token}", len(groups), at) for at in range(len(groups))]
        for key, group in zip(level, groups, strict=True):
            graph[key] = Task(key, _combine, job, *map(TaskRef, group))
    graph = cull(graph, level)[0]
    return parallel.compute(
        Delayed(level[0], graph), [(Delayed(key, graph), 1) for key in steps], bar
    )
