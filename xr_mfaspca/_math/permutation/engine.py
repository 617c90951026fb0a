"""The permutation engine: a task per range of draws, and a tree that adds up their counts."""

from __future__ import annotations

import copy
import math
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from xr_mfaspca._errors import warn
from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import Floats, blocks
from xr_mfaspca._math.blas import one_blas_thread
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._math.permutation.tally import Statistic, Tally, merge
from xr_mfaspca._progress import progress_bar

_TASK_FLOPS = (2e8, 1e10)  # a task should outweigh its scheduling, yet end within a second or so
_MOST_TASKS = 2000
_FAN_IN = 8
FEWER = "The time is in proportion to their number"


@dataclass(frozen=True)
class Plan:
    """How to run a test. `chunks` and `progress` never affect what comes out."""

    permutations: int
    seed: int
    chunks: int | None = None
    progress: bool | None = None
    null: type[Null] = Null
    title: str = "Permutations"  # of the progress bar


class _Job:
    """What all tasks of a test share. It is one node of the graph, so a worker gets it once."""

    def __init__(self, statistic: Statistic, seed: int, keep_null: bool) -> None:
        self.statistic, self.seed, self.keep_null = statistic, seed, keep_null
        self.cancelled = threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.statistic, self.seed, self.keep_null)


def _arrived(statistic: Statistic, seed: int, keep_null: bool) -> _Job:
    """Copy the arrays once. In a network buffer they are unaligned, so each use would copy."""
    return _Job(copy.deepcopy(statistic), seed, keep_null)


def _permute(job: _Job, start: int, stop: int) -> Tally:
    statistic, pending = job.statistic, []
    with one_blas_thread():
        evaluate = statistic.evaluator()
        for draws in statistic.draws(job.seed, start, stop):
            if job.cancelled.is_set():
                raise InterruptedError
            pending.append(Tally.of(statistic, evaluate(draws), keep_null=job.keep_null))
            if len(pending) == _FAN_IN:
                pending = [merge(*pending)]
    return merge(*pending)


def _chunk_size(statistic: Statistic, plan: Plan) -> int:
    if plan.chunks is not None:
        return plan.chunks
    threads = scheduling.threads()
    flops = statistic.flops * plan.permutations
    tasks = threads * math.ceil(min(flops / _TASK_FLOPS[1], _MOST_TASKS) / threads)
    tasks = max(1, min(tasks, int(flops / _TASK_FLOPS[0])))
    return math.ceil(plan.permutations / tasks)


def _graph(
    job: _Job, plan: Plan, first: int = 0, *, now: bool = True
) -> tuple[Delayed, list[tuple[Delayed, int]]]:
    """Return the delayed total, and each task that feeds it with its number of permutations."""
    name, shared = f"permute-{uuid.uuid4().hex}", scheduling.shared(job, now=now)
    parts = list(blocks(plan.permutations, _chunk_size(job.statistic, plan)))
    level = [
        delayed(_permute)(shared, first + part.start, first + part.stop, dask_key_name=(name, at))
        for at, part in enumerate(parts)
    ]
    tasks = [(task, part.stop - part.start) for task, part in zip(level, parts, strict=True)]
    while len(level) > 1:
        level = [delayed(merge)(*level[part]) for part in blocks(len(level), _FAN_IN)]
    return level[0], tasks


def is_long(flops: float, plan: Plan) -> bool:
    """Whether draws of `flops` each will take over half a minute."""
    return bool(scheduling.long_wait(flops * plan.permutations))


def warn_if_long(flops: float, n_regions: int, plan: Plan, quicker: str | None = None) -> None:
    """Name a `quicker` option. By default that is the Gaussian null, where it would serve."""
    if not (length := scheduling.long_wait(flops * plan.permutations)):
        return
    if quicker is None and plan.null is Null and n_regions >= 1000:
        quicker = (
            "With this many regions, null='gaussian' gives nearly the same p-values far sooner"
        )
    warn(
        f"These {plan.permutations:,} permutations will take {length}. "
        f"{quicker or FEWER}; permutations=0 skips the tests."
    )


def run(statistic: Statistic, plan: Plan, *, keep_null: bool = False, first: int = 0) -> Tally:
    """Tally the draws from number `first` on, on the current dask scheduler."""
    job = _Job(statistic, plan.seed, keep_null)
    show = True if plan.progress is None and is_long(statistic.flops, plan) else plan.progress
    with progress_bar(show, plan.permutations, plan.title) as bar:
        try:
            return scheduling.compute(*_graph(job, plan, first), bar)
        except BaseException:
            job.cancelled.set()  # dask does not stop running threads on Ctrl-C
            one_blas_thread.wait_until_lifted(seconds=2)
            raise


def run_lazily(
    statistic: Statistic,
    plan: Plan,
    finish: Callable[[Tally], dict[str, Floats]],
    shapes: dict[str, tuple[int, ...]],
    *,
    keep_null: bool,
) -> dict[str, Any]:
    """Return what `finish` will make of the tally, as dask arrays of the given shapes."""
    import dask.array

    arrays = delayed(finish)(_graph(_Job(statistic, plan.seed, keep_null), plan, now=False)[0])
    return {
        name: dask.array.from_delayed(arrays[name], shape, np.dtype(float))
        for name, shape in shapes.items()
    }
