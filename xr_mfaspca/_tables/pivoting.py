"""Spreads a table's rows over (region, variable, t), and accounts for the other columns."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import names, storable
from xr_mfaspca._conventions.points import Points, read_points
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column, Table, cell_text, combined
from xr_mfaspca._tables.headers import points_in
from xr_mfaspca._tables.options import TableOptions, option
from xr_mfaspca._tables.roles import Roles


def checked_labels(column: Column) -> NDArray[Any]:
    """Check a column of labels, which stay text: '01' and 'NA' are names."""
    if column.blank.any():
        raise InputError(
            f"Line {column.lines[column.blank][0]} has nothing in column {quote(column.name)}. "
            "Fill it in on every line, or delete the line if it is a total or a note."
        )
    if not column.is_text:
        whole = column.labels.dtype.kind == "f" and not (column.labels % 1).any()
        return column.labels.astype(np.int64) if whole else column.labels
    spellings = defaultdict(list)
    for index, label in enumerate(column.labels):
        spellings[names.relaxed(label)].append(index)
    for same in spellings.values():
        if len(same) > 1 and not all(label.isdigit() for label in column.labels[same]):
            raise InputError(
                f"Column {quote(column.name)} has {listing(column.labels[same])}, which differ "
                f"only in case or spacing (line {column.line_of(same[1])}). Spell each label one "
                "way."
            )
    return column.labels


def _variables(table: Table, roles: Roles) -> tuple[Ints, list[str], list[str]]:
    """Return each row's combination of keys, their labels, and each value column's own name."""
    own = roles.headers.names if roles.headers else [column.name for column in roles.values]
    if not roles.keys:
        titles = [
            item for item in table.called("indicator name", "series name") if item.labels.size == 1
        ]
        lone = cell_text(titles[0].labels[0]) if titles else "value"
        return np.zeros(roles.region.cells.size, np.intp), [""], [name or lone for name in own]
    codes = combined(roles.keys)
    first = roles.region.firsts(codes)
    parts = zip(*(checked_labels(key)[key.codes[first]] for key in roles.keys), strict=True)
    labels = ["_".join(map(cell_text, part)) for part in parts]
    return codes, labels, own if len(set(own)) > 1 else [""] * len(own)


def _require_one_row_each(roles: Roles, codes: list[Ints], shape: list[int]) -> None:
    keys, lines = [item.name for item in (roles.region, *roles.keys, *roles.t)], roles.region.lines
    if np.prod(shape, dtype=float) > max(1e8 / len(roles.values), 100 * lines.size):
        raise InputError(
            f"The columns {listing(keys)} have {listing(shape)} different values, too many for "
            f"{lines.size:,} rows. Check which are named by {option('region')}, --variable and --t."
        )
    cell = np.ravel_multi_index(codes, shape)
    if (again := np.bincount(cell)[cell] > 1).any():
        first, second = lines[cell == cell[again][0]][:2]
        raise InputError(
            f"Lines {first} and {second} are duplicates: they have the same {listing(keys)}. "
            f"Delete one, or name the column that tells them apart with {option('variable')} or "
            "--t."
        )


def _described(
    data: xr.DataArray, roles: Roles, combinations: Ints, of_variable: Ints, options: TableOptions
) -> xr.DataArray:
    """Keep the other columns that describe the table, a region or a variable. Report the rest."""
    region, left_out, empty, (region_dim, variable_dim, *_) = roles.region, [], [], data.dims
    for column in roles.others:
        named = column.name not in {*data.coords, *data[variable_dim].values, "geometry"}
        words = column.is_text and not numbers.looks_numeric(column)
        if numbers.is_empty(column):
            empty.append(column.name)
        elif (
            column.name.lower() in ("unit", "units")
            and words
            and not column.varies_within(combinations)
        ):
            units = column.labels[column.codes[column.firsts(combinations)]]
            data = data.assign_coords(units=(variable_dim, units[of_variable]))
        elif column.labels.size == 1 and (words or column.name in options.where):
            data.attrs[names.safe_names([column.name])[0]] = cell_text(column.labels[0])
        elif words and named and not column.varies_within(region.codes):
            labels = column.labels[column.codes[column.firsts(region.codes)]]
            data = data.assign_coords({column.name: (region_dim, labels)})
        else:
            left_out.append(column.name)
    if left_out and not (options.variables and not roles.keys):
        wide = "whose headers are not points of the curves. To use one, rename it like the others."
        long = (
            "which are text, row numbers, or the same all along each region's curve. To choose the "
            f"columns, give {option('variables')}."
        )
        warn(
            f"Left out the column(s) {listing(left_out, most=40)}, "
            f"{wide if roles.headers else long}"
        )
    return data.assign_attrs(left_out=left_out + empty) if left_out or empty else data


def _flags_dropped(columns: list[Column]) -> list[Column]:
    counts: Counter[str] = Counter()
    columns = [numbers.without_flags(column, counts) for column in columns]
    if counts:
        each = ", ".join(f"{count:,} × {flag!r}" for flag, count in counts.most_common())
        warn(
            f"Dropped {counts.total():,} flag(s) and kept their values: {each}. The publisher's "
            "notes say what they mean; blank any value that is too unreliable."
        )
    return columns


def _rising(points: NDArray[Any]) -> Ints | slice:
    """Return the order of the points along `t`. Labels without one keep the table's."""
    found = read_points(points) if points.dtype.kind in "OU" else Points(points, "numbers")
    order = np.arange(0) if found is None else np.argsort(found.values, kind="stable")
    return order if (np.diff(order) < 0).any() else slice(None)


