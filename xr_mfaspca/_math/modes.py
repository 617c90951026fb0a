"""Spatial modes, classical principal components, and the varimax rotation.

C holds the centred coefficients of the curves, as regions by basis functions, and W is symmetric
with a sum of 1. The spatial modes are the eigenvectors of CᵀWC. Each eigenvalue is the variance of
the mode's scores times their Moran's I.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import EPS, Bools, Floats, Ints, Sparse, blocks, quotient, spread_out
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import submatrix

_MAX_SAMPLED_VALUES = 2**21  # in the sample of regions, and in a matrix of pairs of points
_MAX_SAMPLED_POINTS = 512  # the sampled points, each of which is paired with every point
_MIN_SEEN_SHARE = 0.02  # the share of regions, or of links, at which a pair must be observed
_MAX_RELATIVE_ERROR = 0.15  # of a usable estimate, as a share of the mode's variance
_MAX_SWEEPS = 1000
_ANGLE_TOLERANCE = 1e-9  # radians; the search ends when no pair turns by more


def spatial_covariance(columns: Floats, weights: Sparse) -> Floats:
    """Return CᵀWC, summed over blocks of rows whose lagged values stay in the cache."""
    columns = np.ascontiguousarray(columns)
    height = max(2**18 / columns.shape[1], 8 * columns.shape[1])

    def part(rows: slice) -> Floats:
        return columns[rows].T @ (weights[rows] @ columns)

    return reduce(np.add, parallel.in_threads(part, blocks(len(columns), height)))


def autocovariances(columns: Floats, weights: Sparse) -> Floats:
    """Return the diagonal of CᵀWC."""
    return np.einsum("ij,ij->j", columns, weights @ columns)


def principal_axes(coefficients: Floats, floor: float) -> tuple[Floats, Floats]:
    """Return the variances (divisor n, descending) and directions that span the rows of C.

    Directions whose variance is only round-off are left out. `floor` is the variance that the
    input's own rounding can explain.
    """
    n_regions, size = coefficients.shape
    if size < n_regions:
        variances, axes = np.linalg.eigh(coefficients.T @ coefficients / n_regions)
        variances, axes = variances[::-1], axes[:, ::-1]
    else:
        _, singular, right = np.linalg.svd(coefficients, full_matrices=False)
        variances, axes = singular**2 / n_regions, right.T
    # The cap keeps one coarsely rounded variable from costing the others their real modes.
    kept = variances > np.clip(floor, 16 * EPS * variances.sum(), 1e-8 * variances.sum())
    return variances[kept], axes[:, kept]


def eigenvalue_tolerance(coefficients: Floats, weights: Sparse) -> float:
    """Return the size below which an eigenvalue of CᵀWC, or a difference of two, is noise.

    The scale is a bound on the terms that are summed, since CᵀWC itself may be all round-off.
    """
    return float(64 * EPS * weights.sum(axis=1) @ np.einsum("ij,ij->i", coefficients, coefficients))


def signed_ranks(values: Floats) -> Ints:
    """Label descending, non-zero values 1, 2, ..., -2, -1."""
    positive = int(np.sum(values > 0))
    return np.concatenate([np.arange(1, positive + 1), np.arange(positive - values.size, 0)])


def ascending_positions(ranks: Ints) -> Ints:
    """Return where the modes with these signed ranks are among ascending eigenvalues."""
    return np.where(ranks > 0, -ranks, -ranks - 1)


@dataclass(frozen=True)
class Modes:
    """All modes, in descending order of eigenvalue."""

    eigenvalues: Floats
    loadings: Floats  # coefficients by modes

    @property
    def labels(self) -> Ints:
        return signed_ranks(self.eigenvalues)

    @property
    def totals(self) -> Floats:
        """The summed magnitudes of the positive and of the negative eigenvalues."""
        values = self.eigenvalues
        return np.array([values[values > 0].sum(), np.abs(values[values < 0]).sum()])

    @property
    def pve(self) -> Floats:
        """Each mode's share of the summed eigenvalues of its own sign."""
        positive, negative = self.totals
        return np.abs(self.eigenvalues) / np.where(self.eigenvalues < 0, negative, positive)

    @property
    def cpve(self) -> Floats:
        """The cumulative `pve`, counted from the strongest mode of each sign."""
        positive, negative = self.pve[self.labels > 0], self.pve[self.labels < 0]
        return np.minimum(1, np.append(positive.cumsum(), negative[::-1].cumsum()[::-1]))


def spatial_modes(coefficients: Floats, weights: Sparse, floor: float) -> Modes:
    """Decompose CᵀWC, for a symmetric W that sums to 1."""
    axes = principal_axes(coefficients, floor)[1]
    form: Floats
    if coefficients.shape[1] < len(coefficients):
        form = axes.T @ spatial_covariance(coefficients, weights) @ axes
    else:
        form = spatial_covariance(coefficients @ axes, weights)
    values, vectors = np.linalg.eigh((form + form.T) / 2)
    kept = np.flatnonzero(np.abs(values) > eigenvalue_tolerance(coefficients, weights))[::-1]
    return Modes(values[kept], axes @ vectors[:, kept])


