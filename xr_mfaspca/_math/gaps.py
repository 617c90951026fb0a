"""Curves with gaps, fitted on their observed points.

A curve is modelled as the mean, plus a combination of basis functions, plus noise. Each basis
coefficient has its own variance, learned from all regions together. The fit is the conditional
expectation given the observed points. Unlike a roughness penalty, this stays bounded across long
gaps and beyond a region's last observation, and needs no minimum number of points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import Floats, as_slice, blocks, spread_out
from xr_mfaspca._math.gap_systems import GapSystems
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile
from xr_mfaspca._progress import progress_bar

_ROUNDS = 12
_MOST_KEPT = 2**25  # numbers that are held to save computing them again
_NOISE_FLOOR = 1e-8  # as a share of the variance; keeps the normal equations well conditioned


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

    @cached_property
    def _systems(self) -> GapSystems:
        return GapSystems(self.design, self.ridge)

    def fill(self, values: Floats) -> Floats:
        """Return whole curves with each NaN replaced by the fit to that curve's other points."""
        seen = ~np.isnan(values)
        if seen.all():
            return values
        fitted = self._systems.solve(seen, np.where(seen, values - self.mean, 0) @ self.design)
        return np.where(seen, values, self.mean + fitted @ self.design.T)

    def _fill_tile(self, tile: Tile) -> Floats:
        return self.fill(tile.values[:, np.argsort(tile.points)])[:, tile.points]

    def filled(self, curves: Curves, *, reused: bool = False) -> Curves:
        """Return the curves without gaps.

        Curves that are cut along `t`, or `reused` in several passes, are fitted now, in one pass.
        """
        keep = reused and curves.shape[0] * self.ridge.size <= _MOST_KEPT
        if curves.has_whole_rows and not keep:
            return curves.edited(self._fill_tile)
        by_row, _, masks = curves.scan(_Observed(self))
        fitted, count = by_row["products"], self.mean.size
        missing = np.zeros((len(fitted), -(-count // 8)), np.uint8)
        for mask in masks:
            missing[np.ix_(mask.rows, mask.points)] |= mask.values

        def solve(rows: slice) -> None:
            seen = np.unpackbits(missing[rows], axis=1, count=count) == 0
            fitted[rows] = self._systems.solve(seen, fitted[rows])

        parts = list(blocks(len(fitted), 2**20 / count))
        show = False if curves.progress is False or len(parts) == 1 else None
        with progress_bar(show, len(parts), f"Filling the gaps of {curves.description}") as bar:
            for _ in scheduling.in_threads(solve, parts):
                bar.update(1)
        return curves.edited(_Fitted(self, fitted))


@dataclass(frozen=True)
class _Observed(Scan):
    """Each curve's products over its observed points, and its gaps as one bit a point."""

    model: GapModel

    def __call__(self, tile: Tile) -> Part:
        points, missing = as_slice(tile.points), np.isnan(tile.values)
        values = np.where(missing, 0, tile.values - self.model.mean[points])
        gappy = missing.any(axis=1)
        octets, at = np.unique(tile.points // 8, return_inverse=True)
        bits = np.zeros((gappy.sum(), 8 * octets.size), bool)
        bits[:, 8 * at + tile.points % 8] = missing[gappy]
        mask = Tile(tile.rows[gappy], octets, np.packbits(bits, axis=1))
        return Part({"products": values @ self.model.design[points]}, {}, [mask])


@dataclass(frozen=True)
class _Fitted:
    model: GapModel
    coefficients: Floats

    def __call__(self, tile: Tile) -> Floats:
        points = as_slice(tile.points)
        fitted = self.coefficients[tile.rows] @ self.model.design[points].T
        return np.where(np.isnan(tile.values), fitted + self.model.mean[points], tile.values)


def sample_size(design: Floats) -> int:
    return int(np.clip(1e7 / max(design.shape[1] ** 2, len(design)), 24, 1000))


def learn(curves: Curves, design: Floats) -> GapModel:
    """Estimate the model from an even sample of regions."""
    return learn_from(
        curves.subset(spread_out(curves.shape[0], sample_size(design))).load(), design
    )


def learn_from(values: Floats, design: Floats) -> GapModel:
    """Estimate the model from some curves. `design` runs from smooth to rough.

    The variances follow MacKay's fixed-point updates of the marginal likelihood. The mean is a
    generalised least-squares fit, so it does not jump where a high or low region drops out.
    """
    n_points, size = design.shape
    seen = ~np.isnan(values)
    level = values[seen].mean()
    unit = values[seen].std() or 1.0
    values = np.where(seen, (values - level) / unit, 0)

    well_seen = seen.sum(axis=0) >= max(3, len(values) / 2)

    variances = 1 / (np.arange(1, size + 1) ** 2 * np.mean(design**2))
    mean_variances, noise = 100 * variances, 0.01
    detail = np.zeros(n_points)  # the part of the mean that the basis cannot follow
    grams: dict[bytes, Floats] | None = {} if 2 * len(values) * size**2 <= _MOST_KEPT else None
    for _ in range(_ROUNDS):
        penalty = ridge(noise, variances, design)
        systems = GapSystems(design, penalty, grams)
        average = systems.mean_inverse(seen)
        products = ((values - detail) * seen) @ design
        own = systems.solve(seen, products)
        # I - inverse @ penalty maps the true coefficients to their expected estimates.
        information = np.diag(penalty) - penalty[:, None] * average * penalty
        prior = np.diag(penalty.min() * variances.max() / mean_variances / len(values))
        shared = np.linalg.solve(information + prior, penalty * own.mean(axis=0))
        own = systems.solve(seen, products + penalty * shared) - shared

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
