"""The interval of the Moran curve, by leaving out one block of the map at a time."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.observed_pairs import ObservedPairs
from xr_mfaspca._math.weights.matrices import lag_weights

_LEAST_BLOCKS = 3


def moran_interval(
    pairs: ObservedPairs, raw: Sparse, labels: Ints, level: float
) -> tuple[Floats, Floats]:
    """Return the lower and upper ends. They stop at ±1, unless the estimate itself is beyond."""
    curves, curve, found = pairs.curves, pairs.curve, []
    for kept, links in jackknife.without_each(raw, labels):
        part = curves.subset(kept)
        found.append(ObservedPairs(part, lag_weights(links, part.region_weights)).curve)
    refits = np.array(found)
    informative = np.ones(refits.shape, bool)  # a block without values adds no degree of freedom
    if curves.seen is not None:
        informative[:] = [curves.seen[labels == k].any(axis=(0, 2)) for k in range(len(refits))]
    reach = np.full(curve.size, np.nan)
    for blocks in np.unique(informative, axis=1).T:
        points = (blocks == informative.T).all(axis=1)
        if blocks.sum() >= _LEAST_BLOCKS:
            reach[points] = jackknife.half_width(refits[blocks][:, points], level)
    return (
        np.maximum(curve - reach, np.minimum(curve, -1)),
        np.minimum(curve + reach, np.maximum(curve, 1)),
    )
