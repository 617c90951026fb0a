"""A short cut for large text tables that have nothing odd about them: pandas reads the numbers."""

from __future__ import annotations

import io
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import text
from xr_mfaspca._tables.columns import Column, Table
from xr_mfaspca._tables.grid import counts_rows, is_bare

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


def _holds_values(cells: NDArray[np.object_], separator: str, labels: set[str]) -> bool:
    """Whether these are measurements, whose spelling need not be kept and has one reading."""
    different = set(cells) - set(_GAPS)
    dotted = [cell for cell in different if "." in cell]
    return (
        len(different) > len(cells) / 4
        and all(map(_PLAIN.fullmatch, different))
        and not different <= labels
        and (separator == "," or not dotted or any(cell[-4:-3] != "." for cell in dotted))
    )


def regular_table(
    whole: str, separator: str, known: Collection[str], labels: Collection[str]
) -> Table | None:
    """Return None if the table needs a closer look. `known` columns and the first stay text."""
    if len(whole) < LEAST_BYTES:
        return None
    content = whole.encode() + b"\n" * (not whole.endswith("\n"))
    if (ends := _line_ends(content, separator)) is None:
        return None
    both_ends = content[: ends[_SAMPLE]] + content[ends[-_SAMPLE] :]
    sample = text.split(both_ends.decode(), separator)
    header, of_map = [" ".join(cell.split()) for cell in sample.row(0)], set(labels)
    if not is_bare(sample, known):
        return None
    valued = [
        at
        for at, name in enumerate(header)
        if at and name.casefold() not in known
        if _holds_values(sample.cells[1:, at], separator, of_map)
        if not counts_rows(Column(name, sample.cells[1:_SAMPLE, at], ends), unbroken=True)
    ]
    kinds: dict[int, type] = {}
    for at, name in enumerate(header):
        kinds[at] = float if at in valued else object
        if at and name.casefold() in _YEARS and all(map(_YEAR.fullmatch, sample.cells[1:, at])):
            kinds[at] = int
    try:
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            header=0,
            names=range(len(header)),
            dtype=kinds,
            na_values=dict.fromkeys(valued, _GAPS),
            keep_default_na=False,
            skipinitialspace=True,
        )
    except (OverflowError, ValueError):
        return None
    if len(frame) != ends.size - 1:
        return None
    lines = np.arange(2, ends.size + 1)
    columns = [Column(name, frame[at].to_numpy(), lines) for at, name in enumerate(header)]
    if {"", header[0]} & set(columns[0].labels):  # an empty line, or the header again
        return None
    return Table(tuple(columns), separator)
