"""Cuts the table out of a grid of cells, given the rows of its header and footer."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._conventions.dates import AmbiguousDates, read_points
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._tables.options import Log, TableOptions
from xr_mfaspca._tables.table import Column, Table

UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")


def _fill_labels_down(table: Table, log: Log) -> Table:
    """Fill in leading columns that give a label only on the first row of its block.

    Merged cells leave such columns when they are saved as text. The evidence is that the labels of
    the next column start again with each block.
    """
    columns = list(table.columns)
    first_full = next((at for at, item in enumerate(columns[:5]) if not item.blank.any()), 0)
    for at, column in enumerate(columns[:first_full]):
        starts, next_codes = ~column.blank, columns[first_full].codes
        if not starts[0] or starts.sum() < 2 or starts.mean() > 0.5:
            continue
        restarts = (next_codes[starts] == next_codes[0]).mean() >= 0.8 or (
            np.diff(next_codes, prepend=next_codes.max())[starts] < 0
        ).all()
        if restarts and (starts[1:] & starts[:-1]).sum() <= starts.sum() // 10:
            above = np.flatnonzero(starts)[starts.cumsum() - 1]
            columns[at] = replace(column.take(above), lines=column.lines)
            log.note(f"Each label in {quote(column.name)} also holds for the empty cells below it.")
    return replace(table, columns=tuple(columns))


def _subtitles_to_column(table: Table, log: Log) -> Table:
    """Make a column of the subtitles that stand on rows of their own.

    The evidence is that the same labels come again under each subtitle.
    """
    first, *others = table.columns
    starts_with_data = any(item.take(np.arange(1)).texts[0] for item in others)
    if not others or starts_with_data or table.find_columns("section"):
        return table
    is_subtitle = np.all([item.blank for item in others], axis=0)
    if is_subtitle.sum() < 2 or is_subtitle.mean() > 0.4:
        return table
    body = table.take(~is_subtitle)
    if 2 * body.columns[0].labels.size > body.lines.size:
        return table
    above = np.flatnonzero(is_subtitle)[is_subtitle.cumsum() - 1][~is_subtitle]
    log.note(f"The subtitles, such as {quote(first.texts[0])}, became the column 'section'.")
    return replace(body, columns=(*body.columns, Column("section", first.cells[above], body.lines)))


def fill_block_labels(table: Table, log: Log) -> Table:
    """Give every row the labels that the file writes only once for a block of rows."""
    return _fill_labels_down(_subtitles_to_column(table, log), log)


@dataclass(frozen=True, eq=False)
class Grid:
    """All the cells of a text file or a sheet, including any title, header and notes."""

    cells: NDArray[Any]  # text, padded with ""
    widths: Ints  # how many cells each row really has
    lines: Ints
    separator: str | None  # None in a workbook, whose grid leaves out the empty rows
    typed: Floats | None = None  # a workbook's numbers, and NaN elsewhere

    def row(self, index: int) -> list[str]:
        return [" ".join(cell.split()) for cell in self.cells[index]]

    def describe_first_rows(self, header: Sequence[int]) -> str:
        """Show the rows down to a little below the header, with the numbers that `header` takes."""
        shown = self.filled[self.header_numbers[self.filled] <= max(header, default=0) + 4][-15:]
        lines = [f"  {self.header_numbers[at]}: {listing(self.row(at), most=5)}" for at in shown]
        title = " If the header is another of these first rows, give its number with header=."
        return "\n".join([title, *lines])

    @cached_property
    def filled(self) -> Ints:
        """The rows that are not empty."""
        if not self.cells.size:
            return np.zeros(0, np.intp)
        kept = np.ones(len(self.cells), bool)
        for index in np.flatnonzero(self.cells[:, 0] < "!"):  # empty, or starting with a space
            kept[index] = any(map(str.strip, self.cells[index]))
        return np.flatnonzero(kept)

    @cached_property
    def header_numbers(self) -> Ints:
        """Each row's number as pandas' `header` counts: blank lines of text do not count."""
        if self.separator is None:
            return self.lines - 1
        counted = self.widths > 1
        counted[self.filled] = True
        return np.where(counted, counted.cumsum() - 1, -1)

    @property
    def footer_numbers(self) -> Ints:
        """The `skipfooter` that leaves out each row and all below it."""
        places = self.lines if self.separator is None else np.arange(self.lines.size)
        return places[-1] - places + 1 if places.size else places


def header_parts(rows: Sequence[list[str]]) -> list[tuple[str, ...]]:
    """Return each column's header cells. An upper cell spans the empty cells to its right."""
    columns = [list(cells) for cells in zip(*rows, strict=True)]
    for left, column in pairwise(columns):
        for level in range(len(rows) - 1):
            if column[level] or not any(column[level + 1 :]):
                break
            column[level] = left[level]
    return list(map(tuple, columns))


