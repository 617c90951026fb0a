"""`hotspots`: where and when a neighbourhood is high or low, beyond chance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xr_mfaspca._analyses.local_moran import warn_if_too_few
from xr_mfaspca._conventions import netcdf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._curves.panel import Panel, read_variable
from xr_mfaspca._errors import InputError, each_warning_once, listing, note, quote, warn
from xr_mfaspca._math import hotspots as gi
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.counts import score_variances
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.hotspots import Neighbourhoods, SpotTest
from xr_mfaspca._math.permutation.local_moran import adjust_for_fdr
from xr_mfaspca._math.permutation.unequal_variances import warn_if_weights_hide_patterns
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.counts import EXPECTED, has_counts
from xr_mfaspca._preparation.options import CurveOptions, TestOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared, prepare
from xr_mfaspca._preparation.pointwise import MAX_UNSMOOTHED_VALUES
from xr_mfaspca._regions.links import WIDE
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder

_MAX_RELATIVE_NOISE = 1.15  # of a neighbourhood, compared with the whole map
_MAX_NOISE_PEAK = 10  # in the region's usual steps of Gi*; a higher peak is not noise
_MAX_DOUBTFUL_SHARE = 1 / 3  # of the regions that have spots
_MAX_NOISE_MEAN = 5  # the same for a lasting spot, after dividing the steps by √(points)
_MIN_SHARE_OF_CHANCE = 0.01  # of the variance that noise alone gives to the regions' means
_MAX_SKEWNESS = 1  # of a typical map, beyond which ranks are tried
_MIN_NEW_SPOTS = 5  # that ranks would add; they must also be half as many as were found
_MAX_NEARLY_EMPTY = 0.05  # the share of regions above zero at a point that is nearly empty
_FOR_RATES = "For rates, analyse counts.mfaspca.excess(population) instead."


def _check_shape(panel: Panel) -> None:
    """Require one variable along one dimension, and few enough values to hold in memory."""
    first, *others = panel.variables
    if others:
        labels = listing(item.label for item in panel.variables)
        raise InputError(
            f"hotspots takes one variable, but there are {labels}. Select one, as with .sel(), or "
            f"read the table with variables=[{quote(first.label)}]."
        )
    if len(first.dims) > 1:
        raise InputError(
            f"hotspots follows one dimension, such as time, but the curves run along "
            f"{listing(first.dims)}. Select one value of the other, or average over it."
        )
    if (size := panel.regions.size * first.points.size) > MAX_UNSMOOTHED_VALUES:
        raise InputError(
            f"hotspots holds all values in memory, {MAX_UNSMOOTHED_VALUES:,} at most, and the data "
            f"have {size:,}. Average over longer steps, as with .resample(), or take part of the "
            "record."
        )


def _standardised_curves(prepared: Prepared, *, ranks: bool) -> tuple[ObservedCurves, Ints]:
    """Return the standardised curves, and the points at which regions can be compared."""
    item = prepared.variables[0]
    used = (item.survey.regions_seen >= gi.MIN_REGIONS) & ~item.survey.equal
    if not used.any():
        raise InputError(
            f"hotspots compares regions point by point, but no point has {gi.MIN_REGIONS} "
            "non-missing regions whose values vary. Check the selection, or bring the regions "
            "onto shared points, as with .resample()."
        )
    values = item.curves.load()[:, used]
    points = np.flatnonzero(item.domain.support)[used]
    shares = prepared.weighting.shares(len(values))
    t, widths = item.domain.axes[0][points], item.domain.weights[used]
    if ranks:
        values = gi.normal_scores(values, item.survey.subtraction_error)
    scale_up = ranks or not has_counts(prepared.panel.data)
    return gi.standardise(values, shares, t, widths, scale_up=scale_up), points


def _can_last(prepared: Prepared, n_points: int) -> bool:
    """Whether there are several points, and each region's own mean is still in its values.

    Once that is removed, the means of the standardised maps only reflect how each was scaled.
    """
    anomalies = prepared.options.anomalies
    if n_points < 2 or (anomalies is not None and anomalies.base is None):
        return False
    values = prepared.variables[0].curves.load()
    values = values / np.nanmax(np.abs(values))
    scatter = np.nanvar(values - np.nanmean(values, axis=0))
    return bool(np.var(np.nanmean(values, axis=1)) > _MIN_SHARE_OF_CHANCE * scatter / n_points)


@dataclass(frozen=True)
class _Field:
    """Standardised curves, and the neighbourhoods in which they are summed."""

    prepared: Prepared
    curves: ObservedCurves
    points: Ints  # of the whole domain, at which the curves are
    weights: Sparse
    factors: Floats  # per region, to allow for covariates and for rare cases
    can_last: bool  # whether the regions' means over `t` are worth comparing

    @property
    def tested(self) -> Bools:
        """An island has no neighbourhood to test."""
        return np.diff(self.weights.indptr) > 1

    def given_values(self) -> Floats:
        """Return the values before they were standardised, with NaN in the gaps."""
        item = self.prepared.variables[0]
        return item.curves.load()[:, np.cumsum(item.domain.support)[self.points] - 1]

    def gi_star(self, curves: ObservedCurves) -> Floats:
        return gi.gi_star(curves, self.weights) * self.factors[:, None]

    def lasting(self, curves: ObservedCurves) -> tuple[ObservedCurves, Floats]:
        """Return the map of the regions' means, and its Gi*."""
        means = gi.lasting_map(curves, self.prepared.weighting.shares(curves.n_regions))
        return means, np.where(self.can_last, self.gi_star(means)[:, 0], np.nan)


