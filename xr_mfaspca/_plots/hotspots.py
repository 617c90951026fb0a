"""Hot spots: a map of the histories, a chart of regions by `t`, and a map of the lasting spots."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Patch

from xr_mfaspca._math.arrays import Ints, spread_out
from xr_mfaspca._plots import canvas, local_moran
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.kinds.hotspots import (
    HISTORIES,
    has_spots,
    history_numbers,
    peak_has_sign,
    region_curves,
)
from xr_mfaspca._results.kinds.local_moran import adjusted_pvalues, is_smooth
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import is_one_map, region_names

_COLOURS = {
    "persistent hot": "#7f0000",
    "emerging hot": "#e31a1c",
    "fading hot": "#fdd0a2",
    "hot episode": "#fd8d3c",
    "hot": "#f4a6b7",
    "persistent cold": "#08306b",
    "emerging cold": "#2171b5",
    "fading cold": "#c6dbef",
    "cold episode": "#41b6c4",
    "cold": "#a1d9c9",
    "alternating": "#9e6ebd",
    "none": "#f7f7f7",
    "not tested": "#8c8c8c",
}
COLOURS = {name: _COLOURS[name] for name in HISTORIES}  # in the order of `history_numbers`
_NAMED, _MOST_ROWS = 50, 400


def strength_title(reader: ResultReader) -> str:
    """Say why strength is shown in the place of the histories, or nothing if it is not."""
    pvalues, alpha = adjusted_pvalues(reader), reader.result.attrs["alpha"]
    if "history" not in reader.result.data_vars:
        return "Strength, not tested"
    return local_moran.smooth_title(pvalues, alpha) if is_smooth(pvalues, alpha) else ""


def _draw_map(ax: Axes, reader: ResultReader, basemap: Basemap, *, strength: bool) -> None:
    if strength:
        peak = reader.regions.gather(reader["peak"])
        if not peak_has_sign(reader):
            painting.choropleth(ax, basemap, np.abs(peak), "Largest |Gi*|", cmap="Purples")
        else:
            painting.choropleth(ax, basemap, peak, "Most extreme Gi*")
        ax.set_title(strength_title(reader) or "Strength", fontsize="medium")
        return
    numbers = history_numbers(reader)
    painting.paint_classes(ax, basemap, numbers, list(COLOURS.values()))
    entries = {
        f"{name} ({np.sum(numbers == index):,})": Patch(fc=colour, ec=canvas.GREY, lw=0.4)
        for index, (name, colour) in enumerate(COLOURS.items())
        if (numbers == index).any()
    }
    below: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, -0.18 if ax.axison else 0),
        "ncols": 3,
        "frameon": False,
    }
    ax.legend(entries.values(), entries, fontsize="small", **below)
    alpha = reader.result.attrs["alpha"]
    subject = "Spots" if is_one_map(reader) else "Histories"
    ax.set_title(f"{subject} at a false discovery rate of {alpha:g}", fontsize="medium")


def _draw_lasting(ax: Axes, reader: ResultReader, basemap: Basemap) -> None:
    """Map Gi* of the means over `t`, in colour only where it is significant."""
    zscores, lasting = (reader.regions.gather(reader[key]) for key in ("lasting_zscore", "lasting"))
    painting.choropleth(ax, basemap, zscores * np.abs(lasting), "Gi* of the means, if significant")
    hot, cold = np.sum(lasting > 0), np.sum(lasting < 0)
    ax.set_title(f"On average over the whole record: {hot:,} hot, {cold:,} cold", fontsize="medium")


def _choose_chart_rows(
    reader: ResultReader, basemap: Basemap, *, strength: bool
) -> tuple[Ints, str, str]:
    """Choose the chart's regions. Also return its title, and say how they are ordered."""
    peak = reader.regions.gather(reader["peak"])
    rows = np.argsort(-np.abs(peak))[: np.sum(~np.isnan(peak))]
    if strength:  # an order in time would draw a travelling wave in any data
        rows = rows[np.argsort(-basemap.centres[rows, 1], kind="stable")]
        title, order = f"The {rows.size:,} regions", "from the top of the map down"
    elif (passed := has_spots(reader)).any():
        rows = rows[passed[rows]]
        first = (region_curves(reader, "spot")[rows] != 0).argmax(axis=1)
        rows = rows[np.lexsort((first, history_numbers(reader)[rows]))]
        counted = "one region" if rows.size == 1 else f"{rows.size:,} regions"
        title = f"The {counted} with spots; times without a spot are pale"
        order = "by history and first spot"
    else:
        rows, title, order = (
            rows[:30],
            "The most extreme regions; all are pale, as none has a spot",
            "",
        )
    thinned = f" ({_MOST_ROWS} are shown)" if rows.size > _MOST_ROWS else ""
    return rows[spread_out(rows.size, _MOST_ROWS)], title, f"Regions, {order}{thinned}"


def _draw_chart(ax: Axes, reader: ResultReader, basemap: Basemap, *, strength: bool) -> None:
    zscores, (dim,) = region_curves(reader, "zscore"), reader.layout.variables[0].dims
    rows, title, order = _choose_chart_rows(reader, basemap, strength=strength)
    x, y, shown = canvas.label_axis(ax.xaxis, reader, dim), np.arange(rows.size), zscores[rows]
    spots = np.zeros(shown.shape) if strength else region_curves(reader, "spot")[rows]
    reach = (
        np.quantile(np.abs(shown[spots != 0]), 0.7)
        if spots.any()
        else np.nanquantile(np.abs(shown), 0.995)
    )
    canvas.heat_map(ax, x, y, shown, "Gi*", cmap=canvas.DIVERGING, norm=Normalize(-reach, reach))
    if not strength:  # a veil over all but the spots, and the rows of persistent ones
        history = reader.regions.gather(reader["history"])[rows].astype(str)
        lasts = np.char.startswith(history, "persistent") & ("lasting" in reader.result)
        x, veil = canvas.break_at_holes(x, np.where((spots != 0) | lasts[:, None], np.nan, 1))
        canvas.cells(ax, x, y, veil, cmap="gray", vmin=0, vmax=1, alpha=0.78)
    ax.invert_yaxis()
    if rows.size <= _NAMED:
        labels = region_names(reader, rows)
        ax.set_yticks(
            y, list(map(canvas.escape_label, labels)), size="small" if y.size < 30 else "xx-small"
        )
    else:
        ax.set(yticks=[], ylabel=order)
    ax.set_title(title, fontsize="medium")


def overview(
    result: xr.Dataset, *, strength: bool | None = None, projection: Projection, outline: Outline
) -> Any:
    reader = ResultReader.of(result, "hotspots")
    basemap = Basemap.of(reader.regions, projection, outline)
    untested = "history" not in result.data_vars
    strength = untested or (bool(strength_title(reader)) if strength is None else strength)
    strip = basemap.tallness < painting.STRIP
    count = 3 if not strength and "lasting" in result.data_vars and result["lasting"].any() else 2
    size = (10, 3.6) if strip else (6.2 if count == 2 else 5.2, 5)
    first, second, *rest = canvas.panels(count, None, "", size, 1 if strip else count)[1]
    _draw_map(first, reader, basemap, strength=strength)
    if is_one_map(reader):
        painting.choropleth(second, basemap, reader.regions.gather(reader["peak"]), "Gi*")
        second.set_title("Each neighbourhood against the map's mean", fontsize="medium")
    else:
        _draw_chart(second, reader, basemap, strength=strength)
    for ax in rest:
        _draw_lasting(ax, reader, basemap)
    return first.figure
