"""`regress`: each region against one series in time, such as a climate index, at several lags."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.units import product
from xr_mfaspca._curves.timeline import read_series, too_little_overlap_error
from xr_mfaspca._errors import InputError, each_warning_once, warn
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.local_moran import adjust_for_fdr, permutations_to_pass
from xr_mfaspca._math.permutation.phases import IndexStatistic, RandomPhases
from xr_mfaspca._math.series import MIN_OVERLAP, LaggedCorrelations
from xr_mfaspca._preparation import series
from xr_mfaspca._preparation.fields import FieldOptions
from xr_mfaspca._preparation.series import SteppedField
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder


def _report_untested(stepped: SteppedField, tested: Bools) -> None:
    prepared = stepped.field.prepared
    cause = f"do not vary, or share fewer than {MIN_OVERLAP} times with the index"
    if not tested.any():
        raise InputError(f"All regions {cause}. Use records that overlap for longer.")
    if not tested.all():
        warn(
            f"{np.sum(~tested):,} region(s) {cause}, so their results are NaN: "
            f"{prepared.panel.regions.describe(prepared.indices[~tested])}. Mask them, or use a "
            "longer record."
        )


def _warn_of_too_few_draws(pvalues: Floats, adjusted: Floats, plan: Plan, alpha: float) -> None:
    """Warn if regions beat every draw by more than chance allows, and yet none can pass."""
    unbeaten, count = np.sum(pvalues * (plan.permutations + 1) < 1.5), np.sum(~np.isnan(pvalues))
    if unbeaten > 2 * count / (plan.permutations + 1) and not (adjusted <= alpha).any():
        enough = permutations_to_pass(-(-int(count) // int(unbeaten)), alpha, 1)
        warn(
            f"{unbeaten:,} region(s) beat all {plan.permutations:,} draws, but with so few draws "
            f"they cannot pass among {count:,} regions. To find out whether they do, pass "
            f"permutations={2 * enough}."
        )


@each_warning_once()
def regress(
    data: Data, index: object, options: FieldOptions, max_lag: int, alpha: float, plan: Plan
) -> xr.Dataset:
    panel = builder.panel_for_result(data, options.curves)
    whole = series.timeline_of(panel)
    given = read_series(index, "index", whole.axis)
    shared = np.isin(whole.steps, whole.steps_of(given.timeline)[~np.isnan(given.values)])
    if shared.sum() < MIN_OVERLAP:
        raise too_little_overlap_error(whole, given.timeline, int(shared.sum()))
    first, last = whole.steps[shared][[0, -1]]
    if max_lag > (most := (last - first + 1) // 3):
        raise InputError(
            f"max_lag={max_lag} is over a third of the {last - first + 1:,} steps that the data "
            f"and the index share, which leaves too little overlap. Pass max_lag={most} or less."
        )
    within_reach = (whole.steps >= first - max_lag) & (whole.steps <= last + max_lag)
    stepped = SteppedField.from_panel(panel, options, "regress", within_reach)
    joined = stepped.join(given, max_lag)
    correlations = LaggedCorrelations(stepped.values, ~np.isnan(joined), max_lag)
    correlation, slope = correlations.fit(joined)
    tested = np.asarray(~np.isnan(correlation).all(axis=0))
    _report_untested(stepped, tested)
    on_axis = joined[stepped.timeline.steps + max_lag]
    series.warn_of_common_terms(
        stepped.sample,
        (on_axis[None], stepped.timeline.axis),
        stepped.anomalies,
        "The data and the index",
    )

    result = ResultBuilder.from_data("regress", stepped.field.prepared)
    steps = np.arange(-max_lag, max_lag + 1, dtype=np.int32)
    lag = result.add_dimension("lag", steps, long_name="steps by which the field follows the index")
    result.add_by_region("slope", slope.T, lag)
    own_units = result.layout.variables[0].attrs.get("units", "")
    per_unit = product([(own_units, 1), (given.units or "1", -1)])
    result.arrays["slope"].attrs |= {"units": per_unit} if per_unit else {}
    result.add_by_region("correlation", correlation.T, lag)
    best = steps[np.nan_to_num(np.abs(correlation), nan=-1).argmax(axis=0)]
    result.add_by_region("best_lag", np.where(tested, best, np.nan))
    shares = stepped.field.shares * tested / (stepped.field.shares @ tested)
    result.add("explained", np.nan_to_num(correlation) ** 2 @ shares, lag)
    result.add_by_point("index", on_axis)
    result.arrays["index"].attrs |= {"units": given.units} if given.units else {}
    if plan.permutations:
        series.warn_of_few_phases(joined[None], "the index")
        placed = stepped.timeline.steps_of(given.timeline) + max_lag
        calendar = series.calendar_of(given.timeline, placed, ~np.isnan(joined), stepped.anomalies)
        statistic = IndexStatistic(correlations, joined, shares, calendar)
        engine.warn_if_long(statistic.flops, statistic.n_regions, plan, engine.FEWER)
        found = engine.run(statistic, plan).pvalues("greater")
        pvalues = np.where(tested, found[:-1], np.nan)
        adjusted = adjust_for_fdr(pvalues)
        _warn_of_too_few_draws(pvalues, adjusted, plan, alpha)
        drawn = joined[None, max_lag : joined.size - max_lag]
        series.warn_of_doubtful_finding(stepped.sample_on_steps, drawn, calendar, found[-1], alpha)
        result.add_by_region("pvalue", pvalues)
        result.add_by_region("pvalue_fdr", adjusted)
        result.add("pvalue_field", found[-1])
    return result.build(
        replace(plan, null=RandomPhases),
        alpha=alpha,
        index_name=given.label,
        **stepped.step_settings,
    )
