"""The one figure that shows a whole result."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._plots import (
    canvas,
    clusters,
    comparison,
    curves,
    lags,
    maps,
    moran,
    painting,
    spectra,
    zones,
)
from xr_mfaspca._results import headline
from xr_mfaspca._results.reader import ResultReader

_STRIP = 0.3  # maps flatter than this get the full width


def _bars(ax: Axes, reader: ResultReader, scores: Floats) -> None:
    """Stand in for a map where there is no geometry."""
    order = np.argsort(scores)[: np.sum(~np.isnan(scores))]
    ax.stairs(scores[order], np.arange(order.size + 1) - 0.5, fill=True, color=canvas.GREY)
    ax.set(xlabel="Regions, by score", ylabel="Score")
    if order.size <= 20:
        labels = [canvas.plain(label) for label in reader.regions.labels(order)]
        ax.set_xticks(range(order.size), labels, rotation=90, fontsize="x-small")


def worth_seeing(reader: ResultReader) -> list[int]:
    """Pick a global mode per pattern, up to three maps in all; and a local one only on evidence."""
    labels = sorted(reader[reader.component_dim].values.tolist(), key=abs)
    positive, negative = ([label for label in labels if sign * label > 0] for sign in (1, -1))
    counts = np.array([2, 0]) if reader.n_patterns is None else reader.n_patterns
    found = counts > 0 if reader.omnibus is None else (counts > 0) | (reader.omnibus <= 0.05)
    local = negative[: int(found[1] or not positive)]
    if local and not found[0]:
        return negative[: np.clip(counts[1], 1, 3)]
    return positive[: np.clip(counts[0], 1, 3 - len(local))] + local


def _top_row(top: Any, count: int, tallness: float) -> list[Axes]:
    """Return panels for the spectrum and the maps. Strips lie one above the other."""
    if tallness >= _STRIP:
        share = min(1.0, 1.3 / tallness) * (1.5 if count == 1 else 1)
        return list(top.subplots(1, 1 + count, width_ratios=[0.8] + [max(0.6, share)] * count))
    grid = top.add_gridspec(count, 2, width_ratios=[1, 3])
    return [top.add_subplot(grid[:, 0]), *(top.add_subplot(grid[row, 1]) for row in range(count))]


def _modes(reader: ResultReader) -> Figure:
    labels, variables = worth_seeing(reader), reader.variables()
    count = curves.count_panels(variables, len(labels))
    rows, columns = canvas.grid_shape(count, 6 if count > 8 else 4)
    tallness = painting.tallness_of(reader.regions) if reader.regions.located else 1.0
    height = (
        (8.6 * tallness + 0.85) * len(labels)
        if tallness < _STRIP
        else 2.6 * min(tallness, 2.3) + 0.8
    )
    heights = (max(3.3, height) + 0.3, 2.1 * rows + 0.5)
    whole = canvas.figure(13.5 if len(labels) < 3 else 15, sum(heights))
    top, bottom = whole.subfigures(2, height_ratios=heights)

    first, *others = _top_row(top, len(labels), tallness)
    spectra.spectrum(reader.result, most=10, test=None, alpha=0.05, ax=first).set_title("")
    whole.suptitle("      ".join(map(canvas.sentence, headline.phrases(reader))))
    for ax, label, scores in zip(others, labels, maps.scores_of(reader, labels).T, strict=True):
        if reader.regions.located:
            painting.choropleth(ax, reader.regions, scores, "Score")
        else:
            _bars(ax, reader, scores)
        ax.set_title(maps.component_title(reader, label), fontsize="medium")
    entries = curves.draw_functions(
        reader, labels, variables, canvas.panels_in(bottom, count, columns)
    )
    if entries:
        canvas.legend(bottom, entries)
    return whole


def _moran(reader: ResultReader) -> Figure:
    return cast(Figure, moran.moran(reader.result, None, ax=None).figure)


def _local(reader: ResultReader) -> Figure:
    if "quadrant" not in reader.result.data_vars:
        return _moran(reader)
    tallness = painting.tallness_of(reader.regions) if reader.regions.located else 1.0
    strip = tallness < _STRIP
    size = (11, 9 * tallness + 1) if strip else (6.6, np.clip(4.6 * tallness + 1, 3, 7))
    whole, (left, right) = canvas.panels(2, None, "", size, 1 if strip else 2)
    clusters.cluster_map(reader.result, ax=left)
    moran.moran(reader.result, None, ax=right)
    return whole


def overview(result: xr.Dataset) -> Figure:
    reader = ResultReader.of(result)
    if reader.kind in ("fit", "factors"):
        return _modes(reader)
    if reader.kind == "local_moran":
        return _local(reader)
    if reader.kind == "moran":
        return _moran(reader)
    draw = {"zones": zones.zones, "correlogram": lags.correlogram, "compare": comparison.compare}
    return draw[reader.kind](result)
