"""`anomalies`: the functions of `t` whose fit is removed from each region's own curve."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._anomalies import Kind
from xr_mfaspca._curves.axes import Axis
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.terms import Terms

_HARMONICS = 4
_SLOTS_A_DAY = (288, 24)  # five minutes, or else hours


def _needs_dates(kind: Kind, axis: Axis) -> InputError:
    return InputError(
        f"anomalies={kind!r} needs dates, and {axis.name!r} holds {axis.reading}. Give it "
        f"dates with .assign_coords({axis.name}=...), or use anomalies='mean'."
    )


def _days(axis: Axis) -> Floats | None:
    """Return each point in days from the midnight before the first, if `t` is a time."""
    if axis.dates is None:
        return axis.values + axis.origin % 1 if axis.kind == "duration" else None
    first = xr.DataArray(axis.dates[:1]).dt
    start = (3600 * first.hour + 60 * first.minute + first.second).item() / 86400
    if axis.kind != "number":
        return start + axis.values
    steps = pd.to_timedelta(np.diff(axis.dates)) / pd.Timedelta(days=1)
    return np.cumsum([start, *steps])


def times_of_day(axis: Axis) -> Ints | None:
    """Number each point's time of day. Return None unless there are several points a day.

    Times within five minutes count as one. If they vary more from day to day, hours are used.
    """
    if (days := _days(axis)) is None:
        return None
    n_days = np.unique(np.floor(days + 1e-6)).size
    if days.size < 1.5 * n_days:
        return None
    for slots in _SLOTS_A_DAY:
        slot = np.floor(days * slots + 0.501).astype(np.intp)
        days_with = np.bincount(np.unique(slot) % slots, minlength=slots)
        if np.median(days_with[slot % slots]) >= 0.6 * n_days:
            break
    return slot % slots


def _diurnal_groups(axis: Axis) -> Ints:
    if (days := _days(axis)) is None:
        raise _needs_dates("diurnal", axis)
    if (groups := times_of_day(axis)) is None:
        raise InputError(
            f"anomalies='diurnal' needs several points a day, and {axis.name!r} has one or fewer "
            "on most days. Use 'seasonal' or 'mean'."
        )
    if days[-1] - days[0] < 1.45:
        raise InputError(
            "anomalies='diurnal' needs at least two days of data, or it would remove everything. "
            "Use anomalies='mean'."
        )
    return groups


def _seasons(axis: Axis, *, diurnal: bool) -> tuple[Floats, Ints]:
    """Return columns and groups: calendar months for monthly or coarser dates, else harmonics."""
    if axis.dates is None or (days := _days(axis)) is None:
        raise _needs_dates("seasonal", axis)
    if days[-1] - days[0] < 400:
        raise InputError(
            "anomalies='seasonal' needs more than a year of data, or it would remove everything. "
            "Use anomalies='mean'."
        )
    dates, ones = xr.DataArray(axis.dates).dt, np.ones((days.size, 1))
    # Monthly means by hour of the day have short steps, but only one day in each month.
    if np.median(np.diff(np.unique(np.floor(days + 1e-6)) if diurnal else days)) > 27:
        return ones, dates.month.values
    day = dates.dayofyear.values - 1 + dates.hour.values / 24 + dates.minute.values / 1440
    angles = np.outer(2 * np.pi * day / dates.days_in_year.values, np.arange(1, _HARMONICS + 1))
    return np.hstack([ones, np.cos(angles), np.sin(angles)]), np.zeros(days.size, np.intp)


def terms_of(kinds: tuple[Kind, ...], axes: tuple[Axis, ...]) -> Terms:
    """Return the terms over the whole domain. Every kind removes the mean."""
    if len(axes) > 1 and kinds != ("mean",):
        raise InputError(
            "On a 2-D domain only anomalies='mean' is defined. Subtract the rest with xarray."
        )
    size, diurnal = int(np.prod([axis.values.size for axis in axes])), "diurnal" in kinds
    columns: Floats = np.ones((size, 1))
    groups: Ints = np.zeros(size, np.intp)
    if "seasonal" in kinds:
        columns, groups = _seasons(axes[0], diurnal=diurnal)
    if diurnal:
        groups = groups * max(_SLOTS_A_DAY) + _diurnal_groups(axes[0])
    return Terms.of(columns, groups, axes[0].values if "trend" in kinds else None)
