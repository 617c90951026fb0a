"""Colours regions by value: polygons, points, and rectilinear or curvilinear grids."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Shapes
from xr_mfaspca._math.weights import shapes
from xr_mfaspca._math.weights.frame import Frame, unit_vectors
from xr_mfaspca._math.weights.lattice import eastwards
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import GREY
from xr_mfaspca._regions.regions import Regions

CROWDED = 2000  # regions, above which outlines are left out and vector output is rasterised


def _shapes(regions: Regions) -> Shapes:
    return (
        shapes.unwrap(regions.shapes, Frame(regions.crs).turn)
        if regions.geographic
        else regions.shapes
    )


def has_polygons(regions: Regions) -> bool:
    return regions.shapes is not None and bool(shapes.is_area(regions.shapes).all())


def _compact(lon: Floats) -> Floats:
    """Of the two ways to write longitudes, pick that which keeps the map in one piece."""
    options = [lon, lon % 360, (lon + 180) % 360 - 180]
    spans = [np.nanmax(option) - np.nanmin(option) for option in options]
    return options[int(np.argmin(spans))] if min(spans) < 0.8 * spans[0] else lon


def centres(regions: Regions) -> Floats:
    if regions.shapes is not None:
        xy = shapely.get_coordinates(shapely.centroid(_shapes(regions)))
    else:
        xy = regions.xy.copy()
    if regions.geographic and not has_polygons(regions):
        xy[:, 0] = _compact(xy[:, 0])
    return xy


def _polygons(ax: Axes, regions: Regions, values: Floats, **style: Any) -> Collection:
    """Draw one path per region. For many polygons this is far quicker than a patch each."""
    rings, owner, _ = shapes.rings(shapely.orient_polygons(_shapes(regions)))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1) != 0, Path.MOVETO, Path.LINETO).astype(
        Path.code_type
    )
    ends = np.searchsorted(owner[ring], np.arange(regions.size + 1))
    paths = [Path(xy[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]
    few = regions.size <= CROWDED
    drawn = PathCollection(
        paths, edgecolors=GREY, linewidths=0.3 * few, antialiaseds=few, rasterized=not few, **style
    )
    drawn.set_array(np.ma.masked_invalid(values))
    ax.add_collection(drawn, autolim=False)
    ax.update_datalim([xy.min(axis=0), xy.max(axis=0)])
    ax.autoscale_view()
    return drawn


def _mesh(ax: Axes, regions: Regions, values: Floats, **style: Any) -> Collection:
    """Draw a grid with 1-D axes, in whatever order they run."""
    y, x = (axis.values for axis in (regions.y, regions.x) if axis is not None)
    rows, columns = np.argsort(y), eastwards(x, None)[0] if regions.geographic else np.argsort(x)
    x = x[columns]
    if regions.geographic:
        x = np.unwrap(x, period=360)
        x -= 360 * (x[-1] > 360)
    field = xr.Variable(regions.dims, values.reshape(regions.shape)).transpose(*regions.grid_dims)
    cells = field.values[np.ix_(rows, columns)]
    return ax.pcolormesh(x, y[rows], cells, shading="nearest", rasterized=True, **style)


def _quadrilaterals(ax: Axes, regions: Regions, values: Floats, **style: Any) -> Collection:
    """Draw a curvilinear grid cell by cell, since a mesh would streak across the map's seam."""
    lon, lat = centres(regions).T
    points = unit_vectors(lon, lat).reshape(*regions.shape, 3)
    points = np.pad(points, [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
    nodes = points[1:, 1:] + points[:-1, 1:] + points[1:, :-1] + points[:-1, :-1]
    around = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]]
    x, y, z = np.stack(around, axis=2).reshape(-1, 4, 3).T
    east = (np.degrees(np.arctan2(y, x)) - lon + 180) % 360 - 180
    margin = 2 * np.nanmedian(np.abs(east))  # cells at a pole would reach far past the map
    across = (lon + east).clip(np.nanmin(lon) - margin, np.nanmax(lon) + margin)
    corners = np.stack([across, np.degrees(np.arctan2(z, np.hypot(x, y)))]).T
    # Ocean models often leave nonsense coordinates on land, which would make huge cells.
    size = np.ptp(np.stack([x, y, z]), axis=1).max(axis=0)
    sound = size <= 8 * np.nanmedian(size)
    drawn = PolyCollection(
        list(corners[sound]), linewidths=0, antialiaseds=False, rasterized=True, **style
    )
    drawn.set_array(np.ma.masked_invalid(values[sound]))
    ax.add_collection(drawn)
    ax.autoscale_view()
    return drawn


