"""Functional Moran's I: the multivariate and bivariate curves, the trace, and their tests."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation.forms import QuadraticForms, is_dense
from xr_mfaspca._math.permutation.tally import BATCH_VALUES, Statistic, Tally, sides_of, tail

_TIE = 1e-11  # Moran's I is of order 1


class _FromCoefficients:
    """Cross-products per point, from the small matrix CᵀWC of each permutation."""

    def __init__(self, curves: CentredCurves, weights: Sparse) -> None:
        self._forms = QuadraticForms(np.hstack(curves.coefficients), weights, symmetric=False)
        self._functions = [curves.functions(index) for index in range(len(curves.variables))]
        self._stacked = np.hstack(self._functions)
        sizes = [functions.shape[1] for functions in self._functions]
        self._starts = np.cumsum([0, *sizes])
        self._membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        self.batch = max(1, min(self._forms.batch, BATCH_VALUES // self._stacked.size))
        self.flops = self._forms.flops + self._stacked.size * (2 * sum(sizes) + 20 * len(sizes))

    def evaluator(self) -> Callable[[Ints], Floats]:
        quadratic_forms = self._forms.evaluator()

        def cross_products(orders: Ints) -> Floats:
            forms, rows = quadratic_forms(orders), []
            for functions, start in zip(self._functions, self._starts, strict=False):
                terms = functions @ forms[:, start : start + functions.shape[1]]
                terms *= self._stacked
                rows.append(terms @ self._membership)
            return np.stack(rows, axis=2)

        return cross_products


class _FromValues:
    """Cross-products per point, from the curves: quicker where the basis saves little."""

    def __init__(self, curves: CentredCurves, weights: Sparse) -> None:
        self._values = curves.block(slice(None))
        self._weights = weights.toarray() if is_dense(weights) else weights
        self.batch = max(1, BATCH_VALUES // self._values.size)
        self.flops = self._values.size * (8 * weights.nnz / curves.n_regions + 60)

    def evaluator(self) -> Callable[[Ints], Floats]:
        def one(order: Ints) -> Floats:
            permuted = self._values.take(order, axis=0)
            lagged = (self._weights @ permuted.reshape(order.size, -1)).reshape(permuted.shape)
            return permuted.transpose(1, 2, 0) @ lagged.transpose(1, 0, 2)

        return lambda orders: np.array([one(order) for order in orders])


def null_moments(curves: CentredCurves, weights: Sparse) -> tuple[float, Floats]:
    """Return the mean and standard deviation of the curve over all n! permutations.

    The curve is Σ wᵢⱼ aᵢⱼ with aᵢⱼ = zᵢ·zⱼ / Σ‖z‖², so Mantel's (1967) formulas apply. They treat
    the observed order like any other, which keeps the simultaneous test exact, and need no
    second pass over the permutations.
    """
    n = curves.n_regions
    fourth = np.zeros(curves.n_points)
    gram = np.zeros((curves.n_points, len(curves.variables), len(curves.variables)))
    for rows in curves.row_blocks():
        z = curves.block(rows) * np.sqrt(curves.inverse_total)[:, None]
        fourth += np.sum(np.sum(z**2, axis=2) ** 2, axis=0)
        gram += z.transpose(1, 2, 0) @ z.transpose(1, 0, 2)
    symmetric = (weights + weights.T) / 2
    # For each matrix, off its diagonal: the sum, the sum of squares, and that of squared row sums.
    w0, w1, w2 = symmetric.sum(), np.sum(symmetric.data**2), np.sum(symmetric.sum(axis=1) ** 2)
    a0, a1, a2 = -1.0, np.sum(np.square(gram), axis=(1, 2)) - fourth, fourth
    pairs = float(n) * (n - 1)
    second = 2 * w1 * a1 / pairs + 4 * (w2 - w1) * (a2 - a1) / (pairs * (n - 2))
    if n > 3:
        second += (
            (w0**2 - 4 * w2 + 2 * w1) * (a0**2 - 4 * a2 + 2 * a1) / (pairs * (n - 2) * (n - 3))
        )
    mean = w0 * a0 / pairs
    variance = second - mean**2
    return mean, np.sqrt(np.where(variance > 1e-12 * np.abs(second), variance, 1))


class MoranStatistic(Statistic):
    """The curve, its trace, the bivariate curves, and the curve's studentised extremes.

    The last two blocks repeat each permutation's largest and (negated) smallest studentised
    value, to be compared with the observed value at every point.
    """

    def __init__(
        self,
        curves: CentredCurves,
        weights: Sparse,
        alternative: str,
        alpha: float,
        permutations: int,
    ) -> None:
        self.n_regions, points, count = curves.n_regions, curves.n_points, len(curves.variables)
        size = sum(matrix.shape[1] for matrix in curves.coefficients)
        compact = curves.smoothed and size**2 * (1 + points / self.n_regions) < 100 * points * count
        compact |= curves.smoothed and self.n_regions * points * count > 2**24
        self._source = (_FromCoefficients if compact else _FromValues)(curves, weights)
        self.batch = max(1, min(self._source.batch, BATCH_VALUES // (points * count**2)))
        self.flops = self._source.flops + 200 * points * count**2

        self._inverse_total, self._quadrature = curves.inverse_total, curves.quadrature
        roots = np.sqrt(curves.squares)
        norms = roots[:, :, None] * roots[:, None, :]
        self._inverse_norms = np.divide(1, norms, out=np.zeros(norms.shape), where=norms > 0)
        self._defined = self._inverse_total > 0
        self._mean, self._deviation = null_moments(curves, weights)
        self.length = float(self._quadrature.sum())

        self._alternative, self._sides = alternative, sides_of(alternative)
        self._cuts = np.cumsum([points, 1, norms.size, points])
        self.tracked = (int(self._cuts[2]), int(self._cuts[3]))
        most = int(alpha * (permutations + 1) / self._sides) + 1
        self.n_largest = int(
            np.sum(tail(np.arange(most), permutations, sides=self._sides) <= alpha)
        )

        curve, trace, bivariate, _, _ = np.split(self.unpermuted(), self._cuts)
        studentised = (curve - self._mean) / self._deviation
        self.observed = np.concatenate([curve, trace, bivariate, studentised, -studentised])
        self._studentised_tie = _TIE / self._deviation[self._defined].min()
        self.tolerance = np.full(self.observed.size, _TIE)
        self.tolerance[points] *= self.length
        self.tolerance[self._cuts[2] :] = self._studentised_tie

    def evaluator(self) -> Callable[[Ints], Floats]:
        cross_products = self._source.evaluator()

        def evaluate(orders: Ints) -> Floats:
            cross = cross_products(orders)  # permutations, points, variables, lagged variables
            curve = np.trace(cross, axis1=2, axis2=3) * self._inverse_total
            studentised = ((curve - self._mean) / self._deviation)[:, self._defined]
            extremes = np.column_stack([studentised.max(axis=1), -studentised.min(axis=1)])
            trace = np.sum(curve * self._quadrature, axis=1, keepdims=True)
            bivariate = (cross * self._inverse_norms).reshape(len(orders), -1)
            return np.hstack([curve, trace, bivariate, extremes.repeat(curve.shape[1], axis=1)])

        return evaluate

    def _laid_out(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        curve, trace, bivariate, _, _ = np.split(values, self._cuts)
        bivariate = np.where(
            self._inverse_norms > 0, bivariate.reshape(self._inverse_norms.shape), np.nan
        )
        return (
            np.where(self._defined, curve, np.nan),
            trace.reshape(()),
            np.moveaxis(bivariate, 0, -1),
        )

    def estimates(self) -> dict[str, Floats]:
        curve, trace, bivariate = self._laid_out(self.observed)
        return {
            "moran": curve,
            "trace": trace,
            "trace_mean": trace / self.length,
            "bivariate": bivariate,
        }

    def tests(self, tally: Tally) -> dict[str, Floats]:
        names = ("pvalue", "pvalue_trace", "pvalue_bivariate")
        arrays = dict(zip(names, self._laid_out(tally.pvalues(self._alternative)), strict=True))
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
        return arrays | {name: np.where(self._defined, row, np.nan) for name, row in band.items()}