def classical_modes(coefficients: Floats, floor: float, weighting: RegionWeighting) -> Modes:
    """Return the principal components of C, with the regions weighted as in the mean curve."""
    if weighting.in_mean is not None:
        coefficients = coefficients * np.sqrt(weighting.in_mean)[:, None]
    return Modes(*principal_axes(coefficients, floor))


def row_space_starting_with(loadings: Floats, coefficients: Floats, floor: float) -> Floats:
    """Complete orthonormal `loadings` to a basis for the rows of C."""
    axes = principal_axes(coefficients, floor)[1]
    rotation = np.linalg.qr(axes.T @ loadings, "complete")[0]
    return np.hstack([loadings, axes @ rotation[:, loadings.shape[1] :]])


# The modes' variance and spatial covariance from observed values alone.
#
# A score is a sum over points, so its moments are sums over pairs of points. Filled values lack the
# rough part of the curves, which biases those moments. Here each pair of points is averaged over
# the regions, or links, at which both were observed. The result is the change from the moments of
# the filled curves. For large data it is estimated from a sample of regions and points.


def sampled_regions(n_regions: int, n_points: int, links: Sparse | None) -> Ints:
    """Pick evenly spread regions, and their neighbours too if regions have few neighbours."""
    room = max(200, _MAX_SAMPLED_VALUES // n_points)
    if links is None or n_regions <= room:
        return spread_out(n_regions, room)
    degree = links.nnz / n_regions
    if degree > room / 20:
        return spread_out(n_regions, room)
    seeds = spread_out(n_regions, int(room / (1 + degree)))
    return np.union1d(seeds, links[seeds].indices)


class Sample(NamedTuple):
    """Centred curves of some regions, with the variables side by side."""

    rows: Ints
    observed: Floats  # with NaN in the gaps
    filled: Floats
    directions: Floats  # points by modes: scores = filled @ directions
    widths: Floats  # each point's weight in the integrated variance


class MomentChanges(NamedTuple):
    """The moments from observed values alone, minus the moments of the filled curves."""

    variance: Floats  # per mode, as are the next two
    covariance: Floats
    error: Floats  # the standard error of either
    by_point: Floats  # the change in the integrated variance, per point

    def are_material(self, variance: Floats, whole: float, kept: Bools) -> bool:
        """Whether filling has changed the total variance by 5%, or a kept mode beyond chance."""
        most = np.maximum(np.abs(self.variance), np.abs(self.covariance))
        changed = self.precise(variance) & (most > np.maximum(3 * self.error, 0.02 * variance))
        return bool(changed[kept].any() or abs(self.by_point.sum()) > 0.05 * whole)

    def precise(self, variance: Floats) -> Bools:
        """Mark the modes whose change has an error small enough for it to be used."""
        return self.error < _MAX_RELATIVE_ERROR * (variance + self.variance)


def _moment_change(sample: Sample, weights: Sparse, points: Ints) -> Floats:
    """Return Σ a_t a_u (observed - filled)(t, u) for `weights` that sum to 1, per mode."""
    seen = (~np.isnan(sample.observed)).astype(float)
    values, filled, directions = np.nan_to_num(sample.observed), sample.filled, sample.directions
    shares = (weights @ seen[:, points]).T @ seen
    change = (weights @ values[:, points]).T @ values / np.maximum(shares, _MIN_SEEN_SHARE)
    change -= (weights @ filled[:, points]).T @ filled
    change[shares < _MIN_SEEN_SHARE] = 0
    energy = directions**2 / sample.widths[:, None]
    covered = np.maximum(energy[points].sum(axis=0) / energy.sum(axis=0), 1e-3)
    return np.einsum("tk,tk->k", directions[points], change @ directions) / covered


def moment_changes(
    sample: Sample, links: Sparse | None, region_weights: Floats | None
) -> MomentChanges:
    """Estimate how filling the gaps has changed each mode's variance and spatial covariance.

    `links` are symmetric. They and `region_weights` cover all regions, not only the sample.
    """
    n_regions, n_points = sample.filled.shape
    points = spread_out(n_points, np.clip(_MAX_SAMPLED_VALUES // n_points, 64, _MAX_SAMPLED_POINTS))
    shares = np.ones(n_regions) if region_weights is None else region_weights[sample.rows]
    shares = shares / shares.sum()
    variance = _moment_change(sample, sparse.diags_array(shares), points)
    covariance: Floats = np.zeros(variance.size)
    if links is not None and (among := submatrix(links, sample.rows)).nnz:
        covariance = _moment_change(sample, among / among.sum(), points)

    values, seen = np.nan_to_num(sample.observed), shares @ ~np.isnan(sample.observed)
    often = seen >= _MIN_SEEN_SHARE
    inflated = np.where(often, values / np.maximum(seen, _MIN_SEEN_SHARE), sample.filled)
    by_point = shares @ (np.where(often, values * inflated, sample.filled**2) - sample.filled**2)
    signal = shares @ (sample.filled @ sample.directions) ** 2
    noise = shares @ ((inflated - sample.filled) @ sample.directions) ** 2
    error = np.sqrt((4 * signal * noise + 2 * noise**2) * (shares @ shares))
    return MomentChanges(variance, covariance, error, sample.widths * by_point)


def _disjoint_pairs(count: int) -> Iterator[Ints]:
    """Yield pairs of columns as a tournament does: each pair once, and no column twice a round."""
    seats = np.arange(count + count % 2)
    for _ in range(seats.size - 1):
        pairs = np.array([seats, seats[::-1]])[:, : seats.size // 2]
        yield pairs[:, pairs.max(axis=0) < count]
        seats[1:] = np.roll(seats[1:], 1)


def _varimax_criterion(scores: Floats, shares: Floats) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Return the function that gives E z⁴ − (E z²)² for z = scores @ axis, per complex axis."""
    n, count = scores.shape

    def from_rows(axes: NDArray[Any]) -> NDArray[Any]:
        squares = (axes @ scores.T) ** 2
        return squares**2 @ shares - (squares @ shares) ** 2

    if count > 24 or n < count**2:
        return from_rows
    # With many regions, read them once: the covariances of the columns' products are enough.
    first, second = np.triu_indices(count)
    means, moments = np.zeros(first.size), np.zeros((first.size, first.size))
    for rows in blocks(n, 2**18 / first.size):
        products = scores[rows, first] * scores[rows, second] * np.where(first < second, 2, 1)
        means += shares[rows] @ products
        moments += products.T * shares[rows] @ products
    covariance = moments - np.outer(means, means)

    def from_moments(axes: NDArray[Any]) -> NDArray[Any]:
        products = axes[:, first] * axes[:, second]
        return np.sum(products @ covariance * products, axis=1)

    return from_moments


def varimax(scores: Floats, shares: Floats) -> Floats:
    """Return the orthogonal rotation of `scores` that maximises the variance of their squares.

    `shares` weight the rows, and sum to 1.

    Each pair of columns is turned by its best angle (Kaiser 1958), which unlike a gradient step
    cannot stall on a symmetric map. Rows are not normalised, so quiet regions count for little.
    """
    scores = scores / np.sqrt(np.max(shares @ scores**2))
    spread, covariance = _varimax_criterion(scores, shares), scores.T * shares @ scores
    rotation = np.eye(scores.shape[1])  # by rows
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for first, second in _disjoint_pairs(len(rotation)):
            axes = rotation[first] + 1j * rotation[second]
            found, variances = spread(axes), np.sum(axes @ covariance * axes.conj(), axis=1).real
            # Where every angle is as good, round-off must not choose one.
            angles = np.where(np.abs(found) > 1e-12 * variances**2, np.angle(found) / 4, 0)
            axes *= np.exp(-1j * angles)[:, None]
            rotation[first], rotation[second] = axes.real, axes.imag
            largest = max(largest, np.abs(angles).max())
        if largest < _ANGLE_TOLERANCE:
            break
    return rotation.T


# Whether modes can be told apart

_MIN_EFFECTIVE_POINTS = 3
_MIN_HILBERT_CORRELATION = 0.8


def separation(eigenvalues: Floats, series: Floats) -> tuple[Bools, list[int]]:
    """Mark the separated modes, and list the first mode of each travelling pair.

    `series` has a row per mode, in time. By the rule of North et al. (1982), two modes are apart
    if their eigenvalues differ by more than λ√(2 / N), where λ is the larger one. A mode is
    separated if it is apart from both neighbours. For T points, and lag-1 autocorrelations r and s
    of the two series, N = T (1 − rs) / (1 + rs).

    Two modes that are not separated from each other are one travelling pattern if one series is
    the other's Hilbert transform, which is that series shifted by a quarter of each period.
    """
    centred = series - series.mean(axis=1, keepdims=True)
    unit = quotient(centred, np.linalg.norm(centred, axis=1, keepdims=True))
    lag_one = np.sum(unit[:, 1:] * unit[:, :-1], axis=1)
    product = (lag_one[:-1] * lag_one[1:]).clip(0)
    n_points = series.shape[1]
    effective = np.maximum(n_points * (1 - product) / (1 + product), _MIN_EFFECTIVE_POINTS)
    from_next = -np.diff(eigenvalues) > eigenvalues[:-1] * np.sqrt(2 / effective)
    separated = np.append(from_next, True) & np.insert(from_next, 0, True)

    shifted = np.fft.irfft(-1j * np.fft.rfft(unit), n_points)
    in_quadrature = np.abs(np.sum(shifted[:-1] * unit[1:], axis=1)) > _MIN_HILBERT_CORRELATION
    pairs: list[int] = []
    for first in np.flatnonzero(in_quadrature & ~from_next).tolist():
        if first - 1 not in pairs:
            pairs.append(first)
    return separated, pairs
