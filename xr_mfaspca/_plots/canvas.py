"""What all plots share: colours, figures, and the user's labels and dates on axes."""

from __future__ import annotations

import math
import textwrap
from typing import Any, NamedTuple

import cftime
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from xr_mfaspca._conventions.dates import packed_dates, read_points
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.domain import recurring_holes
from xr_mfaspca._results.reader import ResultReader

# Okabe and Ito's colours, and ColorBrewer's red-blue, stay distinct for colour-blind readers.
WARM, COOL, GREY, MISSING = "#D55E00", "#0072B2", "#555555", "#d9d9d9"
_CYCLE = (WARM, COOL, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DIVERGING = plt.get_cmap("RdBu_r").with_extremes(bad=MISSING)


def line_style(index: int) -> dict[str, str]:
    turn, colour = divmod(index, len(_CYCLE))
    return {"color": _CYCLE[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4]}


def escape_label(label: object, width: int = 60) -> str:
    """Wrap a label, and keep matplotlib from reading its dollar signs as mathematics."""
    return textwrap.fill(label_text(label), width).replace("$", r"\$")


def format_signed(number: float, spec: str = "") -> str:
    """Format a number with a true minus sign."""
    return format(number, spec).replace("-", "−")


def symmetric_norm(values: Floats) -> Normalize:
    """Return a colour scale centred on zero. Far outliers do not widen it."""
    sizes = np.abs(values[np.isfinite(values)])
    usual = np.quantile(sizes, 0.95, method="lower") if sizes.size else 0
    reach = sizes[sizes <= 2 * usual].max(initial=0) or sizes.max(initial=0) or 1.0
    return Normalize(-reach, reach)


def colour_bar_arrows(values: Floats, norm: Any) -> str:
    """Say which ends of a colour bar need an arrow."""
    low, high = (values < norm.vmin).any(), (values > norm.vmax).any()
    if low:
        return "both" if high else "min"
    return "max" if high else "neither"


def figure(width: float, height: float) -> Any:
    return plt.figure(figsize=(width, height), layout="constrained")


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    return figure(*size).add_subplot() if ax is None else ax


def grid_shape(count: int, most_columns: int = 4) -> tuple[int, int]:
    rows = math.ceil(count / most_columns)
    return rows, math.ceil(count / rows)


def panels_in(parent: Any, count: int, columns: int) -> list[Axes]:
    grid = parent.add_gridspec(math.ceil(count / columns), columns)
    return [parent.add_subplot(grid[divmod(index, columns)]) for index in range(count)]


def panels(
    count: int,
    ax: Axes | None,
    remedy: str,
    size: tuple[float, float] = (3.4, 2.7),
    columns: int = 0,
) -> tuple[Any, list[Axes]]:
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


def quantity(name: object, attrs: dict[Any, Any]) -> str:
    units = attrs.get("units") or attrs.get("original_units")
    title = label_text(attrs.get("long_name") or name)
    return f"{title} ({units})" if units else title


def with_units(name: object, attrs: dict[Any, Any], width: int = 60) -> str:
    return escape_label(quantity(name, attrs), width)


def _to_standard_dates(dates: Any) -> Any:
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


class Points(NamedTuple):
    """The points of a domain dimension, as an axis shows them."""

    values: NDArray[Any]  # numbers, dates, or the names of categories
    labels: NDArray[Any] | None  # the user's words for numbers, such as "85+"
    title: str


def axis_points(reader: ResultReader, dim: str) -> Points:
    read = reader.layout.axes[dim]
    name = read["coordinate"] if read.get("coordinate") in reader.result.coords else dim
    values, attrs = np.atleast_1d(reader.result[name].values), dict(reader.result[name].attrs)
    labels = None
    if values.dtype.kind in "iuf" and read["kind"] == "standard":
        dates = packed_dates(values.astype(float), read.get("reading", ""), timed=True)[0]
        values, attrs = (values, attrs) if dates is None else (dates, {})
    if isinstance(values[0], cftime.datetime):
        values = _to_standard_dates(values)
    elif values.dtype.kind in "OUS":
        parsed = None if read["kind"] == "category" else read_points(values)
        worded = parsed is not None and not parsed.plain and parsed.values.dtype.kind == "f"
        labels = values if worded else None
        values = np.array(list(map(label_text, values))) if parsed is None else parsed.values
    elif values.dtype.kind == "m":
        values, attrs["units"] = values / np.timedelta64(1, "D"), "days"
    return Points(values, labels, quantity(name, attrs))


def label_axis(axis: Axis, reader: ResultReader, dim: str) -> NDArray[Any]:
    """Label a matplotlib axis for a domain dimension, and return the positions to plot at."""
    values, labels, title = axis_points(reader, dim)
    if values.size == 1 and dim not in reader.result.coords:  # one map, without a date
        axis.set_ticks([])
        return values
    axis.set_label_text(escape_label(title))
    if values.dtype.kind == "U":
        return np.array(list(map(escape_label, values)))
    if labels is not None:
        some = slice(None, None, -(-labels.size // (12 if max(map(len, labels)) < 4 else 6)))
        axis.set_ticks(
            values[some], [escape_label(label) for label in labels[some]], fontsize="small"
        )
    elif values.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif values.dtype.kind in "iuf":
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=not (values % 1).any()))
    return values


def break_at_holes(x: NDArray[Any], values: Floats, axis: int = -1) -> tuple[NDArray[Any], Floats]:
    """Put NaN at each side of a recurring hole, so that nothing is drawn across it."""
    if x.dtype.kind not in "iufM":
        return x, values
    holes = recurring_holes(matplotlib.dates.date2num(x) if x.dtype.kind == "M" else x)
    if not holes.size:
        return x, values
    step, at = np.diff(x).min(), (holes + 1).repeat(2)
    sides = np.column_stack([x[holes] + step, x[holes + 1] - step]).ravel()
    return np.insert(x, at, sides), np.insert(np.asarray(values, float), at, np.nan, axis)


def is_jagged(values: Floats) -> bool:
    """Whether a curve changes direction so often that overlaid curves would be unreadable."""
    steps = np.diff(values[np.isfinite(values)])
    turns = np.sum(steps[1:] * steps[:-1] < 0)
    return bool(turns > 15 and np.abs(steps).sum() > 6 * (np.nanmax(values) - np.nanmin(values)))


def signed_fill(ax: Axes, x: NDArray[Any], values: Floats) -> None:
    """Fill between a curve and zero, in the colours that maps use for the two signs."""
    x, values = break_at_holes(x, values)
    for sign, colour in ((1, DIVERGING(0.85)), (-1, DIVERGING(0.15))):
        ax.fill_between(x, values, where=sign * values > 0, interpolate=True, color=colour, lw=0)


def line(ax: Axes, x: NDArray[Any], values: Floats, *form: str, **style: Any) -> Line2D:
    x, values = break_at_holes(x, values)
    style.setdefault("linewidth", 0.6 if x.size > 200 and is_jagged(values) else 1.5)
    if x.size == 1 and not form:  # one map
        style.setdefault("marker", "_" if style.get("linestyle") == "--" else "o")
    return ax.plot(x, values, *form, **style)[0]


def band(ax: Axes, x: NDArray[Any], edges: Floats, **style: Any) -> Artist:
    x, edges = break_at_holes(x, edges)
    if x.size == 1:
        return ax.vlines(x, edges[0], edges[1], linewidth=14, **style)
    return ax.fill_between(x, edges[0], edges[1], linewidth=0, **style)


def cells(ax: Axes, x: NDArray[Any], y: NDArray[Any], values: Floats, **style: Any) -> QuadMesh:
    """Draw values over y by x as coloured cells.

    Matplotlib gives a single row or column no size, so that one is drawn as two halves.
    """
    centres = [y, x]
    for axis, points in enumerate(centres):
        if points.size == 1 and points.dtype.kind in "iuf":
            centres[axis], values = points + np.array([-0.25, 0.25]), values.repeat(2, axis)
    return ax.pcolormesh(*centres[::-1], values, shading="nearest", rasterized=True, **style)


def heat_map(
    ax: Axes, x: NDArray[Any], y: NDArray[Any], values: Floats, label: str, **style: Any
) -> None:
    """Draw values over y by x, by default centred on zero."""
    x, values = break_at_holes(x, values)
    y, values = break_at_holes(y, values, 0)
    style = style or {"cmap": DIVERGING, "norm": symmetric_norm(values)}
    mesh = cells(ax, x, y, values, **style)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=colour_bar_arrows(values, mesh.norm))


def surface(
    ax: Axes, reader: ResultReader, dims: list[str], values: Floats, label: str, **style: Any
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Draw a function of two arguments. Return its x and y."""
    y, x = label_axis(ax.yaxis, reader, dims[0]), label_axis(ax.xaxis, reader, dims[1])
    heat_map(ax, x, y, values, label, **style)
    return x, y


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0.5)
