"""`correlogram`: Moran's I by neighbour order or band of distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Number

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.moran import moran_tests, warn_if_long
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, each_warning_once
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan, Tally
from xr_mfaspca._math.permutation.kernels.cross_products import flops_from_values
from xr_mfaspca._math.permutation.moran import TraceStatistic, out_of_reach
from xr_mfaspca._math.permutation.nulls import NullSampler
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights import matrices as matrices
from xr_mfaspca._math.weights.matrices import lag_weights, scaled_links
from xr_mfaspca._math.weights.spaces import Space
from xr_mfaspca._math.weights.specs import Radial
from xr_mfaspca._preparation.options import BasisChoice, CurveOptions, TestOptions, WeightsOptions
from xr_mfaspca._preparation.pointwise import prepare_pointwise
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder

_DEFAULT_LAGS = 5
_MAX_LAGS = 100_000
_NO_PAIRS = "No pair of regions falls in any band. Use wider edges, in km if there is a CRS."

# The test of the trace at each lag


def _test_whole_curves(
    lags: Sequence[ObservedPairs], weighting: RegionWeighting, plan: Plan, options: TestOptions
) -> list[Floats]:
    """Test each lag as `moran` does. Gaps, the Gaussian null and very large maps need this."""
    flops = sum(flops_from_values(lag.curves, lag.weights) for lag in lags) * plan.null.resamples
    warn_if_long(flops, lags[0].curves, plan)
    if plan.progress is None and engine.is_long(flops, plan):
        plan = replace(plan, progress=True)
    plans = (replace(plan, title=f"Lag {at + 1} of {len(lags)}") for at in range(len(lags)))
    return [
        moran_tests(lag, weighting, own, options)["pvalue_trace"]
        for lag, own in zip(lags, plans, strict=True)
    ]


def _test_lags(
    lags: Sequence[ObservedPairs], weighting: RegionWeighting, plan: Plan, options: TestOptions
) -> tuple[Floats, Ints]:
    """Return the p-value of each lag's trace, and the number of draws that were made for it.

    A trace that no permutation could plausibly reach gets its p-value without any draw. For the
    other lags, the cheaper of two ways to the same p-values is taken.
    """
    curves = lags[0].curves
    null = plan.null(weighting)
    count = plan.permutations
    if curves.seen is not None or not null.resamples:
        return np.array(_test_whole_curves(lags, weighting, plan, options)), np.full(
            len(lags), count
        )
    length = curves.widths.sum()
    links = [lag.weights for lag in lags]
    rows = curves.embedded(curves.widths[:, None] * lags[0].factors / length)
    means = np.array([lag.trace for lag in lags]) / length
    plain = not NullSampler(null, links[0]).recentres  # or else the exact moments are not known
    sides = out_of_reach(rows, links, means, count) if plain else np.zeros(len(lags))
    pvalues = Tally.one_sided(sides, count).pvalues(options.alternative)
    if undecided := np.flatnonzero(sides == 0).tolist():
        statistic = TraceStatistic(
            rows, [links[at] for at in undecided], means[undecided], null, count
        )
        if statistic.flops < sum(flops_from_values(curves, links[at]) for at in undecided):
            warn_if_long(statistic.flops, curves, plan)
            pvalues[undecided] = engine.run(statistic, plan).pvalues(options.alternative)
        else:
            pvalues[undecided] = _test_whole_curves(
                [lags[at] for at in undecided], weighting, plan, options
            )
    return pvalues, np.where(sides == 0, count, 0)


# The argument `lags`


def _is_weights(value: object) -> bool:
    """Tell weights in any form from a count or a list of edges, even a mistaken one."""
    if isinstance(value, str):
        return not value[:1].isdigit()
    if isinstance(value, Sequence) or hasattr(value, "ndim"):
        return getattr(value, "ndim", None) == 2 or np.array(value, dtype=object).ndim == 2
    return value is not None and not isinstance(value, Number)


def check_lags_and_weights(lags: object, weights: object) -> tuple[int | list[float], object]:
    """Check `lags`. It may hold weights, since those are the other analyses' first argument."""
    if not _is_weights(lags):
        return _check_lags(lags, weights), weights
    if weights is not None:
        raise InputError(
            "correlogram got weights twice. Give the number of lags first, as in "
            "correlogram(3, 'queen')."
        )
    return _DEFAULT_LAGS, lags


