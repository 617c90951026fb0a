"""Plots over the domain: eigenfunctions and reconstructed curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mfaspca import _checks
from xr_mfaspca._analyses.reconstruct import Modes, curves_from
from xr_mfaspca._analyses.transform import read_like_fit
from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints, spread_out
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import COOL, GREY, WARM
from xr_mfaspca._preparation.pipeline import prepare_new_curves
from xr_mfaspca._results.kinds import components_of
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import VariableLayout
from xr_mfaspca._results.stability import stability_of

Variables = list[tuple[Any, VariableLayout]]
_ONE_PANEL = "Pick one with variable=, and for a 2-D domain one mode or region."


def strongest_modes(reader: ResultReader) -> list[int]:
    """Return the strongest mode of each sign, or the two strongest if there is only one sign."""
    labels = sorted(reader[reader.component_dim].values.tolist(), key=abs)
    firsts = [next((label for label in labels if sign * label > 0), 0) for sign in (1, -1)]
    return firsts if all(firsts) else labels[:2]


def count_panels(variables: Variables, curves: int) -> int:
    """A 1-D domain holds all its curves in one panel; a 2-D domain needs a panel for each."""
    return sum(1 if len(item.dims) == 1 else curves for _, item in variables)


def _mode_name(reader: ResultReader, label: int) -> str:
    note = stability_of(reader).note(label)
    name = f"{reader.component_dim} {canvas.format_signed(label)}"
    return f"{name} ({note})" if note else name


def variable_title(label: object, item: VariableLayout, width: int = 32) -> str:
    return canvas.escape_label(item.attrs.get("long_name", label), width)


def interval_of(reader: ResultReader, mode: int, label: Any, item: VariableLayout) -> Floats:
    """Return the lower and upper ends of an eigenfunction's interval, for one variable."""
    ends = [reader.over_domain(f"eigenfunctions_{end}", label, item) for end in ("lower", "upper")]
    return np.array([end.sel(mode=mode) for end in ends])


def draw_functions(
    reader: ResultReader, labels: list[int], variables: Variables, axes: list[Axes]
) -> dict[str, Any]:
    """Draw eigenfunctions or patterns on a common scale, and return the legend's entries."""
    name, quantity = components_of(reader).functions
    panels, entries = iter(axes), {}
    first: dict[str, Axes] = {}
    interval: dict[str, Any] = {}
    for label, item in variables:
        functions = reader.over_domain(name, label, item).sel({reader.component_dim: labels}).values
        if len(item.dims) == 2:
            for mode, values in zip(labels, functions, strict=True):
                ax = next(panels)
                canvas.surface(ax, reader, item.dims, values, quantity)
                ax.set_title(
                    f"{variable_title(label, item)}, {_mode_name(reader, mode)}", fontsize="medium"
                )
            continue
        ax = next(panels)
        x = canvas.label_axis(ax.xaxis, reader, item.dims[0])
        if first.setdefault(item.dims[0], ax) is not ax:  # so that variables can be compared
            ax.sharey(first[item.dims[0]])
        known = reader.layout.stored_as(f"{name}_lower", item) in reader.result
        for index, (mode, values) in enumerate(zip(labels, functions, strict=True)):
            entries[_mode_name(reader, mode)] = canvas.line(
                ax, x, values, **canvas.line_style(index)
            )
            # An unstable eigenfunction's interval would bury the others, so it is drawn only alone.
            if known and (len(labels) == 1 or stability_of(reader).eigenfunction_holds(mode)):
                ends = interval_of(reader, mode, label, item)
                canvas.band(ax, x, ends, color=canvas.line_style(index)["color"], alpha=0.15)
                key = f"{100 * reader.result.attrs['level']:g}% pointwise interval"
                interval = {key: Patch(color=GREY, alpha=0.2, linewidth=0)}
        canvas.zero_line(ax)
        ax.set_title(variable_title(label, item), fontsize="medium")
        if (place := ax.get_subplotspec()) is None or len(axes) == 1 or place.is_first_col():
            ax.set_ylabel(quantity)
    return entries | interval


