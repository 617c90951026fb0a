"""Checks the structure of the curves that were read. These checks work in any language."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import permutations

import numpy as np
import xarray as xr

from xr_mfaspca._errors import listing, quote
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._tables.options import Log, TableOptions, format_arguments
from xr_mfaspca._tables.pivot import Roles

_MAX_CELLS_COMPARED = 2000
_MAX_COLUMNS_APART = 3  # a value's limits stand near it


def _numbered_names(names: list[str]) -> list[str]:
    """Return the names that differ only by a number, which counts from 1 as months or weeks do."""
    families: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name in names:
        if found := re.fullmatch(r"(.*?)(\d+)(\D*)", name):
            families[found[1], found[3]][int(found[2])] = name
    numbered = max(families.values(), key=len, default={})
    counts_from_one = sorted(numbered) == list(range(1, len(numbered) + 1))
    return list(numbered.values()) if counts_from_one and len(numbered) > 2 else []


def _warn_of_numbered_variables(names: list[str], roles: Roles, log: Log) -> None:
    """Headers such as "2011. 01 월" were cut into a year and a variable's name."""
    if not (numbered := _numbered_names(names)):
        return
    if roles.headers and (own := _numbered_names(roles.headers.names)):
        header = roles.values[roles.headers.names.index(own[0])].name
        form = re.sub(r"\d+", "%m", re.sub(r"\d{4}", "%Y", header.replace("%", "%%")))
        remedy = f"give their form, as with date_format={form!r}, or new headers with names="
    elif len(roles.t) == 1 and (
        keys := [key.name for key in roles.keys if _numbered_names(key.texts)]
    ):
        remedy = f"pass {format_arguments(date=[roles.t[0].name, keys[0]])}"
    elif len(numbered) == 12:
        remedy = "call the columns M1 to M12 with names="
    else:
        return
    log.warn(
        f"The names of the variables {listing(numbered, most=3)} differ only by a number. If it is "
        f"a part of the dates, {remedy}."
    )


def _lies_between(low: Floats, value: Floats, high: Floats) -> bool:
    """Whether two variables enclose a third as limits do: on both sides alike, and following it."""
    cells = np.array([low, value, high])
    cells = cells[:, np.isfinite(cells).all(axis=0) & (low != high)]
    below, above = np.diff(cells, axis=0)
    if below.size < 20 or ((below >= 0) & (above >= 0)).mean() < 0.98:
        return False
    if (cells >= 0).all() and np.median(3 * cells[0] - cells[1]) < 0:  # a part of a count
        return False
    is_central = 0.25 < np.median(below / (np.abs(below) + np.abs(above))) < 0.75
    return bool(is_central and np.ptp(cells, axis=1).all() and np.corrcoef(cells)[1].min() > 0.9)


def _warn_of_limits(cube: Floats, roles: Roles, log: Log) -> None:
    """Find columns such as Low and High beside a value. `cube` has a row for each such column."""
    columns = [column.name for column in roles.values]
    names = list(dict.fromkeys(roles.headers.names)) if roles.headers else columns
    cells = cube[:, :: 1 + cube.shape[1] // _MAX_CELLS_COMPARED]
    enclosed, limits = [], []
    nearby = [range(len(names))[at : at + _MAX_COLUMNS_APART + 1] for at in range(len(names))]
    for low, at, high in sorted({trio for near in nearby for trio in permutations(near, 3)}):
        if _lies_between(cells[low], cells[at], cells[high]):
            enclosed.append(names[at])
            limits += [names[low], names[high]]
    limits = list(dict.fromkeys(limits))
    if len(limits) > len(names) / 4:  # among many columns, a few are enclosed by chance
        rest = [name for name in names if name not in limits]
        remedy = {"variables": rest} if roles.headers else {"exclude": limits}
        log.warn(
            f"{quote(enclosed[0])} lies between {listing(limits[:2])} in nearly every cell. If "
            f"those are the limits of its interval, pass {format_arguments(**remedy)}. To keep "
            "them, name all the variables in variables=."
        )


def _warn_of_uniform_variables(cube: Floats, names: list[str], log: Log) -> None:
    """Find variables with one curve for all regions. `cube` is (variable, region, point)."""
    varies = (np.fmax.reduce(cube, axis=1) > np.fmin.reduce(cube, axis=1)).any(axis=1)
    is_uniform = ~varies & np.isfinite(cube).any(axis=(1, 2))
    if varies.any() and is_uniform.any():
        uniform, rest = (np.array(names, object)[kept].tolist() for kept in (is_uniform, varies))
        remedy = format_arguments(variables=rest) if len(rest) <= 12 else "the rest to variables="
        log.warn(
            f"The variable(s) {listing(uniform)} do not differ between the regions that have "
            f"values, so they have no spatial pattern. To leave them out, pass {remedy}."
        )


def check_variables(data: xr.DataArray, roles: Roles, given: TableOptions, log: Log) -> None:
    """Warn of variables that seem to be something else, unless the user's options chose them."""
    if given.variables:
        return
    names = list(map(str, data[data.dims[1]].values))
    cube = np.moveaxis(data.values, 1, 0).reshape(len(names), data.shape[0], -1)
    if not (given.t or given.date or given.variable or given.date_format):
        _warn_of_numbered_variables(names, roles, log)
    _warn_of_uniform_variables(cube, names, log)
    n_columns = len(set(roles.headers.names)) if roles.headers else len(roles.values)
    _warn_of_limits(cube.reshape(n_columns, -1), roles, log)
