"""The words that all findings share: numbers, and the names of regions, points and variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._math.arrays import Bools, Ints
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import VariableLayout

_MAX_STRETCHES = 3
_MAX_VARIABLES_NAMED = 3
_MAX_NAME_LENGTH = 60


# Numbers and lists


def percent(share: float) -> str:
    """Write a share. A small one is never rounded to nothing, nor a large one to all."""
    if share < 0.001:
        return "under 0.1%"
    if 0.995 <= share < 1 - 1e-9:
        return f"{np.floor(1000 * share) / 10:g}%"
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def pvalue_text(pvalue: float) -> str:
    return f"p = {pvalue:.3f}" if pvalue >= 0.001 else f"p = {pvalue:.1g}"


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits, but keep the whole part of a large number."""
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e15 else f"{value:.{digits}g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Write "1 region" or "2 regions"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def join_words(words: Iterable[str], conjunction: str = "and") -> str:
    """Write "a, b and c". Semicolons separate words that have a comma of their own."""
    *first, last = list(words) or [""]
    if not first:
        return last
    separator = "; " if any("," in word and word[0] != '"' for word in first) else ", "
    return f"{separator.join(first)} {conjunction} {last}"


def name_modes(labels: Sequence[int], noun: str = "mode") -> str:
    """Write "mode 1" or "modes 1 to 4, 7 and -1"."""
    runs: list[list[int]] = []
    for label in labels:
        if runs and label == runs[-1][-1] + np.sign(label):
            runs[-1].append(label)
        else:
            runs.append([label])
    words: list[str] = []
    for run in runs:
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run)
    return f"{noun} {words[0]}" if len(labels) == 1 else f"{noun}s {join_words(words)}"


def capitalise(text: str) -> str:
    """Start with a capital letter, and leave the other letters as they are."""
    return text[:1].upper() + text[1:]


def _shorten(name: str) -> str:
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[: _MAX_NAME_LENGTH - 1]}…"


# Regions


def _position(x: float, y: float, *, geographic: bool) -> str:
    if not geographic:
        return f"(x {x:.7g}, y {y:.7g})"
    x = (x + 180) % 360 - 180
    return (
        f"{round(abs(y), 2):g}°{'S' if y < 0 else 'N'} {round(abs(x), 2):g}°{'W' if x < 0 else 'E'}"
    )


def region_names(reader: ResultReader, indices: Ints) -> list[str]:
    """Name regions by `region_name`, or else by their labels. Grid cells get their position.

    Regions that share a name also get their label, which tells them apart.
    """
    regions, indices = reader.regions, np.asarray(indices, np.intp)
    if len(regions.dims) == 2 and regions.located:
        lonlat = regions.geographic and regions.crs is not None and not regions.crs.is_derived
        return [_position(x, y, geographic=lonlat) for x, y in regions.xy[indices].tolist()]
    names = regions.labels(indices) if reader.region_names is None else reader.region_names[indices]
    return [_shorten(label_text(name)) for name in names]


def name_regions(reader: ResultReader, indices: Ints, most: int = 3) -> str:
    """Name the first `most` of these regions, and count the rest."""
    names = region_names(reader, indices[:most])
    if len(indices) > 1 and any(" and " in name or "," in name for name in names):
        names = [f'"{name}"' for name in names]  # or else the places could not be counted
    if len(indices) > most:
        names.append(f"{len(indices) - most:,} more")
    return join_words(names)


def region_noun(reader: ResultReader) -> str:
    return "grid cell" if len(reader.layout.region_dims) == 2 else "region"


# Points along t


def _date_labels(dates: Any) -> list[str]:
    """Write dates of any calendar no more precisely than is needed to tell them apart."""
    texts = [str(date).replace("T", " ") for date in dates]
    days = [text.partition(" ")[0] for text in texts]
    months = [day.rpartition("-")[0] for day in days]
    years = [month.rpartition("-")[0] for month in months]
    minutes = [text[: len(day) + 6] for text, day in zip(texts, days, strict=True)]
    for labels in (years, months, days, minutes) if len(texts) > 1 else (days,):
        if len(set(labels)) == len(set(texts)):
            return labels
    return texts


