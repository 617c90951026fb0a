"""The modes' variance and spatial covariance from observed values alone.

A score is a sum over points, so its moments are sums over pairs of points. Filled values lack the
rough part of the curves, which biases those moments. Here each pair of points is averaged over the
regions, or links, at which both were observed. The result is the change from the moments of the
filled curves. For large data it is estimated from a sample of regions and points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, spread_out
from xr_mfaspca._math.weights.matrices import submatrix

_MOST_VALUES = 2**21  # in the sample of regions, and in a matrix of pairs of points
_MOST_POINTS = 512  # the sampled points, each of which is paired with every point
_LEAST_SEEN = 0.02  # the share of regions, or of links, at which a pair must be observed
_PRECISE = 0.15  # an estimate is used if its error is under this share of the mode's variance


def sampled_regions(n_regions: int, n_points: int, links: Sparse | None) -> Ints:
    """Pick evenly spread regions, and their neighbours too if regions have few neighbours."""
    room = max(200, _MOST_VALUES // n_points)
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


class Changes(NamedTuple):
    """What observed values add to the moments of the filled curves."""

    variance: Floats  # per mode, as are the next two
    covariance: Floats
    error: Floats  # the standard error of either
    by_point: Floats  # the change in the integrated variance, per point

    def matter(self, variance: Floats, whole: float, kept: Bools) -> bool:
        """Whether filling has changed the total variance by 5%, or a kept mode beyond chance."""
        most = np.maximum(np.abs(self.variance), np.abs(self.covariance))
        changed = self.precise(variance) & (most > np.maximum(3 * self.error, 0.02 * variance))
        return bool(changed[kept].any() or abs(self.by_point.sum()) > 0.05 * whole)

    def precise(self, variance: Floats) -> Bools:
        return self.error < _PRECISE * (variance + self.variance)


def _change(sample: Sample, weights: Sparse, points: Ints) -> Floats:
    """Return Σ a_t a_u (observed - filled)(t, u) for `weights` that sum to 1, per mode."""
    seen = (~np.isnan(sample.observed)).astype(float)
    values, filled, directions = np.nan_to_num(sample.observed), sample.filled, sample.directions
    shares = (weights @ seen[:, points]).T @ seen
    change = (weights @ values[:, points]).T @ values / np.maximum(shares, _LEAST_SEEN)
    change -= (weights @ filled[:, points]).T @ filled
    change[shares < _LEAST_SEEN] = 0
    energy = directions**2 / sample.widths[:, None]
    covered = np.maximum(energy[points].sum(axis=0) / energy.sum(axis=0), 1e-3)
    return np.einsum("tk,tk->k", directions[points], change @ directions) / covered


def changes(sample: Sample, links: Sparse | None, region_weights: Floats | None) -> Changes:
    """`links` are symmetric, and they and `region_weights` cover all regions."""
    n_regions, n_points = sample.filled.shape
    points = spread_out(n_points, np.clip(_MOST_VALUES // n_points, 64, _MOST_POINTS))
    shares = np.ones(n_regions) if region_weights is None else region_weights[sample.rows]
    shares = shares / shares.sum()
    variance = _change(sample, sparse.diags_array(shares), points)
    covariance: Floats = np.zeros(variance.size)
    if links is not None and (among := submatrix(links, sample.rows)).nnz:
        covariance = _change(sample, among / among.sum(), points)

    values, seen = np.nan_to_num(sample.observed), shares @ ~np.isnan(sample.observed)
    often = seen >= _LEAST_SEEN
    inflated = np.where(often, values / np.maximum(seen, _LEAST_SEEN), sample.filled)
    by_point = shares @ (np.where(often, values * inflated, sample.filled**2) - sample.filled**2)
    signal = shares @ (sample.filled @ sample.directions) ** 2
    noise = shares @ ((inflated - sample.filled) @ sample.directions) ** 2
    error = np.sqrt((4 * signal * noise + 2 * noise**2) * (shares @ shares))
    return Changes(variance, covariance, error, sample.widths * by_point)
