"""Proposes the layout and `t`, and leaves out the rows or headers that are not points."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import names
from xr_mfaspca._conventions.dates import AmbiguousDates
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import dates, numbers
from xr_mfaspca._tables.columns import Column, Table, constant
from xr_mfaspca._tables.detection import axes, variables
from xr_mfaspca._tables.detection.joins import MapKeys
from xr_mfaspca._tables.grid import UNNAMED
from xr_mfaspca._tables.headers import (
    Headers,
    ambiguity,
    coordinate,
    is_dated,
    without_shared_words,
)
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import TableOptions, spelled
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.roles import places_in
from xr_mfaspca._tables.rows import negated
from xr_mfaspca._tables.words import is_total, unit_in_name


def _choice(axis: axes.Axis) -> dict[str, object]:
    titles = [column.name for column in axis.columns]
    return {"date": titles} if len(titles) > 1 else {"t": titles[0]}


def _chosen(found: list[axes.Axis], options: TableOptions, log: Log) -> TableOptions:
    best, *others = found
    rivals = [axis for axis in others if axis.tier == best.tier]
    if (
        rivals
        and not any(axis.is_age for axis in (best, *rivals))
        and not axes.holds_dates(best.columns[0], options.date_format)
    ):
        # Numbers or words beside a year may be its parts, so they are not the first choice.
        best, *rivals = sorted(
            [best, *rivals], key=lambda axis: dates.unit_of(axis.columns[0]) != "year"
        )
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
        odd = [label for label in column.texts if dates.number_of(label, unit) is None]
        return odd if len(odd) <= column.labels.size / 2 else []
    if column.cells.dtype.kind == "M":
        return [""] * bool(column.blank.any())
    labels = [
        re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", label)
        for label in without_shared_words(column.texts, options.date_format)
    ]
    strays = set(axes.odd_points(labels, options.date_format))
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
    units = dates.units_of(columns) if options.date else ["date"] * len(columns)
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

    if labels := axes.odd_points(list(dict.fromkeys(headers.labels)), options.date_format):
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
    found: list[axes.Axis], headers: Headers | None, options: TableOptions
) -> list[str] | None:
    """Return the columns of a date that the headers complete, as months do a year."""
    unit = dates.spelled_unit(headers.labels) if headers and not any(headers.names) else None
    for axis in found if unit and options.date != () else ():
        last = axis.columns[-1]
        coarser = "day" if axes.holds_dates(last, options.date_format) else dates.unit_of(last)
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
            if item in free and (item.name == "t" or axes.is_shared(item, region))
        ]:
            return replace(long, t=(named[0].name,))
    found = axes.axes_in(free, region, options.date_format, dated=options.date != ())
    taken = [column for axis in found for column in axis.columns]
    headers = None
    if options.layout in (None, "wide"):
        headers = axes.headers_in([item for item in free if item not in taken], options.date_format)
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
        if found[0].tier == axes.BY_CONTENT or not axes.is_readable(first, options.date_format):
            found = [] if len(headers.columns) > 2 else found
        elif len(headers.columns) > 2 and not (table.flagged or options.layout):
            log.warn(
                f"The curves are taken to run along {quote(first.name)}, with "
                f"{listing(headers.labels, most=3)} as variables. To confirm that, pass "
                f"t={first.name!r}; to run along the headers instead, pass layout='wide'."
            )
    elif headers and found and found[0].tier == axes.BY_CONTENT and is_dated(headers.labels):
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
    timed = unit_in_name(column.name) in ("date", "age") or dates.unit_of(column)
    return bool(timed) or not numbers.looks_numeric(column)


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
        if keys is None or names.relaxed(item.name) not in keys.labels(options.on).lookup
    ]
    options = _without_odd_rows(table, _with_t(table, region, free, options, log), log)
    table = reader.rows(options)
    t = table.named(options.date or options.t, "t")
    rest = [item for item in table.without(t) if item.name in [column.name for column in free]]
    rest = [item for item in rest if not numbers.is_empty(item)]
    rest = [item for item in rest if _is_label(item) or UNNAMED.fullmatch(item.name)]
    if options.variable is None:
        found = variables.keys_among(
            rest, [constant("", "", table.lines), *t], table.called("variable")
        )
        options = replace(options, variable=tuple(key.name for key in found))
    return options.adding(
        "exclude", [item.name for item in rest if item.name not in (options.variable or ())]
    )
