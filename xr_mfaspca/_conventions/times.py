"""Which coordinates are ordered, and which are times."""

from __future__ import annotations

import re
from typing import Any, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import storable
from xr_mfaspca._conventions.names import text
from xr_mfaspca._math.arrays import Floats

Data: TypeAlias = xr.DataArray | xr.Dataset


_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})-?M(\d\d)", re.IGNORECASE)


def _iso(label: str) -> str:
    if quarter := _QUARTER.fullmatch(label):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"
    return _MONTH.sub(r"\1-\2", label)


def parse_text(labels: Any) -> Any:
    """Read text as numbers or as ISO dates, months or quarters. Return None if it is neither."""
    words = [text(label).strip() for label in labels]
    try:
        return np.array([float(word) for word in words])
    except ValueError:
        pass
    words = [_iso(word) for word in words]
    if not all(re.match(r"\d{4}[-/]\d\d?(\D|$)|\d{8}T", word) for word in words):
        return None
    try:
        return storable.values(pd.to_datetime(words, format="ISO8601", utc=True))
    except (ValueError, OverflowError):
        return None


def ordered_values(source: xr.DataArray) -> Any:
    """Return numbers, datetime64, timedelta64 or cftime dates; None for labels with no order."""
    values = storable.values_of(source)
    if values.dtype.kind in "iufmM" or isinstance(values[0], cftime.datetime):
        return values
    return parse_text(values) if values.dtype.kind in "OS" else None


def is_ordered(data: Data, dim: str) -> bool:
    """Whether `dim` has labels that could be the argument of a curve."""
    return dim in data.coords and data.sizes[dim] > 0 and ordered_values(data[dim]) is not None


def is_time(data: Data, dim: str) -> bool:
    if dim.lower() in ("time", "valid_time", "time_counter", "date", "year"):
        return True
    if dim not in data.coords or not data.sizes[dim]:
        return False
    attrs, values = data[dim].attrs, ordered_values(data[dim])
    dated = values is not None and values.dtype.kind in "MO"
    return dated or attrs.get("axis") == "T" or attrs.get("standard_name") == "time"


def decimal_floats(values: Any) -> Floats:
    """Widen float32 to the decimals that it prints as, so that 0.1 steps stay even."""
    return (values.astype(str) if values.dtype == np.float32 else values).astype(float)
