"""`local_moran`: each region's share of Moran's I, its test, and its quadrant."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.moran import linked_pairs
from xr_mfaspca._analyses.pointwise import pointwise
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import each_warning_once, warn
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.local_moran import above_mean, known, lag_products, local_curves
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import early_stopping, engine
from xr_mfaspca._math.permutation.engine import Plan, sides_of
from xr_mfaspca._math.permutation.local_moran import LocalStatistic, adjusted, permutations_to_pass
from xr_mfaspca._preparation.options import CurveOptions, TestOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import curves_by_region, stays_lazy


def warn_if_too_few(raw: Floats, plan: Plan, test_options: TestOptions) -> None:
    tested, alpha, sides = (
        int(np.sum(~np.isnan(raw))),
        test_options.alpha,
        sides_of(test_options.alternative),
    )
    floor = min(1, sides / (plan.permutations + 1))
    at_floor = int(np.sum(raw <= floor))
    if at_floor and not (adjusted(raw) <= alpha).any():
        warn(
            f"No region passes the false discovery rate of {alpha:g}, and too few permutations may "
            f"be the reason: {at_floor:,} of {tested:,} regions have p = {floor:.3g}, the smallest "
            f"that {plan.permutations:,} permutations can give. Pass permutations='auto', which "
            "gives each region as many as it needs; a lone region passes only with "
            f"permutations={permutations_to_pass(tested, alpha, sides)}."
        )


def _quadrants(
    prepared: Prepared, curves: ObservedCurves, local: Floats, tie: Floats
) -> xr.Variable:
    regions, names = prepared.panel.regions, np.array([["LH", "LL"], ["HL", "HH"]], dtype=object)
    quadrants = names[above_mean(curves) * 1, (local > 0) * 1]
    quadrants = np.where(np.abs(local) > tie, quadrants, "")
    return regions.scatter_filled(prepared.indices, quadrants, "")


def _local_curve(
    prepared: Prepared, pairs: ObservedPairs, defined: Bools, compute: bool | None
) -> xr.Variable:
    panel, variable, curves = prepared.panel, prepared.panel.variables[0], pairs.curves
    lazy = stays_lazy(compute, from_dask=panel.in_dask, values=curves.n_regions * curves.n_points)
    lagged = [pairs.weights @ matrix for matrix in curves.coefficients]
    rows: list[Any] = [*curves.coefficients, *lagged, defined]
    make = partial(local_curves, curves.functions, pairs.factors)
    return curves_by_region(panel.regions, prepared.indices, make, rows, variable.sizes, lazy=lazy)


@each_warning_once()
def local_moran(
    data: Data,
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
    *,
    adaptive: bool,
    compute: bool | None,
) -> xr.Dataset:
    source = pointwise(data, curve_options, weights_options, "local_moran")
    prepared, pairs = source.prepared, linked_pairs(source)
    statistic, defined = LocalStatistic(pairs, prepared.weighting, plan.permutations), known(pairs)
    local = np.where(defined.any(axis=1), lag_products(pairs.embedded, pairs.weights), np.nan)
    found: dict[str, Floats] = {"local_moran": local}
    if adaptive:
        found["pvalue"], draws = early_stopping.pvalues_and_draws(
            statistic, plan, test_options.alternative, test_options.alpha
        )
        found["draws"], plan = draws.astype(float), replace(plan, permutations=int(draws.max()))
    elif plan.permutations:
        quicker = "permutations='auto' stops each region's test early, and is far quicker"
        engine.warn_if_long(statistic.flops, statistic.n_regions, plan, quicker)
        pvalues = engine.run(statistic, plan).pvalues(test_options.alternative)
        found["pvalue"] = np.where(statistic.tested, pvalues, np.nan)
        warn_if_too_few(found["pvalue"], plan, test_options)
    if "pvalue" in found:
        found["pvalue_fdr"] = adjusted(found["pvalue"])
    regions = prepared.panel.regions
    arrays = {name: regions.scatter(prepared.indices, values) for name, values in found.items()}
    if adaptive:
        arrays["draws"] = arrays["draws"].fillna(0).astype(np.int32)
    arrays |= {
        "quadrant": _quadrants(prepared, pairs.curves, local, np.asarray(statistic.tolerance)),
        "local_curve": _local_curve(prepared, pairs, defined, compute),
        "retained": builder.retained(prepared),
    }
    attrs = {"alternative": test_options.alternative, "alpha": test_options.alpha, **source.attrs}
    return builder.assemble(
        prepared, builder.layout_of(prepared), plan, "local_moran", arrays, {}, attrs
    )
