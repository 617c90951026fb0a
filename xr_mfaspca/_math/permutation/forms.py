"""The kernel of the tests: (PC)ᵀ W (PC) for a batch of permutations P."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.bands import in_bands, is_dense, one_way
from xr_mfaspca._math.permutation.gaussian import GaussianForms
from xr_mfaspca._math.permutation.nulls import PERMUTATION, Dealing, Null
from xr_mfaspca._math.permutation.tally import BATCH_VALUES


class QuadraticForms:
    """Each permutation gets BLAS calls of its own, so no digit depends on how they are batched."""

    def __init__(
        self, columns: Floats, weights: Sparse, null: Null = PERMUTATION, *, symmetric: bool
    ) -> None:
        count, size = columns.shape
        self._dealing = Dealing(null, weights)
        self._columns = self._dealing.table(columns)
        self._dense: Any = weights.toarray() if is_dense(weights) else None
        self._halved = symmetric and self._dense is None
        self._bands = []
        if self._dense is None:
            links = one_way(weights) if self._halved else weights
            self._bands = in_bands(links, size)
        self._together = max(1, BATCH_VALUES // (size * (count + 2 * size)))
        # NumPy holds the GIL in `eigvalsh` unless a call has over 500 eigenvalues to find.
        self.batch = max(self._together, min(512 // size + 1, 2**20 // count + 1))
        links = 4 * weights.nnz if self._dense is None else count**2
        self.flops = 2 * size * (count * size + links + 20 * count)

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._dealing.draws(seed, start, stop, batch)

    def observed(self) -> Floats:
        return self.evaluator()(self._dealing.as_observed) / self._dealing.gain

    def evaluator(self) -> Callable[[Ints], Floats]:
        size, dealing = self._columns.shape[1], self._dealing
        width = max((band.regions.size for band in self._bands), default=dealing.n_regions)
        buffers = np.empty((2, self._together * width * size))
        add = self._add_dense if self._dense is not None else self._add_sparse

        def evaluate(orders: Ints) -> Floats:
            forms = np.zeros((len(orders), size, size))
            for part in blocks(len(orders), self._together):
                add(orders[part], forms[part], buffers)
            if self._halved:
                forms = forms + forms.transpose(0, 2, 1)
            if dealing.recentres:
                sums = dealing.shares(orders) @ self._columns[: dealing.n_regions]
                forms = (forms + dealing.recentring(sums)) * dealing.gain
            return forms

        return evaluate

    def _gather(self, rows: Ints, buffer: Floats) -> Floats:
        shape = (*rows.shape, self._columns.shape[1])
        out = buffer[: rows.size * shape[-1]].reshape(shape)
        return self._columns.take(rows, axis=0, out=out, mode="clip")  # "raise" would copy `out`

    def _add_dense(self, orders: Ints, forms: Floats, buffers: Floats) -> None:
        permuted = self._gather(orders, buffers[0])
        lagged = np.matmul(
            self._dense, permuted, out=buffers[1, : permuted.size].reshape(permuted.shape)
        )
        np.matmul(permuted.transpose(0, 2, 1), lagged, out=forms)

    def _add_sparse(self, orders: Ints, forms: Floats, buffers: Floats) -> None:
        """Work through bands of regions, so that the permuted rows never leave the cache."""
        for regions, links, slabs in self._bands:
            permuted = self._gather(orders.take(regions, axis=1).T, buffers[0])
            shape = (slabs, -1, *permuted.shape[1:])  # slab, region, permutation, column
            lagged = (links @ permuted.reshape(regions.size, -1)).reshape(shape)
            own = permuted[: links.shape[0]].reshape(shape)
            products = own.transpose(0, 2, 3, 1) @ lagged.transpose(0, 2, 1, 3)
            forms += products.sum(axis=0) if slabs > 1 else products[0]


def symmetric_forms(columns: Floats, weights: Sparse, null: Null) -> QuadraticForms | GaussianForms:
    if null.name == "gaussian":
        return GaussianForms(columns, weights, null)
    return QuadraticForms(columns, weights, null, symmetric=True)
