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
from xr_mfaspca._tables.grid import Grid

LEAST_BYTES = 500_000
_SAMPLE = 300  # lines from each end
_GAPS = ["", "NA", "NaN", "nan", "..", ":"]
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


def _holds_numbers(cells: NDArray[np.object_], separator: str) -> bool:
    """Whether these are numbers whose spelling need not be kept, and has one reading."""
    different = set(cells) - set(_GAPS)
    dotted = [cell for cell in different if "." in cell]
    return (
        bool(different)
        and all(map(_PLAIN.fullmatch, different))
        and not all(re.fullmatch(r"[12]\d{3}\.[01]\d", cell) for cell in different)  # months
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
            if name.casefold() not in as_text and _holds_numbers(cells, separator):
                del kinds[at]
        numeric = [at for at in range(len(header)) if at not in kinds]
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=separator,
                header=0,
                names=range(len(header)),
                dtype=kinds,
                na_values=dict.fromkeys(numeric, _GAPS),
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except (OverflowError, ValueError):
            return None
        if len(frame) != lines.size or any(frame[at].dtype.kind not in "if" for at in numeric):
            return None
        whole = [at for at in numeric if "." not in "".join(sample.cells[1:, at])]
        if separator != "," and any((frame[at].dropna() % 1).any() for at in whole):
            return None  # a point that the sample lacks may be one of thousands
        columns = [Column(name, frame[at].to_numpy(), lines) for at, name in enumerate(header)]
        if {"", header[0]} & set(columns[0].labels):  # an empty line, or the header again
            return None
        return Table(tuple(columns), separator, from_text=True)
