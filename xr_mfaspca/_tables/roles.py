"""Gives each column the role that the options declare."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._tables.columns import Column, Table
from xr_mfaspca._tables.dates import date_column
from xr_mfaspca._tables.headers import Headers, headers_of
from xr_mfaspca._tables.options import TableOptions
from xr_mfaspca._tables.words import PLACES


@dataclass(frozen=True)
class Roles:
    region: Column
    t: list[Column]  # none, if the points are in the headers
    headers: Headers | None
    keys: list[Column]  # they tell the variables apart
    values: list[Column]
    places: dict[str, Column]
    others: list[Column]
    labels: Sequence[str]  # the variables to pick once the keys have named them; none for all


def places_in(table: Table, options: TableOptions) -> dict[str, Column]:
    """Return the columns of longitude and latitude, unless they were given another role."""
    taken = [*(options.t or ()), *(options.variable or ()), *(options.exclude or ())]
    found = {name: table.called(*spellings)[:1] for name, spellings in PLACES.items()}
    if not all(columns and columns[0].name not in taken for columns in found.values()):
        return {}
    return {name: columns[0] for name, columns in found.items()}


def picked(wanted: Sequence[str] | None, offered: Sequence[str]) -> list[str] | None:
    """Return `wanted` as spelled in `offered`, or None unless all are there."""
    spelling = {names.relaxed(name): name for name in offered}
    found = [
        name if name in offered else spelling.get(names.relaxed(name)) for name in wanted or ()
    ]
    return None if None in found or not found else list(dict.fromkeys(map(str, found)))


def along(table: Table, options: TableOptions) -> tuple[list[Column], list[Column]]:
    """Return the columns of `t`, and the table's columns that those came from."""
    if not options.date:
        return (t := table.named(options.t, "t")), t
    parts = table.named(options.date, "date")
    name = "t" if "date" in [item.name for item in table.without(parts)] else "date"
    return [date_column(parts, name, options.date_format)], parts


def roles_of(table: Table, region: Column, used: list[Column], options: TableOptions) -> Roles:
    places, keys = places_in(table, options), table.named(options.variable, "variable")
    t, parts = along(table, options)
    if twice := [
        item.name for item in (*keys, *parts) if item in used or [*keys, *parts].count(item) > 1
    ]:
        raise InputError(
            f"The column(s) {listing(dict.fromkeys(twice))} were given two roles. Name each with "
            "only one of region=, t=, date= and variable=."
        )
    free = table.without([*used, *keys, *parts, *places.values()])
    excluded = set(table.excluded(options.exclude))
    values, headers = [item for item in free if item not in excluded], None
    points = [] if t else values
    if t:
        if chosen := picked(options.variables, [item.name for item in free]):
            values = table.named(chosen, "variables")
    else:
        headers = headers_of(values, options.date_format)
        if chosen := picked(options.variables, headers.names):
            headers = headers.take([name in chosen for name in headers.names])
        values = headers.columns
    if not values:
        raise InputError(
            "Expected columns of numbers that vary along the curves, but found none among "
            f"{listing(table.names, most=20)}. Name them with variables=."
        )
    labels = () if chosen and (t or keys) else options.variables or ()
    others = table.without([*used, *keys, *parts, *places.values(), *values, *points])
    return Roles(region, t, headers, keys, values, places, others, labels)
