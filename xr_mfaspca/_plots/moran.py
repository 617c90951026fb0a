"""Plots of Moran's I: the curve in its envelope, bivariate curves, and the correlogram."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mfaspca._errors import InputError
from xr_mfaspca._plots import canvas, local_moran, spectra
from xr_mfaspca._plots.canvas import WARM
from xr_mfaspca._plots.maps import painting
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.kinds.moran import LAG_ALPHA
from xr_mfaspca._results.reader import ResultReader

# Plots of Moran's I: the curve in its envelope, and bivariate curves.


def _draw_curve(reader: ResultReader, ax: Axes | None) -> Axes:
    result, alpha = reader.result, reader.result.attrs["alpha"]
    dims = reader.layout.variables[0].dims
    ax, curve = canvas.one_panel(ax), reader["moran"].transpose(*dims).values
    tested = "pvalue_simultaneous" in result
    passed = np.zeros(curve.shape, bool)
    if tested:
        passed = result["pvalue_simultaneous"].transpose(*dims).values <= alpha
    title = f"Mean Moran's I = {canvas.format_signed(float(reader['trace_mean']), '.2f')}"
    ax.set_title(
        title + (f" (p = {float(result['pvalue_trace']):.3g})" if tested else ""), fontsize="medium"
    )
    if len(dims) == 2:
        x, y = canvas.surface(ax, reader, dims, curve, "Moran's I")
        rows, columns = np.nonzero(passed)
        ax.plot(x[columns], y[rows], "k.", markersize=2)
        if tested:
            ax.set_title(f"{ax.get_title()}; dots: simultaneous p ≤ {alpha:g}", fontsize="medium")
        return ax
    x = canvas.label_axis(ax.xaxis, reader, dims[0])
    entries: dict[str, Any] = {"observed": canvas.line(ax, x, curve, color=WARM)}
    shown = curve
    if "moran_lower" in result:
        shown = np.array([result["moran_lower"], result["moran_upper"]])
        key = f"{100 * result.attrs['level']:g}% pointwise interval"
        entries[key] = canvas.band(ax, x, shown, color=WARM, alpha=0.18)
    canvas.zero_line(ax)
    ax.set_ylabel("Moran's I")
    if tested:
        edges = np.array([result["envelope_lower"], result["envelope_upper"]])
        finite = np.append(edges[np.isfinite(edges)], [0, *shown[np.isfinite(shown)]])
        margin = 0.08 * (np.ptp(finite) or 1)
        ax.set_ylim(
            finite.min() - margin, finite.max() + (3 + len(entries)) * margin
        )  # with room for the legend
        band = canvas.band(ax, x, edges.clip(*ax.get_ylim()), color="#d9d9d9", zorder=0)
        entries[f"{100 * (1 - alpha):g}% simultaneous envelope of the null"] = band
        if passed.any():
            (entries["outside the envelope"],) = ax.plot(
                x[passed], curve[passed], "o", color=WARM, markersize=3
            )
    if len(entries) > 1:
        canvas.legend(ax, entries)
    return ax


def _draw_bivariate(reader: ResultReader, pairs: Any, ax: Axes | None) -> Axes | Figure:
    if isinstance(pairs, str) and pairs == "own":
        pairs = [(label, label) for label, _ in reader.variables()]
    elif np.ndim(np.array(pairs, dtype=object)) == 1:
        pairs = [pairs]
    if np.array(pairs, dtype=object).shape[1:] != (2,):
        raise InputError("pairs takes 'own', a pair of variables, or a list of pairs.")
    curves = {}
    for pair in pairs:
        (first, _), (second, _) = (reader.variables([label])[0] for label in pair)
        name = first if first == second else f"{first} with neighbours' {second}"
        curves[canvas.escape_label(name)] = reader.of_variable(reader["bivariate"], first).sel(
            lagged_variable=second
        )
    dims = reader.layout.variables[0].dims
    if len(dims) == 2:
        drawn, axes = canvas.panels(len(curves), ax, "Give one pair.")
        for panel, (name, values) in zip(axes, curves.items(), strict=True):
            canvas.surface(panel, reader, dims, values.transpose(*dims).values, "Moran's I")
            panel.set_title(name, fontsize="medium")
        return drawn
    ax = canvas.one_panel(ax, (7.6, 4.2))
    x = canvas.label_axis(ax.xaxis, reader, dims[0])
    lines = {
        name: canvas.line(ax, x, values.values, **canvas.line_style(index))
        for index, (name, values) in enumerate(curves.items())
    }
    canvas.zero_line(ax)
    ax.set_ylabel("Moran's I")
    if len(lines) > 4:
        painting.side_legend(ax, lines)
    else:
        canvas.legend(ax, lines)
    return ax


def moran(
    result: xr.Dataset,
    pairs: object = None,
    *,
    projection: Projection = None,
    outline: Outline = None,
    ax: Axes | None = None,
) -> Axes | Figure:
    kinds = ("moran", "local_moran", "fit", "rotate") if pairs is None else ("moran",)
    reader = ResultReader.of(result, *kinds)
    if reader.kind == "local_moran":
        basemap = Basemap.of(reader.regions, projection, outline, ax)
        return local_moran.draw_local_moran(reader, basemap, ax)
    if projection is not None or outline is not None:
        raise InputError(
            "projection= and outline= are for maps, and plot.moran() draws one only for the "
            "result of local_moran(). Leave them out."
        )
    if "scores" in result:
        return spectra.variance_moran(result, ax=ax)
    return _draw_curve(reader, ax) if pairs is None else _draw_bivariate(reader, pairs, ax)


# The correlogram: Moran's I by lag and `t`, beside its mean.


def correlogram(result: xr.Dataset) -> Figure:
    reader = ResultReader.of(result, "correlogram")
    means, (lag,) = reader["trace_mean"].values, reader["trace_mean"].dims
    dims = reader.layout.variables[0].dims
    rows, whole = np.arange(means.size), canvas.figure(10.5, 4.2)
    heat, side = whole.subplots(1, 2, width_ratios=[3, 1], sharey=True)
    values = reader["moran"].transpose(lag, ..., dims[-1])
    quantity = "Moran's I"
    if len(dims) > 1:
        values = values.mean(dims[0])
        quantity += f", mean over {canvas.escape_label(dims[0])}"
    x = canvas.label_axis(heat.xaxis, reader, dims[-1])
    canvas.heat_map(heat, x, rows, values.values, quantity)
    labels = [f"{edge:g}" for edge in reader[str(lag)].values]
    if "lag_from" in result.coords:
        labels = [
            f"{near:g}–{far}" for near, far in zip(result["lag_from"].values, labels, strict=True)
        ]
    some = slice(None, None, -(-rows.size // 15))
    heat.set_yticks(rows[some], labels[some])
    name = "Distance" if "lag_from" in result.coords else "Steps from neighbour to neighbour"
    heat.set_ylabel(canvas.with_units(name, {"units": result[lag].attrs.get("units")}))
    side.axvline(0, color=canvas.GREY, linewidth=0.6)
    side.plot(means, rows, "o-", color=WARM, markerfacecolor="white")
    side.set_xlabel("Mean Moran's I")
    if "pvalue_trace" in result:
        passed = result["pvalue_trace"].values <= LAG_ALPHA
        canvas.legend(
            side, {f"p ≤ {LAG_ALPHA}": side.plot(means[passed], rows[passed], "o", color=WARM)[0]}
        )
    return whole
