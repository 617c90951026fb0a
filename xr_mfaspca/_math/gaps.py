"""Curves with gaps, fitted on their observed points.

A curve is modelled as the mean, plus a combination of basis functions, plus noise. Each basis
coefficient has its own variance, learned from all regions together. The fit is the conditional
expectation given the observed points. Unlike a roughness penalty, this stays bounded across long
gaps and beyond a region's last observation, and needs no minimum number of points.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks, spread_out
from xr_mfaspca._math.curves import Curves, load

_BATCH_VALUES = 2**21
_ROUNDS = 12
_NOISE_FLOOR = 1e-8  # as a share of the variance; keeps the normal equations well conditioned


def _patterns(seen: Bools) -> tuple[Bools, Ints]:
    """Return the distinct rows of `seen`, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return seen[first], which


def _grams(design: Floats, seen: Bools) -> Floats:
    """Return designᵀ design over the observed points, for each row of `seen`."""
    subtract = seen.mean() > 0.5  # sum over the missing points where they are fewer
    summed = ~seen if subtract else seen
    width = int(summed.sum(axis=1).max())
    points = np.argsort(~summed, axis=1, kind="stable")[:, :width]
    rows = design[points] * np.take_along_axis(summed, points, axis=1)[..., None]
    grams = rows.transpose(0, 2, 1) @ rows
    return design.T @ design - grams if subtract else grams


def ridge(noise: float, variances: Floats, design: Floats) -> Floats:
    """Return noise variance over coefficient variance, kept away from zero and infinity."""
    signal = float(variances @ np.mean(design**2, axis=0))
    if signal <= 0:
        return np.full(variances.size, np.sum(design**2) / _NOISE_FLOOR)
    return max(noise, _NOISE_FLOOR * signal) / np.maximum(variances, 1e-14 * variances.max())


@dataclass(frozen=True)
class GapModel:
    design: Floats  # points by basis functions
    ridge: Floats
    mean: Floats

    def fill(self, values: Floats) -> Floats:
        """Return whole curves with each NaN replaced by the fit to that curve's other points."""
        seen = ~np.isnan(values)
        fitted = np.where(seen, values - self.mean, 0) @ self.design
        patterns, which = _patterns(seen)
        counts = np.bincount(which)
        members = np.argsort(which, kind="stable")
        ends = np.cumsum(counts)
        penalty = np.diag(self.ridge)
        for common in np.flatnonzero(counts >= 8):  # one factorisation serves all of them
            rows = members[ends[common] - counts[common] : ends[common]]
            observed = self.design[patterns[common]]
            fitted[rows] = np.linalg.solve(observed.T @ observed + penalty, fitted[rows].T).T
        rare = np.flatnonzero(counts[which] < 8)
        for part in blocks(rare.size, _BATCH_VALUES / self.design.size):
            rows = rare[part]
            systems = _grams(self.design, seen[rows]) + penalty
            fitted[rows] = np.linalg.solve(systems, fitted[rows, :, None])[..., 0]
        return np.where(seen, values, self.mean + fitted @ self.design.T)


def learn(curves: Curves, design: Floats) -> GapModel:
    """Estimate the model from an even sample of regions. `design` runs from smooth to rough.

    The variances follow MacKay's fixed-point updates of the marginal likelihood. The mean is a
    generalised least-squares fit, so it does not jump where a high or low region drops out.
    """
    n_points, size = design.shape
    count = int(np.clip(1e7 / max(size**2, n_points), 24, 1000))
    values = load(curves.subset(spread_out(curves.shape[0], count)))
    seen = ~np.isnan(values)
    level = values[seen].mean()
    unit = values[seen].std() or 1.0
    values = np.where(seen, (values - level) / unit, 0)

    patterns, which = _patterns(seen)
    members = np.bincount(which)
    parts = blocks(len(patterns), _BATCH_VALUES / design.size)
    grams = np.concatenate([_grams(design, patterns[part]) for part in parts])
    well_seen = seen.sum(axis=0) >= max(3, len(values) / 2)

    variances = 1 / (np.arange(1, size + 1) ** 2 * np.mean(design**2))
    mean_variances, noise = 100 * variances, 0.01
    detail = np.zeros(n_points)  # the part of the mean that the basis cannot follow
    for _ in range(_ROUNDS):
        penalty = ridge(noise, variances, design)
        inverses = np.linalg.inv(grams + np.diag(penalty))
        average = np.tensordot(members, inverses, axes=1) / len(values)
        products = ((values - detail) * seen) @ design
        own = (inverses[which] @ products[..., None])[..., 0]
        # I - inverse @ penalty maps the true coefficients to their expected estimates.
        information = np.diag(penalty) - penalty[:, None] * average * penalty
        prior = np.diag(penalty.min() * variances.max() / mean_variances / len(values))
        shared = np.linalg.solve(information + prior, penalty * own.mean(axis=0))
        own += (inverses @ (penalty * shared))[which] - shared

        residuals = (values - detail - (shared + own) @ design.T) * seen
        if size < n_points:
            shift = np.where(well_seen, residuals.sum(axis=0), 0) / np.maximum(seen.sum(axis=0), 1)
            detail += shift
            residuals -= shift * seen
        determined = np.clip(1 - np.diag(average) * penalty, 1e-9, 1)
        variances = np.maximum(np.mean(own**2, axis=0) / determined, 1e-24 * mean_variances)
        noise = np.sum(residuals**2) / max(seen.sum() - len(values) * determined.sum(), 1e-3)
    mean = level + unit * (detail + design @ shared)
    return GapModel(design, ridge(noise, variances, design), mean)
