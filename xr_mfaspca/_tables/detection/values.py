"""Detects the variables, their columns of values, and how numbers and gaps are written."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import labels
from xr_mfaspca._conventions.labels import words_in
from xr_mfaspca._conventions.times import unit_in_name
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import cells
from xr_mfaspca._tables.cell_grid import UNNAMED, is_row_counter
from xr_mfaspca._tables.formats import NO_VALUE
from xr_mfaspca._tables.options import Log, TableOptions, format_arguments
from xr_mfaspca._tables.pivot import Roles, match_names, position_columns, region_positions
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.table import Column, Table, combination_codes
from xr_mfaspca._tables.time_columns import read_headers

_REMARKS = re.compile(r"flag|status|note|comment|remark", re.IGNORECASE)
_CODE_NAMES = re.compile(r"code\b|\b(id|geoid|fips|cod|codigo|codice|kod)\b")
_UNCERTAINTY = re.compile(
    r"\b(moe|margins? of error|(standard|std) ?err(or)?s?|stderr|confidence|[lu]c[il]|rse"
    r"|(lower|upper|low|high) (ci|cl|bound|limit)|ci( ?9[05])?( (lower|upper|low|high))?)\b"
    r"|\w se$|^se$"
)

_CERTAIN_DECIMAL = {  # a cell that shows which mark is the decimal one
    ".": re.compile(r"\d\.(?!\d{3}\b)\d|\d{4}\.\d|(?<![\d.,])0?\.\d"),
    ",": re.compile(r"\d,(?!\d{3}\b)\d|\d{4},\d|(?<![\d.,])0?,\d"),
}


# The columns that tell variables apart, and those that hold their values.


def _is_remark(column: Column) -> bool:
    """Whether a column holds flags or notes. If its labels are equally common, it is a key."""
    if not _REMARKS.search(column.name):
        return False
    sizes = np.bincount(column.codes)
    return bool(column.blank.any() or sizes.min() < 0.8 * sizes.max())


def find_variable_keys(
    unassigned: Sequence[Column], region_and_t: list[Column], given: list[Column]
) -> list[Column]:
    """Return `given`, and the fewest other columns that tell apart rows of one region and point."""
    if not unassigned:
        return given
    groups = combination_codes([*region_and_t, *given])
    sizes = np.bincount(groups)
    if sizes.size == groups.size:
        return given
    varying = [item for item in unassigned if not _is_remark(item) and item.varies_within(groups)]
    keys = [item for item in varying if not cells.looks_numeric(item)]
    # A second column of dates is not a key, even if its typing errors tell a few rows apart.
    keys = [
        key
        for key in keys
        if key.labels.size < 20
        or combination_codes([*region_and_t, *given, key]).max() > 1.01 * sizes.size
    ]
    if sizes.size > 0.7 * groups.size:  # a few duplicates are errors, unless a key explains them
        matters = sizes.size < 0.98 * groups.size
        keys = [key for key in keys if matters and key.labels.size <= 2 * sizes.max()]
    elif combination_codes([*region_and_t, *given, *keys]).max() + 1 < groups.size:  # sex as 1, 2
        keys += [item for item in varying if item not in keys and item.labels.size <= sizes.max()]
    count = combination_codes([*region_and_t, *given, *keys]).max()

    def splits_regions(key: Column) -> bool:
        spread = np.bincount(key.codes[key.first_rows(combination_codes([region_and_t[0], key]))])
        return bool(np.median(spread) < 2 < region_and_t[0].labels.size)

    splitting = list(filter(splits_regions, keys))
    for key in dict.fromkeys([*splitting, *keys[::-1]]):
        rest = [item for item in keys if item is not key]
        keys = rest if combination_codes([*region_and_t, *given, *rest]).max() == count else keys
    for key in keys:
        if key in splitting:
            raise InputError(
                f"The column {quote(key.name)} splits the regions of {quote(region_and_t[0].name)} "
                f"into parts, such as {listing(filter(None, key.labels), most=3)}. Add the parts "
                "up first, keep some rows with where=, or name the finer regions with region=."
            )
    return [*given, *keys]


def _without_uncertainty(titles: list[str], log: Log) -> list[str]:
    """Leave out the columns that are named as margins of error or confidence limits."""
    uncertainties = [name for name in titles if _UNCERTAINTY.search(" ".join(words_in(name)))]
    uncertainties += [
        name for name in titles if re.fullmatch(r"\w+_\d{3}M", name) and f"{name[:-1]}E" in titles
    ]
    if not uncertainties or len(uncertainties) == len(titles):
        return titles
    log.warn(
        f"Left out {listing(uncertainties)}, which by name give the uncertainty of other values. "
        "To keep any, name it in variables=."
    )
    return [name for name in titles if name not in uncertainties]


def _is_measured(column: Column, region: Column, t: list[Column], keys: list[Column]) -> bool:
    """Whether a column holds curves, and not row numbers or codes of regions, times or keys."""
    if not (cells.looks_numeric(column) and column.varies_within(region.codes)):
        return False
    if _CODE_NAMES.search(" ".join(words_in(column.name))):  # a few regions may have changed theirs
        pairs = region.first_rows(combination_codes([region, column]))
        if (np.bincount(region.codes[pairs]) == 1).mean() > 0.8:
            return False
    if is_row_counter(column, unbroken=column.name.lower() != "id") or UNNAMED.fullmatch(
        column.name
    ):
        return False
    if {"footnote", "footnotes"} & set(words_in(column.name)):
        return False
    if column.is_text and column.labels.size <= 3 * region.labels.size:  # 01 and 1 are one code
        spellings = pd.factorize(np.array(list(map(labels.normalise, column.labels)), object))[0]
        if not Column("", spellings[column.codes], column.lines).varies_within(region.codes):
            return False
    if unit_in_name(column.name) and not column.varies_within(combination_codes(t)):
        return False
    return not keys or column.varies_within(combination_codes(keys))


def _choose_long_values(
    table: Table, region: Column, unassigned: list[Column], options: TableOptions, log: Log
) -> TableOptions:
    """Choose the columns of values in a long table, and warn of numbers that are left out."""
    t = table.require_columns(options.date or options.t, "t")
    keys = table.require_columns(options.variable, "variable")
    if match_names(options.variables, [item.name for item in unassigned]) or options.exclude == ():
        return options
    excluded = table.excluded_columns(options.exclude)
    unassigned = [item for item in unassigned if item not in excluded]
    called = table.find_columns("obs_value") or (table.find_columns("value") if keys else [])
    values = [
        item
        for item in called
        if item in unassigned and (cells.looks_numeric(item) or item.name.lower() == "obs_value")
    ]
    values = values or [item for item in unassigned if _is_measured(item, region, t, keys)]
    for item in unassigned:
        if UNNAMED.fullmatch(item.name) and cells.looks_numeric(item) and not is_row_counter(item):
            log.warn(
                f"Left out the numbers in {quote(item.name)}, a column without a header. To use "
                "them, name it in variables=."
            )
    for item in (item for item in unassigned if item not in values and item.is_text):
        n_numbers = sum(cells.is_number(label, ".") for label in item.labels[:200])
        if (
            n_numbers >= 10
            and not cells.looks_numeric(item)
            and item.varies_within(region.codes)
            and item.varies_within(combination_codes([*t, *keys]))
        ):
            log.warn(
                f"Left out {quote(item.name)}, which has more text than numbers. To use it, name "
                "it in variables=, and its marks for a missing value in na_values=."
            )
    if options.variables or not values:  # it picks among the variables that the keys name
        return options.with_more(
            "exclude", [item.name for item in unassigned if item not in values]
        )
    return replace(
        options, variables=tuple(_without_uncertainty([item.name for item in values], log))
    )


def _choose_wide_values(
    table: Table, unassigned: list[Column], given: TableOptions, options: TableOptions, log: Log
) -> TableOptions:
    """Choose the variables of a wide table, and warn of numbers that are left out."""
    excluded = set(table.excluded_columns(options.exclude))
    declared = set(table.excluded_columns(given.exclude))
    points = [item for item in unassigned if item not in excluded]
    # A column of numbers among or after the points, or with digits in its name, may be one too.
    first = unassigned.index(points[0]) if points else 0
    lost = [
        item.name
        for at, item in enumerate(unassigned)
        if item in excluded - declared and cells.looks_numeric(item)
        if (at > first and not is_row_counter(item)) or re.search(r"\d\d", item.name)
    ]
    if lost and not options.variables and not any(repr(lost[0]) in text for text in log.warnings):
        log.warn(
            f"Left out the column(s) {listing(lost, most=40)}, whose headers are not points of the "
            "curves. To use one, name it like the others with names=."
        )
    if options.variables is None and not options.date:
        titles = list(dict.fromkeys(read_headers(points, options.date_format).names))
        if (kept := _without_uncertainty(titles, log)) != titles:
            return replace(options, variables=tuple(kept))
    return options


def _exclude_unusable_positions(reader: Reader, options: TableOptions) -> TableOptions:
    """Exclude longitudes and latitudes that cannot be read, if a map places the regions anyway."""
    if reader.gdf is None:
        return options
    table, region, _ = reader.join_to_map(options).kept
    places = list(position_columns(table, options).values())
    try:
        for column in places:
            comma = column.is_text and any("," in label for label in column.labels[:20])
            decimal = options.decimal or ("," if comma else ".")
            region_positions(column, region, replace(options, decimal=decimal))
    except InputError:
        return options.with_more("exclude", [column.name for column in places])
    return options


def detect_variables(reader: Reader, given: TableOptions, options: TableOptions) -> TableOptions:
    """Propose `variable`, and `variables` or `exclude`. `given` has the user's own `exclude`."""
    options = _exclude_unusable_positions(reader, options)
    table, region, used = reader.join_to_map(options).kept
    t = table.require_columns(options.date or options.t, "t")
    table.require_columns(options.strata, "strata")  # so that an error names this argument
    named = table.require_columns(options.variable, "variable")
    if options.variable is None:
        named = [item for item in table.find_columns("variable") if item not in (*used, *t)]
    free = table.without([*used, *t, *named, *position_columns(table, options).values()])
    if options.variable != ():
        offered = table.excluded_columns(options.exclude) if options.layout == "wide" else free
        wanted = table.find_columns(*(options.variables or ()))
        barred = {*table.excluded_columns(given.exclude), *wanted}
        offered = [c for c in free if c in offered and c not in barred and not cells.is_empty(c)]
        keys = [key.name for key in find_variable_keys(offered, [region, *t], named)]
        exclude = options.exclude and tuple(name for name in options.exclude if name not in keys)
        options = replace(options, variable=tuple(keys), exclude=exclude)
        free = [item for item in free if item.name not in keys]
    if options.layout == "wide":
        return _choose_wide_values(table, free, given, options, reader.log)
    return _choose_long_values(table, region, free, options, reader.log)


