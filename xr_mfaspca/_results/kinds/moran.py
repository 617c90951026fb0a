"""The result of `moran`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from xr_mfaspca._results.kinds._kind import Kind

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class Moran(Kind):
    settings, overview = ("alpha",), "moran.moran"
    allows_for_covariates = True
    leading = ("moran", "trace_mean", "pvalue_trace", "pvalue_simultaneous", "observed")
    columns = (
        "moran",
        "envelope_lower",
        "envelope_upper",
        "pvalue",
        "pvalue_simultaneous",
        "moran_lower",
        "moran_upper",
    )

    def findings(self, reader: ResultReader) -> list[str]:
        trace, mean = float(reader["trace"]), float(reader["trace_mean"])
        line = f"trace: {trace:.4g}; mean Moran's I: {mean:.4g}"
        if "pvalue_trace" in reader.result:
            line += f"; p: {float(reader['pvalue_trace']):.4g}"
        return [line, *super().findings(reader)]


KIND = Moran()
