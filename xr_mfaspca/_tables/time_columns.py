"""Reads `t` from a table: from one column, from several columns, or from the headers."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import compress, pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions.dates import (
    OTHER_MONTHS,
    AmbiguousDates,
    clock_hours,
    month_of,
    read_points,
    without_footnote,
)
from xr_mfaspca._conventions.labels import plain_words
from xr_mfaspca._conventions.times import unit_in_name
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import cells
from xr_mfaspca._tables.rows import header_rows, negate
from xr_mfaspca._tables.table import Column, combination_codes

_POINT = r"\d{4}(?:[-_]?[qm]\d\d?|[-_/]\d\d(?:[-_]\d\d)?|\.\d\d\.\d\d)|\d+"
_YEAR = re.compile(r"(?<!\d)(?:1[7-9]|2[01])\d\d(?!\d)")
_NAME_AND_POINT = [
    re.compile(rf"(?P<name>.*?\S)[ _.:-]+\(?(?P<point>{_POINT})\)?", re.IGNORECASE),
    re.compile(rf"(?P<name>.*?[^\W\d_])(?P<point>{_POINT})", re.IGNORECASE),
    re.compile(r"(?P<point>[12]\d{3})[ _.:;-]+(?P<name>[^\W\d].*)"),
    re.compile(r"(?P<name>.*?)[ _.:;(-]*(?<!\d)(?P<point>(?:19|20)\d\d)(?!\d)\)?(?P<rest>.*)"),
]

_UNIT_RANGES = {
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
_LABELS_WITH_UNIT = {
    "half": r"[hs] ?0?([12])",
    "quarter": r"(?:q|qtr|quarter|t|k|trimestre|quartal) ?0?([1-4])"
    r"|([1-4]) ?(?:st|nd|rd|th|er|e|o)? ?(?:q|qtr|quarter|t|trimestre|quartal)",
    "month": r"m(?:onth)? ?(\d\d?)",
    "week": r"(?:w|wk|week|kw) ?(\d\d?)",
    "hour": r"(?:h|hr|hour) ?(\d\d?)|(\d\d?) ?h",
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}


def _are_dotted_months(labels: Sequence[str]) -> bool:
    """Whether labels such as 2019.09 are months. Decimal years would go past .12."""
    dotted = all(re.fullmatch(r"[12]\d{3}\.(0[1-9]|1[0-2])", label) for label in labels)
    return dotted and len({label[-2:] for label in labels}) > 2


def parse_coordinate(labels: Sequence[str], date_format: str | None) -> NDArray[Any] | None:
    """Return the coordinate for these labels, or None if they are not points of one kind.

    Plain numbers and dates are converted. Labels that say more, such as "5-9", stay text.
    """
    if _are_dotted_months(labels) and date_format is None:
        date_format = "%Y.%m"
    found = read_points(labels, date_format)
    if found is None:
        return None
    if found.kind == "numbers":
        return cells.as_integers_if_whole(found.values)
    if found.kind in ("dates", "written dates"):
        return found.values
    spelling: dict[Hashable, str] = {}  # "2005/06" and "2005/06*" are one point
    for value, label in zip(found.values.tolist(), labels, strict=True):
        spelling[value] = min(spelling.get(value, label), label, key=len)
    return np.array([spelling[value] for value in found.values.tolist()], object)


def ambiguous_dates_message(error: AmbiguousDates, where: str) -> str:
    first, second = error.patterns
    return (
        f"{quote(error.label)} {where} could have the day or the month first. Pass "
        f"date_format={first!r} or date_format={second!r}."
    )


def without_shared_words(labels: list[str], date_format: str | None) -> list[str]:
    """Cut labels such as "Mid-2011" or "Year ending Dec 1995" to their points, if they need it."""
    dated = [label for label in labels if _YEAR.search(label)]
    if len(dated) < 2 or date_format or any(could_be_points(dated[:3], None)):
        return labels
    masks = {label.replace(_YEAR.findall(label)[-1], "") for label in dated}
    if len(masks) == 1:
        return [(_YEAR.findall(label) or [label])[-1] for label in labels]
    pairs = zip(min(dated), max(dated), strict=False)
    shared = "".join(a for a, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    start = re.sub(r"\d.*|\w*$", "", shared, count=1)
    return [label.removeprefix(start) for label in labels]


def _point_labels(column: Column, decimal: str, date_format: str | None) -> list[str]:
    """Return a column's labels, with plain numbers in Python's spelling."""
    labels = without_shared_words(column.texts, date_format)
    may_be_numbers = date_format is None and not _are_dotted_months(labels)
    if may_be_numbers and all(cells.is_number(label, decimal) for label in column.texts):
        found = cells.parse_numbers(column.take(column.first_rows(column.codes)), decimal)
        return list(map(repr, found.tolist()))
    return labels


def column_points(column: Column, decimal: str, date_format: str | None) -> NDArray[Any]:
    """Return the point of each of a column's labels."""
    if column.cells.dtype.kind == "M" or not (column.is_text or date_format):
        return column.labels
    labels = _point_labels(column, decimal, date_format)
    try:
        found = parse_coordinate(labels, date_format)
    except AmbiguousDates as error:
        where = f"on line {column.lines[0]}, column {quote(column.name)},"
        raise InputError(ambiguous_dates_message(error, where)) from None
    if found is None:
        fits = could_be_points(labels, date_format)
        odd = fits.index(False) if not all(fits) else 0
        raise InputError(
            f"{quote(labels[odd])} on line {column.line_of(odd)}, column {quote(column.name)}, is "
            "not a number, a date or a group that fits the rest of the column. Leave out totals "
            "and overlapping groups with where=, give the form of dates with date_format=, or name "
            "another column with t=."
        )
    return found


