"""`moran`: the Moran curves, their tests and their intervals."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, each_warning_once
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.jackknife import moran_interval
from xr_mfaspca._math.moran import ObservedPairs, estimates
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import engine, gaussian, unequal_variances
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.moran import MoranStatistic
from xr_mfaspca._math.permutation.unequal_variances import could_explain
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import lag_weights
from xr_mfaspca._preparation.options import (
    BasisChoice,
    CurveOptions,
    IntervalOptions,
    TestOptions,
    WeightsOptions,
)
from xr_mfaspca._preparation.pointwise import Pointwise, prepare_pointwise
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder


def check_interval(level: object, interval: object) -> IntervalOptions | None:
    """Check the coverage of the interval, which has two names. None asks for no interval."""
    if level is not None and interval is not None:
        raise InputError("level and interval are two names for one argument. Give only level.")
    name, value = ("level", level) if interval is None else ("interval", interval)
    return None if value is None else IntervalOptions.from_arguments(name, value)


def linked_pairs(found: Pointwise) -> ObservedPairs:
    """Pair the curves of neighbours, under row-standardised weights."""
    curves = found.curves
    pairs = ObservedPairs(curves, lag_weights(found.prepared.raw, curves.region_weights))
    if not pairs.defined.any():
        raise InputError(
            "Moran's I is undefined at every point: wherever enough neighbours were observed, all "
            "regions are equal. Check the selection."
        )
    return pairs


def warn_if_long(flops: float, curves: ObservedCurves, plan: Plan) -> None:
    quicker = engine.FEWER if curves.n_points > gaussian.MAX_POINTS else None
    engine.warn_if_long(flops, curves.n_regions, plan, quicker)


def moran_tests(
    pairs: ObservedPairs,
    weighting: RegionWeighting,
    plan: Plan,
    test_options: TestOptions,
    *,
    announce: bool = False,
) -> dict[str, Floats]:
    """Return the p-values and the envelope, by name. `announce` warns first of a long wait."""
    statistic = MoranStatistic(
        pairs, plan.null(weighting), test_options.alternative, test_options.alpha, plan.permutations
    )
    if announce:
        warn_if_long(statistic.flops, pairs.curves, plan)
    return statistic.tests(engine.run(statistic, plan))


def _check_variances(
    pairs: ObservedPairs,
    weighting: RegionWeighting,
    plan: Plan,
    test_options: TestOptions,
    found: dict[str, Floats],
) -> dict[str, str]:
    """Warn if unequal variances may be the cause of a rejection, and return an attribute for it.

    The test is then repeated with sign flips, which leave each curve in its own region.
    """

    def global_pvalues(arrays: dict[str, Floats]) -> Floats:
        return np.array([arrays["pvalue_trace"], np.nanmin(arrays["pvalue_simultaneous"])])

    rejected = global_pvalues(found) <= test_options.alpha
    if plan.null.keeps_places or not rejected.any():
        return {}
    if could_explain(pairs.embedded, (pairs.weights + pairs.weights.T) / 2, abs(pairs.trace)):
        retest_plan = unequal_variances.plan_sign_flips(
            plan, percent=8
        )  # flips cost more than permutations
        flipped = global_pvalues(moran_tests(pairs, weighting, retest_plan, test_options))
        if not (
            rejected & unequal_variances.confirms(flipped, test_options.alpha, retest_plan)
        ).any():
            unequal_variances.warn_not_confirmed("the test of Moran's I", flipped[rejected].min())
            return {"pvalue_caveat": "may come from unequal variances"}
    return {}


@each_warning_once()
def moran(
    data: Data,
    curve_options: CurveOptions,
    basis: BasisChoice,
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
    intervals: IntervalOptions | None,
) -> xr.Dataset:
    panel = builder.panel_for_result(data, curve_options, one_map=True)
    source = prepare_pointwise(panel, curve_options, basis, weights_options, "moran")
    prepared = source.prepared
    pairs = linked_pairs(source)
    weighting = prepared.weighting.without_areas
    blocks = jackknife.block_labels(prepared.raw, intervals.n_blocks) if intervals else None
    found = estimates(pairs)
    attrs = {"alternative": test_options.alternative, "alpha": test_options.alpha, **source.attrs}
    if plan.permutations:
        found |= moran_tests(pairs, weighting, plan, test_options, announce=True)
        attrs |= _check_variances(pairs, weighting, plan, test_options, found)
    if intervals is not None and blocks is not None:
        ends = moran_interval(pairs, prepared.raw, blocks, intervals.level)
        found["moran_lower"], found["moran_upper"] = ends
        attrs |= {"level": intervals.level, "n_blocks": int(blocks.max()) + 1}

    result = ResultBuilder.from_data("moran", prepared, source.expansion)
    result.add_coordinate("lagged_variable", builder.variable_labels(panel).values)
    for name, values in found.items():
        if values.ndim == 0:
            result.add(name, values)
        elif values.ndim == 1:
            result.add_by_point(name, values)
        else:
            result.add_by_point(name, values, panel.variable_dim, "lagged_variable")
    result.add_by_variable("retained", source.expansion.retained)
    return result.build(plan, **attrs)
