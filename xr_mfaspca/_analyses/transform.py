"""New curves, lined up with a fitted result and scored on its modes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.preparation import UNSMOOTHED_GAPS
from xr_mfaspca._conventions import names, storable
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves import screening
from xr_mfaspca._curves.axes import Axis, locate, read_axis
from xr_mfaspca._curves.panel import Variable, plain_coordinates, read_variable
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.curves import survey
from xr_mfaspca._regions.regions import Regions
from xr_mfaspca._results import schema
from xr_mfaspca._results.saved import Saved


def _new_arrays(saved: Saved, data: Data) -> list[xr.DataArray]:
    """Return one array of `data` per fitted variable, matched by label."""
    dim, wanted = saved.layout.variable_dim, [label for label, _ in saved.variables()]
    data = storable.with_original_names(data)
    if isinstance(data, xr.Dataset):
        stacks = [array for array in data.data_vars.values() if dim in array.dims]
        data = stacks[0] if len(stacks) == 1 else data
    if isinstance(data, xr.Dataset):
        offered, arrays = list(data.data_vars), list(data.data_vars.values())
    elif dim in data.dims:
        offered = list(data.get_index(dim))
        arrays = [data.isel({dim: index}, drop=True) for index in range(len(offered))]
    else:
        offered, arrays = wanted if len(wanted) == 1 else [data.name], [data]
    remedy = "Give all the variables that were fitted."
    return [
        arrays[index]
        for index in names.match(
            wanted, offered, what="variable", where="the new data", remedy=remedy
        )
    ]


def _on_fitted_axis(
    saved: Saved, array: xr.DataArray, dim: str, known: Floats
) -> tuple[xr.DataArray, Axis]:
    """Line `dim` up with the fitted axis. Points that the new data lack become gaps."""
    fitted = saved.layout.axes[dim]
    if fitted["kind"] == "category":
        labels = list(saved[dim].values)
        order = names.match(
            labels,
            list(array.get_index(dim)),
            what="point",
            where="the new data",
            remedy="Give them all.",
        )
        return array.isel({dim: order}), Axis(dim, np.arange(known.size), known, 0, "", "category")
    axis = read_axis(array, dim)
    found = (
        locate(axis, known, fitted["origin"])
        if axis.kind == fitted["kind"]
        else np.full(axis.order.size, -1)
    )
    if (found < 0).any():
        raise InputError(
            f"The new data have values of {dim!r} that were not fitted, or are of another kind or "
            f"calendar: {listing(array[dim].values[axis.order[found < 0]], most=4)}. Bring them to "
            "the result's points with .sel() or .interp()."
        )
    order = np.full(known.size, -1)
    order[found] = axis.order
    order[order < 0] = np.arange(found.size, known.size)
    if found.size < known.size:
        array = array.drop_vars([name for name in array.coords if dim in array[name].dims])
        array = array.pad({dim: (0, known.size - found.size)}, keep_attrs=True)
    return array, replace(axis, order=order, values=known)


def read_like_fit(saved: Saved, data: Data) -> tuple[Regions, list[Variable]]:
    """Read new data as the fitted variables, on the fitted points."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputTypeError(
            "Expected a DataArray or Dataset laid out like the fitted data, not this "
            f"{type(data).__name__}."
        )
    variables, region_dims = [], None
    for item, expansion, array in zip(
        saved.layout.variables, saved.expansions, _new_arrays(saved, data), strict=True
    ):
        others = tuple(str(dim) for dim in array.dims if dim not in item.dims)
        region_dims = others if region_dims is None else region_dims
        if set(array.dims) != {*region_dims, *item.dims}:
            raise InputError(
                f"Variable {quote(item.label)} was fitted along {listing(item.dims)}, but the new "
                f"data have {listing(array.dims)}. Rename the dimensions to match, and give all "
                "variables the same regions."
            )
        axes = []
        for dim, known in zip(item.dims, expansion.domain.axes, strict=True):
            array, axis = _on_fitted_axis(saved, array, dim, known)
            axes.append(axis)
        variables.append(read_variable(item.label, array, region_dims, tuple(axes)))
    dims = region_dims or ()
    return Regions(dims, tuple(data.get_index(dim) for dim in dims)), variables


def transform(result: xr.Dataset, data: Any) -> xr.DataArray:
    saved = Saved.of(result, "fit")
    saved.require_whole_curves()
    regions, variables = read_like_fit(saved, data)
    positions = np.arange(regions.size)
    curves = [
        variable.curves(regions, positions, None).subset(
            None, np.flatnonzero(expansion.domain.support)
        )
        for variable, expansion in zip(variables, saved.expansions, strict=True)
    ]
    surveys = list(map(survey, curves))
    positions = positions[screening.regions_with_data(variables, surveys, regions, positions)]
    blocks = []
    for variable, expansion, values, seen in zip(
        variables, saved.expansions, curves, surveys, strict=True
    ):
        gappy = seen.gappy[positions]
        if expansion.functions is None:
            screening.refuse_gaps(variable, gappy, regions, positions, UNSMOOTHED_GAPS)
        blocks.append(expansion.coefficients(values.subset(positions), gappy))
    scores = regions.scatter(positions, np.hstack(blocks) @ saved.loadings, "mode")
    fitted = {"mode", saved.layout.variable_dim, *saved.layout.axes}
    coords = {
        name: item
        for name, item in plain_coordinates(data, set(regions.dims)).items()
        if name not in fitted
    }
    coords["mode"] = saved["mode"].variable
    return xr.DataArray(
        schema.named({"scores": scores})["scores"], coords, name="scores"
    ).drop_encoding()
