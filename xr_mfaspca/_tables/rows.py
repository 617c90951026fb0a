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

from xr_mfaspca._conventions.labels import relaxed
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Bools
from xr_mfaspca._regions.join import joined_label
from xr_mfaspca._tables.cells import looks_numeric
from xr_mfaspca._tables.table import Column, Table, check_cells, combined, constant, end_to_end

# Brings several tables, and tables with regions or parts of dates across, to one long table.


def _free_name(wanted: str, taken: Collection[str]) -> str:
    return wanted if wanted not in taken else _free_name(f"{wanted}_", taken)


def _without_common_words(labels: list[str]) -> list[str]:
    """Shorten labels such as "rates_2019" to their points."""
    found = [re.fullmatch(r"(\D*)(\d{4}(?:.*\d)?)(\D*)", label) for label in labels]
    alike = all(found) and len({(match[1], match[3]) for match in found if match}) == 1
    return [match[2] for match in found if match] if alike else labels


def concatenated(tables: Mapping[str, Table]) -> Table:
    """Put tables end to end, with a column `source` that holds the label of each."""
    titles: dict[object, str] = {}
    for table in tables.values():
        for name in table.names:
            titles.setdefault(relaxed(name), name)
    each = list(tables.values())
    if 0 < len(maps := [label for label in tables if tables[label].shapes is not None]) < len(each):
        raise InputError(f"Of the sources, only {listing(maps)} is a map. Give it as geometry=.")
    check_cells(sum(table.lines.size for table in each), len(titles), "The joint table")
    origin = _free_name("source", titles.values())
    labels = zip(_without_common_words(list(tables)), each, strict=True)
    columns = [end_to_end(origin, [constant("", label, table.lines) for label, table in labels])]
    by_name = [{relaxed(item.name): item for item in table.columns} for table in each]
    for key, title in titles.items():
        pieces = [
            own.get(key) or constant("", "", table.lines)  # type: ignore[call-overload]
            for own, table in zip(by_name, each, strict=True)
        ]
        columns.append(end_to_end(title, pieces))
    shapes = [table.shapes for table in each if table.shapes is not None]
    return Table(
        tuple(columns),
        each[0].separator,
        pd.concat([item.to_crs(shapes[0].crs) if item.crs else item for item in shapes])
        if len(shapes) == len(each)
        else None,
        any(table.flagged for table in each),
        all(table.from_text for table in each),
        origin,
    )


def melted(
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
    blocks, lines, kept = list(dict.fromkeys(labels)), table.lines, table.without(across)
    rows = np.tile(np.arange(lines.size), len(blocks))
    title = _free_name(name, [column.name for column in kept])
    columns = [Column(title, np.repeat(np.array(blocks, object), lines.size), lines[rows])]
    columns += [column.take(rows) for column in kept]
    for variable in dict.fromkeys(variables):
        pieces = [cells.get((label, variable)) or constant("", "", lines) for label in blocks]
        title = _free_name(variable or "value", [column.name for column in columns])
        columns.append(replace(end_to_end(title, pieces), parts=()))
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
        pair for pair in (*pairs, *(pair[::-1] for pair in pairs)) if relaxed(pair[0]) in known
    ]
    if relaxed(title) in known or not found:
        return title, ""
    return max(found, key=lambda pair: len(pair[0]))


def region_rows(columns: Sequence[Column], known: Collection[object]) -> list[list[str]]:
    """Return the header's rows. One that joins `known` regions to names is split into two."""
    rows = header_rows(columns)
    if any(sum(relaxed(cell) in known for cell in row) > 1 for row in rows[1:]):
        return rows
    regions, rest = map(
        list, zip(*(_split_at_region(title, known) for title in rows[0]), strict=True)
    )
    # A name counts if many regions have it: "West" in "West Virginia" does not.
    counts = Counter(rest)
    least = max(3, len({relaxed(region) for region in regions} & set(known)) / 2)
    split = [bool(name) and counts[name] >= least for name in rest]
    if not any(split):
        return rows
    pairs = zip(regions, rest, rows[0], split, strict=True)
    return list(
        map(list, zip(*((a, b) if cut else (whole, "") for a, b, whole, cut in pairs), strict=True))
    )


