"""The Gaussian null, which approximates permutation on maps of many regions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._math.arrays import Floats, Sparse, fixed_signs, quotient
from xr_mfaspca._math.modes import spatial_covariance
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.permutation.engine import BATCH_VALUES
from xr_mfaspca._math.permutation.nulls import Null

_MIN_REGIONS = 100
_MIN_PROBES = 16
MAX_POINTS = 5_000  # the covariance is points by points


class Traces(NamedTuple):
    """The traces of the powers of a symmetric W, once that is centred on both sides."""

    first: float
    second: float
    third: float
    fourth: float
    stars: float  # Σᵢ (Σⱼ w²)², relative to `second`²
    links: float  # Σ w⁴, likewise

    @classmethod
    def from_weights(cls, weights: Sparse, null: Null) -> Traces:
        """Compute the first two traces exactly, and estimate the third and the fourth."""
        n = weights.shape[0]
        if n < _MIN_REGIONS:
            raise InputError(
                f"null='gaussian' needs at least {_MIN_REGIONS} regions, and there are {n}. Use "
                "null='permutation', which is exact, and quick for so few."
            )
        left, right = null.weighting.projection(n)
        lagged = weights @ left
        # The centred W is W − right edgeᵀ − edge rightᵀ.
        edge = lagged - right @ (left.T @ lagged) / 2
        squares, mixed = weights.power(2).sum(axis=1), right.T @ edge
        second = squares.sum() - 4 * np.vdot(right, weights @ edge) + 2 * np.vdot(mixed, mixed.T)
        second += 2 * np.vdot(right.T @ right, edge.T @ edge)
        space = null.weighting.residual_space  # its terms took away some of the variance
        gain = 1.0 if space is None else (n - 1) / (n - space.basis.shape[1])

        def times(x: Floats) -> Floats:
            return gain * (weights @ x - right @ (edge.T @ x) - edge @ (right.T @ x))

        # The higher traces are corrections, so Hutchinson's estimate of them is enough.
        count = max(_MIN_PROBES, 2**17 // n)
        third = fourth = 0.0
        for probes in np.array_split(fixed_signs(n, count), max(1, n // 2**17), axis=1):
            once = times(probes)
            twice = times(once)
            third, fourth = third + np.vdot(once, twice), fourth + np.vdot(twice, twice)
        return cls(
            float(-2 * gain * mixed.trace()),
            float(gain**2 * second),
            float(third / count),
            float(fourth / count),
            float(squares @ squares / second**2),
            float(np.sum(weights.data**4) / second**2),
        )


def _warn_if_inaccurate(traces: Traces, n: int, dimensions: float, spread: float) -> None:
    """Warn outside the range in which simulation shows the level to hold.

    `dimensions` is the effective number of components, and `spread` the variance of the regions'
    squared norms over their squared mean.
    """
    excess, heaviness = max(0, spread - 2 / dimensions), traces.fourth / traces.second**2
    # A skewed spectrum ends abruptly below, which the Wishart matrices' does not.
    lopsided = traces.third**2 / traces.second**3 * dimensions**1.5 > 1 / 3
    if n < 400 or n < 15 * dimensions:
        cause = f"{n:,} regions are too few for these curves"
    elif lopsided or heaviness * dimensions > 0.5 or heaviness > 0.05:
        cause = "each region has too many neighbours for curves of so many components"
    elif (
        excess * traces.stars * dimensions ** (5 / 3) > 0.1
        or (1 + spread) ** 2 * traces.links > 0.1
    ):
        cause = "a few regions vary far more than the rest"
    else:
        return
    warn(f"The p-values of null='gaussian' may be off, because {cause}. Use null='permutation'.")


class GaussianForms:
    """Draws CᵀWC from its limit for many regions, with the interface of `QuadraticForms`.

    For normal rows of unit variance, CᵀWC is Σ μ ggᵀ over W's eigenvalues μ, with independent
    normal vectors g. A difference of two Wishart matrices has the same first four cumulants. The
    third matters wherever neighbours form triangles, as on maps and queen lattices.
    """

    def __init__(self, columns: Floats, weights: Sparse, null: Null) -> None:
        n, size = columns.shape
        traces = Traces.from_weights(weights, null)
        self._observed = spatial_covariance(columns, weights)
        centred = columns - columns.mean(axis=0)
        covariance = centred.T @ centred / n
        variances, axes = np.linalg.eigh(covariance)
        norms, shares = np.einsum("ij,ij->i", centred, centred), variances / variances.sum()
        _warn_if_inaccurate(traces, n, 1 / (shares @ shares), np.var(norms / norms.mean()))

        # Permuting keeps CᵀC as it is, which takes 2 second² / n off the fourth cumulant.
        second, third = traces.second, traces.third
        step = np.sqrt(
            max((traces.fourth - 2 * second**2 / n) / second, (third / second) ** 2, 1e-8 * second)
        )
        self._freedom = np.maximum(second / step**2 + np.array([1, -1]) * third / step**3, 0) / 2
        self._root = (axes * np.sqrt(step * variances.clip(0))) @ axes.T
        shift = traces.first * n / (n - 1) - step * (self._freedom[0] - self._freedom[1])
        self._shift = shift * covariance
        self.batch = max(512 // size + 1, BATCH_VALUES // (4 * size**2))
        self.flops = size**2 * (8 * size + 1000) + 200_000 * size

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Floats]:
        size = len(self._root)
        return nulls.draw_uniforms(seed, size * (size + 1), start, stop, batch)

    def observed(self) -> Floats:
        return (self._observed + self._observed.T)[None] / 2

    def _wishart(self, normals: Floats, uniforms: Floats, freedom: float) -> Floats:
        """Bartlett's construction, from the normals below the diagonal."""
        index = np.arange(len(self._root))
        left = freedom - index
        triangle = np.tril(normals, -1) * np.sqrt(left.clip(0, 1))
        squares = 2 * gammaincinv(np.maximum(left, 1e-9) / 2, uniforms)
        triangle[:, index, index] = np.sqrt(squares)
        half = self._root @ triangle
        return half @ half.transpose(0, 2, 1)

    def evaluator(self) -> Callable[[Floats], Floats]:
        size = len(self._root)

        def evaluate(draws: Floats) -> Floats:
            square, spare = draws[:, size:].reshape(-1, size, size), draws[:, :size]
            normals = ndtri(square)
            forms = self._wishart(normals, square.diagonal(axis1=1, axis2=2), self._freedom[0])
            forms -= self._wishart(normals.transpose(0, 2, 1), spare, self._freedom[1])
            return forms + self._shift

        return evaluate


