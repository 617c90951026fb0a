"""What a result says, in a few phrases. The plots and the command line both lead with these."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from xr_mfaspca._math.permutation.nulls import NULLS, Null
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.stability import stability_of


def omnibus(reader: ResultReader) -> str:
    if reader.omnibus is None:
        return ""
    title = NULLS.get(reader.result.attrs.get("null", ""), Null).title
    null = title and f" ({title})"
    positive, negative = (f"{p:.3f}" if p >= 0.001 else f"{p:.1g}" for p in reader.omnibus)
    return f"omnibus test{null}: global p = {positive}, local p = {negative}"


def patterns(reader: ResultReader) -> str:
    if reader.n_patterns is None:
        return ""
    positive, negative = reader.n_patterns
    if not reader.saturated:
        return f"patterns: {positive} global, {negative} local"
    passed = f"{positive + negative} of {reader.n_searched} components are spatial"
    return f"tests saturated: {passed}" + (
        f" ({negative} local)" if negative else ", as on any smooth field"
    )


def runs(labels: Iterable[int]) -> str:
    """Write mode labels briefly, as in "1 to 4, 7, -1"."""
    groups: list[list[int]] = []
    for label in labels:
        if groups and label == groups[-1][-1] + np.sign(label):
            groups[-1].append(label)
        else:
            groups.append([label])
    return ", ".join(
        f"{group[0]} to {group[-1]}" if len(group) > 2 else ", ".join(map(str, group))
        for group in groups
    )


def leading_modes(reader: ResultReader) -> list[int]:
    """Return the modes that a report judges: per sign, one for each pattern, and 10 at most."""
    counts = np.array([10, 0]) if reader.n_patterns is None else reader.n_patterns
    if reader.omnibus is not None:
        counts = np.maximum(counts, reader.omnibus <= 0.05)
    labels = sorted(reader[reader.component_dim].values.tolist(), key=lambda m: (m < 0, abs(m)))
    leading = [label for label in labels if abs(label) <= min(10, counts[int(label < 0)])]
    return leading or labels[:1]


def stable_modes(reader: ResultReader) -> str:
    if not stability_of(reader).known:
        return "uncertainty() tells which modes are stable" * _could_tell(reader)
    groups: dict[str, list[int]] = {}
    for label in leading_modes(reader):
        groups.setdefault(stability_of(reader).holding(label), []).append(label)
    found = [f"{runs(labels)} ({holding})" for holding, labels in groups.items() if holding]
    return f"stable modes: {'; '.join(found) or 'none'}"


def _could_tell(reader: ResultReader) -> bool:
    centred = reader.result.attrs["center"] != "published"
    return reader.kind == "fit" and reader.saturated and centred and reader.layout.n_regions >= 20


def rotated(reader: ResultReader) -> str:
    if reader.kind != "rotate":
        return ""
    shares = reader["variance_share"]
    return f"{shares.size} modes rotated by varimax hold {float(shares.sum()):.0%} of the variance"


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
    smoothed = reader.result.attrs.get("gaps") == "smoothed"
    return f"observed: {share:g}% of the values{'; gaps were smoothed over' * smoothed}"


def adjusted(reader: ResultReader) -> str:
    attrs = reader.result.attrs
    doubt = "the tests cannot allow for all covariates" * ("adjustment_caveat" in attrs)
    names = f"adjusted for {attrs['adjusted_for']}" if "adjusted_for" in attrs else ""
    return "; ".join(part for part in (names, doubt) if part)


def phrases(reader: ResultReader) -> list[str]:
    """Where the tests are saturated, stability is the finding and comes first."""
    if not reader.saturated:
        found = [omnibus(reader), patterns(reader), stable_modes(reader)]
    elif stability_of(reader).known:
        found = [stable_modes(reader), patterns(reader), omnibus(reader)]
    else:
        found = [patterns(reader), stable_modes(reader), omnibus(reader)]
    found += [adjusted(reader), rotated(reader), retained(reader), observed(reader)]
    return [phrase for phrase in found if phrase]
