"""A table as columns of cells, and how the text of a cell becomes a number."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._tables.table import (
    Column,
)

# The largest table that is read. Each limit is checked before the memory is spent.


# A table as columns, whether its cells are text from a file or values from a DataFrame.


# From cells of text to numbers.

_MISSING = {
    "",
    *[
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
    ],
}
# What publishers write for a value that they lack or withhold, and spreadsheets for an error.
_WITHHELD = re.compile(
    r"[^\w<>≤≥]+|[(\[][a-z]{1,2}[)\]]|x+|n[./ ]?[acdpr]\.?|s[./]d\.?|k\. ?a\."
    r"|#(?!formula)[a-z/0]+[!?]?"
    r"|suppressed|unreliable|withheld|confidential|missing|masked|no data"
    r"|(data )?not (available|applicable|reported|published)|unavailable"
)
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
_FOOTNOTED = re.compile(r"(.*\d)(?: *([*†‡]+|[(\[][a-zA-Z]{1,2}[)\]])| +([eprEPR]))")
# Detection and the reader ask the same of a column, and a column never changes.
_numeric: WeakKeyDictionary[Column, bool] = WeakKeyDictionary()
_plain: WeakKeyDictionary[Column, dict[str, Floats | None]] = WeakKeyDictionary()
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_TRAILING_MINUS = re.compile(r"^(\d[\d.,]*)-$")
_POWERS = {"k": "e3", "M": "e6", "B": "e9"}
_SCALED = re.compile(r"([-−]?\d+(?:\.\d+)?)([kMB])")
_SIGN = re.compile(r"%|‰|(?:US|R|C|A|NZ)?\$|[€£¥₹]")


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_withheld(cell: str) -> bool:
    return _WITHHELD.fullmatch(cell.strip().casefold()) is not None


def _some_cells(column: Column) -> list[str]:
    """Return some cells that are not missing, if there are any."""
    for cells in (column.cells[:: 1 + column.cells.size // 200], None):
        cells = column.labels if cells is None else cells
        if found := [cell.strip() for cell in cells if not (is_missing(cell) or is_withheld(cell))]:
            return found
    return []


def is_empty(column: Column) -> bool:
    if not column.is_text:
        return bool(column.blank.all())
    return all(map(is_missing, column.cells[:20])) and all(map(is_missing, column.labels))


def _is_like_number(cell: str) -> bool:
    cell = _SIGN.sub("", found[1] if (found := _FOOTNOTED.fullmatch(cell)) else cell)
    fits = _SCALED.fullmatch(cell) or re.fullmatch(r"[^\w<>]*\d[\d\W]*([eE].?\d+)?", cell)
    return bool(fits) and not re.search(r"\d[-–/:]\d|\d\+|\d\.\d\d?\.\d", cell)


def looks_numeric(column: Column) -> bool:
    """Whether most cells are numbers, perhaps decorated. If so, a bad one is an error."""
    if not column.is_text:
        return column.cells.dtype.kind in "iuf"
    if column not in _numeric:
        cells = Counter(_some_cells(column))
        fits = [count for cell, count in cells.items() if _is_like_number(cell)]
        # A few marks may fill most of a column of numbers.
        varied = len(fits) >= max(5, 0.7 * len(cells))
        _numeric[column] = bool(fits) and (sum(fits) >= cells.total() / 2 or varied)
    return _numeric[column]


def is_number(cell: str, decimal: str) -> bool:
    return _NUMBERS[decimal].fullmatch(cell) is not None


def written(column: Column) -> Column:
    """Return the cells that are text. Those that have the type of a number are never parsed."""
    if not column.is_text:
        return column.take(np.zeros(0, np.intp)).as_text()
    return column if column.typed is None else column.take(np.isnan(column.typed))


def undecorated(column: Column, flagged: bool, dropped: Counter[str]) -> Column:
    """Drop flags, as in "6.4 u", and a sign such as % that all numbers have. Count both."""
    if not column.is_text or plain_numbers(column, ".") is not None:
        return column
    labels, uses = column.labels.copy(), np.bincount(column.codes)
    for index, written_as in enumerate(labels):
        label = labels[index] = _TRAILING_MINUS.sub(r"-\1", written_as.translate(_FULL_WIDTH))
        if found := (_FLAGGED if flagged else _FOOTNOTED).fullmatch(label):
            labels[index] = found[1]
            dropped[found[found.lastindex or 0]] += int(uses[index])
        elif not flagged and (found := _SCALED.fullmatch(label)):
            labels[index] = found[1] + _POWERS[found[2]]
    # Beside 12%, a bare 0.5 could be a half or half a percent.
    signs = {"".join(_SIGN.findall(label)) for label in labels if re.match(r"[^<>]*[1-9]", label)}
    if len(signs) == 1 and (sign := signs.pop()):
        dropped[sign] += 0
        labels = np.array(
            [re.sub(rf"\s*{re.escape(sign)}\s*", "", label) for label in labels], object
        )
    same = np.array_equal(labels, column.labels)
    return column if same else replace(column, cells=labels[column.codes])


def plain_numbers(column: Column, decimal: str) -> Floats | None:
    """Return the numbers in a column of text, if Python reads all its cells as they are."""
    known = _plain.setdefault(column, {})
    if decimal not in known:
        by_label = column.is_factorized
        cells = column.labels if by_label else column.cells
        known[decimal], whole = None, "\0".join(cells)
        if cells.size and "_" not in whole and _MARKS[decimal] not in whole:
            if decimal == ",":
                cells = np.array(whole.replace(",", ".").split("\0"), object)
            for gaps in ((), ("", "NA", "..", ":")):
                with contextlib.suppress(ValueError):
                    for gap in gaps:
                        cells = np.where(cells == gap, "nan", cells)
                    known[decimal] = cells.astype(float)[column.codes if by_label else slice(None)]
                    break
    return known[decimal]


def _parsed(column: Column, decimal: str, marks: Collection[str]) -> Floats:
    if (plain := plain_numbers(column, decimal)) is not None:
        return plain
    spelling = str.maketrans(decimal + "−", ".-", _MARKS[decimal] + _GROUPING)
    found = np.full(column.labels.size, np.nan)
    for index, label in enumerate(column.labels):
        if label in marks:
            continue
        if is_number(label, decimal):
            found[index] = float(label.translate(spelling))
        elif not is_missing(label):
            raise InputError(
                f"{quote(label)} on line {column.line_of(index)}, column {quote(column.name)}, is "
                f"not a plain number. Correct it, or pass na_values={[label]!r} to make it a gap."
            )
    return found[column.codes]


def numbers(column: Column, decimal: str, marks: Collection[str] = ()) -> Floats:
    """`marks` stand for a missing value, beside the usual ones."""
    if column.cells.dtype.kind in "iuf":
        found = column.cells.astype(float)
    elif (column := column.as_text()).typed is None:
        found = _parsed(column, decimal, marks)
    else:
        found = column.typed.copy()
        found[np.isnan(found)] = _parsed(written(column), decimal, marks)
    codes = [float(mark) for mark in marks if re.fullmatch(r"-?\d+(\.\d*)?", mark)]
    return np.where(np.isin(found, codes), np.nan, found) if codes else found
