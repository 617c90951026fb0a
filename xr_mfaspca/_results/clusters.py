"""Connected clusters of `hotspots` and `local_moran`, with their observed and expected counts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Floats, Ints, group_members
from xr_mfaspca._preparation.counts import EXPECTED, OBSERVED, has_counts
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import (
    counted,
    name_point,
    name_regions,
    number,
    region_noun,
)

_MAX_CLUSTERS_DESCRIBED = 4


class Cluster(NamedTuple):
    """Linked regions of one kind."""

    number: int
    kind: str
    members: Ints  # positions, the strongest region first
    points: slice  # from its first spot to its last; all points if it lasts


def _by_region(reader: ResultReader, name: str) -> NDArray[Any]:
    return reader.regions.gather(reader[name]).reshape(reader.regions.size, -1)


def counts_of(reader: ResultReader) -> tuple[Floats, Floats] | None:
    """Return the observed and expected counts as regions by points, if one variable has them."""
    if not has_counts(reader.result) or len(reader.layout.variables) > 1:
        return None
    return _by_region(reader, OBSERVED), _by_region(reader, EXPECTED)


def find_clusters(reader: ResultReader, kinds: NDArray[Any], order: Ints) -> Iterator[Cluster]:
    """Yield the clusters, the largest first. `order` lists the regions by falling strength."""
    numbers = reader.regions.gather(reader["cluster_number"])[order]
    spots = _by_region(reader, "spot") if "spot" in reader.result.data_vars else None
    for cluster_number, at in group_members(np.nan_to_num(numbers).astype(int)):
        if not cluster_number:
            continue
        members, points = order[at], slice(None)
        kind = str(kinds[members[0]])
        is_timed = spots is not None and not kind.startswith("persistent")
        if is_timed and (marked := np.flatnonzero(np.asarray(spots)[members].any(axis=0))).size:
            points = slice(marked[0], marked[-1] + 1)
        yield Cluster(cluster_number, kind, members, points)


def _totals(counts: tuple[Floats, Floats], cluster: Cluster) -> tuple[float, float, float]:
    """Return a cluster's observed and expected count, and their ratio."""
    observed, expected = (float(np.nansum(c[cluster.members, cluster.points])) for c in counts)
    return observed, expected, observed / expected if expected else np.nan


def cluster_table(reader: ResultReader, clusters: list[Cluster]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "kind": [each.kind for each in clusters],
            "n_regions": [each.members.size for each in clusters],
            "regions": [reader.regions.labels(each.members) for each in clusters],
        },
        pd.Index([each.number for each in clusters], int, name="cluster"),
    )
    if "first" in reader.result.data_vars:
        ((dim, axis),) = reader.layout.axes.items()
        name = axis.get("coordinate") if axis.get("coordinate") in reader.result.coords else dim
        labels = np.atleast_1d(reader.result[name].values)
        table["first"] = [labels[each.points][0] for each in clusters]
        table["last"] = [labels[each.points][-1] for each in clusters]
    if (counts := counts_of(reader)) is not None:
        totals = np.reshape([_totals(counts, each) for each in clusters], (-1, 3))
        table[["observed", "expected", "ratio"]] = totals
    return table


def describe_counts(reader: ResultReader, clusters: list[Cluster]) -> list[str]:
    """Give the observed and expected counts of the largest clusters, if the result has counts."""
    if (counts := counts_of(reader)) is None:
        return []
    item, sentences = reader.layout.variables[0], []
    for cluster in clusters[:_MAX_CLUSTERS_DESCRIBED]:
        observed, expected, ratio = _totals(counts, cluster)
        when = ""
        if cluster.points != slice(None) and item.shape != [1]:
            ends = (cluster.points.start, cluster.points.stop - 1)
            when = ", " + " to ".join(dict.fromkeys(name_point(reader, item, at) for at in ends))
        sentences.append(
            f"The cluster around {name_regions(reader, cluster.members[:1])} ({cluster.kind}, "
            f"{counted(cluster.members.size, region_noun(reader))}{when}) has a count of "
            f"{observed:,.0f} where {number(expected)} is expected: {ratio:.2f} times as many."
        )
    if (rest := len(clusters) - len(sentences)) > 0:
        sentences.append(f"clusters() lists these and {rest:,} more.")
    return sentences
