"""The result of `local_moran`, and the rules for classes of regions that all its views share."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._curves.time_axis import read_axis
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._results.clusters import Cluster, describe_counts, find_clusters
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.kinds.moran import domain_is_cut, domain_values
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import (
    at_point,
    counted,
    is_one_map,
    join_words,
    name_regions,
    region_names,
    region_noun,
    with_units,
)

QUADRANTS = {
    "HH": "high among high",
    "LL": "low among low",
    "HL": "high among low",
    "LH": "low among high",
}
CLUSTER_CLASSES = (*QUADRANTS.values(), "not significant", "no neighbours")
_MAX_OPPOSITE_SHARE = 0.1  # of a curve's area; with less, the curve counts as having one sign


def is_smooth(pvalue_fdr: Floats, alpha: float) -> bool:
    """Say whether most tested regions pass, so that a map of those that pass would say little."""
    return bool(np.sum(pvalue_fdr <= alpha) > np.sum(~np.isnan(pvalue_fdr)) / 2)


def adjusted_pvalues(reader: ResultReader) -> Floats:
    """Return each region's `pvalue_fdr`, or NaN if there was no test."""
    if "pvalue_fdr" not in reader.result:
        return np.full(reader.regions.size, np.nan)
    return reader.regions.gather(reader["pvalue_fdr"])


def local_means(reader: ResultReader) -> tuple[Floats, str]:
    """Return each region's local Moran's I, averaged over `t` where it is defined, and its name.

    The result holds integrals, which grow with the unit of `t` and shrink with the number of
    regions. The values returned here do neither, and their mean is Moran's I.
    """
    result, item = reader.result, reader.layout.variables[0]
    local = reader.regions.gather(reader["local_moran"])
    if domain_is_cut(reader):  # the length of t is unknown
        return local / np.nanmean(np.abs(local)), "Local Moran's I, relative to its mean size"
    axes = [read_axis(result, dim, reader.layout.axes[dim]) for dim in item.dims]
    defined = np.ones(item.shape, bool)
    if "local_curve" in result:
        strongest = np.unravel_index(np.argsort(-np.abs(local))[:50], reader.regions.shape)
        some = dict(zip(reader.regions.dims, map(xr.DataArray, strongest), strict=True))
        curves = result["local_curve"].variable.isel({dim: at.variable for dim, at in some.items()})
        defined = curves.notnull().any("dim_0").transpose(*item.dims).values
    defined = defined[np.ix_(*(axis.order for axis in axes))].ravel()
    domain = Domain.observed(
        tuple(axis.values for axis in axes), np.ones_like(defined), rectangular=False
    )
    return local * reader.layout.n_regions / domain.weights[defined].sum(), "Local Moran's I"


def cluster_numbers(reader: ResultReader) -> Floats:
    """Return each region's index in CLUSTER_CLASSES, or NaN if it took no part."""
    result, regions = reader.result, reader.regions
    if "quadrant" not in result and result.attrs["mfaspca_format"] == 1:
        raise InputError(
            "This result was saved in format 1, by a release that did not record the quadrants. "
            "Run local_moran() again, or draw this result with plot.moran()."
        )
    quadrant, local = regions.gather(reader["quadrant"]), regions.gather(reader["local_moran"])
    pvalues = adjusted_pvalues(reader) if "pvalue_fdr" in result else np.where(quadrant == "", 1, 0)
    passed = pvalues <= result.attrs["alpha"]
    numbers = np.select([(quadrant == name) & passed for name in QUADRANTS], range(4), 4)
    return np.where(np.isnan(local), np.nan, np.where(np.isnan(pvalues), 5, numbers))


def cluster_strength(reader: ResultReader) -> Floats:
    """Return local Moran's I: positive for high among high, negative for low among low, else 0."""
    quadrant = reader.regions.gather(reader["quadrant"])
    return local_means(reader)[0] * np.select([quadrant == "HH", quadrant == "LL"], [1, -1])


def shows_strength(reader: ResultReader) -> bool:
    """Whether most regions are significantly like their neighbours, so that the field is smooth.

    On a checkerboard all regions are significant too, but they are unlike their neighbours.
    """
    pvalues, alike = adjusted_pvalues(reader), reader.regions.gather(reader["local_moran"]) > 0
    return is_smooth(np.where(alike, pvalues, 1 + 0 * pvalues), reader.result.attrs["alpha"])


