"""The argument `anomalies`: which terms to remove from each curve, over which base period.

This file turns dates into terms and base periods. The least squares are in `_math/anomalies.py`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._anomalies import Kind
from xr_mfaspca._conventions.times import TIME_NAMES
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._curves.time_axis import Axis
from xr_mfaspca._errors import InputError, quote, warn
from xr_mfaspca._math import anomalies
from xr_mfaspca._math.anomalies import AnomalyModel, Removal, Terms
from xr_mfaspca._math.arrays import Bools, Floats, Ints, NamedArrays
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._regions.regions import Regions

_N_HARMONICS = 4
_SLOTS_A_DAY = (288, 24)  # times of day are rounded to five minutes, or else to hours
_MIN_BASE_SHARE = 1 / 3  # of the values that a well observed region has in the base period
_ISO_DATE = re.compile(
    r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?)?)?)?"
)
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_MIN_FIELDS = (0, 1, 1, 0, 0, 0)
_MAX_FIELDS = (9999, 12, 31, 23, 59, 59)
_END_OF_YEAR = 1 - 1e-4  # in decimal years; under an hour before the next year

# The terms: functions of `t` whose fit is removed from each region's curve


def _dates_needed_error(kind: Kind, axis: Axis) -> InputError:
    return InputError(
        f"anomalies={kind!r} needs dates, and {axis.name!r} holds {axis.reading}. Give it "
        f"dates with .assign_coords({axis.name}=...), or use anomalies='mean'."
    )


def _days_since_start(axis: Axis) -> Floats | None:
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
    if (days := _days_since_start(axis)) is None:
        return None
    n_days = np.unique(np.floor(days + 1e-6)).size
    if days.size < 1.5 * n_days:
        return None
    for slots in _SLOTS_A_DAY:  # take the finest slots that recur on most days
        slot = np.floor(days * slots + 0.501).astype(np.intp)
        days_with = np.bincount(np.unique(slot) % slots, minlength=slots)
        if np.median(days_with[slot % slots]) >= 0.6 * n_days:
            break
    return slot % slots


def _diurnal_groups(axis: Axis) -> Ints:
    """Group the points by time of day, or explain why that is impossible."""
    if (days := _days_since_start(axis)) is None:
        raise _dates_needed_error("diurnal", axis)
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


def _seasonal_terms(axis: Axis, *, diurnal: bool) -> tuple[Floats, Ints]:
    """Return the seasonal terms, as columns that are fitted within groups of points.

    Monthly or coarser dates get a mean per calendar month. Finer dates get annual harmonics.
    """
    if axis.dates is None or (days := _days_since_start(axis)) is None:
        raise _dates_needed_error("seasonal", axis)
    if days[-1] - days[0] < 400:
        raise InputError(
            "anomalies='seasonal' needs more than a year of data, or it would remove everything. "
            "Use anomalies='mean'."
        )
    dates = xr.DataArray(axis.dates).dt
    ones = np.ones((days.size, 1))
    # Monthly means by hour of the day have short steps, but only one day in each month.
    if np.median(np.diff(np.unique(np.floor(days + 1e-6)) if diurnal else days)) > 27:
        return ones, dates.month.values
    day = dates.dayofyear.values - 1 + dates.hour.values / 24 + dates.minute.values / 1440
    angles = np.outer(2 * np.pi * day / dates.days_in_year.values, np.arange(1, _N_HARMONICS + 1))
    return np.hstack([ones, np.cos(angles), np.sin(angles)]), np.zeros(days.size, np.intp)


def anomaly_terms(kinds: tuple[Kind, ...], axes: tuple[Axis, ...]) -> Terms:
    """Return the terms over the whole domain. Every kind removes the mean."""
    if len(axes) > 1 and kinds != ("mean",):
        raise InputError(
            "On a 2-D domain only anomalies='mean' is defined. Subtract the rest with xarray."
        )
    size = int(np.prod([axis.values.size for axis in axes]))
    diurnal = "diurnal" in kinds
    columns: Floats = np.ones((size, 1))
    groups: Ints = np.zeros(size, np.intp)
    if "seasonal" in kinds:
        columns, groups = _seasonal_terms(axes[0], diurnal=diurnal)
    if diurnal:
        groups = groups * max(_SLOTS_A_DAY) + _diurnal_groups(axes[0])
    return Terms.from_columns(columns, groups, axes[0].values if "trend" in kinds else None)


# The base period


def _sortable_seconds(fields: Sequence[Any]) -> Any:
    """Count seconds as if every month had 31 days, which orders the dates of any calendar."""
    year, month, day, hour, minute, second = fields
    return ((((year * 12.0 + month) * 31 + day) * 24 + hour) * 60 + minute) * 60 + second


def _parse_date(end: Any, *, last: bool) -> float:
    """Return the start of a year, month or day; with `last`, its final second."""
    if getattr(end, "tzinfo", None) is not None:
        end = pd.Timestamp(end).tz_convert(None)
    found = _ISO_DATE.fullmatch(f"{end:g}" if isinstance(end, Real) else str(end).strip())
    fields = [int(field) for field in found.groups() if field] if found else []
    limits = zip(_MIN_FIELDS, fields, _MAX_FIELDS, strict=False)
    if not fields or not all(least <= field <= most for least, field, most in limits):
        raise ValueError(end)
    return float(
        _sortable_seconds([*fields, *(_MAX_FIELDS if last else _MIN_FIELDS)[len(fields) :]])
    )


def _holds_years(axis: Axis) -> bool:
    """Whether the numbers are years. Two of three clues must say so: name, units and range."""
    name, units = axis.coordinate.lower(), axis.units.lower()
    named = "year" in name or name in ("t", *TIME_NAMES)
    in_years = bool(re.match(r"(decimal.|calendar.)?(years?|yrs?|a)\b", units))
    modern = axis.origin >= 1500 and axis.origin + axis.values[-1] < 2400
    n_clues = sum([named, in_years, modern])
    return axis.reading == "numbers" and (in_years or not units) and n_clues >= 2


def _period_end(axis: Axis, end: Any, *, last: bool) -> float:
    """Convert one end of the base period to a number. `last` says that it is the upper end."""
    if end is None:
        return np.inf if last else -np.inf
    wanted = "numbers"
    try:
        if axis.dates is not None:
            wanted = "years or ISO dates, such as ('1961', '1990-06-30')"
            return _parse_date(end, last=last)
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


def _comparable_points(axis: Axis) -> tuple[Floats, str]:
    """Return the points in the units of `_period_end`, and their range in words."""
    if axis.dates is None:
        points = axis.values + axis.origin
        units = " days" if axis.kind == "duration" else ""
        return points, f"{points[0]:g} to {points[-1]:g}{units}"
    dates = xr.DataArray(axis.dates).dt
    first, last = (str(date)[:10] for date in axis.dates[[0, -1]])
    return _sortable_seconds(
        [getattr(dates, field).values for field in _FIELDS]
    ), f"{first} to {last}"


def _in_base_period(base: tuple[Any, Any], axes: tuple[Axis, ...]) -> Bools:
    """Say which points lie in the period. Both ends are included."""
    if len(axes) > 1 or axes[0].kind == "category":
        raise InputError(
            "A base period needs a single dimension of dates or numbers as t. Leave out base=, "
            "and subtract the period's mean with xarray."
        )
    axis = axes[0]
    period = f"base period {base[0]} to {base[1]}"
    first, last = _period_end(axis, base[0], last=False), _period_end(axis, base[1], last=True)
    if first > last:
        raise InputError(f"The {period} ends before it starts. Give its first point first.")
    points, extent = _comparable_points(axis)
    steps = np.diff(points) if points.size > 1 else np.zeros(1)
    slack = 1e-6 * steps.min() if axis.dates is None else 0.0  # numbers may be rounded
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


# Removing the anomalies


@dataclass(frozen=True)
class AnomalyCurves:
    """One variable on its whole grid. If no anomalies were asked for, `curves` is `given`."""

    variable: Variable
    given: Curves  # as they were read
    curves: Curves
    model: AnomalyModel | None = None
    # The size of the values before the anomalies were taken, which sets their round-off.
    rounding_magnitude: float = 0.0  # in the units of `curves`
    input_magnitude: float = 0.0  # in the units of `given`

    def select_regions(self, rows: Ints) -> AnomalyCurves:
        return replace(self, given=self.given.subset(rows), curves=self.curves.subset(rows))


@contextmanager
def naming_errors(variable: Variable) -> Iterator[None]:
    """Add the variable's name to errors from `_math`, which knows no labels."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("Variable "):
            raise
        raise InputError(f"Variable {quote(variable.label)}: {error}") from None


