"""Functional Moran's I: the multivariate and bivariate curves, the trace, and their tests."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from xr_mfaspca._math.arrays import Bools, Draws, Floats
from xr_mfaspca._math.centred_curves import quotient
from xr_mfaspca._math.observed_pairs import ObservedPairs
from xr_mfaspca._math.permutation.gaussian_curves import GaussianCurves
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._math.permutation.resampled_curves import Drawn, ResampledCurves
from xr_mfaspca._math.permutation.tally import BATCH_VALUES, Statistic, Tally, sides_of, tail

TIE = 1e-11  # Moran's I is of order 1
_MOST_REDONE = 0.08  # of the points; redoing one costs several times as much as screening it


def _laid_out(pairs: ObservedPairs, curve: Floats, bivariate: Floats) -> tuple[Floats, Floats]:
    """Put NaN where a curve is undefined, and the points last."""
    norms = pairs.inverse_norms
    bivariate = np.where(norms > 0, bivariate.reshape(norms.shape), np.nan)
    return np.where(pairs.defined, curve, np.nan), np.moveaxis(bivariate, 0, -1)


def estimates(pairs: ObservedPairs) -> dict[str, Floats]:
    curve, bivariate = _laid_out(pairs, *pairs.observed)
    return {
        "moran": curve,
        "trace": np.array(pairs.trace),
        "trace_mean": np.array(pairs.trace / pairs.widths.sum()),
        "bivariate": bivariate,
    }


class MoranStatistic(Statistic):
    """The curve, its trace, the bivariate curves, and two blocks for the simultaneous test.

    The blocks repeat each draw's largest and (negated) smallest studentised value, to be compared
    with the observed value at every point.
    """

    def __init__(
        self, pairs: ObservedPairs, null: Null, alternative: str, alpha: float, permutations: int
    ) -> None:
        curves, (curve, bivariate) = pairs.curves, pairs.observed
        self.n_regions, points, count = curves.n_regions, curves.n_points, curves.n_variables
        self._pairs = pairs.without_curves()
        self._source: ResampledCurves | GaussianCurves = (
            ResampledCurves(pairs, null, screen=True)
            if null.resamples
            else GaussianCurves(pairs, null)
        )
        self._mean, self._deviation = self._source.moments
        self.batch = max(1, min(self._source.batch, BATCH_VALUES // (points * count**2)))
        self.flops = self._source.flops + 200 * points * count**2
        self.skips_nan = curves.seen is not None

        self._alternative, self._sides = alternative, sides_of(alternative)
        self._cuts = np.cumsum([points, 1, bivariate.size, points])
        self.tracked = (int(self._cuts[2]), int(self._cuts[3]))
        most = int(alpha * (permutations + 1) / self._sides) + 1
        self.n_largest = int(
            np.sum(tail(np.arange(most), permutations, sides=self._sides) <= alpha)
        )
        studentised = (curve - self._mean) / self._deviation
        self.observed = np.r_[curve, pairs.trace, bivariate.ravel(), studentised, -studentised]
        self._studentised_tie = TIE / self._deviation[pairs.defined].min()
        self.tolerance = np.full(self.observed.size, TIE)
        self.tolerance[points] *= pairs.widths.sum()
        self.tolerance[self._cuts[2] :] = self._studentised_tie
        if self._screened is not None and self._often_tied(self._screened):
            self._source = ResampledCurves(pairs, null)
            self.flops *= 2

    @property
    def _screened(self) -> ResampledCurves | None:
        source = self._source
        return source if isinstance(source, ResampledCurves) and source.screens else None

    def _often_tied(self, source: ResampledCurves) -> bool:
        """Try some draws. With rare counts, so many points tie that screening would not pay."""
        drawn = map(source.evaluator(), source.draws(0, 0, 3, 1))
        shares = [self._doubtful(each).mean() for each in drawn]
        return bool(np.median(shares) > _MOST_REDONE)

    def _doubtful(self, drawn: Drawn) -> Bools:
        """Mark the draws' points at which single precision could change a count or the envelope."""
        assert self._screened is not None
        (curve, bivariate, share), pairs = drawn, self._pairs
        own, trace, paired = np.split(self.observed, self._cuts)[:3]
        error, paired_error = self._screened.errors(drawn)
        doubtful = abs(curve - own) <= error + TIE
        near = abs(bivariate - paired.reshape(pairs.share.shape)) <= paired_error + TIE
        doubtful |= (near & (pairs.inverse_norms > 0)).any(axis=(2, 3))
        low, high = (self._trace(curve + sign * error, share) for sign in (-1, 1))
        doubtful |= abs((low + high) / 2 - trace) <= (high - low) / 2 + TIE * pairs.widths.sum()
        for sign in (1, -1):  # the points that may be the extremes
            value = np.where(pairs.defined, sign * (curve - self._mean), -np.inf)
            least = ((value - error) / self._deviation).max(axis=1, keepdims=True)
            doubtful |= (value + error) / self._deviation >= least
        return doubtful & pairs.defined

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        return self._source.draws(seed, start, stop, self.batch)

    def _trace(self, curve: Floats, share: Floats | None) -> Floats:
        """Integrate draws of the curve.

        A draw with fewer pairs than the data was narrowed, to be comparable point by point. Its
        integral is taken without that, since gaps that cluster also make the points move together.
        """
        pairs = self._pairs
        if share is not None:
            weights = quotient(pairs.squares * pairs.inverse_total[:, None], pairs.own_share)
            ratio = np.einsum("...tvv,tv->...t", share, weights)
            curve = self._mean + quotient(curve - self._mean, np.sqrt(np.minimum(ratio, 1)))
        return np.sum(curve * pairs.widths, axis=1, keepdims=True)

    def evaluator(self) -> Callable[[Draws], Floats]:
        source = self._source.evaluator()

        def evaluate(draws: Draws) -> Floats:
            curve, bivariate, share = drawn = source(draws)
            if self._screened is not None:
                self._screened.redo(drawn, draws, self._doubtful(drawn))
            studentised = ((curve - self._mean) / self._deviation)[:, self._pairs.defined]
            extremes = np.column_stack([studentised.max(axis=1), -studentised.min(axis=1)])
            trace = self._trace(curve, share)
            if share is not None:  # a draw without a pair at a point says nothing about that point
                linked = np.einsum("...tvv,tv->...t", share, self._pairs.own_share) > 0
                curve = np.where(linked, curve, np.nan)
                bivariate = np.where(share > 0, bivariate, np.nan)
            bivariate = bivariate.reshape(len(curve), -1)
            return np.hstack([curve, trace, bivariate, extremes.repeat(curve.shape[1], axis=1)])

        return evaluate

    def tests(self, tally: Tally) -> dict[str, Floats]:
        curve, trace, bivariate, _, _ = np.split(tally.pvalues(self._alternative), self._cuts)
        curve, bivariate = _laid_out(self._pairs, curve, bivariate)
        arrays = {"pvalue": curve, "pvalue_trace": trace.reshape(()), "pvalue_bivariate": bivariate}
        counts = np.array(np.split(tally.at_least, self._cuts)[3:])  # upper side, lower side
        unused = np.array([self._alternative == "less", self._alternative == "greater"])
        simultaneous = tail(counts[~unused].min(axis=0), tally.permutations, sides=self._sides)
        # A point has p ≤ alpha exactly when it passes the n_largest-th largest extreme.
        reach = tally.largest[-1] + self._studentised_tie if self.n_largest else np.full(2, np.inf)
        reach[unused] = np.inf
        band = {
            "pvalue_simultaneous": simultaneous,
            "envelope_upper": self._mean + reach[0] * self._deviation,
            "envelope_lower": self._mean - reach[1] * self._deviation,
        }
        defined = self._pairs.defined
        return arrays | {name: np.where(defined, row, np.nan) for name, row in band.items()}
