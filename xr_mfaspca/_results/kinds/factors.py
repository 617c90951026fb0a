"""The result of `factors`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xr_mfaspca._results.kinds._components import Components

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class Factors(Components):
    settings = ("method", "alpha")
    leading = ("n_significant", "pvalue", "moran", "scores", "patterns")
    columns = ("moran", "pvalue")
    component_dim, count = "factor", "n_significant"

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table = super().summary(reader)
        correlation = reader["correlation"].transpose("factor", "mode").values
        closest = np.abs(correlation).argmax(axis=1)
        table["closest_mode"] = reader["mode"].values[closest]
        table["correlation"] = correlation[np.arange(len(table)), closest]
        return table

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table.head(most)


KIND = Factors()
