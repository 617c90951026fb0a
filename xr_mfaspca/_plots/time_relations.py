"""The overviews of `regress`, `lags` and `couple`: maps, beside the series behind them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import COOL, GREY, WARM
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._results import wording
from xr_mfaspca._results.kinds import kind_of
from xr_mfaspca._results.kinds.time_relations import (
    lag_dim,
    name_lag,
    own_array,
    passing_regions,
    shared_modes,
    step_name,
)
from xr_mfaspca._results.reader import ResultReader

_MAX_MODES = 4
_LAG_COLOURS = "PuOr_r"  # not those of high and low values


def _panels(basemap: Basemap, count: int) -> list[Axes]:
    """Lay out two panels per row, or one where the map is a flat strip."""
    if basemap.tallness < painting.STRIP:
        return canvas.panels(count, None, "", (10, 2.6), 1)[1]
    return canvas.panels(count, None, "", (6.2, float(np.clip(5 * basemap.tallness, 3, 4.4))), 2)[1]


def _draw_series(ax: Axes, reader: ResultReader, curves: dict[str, Floats], title: str) -> None:
    x = canvas.label_axis(ax.xaxis, reader, reader.layout.variables[0].dims[0])
    lines = {
        canvas.escape_label(name, 40): canvas.line(ax, x, values, color=colour)
        for (name, values), colour in zip(curves.items(), (WARM, COOL), strict=False)
    }
    canvas.zero_line(ax)
    ax.set_title(canvas.escape_label(title), fontsize="medium")
    if len(lines) > 1:
        canvas.legend(ax, lines)


def _draw_lags(ax: Axes, reader: ResultReader, basemap: Basemap, lag: Floats, title: str) -> None:
    colours = colormaps[_LAG_COLOURS].with_extremes(bad="#a6a6a6")
    label = f"Lag in {step_name(reader)}; positive is later"
    painting.choropleth(ax, basemap, lag, label, cmap=colours, norm=canvas.symmetric_norm(lag))
    ax.set_title(canvas.escape_label(title), fontsize="medium")


def _in_units(reader: ResultReader, per: str) -> str:
    units = wording.units_of(reader.layout.variables[0]) or "Change"
    return canvas.escape_label(f"{units} per {per}", 30)


def regress(result: xr.Dataset, *, projection: Projection, outline: Outline) -> Any:
    reader = ResultReader.of(result, "regress")
    basemap, dim = Basemap.of(reader.regions, projection, outline), lag_dim(reader)
    columns, passing = kind_of(reader).by_region(reader), passing_regions(reader)
    explained, name = reader["explained"].to_series(), result.attrs["index_name"]
    lagged, tested = explained.size > 1, "pvalue" in columns
    axes = _panels(basemap, 4 if lagged else 2)
    # One lag for the whole map: the best lag of each region would exaggerate its noise.
    slope = reader.regions.gather(reader["slope"].sel({dim: explained.idxmax()}))
    painting.choropleth(axes[0], basemap, slope, _in_units(reader, "unit of the index"))
    size = float(np.clip(painting.marker_area(axes[0], passing.size) / 25, 0.3, 8))
    x, y = basemap.centres[passing].T
    axes[0].scatter(x, y, s=size, c="k", linewidths=0, zorder=3)
    title = f"Slope, {name_lag(reader, explained.idxmax())}" if lagged else "Slope"
    if not tested:
        title += "\nNot tested"
    elif passing.any():
        title += f"\nDots pass{' at some lag' if lagged else ''}, at a false discovery rate of "
        title += f"{result.attrs['alpha']:g}"
    else:
        title += "\nNo region passes, so each of these may be chance"
    axes[0].set_title(title, fontsize="medium")
    _draw_series(axes[-1], reader, {name: own_array(reader, "index").values}, f"The index: {name}")
    if (units := own_array(reader, "index").attrs.get("units", "1")) != "1":
        axes[-1].set_ylabel(canvas.escape_label(units))
    if lagged:
        best = np.where(passing, columns["best_lag"], np.nan) if tested else columns["best_lag"]
        title = "Best lag of the regions that pass" if tested else "Best lag"
        _draw_lags(axes[1], reader, basemap, best, title)
        axes[2].plot(explained.index, 100 * explained.to_numpy(), ".-", color=GREY)
        axes[2].set(xlabel=f"Lag in {step_name(reader)}; positive is after the index", ylabel="%")
        axes[2].set_ylim(bottom=0)
        axes[2].locator_params(axis="x", integer=True)
        axes[2].set_title("Mean share of a region's variance, by lag", fontsize="medium")
    return axes[0].figure


def lags(result: xr.Dataset, *, projection: Projection, outline: Outline) -> Any:
    reader = ResultReader.of(result, "lags")
    basemap = Basemap.of(reader.regions, projection, outline)
    columns = kind_of(reader).by_region(reader)
    name = result.attrs["reference_name"] or "the common curve"
    timing, match, curve = _panels(basemap, 3)
    missing = "; grey has none" if np.isnan(columns["lag"]).any() else ""
    _draw_lags(timing, reader, basemap, columns["lag"], f"Lag behind {name}{missing}")
    colours = colormaps["viridis"].with_extremes(bad=canvas.MISSING)
    painting.choropleth(match, basemap, columns["correlation"], "Correlation", cmap=colours)
    match.set_title(canvas.escape_label(f"Match with {name}, at that lag"), fontsize="medium")
    if (place := curve.get_subplotspec()) is not None:
        curve.set_subplotspec(place.get_gridspec()[-1, :])
    _draw_series(
        curve, reader, {name: own_array(reader, "reference").values}, wording.capitalise(name)
    )
    curve.set_ylabel("Standard deviations")
    return curve.figure


def couple(result: xr.Dataset, *, projection: Projection, outline: Outline) -> Any:
    reader = ResultReader.of(result, "couple")
    basemap, shared = Basemap.of(reader.regions, projection, outline), shared_modes(reader)
    modes = shared[:_MAX_MODES] or reader["mode"].values[:1].tolist()
    axes = _panels(basemap, 2 * len(modes))
    for mode, left, right in zip(modes, axes[::2], axes[1::2], strict=True):
        own = result.sel(mode=mode)
        pattern = reader.regions.gather(own["pattern"])
        painting.choropleth(left, basemap, pattern, _in_units(reader, "standard deviation"))
        test = wording.pvalue_text(float(own["pvalue"])) if "pvalue" in own else "not tested"
        test += "" if mode in shared else ", so it may be chance"
        share = wording.percent(float(own["covariance_share"]))
        left.set_title(f"Mode {mode}: {share} of the squared covariance", fontsize="medium")
        curves = {"this field": own["pc"].values, "the other field": own["other_pc"].values}
        _draw_series(right, reader, curves, f"r = {float(own['correlation']):.2f}; {test}")
        right.set_ylabel("Standard deviations")
    return axes[0].figure
