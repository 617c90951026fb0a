"""From a file's bytes to a header and rows of text: encoding, separator, titles and notes."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from xr_mfaspca._errors import InputError, listing, quote, warn

_MARKS = {  # UTF-32's marks start like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
)
_SEPARATORS = ",;\t|"


def _legacy_text(raw: bytes, name: str, labels: Collection[str]) -> str:
    """Decode with the code page under which the most of the known labels appear."""
    marked = [label.casefold() for label in labels if not label.isascii()][:200]
    best = ("latin-1", raw.decode("latin-1"), -1)
    for encoding in _LEGACY:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        folded = text.casefold()
        if (found := sum(label in folded for label in marked)) > best[2]:
            best = (encoding, text, found)
    warn(f"{name} is not UTF-8, and was read as {best[0]}. If labels look wrong, give --encoding.")
    return best[1]


def _text(path: Path, encoding: str | None, labels: Collection[str]) -> str:
    raw = path.read_bytes()
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path.name} is not {encoding} text. Give its --encoding.") from None
        text = "\0" if b"\0" in raw else _legacy_text(raw, path.name, labels)
    if "\0" in text:
        raise InputError(
            f"{path.name} is not netCDF or Zarr, and has NUL bytes, so it is not CSV text either. "
            "If it is a spreadsheet or an archive, save or unpack it as CSV."
        )
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a]", "", text))


def _rows(text: str, separator: str) -> dict[int, list[str]]:
    """Return the rows that are not empty, by line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return {line: row for line, row in rows if any(row)}


def _separator(text: str) -> str:
    """Pick the separator that gives the most rows of one width, of at least three columns."""

    def regularity(separator: str) -> tuple[int, bool]:
        widths = Counter(len(row) for row in _rows(text[:100_000], separator).values())
        rows = max((count for width, count in widths.items() if width >= 3), default=0)
        return rows, separator != ","  # commas may be decimal commas

    return max(_SEPARATORS, key=regularity)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _header_line(rows: dict[int, list[str]], known: Collection[str], name: str) -> int:
    """Find the header below any title: the first full row, preferably with a known name in it."""
    width = max(map(_filled, list(rows.values())[-50:]), default=0)
    full = [
        line
        for line, row in list(rows.items())[:50]
        if _filled(row) >= 3 and not row[0].startswith("#")
    ]
    named = [line for line in full if any(cell.casefold() in known for cell in rows[line])]
    lines = named or [line for line in full if _filled(rows[line]) >= width - 1] or full
    if not lines:
        raise InputError(
            f"{name} has no table of at least three columns: region, t and a value. Separate "
            "the columns with commas, semicolons or tabs."
        )
    return lines[0]


def read_cells(
    path: Path, encoding: str | None, known: Collection[str], labels: Collection[str]
) -> tuple[pd.DataFrame, str]:
    """Return the table as text, indexed by line number, and its separator.

    `known` are column names to look for, in lower case, and `labels` are region labels.
    """
    text = _text(path, encoding, labels)
    try:
        separator = _separator(text)
        rows = _rows(text, separator)
    except csv.Error as error:
        raise InputError(
            f"{path.name} is not valid CSV ({error}). Check for an unclosed quote."
        ) from None
    start = _header_line(rows, known, path.name)
    header = rows[start]
    body = {line: row for line, row in rows.items() if line > start and row != header}
    notes = []
    while body and _filled(body[last := next(reversed(body))]) == 1:
        notes.append(last)
        del body[last]
    if notes:
        warn(f"Skipped the note below the table in {path.name}, from line {notes[-1]}.")
    if not body:
        raise InputError(f"{path.name} has a header but no rows. Check that it was saved whole.")

    width = max(index for index, name in enumerate(header) if name) + 1
    for line, row in body.items():
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"Line {line} of {path.name} has {len(row)} cells, but the header on line {start} "
                f"has {width}. Complete or delete the line, and put quotes around any cell that "
                f"contains {quote(separator)}."
            )
    table = pd.DataFrame(
        [row[:width] for row in body.values()], list(body), header[:width], dtype=object
    )
    unnamed = table.loc[:, table.columns == ""]
    for _, column in unnamed.items():
        if column.any() and not (column.is_unique and column.str.isdigit().all()):  # row numbers
            raise InputError(f"A column of {path.name} has no name on line {start}. Give it one.")
    table = table.loc[:, table.columns != ""]
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()])
        raise InputError(f"{path.name} has two columns called {repeated}. Rename or delete one.")
    return table, separator
