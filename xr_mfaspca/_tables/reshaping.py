"""Brings several tables, and tables with regions or parts of dates across, to one long table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import limits
from xr_mfaspca._tables.columns import Column, Table, constant, end_to_end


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
            titles.setdefault(names.relaxed(name), name)
    each = list(tables.values())
    if 0 < len(maps := [label for label in tables if tables[label].shapes is not None]) < len(each):
        raise InputError(f"Of the sources, only {listing(maps)} is a map. Give it as geometry=.")
    limits.check_cells(sum(table.lines.size for table in each), len(titles), "The joint table")
    origin = _free_name("source", titles.values())
    labels = zip(_without_common_words(list(tables)), each, strict=True)
    columns = [end_to_end(origin, [constant("", label, table.lines) for label, table in labels])]
    by_name = [{names.relaxed(item.name): item for item in table.columns} for table in each]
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
        pair
        for pair in (*pairs, *(pair[::-1] for pair in pairs))
        if names.relaxed(pair[0]) in known
    ]
    if names.relaxed(title) in known or not found:
        return title, ""
    return max(found, key=lambda pair: len(pair[0]))


def region_rows(columns: Sequence[Column], known: Collection[object]) -> list[list[str]]:
    """Return the header's rows. One that joins `known` regions to names is split into two."""
    rows = header_rows(columns)
    if any(sum(names.relaxed(cell) in known for cell in row) > 1 for row in rows[1:]):
        return rows
    regions, rest = map(
        list, zip(*(_split_at_region(title, known) for title in rows[0]), strict=True)
    )
    # A name counts if many regions have it: "West" in "West Virginia" does not.
    counts = Counter(rest)
    least = max(3, len({names.relaxed(region) for region in regions} & set(known)) / 2)
    split = [bool(name) and counts[name] >= least for name in rest]
    if not any(split):
        return rows
    pairs = zip(regions, rest, rows[0], split, strict=True)
    return list(
        map(list, zip(*((a, b) if cut else (whole, "") for a, b, whole, cut in pairs), strict=True))
    )


def regions_melted(table: Table, across: Sequence[Column], keys: Collection[object]) -> Table:
    """The header's row with the most of the map's `keys` has the regions. Others name variables."""
    rows = region_rows(across, known := set(map(names.relaxed, keys)))
    regions = max(rows, key=lambda row: (len(known & set(map(names.relaxed, row))), len(set(row))))
    regions = [label or column.name for label, column in zip(regions, across, strict=True)]
    others = [row for row in rows if len(set(zip(regions, row, strict=True))) > len(set(regions))]
    variables = [" ".join(row[at] for row in others).strip() for at in range(len(across))]
    if len(rows) == 2 and len(set(rows[1]) - {""}) == 1 and rows != header_rows(across):
        variables = rows[1]
    return melted(table, across, "region", regions, variables)
