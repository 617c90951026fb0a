"""The argument of the curves: any ordered labels become one ascending numeric axis."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.times import decimal_floats, ordered_values
from xr_mfaspca._errors import InputError, listing, warn
from xr_mfaspca._math.arrays import Floats, Ints

_PACKED_DATE = re.compile(r"(1[5-9]|2[0-3])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")


@dataclass(frozen=True)
class Axis:
    name: str
    order: Ints  # sorts the data along this dimension
    values: Floats  # ascending from 0
    origin: float  # what was subtracted: the first number, or days since 1970
    units: str  # "days" for dates and durations; otherwise the coordinate's own, if any
    kind: str  # "number", "duration", "category", or the calendar of dates


def _from_zero(values: Any) -> tuple[Floats, float, str]:
    """Return the distance of each value from the first, where that first is, and their kind."""
    if values.dtype.kind == "M":  # whole days apart from the rest: nanoseconds span only 292 years
        days = values.astype("M8[D]")
        whole, rest = days.astype(np.int64), (values - days) / np.timedelta64(1, "D")
        return (whole - whole[0]) + (rest - rest[0]), float(whole[0] + rest[0]), "standard"
    if values.dtype.kind == "m":
        days = values / np.timedelta64(1, "D")
        return days - days[0], float(days[0]), "duration"
    if values.dtype.kind == "O":
        calendar = values[0].calendar
        origin = cftime.date2num(values[0], "days since 1970-01-01", calendar=calendar)
        days = np.array([(value - values[0]).total_seconds() / 86400 for value in values])
        return days, float(origin), "standard" if "gregorian" in calendar else calendar
    # Python's integers neither overflow nor round.
    values = decimal_floats(values) if values.dtype.kind == "f" else values.astype(object)
    return (values - values[0]).astype(float), float(values[0]), "number"


def _category_codes(source: xr.DataArray, dim: str) -> Any:
    categories = source.to_index().dtype
    if getattr(categories, "ordered", False):
        warn(
            f"The ordered categories of {dim!r} are taken as equally spaced. If they are not, "
            f"give their positions with .assign_coords({dim}=[...])."
        )
        return np.asarray(source.to_index().codes)
    raise InputError(
        f"The labels of {dim!r} are text with no order ({listing(source.values, most=4)}), so "
        "they cannot be the argument of a curve. Replace them with numbers or ISO dates, using "
        f".assign_coords({dim}=[...]), or name the right dimension with t=."
    )


def _warn_of_packed_dates(dim: str, values: Floats) -> None:
    steps = np.diff(values)
    jumps = steps.size and steps.min() == 1 and steps.max() > 60
    if jumps and all(_PACKED_DATE.fullmatch(f"{value:.15g}") for value in values):
        warn(
            f"The values of {dim!r} look like dates written as YYYYMM or YYYYMMDD, but are taken "
            "as numbers, with a jump at each new year or month. Convert them with pd.to_datetime."
        )


def read_axis(data: Data, dim: str) -> Axis:
    source = data[dim]
    if not source.size:
        raise InputError(f"The dimension {dim!r} is empty. Check the selection that led here.")
    values = ordered_values(source)
    categorical = values is None
    if categorical:
        values = _category_codes(source, dim)
    if values.dtype.kind != "O" and not np.isfinite(values).all():
        raise InputError(
            f"The coordinate {dim!r} has missing or infinite values. Drop those points."
        )
    order = np.argsort(values, kind="stable")
    distances, origin, kind = _from_zero(values[order])
    repeats = np.flatnonzero(np.diff(distances) <= 1e-12 * distances[-1])
    if repeats.size:
        raise InputError(
            f"Duplicate values of {dim!r}: {listing(dict.fromkeys(source.values[order[repeats]]))}."
            f" Keep one of each with .drop_duplicates({dim!r}), or average them with "
            f".groupby({dim!r}).mean()."
        )
    if source.size > 1 and not 1e-30 < distances[-1] < 1e30:
        raise InputError(f"{dim!r} spans {distances[-1]:g}, too extreme to integrate. Rescale it.")
    if kind == "number":
        _warn_of_packed_dates(dim, distances + origin)
    units = str(source.attrs.get("units", "")) if kind == "number" else "days"
    return Axis(dim, order, distances, origin, units, "category" if categorical else kind)


def locate(axis: Axis, known: Floats, origin: float) -> Ints:
    """Return where each value of `axis` is on a known axis, or -1 if it is not on it."""
    values = axis.values + (axis.origin - origin)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
    return np.where(np.abs(known[nearest] - values) <= 1e-4 * np.diff(known).min(), nearest, -1)
