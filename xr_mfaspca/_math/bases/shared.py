"""Separates the variation that regions share from noise, for the default basis and for gaps.

The singular values of white noise follow the Marchenko-Pastur law. A direction is *shared* if its
singular value exceeds the optimal threshold of Gavish and Donoho (2014). Curves that fit in memory
are decomposed exactly, and larger ones through a random sketch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from xr_mfaspca._math import gaps
from xr_mfaspca._math.arrays import (
    EPS,
    Floats,
    Ints,
    as_slice,
    blocks,
    distinct_rows,
    fixed_signs,
    spread_out,
)
from xr_mfaspca._math.bases.base import limit_product, resolvable_points
from xr_mfaspca._math.bases.splines import spline_design
from xr_mfaspca._math.expansion import (
    Extent,
    Observations,
    Projection,
    project,
    suits_single_precision,
)
from xr_mfaspca._math.gaps import GapModel
from xr_mfaspca._math.passes.curves import multiply_both_sides, multiply_right
from xr_mfaspca._math.passes.scan import Part, Scan, Tile

_ROUND_OFF = 1e-13  # squared singular values under this share of the largest are zero
_MAX_ROUND_OFF = 1e-5  # the same share, however large the values that were subtracted
_MAX_GAP_SPLINES = 120  # splines in the model that fills gaps
_MAX_GAP_DIRECTIONS = 40  # shared directions in that model
_MIN_SIZE_FOR_NOISE = 25  # with fewer points or regions, all singular values count as signal
_MIN_GRAM_VALUES = 2**20  # smaller data can afford the last digits that a Gram matrix loses
_MIN_SINGLE_VALUES = 2**25  # from here, single-precision input is multiplied as it is
_MIN_OUTSIDE_SHARE = 1e-4  # variance outside the sketch that single precision can resolve


class SharedDirections(NamedTuple):
    """The directions along `t` in which the regions vary together by more than noise."""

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


def above_noise(
    squares: Floats, vectors: Floats, noise: float, shape: tuple[int, int]
) -> SharedDirections:
    """Keep the directions above Gavish and Donoho's threshold, for noise of variance `noise`."""
    n, points = shape
    if noise <= _ROUND_OFF * squares.max(initial=0) / max(shape):
        return SharedDirections(vectors, squares, np.zeros(squares.size))
    ratio = min(shape) / max(shape)
    cut = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + np.sqrt(ratio**2 + 14 * ratio + 1))
    kept = squares > cut * max(shape) * noise
    excess = squares[kept] / noise - n - points
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * n * points, 0))) / 2
    error = points * (signal + n) / (signal * (signal + points))
    return SharedDirections(vectors[:, kept], squares[kept], error)


def shared_directions(
    centred: Floats, subtracted: Floats, gram: Floats | None = None, *, exact: bool = False
) -> SharedDirections:
    """Find the shared directions of curves that are in memory. `exact` curves have no noise.

    Real fields have no flat floor of noise, so that their median singular value is signal too.
    The lower quantiles then put the noise lower, and more is kept.

    `subtracted` is, per point, the size of the values before anomalies were taken. The directions
    that anomalies empty hold only its round-off, and must not pass for very quiet noise.
    """
    shape = (len(centred) - 1, centred.shape[1])
    squares, vectors = right_vectors(centred, gram)
    round_off = len(centred) * np.sum((8 * EPS * subtracted) ** 2)
    real = squares > min(round_off, _MAX_ROUND_OFF * squares.max(initial=0))
    squares, vectors = squares[real], vectors[:, real]
    noisy = squares.size >= max(4, 0.75 * min(shape))  # or else the curves are exactly of low rank
    noise = noise_variance(squares, shape, [0.1, 0.25, 0.5]) if noisy and not exact else 0.0
    return above_noise(squares, vectors, noise, shape)


