"""The map of the zones, beside their mean curves."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._plots import canvas, curves
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.reader import ResultReader

MAX_COLOURS = 20  # zones that the legend and the curves show


def colours_of(count: int) -> list[Any]:
    paired = [plt.get_cmap("tab20")(index) for index in (*range(0, 20, 2), *range(1, 20, 2))]
    own = [canvas.line_style(index)["color"] for index in range(count)] if count < 7 else paired
    # Further hues are a golden angle apart, so that zones with near numbers look different.
    more = [
        hsv_to_rgb((0.618 * k % 1, 0.45 + 0.2 * (k % 3), 0.85)) for k in range(count - len(own))
    ]
    return [*own[:count], *map(tuple, more)]


def _draw_stacked(
    ax: Axes, reader: ResultReader, dim: str, means: dict[int, Floats], colours: list[Any]
) -> None:
    """Draw curves that would hide each other one below the other, on one scale."""
    x, values = canvas.label_axis(ax.xaxis, reader, dim), np.array(list(means.values()))
    middle = np.nanmedian(values)
    step = float(f"{np.ptp(np.nanquantile(values, [0.002, 0.998])):.2g}") or 1.0
    for row, (zone, curve) in enumerate(means.items()):
        canvas.line(ax, x, (curve - middle) / step - row, color=colours[zone - 1])
    ax.set_yticks(-np.arange(len(means)), [f"Zone {zone}" for zone in means], fontsize="small")
    ax.grid(axis="y", linewidth=0.4)
    ax.set_ylabel(f"Each grid line is at {middle:.2g}, and they are {step:g} apart", size="small")


def zones(
    result: xr.Dataset,
    variable: object = None,
    *,
    projection: Projection = None,
    outline: Outline = None,
) -> Figure:
    reader = ResultReader.of(result, "zones")
    regions, variables = reader.regions, reader.variables(variable)
    sizes = reader["n_regions"].to_series()
    colours, shown = colours_of(result.attrs["n_zones"]), sizes.iloc[:MAX_COLOURS]
    count = curves.count_panels(variables, len(shown))
    basemap = Basemap.of(regions, projection, outline) if regions.located else None
    tallness = basemap.tallness if basemap else 0.0
    beside = tallness >= painting.STRIP and count <= 4
    rows, columns = canvas.grid_shape(count, 2 if beside else 4)
    if beside:
        whole = canvas.figure(13.5, max(2.3 * rows, min(6 * tallness, 6.5)) + 1.2)
        first, second = whole.subfigures(1, 2)
    else:
        heights = (min(11 * tallness + 0.9, 5.5) if tallness else 0.01, 2.5 * rows + 0.6)
        whole = canvas.figure(13.5, sum(heights))
        first, second = whole.subfigures(2, height_ratios=heights)
    if basemap:
        painting.paint_classes(
            first.add_subplot(), basemap, regions.gather(reader["label"]) - 1.0, colours
        )
    panels = iter(canvas.panels_in(second, count, columns))
    for label, item in variables:
        means = reader.over_domain("curves", label, item).values[:MAX_COLOURS]
        quantity = canvas.with_units(label, item.attrs, 28)
        if len(item.dims) == 2:
            for zone, values in zip(shown.index, means, strict=True):
                limits = {"vmin": np.nanmin(means), "vmax": np.nanmax(means)}
                canvas.surface(
                    ax := next(panels),
                    reader,
                    item.dims,
                    values,
                    quantity,
                    cmap="viridis",
                    **limits,
                )
                ax.set_title(f"Zone {zone}", fontsize="medium")
            continue
        ax = next(panels)
        if len(means) > 1 and any(map(canvas.is_jagged, means)):
            _draw_stacked(
                ax, reader, item.dims[0], dict(zip(shown.index, means, strict=True)), colours
            )
            ax.set_title(quantity.replace("\n", " "), fontsize="medium")
            continue
        x = canvas.label_axis(ax.xaxis, reader, item.dims[0])
        for zone, values in zip(shown.index, means, strict=True):
            canvas.line(ax, x, values, color=colours[zone - 1])
        ax.set_ylabel(quantity)
    entries = {f"{zone} ({size:,})": Patch(color=colours[zone - 1]) for zone, size in shown.items()}
    entries |= (
        {f"{len(sizes) - MAX_COLOURS:,} more": Patch(color="none")}
        if len(sizes) > MAX_COLOURS
        else {}
    )
    whole.legend(
        entries.values(),
        entries,
        title="Zone (regions)",
        frameon=False,
        loc="outside lower center",
        ncols=min(len(entries), 11),
    )
    return whole
