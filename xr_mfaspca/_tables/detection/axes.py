"""Finds the columns, or the headers, along which the curves run."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_mfaspca._conventions.dates import AmbiguousDates
from xr_mfaspca._conventions.points import group_bounds, read_points
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import dates, numbers
from xr_mfaspca._tables.columns import Column, combined
from xr_mfaspca._tables.headers import (
    Headers,
    is_dated,
    joined_headers,
    plain_headers,
    readable,
    shape_of,
    without_shared_words,
)
from xr_mfaspca._tables.words import T_NAMES, is_total, unit_in_name

_OTHER_T = re.compile(
    r"(epi|iso|mmwr)?[ _]?week|(fiscal|school|financial)[ _]year|fy|quarter|season"
    r"|age[ _]?(group|band)"
)
# In these, January is not the first month.
_SHIFTED_YEAR = re.compile(r"fiscal|fy|financial|school|water|birth", re.IGNORECASE)
USUAL, OTHER, BY_CONTENT = range(3)  # how plainly a column is called t


@dataclass(frozen=True, eq=False)
class Axis:
    """One column, or several that make a date."""

    columns: list[Column]
    tier: int
    codes: Ints
    power: int  # how many pairs of a region and a point it tells apart

    @classmethod
    def of(cls, columns: list[Column], tier: int, region: Column) -> Axis:
        return cls(columns, tier, combined(columns), int(combined([region, *columns]).max()) + 1)

    @property
    def is_age(self) -> bool:
        return unit_in_name(self.columns[0].name) == "age"

    def follows_from(self, other: Axis) -> bool:
        """Allow for the odd mistyped date."""
        expected = self.codes[self.columns[0].firsts(other.codes)][other.codes]
        return bool((self.codes == expected).mean() > 0.99)


def _reading(labels: Sequence[str], date_format: str | None) -> Any:
    try:
        return read_points(labels, date_format)
    except AmbiguousDates as error:
        return read_points(labels, error.patterns[0])


def _some(column: Column) -> list[str]:
    some = column.take(column.firsts(column.codes)[:60]).texts
    return without_shared_words([label for label in some if label and not is_total(label)], None)


def is_readable(column: Column, date_format: str | None) -> bool:
    some = _some(column)
    return column.cells.dtype.kind == "M" or sum(readable(some, date_format)) > len(some) / 2


def holds_dates(column: Column, date_format: str | None) -> bool:
    if column.cells.dtype.kind == "M":
        return True
    some = [label for label in _some(column) if re.search(r"\d", label)]
    if not some or not re.search(r"\d{4}|\d\D\d+\D\d|[a-z]{3}.\d\d", some[0].lower()):
        return False
    found = _reading(some, date_format)
    return found is not None and (found.values.dtype.kind == "M" or found.kind == "fiscal years")


def _holds_packed_dates(column: Column) -> bool:
    some = _some(column)
    return bool(some) and all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", item) for item in some
    )


def _holds_years(column: Column) -> bool:
    some = _some(column)
    return bool(some) and all(
        re.fullmatch(r"(1[7-9]\d\d|20\d\d|2100)( ?[-–] ?\d{4})?", item) for item in some
    )


def is_shared(column: Column, region: Column) -> bool:
    """Whether the regions have much the same labels in this column, as they do not have values."""
    pairs = combined([region, column]).max() + 1
    return bool(pairs >= 0.4 * region.labels.size * column.labels.size)


def _tier(column: Column, region: Column, date_format: str | None) -> int | None:
    name = column.name.lower()
    unit = unit_in_name(column.name)
    tier = USUAL if name in T_NAMES else OTHER if _OTHER_T.fullmatch(name) else BY_CONTENT
    if tier == BY_CONTENT and not unit and numbers.looks_numeric(column):
        cells = [str(cell).strip().removesuffix(".0") for cell in column.cells[:20]]
        if sum(len(cell) in (4, 6, 8) and cell.isdecimal() for cell in cells) < len(cells) / 2:
            return None
    if column.labels.size < 2 or not column.varies_within(region.codes):
        return None
    if tier != BY_CONTENT or holds_dates(column, date_format):
        return tier
    named = unit and (is_readable(column, None) or dates.unit_of(column))
    known = (
        named
        or _holds_packed_dates(column)
        or (_holds_years(column) and (numbers.looks_numeric(column) or column.labels.size > 2))
        or dates.spelled_unit(column.texts)
    )
    return tier if known and is_shared(column, region) else None


def _composites(
    singles: list[Axis], fixed: Sequence[Column], region: Column, date_format: str | None
) -> list[Axis]:
    """Return a year with its finer parts, and a day with its hours. `fixed` columns do not vary."""
    parts: dict[str | None, Axis] = {}
    for axis in singles:
        column = axis.columns[0]
        unit = "date" if holds_dates(column, date_format) else dates.unit_of(column)
        unit = unit or ("year" if _holds_years(column) and column.texts[0].isdecimal() else None)
        fiscal = _SHIFTED_YEAR.search(column.name) or re.search(r"\d[-/–]\d|FY", column.texts[0])
        if (
            fiscal
            and "year" in (unit, dates.unit_of(column))
            and not re.search("(?i)birth", column.name)
        ):
            parts.setdefault("fiscal", axis)
        elif not (fiscal and unit == "year"):
            parts.setdefault(unit, axis)
    if "day" in parts and len(parts) > 1:  # as in a record of one year, or of one month
        for column in fixed:
            if (unit := dates.unit_of(column)) in ("year", "month"):
                parts.setdefault(unit, Axis.of([column], BY_CONTENT, region))
    hours = ("hour", "minute") * ("hour" in parts)
    chains = [("year", "month", "day", *hours * ("day" in parts)), ("date", *hours)]
    chains += [("year", unit) for unit in ("week", "quarter", "half")]
    chains += [("fiscal", unit) for unit in ("quarter", "half")]
    chains += [("month", "day")] * ("year" not in parts)
    found = []
    for chain in (chain for chain in chains if chain[0] in parts):
        axis = parts[chain[0]]
        for part in (parts[unit] for unit in chain[1:] if unit in parts):
            longer = Axis.of([*axis.columns, *part.columns], min(axis.tier, part.tier), region)
            axis = longer if longer.power > axis.power or part.columns[0] in fixed else axis
        found += [axis] * (len(axis.columns) > 1)
    return found


def _has_slips(axis: Axis, date_format: str | None) -> bool:
    column, *others = axis.columns
    return not others and column.is_text and _reading(column.texts[:5000], date_format) is None


def axes_in(
    free: Sequence[Column], region: Column, date_format: str | None, dated: bool
) -> list[Axis]:
    """Return the axes that do not follow from a finer one, the most plainly named first.

    `dated` is whether several columns may make a date.
    """
    tiers = {column: _tier(column, region, date_format) for column in free}
    known = {column: tier for column, tier in tiers.items() if tier is not None}
    if len(known) > 1 and min(known.values()) < BY_CONTENT:
        # Beside a named axis, dates that differ between regions are such as the last update.
        known = {c: tier for c, tier in known.items() if tier < BY_CONTENT or is_shared(c, region)}
    if len(known) == 1:
        return [Axis([column], tier, column.codes, 0) for column, tier in known.items()]
    axes = [Axis.of([column], tier, region) for column, tier in known.items()]
    axes.sort(key=lambda axis: (not is_readable(axis.columns[0], date_format), axis.tier))
    if dated:
        fixed = [item for item in free if unit_in_name(item.name) and item.labels.size == 1]
        whole = _composites(axes, fixed, region, date_format)
        parts = {column for axis in whole for column in axis.columns}
        axes = [axis for axis in axes if axis.columns[0] not in parts]
        # Of equals, a column of dates comes first, and a running number of days or weeks last.
        axes = (
            sorted(
                [*whole, *axes],
                key=lambda axis: axis in whole or not holds_dates(axis.columns[0], date_format),
            )
            if whole
            else axes
        )
    axes.sort(key=lambda axis: -axis.power * (0.98 if _has_slips(axis, date_format) else 1))
    finest = [axis for at, axis in enumerate(axes) if not any(map(axis.follows_from, axes[:at]))]
    # An axis stands for those that follow from it, so it takes the plainest of their names.
    finest = [
        replace(axis, tier=min(other.tier for other in axes if other.follows_from(axis)))
        for axis in finest
    ]
    return sorted(finest, key=lambda axis: (axis.tier, axis.is_age))


def _main_families(headers: Headers) -> Headers:
    """Keep the names that share the main one's points: hanson03 and hanson98 are not a curve."""
    points = defaultdict(list)
    for name, label in zip(headers.names, headers.labels, strict=True):
        points[name].append(label)
    dated = [each for each in points.values() if is_dated(each)]
    families: list[list[str]] = dated or list(points.values()) or [[]]
    main = set(sorted(families, key=len, reverse=True)[0])
    kept = {name for name, each in points.items() if len(main & set(each)) >= max(2, len(each) / 2)}
    return headers.take([name in kept for name in headers.names])


