"""The functions of `t` that are fitted to each curve, and least squares on part of the points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints

_MOST_DENSE = 32  # coefficients; up to here one matrix product is quicker than one per group
_RANK = 1e-12  # eigenvalues below this share of the largest are round-off


@dataclass(frozen=True)
class Terms:
    """Each group of points, such as a calendar month or a time of day, has its own coefficients.

    With `trend`, the last column has one coefficient for all groups. Arrays of coefficients are
    rows by groups by columns. Holding the groups apart keeps a daily cycle that changes through
    the year, with over 200 coefficients, about as cheap as a single group.
    """

    columns: Floats  # points by columns; within each group orthonormal or zero, except a trend
    groups: Ints  # per point, counted from 0
    trend: bool = False

    @classmethod
    def of(cls, columns: Floats, groups: Ints, trend: Floats | None = None) -> Terms:
        """Span `columns` within each group, and `trend` over all of them."""
        groups, plain = np.unique(groups, return_inverse=True)[1], np.zeros(columns.shape)
        for group in range(groups.max() + 1):
            left, singular, _ = np.linalg.svd(columns[groups == group], full_matrices=False)
            kept = left[:, singular > 1e-9 * singular[0]]
            plain[groups == group, : kept.shape[1]] = kept
        if trend is None:
            return cls(plain, groups)
        centred = trend - trend.mean()
        return cls(np.column_stack([plain, centred / np.linalg.norm(centred)]), groups, True)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.groups.max()) + 1, self.columns.shape[1]

    def _members(self, points: Ints | slice) -> Iterator[tuple[int, Ints]]:
        """Yield each group that has some of `points`, and their indices in `points`."""
        groups = self.groups[points]
        order = np.argsort(groups, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            yield groups[members[0]], members

    def _side_by_side(self, columns: Floats, points: Ints | slice) -> Floats:
        if self.shape[0] == 1:
            return columns
        matrix = np.zeros((len(columns), self.shape[0], columns.shape[1]))
        matrix[np.arange(len(columns)), self.groups[points]] = columns
        return matrix.reshape(len(columns), -1)

    def _is_dense(self, width: int) -> bool:
        return self.shape[0] == 1 or self.shape[0] * width <= _MOST_DENSE

    def _sums(self, values: Floats, columns: Floats, points: Ints | slice) -> Floats:
        shape = (len(values), self.shape[0], columns.shape[1])
        if self._is_dense(columns.shape[1]):
            return (values @ self._side_by_side(columns, points)).reshape(shape)
        sums = np.zeros(shape)
        for group, members in self._members(points):
            sums[:, group] = values[:, members] @ columns[members]
        return sums

    def products(
        self, values: Floats, points: Ints | slice = slice(None), *, times: Floats | None = None
    ) -> Floats:
        """Return Xᵀy for each row y of `values`, or of `values * times`."""
        columns = self.columns[points]
        return self._sums(values, columns if times is None else columns * times[:, None], points)

    def evaluate(
        self, coefficients: Floats, points: Ints | slice = slice(None), *, by_column: bool = False
    ) -> Floats:
        """Return Xa for each row a. With `by_column`, the result is in Fortran order."""
        columns = self.columns[points]
        if self._is_dense(columns.shape[1]):
            matrix, flat = (
                self._side_by_side(columns, points),
                coefficients.reshape(len(coefficients), -1),
            )
            return (matrix @ flat.T).T if by_column else flat @ matrix.T
        values = np.empty((len(columns), len(coefficients)))
        for group, members in self._members(points):
            values[members] = columns[members] @ coefficients[:, group].T
        return values.T

    def summed(self, coefficients: Floats, observed: Floats) -> Floats:
        """Return the sum of Xa over the rows, each at the points where it is `observed`."""
        flat = coefficients.reshape(len(coefficients), -1)
        if self._is_dense(self.shape[1]):
            matrix = self._side_by_side(self.columns, slice(None))
            return np.einsum("kt,tk->t", flat.T @ observed, matrix)
        return np.einsum("it,it->t", self.evaluate(coefficients), observed)

    @cached_property
    def _pairs(self) -> Floats:
        return (self.columns[:, :, None] * self.columns[:, None, :]).reshape(len(self.columns), -1)

    def grams(self, observed: Floats) -> Floats:
        """Return XᵀX per row and group, over the points where the row of `observed` is 1."""
        sums = self._sums(observed, self._pairs, slice(None))
        return sums.reshape(len(observed), *self.shape, self.shape[1])


@dataclass(frozen=True)
class Solver:
    """Solves the normal equations of `Terms`, for each of several sets of observed points."""

    inverses: Floats  # sets by groups by columns by columns, with zeros for the trend
    # The trend, less its fit by the other columns, scaled to length 1. Zero if nothing is left.
    trends: Floats | None

    @classmethod
    def of(cls, terms: Terms, grams: Floats) -> Solver:
        own = slice(terms.shape[1] - terms.trend)
        inverses = np.zeros(grams.shape)
        if own.stop == 1:
            np.divide(1, grams[..., :1, :1], inverses[..., :1, :1], where=grams[..., :1, :1] > 0)
        else:
            inverses[..., own, own] = np.linalg.pinv(grams[..., own, own], _RANK, hermitian=True)
        if not terms.trend:
            return cls(inverses, None)
        trends = -np.einsum("pgjk,pgk->pgj", inverses, grams[..., -1])
        trends[..., -1] = 1
        left, whole = np.einsum("pgj,pgj->p", trends, grams[..., -1]), grams[..., -1, -1].sum(1)
        length = np.sqrt(np.where(left > _RANK * whole, left, np.inf))
        return cls(inverses, trends / length[:, None, None])

    def solve(self, products: Floats, sets: Ints | slice = slice(None)) -> Floats:
        """Return the coefficients of rows with these `products`, observed on these `sets`."""
        found: Floats = np.einsum("...jk,...k->...j", self.inverses[sets], products)
        if self.trends is not None:
            trends = self.trends[sets]
            found += trends * (trends * products).sum(axis=(1, 2), keepdims=True)
        return found

    def ranks(self, grams: Floats) -> Floats:
        """Return how many coefficients each set determines."""
        ranks = np.einsum("pgjk,pgjk->p", self.inverses, grams).round()
        return ranks if self.trends is None else ranks + self.trends.any(axis=(1, 2))


def undetermined(terms: Terms, fitted: Floats, elsewhere: Floats) -> Bools:
    """Say, per row and group, whether a fit on some points cannot be carried to other points.

    The limit is a prediction error `elsewhere` with, on average, twice the variance of a single
    value. A trend may be carried any distance, provided that it could be fitted at all.
    """
    own, grams = slice(terms.shape[1] - terms.trend), terms.grams(fitted)
    sizes, directions = np.linalg.eigh(grams[..., own, own])
    spans = np.sum(directions * (terms.grams(elsewhere)[..., own, own] @ directions), axis=-2)
    counts = Terms(np.ones((terms.groups.size, 1)), terms.groups).products(elsewhere)[..., 0]
    unknown: Bools = np.sum(spans / np.maximum(sizes, _RANK), axis=-1) > 2 * counts
    if (trends := Solver.of(terms, grams).trends if terms.trend else None) is not None:
        unknown |= ~np.asarray(trends.any(axis=(1, 2)))[:, None] & (counts > 0)
    return unknown
