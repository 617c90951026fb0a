"""Opens the command line's input: gridded files, tables, maps, weights and named columns."""

from __future__ import annotations

import ast
import json
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from geopandas import GeoDataFrame

from xr_mfaspca import _checks, basis, weights
from xr_mfaspca._analyses.weights import as_graph
from xr_mfaspca._cli.parser import flag_of
from xr_mfaspca._conventions import cf, labels
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.dates import read_points
from xr_mfaspca._conventions.decoding import band_points
from xr_mfaspca._conventions.labels import label_text, require_labels
from xr_mfaspca._conventions.positions import role_of
from xr_mfaspca._conventions.times import holds_time
from xr_mfaspca._curves.dims import Dims
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._errors import (
    InputError,
    MfaspcaError,
    collected_warnings,
    listing,
    require,
    suggestion,
)
from xr_mfaspca._math.bases.catalogue import resolve
from xr_mfaspca._regions import join
from xr_mfaspca._regions.links import resolve_name
from xr_mfaspca._regions.names import with_names
from xr_mfaspca._regions.regions import read_regions
from xr_mfaspca._regions.user_weights import link_columns
from xr_mfaspca._regions.weights_files import SUFFIXES, read_weights_file
from xr_mfaspca._tables.detection.file import read_csv_cells
from xr_mfaspca._tables.formats import existing_path, read_geometry
from xr_mfaspca._tables.options import table_options
from xr_mfaspca._tables.read_table import read_curves

# Gridded and station files, which xarray's engines open.


class _Format(NamedTuple):
    name: str
    engine: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    package: str = ""  # that provides the engine, if it is optional
    extra: str = ""


