"""Makes one date of several columns, such as a year and a quarter, or a day and an hour."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions.dates import month_of
from xr_mfaspca._conventions.points import clock_hours, read_points, without_footnote
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables.columns import Column, combined
from xr_mfaspca._tables.headers import points_in
from xr_mfaspca._tables.words import plain, unit_in_name

_RANGES = {
    "year": (1000, 2999),
    "half": (1, 2),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}
_MONTHS_IN = {"half": 6, "quarter": 3, "month": 1}
_SPELLED = {
    "half": r"[hs] ?0?([12])",
    "quarter": r"(?:q|qtr|quarter|t|k|trimestre|quartal) ?0?([1-4])"
    r"|([1-4]) ?(?:st|nd|rd|th|er|e|o)? ?(?:q|qtr|quarter|t|trimestre|quartal)",
    "month": r"m(?:onth)? ?(\d\d?)",
    "week": r"(?:w|wk|week|kw) ?(\d\d?)",
    "hour": r"(?:h|hr|hour) ?(\d\d?)|(\d\d?) ?h",
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}


def _spelled(label: str, unit: str) -> float | None:
    """Return the number in a label that names its own unit, such as Q3, March or 13:30."""
    word = plain(without_footnote(label))
    if unit == "hour" and (hours := clock_hours(label)) is not None:
        return hours
    if unit == "year":  # a fiscal one counts as the year in which it starts
        found = re.fullmatch(r"(?:fy ?)?(\d{4})(?: \d\d| \d{4})?", word)
        return float(found[1]) if found else None
    if unit == "month" and word.isalpha() and word not in ("winter", "djf"):  # these span two years
        month = month_of(word)
        return None if month is None else month + 1
    found = re.fullmatch(_SPELLED.get(unit, "(?!)"), word)
    return float(found[found.lastindex or 0]) if found else None


def number_of(label: str, unit: str) -> float | None:
    """Return which year, month and so on a label is, or None if it is not one."""
    bare = without_footnote(label)
    if re.fullmatch(r"\d+(\.0*)?", bare):
        number: float | None = float(bare)
    else:
        number = _spelled(label, unit)
        number = _ROMAN.get(bare.lower()) if number is None and unit == "quarter" else number
    low, high = _RANGES[unit]
    return number if number is not None and low <= number <= high else None


def spelled_unit(labels: Sequence[str]) -> str | None:
    """Return the unit that most of these labels name themselves."""
    some = labels[:100]
    for unit in _SPELLED:
        if sum(_spelled(label, unit) is not None for label in some) > max(1, len(some) / 2):
            return unit
    return None


def unit_of(column: Column) -> str | None:
    """Return the part of a date that a column holds, by its labels or else by its name."""
    if column.labels.size > 1500 or column.cells.dtype.kind == "M":
        return None
    unit = spelled_unit(column.texts) or unit_in_name(column.name)
    if unit == "date" and all(label.isdecimal() and int(label) <= 31 for label in column.texts):
        unit = "day"
    if unit not in _RANGES:
        return None
    fitting = sum(number_of(label, str(unit)) is not None for label in column.texts)
    return unit if fitting >= column.labels.size / 2 else None


def units_of(columns: Sequence[Column]) -> list[str]:
    """Return the unit of each column of a date. One that does not say follows the one before."""
    units: list[str] = []
    for column in columns:
        unit = unit_of(column)
        digits = [int(label) for label in column.texts if label.isdecimal()]
        if unit is None and (not units or len(digits) < column.labels.size / 2):
            years = len(digits) >= column.labels.size / 2 and max(digits) < 3000
            unit = "year" if years else "date"
        elif unit is None and units[-1] == "year":
            finer = ("quarter", "month", "week")
            unit = next((item for item in finer if max(digits) <= _RANGES[item][1]), "day")
        units.append(unit or {"month": "day", "hour": "minute"}.get(units[-1], "hour"))
    if (
        len(set(units)) < len(units)
        or {"year", "date"} <= set(units)
        or not ({"year", "date"} & set(units) or set(units) == {"month", "day"})
    ):
        raise InputError(
            f"The columns {listing(column.name for column in columns)} hold {listing(units)}, "
            "which do not make one date. Give date= a year or a date, and then its finer parts."
        )
    return units


def _numbers(column: Column, unit: str) -> NDArray[Any]:
    found = [number_of(label, unit) for label in column.texts]
    if None in found:
        label = column.texts[found.index(None)]
        where = {column.name: f"not {label or 'blank'}"}
        raise InputError(
            f"{quote(label)} on line {column.line_of(found.index(None))}, column "
            f"{quote(column.name)}, is not a {unit}. Leave out such rows with "
            f"where={where!r}."
        )
    return np.array(found)[column.codes]


def _days(column: Column, date_format: str | None) -> NDArray[Any]:
    points = points_in(column, ".", date_format)
    if points.dtype.kind != "M":
        found = read_points(column.texts, "%Y%m%d" if points.dtype.kind in "if" else None)
        if found is None or found.values.dtype.kind != "M":
            raise InputError(
                f"Column {quote(column.name)} holds neither years nor dates. Name it with t=, or "
                "give the form of its dates with date_format=."
            )
        points = found.values
    return points.astype("M8[s]")[column.codes]


def date_column(columns: Sequence[Column], name: str, date_format: str | None) -> Column:
    """Return the start of each row's period; for a month and a day alone, the day of the year."""
    codes = combined(columns)
    first = columns[0].firsts(codes)
    once = dict(zip(units_of(columns), (column.take(first) for column in columns), strict=True))
    parts = {unit: _numbers(column, unit) for unit, column in once.items() if unit != "date"}
    if yearless := set(once) == {"month", "day"}:
        leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
        parts["year"] = np.full(first.size, 2000 if leap else 2001)
    if "date" in once:
        dates = _days(once["date"], date_format)
    elif "week" in parts:
        weeks = zip(parts["year"], parts["week"], strict=True)
        found = read_points([f"{year:.0f}-W{week:02.0f}" for year, week in weeks])
        assert found is not None
        dates = found.values
    else:
        within = [size * (parts[unit] - 1) for unit, size in _MONTHS_IN.items() if unit in parts]
        months = 12 * (parts["year"] - 1970) + (within[-1] if within else 0)
        dates = months.astype(np.int64).astype("M8[M]").astype("M8[s]")
    if "day" in parts:
        days = dates + (parts["day"] - 1).astype("m8[D]")
        period = "M8[M]" if "month" in parts else "M8[Y]"
        beyond = (days.astype(period) != dates.astype(period)) & ("week" not in parts)
        dates = np.where(beyond, np.datetime64("NaT", "s"), days)  # such as 30 February
    seconds = 3600 * parts.get("hour", np.zeros(1)) + 60 * parts.get("minute", 0)
    dates = dates + np.round(seconds).astype("m8[s]")
    index = pd.DatetimeIndex(dates)
    return Column(
        name, (index.day_of_year if yearless else index).to_numpy()[codes], columns[0].lines
    )
