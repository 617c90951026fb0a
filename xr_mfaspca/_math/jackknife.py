"""Intervals and stability, by leaving out one block of the map or one stretch of time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import stdtrit

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import EPS, Floats, Ints, Sparse
from xr_mfaspca._math.expansion import FittedBasis, split
from xr_mfaspca._math.modes import ascending_positions, spatial_covariance
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import compact_blocks, lag_weights, submatrix, symmetrised

_DEFAULT_BLOCKS = 6
_MIN_BLOCKS = 4
_MIN_BLOCK_REGIONS = 5
_MIN_BLOCKS_PER_POINT = 3
TIME_BLOCKS = 6
MIN_POINTS = 24  # a shorter record is not cut into blocks of time


def block_labels(raw: Sparse, wanted: int | None) -> Ints:
    """Split the map into compact blocks, and return the block of each region."""
    n = raw.shape[0]
    possible = n // _MIN_BLOCK_REGIONS
    count = wanted or max(_MIN_BLOCKS, min(_DEFAULT_BLOCKS, possible))
    if count > possible:
        remedy = f"Use n_blocks={possible} at most."
        if possible < _MIN_BLOCKS:
            remedy = f"Intervals need {_MIN_BLOCKS * _MIN_BLOCK_REGIONS} regions: use a finer map."
        raise InputError(
            f"{n} regions are too few to split into {count} blocks of at least "
            f"{_MIN_BLOCK_REGIONS}. {remedy}"
        )
    return compact_blocks(raw, count)


def _leave_one_block_out(raw: Sparse, labels: Ints) -> Iterator[tuple[Ints, Sparse]]:
    """For each block, yield the regions outside it and the links among them."""
    for block in range(labels.max() + 1):
        kept = np.flatnonzero(labels != block)
        links = submatrix(raw, kept)
        if not links.nnz:
            raise InputError(
                "No neighbours remain when one block of the map is left out. Use weights with "
                "more links."
            )
        yield kept, links


def half_width(refits: Floats, level: float) -> Floats:
    """Return Student's t times the jackknife standard error, over the first axis."""
    count = len(refits)
    return stdtrit(count - 1, (1 + level) / 2) * np.sqrt((count - 1) * refits.var(axis=0))


def _log_half_width(estimates: Floats, refits: Floats, level: float) -> tuple[Floats, float]:
    """Return the half width on a log scale, and the upper limit of that width for a variance.

    A variance has a relative standard error of 1 at most, reached when one block holds all of it.
    Without that limit, one refit near zero would make the interval arbitrarily wide.
    """
    logs = np.log(np.maximum(refits / estimates, 1e-300))
    return half_width(logs, level), float(stdtrit(len(refits) - 1, (1 + level) / 2))


