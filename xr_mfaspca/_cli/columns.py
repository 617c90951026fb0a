"""Finds the values that `--region-weights`, `--covariates` and `--adjust` name."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import xarray as xr

from xr_mfaspca._cli.flags import flag_of
from xr_mfaspca._cli.gridded import open_dataset, selected
from xr_mfaspca._cli.inputs import Input, read_input
from xr_mfaspca._errors import InputError, collected_warnings
from xr_mfaspca._regions import attachment
from xr_mfaspca._tables.files import read_geometry


def _in_map(name: str, given: Input, *, curves: bool) -> Any:
    """Return a column of `--geometry`, or of an input that is itself a map."""
    gdf, region = given.gdf, given.dims["region"]
    if gdf is not None:
        return gdf[name].set_axis(attachment.keys_of(gdf, given.on)) if name in gdf else None
    if not given.is_table or "geometry" not in given.data.coords:
        return None
    gdf = read_geometry(given.paths[0], given.reading.get("layer"), None)
    if not {name, region} <= set(gdf.columns):
        return None
    is_curve = curves and (gdf.groupby(region)[name].nunique() > 1).any()
    return None if is_curve else gdf.drop_duplicates(region).set_index(region)[name]


def _in_table(name: str, given: Input) -> xr.DataArray | None:
    data, variable = given.data, given.dims["variable"]
    if name in data.coords:
        return data[name]
    return data.sel({variable: name}, drop=True) if name in data[variable].values else None  # type: ignore[return-value]


def _in_input(name: str, given: Input, stack: ExitStack) -> xr.DataArray | None:
    """Return a coordinate or a variable of the input, also one that `--variables` left out."""
    if not given.is_table:
        whole = stack.enter_context(open_dataset(given.paths[0]))
        where = given.reading.get("where", {})
        return selected(whole, where)[name].load() if name in whole.variables else None
    if (found := _in_table(name, given)) is not None or "variables" not in given.reading:
        return found
    with collected_warnings():  # the first reading gave them
        return _in_table(name, read_input(given.paths, given.reading | {"variables": None}, stack))


def _without(name: str, given: Input) -> Input:
    data, variable = given.data, given.dims["variable"]
    if isinstance(data, xr.Dataset):
        return given._replace(data=data.drop_vars({name} & set(data.data_vars)))
    return given._replace(data=data.isel({variable: data[variable].values != name}))


def taken(
    names: list[str], argument: str, given: Input, stack: ExitStack
) -> tuple[dict[str, Any], Input]:
    """Return the values by name, and the input without those of them that were its variables."""
    found = {}
    for name in names:
        mapped = _in_map(name, given, curves=argument != "region_weights")
        own = None if given.is_table and mapped is not None else _in_input(name, given, stack)
        if own is None and mapped is None:
            raise InputError(
                f"{flag_of(argument)} takes a column of the table or the geometry, or a variable "
                f"of the input, and {name!r} is none of them. `xr-mfaspca describe` lists them."
            )
        found[name], given = (mapped, given) if own is None else (own, _without(name, given))
    return found, given
