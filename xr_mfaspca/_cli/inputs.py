"""Opens the command line's input files."""

from __future__ import annotations

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from geopandas import GeoDataFrame

from xr_mfaspca._cli.gridded import is_dataset, open_dataset, selected
from xr_mfaspca._conventions import cf, names
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.positions import role_of
from xr_mfaspca._conventions.times import holds_time
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._curves.roles import Dims
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._regions import attachment
from xr_mfaspca._tables.files import read_geometry
from xr_mfaspca._tables.options import table_options
from xr_mfaspca._tables.reading import read_curves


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


class Input(NamedTuple):
    data: Data  # with any geometry attached
    dims: dict[str, Any]  # the arguments that name its dimensions
    gdf: GeoDataFrame | None
    paths: list[Path]
    reading: dict[str, Any]  # the arguments of `read_table` that were given

    @property
    def is_table(self) -> bool:
        return not is_dataset(self.paths[0])

    @property
    def on(self) -> Any:
        """The geometry's column of region labels, given or found."""
        found = json.loads(self.data.attrs.get("read_options", "{}")) if self.is_table else {}
        return self.reading.get("on", found.get("on"))


def _table(paths: list[Path], reading: dict[str, Any], gdf: GeoDataFrame | None) -> Input:
    of_map = ("geometry", "crs") if gdf is None else ("geometry", "crs", "layer")
    options = table_options(**{key: each for key, each in reading.items() if key not in of_map})
    data = read_curves(paths if len(paths) > 1 else paths[0], gdf, reading.get("crs"), options)
    region, variable, *t = data.dims
    return Input(data, {"region": region, "variable": variable, "t": tuple(t)}, gdf, paths, reading)


def read_input(paths: list[Path], reading: dict[str, Any], stack: ExitStack) -> Input:
    geometry, on, wanted = (reading.get(name) for name in ("geometry", "on", "variables"))
    gdf = read_geometry(geometry, reading.get("layer"), reading.get("crs"))
    if not any(map(is_dataset, paths)):
        return _table(paths, reading, gdf)
    if len(paths) > 1:
        raise InputError(
            "Only tables can be given several at a time. Merge the files first, as "
            "xarray.open_mfdataset does."
        )
    if (geometry is None) != (on is None):
        choices = "" if gdf is None else f", one of {listing(gdf.columns.drop(gdf.geometry.name))}"
        raise InputError(
            "--geometry FILE and --on COLUMN go together: --on names the file's column of region "
            f"labels{choices}."
        )
    data = stack.enter_context(open_dataset(paths[0], wanted or ()))
    data = selected(data, reading.get("where", {}))
    dims = {name: reading.get(name) for name in ("region", "variable", "t")}
    if gdf is not None:
        data = attachment.attach(data, gdf, on, dims["region"], reading.get("unmatched", "raise"))
    return Input(_only(data, wanted, Dims(**dims)) if wanted else data, dims, gdf, paths, reading)


def require_geometry(given: Input) -> None:
    if given.is_table and not {"geometry", "lon"} & set(given.data.coords):
        raise InputError(
            "A table needs geometry. Give --geometry FILE --on COLUMN, or add columns lon and lat."
        )
