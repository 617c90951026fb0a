"""Whether the weights matter: each one's leading modes, their agreement, and the tests."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xr_mfaspca._plots import canvas
from xr_mfaspca._results.reader import ResultReader


def compare(result: xr.Dataset) -> Figure:
    reader = ResultReader.of(result, "compare")
    dim = next(dim for dim in reader["agreement"].dims if dim != "mode")
    names, modes = [canvas.plain(name, 28) for name in result[dim].values], reader["mode"].values
    tested = "pvalue_omnibus" in result
    whole = canvas.figure(3.5 + 1.3 * modes.size + 2.6 * tested, 1.6 + 0.42 * len(names))
    axes = whole.subplots(
        1, 2 + tested, sharey=True, width_ratios=[modes.size, modes.size, 4][: 2 + tested]
    )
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
                canvas.signed(values[row, column], ".2f"),
                ha="center",
                va="center",
                color=ink,
                fontsize="small",
            )
        ax.set_xticks(range(modes.size), map(canvas.signed, modes))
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
