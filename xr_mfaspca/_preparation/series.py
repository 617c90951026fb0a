"""What `regress`, `lags` and `couple` share: shared times, and checks on the series they relate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from xr_mfaspca._anomalies import Anomalies, Kind
from xr_mfaspca._curves.panel import Panel, Variable, read_panel
from xr_mfaspca._curves.time_axis import Axis
from xr_mfaspca._curves.timeline import Series, Timeline
from xr_mfaspca._errors import InputError, collected_warnings, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints, as_slice, spread_out
from xr_mfaspca._math.permutation.phases import MIN_YEARS_FOR_SPREAD, Calendar
from xr_mfaspca._math.series import centre, effective_phases, share_in_bend, standardise
from xr_mfaspca._preparation.anomalies import read_anomalies
from xr_mfaspca._preparation.fields import Field, FieldOptions, automatic_anomalies, prepare_field
from xr_mfaspca._preparation.options import check_curves
from xr_mfaspca._regions.regions import Regions

_SAMPLED_REGIONS = 100
_MAX_TERMS, _MAX_DAILY_TERMS = 16, 300  # that anomalies remove, without and with a daily cycle
_MANY_STEPS = 20_000  # among more, the removed terms are too few to matter
_MIN_PHASES = 3.5  # a straight line has 2.5, and a step 1.5
_MIN_COMMON_SHARE = 0.05  # the product of two series' shares of variance in a trend or a cycle
_MIN_COMMON_BEND = 0.01  # the same product for a parabola; above it, false findings double
_MANY_PHASES = 25  # with more, a series' swings are too brief to be tied to the seasons
_SHORT_RECORD_MARGIN = 5  # a p-value this many times below the level is safe in a short record
_TERM_NAMES: dict[Kind, str] = {
    "seasonal": "seasonal cycle",
    "diurnal": "daily cycle",
    "trend": "trend",
}

Sample = tuple[Floats, Axis]  # some series, on the points of their axis


def timeline_of(panel: Panel, name: str = "the data") -> Timeline:
    return Timeline.from_axis(panel.variables[0].axes[-1], name)


@dataclass(frozen=True)
class SteppedField:
    """A field's anomalies in memory, as regions by evenly spaced steps."""

    field: Field
    timeline: Timeline
    values: Floats

    @classmethod
    def from_panel(
        cls, panel: Panel, options: FieldOptions, call: str, shared: Bools | None = None
    ) -> SteppedField:
        """Prepare the field on the times from the first to the last that `shared` marks.

        A trend or a cycle is then removed from the very period that is analysed. With a base
        period, which may lie outside it, the field stays whole.
        """
        given = options.curves.anomalies
        if shared is not None and not shared[[0, -1]].all() and not (given and given.base):
            axis, (first, last) = panel.variables[0].axes[-1], np.flatnonzero(shared)[[0, -1]]
            cut = panel.data.isel({axis.name: as_slice(np.sort(axis.order[first : last + 1]))})
            dims = options.curves.dims.renamed({old: new for new, old in panel.renamed.items()})
            panel = replace(read_panel(cut, dims), renamed=panel.renamed)
        field = prepare_field(panel, options, call)
        timeline, values = Timeline.from_axis(field.axis, "the data"), field.curves.load()
        if field.prepared.options.anomalies is None:
            values = centre(values)
        # What is left of a constant or of a pure cycle is round-off, which must not be correlated.
        source = field.prepared.variables[0].source
        largest = np.fmax(np.fmax.reduce(values, axis=1), -np.fmin.reduce(values, axis=1))
        flat = largest <= 1e-12 * max(source.rounding_magnitude, largest.max())
        values[flat] *= 0
        if flat.all():
            raise no_variation_error("the data", field.prepared.options.anomalies)
        return cls(field, timeline, timeline.on_steps(values, field.points))

    @property
    def anomalies(self) -> Anomalies | None:
        return self.field.prepared.options.anomalies

    @property
    def sample(self) -> Sample:
        """The standardised anomalies of some regions, on the points of the axis."""
        return self.sample_on_steps[:, self.timeline.steps], self.timeline.axis

    @property
    def sample_on_steps(self) -> Floats:
        return standardise(self.values[spread_out(len(self.values), _SAMPLED_REGIONS)])

    @property
    def step_settings(self) -> dict[str, object]:
        """The attributes that tell a result how long its steps are."""
        length, unit = self.timeline.step_length
        return {"step_length": float(length), "step_unit": unit}

    def join(self, series: Series, margin: int) -> Floats:
        """Put a series on the field's steps and `margin` more at each end, with its anomalies."""
        steps = self.timeline.steps_of(series.timeline) + margin
        joined = np.full(self.timeline.size + 2 * margin, np.nan)
        inside = (steps >= 0) & (steps < joined.size)
        values = given = np.where(inside, series.values, np.nan)
        if self.anomalies is not None:
            values = _remove_terms(given[None], series.timeline.axis, self.anomalies.kinds)[0]
        joined[steps[inside]] = values[inside]
        joined = centre(joined)
        if not np.nansum(joined**2) > 1e-13 * np.nansum(centre(given) ** 2) + 1e-26 * np.nansum(
            given**2
        ):
            raise no_variation_error(series.timeline.name, self.anomalies)
        return joined


