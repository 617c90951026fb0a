"""What a result says, in a few phrases. The plots and the command line both lead with these."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._results.saved import Saved

_NULLS = {"signs": " (sign flips)", "gaussian": " (Gaussian null)"}


def omnibus(saved: Saved) -> str:
    if saved.omnibus is None:
        return ""
    null = _NULLS.get(saved.result.attrs.get("null", ""), "")
    positive, negative = (f"{p:.3f}" if p >= 0.001 else f"{p:.1g}" for p in saved.omnibus)
    return f"omnibus test{null}: global p = {positive}, local p = {negative}"


def patterns(saved: Saved) -> str:
    """A count that reaches the number of components searched is only a lower bound."""
    if saved.n_patterns is None:
        return ""
    attrs = saved.result.attrs if saved.kind == "factors" else saved["n_patterns"].attrs
    searched = attrs.get("n_components", -1)
    full = saved.n_patterns.sum() == searched >= min(20, saved.layout.n_regions // 5)
    positive, negative = (
        f"{count}{' or more' * bool(full and count)}" for count in saved.n_patterns
    )
    return f"patterns: {positive} global, {negative} local"


def retained(saved: Saved) -> str:
    if "retained" not in saved.result.data_vars:
        return ""
    shares = np.floor(100 * np.atleast_1d(saved["retained"].values) + 1e-6)  # 99.9% is not all
    low, high = shares.min(), shares.max()
    return f"retained: {f'{low:.0f}% to ' * bool(low < high)}{high:.0f}% of the variance"


def phrases(saved: Saved) -> list[str]:
    return [phrase for phrase in (omnibus(saved), patterns(saved), retained(saved)) if phrase]
