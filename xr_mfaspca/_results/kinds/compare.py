"""The result of `compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._results.kinds._kind import Kind
from xr_mfaspca._results.schema import SIGNS

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class Compare(Kind):
    allows_for_covariates = True
    overview = "modes.compare"
    leading = ("agreement", "pvalue_omnibus", "n_patterns", "moran", "eigenvalue", "observed")
    columns = ("eigenvalue", "cpve", "moran", "agreement")
    other_columns = ("pvalue_omnibus", "n_patterns")

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table, signs = super().summary(reader), np.take(SIGNS, reader["mode"] < 0)
        for name in [name for name in ("pvalue_omnibus", "n_patterns") if name in reader.result]:
            by_mode = reader[name].sel(sign=xr.DataArray(signs, dims="mode"))
            table[name] = by_mode.transpose(*reader["eigenvalue"].dims).values.ravel()
        return table

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader)
        return table[table.index.get_level_values("mode") == reader["mode"].values[0]]


KIND = Compare()
