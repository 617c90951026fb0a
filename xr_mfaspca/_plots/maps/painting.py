"""Colours the regions of a map by value, and draws its axes, graticule and outline."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PathCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.weights import geometry
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import GREY
from xr_mfaspca._plots.maps.basemap import Basemap
from xr_mfaspca._plots.maps.projections import Projector, wrap_longitudes

# What surrounds a map: its axes or its graticule, the boxes of insets, and the outline.


def _format_degrees(value: float, letters: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{'' if value in (0, -180) else letters[int(value < 0)]}"


def _locator(span: float, count: int, *, degrees: bool) -> MaxNLocator:
    steps = [1.5, 3, 6, 9, 10] if degrees and span >= 100 else [1, 2, 5, 10]
    return MaxNLocator(count, steps=steps, min_n_ticks=2)


def _label_axes(ax: Axes, basemap: Basemap) -> None:
    """Label the axes with the coordinates of the CRS."""
    crs, regions, stretch = basemap.crs, basemap.regions, basemap.stretch
    note = f" (stretched {max(stretch, 1 / stretch):.0f}×)"
    across = note if stretch < 1 / 1.5 else ""
    up = note if stretch > 1.5 else ""
    degrees = crs is not None and crs.is_geographic
    ax.tick_params(labelsize="small")
    rooms = (1 / basemap.tallness, basemap.tallness)
    for axis, span, room in zip((ax.xaxis, ax.yaxis), ax.dataLim.size, rooms, strict=True):
        axis.set_major_locator(_locator(span, int(np.clip(8 * room, 2, 5)), degrees=degrees))
    if crs is not None and degrees:
        rotated = "rotated" in crs.name or crs.is_derived
        ax.set_xlabel(("Rotated longitude" if rotated else "Longitude") + across)
        ax.set_ylabel(("Rotated latitude" if rotated else "Latitude") + up.replace(" (", "\n("))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: _format_degrees(value, "EW")))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _format_degrees(value, "NS")))
        return
    units = {"units": crs.axis_info[0].unit_name} if crs else {}
    y, x = regions.grid_dims if len(regions.dims) == 2 else ("y", "x")
    ax.set(xlabel=canvas.with_units(x, units) + across, ylabel=canvas.with_units(y, units) + up)


def _draw_graticule(ax: Axes, basemap: Basemap, projector: Projector) -> None:
    """Draw and label a few meridians and parallels, over the extent of the main map."""
    in_insets = [index for inset in basemap.insets for index in inset.parts]
    lonlat = np.delete(basemap.lonlat[~np.isnan(basemap.lonlat[:, 0])], in_insets, axis=0)
    lonlat[:, 0] = wrap_longitudes(lonlat[:, 0], projector.centre)
    low, high = lonlat.min(axis=0), lonlat.max(axis=0)
    pad = (high - low) / (2 * np.sqrt(len(lonlat)))  # about half a cell
    low = np.maximum(low - pad, [projector.centre - 180, -90])
    high = np.minimum(high + pad, [projector.centre + 180, 90])
    lines: list[Floats] = []
    labelled, size = np.empty((0, 2)), np.ptp(basemap.bounds, axis=0)
    for axis, letters in ((1, "NS"), (0, "EW")):
        ticks = _locator(high[axis] - low[axis], 6, degrees=True).tick_values(low[axis], high[axis])
        for tick in [tick for tick in ticks if low[axis] < tick < high[axis]]:
            path = np.linspace(low, high, 120)
            path[:, axis] = tick
            lines.append(xy := projector.within_edges(path))
            # A parallel that closes on itself, round a pole, has no end to put a label at.
            closed = np.abs(xy[0] - xy[-1]).max() < 0.02 * size.max()
            crowded = (np.abs(labelled - xy[0]) < size * [0.11, 0.05]).all(axis=1).any()
            if closed or crowded or np.isnan(xy[:2]).any():
                continue
            labelled = np.vstack([labelled, xy[0]])
            outwards = (xy[0] - xy[1]) / (np.hypot(*(xy[0] - xy[1])) or 1)
            ax.annotate(
                _format_degrees(tick, letters),
                xy[0],
                outwards * (14, 8),
                textcoords="offset points",
                annotation_clip=False,
                ha="center",
                va="center",
                fontsize="x-small",
                color=GREY,
            )
    style: dict[str, Any] = {"colors": GREY, "linewidths": 0.3, "alpha": 0.45, "clip_on": False}
    ax.add_collection(LineCollection(lines, zorder=1 if basemap.is_grid else 0, **style), False)
    if lines and not basemap.is_grid:
        ax.update_datalim(np.vstack(lines))


def _draw_outline(ax: Axes, basemap: Basemap) -> None:
    lines = [line for line in basemap.outline_lines if len(line) > 1]
    ax.add_collection(LineCollection(lines, colors="#222222", linewidths=0.6, zorder=2), False)
    if points := [line[0] for line in basemap.outline_lines if len(line) == 1]:
        ax.add_artist(Line2D(*np.transpose(points), linestyle="", marker=".", color="k", ms=3))


def draw_frame(ax: Axes, basemap: Basemap) -> None:
    """Finish a map whose regions are drawn. The frame of a cartopy axis is left to its owner."""
    if basemap.outline is not None:
        _draw_outline(ax, basemap)
    if hasattr(ax, "projection"):
        return
    ax.set_aspect(basemap.aspect)
    if basemap.projector is None or basemap.projector.crs.is_geographic:
        _label_axes(ax, basemap)
        return
    ax.set_axis_off()
    ax.margins(0.01 if basemap.has_polygons else 0.03)
    if not basemap.has_polygons:
        _draw_graticule(ax, basemap, basemap.projector)
    for inset in basemap.insets:
        ax.plot(*inset.box.exterior.xy, color="#999999", linewidth=0.5, clip_on=False)
    if not 1 / 1.5 < basemap.stretch < 1.5:
        note = f"stretched {max(basemap.stretch, 1 / basemap.stretch):.0f}×"
        ax.text(1, 0, note, transform=ax.transAxes, ha="right", va="top", fontsize="x-small")


# Colours regions by value: polygons, points, and rectilinear or curvilinear grids.

STRIP = 0.3  # maps flatter than this get the full width of a figure
CROWDED = 2000  # regions, above which their borders are left out and vector output is rasterised


def _draw_polygons(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    """Draw one path per region. For many polygons this is far quicker than a patch each."""
    (parts, owner), count = basemap.parts, basemap.regions.size
    rings, part, _ = geometry.rings(shapely.orient_polygons(parts))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.diff(ring, prepend=-1) != 0
    codes = np.where(starts, Path.MOVETO, Path.LINETO).astype(Path.code_type)
    ends = np.searchsorted(owner[part[ring]], np.arange(count + 1))
    paths = [Path(xy[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]
    few = count <= CROWDED
    width = 0.3 if count <= 200 else 0.15
    drawn = PathCollection(
        paths,
        edgecolors=GREY,
        linewidths=width if few else 0,
        antialiaseds=few,
        rasterized=not few,
        **style,
    )
    return _add_collection(ax, drawn, basemap, values)


def _add_collection(ax: Axes, drawn: Collection, basemap: Basemap, values: Floats) -> Collection:
    drawn.set_array(np.ma.masked_invalid(values))
    ax.add_collection(drawn, autolim=False)
    ax.update_datalim(basemap.bounds)
    ax.autoscale_view()
    return drawn


def _draw_grid(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    """Draw a grid as one mesh, or cell by cell where a mesh would streak across the map."""
    if basemap.mesh is not None:
        nodes, indices = basemap.mesh
        # The method of a cartopy axis would project the nodes a second time.
        return Axes.pcolormesh(
            ax, nodes[..., 0], nodes[..., 1], values[indices], rasterized=True, **style
        )
    corners, indices = basemap.cells
    drawn = PolyCollection(
        list(corners), linewidths=0, antialiaseds=False, rasterized=True, **style
    )
    return _add_collection(ax, drawn, basemap, values[indices])


def _draw_points(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    count = basemap.regions.size
    few = count <= CROWDED
    size = min(90, marker_area(ax, count) * (0.3 if few else 2))
    style |= {"marker": "o" if few else "s", "linewidths": 0.4 if few else 0, "rasterized": not few}
    x, y = basemap.centres.T
    ax.update_datalim(basemap.bounds)
    return ax.scatter(x, y, c=values, s=size, edgecolors=GREY, plotnonfinite=True, **style)


def marker_area(ax: Axes, count: int) -> float:
    """Return, in square points, each region's share of the panel."""
    return float(ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2 / count)


