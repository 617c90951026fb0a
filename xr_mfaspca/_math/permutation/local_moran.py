"""The test of local Moran's I, by conditional permutation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import false_discovery_control

from xr_mfaspca._math.arrays import (
    Bools,
    Floats,
    Ints,
    distinct_rows,
    quotient,
)
from xr_mfaspca._math.local_moran import lag_products
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.permutation.engine import Statistic
from xr_mfaspca._math.permutation.kernels.lag_sums import ROUNDING, LagSums
from xr_mfaspca._math.weighting import RegionWeighting


def _rows_with_gaps(pairs: ObservedPairs, seen: Bools) -> list[Floats]:
    """Return rows whose inner products sum zᵢ zⱼ over the shared points, and count those points.

    The first array also subtracts the products' null mean, which centring makes negative.
    Points that are observed in the same regions share a column.
    """
    curves, seen = pairs.curves, seen.reshape(len(seen), -1)
    factors = (pairs.widths * pairs.inverse_total)[:, None] * (pairs.own_share > 0)
    overlap = (factors * pairs.squares).ravel() / len(seen)
    first, alike = distinct_rows(seen.T)
    masks = seen[:, first] * np.sqrt(np.bincount(alike, overlap))
    others = np.maximum(seen[:, first].sum(axis=0) - 1, 1)
    return [np.hstack([curves.embedded(factors), masks / np.sqrt(others)]), masks]


def rescale_to_overlap(sums: Sequence[Floats], overlap: Floats | None) -> Floats:
    """Rescale draws with gaps to the `overlap` that each region has with its real neighbours.

    The spread of a sum grows with the overlap if curves are smooth, and with its root if they are
    rough. The factor that widens the draw more is used. A draw with no overlap is NaN.
    """
    if overlap is None:
        return sums[0]
    ratio = overlap / np.where(sums[1] > 1e-9 * overlap, sums[1], np.nan)
    return sums[0] * np.maximum(ratio, np.sqrt(ratio))


class LocalStatistic(Statistic):
    """Each region's curve times the spatial lag of curves drawn from the other regions."""

    def __init__(self, pairs: ObservedPairs, weighting: RegionWeighting, permutations: int) -> None:
        curves, weights = pairs.curves, pairs.weights
        self.weights, self.n_regions = weights, curves.n_regions
        self.rows = [pairs.embedded] if curves.seen is None else _rows_with_gaps(pairs, curves.seen)
        self.observed = lag_products(self.rows[0], weights)
        self.overlap: Floats | None = None  # how much a region is observed with its neighbours
        self.tested = np.diff(weights.indptr) > 0
        if curves.seen is not None:
            self.overlap = lag_products(self.rows[1], weights)
            self.tested = self.overlap > 0
            self.skips_nan = True
        self._sums = [
            LagSums(rows, weights, permutations, tables=index + 1)
            for index, rows in enumerate(self.rows)
        ]
        self.batch = min(sums.batch for sums in self._sums)
        self.flops = sum(sums.flops for sums in self._sums)
        norms = np.linalg.norm(self.rows[0], axis=1)
        self.tolerance = 1e-12 * norms * norms.max()
        if curves.region_weights is not None:
            self.tolerance *= curves.region_weights
        if weighting.residual_space is not None:
            self._allow_for_covariates(weighting)

    def _allow_for_covariates(self, weighting: RegionWeighting) -> None:
        """Give residuals' statistics the mean and spread that those of plain curves would have.

        A regression makes neighbours' residuals correlate negatively, most where it has leverage.
        """
        (slope, variance), (plain_slope, plain_variance) = (
            each.projection(self.n_regions).lag_moments(self.weights)
            for each in (weighting, replace(weighting, residual_space=None))
        )
        values = self.rows[0]
        if self.overlap is not None:  # drop the columns that subtract the null mean
            values = values[:, : -self.rows[1].shape[1]]
        squares = np.einsum("ij,ij->i", values, values)
        centre = plain_slope * squares if self.overlap is None else 0  # gappy rows are centred
        departure = self.observed - centre - (slope - plain_slope) * squares
        self.tested = self.tested & (variance > 1e-9 * plain_variance)
        self.observed = centre + departure * np.sqrt(quotient(plain_variance, variance))

    def evaluator(self) -> Callable[[Ints], Floats]:
        def evaluate(orders: Ints) -> Floats:
            sums = [each(orders) for each in self._sums]
            values = rescale_to_overlap(sums, self.overlap)
            error = rescale_to_overlap([self._sums[0].error, *sums[1:]], self.overlap)
            if self.overlap is not None and self._sums[1].looks_up:
                # An overlap sums positive terms, so its error is relative.
                error = error + ROUNDING * abs(values)
            if error.any():
                near = (abs(values - self.observed) <= error + self.tolerance) & self.tested
                draw, region = np.nonzero(near)
                sums = [each.exact(orders, draw, region) for each in self._sums]
                values[near] = rescale_to_overlap(
                    sums, None if self.overlap is None else self.overlap[region]
                )
            return values

        return evaluate


def adjust_for_fdr(pvalues: Floats) -> Floats:
    """Apply Benjamini and Hochberg's method. An island has no test, and keeps its NaN."""
    tested, found = ~np.isnan(pvalues), pvalues.copy()
    found[tested] = false_discovery_control(pvalues[tested], method="bh")
    return found


def permutations_to_pass(tested: int, alpha: float, sides: int) -> int:
    """Return how many permutations let one region alone pass at the smallest possible p-value."""
    return math.ceil(sides * tested / alpha * (1 + 1e-12))
