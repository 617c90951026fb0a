"""High and low regions: the maps of local Moran's I, and the Moran scatterplot."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.expansion import split
from xr_mfaspca._math.weights.matrices import row_standardised
from xr_mfaspca._plots import canvas, scores
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.kinds.local_moran import (
    CLUSTER_CLASSES,
    adjusted_pvalues,
    cluster_numbers,
    cluster_strength,
    local_means,
    meaning_of_high,
    shows_strength,
)
from xr_mfaspca._results.reader import ResultReader

_COLOURS = {"HH": "#ff0000", "LL": "#0000ff", "HL": "#ff9696", "LH": "#9696ff"}  # GeoDa's
CLASSES = [
    (name.capitalize(), colour)
    for name, colour in zip(
        CLUSTER_CLASSES, [*_COLOURS.values(), "#f0f0f0", "#8c8c8c"], strict=True
    )
]


def smooth_title(pvalue_fdr: Floats, alpha: float) -> str:
    passed, tested = np.sum(pvalue_fdr <= alpha), np.sum(~np.isnan(pvalue_fdr))
    return (
        f"The field is smooth: {passed:,} of {tested:,} regions pass a false\n"
        f"discovery rate of {alpha:g}, so the map shows strength"
    )


def _explain_high_and_low(panel: Axes, reader: ResultReader) -> None:
    panel.annotate(
        canvas.escape_label(meaning_of_high(reader), 80),
        (0.5, 0),
        (0, -36 if panel.axison else -18),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
    )


def draw_clusters(
    reader: ResultReader, basemap: Basemap, ax: Axes | None, strength: bool | None = None
) -> Axes:
    numbers, alpha = cluster_numbers(reader), reader.result.attrs["alpha"]
    panel, smooth = canvas.one_panel(ax, (7.4, 4.2)), shows_strength(reader)
    if smooth if strength is None else strength:
        painting.choropleth(panel, basemap, cluster_strength(reader), "")
        bar = panel.child_axes[-1]
        bar.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        bar.set_ylabel("Local Moran's I\nred: high among high\nblue: low among low", size="small")
        title = smooth_title(adjusted_pvalues(reader), alpha) if smooth else "Strength of clusters"
        panel.set_title(title, fontsize="medium")
        _explain_high_and_low(panel, reader)
        return panel
    painting.paint_classes(panel, basemap, numbers, [colour for _, colour in CLASSES])
    entries = {
        f"{name} ({np.sum(numbers == index):,})": Patch(
            facecolor=colour, edgecolor=canvas.GREY, linewidth=0.4
        )
        for index, (name, colour) in enumerate(CLASSES)
        if index < 4 or (numbers == index).any()
    }
    painting.side_legend(panel, entries)
    _explain_high_and_low(panel, reader)
    tested = "pvalue_fdr" in reader.result
    panel.set_title(
        f"Clusters at a false discovery rate of {alpha:g}" if tested else "Quadrants, not tested",
        fontsize="medium",
    )
    return panel


def cluster_map(
    result: xr.Dataset,
    *,
    strength: bool | None,
    projection: Projection,
    outline: Outline,
    ax: Axes | None,
) -> Axes:
    reader = ResultReader.of(result, "local_moran")
    return draw_clusters(reader, Basemap.of(reader.regions, projection, outline, ax), ax, strength)


def draw_local_moran(reader: ResultReader, basemap: Basemap, ax: Axes | None) -> Axes:
    panel, count, alpha = canvas.one_panel(ax), reader.regions.size, reader.result.attrs["alpha"]
    painting.choropleth(panel, basemap, *local_means(reader))
    if shows_strength(reader):
        panel.set_title(smooth_title(adjusted_pvalues(reader), alpha), fontsize="medium")
    elif "pvalue_fdr" in reader.result:
        shown = passed = np.flatnonzero(adjusted_pvalues(reader) <= alpha)
        if count > painting.CROWDED:  # dot a sample, or the dots would hide the map
            shown = np.random.default_rng(0).permutation(passed)
            shown = shown[: -(-passed.size * painting.CROWDED // count)]
        size, (x, y) = 12 if count < 300 else 3, basemap.centres[shown].T
        panel.scatter(x, y, s=size, c="black", edgecolors="white", linewidths=size / 24)
        panel.set_title(
            f"Dots: false discovery rate ≤ {alpha:g} ({passed.size:,} regions)", fontsize="medium"
        )
    return panel


def overview(result: xr.Dataset, *, projection: Projection, outline: Outline) -> Axes:
    """Draw the clusters beside local Moran's I; or one map, where two would show the same."""
    reader = ResultReader.of(result, "local_moran")
    basemap = Basemap.of(reader.regions, projection, outline)
    tallness = basemap.tallness
    if "quadrant" not in result.data_vars:
        return draw_local_moran(reader, basemap, None)
    if shows_strength(reader):
        ax = canvas.one_panel(None, (9, np.clip(7 * tallness + 1, 2.5, 7)))
        return draw_clusters(reader, basemap, ax)
    strip = tallness < painting.STRIP
    size = (11, 9 * tallness + 1) if strip else (6.6, np.clip(4.6 * tallness + 1, 3, 7))
    left, right = canvas.panels(2, None, "", size, 1 if strip else 2)[1]
    draw_local_moran(reader, basemap, right)
    return draw_clusters(reader, basemap, left)


