"""The numerators of Moran's I: zₐᵀ W z_b at each point, for a batch of draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks, distinct_rows, quotient
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation.engine import BATCH_VALUES
from xr_mfaspca._math.permutation.kernels.quadratic_forms import (
    Band,
    QuadraticForms,
    is_dense,
    one_way_links,
    split_into_bands,
)
from xr_mfaspca._math.permutation.nulls import Null, NullSampler

# Draws by points by variables by lagged variables: Σ w zᵢ zⱼ, and with gaps Σ w mᵢ mⱼ / Σ w.
Products: TypeAlias = tuple[Floats, Floats | None]

_MIN_SCREENED_VALUES = 2**19  # smaller data are not screened in single precision
SCREENING_ERROR = 2e-6  # allowed for single precision, relative to the sum of squares


class FromCoefficients:
    """Computes the numerators of smoothed curves from each draw's small matrix CᵀWC."""

    def __init__(self, curves: ObservedCurves, weights: Sparse, null: Null) -> None:
        self._forms = QuadraticForms(np.hstack(curves.coefficients), weights, null, symmetric=False)
        self._functions = [functions.values for functions in curves.functions]
        self._stacked = np.hstack(self._functions)
        sizes = [functions.shape[1] for functions in self._functions]
        self._starts = np.cumsum([0, *sizes])
        self._membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        self.batch = max(1, min(self._forms.batch, BATCH_VALUES // self._stacked.size))
        self.flops = self._forms.flops + self._stacked.size * (2 * sum(sizes) + 20 * len(sizes))

    def evaluator(self) -> Callable[[Ints], Products]:
        quadratic_forms = self._forms.evaluator()

        def cross_products(orders: Ints) -> Products:
            forms, rows = quadratic_forms(orders), []
            for functions, start in zip(self._functions, self._starts, strict=False):
                terms = functions @ forms[:, start : start + functions.shape[1]]
                terms *= self._stacked
                rows.append(terms @ self._membership)
            return np.stack(rows, axis=2), None

        return cross_products


def flops_from_values(curves: ObservedCurves, weights: Sparse) -> float:
    """Estimate the cost of a draw, in the units of `Statistic.flops`."""
    n, size = curves.n_regions, sum(matrix.shape[1] for matrix in curves.coefficients)
    links = weights.nnz / (2 if curves.n_variables == 1 else 1)
    each = 2 * n**2 if is_dense(weights) else 30 * links + 60 * n
    flops = size * each
    if curves.seen is not None:  # the masks are multiplied too
        flops *= 2
    return flops / 2 if _screening_pays(curves, weights) else flops


def _screening_pays(curves: ObservedCurves, weights: Sparse) -> bool:
    """Whether single precision pays, given that a few points of each draw are done again."""
    n, points = curves.n_regions, curves.n_points
    large = n >= 500 and points >= 48 and n * points * curves.n_variables >= _MIN_SCREENED_VALUES
    return large and not is_dense(weights)


class _PointBlock(NamedTuple):
    """Some points, as the table of rows that draws pick from: rows by points by variables."""

    values: Floats
    mask: Floats | None = None
    patterns: Ints | slice = slice(None)  # each point's column of `mask`


class FromValues:
    """Computes the numerators from the values, in blocks that fit the processor's cache.

    Large data are screened in single precision, to within `error`. `exact` then redoes any points.
    """

    def __init__(self, curves: ObservedCurves, weights: Sparse, null: Null, screen: bool) -> None:
        self._null = null
        self._sampler = NullSampler(null, weights)
        n = curves.n_regions
        dense = is_dense(weights)
        screen = screen and _screening_pays(curves, weights)
        self._total, self.flops = float(weights.sum()), flops_from_values(curves, weights)
        self._roots = np.sqrt(np.where(curves.squares > 0, curves.squares, 1))
        self._norms = self._roots[:, :, None] * self._roots[:, None, :]
        kind: Any = np.float32 if screen else np.float64
        size = BATCH_VALUES
        if dense:
            size = 2**20
        elif screen:
            size = 128 * n
        self._parts = [self._part(curves, at, kind) for at in curves.point_blocks(size)]
        width = self._parts[0].values[0].size
        self.batch = max(1, BATCH_VALUES // (n * width))
        if dense:
            self._bands = [Band(np.arange(n), weights.toarray(), 1)]
        else:  # one variable needs each link only once
            links = (
                one_way_links((weights + weights.T).tocsr()) if curves.n_variables == 1 else weights
            )
            self._bands = split_into_bands(
                links.astype(kind), width // 2 if screen else width, slabbed=False
            )
        self.error: Floats | None = None
        if screen:
            self._curves, self._whole = curves, [Band(np.arange(n), weights, 1)]
            self.error = self._screening_error(n)

    def _screening_error(self, n_regions: int) -> Floats:
        """Allow for ordinary round-off, and for a large term that swamps the rest of its band."""
        tables = [part.values[:n_regions] for part in self._parts]
        norms = np.concatenate([np.linalg.norm(table, axis=0) for table in tables]) * self._roots
        largest = np.concatenate([abs(table).max(axis=0) for table in tables]) * self._roots
        swamped = 2.0**-24 * max(band.links.shape[0] for band in self._bands)
        ordinary = SCREENING_ERROR * norms[:, :, None] * norms[:, None, :]
        return ordinary + swamped * largest[:, :, None] * largest[:, None, :]

    def _part(self, curves: ObservedCurves, points: slice | Ints, kind: Any) -> _PointBlock:
        """Return the table of some points, scaled to a norm of 1 to suit single precision."""
        values = self._sampler.table(curves.block(points=points) / self._roots[points])
        values = values.astype(kind, copy=False)
        if curves.seen is None:
            return _PointBlock(values)
        seen = curves.seen[:, points]
        if self._sampler.recentres:
            return _PointBlock(values, abs(self._null.table(seen.astype(kind))))
        first, patterns = distinct_rows(np.concatenate(np.moveaxis(seen, 2, 0)).T)
        return _PointBlock(values, self._null.table(seen[:, first].astype(kind)), patterns)

    def _centring_on_observed(self, part: _PointBlock, draws: Ints) -> tuple[Floats, Floats]:
        """Return each draw's means over the regions that it makes observed, and `Null.gain`."""
        assert part.mask is not None
        null, n = self._null, draws.shape[1]
        shares = null.by_curve(null.weighting.shares(n)[None], draws)[:, 0].astype(part.mask.dtype)
        covered = np.tensordot(abs(shares), part.mask[:n], 1)
        means = quotient(np.tensordot(shares, part.values[:n], 1), covered)
        lost = quotient(np.tensordot(shares**2, part.mask[:n], 1), covered**2) * null.keeps_places
        gain = np.sqrt(quotient(1, 1 - lost))
        return means.astype(shares.dtype), gain[..., None] * gain[..., None, :]

    def _products(
        self, parts: Sequence[_PointBlock], bands: Sequence[Band], draws: Ints
    ) -> Products:
        """Return the numerators of each draw at the points of `parts`, for the scaled values."""
        sampler, n, linked = self._sampler, draws.shape[1], []
        cross: list[Floats] = []
        drawn_rows = [(draws.take(band.regions, axis=1).T.copy(), band.links) for band in bands]
        shares = sampler.shares(draws).astype(parts[0].values.dtype) if sampler.recentres else None
        for values, mask, patterns in parts:
            if mask is not None:
                linked.append(_sum_over_bands(mask, drawn_rows)[:, patterns] / self._total)
            if mask is not None and sampler.recentres and not sampler.projects:
                means, gain = self._centring_on_observed(_PointBlock(values, mask), draws)
                cross.append(_sum_over_bands(values, drawn_rows, (mask, means)) * gain)
                continue
            total = _sum_over_bands(values, drawn_rows)
            if shares is not None:
                sums = (shares @ values[:n].reshape(n, -1)).astype(float)
                total += sampler.recentring(sums.reshape(len(draws), -1, *values.shape[1:]))
            cross.append(total * sampler.gain)
        return np.concatenate(cross, axis=1), np.concatenate(linked, axis=1) if linked else None

    def evaluator(self) -> Callable[[Ints], Products]:
        def cross_products(draws: Ints) -> Products:
            cross, share = self._products(self._parts, self._bands, draws)
            return cross * self._norms, share

        return cross_products

    def exact(self, draws: Ints, points: Ints) -> Products:
        """Return the products at some points in double precision."""
        width = 2**19 / (draws.shape[1] * self._curves.n_variables)
        parts = [self._part(self._curves, points[at], float) for at in blocks(points.size, width)]
        cross, share = self._products(parts, self._whole, draws)
        return cross * self._norms[points], share


def _sum_over_bands(
    table: Floats,
    drawn_rows: Sequence[tuple[Ints, Sparse]],
    less: tuple[Floats, Floats] | None = None,
) -> Floats:
    """Add up the bands' cross-products of one table, `less` a table of masks times some means."""
    total = np.zeros((drawn_rows[0][0].shape[1], *table.shape[1:], table.shape[2]))
    for rows, links in drawn_rows:
        values = table.take(rows, axis=0)  # regions, draws, points, variables
        if less is not None:
            values -= less[0].take(rows, axis=0) * less[1]
        own = values[: links.shape[0]]
        lagged = (links @ values.reshape(len(rows), -1)).reshape(own.shape)
        if table.shape[2] == 1:
            total[..., 0] += np.einsum("ibtv,ibtv->btv", own, lagged)
        else:
            total += own.transpose(1, 2, 3, 0) @ lagged.transpose(1, 2, 0, 3)
    return total


def cross_products(
    curves: ObservedCurves, weights: Sparse, null: Null, *, screen: bool
) -> FromCoefficients | FromValues:
    """Choose the quicker of the two kernels, or the only one that fits in memory."""
    n, points, count = curves.n_regions, curves.n_points, curves.n_variables
    size = sum(matrix.shape[1] for matrix in curves.coefficients)
    compact = size**2 * (1 + points / n) < 100 * points * count or n * points * count > 2**24
    if curves.smoothed and compact:
        return FromCoefficients(curves, weights, null)
    return FromValues(curves, weights, null, screen)
