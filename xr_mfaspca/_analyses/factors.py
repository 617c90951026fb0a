"""`factors`: the count of independent patterns, which `fit` reports as `n_patterns`."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.mode_tests import FittedModes
from xr_mfaspca._errors import InputError, each_warning_once, notes_about, warn
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.permutation import engine, unequal_variances
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.modes import FactorStatistic, whiten
from xr_mfaspca._math.permutation.unequal_variances import could_explain
from xr_mfaspca._results import builder, schema
from xr_mfaspca._results.builder import ResultBuilder
from xr_mfaspca._results.reader import ResultReader

# Regions with long and with short records are compared only if their observed shares differ by
# this much, and if each of the two groups has this many regions.
_MIN_RANGE_OF_OBSERVED = 0.25
_MIN_GROUP_SIZE = 10
_MAX_VARIANCE_RATIO = 10  # of a factor's scores, between those two groups
_MAX_OBSERVED_SHARE = 0.98  # with more values observed, the gaps cannot make a pattern


def _factor_statistic(
    fitted: FittedModes, plan: Plan, n_components: int | None
) -> tuple[FactorStatistic, Floats]:
    """Return the statistic of the whitened principal components, and the centred coefficients."""
    centred = fitted.coefficients - fitted.coefficients.mean(axis=0)
    components = whiten(centred, fitted.floor, n_components)
    return FactorStatistic(components, fitted.weights, fitted.null(plan.null)), centred


def _count_by_sign(statistic: FactorStatistic, pvalues: Floats, alpha: float) -> xr.Variable:
    """Count the significant positive factors, and the significant negative ones."""
    passed = statistic.labels[pvalues <= alpha]
    return xr.Variable("sign", [np.sum(passed > 0), np.sum(passed < 0)])


def _only_in_long_records(scores: Floats, observed: Floats) -> Bools:
    """Mark the factors that vary only among the regions with the fuller records."""
    full = observed > (observed.min() + observed.max()) / 2
    if (
        np.ptp(observed) < _MIN_RANGE_OF_OBSERVED
        or min(full.sum(), (~full).sum()) < _MIN_GROUP_SIZE
    ):
        return np.zeros(scores.shape[1], bool)
    return scores[full].var(axis=0) > _MAX_VARIANCE_RATIO * scores[~full].var(axis=0)


def _check_patterns(
    statistic: FactorStatistic, fitted: FittedModes, plan: Plan, pvalues: Floats, alpha: float
) -> None:
    """Warn of patterns that shared gaps, or unequal variances, could have made.

    Neighbours that share gaps share the errors of filling them, which can pass for a pattern.
    """
    passed = pvalues <= alpha
    if not passed.any() or fitted.weighting.published:
        return

    def report(cause: str, doubtful: Bools, reason: str) -> None:
        warn(
            f"{cause} may explain {doubtful.sum()} of the {passed.sum()} pattern(s) found: "
            f"{reason}."
        )

    if fitted.observed is not None and fitted.observed.mean() <= _MAX_OBSERVED_SHARE:
        cause = "Gaps that neighbours share"
        if (doubtful := passed & _only_in_long_records(statistic.scores, fitted.observed)).any():
            reason = "they hardly vary in the regions with short records"
            report(cause, doubtful, f"{reason}. Use a period that all regions cover")
            return
    elif could_explain(statistic.scores, fitted.weights, np.abs(statistic.moran[passed]).min()):
        cause = "Unequal variances"
    else:
        return
    if plan.null.keeps_places:
        return
    retest_plan = unequal_variances.plan_sign_flips(plan)
    retest = _factor_statistic(fitted, retest_plan, statistic.size)[0]
    flipped = retest.pvalues(engine.run(retest, retest_plan))
    confirmed = unequal_variances.confirms(flipped, 1.5 * alpha, retest_plan) | (
        flipped < 3 * pvalues
    )
    if (doubtful := passed & ~confirmed).any():
        reason = "a test that allows for this does not confirm them"
        report(cause, doubtful, f"{reason}. To count with that test, fit again with null='signs'")


def _test_factors(
    statistic: FactorStatistic, fitted: FittedModes, plan: Plan, alpha: float
) -> Floats:
    if not statistic.labels.size:
        return np.ones(0)
    pvalues = statistic.pvalues(engine.run(statistic, plan))
    _check_patterns(statistic, fitted, plan, pvalues, alpha)
    return pvalues


@notes_about("n_patterns")
def n_patterns(fitted: FittedModes, plan: Plan) -> xr.Variable:
    """Count the patterns of each sign at the 5% level, as `fit` reports them."""
    statistic = _factor_statistic(fitted, plan, None)[0]
    counts = _count_by_sign(statistic, _test_factors(statistic, fitted, plan, 0.05), 0.05)
    counts.attrs = builder.plan_settings(plan) | {"n_components": statistic.size}
    return counts


@each_warning_once()
def factors(fit: xr.Dataset, plan: Plan, n_components: int | None, alpha: float) -> xr.Dataset:
    """Return each factor's curves, scores, Moran's I and correlation with the modes, and test it.

    A factor is a combination of the leading principal components whose Moran's I is extreme. Each
    significant factor counts as one pattern.
    """
    reader = ResultReader.of(fit, "fit")
    reader.require_whole_curves()
    fitted = FittedModes.from_result(reader)
    statistic, centred = _factor_statistic(fitted, plan, n_components)
    if not statistic.labels.size:
        raise InputError(
            "The leading principal components all have a Moran's I of zero. Raise n_components."
        )

    slopes = statistic.scores.T @ centred / len(centred)
    patterns, signs = reader.layout.orient_functions(slopes, reader.expansions)
    spread = (centred @ reader.loadings).std(axis=0)
    covariance = signs[:, None] * slopes @ reader.loadings
    correlation = np.divide(covariance, spread, out=np.zeros(covariance.shape), where=spread > 0)
    result = ResultBuilder.from_result("factors", reader)
    result.add_coordinate("factor", statistic.labels)
    result.coords["sign"] = schema.signs()
    if plan.permutations:
        engine.warn_if_long(statistic.flops, statistic.n_regions, plan)
        pvalues = _test_factors(statistic, fitted, plan, alpha)
        result.arrays["n_significant"] = _count_by_sign(statistic, pvalues, alpha)
        result.add("pvalue", pvalues, "factor")
    result.add("moran", statistic.moran / fitted.weighting.variances(statistic.scores), "factor")
    result.add_by_region("scores", statistic.scores * signs, "factor")
    result.add_by_variable_and_point("patterns", patterns, "factor")
    result.add("correlation", correlation.clip(-1, 1), "factor", "mode")
    return result.build(plan, alpha=alpha, n_components=statistic.size)
