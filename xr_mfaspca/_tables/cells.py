"""A table as columns of cells, and how the text of a cell becomes a number."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import IO, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import InputError, listing, quote, suggestion
from xr_mfaspca._math.arrays import Bools, Floats, Ints

# The largest table that is read. Each limit is checked before the memory is spent.

MOST_BYTES = 10**9  # of text or of a workbook, unpacked
MOST_CELLS = 10**8
_CHUNK = 2**24
_REMEDY = "Cut it down to the rows and columns that you need, or pass it as a DataFrame."


def check_bytes(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} is too large: unpacked, it is over the limit of {MOST_BYTES / 1e9:g} GB. "
            f"{_REMEDY}"
        )


def check_cells(rows: int, columns: int, name: str) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{name} is too large: {rows:,} rows by {columns:,} columns are over the limit of "
            f"{MOST_CELLS:,} cells. {_REMEDY}"
        )


def is_mostly_padding(rows: int, columns: int, filled: int) -> bool:
    """Whether a stray cell or line makes the rectangle around a table far larger than the table."""
    return rows * columns > max(MOST_CELLS // 20, 20 * filled)


def unpacked(opened: Callable[[], IO[bytes]], name: str) -> bytes:
    """Measure a compressed stream without keeping it, since its header may not tell its size."""
    with opened() as stream:
        first = stream.read(_CHUNK)
        check_bytes(size := len(first), name)
        while chunk := stream.read(_CHUNK):
            check_bytes(size := size + len(chunk), name)
    if size == len(first):
        return first
    with opened() as stream:
        return stream.read()


# A table as columns, whether its cells are text from a file or values from a DataFrame.


def cell_text(cell: object) -> str:
    """Spell a cell or a header as a file would hold it."""
    if isinstance(cell, str):
        return cell
    if pd.isna(cell) is True:
        return ""
    if (
        isinstance(cell, float | np.floating)
        and float(cell).is_integer()
        and abs(float(cell)) < 2**53
    ):
        return str(int(cell))
    return labels.label_text(cell).removesuffix(" 00:00:00")


def cell_number(cell: object) -> float:
    """Return the number in a cell that has the type of one, else NaN."""
    number = isinstance(cell, int | float | np.number | Decimal) and not isinstance(cell, bool)
    return float(cell) if number else np.nan  # type: ignore[arg-type]


def _stripped(codes: Ints, labels: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    again, bare = pd.factorize(np.array([label.strip() for label in labels], object))
    return codes if bare.size == labels.size else again[codes], bare


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: NDArray[Any]  # text as objects; or numbers, or dates
    lines: Ints
    typed: Floats | None = None  # among text, the cells that a workbook or frame holds as numbers
    parts: tuple[str, ...] = ()  # the cells of a header of several rows

    def factorized(self, codes: NDArray[Any], labels: NDArray[Any]) -> Column:
        """Take over the cells' `codes` into `labels`, which is quicker than to hash each cell."""
        codes, used = pd.factorize(codes, size_hint=1024)
        self.__dict__["_factors"] = _stripped(codes, labels[used])
        return self

    def take(self, rows: Bools | Ints) -> Column:
        typed = None if self.typed is None else self.typed[rows]
        taken = replace(self, cells=self.cells[rows], lines=self.lines[rows], typed=typed)
        known = self.is_text and self.is_factorized
        return taken.factorized(self.codes[rows], self.labels) if known else taken

    @property
    def is_factorized(self) -> bool:
        return "_factors" in self.__dict__

    @cached_property
    def texts(self) -> list[str]:
        """The labels, spelled out."""
        return list(self.labels) if self.is_text else list(map(cell_text, pd.Index(self.labels)))

    def as_text(self) -> Column:
        if self.is_text:
            return self
        typed = self.cells.astype(float) if self.cells.dtype.kind in "iuf" else None
        texts = np.array(self.texts, object)
        return replace(self, cells=texts[self.codes], typed=typed).factorized(self.codes, texts)

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "O"

    @cached_property
    def _factors(self) -> tuple[Ints, NDArray[Any]]:
        # Text has no NaN. The default hash table is as long as the column, and slow to clear.
        codes, labels = pd.factorize(self.cells, use_na_sentinel=self.is_text, size_hint=1024)
        return _stripped(codes, labels) if self.is_text else (codes, labels)

    @property
    def codes(self) -> Ints:
        return self._factors[0]

    @property
    def labels(self) -> NDArray[Any]:
        """The different cells, in the order in which they first appear."""
        return self._factors[1]

    @property
    def blank(self) -> Bools:
        return (self.labels == "" if self.is_text else pd.isna(self.labels))[self.codes]

    def line_of(self, label: int) -> int:
        return int(self.lines[np.argmax(self.codes == label)])

    def firsts(self, groups: Ints) -> Ints:
        """Return the first row of each group. Groups are numbered from 0 without a break."""
        first = np.zeros(groups.max() + 1, np.intp)
        first[groups[::-1]] = np.arange(groups.size)[::-1]
        return first

    def varies_within(self, groups: Ints) -> bool:
        first = self.firsts(groups)[groups]
        if self.cells.dtype.kind in "iuf":
            before = self.cells[first]
            return bool(((self.cells != before) & ~(pd.isna(self.cells) & pd.isna(before))).any())
        if self.is_text:  # a few rows settle most columns, and spare the rest the factorising
            pairs = zip(self.cells[-200:], self.cells[first[-200:]], strict=True)
            if any(ours.strip() != theirs.strip() for ours, theirs in pairs):
                return True
        return bool((self.codes != self.codes[first]).any())


