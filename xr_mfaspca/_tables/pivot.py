"""Spreads a table's rows over (region, variable, t)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import labels, netcdf
from xr_mfaspca._conventions.dates import Points, read_points
from xr_mfaspca._conventions.labels import match, require_unique
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._tables import cells
from xr_mfaspca._tables.options import Log, OpenQuestions, TableOptions, spelled
from xr_mfaspca._tables.rows import checked_labels, negated
from xr_mfaspca._tables.table import MOST_CELLS, Column, Table, cell_text, combined
from xr_mfaspca._tables.time_columns import (
    Headers,
    date_column,
    header_points,
    headers_of,
    points_in,
)

# Gives each column the role that the options declare.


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
    spelling = {labels.relaxed(name): name for name in offered}
    found = [
        name if name in offered else spelling.get(labels.relaxed(name)) for name in wanted or ()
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


# Keeps the columns that are not curves: as positions, other coordinates, units or attributes.

_SAME_PLACE = 1.5e-3  # degrees: the last digit of a position that is given to three or more


def position(column: Column, region: Column, options: TableOptions) -> Floats:
    """Return each region's longitude or latitude."""
    degrees = cells.numbers(column, options.decimal or ".", options.na_values or ())
    each = pd.Series(degrees).groupby(region.codes)
    if (moved := (each.max() - each.min()).to_numpy() > _SAME_PLACE).any():
        raise InputError(
            f"Column {quote(column.name)} varies within the region "
            f"{quote(region.labels[moved.argmax()])}. Give each region one place, or join a map "
            f"and pass exclude={[column.name]!r}."
        )
    return each.first().to_numpy()


def _of_regions(column: Column, region: Column, options: TableOptions) -> NDArray[Any]:
    """Return a column's cell for each region: as numbers, unless they are codes such as '01'."""
    once = column.take(column.firsts(region.codes))
    if not once.is_text:
        return once.cells
    if cells.looks_numeric(column) and not any(re.match(r"0\d", item) for item in once.labels):
        try:
            found = cells.numbers(once, options.decimal or ".", options.na_values or ())
        except InputError:
            return once.labels[once.codes]
        whole = (np.abs(found) < 2**53).all() and not (found % 1).any()
        return found.astype(np.int64) if whole else found
    return once.labels[once.codes]


def described(
    data: xr.DataArray, roles: Roles, combinations: Ints, of_variable: Ints, options: TableOptions
) -> xr.DataArray:
    """`combinations` numbers each row's keys, and `of_variable` gives each variable's number."""
    region, (region_dim, variable_dim, *_) = roles.region, data.dims
    coords: dict[str, Any] = {
        name: (region_dim, position(column, region, options))
        for name, column in roles.places.items()
    }
    attrs: dict[str, Any] = {}
    left_out, taken = [], {*data.coords, *coords, *data[variable_dim].values, "geometry"}
    for column in roles.others:
        words = column.is_text and not cells.looks_numeric(column)
        is_unit = words and column.name.lower() in ("unit", "units")
        if cells.is_empty(column):
            left_out.append(column.name)
        elif is_unit and not column.varies_within(combinations):
            units = column.labels[column.codes[column.firsts(combinations)]]
            coords["units"] = (variable_dim, units[of_variable])
        elif column.labels.size == 1 and (words or column.name in options.where):
            attrs[labels.safe_names([column.name])[0]] = column.texts[0]
        elif column.name in taken or column.varies_within(region.codes):
            left_out.append(column.name)
        else:
            coords[column.name] = (region_dim, _of_regions(column, region, options))
            left_out += [column.name] * (not words)  # numbers that are not among the curves
    return data.assign_coords(coords).assign_attrs(
        attrs | ({"left_out": left_out} if left_out else {})
    )


# Spreads a table's rows over (region, variable, t).


