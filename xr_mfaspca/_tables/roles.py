"""Gives each column of a table its role."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column, Table, combined
from xr_mfaspca._tables.grid import counts_rows
from xr_mfaspca._tables.headers import Headers, joined_headers, point_headers
from xr_mfaspca._tables.options import TableOptions, option

T_NAMES = ("t", "time", "time_period", "date", "year", "yr", "period", "age", "month", "day")
_OTHER_T = re.compile(
    r"(epi|iso|mmwr)?[ _]?week|(fiscal|school|financial)[ _]year|fy|quarter|season"
    r"|age[ _]?(group|band)"
)
_REGIONS = [
    "geo",
    "ref_area",
    "country code",
    "code",
    "iso3",
    "iso_code",
    "iso_a3",
    "nuts_id",
    "combined_key",
    "geoid",
    "geofips",
    "fips",
    "entity",
    "country",
    "state",
    "county",
    "province",
    "name",
    "areaname",
    "geoname",
    "location",
    "station",
    "id",
]
_PLACES = {"lon": ("lon", "long", "long_", "lng", "longitude"), "lat": ("lat", "latitude")}
_REMARKS = re.compile(r"flag|status|note|comment|remark", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    region: Column
    t: list[Column]  # none, if the points are in the headers
    headers: Headers | None
    keys: list[Column]  # they tell the variables apart
    values: list[Column]
    places: dict[str, Column]
    others: list[Column]


def _joined(columns: Sequence[Column]) -> Column:
    if len(columns) == 1:
        return columns[0]
    parts = zip(*(map(names.text, column.labels[column.codes]) for column in columns), strict=True)
    return Column(
        "region",
        np.array([", ".join(filter(None, part)) for part in parts], object),
        columns[0].lines,
    )


def _places(table: Table) -> dict[str, Column]:
    found = {name: table.called(*spellings)[:1] for name, spellings in _PLACES.items()}
    return {name: columns[0] for name, columns in found.items()} if all(found.values()) else {}


def _matching(columns: Sequence[Column], labels: Collection[object]) -> list[Column]:
    """Return the columns that hold the most of the map's labels, if that is many."""
    known = set(map(names.relaxed, labels))

    def overlap(column: Column) -> int:
        fractional = numbers.looks_numeric(column) and any(
            re.search(r"[.,]0*[1-9]", str(cell)) for cell in column.cells[:20]
        )
        if fractional or column.labels.size > 50 * len(known) + 5000:
            return 0
        shared = len(known & set(map(names.relaxed, column.labels)))
        return shared * (2 * shared > min(len(known), column.labels.size))

    counts = list(map(overlap, columns))
    return [
        column for column, count in zip(columns, counts, strict=True) if count == max(counts) > 0
    ]


def _finest(columns: Sequence[Column]) -> Column | None:
    """Return the column that the others merely group or rename, as states do counties."""
    best = max(columns, key=lambda column: column.labels.size, default=None)
    return None if best is None or any(item.varies_within(best.codes) for item in columns) else best


def region_column(
    table: Table, options: TableOptions, labels: Collection[object]
) -> tuple[Column, list[Column]]:
    """Return the regions' labels, and the columns that those came from."""
    if options.region:
        parts = [table.column(name, "region") for name in options.region]
        return _joined(parts), parts
    taken = [*table.called(*T_NAMES, *options.t, *options.variable), *_places(table).values()]
    free = [
        column
        for column in table.columns
        if column not in taken and not re.match(r"[\d<]", column.name)
    ]
    named = table.called(options.on)[:1] or table.called("region")[:1]
    if labels and not _matching(named, labels):
        named = _matching(free, labels) or named
    if named and (
        len(named) == 1 or all(np.array_equal(item.labels, named[0].labels) for item in named)
    ):
        return named[0], named[:1]
    if not named:
        words = [
            item
            for item in free
            if not numbers.looks_numeric(item) and item.is_text and item.labels.size > 1
        ]
        known = [item for item in table.called(*_REGIONS) if item in free and not item.blank.any()]
        known = [item for item in known if item.name.lower() != "id" or not words]
        if best := _finest(known or words):
            return best, [best]
        if places := list(_places(table).values()):  # as in JHU's table of provinces and countries
            parts = [item for item in words if not item.varies_within(combined(places))]
            parts = sorted(parts or words, key=lambda item: item.blank.mean())
            if parts and not any(place.varies_within(combined(parts)) for place in places):
                return _joined(parts), parts
        if table.shapes is not None and not (words or table.called(*T_NAMES)):
            return Column("region", np.arange(len(table.shapes)), table.columns[0].lines), []
    offered = [item.name for item in named or free if not item.blank.all()]
    raise InputError(
        "Cannot tell which column holds the regions. "
        + (
            f"Name one of {listing(offered, most=20)} with {option('region')}, or add"
            if offered
            else "Add"
        )
        + " a column of their labels."
    )


