"""Local tests that stop early: each region gets as many draws as its decision needs.

A region stops once enough draws were at least as extreme (Besag and Clifford, 1991), or once more
of them could hardly change whether it passes the false discovery rate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.permutation import engine, nulls
from xr_mfaspca._math.permutation.engine import BATCH_VALUES, Plan, Statistic, sides_of
from xr_mfaspca._math.permutation.local_moran import (
    LocalStatistic,
    permutations_to_pass,
    rescale_to_overlap,
)

_FIRST_ROUND_DRAWS = 199
_MIN_EXTREME_TO_FAIL = 10  # a region fails only once this many draws were at least as extreme
_MAX_EXTREME = 400  # with this many, even a close case stops


class _SampledNeighbours(Statistic):
    """The local statistics of some regions, from as many other curves as each has neighbours."""

    def __init__(self, whole: LocalStatistic, active: Ints) -> None:
        """`active` is sorted by falling number of neighbours."""
        self._rows = whole.rows
        self._active = active
        self._weights = whole.weights[active]
        self._size = int(np.diff(whole.weights.indptr).max())  # the curves in one draw
        self._overlap = None if whole.overlap is None else whole.overlap[active]
        self.n_regions = whole.n_regions
        self.observed = whole.observed[active]
        self.tolerance = np.asarray(whole.tolerance)[active]
        self.skips_nan = whole.skips_nan
        columns = sum(rows.shape[1] for rows in whole.rows)
        width = max(active.size, columns, self.n_regions if self._size > 40 else self._size)
        self.batch = max(16, BATCH_VALUES // width)
        self.flops = 2 * (columns + 60) * (self._weights.nnz + 20 * self._size)

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Ints]:
        return nulls.draw_samples(seed, self.n_regions - 1, self._size, start, stop, self.batch)

    def _make_lag_sums(self, rows: Floats) -> Callable[[Ints], Floats]:
        """Return the function from samples of regions to each active region's Σⱼ wᵢⱼ dᵢ·dₖ."""
        active, starts = self._active, self._weights.indptr[:-1]
        own, degrees = rows[active], np.diff(self._weights.indptr)
        column = np.full(self.n_regions, active.size)
        column[active] = np.arange(active.size)
        # The last region is never drawn. It stands in where a region would draw itself.
        with_last = own @ rows[-1]

        def sums(samples: Ints) -> Floats:
            values = np.zeros((len(samples), active.size))
            for link in range(degrees[0]):
                count, drawn = int(np.sum(degrees > link)), samples[:, link]
                products = rows[drawn] @ own[:count].T
                itself = np.flatnonzero(column[drawn] < count)
                products[itself, column[drawn[itself]]] = with_last[column[drawn[itself]]]
                products *= self._weights.data[starts[:count] + link]
                values[:, :count] += products
            return values

        return sums

    def evaluator(self) -> Callable[[Ints], Floats]:
        each = list(map(self._make_lag_sums, self._rows))
        return lambda samples: rescale_to_overlap([sums(samples) for sums in each], self._overlap)


def _fdr_cutoff(pvalues: Floats, alpha: float) -> float:
    """Return the largest p-value that would pass Benjamini and Hochberg's method."""
    lines = alpha * np.arange(1, pvalues.size + 1) / pvalues.size
    return float(lines[np.sort(pvalues) <= lines].max(initial=lines[0]))


def run_in_rounds(
    extremes: Callable[[Ints, int, int], tuple[Floats, Floats]],
    tested: Ints,
    n_regions: int,
    alternative: str,
    alpha: float,
    affordable: int = _checks.MAX_PERMUTATIONS,
) -> tuple[Floats, Ints]:
    """Test in rounds that double the draws. Their sizes are fixed, so chunks cannot matter.

    `extremes(regions, first, count)` makes `count` draws from number `first` on. Per region, it
    returns how many were at least and at most the observed value, and how many were defined.
    Close calls end at `affordable` draws, or at three times as many as a lone region needs to pass.
    """
    active, sides = tested, sides_of(alternative)
    lone = permutations_to_pass(active.size, alpha, sides)
    most = min(_checks.MAX_PERMUTATIONS, 40 * lone, max(affordable, 3 * lone))
    tails, draws, done = np.zeros((2, n_regions)), np.zeros(n_regions, np.int32), 0
    found = np.full(n_regions, np.nan)
    while active.size and done < most:
        count = min(done + 1 if done else _FIRST_ROUND_DRAWS, most - done)
        counts, defined = extremes(active, done, count)
        tails[:, active] += counts
        draws[active] += np.asarray(defined, np.int32)
        done += count
        used = np.maximum(draws[active], 1)
        extreme = {"greater": tails[0], "less": tails[1]}.get(alternative, tails.min(axis=0))
        found[tested] = np.minimum(1, sides * (1 + extreme) / (1 + draws))[tested]
        low, high = found.copy(), found.copy()  # p-values, three standard errors each way
        low[active] = sides * np.maximum(np.sqrt(extreme[active]) - 1.5, 0) ** 2 / used
        high[active] = sides * (np.sqrt(extreme[active] + 1) + 1.5) ** 2 / used
        passes = high[active] <= _fdr_cutoff(high[tested], alpha)
        fails = (low[active] > _fdr_cutoff(low[tested], alpha)) & (
            extreme[active] >= _MIN_EXTREME_TO_FAIL
        )
        active = active[~(passes | fails | (extreme[active] >= _MAX_EXTREME))]
    return found, draws


def pvalues_and_draws(
    whole: LocalStatistic, plan: Plan, alternative: str, alpha: float
) -> tuple[Floats, Ints]:
    """Test local Moran's I. Return each region's p-value, and the number of draws behind it."""

    def extremes(active: Ints, first: int, count: int) -> tuple[Floats, Floats]:
        tally = engine.run(
            _SampledNeighbours(whole, active), replace(plan, permutations=count), first=first
        )
        return np.array([tally.at_least, tally.at_most]), np.asarray(count - tally.skipped)

    order = np.argsort(-np.diff(whole.weights.indptr), kind="stable")
    return run_in_rounds(extremes, order[whole.tested[order]], whole.n_regions, alternative, alpha)
