"""What all plots share: colours, figures, and the user's labels and dates on axes."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import cftime
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from xr_mfaspca._conventions import names
from xr_mfaspca._conventions.points import read_points
from xr_mfaspca._errors import InputError

# Okabe and Ito's colours, and ColorBrewer's red-blue, stay distinct for colour-blind readers.
WARM, COOL, GREY, MISSING = "#D55E00", "#0072B2", "#555555", "#d9d9d9"
_CYCLE = (WARM, COOL, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DIVERGING = plt.get_cmap("RdBu_r").with_extremes(bad=MISSING)


def line_style(index: int) -> dict[str, str]:
    turn, colour = divmod(index, len(_CYCLE))
    return {"color": _CYCLE[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4]}


def plain(label: Any, width: int = 60) -> str:
    """Wrap a label, and keep matplotlib from reading its dollar signs as mathematics."""
    return textwrap.fill(names.text(label), width).replace("$", r"\$")


def signed(number: float, spec: str = "") -> str:
    """Format a number with a true minus sign."""
    return format(number, spec).replace("-", "−")


def centred_on_zero(values: Any) -> Normalize:
    finite = np.abs(values[np.isfinite(values)])
    reach = finite.max(initial=0) or 1.0
    return Normalize(-reach, reach)


def figure(width: float, height: float) -> Any:
    return plt.figure(figsize=(width, height), layout="constrained")


def one_panel(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    return figure(*size).add_subplot() if ax is None else ax


def grid_shape(count: int, most_columns: int = 4) -> tuple[int, int]:
    rows = math.ceil(count / most_columns)
    return rows, math.ceil(count / rows)


def panels_in(parent: Any, count: int, columns: int) -> list[Any]:
    grid = parent.add_gridspec(math.ceil(count / columns), columns)
    return [parent.add_subplot(grid[divmod(index, columns)]) for index in range(count)]


def panels(
    count: int, ax: Any, remedy: str, size: tuple[float, float] = (3.4, 2.7), columns: int = 0
) -> tuple[Any, list[Any]]:
    """Return what the plot should return (one Axes, or a Figure of several) and the Axes."""
    if count == 1:
        ax = one_panel(ax)
        return ax, [ax]
    if ax is not None:
        raise InputError(f"ax= takes one panel, and this plot has {count}. {remedy}")
    columns = columns or grid_shape(count)[1]
    whole = figure(size[0] * columns, size[1] * math.ceil(count / columns) + 0.4)
    return whole, panels_in(whole, count, columns)


def legend(drawn: Any, entries: dict[str, Any]) -> None:
    """Add a legend to an Axes, or below the panels of a figure."""
    handles, labels = list(entries.values()), list(entries)
    if isinstance(drawn, plt.Axes):
        drawn.legend(handles, labels, frameon=False, fontsize="small", ncols=1 + len(labels) // 7)
    else:
        drawn.legend(
            handles, labels, frameon=False, loc="outside lower center", ncols=min(len(labels), 4)
        )


def with_units(name: Any, attrs: dict[Any, Any], width: int = 60) -> str:
    units = attrs.get("units") or attrs.get("original_units")
    title = names.text(attrs.get("long_name") or name)
    return plain(f"{title} ({units})" if units else title, width)


def _as_dates(dates: Any) -> Any:
    """Place dates of any calendar on the ordinary one, by their share of the month."""
    if not all(1 <= date.year <= 9998 for date in dates):
        return np.array([date.year + (date.month - 1 + date.day / 31) / 12 for date in dates])
    months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates], "M8[M]")
    lengths = (months + np.timedelta64(1, "M")).astype("M8[s]") - months.astype("M8[s]")
    days = [
        date.day - 1 + (date.hour + date.minute / 60 + date.second / 3600) / 24 for date in dates
    ]
    return months.astype("M8[s]") + lengths * (
        np.array(days) / [date.daysinmonth for date in dates]
    )


def along(axis: Any, result: xr.Dataset, dim: str) -> Any:
    """Label a matplotlib axis for a domain dimension, and return the positions to plot at."""
    values, attrs = np.atleast_1d(result[dim].values), dict(result[dim].attrs)
    if isinstance(values[0], cftime.datetime):
        values = _as_dates(values)
    elif values.dtype.kind in "OUS":
        parsed = read_points(values)
        values = np.array([plain(label) for label in values]) if parsed is None else parsed.values
    elif values.dtype.kind == "m":
        values, attrs["units"] = values / np.timedelta64(1, "D"), "days"
    axis.set_label_text(with_units(dim, attrs))
    if values.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif values.dtype.kind in "iuf":
        axis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not (values % 1).any())
        )
    return values


def surface(
    ax: Any, result: xr.Dataset, dims: list[str], values: Any, label: str, **style: Any
) -> tuple[Any, Any]:
    """Draw a function of two arguments, by default centred on zero. Return its x and y."""
    y, x = along(ax.yaxis, result, dims[0]), along(ax.xaxis, result, dims[1])
    style = style or {"cmap": DIVERGING, "norm": centred_on_zero(values)}
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return x, y


def zero_line(ax: Any) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0.5)
