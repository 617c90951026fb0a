"""CᵀWC of the observed data. `permutation/forms.py` forms the same for draws from a null."""

from __future__ import annotations

from functools import reduce

import numpy as np

from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import Floats, Sparse, blocks


def spatial_covariance(columns: Floats, weights: Sparse) -> Floats:
    """Return CᵀWC, summed over blocks of rows whose lagged values stay in the cache."""
    columns = np.ascontiguousarray(columns)
    height = max(2**18 / columns.shape[1], 8 * columns.shape[1])

    def part(rows: slice) -> Floats:
        return columns[rows].T @ (weights[rows] @ columns)

    return reduce(np.add, scheduling.in_threads(part, blocks(len(columns), height)))


def autocovariances(columns: Floats, weights: Sparse) -> Floats:
    """Return the diagonal of CᵀWC."""
    return np.einsum("ij,ij->j", columns, weights @ columns)
