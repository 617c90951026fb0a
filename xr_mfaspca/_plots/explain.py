"""Plots of `explain`: each effect in its band, and what the covariates account for."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import listing
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import COOL, GREY, WARM
from xr_mfaspca._results.kinds.explain import (
    AT_BORDERS,
    INVALID,
    pvalue_caveat,
    significant_points,
    term_dims,
)
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import VariableLayout
from xr_mfaspca._results.wording import percent

_MOST_PANELS = 10  # of effects, in the overview
_MOST_BANDS = 4  # in one panel; more would hide each other
_OLS: dict[str, Any] = {"linestyle": "--", "linewidth": 0.9}
_MOST_LINES = 14  # that a legend can tell apart
_SIZE = (4.2, 3.1)
Panel = tuple[str, list[int], Hashable, VariableLayout]  # covariate, its terms, and the variable


def _list_panels(reader: ResultReader, covariate: object, variable: object) -> list[Panel]:
    """List a panel per variable and covariate; on a 2-D domain, per variable and term."""
    known = list(map(labels.label_text, reader[term_dims(reader)[1]].values))
    if covariate is not None:
        wanted = list(covariate) if isinstance(covariate, list | tuple) else [covariate]
        remedy = f"Choose from {listing(known, most=20)}."
        found = labels.require_labels(
            wanted, known, what="covariate", where="the result", remedy=remedy
        )
        known = [known[at] for at in found]
    owners = np.array(list(map(labels.label_text, reader["term_covariate"].values)))
    return [
        (name, terms, label, item)
        for label, item in reader.variables(variable)
        for name in known
        if (own := np.flatnonzero(owners == name).tolist())
        for terms in ([own] if len(item.dims) == 1 else [[term] for term in own])
    ]


def _effect_title(reader: ResultReader, name: str) -> str:
    result = reader.result
    own, alone = result.sel({term_dims(reader)[1]: name}), reader["share"].size == 1
    share, pvalue = float(own["share"]), float(own.get("pvalue", np.nan))
    test = "no test" if np.isnan(pvalue) else f"p = {pvalue:.2g}"
    if pvalue_caveat(reader, name) == AT_BORDERS:
        test += " at its borders"
    if pvalue_caveat(reader, name) == INVALID:
        test = "too smooth for a valid test"
    verb = "explains" if alone else "adds"
    gain = f"{verb} {percent(share)} of the regions' differences"
    return f"{canvas.escape_label(name, 40)}: {test}\n{gain}"


def _draw_effect(reader: ResultReader, panel: Panel, ax: Axes) -> None:
    name, terms, label, item = panel
    term, tested = term_dims(reader)[0], "effect_lower" in reader.result

    def values(key: str) -> Any:
        return reader.over_domain(key, label, item).isel({term: terms}).values

    words = [
        labels.label_text(text).removeprefix(f"{name}: ") for text in reader[term].values[terms]
    ]
    unit = labels.label_text(reader["term_units"].values[terms[0]]) or "unit"
    change = f"change per {unit}" if words == [name] else "difference"
    quantity = f"{canvas.with_units(label, item.attrs, 32)}\n{canvas.escape_label(change, 32)}"
    title = _effect_title(reader, name)
    if len(item.dims) == 2:
        x, y = canvas.surface(ax, reader, item.dims, values("effect")[0], quantity)
        if tested:
            rows, columns = np.nonzero(values("effect_lower")[0] * values("effect_upper")[0] > 0)
            ax.plot(x[columns], y[rows], "k.", markersize=2)
        if words != [name]:
            title += f"\n{canvas.escape_label(words[0])}"
        ax.set_title(title, fontsize="medium")
        return
    x, lines = canvas.label_axis(ax.xaxis, reader, item.dims[0]), {}
    if len(terms) > _MOST_LINES:
        rows = np.arange(len(terms))
        canvas.heat_map(ax, x, rows, values("effect"), quantity)
        some = slice(None, None, -(-rows.size // 20))
        ax.set_yticks(rows[some], list(map(canvas.escape_label, words[some])), fontsize="x-small")
        ax.set_title(title, fontsize="medium")
        return
    for at, word in enumerate(words):
        style = canvas.line_style(at)
        if tested and len(terms) <= _MOST_BANDS:
            edges = np.array([values("effect_lower")[at], values("effect_upper")[at]])
            canvas.band(ax, x, edges, color=style["color"], alpha=0.18 if len(terms) == 1 else 0.1)
        lines[canvas.escape_label(word, 30)] = canvas.line(ax, x, values("effect")[at], **style)
        if len(terms) <= _MOST_BANDS:
            colour = GREY if len(terms) == 1 else style["color"]
            canvas.line(ax, x, values("effect_ols")[at], color=colour, **_OLS)
    if "pvalue_simultaneous" in reader.result:  # a category's test is of all its levels at once
        marked = significant_points(reader, name, label)
        heights = values("effect")[0] if len(terms) == 1 else np.zeros(x.size)
        ax.plot(x[marked], heights[marked], "k.", markersize=5 if x.size < 100 else 2)
    canvas.zero_line(ax)
    ax.set_title(title, fontsize="medium")
    ax.set_ylabel(quantity)
    if words != [name]:
        canvas.legend(ax, lines)


def _draw_legend(reader: ResultReader, drawn: Axes | Figure, panels: list[Panel]) -> None:
    level = reader.result.attrs["level"]
    if len(panels[0][3].dims) == 2:
        dots = {"the band excludes zero": Line2D([], [], color="k", marker=".", linestyle="")}
        entries: dict[str, Any] = dots if "effect_lower" in reader.result else {}
    else:
        entries, fewest = {}, min(len(panel[1]) for panel in panels)
        if fewest <= _MOST_BANDS:
            entries["effect"] = Line2D([], [], color=WARM)
            entries["by ordinary least squares"] = Line2D([], [], color=GREY, **_OLS)
        if "pvalue" in reader.result and fewest <= _MOST_BANDS:
            entries[f"{100 * level:g}% simultaneous band"] = Patch(color=WARM, alpha=0.18, lw=0)
        lined = [panel for panel in panels if len(panel[1]) <= _MOST_LINES]
        if "pvalue" in reader.result and any(
            significant_points(reader, *each[::2]).any() for each in lined
        ):
            mark = Line2D([], [], color="k", marker=".", linestyle="")
            entries[f"simultaneous p ≤ {1 - level:.3g}"] = mark
    if entries and not (isinstance(drawn, Axes) and drawn.get_legend()):
        canvas.legend(drawn, entries)


def _draw_curves(
    reader: ResultReader, ax: Axes, curves: dict[str, xr.DataArray], label: str
) -> None:
    """Draw named curves. Those on a 2-D domain are averaged over its first dimension."""
    *others, dim = reader.layout.variables[0].dims
    x, colours = canvas.label_axis(ax.xaxis, reader, dim), {"before": GREY, "after": COOL}
    lines = {
        name: canvas.line(
            ax,
            x,
            values.mean(others).values,
            **({"color": colours[name]} if name in colours else canvas.line_style(at)),
        )
        for at, (name, values) in enumerate(curves.items())
    }
    canvas.zero_line(ax)
    ax.set_ylabel(label + "".join(f", mean over {canvas.escape_label(name)}" for name in others))
    if 1 < len(lines) <= _MOST_LINES:
        canvas.legend(ax, lines)


def effects(
    result: xr.Dataset, covariate: object = None, *, variable: object = None, ax: Axes | None = None
) -> Axes | Figure:
    reader = ResultReader.of(result, "explain")
    panels = _list_panels(reader, covariate, variable)
    drawn, axes = canvas.panels(len(panels), ax, "Name one covariate and one variable.", _SIZE)
    for panel, each in zip(panels, axes, strict=True):
        _draw_effect(reader, panel, each)
    _draw_legend(reader, drawn, panels)
    return drawn


def overview(result: xr.Dataset) -> Figure:
    reader = ResultReader.of(result, "explain")
    every = _list_panels(reader, None, None)
    panels = every[:_MOST_PANELS]
    columns = canvas.grid_shape(len(panels) + 2, 3)[1]
    whole, (*axes, fit, moran) = canvas.panels(len(panels) + 2, None, "", _SIZE, columns)
    for panel, ax in zip(panels, axes, strict=True):
        _draw_effect(reader, panel, ax)
    shares = {
        canvas.escape_label(label): reader.of_variable(reader["r_squared"], label)
        for label, _ in reader.variables()
    }
    _draw_curves(reader, fit, shares, "R²")
    fit.set_ylim(0, 1.03)
    total = float(reader["share_total"])
    fit.set_title(
        f"All covariates\n{percent(total)} of the regions' differences", fontsize="medium"
    )
    _draw_curves(
        reader, moran, {key: reader[f"moran_{key}"] for key in ("before", "after")}, "Moran's I"
    )
    moran.set_title("Spatial pattern, before and after\nremoving the covariates", fontsize="medium")
    if len(every) > len(panels):
        note = f"The first {len(panels)} of {len(every)} effects; plot.effects() draws any of them"
        whole.suptitle(note, fontsize="medium")
    _draw_legend(reader, whole, panels)
    return whole
