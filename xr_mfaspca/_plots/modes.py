"""The overview figures of modes and factors, and of their comparison under several weights."""

from __future__ import annotations

import string
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patches import Patch

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._plots import canvas, curves, spectra
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._plots.scores import component_title, scores_of
from xr_mfaspca._results import mode_findings, wording
from xr_mfaspca._results.kinds import components_of
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.stability import stability_of

# The overview of modes or factors: each one's map beside its own functions, and the spectrum.

_TOWER = 1.5  # maps taller than this stand side by side
_WIDTH = 11.5  # inches
_MOST_LINES, _MOST_JAGGED = 8, 3  # variables; more of them are drawn as a heat map


def _draw_score_bars(ax: Axes, reader: ResultReader, scores: Floats) -> None:
    """Draw the sorted scores as bars, in the place of a map, if there is no geometry."""
    order = np.argsort(scores)[: np.sum(~np.isnan(scores))]
    ax.stairs(scores[order], np.arange(order.size + 1) - 0.5, fill=True, color=canvas.GREY)
    ax.set(xlabel="Regions, by score", ylabel="Score")
    if order.size <= 20:
        labels = [canvas.escape_label(label) for label in reader.regions.labels(order)]
        ax.set_xticks(range(order.size), labels, rotation=90, fontsize="x-small")


