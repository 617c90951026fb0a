"""The permutation engine: the one place where tests meet dask."""

from __future__ import annotations

import copy
import math
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import delayed
from dask.system import CPU_COUNT

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, blocks
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.permutation.blas import one_blas_thread
from xr_mfaspca._math.permutation.tally import Statistic, Tally, merge
from xr_mfaspca._progress import progress_bar

_TASK_FLOPS = (2e8, 1e10)  # a task should outweigh its scheduling, yet end within a second or so
_MOST_TASKS = 2000
_FAN_IN = 8


@dataclass(frozen=True)
class Plan:
    """How to run a test. Only `permutations` and `seed` affect what comes out."""

    permutations: int
    seed: int
    chunks: int | None = None
    progress: bool | None = None

    @classmethod
    def checked(cls, permutations: Any, rng: Any, chunks: Any, progress: Any) -> Plan:
        count = _checks.integer("permutations", permutations, least=0)
        if count > _checks.MAX_PERMUTATIONS:
            raise InputError(
                f"permutations={count:,} is above the limit of {_checks.MAX_PERMUTATIONS:,}. "
                "Use fewer: 9,999 resolve p-values down to 0.0001."
            )
        return cls(
            count,
            streams.seed_from(rng),
            None if chunks is None else _checks.integer("chunks", chunks, least=1),
            None if progress is None else _checks.flag("progress", progress),
        )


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
        for orders in streams.orders(job.seed, statistic.n_regions, start, stop, statistic.batch):
            if job.cancelled.is_set():
                raise InterruptedError
            pending.append(Tally.of(statistic, evaluate(orders), keep_null=job.keep_null))
            if len(pending) == _FAN_IN:
                pending = [merge(*pending)]
    return merge(*pending)


def _client() -> Any:
    """Return the dask.distributed client in use, or None for a local scheduler."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "nthreads") else None


def _chunk_size(statistic: Statistic, plan: Plan) -> int:
    if plan.chunks is not None:
        return plan.chunks
    client = _client()
    threads = sum(client.nthreads().values()) if client else dask.config.get("num_workers", None)
    threads = threads or CPU_COUNT
    flops = statistic.flops * plan.permutations
    tasks = threads * math.ceil(min(flops / _TASK_FLOPS[1], _MOST_TASKS) / threads)
    tasks = max(1, min(tasks, int(flops / _TASK_FLOPS[0])))
    return math.ceil(plan.permutations / tasks)


def _graph(job: _Job, plan: Plan) -> tuple[Any, list[tuple[Any, int]]]:
    """Return the delayed total, and each task that feeds it with its number of permutations."""
    token = uuid.uuid4().hex  # hashing the data for a name would cost a pass over them
    shared = delayed(job, name=f"mfaspca-data-{token}", traverse=False)
    parts = list(blocks(plan.permutations, _chunk_size(job.statistic, plan)))
    level = [
        delayed(_permute)(shared, part.start, part.stop, dask_key_name=(f"permute-{token}", index))
        for index, part in enumerate(parts)
    ]
    tasks = [(task, part.stop - part.start) for task, part in zip(level, parts, strict=True)]
    while len(level) > 1:
        level = [delayed(merge)(*level[part]) for part in blocks(len(level), _FAN_IN)]
    return level[0], tasks


def _count(tally: Tally) -> int:
    return tally.permutations


def _run_on_cluster(client: Any, total: Any, tasks: list[tuple[Any, int]], bar: Any) -> Tally:
    from distributed import as_completed

    # Watching the tasks themselves would hold all their tallies in memory. The data travel in the
    # graph, not by scatter, so the scheduler can supply them again if a worker dies.
    with dask.annotate(priority=1):  # or they would wait behind the permutations
        ticks = [delayed(_count)(task) for task, _ in tasks]
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        result, *watched = client.compute([total, *ticks], optimize_graph=False)
    try:
        for _, done in as_completed(watched, with_results=True, loop=client.loop):
            bar.update(done)
        return result.result()
    finally:
        client.cancel([result, *watched])


def run(statistic: Statistic, plan: Plan, *, keep_null: bool = False) -> Tally:
    """Tally the permutations on the current dask scheduler."""
    job = _Job(statistic, plan.seed, keep_null)
    total, tasks = _graph(job, plan)
    sizes = {task.key: size for task, size in tasks}
    with progress_bar(plan.progress, plan.permutations, "Permutations") as bar:
        if client := _client():
            return _run_on_cluster(client, total, tasks, bar)

        def finished(key: Any, *_: Any) -> None:
            bar.update(sizes.get(key, 0))

        try:
            with one_blas_thread():  # the caller may hold a limit that only it can change
                callbacks = [*Callback.active, (None, None, None, finished, None)]
                return total.compute(optimize_graph=False, callbacks=callbacks)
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

    arrays = delayed(finish)(_graph(_Job(statistic, plan.seed, keep_null), plan)[0])
    return {
        name: dask.array.from_delayed(arrays[name], shape, np.dtype(float))
        for name, shape in shapes.items()
    }
