"""The step that removes each region's own mean, cycles or trend."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_mfaspca._conventions import names
from xr_mfaspca._curves.anomalies import terms_of, times_of_day
from xr_mfaspca._curves.base_period import base_points
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, quote, warn
from xr_mfaspca._math import anomalies
from xr_mfaspca._math.anomalies import AnomalyModel, Removal
from xr_mfaspca._math.arrays import Bools, Ints, NamedArrays
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.terms import Terms
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._preparation.step import Context, PreparedVariable, Step

_THIN_BASE = 1 / 3  # of the values that a well observed region has in the base period
_DAILY_CYCLE = 0.05  # of the variance between regions


@dataclass(frozen=True)
class AnomaliesStep(Step):
    model: AnomalyModel | None

    @classmethod
    def fit(cls, item: PreparedVariable, context: Context) -> AnomaliesStep:
        wanted, axes = context.options.anomalies, item.variable.axes
        if wanted is None:
            return cls(None)
        terms = terms_of(wanted.kinds, axes)
        base = None if wanted.base is None else base_points(wanted.base, axes)
        removal = anomalies.fit(item.curves, terms, base, standardize=wanted.standardize)
        where = f"variable {quote(item.variable.label)}"
        _report_lost(removal, where, context.describe_regions)
        _report_thin_base(removal, where, context.describe_regions)
        item.curves, item.removed = removal.curves, removal.rounding_size
        item.given_size = removal.size
        return cls(removal.model)

    def apply(self, curves: Curves) -> Curves:
        if self.model is None:
            return curves
        removal = anomalies.apply(curves, self.model)
        _report_lost(removal, "the new data", None)
        return removal.curves

    def arrays(self) -> NamedArrays:
        return {} if self.model is None else self.model.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> AnomaliesStep:
        return cls(AnomalyModel.from_arrays(arrays))


def _regions(found: Bools, describe: Callable[[Ints], str] | None) -> str:
    listed = "" if describe is None else f" ({describe(np.flatnonzero(found))})"
    return f"{found.sum():,} region(s){listed}"


def _report_lost(removal: Removal, where: str, describe: Callable[[Ints], str] | None) -> None:
    """Say which values have no anomaly. That is an error if none has one."""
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
            raise InputError(f"No values are left: {_regions(found, describe)} {cause}. {remedy}")
        if found.any():
            warn(f"In {where}, {_regions(found, describe)} {cause}, so {effect}. {remedy}")


def _report_thin_base(removal: Removal, where: str, describe: Callable[[Ints], str] | None) -> None:
    if removal.model.base.all() or not removal.has_values.any():
        return
    usual = np.quantile(removal.in_base[removal.has_values], 0.9, method="higher")
    thin = removal.has_values & ~removal.undetermined & (removal.in_base < _THIN_BASE * usual)
    if thin.any():
        warn(
            f"In {where}, {_regions(thin, describe)} have at most "
            f"{removal.in_base[thin].max():,} values in the base period where others have "
            f"{usual:,}, so their anomalies rest on an uncertain mean. Drop those regions, or use "
            "a base period that they cover."
        )


def report_daily_cycle(item: PreparedVariable, options: CurveOptions) -> None:
    """Warn if seasonal anomalies leave a daily cycle that differs between the sampled regions."""
    kinds = () if options.anomalies is None else options.anomalies.kinds
    if "seasonal" not in kinds or "diurnal" in kinds or len(item.survey.sample) < 2:
        return
    if (slots := times_of_day(item.variable.axes[0])) is None:
        return
    departures = item.survey.sample - item.survey.plain.mean
    observed, departures = ~np.isnan(departures), np.nan_to_num(departures)
    cycle = Terms(np.ones((observed.shape[1], 1)), slots[item.domain.support])
    sums, counts = cycle.products(departures), cycle.products(observed.astype(float))
    whole = np.sum(departures**2)
    if item.survey.constant or not whole:
        return
    by_chance = np.count_nonzero(counts) / counts.sum()
    share = np.sum(sums**2 / np.maximum(counts, 1)) / whole - by_chance
    if share > _DAILY_CYCLE:
        warn(
            f"In variable {quote(item.variable.label)}, 'seasonal' leaves a daily cycle that holds "
            f"{share:.0%} of the variance between regions, and may be a leading mode. Remove it "
            "too with anomalies=('seasonal', 'diurnal'), or take daily means first."
        )


def in_analysed_units(panel: Panel, options: CurveOptions) -> Panel:
    """Take the units off variables that are standardized, for results and plots."""
    if options.anomalies is None or not options.anomalies.standardize:
        return panel

    def relabelled(name: object, attrs: dict[Any, Any]) -> dict[Any, Any]:
        title = attrs.get("long_name") or names.text("values" if name is None else name)
        lost = ("units", "original_units", "standard_name")
        kept = {key: item for key, item in attrs.items() if key not in lost}
        return kept | {"long_name": f"{title}, standardized anomaly"}

    sources = {name: array.copy(deep=False) for name, array in panel.sources.items()}
    for name, array in sources.items():
        array.attrs = relabelled(name, array.attrs)
    variables = [
        replace(item, attrs=relabelled(item.label, item.attrs)) for item in panel.variables
    ]
    return replace(panel, variables=tuple(variables), sources=sources)