def _dimension(name: str, fallback: str) -> str:
    return name if storable.is_savable_name(name) and name != "geometry" else fallback


def pivoted(table: Table, roles: Roles, options: TableOptions) -> xr.DataArray:
    """Return the values by region, variable and `t`. Absent rows become gaps."""
    columns = _flags_dropped(roles.values) if table.flagged else roles.values
    plain_t = [
        item for item in roles.t if numbers.looks_numeric(item) and options.date_format is None
    ]
    marked = [
        *columns,
        *roles.places.values(),
        *(item for item in plain_t if not re.search(r"\d\.\d+\.\d", str(item.cells[0]))),
    ]
    decimal = options.decimal or numbers.decimal_mark(marked, table.separator)

    combinations, key_labels, own = _variables(table, roles)
    which, own_labels = pd.factorize(np.array(own, object))
    labels = ["_".join(filter(None, (name, key))) for name in own_labels for key in key_labels]
    variable = (
        _dimension(roles.keys[0].name, "variable")
        if len(roles.keys) == 1 and len(own_labels) == 1
        else "variable"
    )
    region = _dimension(roles.region.name, "region")
    coords: dict[str, Any] = {
        region: checked_labels(roles.region),
        variable: np.array(labels, object),
    }
    codes = [roles.region.codes, combinations]
    for at, column in enumerate(roles.t):
        checked_labels(column)
        merged, points = pd.factorize(points_in(column, decimal, options.date_format))
        coords[_dimension(column.name, "t" + "2" * at)] = points
        codes.append(merged[column.codes])
    shape = [len(points) for points in coords.values()]
    _require_one_row_each(roles, codes, [shape[0], len(key_labels), *shape[2:]])
    if roles.headers:
        at_header, coords["t"] = pd.factorize(roles.headers.points)
        shape.append(len(coords["t"]))
        if (twice := pd.Index(which * shape[-1] + at_header).duplicated(keep=False)).any():
            same = listing(
                column.name for column, again in zip(columns, twice, strict=True) if again
            )
            raise InputError(f"The headers {same} stand for the same point. Keep one of each.")
    names.require_unique(pd.Index(labels), "variable labels")

    cube = np.full(shape, np.nan)
    for index, column in enumerate(columns):
        along = (at_header[index],) if roles.headers else codes[2:]
        cube[(codes[0], which[index] * len(key_labels) + combinations, *along)] = numbers.numbers(
            column, decimal
        )
    data = xr.DataArray(
        cube,
        coords,
        list(coords),
        name=columns[0].name if roles.keys and len(columns) == 1 else "value",
    )
    data = data.isel({dim: _rising(data[dim].values) for dim in data.dims[2:]})
    data[region].attrs["cf_role"] = "timeseries_id"
    for name, column in roles.places.items():
        place = Column(column.name, numbers.numbers(column, decimal), column.lines)
        each = pd.Series(place.cells).groupby(codes[0])
        if each.nunique().max() > 1:
            raise InputError(
                f"Column {quote(column.name)} varies within a region. Give each region one place."
            )
        data = data.assign_coords({name: (region, each.first().to_numpy())})
    return _described(data, roles, combinations, np.arange(len(labels)) % len(key_labels), options)
