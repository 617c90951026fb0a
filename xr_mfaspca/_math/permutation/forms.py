"""The kernel of the tests: (PC)ᵀ W (PC) for a batch of permutations P."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.tally import BATCH_VALUES

_DENSE_ABOVE = 0.08  # the share of links from which a dense product is the quicker
_TILE_VALUES = 2**16


class _Band(NamedTuple):
    """Consecutive rows of W, with only the columns that they use."""

    regions: Ints  # the band's own regions, then their other neighbours
    links: Sparse


def _bands(weights: Sparse, height: int) -> list[_Band]:
    bands = []
    for part in blocks(weights.shape[0], height):
        rows = weights[part]
        own = np.arange(part.start, part.stop)
        outside = (rows.indices < part.start) | (rows.indices >= part.stop)
        others, position = np.unique(rows.indices[outside], return_inverse=True)
        columns = rows.indices - part.start
        columns[outside] = own.size + position
        shape = (own.size, own.size + others.size)
        bands.append(
            _Band(
                np.append(own, others), sparse.csr_array((rows.data, columns, rows.indptr), shape)
            )
        )
    return bands


class QuadraticForms:
    """Each permutation gets BLAS calls of its own, so no digit depends on how they are batched."""

    def __init__(self, columns: Floats, weights: Sparse, *, symmetric: bool) -> None:
        count, size = columns.shape
        self._columns = np.ascontiguousarray(columns)
        self._dense = weights.toarray() if weights.nnz > _DENSE_ABOVE * count**2 else None
        # With W = U + Uᵀ the form is X + Xᵀ, where X needs only half the links.
        self._halved = symmetric and self._dense is None
        self._bands = []
        if self._dense is None:
            links = sparse.csr_array(sparse.triu(weights)) if self._halved else weights
            self._bands = _bands(links, max(4 * size, _TILE_VALUES // size))
        self.batch = max(1, BATCH_VALUES // (size * max(count, size)))
        self.flops = 2 * size * (count * size + 4 * weights.nnz + 20 * count)

    def evaluator(self) -> Callable[[Ints], Floats]:
        return self._sparse_forms if self._dense is None else self._dense_forms

    def _dense_forms(self, orders: Ints) -> Floats:
        permuted = self._columns.take(orders, axis=0)
        return permuted.transpose(0, 2, 1) @ (self._dense @ permuted)

    def _sparse_forms(self, orders: Ints) -> Floats:
        """Work through bands of regions, so that the permuted rows never leave the cache."""
        size = self._columns.shape[1]
        forms = np.zeros((len(orders), size, size))
        for regions, links in self._bands:
            permuted = self._columns.take(orders.take(regions, axis=1).T, axis=0)
            lagged = (links @ permuted.reshape(regions.size, -1)).reshape(-1, len(orders), size)
            forms += permuted[: len(lagged)].transpose(1, 2, 0) @ lagged.transpose(1, 0, 2)
        return forms + forms.transpose(0, 2, 1) if self._halved else forms