def combined(columns: Iterable[Column]) -> Ints:
    """Number the different combinations of some columns' labels."""
    first, *others = columns
    codes = first.codes
    for column in others:
        codes = _renumbered(codes * column.labels.size + column.codes)
    return codes


def _renumbered(codes: Ints) -> Ints:
    """Number codes from 0 in the order in which they first appear."""
    if codes.max(initial=0) < 4 * codes.size and np.bincount(codes).max() == 1:  # spare the hashing
        return np.arange(codes.size)
    return pd.factorize(codes)[0]


def end_to_end(name: str, columns: Sequence[Column]) -> Column:
    kinds = {column.cells.dtype.kind for column in columns}
    if not (kinds <= set("iuf") or kinds == {"M"}):
        columns = [column.as_text() for column in columns]
    typed = None
    if any(column.typed is not None for column in columns):
        typed = np.concatenate(
            [
                np.full(len(item.cells), np.nan) if item.typed is None else item.typed
                for item in columns
            ]
        )
    cells = np.concatenate([column.cells for column in columns])
    lines = np.concatenate([column.lines for column in columns])
    return Column(name, cells, lines, typed, columns[0].parts)


def constant(name: str, label: str, lines: Ints) -> Column:
    return Column(name, np.full(lines.size, label, object), lines)


@dataclass(frozen=True)
class Table:
    columns: tuple[Column, ...]
    separator: str = ","
    shapes: Any = None  # a GeoSeries with a shape per row
    flagged: bool = False  # as Eurostat's: the headers are points, and values may carry flags
    from_text: bool = False  # its labels are text, even where a short cut has read numbers
    origin: str | None = None  # of several sources, the column that names each row's source

    @property
    def lines(self) -> Ints:
        return self.columns[0].lines

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def called(self, *wanted: object) -> list[Column]:
        """Return the columns with any of these names, in the order of the names."""
        keys = dict.fromkeys(labels.relaxed(name) for name in wanted if name is not None)
        return [item for key in keys for item in self.columns if labels.relaxed(item.name) == key]

    def column(self, name: str, argument: str) -> Column:
        found = [item for item in self.columns if item.name == name] or self.called(name)
        if len(found) != 1:
            raise InputError(
                f"{argument}= names {name!r}, but the table has no such column."
                f"{suggestion(name, self.names)} Its columns are {listing(self.names, most=20)}."
            )
        return found[0]

    def named(self, wanted: Iterable[str] | None, argument: str) -> list[Column]:
        return [self.column(name, argument) for name in wanted or ()]

    def excluded(self, wanted: Iterable[str] | None) -> list[Column]:
        """Return the columns with these names, or under these cells of a header of several rows."""
        found, by_name = [], {item.name: item for item in self.columns}
        for name in wanted or ():
            if name in by_name:
                found.append(by_name[name])
            else:
                under = [item for item in self.columns if name in item.parts]
                found += under or [self.column(name, "exclude")]
        return found

    def without(self, taken: Iterable[Column]) -> list[Column]:
        used = {column.name for column in taken}
        return [column for column in self.columns if column.name not in used]

    def take(self, rows: Bools | Ints) -> Table:
        columns = tuple(column.take(rows) for column in self.columns)
        shapes = None if self.shapes is None else self.shapes.iloc[rows]
        return replace(self, columns=columns, shapes=shapes)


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
