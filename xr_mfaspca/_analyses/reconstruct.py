"""`reconstruct`: from coefficients back to labelled curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xr_mfaspca._curves.panel import plain_coordinates
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.expansion import split
from xr_mfaspca._results import schema
from xr_mfaspca._results.builder import curves_by_region, stays_lazy
from xr_mfaspca._results.reader import ResultReader

Modes: TypeAlias = int | Sequence[int] | None


def _combine_series(series: Floats, patterns: Floats) -> Floats:
    return patterns @ series


def _coefficients_by_variable(
    reader: ResultReader, coefficients: Floats, modes: Modes
) -> list[tuple[Callable[[Floats], Floats], Floats]]:
    """Project the coefficients on the chosen modes.

    Return each variable's part of them, after the function that turns that part into curves.
    """
    if reader.kind in schema.EOF_KINDS:
        labels = reader["mode"].values
        used = np.isin(labels, labels if modes is None else reader.labels("mode", modes))
        return [(partial(_combine_series, reader.series[used]), coefficients[:, used])]
    reader.require_whole_curves()
    loadings = reader.loadings
    if modes is None and reader.kind == "rotate":
        modes = reader["mode"].values.tolist()
    if modes is not None:
        chosen = loadings[:, np.isin(reader["mode"], reader.labels("mode", modes))]
        coefficients = coefficients @ chosen @ chosen.T
    return [(basis.reconstruct, part) for basis, part in split(coefficients, reader.expansions)]


def curves_from(reader: ResultReader, coefficients: Floats, modes: Modes) -> list[Floats]:
    """Rebuild rows of coefficients from the given modes. Return one array per variable."""
    parts = zip(
        reader.layout.variables, _coefficients_by_variable(reader, coefficients, modes), strict=True
    )
    return [to_curves(part).reshape(-1, *item.shape) for item, (to_curves, part) in parts]


def reconstruct(
    result: xr.Dataset, modes: Modes, compute: bool | None
) -> xr.DataArray | xr.Dataset:
    reader = ResultReader.of(result, "fit", "rotate", *schema.EOF_KINDS)
    regions, layout = reader.regions, reader.layout
    values = regions.size * sum(math.prod(item.shape) for item in layout.variables)
    lazy = stays_lazy(compute, from_dask=reader["coefficients"].chunks is not None, values=values)
    coefficients = regions.gather(reader["coefficients"])
    indices = np.flatnonzero(~np.isnan(coefficients).any(axis=1))
    parts = zip(
        layout.variables,
        _coefficients_by_variable(reader, coefficients[indices], modes),
        strict=True,
    )
    curves = [
        curves_by_region(
            regions,
            indices,
            to_curves,
            [part],
            dict(zip(item.dims, item.shape, strict=True)),
            lazy=lazy,
        )
        for item, (to_curves, part) in parts
    ]
    stacked = layout.variable_dim in layout.sources[0].dims
    if stacked:
        curves = [xr.Variable.concat(curves, layout.variable_dim)]

    dims = {dim for source in layout.sources for dim in source.dims}
    coords = plain_coordinates(result.drop_dims(schema.DIMS, errors="ignore"), dims)
    if not stacked:
        coords.pop(layout.variable_dim, None)
    coords |= regions.geometry_coordinates()
    arrays: dict[Any, xr.Variable] = {
        source.name: xr.Variable(source.dims, array.transpose(*source.dims).data, source.attrs)
        for source, array in zip(layout.sources, curves, strict=True)
    }
    layout.with_grid_mapping(arrays)
    if layout.from_dataset:
        return layout.as_given(xr.Dataset(arrays, coords))
    ((name, array),) = arrays.items()
    return layout.as_given(xr.DataArray(array, coords, name=name))
