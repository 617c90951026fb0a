"""A table as columns of cells, and the limits on its size."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import InputError, listing, suggestion
from xr_mfaspca._math.arrays import Bools, Floats, Ints

# The largest table that is read. Each limit is checked before the memory is spent.
MAX_BYTES = 10**9  # of text or of a workbook, unpacked
MAX_CELLS = 10**8
_CHUNK_BYTES = 2**24
_REMEDY = "Cut it down to the rows and columns that you need, or pass it as a DataFrame."


def check_bytes(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} is too large: unpacked, it is over the limit of {MAX_BYTES / 1e9:g} GB. "
            f"{_REMEDY}"
        )


def check_cells(rows: int, columns: int, name: str) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} is too large: {rows:,} rows by {columns:,} columns are over the limit of "
            f"{MAX_CELLS:,} cells. {_REMEDY}"
        )


def is_mostly_padding(rows: int, columns: int, filled: int) -> bool:
    """Whether a stray cell or line makes the rectangle around a table far larger than the table."""
    return rows * columns > max(MAX_CELLS // 20, 20 * filled)


def read_compressed(open_stream: Callable[[], IO[bytes]], name: str) -> bytes:
    """Return the bytes of a compressed file, after measuring them: its header may lack the size."""
    with open_stream() as stream:
        first = stream.read(_CHUNK_BYTES)
        size = len(first)
        check_bytes(size, name)
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            check_bytes(size, name)
    if size == len(first):
        return first
    with open_stream() as stream:
        return stream.read()


def cell_text(cell: object) -> str:
    """Spell a cell or a header as a file would hold it."""
    if isinstance(cell, str):
        return cell
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and abs(float(cell)) < 2**53 and not cell % 1:
        return str(int(cell))
    return labels.label_text(cell).removesuffix(" 00:00:00")


def cell_number(cell: object) -> float:
    """Return the number in a cell that has the type of one, else NaN."""
    number = isinstance(cell, int | float | np.number | Decimal) and not isinstance(cell, bool)
    return float(cell) if number else np.nan  # type: ignore[arg-type]


def _strip_labels(codes: Ints, labels: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """Strip the spaces around the labels, and merge the labels that become equal."""
    new_codes, stripped = pd.factorize(np.array([label.strip() for label in labels], object))
    return codes if stripped.size == labels.size else new_codes[codes], stripped


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table. `codes` gives each row's position in `labels`, the distinct cells."""

    name: str
    cells: NDArray[Any]  # text as objects; or numbers, or dates
    lines: Ints  # each row's line in the file, for messages
    typed: Floats | None = None  # among text, the cells that a workbook or frame holds as numbers
    parts: tuple[str, ...] = ()  # the cells of a header of several rows

    def with_codes(self, codes: NDArray[Any], labels: NDArray[Any]) -> Column:
        """Store known `codes` into `labels`, which is quicker than to hash every cell again."""
        codes, used = pd.factorize(codes, size_hint=1024)
        self.__dict__["_factors"] = _strip_labels(codes, labels[used])
        return self

    def take(self, rows: Bools | Ints) -> Column:
        typed = None if self.typed is None else self.typed[rows]
        taken = replace(self, cells=self.cells[rows], lines=self.lines[rows], typed=typed)
        known = self.is_text and self.is_factorized
        return taken.with_codes(self.codes[rows], self.labels) if known else taken

    @property
    def is_factorized(self) -> bool:
        return "_factors" in self.__dict__

    @cached_property
    def texts(self) -> list[str]:
        """The labels, spelled out."""
        return list(self.labels) if self.is_text else list(map(cell_text, pd.Index(self.labels)))

    def as_text(self) -> Column:
        """Return the column with text in every cell. The exact numbers are kept in `typed`."""
        if self.is_text:
            return self
        typed = self.cells.astype(float) if self.cells.dtype.kind in "iuf" else None
        texts = np.array(self.texts, object)
        return replace(self, cells=texts[self.codes], typed=typed).with_codes(self.codes, texts)

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "O"

    @cached_property
    def _factors(self) -> tuple[Ints, NDArray[Any]]:
        # Text has no NaN. The default hash table is as long as the column, and slow to clear.
        codes, labels = pd.factorize(self.cells, use_na_sentinel=self.is_text, size_hint=1024)
        return _strip_labels(codes, labels) if self.is_text else (codes, labels)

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
        """Return the first line of the file that holds the label with this code."""
        return int(self.lines[np.argmax(self.codes == label)])

    def first_rows(self, groups: Ints) -> Ints:
        """Return the first row of each group. Groups are numbered from 0 without a break."""
        first = np.zeros(groups.max() + 1, np.intp)
        first[groups[::-1]] = np.arange(groups.size)[::-1]
        return first

    def varies_within(self, groups: Ints) -> bool:
        """Whether any group of rows holds two different cells."""
        first = self.first_rows(groups)[groups]
        if self.cells.dtype.kind in "iuf":
            before = self.cells[first]
            return bool(((self.cells != before) & ~(pd.isna(self.cells) & pd.isna(before))).any())
        if self.is_text:  # a few rows usually show a difference, and are quick to compare
            pairs = zip(self.cells[-200:], self.cells[first[-200:]], strict=True)
            if any(ours.strip() != theirs.strip() for ours, theirs in pairs):
                return True
        return bool((self.codes != self.codes[first]).any())