def _points(ax: Axes, regions: Regions, values: Floats, **style: Any) -> Collection:
    few = regions.size <= CROWDED
    size = min(90, marker_area(ax, regions.size) * (0.3 if few else 2))
    style |= {"marker": "o" if few else "s", "linewidths": 0.4 * few, "rasterized": not few}
    x, y = centres(regions).T
    return ax.scatter(x, y, c=values, s=size, edgecolors=GREY, plotnonfinite=True, **style)


def marker_area(ax: Axes, count: int) -> float:
    """Return, in square points, each region's share of the panel."""
    return float(ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2 / count)


def _degrees(positive: str, negative: str) -> FuncFormatter:
    def format_tick(value: float, _: int) -> str:
        value = (value + 180) % 360 - 180
        return f"{abs(value):g}°{'' if value in (0, -180) else positive if value > 0 else negative}"

    return FuncFormatter(format_tick)


def _proportions(regions: Regions) -> tuple[float, float]:
    """Return a unit of y in units of x at the map's middle, and the map's height over its width."""
    xy = (
        centres(regions)
        if regions.shapes is None
        else shapely.total_bounds(_shapes(regions)).reshape(2, 2)
    )
    low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
    middle = np.clip((low[1] + high[1]) / 2, -70, 70) if regions.geographic else 0
    unit, (width, height) = float(1 / np.cos(np.radians(middle))), high - low
    return unit, float(height * unit / width) if width and height else 1.0


def tallness_of(regions: Regions) -> float:
    """Return the height over the width as drawn: a sliver is stretched until it can be read."""
    return float(np.clip(_proportions(regions)[1], 0.12, 6))


def _frame(ax: Axes, regions: Regions) -> None:
    (unit, true), tallness = _proportions(regions), tallness_of(regions)
    ax.set_aspect(unit * tallness / true)
    note = f" (stretched {max(tallness / true, true / tallness):.0f}×)"
    across, up = note * (true > 1.5 * tallness), note * (tallness > 1.5 * true)
    ax.tick_params(labelsize="small")
    for axis, span, room in zip(
        (ax.xaxis, ax.yaxis), ax.dataLim.size, (1 / tallness, tallness), strict=True
    ):
        steps = [1, 2, 5, 10] if not regions.geographic or span < 100 else [1.5, 3, 6, 9, 10]
        ticks = int(np.clip(8 * room, 2, 5))
        axis.set_major_locator(MaxNLocator(ticks, steps=steps, min_n_ticks=min(2, ticks)))
    if regions.crs is not None and regions.geographic:
        rotated = "rotated" in regions.crs.name or regions.crs.is_derived
        ax.set_xlabel(("Rotated longitude" if rotated else "Longitude") + across)
        ax.set_ylabel(("Rotated latitude" if rotated else "Latitude") + up.replace(" (", "\n("))
        ax.xaxis.set_major_formatter(_degrees("E", "W"))
        ax.yaxis.set_major_formatter(_degrees("N", "S"))
        return
    units = {"units": regions.crs.axis_info[0].unit_name} if regions.crs else {}
    y, x = regions.grid_dims if len(regions.dims) == 2 else ("y", "x")
    ax.set(xlabel=canvas.with_units(x, units) + across, ylabel=canvas.with_units(y, units) + up)


def paint(ax: Axes, regions: Regions, values: Floats, **style: Any) -> Collection:
    """Colour each region by its value, and return the artist."""
    if not regions.located:
        raise InputError(
            "The result has no geometry to draw. Attach some to the data with .mfaspca.attach() "
            "before the analysis."
        )
    draw = _polygons if has_polygons(regions) else _points
    if len(regions.dims) == 2 and min(regions.shape) > 1:
        draw = _mesh if regions.rectilinear else _quadrilaterals
    drawn = draw(ax, regions, values, **style)
    _frame(ax, regions)
    return drawn


def choropleth(ax: Axes, regions: Regions, values: Floats, label: str) -> None:
    drawn = paint(ax, regions, values, cmap=canvas.DIVERGING, norm=canvas.centred_on_zero(values))
    tallness, extend = tallness_of(regions), canvas.beyond(values, drawn.norm)
    bar = ax.inset_axes(
        (1.02, 0, 0.035 * max(0.35, tallness if tallness > 1 else min(1, 2 * tallness)), 1)
    )
    ax.figure.colorbar(drawn, cax=bar, label=label, extend=extend)
    if tallness < 0.3:
        bar.locator_params(nbins=3)


def classes(ax: Axes, regions: Regions, values: Floats, colours: Sequence[Any]) -> None:
    """Colour regions by class, numbered from 0."""
    cmap = ListedColormap(list(colours)).with_extremes(bad=canvas.MISSING)
    paint(ax, regions, values, cmap=cmap, norm=Normalize(-0.5, len(colours) - 0.5))