def _prevailing_sign(curve: Floats) -> int:
    """Return 1 for a curve that is nearly all positive, -1 for the reverse, and otherwise 0."""
    above, below = np.nansum(curve.clip(0)), np.nansum((-curve).clip(0))
    if min(above, below) > _MAX_OPPOSITE_SHARE * (above + below):
        return 0
    return int(np.sign(above - below))


def _compare_high_with_low(reader: ResultReader) -> tuple[str, bool]:
    """Say how the high regions differ from the low ones, and whether that is by their level."""
    curves = {
        str(label): domain_values(reader, reader.of_variable(reader["high_less_low"], label))
        for label, _ in reader.variables()
    }
    signs = {label: _prevailing_sign(curve) for label, curve in curves.items()}
    if len(reader.layout.variables) > 1:
        words = {1: "higher in", -1: "lower in", 0: "partly higher and partly lower in"}
        groups = {
            word: [key for key in signs if signs[key] == sign] for sign, word in words.items()
        }
        parts = [f"{word} {join_words(names)}" for word, names in groups.items() if names]
        return "; ".join(parts), set(signs.values()) == {1}
    (curve,), (sign,) = curves.values(), signs.values()
    if sign:
        size = abs(float(np.nanmean(curve)))
        amount = "" if reader.result.attrs["scale"] else f"{with_units(reader, size)} "
        return f"on average {amount}{'higher' if sign > 0 else 'lower'}", sign > 0
    if not np.nan_to_num(curve).any():
        return "no different", False
    ((_, item),) = reader.variables()
    top, bottom = (
        at_point(reader, item, int(pick(curve))) for pick in (np.nanargmax, np.nanargmin)
    )
    return f"higher at some points (most {top}) and lower at others (most {bottom})", False


def meaning_of_high(reader: ResultReader) -> str:
    """Say what "high" and "low" mean. They are the two sides of the first principal component."""
    if "high_less_low" not in reader.result.data_vars:
        return (
            "High and low are the two sides of the main difference between the curves (their "
            "first principal component), which need not be their level."
        )
    difference, by_level = _compare_high_with_low(reader)
    if reader.result.attrs.get("anomalies", "None") != "None":
        start = "High and low describe the anomalies, not the level of the data"
    elif "adjusted_for" in reader.result.attrs:
        start = "High and low describe what the covariates leave unexplained"
    elif by_level:
        level = "values" if is_one_map(reader) else "level of the curves"
        start = f"High and low describe the {level}"
    else:
        start = "High and low do not describe the level here"
    return f"{start}: compared with all low regions of the map, all high ones are {difference}."


def name_neighbourhood(reader: ResultReader) -> str:
    """Say which regions counted as neighbours, and how many draws tested each region."""
    attrs = reader.result.attrs
    weights = str(attrs["weights"])
    if weights.startswith(("Rook(", "Lattice(queen=False")):
        text = "Neighbours share a border"
    elif weights.startswith(("Queen(", "Lattice(queen=True")):
        text = "Neighbours share a border or a corner"
    else:
        text = f"The neighbours are those of the weights {weights}"
    if not attrs["permutations"]:
        return text
    most = "up to " if "draws" in reader.result.data_vars else ""
    return f"{text}, and each region's test has {most}{attrs['permutations']:,} draws"


def name_false_discovery_rate(alpha: float) -> str:
    return f"false discovery rate {100 * alpha:g}%"


def _strongest_first(reader: ResultReader) -> Ints:
    """Order the regions: significant ones first, and then by the size of local Moran's I."""
    passed = adjusted_pvalues(reader) <= reader.result.attrs["alpha"]
    return np.lexsort((-np.abs(reader.regions.gather(reader["local_moran"])), ~passed))