def _variables(table: Table, roles: Roles) -> tuple[Ints, list[str], list[str]]:
    """Return each row's combination of keys, their labels, and each value column's own name."""
    own = roles.headers.names if roles.headers else [column.name for column in roles.values]
    if not roles.keys:
        titles = table.called("indicator name", "series name")
        lone = next((item.texts[0] for item in titles if item.labels.size == 1), "value")
        return np.zeros(roles.region.cells.size, np.intp), [""], [name or lone for name in own]
    codes = combined(roles.keys)
    first = roles.region.firsts(codes)
    keys = [key.as_text() if table.from_text or key.blank.any() else key for key in roles.keys]
    texts = (key.labels if key.blank.any() else checked_labels(key) for key in keys)
    parts = zip(
        *(each[key.codes[first]] for each, key in zip(texts, keys, strict=True)), strict=True
    )
    labels = ["_".join(cell_text(cell) or "blank" for cell in part) for part in parts]
    return codes, labels, own if len(set(own)) > 1 else [""] * len(own)


def _values(table: Table, roles: Roles, options: TableOptions, log: Log) -> list[Floats]:
    dropped: Counter[str] = Counter()
    columns = [cells.undecorated(column, table.flagged, dropped) for column in roles.values]
    if signs := [sign for sign, count in dropped.items() if not count]:
        log.note(f"Dropped the sign(s) {listing(signs)}, and kept the numbers as they are written.")
    if flags := +dropped:
        each = ", ".join(f"{count:,} × {flag!r}" for flag, count in flags.most_common(12))
        log.warn(
            f"Dropped {flags.total():,} flag(s) and kept their values: {each}. The publisher's "
            "notes say what they mean; blank any value that is too unreliable."
        )
    return [
        cells.numbers(item, options.decimal or ".", options.na_values or ()) for item in columns
    ]


def _check_rows(table: Table, roles: Roles, cell: Ints, values: list[Floats], log: Log) -> None:
    """Refuse two rows for one region, variable and point, unless one merely repeats the other."""
    again = np.flatnonzero(np.bincount(cell)[cell] > 1)
    if not again.size:
        return
    region, groups = roles.region, pd.factorize(cell[again])[0]
    first, found = again[region.firsts(groups)][groups], np.array([each[again] for each in values])
    before = np.array([each[first] for each in values])
    differs = ((found != before) & ~(np.isnan(found) & np.isnan(before))).any(axis=0)
    repeats = again != first
    if not differs.any() and repeats.sum() < cell.size / 20:  # more could be events, to be counted
        log.warn(
            f"Used {repeats.sum():,} repeated row(s) once, such as line "
            f"{region.lines[again[repeats][0]]}. If repeats are to be added up, do that first."
        )
        return
    at = (differs if differs.any() else repeats).argmax()
    keys = [item.name for item in (region, *roles.keys, *roles.t)]
    cause = (
        f"Lines {region.lines[first[at]]} and {region.lines[again[at]]} are duplicates: they have "
        f"the same {listing(keys)}. Delete one or add them up, or name the column that tells them "
        "apart with variable= or date="
    )
    if written := table.called(region.name)[:1]:
        pair = written[0].take(np.array([first[at], again[at]])).texts
        if len(pair) > 1:
            raise InputError(
                f"rename= makes one region of {listing(pair)}, but both have a row for the same "
                "point. Add their values up first, or rename only one of them."
            )
    for column in sorted(
        (*roles.t, region), key=lambda item: np.isin(item.codes, item.codes[again]).sum()
    ):
        odd = [column.texts[code] for code in np.unique(column.codes[again])]
        own = next((item for item in table.columns if item.name == column.name), None)
        if (
            own
            and (own is column or column is region)
            and len(odd) <= min(8, column.labels.size / 4)
        ):
            spellings = [
                own.texts[code]
                for code in np.unique(own.codes[np.isin(column.codes, column.codes[again])])
            ]
            where = {column.name: list(map(negated, spellings))}
            raise OpenQuestions(
                f"{cause}, or leave out {listing(odd)} with {spelled(where=where)}.", where=where
            )
    raise InputError(f"{cause}.")


def _check_size(roles: Roles, shape: list[int]) -> None:
    rows = roles.region.lines.size
    if np.prod(shape, dtype=float) > max(MOST_CELLS, 2 * rows * len(roles.values)):
        keys = [item.name for item in (roles.region, *roles.keys, *roles.t)]
        raise InputError(
            f"The columns {listing(keys)} make {' by '.join(map(str, shape))} values, too many for "
            f"{rows:,} rows. Check which are named by region=, variable= and t=, or keep some rows "
            "with where=."
        )


