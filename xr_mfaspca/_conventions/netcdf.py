"""Copies of the user's coordinates and attributes that netCDF and Zarr take as they are."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import cf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import label_text, safe_names

_ORIGINAL_NAME = "mfaspca_name"
_DESCRIPTIVE = ("long_name", "standard_name", "units", "axis", "positive")


def descriptive_attrs(attrs: Mapping[Hashable, Any]) -> dict[str, str]:
    """Keep what describes the values. The rest may be unsavable, or point at absent variables."""
    kept = {key: str(attrs[key]) for key in _DESCRIPTIVE if isinstance(attrs.get(key), str)}
    if " since " in kept.get("units", ""):  # or plain numbers would reopen as dates
        kept["original_units"] = kept.pop("units")
    return kept


def _from_objects(flat: Any) -> Any:
    """Convert a flat array of objects to dates, numbers or text."""
    if len(flat) and all(isinstance(item, cftime.datetime) for item in flat):
        return flat.copy()
    if len(flat) and all(isinstance(item, bytes) for item in flat):
        return np.array(list(flat))
    if len(flat) and all(isinstance(item, datetime.date) for item in flat):
        return plain_values(pd.to_datetime(list(flat), utc=True))
    inferred = pd.Index(list(flat), tupleize_cols=False)
    if isinstance(inferred, pd.PeriodIndex | pd.IntervalIndex) or inferred.dtype.kind in "iufbm":
        return plain_values(inferred)
    return np.array(
        ["" if pd.isna(item) is True else label_text(item) for item in flat], dtype=object
    )


def plain_values(data: Any) -> Any:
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
        return _from_objects(array.ravel()).reshape(array.shape)
    return array.astype(np.float32) if array.dtype == np.float16 else array


def values_of(source: xr.DataArray) -> Any:
    """Return a coordinate's values. Dates come from its index, which knows their time zone."""
    index = source.indexes.get(source.name)
    return plain_values(index if isinstance(index, pd.DatetimeIndex) else source.values)


def coordinate(source: xr.DataArray) -> xr.Variable:
    """Copy a coordinate without its encoding, whose string widths and packing would corrupt it."""
    data = values_of(source)
    attrs: dict[str, Any] = descriptive_attrs(source.attrs)
    if {"crs_wkt", "grid_mapping_name"} & set(source.attrs):
        attrs = savable_attrs(source.attrs)
    if data.dtype.kind == "m" or _holds_dates(data):
        attrs.pop("units", None)
    return xr.Variable(source.dims, data, attrs)


def bounds(data: Data, name: Hashable) -> xr.Variable | None:
    """Copy the bounds of a coordinate of dates or numbers, if it has them (CF 7.1)."""
    found = cf.bounds(data, data[name])
    if found is None or found.shape != (data[name].size, 2):
        return None
    if not all(map(is_plain_name, (found.dims[1], cf.attribute(data[name], "bounds")))):
        return None
    ends, centres = plain_values(found.values), values_of(data[name])
    both_numbers = ends.dtype.kind in "iuf" and centres.dtype.kind in "iuf"
    both_dates = _holds_dates(centres) and type(ends.flat[0]) is type(centres.flat[0])
    is_usable = (both_numbers or both_dates) and not pd.isna(ends).any()
    return xr.Variable(found.dims, ends) if is_usable else None


def _holds_dates(array: Any) -> bool:
    return array.dtype.kind == "M" or (array.size and isinstance(array.flat[0], cftime.datetime))


def with_default_encoding(data: xr.Dataset) -> xr.Dataset:
    """Drop the encoding, but give dates and their bounds the same units, as CF demands."""
    data = data.drop_encoding()
    for variable in data.coords.variables.values():
        ends = data.variables.get(variable.attrs.get("bounds"))
        if ends is not None and _holds_dates(variable.values):
            dates = xr.Variable("date", np.append(ends.values, variable.values))
            variable.encoding = dict(xr.coders.CFDatetimeCoder().encode(dates).attrs)
    return data


def with_reopenable_dates(variable: xr.Variable) -> xr.Variable:
    """Spell out dates before 1678 or after 2261 if some are missing.

    xarray opens such dates with cftime, which has no missing value, and refuses the whole file.
    """
    if variable.dtype.kind != "M":
        return variable
    dates = variable.values
    missing, days = np.isnat(dates), dates.astype("M8[D]")
    is_far = (days < np.datetime64("1677-09-22")) | (days > np.datetime64("2262-04-10"))
    if not (missing.any() and is_far.any()):
        return variable
    texts = np.char.replace(np.datetime_as_string(dates, "s"), "T", " ")
    return xr.Variable(variable.dims, np.where(missing, "", texts).astype(object), variable.attrs)


def with_variable_length_text(data: xr.Dataset) -> xr.Dataset:
    """Replace fixed-width text and bytes, for which Zarr has no settled type."""
    spell = np.vectorize(label_text, otypes=[object])
    replaced = {
        name: xr.Variable(variable.dims, spell(variable.values), variable.attrs)
        for name, variable in data.variables.items()
        if variable.dtype.kind in "OSUT" and not _holds_dates(variable.values)
    }
    coords = {name: replaced.pop(name) for name in data.coords if name in replaced}
    return data.assign_coords(coords).assign(replaced)


def savable_attrs(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """Keep text and numbers, and spell out the rest, which would make `to_netcdf` fail."""

    def plain(value: Any) -> bool:
        items = value if isinstance(value, list | tuple) else [value]
        numeric = all(np.asarray(item).dtype.kind in "iuf" for item in items)
        return numeric and np.ndim(value) <= 1

    return {str(key): value if plain(value) else str(value) for key, value in attrs.items()}


def is_savable_name(name: object) -> bool:
    return isinstance(name, str) and bool(
        re.fullmatch(r"\w([^/\x00-\x1f\x7f]*[^/\s\x00-\x1f\x7f])?", name)
    )


def _savable_names(data: xr.DataArray | xr.Dataset, names: Iterable[Hashable]) -> dict[Any, str]:
    refused = [name for name in names if not is_savable_name(name)]
    taken = {*data.coords, *data.dims, *getattr(data, "data_vars", ())}
    others = [name for name in taken if name not in refused]
    return dict(zip(refused, safe_names([*others, *refused])[len(others) :], strict=True))


def savable_dims(data: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """Return new names for the dimensions that netCDF would refuse, such as "age/yr"."""
    return _savable_names(data, [dim for dim in data.dims if isinstance(dim, str)])


def is_plain_name(name: object) -> bool:
    """Whether a file can list `name` among a variable's coordinates."""
    return isinstance(name, str) and re.fullmatch(r"\w[^\s/]*", name) is not None


def with_savable_names(data: xr.Dataset) -> xr.Dataset:
    """Rename data variables that netCDF would refuse, such as "GDP/cap", keeping the real name."""
    safe = _savable_names(data, data.data_vars)
    renamed = {
        new: data[old].assign_attrs({_ORIGINAL_NAME: label_text(old)}).variable
        for old, new in safe.items()
    }
    return data.rename_vars(safe).assign(renamed)


def with_original_names(data: Data) -> Any:
    """Undo `with_savable_names`."""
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
