"""Each region's share of the functional Moran's I, tested by conditional permutation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.stats import false_discovery_control

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation.tally import BATCH_VALUES, Statistic, Tally


def local_curves(curves: CentredCurves, weights: Sparse) -> Floats:
    """Return zᵢ·(Wz)ᵢ / Σ‖z‖², regions by points; NaN where Moran's I is undefined."""
    local = np.empty((curves.n_regions, curves.n_points))
    for rows in curves.row_blocks():
        links = weights[rows]
        lagged = curves.values([links @ matrix for matrix in curves.coefficients])
        local[rows] = np.sum(curves.block(rows) * lagged, axis=2)
    local *= np.where(curves.inverse_total > 0, curves.inverse_total, np.nan)
    return local


def _embedded(curves: CentredCurves) -> Floats:
    """Return rows dᵢ with dᵢ·dⱼ = ∫ zᵢ·zⱼ / Σ‖z‖², in no more columns than C has."""
    root = np.sqrt(curves.quadrature * curves.inverse_total)
    if not curves.smoothed:
        return (curves.block(slice(None)) * root[:, None]).reshape(curves.n_regions, -1)
    return np.hstack(
        [
            matrix @ np.linalg.qr(root[:, None] * curves.functions(index)).R.T
            for index, matrix in enumerate(curves.coefficients)
        ]
    )


class LocalStatistic(Statistic):
    """Per region, its own curve times the lag of other regions' curves dealt at random.

    One permutation serves all regions. Where it would hand region i's own curve to a neighbour
    of i, that neighbour takes the curve dealt to i instead. The swap makes each region's draw
    uniform over the permutations that hold it in place, at a cost linear in the links.
    """

    def __init__(self, curves: CentredCurves, weights: Sparse) -> None:
        self._rows, self._weights = _embedded(curves), weights
        self.n_regions, size = self._rows.shape
        self._focal = np.repeat(np.arange(self.n_regions), np.diff(weights.indptr))
        self.batch = max(1, BATCH_VALUES // max(self._rows.size, weights.nnz))
        self.flops = 8 * (size + 8) * (weights.nnz + 8 * self.n_regions)
        self.observed = self.unpermuted()
        norms = np.linalg.norm(self._rows, axis=1)
        self.tolerance = 1e-12 * norms * norms.max()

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

    def pvalues(self, tally: Tally, alternative: str) -> tuple[Floats, Floats]:
        """Return raw and Benjamini-Hochberg p-values. An island has no test, and gets NaN."""
        linked = np.diff(self._weights.indptr) > 0
        raw, adjusted = np.full((2, self.n_regions), np.nan)
        raw[linked] = tally.pvalues(alternative)[linked]
        adjusted[linked] = false_discovery_control(raw[linked], method="bh")
        return raw, adjusted


def permutations_to_pass(tested: int, alpha: float, sides: int) -> int:
    """Return how many permutations let one region alone pass at the smallest possible p-value."""
    return math.ceil(sides * tested / alpha * (1 + 1e-12))