def read_anomalies(
    variable: Variable, regions: Regions, indices: Ints, options: CurveOptions
) -> AnomalyCurves:
    """Read the curves of the regions at `indices`, and remove each one's mean, cycles or trend."""
    given = variable.curves(regions, indices, options.progress)
    wanted = options.anomalies
    if wanted is None:
        return AnomalyCurves(variable, given, given)

    def describe(rows: Ints) -> str:
        return regions.describe(indices[rows])

    where = f"variable {quote(variable.label)}"
    with naming_errors(variable):
        terms = anomaly_terms(wanted.kinds, variable.axes)
        base = None if wanted.base is None else _in_base_period(wanted.base, variable.axes)
        removal = anomalies.fit(given, terms, base, standardize=wanted.standardize)
        _report_lost_regions(removal, where, describe)
    _report_short_base(removal, where, describe)
    return AnomalyCurves(
        variable, given, removal.curves, removal.model, removal.rounding_size, removal.size
    )


def remove_fitted_anomalies(curves: Curves, stored: NamedArrays) -> Curves:
    """Take the anomalies of new curves in the way that a saved fit did, if it took any."""
    model = AnomalyModel.from_arrays(stored)
    if model is None:
        return curves
    removal = anomalies.apply(curves, model)
    _report_lost_regions(removal, "the new data", None)
    return removal.curves


