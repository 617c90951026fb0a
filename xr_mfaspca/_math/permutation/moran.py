"""Functional Moran's I: the multivariate and bivariate curves, the trace, and their tests."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xr_mfaspca._math.arrays import Draws, Floats, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation.cross_products import (
    FromCoefficients,
    FromValues,
    as_observed,
    cross_products,
)
from xr_mfaspca._math.permutation.gaussian_curves import GaussianCurves
from xr_mfaspca._math.permutation.nulls import Dealing, Null
from xr_mfaspca._math.permutation.tally import BATCH_VALUES, Statistic, Tally, sides_of, tail

_TIE = 1e-11  # Moran's I is of order 1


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


def flip_moments(curves: CentredCurves, weights: Sparse) -> tuple[float, Floats]:
    """Return about the mean and standard deviation of the curve over all flips of sign."""
    n, squared = curves.n_regions, ((weights + weights.T) / 2).power(2)
    variance = np.zeros(curves.n_points)
    for points in curves.point_blocks():
        z = curves.block(points=points) * np.sqrt(curves.inverse_total[points])[:, None]
        for variable in range(z.shape[2]):
            pairs = (z[..., variable:] * z[..., [variable]]).reshape(n, -1)
            terms = np.sum(pairs * (squared @ pairs), axis=0).reshape(z.shape[1], -1)
            variance[points] += 4 * terms.sum(axis=1) - 2 * terms[:, 0]
    return -weights.sum() / (n * (n - 1)), np.sqrt(np.where(variance > 1e-30, variance, 1))


class MoranCurves:
    """The curve, its trace and the bivariate curves, end to end in `observed`."""

    def __init__(self, curves: CentredCurves, weights: Sparse) -> None:
        self._inverse_total, self._quadrature = curves.inverse_total, curves.quadrature
        roots = np.sqrt(curves.squares)
        norms = roots[:, :, None] * roots[:, None, :]
        self._inverse_norms = np.divide(1, norms, out=np.zeros(norms.shape), where=norms > 0)
        self._defined = self._inverse_total > 0
        self.length = float(self._quadrature.sum())
        self._cuts = np.cumsum([curves.n_points, 1, norms.size, curves.n_points])
        self.observed = self._row(*self._curves(as_observed(curves, weights)[None]))[0]

    def _curves(self, cross: Floats) -> tuple[Floats, Floats]:
        """Scale cross-products, given as draws by points by variables by lagged variables."""
        return np.trace(cross, axis1=2, axis2=3) * self._inverse_total, cross * self._inverse_norms

    def _row(self, curve: Floats, bivariate: Floats) -> Floats:
        trace = np.sum(curve * self._quadrature, axis=1, keepdims=True)
        return np.hstack([curve, trace, bivariate.reshape(len(curve), -1)])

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


class MoranStatistic(MoranCurves, Statistic):
    """The curves, and two more blocks for the simultaneous test.

    Those repeat each draw's largest and (negated) smallest studentised value, to be compared with
    the observed value at every point.
    """

    def __init__(
        self,
        curves: CentredCurves,
        weights: Sparse,
        null: Null,
        alternative: str,
        alpha: float,
        permutations: int,
    ) -> None:
        super().__init__(curves, weights)
        self.n_regions, points, count = curves.n_regions, curves.n_points, len(curves.variables)
        self._source: GaussianCurves | FromCoefficients | FromValues
        if not null.resamples:
            self._source = GaussianCurves(curves, weights, null)
            self._mean, self._deviation = self._source.moments
        else:
            self._source = cross_products(curves, weights, null)
            moments = flip_moments if null.keeps_places else null_moments
            self._mean, self._deviation = moments(curves, weights)
        self._dealing = Dealing(null, weights)
        self.batch = max(1, min(self._source.batch, BATCH_VALUES // (points * count**2)))
        self.flops = self._source.flops + 200 * points * count**2

        self._alternative, self._sides = alternative, sides_of(alternative)
        self.tracked = (int(self._cuts[2]), int(self._cuts[3]))
        most = int(alpha * (permutations + 1) / self._sides) + 1
        self.n_largest = int(
            np.sum(tail(np.arange(most), permutations, sides=self._sides) <= alpha)
        )
        studentised = (self.observed[:points] - self._mean) / self._deviation
        self.observed = np.concatenate([self.observed, studentised, -studentised])
        self._studentised_tie = _TIE / self._deviation[self._defined].min()
        self.tolerance = np.full(self.observed.size, _TIE)
        self.tolerance[points] *= self.length
        self.tolerance[self._cuts[2] :] = self._studentised_tie

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        source = self._source if isinstance(self._source, GaussianCurves) else self._dealing
        return source.draws(seed, start, stop, self.batch)

    def evaluator(self) -> Callable[[Draws], Floats]:
        source: Callable[[Draws], Any] = self._source.evaluator()
        scaled = isinstance(self._source, GaussianCurves)

        def evaluate(draws: Draws) -> Floats:
            curve, bivariate = source(draws) if scaled else self._curves(source(draws))
            studentised = ((curve - self._mean) / self._deviation)[:, self._defined]
            extremes = np.column_stack([studentised.max(axis=1), -studentised.min(axis=1)])
            return np.hstack([self._row(curve, bivariate), extremes.repeat(curve.shape[1], axis=1)])

        return evaluate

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