def _expected_counts(prepared: Prepared, points: Ints) -> Floats | None:
    """Return the expected counts as regions by points, if the data are scores of counts."""
    data, regions = prepared.panel.data, prepared.panel.regions
    variable = prepared.variables[0].variable
    if not has_counts(data):
        return None
    if set(data[EXPECTED].squeeze().dims) != set(variable.array.squeeze().dims):
        return None
    counts = read_variable(EXPECTED, data[EXPECTED], regions.dims, variable.axes)
    return counts.curves(regions, prepared.indices, False).load()[:, points]


def _factors(prepared: Prepared, points: Ints, weights: Sparse) -> Floats:
    """Return each region's factor on Gi*, which allows for covariates and for rare cases."""
    factors: Floats = np.ones(weights.shape[0])
    if prepared.weighting.residual_space is not None:
        factors = gi.covariate_factors(weights, prepared.weighting)
    expected, anomalies = _expected_counts(prepared, points), prepared.options.anomalies
    if expected is None or (anomalies is not None and anomalies.standardize):
        return factors
    variances = score_variances(expected, prepared.panel.data.attrs.get("dispersion", 0))
    by_region = np.ma.masked_invalid(variances).mean(axis=1).filled(np.nanmean(variances))
    return factors * gi.variance_factors(weights, by_region)


def _course_of_steady_risk(field: _Field) -> Floats | None:
    """Return the shape that a constant relative risk gives to standardised scores of counts.

    Scores grow with the expected count, so a steady risk would seem to emerge as cases multiply.
    """
    data, expected = field.prepared.panel.data, _expected_counts(field.prepared, field.points)
    if expected is None or field.prepared.options.anomalies is not None:
        return None
    # Standardising divided each point by this much.
    scales = np.nanstd(field.given_values(), axis=0) / np.nanstd(field.curves.read()[0], axis=0)
    return np.sqrt(expected / (1 + data.attrs.get("dispersion", 0) * expected)) / scales


# Warnings


def _remedy_for_noise(prepared: Prepared) -> str:
    """Say how to give all regions the same noise.

    Standardized anomalies would also remove each region's mean, and with it every lasting spot.
    So they are advised only to users who have asked for anomalies.
    """
    if (anomalies := prepared.options.anomalies) is not None:
        if anomalies.standardize:
            return "Treat those spots with caution."
        return "To judge each region by its own spread, add standardize=True to the anomalies."
    if has_counts(prepared.panel.data):
        return "Compare their observed and expected counts, which clusters() lists."
    regions, (t,) = prepared.panel.regions, prepared.panel.variables[0].dims
    return (
        f"{_FOR_RATES} For other data, divide each "
        "difference from the mean of the map by the standard deviation of its region, as in "
        f"(data - data.mean({list(regions.dims)})) / data.std({t!r}). "
        "Neither removes a real, lasting spot."
    )


