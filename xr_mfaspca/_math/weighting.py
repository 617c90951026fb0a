"""How regions are weighted and centred. Every mean and variance over regions follows this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, as_slice
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile
from xr_mfaspca._math.passes.survey import Moments

# Curves count as residuals if the terms explain at most this share of what they would by chance.
_MAX_EXPLAINED_SHARE = 0.25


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
        """Return the product of this matrix and `first`, which applies `first` first."""
        left = np.hstack([self(first.left), self.left])
        return LowRank(left, np.hstack([first.right, self.right]))


@dataclass(frozen=True)
class _LeftProducts(Scan):
    """The pass that multiplies the centred curves by `left`, with zero in the gaps."""

    left: Floats
    mean: Floats

    def __call__(self, tile: Tile) -> Part:
        values = np.nan_to_num(tile.values - self.mean[as_slice(tile.points)], copy=False)
        return Part({}, {"products": values.T @ self.left[tile.rows]})


@dataclass(frozen=True)
class ResidualSpace:
    """The space in which the residuals of a regression lie, and how a null draws within it.

    Residuals of n regions on k terms are not exchangeable, because they have only n − k dimensions.
    A reflection turns them into rows that are zero in k regions, the pivots, and uncorrelated in
    the others. A draw permutes those other rows and reflects them back. The result is a set of
    residuals again, with the same covariance between points.
    """

    basis: Floats  # regions by orthonormal columns that span the constant and the terms
    fit_weights: Floats | None  # the region weights of the regression

    @classmethod
    def from_terms(cls, terms: Floats, fit_weights: Floats | None) -> ResidualSpace:
        """Span the constant and `terms`, which are regions by terms."""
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
        products = curves.scan(_LeftProducts(fitting, moments.mean)).by_point["products"]
        by_chance = regions_seen @ moments.variance * np.sum(fitting**2) / len(fitting)
        return bool(np.sum(products**2) <= _MAX_EXPLAINED_SHARE * by_chance or not self.has_terms)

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
        """Reflect the rows, and set the pivots to zero. That drops what the terms explain."""
        found = self.reflection(rows)
        found[self.pivots] = 0
        return found


@dataclass(frozen=True)
class RegionWeighting:
    """How the regions count in means and variances.

    The user's `region_weights` count in the mean curve, in variances and in the links. The cell
    areas that a lattice's links carry count in variances too, but not in the mean curve.
    """

    values: Floats | None = None  # per region, with a mean of 1; None if all regions count alike
    centre: Literal["mean", "weighted", "published"] = "mean"
    residual_space: ResidualSpace | None = None  # of curves that were adjusted for covariates

    @property
    def published(self) -> bool:
        """Whether the curves are almost uncentred, as in the paper's tables."""
        return self.centre == "published"

    @property
    def in_mean(self) -> Floats | None:
        """The weights of the mean curve, or None for the plain mean."""
        return self.values if self.centre == "weighted" else None

    @property
    def without_areas(self) -> RegionWeighting:
        """The weighting of analyses in which areas play no part."""
        return replace(self, values=self.in_mean)

    def shares(self, n_regions: int) -> Floats:
        """Return each region's share in the mean curve."""
        weights = np.ones(n_regions) if self.in_mean is None else self.in_mean
        return weights / weights.sum()

    def centred(self, rows: Floats) -> Floats:
        return rows - self.shares(len(rows)) @ rows

    def projection(self, n_regions: int) -> LowRank:
        """Return the projection that removes the covariates, if there are any, and the mean."""
        centring = LowRank(np.ones((n_regions, 1)), self.shares(n_regions)[:, None])
        space = self.residual_space
        if space is None:
            return centring
        adjusting = LowRank(space.basis, space.fitting)
        plain = self.in_mean is None and space.fit_weights is None
        return adjusting if plain else centring.after(adjusting)

    def variances(self, scores: Floats) -> Floats:
        """Return the mean square of each column."""
        if self.values is None:
            return np.einsum("ij,ij->j", scores, scores) / len(scores)
        return np.einsum("i,ij,ij->j", self.values, scores, scores) / self.values.sum()

    def covariance(self, rows: Floats) -> Floats:
        """Return the columns' covariances about their means, with areas counting in both."""
        weights = np.ones(len(rows)) if self.values is None else self.values
        shares = weights / weights.sum()
        scaled = rows - shares @ rows
        scaled *= np.sqrt(shares)[:, None]
        return scaled.T @ scaled

    def subset(self, kept: Ints) -> RegionWeighting:
        return RegionWeighting(None if self.values is None else self.values[kept], self.centre)


EQUAL = RegionWeighting()
