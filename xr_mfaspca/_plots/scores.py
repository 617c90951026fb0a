"""Maps of scores: the choropleth, and the paper's three."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.expansion import split
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import COOL, WARM
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._plots.maps.painting import (
    CROWDED,
    choropleth,
    marker_area,
    paint,
    paint_classes,
    side_legend,
)
from xr_mfaspca._results.kinds import components_of
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import EOF_KINDS
from xr_mfaspca._results.stability import stability_of
from xr_mfaspca._results.wording import percent

_KINDS = ("choropleth", "sign", "sign_pair", "squares", "departure")
_SIGNS = {"+": WARM, "−": COOL}
_SIGN_PAIRS = {"+ +": "#b35806", "+ −": "#fdb863", "− +": "#b2abd2", "− −": "#542788"}
_SIZE = (5.2, 4.0)


def _draw_signs(ax: Axes, basemap: Basemap, scores: Floats, colours: dict[str, str]) -> None:
    numbers = (scores < 0) @ 2 ** np.arange(scores.shape[1])[::-1]
    paint_classes(
        ax, basemap, np.where(np.isnan(scores).any(axis=1), np.nan, numbers), list(colours.values())
    )
    side_legend(ax, {name: Patch(color=colour) for name, colour in colours.items()}, "Sign")


def _draw_squares(ax: Axes, basemap: Basemap, scores: Floats) -> None:
    """Draw squares whose area is proportional to the score: black above zero, white below."""
    ground = ListedColormap(["#e8e8e8" if basemap.has_polygons or basemap.is_grid else "none"])
    background = paint(ax, basemap, 0 * scores, cmap=ground)
    background.set_edgecolor("#999999" if basemap.has_polygons else "none")
    shown = np.flatnonzero(~np.isnan(scores))
    shown = shown[:: -(-shown.size // CROWDED) | 1]  # more than this would merge into a blot
    shown = shown[np.argsort(-np.abs(scores[shown]))]
    largest = np.abs(scores[shown]).max()
    area = min(330, 0.6 * marker_area(ax, shown.size)) / largest
    style: dict[str, Any] = {"marker": "s", "edgecolors": "black", "linewidths": 0.5}
    colours = np.where(scores[shown] > 0, "black", "white")
    x, y = basemap.centres[shown].T
    ax.scatter(x, y, s=area * np.abs(scores[shown]), c=colours, **style)
    steps = float(f"{largest * 0.7:.1g}") * np.array([1, 0.25, -0.25, -1])
    keys = {
        canvas.format_signed(step, "g"): ax.scatter(
            [], [], s=area * abs(step), c="black" if step > 0 else "white", **style
        )
        for step in steps
    }
    side_legend(ax, keys, "Score", labelspacing=1.1)


def component_title(reader: ResultReader, label: int) -> str:
    """Name a mode or factor, with its share and its Moran's I."""
    at = reader.result[
        [name for name in ("pve", "variance_share", "moran") if name in reader.result]
    ].sel({reader.component_dim: label})
    facts = []
    if "variance_share" in at:
        share = percent(float(at["variance_share"]))
        facts.append(f"{share} of the {components_of(reader).share_of}")
    elif "pve" in at:  # results of format 1 have no variance_share
        sign = "global" if label > 0 else "local"
        facts.append(f"{float(at['pve']):.0%} of {sign if reader.spatial else 'variance'}")
    if "moran" in at:
        facts.append(f"I = {canvas.format_signed(float(at['moran']), '.2f')}")
    if note := stability_of(reader).note(label):
        facts.append(note)
    name = components_of(reader).component_name
    return f"{name} {canvas.format_signed(label)}: {', '.join(facts)}"


def scores_of(reader: ResultReader, labels: list[int]) -> Floats:
    maps = reader.array(components_of(reader).maps)
    return reader.regions.gather(maps.sel({reader.component_dim: labels}))


def _draw_departures(
    reader: ResultReader, basemap: Basemap, labels: list[int], variable: object, ax: Axes | None
) -> Axes | Figure:
    """Map the score times the root mean square of the function, in each variable's own units."""
    if reader.kind not in ("fit", "rotate"):
        raise InputError(
            f"kind='departure' needs the result of fit(), not that of {reader.kind}()."
        )
    variables, loadings = reader.variables(variable), reader.loadings
    count = len(labels) * len(variables)
    drawn, axes = canvas.panels(
        count, ax, "Give one mode and one variable.", _SIZE, canvas.grid_shape(count, 3)[1]
    )
    panels = iter(axes)
    for label, column in zip(labels, scores_of(reader, labels).T, strict=True):
        parts = list(split(loadings[:, reader["mode"].values == label].T, reader.expansions))
        for name, item in variables:
            expansion, part = parts[reader.layout.variables.index(item)]
            function = expansion.evaluate(part)[0, expansion.domain.support]
            weights = expansion.domain.weights
            size = np.sqrt(np.average(function**2, weights=weights))
            # Where the function is negative throughout, a high score is a departure downwards.
            size *= -1 if np.average(function, weights=weights) < -size / 2 else 1
            panel, units = next(panels), {"units": item.attrs.get("units")}
            choropleth(
                panel,
                basemap,
                column * size * expansion.scale,
                canvas.with_units("Typical departure", units),
            )
            title = canvas.escape_label(item.attrs.get("long_name", name), 32)
            share = f"{np.sum(part**2):.0%} of " if len(parts) > 1 else ""
            panel.set_title(
                f"{title}: {share}mode {canvas.format_signed(label)}", fontsize="medium"
            )
    return drawn


def plot_scores(
    result: xr.Dataset,
    wanted: object,
    *,
    kind: str,
    variable: object,
    projection: Projection,
    outline: Outline,
    ax: Axes | None,
) -> Axes | Figure:
    reader = ResultReader.of(result, "fit", "rotate", "factors", *EOF_KINDS)
    kind = _checks.choice("kind", kind, _KINDS)
    dim = reader.component_dim
    if wanted is None:
        by_rank = sorted(reader[dim].values, key=lambda label: (label < 0, abs(label)))
        wanted = by_rank[: 2 if kind == "sign_pair" else 1]
    labels = reader.labels(dim, wanted)
    basemap = Basemap.of(reader.regions, projection, outline, ax)
    if kind == "departure":
        return _draw_departures(reader, basemap, labels, variable, ax)
    if variable is not None:
        raise InputError(
            "All variables share a mode's scores. variable= goes with kind='departure'."
        )
    values = scores_of(reader, labels)
    if kind == "sign_pair":
        if len(labels) != 2:
            raise InputError(f"kind='sign_pair' needs two {dim}s, as in {dim}=[1, 2].")
        ax = canvas.one_panel(ax)
        _draw_signs(ax, basemap, values, _SIGN_PAIRS)
        ax.set_title(
            f"Signs of {dim}s {' and '.join(map(canvas.format_signed, labels))}", fontsize="medium"
        )
        return ax
    drawn, axes = canvas.panels(
        len(labels), ax, f"Give one {dim}.", _SIZE, canvas.grid_shape(len(labels), 3)[1]
    )
    for panel, label, column in zip(axes, labels, values.T, strict=True):
        if kind == "choropleth":
            choropleth(panel, basemap, column, components_of(reader).map_label(reader))
        elif kind == "sign":
            _draw_signs(panel, basemap, column[:, None], _SIGNS)
        else:
            _draw_squares(panel, basemap, column)
        panel.set_title(canvas.escape_label(component_title(reader, label), 48), fontsize="medium")
    return drawn
