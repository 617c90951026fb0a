"""Detects a table's layout, and the columns or headers that hold `t`."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import labels
from xr_mfaspca._conventions.dates import AmbiguousDates, group_bounds, read_points
from xr_mfaspca._conventions.labels import is_total
from xr_mfaspca._conventions.times import T_NAMES, unit_in_name
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import cells, time_columns
from xr_mfaspca._tables.cell_grid import UNNAMED
from xr_mfaspca._tables.cells import is_empty, looks_numeric
from xr_mfaspca._tables.detection import values
from xr_mfaspca._tables.detection.join_key import MapKeys
from xr_mfaspca._tables.options import Log, TableOptions, spelled
from xr_mfaspca._tables.pivot import places_in
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.rows import negated
from xr_mfaspca._tables.table import Column, Table, combined, constant
from xr_mfaspca._tables.time_columns import (
    Headers,
    ambiguity,
    coordinate,
    is_dated,
    joined_headers,
    number_of,
    plain_headers,
    readable,
    shape_of,
    spelled_unit,
    unit_of,
    units_of,
    without_shared_words,
)

# Finds the columns, or the headers, along which the curves run.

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
    if tier == BY_CONTENT and not unit and looks_numeric(column):
        cells = [str(cell).strip().removesuffix(".0") for cell in column.cells[:20]]
        if sum(len(cell) in (4, 6, 8) and cell.isdecimal() for cell in cells) < len(cells) / 2:
            return None
    if column.labels.size < 2 or not column.varies_within(region.codes):
        return None
    if tier != BY_CONTENT or holds_dates(column, date_format):
        return tier
    named = unit and (is_readable(column, None) or time_columns.unit_of(column))
    known = (
        named
        or _holds_packed_dates(column)
        or (_holds_years(column) and (looks_numeric(column) or column.labels.size > 2))
        or time_columns.spelled_unit(column.texts)
    )
    return tier if known and is_shared(column, region) else None


def _composites(
    singles: list[Axis], fixed: Sequence[Column], region: Column, date_format: str | None
) -> list[Axis]:
    """Return a year with its finer parts, and a day with its hours. `fixed` columns do not vary."""
    parts: dict[str | None, Axis] = {}
    for axis in singles:
        column = axis.columns[0]
        unit = "date" if holds_dates(column, date_format) else time_columns.unit_of(column)
        unit = unit or ("year" if _holds_years(column) and column.texts[0].isdecimal() else None)
        fiscal = _SHIFTED_YEAR.search(column.name) or re.search(r"\d[-/–]\d|FY", column.texts[0])
        if (
            fiscal
            and "year" in (unit, time_columns.unit_of(column))
            and not re.search("(?i)birth", column.name)
        ):
            parts.setdefault("fiscal", axis)
        elif not (fiscal and unit == "year"):
            parts.setdefault(unit, axis)
    if "day" in parts and len(parts) > 1:  # as in a record of one year, or of one month
        for column in fixed:
            if (unit := time_columns.unit_of(column)) in ("year", "month"):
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
    numeric = [item for item in free if looks_numeric(item) or is_empty(item)]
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


# Proposes the layout and `t`, and leaves out the rows or headers that are not points.


def _choice(axis: Axis) -> dict[str, object]:
    titles = [column.name for column in axis.columns]
    return {"date": titles} if len(titles) > 1 else {"t": titles[0]}


def _chosen(found: list[Axis], options: TableOptions, log: Log) -> TableOptions:
    best, *others = found
    rivals = [axis for axis in others if axis.tier == best.tier]
    if (
        rivals
        and not any(axis.is_age for axis in (best, *rivals))
        and not holds_dates(best.columns[0], options.date_format)
    ):
        # Numbers or words beside a year may be its parts, so they are not the first choice.
        best, *rivals = sorted([best, *rivals], key=lambda axis: unit_of(axis.columns[0]) != "year")
    if rivals:
        each = ", or ".join(spelled(**_choice(axis)) for axis in (best, *rivals[:3]))
        log.ask(
            f"Cannot tell which column is the argument of the curves. Pass {each}; the other then "
            "tells variables apart. If they are parts of one date, give them all to date=; for a "
            "2-D domain, give two to t=.",
            **_choice(best),
        )
    elif best.is_age and (times := [axis for axis in others if not axis.is_age]):
        log.warn(
            f"The curves are taken to run along {quote(best.columns[0].name)}. To confirm that, "
            f"pass {spelled(**_choice(best))}; otherwise pass {spelled(**_choice(times[0]))}."
        )
    titles = tuple(column.name for column in best.columns)
    return replace(options, date=titles) if len(titles) > 1 else replace(options, t=titles)


def _is_plain_total(label: str) -> bool:
    return is_total(label) or label in ("", "999", "9999", "M13", "Q05")


def _with_date_format(
    labels: Sequence[str], where: str, options: TableOptions, log: Log
) -> TableOptions:
    try:
        coordinate(labels, options.date_format)
    except AmbiguousDates as error:
        log.ask(ambiguity(error, where), date_format=error.patterns[0])
        return replace(options, date_format=error.patterns[0])
    return options


def _odd_labels(column: Column, unit: str, options: TableOptions) -> list[str]:
    if unit != "date":
        odd = [label for label in column.texts if number_of(label, unit) is None]
        return odd if len(odd) <= column.labels.size / 2 else []
    if column.cells.dtype.kind == "M":
        return [""] * bool(column.blank.any())
    labels = [
        re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", label)
        for label in without_shared_words(column.texts, options.date_format)
    ]
    strays = set(odd_points(labels, options.date_format))
    return [text for text, label in zip(column.texts, labels, strict=True) if label in strays]


def _rows_without(table: Table, column: Column, odd: list[str]) -> dict[str, list[str]]:
    """Return a short `where` that leaves out these labels, as a column of frequencies may."""
    if len(odd) > 8:
        kept = ~np.isin(column.texts, odd)[column.codes]
        for other in table.columns:
            if other.is_text and not other.varies_within(column.codes):
                wanted = np.unique(other.codes[kept])
                if wanted.size <= 8 and not np.isin(other.codes[~kept], wanted).any():
                    return {other.name: [other.texts[code] for code in wanted]}
    return {column.name: list(map(negated, odd))}


def _without_odd_rows(table: Table, options: TableOptions, log: Log) -> TableOptions:
    """Leave out the rows whose `t` is a total, and ask about any other that is not a point."""
    columns = table.named(options.date or options.t, "date" if options.date else "t")
    units = units_of(columns) if options.date else ["date"] * len(columns)
    for column, unit in zip(columns, units, strict=True):
        odd = _odd_labels(column, unit, options)
        if odd:
            where = _rows_without(table, column, odd)
            line = column.line_of(column.texts.index(odd[0]))
            found = f"{listing(odd)} in column {quote(column.name)}, from line {line},"
            if all(map(_is_plain_total, odd)):
                log.warn(
                    f"Left out the rows with {found} as totals. To confirm, pass "
                    f"{spelled(where=where)}."
                )
            else:
                log.ask(
                    f"{found} do not fit the other points. Correct them, or leave out their rows "
                    f"with {spelled(where=where)}.",
                    where=where,
                )
            options = options.adding("where", where)
        if unit == "date" and column.is_text:
            rest = [label for label in column.texts if label not in odd]
            place = f"on line {column.lines[0]}, column {quote(column.name)},"
            options = _with_date_format(rest, place, options, log)
    return options


def _without_odd_headers(
    headers: Headers, options: TableOptions, log: Log
) -> tuple[Headers, TableOptions]:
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

    if labels := odd_points(list(dict.fromkeys(headers.labels)), options.date_format):
        exclude = without(odd := [label in labels for label in headers.labels])
        if all(map(_is_plain_total, labels)):
            log.warn(
                f"Left out {listing(exclude)} as a total. To confirm, pass "
                f"{spelled(exclude=exclude)}."
            )
        else:
            log.ask(
                f"The header(s) {listing(labels)} do not fit the other points of the curves. "
                f"Leave them out with {spelled(exclude=exclude)}, or give the form of dates with "
                "date_format=.",
                exclude=exclude,
            )
        headers = headers.take([not each for each in odd])
    options = _with_date_format(headers.labels, "in the header", options, log)
    points = coordinate(headers.labels, options.date_format)
    if points is not None:
        pairs = pd.MultiIndex.from_arrays([headers.names, points])
        if (again := pairs.duplicated()).any():
            same = dict.fromkeys(headers.take(list(pairs.duplicated(keep=False))).labels)
            log.ask(
                f"The headers {listing(same)} stand for the same point(s). Keep one of each, as "
                f"with {spelled(exclude=(exclude := without(list(again))))}.",
                exclude=exclude,
            )
            headers = headers.take(list(~again))
    return headers, options


def _wide(headers: Headers, free: list[Column], options: TableOptions, log: Log) -> TableOptions:
    """Exclude every other column for now. Those that tell variables apart are found next."""
    points, options = _without_odd_headers(headers, options, log)
    kept = set(points.columns)
    return replace(options, layout="wide").adding(
        "exclude", [c.name for c in free if c not in kept]
    )


def _parts_across(
    found: list[Axis], headers: Headers | None, options: TableOptions
) -> list[str] | None:
    """Return the columns of a date that the headers complete, as months do a year."""
    unit = spelled_unit(headers.labels) if headers and not any(headers.names) else None
    for axis in found if unit and options.date != () else ():
        last = axis.columns[-1]
        coarser = "day" if holds_dates(last, options.date_format) else unit_of(last)
        if coarser == ("day" if unit == "hour" else "year"):
            return [column.name for column in axis.columns]
    return None


def _with_t(
    table: Table, region: Column, free: list[Column], options: TableOptions, log: Log
) -> TableOptions:
    if options.t or (options.date and options.layout != "wide"):
        return replace(options, layout=options.layout or "long")
    long = replace(options, layout=options.layout or "long")
    if options.layout != "wide" and not table.flagged:
        sdmx = table.called("time_period") if table.called("obs_value") else []
        if named := sdmx or [
            item
            for item in table.called("t")
            if item in free and (item.name == "t" or is_shared(item, region))
        ]:
            return replace(long, t=(named[0].name,))
    found = axes_in(free, region, options.date_format, dated=options.date != ())
    taken = [column for axis in found for column in axis.columns]
    headers = None
    if options.layout in (None, "wide"):
        headers = headers_in([item for item in free if item not in taken], options.date_format)
    if headers and (date := options.date or _parts_across(found, headers, options)):
        log.note(
            f"The headers {listing(headers.labels, most=3)} complete the dates of {listing(date)}."
        )
        others = [
            item.name for item in free if item not in headers.columns and item.name not in date
        ]
        return replace(options, layout="wide", date=tuple(date)).adding("exclude", others)
    if headers and found and not any(headers.names):
        first = found[0].columns[0]
        if found[0].tier == BY_CONTENT or not is_readable(first, options.date_format):
            found = [] if len(headers.columns) > 2 else found
        elif len(headers.columns) > 2 and not (table.flagged or options.layout):
            log.warn(
                f"The curves are taken to run along {quote(first.name)}, with "
                f"{listing(headers.labels, most=3)} as variables. To confirm that, pass "
                f"t={first.name!r}; to run along the headers instead, pass layout='wide'."
            )
    elif headers and found and found[0].tier == BY_CONTENT and is_dated(headers.labels):
        found = []
    if headers and (not found or table.flagged or options.layout == "wide"):
        return _wide(headers, free, options, log)
    if found and options.layout != "wide":
        return _chosen(found, long, log)
    if options.layout == "wide":
        raise InputError(
            f"The headers {listing(item.name for item in free)} are not numbers, dates or groups. "
            "Give the form of dates with date_format=, or new headers with names=."
        )
    raise InputError(
        "Cannot tell which column is the argument of the curves. Name one of "
        f"{listing([item.name for item in free], most=20)} with t=, or two for a 2-D domain, or "
        "the parts of a date with date=."
    )


def _free(table: Table, used: list[Column], options: TableOptions) -> list[Column]:
    keys = table.named(options.variable, "variable") or table.called("variable")
    return table.without(
        [*used, *keys, *table.excluded(options.exclude), *places_in(table, options).values()]
    )


def with_axis(reader: Reader, options: TableOptions) -> TableOptions:
    table, region, used = reader.joined(options).kept
    options = _with_t(table, region, _free(table, used, options), options, reader.log)
    return _without_odd_rows(table, options, reader.log) if options.t or options.date else options


def _is_label(column: Column) -> bool:
    timed = unit_in_name(column.name) in ("date", "age") or unit_of(column)
    return bool(timed) or not cells.looks_numeric(column)


def with_roles_beside_regions(
    reader: Reader, keys: MapKeys | None, options: TableOptions
) -> TableOptions:
    """Where each region has a column, find `t` and the keys among the other columns."""
    table, log = reader.rows(options), reader.log
    region = constant("", "", table.lines)  # each row has every region
    free = [
        item
        for at, item in enumerate(_free(table, [], options))
        if not at or _is_label(item)
        if keys is None or labels.relaxed(item.name) not in keys.labels(options.on).lookup
    ]
    options = _without_odd_rows(table, _with_t(table, region, free, options, log), log)
    table = reader.rows(options)
    t = table.named(options.date or options.t, "t")
    rest = [item for item in table.without(t) if item.name in [column.name for column in free]]
    rest = [item for item in rest if not cells.is_empty(item)]
    rest = [item for item in rest if _is_label(item) or UNNAMED.fullmatch(item.name)]
    if options.variable is None:
        found = values.keys_among(
            rest, [constant("", "", table.lines), *t], table.called("variable")
        )
        options = replace(options, variable=tuple(key.name for key in found))
    return options.adding(
        "exclude", [item.name for item in rest if item.name not in (options.variable or ())]
    )
