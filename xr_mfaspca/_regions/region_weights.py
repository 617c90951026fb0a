"""Numbers by region, such as `region_weights`: what each region counts for."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._conventions import missing, names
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


def read_numbers_by_region(given: object, regions: Regions, argument: str) -> Floats:
    """Decode an argument and match it to the regions. Return a number per position, or NaN."""
    if isinstance(given, Mapping | pd.Series) and len(regions.dims) == 1:
        series = missing.as_series(given)
        labels = series.index.to_numpy() if series.index.dtype.kind == "f" else list(series.index)
        given = xr.DataArray(series.to_numpy(object, na_value=np.nan), {regions.dims[0]: labels})
    if not isinstance(given, xr.DataArray):
        raise InputTypeError(
            f"{argument} must be numbers labelled by region (a DataArray, a Series or a dict), "
            f"not this {type(given).__name__}."
        )
    if given.ndim == len(regions.dims) == 1:
        given = given.reset_coords(drop=True).rename({given.dims[0]: regions.dims[0]})
    if not given.dims or not set(given.dims) <= set(regions.dims):
        raise InputError(
            f"{argument} varies along {listing(given.dims) or 'nothing'}, but the regions lie "
            f"along {listing(regions.dims)}. Give one number per region, as with .sel() or .mean()."
        )
    if given.dtype.kind in "OUSTm":  # a map's columns often hold numbers as text
        with suppress(TypeError, ValueError):
            given = given.copy(data=np.asarray(given.values).astype(float))
    if not missing.holds_numbers(given):
        raise InputTypeError(f"{argument} must hold numbers, and real ones. Convert them.")
    numbers = missing.decode_numbers(given, argument)
    for dim, index in zip(regions.dims, regions.indexes, strict=True):
        if dim in numbers.dims:
            numbers = names.align_by_label(numbers, dim, index, argument)
    return numbers.variable.set_dims(regions.sizes).values.astype(float).ravel()


def read_region_weights(given: object, regions: Regions) -> Floats:
    """Return a number per position, NaN where there is none."""
    if isinstance(given, str):
        _checks.choice("region_weights", given, ["area"])
        return _areas(regions)
    return read_numbers_by_region(given, regions, "region_weights")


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
            "least 0. Fill values count as missing."
        )
    if np.count_nonzero(found) < _checks.MIN_REGIONS:
        raise InputError(
            f"region_weights must be above 0 for at least {_checks.MIN_REGIONS} regions."
        )
    missing.warn_of_codes(found, "region_weights")
    return found / found.mean()