def regions_melted(table: Table, across: Sequence[Column], keys: Collection[object]) -> Table:
    """The header's row with the most of the map's `keys` has the regions. Others name variables."""
    rows = region_rows(across, known := set(map(relaxed, keys)))
    regions = max(rows, key=lambda row: (len(known & set(map(relaxed, row))), len(set(row))))
    regions = [label or column.name for label, column in zip(regions, across, strict=True)]
    others = [row for row in rows if len(set(zip(regions, row, strict=True))) > len(set(regions))]
    variables = [" ".join(row[at] for row in others).strip() for at in range(len(across))]
    if len(rows) == 2 and len(set(rows[1]) - {""}) == 1 and rows != header_rows(across):
        variables = rows[1]
    return melted(table, across, "region", regions, variables)


# Chooses a table's rows, and labels each with its region.


def negated(label: str) -> str:
    """Spell the value of `where` that leaves out the rows with this label."""
    return f"not {label or 'blank'}"


def _labelled(column: Column, value: str) -> Bools:
    same = np.array([label == value for label in column.texts])
    if same.any():
        return same
    return np.array([relaxed(label) == relaxed(value) for label in column.texts])


def _kept(column: Column, wanted: Sequence[str]) -> Bools:
    if not wanted:
        raise InputError(f"where= gives no value for {quote(column.name)}. Give at least one.")
    chosen, dropped = np.zeros((2, column.labels.size), bool)
    for value in wanted:
        same, into = _labelled(column, value), chosen
        if not same.any() and value.startswith("not "):
            same, into = _labelled(column, value[4:]), dropped
            same = _labelled(column, "") if value == negated("") and not same.any() else same
        if not same.any():
            raise InputError(
                f"No row has {quote(value.removeprefix('not '))} in column {quote(column.name)}. "
                f"Give where= one of {listing(column.texts, most=20)}."
            )
        into |= same
    return ((chosen if chosen.any() else True) & ~dropped)[column.codes]


def matching_rows(table: Table, where: Mapping[str, Sequence[str]]) -> Table:
    if not where:
        return table
    kept = np.all([_kept(table.column(name, "where"), each) for name, each in where.items()], 0)
    if not kept.any():
        raise InputError("No row meets all the conditions of where=. Give fewer.")
    return table.take(kept)


def joined(columns: Sequence[Column]) -> Column:
    """Return one column of labels for one or several."""
    if len(columns) == 1:
        return columns[0]
    codes = combined(columns)
    first = columns[0].firsts(codes)
    parts = zip(*(np.array(item.texts, object)[item.codes[first]] for item in columns), strict=True)
    return Column(
        "region", np.array(list(map(joined_label, parts)), object)[codes], columns[0].lines
    )


def renamed(region: Column, rename: Mapping[str, str] | None) -> Column:
    if not rename:
        return region
    loosely = {relaxed(old): new for old, new in rename.items()}
    labels = [rename.get(old, loosely.get(relaxed(old), old)) for old in region.texts]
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


def second_spellings(column: Column) -> dict[str, str]:
    """Map each label that differs from an earlier one only in case or spacing to that one."""
    if column.is_text and re.fullmatch(r"[A-Z0-9_\0-]*", "\0".join(column.labels)):  # codes
        return {}
    spellings = defaultdict(list)
    for label in column.labels if column.is_text else ():
        spellings[relaxed(label)].append(label)
    return {
        label: same[0]
        for same in spellings.values()
        for label in same[1:]
        if not all(map(str.isdigit, same))
    }


def checked_labels(column: Column) -> NDArray[Any]:
    """Check a column of labels, which stay text: '01' and 'NA' are names."""
    if column.blank.any():
        raise InputError(
            f"Line {column.lines[column.blank][0]} has nothing in column {quote(column.name)}. "
            "Fill it in, or if such lines are totals or notes, pass "
            f"where={ {column.name: negated('')} }."
        )
    if not column.is_text:
        whole = column.labels.dtype.kind == "f" and not (column.labels % 1).any()
        return column.labels.astype(np.int64) if whole else column.labels
    for second, first in second_spellings(column).items():
        raise InputError(
            f"Column {quote(column.name)} has {listing([first, second])}, which differ only in "
            f"case or spacing (line {column.line_of(column.texts.index(second))}). Spell each "
            "label one way."
        )
    return column.labels
