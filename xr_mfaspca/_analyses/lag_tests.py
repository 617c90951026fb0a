"""The correlogram's test of the trace at each lag, by the quickest route to the same p-values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xr_mfaspca._analyses.moran import moran_tests, warn_if_long
from xr_mfaspca._analyses.options import TestOptions
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.observed_pairs import ObservedPairs
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.cross_products import flops_from_values
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import Dealing
from xr_mfaspca._math.permutation.tally import Tally
from xr_mfaspca._math.permutation.traces import TraceStatistic, out_of_reach
from xr_mfaspca._math.region_weighting import RegionWeighting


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
    plain = not Dealing(null, links[0]).recentres  # or else the exact moments are not known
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
