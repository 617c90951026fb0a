"""A short cut for large text tables that have nothing odd about them: pandas reads the numbers."""

from __future__ import annotations

import io
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import limits, text
from xr_mfaspca._tables.columns import Column, Table
from xr_mfaspca._tables.grid import Grid, counts_rows

LEAST_BYTES = 500_000
_SAMPLE = 300  # lines from each end
_GAPS = ["", "NA", "NaN", "nan", "..", ":"]
_YEARS, _YEAR = ("year", "time", "time_period", "t"), re.compile(r"[12]\d{3}")
_PLAIN = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")


def _line_ends(content: bytes, separator: str) -> Ints | None:
    """Return where each line ends, if all have the same number of cells."""
    codes = np.frombuffer(content, np.uint8)
    marks = np.flatnonzero((codes == ord(separator)) | (codes == ord("\n")))
    if b'"' in content:
        quoted = np.searchsorted(np.flatnonzero(codes == ord('"')), marks) % 2 == 1
        if (codes[marks[quoted]] == ord("\n")).any():
            return None
        marks = marks[~quoted]
    ends = np.flatnonzero(codes[marks] == ord("\n"))
    regular = ends.size > 2 * _SAMPLE and (np.diff(ends) == ends[0] + 1).all()
    return marks[ends] if regular else None


def _holds_values(cells: NDArray[np.object_], separator: str) -> bool:
    """Whether these are measurements, whose spelling need not be kept and has one reading."""
    different = set(cells) - set(_GAPS)
    dotted = [cell for cell in different if "." in cell]
    return (
        len(different) > len(cells) / 4
        and all(map(_PLAIN.fullmatch, different))
        and (separator == "," or not dotted or any(cell[-4:-3] != "." for cell in dotted))
    )


@dataclass(frozen=True)
class RegularText:
    """Text whose lines all have the same number of cells."""

    content: bytes
    n_lines: int
    sample: Grid  # the first and the last lines

    @classmethod
    def of(cls, whole: str, separator: str, name: str) -> RegularText | None:
        if len(whole) < LEAST_BYTES or separator == " ":
            return None
        content = whole.encode() + b"\n" * (not whole.endswith("\n"))
        if (ends := _line_ends(content, separator)) is None:
            return None
        both_ends = content[: ends[_SAMPLE]] + content[ends[-_SAMPLE] :]
        sample = text.split(both_ends.decode(), separator, name)
        limits.check_cells(ends.size, sample.cells.shape[1], name)
        return cls(content, ends.size, sample)

    def table(self, as_text: Collection[str]) -> Table | None:
        """Return None if the table needs a closer look. `as_text` names columns of labels."""
        sample, separator = self.sample, str(self.sample.separator)
        header, lines = sample.row(0), np.arange(2, self.n_lines + 1)
        if not all(header[1:]):
            return None
        kinds: dict[int, type] = dict.fromkeys(range(len(header)), object)
        for at, name in list(enumerate(header))[1:]:
            cells = sample.cells[1:, at]
            if name.casefold() in _YEARS and all(map(_YEAR.fullmatch, cells)):
                kinds[at] = int
            elif name.casefold() not in as_text and _holds_values(cells, separator):
                numbering = counts_rows(Column(name, cells[: _SAMPLE - 1], lines), unbroken=True)
                kinds[at] = object if numbering else float
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=separator,
                header=0,
                names=range(len(header)),
                dtype=kinds,
                na_values={at: _GAPS for at in kinds if kinds[at] is float},
                keep_default_na=False,
                skipinitialspace=True,
            )
        except (OverflowError, ValueError):
            return None
        if len(frame) != lines.size:
            return None
        columns = [Column(name, frame[at].to_numpy(), lines) for at, name in enumerate(header)]
        if {"", header[0]} & set(columns[0].labels):  # an empty line, or the header again
            return None
        return Table(tuple(columns), separator, from_text=True)
