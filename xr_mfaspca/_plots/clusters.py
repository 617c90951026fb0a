"""High and low regions: the cluster map, and the Moran scatterplot."""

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
from xr_mfaspca._plots import canvas, maps, painting
from xr_mfaspca._results.reader import ResultReader

_QUADRANTS = {  # GeoDa's colours
    "HH": ("High among high", "#ff0000"),
    "LL": ("Low among low", "#0000ff"),
    "HL": ("High among low", "#ff9696"),
    "LH": ("Low among high", "#9696ff"),
}
_OTHERS = [("Not significant", "#f0f0f0"), ("No neighbours", "#8c8c8c")]


def cluster_map(result: xr.Dataset, *, ax: Axes | None) -> Axes:
    reader = ResultReader.of(result, "local_moran")
    regions, alpha, tested = reader.regions, result.attrs["alpha"], "pvalue_fdr" in result
    quadrant, local = regions.gather(reader["quadrant"]), regions.gather(reader["local_moran"])
    pvalues = regions.gather(reader["pvalue_fdr"]) if tested else np.where(quadrant == "", 1, 0)
    numbers = np.select(
        [(quadrant == name) & (pvalues <= alpha) for name in _QUADRANTS], range(4), 4
    )
    numbers = np.where(np.isnan(local), np.nan, np.where(np.isnan(pvalues), 5, numbers))
    kinds, panel = [*_QUADRANTS.values(), *_OTHERS], canvas.one_panel(ax, (7.4, 4.2))
    painting.classes(panel, regions, numbers, [colour for _, colour in kinds])
    entries = {
        f"{name} ({np.sum(numbers == index):,})": Patch(
            facecolor=colour, edgecolor=canvas.GREY, linewidth=0.4
        )
        for index, (name, colour) in enumerate(kinds)
        if index < 4 or (numbers == index).any()
    }
    maps.side_legend(panel, entries, "")
    panel.set_title(
        f"Clusters at a false discovery rate of {alpha:g}" if tested else "Quadrants, not tested",
        fontsize="medium",
    )
    return panel


def _at_point(reader: ResultReader, t: Any, variable: object) -> tuple[Floats, str]:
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
    return values, f"{canvas.with_units(label, item.attrs, 40)} at {canvas.plain(t)}, less the mean"


def scatter(
    result: xr.Dataset,
    mode: int | None,
    *,
    t: object,
    variable: object,
    named: int,
    ax: Axes | None,
) -> Axes:
    reader, named = ResultReader.of(result, "fit"), _checks.integer("named", named, least=0)
    if t is None:
        label = reader.labels("mode", reader["mode"].values[0] if mode is None else mode)[0]
        values, quantity = (
            maps.scores_of(reader, [label])[reader.positions, 0],
            f"Score on mode {canvas.signed(label)}",
        )
    elif mode is None:
        values, quantity = _at_point(reader, t, variable)
    else:
        raise InputError("Give a mode or a point t, not both.")
    lagged, panel = row_standardised(reader.weights) @ values, canvas.one_panel(ax, (5.6, 5.0))
    colours = np.array(
        [[_QUADRANTS[name][1] for name in row] for row in (("LL", "LH"), ("HL", "HH"))]
    )
    few = values.size <= painting.CROWDED
    panel.scatter(
        values,
        lagged,
        c=colours[(values > 0) * 1, (lagged > 0) * 1],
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
    canvas.legend(panel, {f"slope = {canvas.signed(slope, '.2f')}": fitted})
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
    labels = reader.regions.labels(reader.positions[chosen])
    for label, (x, y) in zip(labels, xy[chosen], strict=True):
        ax.annotate(
            canvas.plain(label),
            (x, y),
            textcoords="offset points",
            fontsize="small",
            xytext=(-4 if x > 0 else 4, 2),
            ha="right" if x > 0 else "left",
        )
