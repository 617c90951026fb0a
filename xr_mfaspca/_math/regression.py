"""Least squares across the regions, at each point of the curves, from observed values alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints

SPARE_REGIONS = 2  # a point needs this many observed regions more than it has coefficients
ROUND_OFF = 1e-18  # a residual sum of squares, relative to the total
_COLLINEAR = 1e-10  # an eigenvalue of the terms' correlations; about 1 − R² of one on the others
_FLAT = 1e-22  # a variance, relative to the mean square


def inverted(gram: Floats, sizes: Floats | None = None) -> tuple[Floats, Bools]:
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


def times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _centred(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Centre along the regions, and return the means too. What is only round-off becomes zero."""
    total = np.maximum(weights.sum(axis=0), 1e-300)
    mean = np.einsum("i...,i...->...", weights, columns) / total
    found = columns - mean
    variance = np.einsum("i...,i...,i...->...", weights, found, found) / total
    found[:, variance <= _FLAT * mean**2] = 0
    return found, mean


@dataclass(frozen=True)
class Regression:
    """One variable at some points. Arrays that are the same at every point have just one."""

    values: Floats  # regions by points, centred
    terms: Floats  # regions by points by terms: the constant first, and the others centred
    weights: Floats  # regions by points: the region weights, and 0 in the gaps
    means: tuple[Floats, Floats]  # that were taken off the values, and off the terms
    n_seen: Ints  # per point, the regions that have a value and all terms

    @classmethod
    def of(cls, values: Floats, terms: Floats, weights: Floats | None) -> Regression:
        """Gaps are NaN, in `values` or in `terms`. The constant is added here."""
        weights = np.ones((len(values), 1)) if weights is None else weights.reshape(len(values), -1)
        n_seen = np.full(values.shape[1], len(values))
        if np.isnan(values.sum() + terms.sum()):
            gaps = np.isnan(values) | np.isnan(terms).any(axis=2)
            n_seen -= gaps.sum(axis=0)
            values, terms, weights = (
                np.where(gaps, 0, values),
                np.nan_to_num(terms),
                weights * ~gaps,
            )
        values, mean = _centred(values, weights)
        terms, term_means = _centred(terms, weights[..., None])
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
        return inverted(self.totals[0])

    @cached_property
    def coefficients(self) -> Floats:
        """Points by terms. Where terms are collinear, this is one of the solutions."""
        return times(self.inverse[0], self.totals[1])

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
        inverse, cross = inverted(gram[:, others][:, :, others])[0], cross[:, others]
        return np.sum(cross * times(inverse, cross), axis=1) * self.usable
