"""Between curves and coefficients, with labels: `smooth`, `reconstruct` and `transform`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote
from xr_mfaspca._labels import geometry, names, schema, screening
from xr_mfaspca._labels.analysis import UNSMOOTHED_GAPS, Options, analyse
from xr_mfaspca._labels.axes import Axis, Data, locate, read_axis
from xr_mfaspca._labels.panel import Dims, Variable, plain_coordinates, read_panel, read_variable
from xr_mfaspca._labels.regions import Regions
from xr_mfaspca._labels.saved import Saved
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.curves import survey
from xr_mfaspca._math.expansion import split


def smooth(data: Data, basis: Any, progress: Any, dims: tuple[Any, Any, Any]) -> Any:
    progress = None if progress is None else _checks.flag("progress", progress)
    panel = read_panel(data, Dims(*dims))
    analysis = analyse(panel, Options(basis, progress=progress), weighted=False, decomposed=False)
    curves = []
    for variable, expanded in zip(panel.variables, analysis.expanded, strict=True):
        values = expanded.expansion.reconstruct(expanded.coefficients)[:, variable.points.values]
        curves.append(panel.regions.scatter(analysis.positions, values, *variable.dims))
    if panel.stacked:
        curves = [xr.Variable.concat(curves, panel.variable_dim)]
    smoothed = {}
    for (name, source), array in zip(panel.sources.items(), curves, strict=True):
        smoothed[name] = source.copy(deep=False, data=array.set_dims(source.sizes).values.copy())
        smoothed[name].encoding = {}  # packing that suited the input might clip these values
        for pending in ("_FillValue", "missing_value", "scale_factor", "add_offset"):
            smoothed[name].attrs.pop(pending, None)
    return data.assign(smoothed) if isinstance(data, xr.Dataset) else smoothed[data.name]


def reconstruct(result: xr.Dataset, modes: Any) -> Any:
    saved = Saved.of(result, "fit")
    saved.require_whole_curves()
    regions, layout, loadings = saved.regions, saved.layout, saved.loadings
    coefficients = regions.gather(saved["coefficients"])
    positions = np.flatnonzero(~np.isnan(coefficients).any(axis=1))
    coefficients = coefficients[positions]
    if modes is not None:
        chosen = loadings[:, np.isin(saved["mode"], saved.labels("mode", modes))]
        coefficients = coefficients @ chosen @ chosen.T
    curves = [
        regions.scatter(positions, expansion.reconstruct(part).reshape(-1, *item.shape), *item.dims)
        for item, (expansion, part) in zip(
            layout.variables, split(coefficients, saved.expansions), strict=True
        )
    ]
    stacked = layout.variable_dim in layout.sources[0].dims
    if stacked:
        curves = [xr.Variable.concat(curves, layout.variable_dim)]

    dims = {dim for source in layout.sources for dim in source.dims}
    coords = plain_coordinates(result.drop_dims(schema.DIMS, errors="ignore"), dims)
    if not stacked:
        coords.pop(layout.variable_dim, None)
    if regions.shapes is not None:
        coords |= geometry.Geometry(regions.dims[0], regions.shapes, regions.crs).coordinates()
    arrays = {
        source.name: xr.Variable(source.dims, array.transpose(*source.dims).values, source.attrs)
        for source, array in zip(layout.sources, curves, strict=True)
    }
    if layout.from_dataset:
        return xr.Dataset(arrays, coords)
    ((name, array),) = arrays.items()
    return xr.DataArray(array, coords, name=name)


def _new_arrays(saved: Saved, data: Data) -> list[xr.DataArray]:
    """Return one array of `data` per fitted variable, matched by label."""
    dim, wanted = saved.layout.variable_dim, [label for label, _ in saved.variables()]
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


def _new_variables(saved: Saved, data: Data) -> tuple[Regions, list[Variable]]:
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
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputTypeError(
            f"transform takes a DataArray or Dataset laid out like the fitted data, not a {type(data).__name__}."
        )
    regions, variables = _new_variables(saved, data)
    positions = np.arange(math.prod(regions.shape))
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
