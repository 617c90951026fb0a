"""The methods of `.mfaspca` that prepare data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame
    from libpysal.graph import Graph

    from xr_mfaspca._accessor.hints import (
        Anomalies,
        Basis,
        Dim,
        RegionWeights,
        Weights,
    )
    from xr_mfaspca._curves.describe import Description

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


class OnData(Generic[Data]):
    """Base of the methods on a DataArray, or on a Dataset with one data variable per variable."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj


class DataMethods(OnData[Data]):
    """Geometry, weights, smoothing, and counts with their populations."""

    def attach(
        self,
        gdf: GeoDataFrame,
        on: Hashable | list[Hashable] | None = None,
        *,
        region: str | None = None,
        unmatched: Literal["raise", "drop"] = "raise",
        name_column: Hashable | list[Hashable] | None = None,
    ) -> Data:
        """Join geometry to the regions by label.

        Rows of `gdf` may be in any order, and extra rows are ignored. Labels without an exact
        match are compared ignoring case, spacing, Unicode form and leading zeros, if that gives
        a one-to-one match. The data's own labels are kept.

        Islands are named here in a warning, and not again by the analyses. Invalid polygons are
        repaired for each computation, and :meth:`describe` lists them.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame
        on : hashable or list, optional
            The column of region labels. The default is the index. Several columns, such as
            state and county, match the data's coordinates of those names, or labels such as
            ``"Ohio, Lake"``.
        region : str, optional
            The dimension of regions, if it is not ``"region"`` and cannot be told by its labels.
        unmatched : {"raise", "drop"}, default "raise"
            What to do with regions that `gdf` lacks, such as aggregates. ``"drop"`` leaves them
            out with one warning, and lists them in ``attrs["unmatched"]``.
        name_column : hashable, optional
            The column of `gdf`, or the coordinate, that has the regions' names. It becomes the
            coordinate ``region_name``. The default is a column whose header and cells both look
            like names, as :meth:`describe` shows. ``[]`` gives no names.

        Returns
        -------
        DataArray or Dataset
            The data with the coordinates ``geometry`` and ``geometry_crs``, which follow `sel`,
            arithmetic and `copy`. To save it, use :meth:`encode`.

        Examples
        --------
        >>> import geopandas as gpd, numpy as np, shapely, xarray as xr, xr_mfaspca
        >>> squares = [shapely.box(x, 0, x + 1, 1) for x in range(3)]
        >>> gdf = gpd.GeoDataFrame({"code": ["a", "b", "c"]}, geometry=squares)
        >>> da = xr.DataArray(np.ones((3, 2)), {"region": ["C", "A", "B"], "t": [0, 1]})
        >>> da.mfaspca.attach(gdf, on="code").mfaspca.weights().neighbors
        {'C': ('B',), 'A': ('B',), 'B': ('C', 'A')}
        """
        from xr_mfaspca._regions.join import attach, report_map_faults

        return report_map_faults(attach(self._obj, gdf, on, region, unmatched, name_column))

    def describe(
        self,
        weights: Weights = None,
        *,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> Description:
        """Say how the data are read, with no analysis, so that a wrong guess can be seen.

        It covers the regions and their join, links and islands, `t` and its steps, the variables,
        gaps, and what was left out. For a table it ends with the call that repeats the reading.
        Warnings about the reading are listed, not raised. The values are read once. On a result,
        it gives what the result records of its input.

        Parameters
        ----------
        weights, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        object
            It prints as text, and shows as HTML in a notebook. Its attribute ``facts`` maps each
            topic to lines of plain text.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> xm.datasets.us_states().mfaspca.describe().facts["t"][1]
        '1970 to 1986, in steps of 1'
        """
        from xr_mfaspca._curves.describe import describe
        from xr_mfaspca._curves.dims import Dims

        return describe(self._obj, weights, Dims(region, variable, t))

    def encode(self) -> xr.Dataset:
        """Return the data and geometry as a Dataset that `to_netcdf` and `to_zarr` take.

        Reopened, the Dataset can be analysed as it is. To take one variable from it and keep the
        geometry, :meth:`decode` it first.

        Returns
        -------
        xarray.Dataset
            An unnamed DataArray becomes the variable ``data``. A name that netCDF refuses, such as
            ``"GDP/cap"``, is changed in the file, and restored by the analyses and `decode`.
        """
        from xr_mfaspca._regions.join import encode

        return encode(self._obj)

    def decode(self) -> Data:
        """Turn saved geometry, from :meth:`encode` or in CF form, into attached geometry.

        Returns
        -------
        DataArray or Dataset
            The data as :meth:`attach` would return them.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> saved = xm.datasets.us_states().mfaspca.encode()
        >>> "geometry" in saved.mfaspca.decode()["munnell"].coords
        True
        """
        from xr_mfaspca._regions.join import decode, report_map_faults

        return report_map_faults(decode(self._obj))

    def weights(
        self, spec: Weights = None, *, weights: Weights = None, region: Dim = None
    ) -> Graph:
        """Build the raw spatial weights. On a result, return those that it was fitted with.

        Parameters
        ----------
        spec, weights : optional
            As `weights` in :meth:`fit`. The two names are interchangeable.
        region : str or (str, str), optional
            As in :meth:`fit`.

        Returns
        -------
        libpysal.graph.Graph
            Labelled by region, in the data's order, without regions that are all NaN. A grid
            cell's label is text such as ``"52.5, 13.75"``: latitude, then longitude.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> xm.datasets.us_states().mfaspca.weights("rook").neighbors["FL"]
        ('AL', 'GA')
        """
        from xr_mfaspca._analyses.weights import graph

        if spec is not None and weights is not None:
            raise InputError("spec and weights are two names for one argument. Give one of them.")
        return graph(self._obj, weights if spec is None else spec, region)

    def smooth(
        self,
        basis: Basis = "auto",
        *,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        compute: bool | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> Data:
        """Return the curves as the analyses see them: the mean, plus the expansion of the rest.

        Parameters
        ----------
        compute : bool, optional
            False returns dask arrays, which can be written to Zarr without being held. By default
            they are dask arrays if the data are, or if they would take over 1 GB.
        basis, anomalies, region_weights, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        DataArray or Dataset
            Shaped like the input, with gaps filled. It stays NaN for regions without
            data, and before a variable's first or after its last observation in any region.
        """
        from xr_mfaspca._analyses.smooth import smooth
        from xr_mfaspca._preparation import options

        return smooth(
            self._obj,
            options.check_curves((region, variable, t), anomalies, region_weights, progress),
            options.check_basis(basis),
            _checks.optional_flag("compute", compute),
        )

    def excess(
        self,
        population: xr.DataArray | pd.Series | str,
        *,
        strata: str | Sequence[str] | None = None,
        progress: bool | None = None,
        region: Dim = None,
        t: Dim = None,
    ) -> xr.DataArray:
        """Score how far each count lies above or below what its population predicts.

        Analyse these scores in the place of rates: the rates of small regions are mostly noise,
        whereas the scores have about the same noise everywhere. They measure evidence, not size,
        so the same relative risk gets a higher score in a larger population.

        The expected count is the population times the whole map's rate at that point. The score
        is the mean normal quantile of the count, under a negative binomial law with one
        fitted dispersion. Zero counts are data, and a population of 0 is a gap.

        Parameters
        ----------
        population : DataArray, Series or str
            The population by region, and if known by time. It is matched by label. A name is that
            of a coordinate, a column of the attached map, or a variable of the Dataset. Expected
            counts serve too, and are rescaled to add up to the observed ones at each point.
        strata : str or list of str, optional
            Dimensions to standardise over and sum, such as ``["age", "sex"]``. A stratum whose
            count is missing is left out of its region's observed and expected count.
        progress, region, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.DataArray
            The scores, with the coordinates ``observed_count`` and ``expected_count``, which follow
            them into results. Dask arrays stay lazy, after three passes to fit the dispersion.

        Examples
        --------
        >>> import xarray as xr, xr_mfaspca
        >>> cases = xr.DataArray([[2, 0], [30, 45], [8, 5]], dims=("region", "t"))
        >>> people = xr.DataArray([100, 3000, 900], dims="region")
        >>> cases.mfaspca.excess(people).expected_count.values[:, 0]
        array([ 1., 30.,  9.])
        """
        from xr_mfaspca._analyses.counts import excess
        from xr_mfaspca._curves.dims import Dims

        progress = _checks.optional_flag("progress", progress)
        return excess(self._obj, population, strata, Dims(region, None, t), progress)

    def rates(
        self,
        population: xr.DataArray | pd.Series | str,
        *,
        strata: str | Sequence[str] | None = None,
        per: float = 1,
        shrink: bool = False,
        progress: bool | None = None,
        region: Dim = None,
        t: Dim = None,
    ) -> xr.DataArray:
        """Divide counts by their populations, for maps and tables. For tests, use :meth:`excess`.

        Parameters
        ----------
        population
            As in :meth:`excess`.
        strata : str or list of str, optional
            Dimensions to standardise over, indirectly: a rate is then the region's observed count
            over its expected count, times the whole map's rate at that point.
        per : float, default 1
            The population that a rate refers to, such as 100,000.
        shrink : bool, default False
            Draw each rate towards the whole map's, the more the smaller its population is. These
            are Marshall's (1991) empirical Bayes rates. Where the regions differ by no more than
            chance, all get the map's rate.
        progress, region, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.DataArray
            Shaped like the counts without their strata. Dask arrays stay lazy.

        Examples
        --------
        >>> import xarray as xr, xr_mfaspca
        >>> cases = xr.DataArray([[2, 0], [30, 45], [9, 5]], dims=("region", "t"))
        >>> people = xr.DataArray([100, 3000, 900], dims="region")
        >>> cases.mfaspca.rates(people, per=1000).values[:, 0]
        array([20., 10., 10.])
        """
        from xr_mfaspca._analyses.counts import rates
        from xr_mfaspca._curves.dims import Dims

        return rates(
            self._obj,
            population,
            strata,
            Dims(region, None, t),
            _checks.optional_flag("progress", progress),
            per,
            shrink=_checks.flag("shrink", shrink),
        )
