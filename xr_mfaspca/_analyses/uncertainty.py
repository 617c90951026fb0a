"""`uncertainty`: intervals for the modes, and how stable each is."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._errors import each_warning_once
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.expansion import split
from xr_mfaspca._preparation.options import IntervalOptions
from xr_mfaspca._results import stability
from xr_mfaspca._results.builder import ResultBuilder
from xr_mfaspca._results.reader import ResultReader


@each_warning_once()
def uncertainty(fit: xr.Dataset, intervals: IntervalOptions) -> xr.Dataset:
    reader = ResultReader.of(fit, "fit")
    reader.require_whole_curves()
    level, loadings = intervals.level, reader.loadings
    refits = stability.refit_without_each_block(reader, intervals.n_blocks)
    count = len(refits.loadings)
    lower, upper = refits.eigenvalue_interval(reader["eigenvalue"].values, level)
    result = ResultBuilder.extending(reader)
    result.add("eigenvalue_lower", lower, "mode")
    result.add("eigenvalue_upper", upper, "mode")
    result.add("stability", refits.stability, "mode")
    if (maps := stability.map_stability(reader)) is not None:
        result.add("map_stability", maps, "mode")
    # Per variable: the fit's eigenfunctions first, and then those of each refit.
    stacked = np.vstack([loadings.T, *refits.loadings])
    functions = [
        item.evaluate(part).reshape(1 + count, loadings.shape[1], -1)
        for item, part in split(stacked, reader.expansions)
    ]
    for name, side in (("eigenfunctions_lower", -1), ("eigenfunctions_upper", 1)):
        ends = [each[0] + side * jackknife.half_width(each[1:], level) for each in functions]
        result.add_by_variable_and_point(name, ends, "mode")
    return result.build(level=level, n_blocks=count)
