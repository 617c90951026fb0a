"""The Gaussian null of the Moran curves: a process along `t`, with a correction for skewness."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.centred_curves import CentredCurves, quotient
from xr_mfaspca._math.observed_pairs import ObservedPairs
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.permutation.gaussian import Traces, warn_if_strained
from xr_mfaspca._math.permutation.nulls import Null

MOST_POINTS = 5_000  # the covariance is points by points


def _gram(curves: CentredCurves, first: int, second: int) -> Floats:
    """Return Σᵢ zᵢ(s) zᵢ(t) for two variables, about their plain means."""
    left, right = curves.coefficients[first], curves.coefficients[second]
    gram = left.T @ right - np.outer(left.sum(axis=0), right.mean(axis=0))
    for variable in (second, first):
        gram = curves.functions[variable].curves(gram).T
    return gram


class GaussianCurves:
    """The curve is drawn as a whole. Bivariate values are tested one by one, and drawn so too.

    With gaps it is the limit of `ResampledCurves`, in which every draw has the expected pairs.
    """

    def __init__(self, pairs: ObservedPairs, null: Null) -> None:
        curves, weights = pairs.curves, pairs.weights
        n, points, count = curves.n_regions, curves.n_points, curves.n_variables
        if points > MOST_POINTS:
            raise InputError(
                f"moran with null='gaussian' takes up to {MOST_POINTS:,} points, and there are "
                f"{points:,}. Average them, as with .coarsen(), or use null='permutation'."
            )
        traces = Traces.of(((weights + weights.T) / 2).tocsr(), null)
        scales = np.sqrt(pairs.null_factors)  # applied before any square, which could overflow
        covariance, at_point = np.zeros((points, points)), np.empty((points, count, count))
        for first, second in itertools.combinations_with_replacement(range(count), 2):
            gram = _gram(curves, first, second)
            at_point[:, first, second] = at_point[:, second, first] = gram.diagonal()
            gram *= np.outer(scales[:, first], scales[:, second])
            covariance += gram**2 if first == second else gram**2 + gram.T**2
        covariance *= 2 * traces.second / n**2
        deviation = np.sqrt(np.where(pairs.defined, covariance.diagonal(), 1))
        values, vectors = np.linalg.eigh(covariance / np.outer(deviation, deviation))
        self._root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        shares = np.linalg.eigvalsh(at_point * scales[:, :, None] * scales[:, None, :])
        self._skewness = 8 * traces.third * np.sum(shares**3, axis=1) / (n * deviation) ** 3
        mean = traces.first / (n - 1)
        self.moments: tuple[Floats | float, Floats] = mean * pairs.null_mean, deviation

        roots = np.sqrt(np.einsum("taa->ta", at_point).clip(0))
        norms = roots[:, :, None] * roots[:, None, :]
        correlation = quotient(at_point, norms).clip(-1, 1)
        one_way = ((weights - weights.T) / 2).power(2).sum()
        variance = traces.second * (1 + correlation**2) + one_way * (1 - correlation**2)
        self._pairs = correlation * mean, np.sqrt(variance) / n
        self._share = None if curves.seen is None else pairs.expected_share
        if self._share is not None:
            gain = quotient(norms * pairs.inverse_norms, np.sqrt(pairs.share * self._share))
            self._pairs = mean * pairs.scaled(pairs.null_products)[1], gain * self._pairs[1]

        fourth = sum(
            np.sum(np.sum((curves.block(rows) * scales) ** 2, axis=2) ** 2, axis=0)
            for rows in curves.row_blocks()
        )
        spread = quotient(n * fourth, np.sum(scales**2 * curves.squares, axis=1) ** 2) - 1
        warn_if_strained(traces, n, 1, float(np.quantile(spread[pairs.defined], 0.9)))
        self.batch, self.flops = 64, points * (8 * points + 2000 * count**2)

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Floats]:
        return streams.uniforms(seed, len(self._root) + self._pairs[0][0].size, start, stop, batch)

    def evaluator(self) -> Callable[[Floats], tuple[Floats, Floats, Floats | None]]:
        (mean, deviation), points = self.moments, len(self._root)

        def evaluate(draws: Floats) -> tuple[Floats, Floats, Floats | None]:
            normals = ndtri(draws)
            process = (normals[:, None, :points] @ self._root)[:, 0]
            curve = mean + deviation * (process + self._skewness * (process**2 - 1) / 6)
            pairs = normals[:, points:].reshape(-1, 1, *self._pairs[0].shape[1:])
            if pairs[0].size == 1:
                return curve, curve[..., None, None], self._share
            return curve, self._pairs[0] + self._pairs[1] * pairs, self._share

        return evaluate
