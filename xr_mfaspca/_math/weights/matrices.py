"""Transformations of a raw weights matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Floats, Ints, Sparse


def from_links(focal: Ints, neighbor: Ints, values: Floats, count: int) -> Sparse:
    """Build a canonical matrix: sorted, with no stored zeros and nothing on the diagonal."""
    kept = (focal != neighbor) & (values != 0)
    index = (focal[kept].astype(np.int32), neighbor[kept].astype(np.int32))
    matrix = sparse.csr_array((values[kept].astype(float), index), shape=(count, count))
    matrix.sum_duplicates()
    return matrix


def canonical(matrix: Sparse) -> Sparse:
    links = sparse.coo_array(matrix)
    return from_links(links.row, links.col, links.data, links.shape[0])


def submatrix(matrix: Sparse, rows: Ints) -> Sparse:
    return canonical(matrix[rows][:, rows])


def row_standardised(raw: Sparse) -> Sparse:
    """Make each row sum to 1. An island keeps its row of zeros."""
    sums = np.repeat(raw.sum(axis=1), np.diff(raw.indptr))
    return sparse.csr_array((raw.data / sums, raw.indices, raw.indptr), shape=raw.shape)


def symmetrised(raw: Sparse) -> Sparse:
    """Average with the transpose and scale to a total of 1."""
    relative = raw / raw.max()
    return sparse.csr_array(relative + relative.T) / (2 * relative.sum())


def islands(raw: Sparse) -> Ints:
    return np.flatnonzero(np.diff(raw.indptr) == 0)


def scaled_links(raw: Sparse, region_weights: Floats) -> Sparse:
    """Multiply each link by the root of the product of its two regions' weights."""
    links, root = raw.tocoo(), np.sqrt(region_weights)
    return from_links(
        links.row, links.col, links.data * root[links.row] * root[links.col], root.size
    )


def lag_weights(raw: Sparse, region_weights: Floats | None) -> Sparse:
    """Return the W of the Moran curves: each row sums to its region's weight, or to 1."""
    shares = row_standardised(raw)
    if region_weights is not None:
        shares.data *= np.repeat(region_weights, np.diff(raw.indptr))
    return shares
