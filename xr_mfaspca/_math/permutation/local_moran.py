"""Each region's share of the functional Moran's I, tested by conditional permutation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.stats import false_discovery_control

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, blocks, leading_signs
from xr_mfaspca._math.bases.shared import right_vectors
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation.tally import BATCH_VALUES, Statistic


def local_curves(curves: CentredCurves, inverse_total: Floats, *matrices: Floats) -> Floats:
    """Return zᵢ·(Wz)ᵢ / Σ‖z‖², rows by points; NaN where Moran's I is undefined.

    `matrices` are each variable's coefficients, and then each one's lagged coefficients.
    """
    count, local = len(curves.variables), np.empty((len(matrices[0]), curves.n_points))
    for rows in blocks(len(local), 2**18 / (curves.n_points * count)):
        parts = [matrix[rows] for matrix in matrices]
        local[rows] = np.sum(curves.values(parts[:count]) * curves.values(parts[count:]), axis=2)
    local *= np.where(inverse_total > 0, inverse_total, np.nan)
    return local


class LocalStatistic(Statistic):
    """Per region, its own curve times the lag of other regions' curves dealt at random.

    One permutation serves all regions. Where it would hand region i's own curve to a neighbour
    of i, that neighbour takes the curve dealt to i instead. The swap makes each region's draw
    uniform over the permutations that hold it in place, at a cost linear in the links.
    """

    def __init__(self, curves: CentredCurves, weights: Sparse) -> None:
        self._rows, self._weights = curves.embedded, weights
        self.n_regions, size = self._rows.shape
        self._focal = np.repeat(np.arange(self.n_regions), np.diff(weights.indptr))
        self.batch = max(1, BATCH_VALUES // max(self._rows.size, weights.nnz))
        self.flops = 8 * (size + 8) * (weights.nnz + 8 * self.n_regions)
        self.observed = np.einsum("ij,ij->i", self._rows, weights @ self._rows)
        norms = np.linalg.norm(self._rows, axis=1)
        self.tolerance = (
            1e-12 * norms * norms.max() * (1 if curves.masses is None else curves.masses)
        )

    def evaluator(self) -> Callable[[Ints], Floats]:
        rows, weights = self._rows, self._weights

        def evaluate(orders: Ints) -> Floats:
            dealt = rows.take(orders.T, axis=0)  # regions, permutations, columns
            lagged = (weights @ dealt.reshape(len(rows), -1)).reshape(dealt.shape)
            draw, link = np.nonzero(orders.take(weights.indices, axis=1) == self._focal)
            region = self._focal[link]
            lagged[region, draw] += weights.data[link, None] * (dealt[region, draw] - rows[region])
            return np.einsum("ibk,ik->bi", lagged, rows)

        return evaluate


def adjusted(pvalues: Floats) -> Floats:
    """Apply Benjamini and Hochberg's method. An island has no test, and keeps its NaN."""
    tested, found = ~np.isnan(pvalues), pvalues.copy()
    found[tested] = false_discovery_control(pvalues[tested], method="bh")
    return found


def above_mean(curves: CentredCurves) -> Bools:
    """Mark the regions that score high on the first principal component.

    That is turned so that its functions integrate to a positive number.
    """
    coefficients = np.hstack(curves.coefficients)
    leading = right_vectors(coefficients)[1][:, :1].T
    parts = np.split(leading, np.cumsum([part.shape[1] for part in curves.coefficients])[:-1], 1)
    function = curves.values(parts)[0] * curves.quadrature[:, None]
    balanced = abs(function.sum()) < 1e-9 * np.abs(function).sum()
    sign = leading_signs(function.reshape(1, -1))[0] if balanced else function.sum()
    return sign * coefficients @ leading[0] > 0


def permutations_to_pass(tested: int, alpha: float, sides: int) -> int:
    """Return how many permutations let one region alone pass at the smallest possible p-value."""
    return math.ceil(sides * tested / alpha * (1 + 1e-12))
