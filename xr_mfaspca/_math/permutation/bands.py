"""The links, cut into bands of regions whose curves fit in the processor's cache."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from xr_mfaspca._math.arrays import Bools, Ints, Sparse, blocks

DENSE_ABOVE = 0.08  # the share of links from which a dense product is the quicker
_BAND_VALUES = 2**16
_SLAB_PRODUCTS = 900_000  # OpenBLAS has quicker kernels for products of under a million terms


def is_dense(weights: Sparse) -> bool:
    return bool(weights.nnz > DENSE_ABOVE * weights.shape[0] ** 2)


class Band(NamedTuple):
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


def one_way(weights: Sparse) -> Sparse:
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


def in_bands(weights: Sparse, size: int, slabbed: bool = True) -> list[Band]:
    height = max(4 * size if slabbed else 256, _BAND_VALUES // size)
    order, bands = _neighbourly_order(weights, height), []
    linked = order[np.diff(weights.indptr)[order] > 0]
    position = np.empty(weights.shape[0], np.int32)
    for part in blocks(linked.size, height):
        own = linked[part]
        rows = weights[own]
        regions = np.append(own, np.setdiff1d(rows.indices, own))
        position[regions] = np.arange(regions.size)
        slabs = -(-own.size * size**2 // _SLAB_PRODUCTS) if slabbed and size <= 100 else 1
        spare = -own.size % slabs  # rows without links, which make the slabs equal
        regions = np.pad(regions, (0, max(0, own.size + spare - regions.size)))
        starts = np.pad(rows.indptr, (0, spare), mode="edge").astype(np.int32)
        arrays = (rows.data, position[rows.indices], starts)
        bands.append(
            Band(regions, sparse.csr_array(arrays, (own.size + spare, regions.size)), slabs)
        )
    return bands
