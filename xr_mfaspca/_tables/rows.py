"""Brings tables to one long table, chooses its rows, and labels each row with its region."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions.labels import normalise
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Bools
from xr_mfaspca._regions.join import joined_label
from xr_mfaspca._tables.cells import looks_numeric
from xr_mfaspca._tables.table import (
    Column,
    Table,
    check_cells,
    combination_codes,
    concatenate_columns,
    constant_column,
)

# Making one long table.


def _unused_name(wanted: str, taken: Collection[str]) -> str:
    return wanted if wanted not in taken else _unused_name(f"{wanted}_", taken)


def _without_common_words(labels: list[str]) -> list[str]:
    """Shorten labels such as "rates_2019" to their points."""
    found = [re.fullmatch(r"(\D*)(\d{4}(?:.*\d)?)(\D*)", label) for label in labels]
    alike = all(found) and len({(match[1], match[3]) for match in found if match}) == 1
    return [match[2] for match in found if match] if alike else labels


def concatenate_tables(tables: Mapping[str, Table]) -> Table:
    """Put tables end to end, with a column `source` that holds the label of each."""
    titles: dict[object, str] = {}
    for table in tables.values():
        for name in table.names:
            titles.setdefault(normalise(name), name)
    all_tables = list(tables.values())
    maps = [label for label, table in tables.items() if table.shapes is not None]
    if 0 < len(maps) < len(all_tables):
        raise InputError(f"Of the sources, only {listing(maps)} is a map. Give it as geometry=.")
    check_cells(sum(table.lines.size for table in all_tables), len(titles), "The joint table")
    origin = _unused_name("source", titles.values())
    labels = zip(_without_common_words(list(tables)), all_tables, strict=True)
    columns = [
        concatenate_columns(
            origin, [constant_column("", label, table.lines) for label, table in labels]
        )
    ]
    by_name = [{normalise(item.name): item for item in table.columns} for table in all_tables]
    for key, title in titles.items():
        pieces = [
            own.get(key) or constant_column("", "", table.lines)  # type: ignore[call-overload]
            for own, table in zip(by_name, all_tables, strict=True)
        ]
        columns.append(concatenate_columns(title, pieces))
    shapes = None
    if maps:
        own_shapes = [table.shapes for table in all_tables]
        crs = own_shapes[0].crs
        shapes = pd.concat([item.to_crs(crs) if item.crs else item for item in own_shapes])
    flagged = any(table.flagged for table in all_tables)
    from_text = all(table.from_text for table in all_tables)
    return Table(tuple(columns), all_tables[0].separator, shapes, flagged, from_text, origin)


def melt(
    table: Table,
    across: Sequence[Column],
    name: str,
    labels: Sequence[str],
    variables: Sequence[str],
) -> Table:
    """Turn the columns `across` into rows, with their `labels` in a new first column, `name`.

    `variables` says which variable each of these columns holds.
    """
    cells: dict[tuple[str, str], Column] = {}
    for label, variable, column in zip(labels, variables, across, strict=True):
        if (other := cells.setdefault((label, variable), column)) is not column:
            raise InputError(
                f"The columns {quote(other.name)} and {quote(column.name)} both stand for "
                f"{quote(label)}. Leave one out, as with exclude={[column.name]!r}."
            )
    distinct_labels = list(dict.fromkeys(labels))
    lines = table.lines
    kept = table.without(across)
    rows = np.tile(np.arange(lines.size), len(distinct_labels))
    title = _unused_name(name, [column.name for column in kept])
    columns = [Column(title, np.repeat(np.array(distinct_labels, object), lines.size), lines[rows])]
    columns += [column.take(rows) for column in kept]
    for variable in dict.fromkeys(variables):
        pieces = [
            cells.get((label, variable)) or constant_column("", "", lines)
            for label in distinct_labels
        ]
        title = _unused_name(variable or "value", [column.name for column in columns])
        columns.append(replace(concatenate_columns(title, pieces), parts=()))
    shapes = None if table.shapes is None else table.shapes.iloc[rows]
    return replace(table, columns=tuple(columns), shapes=shapes)


def header_rows(columns: Sequence[Column]) -> list[list[str]]:
    """Return the rows of these columns' header."""
    cells = (column.parts or [column.name] for column in columns)
    return list(map(list, zip_longest(*cells, fillvalue="")))


def _split_at_region(title: str, known: Collection[object]) -> tuple[str, str]:
    """Split a header such as "cases_Ash" or "Ash: cases" into its region and the rest."""
    cuts = list(re.finditer(r"[\s_.:|;-]+", bare := title.rstrip(" ;")))[:20]
    pairs = [(bare[: cut.start()], bare[cut.end() :]) for cut in cuts]
    found = [
        pair for pair in (*pairs, *(pair[::-1] for pair in pairs)) if normalise(pair[0]) in known
    ]
    if normalise(title) in known or not found:
        return title, ""
    return max(found, key=lambda pair: len(pair[0]))


def split_header_rows(columns: Sequence[Column], known: Collection[object]) -> list[list[str]]:
    """Return the header's rows. A row of cells such as "cases_Ash" is split into two rows.

    `known` are the labels of the map's regions, in normalised form.
    """
    rows = header_rows(columns)
    if any(sum(normalise(cell) in known for cell in row) > 1 for row in rows[1:]):
        return rows
    regions, rest = zip(*(_split_at_region(title, known) for title in rows[0]), strict=True)
    # A name counts if many regions have it: "West" in "West Virginia" does not.
    counts = Counter(rest)
    least = max(3, len({normalise(region) for region in regions} & set(known)) / 2)
    split = [bool(name) and counts[name] >= least for name in rest]
    if not any(split):
        return rows
    return [
        [regions[at] if is_split else rows[0][at] for at, is_split in enumerate(split)],
        [rest[at] if is_split else "" for at, is_split in enumerate(split)],
    ]


