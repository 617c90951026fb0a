"""The second look at a rejection that unequal variances could explain."""

from __future__ import annotations

from dataclasses import replace

from xr_mfaspca._errors import warn
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import SignFlips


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
