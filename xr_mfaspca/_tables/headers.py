"""Points along `t` in a table: its cells in a long one, and its headers in a wide one."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions.dates import AmbiguousDates
from xr_mfaspca._conventions.points import read_points, without_footnote
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column
from xr_mfaspca._tables.options import option

_POINT = r"\d{4}(?:[-_]?[qm]\d\d?|[-_/]\d\d(?:[-_]\d\d)?)|\d+"
_JOINED = [
    re.compile(rf"(?P<name>.*?\S)[ _.:-]+\(?(?P<point>{_POINT})\)?", re.IGNORECASE),
    re.compile(rf"(?P<name>.*?[^\W\d_])(?P<point>{_POINT})", re.IGNORECASE),
    re.compile(r"(?P<point>[12]\d{3})[ _.:-]+(?P<name>[^\W\d].*)"),
]


def _coordinate(labels: Sequence[str], date_format: str | None) -> NDArray[Any] | None:
    """Return numbers or dates where the labels are just those, and otherwise the labels."""
    found = read_points(labels, date_format)
    if found is None:
        return None
    if found.kind == "numbers":
        whole = (np.abs(found.values) < 2**53).all() and not (found.values % 1).any()
        return found.values.astype(np.int64) if whole else found.values
    if found.kind in ("dates", "written dates"):
        return found.values
    spelling: dict[Hashable, str] = {}  # "2005/06" and "2005/06*" are one point
    for value, label in zip(found.values.tolist(), labels, strict=True):
        spelling[value] = min(spelling.get(value, label), label, key=len)
    return np.array([spelling[value] for value in found.values.tolist()], object)


def _ambiguous(error: AmbiguousDates, where: str) -> InputError:
    return InputError(
        f"{quote(error.label)} {where} could have the day or the month first: "
        f"{' or '.join(error.patterns)}. Give the form with {option('date_format')}."
    )


def points_in(column: Column, decimal: str, date_format: str | None) -> NDArray[Any]:
    """Return the point of each of a column's labels."""
    if column.cells.dtype.kind == "M" or not (column.is_text or date_format):
        return column.labels
    labels = list(map(str, column.labels))
    if date_format is None and all(numbers.is_number(label, decimal) for label in labels):
        labels = list(
            map(repr, numbers.numbers(Column("", column.labels, column.lines), decimal).tolist())
        )
    try:
        found = _coordinate(labels, date_format)
    except AmbiguousDates as error:
        raise _ambiguous(
            error, f"on line {column.lines[0]}, column {quote(column.name)},"
        ) from None
    if found is None:
        readable = _readable(labels, date_format)
        odd = readable.index(False) if not all(readable) else _rarest(labels)
        raise InputError(
            f"{quote(labels[odd])} on line {column.line_of(odd)}, column {quote(column.name)}, is "
            "not a number, a date or a group that fits the rest of the column. Leave out totals "
            f"and overlapping groups with {option('where')}, write dates as 2024-01-31, or give "
            f"their form with {option('date_format')}."
        )
    return found


def _shape(label: str) -> str:
    return re.sub(r"\d+", "9", label.lower())


def _rarest(labels: Sequence[str]) -> int:
    shapes = pd.Series(list(map(_shape, labels)))
    return int(shapes.map(shapes.value_counts()).argmin())


def _readable(labels: Sequence[str], date_format: str | None) -> list[bool]:
    """Say which labels could be points. One of each shape speaks for the rest."""
    known: dict[str, bool] = {}
    for label in labels:
        if not known.get(_shape(label)):
            try:
                found = read_points([label], date_format)
                known[_shape(label)] = (
                    found is not None and not pd.isna(found.values[0]) and label.lower() != "inf"
                )
            except AmbiguousDates:
                known[_shape(label)] = True
    return [known[_shape(label)] for label in labels]


class Headers(NamedTuple):
    columns: list[Column]
    names: list[str]  # the variable in each header; "" where it is only a point
    points: NDArray[Any]


def point_headers(columns: Sequence[Column], date_format: str | None) -> Headers | None:
    """Find headers that are nothing but points."""
    readable = _readable([column.name for column in columns], date_format)
    found = [column for column, fits in zip(columns, readable, strict=True) if fits]
    led = [column for column in found if re.match(r"[\d<>]", column.name)]
    # A column such as "Q1" or "May" beside years is no point, but "Under 5" beside "5-9" is.
    for chosen in (found, led) if len(led) > len(found) / 2 else (found,):
        try:
            points = (
                _coordinate([item.name for item in chosen], date_format)
                if len(chosen) > 1
                else None
            )
        except AmbiguousDates as error:
            raise _ambiguous(error, "in the header") from None
        if points is not None:
            return Headers(chosen, [""] * len(chosen), points)
    if len(led) > 2:
        titles = [column.name for column in found]
        raise InputError(
            f"The headers {listing(titles)} look like points of the curves, but no one reading "
            f"fits them all: see {quote(titles[_rarest(titles)])}. Rename or delete the odd ones, "
            "such as totals and overlapping groups, or give the form of dates with "
            f"{option('date_format')}."
        )
    return None


def _centuries(points: list[str], years: set[str]) -> list[str]:
    """Complete two-digit years from the table's full ones, or where they run past 99."""
    if not all(len(point) == 2 for point in points):
        return points
    full = {year[2:]: year for year in years}
    if len(full) == len(years) and set(points) <= set(full):
        return [full[point] for point in points]
    numbers = np.array(list(map(int, points)))
    falls = np.flatnonzero(np.diff(numbers) < 0)
    if (
        falls.size == 1
        and numbers[-1] < numbers[0]
        and numbers[falls[0]] - numbers[falls[0] + 1] > 50
    ):
        return list(map(str, 1900 + numbers + 100 * (np.arange(numbers.size) > falls[0])))
    return points


def joined_headers(columns: Sequence[Column]) -> Headers | None:
    """Find headers that join a name and a point, such as pcgdp1940, HR60 or pop_2010."""
    families: dict[str, list[tuple[Column, str]]] = defaultdict(list)
    for column in columns:
        title = without_footnote(column.name)
        if found := next(filter(None, (pattern.fullmatch(title) for pattern in _JOINED)), None):
            families[found["name"]].append((column, found["point"]))
    points = {name: [point for _, point in members] for name, members in families.items()}
    dated = [
        name
        for name in points
        if len(points[name]) > 1
        and all(re.match(r"(1\d|2[0-2])\d\d(\D|$)", point) for point in points[name])
    ]
    years = {point for name in dated for point in points[name] if len(point) == 4}
    points = {name: _centuries(each, years) for name, each in points.items()}
    longest = sorted((points[name] for name in dated or points), key=len, reverse=True)
    main = set(longest[0] if longest else [])
    # A name counts if it shares the main one's points: hanson03 and hanson98 are not a curve.
    kept = [name for name, each in points.items() if len(main & set(each)) >= max(2, len(each) / 2)]
    labels = [point for name in kept for point in points[name]]
    coordinate = _coordinate(labels, None) if labels else None
    if coordinate is None:
        return None
    chosen = [(column, name) for name in kept for column, _ in families[name]]
    return Headers([column for column, _ in chosen], [name for _, name in chosen], coordinate)
