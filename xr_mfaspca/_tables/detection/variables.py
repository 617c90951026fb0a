"""Detects the columns that tell variables apart, and those that hold their values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column, Table, combined
from xr_mfaspca._tables.coordinates import position
from xr_mfaspca._tables.grid import UNNAMED, counts_rows
from xr_mfaspca._tables.headers import headers_of
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import TableOptions
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.roles import picked, places_in
from xr_mfaspca._tables.words import unit_in_name, words_in

_REMARKS = re.compile(r"flag|status|note|comment|remark", re.IGNORECASE)
_CODE = re.compile(r"code\b|\b(id|geoid|fips|cod|codigo|codice|kod)\b")
_UNCERTAINTY = re.compile(
    r"\b(moe|margins? of error|(standard|std) ?err(or)?s?|stderr|confidence|[lu]c[il]|rse"
    r"|(lower|upper|low|high) (ci|cl|bound|limit)|ci( ?9[05])?( (lower|upper|low|high))?)\b"
    r"|\w se$|^se$"
)


def _is_remark(column: Column) -> bool:
    """A column called status is a key all the same if its labels have equal shares of the rows."""
    if not _REMARKS.search(column.name):
        return False
    sizes = np.bincount(column.codes)
    return bool(column.blank.any() or sizes.min() < 0.8 * sizes.max())


def keys_among(free: Sequence[Column], cell: list[Column], given: list[Column]) -> list[Column]:
    """Return the fewest columns that tell apart the rows of one region and point, the `cell`."""
    if not free:
        return given
    groups = combined([*cell, *given])
    sizes = np.bincount(groups)
    if sizes.size == groups.size:
        return given
    varying = [item for item in free if not _is_remark(item) and item.varies_within(groups)]
    keys = [item for item in varying if not numbers.looks_numeric(item)]
    # A second spelling of the dates tells nothing apart, whatever its slips.
    keys = [
        key
        for key in keys
        if key.labels.size < 20 or combined([*cell, *given, key]).max() > 1.01 * sizes.size
    ]
    if (
        sizes.size > 0.7 * groups.size
    ):  # the odd duplicate is a fault, unless a category explains it
        keys = [
            key
            for key in keys
            if key.labels.size <= 2 * sizes.max() and sizes.size < 0.98 * groups.size
        ]
    elif combined([*cell, *given, *keys]).max() + 1 < groups.size:  # such as sex, coded 1 and 2
        keys += [item for item in varying if item not in keys and item.labels.size <= sizes.max()]
    count = combined([*cell, *given, *keys]).max()

    def splits_regions(key: Column) -> bool:
        spread = np.bincount(key.codes[key.firsts(combined([cell[0], key]))])
        return bool(np.median(spread) < 2 < cell[0].labels.size)

    splitting = list(filter(splits_regions, keys))
    for key in dict.fromkeys([*splitting, *keys[::-1]]):
        rest = [item for item in keys if item is not key]
        keys = rest if combined([*cell, *given, *rest]).max() == count else keys
    for key in keys:
        if key in splitting:
            raise InputError(
                f"The column {quote(key.name)} splits the regions of {quote(cell[0].name)} into "
                f"parts, such as {listing(filter(None, key.labels), most=3)}. Add the parts up "
                "first, keep some rows with where=, or name the finer regions with region=."
            )
    return [*given, *keys]


def _without_uncertainty(titles: list[str], log: Log) -> list[str]:
    doubts = [name for name in titles if _UNCERTAINTY.search(" ".join(words_in(name)))]
    doubts += [
        name for name in titles if re.fullmatch(r"\w+_\d{3}M", name) and f"{name[:-1]}E" in titles
    ]
    if not doubts or len(doubts) == len(titles):
        return titles
    log.warn(
        f"Left out {listing(doubts)}, which by name give the uncertainty of other values. To keep "
        "any, name it in variables=."
    )
    return [name for name in titles if name not in doubts]


def _is_measured(column: Column, region: Column, t: list[Column], keys: list[Column]) -> bool:
    """Whether a column holds curves, and not row numbers or codes of regions, times or keys."""
    if not (numbers.looks_numeric(column) and column.varies_within(region.codes)):
        return False
    if _CODE.search(" ".join(words_in(column.name))):  # a few regions may have changed theirs
        pairs = region.firsts(combined([region, column]))
        if (np.bincount(region.codes[pairs]) == 1).mean() > 0.8:
            return False
    if counts_rows(column, unbroken=column.name.lower() != "id") or UNNAMED.fullmatch(column.name):
        return False
    if {"footnote", "footnotes"} & set(words_in(column.name)):
        return False
    if column.is_text and column.labels.size <= 3 * region.labels.size:  # 01 and 1 are one code
        spellings = pd.factorize(np.array(list(map(names.relaxed, column.labels)), object))[0]
        if not Column("", spellings[column.codes], column.lines).varies_within(region.codes):
            return False
    coded = [t] * bool(unit_in_name(column.name)) + [keys] * bool(keys)
    return all(column.varies_within(combined(each)) for each in coded)


def _long(
    table: Table, region: Column, free: list[Column], options: TableOptions, log: Log
) -> TableOptions:
    t, keys = table.named(options.date or options.t, "t"), table.named(options.variable, "variable")
    if picked(options.variables, [item.name for item in free]) or options.exclude == ():
        return options
    excluded = table.excluded(options.exclude)
    free = [item for item in free if item not in excluded]
    called = table.called("obs_value") or (table.called("value") if keys else [])
    values = [
        item
        for item in called
        if item in free and (numbers.looks_numeric(item) or item.name.lower() == "obs_value")
    ]
    values = values or [item for item in free if _is_measured(item, region, t, keys)]
    for item in free:
        if UNNAMED.fullmatch(item.name) and numbers.looks_numeric(item) and not counts_rows(item):
            log.warn(
                f"Left out the numbers in {quote(item.name)}, a column without a header. To use "
                "them, name it in variables=."
            )
    for item in (item for item in free if item not in values and item.is_text):
        figures = sum(numbers.is_number(label, ".") for label in item.labels[:200])
        if (
            figures >= 10
            and not numbers.looks_numeric(item)
            and item.varies_within(region.codes)
            and item.varies_within(combined([*t, *keys]))
        ):
            log.warn(
                f"Left out {quote(item.name)}, which has more text than numbers. To use it, name "
                "it in variables=, and its marks for a missing value in na_values=."
            )
    if options.variables or not values:  # it picks among the variables that the keys name
        return options.adding("exclude", [item.name for item in free if item not in values])
    return replace(
        options, variables=tuple(_without_uncertainty([item.name for item in values], log))
    )


def _wide(
    table: Table, free: list[Column], given: TableOptions, options: TableOptions, log: Log
) -> TableOptions:
    excluded, declared = set(table.excluded(options.exclude)), set(table.excluded(given.exclude))
    points = [item for item in free if item not in excluded]
    # A column of numbers among or after the points, or with digits in its name, may be one too.
    first = free.index(points[0]) if points else 0
    lost = [
        item.name
        for at, item in enumerate(free)
        if item in excluded - declared and numbers.looks_numeric(item)
        if (at > first and not counts_rows(item)) or re.search(r"\d\d", item.name)
    ]
    if lost and not options.variables and not any(repr(lost[0]) in text for text in log.warnings):
        log.warn(
            f"Left out the column(s) {listing(lost, most=40)}, whose headers are not points of the "
            "curves. To use one, name it like the others with names=."
        )
    if options.variables is None and not options.date:
        titles = list(dict.fromkeys(headers_of(points, options.date_format).names))
        if (kept := _without_uncertainty(titles, log)) != titles:
            return replace(options, variables=tuple(kept))
    return options


def _without_moving_places(reader: Reader, options: TableOptions) -> TableOptions:
    """With a map, positions that cannot be used are no fault."""
    table, region, _ = reader.joined(options).kept
    places = list(places_in(table, options).values())
    try:
        for column in places if reader.gdf is not None else ():
            comma = column.is_text and any("," in label for label in column.labels[:20])
            position(column, region, replace(options, decimal=options.decimal or ".,"[comma]))
    except InputError:
        return options.adding("exclude", [column.name for column in places])
    return options


def with_variables(reader: Reader, given: TableOptions, options: TableOptions) -> TableOptions:
    """Propose `variable`, and `variables` or `exclude`. `given` has the user's own `exclude`."""
    options = _without_moving_places(reader, options)
    table, region, used = reader.joined(options).kept
    t = table.named(options.date or options.t, "t")
    named = table.named(options.variable, "variable")
    if options.variable is None:
        named = [item for item in table.called("variable") if item not in (*used, *t)]
    free = table.without([*used, *t, *named, *places_in(table, options).values()])
    if options.variable != ():
        offered = table.excluded(options.exclude) if options.layout == "wide" else free
        barred = {*table.excluded(given.exclude), *table.called(*(options.variables or ()))}
        offered = [c for c in free if c in offered and c not in barred and not numbers.is_empty(c)]
        keys = [key.name for key in keys_among(offered, [region, *t], named)]
        exclude = options.exclude and tuple(name for name in options.exclude if name not in keys)
        options = replace(options, variable=tuple(keys), exclude=exclude)
        free = [item for item in free if item.name not in keys]
    if options.layout == "wide":
        return _wide(table, free, given, options, reader.log)
    return _long(table, region, free, options, reader.log)
