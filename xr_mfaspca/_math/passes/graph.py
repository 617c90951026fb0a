"""A pass over a dask array as a graph: a function per window, and a tree that combines them."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Hashable
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.optimization import cull
from dask.task_spec import Alias, Task, TaskRef
from numpy.typing import NDArray

from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import blocks
from xr_mfaspca._math.passes.scan import Scan, Totals, absorbed, combined
from xr_mfaspca._math.passes.windows import Placement, Window
from xr_mfaspca._progress import Bar

_FAN_IN = 4
_FEW = 4  # shared inputs, such as an open file


def _unmasked(chunk: Any) -> NDArray[Any]:
    if np.ma.is_masked(chunk):
        return np.where(chunk.mask, np.nan, chunk.data)
    return np.asarray(chunk)


def _step(
    job: tuple[Placement, Scan], window: Window, earlier: Totals | None, *chunks: Any
) -> Totals:
    placement, scan = job
    nested = np.empty(len(chunks), object)
    for index, chunk in enumerate(chunks):
        nested[index] = _unmasked(chunk)
    shape = [len(span) for span in window.chunks]
    values = np.block(nested.reshape(shape).tolist()) if len(chunks) > 1 else nested[0]
    totals = placement.scanned_in_task(scan, window, values)
    return totals if earlier is None else absorbed(scan, totals, earlier)


def _combine(job: tuple[Placement, Scan], *totals: Totals) -> Totals:
    return combined(job[1], *totals)


def _inlined(graph: dict[Hashable, Any], key: Any) -> Any:
    """Return the task that makes a chunk, to run inside ours, so that the chunk never travels.

    A chunk that is persisted on a cluster has no task in the graph, and is named by its key.
    """
    node = graph.get(key)
    while isinstance(node, Alias) and node.target in graph and node.target != node.key:
        node = graph[node.target]
    return node if isinstance(node, Task) else TaskRef(key)


def scanned(
    array: Any, placement: Placement, scan: Scan, windows: list[Window], bar: Bar
) -> Totals:
    array = dask.optimize(array)[0]
    graph, token = dict(array.__dask_graph__()), uuid.uuid4().hex
    inputs = [
        [_inlined(graph, (array.name, *at)) for at in itertools.product(*window.chunks)]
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
    runs = scheduling.threads() * (1 if placement.shape[0] * scan.width > 2**24 else 2)
    length = -(-len(windows) // runs) if len(needs) <= _FEW else 1
    shared = scheduling.shared((placement, scan))
    graph.update(shared.__dask_graph__())
    job, steps = TaskRef(shared.key), [(f"scan-{token}", at) for at in range(len(windows))]
    for at, (key, window, chunks) in enumerate(zip(steps, windows, inputs, strict=True)):
        earlier = TaskRef(steps[at - 1]) if at % length else None
        graph[key] = Task(key, _step, job, window, earlier, *chunks)
    level: list[Any] = [steps[run.stop - 1] for run in blocks(len(steps), length)]
    while len(level) > 1:
        groups = [level[part] for part in blocks(len(level), _FAN_IN)]
        level = [(f"combine-{token}", len(groups), at) for at in range(len(groups))]
        for key, group in zip(level, groups, strict=True):
            graph[key] = Task(key, _combine, job, *map(TaskRef, group))
    graph = cull(graph, level)[0]
    return scheduling.compute(
        Delayed(level[0], graph), [(Delayed(key, graph), 1) for key in steps], bar
    )
