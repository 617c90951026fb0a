"""Runs the cases under one version of xr_mfaspca, and saves what they return as plain arrays."""

import contextlib
import importlib
import io
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from libpysal.graph import Graph

import xr_mfaspca as xm
from tests.released import inputs

# These attributes must stay, but their text may change.
_FREE_TEXT = {
    *("mfaspca_format", "mfaspca_layout", "mfaspca_version", "history", "read_as", "source"),
    *("title", "long_name", "description", "comment", "note"),
}


def _array(value):
    """Return numbers as they are, and all else as text."""
    if isinstance(value, str):
        return value
    values = np.asarray(value)
    if values.dtype.kind == "U":
        return values
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]")
    texts = ["" if pd.isna(item) is True else str(item) for item in values.flat]
    return np.array(texts, str).reshape(values.shape)


def _attributes(name, attrs):
    for key, value in attrs.items():
        yield f"{name}@{key}", "present" if key in _FREE_TEXT else _array(value)


def _variable(name, variable):
    values = variable.values  # the bytes of shapes are signed or not, by the format
    yield name, _array(values.view("uint8") if name.endswith("geometry_wkb") else values)
    yield f"{name}.dims", _array(" ".join(map(str, variable.dims)))
    yield from _attributes(name, variable.attrs)


def flattened(value, prefix=""):
    """Yield (name, array) for all that a program could read from `value`."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flattened(item, f"{prefix}{key}/")
    elif isinstance(value, xr.Dataset):
        yield from _attributes(prefix, value.attrs)
        for name, variable in value.variables.items():
            yield from _variable(f"{prefix}{name}", variable)
    elif isinstance(value, xr.DataArray):
        yield from _variable(f"{prefix}values", value.variable)
        yield from flattened(value.coords.to_dataset(), prefix)
    elif isinstance(value, pd.DataFrame):
        yield f"{prefix}index", _array(value.index.to_flat_index())
        yield from ((f"{prefix}{name}", _array(column)) for name, column in value.items())
    elif isinstance(value, Graph):
        yield from flattened(value.adjacency.reset_index(), prefix)
    else:
        yield prefix.rstrip("/") or "value", _array(value)


def outcome(case):
    """Return the case's values, or the text of its error."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # new doubt about an old input may be a warning
        try:
            return dict(flattened(case()))
        except Exception as error:
            return f"{type(error).__name__}: {error!s:.300}"


def main():
    request = json.load(sys.stdin)
    if not Path(xm.__file__).is_relative_to(request["source"]):
        sys.exit(f"Imported {xm.__file__}, which is not in {request['source']}.")
    for job in request["jobs"]:
        importlib.import_module(f"tests.released.programs.{job['topic']}")
        inputs.Saved.folder, inputs.Saved.may_write = Path(job["files"]), job["only"] is None
        inputs.Saved.folder.mkdir(exist_ok=True)
        with inputs.until_topic_ends:
            outcomes = {
                name: outcome(case)
                for name, case in inputs.CASES[job["topic"]].items()
                if job["only"] is None or name in job["only"]
            }
        Path(job["output"]).write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main()
