"""The tests of functional Moran's I, for `moran` and `correlogram`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Bools, Draws, Floats, Ints, Sparse, blocks, quotient
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation.engine import (
    BATCH_VALUES,
    Statistic,
    Tally,
    pvalue_from_count,
    sides_of,
)
from xr_mfaspca._math.permutation.gaussian import GaussianCurves
from xr_mfaspca._math.permutation.kernels.cross_products import (
    SCREENING_ERROR,
    FromValues,
    Products,
    cross_products,
)
from xr_mfaspca._math.permutation.kernels.lag_sums import LOOKUPS, ROUNDING, InnerProducts
from xr_mfaspca._math.permutation.nulls import Null, NullSampler

TIE = 1e-11  # Moran's I is of order 1
_MAX_RECOMPUTED_SHARE = 0.08  # of the points; each costs several times its screening
_MAX_CHANCE_REACHED = 0.01  # that any skipped draw would have reached the observed trace


def mantel_moments(
    weights: Sparse, total: Floats | float, squares: Floats | float, row_squares: Floats | float
) -> tuple[Floats, Floats]:
    """Return the mean and mean square of Σ wᵢⱼ aᵢⱼ over all n! permutations (Mantel, 1967).

    The symmetric matrix a is given by three sums off its diagonal: of its entries, of their
    squares, and of its squared row sums.
    """
    n, symmetric = weights.shape[0], (weights + weights.T) / 2
    w0, w1, w2 = symmetric.sum(), np.sum(symmetric.data**2), np.sum(symmetric.sum(axis=1) ** 2)
    a0, a1, a2, pairs = total, squares, row_squares, float(n) * (n - 1)
    second = 2 * w1 * a1 / pairs + 4 * (w2 - w1) * (a2 - a1) / (pairs * (n - 2))
    if n > 3:
        second += (
            (w0**2 - 4 * w2 + 2 * w1) * (a0**2 - 4 * a2 + 2 * a1) / (pairs * (n - 2) * (n - 3))
        )
    return w0 * a0 / pairs, second


def permutation_deviation(curves: ObservedCurves, weights: Sparse, factors: Floats) -> Floats:
    """Return the standard deviation of Σ factors w zᵢ zⱼ at each point, or 1 if it cannot vary.

    The formula treats the observed order like any other, which keeps the simultaneous test exact,
    and needs no second pass over the permutations.
    """
    fourth = np.zeros(curves.n_points)
    gram = np.zeros((curves.n_points, curves.n_variables, curves.n_variables))
    for rows in curves.row_blocks():
        z = curves.block(rows) * np.sqrt(factors)
        fourth += np.sum(np.sum(z**2, axis=2) ** 2, axis=0)
        gram += z.transpose(1, 2, 0) @ z.transpose(1, 0, 2)
    total = -np.sum(factors * curves.squares, axis=1)
    mean, second = mantel_moments(weights, total, np.sum(gram**2, axis=(1, 2)) - fourth, fourth)
    variance = second - mean**2
    return np.sqrt(np.where(variance > 1e-12 * np.abs(second), variance, 1))


def flip_deviation(curves: ObservedCurves, weights: Sparse, factors: Floats) -> Floats:
    """Return the approximate standard deviation of the same sum over all flips of sign."""
    n, squared = curves.n_regions, ((weights + weights.T) / 2).power(2)
    variance = np.zeros(curves.n_points)
    for points in curves.point_blocks():
        z = curves.block(points=points) * np.sqrt(factors[points])
        for variable in range(z.shape[2]):
            pairs = (z[..., variable:] * z[..., [variable]]).reshape(n, -1)
            terms = np.sum(pairs * (squared @ pairs), axis=0).reshape(z.shape[1], -1)
            variance[points] += 4 * terms.sum(axis=1) - 2 * terms[:, 0]
    return np.sqrt(np.where(variance > 1e-30, variance, 1))


# The curve, the bivariate curves, and with gaps the share of pairs that are observed.
DrawnCurves: TypeAlias = tuple[Floats, Floats, Floats | None]


class ResampledCurves:
    """The Moran curves of draws that permute the regions' curves, or flip their signs.

    A curve moves with its gaps, so a draw has more or fewer observed pairs than the data. Its
    distance from the null mean is rescaled to the data's number of pairs. Otherwise gaps that
    cluster would make the tests conservative, and evenly spread gaps would make them liberal.
    """

    def __init__(self, pairs: ObservedPairs, null: Null, *, screen: bool = False) -> None:
        curves, weights = pairs.curves, pairs.weights
        self._scales, self._sampler = pairs.without_curves(), NullSampler(null, weights)
        self._kernel = cross_products(curves, weights, null, screen=screen)
        self.screens = isinstance(self._kernel, FromValues) and self._kernel.error is not None
        self.batch, self.flops = self._kernel.batch, self._kernel.flops
        mean = null.mean_moran(weights)
        self._mean_cross = None if curves.seen is None else mean * pairs.null_products
        if null.keeps_places:
            deviation = flip_deviation(curves, weights, pairs.factors)
        else:
            deviation = permutation_deviation(curves, weights, pairs.null_factors)
        self.moments: tuple[Floats | float, Floats] = mean * pairs.null_mean, deviation

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._sampler.draws(seed, start, stop, batch)

    def _to_curves(self, products: Products) -> DrawnCurves:
        """Turn the numerators of draws into Moran curves, rescaled for their observed pairs."""
        cross, share = products
        mean = self._mean_cross
        if share is not None and mean is not None:
            cross = mean + quotient(cross - mean * share, np.sqrt(share * self._scales.share))
        return *self._scales.normalise(cross), share

    def evaluator(self) -> Callable[[Ints], DrawnCurves]:
        kernel = self._kernel.evaluator()
        return lambda draws: self._to_curves(kernel(draws))

    def errors(self, drawn: DrawnCurves) -> tuple[Floats, Floats]:
        """Return how far the screened curve and bivariate curves may be from the exact ones."""
        assert isinstance(self._kernel, FromValues)
        assert self._kernel.error is not None
        curve, bivariate, share = drawn
        error = self._kernel.error
        if share is not None:
            error = quotient(error, np.sqrt(share * self._scales.share))
        errors = self._scales.normalise(error)
        relative = SCREENING_ERROR * (1 if share is None else 100)  # round-off adds up in `share`
        return errors[0] + relative * abs(curve), errors[1] + relative * abs(bivariate)

    def recompute(self, drawn: DrawnCurves, draws: Ints, doubtful: Bools) -> None:
        """Replace screened values by exact ones, where `doubtful` marks draws by points."""
        assert isinstance(self._kernel, FromValues)
        curve, bivariate, share = drawn
        for at in np.flatnonzero(doubtful.any(axis=1)):
            points, cross = np.flatnonzero(doubtful[at]), np.zeros(bivariate.shape[1:])
            cross[points], linked = self._kernel.exact(draws[[at]], points)
            if share is not None:
                share[at, points] = linked
            exact = self._to_curves((cross, None if share is None else share[at]))
            curve[at, points], bivariate[at, points] = exact[0][points], exact[1][points]


class MoranStatistic(Statistic):
    """The curve, its trace, the bivariate curves, and two blocks for the simultaneous test.

    The blocks repeat each draw's largest and (negated) smallest studentised value, to be compared
    with the observed value at every point.
    """

    def __init__(
        self, pairs: ObservedPairs, null: Null, alternative: str, alpha: float, permutations: int
    ) -> None:
        curves = pairs.curves
        curve, bivariate = pairs.observed
        points, count = curves.n_points, curves.n_variables
        self.n_regions = curves.n_regions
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
            np.sum(pvalue_from_count(np.arange(most), permutations, sides=self._sides) <= alpha)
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
        return bool(np.median(shares) > _MAX_RECOMPUTED_SHARE)

    def _doubtful(self, drawn: DrawnCurves) -> Bools:
        """Mark the draws' points at which single precision could change a count or the envelope."""
        assert self._screened is not None
        curve, bivariate, share = drawn
        pairs = self._pairs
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
            drawn = source(draws)
            curve, bivariate, share = drawn
            if self._screened is not None:
                self._screened.recompute(drawn, draws, self._doubtful(drawn))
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
        """Return the p-values and the simultaneous envelope, named as in the result."""
        curve, trace, bivariate, _, _ = np.split(tally.pvalues(self._alternative), self._cuts)
        curve, bivariate = self._pairs.lay_out(curve, bivariate)
        arrays = {"pvalue": curve, "pvalue_trace": trace.reshape(()), "pvalue_bivariate": bivariate}
        counts = np.array(np.split(tally.at_least, self._cuts)[3:])  # upper side, lower side
        unused = np.array([self._alternative == "less", self._alternative == "greater"])
        simultaneous = pvalue_from_count(
            counts[~unused].min(axis=0), tally.permutations, sides=self._sides
        )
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


