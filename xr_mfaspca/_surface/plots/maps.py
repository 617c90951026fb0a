"""Values by region, on polygons, points and grids."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._labels.regions import Regions
from xr_mfaspca._labels.saved import Saved
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.weights import shapes
from xr_mfaspca._math.weights.frame import Frame
from xr_mfaspca._math.weights.lattice import eastwards
from xr_mfaspca._surface.plots import canvas
from xr_mfaspca._surface.plots.canvas import COOL, GREY, MISSING, WARM

_KINDS = ("choropleth", "sign", "sign_pair", "squares")
_SIGNS = {"+": WARM, "−": COOL}
_SIGN_PAIRS = {"+ +": "#b35806", "+ −": "#fdb863", "− +": "#b2abd2", "− −": "#542788"}
_CROWDED = 2000  # regions, above which outlines are left out and vector output is rasterised
_SIZE = (5.2, 4.0)


def _shapes(regions: Regions) -> Any:
    return (
        shapes.unwrap(regions.shapes, Frame(regions.crs).turn)
        if regions.geographic
        else regions.shapes
    )


def _has_polygons(regions: Regions) -> bool:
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
    if regions.geographic and not _has_polygons(regions):
        xy[:, 0] = _compact(xy[:, 0])
    return xy


def _polygons(ax: Any, regions: Regions, values: Floats, **style: Any) -> Any:
    """Draw one path per region. For many polygons this is far quicker than a patch each."""
    rings, owner, _ = shapes.rings(shapely.orient_polygons(_shapes(regions)))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1) != 0, Path.MOVETO, Path.LINETO).astype(
        Path.code_type
    )
    ends = np.searchsorted(owner[ring], np.arange(regions.size + 1))
    paths = [Path(xy[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]
    few = regions.size <= _CROWDED
    drawn = PathCollection(
        paths, edgecolors=GREY, linewidths=0.3 * few, antialiaseds=few, rasterized=not few, **style
    )
    drawn.set_array(np.ma.masked_invalid(values))
    ax.add_collection(drawn, autolim=False)
    ax.update_datalim([xy.min(axis=0), xy.max(axis=0)])
    ax.autoscale_view()
    return drawn


def _corners(values: Floats) -> Floats:
    padded = np.pad(values, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[:-1, 1:] + padded[1:, :-1] + padded[:-1, :-1]) / 4


def _cells(ax: Any, regions: Regions, values: Floats, **style: Any) -> Any:
    """Draw a grid as a mesh. Return None for one that cannot be laid flat in one piece."""
    if len(regions.dims) < 2 or min(regions.shape) < 2 or regions.x is None or regions.y is None:
        return None
    field = xr.Variable(regions.dims, values.reshape(regions.shape))
    if regions.x.ndim == regions.y.ndim == 1:
        x, y = regions.x.values, regions.y.values
        columns = eastwards(x, None)[0] if regions.geographic else np.argsort(x)
        x, rows = (
            np.unwrap(x[columns], period=360) if regions.geographic else x[columns],
            np.argsort(y),
        )
        field = field.transpose(*regions.grid_dims)[rows, columns]
        return ax.pcolormesh(
            x - 360 * (regions.geographic and x[-1] > 360),
            y[rows],
            field.values,
            shading="nearest",
            rasterized=True,
            **style,
        )
    x, y = (axis.reshape(regions.shape) for axis in centres(regions).T)
    if (
        not all((np.abs(np.diff(x, axis=axis)) < 90).all() for axis in range(2))
        or np.isnan(y).any()
    ):
        return None
    return ax.pcolormesh(_corners(x), _corners(y), field.values, rasterized=True, **style)


def _marker_area(ax: Any, count: int) -> float:
    """Return, in square points, each region's share of the panel."""
    return float(ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2 / count)


def _degrees(positive: str, negative: str) -> FuncFormatter:
    def format_tick(value: float, _: int) -> str:
        value = (value + 180) % 360 - 180
        return f"{abs(value):g}°{'' if value in (0, -180) else positive if value > 0 else negative}"

    return FuncFormatter(format_tick)


def _frame(ax: Any, regions: Regions) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(
            MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10] if regions.geographic else [1, 2, 5, 10])
        )
    ax.tick_params(labelsize="small")
    if regions.geographic:
        ax.set_aspect(1 / np.cos(np.radians(np.clip(np.mean(ax.dataLim.intervaly), -70, 70))))
        ax.set(xlabel="Longitude", ylabel="Latitude")
        ax.xaxis.set_major_formatter(_degrees("E", "W"))
        ax.yaxis.set_major_formatter(_degrees("N", "S"))
        return
    units = {"units": regions.crs.axis_info[0].unit_name} if regions.crs else {}
    y, x = regions.grid_dims if len(regions.dims) == 2 else ("y", "x")
    ax.set(aspect="equal", xlabel=canvas.with_units(x, units), ylabel=canvas.with_units(y, units))


def paint(ax: Any, regions: Regions, values: Floats, **style: Any) -> Any:
    """Colour each region by its value, and return the artist."""
    if not regions.located:
        raise InputError(
            "The result has no geometry to draw. Attach some to the data with .mfaspca.attach() "
            "before the analysis."
        )
    drawn = (_polygons if _has_polygons(regions) else _cells)(ax, regions, values, **style)
    if drawn is None:
        few = regions.size <= _CROWDED
        size = min(90, _marker_area(ax, regions.size) * (0.3 if few else 1.2))
        marks = {
            "marker": "o" if few else "s",
            "edgecolors": GREY,
            "linewidths": 0.4 * few,
            "rasterized": not few,
        }
        drawn = ax.scatter(
            *centres(regions).T, c=values, s=size, plotnonfinite=True, **marks, **style
        )
    _frame(ax, regions)
    return drawn


def choropleth(ax: Any, regions: Regions, values: Floats, label: str) -> None:
    drawn = paint(ax, regions, values, cmap=canvas.DIVERGING, norm=canvas.centred_on_zero(values))
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.035, 1]), label=label)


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
        ["#e8e8e8" if _has_polygons(regions) or len(regions.dims) == 2 else "none"]
    )
    background = paint(ax, regions, 0 * scores, cmap=ground)
    background.set_edgecolor("#999999" if _has_polygons(regions) else "none")
    shown = np.flatnonzero(~np.isnan(scores))
    shown = shown[:: -(-shown.size // _CROWDED) | 1]  # more than this would merge into a blot
    shown = shown[np.argsort(-np.abs(scores[shown]))]
    largest = np.abs(scores[shown]).max()
    area = min(330, 0.6 * _marker_area(ax, shown.size)) / largest
    style = {"marker": "s", "edgecolors": "black", "linewidths": 0.5}
    colours = np.where(scores[shown] > 0, "black", "white")
    ax.scatter(*centres(regions)[shown].T, s=area * np.abs(scores[shown]), c=colours, **style)
    steps = float(f"{largest * 0.7:.1g}") * np.array([1, 0.25, -0.25, -1])
    keys = {
        f"{step:g}".replace("-", "−"): ax.scatter(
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
        facts.append(f"I = {float(at['moran']):.2f}".replace("-", "−"))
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
