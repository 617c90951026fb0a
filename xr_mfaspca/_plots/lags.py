"""The correlogram: Moran's I by lag and `t`, beside its mean."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import WARM
from xr_mfaspca._results.reader import ResultReader


def correlogram(result: xr.Dataset) -> Figure:
    reader = ResultReader.of(result, "correlogram")
    means, dims, (lag,) = (
        reader["trace_mean"].values,
        reader.layout.variables[0].dims,
        reader["trace_mean"].dims,
    )
    rows, whole = np.arange(means.size), canvas.figure(10.5, 4.2)
    heat, side = whole.subplots(1, 2, width_ratios=[3, 1], sharey=True)
    values = reader["moran"].transpose(lag, ..., dims[-1])
    values = values.mean(dims[0]) if len(dims) > 1 else values
    canvas.heat_map(
        heat,
        canvas.along(heat.xaxis, reader, dims[-1]),
        rows,
        values.values,
        "Moran's I" + f", mean over {canvas.plain(dims[0])}" * (len(dims) > 1),
    )
    labels = [f"{edge:g}" for edge in reader[str(lag)].values]
    if "lag_from" in result.coords:
        labels = [
            f"{near:g}–{far}" for near, far in zip(result["lag_from"].values, labels, strict=True)
        ]
    some = slice(None, None, -(-rows.size // 15))
    heat.set_yticks(rows[some], labels[some])
    name = "Distance" if "lag_from" in result.coords else "Neighbour order"
    heat.set_ylabel(canvas.with_units(name, {"units": result[lag].attrs.get("units")}))
    side.axvline(0, color=canvas.GREY, linewidth=0.6)
    side.plot(means, rows, "o-", color=WARM, markerfacecolor="white")
    side.set_xlabel("Mean Moran's I")
    if "pvalue_trace" in result:
        passed = result["pvalue_trace"].values <= 0.05
        canvas.legend(
            side, {"p ≤ 0.05": side.plot(means[passed], rows[passed], "o", color=WARM)[0]}
        )
    return whole
