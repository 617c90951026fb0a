"""Detects a file's encoding and separator, and the frame around its table."""

from __future__ import annotations

import codecs
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from xr_mfaspca._tables import text
from xr_mfaspca._tables.detection import header_rows
from xr_mfaspca._tables.detection.joins import MapKeys
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import PER_FILE, TableOptions
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.sources import FramePart, Part, TextPart

_MARKS = {  # UTF-32's marks start like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = [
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
    "cp949",
]


def _code_page(raw: bytes, labels: Collection[str]) -> str:
    """Return the code page under which the most of the map's labels appear."""
    marked = [label.casefold() for label in labels if not label.isascii()][:200]
    found = {}
    for encoding in _LEGACY:
        try:
            folded = raw.decode(encoding).casefold()
        except UnicodeDecodeError:
            continue
        found[encoding] = sum(label in folded for label in marked)
    return max(found, key=found.__getitem__, default="latin-1")


def _encoding(part: TextPart, keys: MapKeys | None, log: Log) -> str:
    raw = part.raw
    if marked := next((known for mark, known in _MARKS.items() if raw.startswith(mark)), None):
        return marked
    if raw[:200].count(0) > len(raw[:200]) / 4:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        raw.isascii() or raw.decode()
    except UnicodeDecodeError:
        encoding = _code_page(raw, keys.words if keys else ())
        log.warn_once(
            "encoding",
            f"{part.name} is not UTF-8, and was read as {encoding}. If labels look wrong, give "
            "encoding=.",
        )
        return encoding
    return "utf-8"


def _separator(whole: str) -> str:
    """Pick the separator that gives the most rows of one width, of at least three columns."""
    head = "\n".join(whole[:200_000].split("\n", 500)[:-1]) if len(whole) > 200_000 else whole

    def regularity(separator: str, least: int = 3) -> tuple[int, bool]:
        widths = Counter(len(row) for row in text.rows_of(head, separator) if any(row))
        rows = max((count for width, count in widths.items() if width >= least), default=0)
        return rows, separator != ","  # commas may be decimal commas, or join Eurostat's keys

    best, lines = max(",;\t|", key=regularity), head.count("\n")
    if regularity(best)[0] > lines / 4:
        return best
    pair = max(",;\t", key=lambda separator: regularity(separator, 2))  # a region and a value
    if regularity(pair, 2)[0] > 0.8 * lines:
        return pair
    return " " if regularity(" ")[0] > 0.8 * lines > 0 else best


def _of_part(part: Part, keys: MapKeys | None, options: TableOptions, log: Log) -> TableOptions:
    if isinstance(part, FramePart):
        return options
    if isinstance(part, TextPart):
        encoding = options.encoding or _encoding(part, keys, log)
        with part.parsing():
            sep = options.sep or _separator(part.text(encoding))
        options = replace(options, encoding=encoding, sep=sep)
    return header_rows.with_frame(part, keys, options, log)


def cells_in(path: Path) -> NDArray[Any]:
    """Return the rows of a CSV file as text. Its encoding and separator are detected."""
    part = TextPart(path.name, path.read_bytes)
    encoding = _encoding(part, None, Log())
    with part.parsing():
        grid = text.split(part.text(encoding), _separator(part.text(encoding)), path.name)
    return grid.cells[grid.filled]


def one_or_each(values: dict[str, Any]) -> Any:
    first, *others = values.values()
    if all(other == first for other in others):
        return first
    return {label: value for label, value in values.items() if value not in (None, "infer")}


def with_file_options(reader: Reader, keys: MapKeys | None, options: TableOptions) -> TableOptions:
    source, log = reader.source, reader.log
    each = {
        label: _of_part(part, keys, options.of_file(label), log)
        for label, part in source.parts(options.sheet).items()
    }
    found = {
        name: one_or_each({label: getattr(own, name) for label, own in each.items()})
        for name in PER_FILE
    }
    return replace(options, names=next(iter(each.values())).names, **found)
