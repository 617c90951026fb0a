"""The result of `hotspots`."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.hotspots import first_and_last
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.kinds.local_moran import (
    adjusted_pvalues,
    is_smooth,
    name_false_discovery_rate,
    name_neighbourhood,
)
from xr_mfaspca._results.kinds.moran import domain_is_cut, require_dims
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import (
    at_point,
    counted,
    name_regions,
    point_labels,
    region_names,
    region_noun,
)

# Each history, and what it means. The page and the plots number the classes in this order.
HISTORIES = {
    "persistent hot": "hot for at least two thirds of the record",
    "emerging hot": "hot near the end but not the start",
    "fading hot": "hot near the start but not the end",
    "hot episode": "hot at times",
    "persistent cold": "cold for at least two thirds of the record",
    "emerging cold": "cold near the end but not the start",
    "fading cold": "cold near the start but not the end",
    "cold episode": "cold at times",
    "alternating": "hot at some times and cold at others",
    "none": "",
    "not tested": "",
}
_MAX_ALTERNATING = 0.2  # of the regions


def history_numbers(reader: ResultReader) -> Floats:
    """Return each region's index in HISTORIES, or NaN if it took no part."""
    history, peak = (reader.regions.gather(reader[name]) for name in ("history", "peak"))
    count = len(HISTORIES)
    numbers = np.select([history == name for name in HISTORIES], range(count), count - 1)
    return np.where(np.isnan(peak), np.nan, numbers)


def peak_has_sign(reader: ResultReader) -> bool:
    """Whether the sign of `peak` is worth showing. Where many regions alternate, it is chance."""
    alternating = np.sum(reader.result.get("history") == "alternating")
    return bool(alternating <= _MAX_ALTERNATING * reader.layout.n_regions)


def region_curves(reader: ResultReader, name: str) -> NDArray[Any]:
    """Return `zscore` or `spot` as regions by points."""
    dims = [*reader.regions.dims, *reader.layout.variables[0].dims]
    return require_dims(reader[name], dims).values.reshape(reader.regions.size, -1)


def _count_spots(reader: ResultReader) -> str:
    if "history" not in reader.result.data_vars:
        return "No test was run, so the hottest and coldest places may be chance."
    pvalues, alpha = adjusted_pvalues(reader), reader.result.attrs["alpha"]
    passed, rate = np.sum(pvalues <= alpha), name_false_discovery_rate(alpha)
    regions = counted(int(np.sum(~np.isnan(pvalues))), region_noun(reader))
    if not passed:
        return f"No hot or cold spot was found in any of the {regions} ({rate})."
    if is_smooth(pvalues, alpha):
        return (
            f"There are spots in {passed:,} of {regions} ({rate}). That many means that the field "
            "is smooth, so only the strongest spots stand out."
        )
    return f"There are hot or cold spots in {passed:,} of {regions} ({rate})."


def _extremes(reader: ResultReader) -> list[str]:
    """Name the place and time of the highest and the lowest Gi*: among the spots, if tested."""
    zscores, tested = region_curves(reader, "zscore"), "spot" in reader.result.data_vars
    signs = region_curves(reader, "spot") if tested else np.sign(zscores)
    item, sentences = reader.layout.variables[0], []
    for sign, word, extreme in ((1, "hot", "hottest"), (-1, "cold", "coldest")):
        if (marked := np.flatnonzero(signs == sign)).size:
            at = marked[np.argmax(sign * zscores.ravel()[marked])]
            region, point = divmod(int(at), zscores.shape[1])
            (name,) = region_names(reader, np.array([region]))
            start = f"The strongest {word} spot" if tested else f"The {extreme} place"
            sentences.append(f"{start} is around {name} {at_point(reader, item, point)}.")
    return sentences


def _histories(reader: ResultReader, order: Ints) -> list[str]:
    history = reader.regions.gather(reader["history"])[order]
    return [
        f"{name.capitalize()} ({meaning}), {counted(members.size, region_noun(reader))}: "
        f"{name_regions(reader, members, 3)}."
        for name, meaning in HISTORIES.items()
        if meaning and (members := order[history == name]).size
    ]


def _trends(reader: ResultReader) -> list[str]:
    if not {"trend", "pvalue_trend_fdr"} <= set(reader.result.data_vars):
        return []
    trends, pvalues = (reader.regions.gather(reader[key]) for key in ("trend", "pvalue_trend_fdr"))
    order = np.argsort(-np.abs(trends), kind="stable")
    order = order[pvalues[order] <= reader.result.attrs["alpha"]]
    parts = [
        f"{verb} around {counted(members.size, region_noun(reader))} "
        f"({name_regions(reader, members, 2)})"
        for verb, sign in (("rise", 1), ("fall", -1))
        if (members := order[sign * trends[order] > 0]).size
    ]
    line = f"Over time, relative to the whole map, values significantly {' and '.join(parts)}."
    return [line] if parts else []


def _meaning_of_hot(reader: ResultReader) -> str:
    attrs = reader.result.attrs
    values = "anomalies" if attrs.get("anomalies", "None") != "None" else "values"
    values = f"ranks of the {values}" if attrs.get("ranks") else values
    return (
        f"Hot means high and cold means low: the {values} of a region and its neighbours together, "
        "against the map's mean at that time. Gi* is that difference in standard errors."
    )


class Hotspots(Kind):
    topic = "Hot and cold spots in"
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
        sentences = [_count_spots(reader), _meaning_of_hot(reader), *_extremes(reader)]
        smooth = is_smooth(adjusted_pvalues(reader), reader.result.attrs["alpha"])
        if "history" in reader.result.data_vars and not smooth:
            sentences += _histories(reader, self.export_order(reader))
        sentences += _trends(reader)
        if domain_is_cut(reader):
            sentences.append("The counts, histories and trends are those of the whole record.")
        sentences.append(
            f"{name_neighbourhood(reader)}. local_moran() tests whole curves, by default with "
            "fewer neighbours and 999 draws, so it can mark other regions."
        )
        return sentences

    def export_order(self, reader: ResultReader) -> Ints:
        """Put the regions with spots first, and within each group the strongest."""
        columns = self.by_region(reader)
        passed = columns.get("pvalue_fdr", 0 * columns["peak"]) <= reader.result.attrs["alpha"]
        return np.lexsort((-np.abs(columns["peak"]), ~passed))

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """List the regions with spots, or all regions if none has any."""
        peak, pvalues = reader.regions.gather(reader["peak"]), adjusted_pvalues(reader)
        passed, order = pvalues <= reader.result.attrs["alpha"], self.export_order(reader)
        order = order[(passed if passed.any() else ~np.isnan(peak))[order]]
        table = pd.DataFrame({"most extreme Gi*": peak[order]}, region_names(reader, order))
        if passed.any():
            labels = np.array([*point_labels(reader, reader.layout.variables[0].dims[0]), ""])
            spots = region_curves(reader, "spot")[order] != 0
            table["history"] = reader.regions.gather(reader["history"])[order]
            for name, at in zip(("first", "last"), first_and_last(spots), strict=True):
                table[f"{name} spot"] = labels[np.where(spots.any(axis=1), at, -1)]
            table["points with a spot"] = spots.sum(axis=1)
        if "pvalue_fdr" in reader.result:
            table["adjusted p"] = pvalues[order]
        return table
