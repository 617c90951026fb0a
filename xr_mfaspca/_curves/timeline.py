"""Times as whole steps, and the joining of two series by date instead of by position."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import decoding
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._curves.time_axis import Axis, read_axis
from xr_mfaspca._errors import InputError, InputTypeError, listing, warn
from xr_mfaspca._math.arrays import Floats, Ints, among_gaps

_UNEVEN = 0.3  # of a step; dekads and weeks that restart each year stay within it
_UNITS_IN_DAYS = {"week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}


@dataclass(frozen=True)
class Timeline:
    """An axis whose points lie a whole number of steps apart."""

    axis: Axis
    name: str  # of the series, for messages
    times: Floats  # in months, in days or in the axis's own numbers
    scale: str  # "months", "duration", "number", or the calendar of days
    step: float  # in the units of `times`
    steps: Ints  # of each point, from 0

    @classmethod
    def from_axis(cls, axis: Axis, name: str) -> Timeline:
        if axis.values.size < 2:
            raise InputError(f"There is only one time in {name}. Give a longer record.")
        times, scale = _times_and_scale(axis)
        distances = np.diff(times)
        step = float(np.quantile(distances, 0.25, method="lower"))
        counts = np.maximum(np.round(distances / step), 1)
        slack = 0 if scale == "months" else _UNEVEN * np.sqrt(counts)
        if (np.abs(distances / step - counts) > slack).any():
            raise InputError(
                f"The times of {name} are not evenly spaced, so a lag has no one length. Bring "
                f"them to even steps, as with .resample({axis.name}='MS').mean(). Gaps may stay."
            )
        return cls(axis, name, times, scale, step, np.cumsum([0, *counts]).astype(np.intp))

    @property
    def size(self) -> int:
        """The number of steps from the first point to the last, both included."""
        return int(self.steps[-1]) + 1

    @property
    def step_length(self) -> tuple[float, str]:
        """The length of a step and its unit, such as (3, "month")."""
        if self.scale == "months":
            return (self.step / 12, "year") if self.step % 12 == 0 else (self.step, "month")
        if self.scale == "number":
            return (
                (self.step, self.axis.units.removesuffix("s")) if self.axis.units else (1, "step")
            )
        for unit, days in _UNITS_IN_DAYS.items():
            if (count := round(self.step / days, 3)) >= 1 and count.is_integer():
                return count, unit
        return self.step, "day"

    @property
    def extent(self) -> str:
        if self.axis.dates is not None:
            return " to ".join(str(date)[:10] for date in self.axis.dates[[0, -1]])
        return f"{self.axis.origin:g} to {self.axis.origin + self.axis.values[-1]:g}"

    def on_steps(self, values: Floats, points: Ints | None = None) -> Floats:
        """Spread the last axis from the axis's `points` over all steps, with NaN between them."""
        if values.shape[-1] == self.size:
            return values
        return among_gaps(values, self.steps if points is None else self.steps[points], self.size)

    def steps_of(self, other: Timeline) -> Ints:
        """Return the step on this timeline of each point of the other. Some may lie outside it."""
        _require_same_steps(self, other)
        own, theirs = self._join_keys(), other._join_keys()
        nearest = np.searchsorted((own[1:] + own[:-1]) / 2, theirs)
        inside = (theirs > own[0] - 0.5) & (theirs < own[-1] + 0.5)
        if not inside.any():
            raise too_little_overlap_error(self, other, 0)
        matched = np.abs(own[nearest] - theirs) < 0.45
        offsets = np.unique((self.steps[nearest] - other.steps)[matched])
        if offsets.size != 1:
            raise InputError(
                f"The times of {other.name} fall between those of {self.name}. Give both the same "
                "times, as with .assign_coords() or .resample()."
            )
        _warn_of_unclear_periods(self, other)
        return other.steps + offsets[0]

    def _join_keys(self) -> Floats:
        """Count in steps. A stamp within a year, month, day or hour stands for all of it."""
        keys = self.times / self.step
        in_calendar = self.scale == "months" or (self.axis.dates is not None and self.step < 1.001)
        return np.floor(keys + 1e-3) if in_calendar else keys


def _times_and_scale(axis: Axis) -> tuple[Floats, str]:
    """Count monthly or coarser dates in months, which all calendars share, and others in days."""
    values = axis.values + axis.origin
    if axis.dates is None:
        are_years = axis.kind == "number" and not (values % 1).any() and values.min() >= 1500
        if are_years and values.max() < 2400 and axis.units.lower() in ("", "year", "years"):
            return 12 * values, "months"
        return values, "duration" if axis.kind == "duration" else "number"
    if axis.kind == "number":  # the dates were not decoded
        axis = read_axis(xr.Dataset(coords={axis.name: axis.dates}), axis.name)
    dates = xr.DataArray(axis.dates).dt
    months = 12.0 * dates.year.values + dates.month.values - 1
    if np.diff(months).all() and np.diff(axis.values).min() > 27:
        return months, "months"
    return axis.values + axis.origin, axis.kind