# The decimal mark, the marks for missing values, and rows that are absent for zeros.


def _example_cell(columns: Sequence[Column], wanted: set[str]) -> str:
    """Quote the first cell that can be read with just the `wanted` marks."""
    for column in columns:
        for index, label in enumerate(column.labels):
            marked = "." in label or "," in label
            if marked and {mark for mark in ".," if cells.is_number(label, mark)} == wanted:
                return f"{quote(label)} on line {column.line_of(index)}"
    return ""


def _groups_thousands(columns: Sequence[Column], mark: str) -> bool:
    """Whether a column has both 987 and 1,234. As decimals, some would have one or two digits."""
    marked = [sum(mark in label for label in column.labels) for column in columns]
    return sum(marked) >= 50 and any(
        count and any(re.fullmatch(r"[1-9]\d\d", label) for label in column.labels)
        for count, column in zip(marked, columns, strict=True)
    )


def _detect_decimal(columns: Sequence[Column], separator: str, log: Log) -> str:
    """Tell the decimal mark from the cells that can be read only one way."""
    text = "\n".join(
        "\n".join(item.labels if item.is_factorized else item.cells) for item in columns
    )
    present = [mark for mark in ".," if mark in text]
    if not present or (
        present == ["."] and separator == "," and not re.search(r"\.\d{3}\.\d", text)
    ):
        return "."
    if len(present) == 1 and _CERTAIN_DECIMAL[present[0]].search(text):
        return present[0]
    point, comma = _example_cell(columns, {"."}), _example_cell(columns, {","})
    if point and comma:
        raise InputError(
            f"The table mixes decimal marks: {point} and {comma}. Use one of them throughout, or "
            "name the columns that share one with variables=."
        )
    if point or comma or not (either := _example_cell(columns, {".", ","})):
        return "," if comma else "."
    mark = "," if "," in either else "."
    other = "," if mark == "." else "."
    if _groups_thousands(columns, mark):
        return other
    log.ask(
        f"{either} could have a decimal mark or a thousands separator, and no other cell settles "
        f"it. Pass decimal={other!r} if it is in the thousands, and otherwise decimal={mark!r}.",
        decimal=other,
    )
    return other


