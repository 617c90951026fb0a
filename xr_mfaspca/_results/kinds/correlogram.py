"""The result of `correlogram`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from xr_mfaspca._results.kinds._kind import Kind
from xr_mfaspca._results.kinds.moran import few_observed

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class Correlogram(Kind):
    overview = "moran.correlogram"
    allows_for_covariates = True
    leading = ("trace_mean", "pvalue_trace", "moran", "pairs", "observed")
    long_names: ClassVar = {"draws": "number of draws made; 0 where none could reach the trace"}
    columns = ("trace_mean", "pvalue_trace", "pairs")

    def findings(self, reader: ResultReader) -> list[str]:
        return [*super().findings(reader), *few_observed(reader)]


KIND = Correlogram()