def label_pattern(label: str) -> str:
    """Replace each run of digits by 9, so that "2019Q1" and "2020Q3" have one pattern."""
    return re.sub(r"\d+", "9", label.lower())


def could_be_points(labels: Sequence[str], date_format: str | None) -> list[bool]:
    """Say which labels could be points. Up to five labels are tried for each pattern."""
    is_point: dict[str, bool] = {}
    shapes = list(map(label_pattern, labels))
    tries: dict[str, int] = defaultdict(int)
    for label, shape in zip(labels, shapes, strict=True):
        if not is_point.get(shape) and tries[shape] < 5:
            tries[shape] += 1
            try:
                found = read_points([label], date_format)
                is_point[shape] = (
                    found is not None and not pd.isna(found.values[0]) and shape != "inf"
                )
            except AmbiguousDates:
                is_point[shape] = True
    return [is_point[shape] for shape in shapes]


class Headers(NamedTuple):
    """The columns of a wide table, with the variable and the point that each header names."""

    columns: list[Column]
    names: list[str]  # the variable in each header; "" where it is only a point
    labels: list[str]  # the point in each header

    def take(self, kept: Sequence[bool]) -> Headers:
        return Headers(*(list(compress(each, kept)) for each in self))  # type: ignore[arg-type]


def point_headers(columns: Sequence[Column], date_format: str | None) -> Headers:
    """Return the headers that are nothing but a point, or have one in a row of their own."""
    if not columns:
        return Headers([], [], [])
    rows = header_rows(columns)
    candidates = [(row, [other for other in rows if other is not row]) for row in rows]
    for upper, lower in pairwise(rows):  # such as years above quarters
        both = [f"{a} {b}".strip() if a != b else a for a, b in zip(upper, lower, strict=True)]
        candidates.append((both, [row for row in rows if row is not upper and row is not lower]))

    def read_row(labels: list[str], others: list[list[str]]) -> Headers:
        fits = could_be_points(labels, date_format)
        stems = [re.sub(r"[\W\d_]", "", label.lower()) for label in labels]
        months = {stem for stem in stems if month_of(stem) is not None}
        if len(months) < 4:  # "gen" in gen_2010 is January only beside other months
            fits = [
                each and stem not in OTHER_MONTHS for each, stem in zip(fits, stems, strict=True)
            ]
        repeated = len(set(compress(labels, fits))) < sum(fits)  # else the others are such as units
        varied = [row for row in others if repeated and len(set(compress(row, fits))) > 1]
        names = [" ".join(row[at] for row in varied).strip() for at in range(len(columns))]
        return Headers(list(columns), names, labels).take(fits)

    return max((read_row(*option) for option in candidates), key=lambda item: len(set(item.labels)))