_ZARR = _Format("Zarr", "zarr", (), (), "zarr", "zarr")
_FORMATS = (
    _Format(
        "netCDF", "netcdf4", (".nc", ".nc4", ".cdf"), (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")
    ),
    _Format(
        "a GeoTIFF or other raster",
        "rasterio",
        (".tif", ".tiff", ".vrt", ".img", ".jp2", ".bil", ".bsq"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        "rioxarray",
        "geotiff",
    ),
    _Format(
        "GRIB",
        "cfgrib",
        (".grib", ".grb", ".grib1", ".grib2", ".grb2"),
        (b"GRIB\0",),
        "cfgrib",
        "grib",
    ),
)


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def _detect_format(path: Path) -> _Format | None:
    """Find the format by the file's first bytes, or else by its suffix. None means a table."""
    if existing_path(path).is_dir():
        return None if path.suffix.lower() == ".gdb" else _ZARR
    with path.open("rb") as file:
        start = file.read(8)
    signed = [item for item in _FORMATS if start.startswith(item.signatures)]
    named = [item for item in _FORMATS if path.suffix.lower() in item.suffixes]
    return next(iter(signed + named), None)


def is_dataset(path: Path) -> bool:
    return _detect_format(path) is not None


def _open_netcdf_or_zarr(path: Path, engine: str) -> xr.Dataset:
    options: dict[str, Any] = {"engine": engine, "decode_timedelta": False}
    with xr.open_dataset(path, decode_times=False, **options) as raw:
        if "mfaspca_format" in raw.attrs:  # a result gets back the durations that it had
            options["decode_timedelta"] = {
                name: "timedelta" in str(variable.attrs.get("dtype"))
                for name, variable in raw.variables.items()
            }
    with suppress(ValueError, OverflowError):
        return xr.open_dataset(path, **options)
    raw = xr.open_dataset(path, decode_times=False, **options)
    # xarray refuses the whole file for one time that it cannot decode, as in "months since".
    decodable: dict[Any, bool] = {}
    for name, variable in raw.variables.items():
        try:
            xr.decode_cf(xr.Dataset({"time": variable.to_base_variable()}), decode_timedelta=False)
        except (ValueError, OverflowError):
            decodable |= dict.fromkeys([name, variable.attrs.get("bounds")], False)
    raw.close()
    return xr.open_dataset(path, decode_times=decodable, **options)  # type: ignore[arg-type]


def _open_raster(path: Path) -> xr.Dataset:
    """Open a stack of bands. If the bands are named by dates, those are the curves' argument."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        warnings.filterwarnings("ignore", "Dataset has no geotransform")  # the report says "no CRS"
        data = xr.open_dataset(path, engine="rasterio")
    paged = "band_data" not in data  # of a TIFF's pages, the engine would keep just one
    if paged or data.sizes["band"] < 2:
        data.close()
        raise InputError(
            f"{path} is a raster with {'several pages' if paged else 'one band'}, but curves need "
            "one image with a band for each point. Stack the images as bands, as gdalbuildvrt "
            "-separate does, or save them as netCDF."
        )
    if (found := band_points(data["band_data"])) is not None:
        del data["band_data"].attrs["long_name"]
        data.coords["band"] = found.values
    return data


def _open_grib(path: Path, variables: Sequence[str]) -> xr.Dataset:
    import cfgrib

    # By default cfgrib writes an index beside the file, and skips the fields that do not fit.
    options: dict[str, Any] = {"indexpath": "", "errors": "raise", "decode_timedelta": True}
    keys = {"cfVarName": list(variables)} if variables else {}
    try:
        return xr.open_dataset(path, engine="cfgrib", filter_by_keys=keys, **options)
    except cfgrib.DatasetBuildError:
        offered = cfgrib.FileStream(str(path), errors="ignore").items()
        fields = dict.fromkeys((item["cfVarName"], item["typeOfLevel"]) for _, item in offered)
    raise InputError(
        f"The GRIB fields of {path} do not share their levels or times: "
        f"{listing((f'{name} ({level})' for name, level in fields), most=20)}. Pick some that do "
        "with --variables, or open the file in Python with cfgrib's filter_by_keys."
    )


def open_dataset(path: Path, variables: Sequence[str] = ()) -> xr.Dataset:
    """Open without dask: this process reads the tiles, so workers need not see the file."""
    found = _detect_format(path) or _FORMATS[0]
    if found is _ZARR and not is_zarr_store(path):
        raise InputError(f"{path} is a folder, but not a Zarr store. Name a file in it.")
    if found.package:
        require(found.package, found.extra, f"Reading {found.name}")
    try:
        if found.engine == "rasterio":
            return _open_raster(path)
        if found.engine == "cfgrib":
            return _open_grib(path, variables)
        return _open_netcdf_or_zarr(path, found.engine)
    except MfaspcaError:
        raise
    except Exception as error:  # each engine's library has errors of its own
        reason = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
        name = "netCDF or Zarr" if found.engine in ("netcdf4", "zarr") else found.name
        raise InputError(
            f"Cannot read {path} as {name}: {reason}. Check that it is whole."
        ) from None


def select_where(data: xr.Dataset, where: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """Follow `--where level=500`: keep those labels of a dimension (indices, if it has none)."""
    for dim, wanted in where.items():
        if dim not in data.dims:
            raise InputError(
                f"--where names {dim!r}, which is not a dimension of the file."
                f"{suggestion(dim, data.dims)} Choose from {listing(data.dims)}."
            )
        labels, indices = data[dim].values, []
        for word in wanted:
            same = np.array([label_text(label) == word for label in labels])
            if labels.dtype.kind in "iuf" and (number := read_points([word])) is not None:
                same |= number.values.dtype.kind in "iuf" and np.isclose(labels, number.values[0])
            if not same.any():
                raise InputError(f"{dim!r} has no label {word!r}. Choose from {listing(labels)}.")
            indices.append(int(np.argmax(same)))
        data = data.isel({dim: indices if len(indices) > 1 else indices[0]})
    return data


# The input as a whole: tables or a gridded file, with the map.


def _keep_variables(data: Data, wanted: list[str], dims: Dims) -> Any:
    """Keep the variables asked for: data variables, or labels along the variable dimension."""
    if isinstance(data, xr.Dataset) and set(wanted) <= set(data.data_vars):
        skipped = {*wanted, *cf.helper_variables(data)}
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
    found = require_labels(wanted, labels, what="variable", where="the input", remedy=remedy)
    if panel.stacked:
        return data.isel({panel.variable_dim: found})
    return panel.data.drop_vars([label for index, label in enumerate(labels) if index not in found])


class Input(NamedTuple):
    """The data that a command has read, and how they were read."""

    data: Data  # with any geometry attached
    dims: dict[str, Any]  # the arguments that name its dimensions
    gdf: GeoDataFrame | None
    paths: list[Path]
    reading: dict[str, Any]  # the arguments of `read_table` that were given
    whole: xr.Dataset | None = None  # of a gridded file, with all its variables

    @property
    def is_table(self) -> bool:
        return not is_dataset(self.paths[0])

    @property
    def on(self) -> Any:
        """The geometry's column of region labels, given or found."""
        found = json.loads(self.data.attrs.get("read_options", "{}")) if self.is_table else {}
        return self.reading.get("on", found.get("on"))


def _read_tables(paths: list[Path], reading: dict[str, Any], gdf: GeoDataFrame | None) -> Input:
    of_map = ("geometry", "crs") if gdf is None else ("geometry", "crs", "layer")
    options = table_options(**{key: each for key, each in reading.items() if key not in of_map})
    data = read_curves(paths if len(paths) > 1 else paths[0], gdf, reading.get("crs"), options)
    region, variable, *rest = data.dims
    t = rest[len(options.strata or ()) :]
    return Input(data, {"region": region, "variable": variable, "t": tuple(t)}, gdf, paths, reading)


def read_input(paths: list[Path], reading: dict[str, Any], stack: ExitStack) -> Input:
    geometry, on, wanted = (reading.get(name) for name in ("geometry", "on", "variables"))
    gdf = read_geometry(geometry, reading.get("layer"), reading.get("crs"))
    if not any(map(is_dataset, paths)):
        return _read_tables(paths, reading, gdf)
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
    data = whole = select_where(data, reading.get("where", {}))
    dims = {name: reading.get(name) for name in ("region", "variable", "t")}
    unmatched, name_column = reading.get("unmatched", "raise"), reading.get("name_column")
    if gdf is not None:
        data = join.attach(data, gdf, on, dims["region"], unmatched, name_column)
    elif name_column is not None:
        with collected_warnings():  # the analysis gives them
            region_dim = read_panel(data, Dims(**dims)).regions.dims[0]
        data = with_names(data, region_dim, name_column)
    return Input(
        _keep_variables(data, wanted, Dims(**dims)) if wanted else data,
        dims,
        gdf,
        paths,
        reading,
        whole,
    )


def require_geometry(given: Input) -> None:
    if given.is_table and not {"geometry", "lon"} & set(given.data.coords):
        raise InputError(
            "A table needs geometry. Give --geometry FILE --on COLUMN, or add columns lon and lat."
        )


# Finds the values that `--region-weights`, `--population`, `--covariates` and `--adjust` name.


def _find_in_map(name: str, given: Input, *, curves: bool) -> Any:
    """Return a column of `--geometry`, or of an input that is itself a map."""
    gdf, region = given.gdf, given.dims["region"]
    if gdf is not None:
        return gdf[name].set_axis(join.keys_of(gdf, given.on)) if name in gdf else None
    if not given.is_table or "geometry" not in given.data.coords:
        return None
    gdf = read_geometry(given.paths[0], given.reading.get("layer"), None)
    if not {name, region} <= set(gdf.columns):
        return None
    is_curve = curves and (gdf.groupby(region)[name].nunique() > 1).any()
    return None if is_curve else gdf.drop_duplicates(region).set_index(region)[name]


def _find_in_table(name: str, given: Input) -> xr.DataArray | None:
    data, variable = given.data, given.dims["variable"]
    if name in data.coords:
        return data[name]
    return data.sel({variable: name}, drop=True) if name in data[variable].values else None  # type: ignore[return-value]


def _find_in_input(name: str, given: Input, stack: ExitStack) -> xr.DataArray | None:
    """Return a coordinate or a variable of the input, also one that `--variables` left out."""
    if (whole := given.whole) is not None:  # opening a netCDF file twice can crash its library
        return whole[name].load() if name in whole.variables else None
    if (found := _find_in_table(name, given)) is not None or "variables" not in given.reading:
        return found
    with collected_warnings():  # the first reading gave them
        return _find_in_table(
            name, read_input(given.paths, given.reading | {"variables": None}, stack)
        )


def _drop_variable(name: str, given: Input) -> Input:
    data, variable = given.data, given.dims["variable"]
    if isinstance(data, xr.Dataset):
        return given._replace(data=data.drop_vars({name} & set(data.data_vars)))
    return given._replace(data=data.isel({variable: data[variable].values != name}))


def take_columns(
    names: list[str], argument: str, given: Input, stack: ExitStack
) -> tuple[dict[str, Any], Input]:
    """Return the values by name, and the input without those of them that were its variables."""
    found = {}
    for name in names:
        mapped = _find_in_map(name, given, curves=argument != "region_weights")
        own = None if given.is_table and mapped is not None else _find_in_input(name, given, stack)
        if own is None and mapped is None:
            hint = (
                " For counts by age or sex, give --strata too." if argument == "population" else ""
            )
            raise InputError(
                f"{flag_of(argument)} takes a column of the table or the geometry, or a variable "
                f"of the input, and {name!r} is none of them. `xr-mfaspca describe` lists them."
                f"{hint}"
            )
        found[name], given = (mapped, given) if own is None else (own, _drop_variable(name, given))
    return found, given


def as_excess(given: Input, population: Any) -> Input:
    """Follow `--population` and `--strata`: replace the counts by their scores."""
    counts, dims = given.data, given.dims
    if given.is_table:
        names = list(counts[dims["variable"]].values)
        if len(names) != 1:
            raise InputError(
                f"--population needs one variable of counts, not {len(names)}: "
                f"{listing(names)}. "
                "Name it with --variables, and any columns that divide the population, such as "
                "age and sex, with --strata."
            )
        counts = counts.isel({dims["variable"]: 0}, drop=True).rename(names[0])
        dims = dims | {"variable": None}
    scores = counts.mfaspca.excess(
        population, strata=given.reading.get("strata"), region=dims["region"], t=dims["t"]
    )
    return given._replace(data=scores, dims=dims)


# Reads `--weights` and `--basis`: a name, or a spec written as in Python.

_TABLES = (".csv", ".tsv", ".txt")


def _parse_spec(text: str, module: ModuleType, example: str) -> Any:
    """Build a spec from its class name and literal arguments. Nothing is evaluated."""
    classes = [name for name in module.__all__ if name[0].isupper()]
    name = _checks.choice("spec", text.split("(")[0].strip(), classes)
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("it must be one call")
        if len({item.arg for item in call.keywords}) < len(call.keywords):
            raise ValueError("it names an argument twice")
        keywords = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        return getattr(module, name)(*map(ast.literal_eval, call.args), **keywords)
    except (SyntaxError, ValueError, TypeError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot use {text!r}: {reason}. Write it like {example!r}.") from None


def is_weights_file(text: str | None) -> bool:
    return text is not None and Path(text).suffix.lower() in (*SUFFIXES, *_TABLES)


def read_weights(text: str | None) -> object:
    """Return a spec. A file is left as its path, since it is read against the data."""
    if text is not None and is_weights_file(text):
        return existing_path(text)
    return _parse_spec(text, weights, "KNN(k=6)") if text and "(" in text else resolve_name(text)


def _as_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """Read a decimal point or comma. Anything else becomes NaN, which is refused with its link."""
    return cells.replace(",", ".", regex=True).apply(pd.to_numeric, errors="coerce")


def _read_weights_table(path: Path, values: str | None) -> pd.DataFrame:
    """Read a labelled matrix or a table of links. Labels stay text, with their leading zeros."""
    cells = pd.DataFrame(read_csv_cells(path)).map(str.strip)
    if len(cells) < 2 or cells.shape[1] < 2:
        raise InputError(f"{path.name} holds no weights. Give it the columns from, to and weight.")
    first, rest = cells.iloc[0], cells.iloc[1:]
    in_both = set(map(labels.normalise, first[1:])) & set(map(labels.normalise, rest[0]))
    if len(cells) == first.size > 3 and len(in_both) == len(rest):
        table = _as_numbers(rest.set_index(0).set_axis(list(first[1:]), axis=1))
        return table.clip(upper=0).mask(table > 0, 1) if values == "links" else table
    has_header = not (rest[[0, 1]].isin(list(first[:2])).any(axis=None))
    table = rest.set_axis(list(first), axis=1) if has_header else cells
    focal, neighbor, weight = link_columns(table)
    links = pd.DataFrame({"from": table[focal], "to": table[neighbor]})
    if weight is not None and values != "links":
        links["weight" if values else weight] = _as_numbers(table[[weight]])[weight]
    return links


def read_weights_from_file(
    path: Path, given: Input, values: str | None, *, diagonal: bool
) -> object:
    if path.suffix.lower() in _TABLES:
        return _read_weights_table(path, values)
    data, gdf, on, reading = given.data, given.gdf, given.on, given.reading
    regions = read_regions(data, given.dims["region"], set())
    labels, places = regions.labels(np.arange(regions.size)), None
    if gdf is None and regions.shapes is not None and given.is_table:
        gdf, on = (
            read_geometry(given.paths[0], reading.get("layer"), reading.get("crs")),
            regions.dims[0],
        )
        gdf = gdf.drop_duplicates(on) if on in gdf else gdf.assign(**{on: labels})
    elif regions.located:
        shapes = gpd.points_from_xy(*regions.xy.T) if regions.shapes is None else regions.shapes
        places = gpd.GeoSeries(shapes, crs=regions.crs)
    coords = {name: item.values for name, item in data.coords.items() if item.dims == regions.dims}
    coords = coords if len(regions.dims) == 1 else {}
    links = read_weights_file(
        path, gdf, on, values, labels, regions.dims, places, coords, diagonal=diagonal
    )
    return as_graph(*links)


def read_basis(text: str) -> Any:
    if text.lower() == "none":
        return None
    return _parse_spec(text, basis, "BSpline(n_basis=20)") if "(" in text else resolve(text)
