"""Finds the table in a grid of cells: below any title, and above any notes."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables.columns import Column, Table

_NUMBER = re.compile(r"[-−+]?[.,]?\d\S*$")
_NOTE = re.compile(
    r"(sources?|notes?|footnotes?|legend|last updated?|data from|quelle|fuente)\b"
    r"|[*†©#=]|\(?\d{1,2}[/)]( |$)",
    re.IGNORECASE,
)


class Grid(NamedTuple):
    cells: NDArray[Any]  # text, padded with ""
    widths: Ints  # how many cells each row really has
    lines: Ints
    separator: str

    def row(self, index: int) -> list[str]:
        return [cell.strip() for cell in self.cells[index]]


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _rows_with_cells(grid: Grid) -> Ints:
    if not grid.cells.size:
        return np.zeros(0, np.intp)
    kept = np.ones(len(grid.cells), bool)
    for index in np.flatnonzero(grid.cells[:, 0] < "!"):  # empty, or starting with white space
        kept[index] = any(grid.row(int(index)))
    return np.flatnonzero(kept)


def _header(grid: Grid, rows: Ints, known: Collection[str], name: str) -> int:
    """Find the header below any title: the first full row, preferably with a known name in it."""
    width = max((_filled(grid.row(index)) for index in rows[-50:]), default=0)
    top = {int(index): grid.row(index) for index in rows[:50]}
    full = [index for index, row in top.items() if _filled(row) >= 3 and not row[0].startswith("#")]
    wide = [index for index in full if _filled(top[index]) >= width - 1]
    # Below the first row of data, a known name is only a label.
    data = [index for index in wide[1:] if any(map(_NUMBER.match, top[index]))]
    named = [
        index
        for index in full
        if any(cell.casefold() in known for cell in top[index]) and index <= min(data, default=50)
    ]
    if not full:
        raise InputError(
            f"{name} has no table of at least three columns: region, t and a value. Separate "
            "the columns with commas, semicolons or tabs."
        )
    return (named or wide or full)[0]


def _first_note(grid: Grid, body: Ints, width: int) -> int:
    """Return where in `body` the notes start. A row that was merely cut short is not one."""
    start = body.size
    for at in range(body.size - 1, max(-1, body.size - 200), -1):
        row, apart = grid.row(body[at]), at > 0 and body[at] - body[at - 1] > 1
        numbers = sum(bool(_NUMBER.match(cell)) for cell in row[1:])
        worded = bool(_NOTE.match(row[0])) or len(row[0].split()) > 4
        short = grid.widths[body[at]] != width
        if numbers > 1 or (numbers and not (worded and _filled(row) < width)):
            break
        if _filled(row) == 1 or worded or short or apart:
            start = at
    return start


def is_bare(grid: Grid, known: Collection[str]) -> bool:
    """Whether the first row is a whole header, and no notes follow the last."""
    rows = _rows_with_cells(grid)
    return (
        all(grid.row(0)[1:])
        and _header(grid, rows, known, "the table") == 0
        and _first_note(grid, rows[1:], int(grid.widths[0])) == rows.size - 1
    )


def table_in(grid: Grid, name: str, known: Collection[str]) -> Table:
    """`known` are column names to look for, in lower case."""
    rows = _rows_with_cells(grid)
    start = _header(grid, rows, known, name)
    header, body = grid.row(start), rows[rows > start]
    again = [
        index
        for index in body[grid.cells[body, 0] == grid.cells[start, 0]]
        if grid.row(index) == header
    ]
    body = np.setdiff1d(body, again, assume_unique=True) if again else body
    width = max(index for index, cell in enumerate(header) if cell) + 1
    body, notes = np.split(body, [_first_note(grid, body, int(grid.widths[start]))])
    if notes.size:
        first = " ".join(grid.row(notes[0])).strip()
        warn(
            f"Skipped the note below the table in {name}, from line {grid.lines[notes[0]]} "
            f"({quote(first[:40])}). If those {notes.size} line(s) are data, complete them."
        )
    if not body.size:
        raise InputError(f"{name} has a header but no rows. Check that it was saved whole.")

    beyond = [
        index
        for index in body[(grid.cells[body, width:] != "").any(axis=1)]
        if any(grid.row(index)[width:])
    ]
    for index in sorted([*body[grid.widths[body] < width][:1], *beyond[:1]])[:1]:
        raise InputError(
            f"Line {grid.lines[index]} of {name} has {grid.widths[index]} cells, but the header on "
            f"line {grid.lines[start]} has {width}. Complete or delete the line, and put quotes "
            f"around any cell that contains {quote(grid.separator)}."
        )
    lines = grid.lines[body]
    columns = [
        Column(" ".join(header[at].split()), grid.cells[body, at], lines) for at in range(width)
    ]
    return named(Table(tuple(columns), grid.separator), name)


def _split_keys(column: Column) -> list[Column]:
    """Eurostat joins its keys by commas, under a header such as "unit,sex,geo\\time"."""
    keys = column.name.partition("\\")[0].split(",")
    parts = [label.split(",") for label in column.labels]
    for index, part in enumerate(parts):
        if len(part) != len(keys):
            raise InputError(
                f"Line {column.line_of(index)} has {len(part)} keys, but the header has "
                f"{listing(keys)}. Correct or delete the line."
            )
    cells = np.array(parts, object)[column.codes]
    return [Column(key.strip(), cells[:, at], column.lines) for at, key in enumerate(keys)]


def named(table: Table, name: str) -> Table:
    """Check the columns' names, and drop the row numbers that pandas and R write without one."""
    columns: list[Column] = []
    flagged = False
    for at, column in enumerate(table.columns):
        if column.is_text and re.fullmatch(
            r"[\w, ]+\\\s*time(_period)?", column.name, re.IGNORECASE
        ):
            columns, flagged = [*columns, *_split_keys(column)], True
        elif column.name and not re.fullmatch(r"Unnamed: \d+", column.name):
            columns.append(column)
        elif not column.blank.all() and not counts_rows(column):
            if at or table.called("region"):
                raise InputError(f"Column {at + 1} of {name} has no name. Give it one.")
            columns.append(Column("region", column.cells, column.lines))
    titles = [column.name for column in columns]
    if repeated := [title for title in dict.fromkeys(titles) if titles.count(title) > 1]:
        raise InputError(
            f"{name} has two columns called {listing(repeated)}. Rename or delete one."
        )
    return Table(tuple(columns), table.separator, table.shapes, flagged)


def counts_rows(column: Column, *, unbroken: bool = False) -> bool:
    """Whether this is a different whole number on each row; if `unbroken`, with none skipped."""
    some = column.cells[:100]
    whole = (
        all(cell.strip().isdecimal() for cell in some)
        if column.is_text
        else some.dtype.kind in "iu"
    )
    if not whole or len(set(some)) < some.size or column.labels.size < column.cells.size:
        return False
    try:
        numbers = column.labels.astype(np.int64)
    except (ValueError, OverflowError):
        return False
    return not unbroken or int(np.ptp(numbers)) == numbers.size - 1