def _require_same_steps(first: Timeline, second: Timeline) -> None:
    dated = [each.scale not in ("number", "duration") for each in (first, second)]
    if first.scale != second.scale and not all(dated):
        raise InputError(
            f"The times of {first.name} run from {first.extent}, and those of {second.name} from "
            f"{second.extent}. They are joined by date, not by position, so give both the same "
            "kind of times, as with .assign_coords()."
        )
    in_months = [each.scale == "months" for each in (first, second)]
    if in_months[0] != in_months[1] or not np.isclose(first.step, second.step, rtol=0.02):
        own, theirs = (
            f"{each.step:g}" if each.scale == "number" else "{:g} {}(s)".format(*each.step_length)
            for each in (first, second)
        )
        raise InputError(
            f"The step of {first.name} is {own}, but that of {second.name} is {theirs}. Average "
            "the finer one to the steps of the other, as with .resample()."
        )
    if first.scale != second.scale:
        raise InputError(
            f"The calendar of {first.name} is {first.scale!r}, but that of {second.name} is "
            f"{second.scale!r}. Convert one, as with .convert_calendar(), or average both by month."
        )


def _warn_of_unclear_periods(first: Timeline, second: Timeline) -> None:
    """Warn if stamps far apart were joined, as that of a winter in December and one in January."""
    if first.scale != "months" or first.axis.dates is None or second.axis.dates is None:
        return
    early, late = sorted((first, second), key=lambda each: each.times[0] % each.step)
    apart = late.times[0] % late.step - early.times[0] % early.step
    if apart > first.step / 2 and xr.DataArray(late.axis.dates).dt.day.min() < 28:
        warn(
            f"The dates of {late.name} lie {apart:g} months after those of {early.name} that they "
            "were joined with, in the same calendar period. If they belong to the next one, as a "
            "December does to the next winter, give both the same dates with .assign_coords()."
        )


def too_little_overlap_error(first: Timeline, second: Timeline, count: int) -> InputError:
    return InputError(
        f"Only {count} time(s) have values in both {first.name} ({first.extent}) and "
        f"{second.name} ({second.extent}), which is too little overlap. Use records that overlap "
        "for longer, or a smaller lag."
    )


@dataclass(frozen=True)
class Series:
    """One series in time that the user gave, such as a climate index."""

    values: Floats  # in the order of the timeline
    timeline: Timeline
    label: str
    units: str


def read_series(given: object, argument: str, like: Axis) -> Series:
    """Read a DataArray or a pandas Series. `like` is the field's axis."""
    if isinstance(given, xr.Dataset | pd.DataFrame):
        if len(names := list(given.keys())) != 1:
            raise InputError(
                f"The {argument} must be one series, but it has {listing(names)}. Select one, as "
                f"in {argument}['name']."
            )
        given = given[names[0]]
    if isinstance(given, pd.Series) and given.index.nlevels == 1:
        times = given.index
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
            times = times.tz_convert(None)
        values = given.to_numpy(float, na_value=np.nan) if given.dtype.kind in "iufb" else given
        given = xr.DataArray(np.asarray(values), [(like.name, times.to_numpy())], name=given.name)
    if not isinstance(given, xr.DataArray):
        raise InputTypeError(
            f"The {argument} must be a DataArray or a pandas Series labelled by time, not this "
            f"{type(given).__name__}. Label it, as in "
            f"pd.Series(values, data[{like.name!r}].values)."
        )
    if (array := given.squeeze()).ndim != 1:
        raise InputError(
            f"The {argument} must be one series in time, but it varies along "
            f"{listing(array.dims) or 'nothing'}. Select or average the other dimensions, as with "
            ".sel() or .mean(). For two fields, use couple()."
        )
    if not decoding.holds_numbers(array):
        raise InputTypeError(
            f"The {argument} does not hold numbers. Convert it with .astype(float)."
        )
    axis, name = read_axis(array, str(array.dims[0])), f"the {argument}"
    numbers = np.asarray(decoding.decode_numbers(array, name).values, float)[axis.order]
    if np.isinf(numbers).any():
        raise InputError(f"The {argument} has infinite values. Make them gaps, with .where().")
    decoding.warn_of_codes(numbers[~np.isnan(numbers)], name)
    label = name if array.name is None else label_text(array.name)
    if label == "pc" and "mode" in array.coords:
        label = f"pc {array['mode'].item()}"
    return Series(numbers, Timeline.from_axis(axis, name), label, str(array.attrs.get("units", "")))
