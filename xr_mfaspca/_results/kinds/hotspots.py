"""The result of `hotspots`."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import pandas as pd

from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader


class Hotspots(Kind):
    regional = True
    overview = "hotspots.overview"
    page = "hotspots"
    allows_for_covariates = True
    leading = (
        "history",
        "spot",
        "first",
        "last",
        "pvalue_fdr",
        "pvalue",
        "zscore",
        "peak",
        "trend",
    )
    columns = (
        "peak",
        "history",
        "first",
        "last",
        "pvalue",
        "pvalue_fdr",
        "trend",
        "pvalue_trend",
        "pvalue_trend_fdr",
    )
    long_names: ClassVar[dict[str, str]] = {
        "history": "course of the hot or cold spots",
        "spot": "hot (1) or cold (-1) spot",
        "first": "first point with a spot",
        "last": "last point with a spot",
        "zscore": "Getis-Ord Gi*",
        "peak": "most extreme Gi*",
        "trend": "change of Gi* per unit of t",
        "pvalue_trend": "p-value of the trend",
        "pvalue_trend_fdr": "p-value of the trend, adjusted for the false discovery rate",
    }
    next_calls = ("plot.overview()", "explore()", "to_geodataframe()", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        result, alpha, lines = reader.result, reader.result.attrs["alpha"], super().findings(reader)
        if not {"history", "pvalue_trend_fdr", "trend"} <= set(result.data_vars):
            return lines
        counts = pd.Series(result["history"].values.ravel()).astype(str).value_counts()
        tested, marked = (
            counts.drop("", errors="ignore"),
            counts.drop(["", "none"], errors="ignore"),
        )
        trends = result["trend"].values[result["pvalue_trend_fdr"].values <= alpha]
        found = [
            f"at a false discovery rate of {alpha:g}: spots in {marked.sum():,} of "
            f"{tested.sum():,} regions",
            "histories: " + ", ".join(f"{count:,} {name}" for name, count in marked.items()),
            f"relative trends: {np.sum(trends > 0):,} rising, {np.sum(trends < 0):,} falling",
        ]
        if 2 * marked.sum() > tested.sum():
            found.insert(1, "the field is smooth, as most regions pass: go by peak and zscore")
        return [line for line in found if line != "histories: "] + lines

    def export_order(self, reader: ResultReader) -> Ints:
        """Put the regions with spots first, and within each group the strongest."""
        columns = self.by_region(reader)
        passed = columns.get("pvalue_fdr", 0 * columns["peak"]) <= reader.result.attrs["alpha"]
        return np.lexsort((-np.abs(columns["peak"]), ~passed))

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader).iloc[self.export_order(reader)]
        return table.drop(columns=["pvalue", "pvalue_trend"], errors="ignore")