def header_names(parts: Sequence[tuple[str, ...]]) -> list[str]:
    """Name the columns by the top row if that tells them apart, as above a row of units."""
    top = [cells[0] for cells in parts if cells[0]]
    if len(set(top)) == len(top):
        return [next(filter(None, cells), "") for cells in parts]
    return [" ".join(dict.fromkeys(filter(None, cells))) for cells in parts]


def _header_rows(grid: Grid, header: Sequence[int], name: str) -> list[int]:
    rows = [np.flatnonzero(grid.header_numbers == number) for number in header]
    for number, found in zip(header, rows, strict=True):
        if not found.size:
            raise InputError(f"header= names row {number}, where {name} is empty. Count from 0.")
    return [int(found[0]) for found in rows]


def _check_widths(grid: Grid, body: Ints, width: int, padded: int, name: str, log: Log) -> None:
    """Refuse rows with too few or too many cells, whose values may be in the wrong columns.

    `width` counts the header's cells up to its last name, and `padded` all of them.
    """
    spilled = body[grid.widths[body] > padded]
    spilled = spilled[(grid.cells[spilled, width:] != "").any(axis=1)]
    too_long = next((index for index in spilled if any(grid.row(index)[width:])), None)
    short = body[grid.widths[body] < width]
    short = short[(grid.cells[short, 1:] != "").any(axis=1) | (short == body[-1])]  # not a subtitle
    if 3 <= short.size < body.size:
        log.warn(
            f"{short.size:,} lines of {name}, from line {grid.lines[short[0]]}, end early. Their "
            "last cells were read as empty; if other cells are the missing ones, complete the "
            "lines."
        )
        short = short[:0]
    faulty = list(short) if too_long is None else [*short, too_long]
    if faulty:
        index = min(faulty)
        skip = f", or pass skipfooter={grid.footer_numbers[index]}" if index == body[-1] else ""
        raise InputError(
            f"Line {grid.lines[index]} of {name} has {grid.widths[index]} cells, but the header "
            f"has {width}. Complete or delete the line, and put quotes around any cell that "
            f"contains {quote(grid.separator)}{skip}. If the header or the separator is another "
            "one, give header= or sep=."
        )


def cut_table(grid: Grid, name: str, options: TableOptions, log: Log) -> Table:
    """Return the table between the header and the footer that `options` give."""
    header_rows = _header_rows(grid, options.header, name)
    body = grid.filled[grid.filled > max(header_rows, default=-1)]
    body = body[grid.footer_numbers[body] > options.skipfooter]
    for row in header_rows:  # files that were put end to end repeat their header
        alike = body[grid.cells[body, 0] == grid.cells[row, 0]]
        if again := [index for index in alike if (grid.cells[index] == grid.cells[row]).all()]:
            body = np.setdiff1d(body, again, assume_unique=True)
    if not body.size:
        raise InputError(f"{name} has a header but no rows. Check that it was saved whole.")
    n_columns = grid.cells.shape[1]
    parts = (
        header_parts([grid.row(row) for row in header_rows]) if header_rows else [("",)] * n_columns
    )
    titles = header_names(parts) if header_rows else list(map(str, range(n_columns)))
    if grid.separator is not None:
        width = int(grid.widths[header_rows].max() if header_rows else np.median(grid.widths[body]))
        if header_rows and (grid.widths[body] == width + 1).all() and all(grid.cells[body, width]):
            # R's row names have no header.
            titles, parts = ["", *titles], [("",) * len(header_rows), *parts]
            width += 1
        named_width = max((at + 1 for at in range(width) if titles[at]), default=0)
        _check_widths(grid, body, named_width, width, name, log)
        n_columns = width
    lines = grid.lines[body]
    columns = [
        Column(
            titles[at],
            grid.cells[body, at],
            lines,
            None if grid.typed is None else grid.typed[body, at],
            parts[at] if len(header_rows) > 1 else (),
        )
        for at in range(n_columns)
    ]
    table = Table(tuple(columns), grid.separator or ",", from_text=True)
    return fill_block_labels(name_columns(table, name, options.names, log), log)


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