def _departures_at_point(reader: ResultReader, t: Any, variable: object) -> tuple[Floats, str]:
    """Return the regions' departures from the mean at one point, in the data's units."""
    reader.require_whole_curves()
    (label, item), *others = reader.variables(variable)
    if others:
        raise InputError(
            f"Pick one of {listing(name for name, _ in reader.variables())} with variable=."
        )
    numbers = xr.DataArray(np.arange(np.prod(item.shape)).reshape(item.shape), dims=item.dims)
    names = [reader.layout.axes[dim].get("coordinate", dim) for dim in item.dims]
    numbers = numbers.assign_coords(
        {dim: reader.result[name].values for dim, name in zip(item.dims, names, strict=True)}
    )
    try:
        point = int(
            numbers.sel(dict(zip(item.dims, t if len(item.dims) > 1 else [t], strict=True))).item()
        )
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"t={t!r} is not one point of {listing(item.dims)}. Give a label, such as "
            f"{listing(numbers[item.dims[0]].values[:1])}."
        ) from None
    expansion, part = list(split(reader.coefficients, reader.expansions))[
        reader.layout.variables.index(item)
    ]
    values = part @ expansion.evaluate(np.eye(expansion.size))[:, point] * expansion.scale
    if not np.nan_to_num(values).any():
        raise InputError(f"The regions are equal or unobserved at t={t!r}. Pick another point.")
    return (
        values,
        f"{canvas.with_units(label, item.attrs, 40)} at {canvas.escape_label(t)}, less the mean",
    )


def scatter(
    result: xr.Dataset,
    mode: int | None,
    *,
    t: object,
    variable: object,
    named: int,
    ax: Axes | None,
) -> Axes:
    reader = ResultReader.of(result, "fit", "rotate")
    named = _checks.integer("named", named, least=0)
    if t is None:
        label = reader.labels("mode", reader["mode"].values[0] if mode is None else mode)[0]
        values = scores.scores_of(reader, [label])[reader.indices, 0]
        quantity = f"Score on mode {canvas.format_signed(label)}"
    elif mode is None:
        values, quantity = _departures_at_point(reader, t, variable)
    else:
        raise InputError("Give a mode or a point t, not both.")
    lagged, panel = row_standardised(reader.weights) @ values, canvas.one_panel(ax, (5.6, 5.0))
    colours = np.array([[_COLOURS[name] for name in row] for row in (("LL", "LH"), ("HL", "HH"))])
    few = values.size <= painting.CROWDED
    panel.scatter(
        values,
        lagged,
        c=colours[(values > 0).astype(int), (lagged > 0).astype(int)],
        s=18 if few else 2,
        alpha=0.75,
        linewidths=0,
        rasterized=not few,
    )
    slope = float(values @ lagged / (values @ values))
    fitted = panel.axline((0, 0), slope=slope, color="black", linewidth=1)
    canvas.zero_line(panel)
    panel.axvline(0, color=canvas.GREY, linewidth=0.6, zorder=0.5)
    panel.margins(0.1)
    _name_extremes(panel, reader, np.column_stack([values, lagged]), named)
    panel.set(xlabel=quantity, ylabel="Weighted mean of the neighbours")
    canvas.legend(panel, {f"slope = {canvas.format_signed(slope, '.2f')}": fitted})
    return panel


def _name_extremes(ax: Axes, reader: ResultReader, xy: Floats, count: int) -> None:
    """Name the regions farthest out, but none so near another that the names would collide."""
    placed, chosen = xy / np.maximum(np.ptp(xy, axis=0), 1e-300), list[int]()
    for index in np.argsort(-np.hypot(*(xy / np.maximum(xy.std(axis=0), 1e-300)).T))[: 50 * count]:
        if (
            len(chosen) < count
            and not (np.abs(placed[chosen] - placed[index]) < [0.22, 0.04]).all(axis=1).any()
        ):
            chosen.append(index)
    labels = reader.regions.labels(reader.indices[chosen])
    for label, (x, y) in zip(labels, xy[chosen], strict=True):
        ax.annotate(
            canvas.escape_label(label),
            (x, y),
            textcoords="offset points",
            fontsize="small",
            xytext=(-4 if x > 0 else 4, 2),
            ha="right" if x > 0 else "left",
        )
