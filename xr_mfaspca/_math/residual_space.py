"""The space that residuals lie in, and how a null draws within it.

Residuals of n regions on k terms are not exchangeable: they have only n − k dimensions. A
reflection takes them to rows that are zero in k regions, the pivots, and that are uncorrelated in
the others. A draw deals those rows out and reflects them back.
It is a set of residuals again, with the same covariance between points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, as_slice
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile
from xr_mfaspca._math.passes.survey import Moments

_STILL_RESIDUALS = 0.25  # of the variance that the terms would explain by chance


class LowRank(NamedTuple):
    """The matrix M = I − left rightᵀ over the regions, which is never formed."""

    left: Floats
    right: Floats

    def __call__(self, rows: Floats) -> Floats:
        return rows - np.tensordot(self.left, np.tensordot(self.right.T, rows, 1), 1)

    def lag_moments(self, weights: Sparse) -> tuple[Floats, Floats]:
        """Describe each region's lag under M times independent values, given its own value.

        Return the slope of the lag on that value, and the lag's variance about that line as a
        multiple of the regions' mean variance.
        """
        left, right = self.after(LowRank(self.right, self.left))  # the covariance, M Mᵀ
        lagged = weights @ left
        own, cross = 1 - np.sum(left * right, axis=1), -np.sum(lagged * right, axis=1)
        lag = weights.power(2).sum(axis=1) - np.sum(lagged * (weights @ right), axis=1)
        slope = np.divide(cross, own, out=np.zeros(own.size), where=own > 1e-9)
        return slope, (lag - slope * cross).clip(0) / own.mean()

    def after(self, first: LowRank) -> LowRank:
        left = np.hstack([self(first.left), self.left])
        return LowRank(left, np.hstack([first.right, self.right]))


@dataclass(frozen=True)
class _Projecting(Scan):
    left: Floats
    mean: Floats

    def __call__(self, tile: Tile) -> Part:
        values = np.nan_to_num(tile.values - self.mean[as_slice(tile.points)], copy=False)
        return Part({}, {"products": values.T @ self.left[tile.rows]})


@dataclass(frozen=True)
class ResidualSpace:
    basis: Floats  # regions by orthonormal columns that span the constant and the terms
    fit_weights: Floats | None  # the region weights of the regression

    @classmethod
    def of(cls, terms: Floats, fit_weights: Floats | None) -> ResidualSpace:
        terms = terms[:, np.ptp(terms, axis=0) > 0]
        scaled = (terms - terms.mean(axis=0)) / terms.std(axis=0)
        basis = scipy.linalg.orth(np.column_stack([np.ones(len(terms)), scaled]), 1e-7)
        return cls(basis, fit_weights)

    @property
    def has_terms(self) -> bool:
        return self.basis.shape[1] > 1

    @cached_property
    def fitting(self) -> Floats:
        """The matrix F with residuals = rows − basis Fᵀ rows."""
        if self.fit_weights is None:
            return self.basis
        weighted = self.basis * self.fit_weights[:, None]
        return weighted @ np.linalg.pinv(self.basis.T @ weighted, 1e-12, hermitian=True)

    def holds(self, curves: Curves, moments: Moments, regions_seen: Ints) -> bool:
        """Whether curves are still residuals, or nearly, judged by their observed values."""
        fitting = self.fitting - np.outer(self._centre, self.fitting.sum(axis=0))
        products = curves.scan(_Projecting(fitting, moments.mean)).by_point["products"]
        by_chance = regions_seen @ moments.variance * np.sum(fitting**2) / len(fitting)
        return bool(np.sum(products**2) <= _STILL_RESIDUALS * by_chance or not self.has_terms)

    @property
    def _centre(self) -> Floats:
        weights = np.ones(len(self.basis)) if self.fit_weights is None else self.fit_weights
        return weights / weights.sum()

    @cached_property
    def pivots(self) -> Ints:
        """Regions of high leverage, which keep the reflection as small as it can be."""
        # A tilt far above round-off settles ties, as between a lattice's corners, by region.
        tilt = 1 + 1e-6 * np.linspace(1, 0, len(self.basis))
        order = scipy.linalg.qr(self.basis.T * tilt, mode="r", pivoting=True)[1]
        return np.sort(order[: self.basis.shape[1]])

    @cached_property
    def reflection(self) -> LowRank:
        """The reflection that swaps the span of the terms with that of the pivots."""
        left, cosines, right = np.linalg.svd(self.basis[self.pivots])
        mirror = self.basis @ right.T
        mirror[self.pivots] += left
        mirror /= np.sqrt(1 + cosines)
        return LowRank(mirror, mirror)

    def exchangeable(self, rows: Floats) -> Floats:
        """Reflect rows. What the terms would explain lands on the pivots, and is dropped."""
        found = self.reflection(rows)
        found[self.pivots] = 0
        return found
