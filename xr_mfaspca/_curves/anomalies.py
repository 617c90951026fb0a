"""`anomalies`: the functions of `t` whose fit is removed from each region's own curve."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._curves.axes import Axis
from xr_mfaspca._errors import InputError, InputTypeError
from xr_mfaspca._math.anomalies import orthonormal
from xr_mfaspca._math.arrays import Floats

KINDS = ("mean", "seasonal", "trend")
_HARMONICS = 4


def checked_kinds(anomalies: object) -> tuple[str, ...]:
    given = () if anomalies is None else (anomalies,) if isinstance(anomalies, str) else anomalies
    if not isinstance(given, tuple | list):
        raise InputTypeError(
            f"anomalies must be 'mean', 'seasonal', 'trend' or a tuple of them, not {anomalies!r}."
        )
    chosen = {_checks.choice("anomalies", kind, KINDS) for kind in given}
    return tuple(kind for kind in KINDS if kind in chosen)


def _seasons(axis: Axis) -> Floats:
    """Return a mean per calendar month for monthly or coarser dates, else annual harmonics."""
    if axis.dates is None:
        raise InputError(
            f"anomalies='seasonal' needs dates, and {axis.name!r} holds {axis.reading}. Give it "
            f"dates with .assign_coords({axis.name}=...), or use anomalies='mean'."
        )
    if axis.values.size < 2 or _days(axis) < 400:
        raise InputError(
            "anomalies='seasonal' needs more than a year of data, or it would remove everything. "
            "Use anomalies='mean'."
        )
    dates = xr.DataArray(axis.dates).dt
    if _days(axis, usual_step=True) > 27:
        return np.eye(12)[dates.month.values - 1]
    day = dates.dayofyear.values - 1 + dates.hour.values / 24 + dates.minute.values / 1440
    angles = np.outer(2 * np.pi * day / dates.days_in_year.values, np.arange(1, _HARMONICS + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


def _days(axis: Axis, *, usual_step: bool = False) -> float:
    assert axis.dates is not None
    steps = pd.to_timedelta(np.diff(axis.dates)) / pd.Timedelta(days=1)
    return float(np.median(steps) if usual_step else np.sum(np.asarray(steps)))


def design(kinds: tuple[str, ...], axes: tuple[Axis, ...]) -> Floats:
    """Return orthonormal columns over the whole domain. Every kind removes the mean."""
    if len(axes) > 1 and kinds != ("mean",):
        raise InputError(
            "On a 2-D domain only anomalies='mean' is defined. Subtract the rest with xarray."
        )
    columns: list[Floats] = [np.ones((np.prod([axis.values.size for axis in axes]), 1))]
    if "trend" in kinds:
        columns.append(axes[0].values[:, None] / axes[0].values[-1])
    if "seasonal" in kinds:
        columns.append(_seasons(axes[0]))
    return orthonormal(np.hstack(columns))
