"""Detects a file's encoding, separator and sheet, and where its table starts and ends."""

from __future__ import annotations

import codecs
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._conventions.labels import is_total
from xr_mfaspca._conventions.times import T_NAMES
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import formats
from xr_mfaspca._tables.cell_grid import Grid, header_names, header_parts
from xr_mfaspca._tables.cells import is_missing, is_withheld, looks_numeric
from xr_mfaspca._tables.detection.join_key import MapKeys
from xr_mfaspca._tables.options import (
    PER_FILE,
    Log,
    TableOptions,
    as_names,
    format_arguments,
    header_argument,
)
from xr_mfaspca._tables.reader import Reader
from xr_mfaspca._tables.sources import Container, FramePart, Part, SheetPart, TextPart
from xr_mfaspca._tables.table import Column
from xr_mfaspca._tables.time_columns import could_be_points

_NUMBER = re.compile(r"[-−+]?[$€£]?[.,]?\d\S*( \d{3}\S*)*( ?%| [a-z]{1,2})?$")
_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_NOTE = re.compile(
    r"(sources?|notes?|footnotes?|legend|last updated?|data from|quelle|fuente|fonte)\b"
    r"|[*†©#=]|\(?\d{1,2}[/)]( |$)",
    re.IGNORECASE,
)
_MAX_HEADER_ROWS = 5

_MAX_SHEETS_TRIED = 12
_BYTE_ORDER_MARKS = {  # UTF-32's marks start like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850"),
    *("cp932", "gbk", "cp949"),  # Japanese, Chinese and Korean
)


def _count_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _count_numbers(row: list[str]) -> int:
    return sum(bool(_NUMBER.match(cell)) for cell in row)


def _holds_table(grid: Grid) -> bool:
    """Whether a sheet holds a table, and not just notes or a list of contents."""
    rows = [grid.row(index) for index in grid.filled[:200]]
    figures = [row for row in rows if _count_numbers(row[1:]) and _count_filled(row) >= 2]
    return len(figures) >= max(2, len(rows) / 3)


