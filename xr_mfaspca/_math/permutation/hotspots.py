"""The tests of hot spots: a neighbourhood's Gi* against that of whole curves taken at random."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, group_members
from xr_mfaspca._math.hotspots import gi_star_from_sums, statistics
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import early_stopping, engine, nulls
from xr_mfaspca._math.permutation.engine import BATCH_VALUES, Plan, Statistic, pvalue_from_count

LARGEST, TREND = 0, 1  # the columns of `hotspots.statistics`
_TIE = 1e-9
_MAX_POINTS_DRAWN = 2**28  # draws times points, which bounds the time spent on close calls


def _patterns(weights: Sparse) -> tuple[Ints, list[Floats]]:
    """Number the different rows: a region's own weight, then its neighbours' in falling order."""
    numbers: dict[bytes, int] = {}
    patterns: list[Floats] = []
    of_region = np.zeros(weights.shape[0], np.intp)
    for region, (start, stop) in enumerate(zip(weights.indptr, weights.indptr[1:], strict=False)):
        row, own = weights.data[start:stop], weights.indices[start:stop] == region
        pattern = np.append(row[own], -np.sort(-row[~own]))
        of_region[region] = numbers.setdefault(pattern.round(12).tobytes(), len(numbers))
        if len(numbers) > len(patterns):
            patterns.append(pattern)
    return of_region, patterns


class _RandomNeighbourhoods(Statistic):
    """The largest |Gi*| and its trend in random neighbourhoods, for each pattern of weights."""

    def __init__(self, curves: ObservedCurves, patterns: list[Floats], most: int) -> None:
        """Every draw takes `most` curves, so that it does not depend on the patterns in use."""
        self._curves, self._most, self.n_regions = curves, most, curves.n_regions
        width, n_points = max(map(len, patterns)), curves.n_points
        self._weights = np.array([np.pad(each, (0, width - each.size)) for each in patterns])
        self.observed, self.tolerance = np.zeros(2 * len(patterns)), 0.0
        self.batch = max(1, BATCH_VALUES // (max(width, len(patterns)) * n_points))
        per_point = 30 * width + len(patterns) * (2 * width + 60)
        self.flops = per_point * n_points * (1 if curves.seen is None else 5)

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Ints]:
        return nulls.draw_samples(seed, self.n_regions, self._most, start, stop, self.batch)

    def evaluator(self) -> Callable[[Ints], Floats]:
        curves, weights = self._curves, self._weights

        def evaluate(samples: Ints) -> Floats:
            drawn = samples[:, : weights.shape[1]]
            seen, own_seen = np.ones((drawn.shape[1], 1)), None
            if curves.seen is not None:
                seen = curves.seen[..., 0][drawn].astype(float)
                own_seen = seen[:, :1]
            sums = weights @ curves.coefficients[0][drawn]
            zscores = gi_star_from_sums(curves, sums, weights @ seen, weights**2 @ seen, own_seen)
            return statistics(curves, zscores).reshape(len(drawn), -1)

        return evaluate


class NullDraws:
    """Keeps the draws of each pattern of weights, for all its regions and for both tests."""

    def __init__(self, curves: ObservedCurves, weights: Sparse, plan: Plan) -> None:
        self._curves, self._plan = curves, plan
        self._of_region, self._patterns = _patterns(weights)
        self._draws = [np.zeros((0, 2)) for _ in self._patterns]

    def _draw_up_to(self, regions: Ints, stop: int) -> None:
        """Extend the draws of these regions' patterns to `stop`. All had the same rounds before."""
        wanted = [at for at in np.unique(self._of_region[regions]) if len(self._draws[at]) < stop]
        if wanted:
            first, most = len(self._draws[wanted[0]]), max(map(len, self._patterns))
            statistic = _RandomNeighbourhoods(
                self._curves, [self._patterns[at] for at in wanted], most
            )
            plan = replace(self._plan, permutations=stop - first)
            engine.warn_if_long(statistic.flops, statistic.n_regions, plan, engine.FEWER)
            null = np.concatenate(engine.run(statistic, plan, keep_null=True, first=first).null)
            for column, at in enumerate(wanted):
                self._draws[at] = np.vstack([self._draws[at], null[:, 2 * column : 2 * column + 2]])

    def _sorted_draws(self, pattern: int, draws: slice, test: int) -> Floats:
        null = self._draws[pattern][draws, test]
        return np.sort(null[~np.isnan(null)])

    def _counts(self, observed: Floats, test: int, regions: Ints, draws: slice) -> Floats:
        """Count, per region, the draws at least as large and the draws that were defined."""
        self._draw_up_to(regions, draws.stop)
        counts = np.zeros((2, regions.size))
        for pattern, at in group_members(self._of_region[regions]):
            null = self._sorted_draws(pattern, draws, test)
            counts[0, at] = null.size - np.searchsorted(null, observed[regions[at]] - _TIE)
            counts[1, at] = null.size
        return counts

    def pvalues(self, observed: Floats, test: int, alpha: float | None) -> tuple[Floats, Ints]:
        """Return p-values and the draws behind them. With an `alpha`, regions stop early."""
        tested = np.flatnonzero(~np.isnan(observed))

        def extremes(regions: Ints, first: int, count: int) -> tuple[Floats, Floats]:
            at_least, defined = self._counts(observed, test, regions, slice(first, first + count))
            return np.array([at_least, defined - at_least]), defined

        if alpha is not None:
            most = _MAX_POINTS_DRAWN // self._curves.n_points
            return early_stopping.run_in_rounds(
                extremes, tested, observed.size, "greater", alpha, most
            )
        pvalues, draws = np.full(observed.size, np.nan), np.zeros(observed.size, np.int32)
        (at_least, _), draws[tested] = extremes(tested, 0, self._plan.permutations)
        pvalues[tested] = pvalue_from_count(at_least, draws[tested], sides=1)
        return pvalues, draws

    def critical_values(self, regions: Ints, level: float) -> Floats:
        """Return the size of Gi* above which a p-value would be at most `level`."""
        found = np.zeros(regions.size)
        for pattern, at in group_members(self._of_region[regions]):
            null = self._sorted_draws(pattern, slice(None), LARGEST)
            found[at] = null[-int(np.clip(level * (null.size + 1) + _TIE, 1, null.size))] + _TIE
        return found
