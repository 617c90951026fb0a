"""Detects a table's layout, and the columns or headers that hold `t`."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import labels
from xr_mfaspca._conventions.dates import AmbiguousDates, group_bounds, read_points
from xr_mfaspca._conventions.labels import is_total
from xr_mfaspca._conventions.times import T_NAMES, unit_in_name
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import cells
from xr_mfaspca._tables.cell_grid import UNNAMED
from xr_mfaspca._tables.cells import is_empty, looks_numeric
from xr_mfaspca._tables.detection import values
from xr_mfaspca._tables.detection.join_key import MapKeys
from xr_mfaspca._tables.options import Log, TableOptions, format_arguments
from xr_mfaspca._tables.pivot import position_columns
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.rows import negate
from xr_mfaspca._tables.table import Column, Table, combination_codes, constant_column
from xr_mfaspca._tables.time_columns import (
    Headers,
    ambiguous_dates_message,
    column_unit,
    could_be_points,
    date_part_number,
    date_part_units,
    label_pattern,
    name_and_point_headers,
    parse_coordinate,
    point_headers,
    start_with_years,
    unit_in_labels,
    without_shared_words,
)

_OTHER_T = re.compile(
    r"(epi|iso|mmwr)?[ _]?week|(fiscal|school|financial)[ _]year|fy|quarter|season"
    r"|age[ _]?(group|band)"
)
# In these, January is not the first month.
_SHIFTED_YEAR = re.compile(r"fiscal|fy|financial|school|water|birth", re.IGNORECASE)
# The tiers of a column that could be `t`: it has a usual name, a rarer name, or only fitting cells.
USUAL, OTHER, BY_CONTENT = range(3)


@dataclass(frozen=True, eq=False)
class AxisCandidate:
    """A column that could hold `t`, or several columns that together make a date."""

    columns: list[Column]
    tier: int
    codes: Ints
    n_pairs: int  # how many pairs of a region and a point it tells apart

    @classmethod
    def from_columns(cls, columns: list[Column], tier: int, region: Column) -> AxisCandidate:
        n_pairs = int(combination_codes([region, *columns]).max()) + 1
        return cls(columns, tier, combination_codes(columns), n_pairs)

    @property
    def is_age(self) -> bool:
        return unit_in_name(self.columns[0].name) == "age"

    def follows_from(self, other: AxisCandidate) -> bool:
        """Whether the other's point determines this one's, allowing for a few mistyped dates."""
        expected = self.codes[self.columns[0].first_rows(other.codes)][other.codes]
        return bool((self.codes == expected).mean() > 0.99)


def _try_read_points(labels: Sequence[str], date_format: str | None) -> Any:
    """Read labels as points. Ambiguous dates are read in the first of their possible forms."""
    try:
        return read_points(labels, date_format)
    except AmbiguousDates as error:
        return read_points(labels, error.patterns[0])


def _sample_labels(column: Column) -> list[str]:
    some = column.take(column.first_rows(column.codes)[:60]).texts
    return without_shared_words([label for label in some if label and not is_total(label)], None)


def _holds_points(column: Column, date_format: str | None) -> bool:
    sample = _sample_labels(column)
    return (
        column.cells.dtype.kind == "M"
        or sum(could_be_points(sample, date_format)) > len(sample) / 2
    )


def _holds_dates(column: Column, date_format: str | None) -> bool:
    if column.cells.dtype.kind == "M":
        return True
    sample = [label for label in _sample_labels(column) if re.search(r"\d", label)]
    if not sample or not re.search(r"\d{4}|\d\D\d+\D\d|[a-z]{3}.\d\d", sample[0].lower()):
        return False
    found = _try_read_points(sample, date_format)
    return found is not None and (found.values.dtype.kind == "M" or found.kind == "fiscal years")


def _holds_packed_dates(column: Column) -> bool:
    """Whether the labels are dates written as numbers, such as 201903 or 20190331."""
    sample = _sample_labels(column)
    return bool(sample) and all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", item) for item in sample
    )


def _holds_years(column: Column) -> bool:
    sample = _sample_labels(column)
    return bool(sample) and all(
        re.fullmatch(r"(1[7-9]\d\d|20\d\d|2100)( ?[-–] ?\d{4})?", item) for item in sample
    )


def _is_shared_by_regions(column: Column, region: Column) -> bool:
    """Whether the regions have mostly the same labels here, as is true of `t` but not of values."""
    pairs = combination_codes([region, column]).max() + 1
    return bool(pairs >= 0.4 * region.labels.size * column.labels.size)


def _tier_as_axis(column: Column, region: Column, date_format: str | None) -> int | None:
    """Return how clearly a column is named as `t`, or None if it cannot be `t`."""
    name = column.name.lower()
    unit = unit_in_name(column.name)
    tier = BY_CONTENT
    if name in T_NAMES:
        tier = USUAL
    elif _OTHER_T.fullmatch(name):
        tier = OTHER
    if tier == BY_CONTENT and not unit and looks_numeric(column):
        cells = [str(cell).strip().removesuffix(".0") for cell in column.cells[:20]]
        if sum(len(cell) in (4, 6, 8) and cell.isdecimal() for cell in cells) < len(cells) / 2:
            return None
    if column.labels.size < 2 or not column.varies_within(region.codes):
        return None
    if tier != BY_CONTENT or _holds_dates(column, date_format):
        return tier
    named = unit and (_holds_points(column, None) or column_unit(column))
    known = (
        named
        or _holds_packed_dates(column)
        or (_holds_years(column) and (looks_numeric(column) or column.labels.size > 2))
        or unit_in_labels(column.texts)
    )
    return tier if known and _is_shared_by_regions(column, region) else None


def _multi_column_dates(
    singles: list[AxisCandidate], fixed: Sequence[Column], region: Column, date_format: str | None
) -> list[AxisCandidate]:
    """Return a year with its finer parts, and a day with its hours. `fixed` columns do not vary."""
    parts: dict[str | None, AxisCandidate] = {}
    for axis in singles:
        column = axis.columns[0]
        unit = "date" if _holds_dates(column, date_format) else column_unit(column)
        unit = unit or ("year" if _holds_years(column) and column.texts[0].isdecimal() else None)
        fiscal = _SHIFTED_YEAR.search(column.name) or re.search(r"\d[-/–]\d|FY", column.texts[0])
        is_year = "year" in (unit, column_unit(column))
        if fiscal and is_year and not re.search("(?i)birth", column.name):
            parts.setdefault("fiscal", axis)
        elif not (fiscal and unit == "year"):
            parts.setdefault(unit, axis)
    if "day" in parts and len(parts) > 1:  # as in a record of one year, or of one month
        for column in fixed:
            if (unit := column_unit(column)) in ("year", "month"):
                parts.setdefault(unit, AxisCandidate.from_columns([column], BY_CONTENT, region))
    # Each chain lists the units that can make one date, from the coarsest to the finest.
    hours = ["hour", "minute"] if "hour" in parts else []
    days = ["day", *hours] if "day" in parts else []
    chains = [["year", "month", *days], ["date", *hours]]
    chains += [["year", unit] for unit in ("week", "quarter", "half")]
    chains += [["fiscal", unit] for unit in ("quarter", "half")]
    if "year" not in parts:
        chains.append(["month", "day"])
    found = []
    for chain in (chain for chain in chains if chain[0] in parts):
        axis = parts[chain[0]]
        for part in (parts[unit] for unit in chain[1:] if unit in parts):
            longer = AxisCandidate.from_columns(
                [*axis.columns, *part.columns], min(axis.tier, part.tier), region
            )
            axis = longer if longer.n_pairs > axis.n_pairs or part.columns[0] in fixed else axis
        if len(axis.columns) > 1:
            found.append(axis)
    return found


def _has_unreadable_labels(axis: AxisCandidate, date_format: str | None) -> bool:
    column, *others = axis.columns
    return (
        not others and column.is_text and _try_read_points(column.texts[:5000], date_format) is None
    )


def _find_axes(
    free: Sequence[Column], region: Column, date_format: str | None, combine_dates: bool
) -> list[AxisCandidate]:
    """Return the axes that do not follow from a finer one, the most clearly named first.

    `combine_dates` is whether several columns may make one date.
    """
    tiers = {column: _tier_as_axis(column, region, date_format) for column in free}
    known = {column: tier for column, tier in tiers.items() if tier is not None}
    if len(known) > 1 and min(known.values()) < BY_CONTENT:
        # Beside a named axis, dates that differ by region (as of the last update) are not `t`.
        known = {
            c: tier
            for c, tier in known.items()
            if tier < BY_CONTENT or _is_shared_by_regions(c, region)
        }
    if len(known) == 1:
        return [AxisCandidate([column], tier, column.codes, 0) for column, tier in known.items()]
    axes = [AxisCandidate.from_columns([column], tier, region) for column, tier in known.items()]
    axes.sort(key=lambda axis: (not _holds_points(axis.columns[0], date_format), axis.tier))
    if combine_dates:
        fixed = [item for item in free if unit_in_name(item.name) and item.labels.size == 1]
        whole = _multi_column_dates(axes, fixed, region, date_format)
        parts = {column for axis in whole for column in axis.columns}
        axes = [axis for axis in axes if axis.columns[0] not in parts]
        # Of equals, a column of dates comes first, and a running number of days or weeks last.
        if whole:
            axes = [*whole, *axes]
            axes.sort(
                key=lambda axis: axis in whole or not _holds_dates(axis.columns[0], date_format)
            )
    axes.sort(
        key=lambda axis: -axis.n_pairs * (0.98 if _has_unreadable_labels(axis, date_format) else 1)
    )
    finest = [axis for at, axis in enumerate(axes) if not any(map(axis.follows_from, axes[:at]))]
    # An axis stands for those that follow from it, so it takes the plainest of their names.
    finest = [
        replace(axis, tier=min(other.tier for other in axes if other.follows_from(axis)))
        for axis in finest
    ]
    return sorted(finest, key=lambda axis: (axis.tier, axis.is_age))


def _keep_main_variables(headers: Headers) -> Headers:
    """Keep the variables whose points are mostly those of the variable with the most headers."""
    points = defaultdict(list)
    for name, label in zip(headers.names, headers.labels, strict=True):
        points[name].append(label)
    dated = [each for each in points.values() if start_with_years(each)]
    families: list[list[str]] = dated or list(points.values()) or [[]]
    main = set(sorted(families, key=len, reverse=True)[0])
    kept = {name for name, each in points.items() if len(main & set(each)) >= max(2, len(each) / 2)}
    return headers.take([name in kept for name in headers.names])


def _find_point_headers(free: Sequence[Column], date_format: str | None) -> Headers | None:
    """Return the headers that are points, or join a name and a point."""
    found = point_headers(free, date_format)
    starts_with_number = [bool(re.match(r"[\d<>]", label)) for label in found.labels]
    # A column such as "Q1" or "May" beside years is no point, but "Under 5" beside "5-9" is.
    mostly = sum(starts_with_number) > len(starts_with_number) / 2
    if mostly and _try_read_points(found.labels, date_format) is None:
        numbered = found.take(starts_with_number)
        found = numbered if _try_read_points(numbered.labels, date_format) else found
    numeric = [item for item in free if looks_numeric(item) or is_empty(item)]
    if len(found.columns) < max(2, len(numeric) / 2):
        joined = _keep_main_variables(name_and_point_headers(numeric))
        if len(joined.columns) > len(found.columns) and _try_read_points(joined.labels, None):
            found = joined
    return found if len(set(found.labels)) > 1 else None


def _overlapping_groups(labels: list[str]) -> list[str]:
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


def _pattern_without_words(label: str) -> str:
    return re.sub(r"[^\W\d]{3,}", "a", label_pattern(label))


def _odd_points(labels: Sequence[str], date_format: str | None) -> list[str]:
    """Return the labels, such as totals, that keep the others from being read as points."""
    given = [label for label in labels if label]
    if (found := _try_read_points(given, date_format)) is not None:
        odd = [given[at] for at in np.flatnonzero(pd.isna(found.values))]
        if found.kind == "numbers" and len(given) > 2:  # 999 as the age of a total
            *_, second, last = np.sort(found.values)
            if last in (999, 9999) and second < last / 4:
                odd.append(given[int(np.argmax(found.values))])
        return [*odd, ""] if len(given) < len(labels) else odd
    kept = list(compress(given, could_be_points(given, date_format)))
    commonest = Counter(map(_pattern_without_words, kept)).most_common(1)
    grouped = len(kept) < 500 and all(map(group_bounds, kept))
    widest = _overlapping_groups(kept) if grouped else []
    for rest in (
        kept,
        [label for label in kept if label not in widest],
        [label for label in kept if _pattern_without_words(label) == commonest[0][0]],
    ):
        if len(rest) >= max(2, len(given) / 3) and _try_read_points(rest, date_format) is not None:
            known = set(rest)
            return [label for label in labels if label not in known]
    return []


def _as_options(axis: AxisCandidate) -> dict[str, object]:
    titles = [column.name for column in axis.columns]
    return {"date": titles} if len(titles) > 1 else {"t": titles[0]}


def _choose_axis(found: list[AxisCandidate], options: TableOptions, log: Log) -> TableOptions:
    """Take the first axis as `t`, and ask or warn if another is as likely."""
    best, *others = found
    rivals = [axis for axis in others if axis.tier == best.tier]
    has_ages = any(axis.is_age for axis in (best, *rivals))
    if rivals and not has_ages and not _holds_dates(best.columns[0], options.date_format):
        # Numbers or words beside a year may be its parts, so they are not the first choice.
        best, *rivals = sorted(
            [best, *rivals], key=lambda axis: column_unit(axis.columns[0]) != "year"
        )
    if rivals:
        each = ", or ".join(format_arguments(**_as_options(axis)) for axis in (best, *rivals[:3]))
        log.ask(
            f"Cannot tell which column is the argument of the curves. Pass {each}; the other then "
            "tells variables apart. If they are parts of one date, give them all to date=; for a "
            "2-D domain, give two to t=.",
            **_as_options(best),
        )
    elif best.is_age and (times := [axis for axis in others if not axis.is_age]):
        log.warn(
            f"The curves are taken to run along {quote(best.columns[0].name)}. To confirm that, "
            f"pass {format_arguments(**_as_options(best))}; otherwise pass "
            f"{format_arguments(**_as_options(times[0]))}."
        )
    titles = tuple(column.name for column in best.columns)
    return replace(options, date=titles) if len(titles) > 1 else replace(options, t=titles)


def _is_plain_total(label: str) -> bool:
    return is_total(label) or label in ("", "999", "9999", "M13", "Q05")


def _detect_date_format(
    labels: Sequence[str], where: str, options: TableOptions, log: Log
) -> TableOptions:
    try:
        parse_coordinate(labels, options.date_format)
    except AmbiguousDates as error:
        log.ask(ambiguous_dates_message(error, where), date_format=error.patterns[0])
        return replace(options, date_format=error.patterns[0])
    return options


def _odd_labels(column: Column, unit: str, options: TableOptions) -> list[str]:
    """Return the labels of a column of `t`, or of a part of a date, that are not points."""
    if unit != "date":
        odd = [label for label in column.texts if date_part_number(label, unit) is None]
        return odd if len(odd) <= column.labels.size / 2 else []
    if column.cells.dtype.kind == "M":
        return [""] if column.blank.any() else []
    labels = [
        re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", label)
        for label in without_shared_words(column.texts, options.date_format)
    ]
    strays = set(_odd_points(labels, options.date_format))
    return [text for text, label in zip(column.texts, labels, strict=True) if label in strays]


def _where_without(table: Table, column: Column, odd: list[str]) -> dict[str, list[str]]:
    """Return a `where` that leaves out these labels, through another column if they are many."""
    if len(odd) > 8:
        kept = ~np.isin(column.texts, odd)[column.codes]
        for other in table.columns:
            if other.is_text and not other.varies_within(column.codes):
                wanted = np.unique(other.codes[kept])
                if wanted.size <= 8 and not np.isin(other.codes[~kept], wanted).any():
                    return {other.name: [other.texts[code] for code in wanted]}
    return {column.name: list(map(negate, odd))}


def _without_odd_rows(table: Table, options: TableOptions, log: Log) -> TableOptions:
    """Leave out the rows whose `t` is a total, and ask about any other that is not a point."""
    columns = table.require_columns(options.date or options.t, "date" if options.date else "t")
    units = date_part_units(columns) if options.date else ["date"] * len(columns)
    for column, unit in zip(columns, units, strict=True):
        odd = _odd_labels(column, unit, options)
        if odd:
            where = _where_without(table, column, odd)
            line = column.line_of(column.texts.index(odd[0]))
            found = f"{listing(odd)} in column {quote(column.name)}, from line {line},"
            if all(map(_is_plain_total, odd)):
                log.warn(
                    f"Left out the rows with {found} as totals. To confirm, pass "
                    f"{format_arguments(where=where)}."
                )
            else:
                log.ask(
                    f"{found} do not fit the other points. Correct them, or leave out their rows "
                    f"with {format_arguments(where=where)}.",
                    where=where,
                )
            options = options.with_more("where", where)
        if unit == "date" and column.is_text:
            rest = [label for label in column.texts if label not in odd]
            place = f"on line {column.lines[0]}, column {quote(column.name)},"
            options = _detect_date_format(rest, place, options, log)
    return options


def _without_odd_headers(
    headers: Headers, options: TableOptions, log: Log
) -> tuple[Headers, TableOptions]:
    """Leave out headers that are totals, and ask about other odd or repeated ones."""

    def without(odd: list[bool]) -> list[str]:
        """Name these columns briefly: by a cell of the header, if it spans no other."""
        kept = {
            part for item in headers.take([not each for each in odd]).columns for part in item.parts
        }
        brief = [
            next((p for p in item.parts if p and p not in kept), item.name)
            for item in headers.take(odd).columns
        ]
        return list(dict.fromkeys(brief))

    if labels := _odd_points(list(dict.fromkeys(headers.labels)), options.date_format):
        odd = [label in labels for label in headers.labels]
        exclude = without(odd)
        if all(map(_is_plain_total, labels)):
            log.warn(
                f"Left out {listing(exclude)} as a total. To confirm, pass "
                f"{format_arguments(exclude=exclude)}."
            )
        else:
            log.ask(
                f"The header(s) {listing(labels)} do not fit the other points of the curves. "
                f"Leave them out with {format_arguments(exclude=exclude)}, or give the form of "
                "dates with date_format=.",
                exclude=exclude,
            )
        headers = headers.take([not each for each in odd])
    options = _detect_date_format(headers.labels, "in the header", options, log)
    points = parse_coordinate(headers.labels, options.date_format)
    if points is not None:
        pairs = pd.MultiIndex.from_arrays([headers.names, points])
        if (again := pairs.duplicated()).any():
            same = dict.fromkeys(headers.take(list(pairs.duplicated(keep=False))).labels)
            exclude = without(list(again))
            log.ask(
                f"The headers {listing(same)} stand for the same point(s). Keep one of each, as "
                f"with {format_arguments(exclude=exclude)}.",
                exclude=exclude,
            )
            headers = headers.take(list(~again))
    return headers, options


def _as_wide_layout(
    headers: Headers, free: list[Column], options: TableOptions, log: Log
) -> TableOptions:
    """Exclude every column that is not a point. The keys of variables are taken back later."""
    points, options = _without_odd_headers(headers, options, log)
    kept = set(points.columns)
    return replace(options, layout="wide").with_more(
        "exclude", [c.name for c in free if c not in kept]
    )


def _date_completed_by_headers(
    found: list[AxisCandidate], headers: Headers | None, options: TableOptions
) -> list[str] | None:
    """Return the columns of a date that the headers complete, as months do a year."""
    unit = unit_in_labels(headers.labels) if headers and not any(headers.names) else None
    if not unit or options.date == ():
        return None
    for axis in found:
        last = axis.columns[-1]
        coarser = "day" if _holds_dates(last, options.date_format) else column_unit(last)
        if coarser == ("day" if unit == "hour" else "year"):
            return [column.name for column in axis.columns]
    return None


def _detect_layout_and_t(
    table: Table, region: Column, unassigned: list[Column], options: TableOptions, log: Log
) -> TableOptions:
    """Decide whether `t` is in a column (long) or in the headers (wide), and in which."""
    if options.t or (options.date and options.layout != "wide"):
        return replace(options, layout=options.layout or "long")
    long = replace(options, layout=options.layout or "long")
    if options.layout != "wide" and not table.flagged:
        sdmx = table.find_columns("time_period") if table.find_columns("obs_value") else []
        if named := sdmx or [
            item
            for item in table.find_columns("t")
            if item in unassigned and (item.name == "t" or _is_shared_by_regions(item, region))
        ]:
            return replace(long, t=(named[0].name,))
    found = _find_axes(unassigned, region, options.date_format, combine_dates=options.date != ())
    taken = [column for axis in found for column in axis.columns]
    headers = None
    if options.layout in (None, "wide"):
        headers = _find_point_headers(
            [item for item in unassigned if item not in taken], options.date_format
        )
    if headers and (date := options.date or _date_completed_by_headers(found, headers, options)):
        log.note(
            f"The headers {listing(headers.labels, most=3)} complete the dates of {listing(date)}."
        )
        others = [c.name for c in unassigned if c not in headers.columns and c.name not in date]
        return replace(options, layout="wide", date=tuple(date)).with_more("exclude", others)
    if headers and found and not any(headers.names):
        first = found[0].columns[0]
        if found[0].tier == BY_CONTENT or not _holds_points(first, options.date_format):
            found = [] if len(headers.columns) > 2 else found
        elif len(headers.columns) > 2 and not (table.flagged or options.layout):
            log.warn(
                f"The curves are taken to run along {quote(first.name)}, with "
                f"{listing(headers.labels, most=3)} as variables. To confirm that, pass "
                f"t={first.name!r}; to run along the headers instead, pass layout='wide'."
            )
    elif headers and found and found[0].tier == BY_CONTENT and start_with_years(headers.labels):
        found = []
    if headers and (not found or table.flagged or options.layout == "wide"):
        return _as_wide_layout(headers, unassigned, options, log)
    if found and options.layout != "wide":
        return _choose_axis(found, long, log)
    if options.layout == "wide":
        raise InputError(
            f"The headers {listing(item.name for item in unassigned)} are not numbers, dates or "
            "groups. Give the form of dates with date_format=, or new headers with names=."
            f"{log.first_rows}"
        )
    raise InputError(
        "Cannot tell which column is the argument of the curves. Name one of "
        f"{listing([item.name for item in unassigned], most=20)} with t=, or two for a 2-D domain, "
        f"or the parts of a date with date=.{log.first_rows}"
    )


def _unassigned_columns(table: Table, used: list[Column], options: TableOptions) -> list[Column]:
    keys = table.require_columns(options.variable, "variable") or table.find_columns("variable")
    places = position_columns(table, options).values()
    return table.without([*used, *keys, *table.excluded_columns(options.exclude), *places])


def detect_t(reader: Reader, options: TableOptions) -> TableOptions:
    """Propose `layout`, and `t` or `date`, and leave out the rows that are not points."""
    table, region, used = reader.join_to_map(options).kept
    options = _detect_layout_and_t(
        table, region, _unassigned_columns(table, used, options), options, reader.log
    )
    return _without_odd_rows(table, options, reader.log) if options.t or options.date else options


def _is_label(column: Column) -> bool:
    """Whether a column holds text, dates or ages, and so is not a region's values."""
    timed = unit_in_name(column.name) in ("date", "age") or column_unit(column)
    return bool(timed) or not cells.looks_numeric(column)


def detect_roles_beside_regions(
    reader: Reader, keys: MapKeys | None, options: TableOptions
) -> TableOptions:
    """Where each region has a column, find `t` and the keys among the other columns."""
    table, log = reader.rows(options), reader.log
    region = constant_column("", "", table.lines)  # each row has every region
    free = [
        item
        for at, item in enumerate(_unassigned_columns(table, [], options))
        if not at or _is_label(item)
        if keys is None or labels.normalise(item.name) not in keys.labels(options.on).lookup
    ]
    options = _without_odd_rows(table, _detect_layout_and_t(table, region, free, options, log), log)
    table = reader.rows(options)
    t = table.require_columns(options.date or options.t, "t")
    rest = [item for item in table.without(t) if item.name in [column.name for column in free]]
    rest = [item for item in rest if not cells.is_empty(item)]
    rest = [item for item in rest if _is_label(item) or UNNAMED.fullmatch(item.name)]
    if options.variable is None:
        found = values.find_variable_keys(
            rest, [constant_column("", "", table.lines), *t], table.find_columns("variable")
        )
        options = replace(options, variable=tuple(key.name for key in found))
    return options.with_more(
        "exclude", [item.name for item in rest if item.name not in (options.variable or ())]
    )
