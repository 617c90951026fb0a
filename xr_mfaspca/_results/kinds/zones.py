"""The result of `zones`."""

from __future__ import annotations

from typing import Any

import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._results.headline import runs
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader


class Zones(Kind):
    regional = True
    overview = "zones.zones"
    page = "zones"
    leading = ("label", "curves", "n_regions", "explained")
    columns = ("n_regions",)
    other_columns = ("label",)
    next_calls = ("plot.overview()", "explore()", "to_geodataframe()", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        count, rule = reader.result.attrs["n_zones"], reader.result.attrs["n_zones_rule"]
        share, modes = float(reader["explained"].to_series()[count]), runs(reader["mode"].values)
        line = f"{count} zones ({rule}) explain {share:.0%} of the scores of mode(s) {modes}"
        return [*super().findings(reader), line]

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table, scores = super().summary(reader), reader["scores"].transpose(..., "mode")
        table[[f"mode_{label}" for label in reader["mode"].values]] = scores.values
        return table

    def report_table(self, reader: ResultReader) -> pd.DataFrame:
        return self.summary(reader).iloc[:, :7]  # the sizes, and the leading modes

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        return {"label": reader.regions.gather(reader["label"])}
