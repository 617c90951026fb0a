"""Opens the command line's input files."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from typing import Any, NamedTuple, NoReturn

import xarray as xr
from geopandas import GeoDataFrame

from xr_mfaspca._cli.gridded import is_dataset, open_dataset, selected
from xr_mfaspca._cli.gridded import is_zarr_store as is_zarr_store
from xr_mfaspca._conventions import cf, names
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.positions import role_of
from xr_mfaspca._conventions.times import holds_time
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._curves.roles import Dims
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._regions import attachment
from xr_mfaspca._tables.options import TableOptions, as_names
from xr_mfaspca._tables.reading import read_curves
from xr_mfaspca._tables.sources import read_geometry


def _only(data: Data, wanted: list[str], dims: Dims) -> Any:
    """Keep the variables asked for: data variables, or labels along the variable dimension."""
    if isinstance(data, xr.Dataset) and set(wanted) <= set(data.data_vars):
        skipped = {*wanted, *cf.helpers(data)}
        # Whatever describes the regions or the times stays.
        others = [
            name
            for name, array in data.data_vars.items()
            if name not in skipped
            and array.ndim > 1
            and not role_of(name, array.variable)
            and not holds_time(name, array.variable)
        ]
        return data.drop_vars(others)
    panel = read_panel(data, dims)
    labels = [variable.label for variable in panel.variables]
    remedy = f"Give --variables from {listing(labels, most=20)}."
    found = names.match(wanted, labels, what="variable", where="the input", remedy=remedy)
    if panel.stacked:
        return data.isel({panel.variable_dim: found})
    return panel.data.drop_vars([label for index, label in enumerate(labels) if index not in found])


def _where(conditions: list[str]) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, as in sex=T, not {condition!r}.")
        found[name] = (*found.get(name, ()), value)
    return found


class Input(NamedTuple):
    data: Data  # with any geometry attached
    dims: dict[str, Any]  # the arguments that name its dimensions
    gdf: GeoDataFrame | None


def _table(options: Namespace, gdf: GeoDataFrame | None) -> Input:
    sheet = (
        int(options.sheet)
        if options.sheet and options.sheet.isdecimal() and len(options.sheet) < 3
        else options.sheet
    )
    table = TableOptions(
        options.on,
        options.region,
        options.t,
        as_names(options.variable),
        as_names(options.variables),
        _where(options.where),
        options.unmatched,
        sheet,
        options.layer if gdf is None else None,
        options.encoding,
        options.decimal,
        options.date_format,
    )
    data = read_curves(options.input, gdf, options.crs, table)
    if not ({"geometry", "lon"} & set(data.coords) or options.weights):
        raise InputError(
            "A table needs geometry. Give --geometry FILE --on COLUMN, or add columns lon and lat."
        )
    region, variable, *t = data.dims
    return Input(data, {"region": region, "variable": variable, "t": tuple(t)}, gdf)


def read_input(options: Namespace, stack: ExitStack) -> Input:
    from_dataset = is_dataset(options.input)
    if (options.geometry is None) != (options.on is None) and (options.geometry or from_dataset):
        raise InputError(
            "--geometry FILE and --on COLUMN go together: --on names the file's column of region "
            "labels."
        )
    gdf = read_geometry(options.geometry, options.layer, options.crs)
    if not from_dataset:
        return _table(options, gdf)
    data = stack.enter_context(open_dataset(options.input, options.variables or ()))
    data = selected(data, _where(options.where))
    dims = {"region": options.region or None, "variable": options.variable, "t": options.t or None}
    if gdf is not None:
        data = attachment.attach(data, gdf, options.on, dims["region"], options.unmatched)
    return Input(
        _only(data, options.variables, Dims(**dims)) if options.variables else data, dims, gdf
    )


def region_weights(
    text: str | None, given: Input, options: Namespace, stack: ExitStack
) -> tuple[Any, Input]:
    """Read `--region-weights`: "area", a variable of the input, or a column of the geometry."""
    if text is None or text == "area":
        return text, given
    data, gdf = given.data, given.gdf
    if isinstance(data, xr.Dataset):
        whole = stack.enter_context(open_dataset(options.input))
        if text in whole.variables:
            return whole[text].load(), given._replace(data=data.drop_vars(text, errors="ignore"))
    elif gdf is None and "geometry" in data.coords:
        gdf = read_geometry(options.input, options.layer, None).drop_duplicates(data.dims[0])
        return gdf.set_index(data.dims[0])[text] if text in gdf else _no_weights(text), given
    if gdf is None or text not in gdf.columns:
        _no_weights(text)
    return gdf[text].set_axis(attachment.keys_of(gdf, options.on)), given


def _no_weights(text: str) -> NoReturn:
    raise InputError(
        f"--region-weights takes area, a column of the geometry, or a variable of a netCDF input, "
        f"and {text!r} is none of them."
    )
