"""`hotspots`: where and when a neighbourhood is high or low, beyond chance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.local_moran import warn_if_too_few
from xr_mfaspca._conventions import netcdf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, each_warning_once, listing, quote, warn
from xr_mfaspca._math import hotspots as gi
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.hotspots import LARGEST, TREND, NullDraws
from xr_mfaspca._math.permutation.local_moran import adjust_for_fdr
from xr_mfaspca._math.permutation.unequal_variances import warn_if_weights_hide_patterns
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.options import CurveOptions, TestOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared, prepare
from xr_mfaspca._preparation.pointwise import MAX_UNSMOOTHED_VALUES
from xr_mfaspca._regions.links import WIDE
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder

_MAX_RELATIVE_NOISE = 1.15  # of a neighbourhood, compared with the whole map
_MAX_NOISE_PEAK = 10  # in the region's usual steps of Gi*; a higher peak is not noise
_MAX_DOUBTFUL_SHARE = 1 / 3  # of the regions that have spots
_FOR_RATES = "For rates, analyse (rate - overall rate) * population ** 0.5 instead."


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
    return gi.standardise(values, shares, t, widths), points


def _remedy_for_noise(prepared: Prepared) -> str:
    """Say how to give all regions the same noise.

    Standardized anomalies would also remove each region's mean, and with it every lasting spot.
    So they are advised only to users who have asked for anomalies.
    """
    if (anomalies := prepared.options.anomalies) is not None:
        if anomalies.standardize:
            return "Treat those spots with caution."
        return "To judge each region by its own spread, add standardize=True to the anomalies."
    regions, (t,) = prepared.panel.regions, prepared.panel.variables[0].dims
    return (
        f"{_FOR_RATES} For other data, divide each "
        "difference from the mean of the map by the standard deviation of its region, as in "
        f"(data - data.mean({list(regions.dims)})) / data.std({t!r}). "
        "Neither removes a real, lasting spot."
    )


def _report_noise(
    field: ObservedCurves,
    weights: Sparse,
    zscores: Floats,
    passed: Ints,
    critical: Floats,
    remedy: str,
) -> None:
    """Warn if many regions pass by no more than their neighbourhood's extra noise."""
    noisiness = gi.relative_noise(field, weights)[passed]
    largest = np.nanmax(np.abs(zscores[passed]), axis=1)
    steps = np.ma.median(np.ma.masked_invalid(np.abs(np.diff(zscores[passed]))), axis=1).filled(0)
    doubtful = (noisiness > np.maximum(_MAX_RELATIVE_NOISE, largest / critical)) & (
        largest < _MAX_NOISE_PEAK * steps
    )
    if doubtful.any() and doubtful.mean() >= _MAX_DOUBTFUL_SHARE:
        warn(
            f"{doubtful.sum():,} of the {passed.size:,} regions with spots lie where the curves "
            "are noisier than elsewhere, as rates of small populations are, and that alone could "
            f"make those spots. {remedy}"
        )


def _test_regions(
    prepared: Prepared,
    field: ObservedCurves,
    weights: Sparse,
    zscores: Floats,
    plan: Plan,
    alpha: float,
    *,
    adaptive: bool,
) -> tuple[dict[str, Floats], Ints]:
    """Return the p-values and draws per region, and the spots: 1 for hot and -1 for cold."""
    observed = gi.statistics(field, zscores)
    null = NullDraws(field, weights, plan)
    observed[np.diff(weights.indptr) == 1] = np.nan  # an island has no neighbourhood to test
    found: dict[str, Any] = {}
    for name, test in (("pvalue_trend", TREND), ("pvalue", LARGEST)):
        found[name], found["draws"] = null.pvalues(
            observed[:, test], test, alpha if adaptive else None
        )
        found[f"{name}_fdr"] = adjust_for_fdr(found[name])
    if not adaptive:
        warn_if_too_few(found["pvalue"], plan, TestOptions("greater", alpha))
    passed = np.flatnonzero(found["pvalue_fdr"] <= alpha)
    spots = np.zeros(zscores.shape, np.int8)
    if passed.size:
        level = alpha * passed.size / np.sum(~np.isnan(found["pvalue"]))
        # A region's test may have stopped early, on fewer draws than the critical value uses.
        # Its peak is significant all the same, so the critical value must not exceed it.
        largest = observed[passed, LARGEST]
        critical = np.minimum(null.critical_values(passed, level), largest)
        beyond = np.abs(zscores[passed]) >= critical[:, None]
        spots[passed] = np.where(beyond, np.sign(zscores[passed]), 0)
        _report_noise(field, weights, zscores, passed, critical, _remedy_for_noise(prepared))
    else:
        remedy = f"Leave region_weights out. {_FOR_RATES}"
        warn_if_weights_hide_patterns(field.coefficients[0], prepared.weighting.in_mean, remedy)
    return found, spots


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
    panel = builder.panel_for_result(data, curve_options)
    _check_shape(panel)
    weights_options = replace(weights_options, uses_diagonal=True)
    if weights_options.weights is None:
        weights_options = replace(weights_options, weights=WIDE)
    prepared = prepare(panel, curve_options, weights_options)
    diagnostics.check_for_curves(prepared)
    field, points = _standardised_curves(prepared, ranks=ranks)
    assert prepared.weights is not None
    weights = gi.neighbourhoods(prepared.raw, prepared.weights.diagonal, prepared.weighting)
    zscores = gi.gi_star(field, weights)
    if prepared.weighting.residual_space is not None:
        zscores *= gi.covariate_factors(weights, prepared.weighting)[:, None]

    result = ResultBuilder.from_data("hotspots", prepared)
    result.add_by_region_and_point("zscore", zscores, points)
    strongest = np.nan_to_num(np.abs(zscores)).argmax(axis=1)
    result.add_by_region("peak", zscores[np.arange(len(zscores)), strongest])
    result.add_by_region("trend", gi.trends(field, zscores)[0])
    if adaptive or plan.permutations:
        found, spots = _test_regions(
            prepared, field, weights, zscores, plan, alpha, adaptive=adaptive
        )
        draws = found.pop("draws")
        for name, pvalues in found.items():
            result.add_by_region(name, pvalues)
        result.add_by_region_and_point("spot", spots, points, missing=0)
        history = np.where(np.isnan(found["pvalue"]), "", gi.histories(spots, ~np.isnan(zscores)))
        result.add_labels_by_region("history", history, "")
        regions = panel.regions
        is_spot = result.arrays["spot"].values.reshape(regions.size, -1) != 0
        for name, at in zip(("first", "last"), gi.first_and_last(is_spot), strict=True):
            labels = _labels_at(panel, at, is_spot.any(axis=1))
            result.add(name, labels.reshape(regions.shape), *regions.dims)
        if adaptive:
            result.add_labels_by_region("draws", draws, 0)
            plan = replace(plan, permutations=int(draws.max()))
    return result.build(plan, alpha=alpha, ranks=int(ranks))
