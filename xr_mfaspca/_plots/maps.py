"""Maps of scores: the choropleth, and the paper's three."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import COOL, MISSING, WARM
from xr_mfaspca._plots.painting import (
    CROWDED,
    centres,
    choropleth,
    has_polygons,
    marker_area,
    paint,
)
from xr_mfaspca._regions.regions import Regions
from xr_mfaspca._results.saved import Saved

_KINDS = ("choropleth", "sign", "sign_pair", "squares")
_SIGNS = {"+": WARM, "−": COOL}
_SIGN_PAIRS = {"+ +": "#b35806", "+ −": "#fdb863", "− +": "#b2abd2", "− −": "#542788"}
_SIZE = (5.2, 4.0)


def side_legend(ax: Any, entries: dict[str, Any], title: str, **style: Any) -> None:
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


def _signs(ax: Any, regions: Regions, scores: Floats, colours: dict[str, str]) -> None:
    classes: Any = (scores < 0) @ 2 ** np.arange(scores.shape[1])[::-1]
    classes = np.where(np.isnan(scores).any(axis=1), np.nan, classes)
    cmap = ListedColormap(list(colours.values())).with_extremes(bad=MISSING)
    paint(ax, regions, classes, cmap=cmap, norm=Normalize(-0.5, len(colours) - 0.5))
    side_legend(ax, {name: Patch(color=colour) for name, colour in colours.items()}, "Sign")


def _squares(ax: Any, regions: Regions, scores: Floats) -> None:
    """Draw squares whose area is proportional to the score: black above zero, white below."""
    ground = ListedColormap(
        ["#e8e8e8" if has_polygons(regions) or len(regions.dims) == 2 else "none"]
    )
    background = paint(ax, regions, 0 * scores, cmap=ground)
    background.set_edgecolor("#999999" if has_polygons(regions) else "none")
    shown = np.flatnonzero(~np.isnan(scores))
    shown = shown[:: -(-shown.size // CROWDED) | 1]  # more than this would merge into a blot
    shown = shown[np.argsort(-np.abs(scores[shown]))]
    largest = np.abs(scores[shown]).max()
    area = min(330, 0.6 * marker_area(ax, shown.size)) / largest
    style = {"marker": "s", "edgecolors": "black", "linewidths": 0.5}
    colours = np.where(scores[shown] > 0, "black", "white")
    ax.scatter(*centres(regions)[shown].T, s=area * np.abs(scores[shown]), c=colours, **style)
    steps = float(f"{largest * 0.7:.1g}") * np.array([1, 0.25, -0.25, -1])
    keys = {
        canvas.signed(step, "g"): ax.scatter(
            [], [], s=area * abs(step), c="black" if step > 0 else "white", **style
        )
        for step in steps
    }
    side_legend(ax, keys, "Score", labelspacing=1.1)


def component_title(saved: Saved, label: int) -> str:
    """Name a mode or factor, with its share and its Moran's I."""
    at = saved.result[[name for name in ("pve", "moran") if name in saved.result]].sel(
        {saved.component_dim: label}
    )
    facts = []
    if "pve" in at:
        of = (
            "variance"
            if saved.result.attrs["method"] == "fpca"
            else "global"
            if label > 0
            else "local"
        )
        facts.append(f"{float(at['pve']):.0%} of {of}")
    if "moran" in at:
        facts.append(f"I = {canvas.signed(float(at['moran']), '.2f')}")
    return f"{saved.component_dim.capitalize()} {canvas.signed(label)}: {', '.join(facts)}"


def scores_of(saved: Saved, labels: list[int]) -> Floats:
    return saved.regions.gather(saved["scores"].sel({saved.component_dim: labels}))


def scores(result: xr.Dataset, wanted: Any, *, kind: Any, ax: Any) -> Any:
    saved, kind = Saved.of(result, "fit", "factors"), _checks.choice("kind", kind, _KINDS)
    dim = saved.component_dim
    if wanted is None:
        wanted = sorted(saved[dim].values, key=lambda label: (label < 0, abs(label)))[
            : 1 + (kind == "sign_pair")
        ]
    labels = saved.labels(dim, wanted)
    regions, values = saved.regions, scores_of(saved, labels)
    if kind == "sign_pair":
        if len(labels) != 2:
            raise InputError(f"kind='sign_pair' needs two {dim}s, as in {dim}=[1, 2].")
        ax = canvas.one_panel(ax)
        _signs(ax, regions, values, _SIGN_PAIRS)
        ax.set_title(
            f"Signs of {dim}s {' and '.join(map(canvas.signed, labels))}", fontsize="medium"
        )
        return ax
    drawn, axes = canvas.panels(
        len(labels), ax, f"Give one {dim}.", _SIZE, canvas.grid_shape(len(labels), 3)[1]
    )
    for panel, label, column in zip(axes, labels, values.T, strict=True):
        if kind == "choropleth":
            choropleth(panel, regions, column, "Score")
        elif kind == "sign":
            _signs(panel, regions, column[:, None], _SIGNS)
        else:
            _squares(panel, regions, column)
        panel.set_title(component_title(saved, label), fontsize="medium")
    return drawn
