"""The result of `local_moran`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xr_mfaspca._results.kinds._kind import Kind

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class LocalMoran(Kind):
    settings, regional, overview = ("alpha",), True, "local_moran.overview"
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

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        """List the strongest regions. Their integrals are left out: those depend on `t`'s unit."""
        table = self.summary(reader).nlargest(6, "local_moran")
        return table.filter(["quadrant", "pvalue_fdr"]) if "quadrant" in table else table


KIND = LocalMoran()