def _report_noise(field: _Field, zscores: Floats, critical: Floats, lasting_margin: Floats) -> None:
    """Warn if many regions pass by no more than their neighbourhood's extra noise.

    `critical` is the |Gi*| that makes a spot, and `lasting_margin` is the lasting Gi* divided by
    its critical value. Both are NaN for the regions that did not pass that test.
    """
    passed = np.flatnonzero(~np.isnan(critical) | ~np.isnan(lasting_margin))
    noisiness, own = gi.relative_noise(field.curves, field.weights)[passed], zscores[passed]
    steps = np.ma.median(np.ma.masked_invalid(np.abs(np.diff(own))), axis=1).filled(0)
    peaks, sums = gi.largest(own), np.abs(np.nansum(own, axis=1))
    margin = np.fmax(peaks / critical[passed], lasting_margin[passed])
    within_noise = np.where(
        np.isnan(critical[passed]),
        sums < _MAX_NOISE_MEAN * steps * np.sqrt(np.sum(~np.isnan(own), axis=1)),
        peaks < _MAX_NOISE_PEAK * steps,
    )
    doubtful = (noisiness > np.maximum(_MAX_RELATIVE_NOISE, margin)) & within_noise
    if doubtful.any() and doubtful.mean() >= _MAX_DOUBTFUL_SHARE:
        warn(
            f"{doubtful.sum():,} of the {passed.size:,} regions with spots lie where the curves "
            "are noisier than elsewhere, as rates of small populations are, and that alone could "
            f"make those spots. {_remedy_for_noise(field.prepared)}"
        )


def _report_nearly_empty(field: _Field, zscores: Floats) -> None:
    """Warn if the highest Gi* is at a point where, unlike at others, nearly all values are zero."""
    item = field.prepared.variables[0]
    values = field.given_values()
    if np.isnan(zscores).all() or np.nanmin(values) < 0:
        return
    above_zero = np.sum(values > 0, axis=0)
    point = int(np.nanargmax(zscores)) % zscores.shape[1]
    if above_zero[point] <= _MAX_NEARLY_EMPTY * above_zero.max():
        where = field.prepared.panel.point_labels(item.variable, field.points[[point]])
        warn(
            f"The highest Gi* is at {where}, where all regions but {above_zero[point]:,} are zero. "
            "Each point is judged by its own spread, so a few cases there can outrank a large "
            f"outbreak. {_FOR_RATES}"
        )


def _suggest_ranks(field: _Field, marked: Bools, alpha: float) -> None:
    """Add a note if the values are skewed, and ranks would mark many more regions.

    Gi* of ranks is close to normal, so their tests can be foreseen without draws.
    """
    n_seen = field.curves.n_regions if field.curves.seen is None else field.curves.n_seen[:, 0]
    values = field.curves.coefficients[0]
    skewness = np.einsum("it,it,it->t", values, values, values) / n_seen
    if abs(np.mean(skewness)) <= _MAX_SKEWNESS:
        return
    ranked = _standardised_curves(field.prepared, ranks=True)[0]
    passed = np.zeros(marked.size, bool)
    peaks, lasting = gi.largest(field.gi_star(ranked)), np.abs(field.lasting(ranked)[1])
    for tail in (ranked.n_points * ndtr(-peaks), ndtr(-lasting)):
        pvalues = np.minimum(2 * tail, 1)
        passed |= adjust_for_fdr(np.where(field.tested, pvalues, np.nan)) <= alpha
    if (n_new := np.sum(passed & ~marked)) >= max(_MIN_NEW_SPOTS, marked.sum() / 2):
        note(
            "The values are skewed, and a few extreme ones hide wider spots: ranks=True would mark "
            f"about {n_new:,} more regions. {_FOR_RATES}"
        )


# The tests


def _passing_level(pvalues: Floats, alpha: float) -> tuple[Bools, float]:
    """Mark the p-values that pass the false discovery rate, and return the level that they met."""
    passed = adjust_for_fdr(pvalues) <= alpha
    return passed, alpha * passed.sum() / max(np.sum(~np.isnan(pvalues)), 1)