def headers_in(free: Sequence[Column], date_format: str | None) -> Headers | None:
    """Return the headers that are points, or join a name and a point."""
    found = plain_headers(free, date_format)
    led = [bool(re.match(r"[\d<>]", label)) for label in found.labels]
    # A column such as "Q1" or "May" beside years is no point, but "Under 5" beside "5-9" is.
    if sum(led) > len(led) / 2 and _reading(found.labels, date_format) is None:
        found = found.take(led) if _reading(found.take(led).labels, date_format) else found
    numeric = [item for item in free if numbers.looks_numeric(item) or numbers.is_empty(item)]
    if len(found.columns) < max(2, len(numeric) / 2):
        joined = _main_families(joined_headers(numeric))
        if len(joined.columns) > len(found.columns) and _reading(joined.labels, None):
            found = joined
    return found if len(set(found.labels)) > 1 else None


def _widest(labels: list[str]) -> list[str]:
    """Return the groups that overlap narrower ones."""
    spans = {}
    for label in labels:
        kind, low, high = group_bounds(label) or ("", np.nan, np.nan)
        low, high = (0, high - (kind == "below")) if kind in ("below", "upto") else (low, high)
        spans[label] = (low, np.inf if kind in ("from", "above") else high)
    kept: list[str] = []
    for label in sorted(
        labels, key=lambda item: (spans[item][1] - spans[item][0], -spans[item][0])
    ):
        low, high = spans[label]
        if not any(low <= spans[other][1] and spans[other][0] <= high for other in kept):
            kept.append(label)
    return [label for label in labels if label not in kept]


