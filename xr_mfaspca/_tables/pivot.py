"""Gives each column its role, and spreads the table's rows over (region, variable, t)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import labels, netcdf
from xr_mfaspca._conventions.dates import Points, read_points
from xr_mfaspca._conventions.labels import require_labels, require_unique
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._tables import cells
from xr_mfaspca._tables.options import Log, OpenQuestions, TableOptions, format_arguments
from xr_mfaspca._tables.rows import check_labels, negate
from xr_mfaspca._tables.table import MAX_CELLS, Column, Table, cell_text, combination_codes
from xr_mfaspca._tables.time_columns import (
    Headers,
    column_points,
    combine_date,
    header_points,
    read_headers,
)

_SAME_PLACE = 1.5e-3  # degrees: the last digit of a position that is given to three or more
_POSITION_NAMES = {"lon": ("lon", "long", "long_", "lng", "longitude"), "lat": ("lat", "latitude")}


@dataclass(frozen=True)
class Roles:
    """What each column of a table is used for."""

    region: Column
    t: list[Column]  # none, if the points are in the headers
    headers: Headers | None
    keys: list[Column]  # they tell the variables apart
    strata: list[Column]  # each becomes a dimension
    values: list[Column]
    places: dict[str, Column]
    others: list[Column]
    labels: Sequence[str]  # the variables to pick once the keys have named them; none for all


def position_columns(table: Table, options: TableOptions) -> dict[str, Column]:
    """Return the columns of longitude and latitude, unless they were given another role."""
    taken = [*(options.t or ()), *(options.variable or ()), *(options.exclude or ())]
    found = {
        name: table.find_columns(*spellings)[:1] for name, spellings in _POSITION_NAMES.items()
    }
    if not all(columns and columns[0].name not in taken for columns in found.values()):
        return {}
    return {name: columns[0] for name, columns in found.items()}


def match_names(wanted: Sequence[str] | None, offered: Sequence[str]) -> list[str] | None:
    """Return `wanted` as spelled in `offered`, or None unless all are there."""
    spelling = {labels.normalise(name): name for name in offered}
    found = [
        name if name in offered else spelling.get(labels.normalise(name)) for name in wanted or ()
    ]
    return None if None in found or not found else list(dict.fromkeys(map(str, found)))


def _t_columns(table: Table, options: TableOptions) -> tuple[list[Column], list[Column]]:
    """Return the columns of `t`, and the table's columns that those came from."""
    if not options.date:
        return (t := table.require_columns(options.t, "t")), t
    parts = table.require_columns(options.date, "date")
    name = "t" if "date" in [item.name for item in table.without(parts)] else "date"
    return [combine_date(parts, name, options.date_format)], parts


def assign_roles(
    table: Table, region: Column, region_columns: list[Column], options: TableOptions
) -> Roles:
    """Give each column the role that the options declare."""
    places = position_columns(table, options)
    keys = table.require_columns(options.variable, "variable")
    strata = table.require_columns(options.strata, "strata")
    t, t_sources = _t_columns(table, options)
    named = [*keys, *t_sources]
    if twice := [item.name for item in named if item in region_columns or named.count(item) > 1]:
        raise InputError(
            f"The column(s) {listing(dict.fromkeys(twice))} were given two roles. Name each with "
            "only one of region=, t=, date=, variable= and strata=."
        )
    free = table.without([*region_columns, *keys, *t_sources, *places.values()])
    excluded = set(table.excluded_columns(options.exclude))
    values, headers = [item for item in free if item not in excluded], None
    points = [] if t else values
    if t:
        if chosen := match_names(options.variables, [item.name for item in free]):
            values = table.require_columns(chosen, "variables")
    else:
        headers = read_headers(values, options.date_format)
        if chosen := match_names(options.variables, headers.names):
            headers = headers.take([name in chosen for name in headers.names])
        values = headers.columns
    if not values:
        raise InputError(
            "Expected columns of numbers that vary along the curves, but found none among "
            f"{listing(table.names, most=20)}. Name them with variables=."
        )
    variable_keys = [key for key in keys if key not in strata]
    labels = () if chosen and (t or variable_keys) else options.variables or ()
    others = table.without([*region_columns, *keys, *t_sources, *places.values(), *values, *points])
    return Roles(region, t, headers, variable_keys, strata, values, places, others, labels)


