"""`uncertainty`: intervals for the modes, and how stable each is."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._math import jackknife
from xr_mfaspca._math.expansion import split
from xr_mfaspca._preparation.options import IntervalOptions
from xr_mfaspca._results import builder, stability
from xr_mfaspca._results.reader import ResultReader


def uncertainty(result: xr.Dataset, intervals: IntervalOptions) -> xr.Dataset:
    reader = ResultReader.of(result, "fit")
    reader.require_whole_curves()
    level, loadings = intervals.level, reader.loadings
    refits = stability.refits(reader, intervals.n_blocks)
    count = len(refits.loadings)
    lower, upper = refits.eigenvalue_interval(reader["eigenvalue"].values, level)
    arrays = {
        "eigenvalue_lower": xr.Variable("mode", lower),
        "eigenvalue_upper": xr.Variable("mode", upper),
        "stability": xr.Variable("mode", refits.stability),
    }
    if (maps := stability.of_maps(reader)) is not None:
        arrays["map_stability"] = xr.Variable("mode", maps)
    stacked = np.vstack([loadings.T, *refits.loadings])
    functions = [
        item.evaluate(part).reshape(1 + count, loadings.shape[1], -1)
        for item, part in split(stacked, reader.expansions)
    ]
    for name, side in (("eigenfunctions_lower", -1), ("eigenfunctions_upper", 1)):
        ends = [each[0] + side * jackknife.half_width(each[1:], level) for each in functions]
        arrays |= reader.layout.on_domains(name, ends, "mode")
    return builder.extended(reader, result.assign_attrs(level=level, n_blocks=count), arrays)
