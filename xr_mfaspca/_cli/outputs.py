"""Writes the command line's output files, so that neither success nor failure loses other data."""

from __future__ import annotations

import csv
import itertools
import re
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import pandas as pd
import xarray as xr
from geopandas import GeoDataFrame

from xr_mfaspca import _writer
from xr_mfaspca._cli.inputs import is_dataset, is_zarr_store, open_dataset
from xr_mfaspca._conventions import labels, netcdf
from xr_mfaspca._errors import InputError, listing, require, warn
from xr_mfaspca._regions.names import NAME
from xr_mfaspca._results import views
from xr_mfaspca._results.kinds import added_variables, is_result_column, kind_of, regional_kinds
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._writer import scratch_folder

# Results as a table or a map, for a spreadsheet or a GIS.


def _escape_formula(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    starts_a_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if starts_a_formula else cell


def _text_if_needed(cell: object) -> object:
    """Spell out the labels for which neither a spreadsheet nor a GIS has a type."""
    if cell is pd.NaT:
        return None
    needs_text = isinstance(cell, bytes | pd.Timedelta | cftime.datetime)
    return labels.label_text(cell) if needs_text else cell


def _flatten_table(table: pd.DataFrame, reserved: tuple[str, ...] = ()) -> pd.DataFrame:
    taken = {*reserved, *table.columns}
    keys = [f"{key}_" if str(key).lower() in taken else key for key in table.index.names]
    table = table.rename_axis(keys).reset_index()
    for name in table.columns:
        if table[name].dtype.kind in "OSm" and table[name].dtype.name != "geometry":
            table[name] = table[name].astype(object).map(_text_if_needed)
    return table


def _in_export_order(table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    reader = ResultReader.of(result)
    return table.iloc[kind_of(reader).export_order(reader)]


def write_table(result: xr.Dataset, path: Path) -> None:
    """Write a row per region; or, where the result has no regions, the rows of its summary."""
    regional = kind_of(ResultReader.of(result)).regional
    table = _flatten_table(
        _in_export_order(views.by_region(result), result) if regional else views.table_of(result)
    )
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = table[name].astype(object).map(_escape_formula)
    # Excel takes a file without the byte-order mark for the local code page.
    table.rename(columns=_escape_formula).to_csv(
        path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8-sig"
    )


def as_map(result: xr.Dataset) -> GeoDataFrame:
    """Return a row per region, with no column under a name that GeoPackage uses itself."""
    return _flatten_table(_in_export_order(views.to_geodataframe(result), result), ("fid", "geom"))


# Adds one layer to a GeoPackage, which may hold much else and be open in a GIS.

_LOCK_TIMEOUT = 5  # seconds to wait for another program's lock


@contextmanager
def _open_database(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path.resolve(), timeout=_LOCK_TIMEOUT)) as database:
            yield database
    except sqlite3.Error as error:
        raise InputError(
            f"Cannot add a layer to {path}: {error}. Close it in other programs, or choose "
            "another path."
        ) from None


def _tables(database: sqlite3.Connection) -> set[str]:
    """Return the names in use, in lower case, since SQLite ignores case."""
    return {name.lower() for (name,) in database.execute("SELECT name FROM sqlite_master")}


def _layers(database: sqlite3.Connection) -> set[str]:
    query = "SELECT table_name FROM gpkg_contents"
    return {name for (name,) in database.execute(query)} if _tables(database) else set()


def check_geopackage(path: Path) -> None:
    """Fail if the existing file at `path` cannot take a layer."""
    with _open_database(path) as database:
        tables = _tables(database)
    if tables and "gpkg_contents" not in tables:
        raise InputError(f"{path} is a database, but not a GeoPackage. Choose another path.")


def _description(columns: Iterable[str]) -> str:
    """Mark a layer as a result. The columns show whether a user has added to it since."""
    return f"A result of xr-mfaspca: {', '.join(columns)}"


def _is_result(database: sqlite3.Connection, layer: str, table: GeoDataFrame) -> bool:
    """Whether an earlier run wrote this layer, so that it may be replaced."""
    found = database.execute(
        "SELECT description FROM gpkg_contents WHERE table_name = ?", (layer,)
    ).fetchone()
    if found is None:
        return False
    rows = database.execute("SELECT name FROM pragma_table_info(?)", (layer,))
    columns = [name for (name,) in rows if name not in ("fid", "geom")]
    if found[0]:
        return bool(found[0] == _description(columns))
    # Earlier versions left no mark. Their layer has the same columns, but for the number of modes.
    old, new = (
        {re.sub(r"-?\d+$", "", str(name)) for name in names}
        for names in (columns, table.columns.drop(table.geometry.name))
    )
    return old in (new, new - {NAME})


def _layer_name(database: sqlite3.Connection, path: Path, table: GeoDataFrame) -> str:
    """Name the layer after the file, unless that name is reserved or holds the user's data."""
    wanted = "".join(letter if letter.isprintable() else "_" for letter in path.stem)
    if not re.match(r"(?!gpkg|sqlite_|rtree_)\w", wanted, re.IGNORECASE):
        wanted = f"result_{wanted}"
    taken = _tables(database)
    candidates = itertools.chain([wanted], (f"{wanted}_{count}" for count in itertools.count(2)))
    layer = next(
        name
        for name in candidates
        if name.lower() not in taken or _is_result(database, name, table)
    )
    if layer != wanted:
        warn(
            f"The layer {wanted!r} of {path} holds other data, and was kept. The result is in "
            f"the layer {layer!r}."
        )
    return layer


def _stop_if_locked(status: int, remaining: int, total: int) -> None:
    """Stop a backup when the database is locked. By default, Python would retry for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("database is locked")


def add_layer(table: GeoDataFrame, path: Path) -> None:
    """Write the layer into a copy of the file, then copy that back in one transaction.

    SQLite does the copying. Unlike a rename, it follows the locks and the journal files of other
    programs that have the file open.
    """
    existed = path.exists()
    # pyogrio reads "!" in a path as the end of an archive's name.
    beside = None if "!" in str(path.resolve().parent) else path.resolve().parent
    try:
        if existed:
            check_geopackage(path)
        with scratch_folder(beside) as folder, _open_database(path) as database:
            draft = folder / "draft.gpkg"
            version = database.execute("PRAGMA data_version").fetchone()
            layer = _layer_name(database, path, table)
            if _tables(database):
                with closing(sqlite3.connect(draft)) as copy:
                    database.backup(copy, progress=_stop_if_locked)
            description = _description(map(str, table.columns.drop(table.geometry.name)))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                table.to_file(draft, layer=layer, driver="GPKG", DESCRIPTION=description)
            with closing(sqlite3.connect(draft)) as copy:
                # The writer starts a new file if it cannot read the old one.
                if _layers(database) - _layers(copy):
                    raise sqlite3.DatabaseError("its other layers could not be kept")
                if database.execute("PRAGMA data_version").fetchone() != version:
                    raise sqlite3.OperationalError("another program has just changed it")
                copy.backup(database, progress=_stop_if_locked)
    finally:
        if not existed and path.exists() and not path.stat().st_size:
            path.resolve().unlink()


# The checks before any work starts, and the writing of each format.

_DPI = 200
_VECTOR_FORMATS = (".pdf", ".svg", ".eps")
_OTHER_FORMATS = {
    ".tsv",
    ".xlsx",
    ".json",
    ".geojson",
    ".shp",
    ".dbf",
    ".shx",
    ".prj",
    ".png",
    ".pdf",
    ".svg",
}
# Zarr's own, and those that file managers leave in any folder.
_METADATA_FILES = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata", ".DS_Store", "Thumbs.db"}


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def _overlap(first: Path, second: Path) -> bool:
    """Whether two paths are one file, or one lies inside the other, whatever links lead there."""
    first, second = first.resolve(), second.resolve()
    linked = first.exists() and second.exists() and first.samefile(second)
    return linked or first.is_relative_to(second) or second.is_relative_to(first)


def _check_writable(path: Path, others: Sequence[Path]) -> None:
    real = path.resolve()
    if real.exists() and not (is_zarr_store(real) if _is_zarr(path) else real.is_file()):
        raise InputError(
            f"{path} exists, and is not a file or Zarr store to replace. Choose another path."
        )
    for other in others:
        if _overlap(path, other):
            raise InputError(
                f"Writing {path} would overwrite or change {other}, an input or output of this "
                "run. Choose another path."
            )
    if not real.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it first."
        )
    try:
        with _writer.scratch_folder(real.parent) as folder:
            (folder / real.name).touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _variables_only_in(path: Path, source: Path) -> list[str]:
    """List the variables that are no part of a result, unless the input `source` has them too."""
    with open_dataset(path) as saved:
        added = added_variables(saved)
        if not added or "mfaspca_format" not in saved.attrs or not is_dataset(source):
            return added
        with open_dataset(source) as given:
            copies = {name for name in added if name in given.variables}
            copies = {name for name in copies if saved[name].variable.equals(given[name].variable)}
    return [name for name in added if name not in copies]


def _other_data_in_zarr(path: Path, source: Path) -> str:
    with open_dataset(path) as saved:
        known = {*saved.variables, *_METADATA_FILES}
    others = sorted(entry.name for entry in path.iterdir() if entry.name not in known)
    return listing([*others, *_variables_only_in(path, source)])


def _other_data_in_netcdf(path: Path, source: Path) -> str:
    try:
        with netCDF4.Dataset(path) as file:
            groups = list(file.groups)
    except OSError:  # a damaged netCDF file may be replaced
        return "" if path.suffix.lower() == ".nc" else _writer.WHOLE_FILE
    return listing([*groups, *_variables_only_in(path, source)])


def _other_data_in_table(path: Path) -> str:
    """Our tables have a byte-order mark and quoted headers: one or two keys, then results."""
    with path.open("rb") as file:
        line = file.readline(2**20).decode(errors="replace").rstrip()
    if not (line.startswith('\ufeff"') and line.endswith('"')):
        return _writer.WHOLE_FILE
    header = line[2:-1].split('","')
    if len(header) < 2 or not any(map(is_result_column, header[1:])):
        return _writer.WHOLE_FILE
    n_keys = 1 if is_result_column(header[1]) else 2
    return listing(name for name in header[n_keys:] if not (is_result_column(name) or name == NAME))


def _other_data_in_figure(path: Path) -> str:
    """Matplotlib signs its vector files. An image is known by our resolution."""
    from PIL import Image  # comes with Matplotlib

    if path.suffix.lower() in _VECTOR_FORMATS:
        return "" if b"Matplotlib" in path.read_bytes() else _writer.WHOLE_FILE
    try:
        with Image.open(path) as image:
            is_ours = round(float(image.info.get("dpi", [0])[0])) == _DPI
    except (OSError, ValueError, Image.DecompressionBombError):
        is_ours = False
    return "" if is_ours else _writer.WHOLE_FILE


def _other_data(path: Path, source: Path) -> str:
    """Describe what would be lost if a result that was made from `source` replaced this file."""
    if path.suffix.lower() == ".gpkg":  # a layer is added, and the others stay
        check_geopackage(path)
        return ""
    if path.suffix.lower() == ".csv":
        return _other_data_in_table(path)
    if is_page(path):
        return _writer.other_data_in_page(path)
    return (_other_data_in_zarr if _is_zarr(path) else _other_data_in_netcdf)(path, source)


def check_outputs(
    output: Path | None, plot: Path | None, inputs: Sequence[Path], kind: str | None
) -> None:
    """Fail now, before the work, if a result of this `kind` could not be written after it."""
    if output is not None:
        _check_writable(output, inputs)
        suffix, inputs = output.suffix.lower(), [*inputs, output]
        if suffix in _OTHER_FORMATS:
            raise InputError(
                f"{output} would mislead. End its name in .nc, .zarr, .csv, .gpkg or .html."
            )
        if suffix == ".gpkg" and kind not in (None, *regional_kinds()):
            raise InputError(f"The result of {kind} is no map. Write it to .csv or .nc.")
        if _is_zarr(output):
            require("zarr", "zarr", "Writing Zarr")
        if is_page(output):
            require("bokeh", "explore", "Writing a page")
            require("matplotlib", "explore", "Writing a page").use("Agg")
        _writer.check_replaceable(output, partial(_other_data, source=inputs[0]))
    if plot is not None:
        _check_writable(plot, inputs)
        require("matplotlib", "plot", "--plot").use("Agg")
        formats = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
        if plot.suffix[1:].lower() not in formats:
            raise InputError(
                f"Cannot tell the format of {plot}. End its name in one of {listing(formats)}."
            )
        _writer.check_replaceable(plot, _other_data_in_figure)


def save_figure(figure: Any, path: Path) -> None:
    with _writer.replacing(path, _other_data_in_figure) as new:
        figure.savefig(new, dpi=_DPI)


def _make_page(result: xr.Dataset, data: Any, **options: Any) -> Any:
    """Make the page. A map also shows the data's own curves, if the command has read them."""
    if data is not None and result.attrs["mfaspca_result"] in regional_kinds():
        try:
            return result.mfaspca.explore(data, **options)
        except InputError as error:  # the analysis must not be lost over this
            page = result.mfaspca.explore(**options)
            warn(f"The page leaves out the data's own curves. {error}")
            return page
    return result.mfaspca.explore(**options)


def save(
    result: xr.Dataset, path: Path, source: Path, data: Any = None, **page_options: Any
) -> None:
    """Write a result that was made from the file `source`, in the format that `path` names."""
    result = netcdf.with_default_encoding(result)
    if path.suffix.lower() == ".gpkg":
        return add_layer(as_map(result), path)
    if is_page(path):
        return _make_page(result, data, **page_options).save(path)
    with _writer.replacing(path, partial(_other_data, source=source)) as new:
        if path.suffix.lower() == ".csv":
            write_table(result, new)
        elif _is_zarr(path):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                netcdf.with_variable_length_text(result).to_zarr(new)
        else:
            result.to_netcdf(new, engine="netcdf4")
