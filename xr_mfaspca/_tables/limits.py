"""The largest table that is read. Each limit is checked before the memory is spent."""

from __future__ import annotations

from collections.abc import Callable
from typing import IO

from xr_mfaspca._errors import InputError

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
