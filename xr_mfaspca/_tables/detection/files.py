"""Detects a file's sheet, encoding and separator."""

from __future__ import annotations

import codecs
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from xr_mfaspca._errors import listing, quote
from xr_mfaspca._tables import text
from xr_mfaspca._tables.detection import header_rows
from xr_mfaspca._tables.detection.joins import MapKeys
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import PER_FILE, TableOptions
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.sources import Container, FramePart, Part, SheetPart, TextPart
from xr_mfaspca._tables.words import plain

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


def _with_tables(sheets: dict[str, Part], keys: MapKeys | None) -> list[str]:
    """Return the sheets that have numbers and, if any have, many of the map's names."""
    grids = {
        name: part.preview(TableOptions())
        for name, part in sheets.items()
        if isinstance(part, SheetPart)
    }
    found = [name for name in grids if header_rows.has_numbers(grids[name])] or list(sheets)
    if keys is None or not grids:
        return found
    known = set(map(plain, keys.words))
    counts = {}
    for name in found:
        cells = grids[name].cells[np.isnan(grids[name].typed)]  # type: ignore[arg-type]
        counts[name] = len(known & set(map(plain, set(cells))))
    most = max(counts.values())
    return [name for name in found if most < 3 or counts[name] >= most / 4]


def _sheet(container: Container, wanted: Any, keys: MapKeys | None, log: Log) -> Any:
    """Pick a workbook's sheet or an archive's file. The World Bank adds its metadata to both."""
    parts = container.parts
    if "" in parts or (wanted is not None and (wanted != "all" or "all" in parts)):
        return wanted
    found = [name for name in parts if not Path(name).name.lower().startswith(("metadata", "._"))]
    found = [
        name for name in found if not name.lower().endswith(("_metadata.csv", ".txt"))
    ] or found
    if len(found) > 1:
        found = _with_tables({name: parts[name] for name in found}, keys)
    if wanted == "all":
        return found
    if (
        len(found) > 2
        and all(re.fullmatch(r"\D*[12]\d{3}\D*", name) for name in found)
        and len({re.sub(r"\d", "", name) for name in found}) == 1
    ):
        log.note(f"Read the {len(found)} tables of {container.name} together, one for each year.")
        return found
    if len(found) > 1:
        log.ask(
            f"{container.name} holds {listing(found, most=20)}. Name one, as with "
            f"sheet={found[0]!r}, or read them together with sheet='all'.",
            sheet=found[0],
        )
    elif found and len(parts) > 1:
        log.note(f"Read {quote(found[0])}, the only table in {container.name}.")
    return found[0] if found else None


def _of_part(part: Part, keys: MapKeys | None, options: TableOptions, log: Log) -> TableOptions:
    if isinstance(part, FramePart):
        return options
    if isinstance(part, TextPart):
        encoding = options.encoding or _encoding(part, keys, log)
        with part.parsing():
            sep = options.sep or _separator(part.text(encoding))
        options = replace(options, encoding=encoding, sep=sep)
    return header_rows.with_frame(part, keys, options, log)


def _one_or_each(values: dict[str, Any]) -> Any:
    first, *others = values.values()
    if all(other == first for other in others):
        return first
    return {label: value for label, value in values.items() if value not in (None, "infer")}


def with_file_options(reader: Reader, keys: MapKeys | None, options: TableOptions) -> TableOptions:
    source, log = reader.source, reader.log
    if not isinstance(options.sheet, dict):
        sheets = {
            label: _sheet(item, options.sheet, keys, log)
            for label, item in source.containers.items()
        }
        options = replace(options, sheet=_one_or_each(sheets))
    each = {
        label: _of_part(part, keys, options.of_file(label), log)
        for label, part in source.parts(options.sheet).items()
    }
    found = {
        name: _one_or_each({label: getattr(own, name) for label, own in each.items()})
        for name in PER_FILE
    }
    return replace(options, names=next(iter(each.values())).names, **found)
