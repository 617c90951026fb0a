"""From a text file's bytes to a grid of cells, given its encoding and its separator."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from xr_mfaspca._errors import InputError
from xr_mfaspca._tables import limits
from xr_mfaspca._tables.grid import Grid


def decoded(raw: bytes, name: str, encoding: str) -> str:
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError:
        raise InputError(f"{name} is not {encoding} text. Give its encoding=.") from None
    if "\0" in text:
        raise InputError(
            f"{name} has NUL bytes, so it is not CSV text. If it is a spreadsheet, a map or an "
            "archive, give it its usual ending, such as .xlsx, .gpkg or .zip. Read any other "
            "format with pandas, and pass the DataFrame."
        )
    if "\r" in text and text.count("\r") != text.count("\r\n"):
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\x1a", "")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))


def rows_of(text: str, separator: str) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m) +(?=\r?$)", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def split(text: str, separator: str, name: str) -> Grid:
    """pandas splits quickly, but pads short rows in silence, so the csv module measures them."""
    reader = rows_of(text, separator)
    widths = np.fromiter(map(len, reader), np.intp)
    width = int(widths.max(initial=0))
    if limits.is_mostly_padding(widths.size, width, int(widths.sum())):
        raise InputError(
            f"Row {widths.argmax() + 1:,} of {name} has {width:,} cells, where most rows have "
            f"{int(np.median(widths))}. Correct or delete that line, or give the right sep=."
        )
    limits.check_cells(widths.size, width, name)
    one_line_each = reader.line_num == widths.size  # type: ignore[attr-defined]
    if width and one_line_each and widths.size > 1000 and separator != " ":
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
    cells, lines, reader = np.full((widths.size, width), "", object), [], rows_of(text, separator)
    for index, row in enumerate(reader):
        cells[index, : len(row)] = row
        lines.append(reader.line_num)  # type: ignore[attr-defined]
    return Grid(cells, widths, np.array(lines, np.intp), separator)
