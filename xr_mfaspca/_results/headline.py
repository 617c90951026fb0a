"""What a result says, in a few phrases. The plots and the command line both lead with these."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xr_mfaspca._math.permutation.nulls import NULLS, Null

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


def omnibus(reader: ResultReader) -> str:
    if reader.omnibus is None:
        return ""
    title = NULLS.get(reader.result.attrs.get("null", ""), Null).title
    null = title and f" ({title})"
    positive, negative = (f"{p:.3f}" if p >= 0.001 else f"{p:.1g}" for p in reader.omnibus)
    return f"omnibus test{null}: global p = {positive}, local p = {negative}"


def patterns(reader: ResultReader) -> str:
    """A count that reaches the number of components searched is only a lower bound."""
    if reader.n_patterns is None:
        return ""
    attrs = reader.result.attrs | reader[reader.description.count].attrs
    searched = attrs.get("n_components", -1)
    full = reader.n_patterns.sum() == searched >= min(20, reader.layout.n_regions // 5)
    positive, negative = (
        f"{count}{' or more' * bool(full and count)}" for count in reader.n_patterns
    )
    return f"patterns: {positive} global, {negative} local"


def retained(reader: ResultReader) -> str:
    if "retained" not in reader.result.data_vars:
        return ""
    shares = np.floor(100 * np.atleast_1d(reader["retained"].values) + 1e-6)  # 99.9% is not all
    low, high = shares.min(), shares.max()
    return f"retained: {f'{low:.0f}% to ' * bool(low < high)}{high:.0f}% of the variance"


def observed(reader: ResultReader) -> str:
    if "observed" not in reader.result.data_vars:
        return ""
    share = np.floor(1000 * float(reader["observed"].mean()) + 1e-6) / 10  # 99.99% is not all
    return f"observed: {share:g}% of the values"


def phrases(reader: ResultReader) -> list[str]:
    found = (omnibus(reader), patterns(reader), retained(reader), observed(reader))
    return [phrase for phrase in found if phrase]