def _holds_dates_or_years(column: Column) -> bool:
    try:
        found = read_points([label for label in column.texts if label][:200])
    except AmbiguousDates:
        return True
    if found is None or found.kind != "numbers":
        return found is not None and found.values.dtype.kind == "M"
    return bool(((found.values >= 1800) & (found.values <= 2100)).all())


def _name_first_column(column: Column, table: Table) -> str:
    """Name a first column without a header, as pandas and R write their index."""
    if _holds_dates_or_years(column):
        return "Unnamed: 0" if table.find_columns("t") else "t"
    return "Unnamed: 0" if table.find_columns("region") or is_row_counter(column) else "region"


def name_columns(table: Table, name: str, given: Sequence[str] | None, log: Log) -> Table:
    """Give each column a name of its own. Drop unnamed columns that are empty or count the rows."""
    if given:
        if len(given) != len(table.columns):
            raise InputError(
                f"names= has {len(given)} names, but {name} has {len(table.columns)} columns. Give "
                "one name for each."
            )
        pairs = zip(table.columns, given, strict=True)
        table = replace(
            table, columns=tuple(replace(item, name=new, parts=()) for item, new in pairs)
        )
    columns: list[Column] = []
    flagged = False
    for at, column in enumerate(table.columns):
        if column.is_text and re.fullmatch(r"(?i)[\w, ]+\\\s*time(_period)?", column.name):
            columns += _split_keys(column)
            flagged = True
        elif column.name and not UNNAMED.fullmatch(column.name):
            columns.append(column)
        elif not column.blank.all():
            title = f"Unnamed: {at}" if columns else _name_first_column(column, table)
            if title == "t" or not (is_row_counter(column) and min(map(int, column.texts)) <= 1):
                columns.append(replace(column, name=title))
    kept: dict[str, Column] = {}
    common, uses = max(Counter(c.name for c in columns).items(), key=itemgetter(1), default=("", 0))
    if uses > max(2, len(columns) / 2):
        text = f"Most headers of {name} are {quote(common)}. Name the columns with names=."
        log.warn_once("titles", text + log.first_rows, urgent=True)
    for column in columns:
        title, count = column.name, 1
        if title in kept and np.array_equal(kept[title].cells, column.cells):
            continue
        while title in kept:
            count += 1
            title = f"{column.name} ({count})"
        if count > 1:
            log.warn_once(
                "titles",
                f"{name} has two columns called {quote(column.name)}, and the second was named "
                f"{quote(title)}. To name the columns yourself, pass names=.",
            )
        kept[title] = column if count == 1 else replace(column, name=title)
    if not kept:
        raise InputError(f"{name} has no columns with a name. Pass header= or names=.")
    return replace(table, columns=tuple(kept.values()), flagged=flagged)


def is_row_counter(column: Column, *, unbroken: bool = False) -> bool:
    """Whether this is a different whole number on each row; if `unbroken`, with none skipped."""
    sample = column.cells[:100]
    if column.is_text:
        whole = all(cell.strip().isdecimal() for cell in sample)
    else:
        whole = sample.dtype.kind in "iu"
    if not whole or len(set(sample)) < sample.size or column.labels.size < column.cells.size:
        return False
    try:
        numbers = column.labels.astype(np.int64)
    except (ValueError, OverflowError):
        return False
    follows_lines = not np.ptp(numbers - column.lines)  # also once some rows have been left out
    return not unbroken or follows_lines or int(np.ptp(numbers)) == numbers.size - 1
