"""Registers `.mfaspca` with xarray."""

import xarray as xr

from xr_mfaspca._accessor.data_methods import DataMethods
from xr_mfaspca._accessor.result_methods import ResultMethods


@xr.register_dataarray_accessor("mfaspca")
class DataArrayAccessor(DataMethods[xr.DataArray]):
    """Spatial analysis of curves held as ``(region, variable, t)``."""


@xr.register_dataset_accessor("mfaspca")
class DatasetAccessor(DataMethods[xr.Dataset], ResultMethods):
    """Spatial analysis of curves held as one data variable each, and the methods of results."""
