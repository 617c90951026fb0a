"""The Gaussian null of the Moran curves: a process along `t`, with a correction for skewness."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.permutation.gaussian import Traces, warn_if_strained
from xr_mfaspca._math.permutation.nulls import Null

_MOST_POINTS = 5_000  # the covariance is points by points


def _gram(curves: CentredCurves, first: int, second: int) -> Floats:
    """Return Σᵢ zᵢ(s) zᵢ(t) for two variables, about their plain means."""
    left, right = curves.coefficients[first], curves.coefficients[second]
    gram = left.T @ right - np.outer(left.sum(axis=0), right.mean(axis=0))
    for variable in (second, first):
        gram = curves.of_variable(variable, gram).T
    return gram


class GaussianCurves:
    """The curve is drawn as a whole. Bivariate values are tested one by one, and drawn so too."""

    def __init__(self, curves: CentredCurves, weights: Sparse, null: Null) -> None:
        n, points, count = curves.n_regions, curves.n_points, len(curves.variables)
        if points > _MOST_POINTS:
            raise InputError(
                f"moran with null='gaussian' takes up to {_MOST_POINTS:,} points, and there are "
                f"{points:,}. Average them, as with .coarsen(), or use null='permutation'."
            )
        traces = Traces.of(((weights + weights.T) / 2).tocsr(), null)
        covariance, at_point = np.zeros((points, points)), np.empty((points, count, count))
        for first, second in itertools.combinations_with_replacement(range(count), 2):
            gram = _gram(curves, first, second)
            at_point[:, first, second] = at_point[:, second, first] = gram.diagonal()
            covariance += gram**2 if first == second else gram**2 + gram.T**2
        inverse = curves.inverse_total
        covariance *= np.outer(inverse, inverse) * 2 * traces.second / n**2
        deviation = np.sqrt(np.where(inverse > 0, covariance.diagonal(), 1))
        values, vectors = np.linalg.eigh(covariance / np.outer(deviation, deviation))
        self._root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        shares = np.linalg.eigvalsh(at_point * inverse[:, None, None])
        self._skewness = 8 * traces.third * np.sum(shares**3, axis=1) / (n * deviation) ** 3
        self.moments = traces.first / (n - 1), deviation

        roots = np.sqrt(np.einsum("taa->ta", at_point))
        norms = np.maximum(roots[:, :, None] * roots[:, None, :], 1e-300)
        correlation = (at_point / norms).clip(-1, 1)
        one_way = ((weights - weights.T) / 2).power(2).sum()
        variance = traces.second * (1 + correlation**2) + one_way * (1 - correlation**2)
        self._pairs = correlation * self.moments[0], np.sqrt(variance) / n

        fourth = sum(
            np.sum(np.sum(curves.block(rows) ** 2, axis=2) ** 2, axis=0)
            for rows in curves.row_blocks()
        )
        spread = n * fourth * inverse**2 - 1
        warn_if_strained(traces, n, 1, float(np.quantile(spread[inverse > 0], 0.9)))
        self.batch, self.flops = 64, points * (8 * points + 2000 * count**2)

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Floats]:
        return streams.uniforms(seed, len(self._root) + self._pairs[0][0].size, start, stop, batch)

    def evaluator(self) -> Callable[[Floats], tuple[Floats, Floats]]:
        (mean, deviation), points = self.moments, len(self._root)

        def evaluate(draws: Floats) -> tuple[Floats, Floats]:
            normals = ndtri(draws)
            process = (normals[:, None, :points] @ self._root)[:, 0]
            curve = mean + deviation * (process + self._skewness * (process**2 - 1) / 6)
            pairs = normals[:, points:].reshape(-1, 1, *self._pairs[0].shape[1:])
            if pairs[0].size == 1:
                return curve, curve[..., None, None]
            return curve, self._pairs[0] + self._pairs[1] * pairs

        return evaluate