class Refits(NamedTuple):
    """The modes that are found when each block of the map is left out in turn."""

    eigenvalues: Floats  # blocks by modes
    loadings: Floats  # blocks by modes by coefficients, with the signs of the whole map's modes
    stability: Floats  # by mode: the least cosine with the mode's own loadings
    variances: Floats  # `_bounding_variances` of the whole map, then without each block

    def eigenvalue_interval(self, eigenvalues: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the interval's ends, on a log scale unless a refit changes the eigenvalue's sign.

        The interval keeps the mode's sign. Its far end is limited by `_bounding_variances`.
        """
        sizes, refits = np.abs(eigenvalues), self.eigenvalues * np.sign(eigenvalues)
        plain = half_width(refits, level)
        logs, most = _log_half_width(sizes, refits, level)
        one_sign = (refits > 0).all(axis=0)
        near = np.where(one_sign, sizes * np.exp(-logs), np.maximum(sizes - plain, 0))
        far = np.where(one_sign, sizes * np.exp(np.minimum(logs, most)), sizes + plain)
        variances = np.maximum(self.variances[0], sizes)
        logs = _log_half_width(variances, self.variances[1:], level)[0]
        far = np.minimum(far, np.min(variances * np.exp(np.minimum(logs, most)), axis=0))
        return np.where(eigenvalues > 0, near, -far), np.where(eigenvalues > 0, far, -near)


def _bounding_variances(rows: Floats, shares: Floats, ranks: Ints) -> Floats:
    """Return, per mode of rank k, the k-th principal variance and the mean of the first k.

    With the row sums of W as `shares`, the mode's eigenvalue exceeds neither in magnitude: W has
    no negative entry, so |xᵀWx| ≤ Σ shares x². The first is tighter, the second steadier.
    """
    scaled = rows * np.sqrt(shares)[:, None]
    variances, at = np.linalg.eigvalsh(scaled.T @ scaled)[::-1], np.abs(ranks) - 1
    return np.array([variances[at], variances.cumsum()[at] / (at + 1)])


def refit_modes(
    coefficients: Floats,
    raw: Sparse,
    labels: Ints,
    loadings: Floats,
    ranks: Ints,
    weighting: RegionWeighting,
    *,
    spatial: bool,
) -> Refits:
    """Refit in the same basis, and pick the modes with the signed `ranks` of `loadings`."""
    if coefficients.shape[1] > len(coefficients):  # work in the smaller space of the rows
        axes = np.linalg.qr(coefficients.T)[0]
        coefficients = coefficients @ axes
    else:
        axes = np.eye(coefficients.shape[1])
    shares = symmetrised(raw).sum(axis=1) if spatial else weighting.shares(len(coefficients))
    variances = [_bounding_variances(coefficients, shares, ranks)]
    at = ascending_positions(ranks)
    values, vectors = [], []
    for kept, links in _leave_one_block_out(raw, labels):
        part = weighting.subset(kept)
        rows = part.centred(coefficients[kept])
        if spatial:
            weights = symmetrised(links)
            form, shares = spatial_covariance(rows, weights), weights.sum(axis=1)
        else:
            form, shares = part.without_areas.covariance(rows), part.shares(kept.size)
        found, directions = np.linalg.eigh(form)
        directions = axes @ directions[:, at]
        values.append(found[at])
        vectors.append((directions * np.where(np.sum(directions * loadings, 0) < 0, -1, 1)).T)
        variances.append(_bounding_variances(rows, shares, ranks))
    cosines = np.einsum("bmk,km->bm", vectors, loadings)
    stability = cosines.min(axis=0).clip(0, 1)
    return Refits(np.array(values), np.array(vectors), stability, np.array(variances))


def moran_interval(
    pairs: ObservedPairs, raw: Sparse, labels: Ints, level: float
) -> tuple[Floats, Floats]:
    """Return the ends of the Moran curve's interval. They stop at ±1 if the curve does."""
    curves, curve, found = pairs.curves, pairs.curve, []
    for kept, links in _leave_one_block_out(raw, labels):
        part = curves.subset(kept)
        found.append(ObservedPairs(part, lag_weights(links, part.region_weights)).curve)
    refits = np.array(found)
    informative = np.ones(refits.shape, bool)  # a block without values adds no degree of freedom
    if curves.seen is not None:
        informative[:] = [curves.seen[labels == k].any(axis=(0, 2)) for k in range(len(refits))]
    reach = np.full(curve.size, np.nan)
    for blocks in np.unique(informative, axis=1).T:
        points = (blocks == informative.T).all(axis=1)
        if blocks.sum() >= _MIN_BLOCKS_PER_POINT:
            reach[points] = half_width(refits[blocks][:, points], level)
    return (
        np.maximum(curve - reach, np.minimum(curve, -1)),
        np.minimum(curve + reach, np.maximum(curve, 1)),
    )


def time_blocks(steps: Ints, used: Ints) -> Ints:
    """Return the block of each step, when the ascending steps `used` are cut into equal runs."""
    starts = [run[0] for run in np.array_split(used, TIME_BLOCKS)]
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
    """Estimate each map's correlation with the true map, by leaving out stretches of time.

    With k blocks, and r the correlation of a refitted map with the fitted one, the estimate is 1 /
    √(1 + (k − 1) mean(1 / r² − 1)). It needs no pass over the data.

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
    for block in range(TIME_BLOCKS):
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
    return (1 / np.sqrt(1 + (TIME_BLOCKS - 1) * np.mean(excess, axis=0))).round(15)