class _FunctionPanels:
    """Draws one mode's functions, in the form that suits the variables, and keeps the legend."""

    def __init__(self, reader: ResultReader, modes: list[int]) -> None:
        self.reader, self.variables = reader, reader.variables()
        self.name, self.quantity = components_of(reader).functions
        self.entries: dict[str, Any] = {}
        count, dims = len(self.variables), self.variables[0][1].dims
        self.draw: Callable[[Figure, SubplotSpec, int], Axes | None]
        self.draw, self.rows = self._panels, canvas.grid_shape(count, 2)[0]
        if reader.layout.shared_domain and len(dims) == 1:
            jagged = any(canvas.is_jagged(row) for mode in modes for row in self._values(mode))
            if count > (_MOST_JAGGED if jagged else _MOST_LINES):
                self.draw, self.rows = self._heat_map, 1
            else:
                self.draw, self.rows = (self._stack, 1) if jagged else (self._lines, 1)

    def _values(self, mode: int) -> Floats:
        arrays = [self.reader.over_domain(self.name, *variable) for variable in self.variables]
        return np.array([array.sel({self.reader.component_dim: mode}) for array in arrays])

    def _along(self, ax: Axes) -> Any:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        ax.margins(x=0.01)
        return canvas.label_axis(ax.xaxis, self.reader, self.variables[0][1].dims[0])

    def _lines(self, figure: Figure, place: SubplotSpec, mode: int) -> Axes:
        ax = figure.add_subplot(place)
        x, reader = self._along(ax), self.reader
        for index, (label, item) in enumerate(self.variables):
            style = canvas.line_style(index) if len(self.variables) > 1 else {"color": "black"}
            line = canvas.line(ax, x, self._values(mode)[index], **style)
            if len(self.variables) > 1:
                self.entries[curves.variable_title(label, item)] = line
            known = reader.layout.stored_as(f"{self.name}_lower", item) in reader.result
            if known and (
                len(self.variables) == 1 or stability_of(reader).eigenfunction_holds(mode)
            ):
                ends = curves.interval_of(reader, mode, label, item)
                canvas.band(ax, x, ends, color=style["color"], alpha=0.13)
                key = f"{100 * reader.result.attrs['level']:g}% pointwise interval"
                self.entries[key] = Patch(color=canvas.GREY, alpha=0.2, linewidth=0)
        canvas.zero_line(ax)
        ax.set_ylabel(self.quantity)
        return ax

    def _stack(self, figure: Figure, place: SubplotSpec, mode: int) -> Axes:
        grid, axes = place.subgridspec(len(self.variables), 1), list[Axes]()
        for row, (variable, values) in enumerate(
            zip(self.variables, self._values(mode), strict=True)
        ):
            axes.append(ax := figure.add_subplot(grid[row], sharey=axes[0] if axes else None))
            x = self._along(ax)
            canvas.signed_fill(ax, x, values)
            canvas.line(ax, x, values, color=canvas.GREY, linewidth=min(0.7, 60 / x.size))
            canvas.zero_line(ax)
            several = len(self.variables) > 1
            ax.set_ylabel(curves.variable_title(*variable, 14) if several else self.quantity)
            if row < len(self.variables) - 1:
                ax.set_xlabel("")
                ax.tick_params(labelbottom=False)
        return axes[0]

    def _heat_map(self, figure: Figure, place: SubplotSpec, mode: int) -> Axes:
        ax, rows = figure.add_subplot(place), np.arange(len(self.variables))
        canvas.heat_map(ax, self._along(ax), rows, self._values(mode), self.quantity)
        some = slice(None, None, -(-rows.size // 14))
        names = [curves.variable_title(*variable) for variable in self.variables]
        ax.set_yticks(rows[some], names[some], fontsize="x-small")
        ax.invert_yaxis()
        return ax

    def _panels(self, figure: Figure, place: SubplotSpec, mode: int) -> None:
        grid = place.subgridspec(*canvas.grid_shape(len(self.variables), 2))
        axes = [figure.add_subplot(grid[index]) for index in range(len(self.variables))]
        curves.draw_functions(self.reader, [mode], self.variables, axes)


def _lay_out_figure(
    count: int, tallness: float, rows: int
) -> tuple[Figure, list[SubplotSpec], list[SubplotSpec], SubplotSpec]:
    """Lay out a figure. Return it, the places of the maps and functions, and the spectrum's."""
    functions, last = 2.2 * rows, [2.3]  # heights in inches
    if tallness < painting.STRIP:
        heights = [9.5 * tallness + 0.5, 0.8 * functions] * count + last
        whole = canvas.figure(_WIDTH, sum(heights) + 0.6)
        slots = list(whole.add_gridspec(len(heights), height_ratios=heights))
        return whole, slots[: 2 * count : 2], slots[1::2], slots[-1]
    if tallness > _TOWER or count == 1:
        width = np.clip(6.5 / tallness, 1, 6 if count == 1 else 2.8)
        height = max(functions * count + sum(last), min(width * tallness, 7) + 0.4)
        whole = canvas.figure(max(_WIDTH, count * (width + 1) + 5), height + 0.6)
        grid = whole.add_gridspec(count + 1, count + 1, width_ratios=[width] * count + [4.2])
        across = range(count)
        return whole, [grid[:, k] for k in across], [grid[k, -1] for k in across], grid[-1, -1]
    width = min(5.3, 3.7 / tallness)
    heights = [count * max(width * tallness + (0.85 if tallness < 0.6 else 0.5), functions), *last]
    whole = canvas.figure(_WIDTH, sum(heights) + 0.6)
    outer = whole.add_gridspec(len(heights), height_ratios=heights)
    grid, down = outer[0].subgridspec(count, 2, width_ratios=[width, 9.7 - width]), range(count)
    return whole, [grid[k, 0] for k in down], [grid[k, 1] for k in down], outer[-1]


def _draw_mean_curve(ax: Axes, reader: ResultReader, variable: object, share: float) -> None:
    ((label, item),) = reader.variables([variable])
    x = canvas.label_axis(ax.xaxis, reader, item.dims[0])
    canvas.line(ax, x, reader.over_domain("mean_function", label, item).values, color="black")
    ax.set_ylabel(canvas.with_units(label, item.attrs, 24), fontsize="small")
    title = f"Mean curve, in no mode: {wording.percent(share)} of the variation in time"
    ax.set_title(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")


def overview(
    result: xr.Dataset, *, projection: Projection = "auto", outline: Outline = None
) -> Figure:
    reader = ResultReader.of(result)
    basemap = Basemap.of(reader.regions, projection, outline) if reader.regions.located else None
    kind = components_of(reader)
    modes = kind.worth_reading(reader, kind.in_overview)
    functions = _FunctionPanels(reader, modes)
    whole, for_maps, for_functions, for_spectrum = _lay_out_figure(
        len(modes), basemap.tallness if basemap else 0.5, functions.rows
    )
    panels: list[Axes | None] = []
    for mode, left, right in zip(modes, for_maps, for_functions, strict=True):
        ax, scores = whole.add_subplot(left), scores_of(reader, [mode])[:, 0]
        if basemap:
            painting.choropleth(ax, basemap, scores, canvas.escape_label(kind.map_label(reader)))
        else:
            _draw_score_bars(ax, reader, scores)
        title = component_title(reader, mode)
        narrow = basemap is not None and basemap.tallness > _TOWER
        ax.set_title(textwrap.fill(title, 26 if narrow else 70), fontsize="medium")
        panels += [ax, beside := functions.draw(whole, right, mode)]
        if beside is not None:
            name = f"{functions.quantity} of {reader.component_dim} {canvas.format_signed(mode)}"
            beside.set_title(name, fontsize="medium")
    share, main = mode_findings.mean_curve_share(reader)
    if share >= mode_findings.MIN_MEAN_CURVE_SHARE:
        is_wide = for_spectrum.get_gridspec().ncols == 1
        halves = for_spectrum.subgridspec(*((1, 2) if is_wide else (2, 1)))
        for_mean, for_spectrum = halves[0], halves[1]
        panels.append(ax := whole.add_subplot(for_mean))
        _draw_mean_curve(ax, reader, main, share)
    panels.append(ax := whole.add_subplot(for_spectrum))
    spectra.draw_spectrum(reader, ax, most=10 if len(modes) == 1 else 15)
    ax.set_title("Spectrum", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")
    for letter, panel in zip(string.ascii_lowercase, filter(None, panels), strict=False):
        panel.set_title(f"({letter}) {panel.get_title()}", loc="left", fontsize="medium")
        panel.set_title("")
    if functions.entries:
        canvas.legend(whole, functions.entries)
    return whole


# Whether the weights matter: each one's leading modes, their agreement, and the tests.


def compare(result: xr.Dataset) -> Figure:
    reader = ResultReader.of(result, "compare")
    dim = next(dim for dim in reader["agreement"].dims if dim != "mode")
    names, modes = (
        [canvas.escape_label(name, 28) for name in result[dim].values],
        reader["mode"].values,
    )
    tested = "pvalue_omnibus" in result
    widths = [modes.size, modes.size, 4] if tested else [modes.size, modes.size]
    whole = canvas.figure(1.3 * modes.size + (6.1 if tested else 3.5), 1.6 + 0.42 * len(names))
    axes = whole.subplots(1, len(widths), sharey=True, width_ratios=widths)
    titles = {"agreement": "Agreement with the first", "moran": "Moran's I"}
    for ax, (name, title) in zip(axes, titles.items(), strict=False):
        values = reader[name].transpose(dim, "mode").values
        cmap = canvas.DIVERGING if name == "moran" else "Greens"
        ax.imshow(values, cmap=cmap, vmin=-1 if name == "moran" else 0, vmax=1, aspect="auto")
        for row, column in np.argwhere(np.isfinite(values)):
            ink = "white" if abs(values[row, column]) > 0.65 else "black"
            ax.text(
                column,
                row,
                canvas.format_signed(values[row, column], ".2f"),
                ha="center",
                va="center",
                color=ink,
                fontsize="small",
            )
        ax.set_xticks(range(modes.size), map(canvas.format_signed, modes))
        ax.set_xlabel("Mode")
        ax.set_title(title, fontsize="medium")
    axes[0].set_yticks(range(len(names)), names)
    if tested:
        for column, sign in enumerate(reader["sign"].values):
            at = result.sel(sign=sign)
            for row, (pvalue, count) in enumerate(
                zip(at["pvalue_omnibus"].values, at["n_patterns"].values, strict=True)
            ):
                weight = "bold" if pvalue <= 0.05 else "normal"
                axes[2].text(
                    column, row, f"{pvalue:.3g} ({count})", ha="center", va="center", weight=weight
                )
        axes[2].set_xticks(
            range(result.sizes["sign"]),
            ["global" if sign == "positive" else "local" for sign in reader["sign"].values],
        )
        axes[2].set_xlim(-0.5, result.sizes["sign"] - 0.5)
        axes[2].set_title("Omnibus p (patterns)", fontsize="medium")
    return whole