def calendar_of(
    timeline: Timeline, steps: Ints, seen: Bools, anomalies: Anomalies | None
) -> Calendar:
    """Describe a series to its draws. `steps` places the timeline's points in `seen`."""
    steps_per_year = 0.0
    if timeline.axis.dates is not None:
        days = xr.DataArray(timeline.axis.dates).dt.days_in_year.values.mean()
        steps_per_year = (12 if timeline.scale == "months" else days) / timeline.step
    used = np.isin(steps, np.flatnonzero(seen))
    if anomalies is None or anomalies.kinds == ("mean",) or used.sum() > _MANY_STEPS:
        return Calendar(steps_per_year)
    # What the removal takes from random series spans the terms that it removes.
    count = min(used.sum(), _MAX_DAILY_TERMS if "diurnal" in anomalies.kinds else _MAX_TERMS)
    probes = np.where(used, np.random.default_rng(0).normal(size=(count, used.size)), np.nan)
    taken = np.nan_to_num(probes - _remove_terms(probes, timeline.axis, anomalies.kinds))[:, used]
    basis = scipy.linalg.orth(taken.T, rcond=1e-8)
    terms = np.zeros((seen.size, basis.shape[1]))
    terms[steps[used]] = basis
    return Calendar(steps_per_year, terms)


def no_variation_error(name: str, anomalies: Anomalies | None) -> InputError:
    remedy = "Choose a series or a period that varies."
    if anomalies is not None and anomalies.kinds != ("mean",):
        remedy += " If the variation is the cycle or trend that was removed, pass anomalies='mean'."
    return InputError(f"There is no variation in {name} over the times that are used. {remedy}")


def _remove_terms(rows: Floats, axis: Axis, kinds: tuple[Kind, ...]) -> Floats:
    """Remove the mean, cycles or trend from series that are in the ascending order of `axis`."""
    dims, ascending = (f"{axis.name}_row", axis.name), np.arange(axis.values.size)
    variable = Variable("series", xr.Variable(dims, rows), (replace(axis, order=ascending),), {})
    regions = Regions(dims[:1], (pd.RangeIndex(len(rows)),))
    options = check_curves((None, None, None), Anomalies(*kinds), None, progress=False)
    with collected_warnings():  # they would speak of regions
        return read_anomalies(variable, regions, np.arange(len(rows)), options).curves.load()