def _test_regions(
    field: _Field, zscores: Floats, plan: Plan, alpha: float, *, adaptive: bool
) -> dict[str, Any]:
    """Return the p-values, `draws`, `lasting` and `history` per region, and `spot` by point."""
    curves, neighbourhoods = field.curves, Neighbourhoods(field.weights)
    stop_at = alpha if adaptive else None

    def where_tested(statistics: Floats) -> Floats:
        return np.where(field.tested, statistics, np.nan)

    slopes, trend_sizes = gi.trends(curves, zscores)
    trend_test = SpotTest(curves, neighbourhoods, plan, trend=True)
    pvalue_trend = trend_test.pvalues(where_tested(trend_sizes), stop_at)[0]

    peaks = where_tested(gi.largest(zscores))
    peak_test = SpotTest(curves, neighbourhoods, plan, highest_level=alpha)
    pvalue, draws = peak_test.pvalues(peaks, stop_at)
    if not adaptive:
        warn_if_too_few(pvalue, plan, TestOptions("greater", alpha))
    has_spot, level = _passing_level(pvalue, alpha)
    critical = np.full(has_spot.size, np.nan)
    # A region's test may have stopped early, on fewer draws than the critical value uses. Its
    # peak is significant all the same, so the critical value must not exceed it.
    critical[has_spot] = np.minimum(
        peak_test.critical_values(np.flatnonzero(has_spot), level, trend_test.n_drawn),
        peaks[has_spot],
    )
    spots = np.where(np.abs(zscores) >= critical[:, None], np.sign(zscores), 0).astype(np.int8)
    found: dict[str, Any] = {"pvalue": pvalue, "draws": draws, "spot": spots}

    lasting = trend = np.zeros(has_spot.size, np.int8)
    varies = steady = np.zeros(has_spot.size, bool)
    if not field.prepared.panel.is_one_map:
        means, lasting_zscores = field.lasting(curves)
        pvalue_lasting = SpotTest(means, neighbourhoods, plan).pvalues(
            where_tested(np.abs(lasting_zscores)), stop_at, settle_close_calls=False
        )[0]
        lasts, lasting_level = _passing_level(pvalue_lasting, alpha)
        lasting = np.where(lasts, np.sign(lasting_zscores), 0).astype(np.int8)

        course = _course_of_steady_risk(field)
        departures = gi.departures(curves, course)
        departure_zscores = field.gi_star(departures)
        pvalue_departure = SpotTest(departures, neighbourhoods, plan).pvalues(
            where_tested(gi.largest(departure_zscores)), stop_at, settle_close_calls=False
        )[0]
        pvalue_slope = pvalue_trend
        if course is not None:
            slopes, trend_sizes = gi.trends(departures, departure_zscores)
            pvalue_slope = SpotTest(departures, neighbourhoods, plan, trend=True).pvalues(
                where_tested(trend_sizes), stop_at, settle_close_calls=False
            )[0]
        # Only the regions with spots get a history, so they are the family of these two tests.
        has_trend, varies = (
            _passing_level(np.where(has_spot | lasts, each, np.nan), alpha / 2)[0]
            for each in (pvalue_slope, pvalue_departure)
        )
        trend = np.where(has_trend, np.sign(slopes), 0)
        pvalue_change = np.minimum(2 * np.fmin(pvalue_slope, pvalue_departure), 1)
        steady = pvalue_change > alpha
        found |= {
            "lasting": lasting,
            "pvalue_lasting": pvalue_lasting,
            "pvalue_trend": pvalue_trend,
            "pvalue_change": pvalue_change,
        }
        margin = np.where(lasts, np.abs(lasting_zscores) / -ndtri(lasting_level / 2), np.nan)
        if (has_spot | lasts).any():
            _report_noise(field, zscores, critical, margin)
    if not has_spot.any() and not lasting.any():
        remedy = "Leave region_weights out."
        if not has_counts(field.prepared.panel.data):
            remedy += f" {_FOR_RATES}"
        in_mean = field.prepared.weighting.in_mean
        warn_if_weights_hide_patterns(curves.coefficients[0], in_mean, remedy)
    history = gi.histories(zscores, spots, lasting, trend, varies, steady)
    return found | {"history": np.where(np.isnan(pvalue), "", history)}


