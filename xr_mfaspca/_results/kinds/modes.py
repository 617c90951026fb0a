"""The results that hold modes or factors: those of `fit`, `rotate`, `factors` and `compare`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._errors import InputError
from xr_mfaspca._results import mode_findings, wording
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import SIGNS
from xr_mfaspca._results.stability import STABLE, stability_of

_MAX_DESCRIBED = 3  # modes that get a sentence
_HEADERS = {
    "variance_share": "share of differences",
    "moran": "Moran's I",
    "pvalue": "p-value",
    "eigenvalue_lower": "from",
    "eigenvalue_upper": "to",
    "stability": "stability of curve",
    "map_stability": "stability of map",
    "closest_mode": "closest mode",
    "pvalue_omnibus": "p-value",
    "n_patterns": "patterns",
}
RANK_TESTS = ("pvalue_componentwise_holm", "pvalue_sequential_holm", "pvalue_moran")


class Components(Kind):
    """A result with a map of scores and a function of `t` for each mode or factor."""

    regional = True
    overview = "modes.overview"
    page = "components"
    in_overview = 3  # the most maps
    component_name = "Mode"
    maps = "scores"  # the variable with the maps
    share_of = "differences"  # the whole that `variance_share` is a share of
    functions = ("eigenfunctions", "Eigenfunction")  # the variable, and its axis label
    bar_height = ("eigenvalue", "Eigenvalue")  # the same, for the bars of the spectrum

    def map_label(self, reader: ResultReader) -> str:
        return "Score"

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        """Pick a positive component per pattern, `most` in all; a negative one only on evidence.

        In a smooth field all are significant, so pick the first mode and those that are distinct.
        """
        known = stability_of(reader)
        if reader.saturated and (known.known or known.separated):
            first, *others = mode_findings.leading_modes(reader)
            partner = [] if known.is_separated(first) else others[:1]  # it mixes with the first
            return list(dict.fromkeys([first, *partner, *filter(known.is_distinct, others)]))[:most]
        labels = sorted(reader[reader.component_dim].values.tolist(), key=abs)
        positive, negative = ([label for label in labels if sign * label > 0] for sign in (1, -1))
        counts = np.array([2, 0]) if reader.n_patterns is None else reader.n_patterns
        found = counts > 0 if reader.omnibus is None else reader.omnibus <= mode_findings.ALPHA
        local = negative[: int(found[1] or not positive)]
        if local and not found[0]:
            return negative[: np.clip(counts[1], 1, most)]
        return positive[: np.clip(counts[0], 1, most - len(local))] + local

    def describe_components(self, reader: ResultReader, most: int = _MAX_DESCRIBED) -> list[str]:
        """Describe the leading components, unless the user has cut their maps or curves away."""
        with suppress(InputError):
            return [
                mode_findings.describe_mode(reader, label, self.component_name, self.functions[0])
                for label in self.worth_reading(reader, most)
            ]
        return []

    def table_columns(self, reader: ResultReader) -> pd.DataFrame:
        """Return the columns of the table under the findings, with a row per component."""
        return self.summary(reader)

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        table, first = self.table_columns(reader), self.worth_reading(reader, _MAX_DESCRIBED)
        sizes = abs(reader[self.bar_height[0]].to_series())
        order = dict.fromkeys([*first, *sizes.sort_values(ascending=False, kind="stable").index])
        return table.loc[list(order)].rename(columns=_HEADERS)

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        dim, scores = reader.component_dim, reader.regions.gather(reader.array(self.maps))
        return {f"{dim}_{label}": scores[:, at] for at, label in enumerate(reader[dim].values)}


class Fit(Components):
    topic = "Spatial patterns in"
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

    def findings(self, reader: ResultReader) -> list[str]:
        if reader.spatial:
            answer = mode_findings.describe_tests(reader)
        else:
            answer = [
                "These classical principal components are ranked by variance, not by the map."
            ]
        return [
            *answer,
            *mode_findings.describe_mean_curve(reader),
            *self.describe_components(reader),
            *mode_findings.describe_stability(reader),
            *mode_findings.explain_large_moran(reader),
        ]

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table = super().summary(reader)
        if (omnibus := reader.omnibus) is not None:
            after = table.columns.get_loc("moran") + 1
            table.insert(after, "pvalue_omnibus", np.where(table.index > 0, *omnibus))
        return table

    def table_columns(self, reader: ResultReader) -> pd.DataFrame:
        wanted = ["variance_share", "moran", "eigenvalue", "eigenvalue_lower", "eigenvalue_upper"]
        table = pd.DataFrame(
            {name: reader[name].to_series() for name in wanted if name in reader.result}
        )
        known = stability_of(reader)
        for name, figures in (("stability", known.eigenfunctions), ("map_stability", known.maps)):
            if figures:
                table[name] = pd.Series(figures)
        return table


class Rotate(Components):
    topic = "Rotated patterns in"
    component_name = "Rotated mode"
    bar_height = ("variance_share", "Share of variance")
    leading = ("scores", "eigenfunctions", "variance_share", "moran", "observed", "retained")
    long_names: ClassVar[Mapping[str, str]] = {
        "rotation": "orthogonal matrix that turns the fit's modes into these"
    }
    in_overview = 6
    columns = ("variance_share", "variance", "moran")
    next_calls = ("plot.overview()", "explore()", "zones()", "reconstruct()", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        shares = reader["variance_share"]
        return [
            f"The fit's leading modes were rotated (by varimax) so that each map is large in few "
            f"places. Together, these {shares.size} hold {wording.percent(float(shares.sum()))} of "
            "the differences between regions.",
            "Each map shows departures from the mean curve of all regions. When one area is above "
            "it, "
            "others must be below it, and those may be no real pattern. Rotated modes have no "
            "test.",
            *mode_findings.describe_mean_curve(reader),
            *self.describe_components(reader, self.in_overview),
            *mode_findings.explain_large_moran(reader),
        ]

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        return reader["mode"].values.tolist()[:most]

    def table_columns(self, reader: ResultReader) -> pd.DataFrame:
        return self.summary(reader).filter(["variance_share", "moran"])


class Factors(Components):
    topic = "The number of spatial patterns in"
    component_name = "Factor"
    functions = ("patterns", "Pattern")
    bar_height = ("moran", "Moran's I")
    leading = ("n_significant", "pvalue", "moran", "scores", "patterns")
    columns = ("moran", "pvalue")

    def findings(self, reader: ResultReader) -> list[str]:
        if reader.n_patterns is None:
            return ["No test was run, so the factors describe the data but may be chance."]
        alike, unlike = reader.n_patterns.tolist()
        sentences = [
            f"Neighbours are alike in {wording.counted(alike, 'independent pattern')} and unlike "
            f"in {unlike or 'none'}, at a level of {reader.result.attrs['alpha']:g}.",
            "Unlike a mode, a pattern (or factor) counts however little variance it holds, so its "
            "map "
            "may differ from the modes'. The search covered "
            f"the {reader.n_searched} leading principal components.",
        ]
        if reader.saturated:
            sentences.append("Nearly all pass, as in any smooth field, so the count says little.")
        return sentences + self.describe_components(reader) if alike or unlike else sentences

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table = super().summary(reader)
        correlation = reader["correlation"].transpose("factor", "mode").values
        closest = np.abs(correlation).argmax(axis=1)
        table["closest_mode"] = reader["mode"].values[closest]
        table["correlation"] = correlation[np.arange(len(table)), closest]
        return table


class Compare(Kind):
    topic = "The choice of neighbours (spatial weights) for"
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

    def findings(self, reader: ResultReader) -> list[str]:
        agreement = reader["agreement"].transpose(..., "mode").to_pandas()
        if agreement.ndim != 2 or len(agreement) < 2:
            return ["There is only one definition of neighbours here, so nothing is compared."]
        least = agreement[[mode for mode in agreement if mode > 0] or list(agreement)].min()
        same = [int(mode) for mode in least.index if least[mode] >= STABLE]
        sentences = []
        if same:
            sentences.append(
                f"All {len(agreement)} definitions of neighbours give nearly the same map for "
                f"{wording.name_modes(same)} (correlation at least {least[same].min():.2f})."
            )
        for mode in [mode for mode in least.index if mode not in same][:_MAX_DESCRIBED]:
            sentences.append(
                f"The map of mode {mode} depends on the choice: under {agreement[mode].idxmin()} "
                f"it correlates only {least[mode]:.2f} with that under {agreement.index[0]}."
            )
        return sentences + self._describe_tests(reader)

    def _describe_tests(self, reader: ResultReader) -> list[str]:
        if "pvalue_omnibus" not in reader.result or "positive" not in reader["sign"].values:
            return []
        pvalues = reader["pvalue_omnibus"].sel(sign="positive").to_series()
        counts = reader["n_patterns"].sel(sign="positive").values
        passed = pvalues.index[pvalues <= mode_findings.ALPHA]
        if passed.empty:
            return ["Under none of them is there evidence that neighbours have similar curves."]
        under = "all of them" if passed.size == pvalues.size else wording.join_words(passed)
        span = " to ".join(dict.fromkeys(map(str, (counts.min(), counts.max()))))
        return [
            f"Neighbouring regions have similar curves (p ≤ {mode_findings.ALPHA}) under {under}. "
            f"The count of patterns is {span}."
        ]

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader).drop(columns=["eigenvalue", "cpve"]).rename(columns=_HEADERS)
        modes = table.index.get_level_values("mode")
        return table.iloc[np.lexsort((abs(modes), modes < 0))]
