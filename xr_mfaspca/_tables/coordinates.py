"""Keeps the columns that are not curves: as positions, other coordinates, units or attributes."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._tables import numbers
from xr_mfaspca._tables.columns import Column
from xr_mfaspca._tables.options import TableOptions
from xr_mfaspca._tables.roles import Roles

_SAME_PLACE = 1.5e-3  # degrees: the last digit of a position that is given to three or more


def position(column: Column, region: Column, options: TableOptions) -> Floats:
    """Return each region's longitude or latitude."""
    degrees = numbers.numbers(column, options.decimal or ".", options.na_values or ())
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
    if numbers.looks_numeric(column) and not any(re.match(r"0\d", item) for item in once.labels):
        try:
            found = numbers.numbers(once, options.decimal or ".", options.na_values or ())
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
        words = column.is_text and not numbers.looks_numeric(column)
        is_unit = words and column.name.lower() in ("unit", "units")
        if numbers.is_empty(column):
            left_out.append(column.name)
        elif is_unit and not column.varies_within(combinations):
            units = column.labels[column.codes[column.firsts(combinations)]]
            coords["units"] = (variable_dim, units[of_variable])
        elif column.labels.size == 1 and (words or column.name in options.where):
            attrs[names.safe_names([column.name])[0]] = column.texts[0]
        elif column.name in taken or column.varies_within(region.codes):
            left_out.append(column.name)
        else:
            coords[column.name] = (region_dim, _of_regions(column, region, options))
            left_out += [column.name] * (not words)  # numbers that are not among the curves
    return data.assign_coords(coords).assign_attrs(
        attrs | ({"left_out": left_out} if left_out else {})
    )
