"""The permutation engine: a task per range of draws, and a tree that adds up their counts."""

from __future__ import annotations

import copy
import math
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from xr_mfaspca._errors import warn
from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import Draws, Floats, Ints, blocks
from xr_mfaspca._math.parallel import one_blas_thread
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._progress import progress_bar

ALTERNATIVES = ("two-sided", "greater", "less")
BATCH_VALUES = 2**17  # a batch's largest array should stay within the processor's cache
_TASK_FLOPS = (2e8, 1e10)  # a task should outweigh its scheduling, yet end within a second or so
_MAX_TASKS = 2000
_FAN_IN = 8
FEWER = "The time is in proportion to their number"


class Statistic(ABC):
    """A vector of statistics, as a function of a draw: by default, an order of the curves.

    An instance is shared by threads and sent to workers, so it must not change once built.
    """

    n_regions: int
    observed: Floats
    tolerance: Floats | float  # differences up to this are ties
    batch: int  # how many permutations to evaluate at a time
    flops: float  # roughly, per permutation; it sizes the default chunks
    tracked: tuple[int, ...] = ()  # entries whose `n_largest` largest null values are wanted
    n_largest: int = 0
    skips_nan: bool = False  # whether a draw that gives NaN is left out of that entry's test

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        return nulls.draw_permutations(seed, self.n_regions, start, stop, self.batch)

    @abstractmethod
    def evaluator(self) -> Callable[[Draws], Floats]:
        """Return a function from rows of draws to rows of statistics, with its own buffers."""


@dataclass(frozen=True)
class Tally:
    """Counts over some permutations. Only a kept `null` grows in step with them."""

    permutations: int
    at_least: Ints
    at_most: Ints
    largest: Floats  # descending rows, by tracked entry
    n_largest: int
    null: tuple[Floats, ...]
    skipped: Ints | int = 0  # per entry, the draws that were left out

    @classmethod
    def from_draws(cls, statistic: Statistic, values: Floats, *, keep_null: bool) -> Tally:
        """Count the rows of `values` that are at least, and at most, the observed statistics."""
        return cls(
            len(values),
            (values >= statistic.observed - statistic.tolerance).sum(axis=0, dtype=np.int32),
            (values <= statistic.observed + statistic.tolerance).sum(axis=0, dtype=np.int32),
            _largest(values[:, list(statistic.tracked)], statistic.n_largest),
            statistic.n_largest,
            (values,) if keep_null else (),
            np.isnan(values).sum(axis=0, dtype=np.int32) if statistic.skips_nan else 0,
        )

    @classmethod
    def one_sided(cls, sides: Floats, permutations: int) -> Tally:
        """Return the tally of statistics that lie above all draws (1), or below them all (−1)."""
        counts = permutations * (sides < 0), permutations * (sides > 0)
        return cls(permutations, *counts, np.zeros((0, 0)), 0, ())

    def pvalues(self, alternative: str) -> Floats:
        """Return each statistic's p-value. A two-sided one is twice the smaller tail."""
        draws = self.permutations - self.skipped
        if alternative == "two-sided":
            return pvalue_from_count(np.minimum(self.at_least, self.at_most), draws, sides=2)
        counts = self.at_least if alternative == "greater" else self.at_most
        return pvalue_from_count(counts, draws, sides=1)


def sides_of(alternative: str) -> int:
    return 2 if alternative == "two-sided" else 1


def pvalue_from_count(counts: Ints, permutations: Ints | int, *, sides: int) -> Floats:
    """Return the p-value (1 + count at least as extreme) / (permutations + 1), times `sides`."""
    return np.minimum(1, sides * (1 + counts) / (permutations + 1))


def _largest(values: Floats, count: int) -> Floats:
    return -np.sort(-values, axis=0, kind="stable")[:count]


