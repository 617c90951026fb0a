"""Points along `t` in a table: its cells in a long one, and its headers in a wide one."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import compress, pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions.dates import OTHER_MONTHS, AmbiguousDates, month_of
from xr_mfaspca._conventions.points import read_points, without_footnote
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column
from xr_mfaspca._tables.reshaping import header_rows

_POINT = r"\d{4}(?:[-_]?[qm]\d\d?|[-_/]\d\d(?:[-_]\d\d)?|\.\d\d\.\d\d)|\d+"
_YEAR = re.compile(r"(?<!\d)(?:1[7-9]|2[01])\d\d(?!\d)")
_JOINED = [
    re.compile(rf"(?P<name>.*?\S)[ _.:-]+\(?(?P<point>{_POINT})\)?", re.IGNORECASE),
    re.compile(rf"(?P<name>.*?[^\W\d_])(?P<point>{_POINT})", re.IGNORECASE),
    re.compile(r"(?P<point>[12]\d{3})[ _.:;-]+(?P<name>[^\W\d].*)"),
    re.compile(r"(?P<name>.*?)[ _.:;(-]*(?<!\d)(?P<point>(?:19|20)\d\d)(?!\d)\)?(?P<rest>.*)"),
]


def _are_dotted_months(labels: Sequence[str]) -> bool:
    """Whether labels such as 2019.09 are months. Decimal years would go past .12."""
    dotted = all(re.fullmatch(r"[12]\d{3}\.(0[1-9]|1[0-2])", label) for label in labels)
    return dotted and len({label[-2:] for label in labels}) > 2


def coordinate(labels: Sequence[str], date_format: str | None) -> NDArray[Any] | None:
    """Return numbers or dates where the labels are just those, and otherwise the labels."""
    if _are_dotted_months(labels) and date_format is None:
        date_format = "%Y.%m"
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


def ambiguity(error: AmbiguousDates, where: str) -> str:
    first, second = error.patterns
    return (
        f"{quote(error.label)} {where} could have the day or the month first. Pass "
        f"date_format={first!r} or date_format={second!r}."
    )


def without_shared_words(labels: list[str], date_format: str | None) -> list[str]:
    """Cut labels such as "Mid-2011" or "Year ending Dec 1995" to their points, if they need it."""
    dated = [label for label in labels if _YEAR.search(label)]
    if len(dated) < 2 or date_format or any(readable(dated[:3], None)):
        return labels
    masks = {label.replace(_YEAR.findall(label)[-1], "") for label in dated}
    if len(masks) == 1:
        return [(_YEAR.findall(label) or [label])[-1] for label in labels]
    pairs = zip(min(dated), max(dated), strict=False)
    shared = "".join(a for a, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    start = re.sub(r"\d.*|\w*$", "", shared, count=1)
    return [label.removeprefix(start) for label in labels]


def point_labels(column: Column, decimal: str, date_format: str | None) -> list[str]:
    """Return a column's labels, with plain numbers in Python's spelling."""
    labels = without_shared_words(column.texts, date_format)
    plain = date_format is None and not _are_dotted_months(labels)
    if plain and all(numbers.is_number(label, decimal) for label in column.texts):
        found = numbers.numbers(column.take(column.firsts(column.codes)), decimal)
        return list(map(repr, found.tolist()))
    return labels


def points_in(column: Column, decimal: str, date_format: str | None) -> NDArray[Any]:
    """Return the point of each of a column's labels."""
    if column.cells.dtype.kind == "M" or not (column.is_text or date_format):
        return column.labels
    labels = point_labels(column, decimal, date_format)
    try:
        found = coordinate(labels, date_format)
    except AmbiguousDates as error:
        where = f"on line {column.lines[0]}, column {quote(column.name)},"
        raise InputError(ambiguity(error, where)) from None
    if found is None:
        fits = readable(labels, date_format)
        odd = fits.index(False) if not all(fits) else 0
        raise InputError(
            f"{quote(labels[odd])} on line {column.line_of(odd)}, column {quote(column.name)}, is "
            "not a number, a date or a group that fits the rest of the column. Leave out totals "
            "and overlapping groups with where=, give the form of dates with date_format=, or name "
            "another column with t=."
        )
    return found


def shape_of(label: str) -> str:
    return re.sub(r"\d+", "9", label.lower())


