"""The method of `.mfaspca.plot` that draws data, not a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from matplotlib.figure import Figure

    from xr_mfaspca._accessor.hints import Dim, Weights


class DataPlotMethods:
    """Plots of data, before any analysis."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def data(
        self,
        weights: Weights = None,
        *,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
        projection: Any = None,
        outline: GeoDataFrame | GeoSeries | None = None,
    ) -> Figure:
        """Draw the data as they are read: the map with its links, the curves, and the gaps.

        The map shows each region's mean of the first variable, where a wrong join stands out.
        Up to six variables are drawn, and of many regions an evenly spread sample.

        Parameters
        ----------
        weights, region, variable, t
            As in :meth:`~xr_mfaspca.DataArrayAccessor.fit`.
        projection, outline : optional
            See :class:`PlotMethods`.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> figure = xm.datasets.us_states().mfaspca.plot.data()
        """
        from xr_mfaspca._curves.roles import Dims
        from xr_mfaspca._plots.data import data

        return data(self._data, weights, Dims(region, variable, t), projection, outline)
