"""`transform`: new curves, aligned with a fitted result and scored on its modes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import netcdf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import find_labels, require_labels
from xr_mfaspca._conventions.times import holds_text
from xr_mfaspca._curves import panel
from xr_mfaspca._curves.panel import Variable, plain_coordinates, read_variable
from xr_mfaspca._curves.profiles import with_fitted_dims
from xr_mfaspca._curves.stations import tidy
from xr_mfaspca._curves.time_axis import Axis, locate, read_axis
from xr_mfaspca._errors import InputError, InputTypeError, each_warning_once, listing, quote, warn
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.bases.shared import estimate_gap_model
from xr_mfaspca._math.expansion import Observations, split
from xr_mfaspca._math.gaps import GapModel
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import survey
from xr_mfaspca._preparation import adjustment
from xr_mfaspca._preparation.pipeline import prepare_new_curves
from xr_mfaspca._regions.regions import Regions
from xr_mfaspca._results import schema
from xr_mfaspca._results.reader import ResultReader


def match_variables(reader: ResultReader, data: Data) -> list[xr.DataArray]:
    """Return one array of `data` per fitted variable, matched by label."""
    dim = reader.layout.variable_dim
    wanted = [label for label, _ in reader.variables()]
    if isinstance(data, xr.Dataset):
        stacks = [array for array in data.data_vars.values() if dim in array.dims]
        data = stacks[0] if len(stacks) == 1 else data
    if isinstance(data, xr.Dataset):
        offered, arrays = list(data.data_vars), list(data.data_vars.values())
    elif dim in data.dims:
        offered = list(data.get_index(dim))
        arrays = [data.isel({dim: index}, drop=True) for index in range(len(offered))]
    else:
        offered = wanted if len(wanted) == 1 else [data.name]
        arrays = [data]
    remedy = "Give all the variables that were fitted."
    return [
        arrays[index]
        for index in require_labels(
            wanted, offered, what="variable", where="the new data", remedy=remedy
        )
    ]


def _fitted_labels(reader: ResultReader, dim: str) -> xr.DataArray:
    """Return the fit's labels along `dim`. A dimension without labels is numbered from 0."""
    return reader.result[dim] if dim in reader.result.dims else reader[dim]


def _align_axis(
    reader: ResultReader, array: xr.DataArray, dim: str, known: Floats
) -> tuple[xr.DataArray, Axis]:
    """Line `dim` up with the fitted axis. Points that the new data lack become gaps."""
    fitted = reader.layout.axes[dim]
    own, given = _fitted_labels(reader, dim), array[dim]
    labels = list(own.values)
    categories = Axis(dim, np.arange(known.size), known, 0, "", "category")
    if holds_text(own) and holds_text(given) and set(given.values) <= set(labels):
        # Text labels are interpreted together, so a subset might be read differently from the fit.
        array = array.drop_vars(
            [name for name in array.coords if name != dim and dim in array[name].dims]
        )
        return array.reindex({dim: labels}), categories
    if fitted["kind"] == "category":
        order = require_labels(
            labels,
            list(array.get_index(dim)),
            what="point",
            where="the new data",
            remedy="Give them all.",
        )
        return array.isel({dim: order}), categories
    axis = read_axis(array, dim, fitted)
    found = (
        locate(axis, known, fitted["origin"])
        if axis.kind == fitted["kind"]
        else np.full(axis.order.size, -1)
    )
    if (found < 0).any() and own.dtype.kind == given.dtype.kind == "f" and axis.coordinate == dim:
        ascending = given.to_index()[axis.order]  # one side may have been through float32
        found = find_labels(ascending, own.to_index(), what=dim, where="the result")
    if (found < 0).any():
        raise InputError(
            f"The new data have values of {dim!r} that were not fitted, or are of another kind or "
            f"calendar: {listing(array[dim].values[axis.order[found < 0]], most=4)}. transform "
            f"scores other regions at the fitted values of {dim!r}, because the modes are curves "
            "over those values. Select them with .sel(). To study another period, fit that period; "
            "or, to follow the same maps into it, compute eofs() and then call project()."
        )
    # Points that the new data lack are appended as gaps, and `order` puts them in their places.
    order = np.full(known.size, -1)
    order[found] = axis.order
    order[order < 0] = np.arange(found.size, known.size)
    if found.size < known.size:
        array = array.drop_vars([name for name in array.coords if dim in array[name].dims])
        array = array.pad({dim: (0, known.size - found.size)}, keep_attrs=True)
    return array, replace(axis, order=order, values=known)