def paint(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    """Colour each region by its value, and return the artist."""
    if basemap.is_grid:
        drawn = _draw_grid(ax, basemap, values, **style)
    elif basemap.has_polygons:
        drawn = _draw_polygons(ax, basemap, values, **style)
    else:
        drawn = _draw_points(ax, basemap, values, **style)
    draw_frame(ax, basemap)
    return drawn


def choropleth(ax: Axes, basemap: Basemap, values: Floats, label: str, **style: Any) -> None:
    """Colour the regions beside a colour bar, by default centred on zero."""
    style = style or {"cmap": canvas.DIVERGING, "norm": canvas.symmetric_norm(values)}
    drawn, tallness = paint(ax, basemap, values, **style), basemap.tallness
    width = 0.03 * max(0.35, tallness if tallness > 1 else min(1, 2 * tallness))
    height = 0.7 if not ax.axison and tallness > 0.4 else 1
    bar = ax.inset_axes((1.02, (1 - height) / 2, width, height))
    ax.figure.colorbar(
        drawn, cax=bar, label=label, extend=canvas.colour_bar_arrows(values, drawn.norm)
    )
    bar.tick_params(labelsize="small")
    if tallness < 0.3:
        bar.locator_params(nbins=3)


def paint_classes(ax: Axes, basemap: Basemap, values: Floats, colours: Sequence[Any]) -> None:
    """Colour regions by class, numbered from 0."""
    cmap = ListedColormap(list(colours)).with_extremes(bad=canvas.MISSING)
    paint(ax, basemap, values, cmap=cmap, norm=Normalize(-0.5, len(colours) - 0.5))


def side_legend(ax: Axes, entries: dict[str, Any], title: str = "", **style: Any) -> None:
    ax.legend(
        entries.values(),
        entries,
        title=title,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        **style,
    )
