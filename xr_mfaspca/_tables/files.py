"""Opens the files that pandas and GeoPandas read whole: maps, Arrow, Stata and SAS."""

from __future__ import annotations

import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio

from xr_mfaspca._errors import InputError, MfaspcaError, listing, require, warn
from xr_mfaspca._tables import limits

_MAPS = ".shp .gpkg .geojson .json .fgb .gml .kml .sqlite .gdb .dbf .mif"
_ARROW = {
    **dict.fromkeys((".parquet", ".geoparquet", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow"), "feather"),
}
_STATISTICAL: dict[str, Any] = {
    ".dta": pd.read_stata,
    **dict.fromkeys((".sas7bdat", ".xpt"), partial(pd.read_sas, encoding="latin-1")),
}
FEATURE_IDS = "feature_ids"  # the attribute of a map that names the column of its file's own ids
FRAME_SUFFIXES = {*_MAPS.split(), *_ARROW, *_STATISTICAL}


def existing(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    return path


@contextmanager
def opening(path: Path | str) -> Iterator[None]:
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
        zlib.error,
        SyntaxError,  # of XML
        struct.error,
    ) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"Cannot read {path}: {reason.rstrip('.')}. Check that it is whole."
        ) from None


def _with_feature_ids(path: Path, layer: str | int) -> pd.DataFrame:
    """Read a GeoPackage with its primary key, mostly `fid`, which GDAL keeps out of the columns."""
    frame = gpd.read_file(path, layer=layer, engine="pyogrio", fid_as_index=True)
    name = pyogrio.read_info(path, layer=layer)["fid_column"]
    if name and name not in frame.columns:
        frame[name] = frame.index
        frame.attrs[FEATURE_IDS] = name
    return frame.reset_index(drop=True)


def frame_in(path: Path, layer: str | None, *, feature_ids: bool = False) -> pd.DataFrame:
    if reader := _STATISTICAL.get(path.suffix.lower()):
        limits.check_bytes(path.stat().st_size, path.name)
        return reader(path)
    if kind := _ARROW.get(path.suffix.lower()):
        require("pyarrow", "parquet", f"Reading {kind.capitalize()}")
        if kind == "parquet" and path.is_file():
            size = require("pyarrow.parquet", "parquet", "Reading Parquet").read_metadata(path)
            limits.check_cells(size.num_rows, size.num_columns, path.name)
        try:
            return getattr(gpd, f"read_{kind}")(path)
        except ValueError:  # it has no geometry
            return getattr(pd, f"read_{kind}")(path)
    if layer is None and len(layers := list(gpd.list_layers(path)["name"])) > 1:
        warn(
            f"{path.name} has the layers {listing(layers)}, and the first was read. Choose with "
            "layer=."
        )
    if feature_ids and path.suffix.lower() in (".gpkg", ".sqlite"):
        return _with_feature_ids(path, 0 if layer is None else layer)
    return gpd.read_file(path, layer=0 if layer is None else layer)


def read_geometry(given: object, layer: str | None, crs: object) -> Any:
    """Return a GeoDataFrame. Anything that is not a path is left for `attach` to check."""
    if isinstance(given, str | os.PathLike):
        with opening(path := existing(given)):
            given = frame_in(path, layer, feature_ids=True)
    return with_crs(given, crs)


def with_crs(shapes: Any, crs: object) -> Any:
    try:
        return (
            shapes.set_crs(crs, allow_override=True)
            if crs and hasattr(shapes, "set_crs")
            else shapes
        )
    except RuntimeError:
        raise InputError(f"Unknown CRS {crs!r}. Give crs= a code such as EPSG:4326.") from None
