"""The data as they are read: the map with its links, the curves, and where values are missing."""

from __future__ import annotations

from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import sparse

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.describe import Inspection, inspect
from xr_mfaspca._curves.dims import Dims
from xr_mfaspca._curves.panel import Variable
from xr_mfaspca._curves.time_axis import Axis
from xr_mfaspca._math.passes.survey import Survey
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection

_MOST_VARIABLES, _MOST_CURVES, _MOST_LINKS, _MOST_NAMED = 6, 100, 5000, 25
_SEQUENTIAL = colormaps["YlGnBu"].with_extremes(bad=canvas.MISSING)


def _label_axis(ticks: Any, seen: Inspection, axis: Axis) -> NDArray[Any]:
    """Label a matplotlib axis for a dimension of the domain, and return where its points go."""
    source = seen.panel.data[axis.coordinate]
    name = source.attrs.get("long_name") or axis.coordinate
    if axis.dates is not None and axis.dates.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        ticks.set_major_locator(locator)
        ticks.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        ticks.set_label_text(canvas.with_units(name, {}))
        return np.asarray(matplotlib.dates.date2num(axis.dates))
    points, labels = axis.origin + axis.values, None
    if axis.dates is not None:
        labels = [str(date).removesuffix(" 00:00:00") for date in axis.dates]
    elif source.dtype.kind in "OUS" and source.ndim == 1:
        labels = list(source.values[axis.order])
    if labels is None:
        ticks.set_major_locator(MaxNLocator(6, integer=not (points % 1).any()))
    else:
        some = slice(None, None, -(-len(labels) // 4))
        ticks.set_ticks(points[some], [canvas.escape_label(label) for label in labels[some]])
    units = {} if axis.dates is not None else {"units": axis.units}
    ticks.set_label_text(canvas.with_units(name, units))
    return points


def _draw_links(ax: Axes, basemap: Basemap, seen: Inspection) -> str:
    """Draw the links and ring the islands. Return a title."""
    if seen.links is None:
        return "No links"
    raw = seen.links.raw
    xy, pairs = basemap.centres[seen.indices], sparse.triu(raw + raw.T).tocoo()
    alone = matrices.islands(raw)
    x, y = xy[alone].T
    ax.scatter(x, y, s=70, facecolors="none", edgecolors=canvas.WARM, linewidths=1.5)
    islands = f"{alone.size:,} island(s), ringed" if alone.size else "no islands"
    if pairs.nnz > _MOST_LINKS:
        return f"{pairs.nnz:,} links, too many to draw; {islands}"
    ends = np.stack([xy[pairs.row], xy[pairs.col]], axis=1)
    across_seam = basemap.across_seam(seen.indices[pairs.row], seen.indices[pairs.col])
    width = 0.7 if pairs.nnz < 500 else 0.3
    lines = LineCollection(list(ends[~across_seam]), colors=canvas.WARM, linewidths=width)
    ax.add_collection(lines, autolim=False)
    return f"{pairs.nnz:,} links; {islands}"


def _draw_map(ax: Axes, basemap: Basemap, seen: Inspection) -> None:
    regions, variable, values = seen.panel.regions, seen.panel.variables[0], seen.surveys[0]
    assert values.products is not None
    counts = np.where(values.points_seen > 0, values.points_seen, np.nan)
    means = regions.scatter(regions.order, values.products[:, 0] / counts).values.ravel()
    drawn = painting.paint(ax, basemap, means, cmap=_SEQUENTIAL)
    label = canvas.with_units(variable.label, variable.attrs, 40)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=f"Mean of {label}")
    ax.set_title(f"{seen.indices.size:,} regions with data; {_draw_links(ax, basemap, seen)}")


def _draw_curves(ax: Axes, seen: Inspection, variable: Variable, values: Survey) -> None:
    label = canvas.with_units(variable.label, variable.attrs, 28)
    mean = np.where(values.regions_seen > 0, values.plain.mean, np.nan)
    if len(variable.axes) == 2:
        y, x = (
            _label_axis(t, seen, a)
            for t, a in zip((ax.yaxis, ax.xaxis), variable.axes, strict=True)
        )
        mesh = canvas.cells(ax, x, y, mean.reshape(y.size, x.size), cmap=_SEQUENTIAL)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set_title("Mean over the regions")
        return
    x, curves = _label_axis(ax.xaxis, seen, variable.axes[0]), values.sample
    curves = curves[np.isfinite(curves).any(axis=1)]
    curves = curves[:: max(1, -(-len(curves) // _MOST_CURVES))]
    style: dict[str, Any] = {
        "color": canvas.COOL,
        "alpha": 0.35,
        "rasterized": curves.size > 50_000,
    }
    if curves.size:
        ax.plot(x, curves.T, linewidth=0.6, **style)
    # A value between two gaps would leave no line.
    present = np.pad(np.isfinite(curves), [(0, 0), (1, 1)])
    rows, points = np.nonzero(present[:, 1:-1] & ~present[:, :-2] & ~present[:, 2:])
    ax.plot(x[points], curves[rows, points], ".", markersize=2, **style)
    ax.plot(x, mean, color="black", linewidth=1.2)
    total = np.count_nonzero(values.points_seen)
    title = f"{total:,} curves, and the mean"
    if len(curves) < total:  # a stray value may be in a curve that is not drawn
        for ends in (values.low, values.high):
            ax.plot(x, np.where(np.isfinite(ends), ends, np.nan), ":", color="black", linewidth=0.8)
        title = f"{len(curves):,} of {title} and range of all"
    ax.set(ylabel=label, title=title)


def _draw_gaps(ax: Axes, seen: Inspection, variable: Variable, values: Survey) -> None:
    """Draw regions by points, with the regions that have the most gaps on top."""
    rows, regions = seen.with_data, seen.panel.regions
    share = 1 - values.points_seen.sum() / max(1, rows.size * values.regions_seen.size)
    ax.set_title(f"Missing values: {100 * share:.2g}%" if share else "No missing values")
    colours = ListedColormap(["#f0f0f0", canvas.WARM])
    if len(variable.axes) == 2:
        y, x = (
            _label_axis(t, seen, a)
            for t, a in zip((ax.yaxis, ax.xaxis), variable.axes, strict=True)
        )
        absent = 100 - 100 * values.regions_seen.reshape(y.size, x.size) / max(1, rows.size)
        mesh = canvas.cells(ax, x, y, absent, cmap="Oranges", vmin=0, vmax=100)
        ax.figure.colorbar(mesh, ax=ax, label="Regions without a value (%)")
        return
    kept = np.isin(values.sampled, rows)
    absent, drawn = np.isnan(values.sample[kept]), values.sampled[kept]
    order = np.argsort(-absent.sum(axis=1), kind="stable")
    x = _label_axis(ax.xaxis, seen, variable.axes[0])
    if drawn.size:
        y = np.arange(drawn.size)
        canvas.cells(ax, x, y, absent[order], cmap=colours, vmin=0, vmax=1)
    ax.invert_yaxis()
    labels = regions.labels(regions.order[drawn[order]]) if drawn.size <= _MOST_NAMED else []
    ax.set_yticks(range(len(labels)), [canvas.escape_label(label) for label in labels], fontsize=6)
    sample = f"{drawn.size:,} of {rows.size:,} regions" if drawn.size < rows.size else "Regions"
    if not labels:
        ax.set_ylabel(f"{sample},\nmost gaps first" if share else sample)


def data(
    source: Data, weights: object, dims: Dims, projection: Projection, outline: Outline
) -> Figure:
    seen = inspect(source, weights, dims)
    regions = seen.panel.regions
    shown = list(zip(seen.panel.variables, seen.surveys, strict=True))[:_MOST_VARIABLES]
    gappy = any(
        (values.points_seen[seen.with_data] < values.regions_seen.size).any() for _, values in shown
    )
    # Without gaps, the curves take both columns.
    n_rows = len(shown) if gappy else -(-len(shown) // 2)
    basemap = Basemap.of(regions, projection, outline) if regions.located else None
    map_height = float(np.clip(8 * basemap.tallness, 2.5, 5)) if basemap else 0
    whole = canvas.figure(10, map_height + 2.4 * n_rows + 0.5)
    lower = whole
    if basemap:
        upper, lower = whole.subfigures(2, height_ratios=[map_height, 2.4 * n_rows])
        _draw_map(upper.add_subplot(), basemap, seen)
    count = 2 * len(shown) if gappy else len(shown)
    axes = iter(canvas.panels_in(lower, count, min(2, count)))
    for variable, values in shown:
        _draw_curves(next(axes), seen, variable, values)
        if gappy:
            _draw_gaps(next(axes), seen, variable, values)
    for ax in whole.axes:
        ax.title.set_fontsize("medium")
        ax.tick_params(axis="x", labelsize="small")
    total = len(seen.panel.variables)
    notes = []
    if total > len(shown):
        notes.append(f"The first {len(shown)} of {total} variables")
    if not gappy:
        notes.append("No missing values")
    lower.suptitle(". ".join(notes), fontsize="medium")
    return whole
