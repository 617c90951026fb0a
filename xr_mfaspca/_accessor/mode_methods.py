"""The methods of `.mfaspca` that fit modes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import xarray as xr

from xr_mfaspca._accessor.data_methods import Data, OnData
from xr_mfaspca._checks import Adaptive

if TYPE_CHECKING:
    from xr_mfaspca._accessor.hints import (
        Anomalies,
        Basis,
        Dim,
        Islands,
        Null,
        RegionWeights,
        Rng,
        Weights,
    )

_DEFAULT_N_BASIS = Adaptive(5)


class ModeMethods(OnData[Data]):
    """mfasPCA, and the methods that it is compared with."""

    def fit(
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
        anomalies : "mean", "seasonal", "diurnal", "trend", a tuple of them or Anomalies, optional
            What to remove from each region's own curve first, by least squares on its observed
            points, together with the mean curve. ``"seasonal"`` is a mean per calendar month, or
            four annual harmonics for dates finer than months. ``"diurnal"`` is a mean per time of
            day. Each kind removes the mean too. :class:`xr_mfaspca.Anomalies` adds a base period
            and standardizing.
        region_weights : "area", DataArray, Series or dict, optional
            What each region counts for, such as its population. These weight the mean curve and
            each mode's variance, and multiply each link by the root of its two regions' product.
            With populations, pass ``null="signs"``: permutations then miss even strong patterns.
        center : True or "published", default True
            ``"published"`` leaves the curves almost uncentred, as the paper's tables do. It is
            for reproducing those tables only.
        n_modes : int or (int, int), optional
            The most global modes to keep, or the most global and local ones. The default keeps
            all. Shares and tests always cover all.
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
        from xr_mfaspca._analyses.fit import fit
        from xr_mfaspca._preparation import options

        return fit(
            self._obj,
            options.check_curves(
                (region, variable, t),
                anomalies,
                region_weights,
                progress,
                scale=scale,
                center=center,
            ),
            options.check_basis(basis),
            options.check_weights(weights, islands),
            options.check_modes("mfaspca", n_modes, max_rank),
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
        )

    def stpca(
        self,
        weights: Weights = None,
        *,
        n_basis: int = _DEFAULT_N_BASIS,
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        center: Literal[True, "published"] = True,
        n_modes: int | tuple[int, int] | None = None,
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
        from xr_mfaspca._analyses.fit import fit
        from xr_mfaspca._math.bases.fourier import LeastSquaresFourier
        from xr_mfaspca._preparation import options

        return fit(
            self._obj,
            options.check_curves(
                (region, variable, t),
                anomalies,
                region_weights,
                progress,
                scale=scale,
                center=center,
            ),
            LeastSquaresFourier(n_basis=n_basis),
            options.check_weights(weights, islands),
            options.check_modes("stpca", n_modes, max_rank),
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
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
        from xr_mfaspca._analyses.fit import fit
        from xr_mfaspca._preparation import options

        return fit(
            self._obj,
            options.check_curves(
                (region, variable, t),
                anomalies,
                region_weights,
                progress,
                scale=scale,
                center=center,
            ),
            options.check_basis(basis),
            options.check_weights(weights, islands),
            options.check_modes("fpca", n_modes),
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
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
        n_modes: int | tuple[int, int] | None = (3, 3),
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
        """Compare spatial weights: :meth:`fit` the same data under each, in one table.

        The curves are expanded once, unless ``center="published"`` or ``islands="drop"`` makes the
        expansion depend on the weights. All the tests use one seed.

        Parameters
        ----------
        weights : list or dict
            Any weights that :meth:`fit` takes. A dict's keys label them.
        n_modes : int or (int, int), default (3, 3)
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
        from xr_mfaspca._analyses.compare import check_candidates, compare
        from xr_mfaspca._preparation import options

        return compare(
            self._obj,
            options.check_curves(
                (region, variable, t),
                anomalies,
                region_weights,
                progress,
                scale=scale,
                center=center,
            ),
            options.check_basis(basis),
            check_candidates(weights, islands),
            options.check_modes("mfaspca", n_modes, max_rank=1),
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
        )
