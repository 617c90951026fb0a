"""The numerators of Moran's I: zₐᵀ W z_b at each point, for a batch of draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves, quotient
from xr_mfaspca._math.permutation.bands import Band, in_bands, is_dense, one_way
from xr_mfaspca._math.permutation.forms import QuadraticForms
from xr_mfaspca._math.permutation.nulls import Dealing, Null
from xr_mfaspca._math.permutation.tally import BATCH_VALUES

# Draws by points by variables by lagged variables: Σ w zᵢ zⱼ, and with gaps Σ w mᵢ mⱼ / Σ w.
Products: TypeAlias = tuple[Floats, Floats | None]


class FromCoefficients:
    """From the small matrix CᵀWC of each draw."""

    def __init__(self, curves: CentredCurves, weights: Sparse, null: Null) -> None:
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


class FromValues:
    """From the curves, a few points and a band of regions at a time, so as to stay in the cache."""

    def __init__(self, curves: CentredCurves, weights: Sparse, null: Null) -> None:
        self._null, self._dealing, n = null, Dealing(null, weights), curves.n_regions
        dense, alone = is_dense(weights), curves.n_variables == 1
        parts = list(curves.point_blocks(2**20 if dense else BATCH_VALUES))
        self._tables = [self._dealing.table(curves.block(points=points)) for points in parts]
        self._masks, self._total = [], float(weights.sum())
        if curves.seen is not None:
            self._masks = [abs(null.table(curves.seen[:, points] * 1.0)) for points in parts]
        width, size = self._tables[0][0].size, curves.n_points * curves.n_variables
        # One variable needs each link only once.
        links = one_way((weights + weights.T).tocsr()) if alone and not dense else weights
        self._bands = (
            [Band(np.arange(n), weights.toarray(), 1)] if dense else in_bands(links, width, False)
        )
        self.batch = max(1, BATCH_VALUES // (n * width))
        self.flops = size * (2 * n**2 if dense else 30 * links.nnz + 60 * n)
        self.flops *= 2 if self._masks else 1

    def _of_table(
        self, table: Floats, dealt: list[Ints], less: tuple[Floats, Floats] | None = None
    ) -> Floats:
        """Return the cross-products of one table, `less` a table of masks times some means."""
        total = np.zeros((dealt[0].shape[1], *table.shape[1:], table.shape[2]))
        for rows, (_, links, _) in zip(dealt, self._bands, strict=True):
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

    def _complete(self, draws: Ints, dealt: list[Ints]) -> Floats:
        dealing, found = self._dealing, [self._of_table(table, dealt) for table in self._tables]
        if dealing.recentres:
            shares = dealing.shares(draws)
            for total, table in zip(found, self._tables, strict=True):
                sums = shares @ table[: dealing.n_regions].reshape(dealing.n_regions, -1)
                total += dealing.recentring(sums.reshape(len(draws), -1, *table.shape[1:]))
        return np.concatenate(found, axis=1) * dealing.gain

    def _centred_on_observed(self, draws: Ints, dealt: list[Ints]) -> Floats:
        """Centre each draw again at each point, over the regions that it makes observed."""
        null, n, found = self._null, draws.shape[1], []
        shares = null.by_curve(null.weighting.shares(n)[None], draws)[:, 0]
        for table, mask in zip(self._tables, self._masks, strict=True):
            covered = np.tensordot(abs(shares), mask[:n], 1)
            means = quotient(np.tensordot(shares, table[:n], 1), covered)
            found.append(self._of_table(table, dealt, (mask, means)))
            if null.keeps_places:  # as `Null.gain`, for the regions observed at each point
                lost = quotient(np.tensordot(shares**2, mask[:n], 1), covered**2)
                gain = np.sqrt(quotient(1, 1 - lost))
                found[-1] *= gain[..., None] * gain[..., None, :]
        return np.concatenate(found, axis=1)

    def evaluator(self) -> Callable[[Ints], Products]:
        def cross_products(draws: Ints) -> Products:
            dealt = [draws.take(band.regions, axis=1).T.copy() for band in self._bands]
            if not self._masks:
                return self._complete(draws, dealt), None
            recentres = self._dealing.recentres and not self._dealing.projects
            cross = (self._centred_on_observed if recentres else self._complete)(draws, dealt)
            linked = np.concatenate([self._of_table(mask, dealt) for mask in self._masks], axis=1)
            return cross, linked / self._total

        return cross_products


def cross_products(
    curves: CentredCurves, weights: Sparse, null: Null
) -> FromCoefficients | FromValues:
    """Pick the quicker way, or the only one that fits in memory."""
    n, points, count = curves.n_regions, curves.n_points, curves.n_variables
    size = sum(matrix.shape[1] for matrix in curves.coefficients)
    compact = size**2 * (1 + points / n) < 100 * points * count or n * points * count > 2**24
    return (FromCoefficients if curves.smoothed and compact else FromValues)(curves, weights, null)
