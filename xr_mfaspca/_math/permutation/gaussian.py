"""The Gaussian null: what the permuted CᵀWC tends to with many regions, at no cost per region.

For normal rows of unit variance, CᵀWC is Σ μ ggᵀ over W's eigenvalues μ, with independent normal
vectors g. A difference of two Wishart matrices has the same first four cumulants. The third
matters wherever neighbours form triangles, as on maps and queen lattices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._math.arrays import Floats, Sparse, fixed_signs
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._math.permutation.tally import BATCH_VALUES
from xr_mfaspca._math.spatial_covariance import spatial_covariance

LEAST_REGIONS = 100
_PROBES = 16


class Traces(NamedTuple):
    """The traces of the powers of a symmetric W, once that is centred on both sides."""

    first: float
    second: float
    third: float
    fourth: float
    stars: float  # Σᵢ (Σⱼ w²)², relative to `second`²
    links: float  # Σ w⁴, likewise

    @classmethod
    def of(cls, weights: Sparse, null: Null) -> Traces:
        n = weights.shape[0]
        if n < LEAST_REGIONS:
            raise InputError(
                f"null='gaussian' needs at least {LEAST_REGIONS} regions, and there are {n}. Use "
                "null='permutation', which is exact, and quick for so few."
            )
        left, right = null.weighting.projection(n)
        lagged = weights @ left
        edge = (
            lagged - right @ (left.T @ lagged) / 2
        )  # the centred W: W − right edgeᵀ − edge rightᵀ
        squares, mixed = weights.power(2).sum(axis=1), right.T @ edge
        second = squares.sum() - 4 * np.vdot(right, weights @ edge) + 2 * np.vdot(mixed, mixed.T)
        second += 2 * np.vdot(right.T @ right, edge.T @ edge)
        space = null.weighting.residual_space  # its terms took away some of the variance
        gain = 1.0 if space is None else (n - 1) / (n - space.basis.shape[1])

        def times(x: Floats) -> Floats:
            return gain * (weights @ x - right @ (edge.T @ x) - edge @ (right.T @ x))

        # The higher traces are corrections, so Hutchinson's estimate of them is enough.
        count, third, fourth = max(_PROBES, 2**17 // n), 0.0, 0.0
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


def warn_if_strained(traces: Traces, n: int, dimensions: float, spread: float) -> None:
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
    """Draws CᵀWC from the Gaussian null, with the interface of `QuadraticForms`."""

    def __init__(self, columns: Floats, weights: Sparse, null: Null) -> None:
        (n, size), traces = columns.shape, Traces.of(weights, null)
        self._observed = spatial_covariance(columns, weights)
        centred = columns - columns.mean(axis=0)
        covariance = centred.T @ centred / n
        variances, axes = np.linalg.eigh(covariance)
        norms, shares = np.einsum("ij,ij->i", centred, centred), variances / variances.sum()
        warn_if_strained(traces, n, 1 / (shares @ shares), np.var(norms / norms.mean()))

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
        return streams.uniforms(seed, size * (size + 1), start, stop, batch)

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