def noise_scale(variance: Floats) -> Floats:
    """Turn a rough variance per point into a divisor that evens the noise out along `t`."""
    smooth = uniform_filter1d(variance, max(7, variance.size // 10), mode="reflect")
    if smooth.max() > 0:
        return np.sqrt(np.maximum(smooth, 1e-8 * smooth.max()))
    return np.ones_like(smooth)


def shared_variance(residuals: Floats) -> Floats:
    """Return, per point, the variance of `residuals` that is more than noise of uneven size."""
    residuals = residuals - residuals.mean(axis=0)
    variance = np.mean(residuals**2, axis=0)
    if min(residuals.shape) < 5 or not variance.any():
        return np.zeros(variance.size)
    even = residuals / noise_scale(variance)
    norms = np.linalg.norm(even, axis=1, keepdims=True)
    even /= np.maximum(norms, 1e-6 * norms.max())
    shape = (len(even) - 1, variance.size)
    squares, vectors = right_vectors(even)
    noisy = squares.size >= 0.25 * min(shape)
    noise = noise_variance(squares, shape, [0.5]) if noisy else 0.0
    # What a smoother leaves is not quite white, so the bar is higher than for keeping a direction.
    shared = above_noise(squares, vectors, 1.5 * noise, shape)
    whole = np.maximum(np.sum(even**2, axis=0), 1e-300)
    return variance * (shared.directions**2 @ (shared.squares * (1 - shared.noise))) / whole


def capped_sizes(data: Extent, most: int) -> list[int]:
    """Return one spline per point along each axis, but `most` in all."""
    return limit_product([min(count, most) for count in resolvable_points(data)], most)


@dataclass(frozen=True)
class _Fingerprint(Scan):
    """The pass that reduces each curve to one number, by which curves can be sorted."""

    weights: Floats

    def __call__(self, tile: Tile) -> Part:
        values = np.where(np.isnan(tile.values), 0, tile.values)
        return Part({"key": values @ self.weights[as_slice(tile.points)]}, {})


def _sample_curves(data: Observations) -> Floats:
    """Pick curves by their values. Picking by place would tie the basis to the map."""
    n_regions, n_points = data.shape
    weights = np.sqrt(np.arange(1, n_points + 1)) * fixed_signs(n_points, 1)[:, 0]
    order: Ints = np.argsort(data.curves.scan(_Fingerprint(weights)).by_row["key"], kind="stable")
    count = int(np.clip(2**22 / n_points, 100, 1000))
    return data.curves.subset(order[spread_out(n_regions, count)]).load()


def filling_flops(data: Observations) -> float:
    """Estimate the work of filling the gaps from the survey's sample. Shared gaps cost little."""
    missing = np.isnan(data.survey.sample)
    if not missing.any():
        return 0.0
    examples, pattern = distinct_rows(missing)
    lacking = missing[examples[np.bincount(pattern) == 1]].sum(axis=1, dtype=float)
    size = np.minimum(
        lacking, min(_MAX_GAP_SPLINES + _MAX_GAP_DIRECTIONS, data.shape[1])
    )  # of each system
    terms = np.minimum(lacking, data.shape[1] - lacking)
    return float(np.sum(size**2 * (2.5 * terms + 3 * size))) * data.n_regions / len(missing)


def estimate_gap_model(data: Observations) -> gaps.GapModel:
    """Estimate a gap model from splines, then again with the shared directions that it reveals."""
    values = _sample_curves(data)
    splines = spline_design(data.domain, capped_sizes(data, _MAX_GAP_SPLINES))[0]
    few = values[spread_out(len(values), min(150, gaps.sample_size(splines)))]
    model = gaps.estimate_from_values(few, splines)
    if np.isnan(values).mean() > 0.5:  # the filled curves would show only the splines again
        return model
    most = min(_MAX_GAP_DIRECTIONS, len(values) // 4, values.shape[1] // 2)
    root, filled = np.sqrt(data.domain.weights), model.fill(values)
    centred = (filled - filled.mean(axis=0)) * root
    shared = shared_directions(centred, data.survey.magnitude_before_anomalies * root).directions[
        :, :most
    ]
    if not shared.size:
        return model
    return gaps.estimate_from_values(few, np.hstack([shared / root[:, None], splines]))


class Decomposition(NamedTuple):
    """The products of the curves with the splines, and then with the shared directions.

    These products are called the *columns*. All arrays are for curves that were multiplied by the
    root of the trapezoid weights.
    """

    curves: Projection  # whose products, times `to_columns`, are the columns
    to_columns: Floats | None  # None is the identity
    mean_products: Floats  # of each pair of columns, over the regions
    shared: SharedDirections  # of the curves divided by `scale`
    scale: Floats

    @classmethod
    def from_columns(
        cls, curves: Projection, columns: Floats, shared: SharedDirections, scale: Floats
    ) -> Decomposition:
        mean_products = columns.T @ columns / len(columns)
        return cls(curves._replace(products=columns), None, mean_products, shared, scale)

    def times(self, matrix: Floats) -> Floats:
        """Return columns @ matrix."""
        folded = matrix if self.to_columns is None else self.to_columns @ matrix
        return self.curves.products @ folded


def _roughness(values: Floats) -> Floats:
    """Sum the squared second differences at each point. They show how noise changes along `t`."""
    points = values.shape[1]
    order = min(2, points - 1)
    squares = np.zeros(points - order)
    for rows in blocks(len(values), 2**15 / points):
        steps = np.diff(values[rows], order, axis=1)
        squares += np.einsum("ij,ij->j", steps, steps)
    return np.pad(squares, (1, order - 1), mode="edge")


def decompose_in_memory(
    data: Observations, gaps: GapModel | None, splines: Floats, most: int
) -> Decomposition:
    """Decompose curves that fit in memory exactly, and keep at most `most` shared directions."""
    n, points = data.shape
    curves = project(data, None, gaps)
    values, centre = curves.products, curves.plain.mean - curves.origin
    if data.published is not None:  # otherwise the centre is zero
        values -= centre
    noise = noise_scale(_roughness(values))
    values /= noise
    gram = values.T @ values if n >= points and values.size > _MIN_GRAM_VALUES else None
    found = shared_directions(
        values,
        data.survey.magnitude_before_anomalies / noise,
        gram,
        exact=min(n, points) < _MIN_SIZE_FOR_NOISE,
    )
    shared = SharedDirections(*(item[..., :most] for item in found))
    centre = centre / noise
    if data.published is not None:
        values += centre
    scale = noise * np.sqrt(data.domain.weights)
    to_columns = np.hstack([splines * scale[:, None], shared.directions])
    if gram is None:
        return Decomposition.from_columns(curves, values @ to_columns, shared, scale)
    mean_products = to_columns.T @ (gram / n + np.outer(centre, centre)) @ to_columns
    return Decomposition(curves, to_columns, mean_products, shared, scale)


def sketch_matrix(data: Extent, width: int) -> Floats:
    """Return random signs under the trapezoid weights, in the precision that the data call for."""
    root = np.sqrt(data.domain.weights / data.domain.weights.max())
    matrix = fixed_signs(root.size, width) * root[:, None]
    single = data.precision > 1e-8 and data.n_regions * root.size >= _MIN_SINGLE_VALUES
    return matrix.astype(np.float32) if single else matrix


def _orthonormal_span(products: Floats) -> tuple[Floats, bool]:
    """Return an orthonormal basis for a sketch, and whether much of the data lies outside it."""
    span = products - products.mean(axis=0, dtype=float)
    squares, vectors = right_vectors(span)
    # The weakest direction of a sketch carries what the others leave of the data.
    leaves_much = (
        squares.size == span.shape[1] and squares[-1] > _MIN_OUTSIDE_SHARE * squares.mean()
    )
    span = span @ (vectors / np.sqrt(squares))
    if not leaves_much:  # once is not orthonormal where the level dwarfs the rest
        squares, vectors = right_vectors(span)
        span = span @ (vectors / np.sqrt(squares))
    return span, bool(leaves_much)


def decompose_by_sketch(
    data: Observations, gaps: GapModel | None, splines: Floats, width: int
) -> Decomposition:
    """Find the shared directions in a random sketch along `t` (Halko et al., 2011)."""
    filled = data.curves if gaps is None else gaps.filled(data.curves, reused=True)
    matrix, root = sketch_matrix(data, width), np.sqrt(data.domain.weights)
    n, points = data.shape
    curves = project(data, matrix, gaps, filled=filled)
    span, leaves_much = _orthonormal_span(curves.products)
    dtype = matrix.dtype if leaves_much and suits_single_precision(data.survey) else float
    reduced, columns = multiply_both_sides(
        filled, curves.origin, span.T, splines * root[:, None], dtype
    )
    rank, variance = len(reduced), curves.plain.variance
    del span

    left = np.maximum(n * variance - np.sum(reduced**2, axis=0), 0) + 1e-12 * n * variance.mean()
    scale = noise_scale(left)
    noise = float(np.sum(left / scale**2)) / ((n - 1 - rank) * (points - rank))
    shared = above_noise(*right_vectors(reduced / scale), noise, (n - 1, points))
    if shared.squares.size:
        matrix = shared.directions / scale[:, None]
        columns = np.hstack([columns, multiply_right(filled, curves.origin, matrix, dtype)])
    return Decomposition.from_columns(curves, columns, shared, scale * root)
