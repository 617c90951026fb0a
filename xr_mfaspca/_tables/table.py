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