def combination_codes(columns: Iterable[Column]) -> Ints:
    """Return a code for each row, shared by the rows that are equal in all these columns."""
    first, *others = columns
    codes = first.codes
    for column in others:
        codes = _renumber(codes * column.labels.size + column.codes)
    return codes


def _renumber(codes: Ints) -> Ints:
    """Number codes from 0 in the order in which they first appear."""
    if codes.max(initial=0) < 4 * codes.size and np.bincount(codes).max() == 1:  # all codes differ
        return np.arange(codes.size)
    return pd.factorize(codes)[0]


def concatenate_columns(name: str, columns: Sequence[Column]) -> Column:
    """Put columns below each other. Unless all hold numbers or all dates, the result is text."""
    kinds = {column.cells.dtype.kind for column in columns}
    if not (kinds <= set("iuf") or kinds == {"M"}):
        columns = [column.as_text() for column in columns]
    typed = None
    if any(column.typed is not None for column in columns):
        numbers = [np.full(c.cells.size, np.nan) if c.typed is None else c.typed for c in columns]
        typed = np.concatenate(numbers)
    cells = np.concatenate([column.cells for column in columns])
    lines = np.concatenate([column.lines for column in columns])
    return Column(name, cells, lines, typed, columns[0].parts)


def constant_column(name: str, label: str, lines: Ints) -> Column:
    return Column(name, np.full(lines.size, label, object), lines)


@dataclass(frozen=True)
class Table:
    """The columns of a file or a DataFrame, before they are given their roles."""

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

    def find_columns(self, *wanted: object) -> list[Column]:
        """Return the columns with any of these names, in the order of the names."""
        keys = dict.fromkeys(labels.normalise(name) for name in wanted if name is not None)
        return [item for key in keys for item in self.columns if labels.normalise(item.name) == key]

    def column(self, name: str, argument: str) -> Column:
        """Return the column that the user named in `argument`, or raise an error."""
        found = [item for item in self.columns if item.name == name] or self.find_columns(name)
        if len(found) != 1:
            raise InputError(
                f"{argument}= names {name!r}, but the table has no such column."
                f"{suggestion(name, self.names)} Its columns are {listing(self.names, most=20)}."
            )
        return found[0]

    def require_columns(self, wanted: Iterable[str] | None, argument: str) -> list[Column]:
        """Return the columns that the user named in `argument`. All of them must exist."""
        return [self.column(name, argument) for name in wanted or ()]

    def excluded_columns(self, wanted: Iterable[str] | None) -> list[Column]:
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