def readable(labels: Sequence[str], date_format: str | None) -> list[bool]:
    """Say which labels could be points. One of each shape speaks for the rest."""
    known: dict[str, bool] = {}
    shapes = list(map(shape_of, labels))
    tries: dict[str, int] = defaultdict(int)
    for label, shape in zip(labels, shapes, strict=True):
        if not known.get(shape) and tries[shape] < 5:
            tries[shape] += 1
            try:
                found = read_points([label], date_format)
                known[shape] = found is not None and not pd.isna(found.values[0]) and shape != "inf"
            except AmbiguousDates:
                known[shape] = True
    return [known[shape] for shape in shapes]


class Headers(NamedTuple):
    columns: list[Column]
    names: list[str]  # the variable in each header; "" where it is only a point
    labels: list[str]  # the point in each header

    def take(self, kept: Sequence[bool]) -> Headers:
        return Headers(*(list(compress(each, kept)) for each in self))  # type: ignore[arg-type]


def plain_headers(columns: Sequence[Column], date_format: str | None) -> Headers:
    """Return the headers that are nothing but a point, or have one in a row of their own."""
    if not columns:
        return Headers([], [], [])
    rows = header_rows(columns)
    options = [(row, [other for other in rows if other is not row]) for row in rows]
    for upper, lower in pairwise(rows):  # such as years above quarters
        both = [f"{a} {b}".strip() if a != b else a for a, b in zip(upper, lower, strict=True)]
        options.append((both, [row for row in rows if row is not upper and row is not lower]))

    def found(labels: list[str], others: list[list[str]]) -> Headers:
        fits = readable(labels, date_format)
        stems = [re.sub(r"[\W\d_]", "", label.lower()) for label in labels]
        if (
            len({stem for stem in stems if month_of(stem) is not None}) < 4
        ):  # gen_2010 is no January
            fits = [
                each and stem not in OTHER_MONTHS for each, stem in zip(fits, stems, strict=True)
            ]
        repeated = len(set(compress(labels, fits))) < sum(fits)  # else the others are such as units
        varied = [row for row in others if repeated and len(set(compress(row, fits))) > 1]
        names = [" ".join(row[at] for row in varied).strip() for at in range(len(columns))]
        return Headers(list(columns), names, labels).take(fits)

    return max((found(*option) for option in options), key=lambda item: len(set(item.labels)))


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


def joined_headers(columns: Sequence[Column]) -> Headers:
    """Return the headers that join a name and a point, such as pcgdp1940, HR60 or pop_2010."""
    families: dict[str, list[tuple[Column, str]]] = defaultdict(list)
    for column in columns:
        title = without_footnote(column.name)
        if found := next(filter(None, (pattern.fullmatch(title) for pattern in _JOINED)), None):
            rest = re.sub(rf"{found['point']} ?|^[年년]$", "", found.groupdict().get("rest", ""))
            families[(found["name"] + rest).strip(" ;") or "value"].append((column, found["point"]))
    points = {name: [point for _, point in members] for name, members in families.items()}
    years = {
        point for each in points.values() if is_dated(each) for point in each if len(point) == 4
    }
    return Headers(
        [column for members in families.values() for column, _ in members],
        [name for name, members in families.items() for _ in members],
        [point for each in points.values() for point in _centuries(each, years)],
    )


def is_dated(points: Sequence[str]) -> bool:
    return len(points) > 1 and all(re.match(r"(1\d|2[0-2])\d\d(\D|$)", point) for point in points)


def headers_of(columns: Sequence[Column], date_format: str | None) -> Headers:
    """Read every one of these headers."""
    found = plain_headers(columns, date_format)
    if len(found.columns) < len(columns):
        found = max(found, joined_headers(columns), key=lambda item: len(item.columns))
    if odd := [column.name for column in columns if column not in found.columns]:
        raise InputError(
            f"The header(s) {listing(odd)} are not points of the curves. Leave them out with "
            "exclude=, or give the form of dates with date_format=."
        )
    return found


def header_points(headers: Headers, date_format: str | None) -> NDArray[Any]:
    try:
        points = coordinate(headers.labels, date_format)
    except AmbiguousDates as error:
        raise InputError(ambiguity(error, "in the header")) from None
    if points is None:
        raise InputError(
            f"No one reading fits the headers {listing(headers.labels)}. Leave out totals and "
            "overlapping groups with exclude=, or give the form of dates with date_format=."
        )
    return points