def region_positions(column: Column, region: Column, options: TableOptions) -> Floats:
    """Return each region's longitude or latitude."""
    degrees = cells.read_numbers(column, options)
    by_region = pd.Series(degrees).groupby(region.codes)
    if (moved := (by_region.max() - by_region.min()).to_numpy() > _SAME_PLACE).any():
        raise InputError(
            f"Column {quote(column.name)} varies within the region "
            f"{quote(region.labels[moved.argmax()])}. Give each region one place, or join a map "
            f"and pass exclude={[column.name]!r}."
        )
    return by_region.first().to_numpy()


def _value_per_region(column: Column, region: Column, options: TableOptions) -> NDArray[Any]:
    """Return a column's cell for each region: as numbers, unless they are codes such as '01'."""
    first_cells = column.take(column.first_rows(region.codes))
    if not first_cells.is_text:
        return first_cells.cells
    if cells.looks_numeric(column) and not any(
        re.match(r"0\d", item) for item in first_cells.labels
    ):
        with suppress(InputError):
            return cells.as_integers_if_whole(cells.read_numbers(first_cells, options))
    return first_cells.labels[first_cells.codes]


def _add_other_columns(
    data: xr.DataArray, roles: Roles, combinations: Ints, of_variable: Ints, options: TableOptions
) -> xr.DataArray:
    """Keep the columns that are not curves, as coordinates, units or attributes.

    `combinations` numbers the combination of keys in each row, and `of_variable` gives that number
    for each variable.
    """
    region, (region_dim, variable_dim, *_) = roles.region, data.dims
    coords: dict[str, Any] = {
        name: (region_dim, region_positions(column, region, options))
        for name, column in roles.places.items()
    }
    attrs: dict[str, Any] = {}
    left_out = []
    taken = {*data.coords, *coords, *data[variable_dim].values, "geometry"}
    for column in roles.others:
        is_words = column.is_text and not cells.looks_numeric(column)
        is_unit = is_words and column.name.lower() in ("unit", "units")
        if cells.is_empty(column):
            left_out.append(column.name)
        elif is_unit and not column.varies_within(combinations):
            units = column.labels[column.codes[column.first_rows(combinations)]]
            coords["units"] = (variable_dim, units[of_variable])
        elif column.labels.size == 1 and (is_words or column.name in options.where):
            attrs[labels.safe_names([column.name])[0]] = column.texts[0]
        elif column.name in taken or column.varies_within(region.codes):
            left_out.append(column.name)
        else:
            coords[column.name] = (region_dim, _value_per_region(column, region, options))
            if not is_words:  # the user may have expected these numbers among the curves
                left_out.append(column.name)
    if left_out:
        attrs["left_out"] = left_out
    return data.assign_coords(coords).assign_attrs(attrs)


def _variable_labels(table: Table, roles: Roles) -> tuple[Ints, list[str], list[str]]:
    """Return each row's combination of keys, their labels, and each value column's own name."""
    own = roles.headers.names if roles.headers else [column.name for column in roles.values]
    if not roles.keys:
        titles = table.find_columns("indicator name", "series name")
        lone = next((item.texts[0] for item in titles if item.labels.size == 1), "value")
        return np.zeros(roles.region.cells.size, np.intp), [""], [name or lone for name in own]
    codes = combination_codes(roles.keys)
    first = roles.region.first_rows(codes)
    keys = [key.as_text() if table.from_text or key.blank.any() else key for key in roles.keys]
    texts = (key.labels if key.blank.any() else check_labels(key) for key in keys)
    parts = zip(
        *(each[key.codes[first]] for each, key in zip(texts, keys, strict=True)), strict=True
    )
    labels = ["_".join(cell_text(cell) or "blank" for cell in part) for part in parts]
    return codes, labels, own if len(set(own)) > 1 else [""] * len(own)


