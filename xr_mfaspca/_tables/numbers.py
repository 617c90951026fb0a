"""From cells of text to numbers. Where a spelling has two readings, it asks."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._tables.columns import Column
from xr_mfaspca._tables.options import option

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    ".",
    "..",
    "...",
    "…",
    ":",
    "-",
    "–",
    "—",
    "<na>",
    "(na)",
    "(d)",
}
_GROUPING = " '’\u00a0\u202f\u2009"
_MARKS = {".": ",", ",": "."}  # each decimal mark, and the grouping mark that goes with it
_NUMBERS = {
    decimal: re.compile(
        rf"[+\-−]?(([1-9]\d{{0,2}}([{group}{_GROUPING}]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"([eE][+\-]?\d+)?|[+\-]?(?i:inf(inity)?)",
        re.ASCII,
    )
    for decimal, group in _MARKS.items()
}
_FLAGGED = re.compile(r"(:|.*\d) *([a-zA-Z@|]{1,6})")
_SETTLED = {  # a cell that shows which mark is the decimal one
    ".": re.compile(r"\.(?!\d{3}\b)\d|\d{4}\.\d|(?<![\d.,])0?\.\d"),
    ",": re.compile(r",(?!\d{3}\b)\d|\d{4},\d|(?<![\d.,])0?,\d"),
}


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def _some_cells(column: Column) -> list[str]:
    """Return some cells that are not missing, if there are any."""
    cells = [
        cell.strip()
        for cell in column.cells[:: 1 + column.cells.size // 500]
        if not is_missing(cell)
    ]
    return cells or [label for label in column.labels if not is_missing(label)]


def is_empty(column: Column) -> bool:
    return not _some_cells(column) if column.is_text else bool(column.blank.all())


def looks_numeric(column: Column) -> bool:
    """Whether most cells are numbers, perhaps decorated. If so, a bad one is an error."""
    if not column.is_text:
        return column.cells.dtype.kind in "iuf"
    cells = _some_cells(column)
    fits = [
        re.fullmatch(r"[^\w<>]*\d[\d\W]*([eE].?\d+)?", cell)
        and not re.search(r"\d[-–/:]\d|\d\+", cell)
        for cell in cells
    ]
    return bool(cells) and sum(map(bool, fits)) >= len(cells) / 2


def without_flags(column: Column, counts: Counter[str]) -> Column:
    """Drop Eurostat's flags, as in "6.4 u" or ": bu", and add them to `counts`."""
    if not column.is_text:
        return column
    labels, uses = column.labels.copy(), np.bincount(column.codes)
    for index, label in enumerate(labels):
        if found := _FLAGGED.fullmatch(label):
            labels[index] = found[1]
            counts[found[2]] += int(uses[index])
    return Column(column.name, labels[column.codes], column.lines)


def _example(columns: Sequence[Column], wanted: set[str]) -> str:
    """Quote the first cell that can be read with just the `wanted` marks."""
    for column in columns:
        for index, label in enumerate(column.labels):
            if (
                re.search("[.,]", label)
                and {mark for mark in _MARKS if _NUMBERS[mark].fullmatch(label)} == wanted
            ):
                return f"{quote(label)} on line {column.line_of(index)}"
    return ""


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """Tell the decimal mark from the cells that can be read only one way."""
    columns = [column for column in columns if column.is_text]
    whole = "\n".join("\n".join(column.cells) for column in columns)
    present = [mark for mark in _MARKS if mark in whole]
    if not present or (
        present == ["."] and separator == "," and not re.search(r"\.\d{3}\.\d", whole)
    ):
        return "."
    if len(present) == 1 and _SETTLED[present[0]].search(whole):
        return present[0]
    point, comma = _example(columns, {"."}), _example(columns, {","})
    if point and comma:
        raise InputError(
            f"The table mixes decimal marks: {point} and {comma}. Use one of them throughout."
        )
    if point or comma or not (either := _example(columns, {".", ","})):
        return "," if comma else "."
    raise InputError(
        f"{either} could have a decimal mark or a thousands separator, and no other cell settles "
        f"it. Give {option('decimal')} as . or ,"
    )


def is_number(cell: str, decimal: str) -> bool:
    return _NUMBERS[decimal].fullmatch(cell) is not None


def numbers(column: Column, decimal: str) -> Floats:
    if column.cells.dtype.kind in "iuf":
        return column.cells.astype(float)
    cells = column.cells if column.is_text else column.cells.astype(str).astype(object)
    whole = "".join(cells)
    if "_" not in whole and _MARKS[decimal] not in whole:  # Python reads most cells as they are
        plain = (
            cells
            if decimal == "."
            else np.array("\0".join(cells).replace(",", ".").split("\0"), object)
        )
        for gaps in ((), ("", "NA", "..", ":")):
            with contextlib.suppress(ValueError):
                for gap in gaps:
                    plain = np.where(plain == gap, "nan", plain)
                return plain.astype(float)
    column = Column(column.name, cells, column.lines)
    spelling = str.maketrans(decimal + "−", ".-", _MARKS[decimal] + _GROUPING)
    found = np.full(column.labels.size, np.nan)
    for index, label in enumerate(column.labels):
        if is_number(label, decimal):
            found[index] = float(label.translate(spelling))
        elif not is_missing(label):
            raise InputError(
                f"{quote(label)} on line {column.line_of(index)}, column {quote(column.name)}, is "
                "not a plain number. Remove any unit or flag, or leave the cell empty if it is "
                "missing."
            )
    return found[column.codes]
