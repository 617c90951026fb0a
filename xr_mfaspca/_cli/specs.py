"""Reads `--weights` and `--basis`: a name, or a spec written as in Python."""

from __future__ import annotations

import ast
from pathlib import Path
from types import ModuleType
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from xr_mfaspca import _checks, basis, weights
from xr_mfaspca._analyses.weights import as_graph
from xr_mfaspca._cli.inputs import Input
from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.bases.catalogue import resolve
from xr_mfaspca._regions.links import named
from xr_mfaspca._regions.regions import read_regions
from xr_mfaspca._regions.user_weights import link_columns
from xr_mfaspca._regions.weights_files import SUFFIXES, read_weights_file
from xr_mfaspca._tables.detection.files import cells_in
from xr_mfaspca._tables.files import existing, read_geometry

_TABLES = (".csv", ".tsv", ".txt")


def _spec(text: str, module: ModuleType, example: str) -> Any:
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
        return existing(text)
    return _spec(text, weights, "KNN(k=6)") if text and "(" in text else named(text)


def _as_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """Read a decimal point or comma. Anything else becomes NaN, which is refused with its link."""
    return cells.replace(",", ".", regex=True).apply(pd.to_numeric, errors="coerce")


def _weights_table(path: Path, values: str | None) -> pd.DataFrame:
    """Read a labelled matrix or a table of links. Labels stay text, with their leading zeros."""
    cells = pd.DataFrame(cells_in(path)).map(str.strip)
    if len(cells) < 2 or cells.shape[1] < 2:
        raise InputError(f"{path.name} holds no weights. Give it the columns from, to and weight.")
    first, rest = cells.iloc[0], cells.iloc[1:]
    in_both = set(map(names.relaxed, first[1:])) & set(map(names.relaxed, rest[0]))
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


def weights_in_file(path: Path, given: Input, values: str | None, *, diagonal: bool) -> object:
    if path.suffix.lower() in _TABLES:
        return _weights_table(path, values)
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
    return _spec(text, basis, "BSpline(n_basis=20)") if "(" in text else resolve(text)
