"""The methods of `.mfaspca` on data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

import xarray as xr

from xr_mfaspca._checks import Adaptive

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from libpysal.graph import Graph

    from xr_mfaspca._accessor.hints import (
        Alternative,
        Anomalies,
        Basis,
        Dim,
        Islands,
        Null,
        RegionWeights,
        Rng,
        Weights,
    )

Data = TypeVar("Data", xr.DataArray, xr.Dataset)
_FIVE = Adaptive(5)


class DataMethods(Generic[Data]):
    """Methods on a DataArray, or on a Dataset with one data variable per variable."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj

    def attach(
        self,
        gdf: GeoDataFrame,
        on: Hashable | None = None,
        *,
        region: str | None = None,
        unmatched: Literal["raise", "drop"] = "raise",
    ) -> Data:
        """Join geometry to the regions by label.

        Rows of `gdf` may be in any order, and extra rows are ignored. Labels without an exact
        match are compared ignoring case, spacing, Unicode form and leading zeros, if that gives
        a one-to-one match. The data's own labels are kept.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame
        on : hashable, optional
            The column of region labels. The default is the index.
        region : str, optional
            The dimension of regions, if it is not ``"region"`` and cannot be told by its labels.
        unmatched : {"raise", "drop"}, default "raise"
            What to do with regions that `gdf` lacks, such as aggregates. ``"drop"`` leaves them
            out with one warning, and lists them in ``attrs["unmatched"]``.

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
        from xr_mfaspca._regions.attachment import attach

        return attach(self._obj, gdf, on, region, unmatched)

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
        from xr_mfaspca._regions.attachment import encode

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
        from xr_mfaspca._regions.attachment import decode

        return decode(self._obj)

    def weights(self, spec: Weights = None, *, region: Dim = None) -> Graph:
        """Build the raw spatial weights. On a result, return those that it was fitted with.

        Parameters
        ----------
        spec : optional
            As `weights` in :meth:`fit`.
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

        return graph(self._obj, spec, region)

    def fit(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "auto",
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        center: Literal[True, "published"] = True,
        n_modes: tuple[int, int] | None = None,
        islands: Islands = "warn",
        permutations: int = 999,
        null: Null = "permutation",
        max_rank: int = 20,
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Fit mfasPCA (fasPCA, for one variable) and test it by permutation.

        Modes 1, 2, ... are global patterns, in which neighbours are alike; modes -1, -2, ... are
        local ones, in which they differ. ``pvalue_omnibus`` says whether there is any pattern of
        each sign, and ``n_patterns`` how many. Do not count with the per-mode p-values, which
        often call noise significant once real modes exist.

        Parameters
        ----------
        weights : str, spec, Graph, W, DataFrame, DataArray or matrix, optional
            One of ``"rook"``, ``"queen"``, ``"knn"``, ``"knn_symmetric"``, ``"radial"``,
            ``"power"``, ``"exponential"``, ``"double_power"``, ``"shared_boundary"``,
            ``"distance_boundary"`` and ``"lattice"``; a spec from :mod:`xr_mfaspca.weights`; your
            own weights, matched by label; or a NumPy or SciPy matrix in the data's order. The
            default is rook for polygons, the 4 nearest for points, and the lattice for grids.
        basis : str, spec, mapping or None, default "auto"
            ``"auto"`` removes noise and keeps what regions share. Or one of ``"fpca"``,
            ``"pace"``, ``"bspline"`` and ``"fourier"``; a spec from
            :mod:`xr_mfaspca.basis`; None for no smoothing; or a mapping from variable to any of
            these, in which variables left out get the default.
        scale : bool, default False
            Divide each variable by the root of its integrated variance. Use it when the variables
            have different units.
        anomalies : "mean", "seasonal", "trend" or a tuple of them, optional
            What to remove from each region's own curve first, by least squares on its observed
            points. ``"seasonal"`` is a mean per calendar month, or four annual harmonics for dates
            finer than months. Each kind removes the mean too.
        region_weights : "area", DataArray, Series or dict, optional
            What each region counts for, such as its population. These weight the mean curve and
            each mode's variance, and multiply each link by the root of its two regions' product.
        center : True or "published", default True
            ``"published"`` leaves the curves almost uncentred, as the paper's tables do. It is
            for reproducing those tables only.
        n_modes : (int, int), optional
            The most positive and negative modes to keep. The default keeps all. Shares and tests
            always cover all.
        islands : {"warn", "raise", "drop", "nearest"}, default "warn"
            What to do with regions that have no neighbours: keep and name them, fail, leave them
            out (their scores are NaN), or link each to its nearest region.
        permutations : int, default 999
            The number of draws from the null. 0 skips the tests.
        null : {"permutation", "signs", "gaussian"}, default "permutation"
            ``"signs"`` flips curves about the mean where they lie, which allows for regions of
            unequal variance. ``"gaussian"`` approximates permutation at no cost per region, and
            needs some hundreds of regions.
        max_rank : int, default 20
            How many modes of each sign get componentwise and sequential tests.
        rng : int or numpy.random.Generator, optional
            The seed in use is recorded in ``attrs["seed"]``; pass that to repeat a run.
        chunks : int, optional
            Permutations per dask task. It never changes a result, nor does the scheduler.
        progress : bool, optional
            By default, long work shows a bar in a terminal or notebook.
        region, variable, t : str, optional
            The dimensions, where they have other names and cannot be inferred. `region` may be
            two dimensions (a grid), and so may `t` (a 2-D domain).

        Returns
        -------
        xarray.Dataset
            Eigenvalues, scores, eigenfunctions and p-values, with all that the methods of
            results need. It saves with `to_netcdf` or `to_zarr`.

        Notes
        -----
        Curves are centred across regions. A region that is all NaN is left out, and other gaps
        are fitted on the observed points. On a latitude-longitude grid the links and variances
        allow for the cells' areas; ``region_weights="area"`` makes the mean curve do so too.

        Examples
        --------
        >>> import numpy as np, xr_mfaspca as xm
        >>> da = xm.datasets.us_states()
        >>> per_worker = np.log(da.sel(variable=["P_CAP", "PC", "GSP"]) / da.sel(variable="EMP"))
        >>> res = per_worker.mfaspca.fit(scale=True, rng=0)
        >>> float(res.pvalue_omnibus.sel(sign="positive"))
        0.001
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.fit import fit

        return fit(
            self._obj,
            options.CurveOptions.checked(
                (region, variable, t), basis, anomalies, region_weights, progress, scale, center
            ),
            options.WeightsOptions.checked(weights, islands),
            options.ModeOptions.checked("mfaspca", n_modes, max_rank),
            options.checked_plan(permutations, rng, chunks, progress, null),
        )

    def stpca(
        self,
        weights: Weights = None,
        *,
        n_basis: int = _FIVE,
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        center: Literal[True, "published"] = True,
        n_modes: tuple[int, int] | None = None,
        islands: Islands = "warn",
        permutations: int = 999,
        null: Null = "permutation",
        max_rank: int = 20,
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Fit spatio-temporal PCA (Krzyśko et al., 2024), the paper's comparison method.

        It solves the eigenproblem of :meth:`fit` on least-squares Fourier coefficients. The period
        is the span of `t` plus one step, and the eigenfunctions have unit norm over that period.

        Parameters
        ----------
        n_basis : int, default 5
            Fourier functions per variable. The default shrinks to the number of points.
        weights, scale, anomalies, region_weights, center, n_modes, islands, region, variable, t
            As in :meth:`fit`.
        permutations, null, max_rank, rng, chunks, progress
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            Laid out like the result of :meth:`fit`.
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.fit import fit
        from xr_mfaspca._math.bases.fourier import LeastSquaresFourier

        return fit(
            self._obj,
            options.CurveOptions.checked(
                (region, variable, t),
                LeastSquaresFourier(n_basis=n_basis),
                anomalies,
                region_weights,
                progress,
                scale,
                center,
            ),
            options.WeightsOptions.checked(weights, islands),
            options.ModeOptions.checked("stpca", n_modes, max_rank),
            options.checked_plan(permutations, rng, chunks, progress, null),
        )

    def fpca(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "auto",
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        center: Literal[True, "published"] = True,
        n_modes: int | tuple[int, int] | None = None,
        islands: Islands = "warn",
        permutations: int = 999,
        null: Null = "permutation",
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Fit classical multivariate FPCA, which ranks modes by variance alone.

        Without `region_weights`, every region counts once. Links do not affect the modes: where
        there are weights or geometry, they give each mode's ``moran`` and ``pvalue_moran``.

        Parameters
        ----------
        n_modes : int, optional
            The most modes to keep.
        weights, basis, scale, anomalies, region_weights, center, islands, region, variable, t
            As in :meth:`fit`.
        permutations, null, rng, chunks, progress
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            Laid out like the result of :meth:`fit`, with positive modes only and no eigenvalue
            tests. Each ``eigenvalue`` is the mode's variance.
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.fit import fit

        return fit(
            self._obj,
            options.CurveOptions.checked(
                (region, variable, t), basis, anomalies, region_weights, progress, scale, center
            ),
            options.WeightsOptions.checked(weights, islands),
            options.ModeOptions.checked("fpca", n_modes),
            options.checked_plan(permutations, rng, chunks, progress, null),
        )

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
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.smooth import smooth

        curve_options = options.CurveOptions.checked(
            (region, variable, t), basis, anomalies, region_weights, progress
        )
        return smooth(self._obj, curve_options, options.optional_flag("compute", compute))

    def moran(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "auto",
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        islands: Islands = "warn",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        interval: float | None = None,
        permutations: int = 999,
        null: Null = "permutation",
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Compute functional Moran's I: spatial autocorrelation at each point of the curves.

        The weights are row-standardised, so every region counts once unless `region_weights` says
        otherwise. All variables must share one domain.

        The default basis does not smooth here, so the curve is each point's own Moran's I. Only
        data of over 134 million values are expanded first.

        Parameters
        ----------
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            A two-sided p-value is twice the smaller tail, at most 1.
        alpha : float, default 0.05
            The level of the simultaneous envelope.
        interval : float, optional
            A level such as 0.95, for the pointwise interval from ``moran_lower`` to
            ``moran_upper``. It comes from leaving out blocks of the map, and needs 20 regions.
        anomalies, region_weights, null
            As in :meth:`fit`.
        weights, basis, scale, islands, permutations, rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            The curve ``moran``, its integral ``trace`` and mean ``trace_mean``, and ``bivariate``
            for each pair of variables, with p-values. To say *where* along `t` there is
            autocorrelation, use ``pvalue_simultaneous``, which allows for having looked at every
            point. It is at most `alpha` exactly where the curve leaves the band from
            ``envelope_lower`` to ``envelope_upper``.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> res = jobless.mfaspca.moran(rng=0)
        >>> float(res.pvalue_trace)
        0.002
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.moran import moran

        return moran(
            self._obj,
            options.CurveOptions.checked(
                (region, variable, t), basis, anomalies, region_weights, progress, scale
            ),
            options.WeightsOptions.checked(weights, islands),
            options.checked_plan(permutations, rng, chunks, progress, null),
            options.TestOptions.checked(alternative, alpha),
            None if interval is None else options.IntervalOptions.checked("interval", interval),
        )

    def local_moran(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "auto",
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        islands: Islands = "warn",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        permutations: int | Literal["auto"] = 999,
        compute: bool | None = None,
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Split functional Moran's I among the regions, and test each one.

        A region's test keeps its own curve in place and permutes the others.

        Parameters
        ----------
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
        alpha : float, default 0.05
            The false discovery rate that the map marks. If no region passes it and the number of
            permutations may be why, a warning says so.
        permutations : int or "auto", default 999
            ``"auto"`` gives each region as many draws as its decision needs, counted in ``draws``.
        compute : bool, optional
            Whether ``local_curve`` is in memory, as in :meth:`smooth`.
        weights, basis, scale, anomalies, region_weights, islands
            As in :meth:`fit`.
        rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            ``local_curve``, which sums over regions to the Moran curve; its integral
            ``local_moran``, which sums to the trace; ``pvalue``; and ``pvalue_fdr``, adjusted by
            Benjamini and Hochberg's method. Islands have NaN p-values. ``quadrant`` is ``"HH"`` for
            a high region among high ones, and likewise ``"LL"``, ``"HL"`` and ``"LH"``, where high
            means above the mean on the first principal component.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> res = jobless.mfaspca.local_moran(permutations="auto", rng=0)
        >>> str(res.local_moran.idxmax().item())
        'NE'
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.local_moran import local_moran

        adaptive = isinstance(permutations, str) and permutations == "auto"
        return local_moran(
            self._obj,
            options.CurveOptions.checked(
                (region, variable, t), basis, anomalies, region_weights, progress, scale
            ),
            options.WeightsOptions.checked(weights, islands),
            options.checked_plan(0 if adaptive else permutations, rng, chunks, progress),
            options.TestOptions.checked(alternative, alpha),
            adaptive=adaptive,
            compute=options.optional_flag("compute", compute),
        )

    def correlogram(
        self,
        lags: int | Sequence[float] = 5,
        weights: Weights = None,
        *,
        basis: Basis = "auto",
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        islands: Islands = "warn",
        alternative: Alternative = "two-sided",
        permutations: int = 999,
        null: Null = "permutation",
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Show how far the likeness between regions reaches: Moran's I by lag and by `t`.

        Each lag is :meth:`moran` with plain links between the regions at that lag. A region with
        no partner at a lag counts as an island there, which draws I towards zero.

        Parameters
        ----------
        lags : int or sequence of float, default 5
            A number of neighbour orders: lag k links regions whose shortest path has k links. Or
            the edges of bands of distance, in km if there is a CRS, as in ``[0, 300, 600]``.
        weights : optional
            The links of order 1, as in :meth:`fit`. Bands of distance take none.
        basis, scale, anomalies, region_weights, islands, alternative, permutations, null
            As in :meth:`moran`.
        rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            ``moran`` by lag and point; and per lag its mean ``trace_mean``, ``pvalue_trace``, and
            ``pairs``, which counts each pair of regions once. A lag without pairs is NaN.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> jobless.mfaspca.correlogram(3, permutations=0).moran.shape
        (3, 17)
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.correlogram import checked_lags, correlogram

        return correlogram(
            self._obj,
            checked_lags(lags, weights),
            options.CurveOptions.checked(
                (region, variable, t), basis, anomalies, region_weights, progress, scale
            ),
            options.WeightsOptions.checked(weights, islands),
            options.checked_plan(permutations, rng, chunks, progress, null),
            options.TestOptions.checked(alternative),
        )

    def compare(
        self,
        weights: Sequence[Weights] | Mapping[str, Weights],
        *,
        basis: Basis = "auto",
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        center: Literal[True, "published"] = True,
        n_modes: tuple[int, int] | None = (3, 3),
        islands: Islands = "warn",
        permutations: int = 999,
        null: Null = "permutation",
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Show whether other weights would agree: :meth:`fit` under each, in one table.

        The curves are expanded once, unless ``center="published"`` or ``islands="drop"`` makes the
        expansion depend on the weights. All the tests use one seed.

        Parameters
        ----------
        weights : list or dict
            Any weights that :meth:`fit` takes. A dict's keys label them.
        n_modes : (int, int), default (3, 3)
            The leading positive and negative modes to show.
        basis, scale, anomalies, region_weights, center, islands, permutations, null
            As in :meth:`fit`.
        rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            Along ``weights``: each mode's ``eigenvalue``, ``pve``, ``cpve`` and ``moran``; each
            sign's ``pvalue_omnibus`` and ``n_patterns``; and ``agreement``, the absolute
            correlation of each mode's scores with those under the first weights.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> table = jobless.mfaspca.compare(["rook", "knn"], permutations=0)
        >>> table.agreement.dims
        ('weights', 'mode')
        """
        from xr_mfaspca._analyses import options
        from xr_mfaspca._analyses.compare import checked_candidates, compare

        return compare(
            self._obj,
            options.CurveOptions.checked(
                (region, variable, t), basis, anomalies, region_weights, progress, scale, center
            ),
            checked_candidates(weights, islands),
            options.ModeOptions.checked("mfaspca", n_modes, 1),
            options.checked_plan(permutations, rng, chunks, progress, null),
        )