def _gram(curves: ObservedCurves, first: int, second: int) -> Floats:
    """Return Σᵢ zᵢ(s) zᵢ(t) for two variables, about their plain means."""
    left, right = curves.coefficients[first], curves.coefficients[second]
    gram = left.T @ right - np.outer(left.sum(axis=0), right.mean(axis=0))
    for variable in (second, first):
        gram = curves.functions[variable].curves(gram).T
    return gram


class GaussianCurves:
    """Draws the Moran curve as a Gaussian process along `t`, with a correction for skewness.

    The bivariate values are tested one by one, so they are drawn one by one. With gaps, this is the
    limit of `ResampledCurves` in which every draw has the expected number of pairs.
    """

    def __init__(self, pairs: ObservedPairs, null: Null) -> None:
        curves, weights = pairs.curves, pairs.weights
        n, points, count = curves.n_regions, curves.n_points, curves.n_variables
        if points > MAX_POINTS:
            raise InputError(
                f"moran with null='gaussian' takes up to {MAX_POINTS:,} points, and there are "
                f"{points:,}. Average them, as with .coarsen(), or use null='permutation'."
            )
        traces = Traces.from_weights(((weights + weights.T) / 2).tocsr(), null)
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
            self._pairs = mean * pairs.normalise(pairs.null_products)[1], gain * self._pairs[1]

        fourth = sum(
            np.sum(np.sum((curves.block(rows) * scales) ** 2, axis=2) ** 2, axis=0)
            for rows in curves.row_blocks()
        )
        spread = quotient(n * fourth, np.sum(scales**2 * curves.squares, axis=1) ** 2) - 1
        _warn_if_inaccurate(traces, n, 1, float(np.quantile(spread[pairs.defined], 0.9)))
        self.batch, self.flops = 64, points * (8 * points + 2000 * count**2)

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Floats]:
        return nulls.draw_uniforms(
            seed, len(self._root) + self._pairs[0][0].size, start, stop, batch
        )

    def evaluator(self) -> Callable[[Floats], tuple[Floats, Floats, Floats | None]]:
        mean, deviation = self.moments
        points = len(self._root)

        def evaluate(draws: Floats) -> tuple[Floats, Floats, Floats | None]:
            normals = ndtri(draws)
            process = (normals[:, None, :points] @ self._root)[:, 0]
            curve = mean + deviation * (process + self._skewness * (process**2 - 1) / 6)
            pairs = normals[:, points:].reshape(-1, 1, *self._pairs[0].shape[1:])
            if pairs[0].size == 1:
                return curve, curve[..., None, None], self._share
            return curve, self._pairs[0] + self._pairs[1] * pairs, self._share

        return evaluate