def point_labels(reader: ResultReader, dim: str) -> list[str]:
    """Return a label for each point of a dimension of the domain."""
    name = reader.layout.axes[dim].get("coordinate")
    values = np.atleast_1d(reader.result[name if name in reader.result.coords else dim].values)
    if values.dtype.kind == "M" or hasattr(values[0], "calendar"):
        return _date_labels(values)
    if values.dtype.kind == "m":
        return list(pd.Index(values).astype(str))
    if values.dtype.kind == "f":
        return [f"{value:.{7 if values.itemsize < 8 else 10}g}" for value in values]
    return [label_text(value) for value in values]


def _axis_prefix(reader: ResultReader, dim: str) -> str:
    """Return the word that goes before a label, as in "age 85". Dates and years need none."""
    axis = reader.layout.axes[dim]
    is_year = reader.is_time(dim) and 1000 <= axis["origin"] <= 2500
    if axis["kind"] not in ("number", "duration") or is_year:
        return ""
    name = axis.get("coordinate") or dim
    return "t = " if name == "t" else f"{name} "


def name_point(reader: ResultReader, item: VariableLayout, index: int) -> str:
    """Name a point of a variable's flattened domain, as in "1982" or "age 85"."""
    shape = [reader.result.sizes.get(dim, 1) for dim in item.dims]
    return ", ".join(
        _axis_prefix(reader, dim) + point_labels(reader, dim)[at]
        for dim, at in zip(item.dims, np.unravel_index(index, shape), strict=True)
    )


def at_point(reader: ResultReader, item: VariableLayout, index: int) -> str:
    """Name a point with its preposition, as in "in 1982" or "at age 85"."""
    dated = len(item.dims) == 1 and reader.is_time(item.dims[0])
    word = "in" if dated and not _axis_prefix(reader, item.dims[0]) else "at"
    return f"{word} {name_point(reader, item, index)}"


def name_stretches(reader: ResultReader, marked: Bools) -> str:
    """Name the stretches of the curves that are marked, or count the points if they are many."""
    ends = np.flatnonzero(np.diff(np.pad(marked.ravel(), 1))).reshape(-1, 2) - [0, 1]
    if marked.all():
        return "all points"
    if marked.ndim != 1 or len(ends) > _MAX_STRETCHES:
        return f"{marked.sum():,} of {marked.size:,} points"
    labels = point_labels(reader, reader.layout.variables[0].dims[0])
    return ", ".join(" to ".join(dict.fromkeys(labels[at] for at in pair)) for pair in ends)


def is_one_map(reader: ResultReader) -> bool:
    """Whether the data were a single map, which results hold as curves of one point."""
    return all(item.shape == [1] for item in reader.layout.variables)


def period(reader: ResultReader) -> str:
    """Name the extent of the curves, as in "1970 to 1986"."""
    spans = []
    for dim in reader.layout.axes:
        is_labelled = dim in reader.result.variables
        if is_labelled or (dim in reader.result.dims and not is_one_map(reader)):
            labels = point_labels(reader, dim)
            ends = dict.fromkeys([labels[0], labels[-1]])
            spans.append(_axis_prefix(reader, dim) + " to ".join(ends))
    return ", ".join(spans)


# Variables


def variable_name(item: VariableLayout) -> str:
    return _shorten(label_text(item.attrs.get("long_name") or item.label))


def units_of(item: VariableLayout) -> str:
    units = item.attrs.get("units") or item.attrs.get("original_units") or ""
    return "" if units == "1" else units


def with_units(reader: ResultReader, value: float, item: VariableLayout | None = None) -> str:
    """Write a difference in the units of a variable, by default the first."""
    units = units_of(item or reader.layout.variables[0])
    units = "percentage points" if units in ("%", "percent") else units
    return f"{number(value, 2)} {units}".rstrip()


def subject(reader: ResultReader) -> str:
    """Name what was analysed, as in "unemployment (%)"."""
    items = [item for _, item in reader.variables()]
    if len(items) > _MAX_VARIABLES_NAMED:
        return counted(len(items), "variable")
    if len(items) == 1 and units_of(items[0]):
        return f"{variable_name(items[0])} ({units_of(items[0])})"
    return join_words(map(variable_name, items))
