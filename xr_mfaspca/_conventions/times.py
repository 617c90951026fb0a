"""What counts as time (CF 4.4). All the names and words for time are in this file.

- `holds_time`: a variable is certainly time, by its type, its attributes or its name.
- `is_time`: a dimension is time, because it holds time or its labels are dates.
- `numbers_count_time`: plain numbers are probably steps in time, as under the name "week".
- `unit_in_name`: the name of a table's column says that it holds years, months, ages or the like.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._conventions import cf, netcdf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.dates import AmbiguousDates, Points, read_points
from xr_mfaspca._conventions.labels import words_in
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._math.arrays import Floats

# The names of a coordinate that is time whatever its values are, in lower case.
TIME_NAMES = (
    *("time", "time_period", "date", "year", "yr"),
    *("valid_time", "times", "xtime", "time_counter"),
)

_TIME_STEP_NAMES = re.compile(
    r"t|step|period|(\w+_)?(time|date|year|quarter|month|week|day|hour)s?"
)
_TIME_STEP_UNITS = re.compile(r"|1|s|h|d|yr|(second|minute|hour|day|week|month|year)s?( .*)?")
_NOT_TIME_WORDS = re.compile(r"\b(ages?|depth|height|level|pressure|wavelength)\b")
_MONTHS_SINCE = re.compile(
    r"\s*(?P<unit>month|mon|year|yr|common_year)s?\s+since\s+"
    r"(?P<year>-?\d{1,4})(-(?P<month>\d\d?)(-(?P<day>\d\d?))?)?([ T].*)?",
    re.IGNORECASE,
)
_CALENDARS = {"360": "360_day", "365": "365_day", "366": "366_day"}

# The usual names of a table's column for the argument of the curves, which need not be time.
T_NAMES = ("t", "time", "time_period", "date", "year", "yr", "period", "age", "month", "day")
_WORDS_FOR_UNIT = {
    "date": "date datum fecha data dato datetime timestamp dt time zeit tid periode periodo period "
    "perioden periods jour",
    "year": "year years yr yyyy fy jahr annee an anno ano anio any rok ar aar jaar vuosi god yil",
    "half": "half semester semestre halbjahr",
    "quarter": "quarter qtr quartal trimestre trim kwartaal kvartal",
    "month": "month mon mo mm monat mois mese mes maand manad maned miesiac mesic kuukausi",
    "week": "week wk epiweek woche kw semaine settimana semana vecka uke uge",
    "day": "day dd doy tag giorno dia dag",
    "hour": "hour hr hh stunde heure ora hora uur",
    "minute": "minute",
    "age": "age ages agegroup alter altersgruppe edad eta idade leeftijd alder wiek",
}
_UNIT_OF_WORD = {word: unit for unit, words in _WORDS_FOR_UNIT.items() for word in words.split()}


def ordered_values(source: xr.DataArray) -> Points | None:
    """Return numbers, datetime64, timedelta64 or cftime dates; None for labels with no order."""
    values = np.atleast_1d(netcdf.values_of(source))
    if values.dtype.kind in "iufm":
        return Points(values, "numbers")
    if values.dtype.kind == "M" or isinstance(values[0], cftime.datetime):
        return Points(values, "dates")
    return read_points(values) if values.dtype.kind in "OS" else None


def is_ordered(data: Data, dim: str, *, plainly: bool = True) -> bool:
    """Whether the labels of `dim` have an order. With `plainly`, only numbers and dates count."""
    if dim not in data.coords or not data.sizes[dim]:
        return False
    try:
        found = ordered_values(data[dim])
    except AmbiguousDates:
        return not plainly
    return found is not None and (found.plain or not plainly)


def declares_time(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether the CF attributes say that a variable is time."""
    return (
        cf.attribute(variable, "axis") == "T" or cf.attribute(variable, "standard_name") == "time"
    )


def holds_time(name: object, variable: xr.Variable) -> bool:
    """Whether a variable is time: by its dates, its CF attributes or its name."""
    dated = variable.dtype.kind == "M" or " since " in cf.attribute(variable, "units")
    if variable.dtype.kind == "O" and variable.size:
        dated = isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)
    return dated or declares_time(variable) or str(name).lower() in TIME_NAMES


