"""Plots of the modes' statistics: the spectrum, variance against Moran's I, and the null."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from xr_mfaspca import _checks
from xr_mfaspca._analyses import mode_tests
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import COOL, GREY, WARM
from xr_mfaspca._results.findings import findings_of
from xr_mfaspca._results.kinds import components_of
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import EOF_KINDS, SIGNS
from xr_mfaspca._results.stability import stability_of
from xr_mfaspca._results.views import holm_caveat

_STATISTICS = {
    "omnibus": "Sum of eigenvalue magnitudes",
    "componentwise": "Eigenvalue magnitude",
    "sequential": "Tail sum of eigenvalue magnitudes",
    "moran": "Moran's I",
}


def _test_shown(reader: ResultReader, test: str | None) -> tuple[str, str]:
    """Return the variable with the p-values to mark, and what to call its test."""
    if reader.component_dim == "factor":
        return "pvalue", "factor test"
    if reader.result.attrs["method"] == "fpca":
        return "pvalue_moran", "Moran test"
    if test is None:
        return "", ""
    caveat = "\n(too few permutations to pass)" if holm_caveat(reader.result) else ""
    return f"pvalue_{test}_holm", f"{test} test, Holm{caveat}"


def _draw_intervals(ax: Axes, reader: ResultReader, shown: xr.Dataset, x: Floats) -> dict[str, Any]:
    ends = shown[["eigenvalue_lower", "eigenvalue_upper"]].to_dataarray().values
    reach = 2.5 * np.abs(shown["eigenvalue"].values).max()  # a wide one must not flatten the bars
    lines = ax.vlines(x, *ends, color="black", linewidth=1)
    ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
    return {f"{100 * reader.result.attrs['level']:g}% interval": lines}


def spectrum(
    result: xr.Dataset, *, most: int, test: str | None, alpha: float, ax: Axes | None
) -> Axes:
    reader = ResultReader.of(result, "fit", "rotate", "factors", *EOF_KINDS)
    most, alpha = _checks.integer("most", most, least=1), _checks.level(alpha)
    test = test and _checks.choice("test", test, ("sequential", "componentwise"))
    ax = draw_spectrum(reader, ax, most=most, test=test, alpha=alpha)
    ax.set_title(canvas.escape_label(findings_of(reader).sentences[0], 64), fontsize="medium")
    return ax


def draw_spectrum(
    reader: ResultReader,
    ax: Axes | None,
    *,
    most: int,
    test: str | None = None,
    alpha: float = 0.05,
) -> Axes:
    result, dim = reader.result, reader.component_dim
    height, quantity = components_of(reader).bar_height
    name, test_name = _test_shown(reader, test)
    drawn = [key for key in (height, name, "eigenvalue_lower", "eigenvalue_upper") if key in result]
    shown = result[drawn]
    if reader.kind not in EOF_KINDS:  # spatial EOFs are not ranked by the share that is drawn
        shown = shown.sortby(height, ascending=False)
    shown = shown.isel({dim: np.abs(shown[dim].values) <= most})
    labels, values = shown[dim].values, shown[height].values
    passed = shown[name].values <= alpha if name in shown else np.ones(labels.size, bool)

    ax = canvas.one_panel(ax)
    colours = np.where(labels > 0, WARM, COOL)
    x = np.arange(labels.size) + 0.6 * (labels < 0)
    bars = ax.bar(
        x, values, color=np.where(passed, colours, "white"), edgecolor=colours, linewidth=0.9
    )
    entries = _draw_intervals(ax, reader, shown, x) if "eigenvalue_lower" in shown else {}
    for bar, label in zip(bars, labels, strict=True):
        if stability_of(reader).is_unstable(label):
            bar.set(hatch="////", facecolor="white")
            entries["unstable"] = Patch(facecolor="white", edgecolor=GREY, hatch="////")
    if entries and name not in shown:
        canvas.legend(ax, entries)
    room = max(4, 2.2 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)
    ticked = (np.abs(labels) - 1) % np.ceil(labels.size / room) == 0
    ax.set_xticks(x[ticked], [canvas.format_signed(label) for label in labels[ticked]])
    ax.set(xlabel=dim.capitalize(), ylabel=quantity)
    ax.set_xlim(x[0] - 0.8, max(x[-1], 5) + 0.8)
    canvas.zero_line(ax)
    if name in shown:
        # A bar too short to show its fill still gets a mark.
        ax.plot(x[passed], values[passed].clip(0), linestyle="", marker=7, color=GREY, markersize=4)
        marks = (Patch(color=GREY), Patch(facecolor="white", edgecolor=GREY))
        ax.legend(
            marks,
            [f"p ≤ {alpha:g} ▾", "not significant"],
            title=test_name,
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            loc="upper right" if values.max() > -values.min() else "lower left",
        )
    return ax


def variance_moran(result: xr.Dataset, *, ax: Axes | None) -> Axes:
    reader = ResultReader.of(result, "fit", "rotate")
    labels, variance, moran = (reader[name].values for name in ("mode", "variance", "moran"))
    ax = canvas.one_panel(ax)
    ax.scatter(variance, moran, c=np.where(moran > 0, WARM, COOL), s=22)
    for label, *point in zip(labels, variance, moran, strict=True):
        if abs(label) <= 4:
            ax.annotate(
                canvas.format_signed(label), point, xytext=(4, 3), textcoords="offset points"
            )
    expected = ax.axhline(
        -1 / (reader.layout.n_regions - 1), color=GREY, linestyle="--", linewidth=0.8
    )
    ax.set(xscale="log", xlabel="Variance of the scores", ylabel="Moran's I of the scores")
    canvas.legend(ax, {"expected without spatial structure": expected})
    return ax


def _observed_statistic(reader: ResultReader, statistic: str, mode: int) -> float:
    at = reader.result.sel(mode=mode)
    if statistic == "sequential":
        total = reader["eigenvalue_total"].sel(sign=SIGNS[mode < 0])
        return float(total * (1 - at["cpve"] + at["pve"]))
    return float(at["moran"] if statistic == "moran" else abs(at["eigenvalue"]))


def null(result: xr.Dataset, statistic: str, *, sign: str, mode: int, ax: Axes | None) -> Axes:
    reader = ResultReader.of(result, "fit")
    statistic = _checks.choice("statistic", statistic, _STATISTICS)
    if f"pvalue_{statistic}" not in result:
        raise InputError(
            f"The result has no {statistic} test. Run .mfaspca.test() first; classical FPCA has "
            "only statistic='moran'."
        )
    if statistic == "omnibus":
        where: dict[str, Any] = {"sign": _checks.choice("sign", sign, SIGNS)}
        observed, title = float(reader["eigenvalue_total"].sel(where)), f"{sign} modes"
    else:
        where = {"mode": reader.labels("mode", mode)[0]}
        observed = _observed_statistic(reader, statistic, where["mode"])
        title = f"mode {canvas.format_signed(where['mode'])}"
    pvalue = float(result[f"pvalue_{statistic}"].sel(where))
    if np.isnan(pvalue):
        raise InputError(f"Mode {mode} was not tested. Run .mfaspca.test(max_rank={abs(mode)}).")
    if f"null_{statistic}" not in result:
        result = mode_tests.with_null(result)

    ax = canvas.one_panel(ax)
    drawn = "permutations" if result.attrs.get("null", "permutation") == "permutation" else "draws"
    values = result[f"null_{statistic}"].sel(where).values
    bins = np.clip(int(np.sqrt(values.size)), 5, 50) if np.ptp(values) > 1e-9 * abs(observed) else 1
    bars = ax.hist(values, bins=bins, color="#b0b0b0")[2]
    line = ax.axvline(observed, color=WARM, linewidth=2)
    ax.set(
        xlabel=_STATISTICS[statistic],
        ylabel=drawn.capitalize(),
        title=f"{statistic.capitalize()} test, {title}",
    )
    canvas.legend(ax, {f"{values.size:,} {drawn}": bars[0], f"observed (p = {pvalue:.3g})": line})
    return ax
