"""`moran`: the Moran curves, their tests and their intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca._analyses import assembly, unequal_variances
from xr_mfaspca._analyses.options import IntervalOptions, TestOptions
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, each_warning_once, quote
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats, Sparse
from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.unsmoothed import Unsmoothed
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.moran_intervals import refitted_moran
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.moran import MoranCurves, MoranStatistic
from xr_mfaspca._math.permutation.unequal_variances import in_doubt
from xr_mfaspca._math.region_weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import lag_weights
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._preparation.prepare import Prepared, prepare

MOST_UNSMOOTHED = 2**27  # values, 1 GB; beyond that `auto` expands the curves for Moran's I too


def pointwise(
    data: Data, curve_options: CurveOptions, weights_options: WeightsOptions | None, call: str
) -> tuple[Prepared, CentredCurves]:
    """Prepare the data for any of the analyses that work point by point."""
    panel = assembly.panel_for_result(data, curve_options)
    if not panel.shared_domain:
        domains = "; ".join(
            f"{quote(item.label)} on {', '.join(item.dims)}" for item in panel.variables
        )
        raise InputError(
            f"{call} compares the variables point by point, so it needs a shared domain, but they "
            f"have their own: {domains}. Call it on the variables of one domain at a time."
        )
    if panel.regions.size * sum(item.points.size for item in panel.variables) <= MOST_UNSMOOTHED:
        labels = [item.label for item in panel.variables]
        bases = [
            Unsmoothed() if isinstance(item, Auto) else item for item in curve_options.bases(labels)
        ]
        curve_options = replace(curve_options, basis=dict(zip(labels, bases, strict=True)))
    prepared = prepare(panel, curve_options, weights_options).expand()
    diagnostics.check_for_points(prepared)
    flat = [item.flat for item in prepared.variables]
    return prepared, CentredCurves(prepared.expanded, flat, prepared.weighting.in_mean)


def moran_arrays(
    curves: CentredCurves, weights: Sparse, plan: Plan, test_options: TestOptions
) -> dict[str, Floats]:
    if not plan.permutations:
        return MoranCurves(curves, weights).estimates()
    null = plan.null(RegionWeighting(curves.masses, "weighted"))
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
    if plan.null.keeps_places or not rejected.any():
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
    prepared, curves = pointwise(data, curve_options, weights_options, "moran")
    weights, layout = lag_weights(prepared.raw, curves.masses), assembly.layout_of(prepared)
    blocks = jackknife.block_labels(prepared.raw, intervals.n_blocks) if intervals else None
    found = moran_arrays(curves, weights, plan, test_options)
    attrs: dict[str, object] = {
        "alternative": test_options.alternative,
        "alpha": test_options.alpha,
    }
    if plan.permutations:
        _check_variances(curves, weights, plan, test_options, found)
    if intervals is not None and blocks is not None:
        refits = refitted_moran(curves, prepared.raw, blocks)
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
    arrays["retained"] = assembly.retained(prepared)
    labels = assembly.variable_labels(prepared.panel).values
    coords = {"lagged_variable": xr.Variable("lagged_variable", labels)}
    return assembly.assemble(prepared, layout, plan, "moran", arrays, coords, attrs)