def melt_regions(table: Table, across: Sequence[Column], keys: Collection[object]) -> Table:
    """Turn a column per region into rows.

    The row of the header with the most of the map's `keys` holds the regions. Its other rows name
    the variables.
    """
    rows = split_header_rows(across, known := set(map(normalise, keys)))
    regions = max(rows, key=lambda row: (len(known & set(map(normalise, row))), len(set(row))))
    regions = [label or column.name for label, column in zip(regions, across, strict=True)]
    others = [row for row in rows if len(set(zip(regions, row, strict=True))) > len(set(regions))]
    variables = [" ".join(row[at] for row in others).strip() for at in range(len(across))]
    if len(rows) == 2 and len(set(rows[1]) - {""}) == 1 and rows != header_rows(across):
        variables = rows[1]
    return melt(table, across, "region", regions, variables)


# Choosing rows, and labelling them with their regions.


def negate(label: str) -> str:
    """Return the value of `where` that leaves out the rows with this label."""
    return f"not {label or 'blank'}"


def _labels_equal_to(column: Column, value: str) -> Bools:
    """Mark the column's labels that equal `value`: exactly if any does, and else loosely."""
    same = np.array([label == value for label in column.texts])
    if same.any():
        return same
    return np.array([normalise(label) == normalise(value) for label in column.texts])


def _rows_with_labels(column: Column, wanted: Sequence[str]) -> Bools:
    """Mark the rows that one entry of `where` keeps. A value "not x" leaves out the rows of x."""
    if not wanted:
        raise InputError(f"where= gives no value for {quote(column.name)}. Give at least one.")
    chosen, dropped = np.zeros((2, column.labels.size), bool)
    for value in wanted:
        same, into = _labels_equal_to(column, value), chosen
        if not same.any() and value.startswith("not "):
            same, into = _labels_equal_to(column, value[4:]), dropped
            same = _labels_equal_to(column, "") if value == negate("") and not same.any() else same
        if not same.any():
            raise InputError(
                f"No row has {quote(value.removeprefix('not '))} in column {quote(column.name)}. "
                f"Give where= one of {listing(column.texts, most=20)}."
            )
        into |= same
    return ((chosen if chosen.any() else True) & ~dropped)[column.codes]


def select_rows(table: Table, where: Mapping[str, Sequence[str]]) -> Table:
    if not where:
        return table
    kept = np.all(
        [_rows_with_labels(table.column(name, "where"), each) for name, each in where.items()], 0
    )
    if not kept.any():
        raise InputError("No row meets all the conditions of where=. Give fewer.")
    return table.take(kept)


def combine_labels(columns: Sequence[Column]) -> Column:
    """Return one column of labels for one or several columns, as in "Ohio, Lake"."""
    if len(columns) == 1:
        return columns[0]
    codes = combination_codes(columns)
    first = columns[0].first_rows(codes)
    parts = zip(*(np.array(item.texts, object)[item.codes[first]] for item in columns), strict=True)
    return Column(
        "region", np.array(list(map(joined_label, parts)), object)[codes], columns[0].lines
    )


def rename_regions(region: Column, rename: Mapping[str, str] | None) -> Column:
    if not rename:
        return region
    loosely = {normalise(old): new for old, new in rename.items()}
    labels = [rename.get(old, loosely.get(normalise(old), old)) for old in region.texts]
    return replace(region, cells=np.array(labels, object)[region.codes], typed=None)


def with_blanks_named(table: Table, region: Column) -> Column:
    """Give rows without a code, such as aggregates, a label by which they can be reported."""
    if not (blank := region.blank).any():
        return region
    words = [item for item in table.columns if item.is_text and not looks_numeric(item)]
    words = [item for item in words if not item.blank[blank].any()]
    title = max(words, key=lambda item: item.labels.size, default=None)
    cells = np.array(region.texts, object)[region.codes]
    known = [f"line {at}" for at in region.lines[blank]] if title is None else title.cells[blank]
    cells[blank] = [f"{label.strip()} (no {region.name})" for label in known]
    return Column(region.name, cells, region.lines)


def variant_spellings(column: Column) -> dict[str, str]:
    """Map each label that differs from an earlier one only in case or spacing to that one."""
    if not column.is_text or re.fullmatch(r"[A-Z0-9_\0-]*", "\0".join(column.labels)):  # codes
        return {}
    spellings = defaultdict(list)
    for label in column.labels:
        spellings[normalise(label)].append(label)
    return {
        label: same[0]
        for same in spellings.values()
        for label in same[1:]
        if not all(map(str.isdigit, same))
    }


def check_labels(column: Column) -> NDArray[Any]:
    """Return a column's labels, after refusing blank ones and two spellings of one label."""
    if column.blank.any():
        raise InputError(
            f"Line {column.lines[column.blank][0]} has nothing in column {quote(column.name)}. "
            "Fill it in, or if such lines are totals or notes, pass "
            f"where={ {column.name: negate('')} }."
        )
    if not column.is_text:
        whole = column.labels.dtype.kind == "f" and not (column.labels % 1).any()
        return column.labels.astype(np.int64) if whole else column.labels
    for second, first in variant_spellings(column).items():
        raise InputError(
            f"Column {quote(column.name)} has {listing([first, second])}, which differ only in "
            f"case or spacing (line {column.line_of(column.texts.index(second))}). Spell each "
            "label one way."
        )
    return column.labels