def _check_lags(lags: object, weights: object) -> int | list[float]:
    count = np.size(np.array(lags, dtype=object)) - 1
    if isinstance(lags, Integral) or np.ndim(np.array(lags, dtype=object)) != 1:
        lags = count = _checks.integer("lags", lags, least=1)
    if count > _MAX_LAGS:
        raise InputError(
            f"lags asks for {count:,} lags, and the limit is {_MAX_LAGS:,}. For one band up to a "
            "distance, give its edges, as in lags=[0, 250]."
        )
    if isinstance(lags, int):
        return lags
    edges = [
        _checks.number("Each edge in lags", edge, zero=True)
        for edge in np.array(lags, dtype=object)
    ]
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError(
            "Band edges must be two or more rising numbers, as in lags=[0, 100, 250], not "
            f"{lags!r}."
        )
    if weights is not None:
        raise InputError(
            "Bands of distance make their own links. Leave weights out, or give lags as a number."
        )
    return edges


class _Bands(Radial):
    """The links of all the bands of distance together."""

    def _build(self, space: Space) -> Sparse:
        if not (links := super()._build(space)).nnz:
            raise InputError(_NO_PAIRS)
        return links


@each_warning_once()
def correlogram(
    data: Data,
    lags: int | list[float],
    curve_options: CurveOptions,
    basis: BasisChoice,
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
) -> xr.Dataset:
    if not isinstance(lags, int):  # an island has no partner up to the last edge
        weights_options = replace(weights_options, weights=_Bands(radius=lags[-1]))
    panel = builder.panel_for_result(data, curve_options, one_map=True)
    source = prepare_pointwise(panel, curve_options, basis, weights_options, "correlogram")
    prepared = source.prepared
    regions, curves = panel.regions, source.curves
    result = ResultBuilder.from_data("correlogram", prepared, source.expansion)
    attrs = {"alternative": test_options.alternative, **source.attrs}
    if isinstance(lags, int):
        n_lags = lags
        links_by_lag = matrices.by_order(prepared.raw, lags)
        lag = result.add_dimension("lag", np.arange(1, lags + 1), long_name="neighbour order")
    else:
        n_lags = len(lags) - 1
        distances = regions.space(prepared.indices).distances
        links_by_lag = matrices.by_distance(distances, lags, prepared.raw)
        units = {} if regions.crs is None else {"units": "km"}
        lag = result.add_dimension("lag", lags[1:], long_name="distance, up to", **units)
        result.add_coordinate("lag_from", lags[:-1], lag, **units)
        attrs["weights"] = "bands of distance"

    moran = np.full((n_lags, curves.n_points), np.nan)
    means = np.full(n_lags, np.nan)
    n_pairs = np.zeros(n_lags, np.int32)
    testable = {}
    for index, links in enumerate(links_by_lag):
        n_pairs[index] = (links + links.T).nnz // 2
        if curves.region_weights is not None:
            links = scaled_links(links, curves.region_weights)
        if not links.nnz:
            continue
        pairs = ObservedPairs(curves, lag_weights(links, curves.region_weights))
        if pairs.defined.any():
            moran[index] = pairs.curve
            means[index] = pairs.trace / pairs.widths.sum()
            testable[index] = pairs
    if not n_pairs.any():
        raise InputError(_NO_PAIRS)
    result.add_by_point("moran", moran, lag)
    result.add("trace_mean", means, lag)
    result.add("pairs", n_pairs, lag)
    result.add_by_variable("retained", source.expansion.retained)
    if plan.permutations:
        pvalues = np.full(n_lags, np.nan)
        draws = np.zeros(n_lags, np.int32)
        if at := list(testable):
            weighting = prepared.weighting.without_areas
            pvalues[at], draws[at] = _test_lags([*testable.values()], weighting, plan, test_options)
        result.add("pvalue_trace", pvalues, lag)
        result.add("draws", draws, lag)
    return result.build(plan, **attrs)
