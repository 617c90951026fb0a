"""Whether a mode's map holds when one stretch of time is left out. It needs no pass over data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from xr_mfaspca._math.arrays import EPS, Floats, Ints, Sparse
from xr_mfaspca._math.expansion import FittedBasis, split
from xr_mfaspca._math.modes import ascending_positions
from xr_mfaspca._math.region_weighting import RegionWeighting
from xr_mfaspca._math.spatial_covariance import spatial_covariance

BLOCKS, LEAST_POINTS = 6, 24


def time_blocks(steps: Ints, used: Ints) -> Ints:
    """Return the block of each step, when the ascending steps `used` are cut into equal runs."""
    starts = [run[0] for run in np.array_split(used, BLOCKS)]
    return np.searchsorted(starts, steps, side="right") - 1


def _inner_products(
    expansions: Sequence[FittedBasis], kept: Sequence[Floats], axes: Floats | None
) -> Floats:
    """Return the inner products of the basis functions, or of `axes`, over the points kept."""
    parts = []
    own_axes = [None] * len(kept) if axes is None else [a.T for _, a in split(axes.T, expansions)]
    for expansion, mask, directions in zip(expansions, kept, own_axes, strict=True):
        if expansion.functions is None:  # each coefficient is one point, already weighted
            parts.append(np.diag(mask) if directions is None else directions.T * mask @ directions)
            continue
        values = expansion.functions if directions is None else expansion.functions @ directions
        parts.append(values.T * (mask * expansion.domain.weights) @ values)
    return block_diag(*parts) if axes is None else np.sum(parts, axis=0)


def map_stability(
    coefficients: Floats,
    loadings: Floats,
    ranks: Ints,
    expansions: Sequence[FittedBasis],
    blocks: Sequence[Ints],
    weights: Sparse | None,
    weighting: RegionWeighting,
) -> Floats:
    """Return the jackknife's estimate of each map's correlation with the true map.

    `blocks` has, per variable, the block of each point in use. `weights` is the symmetric W of
    spatial modes, or None for classical ones.
    """
    axes = np.linalg.qr(coefficients.T)[0] if coefficients.shape[1] > len(coefficients) else None
    if axes is not None:
        coefficients, loadings = coefficients @ axes, axes.T @ loadings
    covariance = weighting.covariance(coefficients)
    form = covariance if weights is None else spatial_covariance(coefficients, weights)
    own = covariance @ loadings
    variances, excess = np.sum(own * loadings, axis=0), []
    for block in range(BLOCKS):
        kept = [(labels != block).astype(float) for labels in blocks]
        values, vectors = np.linalg.eigh(_inner_products(expansions, kept, axes))
        root = vectors * np.sqrt(np.where(values > 1e-12, values, 0))
        values, vectors = np.linalg.eigh(root.T @ form @ root)
        at = ascending_positions(ranks)
        refits = root @ vectors[:, at]
        # Without the block, there may be fewer modes of this sign than the mode's rank.
        exists = values[at] * np.sign(ranks) > 64 * EPS * np.trace(covariance)
        squares = np.divide(
            np.sum(refits * own, axis=0) ** 2,
            variances * np.sum(refits * (covariance @ refits), axis=0),
            out=np.zeros(ranks.size),
            where=exists,
        )
        excess.append(1 / squares.clip(1e-100, 1) - 1)
    return (1 / np.sqrt(1 + (BLOCKS - 1) * np.mean(excess, axis=0))).round(15)
