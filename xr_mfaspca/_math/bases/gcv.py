"""The choice of a roughness penalty by generalised cross-validation (GCV)."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats, blocks


def best_penalties(
    candidates: Floats, roughness: Floats, squares: Floats, outside: float, n_values: float
) -> Floats:
    """Return the row of `candidates` with the least GCV score; of equal ones, the first.

    A row has one penalty per row of `roughness`. The smoother divides basis function j by
    1 + row @ roughness[:, j]. `squares` is the data's variance along each function, and `outside`
    the variance that the basis misses. The candidates are a fixed grid, so that round-off in the
    data cannot move the answer.
    """
    scores = np.zeros(len(candidates))
    for part in blocks(len(candidates), 2**18 / squares.size):
        ridge = candidates[part] @ roughness
        removed = ridge / (1 + ridge)
        freedom = n_values - squares.size + removed.sum(axis=1)
        scores[part] = (outside + removed**2 @ squares) / np.maximum(freedom, 1e-12) ** 2
    return candidates[np.argmax(scores <= scores.min() * (1 + 1e-9))]
