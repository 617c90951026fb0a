"""`factors`: the count of independent patterns, which `fit` reports as `n_patterns`."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.mode_tests import Fitted
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.factors import FactorStatistic, whitened
from xr_mfaspca._results import schema
from xr_mfaspca._results.reader import ResultReader


def _statistic(
    fitted: Fitted, plan: Plan, n_components: int | None
) -> tuple[FactorStatistic, Floats]:
    centred = fitted.coefficients - fitted.coefficients.mean(axis=0)
    components = whitened(centred, fitted.floor, n_components)
    return FactorStatistic(components, fitted.weights, fitted.null(plan.null)), centred


def _counts(statistic: FactorStatistic, pvalues: Floats, alpha: float) -> xr.Variable:
    passed = statistic.labels[pvalues <= alpha]
    return xr.Variable("sign", [np.sum(passed > 0), np.sum(passed < 0)])


def n_patterns(fitted: Fitted, plan: Plan) -> xr.Variable:
    statistic = _statistic(fitted, plan, None)[0]
    pvalues = (
        statistic.pvalues(engine.run(statistic, plan)) if statistic.labels.size else np.ones(0)
    )
    counts = _counts(statistic, pvalues, 0.05)
    counts.attrs = assembly.plan_settings(plan) | {"n_components": statistic.size}
    return counts


def factors(result: xr.Dataset, plan: Plan, n_components: int | None, alpha: float) -> xr.Dataset:
    reader = ResultReader.of(result, "fit")
    reader.require_whole_curves()
    fitted = Fitted.of(reader)
    statistic, centred = _statistic(fitted, plan, n_components)
    if not statistic.labels.size:
        raise InputError("The leading components all have a Moran's I of zero. Raise n_components.")

    slopes = statistic.scores.T @ centred / len(centred)
    patterns, signs = reader.layout.oriented(slopes, reader.expansions)
    spread = (centred @ reader.loadings).std(axis=0)
    covariance = signs[:, None] * slopes @ reader.loadings
    correlation = np.divide(covariance, spread, out=np.zeros(covariance.shape), where=spread > 0)
    arrays = {
        "moran": xr.Variable(
            "factor", statistic.moran / fitted.weighting.variances(statistic.scores)
        ),
        "scores": reader.regions.scatter(reader.positions, statistic.scores * signs, "factor"),
        **reader.layout.on_domains("patterns", patterns, "factor"),
        "correlation": xr.Variable(("factor", "mode"), correlation.clip(-1, 1)),
    }
    if plan.permutations:
        engine.warn_if_long(statistic, plan)
        pvalues = statistic.pvalues(engine.run(statistic, plan))
        tests = {
            "n_significant": _counts(statistic, pvalues, alpha),
            "pvalue": xr.Variable("factor", pvalues),
        }
        arrays = tests | arrays
    coords = {"factor": xr.Variable("factor", statistic.labels), "sign": schema.signs()}
    attrs = assembly.plan_settings(plan) | {"alpha": alpha, "n_components": statistic.size}
    return assembly.derived(reader, "factors", arrays, coords, attrs)
