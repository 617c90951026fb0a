"""The methods of `.mfaspca` on data."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

import xarray as xr

from xr_mfaspca._checks import Adaptive

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from libpysal.graph import Graph

    from xr_mfaspca._accessor.hints import Alternative, Basis, Dim, Islands, Rng, Weights

Data = TypeVar("Data", xr.DataArray, xr.Dataset)
_FIVE = Adaptive(5)


class DataMethods(Generic[Data]):
    """Methods on a DataArray, or on a Dataset with one data variable per variable."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj

    def attach(
        self, gdf: GeoDataFrame, on: Hashable | None = None, *, region: str | None = None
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

        return attach(self._obj, gdf, on, region)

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
        basis: Basis = "fpca",
        scale: bool = False,
        center: Literal[True, "published"] = True,
        n_modes: tuple[int, int] | None = None,
        islands: Islands = "warn",
        permutations: int = 999,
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
        each sign. **To count the patterns, use** ``result.mfaspca.factors()``: the per-mode
        p-values often call noise significant once real modes exist.

        Parameters
        ----------
        weights : str, spec, Graph, W, DataFrame, DataArray or matrix, optional
            One of ``"rook"``, ``"queen"``, ``"knn"``, ``"knn_symmetric"``, ``"radial"``,
            ``"power"``, ``"exponential"``, ``"double_power"``, ``"shared_boundary"``,
            ``"distance_boundary"`` and ``"lattice"``; a spec from :mod:`xr_mfaspca.weights`; your
            own weights, matched by label; or a NumPy or SciPy matrix in the data's order. The
            default is rook for polygons, the 4 nearest for points, and the lattice for grids.
        basis : str, spec, mapping or None, default "fpca"
            One of ``"fpca"``, ``"pace"``, ``"bspline"`` and ``"fourier"``; a spec from
            :mod:`xr_mfaspca.basis`; None for no smoothing; or a mapping from variable to any of
            these, in which variables left out get the default.
        scale : bool, default False
            Divide each variable by the root of its integrated variance. Use it when the variables
            have different units.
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
            0 skips the tests.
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
        are fitted on the observed points. On a latitude-longitude grid the links allow for the
        cells' areas, but the centring counts each cell once.

        Examples
        --------
        >>> import numpy as np, xr_mfaspca as xm
        >>> da = xm.datasets.us_states()
        >>> per_worker = np.log(da.sel(variable=["P_CAP", "PC", "GSP"]) / da.sel(variable="EMP"))
        >>> res = per_worker.mfaspca.fit(scale=True, rng=0)
        >>> float(res.pvalue_omnibus.sel(sign="positive"))
        0.001
        """
        from xr_mfaspca._analyses.fit import fit

        return fit(
            self._obj,
            weights,
            method="mfaspca",
            basis=basis,
            scale=scale,
            center=center,
            n_modes=n_modes,
            islands=islands,
            permutations=permutations,
            max_rank=max_rank,
            rng=rng,
            chunks=chunks,
            progress=progress,
            dims=(region, variable, t),
        )

    def stpca(
        self,
        weights: Weights = None,
        *,
        n_basis: int = _FIVE,
        scale: bool = False,
        center: Literal[True, "published"] = True,
        n_modes: tuple[int, int] | None = None,
        islands: Islands = "warn",
        permutations: int = 999,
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
        weights, scale, center, n_modes, islands, region, variable, t
            As in :meth:`fit`.
        permutations, max_rank, rng, chunks, progress
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            Laid out like the result of :meth:`fit`.
        """
        from xr_mfaspca._analyses.fit import fit, stpca_basis

        return fit(
            self._obj,
            weights,
            method="stpca",
            basis=stpca_basis(n_basis),
            scale=scale,
            center=center,
            n_modes=n_modes,
            islands=islands,
            permutations=permutations,
            max_rank=max_rank,
            rng=rng,
            chunks=chunks,
            progress=progress,
            dims=(region, variable, t),
        )

    def fpca(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "fpca",
        scale: bool = False,
        center: Literal[True, "published"] = True,
        n_modes: int | tuple[int, int] | None = None,
        islands: Islands = "warn",
        permutations: int = 999,
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Fit classical multivariate FPCA, which ranks modes by variance alone.

        Every region counts once, whatever its area. Weights do not affect the modes: where there
        are weights or geometry, they give each mode's ``moran`` and ``pvalue_moran``.

        Parameters
        ----------
        n_modes : int, optional
            The most modes to keep.
        weights, basis, scale, center, islands, region, variable, t
            As in :meth:`fit`.
        permutations, rng, chunks, progress
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            Laid out like the result of :meth:`fit`, with positive modes only and no eigenvalue
            tests. Each ``eigenvalue`` is the mode's variance.
        """
        from xr_mfaspca._analyses.fit import fit

        return fit(
            self._obj,
            weights,
            method="fpca",
            basis=basis,
            scale=scale,
            center=center,
            n_modes=n_modes,
            islands=islands,
            permutations=permutations,
            max_rank=20,
            rng=rng,
            chunks=chunks,
            progress=progress,
            dims=(region, variable, t),
        )

    def smooth(
        self,
        basis: Basis = "fpca",
        *,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> Data:
        """Return the curves as the analyses see them: the mean, plus the expansion of the rest.

        Parameters
        ----------
        basis, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        DataArray or Dataset
            Shaped like the input, in memory, with gaps filled. It stays NaN for regions without
            data, and before a variable's first or after its last observation in any region.
        """
        from xr_mfaspca._analyses.smooth import smooth

        return smooth(self._obj, basis, progress, (region, variable, t))

    def moran(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "fpca",
        scale: bool = False,
        islands: Islands = "warn",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        permutations: int = 999,
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Compute functional Moran's I: spatial autocorrelation at each point of the curves.

        The weights are row-standardised, so every region counts once, whatever its area. All
        variables must share one domain.

        The default basis keeps few components when one dominates, and with a single component the
        curve is flat. To see detail along `t`, pass ``basis="bspline"`` or ``basis=None``.

        Parameters
        ----------
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            A two-sided p-value is twice the smaller tail, at most 1.
        alpha : float, default 0.05
            The level of the simultaneous envelope.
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
        from xr_mfaspca._analyses.moran import moran

        return moran(
            self._obj,
            weights,
            kind="moran",
            basis=basis,
            scale=scale,
            islands=islands,
            alternative=alternative,
            alpha=alpha,
            permutations=permutations,
            rng=rng,
            chunks=chunks,
            progress=progress,
            dims=(region, variable, t),
        )

    def local_moran(
        self,
        weights: Weights = None,
        *,
        basis: Basis = "fpca",
        scale: bool = False,
        islands: Islands = "warn",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        permutations: int = 999,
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
            permutations may be why, a warning says how many would do.
        weights, basis, scale, islands, permutations, rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            ``local_curve``, which sums over regions to the Moran curve; its integral
            ``local_moran``, which sums to the trace; ``pvalue``; and ``pvalue_fdr``, adjusted by
            Benjamini and Hochberg's method. Islands have NaN p-values.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> res = jobless.mfaspca.local_moran(permutations=9999, rng=0)
        >>> str(res.local_moran.idxmax().item())
        'NE'
        """
        from xr_mfaspca._analyses.moran import moran

        return moran(
            self._obj,
            weights,
            kind="local_moran",
            basis=basis,
            scale=scale,
            islands=islands,
            alternative=alternative,
            alpha=alpha,
            permutations=permutations,
            rng=rng,
            chunks=chunks,
            progress=progress,
            dims=(region, variable, t),
        )
