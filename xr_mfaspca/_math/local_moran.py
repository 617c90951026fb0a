"""Local Moran's I: each region's share of the functional Moran's I.

Region i's curve is Iᵢ(t) = zᵢ(t) Σⱼ wᵢⱼ zⱼ(t) / Σ z(t)², with the same correction for gaps as in
`moran.py`. The curves of all regions sum to the Moran curve (Anselin, 1995), and a region's
statistic is the integral of its curve. The test is in `permutation/local_moran.py`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Sparse, blocks, leading_signs
from xr_mfaspca._math.bases.shared import right_vectors
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.observed_curves import Functions, ObservedCurves


def lag_products(rows: Floats, weights: Sparse) -> Floats:
    """Return dᵢ·Σⱼ wᵢⱼ dⱼ per region. With `ObservedPairs.embedded`, this is local Moran's I."""
    return np.einsum("ij,ij->i", rows, weights @ rows)


def local_curves(functions: Sequence[Functions], factors: Floats, *matrices: Floats) -> Floats:
    """Return Σ factors zᵢ (Wz)ᵢ over the variables, as rows by points.

    `matrices` are each variable's coefficients, then each one's lagged coefficients, and last
    whether the result is known, per row and point.
    """
    count, local = len(functions), np.zeros(matrices[-1].shape)
    for rows in blocks(len(local), 2**18 / len(factors)):
        for index, each in enumerate(functions):
            own = each.curves(matrices[index][rows])
            lagged = each.curves(matrices[count + index][rows])
            local[rows] += own * factors[:, index] * lagged
    local[matrices[-1] == 0] = np.nan
    return local


def has_observed_pair(pairs: ObservedPairs) -> Bools:
    """Mark where a region was observed together with a neighbour. An island needs no neighbour."""
    seen, weights = pairs.curves.seen, pairs.weights
    if seen is None:
        return np.broadcast_to(pairs.defined, (weights.shape[0], pairs.defined.size))
    lagged = (weights.astype(bool) @ seen.reshape(len(seen), -1)).reshape(seen.shape)
    lagged[np.diff(weights.indptr) == 0] = True
    return (seen & lagged & (pairs.own_share > 0)).any(axis=2) & pairs.defined


def above_mean(curves: ObservedCurves) -> Bools:
    """Mark the regions that score high on the first principal component.

    The component's sign is chosen so that its functions integrate to a positive number.
    """
    coefficients = np.hstack(curves.coefficients)
    leading = right_vectors(coefficients)[1][:, :1].T
    parts = np.split(leading, np.cumsum([part.shape[1] for part in curves.coefficients])[:-1], 1)
    function = curves.values(parts)[0] * curves.widths[:, None]
    balanced = abs(function.sum()) < 1e-9 * np.abs(function).sum()
    sign = leading_signs(function.reshape(1, -1))[0] if balanced else function.sum()
    return sign * coefficients @ leading[0] > 0


def group_difference(curves: ObservedCurves, members: Bools) -> Floats:
    """Return the mean curve of the `members` less that of the others, as variables by points."""
    groups = np.array([members, ~members], float)
    sums = curves.values([groups @ matrix for matrix in curves.coefficients])
    if curves.seen is None:
        counts = groups.sum(axis=1)[:, None, None]
    else:
        counts = np.array([curves.seen[group].sum(axis=0) for group in (members, ~members)])
    means = sums / np.where(counts > 0, counts, np.nan)
    return (means[0] - means[1]).T
