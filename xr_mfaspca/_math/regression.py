"""Least squares across the regions, at each point of the curves, from observed values alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, blocks
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.passes.curves import Curves

SPARE_REGIONS = 2  # a point needs this many observed regions more than it has coefficients
ROUND_OFF = 1e-18  # a residual sum of squares, relative to the total
_COLLINEAR = 1e-10  # an eigenvalue of the terms' correlations; about 1 − R² of one on the others
_FLAT = 1e-22  # a variance, relative to the mean square
_MAX_READ_VALUES = 2**25  # values that are read in one pass
_MAX_WORK_VALUES = 2**21  # values in one `Regression`
_MIN_POINTS = 8  # sparse products are slow on fewer columns


def invert_grams(gram: Floats, sizes: Floats | None = None) -> tuple[Floats, Bools]:
    """Return generalised inverses of Gram matrices, and which coefficients each one determines.

    `sizes` are the sums of squares against which a column counts as empty; by default its own.
    """
    sizes = np.einsum("...ii->...i", gram) if sizes is None else sizes
    scale = np.divide(1, np.sqrt(sizes), out=np.zeros(sizes.shape), where=sizes > 0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(gram * outer)
    kept = (values > _COLLINEAR)[..., None, :]
    scaled = np.divide(vectors, values[..., None, :], out=np.zeros(vectors.shape), where=kept)
    determined = np.sum(vectors**2 * ~kept, axis=-1) < 1e-6
    return scaled @ np.swapaxes(vectors, -1, -2) * outer, determined


def matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix of a stack by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _centre(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the columns centred over the regions, and their means. Constant columns become 0."""
    total = np.maximum(weights.sum(axis=0), 1e-300)
    mean = np.einsum("i...,i...->...", weights, columns) / total
    found = columns - mean
    variance = np.einsum("i...,i...,i...->...", weights, found, found) / total
    found[:, variance <= _FLAT * mean**2] = 0
    return found, mean


