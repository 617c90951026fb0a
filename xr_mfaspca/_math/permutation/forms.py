"""The kernel of the tests: (PC)ᵀ W (PC) for a batch of permutations P."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.tally import BATCH_VALUES

DENSE_ABOVE = 0.08  # the share of links from which a dense product is the quicker
_BAND_VALUES = 2**16
_SLAB_PRODUCTS = 900_000  # OpenBLAS has quicker kernels for products of under a million terms


def is_dense(weights: Sparse) -> bool:
    return bool(weights.nnz > DENSE_ABOVE * weights.shape[0] ** 2)


class _Band(NamedTuple):
    """Some rows of W, with only the columns that they use."""

    regions: Ints  # the band's own regions, then their other neighbours
    links: Sparse
    slabs: int  # the dense product takes the rows in this many equal parts


def _independent_set(weights: Sparse) -> Bools:
    """Greedily pick regions of which no two are neighbours."""
    free = np.ones(weights.shape[0], bool)
    starts, neighbors = weights.indptr.tolist(), weights.indices
    for region in range(free.size):
        if free[region]:
            free[neighbors[starts[region] : starts[region + 1]]] = False
    return free


def _one_way(weights: Sparse) -> Sparse:
    """Return U with U + Uᵀ = W, and with as many empty rows as is cheap to arrange.

    That halves the sparse product. And each empty row drops out of the dense one: half of them
    on a rook lattice, and about a quarter on a queen lattice or a map.
    """
    links, empty = weights.tocoo(), _independent_set(weights)
    kept = ~empty[links.row] & (empty[links.col] | (links.row < links.col))
    return sparse.csr_array((links.data[kept], (links.row[kept], links.col[kept])), weights.shape)


def _neighbourly_order(weights: Sparse, height: int) -> Ints:
    """Order the regions so that neighbours mostly share a band. Grids come that way already."""
    links = weights.tocoo()
    if np.mean(np.abs(links.row - links.col) < height) > 0.9:
        return np.arange(weights.shape[0])
    return reverse_cuthill_mckee(weights, symmetric_mode=False)


def _bands(weights: Sparse, size: int) -> list[_Band]:
    height = max(4 * size, _BAND_VALUES // size)
    order, bands = _neighbourly_order(weights, height), []
    linked = order[np.diff(weights.indptr)[order] > 0]
    position = np.empty(weights.shape[0], np.int32)
    for part in blocks(linked.size, height):
        own = linked[part]
        rows = weights[own]
        regions = np.append(own, np.setdiff1d(rows.indices, own))
        position[regions] = np.arange(regions.size)
        slabs = -(-own.size * size**2 // _SLAB_PRODUCTS) if size <= 100 else 1
        spare = -own.size % slabs  # rows without links, which make the slabs equal
        regions = np.pad(regions, (0, max(0, own.size + spare - regions.size)))
        starts = np.pad(rows.indptr, (0, spare), mode="edge").astype(np.int32)
        arrays = (rows.data, position[rows.indices], starts)
        bands.append(
            _Band(regions, sparse.csr_array(arrays, (own.size + spare, regions.size)), slabs)
        )
    return bands


class QuadraticForms:
    """Each permutation gets BLAS calls of its own, so no digit depends on how they are batched."""

    def __init__(self, columns: Floats, weights: Sparse, *, symmetric: bool) -> None:
        count, size = columns.shape
        self._columns = np.ascontiguousarray(columns)
        self._dense: Any = weights.toarray() if is_dense(weights) else None
        self._halved = symmetric and self._dense is None
        self._bands = []
        if self._dense is None:
            links = _one_way(weights) if self._halved else weights
            self._bands = _bands(links, size)
        self._together = max(1, BATCH_VALUES // (size * (count + 2 * size)))
        # NumPy holds the GIL in `eigvalsh` unless a call has over 500 eigenvalues to find.
        self.batch = max(self._together, min(512 // size + 1, 2**20 // count + 1))
        self.flops = 2 * size * (count * size + 4 * weights.nnz + 20 * count)

    def evaluator(self) -> Callable[[Ints], Floats]:
        size = self._columns.shape[1]
        width = max((band.regions.size for band in self._bands), default=len(self._columns))
        buffers = np.empty((2, self._together * width * size))
        add = self._add_dense if self._dense is not None else self._add_sparse

        def evaluate(orders: Ints) -> Floats:
            forms = np.zeros((len(orders), size, size))
            for part in blocks(len(orders), self._together):
                add(orders[part], forms[part], buffers)
            return forms + forms.transpose(0, 2, 1) if self._halved else forms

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
