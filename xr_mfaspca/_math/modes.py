"""The eigenproblems: spatial modes of CᵀWC, and classical principal components."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import EPS, Floats, Ints, Sparse
from xr_mfaspca._math.region_weighting import RegionWeighting
from xr_mfaspca._math.spatial_covariance import spatial_covariance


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


def round_off(coefficients: Floats, weights: Sparse) -> float:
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
        return np.abs(self.eigenvalues) / self.totals[(self.eigenvalues < 0).astype(int)]

    @property
    def cpve(self) -> Floats:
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
    kept = np.flatnonzero(np.abs(values) > round_off(coefficients, weights))[::-1]
    return Modes(values[kept], axes @ vectors[:, kept])


def classical_modes(coefficients: Floats, floor: float, weighting: RegionWeighting) -> Modes:
    if weighting.in_mean is not None:
        coefficients = coefficients * np.sqrt(weighting.in_mean)[:, None]
    return Modes(*principal_axes(coefficients, floor))


def row_space_starting_with(loadings: Floats, coefficients: Floats, floor: float) -> Floats:
    """Complete orthonormal `loadings` to a basis for the rows of C."""
    axes = principal_axes(coefficients, floor)[1]
    rotation = np.linalg.qr(axes.T @ loadings, "complete")[0]
    return np.hstack([loadings, axes @ rotation[:, loadings.shape[1] :]])
