"""Colours regions by value: polygons, points, and rectilinear or curvilinear grids."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.path import Path

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.weights import shapes
from xr_mfaspca._plots import canvas, frames
from xr_mfaspca._plots.basemap import Basemap
from xr_mfaspca._plots.canvas import GREY

STRIP = 0.3  # maps flatter than this get the full width of a figure
CROWDED = 2000  # regions, above which their borders are left out and vector output is rasterised


def _polygons(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    """Draw one path per region. For many polygons this is far quicker than a patch each."""
    (parts, owner), count = basemap.parts, basemap.regions.size
    rings, part, _ = shapes.rings(shapely.orient_polygons(parts))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.diff(ring, prepend=-1) != 0
    codes = np.where(starts, Path.MOVETO, Path.LINETO).astype(Path.code_type)
    ends = np.searchsorted(owner[part[ring]], np.arange(count + 1))
    paths = [Path(xy[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]
    few = count <= CROWDED
    width = 0.3 if count <= 200 else 0.15 * few
    drawn = PathCollection(
        paths, edgecolors=GREY, linewidths=width, antialiaseds=few, rasterized=not few, **style
    )
    return _add(ax, drawn, basemap, values)


def _add(ax: Axes, drawn: Collection, basemap: Basemap, values: Floats) -> Collection:
    drawn.set_array(np.ma.masked_invalid(values))
    ax.add_collection(drawn, autolim=False)
    ax.update_datalim(basemap.bounds)
    ax.autoscale_view()
    return drawn


def _grid(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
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
    return _add(ax, drawn, basemap, values[indices])


def _points(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    count = basemap.regions.size
    few = count <= CROWDED
    size = min(90, marker_area(ax, count) * (0.3 if few else 2))
    style |= {"marker": "o" if few else "s", "linewidths": 0.4 * few, "rasterized": not few}
    x, y = basemap.centres.T
    ax.update_datalim(basemap.bounds)
    return ax.scatter(x, y, c=values, s=size, edgecolors=GREY, plotnonfinite=True, **style)


def marker_area(ax: Axes, count: int) -> float:
    """Return, in square points, each region's share of the panel."""
    return float(ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2 / count)


def paint(ax: Axes, basemap: Basemap, values: Floats, **style: Any) -> Collection:
    """Colour each region by its value, and return the artist."""
    draw = _grid if basemap.is_grid else _polygons if basemap.has_polygons else _points
    drawn = draw(ax, basemap, values, **style)
    frames.draw(ax, basemap)
    return drawn


def choropleth(ax: Axes, basemap: Basemap, values: Floats, label: str, **style: Any) -> None:
    """Colour the regions beside a colour bar, by default centred on zero."""
    style = style or {"cmap": canvas.DIVERGING, "norm": canvas.centred_on_zero(values)}
    drawn, tallness = paint(ax, basemap, values, **style), basemap.tallness
    width = 0.03 * max(0.35, tallness if tallness > 1 else min(1, 2 * tallness))
    height = 0.7 if not ax.axison and tallness > 0.4 else 1
    bar = ax.inset_axes((1.02, (1 - height) / 2, width, height))
    ax.figure.colorbar(drawn, cax=bar, label=label, extend=canvas.beyond(values, drawn.norm))
    bar.tick_params(labelsize="small")
    if tallness < 0.3:
        bar.locator_params(nbins=3)


def classes(ax: Axes, basemap: Basemap, values: Floats, colours: Sequence[Any]) -> None:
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
