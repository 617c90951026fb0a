"""Results as a table or a map, for a spreadsheet or a GIS."""

from __future__ import annotations

import csv
from pathlib import Path

import cftime
import pandas as pd
import xarray as xr
from geopandas import GeoDataFrame

from xr_mfaspca._conventions import names
from xr_mfaspca._results import views
from xr_mfaspca._results.reader import ResultReader


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    starts_a_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if starts_a_formula else cell


def _text_if_needed(cell: object) -> object:
    """Spell out the labels for which neither a spreadsheet nor a GIS has a type."""
    if cell is pd.NaT:
        return None
    needs_text = isinstance(cell, bytes | pd.Timedelta | cftime.datetime)
    return names.text(cell) if needs_text else cell


def _flat(table: pd.DataFrame, reserved: tuple[str, ...] = ()) -> pd.DataFrame:
    taken = {*reserved, *table.columns}
    keys = [f"{key}_" if str(key).lower() in taken else key for key in table.index.names]
    table = table.rename_axis(keys).reset_index()
    for name in table.columns:
        if table[name].dtype.kind in "OSm" and table[name].dtype.name != "geometry":
            table[name] = table[name].astype(object).map(_text_if_needed)
    return table


def _ordered(table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    reader = ResultReader.of(result)
    return table.iloc[reader.description.export_order(reader)]


def write_table(result: xr.Dataset, path: Path) -> None:
    """Write a row per region; or, where the result has no regions, the rows of its summary."""
    regional = ResultReader.of(result).description.regional
    table = _flat(_ordered(views.by_region(result), result) if regional else views.table_of(result))
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = table[name].astype(object).map(_inert)
    # Excel takes a file without the byte-order mark for the local code page.
    table.rename(columns=_inert).to_csv(
        path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8-sig"
    )


def as_map(result: xr.Dataset) -> GeoDataFrame:
    """Return a row per region, with no column under a name that GeoPackage uses itself."""
    return _flat(_ordered(views.to_geodataframe(result), result), ("fid", "geom"))