def _along(
    table: Table, free: list[Column], options: TableOptions
) -> tuple[list[Column], Headers | None]:
    """Return the columns of `t`, or else the headers that are its points."""
    if options.t:
        return [table.column(name, "t") for name in options.t], None
    found = [item for item in table.called("t") if item in free]
    for named in (
        table.called(*T_NAMES),
        [item for item in free if _OTHER_T.fullmatch(item.name.lower())],
    ):
        found = found or [item for item in named if item in free and item.labels.size > 1]
    if table.called("obs_value") and table.called("time_period"):  # SDMX says which it is
        found = table.called("time_period")
    if len(found) == 1 and not table.flagged:
        titles = [item.name for item in free if re.fullmatch(r"(1\d|2[0-2])\d\d", item.name)]
        if len(titles) > 2:
            warn(
                f"The curves are taken to run along {quote(found[0].name)}, with "
                f"{listing(titles, most=3)} as variables. To confirm that, name it with "
                f"{option('t')}; to run along the headers instead, name it with "
                f"{option('variable')}."
            )
        return found, None
    if table.flagged or not found:
        numeric = [item for item in free if numbers.looks_numeric(item) or numbers.is_empty(item)]
        headers = point_headers(free, options.date_format)
        if headers is None or (
            len(headers.columns) < len(numeric) / 2 and headers.points.dtype.kind == "O"
        ):
            headers = joined_headers(numeric) or headers
        if headers is not None:
            return [], headers
    raise InputError(
        "Cannot tell which column is the argument of the curves. Name one of "
        f"{listing([item.name for item in found or free], most=20)} with {option('t')}, or two for "
        "a 2-D domain."
    )


def _keys(cell: list[Column], given: list[Column], free: list[Column]) -> list[Column]:
    """Return the fewest columns that tell apart the rows of one region and point."""
    groups = combined([*cell, *given])
    sizes = np.bincount(groups)
    if sizes.size > 0.7 * groups.size:  # the odd duplicate is a fault, not a variable
        return given
    varying = [
        item for item in free if not _REMARKS.search(item.name) and item.varies_within(groups)
    ]
    keys = [item for item in varying if not numbers.looks_numeric(item)]
    if combined([*cell, *given, *keys]).max() + 1 < groups.size:  # such as sex, coded 1 and 2
        keys += [item for item in varying if item not in keys and item.labels.size <= sizes.max()]
    count = combined([*cell, *given, *keys]).max()
    for key in keys[::-1]:
        rest = [item for item in keys if item is not key]
        keys = rest if combined([*cell, *given, *rest]).max() == count else keys
    for key in keys:
        spread = np.bincount(key.codes[key.firsts(combined([cell[0], key]))])
        if np.median(spread) < 2 < cell[0].labels.size:
            raise InputError(
                f"The column {quote(key.name)} splits the regions of {quote(cell[0].name)} into "
                f"parts, such as {listing(filter(None, key.labels), most=3)}. Add the parts up "
                f"first, keep some rows with {option('where')}, or name the finer regions with "
                f"{option('region')}."
            )
    return [*given, *keys]


def _values(
    table: Table, region: Column, keys: list[Column], free: list[Column], options: TableOptions
) -> list[Column]:
    if options.variables and not keys:
        return [table.column(name, "variables") for name in options.variables]
    numeric = [
        item for item in free if numbers.looks_numeric(item) and item.varies_within(region.codes)
    ]
    numeric = [item for item in numeric if not counts_rows(item, unbroken=True)]
    called = [
        item
        for item in table.called("obs_value") or (table.called("value") if keys else [])
        if item in free
    ]
    if not (called or numeric):
        raise InputError(
            f"Expected columns of numbers that vary along the curves, but found none among "
            f"{listing(table.names, most=20)}. Remove any units or flags."
        )
    return called or numeric


def assign(table: Table, region: Column, used: list[Column], options: TableOptions) -> Roles:
    places = _places(table)
    given = [table.column(name, "variable") for name in options.variable] or table.called(
        "variable"
    )
    free = [item for item in table.columns if item not in (*used, *given, *places.values())]
    t, headers = _along(table, free, options)
    free = [item for item in free if item not in (*t, *(headers.columns if headers else ()))]
    filled = [item for item in free if not numbers.is_empty(item)]
    keys = _keys(
        [region, *t], given, [item for item in filled if item.name not in options.variables]
    )
    filled = [item for item in filled if item not in keys]
    values = headers.columns if headers else _values(table, region, keys, filled, options)
    others = [item for item in free if item not in (*keys, *values)]
    return Roles(region, t, headers, keys, values, places, others)