def _draw_around_mean(
    reader: ResultReader, mode: int, variables: Variables, axes: list[Axes]
) -> dict[str, Any]:
    """Draw the mean, plus and minus two standard deviations of the mode, in the data's units."""
    reach = 2 * np.sqrt(float(reader["variance"].sel(mode=mode)))
    entries = {}
    for ax, (label, item) in zip(axes, variables, strict=True):
        mean = reader.over_domain("mean_function", label, item).values
        shift = reader.over_domain("eigenfunctions", label, item).sel(mode=mode).values
        shift = shift * reach * float(reader.of_variable(reader["scale"], label))
        x = canvas.label_axis(ax.xaxis, reader, item.dims[0])
        entries["mean"] = canvas.line(ax, x, mean, color=GREY)
        entries[f"+ 2 SD of {_mode_name(reader, mode)}"] = canvas.line(
            ax, x, mean + shift, color=WARM
        )
        entries[f"− 2 SD of {_mode_name(reader, mode)}"] = canvas.line(
            ax, x, mean - shift, "--", color=COOL
        )
        ax.set_ylabel(canvas.with_units(label, item.attrs, 28))
    return entries


def eigenfunctions(
    result: xr.Dataset, mode: Modes, *, variable: object, kind: str, ax: Axes | None
) -> Axes | Figure:
    around_mean = _checks.choice("kind", kind, ("alone", "mean")) == "mean"
    kinds = ["fit", "rotate"]
    if not around_mean:
        kinds += ["factors", "eofs", "rotated_eofs"]
    reader = ResultReader.of(result, *kinds)
    if mode is None:
        labels = strongest_modes(reader)[: 1 if around_mean else 2]
    else:
        labels = reader.labels(reader.component_dim, mode)
    variables = reader.variables(variable)
    if around_mean and (len(labels) != 1 or any(len(item.dims) > 1 for _, item in variables)):
        raise InputError(
            "kind='mean' draws one mode on 1-D domains. Pick a mode, or use kind='alone'."
        )
    drawn, axes = canvas.panels(count_panels(variables, len(labels)), ax, _ONE_PANEL)
    if around_mean:
        entries = _draw_around_mean(reader, labels[0], variables, axes)
    else:
        entries = draw_functions(reader, labels, variables, axes)
    if entries:
        canvas.legend(drawn, entries)
    return drawn


def _example_regions(reader: ResultReader, wanted: object, count: int) -> Ints:
    """Return the indices of the regions asked for, or of some that span the leading scores."""
    regions = reader.regions
    scores = regions.gather(reader["scores"].sel(mode=strongest_modes(reader)[0]))
    used = np.flatnonzero(~np.isnan(scores))
    if wanted is None:
        return used[np.argsort(-scores[used])][spread_out(used.size, count)]
    wanted = wanted if isinstance(wanted, list | np.ndarray) else [wanted]
    remedy = "Pick regions that took part in the fit."
    return used[
        labels.require_labels(
            list(wanted), regions.labels(used), what="region", where="the result", remedy=remedy
        )
    ]


def _require_same_variable(reader: ResultReader, data: Any) -> None:
    """Refuse a single array that says it is another variable. It would get the result's label."""
    dim, (item, *others) = reader.layout.variable_dim, reader.layout.variables
    if others or not isinstance(data, xr.DataArray) or dim in data.dims:
        return
    name = data[dim].item() if dim in data.coords else data.name
    source = reader.layout.sources[0].name
    known = {item.label} if dim in data.coords else {item.label, source}
    if name is not None and source is not None and labels.label_text(name) not in known:
        raise InputError(
            f"The result is of {item.label!r}, but data holds {labels.label_text(name)!r}. Pass "
            "the data that were analysed, under the same name."
        )


