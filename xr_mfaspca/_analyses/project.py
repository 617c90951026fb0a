"""`project`: the series of fitted EOFs at other times."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse

from xr_mfaspca._analyses.transform import match_variables
from xr_mfaspca._conventions import netcdf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import align_by_label
from xr_mfaspca._conventions.units import product
from xr_mfaspca._curves.panel import plain_coordinates, read_variable
from xr_mfaspca._curves.stations import tidy
from xr_mfaspca._curves.time_axis import read_axis
from xr_mfaspca._errors import InputError, InputTypeError, each_warning_once, listing, warn
from xr_mfaspca._math import eofs
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.passes.survey import Survey, survey
from xr_mfaspca._math.weights.matrices import field_weights
from xr_mfaspca._preparation.climatology import Climatology
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import EOF_KINDS
from xr_mfaspca._results.wording import percent

_MAX_ABSENT_SHARE = 1 / 3  # of the regions' weight
_MAX_USUAL_SIZE = 10  # standard deviations


def _on_fitted_regions(reader: ResultReader, data: Data) -> xr.DataArray:
    """Return the new values with the fitted dimensions, and the regions in the fitted order."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputTypeError(
            "project takes a DataArray or Dataset laid out like the fitted data, not this "
            f"{type(data).__name__}."
        )
    layout = reader.layout
    (dim,) = layout.axes
    data = tidy(data.rename(netcdf.savable_dims(data)), [layout.variable_dim, dim])
    (array,) = match_variables(reader, data)
    if dim in array.coords and not array[dim].ndim:
        array = array.expand_dims(dim)
    wanted = {*layout.region_dims, dim}
    array = array.squeeze([name for name in set(array.dims) - wanted if array.sizes[name] == 1])
    if set(array.dims) != wanted:
        raise InputError(
            f"The modes were fitted along {listing(sorted(wanted))}, but the new data have "
            f"{listing(array.dims)}. Rename the dimensions to match, and select one of any others."
        )
    units = [attrs.get("units") for attrs in (layout.sources[0].attrs, array.attrs)]
    if all(units) and len({product([(str(each), 1)]) or each for each in units}) > 1:
        raise InputError(
            f"The fitted data were in {units[0]!r}, but the new data are in {units[1]!r}. Convert "
            "them, and set their attribute units."
        )
    for name, index in zip(reader.regions.dims, reader.regions.indexes, strict=True):
        array = align_by_label(array, name, index, "the new data")
    return array


def _check_coverage(found: Survey, shares: Floats) -> None:
    remedy = "Give the new data the fitted regions, with the same labels or coordinates."
    if found.infinite.any():
        raise InputError("The new data have infinite values. Mask them with .where().")
    if not found.points_seen.any():
        raise InputError(f"The new data have no value in any of the fitted regions. {remedy}")
    if (absent := float(shares @ (found.points_seen == 0))) > _MAX_ABSENT_SHARE:
        warn(
            f"The new data lack {percent(absent)} of the fitted map, so the series are estimated "
            f"from the rest. {remedy}"
        )


@each_warning_once()
def project(result: xr.Dataset, new: Data) -> xr.DataArray:
    reader = ResultReader.of(result, *EOF_KINDS)
    layout, shares = reader.layout, reader.weighting.shares(reader.layout.n_regions)
    (item,), (dim,) = layout.variables, layout.axes
    if result.sizes.get(dim) != item.shape[0]:
        raise InputError(
            f"The result was cut along {dim!r}, so it no longer matches its climatology. Call "
            "project on the whole result."
        )
    array = _on_fitted_regions(reader, new)
    fitted, axis = (read_axis(each, dim, layout.axes[dim]) for each in (result, array))
    variable = read_variable(item.label, array, reader.regions.dims, (axis,))
    curves = Climatology.from_arrays(reader.step_arrays[0]).removed_from(
        variable.curves(reader.regions, reader.indices, None),
        fitted,
        axis,
    )
    found = survey(curves)
    _check_coverage(found, shares)
    weights = (
        field_weights(reader.weights, shares) if reader.spatial else sparse.diags_array(shares)
    )
    sizes = None
    if reader.kind == "eofs":  # with these, gaps are treated exactly as they were in the fit
        sizes = reader.step_arrays[0]["sizes"][reader["mode"].values - 1]
    series = eofs.project(
        curves, reader.coefficients, weights, has_gaps=bool(found.gappy.any()), sizes=sizes
    )
    if (size := np.nanmedian(np.abs(series), axis=0).max()) > _MAX_USUAL_SIZE:
        warn(
            f"The new series lie about {size:,.0f} standard deviations from the fitted mean. Check "
            "that the new data are of the same kind as the fitted ones: project removes the fitted "
            "climatology itself, so do not remove it first."
        )
    coords = {**plain_coordinates(array, {dim}), "mode": reader["mode"].variable}
    values = series[np.argsort(axis.order)].T
    attrs = dict(reader.array("pc").attrs)
    return layout.as_given(xr.DataArray(values, coords, ("mode", dim), "pc", attrs))