def _detect_na_values(columns: Sequence[Column], options: TableOptions, log: Log) -> TableOptions:
    """Propose the publishers' usual marks as `na_values`, and ask about any other text."""
    decimal, declared = options.decimal or ".", options.na_values or ()
    counts: Counter[str] = Counter()
    places: dict[str, str] = {}
    for column in columns:
        if not column.cells.size or cells.plain_numbers(column, decimal) is not None:
            continue
        uses = np.bincount(column.codes)
        for index, label in enumerate(column.labels):
            if not (
                cells.is_number(label, decimal) or cells.is_missing(label) or label in declared
            ):
                counts[label] += int(uses[index])
                if label not in places and len(places) < 100:
                    places[label] = f"on line {column.line_of(index)}, column {quote(column.name)}"
    known = [label for label in counts if cells.is_withheld(label) and options.na_values != ()]
    if known:
        each = ", ".join(f"{counts[label]:,} × {label!r}" for label in known[:12])
        log.warn(
            f"Read {sum(counts[label] for label in known):,} marked cell(s) as gaps: {each}. "
            "Withheld values are often the small ones. To confirm, pass "
            f"{format_arguments(na_values=known)}."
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
            titles = [item.name for item in columns if not set(odd).isdisjoint(item.labels)]
            exclude = f", or pass exclude={titles!r}" if len(titles) < len(columns) else ""
            raise InputError(
                f"{cause} Nor are {listing(odd[1:], most=4)}. Remove any units, give the decimal "
                f"mark with decimal=, choose other columns with variables={exclude}."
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
            f"{cause} Put numbers there, or make gaps with {format_arguments(na_values=odd)}.",
            na_values=odd,
        )
    return options.with_more("na_values", known + odd) if counts else options


def _warn_of_absent_zeros(
    roles: Roles, columns: Sequence[Column], options: TableOptions, log: Log
) -> None:
    """Counts that start at 1, in a table that lacks rows, have probably lost their zeros."""
    groups = [roles.region.labels.size, *(column.labels.size for column in roles.t)]
    full = np.prod(groups, dtype=float) * (
        combination_codes(roles.keys).max() + 1 if roles.keys else 1
    )
    absent = full - roles.region.cells.size
    if absent < max(2, full / 200):
        return
    values = np.array([cells.read_numbers(c, options) for c in columns])
    observed = np.isfinite(values)
    are_counts = observed.any(axis=1) & ~(np.where(observed, values, 0) % 1).any(axis=1)
    counts = np.abs(values[are_counts])
    if ((counts == 1).sum(axis=1) > 1).any() and np.nansum(counts, axis=0).all():
        log.warn(
            f"{absent:,.0f} of {full:,.0f} rows are absent and became gaps, but no row has only "
            "zeros. If an absent row means a count of zero, pass absent='zero'; otherwise pass "
            "absent='gap'.",
            urgent=True,
        )


def detect_cell_options(reader: Reader, options: TableOptions) -> TableOptions:
    """Propose `decimal` and `na_values`, and warn if absent rows may stand for zeros."""
    table, roles = reader.roles(options)
    columns = [cells.strip_flags_and_signs(item, table.flagged, Counter()) for item in roles.values]
    texts = list(map(cells.text_cells, columns))
    if options.decimal is None:
        t = [item for item in roles.t if options.date_format is None and cells.looks_numeric(item)]
        distinct = [
            item.take(item.first_rows(item.codes))
            for item in (*roles.places.values(), *t)
            if item.is_text
        ]
        marked = [*texts, *map(cells.text_cells, distinct)]
        options = replace(options, decimal=_detect_decimal(marked, table.separator, reader.log))
    options = _detect_na_values(texts, options, reader.log)
    if options.absent is None and roles.t:
        _warn_of_absent_zeros(roles, columns, options, reader.log)
    return options
