"""The results that hold modes or factors: those of `fit`, `rotate`, `factors` and `compare`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._results import headline
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import SIGNS
from xr_mfaspca._results.stability import stability_of


class Components(Kind):
    """A result with a map of scores and a function of `t` for each mode or factor."""

    regional = True
    overview = "modes.overview"
    page = "components"
    in_overview = 3  # the most maps
    component_name = "Mode"
    functions = ("eigenfunctions", "Eigenfunction")  # the variable, and its axis label
    bar_height = ("eigenvalue", "Eigenvalue")  # the same, for the bars of the spectrum

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        """Pick a global component per pattern, `most` in all; and a local one only on evidence.

        Where the tests are saturated they cannot choose, so pick the first mode and stable ones.
        """
        if reader.saturated and stability_of(reader).known:
            first, *others = headline.leading_modes(reader)
            return [first, *filter(stability_of(reader).holding, others)][:most]
        labels = sorted(reader[reader.component_dim].values.tolist(), key=abs)
        positive, negative = ([label for label in labels if sign * label > 0] for sign in (1, -1))
        counts = np.array([2, 0]) if reader.n_patterns is None else reader.n_patterns
        found = counts > 0 if reader.omnibus is None else (counts > 0) | (reader.omnibus <= 0.05)
        local = negative[: int(found[1] or not positive)]
        if local and not found[0]:
            return negative[: np.clip(counts[1], 1, most)]
        return positive[: np.clip(counts[0], 1, most - len(local))] + local

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table[np.abs(table.index) <= most // 6]

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        return self.report_table(reader).loc[self.worth_reading(reader, 5)]

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        dim, scores = reader.component_dim, reader.regions.gather(reader["scores"])
        return {f"{dim}_{label}": scores[:, at] for at, label in enumerate(reader[dim].values)}


RANK_TESTS = ("pvalue_componentwise_holm", "pvalue_sequential_holm", "pvalue_moran")
_NOT_REPORTED = ["pve_absolute", "pvalue_omnibus", "pvalue_componentwise", "pvalue_sequential"]


class Fit(Components):
    allows_for_covariates = True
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
        found = super().findings(reader)
        leading = list(filter(stability_of(reader).is_unstable, headline.leading_modes(reader)))
        if leading:
            after = found.index(headline.stable_modes(reader)) + 1
            found.insert(after, f"unstable modes: {headline.runs(leading)}")
        return found

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table = super().summary(reader)
        if (omnibus := reader.omnibus) is not None:
            after = table.columns.get_loc("moran") + 1
            table.insert(after, "pvalue_omnibus", np.where(table.index > 0, *omnibus))
        return table

    def report_table(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader).drop(columns=_NOT_REPORTED, errors="ignore")
        if "variance_share" in reader.result.data_vars:
            after = table.columns.get_loc("variance") + 1
            table.insert(after, "variance_share", reader["variance_share"].values)
        known = stability_of(reader)
        for name, figures in (("stability", known.eigenfunctions), ("map_stability", known.maps)):
            if figures:
                table[name] = pd.Series(figures)
        return table

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        wanted = ["eigenvalue", "variance_share", "moran", "stability", "map_stability"]
        return super().short_table(reader).filter(wanted)


class Rotate(Components):
    component_name = "Rotated mode"
    bar_height = ("variance_share", "Share of variance")
    leading = ("scores", "eigenfunctions", "variance_share", "moran", "observed", "retained")
    long_names: ClassVar[Mapping[str, str]] = {
        "rotation": "orthogonal matrix that turns the fit's modes into these"
    }
    in_overview = 6
    columns = ("variance_share", "variance", "moran")
    next_calls = ("plot.overview()", "explore()", "zones()", "reconstruct()", "summary()")

    def title(self, reader: ResultReader) -> str:
        return f"{reader.result.attrs['method']}, rotated"

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        return reader["mode"].values.tolist()[:most]

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table.head(most)

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        return self.summary(reader).filter(["variance_share", "moran"]).head(10)


class Factors(Components):
    component_name = "Factor"
    functions = ("patterns", "Pattern")
    bar_height = ("moran", "Moran's I")
    leading = ("n_significant", "pvalue", "moran", "scores", "patterns")
    columns = ("moran", "pvalue")

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table = super().summary(reader)
        correlation = reader["correlation"].transpose("factor", "mode").values
        closest = np.abs(correlation).argmax(axis=1)
        table["closest_mode"] = reader["mode"].values[closest]
        table["correlation"] = correlation[np.arange(len(table)), closest]
        return table

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table.head(most)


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