@dataclass(frozen=True)
class Regression:
    """The weighted least-squares fit of one variable, at each of some points.

    An array that would be the same at every point has an axis of length 1 for the points.
    """

    values: Floats  # regions by points, centred
    terms: Floats  # regions by points by terms: the constant first, and the others centred
    weights: Floats  # regions by points: the region weights, and 0 in the gaps
    means: tuple[Floats, Floats]  # that were taken off the values, and off the terms
    n_seen: Ints  # per point, the regions that have a value and all terms

    @classmethod
    def from_values(cls, values: Floats, terms: Floats, weights: Floats | None) -> Regression:
        """Centre the data and add the constant. Gaps are NaN, in `values` or in `terms`."""
        weights = np.ones((len(values), 1)) if weights is None else weights.reshape(len(values), -1)
        n_seen = np.full(values.shape[1], len(values))
        if np.isnan(values.sum() + terms.sum()):
            gaps = np.isnan(values) | np.isnan(terms).any(axis=2)
            n_seen -= gaps.sum(axis=0)
            values = np.where(gaps, 0, values)
            terms = np.nan_to_num(terms)
            weights = weights * ~gaps
        values, mean = _centre(values, weights)
        terms, term_means = _centre(terms, weights[..., None])
        terms = np.concatenate([np.ones((*terms.shape[:2], 1)), terms], axis=2)
        return cls(values, terms, weights, (mean, term_means), n_seen)

    def sums(self, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return XᵀX and Xᵀy over some regions, with their weights. Points come first."""
        terms, values = self.terms[rows], self.values[rows]
        weighted = terms * self.weights[rows, :, None]
        gram = weighted.transpose(1, 2, 0) @ terms.transpose(1, 0, 2)
        if terms.shape[1] == 1:
            return gram, values.T @ weighted[:, 0]
        return gram, np.einsum("itq,it->tq", weighted, values)

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        return self.sums()

    @cached_property
    def inverse(self) -> tuple[Floats, Bools]:
        return invert_grams(self.totals[0])

    @cached_property
    def coefficients(self) -> Floats:
        """Points by terms. Where terms are collinear, this is one of the solutions."""
        return matvec(self.inverse[0], self.totals[1])

    @cached_property
    def usable(self) -> Bools:
        """The points with enough observed regions to leave residuals."""
        rank = np.einsum("tij,tji->t", self.inverse[0], self.totals[0]).round()
        enough = np.count_nonzero(self.weights, axis=0) >= rank + SPARE_REGIONS
        return np.broadcast_to(enough, self.values.shape[1])

    @property
    def determined(self) -> Bools:
        """Points by terms: whether the data decide the coefficient."""
        return self.inverse[1] & self.usable[:, None]

    @property
    def intercept(self) -> Floats:
        """The fitted value where all terms, as they were given, are zero."""
        slopes = self.coefficients[:, 1:]
        return self.means[0] + self.coefficients[:, 0] - np.sum(self.means[1] * slopes, axis=1)

    @cached_property
    def squares(self) -> Floats:
        return self.products(self.values, self.values)

    @cached_property
    def residuals(self) -> Floats:
        """Regions by points: exactly zero where the fit is perfect, and meaningless in the gaps."""
        if self.terms.shape[1] == 1:
            found = self.values - self.terms[:, 0] @ self.coefficients.T
        else:
            found = self.values - np.einsum("itq,tq->it", self.terms, self.coefficients)
        found[:, self.products(found, found) <= ROUND_OFF * self.squares] = 0
        return found

    @cached_property
    def residual_squares(self) -> Floats:
        return self.products(self.residuals, self.residuals)

    def with_gaps(self, values: Floats) -> Floats:
        """Put NaN where nothing was observed, and at the points that are not usable."""
        seen = (self.weights > 0) & self.usable
        return values if seen.all() else np.where(seen, values, np.nan)

    def products(self, first: Floats, second: Floats) -> Floats:
        """Return the weighted sum over regions at each point, and 0 at points that are unusable."""
        return np.einsum("i...,i...,i...->...", self.weights, first, second) * self.usable

    def explained_by(self, others: Ints) -> Floats:
        """Return the sum of squares that the terms `others` alone account for, at each point."""
        gram, cross = self.totals
        inverse, cross = invert_grams(gram[:, others][:, :, others])[0], cross[:, others]
        return np.sum(cross * matvec(inverse, cross), axis=1) * self.usable


@dataclass(frozen=True)
class Design:
    """The terms of a regression. Term 0 is the constant, and term j is `columns[j - 1]`."""

    columns: list[Floats | Curves]  # a number per region, or a curve on the whole grid
    covariates: list[Ints]  # the terms of each; earlier terms, which belong to none, are controls
    categorical: list[bool]  # a category has an indicator for each level but its reference
    region_weights: Floats | None

    @property
    def terms(self) -> Ints:
        return np.concatenate(self.covariates)

    def others(self, covariate: int) -> Ints:
        """Return all terms except those of one covariate."""
        return np.setdiff1d(np.arange(len(self.columns) + 1), self.covariates[covariate])

    def contrasts(self, covariate: int) -> Floats:
        """Return terms by contrasts. A category gets one for its reference too, as the last."""
        own = np.eye(len(self.columns) + 1)[:, self.covariates[covariate]]
        return np.column_stack([own, -own.sum(axis=1)]) if self.categorical[covariate] else own

    def regressions(self, responses: ObservedCurves) -> Iterator[tuple[slice, list[Regression]]]:
        """Yield runs of points, each with a regression per variable."""
        n_regions, n_points = responses.n_regions, responses.n_points
        n_curves = sum(isinstance(column, Curves) for column in self.columns)
        by_point = n_curves or responses.has_gaps
        width = n_regions * responses.n_variables * (len(self.columns) + 1 if by_point else 1)
        for run in blocks(
            n_points, _MAX_READ_VALUES / (n_regions * (responses.n_variables + n_curves))
        ):
            values = responses.read(run)
            columns = [
                column.subset(None, np.arange(n_points)[run]).load()
                if isinstance(column, Curves)
                else column[:, None]
                for column in self.columns
            ]
            for part in blocks(run.stop - run.start, max(_MIN_POINTS, _MAX_WORK_VALUES / width)):
                own = [column[:, part] if column.shape[1] > 1 else column for column in columns]
                terms = np.stack(np.broadcast_arrays(*own), axis=2)
                found = [
                    Regression.from_values(each[:, part], terms, self.region_weights)
                    for each in values
                ]
                yield slice(run.start + part.start, run.start + part.stop), found


def _neighbour_means(neighbours: Sparse, values: Floats, seen: Bools) -> tuple[Floats, Bools]:
    """Return the mean of each region's observed neighbours, and whether it has any."""
    shape = (*seen.shape, *(1,) * (values.ndim - 2))
    reach = neighbours @ seen.astype(float)
    values = values if seen.all() else values * seen.reshape(shape)
    lag = (neighbours @ values.reshape(len(values), -1)).reshape(values.shape)
    lag /= np.where(reach > 0, reach, 1).reshape(shape)
    return lag, reach > 0


def lag_sums(fit: Regression, neighbours: Sparse) -> Floats:
    """Return points by Σ e·Re, Σ Re·Re and Σ e·e, over the regions with an observed neighbour."""
    lag, linked = _neighbour_means(neighbours, fit.residuals, fit.weights > 0)
    own = fit.residuals if linked.all() else fit.residuals * linked
    return np.column_stack([fit.products(*pair) for pair in ((own, lag), (lag, lag), (own, own))])


@dataclass(frozen=True)
class SpatialFilter:
    """The filter I − ρR, which subtracts from each region what its neighbours predict."""

    neighbours: Sparse  # row-standardised
    rho: float
    variance_left: float  # of the residuals, as a share

    @classmethod
    def from_lag_sums(cls, neighbours: Sparse, sums: Floats) -> SpatialFilter:
        """Take ρ as the slope of the residuals on their lag, within 0 and 1."""
        cross, lagged, own = sums
        if cross <= 0:
            return cls(neighbours, 0.0, 1.0)
        rho = min(1.0, float(cross / lagged))
        return cls(neighbours, rho, max(1e-6, float(1 - rho * (2 * cross - rho * lagged) / own)))

    def __call__(self, fit: Regression) -> Regression:
        """Filter both sides. A region with no observed neighbour stays noisier, so counts less."""
        seen, terms = fit.weights > 0, fit.terms[..., 1:]
        lag, linked = _neighbour_means(self.neighbours, fit.values, seen)
        return Regression.from_values(
            fit.values - self.rho * lag,
            terms - self.rho * _neighbour_means(self.neighbours, terms, seen)[0],
            fit.weights * np.where(linked, 1, self.variance_left),
        )

    def roughness(self, fit: Regression) -> Floats:
        """Return points by terms: the squared differences from the neighbours' mean, summed."""
        lag, linked = _neighbour_means(self.neighbours, fit.terms, fit.weights > 0)
        return np.einsum("it,itq->tq", fit.weights * linked, (fit.terms - lag) ** 2)
