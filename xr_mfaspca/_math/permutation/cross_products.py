"""The numerators of Moran's I: zₐᵀ W z_b at each point, for a batch of draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation.bands import Band, in_bands, is_dense, one_way
from xr_mfaspca._math.permutation.forms import QuadraticForms
from xr_mfaspca._math.permutation.nulls import Dealing, Null
from xr_mfaspca._math.permutation.tally import BATCH_VALUES


class FromCoefficients:
    """From the small matrix CᵀWC of each draw."""

    def __init__(self, curves: CentredCurves, weights: Sparse, null: Null) -> None:
        self._forms = QuadraticForms(np.hstack(curves.coefficients), weights, null, symmetric=False)
        self._functions = curves.functions
        self._stacked = np.hstack(self._functions)
        sizes = [functions.shape[1] for functions in self._functions]
        self._starts = np.cumsum([0, *sizes])
        self._membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        self.batch = max(1, min(self._forms.batch, BATCH_VALUES // self._stacked.size))
        self.flops = self._forms.flops + self._stacked.size * (2 * sum(sizes) + 20 * len(sizes))

    def evaluator(self) -> Callable[[Ints], Floats]:
        quadratic_forms = self._forms.evaluator()

        def cross_products(orders: Ints) -> Floats:
            forms, rows = quadratic_forms(orders), []
            for functions, start in zip(self._functions, self._starts, strict=False):
                terms = functions @ forms[:, start : start + functions.shape[1]]
                terms *= self._stacked
                rows.append(terms @ self._membership)
            return np.stack(rows, axis=2)

        return cross_products


class FromValues:
    """From the curves, a few points and a band of regions at a time, so as to stay in the cache."""

    def __init__(self, curves: CentredCurves, weights: Sparse, null: Null) -> None:
        self._dealing, n = Dealing(null, weights), curves.n_regions
        dense, alone = is_dense(weights), len(curves.variables) == 1
        self._tables = [
            self._dealing.table(curves.block(points=points))
            for points in curves.point_blocks(2**20 if dense else BATCH_VALUES)
        ]
        width, size = self._tables[0][0].size, curves.n_points * len(curves.variables)
        # One variable needs each link only once.
        links = one_way((weights + weights.T).tocsr()) if alone and not dense else weights
        self._bands = (
            [Band(np.arange(n), weights.toarray(), 1)] if dense else in_bands(links, width, False)
        )
        self.batch = max(1, BATCH_VALUES // (n * width))
        self.flops = size * (2 * n**2 if dense else 30 * links.nnz + 60 * n)

    def evaluator(self) -> Callable[[Ints], Floats]:
        dealing, bands = self._dealing, self._bands
        height = max(band.regions.size for band in bands)
        buffer = np.empty(height * self.batch * self._tables[0][0].size)

        def of_table(table: Floats, dealt: list[Ints]) -> Floats:
            total = np.zeros((dealt[0].shape[1], *table.shape[1:], table.shape[2]))
            for rows, (_, links, _) in zip(dealt, bands, strict=True):
                values = buffer[: rows.size * table[0].size].reshape(*rows.shape, *table.shape[1:])
                table.take(rows, axis=0, out=values, mode="clip")  # "raise" would copy `out`
                own = values[: links.shape[0]]  # regions, draws, points, variables
                lagged = (links @ values.reshape(len(rows), -1)).reshape(own.shape)
                if table.shape[2] == 1:
                    total[..., 0] += np.einsum("ibtv,ibtv->btv", own, lagged)
                else:
                    total += own.transpose(1, 2, 3, 0) @ lagged.transpose(1, 2, 0, 3)
            return total

        def cross_products(draws: Ints) -> Floats:
            dealt = [np.ascontiguousarray(draws.take(band.regions, axis=1).T) for band in bands]
            found = [of_table(table, dealt) for table in self._tables]
            if dealing.recentres:
                shares = dealing.shares(draws)
                for total, table in zip(found, self._tables, strict=True):
                    sums = shares @ table[: dealing.n_regions].reshape(dealing.n_regions, -1)
                    total += dealing.recentring(sums.reshape(-1, 3, *table.shape[1:]))
            return np.concatenate(found, axis=1) * dealing.gain

        return cross_products


def cross_products(
    curves: CentredCurves, weights: Sparse, null: Null
) -> FromCoefficients | FromValues:
    """Pick the quicker way, or the only one that fits in memory."""
    n, points, count = curves.n_regions, curves.n_points, len(curves.variables)
    size = sum(matrix.shape[1] for matrix in curves.coefficients)
    compact = size**2 * (1 + points / n) < 100 * points * count or n * points * count > 2**24
    return (FromCoefficients if curves.smoothed and compact else FromValues)(curves, weights, null)


def as_observed(curves: CentredCurves, weights: Sparse) -> Floats:
    """Return the data's own cross-products: points by variables by lagged variables."""
    count = len(curves.variables)
    total = np.zeros((curves.n_points, count, count))
    for rows in curves.row_blocks():
        links = weights[rows]
        lagged = curves.values([links @ matrix for matrix in curves.coefficients])
        total += curves.block(rows).transpose(1, 2, 0) @ lagged.transpose(1, 0, 2)
    return total
