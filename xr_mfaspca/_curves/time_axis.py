"""The argument of the curves: any ordered labels become one ascending numeric axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import cf, times
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.dates import Points, packed_dates
from xr_mfaspca._conventions.times import decimal_floats, ordered_values
from xr_mfaspca._errors import InputError, listing, warn
from xr_mfaspca._math.arrays import Floats, Ints


@dataclass(frozen=True)
class Axis:
    """One dimension of the curves' domain, as ascending numbers."""

    name: str
    order: Ints  # sorts the data along this dimension
    values: Floats  # ascending from 0
    origin: float  # what was subtracted: the first number, or days since 1970
    units: str  # "days" for dates and durations; otherwise the coordinate's own, if any
    kind: str  # "number", "duration", "category", or the calendar of dates
    coordinate: str = ""  # where the values came from
    reading: str = ""  # what the labels were taken for
    dates: NDArray[Any] | None = None  # ascending, as datetime64 or cftime


def _from_zero(values: NDArray[Any]) -> tuple[Floats, float, str]:
    """Return each value's distance from the first value, that first value, and their kind."""
    if values.dtype.kind == "M":  # count whole days apart, since nanoseconds span only 292 years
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


def _category_codes(source: xr.DataArray, dim: str) -> Ints:
    """Number ordered categories, with a warning. Any other text is an error."""
    categories = source.to_index().dtype
    if getattr(categories, "ordered", False):
        warn(
            f"The ordered categories of {dim!r} are taken as equally spaced. If they are not, "
            f"give their positions with .assign_coords({dim}=[...])."
        )
        return np.asarray(source.to_index().codes)
    raise InputError(
        f"The labels of {dim!r} are text with no one order ({listing(source.values, most=4)}), so "
        "a curve cannot run along them. Drop any total or overlapping group, replace "
        "them with numbers or ISO dates, using "
        f".assign_coords({dim}=[...]), or name the right dimension with t=."
    )


# Without a format, pandas reads a number as nanoseconds since 1970.
_HOW_TO_CONVERT = {
    form: f"with pd.to_datetime(values, format={pattern!r})"
    for form, pattern in [("YYYYMM", "%Y%m"), ("YYYYMMDD", "%Y%m%d"), ("YYYYDDD", "%Y%j")]
}


def _read_packed_dates(source: xr.DataArray, found: Points) -> Points:
    """Turn numbers such as 20000131 into dates, or warn that they may be."""
    units = cf.attribute(source, "units")
    if found.values.dtype.kind not in "iuf" or " since " in units:
        return found
    hint = " ".join(str(value) for value in source.attrs.values() if isinstance(value, str))
    timed = times.holds_time(source.name, source.variable)
    dates, form = packed_dates(found.values.astype(float), f"{hint} {source.name}", timed=timed)
    if dates is None and form:
        warn(
            f"The values of {source.name!r} look like dates written as {form}, but are taken as "
            "numbers, with a jump at each new year or month. If they are dates, convert them "
            f"{_HOW_TO_CONVERT.get(form, 'to ISO dates, such as 2000-01-31')}."
        )
    return found if dates is None else Points(dates, f"dates written as {form}")


def _axis_dates(source: xr.DataArray, values: NDArray[Any]) -> NDArray[Any] | None:
    units = cf.attribute(source, "units") or cf.attribute(source, "original_units")
    if values.dtype.kind in "iuf":  # perhaps opened with decode_times=False
        return times.decode_dates(values, units, cf.attribute(source, "calendar"))
    return values if values.dtype.kind in "MO" else None


def read_axis(data: Data, dim: str, like: Mapping[str, Any] | None = None) -> Axis:
    """Read the argument along `dim`. `like` is a fitted axis's layout, to be read the same way."""
    name = times.t_coordinate(data, dim)
    if like is not None and like.get("coordinate", dim) in (dim, *data.coords):
        name = like.get("coordinate", dim)
    source = data[name]
    if not source.size:
        raise InputError(f"The dimension {dim!r} is empty. Check the selection that led here.")
    found = ordered_values(source)
    categorical = found is None
    if found is None:
        found = Points(_category_codes(source, dim), "equally spaced categories")
    elif like is None:
        found = _read_packed_dates(source, found)
    elif like["kind"] == "standard" and found.values.dtype.kind in "iuf":
        hint = like.get("reading", "")
        dates = packed_dates(found.values.astype(float), hint, timed=True)[0]
        found = found if dates is None else Points(dates, hint)
    values = found.values
    if values.dtype.kind != "O" and not np.isfinite(values).all():
        raise InputError(
            f"The coordinate {dim!r} has missing or infinite values. Drop those points."
        )
    order = np.argsort(values, kind="stable")
    distances, origin, kind = _from_zero(values[order])
    repeats = np.flatnonzero(np.diff(distances) <= 1e-12 * distances[-1])
    if 1 < repeats.size == source.size - 1:
        raise InputError(
            f"All {source.size:,} values of {name!r} are {source.values[0]}, so they do not place "
            f"the points. Give the true ones, or number them, with .assign_coords({dim}=...)."
        )
    if repeats.size:
        raise InputError(
            f"Duplicate values of {dim!r}: {listing(dict.fromkeys(source.values[order[repeats]]))}."
            f" Keep one of each with .drop_duplicates({dim!r}), or average them with "
            f".groupby({dim!r}).mean()."
        )
    if source.size > 1 and not 1e-30 < distances[-1] < 1e30:
        raise InputError(
            f"{dim!r} spans {distances[-1]:g}, too extreme to compute with. Give it in "
            "another unit."
        )
    units = str(source.attrs.get("units", "")) if kind == "number" else "days"
    kind = "category" if categorical else kind
    return Axis(
        dim,
        order,
        distances,
        origin,
        units,
        kind,
        name,
        found.kind,
        _axis_dates(source, values[order]),
    )


def locate(axis: Axis, known: Floats, origin: float) -> Ints:
    """Return where each value of `axis` is on a known axis, or -1 if it is not on it."""
    values = axis.values + (axis.origin - origin)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
    return np.where(np.abs(known[nearest] - values) <= 1e-4 * np.diff(known).min(), nearest, -1)
