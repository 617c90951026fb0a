"""From a text file's bytes to a grid of cells: its encoding and its separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._tables.grid import Grid
from xr_mfaspca._tables.options import option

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
    warn(
        f"{name} is not UTF-8, and was read as {best[0]}. If labels look wrong, give "
        f"{option('encoding')}."
    )
    return best[1]


def decoded(raw: bytes, name: str, encoding: str | None, labels: Collection[str]) -> str:
    """`labels` are those of the regions, which help to tell the code page."""
    encoding = encoding or next(
        (known for mark, known in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{name} is not {encoding} text. Give its {option('encoding')}."
            ) from None
        text = "\0" if b"\0" in raw else _legacy_text(raw, name, labels)
    if "\0" in text:
        raise InputError(
            f"{name} has NUL bytes, so it is not CSV text. If it is a spreadsheet, a map or an "
            "archive, give it its usual ending, such as .xlsx, .gpkg or .zip."
        )
    text = text.replace("\x1a", "")
    return (
        text if text.isascii() else unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    )


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def separator_of(text: str) -> str:
    """Pick the separator that gives the most rows of one width, of at least three columns."""
    head = "\n".join(text[:200_000].split("\n", 500)[:-1]) if len(text) > 200_000 else text

    def regularity(separator: str) -> tuple[int, bool]:
        widths = Counter(len(row) for row in _rows(head, separator) if any(row))
        rows = max((count for width, count in widths.items() if width >= 3), default=0)
        return rows, separator != ","  # commas may be decimal commas, or join Eurostat's keys

    return max(_SEPARATORS, key=regularity)


def split(text: str, separator: str) -> Grid:
    """pandas splits quickly, but pads short rows in silence, so the csv module measures them."""
    reader = _rows(text, separator)
    widths = np.fromiter(map(len, reader), np.intp)
    width = int(widths.max(initial=0))
    if width and reader.line_num == widths.size and widths.size > 1000:  # type: ignore[attr-defined]
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        if len(frame) == widths.size:
            return Grid(frame.to_numpy(), widths, np.arange(1, widths.size + 1), separator)
    cells, lines, reader = np.full((widths.size, width), "", object), [], _rows(text, separator)
    for index, row in enumerate(reader):
        cells[index, : len(row)] = row
        lines.append(reader.line_num)  # type: ignore[attr-defined]
    return Grid(cells, widths, np.array(lines, np.intp), separator)
