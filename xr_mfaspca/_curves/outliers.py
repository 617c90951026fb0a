"""Values that hold most of a variable's variance: most often, codes for "missing"."""

from __future__ import annotations

from functools import partial

import numpy as np

from xr_mfaspca._conventions.missing import looks_like_a_code
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._errors import quote, warn
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Tile
from xr_mfaspca._math.passes.survey import Survey, survey


def _without(value: float, tile: Tile) -> Floats:
    return np.where(tile.values == value, np.nan, tile.values)


def _spread(seen: Survey) -> float:
    return float(seen.regions_seen @ seen.plain.variance)


def _repeated_code(curves: Curves, seen: Survey) -> tuple[float, Ints] | None:
    """Find an extreme value, far from all the others, that holds most of the variance."""
    for extremes, value in ((seen.low, seen.low.min()), (seen.high, seen.high.max())):
        coded = looks_like_a_code(value)
        if not (coded or (value and curves.in_memory and np.sum(extremes == value) > 1)):
            continue
        rest = survey(curves.edited(partial(_without, value)))
        low, high = rest.low.min(), rest.high.max()
        apart = max(low - value, value - high) > high - low > 0
        if apart and _spread(rest) < _spread(seen) / 2:
            return float(value), np.flatnonzero(rest.points_seen < seen.points_seen)
    return None


def report(
    panel: Panel,
    variable: Variable,
    indices: Ints,
    given: Curves,
    curves: Curves,
    seen: Survey,
    points: Ints,
) -> None:
    """Warn of a code or a region that holds most of the variance.

    `seen` is the survey of `curves`, which are `given` at `points`, less any anomalies' terms.
    """
    if seen.constant:
        return
    name, n = quote(variable.label), indices.size
    code = None
    if not seen.given_size:
        code = _repeated_code(curves, seen)
    elif looks_like_a_code(seen.given_size):
        code = _repeated_code(given, survey(given))
    if code is not None:
        warn(
            f"In variable {name}, the value {code[0]:.10g} holds most of the variance. It is in "
            f"region(s) {panel.regions.describe(indices[code[1]])}. If it is a code for missing "
            f"values, mask it with .where(data != {code[0]:.10g})."
        )
        return
    top = np.array([seen.squares.argmax()])
    share = min(1.0, seen.squares[top[0]] / max(_spread(seen), 1e-300) * n / (n - 1))
    # Among few regions, one often leads by chance, so the limit falls from near 1 to a half.
    if share > 1 - min(0.5, (n / 45) ** 2) and n > 4:
        point = np.nanargmax(np.abs(curves.subset(top).load()[0] - seen.plain.mean), keepdims=True)
        point = points[point]
        value = given.subset(top, point).load()[0, 0]
        warn(
            f"In variable {name}, region {panel.regions.describe(indices[top])} holds "
            f"{share:.0%} of the variance, so it decides the result. Its most extreme value is "
            f"{value:.10g}, at {panel.point_labels(variable, point)}. If that is a code or an "
            "error, mask it with .where(); if it is real, take logarithms or rates, or drop the "
            "region."
        )
