"""`moran`: the Moran curves, their tests and their intervals."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._analyses import assembly, unequal_variances
from xr_mfaspca._analyses.options import CurveOptions, IntervalOptions, TestOptions, WeightsOptions
from xr_mfaspca._analyses.preparation import (
    Analysis,
    panel_for_result,
    prepare,
    require_shared_domain,
)
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import each_warning_once
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.moran_intervals import refitted_moran
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.moran import MoranCurves, MoranStatistic
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._math.permutation.unequal_variances import in_doubt
from xr_mfaspca._math.weights.matrices import lag_weights


def pointwise(
    data: Data, curve_options: CurveOptions, weights_options: WeightsOptions | None, call: str
) -> tuple[Analysis, CentredCurves]:
    """Prepare the data for any of the analyses that work point by point."""
    panel = panel_for_result(data, curve_options)
    require_shared_domain(panel, call)
    analysis = prepare(panel, curve_options, weights_options, "points")
    return analysis, CentredCurves(analysis.expanded, analysis.flat, analysis.centring)


def moran_arrays(
    curves: CentredCurves, weights: Sparse, plan: Plan, test_options: TestOptions
) -> dict[str, Floats]:
    if not plan.permutations:
        return MoranCurves(curves, weights).estimates()
    null = Null(plan.null, curves.masses)
    statistic = MoranStatistic(
        curves, weights, null, test_options.alternative, test_options.alpha, plan.permutations
    )
    engine.warn_if_long(statistic, plan)
    return statistic.estimates() | statistic.tests(engine.run(statistic, plan))


def _check_variances(
    curves: CentredCurves,
    weights: Sparse,
    plan: Plan,
    test_options: TestOptions,
    found: dict[str, Floats],
) -> None:
    """Repeat a rejection with flips of sign, if unequal variances could be behind it."""

    def smallest(arrays: dict[str, Floats]) -> Floats:
        return np.array([arrays["pvalue_trace"], np.nanmin(arrays["pvalue_simultaneous"])])

    rejected = smallest(found) <= test_options.alpha
    if plan.null == "signs" or not rejected.any():
        return
    if in_doubt(curves.embedded, (weights + weights.T) / 2, abs(float(found["trace"]))):
        look = unequal_variances.second_look(
            plan, percent=8
        )  # a flip costs more than a permutation here
        flipped = smallest(moran_arrays(curves, weights, look, test_options))
        if not (rejected & unequal_variances.confirms(flipped, test_options.alpha, look)).any():
            unequal_variances.report("the test of Moran's I", flipped[rejected].min())


@each_warning_once()
def moran(
    data: Data,
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
    intervals: IntervalOptions | None,
) -> xr.Dataset:
    analysis, curves = pointwise(data, curve_options, weights_options, "moran")
    weights, layout = lag_weights(analysis.raw, curves.masses), assembly.layout_of(analysis)
    blocks = jackknife.block_labels(analysis.raw, intervals.n_blocks) if intervals else None
    found = moran_arrays(curves, weights, plan, test_options)
    attrs: dict[str, object] = {
        "alternative": test_options.alternative,
        "alpha": test_options.alpha,
    }
    if plan.permutations:
        _check_variances(curves, weights, plan, test_options, found)
    if intervals is not None and blocks is not None:
        refits = refitted_moran(curves, analysis.raw, blocks)
        reach = jackknife.half_width(refits, intervals.level)
        found |= {"moran_lower": found["moran"] - reach, "moran_upper": found["moran"] + reach}
        attrs |= {"level": intervals.level, "n_blocks": len(refits)}
    domain = layout.variables[0]

    def laid_out(values: Floats) -> xr.Variable:
        if values.ndim == 0:
            return xr.Variable((), values)
        pair = (layout.variable_dim, "lagged_variable")[: values.ndim - 1]
        return xr.Variable((*pair, *domain.dims), values.reshape(*values.shape[:-1], *domain.shape))

    arrays = {name: laid_out(values) for name, values in found.items()}
    arrays["retained"] = assembly.retained(analysis)
    labels = assembly.variable_labels(analysis.panel).values
    coords = {"lagged_variable": xr.Variable("lagged_variable", labels)}
    return assembly.assemble(analysis, layout, plan, "moran", arrays, coords, attrs)
