"""Checks with sign flips whether unequal variances could explain a rejection."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xr_mfaspca._errors import warn
from xr_mfaspca._math.arrays import Bools, Floats, Sparse
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import SignFlips

# Whether unequal variances could explain a rejection: a cheap check before any sign flips.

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


# The second look at a rejection that unequal variances could explain.


def second_look(plan: Plan, percent: int = 16) -> Plan:
    """Plan the flips of sign: a small share of the test's own draws."""
    draws = min(max(39, (plan.permutations + 1) * percent // 100 - 1), 399)
    return replace(plan, permutations=draws, null=SignFlips, progress=False)


def confirms(pvalues: Floats, alpha: float, look: Plan) -> Bools:
    """A level too small for so few draws is confirmed by their smallest p-values."""
    return pvalues <= max(alpha, 2 / (look.permutations + 1))


def report(test: str, pvalue: float) -> None:
    warn(
        f"Unequal variances may explain why {test} rejects. Regions that vary most lie near each "
        f"other, and a test that allows for that gives about p = {pvalue:.2f}. Use null='signs'."
    )