def _parse_values(table: Table, roles: Roles, options: TableOptions, log: Log) -> list[Floats]:
    dropped: Counter[str] = Counter()
    columns = [
        cells.strip_flags_and_signs(column, table.flagged, dropped) for column in roles.values
    ]
    if signs := [sign for sign, count in dropped.items() if not count]:
        log.note(f"Dropped the sign(s) {listing(signs)}, and kept the numbers as they are written.")
    if flags := Counter({flag: count for flag, count in dropped.items() if count}):
        each = ", ".join(f"{count:,} × {flag!r}" for flag, count in flags.most_common(12))
        log.warn(
            f"Dropped {flags.total():,} flag(s) and kept their values: {each}. The publisher's "
            "notes say what they mean; blank any value that is too unreliable."
        )
    return [cells.read_numbers(item, options) for item in columns]


def _check_duplicate_rows(
    table: Table, roles: Roles, cell: Ints, values: list[Floats], log: Log
) -> None:
    """Refuse two rows for one region, variable and point, unless one merely repeats the other."""
    duplicated = np.flatnonzero(np.bincount(cell)[cell] > 1)
    if not duplicated.size:
        return
    region, groups = roles.region, pd.factorize(cell[duplicated])[0]
    first = duplicated[region.first_rows(groups)][groups]
    found = np.array([each[duplicated] for each in values])
    before = np.array([each[first] for each in values])
    differs = ((found != before) & ~(np.isnan(found) & np.isnan(before))).any(axis=0)
    repeats = duplicated != first
    if not differs.any() and repeats.sum() < cell.size / 20:  # more could be events, to be counted
        log.warn(
            f"Used {repeats.sum():,} repeated row(s) once, such as line "
            f"{region.lines[duplicated[repeats][0]]}. If repeats are to be added up, do that first."
        )
        return
    at = (differs if differs.any() else repeats).argmax()
    keys = [item.name for item in (region, *roles.keys, *roles.strata, *roles.t)]
    cause = (
        f"Lines {region.lines[first[at]]} and {region.lines[duplicated[at]]} are duplicates: they "
        f"have the same {listing(keys)}. Delete one or add them up, or name the column that tells "
        "them apart with variable= or date="
    )
    if written := table.find_columns(region.name)[:1]:
        pair = written[0].take(np.array([first[at], duplicated[at]])).texts
        if len(pair) > 1:
            raise InputError(
                f"rename= makes one region of {listing(pair)}, but both have a row for the same "
                "point. Add their values up first, or rename only one of them."
            )
    for column in sorted(
        (*roles.t, region), key=lambda item: np.isin(item.codes, item.codes[duplicated]).sum()
    ):
        odd = [column.texts[code] for code in np.unique(column.codes[duplicated])]
        own = next((item for item in table.columns if item.name == column.name), None)
        is_few = len(odd) <= min(8, column.labels.size / 4)
        if own and is_few and (own is column or column is region):
            at_fault = np.isin(column.codes, column.codes[duplicated])
            spellings = [own.texts[code] for code in np.unique(own.codes[at_fault])]
            where = {column.name: list(map(negate, spellings))}
            raise OpenQuestions(
                f"{cause}, or leave out {listing(odd)} with {format_arguments(where=where)}.",
                where=where,
            )
    raise InputError(f"{cause}.")


def _check_size(roles: Roles, shape: list[int]) -> None:
    rows = roles.region.lines.size
    if np.prod(shape, dtype=float) > max(MAX_CELLS, 2 * rows * len(roles.values)):
        keys = [item.name for item in (roles.region, *roles.keys, *roles.strata, *roles.t)]
        raise InputError(
            f"The columns {listing(keys)} make {' by '.join(map(str, shape))} values, too many for "
            f"{rows:,} rows. Check which are named by region=, variable= and t=, or keep some rows "
            "with where=."
        )


def _ascending_order(points: NDArray[Any]) -> Ints | slice:
    """Return the order of the points along `t`. Labels that have no order stay as in the table."""
    found = read_points(points) if points.dtype.kind in "OU" else Points(points, "numbers")
    order = np.arange(0) if found is None else np.argsort(found.values, kind="stable")
    return order if (np.diff(order) < 0).any() else slice(None)


def _dimension_name(name: str, fallback: str) -> str:
    return name if netcdf.is_savable_name(name) and name != "geometry" else fallback