def _first_full_row(grid: Grid, known_names: Collection[str], name: str) -> int:
    """Find the first full row, preferably with a known name in it."""
    rows = grid.filled
    ends = [grid.row(index) for index in (*rows[-50:], *rows[rows.size // 2 :][:20])]
    width = max((_count_filled(row) for row in ends if _count_numbers(row)), default=0)
    top = {int(index): grid.row(index) for index in rows[:100]}
    min_cells = 2 if width == 2 else 3
    full = [
        index for index, row in top.items() if _count_filled(row) >= min_cells and row[0][:1] != "#"
    ]
    if not full:
        raise InputError(
            f"{name} has no table of at least three columns: region, t and a value. Give the "
            f"character between the columns with sep=.{grid.describe_first_rows(())}"
        )
    wide = [index for index in full if _count_filled(top[index]) >= width - 1]
    # Below the first row of data, a known name is only a label.
    last = next((index for index in wide[1:] if _count_numbers(top[index])), rows[:100][-1])
    below = dict(zip(top, list(top.values())[1:], strict=False))

    def has_name(at: int) -> bool:
        pairs = zip_longest(top[at], below.get(at, ()))
        return any(
            cell.casefold() in known_names and (cell != under or at < last) for cell, under in pairs
        )

    named = [at for at in full if at <= last and has_name(at)]
    return (named or wide or full)[0]


class _Body:
    """The rows below a likely header: `numeric` columns hold numbers, and `stub` ones labels."""

    def __init__(self, grid: Grid, start: int, labels: Collection[str]) -> None:
        below = [grid.row(index) for index in grid.filled[grid.filled > start][:60]]
        below = [row for row in below if _count_numbers(row) and row != grid.row(start)]
        self.columns, self.labels = list(zip(*below, strict=True)), labels
        self.numeric, self.stub = [], []
        for at, cells in enumerate(self.columns):
            given = [cell for cell in cells if not (is_missing(cell) or is_withheld(cell))]
            if given and _count_numbers(given) > len(given) / 2:
                self.numeric.append(at)
            elif len(given) > len(cells) / 2:
                self.stub.append(at)

    def is_data_row(self, row: list[str]) -> bool:
        """Whether a row is data: it has numbers where the others do, and a label like theirs."""
        cells = [row[at] for at in self.numeric]
        given = [cell for cell in cells if not (is_missing(cell) or is_withheld(cell))]
        if not given or _count_numbers(given) < len(given):
            return False
        if any(
            row[at] and (row[at] in self.columns[at] or row[at] in self.labels) for at in self.stub
        ):
            return True
        if not self.stub and self.numeric[0] == 0 and _NUMBER.match(row[0]):
            return len(self.columns) > 1
        values = [float(cell) for cell in given if re.fullmatch(r"-?\d+(\.\d+)?", cell)]
        fractions = sum(value % 1 > 0 for value in values) > len(cells) / 2
        return fractions and len(set(np.sign(np.diff(values)))) > 1

    def continues_header(self, above: list[str], row: list[str]) -> bool:
        """Whether a row goes on with the header: it has words, units or years above the numbers."""
        cells = [row[at] for at in self.numeric if not is_missing(row[at])]
        labelled = any(row[at] for at in self.stub)
        if not cells or any(row[at] in self.labels for at in self.stub):
            return bool(self.stub) and not labelled
        marked = any(is_withheld(cell) and cell not in "%$€£" for cell in cells)
        if not (marked and (labelled or not self.stub)) and not _count_numbers(cells):
            recurs = any(row[at] and row[at] in self.columns[at] for at in self.stub)
            spans = len(cells) >= len(self.numeric) / 3 or not labelled
            return spans and not recurs and not cells[0].startswith("<")
        points = [row[at] for at in self.numeric if at and row[at]]
        dated = all(
            _YEAR.search(cell) and not re.search(r"\d{5}|^\d+[.,]\d+$", cell) for cell in points
        )
        tops = [above[at] for at in self.numeric if at]
        spanned = len(set(tops) - {""}) < len(tops)
        return len(points) > 1 and spanned and dated and all(could_be_points(points, None))


def _is_incomplete(grid: Grid, rows: list[int], body: _Body) -> bool:
    """Whether a header of these rows leaves many columns of numbers without a distinct name."""
    titles = header_names(header_parts([grid.row(index) for index in rows]))
    used = [titles[at] for at in body.numeric if at]
    return len(set(used) - {""}) <= len(used) * 0.75 and len(used) > 1


def _find_header_rows(
    grid: Grid, known_names: Collection[str], map_labels: Collection[str], name: str
) -> list[int]:
    """Return the rows of the header: the first full row, and any that belong with it."""
    start = _first_full_row(grid, known_names, name)
    body, filled = _Body(grid, start, map_labels), grid.filled[:200].tolist()
    at = filled.index(start)
    rows = [start]
    above = [
        index
        for index in filled[:at]
        if any((row := grid.row(index))[1:])
        if row[0][:1] != "#" or _count_filled(row) >= len(body.numeric)
    ]
    named = any(cell.casefold() in known_names for cell in grid.row(start))
    if not named and body.is_data_row(grid.row(start)):
        while above and body.is_data_row(grid.row(above[-1])):  # rows with gaps
            above.pop()
        rows = [above.pop()] if above else []
    else:
        for index in filled[at + 1 : at + _MAX_HEADER_ROWS]:
            if not body.continues_header(grid.row(rows[-1]), grid.row(index)):
                break
            rows.append(index)
    while rows and above and len(rows) < _MAX_HEADER_ROWS and _is_incomplete(grid, rows, body):
        if filled.index(rows[0]) - filled.index(above[-1]) > 1 or (
            _count_filled(grid.row(above[-1])) < 2
        ):
            break
        rows.insert(0, above.pop())
    # Below several rows of headers, pandas writes the index's name on a row without numbers.
    below = [index for index in filled if index > max(rows, default=-1)]
    bare = [index for index in below if not any(grid.cells[index, body.numeric])]
    if len(rows) > 1 and bare and bare == below[:1] and grid.row(bare[0])[0] not in map_labels:
        rows += bare
    return rows


def _first_note(grid: Grid, body: Ints, width: int) -> int:
    """Return where in `body` the notes start. A row that was merely cut short is not one."""
    start = body.size
    for at in range(body.size - 1, max(0, body.size - 1000), -1):
        row = grid.row(body[at])
        after_blank_line = grid.lines[body[at]] - grid.lines[body[at - 1]] > 1
        n_numbers = _count_numbers(row[1:])
        is_prose = bool(_NOTE.match(row[0])) or len(row[0].split()) > 4
        short = grid.widths[body[at]] != width
        if n_numbers > 1 or (n_numbers and not (is_prose and _count_filled(row) < width)):
            break
        if _count_filled(row) == 1 or is_prose or short or after_blank_line:
            start = at
    return start


def _second_table(grid: Grid, rows: list[int], body: Ints) -> int | None:
    """Return where in `body` a title is followed by the header again."""
    again = np.flatnonzero(grid.cells[body, 0] == grid.cells[rows[0], 0])
    for at in again[again > 1][:1000].tolist():
        if _count_filled(grid.row(body[at - 1])) == 1 and grid.row(body[at]) == grid.row(rows[0]):
            return at
    return None


def _find_footer(grid: Grid, rows: list[int], name: str, log: Log) -> int:
    """Return `skipfooter`, which leaves out the notes or a second table below the first."""
    body = grid.filled[grid.filled > max(rows, default=-1)]
    if not body.size:
        return 0
    width = int(grid.widths[rows].max() if rows else grid.widths[body[0]])
    if rows and (at := _second_table(grid, rows, body)):
        skipped = int(grid.footer_numbers[body[_first_note(grid, body[:at], width)]])
        second = grid.header_numbers[body[at : at + len(rows)]].tolist()
        log.ask(
            f"{name} has another table below the first, under "
            f"{quote(max(grid.row(body[at - 1])))}. Pass skipfooter={skipped} for the first "
            f"table, or {format_arguments(header=header_argument(second))} for the second.",
            skipfooter=skipped,
        )
        return skipped
    notes = body[_first_note(grid, body, width) :]
    if not notes.size:
        return 0
    first = " ".join(grid.row(notes[0])).strip()
    log.warn_once(
        "footer",
        f"Skipped the note below the table in {name}, from line {grid.lines[notes[0]]} "
        f"({quote(first[:40])}). If those {notes.size} line(s) are data, pass skipfooter=0.",
    )
    return int(grid.footer_numbers[notes[0]])


def _names_by_content(grid: Grid, body: Ints) -> tuple[str, ...]:
    """Name the columns of a table that has no header."""
    found: list[str] = []
    for at in range(int(np.median(grid.widths[body]))):
        column = Column("", grid.cells[body, at], grid.lines[body])
        labels, before = [label for label in column.labels if not is_total(label)], found[-1:]
        counted = {int(label) for label in labels} if all(map(str.isdecimal, labels)) else set()
        if all(map(_YEAR.fullmatch, labels)):
            name = "year"
        elif before == ["year"] and counted in (set(range(1, 5)), set(range(1, 13))):
            name = "quarter" if len(counted) == 4 else "month"
        elif before == ["month"] and counted == set(range(1, 32)):
            name = "day"
        elif looks_numeric(column) and at:
            name = "value"
        else:
            name = "date" if not counted and all(could_be_points(labels[:20], None)) else "region"
        found.append(name)
    return tuple(
        name if name not in found[:at] else f"{name} {chr(97 + at % 26) * (1 + at // 26)}"
        for at, name in enumerate(found)
    )


def _detect_header_and_footer(
    part: SheetPart | TextPart, keys: MapKeys | None, options: TableOptions, log: Log
) -> TableOptions:
    """Propose `header`, `skipfooter` and, where there is no header, `names`."""
    grid = part.preview(options)
    if options.header == "infer":
        roles = (options.region, options.variable, options.t, options.date)
        given = (*roles, options.where, options.on)
        known = {name.casefold() for each in given for name in as_names(each)}
        known |= {"region", "variable", *T_NAMES}
        rows = _find_header_rows(grid, known, keys.words if keys else (), part.name)
        options = replace(options, header=tuple(grid.header_numbers[rows].tolist()))
    log.first_rows = log.first_rows or grid.describe_first_rows(options.header)
    rows = np.flatnonzero(np.isin(grid.header_numbers, options.header)).tolist()
    if options.skipfooter is None:
        options = replace(options, skipfooter=_find_footer(grid, rows, part.name, log))
    if not options.header and options.names is None and grid.filled.size:
        body = grid.filled[grid.footer_numbers[grid.filled] > options.skipfooter]
        options = replace(options, names=_names_by_content(grid, body))
        log.warn_once(
            "names",
            f"{part.name} has no header row, so its columns were named by their cells. If that is "
            f"wrong, correct {format_arguments(names=options.names)}.",
        )
    return options


def _parts_with_tables(container: Container) -> list[str]:
    """Return the names of the parts, without notes and metadata such as the World Bank adds."""
    parts = container.parts
    found = [name for name in parts if not Path(name).name.lower().startswith(("metadata", "._"))]
    found = [
        name for name in found if not name.lower().endswith(("_metadata.csv", ".txt"))
    ] or found
    if len(found) < 2:
        return found
    notes = [
        name
        for name in found
        if isinstance(part := parts[name], SheetPart)
        and not _holds_table(part.preview(TableOptions()))
    ]
    return [name for name in found if name not in notes] or found


def _one_per_year(found: list[str]) -> list[str]:
    """Return the names that differ only in a year, if most of the names are such."""
    dated = [name for name in found if re.fullmatch(r"\D*[12]\d{3}\D*", name)]
    alike = len({re.sub(r"\d", "", name) for name in dated}) == 1
    return dated if alike and len(dated) > max(2, 0.7 * len(found)) else []


def detect_sheet(
    container: Container, wanted: Any, count_regions: Callable[[str], int], log: Log
) -> Any:
    """Propose `sheet`. `count_regions` reads a sheet on trial, and counts its regions."""
    parts = container.parts
    if "" in parts or (wanted is not None and (wanted != "all" or "all" in parts)):
        return wanted
    found = _parts_with_tables(container)
    if years := _one_per_year(found):
        log.note(f"Read {len(years)} tables of {container.name} together, one for each year.")
        return years
    others = []
    if len(found) > 1:
        counts = {name: count_regions(name) for name in found[:_MAX_SHEETS_TRIED]}
        if most := max(counts.values()):
            others = [name for name, count in counts.items() if count < most / 2]
            found = [name for name in found if name not in others]
    if len(found) > 1 and wanted is None:
        log.ask(
            f"{container.name} holds {listing(found, most=20)}. Name one, as with "
            f"sheet={found[0]!r}, or read them together with sheet='all'.",
            sheet=found[0],
        )
    elif others:
        log.warn(
            f"Read {listing(found)} of {container.name}, since {listing(others)} gave few curves "
            "or none. To choose, pass sheet=."
        )
    elif len(found) == 1 < len(parts):
        log.note(f"Read {quote(found[0])}, the only table in {container.name}.")
    if wanted == "all":
        return found
    return found[0] if found else None


def _code_page(raw: bytes, labels: Collection[str]) -> str:
    """Return the code page under which the most of the map's labels appear."""
    non_ascii = [label.casefold() for label in labels if not label.isascii()][:200]
    found = {}
    for encoding in _CODE_PAGES:
        try:
            folded = raw.decode(encoding).casefold()
        except UnicodeDecodeError:
            continue
        found[encoding] = sum(label in folded for label in non_ascii)
    return max(found, key=found.__getitem__, default="latin-1")


def _detect_encoding(part: TextPart, keys: MapKeys | None, log: Log) -> str:
    """Go by a byte order mark, then by the zero bytes of UTF-16; else try UTF-8 and code pages."""
    raw = part.raw
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if raw[:200].count(0) > len(raw[:200]) / 4:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        if not raw.isascii():
            raw.decode()
    except UnicodeDecodeError:
        encoding = _code_page(raw, keys.words if keys else ())
        log.warn_once(
            "encoding",
            f"{part.name} is not UTF-8, and was read as {encoding}. If labels look wrong, give "
            "encoding=.",
        )
        return encoding
    return "utf-8"


def _detect_separator(text: str) -> str:
    """Pick the separator that gives the most rows of one width, of at least three columns."""
    head = "\n".join(text[:200_000].split("\n", 500)[:-1]) if len(text) > 200_000 else text

    def regularity(separator: str, least: int = 3) -> tuple[int, bool]:
        widths = Counter(len(row) for row in formats.csv_rows(head, separator) if any(row))
        rows = max((count for width, count in widths.items() if width >= least), default=0)
        return rows, separator != ","  # commas may be decimal commas, or join Eurostat's keys

    best, lines = max(",;\t|", key=regularity), head.count("\n")
    if regularity(best)[0] > lines / 4:
        return best
    pair = max(",;\t", key=lambda separator: regularity(separator, 2))  # a region and a value
    if regularity(pair, 2)[0] > 0.8 * lines:
        return pair
    return " " if regularity(" ")[0] > 0.8 * lines > 0 else best


def _detect_in_part(
    part: Part, keys: MapKeys | None, options: TableOptions, log: Log
) -> TableOptions:
    if isinstance(part, FramePart):
        return options
    if isinstance(part, TextPart):
        encoding = options.encoding or _detect_encoding(part, keys, log)
        with part.parsing():
            sep = options.sep or _detect_separator(part.text(encoding))
        options = replace(options, encoding=encoding, sep=sep)
    return _detect_header_and_footer(part, keys, options, log)


def read_csv_cells(path: Path) -> NDArray[Any]:
    """Return the rows of a CSV file as text. Its encoding and separator are detected."""
    part = TextPart(path.name, path.read_bytes)
    encoding = _detect_encoding(part, None, Log())
    with part.parsing():
        grid = formats.split_text(
            part.text(encoding), _detect_separator(part.text(encoding)), path.name
        )
    return grid.cells[grid.filled]


def one_or_each(values: dict[str, Any]) -> Any:
    """Return the value that all the sources share, or else a dict of the values by source."""
    first, *others = values.values()
    if all(other == first for other in others):
        return first
    return {label: value for label, value in values.items() if value not in (None, "infer")}


def detect_file_options(
    reader: Reader, keys: MapKeys | None, options: TableOptions
) -> TableOptions:
    """Propose `encoding`, `sep`, `header`, `skipfooter` and `names` for every source."""
    source, log = reader.source, reader.log
    each = {
        label: _detect_in_part(part, keys, options.for_source(label), log)
        for label, part in source.parts(options.sheet).items()
    }
    found = {
        name: one_or_each({label: getattr(own, name) for label, own in each.items()})
        for name in PER_FILE
    }
    return replace(options, names=next(iter(each.values())).names, **found)
