"""`local_moran`: each region's share of Moran's I, its test, and its quadrant."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.moran import linked_pairs
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import each_warning_once, warn
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.hotspots import number_clusters
from xr_mfaspca._math.local_moran import (
    above_mean,
    group_difference,
    has_observed_pair,
    lag_products,
    local_curves,
)
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.permutation import early_stopping, engine
from xr_mfaspca._math.permutation.engine import Plan, sides_of
from xr_mfaspca._math.permutation.local_moran import (
    LocalStatistic,
    adjust_for_fdr,
    permutations_to_pass,
)
from xr_mfaspca._preparation.options import BasisChoice, CurveOptions, TestOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared
from xr_mfaspca._preparation.pointwise import prepare_pointwise
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder, curves_by_region, stays_lazy


def warn_if_too_few(raw: Floats, plan: Plan, test_options: TestOptions) -> None:
    """Warn if no region passes only because the unadjusted p-values `raw` cannot be smaller."""
    tested = int(np.sum(~np.isnan(raw)))
    alpha = test_options.alpha
    sides = sides_of(test_options.alternative)
    floor = min(1, sides / (plan.permutations + 1))
    at_floor = int(np.sum(raw <= floor))
    if at_floor and not (adjust_for_fdr(raw) <= alpha).any():
        warn(
            f"No region passes the false discovery rate of {alpha:g}, and too few permutations may "
            f"be the reason: {at_floor:,} of {tested:,} regions have p = {floor:.3g}, the smallest "
            f"that {plan.permutations:,} permutations can give. Pass permutations='auto', which "
            "gives each region as many as it needs; a lone region passes only with "
            f"permutations={permutations_to_pass(tested, alpha, sides)}."
        )


def _quadrants(high: Bools, local: Floats, tolerance: Floats) -> Any:
    """Return each region's quadrant in the Moran scatterplot, or "" if its local I is zero."""
    like_neighbours = np.where(high, "HH", "LL")
    unlike_neighbours = np.where(high, "HL", "LH")
    return np.select(
        [local > tolerance, local < -tolerance], [like_neighbours, unlike_neighbours], ""
    ).astype(object)


def _local_curve(
    prepared: Prepared, pairs: ObservedPairs, defined: Bools, compute: bool | None
) -> xr.Variable:
    """Return each region's share of Moran's I at each point. It may be too large to hold."""
    panel, curves = prepared.panel, pairs.curves
    variable = panel.variables[0]
    lazy = stays_lazy(compute, from_dask=panel.in_dask, values=curves.n_regions * curves.n_points)
    lagged = [pairs.weights @ matrix for matrix in curves.coefficients]
    rows: list[Any] = [*curves.coefficients, *lagged, defined]
    make = partial(local_curves, curves.functions, pairs.factors)
    return curves_by_region(panel.regions, prepared.indices, make, rows, variable.sizes, lazy=lazy)


@each_warning_once()
def local_moran(
    data: Data,
    curve_options: CurveOptions,
    basis: BasisChoice,
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
    *,
    adaptive: bool,
    compute: bool | None,
) -> xr.Dataset:
    panel = builder.panel_for_result(data, curve_options, one_map=True)
    source = prepare_pointwise(panel, curve_options, basis, weights_options, "local_moran")
    prepared = source.prepared
    pairs = linked_pairs(source)
    statistic = LocalStatistic(pairs, prepared.weighting, plan.permutations)
    defined = has_observed_pair(pairs)
    local = np.where(defined.any(axis=1), lag_products(pairs.embedded, pairs.weights), np.nan)
    result = ResultBuilder.from_data("local_moran", prepared, source.expansion)
    result.add_by_region("local_moran", local)
    pvalues = None
    if adaptive:
        pvalues, draws = early_stopping.pvalues_and_draws(
            statistic, plan, test_options.alternative, test_options.alpha
        )
        plan = replace(plan, permutations=int(draws.max()))
        result.add_labels_by_region("draws", draws.astype(np.int32), 0)
    elif plan.permutations:
        quicker = "permutations='auto' stops each region's test early, and is far quicker"
        engine.warn_if_long(statistic.flops, statistic.n_regions, plan, quicker)
        pvalues = engine.run(statistic, plan).pvalues(test_options.alternative)
        pvalues = np.where(statistic.tested, pvalues, np.nan)
        warn_if_too_few(pvalues, plan, test_options)
    if pvalues is not None:
        result.add_by_region("pvalue", pvalues)
        result.add_by_region("pvalue_fdr", adjust_for_fdr(pvalues))
    high = above_mean(pairs.curves)
    result.add_by_point("high_less_low", group_difference(pairs.curves, high), panel.variable_dim)
    quadrants = _quadrants(high, local, np.asarray(statistic.tolerance))
    result.add_labels_by_region("quadrant", quadrants, "")
    if pvalues is not None:
        marked = (adjust_for_fdr(pvalues) <= test_options.alpha) & (quadrants != "")
        result.add_labels_by_region(
            "cluster_number", number_clusters(quadrants, marked, prepared.raw), 0
        )
    result.arrays["local_curve"] = _local_curve(prepared, pairs, defined, compute)
    result.add_by_variable("retained", source.expansion.retained)
    return result.build(
        plan, alternative=test_options.alternative, alpha=test_options.alpha, **source.attrs
    )
