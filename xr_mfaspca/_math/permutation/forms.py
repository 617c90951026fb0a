"""The kernel of the tests: (PC)ᵀ W (PC) for a batch of permutations P."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.bands import in_bands, is_dense, one_way
from xr_mfaspca._math.permutation.gaussian import GaussianForms
from xr_mfaspca._math.permutation.nulls import PERMUTATION, Dealing, Null
from xr_mfaspca._math.permutation.tally import BATCH_VALUES

_STRIP = 128  # rows


def _strips(weights: Sparse, halved: bool) -> list[tuple[slice, Floats]]:
    """Return dense weights whole; or in strips, the upper half U with U + Uᵀ = W."""
    if not halved:
        return [(slice(0, None), weights.toarray())]
    parts = blocks(weights.shape[0], _STRIP)
    return [(rows, np.triu(weights[rows].toarray()[:, rows.start :])) for rows in parts]


def _rounded(links: Sparse) -> Sparse:
    arrays = (links.data.astype(np.float32), links.indices, links.indptr)
    return sparse.csr_array(arrays, links.shape)


class QuadraticForms:
    """Each permutation gets BLAS calls of its own, so no digit depends on how they are batched."""

    def __init__(
        self, columns: Floats, weights: Sparse, null: Null = PERMUTATION, *, symmetric: bool
    ) -> None:
        count, size = columns.shape
        self._dealing = Dealing(null, weights)
        self._columns = self._table = self._dealing.table(columns)
        self.units = np.ones(size)  # the table holds the columns divided by these
        self.as_observed = self._dealing.as_observed
        dense = is_dense(weights)
        self._halved = symmetric and (not dense or count > 4 * _STRIP)
        self._strips = _strips(weights, self._halved) if dense else []
        self._bands = [] if dense else in_bands(one_way(weights) if symmetric else weights, size)
        self._together = max(1, BATCH_VALUES // (size * (count + 2 * size)))
        if len(self._strips) > 1:  # each strip serves several permutations while it is in the cache
            self._together = max(self._together, 2**19 // (size * count))
        # NumPy holds the GIL in `eigvalsh` unless a call has over 500 eigenvalues to find.
        self.batch = max(self._together, min(512 // size + 1, 2**20 // count + 1))
        links = count**2 if dense else 4 * weights.nnz
        self.flops = 2 * size * (count * size + links + 20 * count)
        if self._dealing.projects:  # each draw needs `n_sums` numbers per region
            self.batch = max(1, min(self.batch, 2**23 // (count * self._dealing.n_sums)))
            self.flops += count * self._dealing.n_sums * (2 * size + 100)

    @property
    def is_sparse(self) -> bool:
        return not self._strips

    def in_single_precision(self) -> QuadraticForms:
        """Return the same kernel for sparse weights, on columns whose root mean square is 1."""
        single, columns = copy.copy(self), self._columns
        squares = np.einsum("ij,ij->j", columns, columns) / len(columns)
        single.units = np.sqrt(np.where(squares > 0, squares, 1))
        single._table = np.divide(columns, single.units, out=np.empty(columns.shape, np.float32))
        single._bands = [band._replace(links=_rounded(band.links)) for band in self._bands]
        return single

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._dealing.draws(seed, start, stop, batch)

    def observed(self) -> Floats:
        return self.evaluator()(self.as_observed) / self._dealing.gain

    def evaluator(self) -> Callable[[Ints], Floats]:
        size, dealing = self._columns.shape[1], self._dealing
        width = max((band.regions.size for band in self._bands), default=dealing.n_regions)
        buffer = np.empty(self._together * width * size, self._table.dtype)
        add = self._add_dense if self._strips else self._add_sparse

        def evaluate(orders: Ints) -> Floats:
            forms = np.zeros((len(orders), size, size))
            for part in blocks(len(orders), self._together):
                add(orders[part], forms[part], buffer)
            if self._halved:
                forms = forms + forms.transpose(0, 2, 1)
            if self._table is not self._columns:
                forms *= np.outer(self.units, self.units)
            if dealing.recentres:
                sums = dealing.shares(orders) @ self._columns[: dealing.n_regions]
                forms = (forms + dealing.recentring(sums)) * dealing.gain
            return forms

        return evaluate

    def _gather(self, rows: Ints, buffer: Floats) -> Floats:
        shape = (*rows.shape, self._columns.shape[1])
        out = buffer[: rows.size * shape[-1]].reshape(shape)
        return self._table.take(rows, axis=0, out=out, mode="clip")  # "raise" would copy `out`

    def _add_dense(self, orders: Ints, forms: Floats, buffer: Floats) -> None:
        permuted = self._gather(orders, buffer)
        for rows, links in self._strips:
            forms += permuted[:, rows].transpose(0, 2, 1) @ (links @ permuted[:, rows.start :])

    def _add_sparse(self, orders: Ints, forms: Floats, buffer: Floats) -> None:
        """Work through bands of regions, so that the permuted rows never leave the cache."""
        for regions, links, slabs in self._bands:
            permuted = self._gather(orders.take(regions, axis=1).T, buffer)
            shape = (slabs, -1, *permuted.shape[1:])  # slab, region, permutation, column
            lagged = (links @ permuted.reshape(regions.size, -1)).reshape(shape)
            own = permuted[: links.shape[0]].reshape(shape)
            products = own.transpose(0, 2, 3, 1) @ lagged.transpose(0, 2, 1, 3)
            forms += products.sum(axis=0) if slabs > 1 else products[0]


def symmetric_forms(columns: Floats, weights: Sparse, null: Null) -> QuadraticForms | GaussianForms:
    if not null.resamples:
        return GaussianForms(columns, weights, null)
    return QuadraticForms(columns, weights, null, symmetric=True)