def _share_in_term(rows: Floats, axis: Axis, kind: Kind) -> float:
    """Return the share of the series' variance in a cycle or a trend, beyond that of chance."""
    if kind != "trend" and kind not in automatic_anomalies(axis).kinds:
        return 0.0
    rows = centre(rows[~np.isnan(rows).all(axis=1)])
    if not (total := np.nansum(rows**2)):
        return 0.0
    noise = np.where(
        np.isnan(rows[:1]), np.nan, np.random.default_rng(0).normal(size=rows[:8].shape)
    )
    left = _remove_terms(np.vstack([rows, noise]), axis, (kind,))
    left_by_chance = np.nansum(left[len(rows) :] ** 2) / np.nansum(centre(noise) ** 2)
    return max(
        0.0, float(1 - np.nansum(left[: len(rows)] ** 2) / total / max(float(left_by_chance), 0.1))
    )


def cycles_in(sample: Sample) -> list[str]:
    """Name the cycles of the calendar that hold a notable share of the variance."""
    kinds: list[Kind] = ["seasonal", "diurnal"]
    return [_TERM_NAMES[kind] for kind in kinds if _share_in_term(*sample, kind) >= 0.05]


def warn_of_common_terms(
    first: Sample,
    second: Sample,
    removed: Anomalies | None,
    subject: str,
    kinds: tuple[Kind, ...] = tuple(_TERM_NAMES),
) -> None:
    """Warn if two sets of series share a cycle or a trend, which makes any two correlate."""
    gone = () if removed is None else tuple(kind for kind in removed.kinds if kind != "mean")
    common = [
        kind
        for kind in kinds
        if kind not in gone
        and (share := _share_in_term(*second, kind)) >= 0.15
        and share * _share_in_term(*first, kind) >= _MIN_COMMON_SHARE
    ]
    if common:
        wanted = (*gone, *common)
        warn(
            f"{subject} share a {' and a '.join(_TERM_NAMES[kind] for kind in common)}, so they "
            "correlate whatever their relation. To relate what is left, pass "
            f"anomalies={wanted if len(wanted) > 1 else wanted[0]!r}."
        )


def warn_of_few_phases(series: Floats, name: str) -> None:
    """Warn if the drawn series can hardly differ from the real ones."""
    # Even noise has only a quarter as many phases as steps.
    if effective_phases(series) < min(_MIN_PHASES, series.shape[1] / 8):
        warn(
            f"Nearly all the variation of {name} is one trend, step or cycle. Unrelated series of "
            "that shape fit about as well, so the test has little power, and a large p-value does "
            "not show that there is no relation. Use a longer record, or remove a trend by adding "
            "'trend' to anomalies=."
        )


def warn_of_doubtful_finding(
    fixed: Floats, drawn: Floats, calendar: Calendar, pvalue: float, alpha: float
) -> None:
    """Warn if a finding may come from timing that unrelated series share, and new phases destroy.

    Both sets of series are centred, and lie on evenly spaced steps.
    """
    if pvalue > alpha:
        return
    if share_in_bend(fixed) * share_in_bend(drawn) >= _MIN_COMMON_BEND:
        warn(
            "Both records bend along one slow curve, such as a warming that speeds up. That alone "
            "can give a small p-value, and anomalies='trend' removes only a straight line. To "
            "check the finding, relate the changes from step to step: apply .diff() along time to "
            "both."
        )
    years = drawn.shape[1] / calendar.steps_per_year if calendar.steps_per_year >= 4 else 0
    safe = alpha / _SHORT_RECORD_MARGIN
    if (
        pvalue > safe
        and 1 < years < MIN_YEARS_FOR_SPREAD
        and effective_phases(drawn) < _MANY_PHASES
    ):
        warn(
            f"The p-value of {pvalue:.2g} may be two or three times too small. Slow swings such as "
            f"El Niño tend to peak in one season, and {years:.1f} years are too few for the test "
            f"to allow for that. Use at least {MIN_YEARS_FOR_SPREAD} years, or report a relation "
            f"only if p is {safe:.2g} or less."
        )
