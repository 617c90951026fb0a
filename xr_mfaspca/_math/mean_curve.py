"""The normal equations of y_i(t) = μ(t) + X(t) a_i, solved for the mean curve μ.

Each a_i is eliminated, which leaves a system that depends on the masks alone. Conjugate
gradients solve it without another pass over the values.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._math.masks import Masks
from xr_mfaspca._math.terms import Solver, Terms

_MOST_STEPS = 1000
_MOST_ROUNDS = 12  # each cuts the error in the standard deviations at least about fourfold


@dataclass(frozen=True)
class Equations:
    terms: Terms
    masks: Masks
    fitted: Bools  # the points that take part

    @cached_property
    def _solved(self) -> tuple[Solver, Floats]:
        def solved(_: slice, observed: Floats) -> tuple[Solver, Floats]:
            grams = self.terms.grams(observed)
            solver = Solver.of(self.terms, grams)
            return solver, solver.ranks(grams)

        solvers, ranks = zip(*self.masks.each(solved, self.fitted), strict=True)
        trends = np.concatenate([each.trends for each in solvers]) if self.terms.trend else None
        inverses = np.concatenate([each.inverses for each in solvers])
        return Solver(inverses, trends), np.concatenate(ranks)

    @cached_property
    def sizes(self) -> Floats:
        """The number of observed points in each mask."""
        return self.masks.by_mask(lambda _, observed: observed.sum(axis=1), self.fitted)

    def own_fits(self, products: Floats) -> Floats:
        """Return the coefficients of each region's curve, fitted alone."""
        solver, sets = self._solved[0], self.masks.of_region
        parts = blocks(sets.size, 2**22 / solver.inverses[0].size)
        return np.concatenate([solver.solve(products[part], sets[part]) for part in parts])

    def fits_of(self, curve: Floats) -> Floats:
        """Return the coefficients of one curve, fitted on each mask."""
        products = self.masks.by_mask(
            lambda _, observed: self.terms.products(observed, times=curve), self.fitted
        )
        return self._solved[0].solve(products)

    def summed(self, coefficients: Floats) -> Floats:
        """Return the sum of Xa over the regions observed at each point."""
        by_mask = np.zeros((len(self.masks.gaps), *self.terms.shape))
        np.add.at(by_mask, self.masks.of_region, coefficients)
        return self.masks.by_point(
            lambda part, observed: self.terms.summed(by_mask[part], observed), self.fitted
        )

    def solve(self, sums: Floats, counts: Floats, noise: float, start: Floats) -> Floats:
        """Return the μ whose residuals from X, summed over `counts` of each mask, are `sums`.

        `noise` is the round-off in one value. Where no regions link two parts of the record, so
        that many μ fit equally well, conjugate gradients give the one nearest to `start`.
        """
        solver = self._solved[0]
        seen = self.masks.by_point(lambda part, observed: counts[part] @ observed, self.fitted)
        pools = _pools(seen, counts[self.sizes > 0].sum())
        pooled = np.bincount(pools, seen)
        inverse = np.divide(1, pooled, out=np.zeros(pooled.size), where=pooled > 0)

        def residuals(values: Floats) -> Floats:
            def fits(part: slice, observed: Floats) -> Floats:
                found = solver.solve(self.terms.products(observed, times=values[pools]), part)
                return self.terms.summed(found * counts[part, None, None], observed)

            return pooled * values - np.bincount(pools, self.masks.by_point(fits, self.fitted))

        mean: Floats = np.bincount(pools, seen * start).astype(float) * inverse
        left: Floats = np.bincount(pools, sums).astype(float)
        enough = max(1e-27 * (left**2 @ inverse), noise**2 * seen.sum())
        left = left - residuals(mean) if start.any() else left
        direction, size = left * inverse, left**2 @ inverse
        best, least = mean, size
        for _ in range(_MOST_STEPS):
            if size <= enough or size > 1e6 * least:  # round-off has begun to grow
                break
            change = residuals(direction)
            if (curvature := direction @ change) <= 1e-12 * (direction**2 @ pooled):
                break  # the terms explain this direction in every region
            mean, left = mean + size / curvature * direction, left - size / curvature * change
            previous, size = size, left**2 @ inverse
            direction = left * inverse + size / previous * direction
            if size < least:
                best, least = mean, size
        mean = best[pools] * self.fitted
        whole = solver.solve(self.terms.products(mean[None]), slice(1))
        return (mean - self.terms.evaluate(whole)[0]) * self.fitted

    def solve_standardized(self, sums: Floats, counts: Floats) -> Floats:
        """Return μ for curves that were each divided by the deviation of their observed values.

        The divisors of full records depend on μ, so the two are updated in turn.
        """
        mean: Floats = np.zeros(sums.size)
        ratios = self.spread_ratios(mean)
        for _ in range(_MOST_ROUNDS):
            mean = self.solve(sums, counts * ratios, 1e-13, mean)
            previous, ratios = ratios, self.spread_ratios(mean)
            if np.abs(ratios / previous - 1).max() < 1e-9:
                break
        return mean

    def spread_ratios(self, mean: Floats) -> Floats:
        """Return, per mask, a full record's standard deviation over that of the observed points.

        A short record varies less: it covers less of μ, such as a shared trend, and fitting its
        terms removes more of its variance.
        """
        fits, ranks = self.fits_of(mean), self._solved[1]

        def squares(part: slice, observed: Floats) -> Floats:
            return np.sum(observed * (mean - self.terms.evaluate(fits[part])) ** 2, axis=1)

        shared, free = self.masks.by_mask(squares, self.fitted), self.sizes - ranks
        noise = max(self.sizes[0] - shared[0], 1e-9) / max(free[0], 1)
        variances = (shared + noise * free) / np.maximum(self.sizes, 1)
        usable = (variances > 0) & (free > 0)
        return np.sqrt(np.divide(variances[0], variances, out=np.ones(free.size), where=usable))


def _pools(seen: Floats, n_regions: float) -> Ints:
    """Number the runs of points that share one value of μ. Usually each point has its own.

    Where regions have points of their own, a value of μ per point would link no two of them.
    """
    if not seen.any() or seen[seen > 0].mean() >= min(3, n_regions / 2):
        return np.arange(seen.size)
    return ((seen.cumsum() - seen) // min(10, n_regions)).astype(np.intp)