def _fitted_axes(reader: ResultReader) -> list[tuple[Floats, ...]]:
    """Return each variable's points: those of its basis, where the result keeps one."""
    if "basis_values" in reader.result.variables and reader.kind not in schema.EOF_KINDS:
        return [expansion.domain.axes for expansion in reader.expansions]
    layout = reader.layout
    return [
        tuple(read_axis(reader.result, dim, layout.axes[dim]).values for dim in item.dims)
        for item in layout.variables
    ]


def read_like_fit(reader: ResultReader, data: Data) -> tuple[Data, Regions, list[Variable]]:
    """Read new data as the fitted variables, on the fitted points."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputTypeError(
            "Expected a DataArray or Dataset laid out like the fitted data, not this "
            f"{type(data).__name__}."
        )
    data = tidy(
        data.rename(netcdf.savable_dims(data)), [reader.layout.variable_dim, *reader.layout.axes]
    )
    labels = {dim: _fitted_labels(reader, dim).values for dim in reader.layout.axes}
    data = with_fitted_dims(data, labels, reader.layout.region_dims)
    variables = []
    region_dims = None
    for item, axes_of_fit, array in zip(
        reader.layout.variables, _fitted_axes(reader), match_variables(reader, data), strict=True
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
        for dim, known in zip(item.dims, axes_of_fit, strict=True):
            array, axis = _align_axis(reader, array, dim, known)
            axes.append(axis)
        variables.append(read_variable(item.label, array, region_dims, tuple(axes)))
    dims = region_dims or ()
    return data, Regions(dims, tuple(data.get_index(dim) for dim in dims)), variables


def _learn_gap_model(reader: ResultReader, number: int) -> GapModel:
    """Learn to fill gaps from one variable's fitted curves.

    A fit of complete, unsmoothed curves had no gaps to fill, and so saved no model for them.
    """
    basis, coefficients = list(split(reader.coefficients, reader.expansions))[number]
    curves = Curves.from_matrix(basis.reconstruct(coefficients)[:, basis.domain.support])
    return estimate_gap_model(Observations(basis.domain, *curves.shape, curves, survey(curves)))


@each_warning_once()
def transform(result: xr.Dataset, given: Data) -> xr.DataArray:
    if ResultReader.of(result).kind in schema.EOF_KINDS:
        raise InputError(
            "transform scores new regions on the modes of fit(). For the series of EOFs at new "
            "times, use project()."
        )
    reader = ResultReader.of(result, "fit", "rotate")
    reader.require_whole_curves()
    data, regions, variables = read_like_fit(reader, given)
    if "adjusted_for" in result.attrs and not adjustment.coordinate_names(data):
        warn(
            f"The fitted curves were adjusted for {result.attrs['adjusted_for']}, but the new "
            "curves were not, and are scored as they are. Adjust the new and the fitted regions "
            "together with .mfaspca.adjust(), and then select the new ones."
        )
    indices = np.arange(regions.size)
    curves = [
        prepare_new_curves(variable.curves(regions, indices, None), arrays)
        for variable, arrays in zip(variables, reader.step_arrays, strict=True)
    ]
    surveys = list(map(survey, curves))
    indices = indices[panel.regions_with_data(variables, surveys, regions, indices)]
    blocks = []
    for number, basis in enumerate(reader.expansions):
        new = curves[number].subset(indices)
        if basis.size and surveys[number].gappy[indices].any():
            gaps = basis.gaps or _learn_gap_model(reader, number)
            new = gaps.filled(new)
        blocks.append(basis.coefficients(new))
    scores = regions.scatter(indices, np.hstack(blocks) @ reader.loadings, "mode")
    fitted = {"mode", reader.layout.variable_dim, *reader.layout.axes}
    coords = {
        name: item
        for name, item in plain_coordinates(data, set(regions.dims)).items()
        if name not in fitted
    }
    coords["mode"] = reader["mode"].variable
    if reader.layout.grid_mapping in coords:
        reader.layout.with_grid_mapping({"scores": scores})
    found = xr.DataArray(
        schema.with_long_names({"scores": scores})["scores"], coords, name="scores"
    )
    layout = reader.layout
    if regions.dims != tuple(layout.region_dims):
        layout = replace(layout, levels=[])
    return layout.as_given(found.drop_encoding())