def _rising(points: NDArray[Any]) -> Ints | slice:
    """Return the order of the points along `t`. Labels without one keep the table's."""
    found = read_points(points) if points.dtype.kind in "OU" else Points(points, "numbers")
    order = np.arange(0) if found is None else np.argsort(found.values, kind="stable")
    return order if (np.diff(order) < 0).any() else slice(None)


def _dimension(name: str, fallback: str) -> str:
    return name if netcdf.is_savable_name(name) and name != "geometry" else fallback


def _points(column: Column, options: TableOptions) -> tuple[NDArray[Any], Ints]:
    """Return the different points, and each row's."""
    checked_labels(column)
    merged, points = pd.factorize(points_in(column, options.decimal or ".", options.date_format))
    return points, merged[column.codes]


def _named_by_column(data: xr.DataArray, own: NDArray[Any]) -> xr.DataArray:
    """Of several sources, drop the columns that one lacks. Each may then have names of its own."""
    filled = data.notnull().any([dim for dim in data.dims if dim != data.dims[1]]).values
    data, own = data[:, filled], own[filled]
    return data.assign_coords({data.dims[1]: own}) if len(set(own)) == own.size else data


def pivoted(table: Table, roles: Roles, options: TableOptions, log: Log) -> xr.DataArray:
    """Return the values by region, variable and `t`."""
    combinations, key_labels, own = _variables(table, roles)
    which, own_labels = pd.factorize(np.array(own, object))
    labels = ["_".join(filter(None, (name, key))) for name in own_labels for key in key_labels]
    one_key = len(roles.keys) == 1 and len(own_labels) == 1
    variable = _dimension(roles.keys[0].name, "variable") if one_key else "variable"
    region = _dimension(roles.region.name, "region")
    coords: dict[str, Any] = {
        region: checked_labels(roles.region),
        variable: np.array(labels, object),
    }
    codes = [roles.region.codes, combinations]
    for at, column in enumerate(roles.t):
        coords[_dimension(column.name, "t" + "2" * at)], of_rows = _points(column, options)
        codes.append(of_rows)
    of_rows_shape = [len(coords[region]), len(key_labels), *map(len, list(coords.values())[2:])]
    if roles.headers:
        at_header, coords["t"] = pd.factorize(header_points(roles.headers, options.date_format))
        if (twice := pd.Index(which * len(coords["t"]) + at_header).duplicated(keep=False)).any():
            same = listing(roles.values[at].name for at in np.flatnonzero(twice))
            raise InputError(f"The headers {same} stand for the same point. exclude= all but one.")
    _check_size(roles, shape := list(map(len, coords.values())))
    require_unique(pd.Index(labels), "variable labels")
    values = _values(table, roles, options, log)
    _check_rows(table, roles, np.ravel_multi_index(codes, of_rows_shape), values, log)

    cube = np.full(shape, 0.0 if options.absent == "zero" else np.nan)
    for index, found in enumerate(values):
        along = (at_header[index],) if roles.headers else codes[2:]
        cube[(codes[0], which[index] * len(key_labels) + combinations, *along)] = found
    name = roles.values[0].name if roles.keys and len(values) == 1 else "value"
    data = xr.DataArray(cube, coords, list(coords), name=name)
    data = data.isel({dim: _rising(data[dim].values) for dim in data.dims[2:]})
    data[region].attrs["cf_role"] = "timeseries_id"
    data = described(data, roles, combinations, np.arange(len(labels)) % len(key_labels), options)
    if len(own_labels) > 1 and table.origin in [key.name for key in roles.keys]:
        data = _named_by_column(data, np.repeat(own_labels, len(key_labels)))
    if not roles.labels:
        return data
    labels = list(data[variable].values)
    remedy = f"Give variables= some of {listing(labels, most=20)}."
    return data[:, match(roles.labels, labels, what="variable", where="the table", remedy=remedy)]


PLACES = {"lon": ("lon", "long", "long_", "lng", "longitude"), "lat": ("lat", "latitude")}
