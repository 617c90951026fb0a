"""`region_weights`: what each region counts for."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._conventions import names
from xr_mfaspca._errors import InputError, InputTypeError, listing
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._regions.regions import Regions


def _areas(regions: Regions) -> Floats:
    if regions.areas is None:
        raise InputError(
            "region_weights='area' needs polygons, a grid, or cell areas named by cell_measures. "
            "Give the areas as numbers labelled by region instead."
        )
    return regions.areas


def lined_up(array: xr.DataArray, dim: str, index: pd.Index, where: str) -> xr.DataArray:
    """Line `dim` up with the data's `index`, by label. Labels that the array lacks get NaN."""
    if dim not in array.coords and array.sizes[dim] == len(index):
        return array
    offered = array.get_index(dim)
    if index.dtype.kind == offered.dtype.kind == "f":  # one may have been through float32
        index, offered = index.astype(np.float32), offered.astype(np.float32)
    if offered.equals(index):
        return array
    at = names.located(list(index), list(offered), what="region", where=where)
    return array.isel({dim: at}).where(xr.DataArray(at >= 0, dims=dim))


def read_region_weights(given: object, regions: Regions) -> Floats:
    """Return a number per position, NaN where there is none."""
    if isinstance(given, str):
        _checks.choice("region_weights", given, ["area"])
        return _areas(regions)
    if isinstance(given, Mapping | pd.Series) and len(regions.dims) == 1:
        series = pd.Series(given)
        given = xr.DataArray(
            series.to_numpy(object, na_value=np.nan), {regions.dims[0]: list(series.index)}
        )
    if not isinstance(given, xr.DataArray):
        raise InputTypeError(
            "region_weights must be 'area', or numbers labelled by region (a DataArray, a Series "
            f"or a dict), not this {type(given).__name__}."
        )
    if given.ndim == len(regions.dims) == 1:
        given = given.reset_coords(drop=True).rename({given.dims[0]: regions.dims[0]})
    if not given.dims or not set(given.dims) <= set(regions.dims):
        raise InputError(
            f"region_weights varies along {listing(given.dims) or 'nothing'}, but the regions lie "
            f"along {listing(regions.dims)}. Give one number per region, as with .sel() or .mean()."
        )
    for dim, index in zip(regions.dims, regions.indexes, strict=True):
        given = lined_up(given, dim, index, "region_weights") if dim in given.dims else given
    try:
        return given.variable.set_dims(regions.sizes).values.astype(float).ravel()
    except (TypeError, ValueError):
        raise InputTypeError("region_weights must hold numbers. Convert them.") from None


def are_zero(region_weights: Floats) -> Bools:
    """Allow for round-off: cos(90°) in single precision is a little below zero."""
    return (region_weights <= 0) & (region_weights >= -1e-7 * np.nanmax(region_weights, initial=0))


def checked_region_weights(region_weights: Floats, regions: Regions, indices: Ints) -> Floats:
    """Return those of the regions that take part, with a mean of 1."""
    found = region_weights[indices]
    found = np.where(are_zero(found), 0, found)
    if (faulty := ~(np.isfinite(found) & (found >= 0))).any():
        raise InputError(
            "region_weights is missing, infinite or negative for "
            f"{regions.describe(indices[faulty])}. Give every region with data a number of at "
            "least 0."
        )
    if np.count_nonzero(found) < _checks.MIN_REGIONS:
        raise InputError(
            f"region_weights must be above 0 for at least {_checks.MIN_REGIONS} regions."
        )
    return found / found.mean()
