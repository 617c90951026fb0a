"""The results of `moran`, `local_moran` and `correlogram`."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader


def few_observed(reader: ResultReader) -> list[str]:
    """Say if so few regions are observed at a point that Moran's I is some 0.02 or more too low.

    Its bias is a few times −1 / n, so gaps add to that on a small map.
    """
    if reader.result.attrs.get("gaps") != "skipped" or "observed" not in reader.result.data_vars:
        return []
    n = reader.layout.n_regions
    usual = n * float(reader["observed"].mean())
    line = f"about {usual:.0f} of {n} regions are observed at a point, which lowers Moran's I"
    return [line] if 1 / usual - 1 / n > 0.01 else []


class Moran(Kind):
    overview = "moran.moran"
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
        return [line, *super().findings(reader), *few_observed(reader)]


class LocalMoran(Kind):
    regional = True
    overview = "local_moran.overview"
    page = "clusters"
    allows_for_covariates = True
    leading = ("local_moran", "pvalue_fdr", "quadrant", "pvalue", "local_curve", "observed")
    columns = ("local_moran", "pvalue", "pvalue_fdr", "quadrant", "draws")
    next_calls = ("plot.overview()", "explore()", "to_geodataframe()", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        result, alpha, lines = reader.result, reader.result.attrs["alpha"], super().findings(reader)
        if not {"quadrant", "pvalue_fdr"} <= set(result):
            return lines
        passed = result["quadrant"].values[result["pvalue_fdr"].values <= alpha]
        counts = (f"{np.sum(passed == name):,} {name}" for name in ("HH", "LL", "HL", "LH"))
        return [f"at a false discovery rate of {alpha:g}: {', '.join(counts)}", *lines]


class Correlogram(Kind):
    overview = "moran.correlogram"
    allows_for_covariates = True
    leading = ("trace_mean", "pvalue_trace", "moran", "pairs", "observed")
    long_names: ClassVar = {"draws": "number of draws made; 0 where none could reach the trace"}
    columns = ("trace_mean", "pvalue_trace", "pairs")

    def findings(self, reader: ResultReader) -> list[str]:
        return [*super().findings(reader), *few_observed(reader)]
