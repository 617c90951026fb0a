"""`correlogram`: Moran's I by neighbour order or band of distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Number

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.moran import moran_tests, warn_if_long
from xr_mfaspca._analyses.pointwise import pointwise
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
from xr_mfaspca._math.weights import matrices as links_by
from xr_mfaspca._math.weights.matrices import lag_weights, scaled_links
from xr_mfaspca._math.weights.spaces import Space
from xr_mfaspca._math.weights.specs import Radial
from xr_mfaspca._preparation.options import CurveOptions, TestOptions, WeightsOptions
from xr_mfaspca._results import builder, schema

# The correlogram's test of the trace at each lag, by the quickest route to the same p-values.


def _point_by_point(
    lags: Sequence[ObservedPairs], weighting: RegionWeighting, plan: Plan, options: TestOptions
) -> list[Floats]:
    """Draw whole Moran curves, as gaps, the Gaussian null and very large maps need."""
    flops = sum(flops_from_values(lag.curves, lag.weights) for lag in lags) * plan.null.resamples
    warn_if_long(flops, lags[0].curves, plan)
    if plan.progress is None and engine.is_long(flops, plan):
        plan = replace(plan, progress=True)
    plans = (replace(plan, title=f"Lag {at + 1} of {len(lags)}") for at in range(len(lags)))
    return [
        moran_tests(lag, weighting, own, options)["pvalue_trace"]
        for lag, own in zip(lags, plans, strict=True)
    ]


def lag_tests(
    lags: Sequence[ObservedPairs], weighting: RegionWeighting, plan: Plan, options: TestOptions
) -> tuple[Floats, Ints]:
    """Return the p-values, and the number of draws that were made for each."""
    curves, null, count = lags[0].curves, plan.null(weighting), plan.permutations
    if curves.seen is not None or not null.resamples:
        return np.array(_point_by_point(lags, weighting, plan, options)), np.full(len(lags), count)
    length, links = curves.widths.sum(), [lag.weights for lag in lags]
    rows = curves.embedded(curves.widths[:, None] * lags[0].factors / length)
    means = np.array([lag.trace for lag in lags]) / length
    plain = not NullSampler(null, links[0]).recentres  # or else the exact moments are not known
    sides = out_of_reach(rows, links, means, count) if plain else np.zeros(len(lags))
    pvalues = Tally.one_sided(sides, count).pvalues(options.alternative)
    if left := np.flatnonzero(sides == 0).tolist():
        statistic = TraceStatistic(rows, [links[at] for at in left], means[left], null, count)
        if statistic.flops < sum(flops_from_values(curves, links[at]) for at in left):
            warn_if_long(statistic.flops, curves, plan)
            pvalues[left] = engine.run(statistic, plan).pvalues(options.alternative)
        else:
            pvalues[left] = _point_by_point([lags[at] for at in left], weighting, plan, options)
    return pvalues, np.where(sides == 0, count, 0)


# `correlogram`: Moran's I by neighbour order or band of distance.

DEFAULT_LAGS, MOST_LAGS = 5, 100_000
_NO_PAIRS = "No pair of regions falls in any band. Use wider edges, in km if there is a CRS."


def _is_weights(value: object) -> bool:
    """Tell weights in any form from a count or a list of edges, even a mistaken one."""
    if isinstance(value, str):
        return not value[:1].isdigit()
    if isinstance(value, Sequence) or hasattr(value, "ndim"):
        return getattr(value, "ndim", None) == 2 or np.array(value, dtype=object).ndim == 2
    return value is not None and not isinstance(value, Number)


def lags_and_weights(lags: object, weights: object) -> tuple[int | list[float], object]:
    """Check `lags`. The other analyses take weights first, so this one takes them there too."""
    if not _is_weights(lags):
        return _checked_lags(lags, weights), weights
    if weights is not None:
        raise InputError(
            "correlogram got weights twice. Give the number of lags first, as in "
            "correlogram(3, 'queen')."
        )
    return DEFAULT_LAGS, lags


def _checked_lags(lags: object, weights: object) -> int | list[float]:
    count = np.size(np.array(lags, dtype=object)) - 1
    if isinstance(lags, Integral) or np.ndim(np.array(lags, dtype=object)) != 1:
        lags = count = _checks.integer("lags", lags, least=1)
    if count > MOST_LAGS:
        raise InputError(
            f"lags asks for {count:,} lags, and the limit is {MOST_LAGS:,}. For one band up to a "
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
    weights_options: WeightsOptions,
    plan: Plan,
    test_options: TestOptions,
) -> xr.Dataset:
    if not isinstance(lags, int):  # an island has no partner up to the last edge
        weights_options = replace(weights_options, weights=_Bands(radius=lags[-1]))
    prepared, curves, attrs = pointwise(data, curve_options, weights_options, "correlogram")
    layout, regions = builder.layout_of(prepared), prepared.panel.regions
    lag = schema.free_name("lag", prepared.panel.data.dims)
    if isinstance(lags, int):
        each = links_by.by_order(prepared.raw, lags)
        coords = {lag: xr.Variable(lag, np.arange(1, lags + 1), {"long_name": "neighbour order"})}
    else:
        each = links_by.by_distance(regions.space(prepared.indices).distances, lags, prepared.raw)
        units = {} if regions.crs is None else {"units": "km"}
        coords = {
            lag: xr.Variable(lag, lags[1:], {"long_name": "distance, up to", **units}),
            "lag_from": xr.Variable(lag, lags[:-1], units),
        }
    count, region_weights = coords[lag].size, curves.region_weights
    moran, n_pairs = np.full((count, curves.n_points), np.nan), np.zeros(count, np.int32)
    means, pvalues = np.full((2, count), np.nan)
    draws, tested = np.zeros(count, np.int32), {}
    for index, links in enumerate(each):
        n_pairs[index] = (links + links.T).nnz // 2
        links = links if region_weights is None else scaled_links(links, region_weights)
        if not links.nnz:
            continue
        pairs = ObservedPairs(curves, lag_weights(links, region_weights))
        if pairs.defined.any():
            moran[index], means[index] = pairs.curve, pairs.trace / pairs.widths.sum()
            tested[index] = pairs
    if plan.permutations and (at := list(tested)):
        weighting = prepared.weighting.without_areas
        pvalues[at], draws[at] = lag_tests([*tested.values()], weighting, plan, test_options)
    if not n_pairs.any():
        raise InputError(_NO_PAIRS)
    domain = layout.variables[0]
    arrays = {
        "moran": xr.Variable((lag, *domain.dims), moran.reshape(count, *domain.shape)),
        "trace_mean": xr.Variable(lag, means),
        "pairs": xr.Variable(lag, n_pairs),
        "retained": builder.retained(prepared),
    }
    if plan.permutations:
        arrays |= {"pvalue_trace": xr.Variable(lag, pvalues), "draws": xr.Variable(lag, draws)}
    result = builder.assemble(
        prepared,
        layout,
        plan,
        "correlogram",
        arrays,
        coords,
        {"alternative": test_options.alternative, **attrs},
    )
    return result if isinstance(lags, int) else result.assign_attrs(weights="bands of distance")