def merge_tallies(*tallies: Tally) -> Tally:
    """Add up tallies, given in the order of their permutations."""
    return Tally(
        sum(tally.permutations for tally in tallies),
        np.sum([tally.at_least for tally in tallies], axis=0, dtype=np.int32),
        np.sum([tally.at_most for tally in tallies], axis=0, dtype=np.int32),
        _largest(np.concatenate([tally.largest for tally in tallies]), tallies[0].n_largest),
        tallies[0].n_largest,
        tuple(part for tally in tallies for part in tally.null),
        sum(tally.skipped for tally in tallies),
    )


def holm(pvalues: Floats) -> Floats:
    """Adjust p-values for multiple testing by Holm's (1979) step-down method."""
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.empty(pvalues.size)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(pvalues.size, 0, -1))
    return np.minimum(adjusted, 1)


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
        return _unpickle_job, (self.statistic, self.seed, self.keep_null)


def _unpickle_job(statistic: Statistic, seed: int, keep_null: bool) -> _Job:
    """Copy the arrays once. In a network buffer they are unaligned, so each use would copy."""
    return _Job(copy.deepcopy(statistic), seed, keep_null)


def _permute(job: _Job, start: int, stop: int) -> Tally:
    """Tally the draws from number `start` up to `stop`. This is one task of the graph."""
    statistic, pending = job.statistic, []
    with one_blas_thread():
        evaluate = statistic.evaluator()
        for draws in statistic.draws(job.seed, start, stop):
            if job.cancelled.is_set():
                raise InterruptedError
            pending.append(Tally.from_draws(statistic, evaluate(draws), keep_null=job.keep_null))
            if len(pending) == _FAN_IN:
                pending = [merge_tallies(*pending)]
    return merge_tallies(*pending)


def _chunk_size(statistic: Statistic, plan: Plan) -> int:
    """Return the number of permutations per task."""
    if plan.chunks is not None:
        return plan.chunks
    threads = parallel.threads()
    flops = statistic.flops * plan.permutations
    tasks = threads * math.ceil(min(flops / _TASK_FLOPS[1], _MAX_TASKS) / threads)
    tasks = max(1, min(tasks, int(flops / _TASK_FLOPS[0])))
    return math.ceil(plan.permutations / tasks)


def _graph(
    job: _Job, plan: Plan, first: int = 0, *, now: bool = True
) -> tuple[Delayed, list[tuple[Delayed, int]]]:
    """Return the delayed total, and each task that feeds it with its number of permutations."""
    name, shared = f"permute-{uuid.uuid4().hex}", parallel.share_with_workers(job, now=now)
    parts = list(blocks(plan.permutations, _chunk_size(job.statistic, plan)))
    level = [
        delayed(_permute)(shared, first + part.start, first + part.stop, dask_key_name=(name, at))
        for at, part in enumerate(parts)
    ]
    tasks = [(task, part.stop - part.start) for task, part in zip(level, parts, strict=True)]
    while len(level) > 1:
        level = [delayed(merge_tallies)(*level[part]) for part in blocks(len(level), _FAN_IN)]
    return level[0], tasks


def is_long(flops: float, plan: Plan) -> bool:
    """Whether draws of `flops` each will take over half a minute."""
    return bool(parallel.long_wait(flops * plan.permutations))


def warn_if_long(flops: float, n_regions: int, plan: Plan, quicker: str | None = None) -> None:
    """Warn of a long wait, and name a `quicker` option: by default, the Gaussian null."""
    if not (length := parallel.long_wait(flops * plan.permutations)):
        return
    if quicker is None and plan.null is Null and n_regions >= 1000:
        quicker = (
            "With this many regions, null='gaussian' gives nearly the same p-values far sooner"
        )
    warn(
        f"These {plan.permutations:,} permutations will take {length}. "
        f"{quicker or FEWER}; permutations=0 skips the tests.",
        is_note=False,
    )


def run(statistic: Statistic, plan: Plan, *, keep_null: bool = False, first: int = 0) -> Tally:
    """Tally the draws from number `first` on, on the current dask scheduler."""
    job = _Job(statistic, plan.seed, keep_null)
    show = True if plan.progress is None and is_long(statistic.flops, plan) else plan.progress
    with progress_bar(show, plan.permutations, plan.title) as bar:
        try:
            return parallel.compute(*_graph(job, plan, first), bar)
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
