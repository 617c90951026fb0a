"""The points of `t` that lie in a base period."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions.times import TIME_NAMES
from xr_mfaspca._curves.axes import Axis
from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._math.arrays import Bools, Floats

_ISO_DATE = re.compile(
    r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?)?)?)?"
)
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_LEAST, _MOST = (0, 1, 1, 0, 0, 0), (9999, 12, 31, 23, 59, 59)
_END_OF_YEAR = 1 - 1e-4  # in decimal years; under an hour before the next year


def _seconds(fields: Sequence[Any]) -> Any:
    """Count seconds as if every month had 31 days, which orders the dates of any calendar."""
    year, month, day, hour, minute, second = fields
    return ((((year * 12.0 + month) * 31 + day) * 24 + hour) * 60 + minute) * 60 + second


def _date(end: Any, *, last: bool) -> float:
    """Return the start of a year, month or day; with `last`, its final second."""
    if getattr(end, "tzinfo", None) is not None:
        end = pd.Timestamp(end).tz_convert(None)
    found = _ISO_DATE.fullmatch(f"{end:g}" if isinstance(end, Real) else str(end).strip())
    fields = [int(field) for field in found.groups() if field] if found else []
    limits = zip(_LEAST, fields, _MOST, strict=False)
    if not fields or not all(least <= field <= most for least, field, most in limits):
        raise ValueError(end)
    return float(_seconds([*fields, *(_MOST if last else _LEAST)[len(fields) :]]))


def _holds_years(axis: Axis) -> bool:
    """Whether the numbers are calendar years. Two of their name, units and size must say so."""
    name, units = axis.coordinate.lower(), axis.units.lower()
    named = "year" in name or name in ("t", *TIME_NAMES)
    in_years = bool(re.match(r"(decimal.|calendar.)?(years?|yrs?|a)\b", units))
    modern = axis.origin >= 1500 and axis.origin + axis.values[-1] < 2400
    return axis.reading == "numbers" and (in_years or not units) and named + in_years + modern >= 2


def _bound(axis: Axis, end: Any, *, last: bool) -> float:
    if end is None:
        return np.inf if last else -np.inf
    wanted = "numbers"
    try:
        if axis.dates is not None:
            wanted = "years or ISO dates, such as ('1961', '1990-06-30')"
            return _date(end, last=last)
        if axis.kind == "duration":
            wanted = "durations with units, such as ('0h', '48h')"
            if re.fullmatch(r"[-+]?[\d.]+", str(end)) and float(end):
                raise ValueError(end)
            return float(pd.Timedelta(end) / pd.Timedelta(days=1))
        if last and re.fullmatch(r"\d{3,4}", str(end).strip()) and _holds_years(axis):
            return float(end) + _END_OF_YEAR
        return float(end)
    except (TypeError, ValueError):
        raise InputError(
            f"The base period cannot {'end' if last else 'start'} at {end!r}: {axis.name!r} holds "
            f"{axis.reading}. Give {wanted}."
        ) from None


def _points(axis: Axis) -> tuple[Floats, str]:
    """Return the points in the units of `_bound`, and their range in words."""
    if axis.dates is None:
        points = axis.values + axis.origin
        return points, f"{points[0]:g} to {points[-1]:g}{' days' * (axis.kind == 'duration')}"
    dates = xr.DataArray(axis.dates).dt
    first, last = (str(date)[:10] for date in axis.dates[[0, -1]])
    return _seconds([getattr(dates, field).values for field in _FIELDS]), f"{first} to {last}"


def base_points(base: tuple[Any, Any], axes: tuple[Axis, ...]) -> Bools:
    """Say which points lie in the period. Both ends are included."""
    if len(axes) > 1 or axes[0].kind == "category":
        raise InputError(
            "A base period needs a single dimension of dates or numbers as t. Leave out base=, "
            "and subtract the period's mean with xarray."
        )
    axis, period = axes[0], f"base period {base[0]} to {base[1]}"
    first, last = _bound(axis, base[0], last=False), _bound(axis, base[1], last=True)
    if first > last:
        raise InputError(f"The {period} ends before it starts. Give its first point first.")
    points, extent = _points(axis)
    steps = np.diff(points) if points.size > 1 else np.zeros(1)
    slack = 1e-6 * steps.min() * (axis.dates is None)  # numbers may be rounded
    inside: Bools = (points >= first - slack) & (points <= last + slack)
    if not inside.any():
        raise InputError(
            f"The {period} holds no point of {axis.name!r}, which runs from {extent}. Choose a "
            "period within the data."
        )
    if np.isfinite(last - first):
        beyond = np.maximum([points[0] - first, last - points[-1]] - steps.max(), 0).sum()
        if beyond > (last - first) / 4:
            warn(
                f"The {period} reaches well beyond {axis.name!r}, which runs from {extent}, so "
                "the anomalies are relative to a part of it only. Choose a period within the data."
            )
    return inside