def out_of_reach(rows: Floats, lags: Sequence[Sparse], traces: Floats, permutations: int) -> Floats:
    """Return 1 or −1 for traces so high or low that permuting would add nothing, and else 0.

    Cantelli's inequality bounds the tail by the exact mean and variance over all permutations.
    """
    norms, gram = np.einsum("ij,ij->i", rows, rows), min(rows, rows.T, key=len)
    fourth, sides = norms @ norms, np.zeros(len(lags))
    squares = np.sum((gram @ gram.T) ** 2) - fourth
    for index, weights in enumerate(lags):
        mean, second = mantel_moments(weights, -norms.sum(), squares, fourth)
        variance = max(second - mean**2, 1e-9 * second)
        if variance / (variance + (traces[index] - mean) ** 2) < _MAX_CHANCE_REACHED / (
            permutations + 1
        ):
            sides[index] = np.sign(traces[index] - mean)
    return sides


class TraceStatistic(Statistic):
    """The trace Σ w dᵢ·dⱼ for each lag of a correlogram, for curves without gaps.

    The squares of all the rows d sum to about 1.
    """

    def __init__(
        self, rows: Floats, lags: Sequence[Sparse], traces: Floats, null: Null, permutations: int
    ) -> None:
        self.n_regions = len(rows)
        self.observed = traces
        self.tolerance = TIE
        self._samplers = [NullSampler(null, each) for each in lags]
        self._flips = null.keeps_places
        self._products = InnerProducts(self._samplers[0].table(rows)[: len(rows)])
        self._links = [sparse.triu(each + each.T, format="csr").tocoo() for each in lags]
        norms = np.linalg.norm(self._products.rows, axis=1)
        self._margins = [TIE + ROUNDING * norms @ (links @ norms) for links in self._links]
        sums = self._samplers[0].n_sums
        self.batch = int(np.clip(2**19 // len(rows), 16, 64))
        self.batch = max(1, min(self.batch, 2**23 // (len(rows) * (sums + 1))))
        count = sum(links.nnz for links in self._links)
        self.flops = InnerProducts.flops(rows.shape, count, permutations)
        if self._flips:  # the curves stay, so each link's product is known beforehand
            for links in self._links:
                links.data *= self._products.exact(links.row, links.col)
            self._links, self.flops = [links.tocsr() for links in self._links], 40 * count
        self.flops += len(lags) * (500 * len(rows) + 3 * rows.size * sums)

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Ints]:
        return self._samplers[0].draws(seed, start, stop, self.batch)

    def _look_up_traces(self, links: Sparse, drawn_rows: Ints) -> Floats:
        total = np.zeros(drawn_rows.shape[1])
        for part in blocks(links.nnz, LOOKUPS / drawn_rows.shape[1]):
            pair = (
                drawn_rows.take(links.row[part], axis=0),
                drawn_rows.take(links.col[part], axis=0),
            )
            total += links.data[part] @ self._products.lookup(*pair)
        return total

    def _traces_of_lag(self, index: int, draws: Ints, drawn_rows: Ints) -> Floats:
        """Return each draw's trace at one lag. Near ties are computed again in double precision."""
        rows, links, sampler = self._products.rows, self._links[index], self._samplers[index]
        shift = np.zeros(len(draws))
        if sampler.recentres:
            shares = sampler.shares(draws)
            sums = (shares.reshape(-1, len(rows)) @ rows).reshape(*shares.shape[:2], -1, 1)
            shift = sampler.recentring(sums).sum(axis=(1, 2, 3))
        if self._flips:
            signs = np.where(drawn_rows < len(rows), 1.0, -1.0)
            return (np.einsum("ib,ib->b", signs, links @ signs) + shift) * sampler.gain
        traces = self._look_up_traces(links, drawn_rows) + shift
        for draw in np.flatnonzero(abs(traces - self.observed[index]) <= self._margins[index]):
            permuted = rows[draws[draw]]
            traces[draw] = np.vdot(permuted, links @ permuted) + shift[draw]
        return traces

    def evaluator(self) -> Callable[[Ints], Floats]:
        def evaluate(draws: Ints) -> Floats:
            drawn_rows = np.ascontiguousarray(draws.T, dtype=np.int32)  # regions by draws
            lags = range(len(self._links))
            return np.column_stack(
                [self._traces_of_lag(index, draws, drawn_rows) for index in lags]
            )

        return evaluate