def _form(label: str) -> str:
    return re.sub(r"[^\W\d]{3,}", "a", shape_of(label))


def odd_points(labels: Sequence[str], date_format: str | None) -> list[str]:
    """Return the labels without which the others have one reading; none if there are no such."""
    given = [label for label in labels if label]
    if (found := _reading(given, date_format)) is not None:
        odd = [given[at] for at in np.flatnonzero(found.values != found.values)]
        if found.kind == "numbers" and len(given) > 2:  # 999 as the age of a total
            *_, second, last = np.sort(found.values)
            if last in (999, 9999) and second < last / 4:
                odd.append(given[int(np.argmax(found.values))])
        return odd + [""] * (len(given) < len(labels))
    kept = [label for label, fits in zip(given, readable(given, date_format), strict=True) if fits]
    commonest = Counter(map(_form, kept)).most_common(1)
    grouped = len(kept) < 500 and all(map(group_bounds, kept))
    widest = _widest(kept) if grouped else []
    for rest in (
        kept,
        [label for label in kept if label not in widest],
        [label for label in kept if _form(label) == commonest[0][0]],
    ):
        if len(rest) >= max(2, len(given) / 3) and _reading(rest, date_format) is not None:
            known = set(rest)
            return [label for label in labels if label not in known]
    return []