def _count_regions(found: Bools, describe: Callable[[Ints], str] | None) -> str:
    listed = "" if describe is None else f" ({describe(np.flatnonzero(found))})"
    return f"{found.sum():,} region(s){listed}"


def _report_lost_regions(
    removal: Removal, where: str, describe: Callable[[Ints], str] | None
) -> None:
    """Warn of regions whose anomalies cannot be computed. If that is all of them, refuse."""
    outside = removal.undetermined & (removal.in_base == 0)
    causes = [
        (
            outside,
            "have no values in the base period",
            "they are left out",
            "Use a base period that they cover, or none.",
        ),
        (
            removal.constant,
            "do not vary once their anomalies are taken, and cannot be standardized",
            "they are left out",
            "Mask them, lengthen any base period, or do not standardize.",
        ),
        (
            removal.undetermined & ~outside & ~removal.constant,
            "have too few values in the base period to fit the whole cycle or trend",
            "the values that depend on the missing part become gaps",
            "Use a longer base period, or none.",
        ),
    ]
    for found, cause, effect, remedy in sorted(causes, key=lambda each: -each[0].sum()):
        if found.any() and not removal.has_values.any():
            raise InputError(
                f"No values are left: {_count_regions(found, describe)} {cause}. {remedy}"
            )
        if found.any():
            warn(f"In {where}, {_count_regions(found, describe)} {cause}, so {effect}. {remedy}")


def _report_short_base(
    removal: Removal, where: str, describe: Callable[[Ints], str] | None
) -> None:
    """Warn of regions that have far fewer values in the base period than the others."""
    if removal.model.base.all() or not removal.has_values.any():
        return
    usual = np.quantile(removal.in_base[removal.has_values], 0.9, method="higher")
    thin = removal.has_values & ~removal.undetermined & (removal.in_base < _MIN_BASE_SHARE * usual)
    if thin.any():
        warn(
            f"In {where}, {_count_regions(thin, describe)} have at most "
            f"{removal.in_base[thin].max():,} values in the base period where others have "
            f"{usual:,}, so their anomalies rest on an uncertain mean. Drop those regions, or use "
            "a base period that they cover."
        )


def in_analysed_units(panel: Panel, options: CurveOptions) -> Panel:
    """Label the variables as anomalies, if they are. Standardized ones have no units."""
    if options.anomalies is None:
        return panel
    if options.anomalies.standardize:
        lost = ("units", "original_units", "standard_name")
        return panel.labelled_as("standardized anomaly", without=lost)
    return panel.labelled_as("anomaly")
