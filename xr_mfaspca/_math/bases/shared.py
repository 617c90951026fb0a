"""Telling the variation that regions share from noise, by the singular values of their curves.

White noise has singular values that follow the Marchenko-Pastur law. A direction is *shared* if
its own stands above the optimal threshold of Gavish and Donoho (2014).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from xr_mfaspca._math.arrays import EPS, Floats

_ROUND_OFF = 1e-13  # squared singular values under this share of the largest are zero
_MOST_ROUND_OFF = 1e-5  # the same share, however large the values that were subtracted


class Shared(NamedTuple):
    directions: Floats  # points by directions, orthonormal
    squares: Floats  # their squared singular values
    noise: Floats  # the share of each direction's square that is error in the direction


def right_vectors(matrix: Floats, gram: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the squared singular values that are not round-off, descending, and right vectors.

    `gram` is matrixᵀ matrix, should the caller have it for a tall matrix.
    """
    tall = len(matrix) >= matrix.shape[1]
    if gram is None:
        gram = matrix.T @ matrix if tall else matrix @ matrix.T
    squares, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(squares > _ROUND_OFF * squares[-1])[::-1]
    squares, vectors = squares[kept], vectors[:, kept]
    return squares, vectors if tall else matrix.T @ vectors / np.sqrt(squares)


def noise_variance(squares: Floats, shape: tuple[int, int], quantiles: list[float]) -> float:
    """Return the most white noise that leaves room for each of these quantiles of the spectrum."""
    short, long = sorted(shape)
    if squares.size < short:  # as after taking anomalies or smoothing, which empty some directions
        short = squares.size
    ratio, angles = short / long, np.linspace(0, np.pi, 402)[1:-1]
    values = 1 + ratio - 2 * np.sqrt(ratio) * np.cos(angles)
    density = np.sin(angles) ** 2 / values
    expected = np.interp(quantiles, (density.cumsum() - density / 2) / density.sum(), values)
    return float(np.min(np.quantile(squares, quantiles, method="hazen") / expected) / long)


def above_noise(squares: Floats, vectors: Floats, noise: float, shape: tuple[int, int]) -> Shared:
    n, points = shape
    if noise <= _ROUND_OFF * squares.max(initial=0) / max(shape):
        return Shared(vectors, squares, np.zeros(squares.size))
    ratio = min(shape) / max(shape)
    cut = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + np.sqrt(ratio**2 + 14 * ratio + 1))
    kept = squares > cut * max(shape) * noise
    excess = squares[kept] / noise - n - points
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * n * points, 0))) / 2
    error = points * (signal + n) / (signal * (signal + points))
    return Shared(vectors[:, kept], squares[kept], error)


def shared_directions(
    centred: Floats, subtracted: Floats, gram: Floats | None = None, *, exact: bool = False
) -> Shared:
    """Find the shared directions of curves that are in memory. `exact` curves have no noise.

    Real fields have no flat floor of noise, so that their median singular value is signal too.
    The lower quantiles then put the noise lower, and more is kept.

    `subtracted` is, per point, the size of the values before anomalies were taken. The directions
    that anomalies empty hold only its round-off, and must not pass for very quiet noise.
    """
    shape = (len(centred) - 1, centred.shape[1])
    squares, vectors = right_vectors(centred, gram)
    round_off = len(centred) * np.sum((8 * EPS * subtracted) ** 2)
    real = squares > min(round_off, _MOST_ROUND_OFF * squares.max(initial=0))
    squares, vectors = squares[real], vectors[:, real]
    noisy = squares.size >= max(4, 0.75 * min(shape))  # or else the curves are exactly of low rank
    noise = noise_variance(squares, shape, [0.1, 0.25, 0.5]) if noisy and not exact else 0.0
    return above_noise(squares, vectors, noise, shape)


def noise_scale(variance: Floats) -> Floats:
    """Turn a rough variance per point into a divisor that evens the noise out along `t`."""
    smooth = uniform_filter1d(variance, max(7, variance.size // 10), mode="reflect")
    return np.sqrt(np.maximum(smooth, 1e-8 * smooth.max())) if smooth.max() > 0 else smooth * 0 + 1


def shared_variance(residuals: Floats) -> Floats:
    """Return, per point, the variance of `residuals` that is more than noise of uneven size."""
    residuals = residuals - residuals.mean(axis=0)
    variance = np.mean(residuals**2, axis=0)
    if min(residuals.shape) < 5 or not variance.any():
        return np.zeros(variance.size)
    even = residuals / noise_scale(variance)
    norms = np.linalg.norm(even, axis=1, keepdims=True)
    even /= np.maximum(norms, 1e-6 * norms.max())
    shape, (squares, vectors) = (len(even) - 1, variance.size), right_vectors(even)
    noisy = squares.size >= 0.25 * min(shape)
    noise = noise_variance(squares, shape, [0.5]) if noisy else 0.0
    # What a smoother leaves is not quite white, so the bar is higher than for keeping a direction.
    shared = above_noise(squares, vectors, 1.5 * noise, shape)
    whole = np.maximum(np.sum(even**2, axis=0), 1e-300)
    return variance * (shared.directions**2 @ (shared.squares * (1 - shared.noise))) / whole