def _count_clusters(reader: ResultReader) -> str:
    local, pvalues = reader.regions.gather(reader["local_moran"]), adjusted_pvalues(reader)
    alpha = reader.result.attrs["alpha"]
    if "pvalue_fdr" not in reader.result:
        regions = counted(int(np.sum(~np.isnan(local))), region_noun(reader))
        return (
            f"No test was run. Of {regions}, {np.sum(local > 0):,} are like their neighbours and "
            f"{np.sum(local < 0):,} are unlike them, which may be chance."
        )
    passed, rate = pvalues <= alpha, name_false_discovery_rate(alpha)
    regions = counted(int(np.sum(~np.isnan(pvalues))), region_noun(reader))
    if not passed.any():
        return (
            f"No local cluster was found: none of the {regions} is significantly like or unlike "
            f"its neighbours ({rate})."
        )
    if shows_strength(reader):
        return (
            f"The field is smooth: {np.sum(passed & (local > 0)):,} of {regions} are significantly "
            f"like their neighbours ({rate}), so only the strongest clusters stand out."
        )
    counts = {"like": np.sum(passed & (local > 0)), "unlike": np.sum(passed & (local <= 0))}
    parts = [
        f"{count:,} {'is' if count == 1 else 'are'} significantly {word} "
        f"{'its' if count == 1 else 'their'} neighbours"
        for word, count in counts.items()
        if count
    ]
    return f"Of {regions}, {' and '.join(parts)} ({rate})."


class LocalMoran(Kind):
    topic = "Local clusters in"
    regional = True
    overview = "local_moran.overview"
    page = "clusters"
    allows_for_covariates = True
    leading = ("local_moran", "pvalue_fdr", "quadrant", "pvalue", "local_curve", "observed")
    long_names: ClassVar = {
        "high_less_low": "mean curve of the high regions less that of the low",
        "cluster_number": "row of clusters(), or 0",
    }
    columns = ("local_moran", "pvalue", "pvalue_fdr", "quadrant", "draws")
    next_calls = ("plot.overview()", "clusters()", "explore()", "to_geodataframe()", "summary()")

    def clusters(self, reader: ResultReader) -> list[Cluster]:
        quadrants = reader.regions.gather(reader["quadrant"])
        kinds = np.array([QUADRANTS.get(name, "") for name in quadrants])
        return list(find_clusters(reader, kinds, _strongest_first(reader)))

    def findings(self, reader: ResultReader) -> list[str]:
        sentences, order = [_count_clusters(reader)], _strongest_first(reader)
        if "quadrant" in reader.result:
            numbers = cluster_numbers(reader)[order]
            for number, name in enumerate(QUADRANTS.values()):
                if (members := order[numbers == number]).size:
                    sentences.append(
                        f"{name.capitalize()} neighbours, in "
                        f"{counted(members.size, region_noun(reader))}: "
                        f"{name_regions(reader, members, 4)}."
                    )
            if "cluster_number" in reader.result.data_vars and not domain_is_cut(reader):
                sentences += describe_counts(reader, self.clusters(reader))
            if len(sentences) > 1:
                sentences.append(meaning_of_high(reader))
        elif (
            members := order[adjusted_pvalues(reader)[order] <= reader.result.attrs["alpha"]]
        ).size:
            sentences.append(f"The strongest are {name_regions(reader, members, 4)}.")
        if "pvalue_fdr" in reader.result and len(sentences) == 1:
            sentences.append(
                "The map as a whole may still have a weak pattern, which moran() tests."
            )
        if domain_is_cut(reader):
            sentences.append("The classes and tests are those of the whole curves, before the cut.")
        sentences.append(
            f"{name_neighbourhood(reader)}. hotspots() tests single times, by default with more "
            "neighbours and more draws, so it can mark other regions."
        )
        return sentences

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """List the significant regions, or all regions if none is. The values are the map's."""
        values, name = local_means(reader)
        pvalues, order = adjusted_pvalues(reader), _strongest_first(reader)
        columns: dict[str, object] = {}
        if "quadrant" in reader.result:
            columns["class"] = np.array([*CLUSTER_CLASSES, ""])[
                np.nan_to_num(cluster_numbers(reader), nan=-1).astype(int)
            ]
        columns[name[0].lower() + name[1:]] = values
        if "pvalue_fdr" in reader.result:
            columns["adjusted p"] = pvalues
        passed = pvalues <= reader.result.attrs["alpha"]
        order = order[(passed if passed.any() else ~np.isnan(values))[order]]
        return pd.DataFrame(columns).iloc[order].set_axis(region_names(reader, order))
