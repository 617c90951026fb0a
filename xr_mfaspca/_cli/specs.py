"""Reads `--weights` and `--basis`: a name, or a spec written as in Python."""

from __future__ import annotations

import ast
from pathlib import Path
from types import ModuleType
from typing import Any

import geopandas as gpd
import numpy as np

from xr_mfaspca import _checks, basis, weights
from xr_mfaspca._analyses.weights import as_graph
from xr_mfaspca._cli.inputs import Input
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.bases.catalogue import resolve
from xr_mfaspca._regions.links import named
from xr_mfaspca._regions.regions import read_regions
from xr_mfaspca._regions.weights_files import SUFFIXES, read_weights_file
from xr_mfaspca._tables.files import existing, read_geometry


def _spec(text: str, module: ModuleType, example: str) -> Any:
    """Build a spec from its class name and literal keywords. Nothing is evaluated."""
    classes = [name for name in module.__all__ if name[0].isupper()]
    name = _checks.choice("spec", text.split("(")[0].strip(), classes)
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("it must be one call")
        if call.args or len({item.arg for item in call.keywords}) < len(call.keywords):
            raise ValueError("its arguments need names, once each")
        keywords = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        return getattr(module, name)(**keywords)
    except (SyntaxError, ValueError, TypeError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot use {text!r}: {reason}. Write it like {example!r}.") from None


def is_weights_file(text: str | None) -> bool:
    return text is not None and Path(text).suffix.lower() in SUFFIXES


def read_weights(text: str | None) -> object:
    """Return a spec. A file is left as its path, since it is read against the data."""
    if text is not None and is_weights_file(text):
        return existing(text)
    return _spec(text, weights, "KNN(k=6)") if text and "(" in text else named(text)


def weights_in_file(path: Path, given: Input, values: str | None) -> object:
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
    links = read_weights_file(path, gdf, on, values, labels, regions.dims, places, coords)
    return as_graph(*links)


def read_basis(text: str) -> Any:
    if text.lower() == "none":
        return None
    return _spec(text, basis, "BSpline(n_basis=20)") if "(" in text else resolve(text)
