"""The one figure that shows a whole result."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._plots import canvas, curves, maps, moran, painting, spectra
from xr_mfaspca._results.saved import Saved


def _bars(ax: Any, saved: Saved, scores: Any) -> None:
    """Stand in for a map where there is no geometry."""
    order = np.argsort(scores)[: np.sum(~np.isnan(scores))]
    ax.stairs(scores[order], np.arange(order.size + 1) - 0.5, fill=True, color=canvas.GREY)
    ax.set(xlabel="Regions, by score", ylabel="Score")
    if order.size <= 20:
        labels = [canvas.plain(label) for label in saved.regions.labels(order)]
        ax.set_xticks(range(order.size), labels, rotation=90, fontsize="x-small")


def overview(result: xr.Dataset) -> Any:
    saved = Saved.of(result)
    if saved.kind in ("moran", "local_moran"):
        return moran.moran(result, None, ax=None).figure
    labels, variables = curves.leading(saved), saved.variables()
    count = curves.count_panels(variables, len(labels))
    rows, columns = canvas.grid_shape(count, 6 if count > 8 else 4)
    heights = (3.3, 2.1 * rows + 0.5)
    whole = canvas.figure(13.5, sum(heights))
    top, bottom = whole.subfigures(2, height_ratios=heights)

    first, *others = top.subplots(1, 1 + len(labels), width_ratios=[0.8] + [1] * len(labels))
    spectra.spectrum(result, most=10, test="sequential", alpha=0.05, ax=first)
    for ax, label, scores in zip(others, labels, maps.scores_of(saved, labels).T, strict=True):
        if saved.regions.located:
            painting.choropleth(ax, saved.regions, scores, "Score")
        else:
            _bars(ax, saved, scores)
        ax.set_title(maps.component_title(saved, label), fontsize="medium")
    entries = curves.draw_functions(
        saved, labels, variables, canvas.panels_in(bottom, count, columns)
    )
    if entries:
        canvas.legend(bottom, entries)
    return whole
