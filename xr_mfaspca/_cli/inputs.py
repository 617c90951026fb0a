"""Opens the command line's input files."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from xr_mfaspca._conventions import names
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._curves.roles import Dims, checked_dims, curve_arrays
from xr_mfaspca._errors import InputError, listing, require
from xr_mfaspca._regions import attachment
from xr_mfaspca._regions.regions import read_regions
from xr_mfaspca._tables.table import TableOptions, read_table

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def _require_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")


def is_dataset(path: Path) -> bool:
    _require_exists(path)
    if path.is_dir() or path.suffix.lower() in (".nc", ".nc4", ".cdf"):
        return True
    with path.open("rb") as file:
        return file.read(4) in _NETCDF


def open_dataset(path: Path) -> xr.Dataset:
    """Open without dask: this process reads the tiles, so workers need not see the file."""
    _require_exists(path)
    if path.is_dir():
        if not is_zarr_store(path):
            raise InputError(f"{path} is a folder, but not a Zarr store. Name a file in it.")
        require("zarr", "zarr", "Reading Zarr")
    try:
        return xr.open_dataset(
            path, engine="zarr" if path.is_dir() else "netcdf4", decode_timedelta=False
        )
    except (OSError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read {path} as netCDF or Zarr: {reason}. Check that it is whole."
        ) from None


def _geometry(options: Namespace) -> Any:
    import geopandas as gpd

    path = options.geometry
    _require_exists(path)
    try:
        if path.suffix.lower() in (".parquet", ".geoparquet", ".feather"):
            gdf = (gpd.read_feather if path.suffix.lower() == ".feather" else gpd.read_parquet)(
                path
            )
        else:
            gdf = gpd.read_file(path, layer=options.layer)
        return gdf.set_crs(options.crs) if options.crs else gdf
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read the geometry {path}: {error}") from None


def _only(data: Any, wanted: list[str], dims: Dims) -> Any:
    """Keep the variables asked for: data variables, or labels along the variable dimension."""
    if isinstance(data, xr.Dataset) and set(wanted) <= set(data.data_vars):
        checked, taken = checked_dims(data, dims)
        curves = curve_arrays(data, read_regions(data, checked.region, taken))
        return data.drop_vars([name for name in curves if name not in wanted])
    panel = read_panel(data, dims)
    labels = [variable.label for variable in panel.variables]
    remedy = f"Give --variables from {listing(labels, most=20)}."
    found = names.match(wanted, labels, what="variable", where="the input", remedy=remedy)
    if panel.stacked:
        return data.isel({panel.variable_dim: found})
    return panel.data.drop_vars([label for index, label in enumerate(labels) if index not in found])


def read_input(options: Namespace, stack: ExitStack) -> tuple[Any, dict[str, Any]]:
    """Return the data with geometry attached, and the arguments that name its dimensions."""
    if (options.geometry is None) != (options.on is None):
        raise InputError(
            "--geometry FILE and --on COLUMN go together: --on names the file's column of region "
            "labels."
        )
    from_dataset = is_dataset(options.input)
    gdf = _geometry(options) if options.geometry else None
    data: Any
    if from_dataset:
        data = stack.enter_context(open_dataset(options.input))
        dims = {
            "region": options.region or None,
            "variable": options.variable,
            "t": options.t or None,
        }
    else:
        if len(options.region) > 1:
            raise InputError("A table has one column of regions. Give --region one name.")
        table = TableOptions(
            next(iter(options.region), None),
            options.variable,
            options.t,
            options.variables,
            options.on,
            () if gdf is None else list(attachment.keys_of(gdf, options.on)),
            options.encoding,
            options.decimal,
            options.date_format,
        )
        data, dims = read_table(options.input, table)
    if gdf is not None:
        data = attachment.attach(data, gdf, options.on, dims["region"])
    elif not from_dataset and "lon" not in data.coords and options.weights is None:
        raise InputError(
            "A table needs geometry. Give --geometry FILE --on COLUMN, or add columns lon and lat."
        )
    return _only(data, options.variables, Dims(**dims)) if options.variables else data, dims
