"""The map of the zones, beside their mean curves."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mfaspca._plots import canvas, curves, painting
from xr_mfaspca._plots.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.reader import ResultReader

_MOST = 20  # zones with a colour of their own; the smallest share one


def _colours(count: int) -> list[Any]:
    paired = [plt.get_cmap("tab20")(index) for index in (*range(0, 20, 2), *range(1, 20, 2))]
    own = [canvas.line_style(index)["color"] for index in range(count)] if count < 7 else paired
    return [*own[:count], *["black"] * (count - _MOST)]


def zones(
    result: xr.Dataset,
    variable: object = None,
    *,
    projection: Projection = None,
    outline: Outline = None,
) -> Figure:
    reader = ResultReader.of(result, "zones")
    regions, variables, sizes = (
        reader.regions,
        reader.variables(variable),
        reader["n_regions"].to_series(),
    )
    colours, shown = _colours(result.attrs["n_zones"]), sizes.iloc[:_MOST]
    count = curves.count_panels(variables, len(shown))
    basemap = Basemap.of(regions, projection, outline) if regions.located else None
    tallness = basemap.tallness if basemap else 0.0
    beside = tallness >= 0.3 and count <= 4
    rows, columns = canvas.grid_shape(count, 2 if beside else 4)
    if beside:
        whole = canvas.figure(13.5, max(2.3 * rows, min(6 * tallness, 6.5)) + 1.2)
        first, second = whole.subfigures(1, 2)
    else:
        heights = (min(11 * tallness + 0.9, 5.5) if tallness else 0.01, 2.5 * rows + 0.6)
        whole = canvas.figure(13.5, sum(heights))
        first, second = whole.subfigures(2, height_ratios=heights)
    if basemap:
        painting.classes(
            first.add_subplot(), basemap, regions.gather(reader["label"]) - 1.0, colours
        )
    panels = iter(canvas.panels_in(second, count, columns))
    for label, item in variables:
        means = reader.over_domain("curves", label, item).values[:_MOST]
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
        x = canvas.along((ax := next(panels)).xaxis, reader, item.dims[0])
        for zone, values in zip(shown.index, means, strict=True):
            canvas.line(ax, x, values, color=colours[zone - 1])
        ax.set_ylabel(quantity)
    entries = {f"{zone} ({size:,})": Patch(color=colours[zone - 1]) for zone, size in shown.items()}
    entries |= {f"{len(sizes) - _MOST:,} more": Patch(color="black")} if len(sizes) > _MOST else {}
    whole.legend(
        entries.values(),
        entries,
        title="Zone (regions)",
        frameon=False,
        loc="outside lower center",
        ncols=min(len(entries), 11),
    )
    share = float(reader["explained"].to_series()[result.attrs["n_zones"]])
    whole.suptitle(
        f"{result.attrs['n_zones']} zones, which explain {share:.0%} of the scores' variance"
    )
    return whole
