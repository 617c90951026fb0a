"""Copies of the user's coordinates and attributes that netCDF and Zarr take as they are."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions.names import safe_names, text

_ORIGINAL_NAME = "mfaspca_name"
_DESCRIPTIVE = ("long_name", "standard_name", "units", "axis", "positive")


def attributes(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Keep what describes the values. The rest may be unsavable, or point at absent variables."""
    kept = {key: str(attrs[key]) for key in _DESCRIPTIVE if isinstance(attrs.get(key), str)}
    if " since " in kept.get("units", ""):  # or plain numbers would reopen as dates
        kept["original_units"] = kept.pop("units")
    return kept


def _objects(flat: Any) -> Any:
    if len(flat) and all(isinstance(item, cftime.datetime) for item in flat):
        return flat.copy()
    if len(flat) and all(isinstance(item, bytes) for item in flat):
        return np.array(list(flat))
    if len(flat) and all(isinstance(item, datetime.date) for item in flat):
        return values(pd.to_datetime(list(flat), utc=True))
    inferred = pd.Index(list(flat), tupleize_cols=False)
    if isinstance(inferred, pd.PeriodIndex | pd.IntervalIndex) or inferred.dtype.kind in "iufbm":
        return values(inferred)
    return np.array(["" if pd.isna(item) is True else text(item) for item in flat], dtype=object)


def values(data: Any) -> Any:
    """Return a plain array: with periods as their starts and intervals as their midpoints."""
    if isinstance(data, pd.PeriodIndex):
        data = data.to_timestamp()
    elif isinstance(data, pd.IntervalIndex):
        data = data.mid
    if isinstance(data, pd.DatetimeIndex) and data.tz is not None:
        data = data.tz_convert(None)
    array = np.array(data)
    if array.dtype.kind in "UT":  # Zarr has no settled type for fixed-width text
        return array.astype(object)
    if array.dtype.kind in "Oc":
        return _objects(array.ravel()).reshape(array.shape)
    return array.astype(np.float32) if array.dtype == np.float16 else array


def values_of(source: xr.DataArray) -> Any:
    """Return a coordinate's values. Dates come from its index, which knows their time zone."""
    index = source.indexes.get(source.name)
    return values(index if isinstance(index, pd.DatetimeIndex) else source.values)


def coordinate(source: xr.DataArray) -> xr.Variable:
    """Copy a coordinate without its encoding, whose string widths and packing would corrupt it."""
    data = values_of(source)
    attrs = attributes(source.attrs)
    if data.dtype.kind in "mM" or isinstance(data.flat[0] if data.size else None, cftime.datetime):
        attrs.pop("units", None)
    return xr.Variable(source.dims, data, attrs)


def is_plain_name(name: Any) -> bool:
    """Whether a file can list `name` among a variable's coordinates."""
    return isinstance(name, str) and re.fullmatch(r"\w[^\s/]*", name) is not None


def with_savable_names(data: xr.Dataset) -> xr.Dataset:
    """Rename data variables that netCDF would refuse, such as "GDP/cap", keeping the real name."""
    refused = [
        name
        for name in data.data_vars
        if not (isinstance(name, str) and re.fullmatch(r"\w([^/\x00-\x1f]*[^/\s])?", name))
    ]
    others = [name for name in {*data.variables, *data.dims} if name not in refused]
    safe = safe_names([*others, *refused])[len(others) :]
    renamed = {
        new: data[old].assign_attrs({_ORIGINAL_NAME: text(old)}).variable
        for old, new in zip(refused, safe, strict=True)
    }
    return data.rename_vars(dict(zip(refused, safe, strict=True))).assign(renamed)


def with_original_names(data: Any) -> Any:
    if not isinstance(data, xr.Dataset):
        return data
    original = {
        name: array.attrs[_ORIGINAL_NAME]
        for name, array in data.items()
        if _ORIGINAL_NAME in array.attrs
    }
    # Arithmetic copies attributes, so a name may be claimed twice. The first claim stands.
    first = {label: name for name, label in reversed(original.items()) if label not in data}
    return data.rename_vars({name: label for label, name in first.items()}) if first else data
