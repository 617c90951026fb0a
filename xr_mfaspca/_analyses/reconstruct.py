"""`reconstruct`: from coefficients back to labelled curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._curves.panel import plain_coordinates
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.expansion import split
from xr_mfaspca._results import schema
from xr_mfaspca._results.saved import Saved


def curves_from(saved: Saved, coefficients: Floats, modes: Any) -> list[Floats]:
    """Rebuild rows of coefficients from the given modes. Return one array per variable."""
    saved.require_whole_curves()
    loadings = saved.loadings
    if modes is not None:
        chosen = loadings[:, np.isin(saved["mode"], saved.labels("mode", modes))]
        coefficients = coefficients @ chosen @ chosen.T
    parts = split(coefficients, saved.expansions)
    return [
        expansion.reconstruct(part).reshape(-1, *item.shape)
        for item, (expansion, part) in zip(saved.layout.variables, parts, strict=True)
    ]


def reconstruct(result: xr.Dataset, modes: Any) -> Any:
    saved = Saved.of(result, "fit")
    regions, layout = saved.regions, saved.layout
    coefficients = regions.gather(saved["coefficients"])
    positions = np.flatnonzero(~np.isnan(coefficients).any(axis=1))
    rebuilt = curves_from(saved, coefficients[positions], modes)
    curves = [
        regions.scatter(positions, values, *item.dims)
        for item, values in zip(layout.variables, rebuilt, strict=True)
    ]
    stacked = layout.variable_dim in layout.sources[0].dims
    if stacked:
        curves = [xr.Variable.concat(curves, layout.variable_dim)]

    dims = {dim for source in layout.sources for dim in source.dims}
    coords = plain_coordinates(result.drop_dims(schema.DIMS, errors="ignore"), dims)
    if not stacked:
        coords.pop(layout.variable_dim, None)
    coords |= regions.geometry_coordinates()
    arrays = {
        source.name: xr.Variable(source.dims, array.transpose(*source.dims).values, source.attrs)
        for source, array in zip(layout.sources, curves, strict=True)
    }
    if layout.from_dataset:
        return xr.Dataset(arrays, coords)
    ((name, array),) = arrays.items()
    return xr.DataArray(array, coords, name=name)
