"""Detects the decimal mark, the marks for missing values, and rows that are absent for zeros."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column, combined
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import TableOptions, spelled
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.roles import Roles
from xr_mfaspca._tables.workbooks import NO_VALUE

_SETTLED = {  # a cell that shows which mark is the decimal one
    ".": re.compile(r"\d\.(?!\d{3}\b)\d|\d{4}\.\d|(?<![\d.,])0?\.\d"),
    ",": re.compile(r"\d,(?!\d{3}\b)\d|\d{4},\d|(?<![\d.,])0?,\d"),
}


def _example(columns: Sequence[Column], wanted: set[str]) -> str:
    """Quote the first cell that can be read with just the `wanted` marks."""
    for column in columns:
        for index, label in enumerate(column.labels):
            marked = "." in label or "," in label
            if marked and {mark for mark in ".," if numbers.is_number(label, mark)} == wanted:
                return f"{quote(label)} on line {column.line_of(index)}"
    return ""


def _groups_thousands(columns: Sequence[Column], mark: str) -> bool:
    """Whether a column has both 987 and 1,234. As decimals, some would have one or two digits."""
    marked = [sum(mark in label for label in column.labels) for column in columns]
    return sum(marked) >= 50 and any(
        count and any(re.fullmatch(r"[1-9]\d\d", label) for label in column.labels)
        for count, column in zip(marked, columns, strict=True)
    )


def _decimal(columns: Sequence[Column], separator: str, log: Log) -> str:
    """Tell the decimal mark from the cells that can be read only one way."""
    whole = "\n".join(
        "\n".join(item.labels if item.is_factorized else item.cells) for item in columns
    )
    present = [mark for mark in ".," if mark in whole]
    if not present or (
        present == ["."] and separator == "," and not re.search(r"\.\d{3}\.\d", whole)
    ):
        return "."
    if len(present) == 1 and _SETTLED[present[0]].search(whole):
        return present[0]
    point, comma = _example(columns, {"."}), _example(columns, {","})
    if point and comma:
        raise InputError(
            f"The table mixes decimal marks: {point} and {comma}. Use one of them throughout, or "
            "name the columns that share one with variables=."
        )
    if point or comma or not (either := _example(columns, {".", ","})):
        return "," if comma else "."
    mark = "," if "," in either else "."
    other = ".,"[mark == "."]
    if _groups_thousands(columns, mark):
        return other
    log.ask(
        f"{either} could have a decimal mark or a thousands separator, and no other cell settles "
        f"it. Pass decimal={other!r} if it is in the thousands, and otherwise decimal={mark!r}.",
        decimal=other,
    )
    return other


def _with_marks(columns: Sequence[Column], options: TableOptions, log: Log) -> TableOptions:
    """Propose the publishers' usual marks as `na_values`, and ask about any other text."""
    decimal, declared = options.decimal or ".", options.na_values or ()
    counts: Counter[str] = Counter()
    places: dict[str, str] = {}
    for column in columns:
        if not column.cells.size or numbers.plain_numbers(column, decimal) is not None:
            continue
        uses = np.bincount(column.codes)
        for index, label in enumerate(column.labels):
            if not (
                numbers.is_number(label, decimal) or numbers.is_missing(label) or label in declared
            ):
                counts[label] += int(uses[index])
                if label not in places and len(places) < 100:
                    places[label] = f"on line {column.line_of(index)}, column {quote(column.name)}"
    known = [label for label in counts if numbers.is_withheld(label) and options.na_values != ()]
    if known:
        each = ", ".join(f"{counts[label]:,} × {label!r}" for label in known[:12])
        log.warn(
            f"Read {sum(counts[label] for label in known):,} marked cell(s) as gaps: {each}. "
            "Withheld values are often the small ones. To confirm, pass "
            f"{spelled(na_values=known)}."
        )
    odd = [label for label in counts if label not in known]
    if odd:
        cause = f"{quote(odd[0])} {places.get(odd[0], 'in the table')}, is not a plain number."
        if any(re.fullmatch(r"\([\d.,]{2,}\)", label) for label in odd):
            raise InputError(
                f"{cause} Accounts put negative numbers in brackets, and statistical offices "
                "uncertain ones. Take the brackets away, with a minus sign if one is meant. If you "
                "do not need that column, leave it out with exclude=."
            )
        if len(odd) > 12:
            raise InputError(
                f"{cause} Nor are {listing(odd[1:], most=4)}. Remove any units, give the decimal "
                "mark with decimal=, or choose other columns with variables= or exclude=."
            )
        if NO_VALUE in odd:
            cause += (
                f" {NO_VALUE} is a formula without its value: open the workbook and save it again."
            )
        if any(label[0] in "<>≤≥" for label in odd):
            cause += (
                " Values beyond a limit are not missing at random, so gaps would bias the curves."
            )
        log.ask(
            f"{cause} Put numbers there, or make gaps with {spelled(na_values=odd)}.", na_values=odd
        )
    return options.adding("na_values", known + odd) if counts else options


def _warn_of_absent_zeros(
    roles: Roles, columns: Sequence[Column], options: TableOptions, log: Log
) -> None:
    """Counts that start at 1, in a table that lacks rows, have probably lost their zeros."""
    groups = [roles.region.labels.size, *(column.labels.size for column in roles.t)]
    full = np.prod(groups, dtype=float) * (combined(roles.keys).max() + 1 if roles.keys else 1)
    absent = full - roles.region.cells.size
    if absent < max(2, full / 200):
        return
    values = np.array(
        [numbers.numbers(c, options.decimal or ".", options.na_values or ()) for c in columns]
    )
    counts = [
        each
        for each in np.abs(values)
        if np.isfinite(each).any() and not (each[np.isfinite(each)] % 1).any()
    ]
    if (
        counts
        and not (np.nansum(counts, axis=0) == 0).any()
        and any((each == 1).sum() > 1 for each in counts)
    ):
        log.warn(
            f"{absent:,.0f} of {full:,.0f} rows are absent and became gaps, but no row has only "
            "zeros. If an absent row means a count of zero, pass absent='zero'; otherwise pass "
            "absent='gap'.",
            urgent=True,
        )


def with_cell_options(reader: Reader, options: TableOptions) -> TableOptions:
    table, roles = reader.roles(options)
    columns = [numbers.undecorated(item, table.flagged, Counter()) for item in roles.values]
    texts = list(map(numbers.written, columns))
    if options.decimal is None:
        t = [
            item for item in roles.t if options.date_format is None and numbers.looks_numeric(item)
        ]
        once = [
            item.take(item.firsts(item.codes))
            for item in (*roles.places.values(), *t)
            if item.is_text
        ]
        marked = [*texts, *map(numbers.written, once)]
        options = replace(options, decimal=_decimal(marked, table.separator, reader.log))
    options = _with_marks(texts, options, reader.log)
    if options.absent is None and roles.t:
        _warn_of_absent_zeros(roles, columns, options, reader.log)
    return options
