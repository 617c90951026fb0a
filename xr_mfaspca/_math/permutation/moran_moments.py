"""The mean and variance of the Moran curve under the nulls that resample."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves


def mantel_moments(
    weights: Sparse, total: Floats | float, squares: Floats | float, row_squares: Floats | float
) -> tuple[Floats, Floats]:
    """Return the mean and mean square of Σ wᵢⱼ aᵢⱼ over all n! permutations (Mantel, 1967).

    The symmetric matrix a is given by three sums off its diagonal: of its entries, of their
    squares, and of its squared row sums.
    """
    n, symmetric = weights.shape[0], (weights + weights.T) / 2
    w0, w1, w2 = symmetric.sum(), np.sum(symmetric.data**2), np.sum(symmetric.sum(axis=1) ** 2)
    a0, a1, a2, pairs = total, squares, row_squares, float(n) * (n - 1)
    second = 2 * w1 * a1 / pairs + 4 * (w2 - w1) * (a2 - a1) / (pairs * (n - 2))
    if n > 3:
        second += (
            (w0**2 - 4 * w2 + 2 * w1) * (a0**2 - 4 * a2 + 2 * a1) / (pairs * (n - 2) * (n - 3))
        )
    return w0 * a0 / pairs, second


def permutation_deviation(curves: CentredCurves, weights: Sparse, factors: Floats) -> Floats:
    """Return the standard deviation of Σ factors w zᵢ zⱼ at each point, or 1 if it cannot vary.

    The formula treats the observed order like any other, which keeps the simultaneous test exact,
    and needs no second pass over the permutations.
    """
    fourth = np.zeros(curves.n_points)
    gram = np.zeros((curves.n_points, curves.n_variables, curves.n_variables))
    for rows in curves.row_blocks():
        z = curves.block(rows) * np.sqrt(factors)
        fourth += np.sum(np.sum(z**2, axis=2) ** 2, axis=0)
        gram += z.transpose(1, 2, 0) @ z.transpose(1, 0, 2)
    total = -np.sum(factors * curves.squares, axis=1)
    mean, second = mantel_moments(weights, total, np.sum(gram**2, axis=(1, 2)) - fourth, fourth)
    variance = second - mean**2
    return np.sqrt(np.where(variance > 1e-12 * np.abs(second), variance, 1))


def flip_deviation(curves: CentredCurves, weights: Sparse, factors: Floats) -> Floats:
    """Return the approximate standard deviation of the same sum over all flips of sign."""
    n, squared = curves.n_regions, ((weights + weights.T) / 2).power(2)
    variance = np.zeros(curves.n_points)
    for points in curves.point_blocks():
        z = curves.block(points=points) * np.sqrt(factors[points])
        for variable in range(z.shape[2]):
            pairs = (z[..., variable:] * z[..., [variable]]).reshape(n, -1)
            terms = np.sum(pairs * (squared @ pairs), axis=0).reshape(z.shape[1], -1)
            variance[points] += 4 * terms.sum(axis=1) - 2 * terms[:, 0]
    return np.sqrt(np.where(variance > 1e-30, variance, 1))