def _complete_years(points: list[str], years: set[str]) -> list[str]:
    """Complete two-digit years from the table's full ones, or where they run past 99."""
    if not all(len(point) == 2 for point in points):
        return points
    full = {year[2:]: year for year in years}
    if len(full) == len(years) and set(points) <= set(full):
        return [full[point] for point in points]
    numbers = np.array(list(map(int, points)))
    falls = np.flatnonzero(np.diff(numbers) < 0)
    wraps_once = falls.size == 1 and numbers[-1] < numbers[0]
    if wraps_once and numbers[falls[0]] - numbers[falls[0] + 1] > 50:
        return list(map(str, 1900 + numbers + 100 * (np.arange(numbers.size) > falls[0])))
    return points


def name_and_point_headers(columns: Sequence[Column]) -> Headers:
    """Return the headers that join a name and a point, such as pcgdp1940, HR60 or pop_2010."""
    families: dict[str, list[tuple[Column, str]]] = defaultdict(list)
    for column in columns:
        title = without_footnote(column.name)
        if found := next(
            filter(None, (pattern.fullmatch(title) for pattern in _NAME_AND_POINT)), None
        ):
            rest = re.sub(rf"{found['point']} ?|^[年년]$", "", found.groupdict().get("rest", ""))
            families[(found["name"] + rest).strip(" ;") or "value"].append((column, found["point"]))
    points = {name: [point for _, point in members] for name, members in families.items()}
    dated = filter(start_with_years, points.values())
    years = {point for each in dated for point in each if len(point) == 4}
    return Headers(
        [column for members in families.values() for column, _ in members],
        [name for name, members in families.items() for _ in members],
        [point for each in points.values() for point in _complete_years(each, years)],
    )


def start_with_years(points: Sequence[str]) -> bool:
    return len(points) > 1 and all(re.match(r"(1\d|2[0-2])\d\d(\D|$)", point) for point in points)


def read_headers(columns: Sequence[Column], date_format: str | None) -> Headers:
    """Read all these headers as points, or raise an error that lists the ones that are not."""
    found = point_headers(columns, date_format)
    if len(found.columns) < len(columns):
        found = max(found, name_and_point_headers(columns), key=lambda item: len(item.columns))
    if odd := [column.name for column in columns if column not in found.columns]:
        raise InputError(
            f"The header(s) {listing(odd)} are not points of the curves. Leave them out with "
            "exclude=, or give the form of dates with date_format=."
        )
    return found


def header_points(headers: Headers, date_format: str | None) -> NDArray[Any]:
    try:
        points = parse_coordinate(headers.labels, date_format)
    except AmbiguousDates as error:
        raise InputError(ambiguous_dates_message(error, "in the header")) from None
    if points is None:
        raise InputError(
            f"The headers {listing(headers.labels)} are not all dates, numbers or ranges. Leave "
            "out totals and overlapping groups with exclude=, or give the form of dates with "
            "date_format=."
        )
    return points


def _number_with_unit(label: str, unit: str) -> float | None:
    """Return the number in a label that names its own unit, such as Q3, March or 13:30."""
    word = plain_words(without_footnote(label))
    if unit == "hour" and (hours := clock_hours(label)) is not None:
        return hours
    if unit == "year":  # a fiscal one counts as the year in which it starts
        found = re.fullmatch(r"(?:fy ?)?(\d{4})(?: \d\d| \d{4})?", word)
        return float(found[1]) if found else None
    if unit == "month" and word.isalpha() and word not in ("winter", "djf"):  # these span two years
        month = month_of(word)
        return None if month is None else month + 1
    found = re.fullmatch(_LABELS_WITH_UNIT.get(unit, "(?!)"), word)
    return float(found[found.lastindex or 0]) if found else None


