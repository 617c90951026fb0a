"""Turns the text of cells into numbers: decimal marks, marks for missing values, and flags."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._tables.options import TableOptions
from xr_mfaspca._tables.table import Column

_MISSING = {"", *"na n/a n.a. #n/a nan null none . .. ... … : - – — <na> (na) (d)".split()}  # noqa: SIM905
# What publishers write for a value that they lack or withhold, and spreadsheets for an error.
_WITHHELD = re.compile(
    r"[^\w<>≤≥]+|[(\[][a-z]{1,2}[)\]]|x+|n[./ ]?[acdpr]\.?|s[./]d\.?|k\. ?a\."
    r"|#(?!formula)[a-z/0]+[!?]?"
    r"|suppressed|unreliable|withheld|confidential|missing|masked|no data"
    r"|(data )?not (available|applicable|reported|published)|unavailable"
)
_GROUPING = " '’\u00a0\u202f\u2009"
_THOUSANDS_MARK = {".": ",", ",": "."}  # each decimal mark, and the grouping mark that goes with it
_NUMBERS = {
    decimal: re.compile(
        rf"[+\-−]?(([1-9]\d{{0,2}}([{group}{_GROUPING}]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"([eE][+\-]?\d+)?|[+\-]?(?i:inf(inity)?)",
        re.ASCII,
    )
    for decimal, group in _THOUSANDS_MARK.items()
}
_FLAGGED = re.compile(r"(:|.*\d) *([a-zA-Z@|]{1,6})")
_FOOTNOTED = re.compile(r"(.*\d)(?: *([*†‡]+|[(\[][a-zA-Z]{1,2}[)\]])| +([eprEPR]))")
# Detection and the reader ask the same of a column, and a column never changes.
_looks_numeric_cache: WeakKeyDictionary[Column, bool] = WeakKeyDictionary()
_plain_numbers_cache: WeakKeyDictionary[Column, dict[str, Floats | None]] = WeakKeyDictionary()
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_TRAILING_MINUS = re.compile(r"^(\d[\d.,]*)-$")
_POWERS = {"k": "e3", "M": "e6", "B": "e9"}
_SCALED = re.compile(r"([-−]?\d+(?:\.\d+)?)([kMB])")
_SIGN = re.compile(r"%|‰|(?:US|R|C|A|NZ)?\$|[€£¥₹]")


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_withheld(cell: str) -> bool:
    """Whether a cell holds a publisher's mark for a value that is secret or not available."""
    return _WITHHELD.fullmatch(cell.strip().casefold()) is not None


def _sample_cells(column: Column) -> list[str]:
    """Return a sample of the cells that are not missing. It is empty only if all are missing."""

    def present(cells: Iterable[str]) -> list[str]:
        return [cell.strip() for cell in cells if not (is_missing(cell) or is_withheld(cell))]

    return present(column.cells[:: 1 + column.cells.size // 200]) or present(column.labels)


def is_empty(column: Column) -> bool:
    if not column.is_text:
        return bool(column.blank.all())
    return all(map(is_missing, column.cells[:20])) and all(map(is_missing, column.labels))


def _is_like_number(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a unit or a footnote, and not a date or a range."""
    cell = _SIGN.sub("", found[1] if (found := _FOOTNOTED.fullmatch(cell)) else cell)
    fits = _SCALED.fullmatch(cell) or re.fullmatch(r"[^\w<>]*\d[\d\W]*([eE].?\d+)?", cell)
    return bool(fits) and not re.search(r"\d[-–/:]\d|\d\+|\d\.\d\d?\.\d", cell)


def looks_numeric(column: Column) -> bool:
    """Whether most cells are numbers. In such a column, a cell that is not a number is an error."""
    if not column.is_text:
        return column.cells.dtype.kind in "iuf"
    if column not in _looks_numeric_cache:
        cells = Counter(_sample_cells(column))
        number_counts = [count for cell, count in cells.items() if _is_like_number(cell)]
        # A few marks may fill most of a column of numbers.
        varied = len(number_counts) >= max(5, 0.7 * len(cells))
        _looks_numeric_cache[column] = bool(number_counts) and (
            sum(number_counts) >= cells.total() / 2 or varied
        )
    return _looks_numeric_cache[column]


def is_number(cell: str, decimal: str) -> bool:
    return _NUMBERS[decimal].fullmatch(cell) is not None


def text_cells(column: Column) -> Column:
    """Return the cells that are text. Those that have the type of a number are never parsed."""
    if not column.is_text:
        return column.take(np.zeros(0, np.intp)).as_text()
    return column if column.typed is None else column.take(np.isnan(column.typed))


def strip_flags_and_signs(column: Column, flagged: bool, dropped: Counter[str]) -> Column:
    """Drop flags, as in "6.4 u", and a sign such as % that all the numbers have.

    `dropped` receives the count of each flag, and the sign with a count of 0. `flagged` is whether
    the table is in Eurostat's format, where any letters after a number are flags.
    """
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
    cache = _plain_numbers_cache.setdefault(column, {})
    if decimal not in cache:
        by_label = column.is_factorized
        cells = column.labels if by_label else column.cells
        cache[decimal], all_text = None, "\0".join(cells)
        if cells.size and "_" not in all_text and _THOUSANDS_MARK[decimal] not in all_text:
            if decimal == ",":
                cells = np.array(all_text.replace(",", ".").split("\0"), object)
            for gaps in ((), ("", "NA", "..", ":")):
                with contextlib.suppress(ValueError):
                    for gap in gaps:
                        cells = np.where(cells == gap, "nan", cells)
                    cache[decimal] = cells.astype(float)[column.codes if by_label else slice(None)]
                    break
    return cache[decimal]


def _parse_text(column: Column, decimal: str, marks: Collection[str]) -> Floats:
    """Parse a column of text. A cell that is neither a number nor missing is an error."""
    if (plain := plain_numbers(column, decimal)) is not None:
        return plain
    spelling = str.maketrans(decimal + "−", ".-", _THOUSANDS_MARK[decimal] + _GROUPING)
    values = np.full(column.labels.size, np.nan)
    for index, label in enumerate(column.labels):
        if label in marks:
            continue
        if is_number(label, decimal):
            values[index] = float(label.translate(spelling))
        elif not is_missing(label):
            raise InputError(
                f"{quote(label)} on line {column.line_of(index)}, column {quote(column.name)}, is "
                f"not a plain number. Correct it, or pass na_values={[label]!r} to make it a gap."
            )
    return values[column.codes]


def as_integers_if_whole(values: Floats) -> Floats | Ints:
    whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if whole else values


def read_numbers(column: Column, options: TableOptions) -> Floats:
    return parse_numbers(column, options.decimal or ".", options.na_values or ())


def parse_numbers(column: Column, decimal: str, marks: Collection[str] = ()) -> Floats:
    """Return a column's numbers, with NaN for the usual marks of missing values and for `marks`."""
    if column.cells.dtype.kind in "iuf":
        values = column.cells.astype(float)
    elif (column := column.as_text()).typed is None:
        values = _parse_text(column, decimal, marks)
    else:
        values = column.typed.copy()
        values[np.isnan(values)] = _parse_text(text_cells(column), decimal, marks)
    codes = [float(mark) for mark in marks if re.fullmatch(r"-?\d+(\.\d*)?", mark)]
    return np.where(np.isin(values, codes), np.nan, values) if codes else values
