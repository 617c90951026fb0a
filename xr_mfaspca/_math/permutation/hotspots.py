"""The tests of hot spots: a neighbourhood's Gi* against that of whole curves taken at random."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from xr_mfaspca._errors import warn
from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks, group_members
from xr_mfaspca._math.hotspots import gi_star_from_sums, largest, trend_map, trends
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import early_stopping, engine, nulls
from xr_mfaspca._math.permutation.engine import BATCH_VALUES, Plan, Statistic, pvalue_from_count

_TIE = 1e-9
_MAX_POINTS_DRAWN = 2**28  # draws times points, which bounds the time spent on close calls
_MAX_VALUES_HELD = 2**18  # draws times patterns
_MIN_PATTERNS_TOGETHER = 64
_SPARE_DRAWS = 100


class Neighbourhoods:
    """The different rows of the weights. Regions with the same pattern share their draws.

    A pattern is a region's own weight, and then its neighbours' in falling order.
    """

    def __init__(self, weights: Sparse) -> None:
        numbers: dict[bytes, int] = {}
        self.patterns: list[Floats] = []
        self.of_region = np.zeros(weights.shape[0], np.intp)
        for region in range(weights.shape[0]):
            links = slice(weights.indptr[region], weights.indptr[region + 1])
            row, own = weights.data[links], weights.indices[links] == region
            pattern = np.concatenate([row[own], -np.sort(-row[~own])])
            self.of_region[region] = numbers.setdefault(pattern.round(12).tobytes(), len(numbers))
            if len(numbers) > len(self.patterns):
                self.patterns.append(pattern)
        self.widest = max(map(len, self.patterns))
        self._flops = 0.0

    def expect(self, flops: float) -> None:
        """Add up the work of all rounds and tests, and warn once when it becomes a long wait."""
        has_warned = bool(parallel.long_wait(self._flops))
        self._flops += flops
        if not has_warned and (length := parallel.long_wait(self._flops)):
            warn(
                f"The tests of hot spots will take {length}, or longer if there are close calls. "
                f"A neighbourhood has up to {self.widest:,} regions: weights with fewer links are "
                "quicker, and so is permutations=999. permutations=0 skips the tests.",
                is_note=False,
            )


class _RandomNeighbourhoods(Statistic):
    """The largest |Gi*|, or else its trend, in random neighbourhoods of each pattern."""

    def __init__(
        self, curves: ObservedCurves, patterns: list[Floats], widest: int, *, trend: bool
    ) -> None:
        """Every draw takes `widest` curves, so that it does not depend on the patterns in use."""
        self._curves, self._widest, self._trend = curves, widest, trend
        self.n_regions, width, count = curves.n_regions, max(map(len, patterns)), len(patterns)
        self._weights = np.zeros((count, width))
        for row, pattern in zip(self._weights, patterns, strict=True):
            row[: pattern.size] = pattern
        self.observed, self.tolerance = np.zeros(count), 0.0
        numbers_drawn = self.n_regions if widest > 40 else widest  # as in `nulls.draw_samples`
        self.batch = max(1, BATCH_VALUES // max(numbers_drawn, count))
        per_point = 30 * width + count * (2 * width + 30)
        self.flops = 600 * numbers_drawn + per_point * curves.n_points * (
            1 if curves.seen is None else 5
        )

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Ints]:
        return nulls.draw_samples(seed, self.n_regions, self._widest, start, stop, self.batch)

    def _evaluate(self, drawn: Ints) -> Floats:
        """Turn neighbours by draws into patterns by draws."""
        curves, weights = self._curves, self._weights

        def weighted_sums(factors: Floats, values: Floats) -> Floats:
            sums = factors @ values.reshape(len(values), -1)
            return sums.reshape(len(factors), *values.shape[1:])

        sums = weighted_sums(weights, curves.coefficients[0].take(drawn, axis=0))
        if curves.seen is None:  # then Gi* has the same divisor at all points
            total, squares = weights.sum(axis=1)[:, None], (weights**2).sum(axis=1)[:, None]
            peaks = np.abs(sums, out=sums).max(axis=-1)
            return gi_star_from_sums(curves, peaks, total, squares, None)
        seen = curves.seen[..., 0][drawn].astype(float)
        total, squares = weighted_sums(weights, seen), weighted_sums(weights**2, seen)
        zscores = gi_star_from_sums(curves, sums, total, squares, seen[:1])
        return trends(curves, zscores)[1] if self._trend else largest(zscores)

    def evaluator(self) -> Callable[[Ints], Floats]:
        count, width = self._weights.shape
        at_a_time = max(1, BATCH_VALUES // (max(count, width) * self._curves.n_points))

        def evaluate(samples: Ints) -> Floats:
            parts = blocks(len(samples), at_a_time)
            return np.hstack([self._evaluate(samples[part, :width].T) for part in parts]).T

        return evaluate


class SpotTest:
    """A test of each region's largest |Gi*| or, with `trend`, of the trend of its Gi*.

    Draws are counted and then dropped. Only the largest are kept, and only if critical values will
    be needed, at levels up to `highest_level`.
    """

    def __init__(
        self,
        curves: ObservedCurves,
        neighbourhoods: Neighbourhoods,
        plan: Plan,
        *,
        trend: bool = False,
        highest_level: float = 0,
    ) -> None:
        self._affordable = _MAX_POINTS_DRAWN // curves.n_points
        self._curves = trend_map(curves) if trend and curves.seen is None else curves
        self._neighbourhoods, self._plan, self._trend = neighbourhoods, plan, trend
        self._highest_level = highest_level
        count = len(neighbourhoods.patterns)
        self.n_drawn = np.zeros(count, np.int64)  # per pattern
        self._n_defined = np.zeros(count, np.int64)
        self._largest = [np.zeros(0)] * count

    def _keep_largest(self, patterns: Ints, null: Floats) -> None:
        """Keep twice the share that a critical value can reach, and some more.

        The chance that a dropped draw would be needed after later rounds is below 1e-25.
        """
        for pattern, column in zip(patterns, null.T, strict=True):
            values = np.concatenate([self._largest[pattern], column[~np.isnan(column)]])
            kept = math.ceil(2 * self._highest_level * self._n_defined[pattern]) + _SPARE_DRAWS
            if values.size > kept:
                values = np.partition(values, -kept)[-kept:].copy()
            self._largest[pattern] = values

    def _draw(self, patterns: Ints, first: int, count: int) -> Iterator[tuple[slice, Floats]]:
        """Yield a part of `patterns` and some of its draws, until all have had `count` more."""
        known = self._neighbourhoods
        if not patterns.size:
            return
        parts = list(blocks(patterns.size, max(_MIN_PATTERNS_TOGETHER, _MAX_VALUES_HELD // count)))
        for part in parts:
            chosen = patterns[part]
            statistic = _RandomNeighbourhoods(
                self._curves, [known.patterns[at] for at in chosen], known.widest, trend=self._trend
            )
            if part is parts[0]:
                known.expect(statistic.flops * count * patterns.size / chosen.size)
            for draws in blocks(count, _MAX_VALUES_HELD // chosen.size):
                plan = replace(self._plan, permutations=draws.stop - draws.start)
                tally = engine.run(statistic, plan, keep_null=True, first=first + draws.start)
                null = np.concatenate(tally.null)
                self.n_drawn[chosen] += len(null)
                self._n_defined[chosen] += np.sum(~np.isnan(null), axis=0)
                if self._highest_level:
                    self._keep_largest(chosen, null)
                yield part, null

    def _count(self, observed: Floats, regions: Ints, first: int, count: int) -> Floats:
        """Count, per region, the draws at least as large and the draws that were defined."""
        of_region = self._neighbourhoods.of_region[regions]
        patterns, columns = np.unique(of_region, return_inverse=True)
        at_least, defined_before = np.zeros(regions.size), self._n_defined[of_region]
        for part, null in self._draw(patterns, first, count):
            inside = np.flatnonzero((columns >= part.start) & (columns < part.stop))
            limits = observed[regions[inside]] - _TIE
            # Most draws are below every limit, and then need no comparison with each.
            rows = null[(null >= limits.min()).any(axis=1)].T.copy()
            for some in blocks(inside.size, _MAX_VALUES_HELD / max(rows.shape[1], 1)):
                own = rows[columns[inside[some]] - part.start]
                at_least[inside[some]] += np.count_nonzero(own >= limits[some, None], axis=1)
        return np.array([at_least, self._n_defined[of_region] - defined_before])

    def pvalues(
        self, observed: Floats, alpha: float | None, *, settle_close_calls: bool = True
    ) -> tuple[Floats, Ints]:
        """Return p-values and the draws behind them. With an `alpha`, regions stop early."""
        tested = np.flatnonzero(~np.isnan(observed))

        def extremes(regions: Ints, first: int, count: int) -> tuple[Floats, Floats]:
            at_least, defined = self._count(observed, regions, first, count)
            return np.array([at_least, defined - at_least]), defined

        if alpha is not None:
            affordable = self._affordable if settle_close_calls else 0
            return early_stopping.run_in_rounds(
                extremes, tested, observed.size, "greater", alpha, affordable
            )
        pvalues, draws = np.full(observed.size, np.nan), np.zeros(observed.size, np.int32)
        (at_least, _), draws[tested] = extremes(tested, 0, self._plan.permutations)
        pvalues[tested] = pvalue_from_count(at_least, draws[tested], sides=1)
        return pvalues, draws

    def critical_values(self, regions: Ints, level: float, min_draws: Ints) -> Floats:
        """Return the size of Gi* above which a p-value would be at most `level`.

        Each pattern first gets at least its `min_draws`.
        """
        of_region = self._neighbourhoods.of_region[regions]
        patterns = np.unique(of_region)
        ranges = np.column_stack([self.n_drawn, min_draws])[patterns]
        for first, stop in np.unique(ranges[ranges[:, 0] < ranges[:, 1]], axis=0).tolist():
            alike = patterns[(ranges == (first, stop)).all(axis=1)]
            for _ in self._draw(alike, first, stop - first):
                pass  # drawing keeps the largest values
        found = np.zeros(regions.size)
        for pattern, at in group_members(of_region):
            null, size = np.sort(self._largest[pattern]), self._n_defined[pattern]
            found[at] = null[-int(np.clip(level * (size + 1) + _TIE, 1, size))] + _TIE
        return found
