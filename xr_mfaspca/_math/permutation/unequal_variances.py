"""Checks whether unequal variances could explain a significant test, or hide a pattern."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xr_mfaspca._errors import warn
from xr_mfaspca._math.arrays import Bools, Floats, Sparse
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import SignFlips

_MIN_INFLATION = 1.05  # of the variance under sign flips, over that under permutation
_MIN_CLUSTERING = 2.0  # standard deviations by which the inflation must exceed chance
_MAX_DOUBTFUL_SCORE = 5.0  # standard deviations; a larger trace is significant in any case
# The effective number of regions, as a share of all. Cell areas on the globe give about 0.8.
_MAX_EFFECTIVE_SHARE = 0.5
_MIN_VARIANCE_RATIO = 1.5  # of the plain mean of the regions' variances to their weighted mean


def could_explain(rows: Floats, weights: Sparse, trace: float) -> bool:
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
    clustered = linked > max(
        _MIN_INFLATION * unrelated, unrelated + _MIN_CLUSTERING * np.sqrt(chance)
    )
    return bool(clustered and trace < _MAX_DOUBTFUL_SCORE * np.sqrt(2 * linked))


def plan_sign_flips(plan: Plan, percent: int = 16) -> Plan:
    """Plan a test by sign flips, with about `percent` percent of the first test's draws."""
    draws = min(max(39, (plan.permutations + 1) * percent // 100 - 1), 399)
    return replace(plan, permutations=draws, null=SignFlips, progress=False)


def confirms(pvalues: Floats, alpha: float, look: Plan) -> Bools:
    """Mark the sign flips' p-values that reject too, at `alpha` or at their smallest level."""
    return pvalues <= max(alpha, 2 / (look.permutations + 1))


def warn_not_confirmed(test: str, pvalue: float) -> None:
    warn(
        f"Unequal variances may explain why {test} is significant. The regions that vary most lie "
        f"near each other, and a test that allows for this gives about p = {pvalue:.2f}. To use "
        "that test, pass null='signs'."
    )


def warn_if_weights_hide_patterns(rows: Floats, region_weights: Floats | None, remedy: str) -> None:
    """Warn if a few regions have most of the weight, and their curves, the `rows`, vary least.

    Permuting then moves noisy curves to the heavy regions, so the draws vary more than the data.
    """
    if region_weights is None:
        return
    rows, weights = rows[region_weights > 0], region_weights[region_weights > 0]
    if weights.mean() ** 2 > _MAX_EFFECTIVE_SHARE * np.mean(weights**2):
        return
    rows = rows - rows.mean(axis=0)  # the weighted mean lies close to the heavy regions' curves
    variances = np.einsum("ij,ij->i", rows, rows)
    if variances.mean() > _MIN_VARIANCE_RATIO * np.average(variances, weights=weights):
        warn(
            "With these region_weights, the test can miss even a strong pattern. A few regions "
            "have most of the weight and the least noise, as large populations do, and the test "
            f"compares them with the noisy regions. {remedy}"
        )
