"""Opens whatever holds a table or a map. The formats are left to pandas and GeoPandas."""

from __future__ import annotations

import bz2
import csv
import gzip
import lzma
import os
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from xr_mfaspca._errors import InputError, InputTypeError, MfaspcaError, listing, require, warn
from xr_mfaspca._tables import text
from xr_mfaspca._tables.columns import Column, Table, cell_text
from xr_mfaspca._tables.grid import Grid, named, table_in
from xr_mfaspca._tables.options import TableOptions, option
from xr_mfaspca._tables.regular import regular_table

_MAPS = {
    ".shp",
    ".gpkg",
    ".geojson",
    ".json",
    ".fgb",
    ".gml",
    ".kml",
    ".sqlite",
    ".gdb",
    ".dbf",
    ".mif",
}
_ARROW = {".parquet": "parquet", ".geoparquet": "parquet", ".pq": "parquet", ".feather": "feather"}
_UNPACK: dict[str, Any] = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
_TEXT = (".csv", ".tsv", ".txt", ".tab")


def existing(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    return path


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except MfaspcaError:
        raise
    except (
        OSError,
        EOFError,
        KeyError,
        RuntimeError,
        ValueError,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"Cannot read {path}: {reason.rstrip('.')}. Check that it is whole."
        ) from None


def _frame(path: Path, layer: str | None) -> pd.DataFrame:
    if kind := _ARROW.get(path.suffix.lower()):
        require("pyarrow", "parquet", f"Reading {kind.capitalize()}")
        try:
            return getattr(gpd, f"read_{kind}")(path)
        except ValueError:  # it has no geometry
            return getattr(pd, f"read_{kind}")(path)
    if layer is None and len(layers := list(gpd.list_layers(path)["name"])) > 1:
        warn(
            f"{path.name} has the layers {listing(layers)}, and the first was read. Choose with "
            f"{option('layer')}."
        )
    return gpd.read_file(path, layer=0 if layer is None else layer)


def read_geometry(given: object, layer: str | None, crs: object) -> Any:
    """Return a GeoDataFrame. Anything that is not a path is left for `attach` to check."""
    if isinstance(given, str | os.PathLike):
        with _opening(path := existing(given)):
            given = _frame(path, layer)
    return with_crs(given, crs)


def with_crs(shapes: Any, crs: object) -> Any:
    try:
        return (
            shapes.set_crs(crs, allow_override=True)
            if crs and hasattr(shapes, "set_crs")
            else shapes
        )
    except RuntimeError:
        raise InputError(
            f"Unknown CRS {crs!r}. Give {option('crs')} a code such as EPSG:4326."
        ) from None


def _column(name: object, values: pd.Series) -> Column:
    lines, title = np.arange(1, len(values) + 1), name if isinstance(name, tuple) else (name,)
    header = "_".join(filter(None, map(cell_text, title))).strip()
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return Column(
            header,
            values.to_numpy(float, na_value=np.nan)
            if values.hasnans
            else np.array(values.tolist()),
            lines,
        )
    if pd.api.types.is_datetime64_any_dtype(values):
        return Column(
            header, pd.to_datetime(values, utc=True).dt.tz_convert(None).to_numpy(), lines
        )
    if isinstance(values.dtype, pd.PeriodDtype):
        return Column(header, values.dt.to_timestamp().to_numpy(), lines)
    codes, labels = pd.factorize(values, use_na_sentinel=False)
    return Column(header, np.array(list(map(cell_text, labels)), object)[codes], lines)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    shapes, active = None, getattr(frame, "active_geometry_name", None)
    if active in frame.columns:
        shapes, frame = (
            frame.geometry.reset_index(drop=True),
            pd.DataFrame(frame.drop(columns=active)),
        )
    if not len(frame):
        raise InputError(f"{name} has no rows. Check the selection that led here.")
    levels = [
        (level or "", frame.index.get_level_values(at).to_series())
        for at, level in enumerate(frame.index.names)
        if level not in frame.columns and (level is not None or frame.index.dtype.kind not in "iu")
    ]
    return named(
        Table(tuple(_column(*item) for item in (*levels, *frame.items())), shapes=shapes), name
    )


def _one_of(parts: list[str], wanted: str | int | None, path: Path) -> str:
    """Pick a workbook's sheet or an archive's file. The World Bank adds its metadata to both."""
    if isinstance(wanted, int) and 0 <= wanted < len(parts):
        return parts[wanted]
    data = [part for part in parts if not Path(part).name.lower().startswith(("metadata", "._"))]
    found = (
        data if wanted is None else [part for part in parts if wanted in (part, Path(part).name)]
    )
    if len(found) != 1:
        raise InputError(
            f"{path.name} holds {listing(parts) or 'no table'}. Name one with {option('sheet')}."
        )
    return found[0]


def _sheet(path: Path, wanted: str | int | None) -> Grid:
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path.name} is in a format that is not read. Save it as .xlsx or CSV.")
    require("openpyxl", "excel", "Reading Excel")
    with pd.ExcelFile(path, engine="openpyxl") as book:
        parts = [
            name
            for name in book.sheet_names
            if wanted is not None or len(pd.read_excel(book, name, header=None, nrows=30))
        ]
        frame = pd.read_excel(
            book, _one_of(parts, wanted, path), header=None, dtype=object, na_filter=False
        )
    cells = frame.map(cell_text).to_numpy(object)
    return Grid(cells, np.full(len(cells), cells.shape[1]), np.arange(1, len(cells) + 1), ",")


def _bytes(path: Path, wanted: str | int | None) -> bytes | None:
    """Return a text file's content, unpacked; None if this is a map."""
    suffix = path.suffix.lower()
    if suffix in _MAPS or suffix in _ARROW or path.is_dir():
        return None
    if suffix != ".zip":
        return _UNPACK.get(suffix, bytes)(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        if any(name.lower().endswith((".shp", ".gpkg")) for name in archive.namelist()):
            return None
        files = [name for name in archive.namelist() if name.lower().endswith(_TEXT)]
        tables = [name for name in files if wanted is not None or not name.lower().endswith(".txt")]
        return archive.read(_one_of(tables or files, wanted, path))


def _text_table(whole: str, name: str, known: Collection[str], labels: Collection[str]) -> Table:
    try:
        separator = text.separator_of(whole)
        if (table := regular_table(whole, separator, known, labels)) is not None:
            return named(table, name)
        return table_in(text.split(whole, separator), name, known)
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"{name} is not valid CSV ({error}). Check for an unclosed quote."
        ) from None


def read_source(
    source: object, options: TableOptions, known: Collection[str], labels: Collection[str]
) -> Table:
    """`known` are column names to look for, in lower case, and `labels` are region labels."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the table")
    if not isinstance(source, str | os.PathLike):
        raise InputTypeError(
            f"Expected a path, a DataFrame or a GeoDataFrame, not this {type(source).__name__}."
        )
    with _opening(path := existing(source)):
        if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
            grid = _sheet(path, options.sheet)
        elif (raw := _bytes(path, options.sheet)) is not None:
            whole = text.decoded(raw, path.name, options.encoding, labels)
            return _text_table(whole, path.name, known, labels)
        else:
            return _from_frame(_frame(path, options.layer), path.name)
    return table_in(grid, path.name, known)