def _parse_points(column: Column, options: TableOptions) -> tuple[NDArray[Any], Ints]:
    """Return the distinct points of a column, and the position of each row among them."""
    check_labels(column)
    merged, points = pd.factorize(
        column_points(column, options.decimal or ".", options.date_format)
    )
    return points, merged[column.codes]


def drop_empty_variables(
    data: xr.DataArray, table: Table, roles: Roles, options: TableOptions, log: Log
) -> xr.DataArray:
    """Leave out the variables without a value, unless the user asked for them by name."""
    dim = data.dims[1]
    filled = data.notnull().any([other for other in data.dims if other != dim]).values
    own = pd.unique(np.array(_variable_labels(table, roles)[2], object))
    if roles.labels or not filled.any():
        return data
    if len(own) > 1 and table.origin in [key.name for key in roles.keys]:
        names = np.repeat(own, filled.size // own.size)[filled]  # each source may have its own
        return data[:, filled].assign_coords({dim: names} if len(set(names)) == names.size else {})
    if not filled.all():
        log.note(f"Left out the empty variable(s) {listing(data[dim].values[~filled])}.")
    return data if filled.all() else data[:, filled]


def pivot(table: Table, roles: Roles, options: TableOptions, log: Log) -> xr.DataArray:
    """Return the values by region, variable, any strata, and `t`."""
    combinations, key_labels, column_names = _variable_labels(table, roles)
    name_codes, distinct_names = pd.factorize(np.array(column_names, object))
    # There is one variable for each name of a value column and each combination of keys.
    labels = ["_".join(filter(None, (name, key))) for name in distinct_names for key in key_labels]
    one_key = len(roles.keys) == 1 and len(distinct_names) == 1
    variable = _dimension_name(roles.keys[0].name, "variable") if one_key else "variable"
    region = _dimension_name(roles.region.name, "region")
    coords: dict[str, Any] = {
        region: check_labels(roles.region),
        variable: np.array(labels, object),
    }
    codes = [roles.region.codes, combinations]  # each row's position along each dimension
    for at, column in enumerate(roles.strata):
        coords[_dimension_name(column.name, f"stratum{at + 1}")] = check_labels(column)
        codes.append(column.codes)
    for at, column in enumerate(roles.t):
        dim = _dimension_name(column.name, "t" + "2" * at)  # a second dimension falls back on "t2"
        coords[dim], of_rows = _parse_points(column, options)
        codes.append(of_rows)
    of_rows_shape = [len(coords[region]), len(key_labels), *map(len, list(coords.values())[2:])]
    if roles.headers:
        at_header, coords["t"] = pd.factorize(header_points(roles.headers, options.date_format))
        twice = pd.Index(name_codes * len(coords["t"]) + at_header).duplicated(keep=False)
        if twice.any():
            same = listing(roles.values[at].name for at in np.flatnonzero(twice))
            raise InputError(f"The headers {same} stand for the same point. exclude= all but one.")
    shape = list(map(len, coords.values()))
    _check_size(roles, shape)
    require_unique(pd.Index(labels), "variable labels")
    values = _parse_values(table, roles, options, log)
    _check_duplicate_rows(table, roles, np.ravel_multi_index(codes, of_rows_shape), values, log)

    cube = np.full(shape, 0.0 if options.absent == "zero" else np.nan)
    for index, found in enumerate(values):
        at_t = (*codes[2:], at_header[index]) if roles.headers else codes[2:]
        cube[(codes[0], name_codes[index] * len(key_labels) + combinations, *at_t)] = found
    name = roles.values[0].name if roles.keys and len(values) == 1 else "value"
    data = xr.DataArray(cube, coords, list(coords), name=name)
    data = data.isel({dim: _ascending_order(data[dim].values) for dim in data.dims[2:]})
    data[region].attrs["cf_role"] = "timeseries_id"
    data = _add_other_columns(
        data, roles, combinations, np.arange(len(labels)) % len(key_labels), options
    )
    if not roles.labels:
        return data
    labels = list(data[variable].values)
    remedy = f"Give variables= some of {listing(labels, most=20)}."
    return data[
        :, require_labels(roles.labels, labels, what="variable", where="the table", remedy=remedy)
    ]