def read_given(reader: ResultReader, data: Any, indices: Ints) -> list[Curves]:
    """Find the curves of the regions at `indices` in the user's data, for each variable."""
    own_dims = {*reader.regions.dims, *reader.layout.axes, reader.layout.variable_dim}
    if isinstance(data, xr.DataArray | xr.Dataset):
        data = data.squeeze(
            [dim for dim in data.dims if dim not in own_dims and data.sizes[dim] == 1]
        )
    _require_same_variable(reader, data)
    _, regions, variables = read_like_fit(reader, data)
    if set(regions.dims) != set(reader.regions.dims):
        raise InputError(
            "data must have the regions of the result. Pass the data that were fitted."
        )
    at = dict(
        zip(reader.regions.dims, np.unravel_index(indices, reader.regions.shape), strict=True)
    )
    fitted = dict(zip(reader.regions.dims, reader.regions.indexes, strict=True))
    found = [
        labels.require_labels(
            list(fitted[dim][at[dim]]),
            list(index),
            what="region",
            where="data",
            remedy="Pass the data that were fitted.",
        )
        for dim, index in zip(regions.dims, regions.indexes, strict=True)
    ]
    rows = np.ravel_multi_index(found, regions.shape)
    return [variable.curves(regions, rows, False) for variable in variables]


def _given_curves(reader: ResultReader, data: Any, indices: Ints) -> list[Floats]:
    return [
        expansion.domain.spread(
            prepare_new_curves(given, arrays).load(), interpolate=False
        ).reshape(-1, *item.shape)
        for given, item, expansion, arrays in zip(
            read_given(reader, data, indices),
            reader.layout.variables,
            reader.expansions,
            reader.step_arrays,
            strict=True,
        )
    ]


def reconstruction(
    result: xr.Dataset,
    data: Any,
    *,
    modes: Modes,
    variable: object,
    regions: object,
    ax: Axes | None,
) -> Axes | Figure:
    reader = ResultReader.of(result, "fit", "rotate")
    variables = reader.variables(variable)
    modes = strongest_modes(reader) if modes is None else reader.labels("mode", modes)
    indices = _example_regions(
        reader, regions, 5 if all(len(item.dims) == 1 for _, item in variables) else 2
    )
    coefficients = reader.regions.gather(reader["coefficients"])[indices]
    rebuilt = curves_from(reader, coefficients, modes)
    given = (
        curves_from(reader, coefficients, None)
        if data is None
        else _given_curves(reader, data, indices)
    )
    places = [canvas.escape_label(label) for label in reader.regions.labels(indices)]

    drawn, axes = canvas.panels(count_panels(variables, indices.size), ax, _ONE_PANEL)
    panels, entries = iter(axes), {}
    for label, item in variables:
        index = reader.layout.variables.index(item)
        quantity = canvas.with_units(label, item.attrs, 28)
        if len(item.dims) == 2:
            limits = {"vmin": np.nanmin(rebuilt[index]), "vmax": np.nanmax(rebuilt[index])}
            for place, values in zip(places, rebuilt[index], strict=True):
                panel = next(panels)
                canvas.surface(panel, reader, item.dims, values, quantity, cmap="viridis", **limits)
                panel.set_title(place, fontsize="medium")
            continue
        panel = next(panels)
        x = canvas.label_axis(panel.xaxis, reader, item.dims[0])
        for row, place in enumerate(places):
            style = canvas.line_style(row)
            panel.plot(x, given[index][row], ".", color=style["color"], markersize=3, alpha=0.6)
            entries[place] = canvas.line(panel, x, rebuilt[index][row], **style)
        panel.set_ylabel(quantity)
    used = (
        ", ".join(map(canvas.format_signed, modes)) if len(modes) < 8 else f"({len(modes)} of them)"
    )
    heading = f"Mean + mode {used}" if len(modes) == 1 else f"Mean + modes {used}"
    if entries:
        canvas.legend(drawn, entries)
        heading += f" (dots: {'all modes' if data is None else 'data'})"
    if len(axes) > 1:
        drawn.suptitle(heading, fontsize="medium")
    elif entries:
        drawn.set_title(heading, fontsize="medium")
    return drawn
