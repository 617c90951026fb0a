"""From cells of text to numbers and dates. Where a spelling has two readings, it asks."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from xr_mfaspca._conventions.times import parse_text
from xr_mfaspca._errors import InputError, quote

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    ".",
    "..",
    "...",
    "…",
    ":",
    "-",
    "–",
    "—",
}
_GROUPING = " '’\u00a0\u202f\u2009"
_MARKS = {".": ",", ",": "."}  # each decimal mark, and the grouping mark that goes with it
_NUMBERS = {
    decimal: re.compile(
        rf"[+\-−]?(([1-9]\d{{0,2}}([{group}{_GROUPING}]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"([eE][+\-]?\d+)?|[+\-]?(?i:inf(inity)?)",
        re.ASCII,
    )
    for decimal, group in _MARKS.items()
}


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.str.casefold().isin(_MISSING)


def _readable(cells: pd.Series, decimal: str) -> pd.Series:
    return cells.map(lambda cell: _NUMBERS[decimal].fullmatch(cell) is not None).astype(bool)


def looks_numeric(cells: pd.Series) -> bool:
    """Whether most cells are numbers, perhaps decorated. If so, a bad one is an error."""
    sample = cells[~is_missing(cells)].head(1000)
    return bool(len(sample)) and sample.str.fullmatch(r"[^\w]*\d[\d\W]*([eE].?\d+)?").mean() >= 0.5


def decimal_mark(table: pd.DataFrame, separator: str) -> str:
    """Tell the decimal mark from the cells that can be read only one way."""
    cells = table.stack()
    cells = cells[cells.str.contains("[.,]")]
    point, comma = _readable(cells, "."), _readable(cells, ",")
    only_point, only_comma, either = (
        cells[point & ~comma],
        cells[comma & ~point],
        cells[point & comma],
    )
    if len(only_point) and len(only_comma):
        raise InputError(
            f"The table mixes decimal marks: {quote(only_point.iloc[0])} on line "
            f"{only_point.index[0][0]} and {quote(only_comma.iloc[0])} on line "
            f"{only_comma.index[0][0]}. Use one of them throughout."
        )
    if len(only_point) or len(only_comma) or not len(either):
        return "," if len(only_comma) else "."
    if separator == "," and not either.str.contains(",").any():
        return "."
    raise InputError(
        f"{quote(either.iloc[0])} on line {either.index[0][0]} could have a decimal mark or a "
        "thousands separator, and no other cell settles it. Give --decimal . or --decimal ,"
    )


def numbers(cells: pd.Series, decimal: str) -> Any:
    missing = is_missing(cells)
    bad = cells[~missing & ~_readable(cells, decimal)]
    if len(bad):
        raise InputError(
            f"{quote(bad.iloc[0])} on line {bad.index[0]}, column {quote(cells.name)}, is not a "
            "plain number. Remove any unit or flag, or leave the cell empty if it is missing."
        )
    spelling = str.maketrans(decimal + "−", ".-", _MARKS[decimal] + _GROUPING)
    return np.array([float(cell) for cell in cells.mask(missing, "nan").str.translate(spelling)])


def _dates(cells: pd.Series, formats: list[str]) -> list[Any]:
    """Return each different way in which all the cells can be read."""
    readings: list[Any] = []
    for pattern in formats:
        try:
            dates = pd.to_datetime(cells, format=pattern, utc=True).dt.tz_convert(None).to_numpy()
        except ValueError:
            continue
        if not any(np.array_equal(dates, other) for other in readings):
            readings.append(dates)
    return readings


def points(cells: pd.Series, decimal: str, date_format: str | None) -> Any:
    """Read a column of `t` as numbers or dates."""
    if date_format is None and (_readable(cells, decimal)).all():
        values = numbers(cells, decimal)
        whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
        return values.astype(np.int64) if whole else values
    if date_format is None and (parsed := parse_text(cells)) is not None:
        return parsed
    days = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y"]
    usual = [day + time for day in days for time in ("", " %H:%M", " %H:%M:%S")]
    readings = _dates(cells, [date_format] if date_format else usual)
    if len(readings) == 1:
        return readings[0]
    odd = cells[~_readable(cells, decimal)] if date_format is None else cells
    trouble = (
        "could have the day or the month first"
        if readings
        else "is not a number or a date that fits the rest of the column"
    )
    raise InputError(
        f"{quote(odd.iloc[0])} on line {odd.index[0]}, column {quote(cells.name)}, {trouble}. "
        "Write dates as 2024-01-31, or give their form, as in --date-format %d/%m/%Y."
    )
