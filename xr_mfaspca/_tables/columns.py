"""A table as columns, whether its cells are text from a file or values from a DataFrame."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing, suggestion
from xr_mfaspca._math.arrays import Bools, Ints
from xr_mfaspca._tables.options import option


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
    return names.text(cell).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: NDArray[Any]  # text as objects; or numbers, or dates
    lines: Ints

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "O"

    @cached_property
    def _factors(self) -> tuple[Ints, NDArray[Any]]:
        # Text has no NaN. The default hash table is as long as the column, and slow to clear.
        codes, labels = pd.factorize(self.cells, use_na_sentinel=self.is_text, size_hint=1024)
        if self.is_text:
            again, labels = pd.factorize(np.array([label.strip() for label in labels], object))
            codes = again[codes]
        return codes, labels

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
        codes = pd.factorize(codes * column.labels.size + column.codes)[0]
    return codes


@dataclass(frozen=True)
class Table:
    columns: tuple[Column, ...]
    separator: str = ","
    shapes: Any = None  # a GeoSeries with a shape per row
    flagged: bool = False  # as Eurostat's: the headers are points, and values may carry flags

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def called(self, *wanted: object) -> list[Column]:
        """Return the columns with any of these names, in the order of the names."""
        keys = dict.fromkeys(names.relaxed(name) for name in wanted if name is not None)
        return [item for key in keys for item in self.columns if names.relaxed(item.name) == key]

    def column(self, name: str, argument: str) -> Column:
        found = [item for item in self.columns if item.name == name] or self.called(name)
        if len(found) != 1:
            raise InputError(
                f"{option(argument)} names {name!r}, but the table has no such column."
                f"{suggestion(name, self.names)} Its columns are {listing(self.names, most=20)}."
            )
        return found[0]

    def take(self, rows: Bools) -> Table:
        columns = tuple(
            Column(item.name, item.cells[rows], item.lines[rows]) for item in self.columns
        )
        return replace(
            self, columns=columns, shapes=None if self.shapes is None else self.shapes[rows]
        )
