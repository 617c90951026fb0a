"""The result of `hotspots`."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc

from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.hotspots import first_and_last
from xr_mfaspca._preparation.counts import has_counts
from xr_mfaspca._results.clusters import Cluster, counts_of, describe_counts, find_clusters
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
    is_one_map,
    name_regions,
    point_labels,
    region_names,
    region_noun,
)

# Each history, and what it means. The page and the plots number the classes in this order.
HISTORIES = {
    "persistent hot": "hot over the whole record, with no significant change",
    "emerging hot": "with a significant rise",
    "fading hot": "with a significant fall",
    "hot episode": "significantly hotter at some times than at others",
    "hot": "with too little evidence to say whether it lasts or changes",
    "persistent cold": "cold over the whole record, with no significant change",
    "emerging cold": "with a significant fall",
    "fading cold": "with a significant rise",
    "cold episode": "significantly colder at some times than at others",
    "cold": "with too little evidence to say whether it lasts or changes",
    "alternating": "hot at some times and cold at others",
    "none": "",
    "not tested": "",
}
_MAX_ALTERNATING = 0.2  # of the regions
_MIN_EXPECTED = 5  # cases in a region, for Pearson's chi-squared test
_CLEAR_LEVEL = 0.001  # of that test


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


def has_spots(reader: ResultReader) -> Bools:
    """Mark the regions that pass either test: at a single point, or over the whole record."""
    passed = adjusted_pvalues(reader) <= reader.result.attrs["alpha"]
    if "lasting" in reader.result.data_vars:
        passed |= np.abs(reader.regions.gather(reader["lasting"])) > 0
    return passed


def _strongest_first(reader: ResultReader) -> Ints:
    """Put the regions with spots first, and order each group by its largest Gi* of either kind."""
    names = {"peak", "lasting_zscore"} & set(reader.result.data_vars) | {"peak"}
    sizes = np.fmax.reduce([np.abs(reader.regions.gather(reader[name])) for name in names])
    return np.lexsort((-sizes, ~has_spots(reader)))


def _count_spots(reader: ResultReader) -> str:
    if "history" not in reader.result.data_vars:
        return "No test was run, so the hottest and coldest places may be chance."
    pvalues, alpha = adjusted_pvalues(reader), reader.result.attrs["alpha"]
    passed, rate = np.sum(pvalues <= alpha), name_false_discovery_rate(alpha)
    regions = counted(int(np.sum(~np.isnan(pvalues))), region_noun(reader))
    if not has_spots(reader).any():
        return (
            f"No hot or cold spot was found in any of the {regions} ({rate}). Single regions may "
            "still differ, and the map may have a pattern as a whole, which moran() tests."
        )
    if is_smooth(pvalues, alpha):
        return (
            f"There are spots in {passed:,} of {regions} ({rate}). That many means that the field "
            "is smooth, so only the strongest spots stand out."
        )
    total = f"There are hot or cold spots in {has_spots(reader).sum():,} of {regions}"
    if "lasting" not in reader.result.data_vars or reader["pvalue_lasting"].isnull().all():
        return f"{total} ({rate})."
    lasting = int(np.sum(abs(reader["lasting"]) > 0))
    return (
        f"{total}: {lasting or 'none'} on average over the whole record, and {passed or 'none'} "
        f"at single times ({rate} for each)."
    )


def _unequal_risks(reader: ResultReader) -> list[str]:
    """Say if regions differ beyond Poisson noise: "no spot" is easily read as "one risk"."""
    if (counts := counts_of(reader)) is None:
        return []
    observed, expected = (np.nansum(each, axis=1) for each in counts)
    regions = np.flatnonzero(expected >= _MIN_EXPECTED)
    observed, expected = observed[regions], expected[regions]
    if regions.size < 2:
        return []
    residuals = (observed - expected) / np.sqrt(expected)
    if chdtrc(regions.size, residuals @ residuals) > _CLEAR_LEVEL:
        return []
    ends = np.array([residuals.argmax(), residuals.argmin()])
    high, low = (
        f"{name} ({observed[at]:,.0f} against {expected[at]:,.0f})"
        for name, at in zip(region_names(reader, regions[ends]), ends, strict=True)
    )
    return [
        "The regions' totals do differ from the expected ones by more than Poisson noise, most "
        f"clearly in {high} and {low}. A spot must stand out among such differences."
    ]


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
            when = "" if is_one_map(reader) else f" {at_point(reader, item, point)}"
            if np.any(reader.result.get("lasting", 0)):
                start += " at a single time"
            sentences.append(f"{start} is around {name}{when}.")
    return sentences


def _histories(reader: ResultReader, order: Ints) -> list[str]:
    history = reader.regions.gather(reader["history"])[order]
    are_tested = "pvalue_change" in reader.result.data_vars
    sentences = [
        f"{name.capitalize()}{f' ({meaning})' if are_tested else ''}, "
        f"{counted(members.size, region_noun(reader))}: {name_regions(reader, members, 3)}."
        for name, meaning in HISTORIES.items()
        if meaning and (members := order[history == name]).size
    ]
    if sentences and reader.result.attrs["mfaspca_format"] < 4:
        sentences.append(
            "An earlier release named these histories without a test of change, and often called "
            "a steady spot emerging, fading or an episode. Run hotspots() again."
        )
    return sentences


def _trends(reader: ResultReader) -> list[str]:
    if not {"trend", "pvalue_trend_fdr"} <= set(reader.result.data_vars):
        return []
    trends, pvalues = (reader.regions.gather(reader[key]) for key in ("trend", "pvalue_trend_fdr"))
    if has_counts(reader.result) and "pvalue_change" in reader.result:  # scores grow with counts
        pvalues = np.maximum(pvalues, reader.regions.gather(reader["pvalue_change"]))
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
    values = "scores" if values == "values" and has_counts(reader.result) else values
    when = "" if is_one_map(reader) else " at that time"
    values = f"ranks of the {values}" if attrs.get("ranks") else values
    return (
        f"Hot means high and cold means low: the {values} of a region and its neighbours together, "
        f"against the map's mean{when}. Gi* is that difference in standard errors."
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
        "lasting",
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
        "lasting",
        "lasting_zscore",
        "pvalue_lasting",
        "pvalue_lasting_fdr",
        "pvalue_change",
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
        "lasting": "hot (1) or cold (-1) on average over the whole record",
        "lasting_zscore": "Gi* of the regions' means over t",
        "pvalue_lasting": "p-value of a lasting spot",
        "pvalue_lasting_fdr": "p-value of a lasting spot, adjusted for the false discovery rate",
        "pvalue_change": "p-value of any change along t",
        "cluster_number": "row of clusters(), or 0",
    }
    next_calls = ("plot.overview()", "clusters()", "explore()", "to_geodataframe()", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        sentences = [_count_spots(reader)]
        smooth = is_smooth(adjusted_pvalues(reader), reader.result.attrs["alpha"])
        if "history" in reader.result.data_vars and not has_spots(reader).any():
            sentences += _unequal_risks(reader)
        if "history" in reader.result.data_vars and not smooth:
            sentences += _histories(reader, _strongest_first(reader))
        if "cluster_number" in reader.result.data_vars and not domain_is_cut(reader):
            sentences += describe_counts(reader, self.clusters(reader))
        sentences += [*_extremes(reader), *_trends(reader), _meaning_of_hot(reader)]
        if domain_is_cut(reader):
            sentences.append("The counts, histories and trends are those of the whole record.")
        sentences.append(
            f"{name_neighbourhood(reader)}. local_moran() tests whole curves, by default with "
            "fewer neighbours and 999 draws, so it can mark other regions."
        )
        return sentences

    def clusters(self, reader: ResultReader) -> list[Cluster]:
        history = reader.regions.gather(reader["history"])
        return list(find_clusters(reader, history, _strongest_first(reader)))

    def export_order(self, reader: ResultReader) -> Ints:
        """Put the regions with spots at single times first, and within each group the strongest."""
        columns = self.by_region(reader)
        passed = columns.get("pvalue_fdr", 0 * columns["peak"]) <= reader.result.attrs["alpha"]
        return np.lexsort((-np.abs(columns["peak"]), ~passed))

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """List the regions with spots, or all regions if none has any."""
        columns, passed = self.by_region(reader), has_spots(reader)
        order = _strongest_first(reader)
        order = order[(passed if passed.any() else ~np.isnan(columns["peak"]))[order]]
        peak_title = "Gi*" if is_one_map(reader) else "most extreme Gi*"
        table = pd.DataFrame({peak_title: columns["peak"][order]}, region_names(reader, order))
        if not np.isnan(columns.get("lasting_zscore", np.nan)).all():
            table["lasting Gi*"] = columns["lasting_zscore"][order]
        if passed.any():
            table["history"] = columns["history"][order]
        spots = region_curves(reader, "spot")[order] != 0 if passed.any() else np.zeros(0, bool)
        if spots.any() and not is_one_map(reader):
            labels = np.array([*point_labels(reader, reader.layout.variables[0].dims[0]), ""])
            for name, at in zip(("first", "last"), first_and_last(spots), strict=True):
                table[f"{name} spot"] = labels[np.where(spots.any(axis=1), at, -1)]
        if (counts := counts_of(reader)) is not None:
            observed, expected = (np.nansum(each[order], axis=1) for each in counts)
            table["own observed"], table["own expected"] = observed, expected
        # Without histories, only the p-value shows that a large Gi* is not significant.
        if "pvalue_fdr" in columns and (counts is None or not passed.any()):
            pvalues = np.fmin(columns["pvalue_fdr"], columns.get("pvalue_lasting_fdr", np.nan))
            table["smallest adjusted p" if "lasting" in columns else "adjusted p"] = pvalues[order]
        return table
