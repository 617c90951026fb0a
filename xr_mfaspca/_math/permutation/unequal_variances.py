"""Whether unequal variances could explain a rejection: a cheap check before any sign flips."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats, Sparse

_INFLATION = 1.05
_BEYOND_CHANCE, _BEYOND_DOUBT = 2.0, 5.0  # standard deviations


def in_doubt(rows: Floats, weights: Sparse, trace: float) -> bool:
    """Say whether neighbours' variances go together, by enough to matter for `trace`.

    `trace` is Σ wᵢⱼ xᵢ·xⱼ, times the sign that was rejected. Its variance under flips of sign is
    at most 2 Σ w² ‖xᵢ‖² ‖xⱼ‖², where permuting takes the norms to be unrelated.
    """
    norms, squared = np.einsum("ij,ij->i", rows, rows), weights.power(2)
    n, linked = len(norms), norms @ (squared @ norms)
    unrelated = squared.sum() * (norms.sum() ** 2 - norms @ norms) / (n * (n - 1))
    chance = norms.var() * (
        2 * norms.var() * np.sum(squared.data**2) + 4 * norms.mean() ** 2 * n * squared.sum(1).var()
    )
    clustered = linked > max(_INFLATION * unrelated, unrelated + _BEYOND_CHANCE * np.sqrt(chance))
    return bool(clustered and trace < _BEYOND_DOUBT * np.sqrt(2 * linked))
