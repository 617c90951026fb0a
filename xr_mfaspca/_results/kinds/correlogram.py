"""The result of `correlogram`."""

from __future__ import annotations

from typing import ClassVar

from xr_mfaspca._results.kinds._kind import Kind


class Correlogram(Kind):
    overview = "lags.correlogram"
    allows_for_covariates = True
    leading = ("trace_mean", "pvalue_trace", "moran", "pairs", "observed")
    long_names: ClassVar = {"draws": "number of draws made; 0 where none could reach the trace"}
    columns = ("trace_mean", "pvalue_trace", "pairs")


KIND = Correlogram()
