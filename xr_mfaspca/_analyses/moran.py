"""`moran` and `local_moran`: from an analysis to a result of Moran's I."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.preparation import Analysis, Options, analyse
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves import screening
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._curves.roles import Dims
from xr_mfaspca._errors import InputError, quote, warn
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.bases.base import retained
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.local_moran import (
    LocalStatistic,
    local_curves,
    permutations_to_pass,
)
from xr_mfaspca._math.permutation.moran import MoranStatistic
from xr_mfaspca._math.permutation.tally import ALTERNATIVES, sides_of
from xr_mfaspca._math.weights.matrices import row_standardised
from xr_mfaspca._results import schema
from xr_mfaspca._results.layout import Layout


def _global(
    analysis: Analysis, layout: Layout, plan: Plan, alternative: str, alpha: float
) -> dict[str, xr.Variable]:
    curves = CentredCurves(analysis.expanded, analysis.flat)
    statistic = MoranStatistic(
        curves, row_standardised(analysis.raw), alternative, alpha, plan.permutations
    )
    arrays = statistic.estimates()
    if plan.permutations:
        arrays |= statistic.tests(engine.run(statistic, plan))
    domain = layout.variables[0]

    def laid_out(values: Floats) -> xr.Variable:
        if values.ndim == 0:
            return xr.Variable((), values)
        pair = (layout.variable_dim, "lagged_variable")[: values.ndim - 1]
        return xr.Variable((*pair, *domain.dims), values.reshape(*values.shape[:-1], *domain.shape))

    return {name: laid_out(values) for name, values in arrays.items()}


def _warn_if_too_few(raw: Floats, adjusted: Floats, plan: Plan, alpha: float, sides: int) -> None:
    tested = int(np.sum(~np.isnan(raw)))
    floor = min(1, sides / (plan.permutations + 1))
    at_floor = int(np.sum(raw <= floor))
    if at_floor and not (adjusted <= alpha).any():
        warn(
            f"No region passes the false discovery rate of {alpha:g}, and too few permutations may "
            f"be the reason: {at_floor:,} of {tested:,} regions have p = {floor:.3g}, the smallest "
            f"that {plan.permutations:,} permutations can give. With "
            f"permutations={permutations_to_pass(tested, alpha, sides)} even one region alone "
            "could pass."
        )


def _local(
    analysis: Analysis, layout: Layout, plan: Plan, alternative: str, alpha: float
) -> dict[str, xr.Variable]:
    curves, weights = (
        CentredCurves(analysis.expanded, analysis.flat),
        row_standardised(analysis.raw),
    )
    statistic = LocalStatistic(curves, weights)
    by_region = {"local_moran": statistic.observed}
    if plan.permutations:
        raw, adjusted = statistic.pvalues(engine.run(statistic, plan), alternative)
        _warn_if_too_few(raw, adjusted, plan, alpha, sides_of(alternative))
        by_region |= {"pvalue": raw, "pvalue_fdr": adjusted}
    regions, domain = analysis.panel.regions, layout.variables[0]
    local = local_curves(curves, weights).reshape(-1, *domain.shape)
    arrays = {
        name: regions.scatter(analysis.positions, values) for name, values in by_region.items()
    }
    return arrays | {"local_curve": regions.scatter(analysis.positions, local, *domain.dims)}


def moran(
    data: Data,
    weights: Any,
    *,
    kind: str,
    basis: Any,
    scale: Any,
    islands: Any,
    alternative: Any,
    alpha: Any,
    permutations: Any,
    rng: Any,
    chunks: Any,
    progress: Any,
    dims: tuple[Any, Any, Any],
) -> xr.Dataset:
    plan, alpha = Plan.checked(permutations, rng, chunks, progress), _checks.level(alpha)
    alternative = _checks.choice("alternative", alternative, ALTERNATIVES)
    panel = read_panel(data, Dims(*dims))
    assembly.require_free_dims(panel)
    if not panel.shared_domain:
        domains = "; ".join(
            f"{quote(item.label)} on {', '.join(item.dims)}" for item in panel.variables
        )
        raise InputError(
            f"{kind} compares the variables point by point, so it needs a shared domain, but they "
            f"have their own: {domains}. Call it on the variables of one domain at a time."
        )
    options = Options(basis, weights, scale, islands=islands, progress=plan.progress)
    analysis = analyse(panel, options, decomposed=False)
    screening.report_variation(panel, analysis.expanded, analysis.flat)

    layout = assembly.layout_of(analysis)
    arrays = (_global if kind == "moran" else _local)(analysis, layout, plan, alternative, alpha)
    arrays["retained"] = xr.Variable(layout.variable_dim, list(map(retained, analysis.expanded)))
    result = assembly.assemble(
        analysis, layout, plan, kind, arrays, {}, {"alternative": alternative, "alpha": alpha}
    )
    if kind == "moran":
        lagged = xr.Variable("lagged_variable", result[layout.variable_dim].values)
        result = result.assign_coords(schema.named({"lagged_variable": lagged}))
    return result
