"""The result of `fit`, `stpca` and `fpca`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from xr_mfaspca._results import headline
from xr_mfaspca._results.kinds._components import Components

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


RANK_TESTS = ("pvalue_componentwise_holm", "pvalue_sequential_holm", "pvalue_moran")
_NOT_REPORTED = ["pve_absolute", "pvalue_omnibus", "pvalue_componentwise", "pvalue_sequential"]


class Fit(Components):
    allows_for_covariates = True
    settings = ("method",)
    leading = (
        "pvalue_omnibus",
        "n_patterns",
        "scores",
        "eigenfunctions",
        "eigenvalue",
        "variance_share",
        "moran",
        "stability",
        "map_stability",
        "observed",
        "retained",
    )
    columns = (
        "eigenvalue",
        "pve",
        "cpve",
        "pve_absolute",
        "variance",
        "moran",
        "pvalue_componentwise",
        "pvalue_componentwise_holm",
        "pvalue_sequential",
        "pvalue_sequential_holm",
        "pvalue_moran",
        "eigenvalue_lower",
        "eigenvalue_upper",
        "stability",
    )
    next_calls = (
        "plot.overview()",
        "explore()",
        "uncertainty()",
        "rotate(n)",
        "zones()",
        "summary()",
    )

    def title(self, reader: ResultReader) -> str:
        return reader.result.attrs["method"]

    def findings(self, reader: ResultReader) -> list[str]:
        found, unstable = super().findings(reader), reader.unstable
        leading = [label for label in headline.leading_modes(reader) if label in unstable]
        if leading:
            after = found.index(headline.stable_modes(reader)) + 1
            found.insert(after, f"unstable modes: {headline.runs(leading)}")
        return found

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table = super().summary(reader)
        if (omnibus := reader.omnibus) is not None:
            after = table.columns.get_loc("moran") + 1
            table.insert(after, "pvalue_omnibus", omnibus[(table.index < 0) * 1])
        return table

    def report_table(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader).drop(columns=_NOT_REPORTED, errors="ignore")
        if "variance_share" in reader.result.data_vars:
            after = table.columns.get_loc("variance") + 1
            table.insert(after, "variance_share", reader["variance_share"].values)
        known = reader.stability
        for name, figures in (("stability", known.eigenfunctions), ("map_stability", known.maps)):
            if figures:
                table[name] = pd.Series(figures)
        return table

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        wanted = ["eigenvalue", "variance_share", "moran", "stability", "map_stability"]
        return super().short_table(reader).filter(wanted)


KIND = Fit()