def date_part_number(label: str, unit: str) -> float | None:
    """Return which year, month and so on a label is, or None if it is not one."""
    bare = without_footnote(label)
    if re.fullmatch(r"\d+(\.0*)?", bare):
        number: float | None = float(bare)
    else:
        number = _number_with_unit(label, unit)
        number = _ROMAN.get(bare.lower()) if number is None and unit == "quarter" else number
    low, high = _UNIT_RANGES[unit]
    return number if number is not None and low <= number <= high else None


def unit_in_labels(labels: Sequence[str]) -> str | None:
    """Return the unit that most of these labels name, as "Q3" names quarters."""
    some = labels[:100]
    for unit in _LABELS_WITH_UNIT:
        if sum(_number_with_unit(label, unit) is not None for label in some) > max(
            1, len(some) / 2
        ):
            return unit
    return None


def column_unit(column: Column) -> str | None:
    """Return the part of a date that a column holds, by its labels or else by its name."""
    if column.labels.size > 1500 or column.cells.dtype.kind == "M":
        return None
    unit = unit_in_labels(column.texts) or unit_in_name(column.name)
    if unit == "date" and all(label.isdecimal() and int(label) <= 31 for label in column.texts):
        unit = "day"
    if unit not in _UNIT_RANGES:
        return None
    fitting = sum(date_part_number(label, str(unit)) is not None for label in column.texts)
    return unit if fitting >= column.labels.size / 2 else None


def date_part_units(columns: Sequence[Column]) -> list[str]:
    """Return the unit of each column of a date. An unknown unit is inferred from the one before."""
    units: list[str] = []
    for column in columns:
        unit = column_unit(column)
        digits = [int(label) for label in column.texts if label.isdecimal()]
        if unit is None and (not units or len(digits) < column.labels.size / 2):
            years = len(digits) >= column.labels.size / 2 and max(digits) < 3000
            unit = "year" if years else "date"
        elif unit is None and units[-1] == "year":
            finer = ("quarter", "month", "week")
            unit = next((item for item in finer if max(digits) <= _UNIT_RANGES[item][1]), "day")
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


def _parse_date_part(column: Column, unit: str) -> NDArray[Any]:
    found = [date_part_number(label, unit) for label in column.texts]
    if None in found:
        label = column.texts[found.index(None)]
        where = {column.name: negate(label)}
        raise InputError(
            f"{quote(label)} on line {column.line_of(found.index(None))}, column "
            f"{quote(column.name)}, is not a {unit}. Leave out such rows with "
            f"where={where!r}."
        )
    return np.array(found)[column.codes]


def _parse_dates(column: Column, date_format: str | None) -> NDArray[Any]:
    points = column_points(column, ".", date_format)
    if points.dtype.kind != "M":
        found = read_points(column.texts, "%Y%m%d" if points.dtype.kind in "if" else None)
        if found is None or found.values.dtype.kind != "M":
            raise InputError(
                f"Column {quote(column.name)} holds neither years nor dates. Name it with t=, or "
                "give the form of its dates with date_format=."
            )
        points = found.values
    return points.astype("M8[s]")[column.codes]


def combine_date(columns: Sequence[Column], name: str, date_format: str | None) -> Column:
    """Return the start of each row's period; for a month and a day alone, the day of the year."""
    codes = combination_codes(columns)
    first = columns[0].first_rows(codes)
    distinct = dict(
        zip(date_part_units(columns), (column.take(first) for column in columns), strict=True)
    )
    parts = {
        unit: _parse_date_part(column, unit) for unit, column in distinct.items() if unit != "date"
    }
    if yearless := set(distinct) == {"month", "day"}:
        leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
        parts["year"] = np.full(first.size, 2000 if leap else 2001)
    if "date" in distinct:
        dates = _parse_dates(distinct["date"], date_format)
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
