"""Gives each column of a table its role, and pivots the rows into (region, variable, t)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import names
from xr_mfaspca._conventions.times import parse_text
from xr_mfaspca._errors import InputError, listing, quote, suggestion, warn
from xr_mfaspca._tables import values
from xr_mfaspca._tables.cells import read_cells

_T_NAMES = ("t", "time", "time_period", "date", "year", "yr", "period", "age", "month", "day")
_PLACES = {"lon": ("lon", "long", "longitude"), "lat": ("lat", "latitude")}


@dataclass(frozen=True)
class TableOptions:
    region: str | None = None
    variable: str | None = None
    t: Sequence[str] = ()
    variables: Sequence[str] = ()  # value columns to use, where there is a column per variable
    on: str | None = None
    labels: Sequence[Any] = ()  # the geometry's
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None


def _called(table: pd.DataFrame, *wanted: str | None) -> list[str]:
    keys = {names.relaxed(name) for name in wanted if name}
    return [column for column in table.columns if names.relaxed(column) in keys]


def _column(table: pd.DataFrame, name: str, option: str) -> str:
    found = [name] if name in table.columns else _called(table, name)
    if len(found) != 1:
        raise InputError(
            f"{option} {name}: the table has no such column.{suggestion(name, table.columns)} "
            f"Its columns are {listing(table.columns, most=20)}."
        )
    return found[0]


def _region_column(table: pd.DataFrame, options: TableOptions) -> str:
    if options.region:
        return _column(table, options.region, "--region")
    known = set(map(names.relaxed, options.labels))
    found = _called(table, options.on) or _called(table, "region")
    found = found or [
        name
        for name in table.columns.difference(_called(table, *_T_NAMES, *options.t), sort=False)
        if np.mean([names.relaxed(cell) in known for cell in table[name].unique()[:500]]) > 0.5
    ]
    if len(found) != 1:
        raise InputError(
            "Cannot tell which column holds the regions. Name one of "
            f"{listing(table.columns, most=20)} with --region."
        )
    return found[0]


def _t_columns(table: pd.DataFrame, options: TableOptions) -> list[str]:
    """Return the columns of `t`; none if the points are the headers of the value columns."""
    if options.t:
        return [_column(table, name, "--t") for name in options.t]
    found = _called(table, "t") or [
        name for name in _called(table, *_T_NAMES) if table[name].nunique() > 1
    ]
    if len(found) == 1 or (not found and len(_point_headers(table)) > 1):
        return found
    raise InputError(
        f"Cannot tell which column is the argument of the curves. Name one of "
        f"{listing(found or table.columns, most=20)} with --t, or two for a 2-D domain."
    )


def _point_headers(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if parse_text([name]) is not None]


def _labels(cells: pd.Series) -> Any:
    """Check a column of labels, which stay text: '01' and 'NA' are names."""
    if (cells == "").any():
        raise InputError(
            f"Line {cells.index[cells == ''][0]} has nothing in column {quote(cells.name)}. Fill "
            "it in on every line, or delete the line if it is a total or a note."
        )
    spellings = defaultdict(list)
    for label in cells.unique():
        spellings[names.relaxed(label)].append(label)
    for same in spellings.values():
        if len(same) > 1 and not all(label.isdigit() for label in same):
            raise InputError(
                f"Column {quote(cells.name)} has {listing(same)}, which differ only in case or "
                f"spacing (line {cells.index[cells == same[1]][0]}). Spell each label one way."
            )
    return cells


def _counts_rows(cells: pd.Series) -> bool:
    if not (cells.is_unique and cells.str.fullmatch("[0-9]{1,9}").all()):
        return False
    return int(np.ptp(cells.astype(int))) == len(cells) - 1


def _value_columns(
    table: pd.DataFrame, keys: list[str], options: TableOptions
) -> tuple[str | None, list[str]]:
    """Return the column of variable labels, if any, and the columns of values."""
    rest = [name for name in table.columns if name not in keys]
    variable = next(iter(_called(table, "variable")), None)
    if options.variable:
        variable = _column(table, options.variable, "--variable")
    rest = [name for name in rest if name != variable and not values.is_missing(table[name]).all()]
    numeric = [name for name in rest if values.looks_numeric(table[name])]
    varying = [name for name in rest if table.groupby(keys[0])[name].nunique().max() > 1]
    words = [name for name in varying if name not in numeric]
    if variable is None and len(words) == 1 and table.duplicated(keys).mean() > 0.3:
        variable = words.pop()
    if len(keys) == 1:
        return variable, _point_headers(table)
    if options.variables and variable is None:
        return None, [_column(table, name, "--variables") for name in options.variables]
    columns = [name for name in numeric if name in varying and not _counts_rows(table[name])]
    if variable is not None:
        columns = _called(table, "value", "obs_value") or columns
    elif skipped := [name for name in [*numeric, *words] if name not in columns]:
        warn(
            f"Left out the column(s) {listing(skipped)}, which are text, row numbers, or the "
            "same all along each region's curve. To choose the columns, give --variables."
        )
    if not columns or (variable is not None and len(columns) > 1):
        remedy = "Call the right one 'value'." if columns else "Remove any units or flags."
        raise InputError(
            f"Expected {'one column' if variable else 'columns'} of numbers that vary along the "
            f"curves, but found {listing(columns) or 'none'} among "
            f"{listing(table.columns, most=20)}. {remedy}"
        )
    return variable, columns


def _pivot(keys: dict[str, Any], numbers: Any, lines: pd.Index) -> xr.DataArray:
    """Spread rows of `numbers` over one dimension per key. Absent rows become gaps."""
    codes, coords = zip(*(pd.factorize(np.asarray(key)) for key in keys.values()), strict=True)
    shape = tuple(map(len, coords))
    cell = pd.Series(np.ravel_multi_index(codes, shape), lines)
    if cell.duplicated().any():
        first, second = lines[cell == cell[cell.duplicated()].iloc[0]][:2]
        raise InputError(
            f"Lines {first} and {second} are duplicates: they have the same {listing(keys)}. "
            "Delete one, or name the column that tells them apart with --variable or --t."
        )
    if np.prod(shape, dtype=float) * numbers.shape[1] > max(1e8, 100 * numbers.size):
        raise InputError(
            f"The columns {listing(keys)} have {listing(shape)} different values, too many for "
            f"{len(lines):,} rows. Check that --region, --variable and --t name the right columns."
        )
    cube = np.full((*shape, numbers.shape[1]), np.nan)
    cube[codes] = numbers
    return xr.DataArray(cube, dict(zip(keys, coords, strict=True)), (*keys, "_column"))


def read_table(path: Path, options: TableOptions) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return the data, and their dimensions as the `region`, `variable` and `t` arguments."""
    given = (options.region, options.variable, options.on, *options.t)
    known = {"region", "variable", *_T_NAMES, *(name.casefold() for name in given if name)}
    table, separator = read_cells(
        path, options.encoding, known, list(map(names.text, options.labels))
    )
    region, t = _region_column(table, options), _t_columns(table, options)
    places = {name: _called(table, *spellings)[:1] for name, spellings in _PLACES.items()}
    place_columns = (
        [name for found in places.values() for name in found] if all(places.values()) else []
    )
    variable, columns = _value_columns(table.drop(columns=place_columns), [region, *t], options)
    decimal = options.decimal or values.decimal_mark(
        table[[*columns, *place_columns, *t]], separator
    )

    keys = {name: _labels(table[name]) for name in (region, variable) if name}
    keys |= {name: values.points(_labels(table[name]), decimal, options.date_format) for name in t}
    numbers = np.column_stack([values.numbers(table[name], decimal) for name in columns])
    data = _pivot(keys, numbers, table.index).rename("value")
    if not t:
        data = data.rename(_column="t").assign_coords(
            t=values.points(pd.Series(columns), ".", None)
        )
    elif variable is None:
        data = data.rename(_column="variable").assign_coords(variable=np.array(columns, object))
        variable = "variable"
    else:
        data = data.isel(_column=0).rename(columns[0])
    for name, column in zip(_PLACES, place_columns, strict=False):
        by_region = pd.Series(values.numbers(table[column], decimal), table.index).groupby(
            table[region], sort=False
        )
        if by_region.nunique().max() > 1:
            raise InputError(
                f"Column {quote(column)} varies within a region. Give each region one place."
            )
        data = data.assign_coords({name: (region, by_region.first().to_numpy())})
    data = data.transpose(region, *([variable] if variable else []), ...)
    return data, {"region": region, "variable": variable, "t": tuple(t) or "t"}
