"""The result of `correlogram`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from xr_mfaspca._results.kinds._kind import Kind

if TYPE_CHECKING:
    pass


class Correlogram(Kind):
    overview = "lags.correlogram"
    allows_for_covariates = True
    leading = ("trace_mean", "pvalue_trace", "moran", "pairs", "observed")
    columns = ("trace_mean", "pvalue_trace", "pairs")


KIND = Correlogram()
