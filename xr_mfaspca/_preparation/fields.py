"""Prepares a field: one variable along one axis of time, as anomalies with a weight per region.

Nothing is subtracted across regions, so what the whole map does at one time stays in the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._anomalies import Anomalies, Kind
from xr_mfaspca._curves.dims import Dim
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._curves.time_axis import Axis
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._math.arrays import Floats, Ints, among_gaps
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._preparation.anomalies import times_of_day
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions, check_curves
from xr_mfaspca._preparation.pipeline import Prepared, prepare

_TWO_YEARS = 715  # days; a little under two years of the shortest calendar


@dataclass(frozen=True)
class FieldOptions:
    """The options of a field. Those that are "auto" are decided once the data have been read."""

    curves: CurveOptions
    auto_anomalies: bool
    auto_region_weights: bool


def check_field(
    region: Dim, t: Dim, anomalies: Any, region_weights: object, progress: bool | None
) -> FieldOptions:
    auto_anomalies = isinstance(anomalies, str) and anomalies == "auto"
    auto_weights = isinstance(region_weights, str) and region_weights == "auto"
    curves = check_curves(
        (region, None, t),
        None if auto_anomalies else anomalies,
        None if auto_weights else region_weights,
        progress,
    )
    return FieldOptions(curves, auto_anomalies, auto_weights)


@dataclass(frozen=True)
class Field:
    """The anomalies of one variable. Every point in time counts equally, the two ends included."""

    prepared: Prepared

    @property
    def curves(self) -> Curves:
        """The anomalies, as regions by `points`, with NaN in the gaps."""
        return self.prepared.variables[0].curves

    @property
    def axis(self) -> Axis:
        return self.prepared.variables[0].variable.axes[0]

    @property
    def points(self) -> Ints:
        """The positions on `axis` at which some region has a value."""
        return np.flatnonzero(self.prepared.variables[0].domain.support)

    @property
    def shares(self) -> Floats:
        """The weights of the regions, with a sum of 1."""
        weights = self.prepared.weighting.in_mean
        weights = np.ones(self.prepared.indices.size) if weights is None else weights
        return weights / weights.sum()

    def on_whole_axis(self, series: Floats) -> Floats:
        """Extend the last axis from `points` to all of `axis`, with NaN at the other points."""
        return among_gaps(series, self.points, self.axis.values.size)


def automatic_anomalies(axis: Axis) -> Anomalies:
    """Choose the mean, and each cycle that the dates resolve and cover at least twice."""
    if axis.dates is None or axis.dates.size < 3:
        return Anomalies("mean")
    days = np.array([step.total_seconds() for step in _steps(axis.dates)]) / 86400
    covered = days.sum() + np.median(days)
    kinds: list[Kind] = []
    several_a_year = days.size + 1 >= 1.5 * np.unique(xr.DataArray(axis.dates).dt.year).size
    if covered >= _TWO_YEARS and several_a_year:
        kinds.append("seasonal")
    if covered >= 1.99 and days.sum() >= 1.45 and times_of_day(axis) is not None:
        kinds.append("diurnal")
    return Anomalies(*kinds)


def _steps(dates: Any) -> list[Any]:
    """Return the steps between dates of any calendar, as `datetime.timedelta`."""
    return list(np.diff(dates).astype("m8[us]").tolist())


def _require_one_series_per_region(panel: Panel, call: str) -> None:
    if len(panel.variables) > 1:
        labels = listing([variable.label for variable in panel.variables])
        raise InputError(
            f"{call} takes one variable, but the data have {labels}. Select one, as in "
            "data['name'] or with .sel()."
        )
    if len(dims := panel.variables[0].dims) > 1:
        raise InputError(
            f"{call} needs one series in time per region, but the curves run along "
            f"{listing(dims)}. Select or average all but one, as with .sel() or .mean()."
        )


def prepare_field(
    panel: Panel, options: FieldOptions, call: str, weights_options: WeightsOptions | None = None
) -> Field:
    """Decide the automatic options, and prepare the field. `call` names the analysis in errors."""
    _require_one_series_per_region(panel, call)
    chosen = options.curves
    if options.auto_anomalies:
        chosen = replace(chosen, anomalies=automatic_anomalies(panel.variables[0].axes[0]))
    if options.auto_region_weights and panel.regions.areas is not None:
        chosen = replace(chosen, region_weights="area")
    return Field(prepare(panel, chosen, weights_options))