def numbers_count_time(name: str, units: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether plain numbers are steps in time: the name says so, and no attribute disagrees."""
    title = " ".join(str(attrs.get(key, "")) for key in ("long_name", "standard_name"))
    return bool(
        _TIME_STEP_NAMES.fullmatch(name.lower())
        and _TIME_STEP_UNITS.fullmatch(units.lower())
        and not _NOT_TIME_WORDS.search(title.lower())
    )


def is_counter(data: Data, dim: str) -> bool:
    """Whether a dimension has no coordinate, or one that only counts from 0 or 1."""
    if dim not in data.coords:
        return True
    if data[dim].dtype.kind not in "iuf":
        return False
    values = data[dim].values
    if not (values.size and values[0] in (0, 1)):
        return False
    # It starts again in each of several files that were joined, as NEMO's time_counter does.
    counts = (np.diff(values) == 1) | (values[1:] == values[0])
    return bool(counts.all() and not data[dim].attrs.get("units"))


def t_coordinate(data: Data, dim: str) -> str:
    """Name the coordinate to use along `dim`: a time along it, if `dim` itself only counts."""
    if not is_counter(data, dim):
        return dim
    variables = cf.variables(data)
    times = [
        str(name)
        for name, variable in variables.items()
        if name != dim and variable.dims == (dim,) and holds_time(name, variable)
    ]
    # Values that repeat, such as the year of each month, are no argument. But a lone time that
    # should not repeat stays, so that its duplicates are reported.
    periods = any(name.lower() in ("year", "yr", "time_period") for name in times)
    if dim in data.coords or len(times) > 1 or periods:
        times = [
            name for name in times if np.unique(variables[name].values).size == data.sizes[dim]
        ]
    for preferred in (
        lambda name: declares_time(variables[name]),
        lambda name: name.lower() in TIME_NAMES,
        lambda name: variables[name].dtype.kind in "MO",
        lambda name: name.lower() in ("time", "valid_time"),
    ):
        times = list(filter(preferred, times)) or times
    if any(not variables[name].equals(variables[times[0]]) for name in times):
        raise InputError(
            f"The dimension {dim!r} has several times: {listing(times)}. Pick one, as in "
            f".swap_dims({dim}={times[0]!r})."
        )
    return times[0] if times else dim


def is_time(data: Data, dim: str) -> bool:
    """Whether a dimension is time, or has labels or an auxiliary coordinate that are dates."""
    if holds_time(dim, data[dim].variable):
        return True
    found = None
    with contextlib.suppress(InputError):
        name = t_coordinate(data, dim)
        found = (
            ordered_values(data[name]) if name in cf.variables(data) and data.sizes[dim] else None
        )
    return found is not None and found.kind == "dates"


def decimal_floats(values: NDArray[Any]) -> Floats:
    """Widen float32 to the decimals that it prints as, so that 0.1 steps stay even."""
    return (values.astype(str) if values.dtype == np.float32 else values).astype(float)


def _calendar_months(values: Floats, start: re.Match[str], calendar: str) -> NDArray[Any]:
    """Count whole calendar months on from a date. A fraction is that share of its month."""
    calendar = "proleptic_gregorian" if calendar in ("standard", "gregorian") else calendar

    def first_day(month: int) -> cftime.datetime:
        return cftime.datetime(
            month // 12, month % 12 + 1, 1, calendar=calendar, has_year_zero=True
        )

    months = values * (1 if start["unit"].lower().startswith("mon") else 12)
    if np.abs(months - months.round()).max() < 0.05:  # twelfths of a year, written with few digits
        months = months.round()
    origin = 12 * int(start["year"]) + int(start["month"] or 1) - 1
    months = months + origin + (int(start["day"] or 1) - 1) / first_day(origin).daysinmonth
    dates = []
    for month, share in zip(*np.divmod(months, 1), strict=True):
        first = first_day(int(month))
        dates.append(first + datetime.timedelta(seconds=int(share * first.daysinmonth * 86400)))
    return np.array(dates)


def decode_dates(values: NDArray[Any], units: str, calendar: str) -> NDArray[Any] | None:
    """Return the dates that numbers stand for, or None if their units give none."""
    calendar = _CALENDARS.get(calendar, calendar.lower() or "standard")
    with contextlib.suppress(ValueError, OverflowError):
        if start := _MONTHS_SINCE.fullmatch(units):
            return _calendar_months(decimal_floats(values), start, calendar)
        if " since " in units:
            return np.asarray(cftime.num2date(values, units, calendar))
    return None


def holds_text(source: xr.DataArray) -> bool:
    return source.size > 0 and isinstance(source.values.flat[0], str | bytes)


def unit_in_name(name: str) -> str | None:
    """Return "year", "date", "age" or the like, if a column's name says so."""
    words = words_in(name)
    units = [
        _UNIT_OF_WORD[word]
        for word in words
        if word in _UNIT_OF_WORD and (len(word) > 2 or len(words) < 3)
    ]
    if "age" in units:  # as in "Ten-Year Age Groups"
        return "age"
    return next((unit for unit in units if unit != "date"), units[0] if units else None)
