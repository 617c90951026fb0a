"""Registers `.mfaspca` with xarray."""

import xarray as xr

from xr_mfaspca._accessor.covariate_methods import CovariateMethods
from xr_mfaspca._accessor.data_methods import Data, DataMethods
from xr_mfaspca._accessor.eof_methods import EofMethods, EofResultMethods
from xr_mfaspca._accessor.mode_methods import ModeMethods
from xr_mfaspca._accessor.moran_methods import MoranMethods
from xr_mfaspca._accessor.plot_methods import DataPlotMethods
from xr_mfaspca._accessor.result_methods import ResultMethods
from xr_mfaspca._accessor.time_methods import TimeMethods


class _Analyses(
    DataMethods[Data],
    ModeMethods[Data],
    EofMethods[Data],
    MoranMethods[Data],
    CovariateMethods[Data],
    TimeMethods[Data],
):
    pass


class DataArrayAccessor(_Analyses[xr.DataArray]):
    """Spatial analysis of curves held as ``(region, variable, t)``.

    ``xm.DataArrayAccessor(da)`` is ``da.mfaspca``, in a form that editors and type checkers know.
    """

    @property
    def plot(self) -> DataPlotMethods:
        """Plots of the data. They need the ``plot`` extra."""
        return DataPlotMethods(self._obj)


class DatasetAccessor(_Analyses[xr.Dataset], ResultMethods, EofResultMethods):
    """Spatial analysis of curves held as one data variable each, and the methods of results.

    ``xm.DatasetAccessor(ds)`` is ``ds.mfaspca``, in a form that editors and type checkers know.
    """


xr.register_dataarray_accessor("mfaspca")(DataArrayAccessor)
xr.register_dataset_accessor("mfaspca")(DatasetAccessor)