# The result


def _labels_at(panel: Panel, points: Ints, marked: Bools) -> Any:
    """Return the labels of some points of `t`, in a type that can be missing and can be saved."""
    (dim, axis), *_ = panel.axes.items()
    name = axis.coordinate if axis.coordinate in panel.data.coords else dim
    labels = netcdf.plain_values(panel.data[name].values[axis.order])[points]
    if labels.dtype.kind in "Mm":
        return np.where(marked, labels, labels.dtype.type("NaT"))
    if labels.dtype.kind in "iuf":
        return np.where(marked, labels, np.nan)
    return np.where(marked, list(map(label_text, labels)), "").astype(object)


def _add_tests(result: ResultBuilder, field: _Field, found: dict[str, Any]) -> None:
    """Add the p-values, the spots and what follows from them."""
    for name in ("pvalue", "pvalue_trend", "pvalue_lasting"):
        if name in found:
            result.add_by_region(name, found[name])
            result.add_by_region(f"{name}_fdr", adjust_for_fdr(found[name]))
    result.add_by_region_and_point("spot", found["spot"], field.points, missing=0)
    result.add_labels_by_region("history", found["history"], "")
    if "lasting" not in found:  # one map has no course in time
        return
    result.add_labels_by_region("lasting", found["lasting"], 0)
    result.add_by_region("pvalue_change", found["pvalue_change"])
    panel = field.prepared.panel
    is_spot = result.arrays["spot"].values.reshape(panel.regions.size, -1) != 0
    for name, at in zip(("first", "last"), gi.first_and_last(is_spot), strict=True):
        labels = _labels_at(panel, at, is_spot.any(axis=1))
        result.add(name, labels.reshape(panel.regions.shape), *panel.regions.dims)


@each_warning_once()
def hotspots(
    data: Data,
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    plan: Plan,
    alpha: float,
    *,
    adaptive: bool,
    ranks: bool,
) -> xr.Dataset:
    panel = builder.panel_for_result(data, curve_options, one_map=True)
    _check_shape(panel)
    weights_options = replace(weights_options, uses_diagonal=True)
    if weights_options.weights is None:
        weights_options = replace(weights_options, weights=WIDE)
    prepared = prepare(panel, curve_options, weights_options)
    diagnostics.check_for_curves(prepared)
    curves, points = _standardised_curves(prepared, ranks=ranks)
    assert prepared.weights is not None
    weights = gi.neighbourhoods(prepared.raw, prepared.weights.diagonal, prepared.weighting)
    factors = _factors(prepared, points, weights)
    field = _Field(prepared, curves, points, weights, factors, _can_last(prepared, curves.n_points))
    zscores = field.gi_star(curves)
    are_plain_values = not ranks and not has_counts(panel.data)
    if are_plain_values:
        _report_nearly_empty(field, zscores)

    result = ResultBuilder.from_data("hotspots", prepared)
    result.add_by_region_and_point("zscore", zscores, points)
    strongest = np.nan_to_num(np.abs(zscores)).argmax(axis=1)
    result.add_by_region("peak", zscores[np.arange(len(zscores)), strongest])
    result.add_by_region("trend", gi.trends(curves, zscores)[0])
    if not panel.is_one_map:
        result.add_by_region("lasting_zscore", field.lasting(curves)[1])
    if adaptive or plan.permutations:
        found = _test_regions(field, zscores, plan, alpha, adaptive=adaptive)
        _add_tests(result, field, found)
        marked = ~np.isin(found["history"], ["", "none"])
        clusters = gi.number_clusters(found["history"], marked, prepared.raw)
        result.add_labels_by_region("cluster_number", clusters, 0)
        if are_plain_values:
            _suggest_ranks(field, marked, alpha)
        if adaptive:
            result.add_labels_by_region("draws", found["draws"], 0)
            plan = replace(plan, permutations=int(found["draws"].max()))
    return result.build(plan, alpha=alpha, ranks=int(ranks))
