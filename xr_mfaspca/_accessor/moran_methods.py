"""The methods of `.mfaspca` that compute Moran's I and hot spots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._accessor.data_methods import Data, OnData

if TYPE_CHECKING:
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


class MoranMethods(OnData[Data]):
    """Moran's I along the curves: for the map, per region and per lag. And hot spots."""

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
        level: float | None = None,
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

        Gaps are skipped, not filled: each point uses the pairs of neighbours that were both
        observed there, and is NaN if there are under 5. If that holds for most of the values, as
        when each region has its own times, smoothed curves are used and a warning says so.

        Parameters
        ----------
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            A two-sided p-value is twice the smaller tail, at most 1.
        alpha : float, default 0.05
            The level of the simultaneous envelope.
        level : float, optional
            A level such as 0.95, for the pointwise interval from ``moran_lower`` to
            ``moran_upper``. It comes from leaving out blocks of the map, and needs 20 regions.
        interval : float, optional
            Another name for `level`.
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
        from xr_mfaspca._analyses.moran import check_interval, moran
        from xr_mfaspca._preparation import options

        return moran(
            self._obj,
            options.check_curves(
                (region, variable, t), anomalies, region_weights, progress, scale=scale
            ),
            options.check_basis(basis),
            options.check_weights(weights, islands),
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
            options.check_test(alternative, alpha),
            check_interval(level, interval),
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

        The defaults differ from those of :meth:`hotspots`, which takes more neighbours and
        ``permutations="auto"``. To compare the two, give both the same `weights` and
        `permutations`.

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
            means above the mean on the first principal component. That need not be the level:
            ``high_less_low`` is the mean curve of the high regions less that of the low ones.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> res = jobless.mfaspca.local_moran(permutations="auto", rng=0)
        >>> str(res.local_moran.idxmax().item())
        'NE'
        """
        from xr_mfaspca._analyses.local_moran import local_moran
        from xr_mfaspca._preparation import options

        plan, adaptive = options.check_adaptive_plan(permutations, rng, progress, chunks=chunks)
        return local_moran(
            self._obj,
            options.check_curves(
                (region, variable, t), anomalies, region_weights, progress, scale=scale
            ),
            options.check_basis(basis),
            options.check_weights(weights, islands),
            plan,
            options.check_test(alternative, alpha),
            adaptive=adaptive,
            compute=_checks.optional_flag("compute", compute),
        )

    def hotspots(
        self,
        weights: Weights = None,
        *,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        ranks: bool = False,
        islands: Islands = "warn",
        alpha: float = 0.05,
        permutations: int | Literal["auto"] = "auto",
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Find where and when one variable is high or low, compared with the rest of the map.

        At each point, Getis and Ord's Gi* says how far a region and its neighbours lie from the
        map's mean. A region's most extreme Gi* is compared with that of whole curves taken at
        random, which allows for having looked at every point, and for correlation along `t`.
        A second test takes Gi* of the regions' means over `t`, and finds modest spots that last.
        For counts, analyse their :meth:`excess`. One map without `t` gets the first test alone.

        The defaults differ from those of :meth:`local_moran`, which takes the neighbours of
        :meth:`fit` and 999 permutations. To compare the two, give both the same `weights` and
        `permutations`.

        Parameters
        ----------
        weights : optional
            As in :meth:`fit`. But the default is queen for polygons and grids, and the 8 nearest
            for points, since a mean over four neighbours misses many outbreaks.
        ranks : bool, default False
            Use the normal scores of each point's ranks. Skewed data, such as rates of disease,
            show cold spots only then.
        alpha : float, default 0.05
            The false discovery rate over the regions.
        permutations : int or "auto", default "auto"
            ``"auto"`` gives each region as many draws as its decision needs. 0 skips the tests.
        anomalies, region_weights, islands, rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            By region and point: ``zscore`` (Gi*), and ``spot``, which is 1 where hot, -1 where cold
            and else 0. Per region: ``history``; the ``first`` and ``last`` point with a spot;
            ``peak``, the most extreme Gi*, with ``pvalue`` and ``pvalue_fdr``; and ``trend``, the
            slope of Gi*, with ``pvalue_trend`` and ``pvalue_trend_fdr``. ``lasting`` is 1 or -1
            where ``lasting_zscore``, the Gi* of the means, passes by ``pvalue_lasting_fdr``.
            ``pvalue_change`` tests for a trend or any other departure from the region's mean.
            A history is *emerging*, *fading* or an *episode* only if such a change is significant.
            Otherwise it is *persistent* if the spot is lasting, and else just *hot* or *cold*.
            Islands are not tested.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> jobless.mfaspca.hotspots(rng=0).spot.dims
        ('region', 't')
        """
        from xr_mfaspca._analyses.hotspots import hotspots
        from xr_mfaspca._preparation import options

        plan, adaptive = options.check_adaptive_plan(permutations, rng, progress, chunks=chunks)
        return hotspots(
            self._obj,
            options.check_curves((region, variable, t), anomalies, region_weights, progress),
            options.check_weights(weights, islands),
            plan,
            _checks.level(alpha),
            adaptive=adaptive,
            ranks=_checks.flag("ranks", ranks),
        )

    def correlogram(
        self,
        lags: int | Sequence[float] | Weights = 5,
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
            Weights in this place, as in ``correlogram("queen")``, give 5 orders of those.
        weights : optional
            The links of order 1, as in :meth:`fit`. Bands of distance take none, and there an
            island is a region with no other up to the last edge.
        basis, scale, anomalies, region_weights, islands, alternative, permutations, null
            As in :meth:`moran`.
        rng, chunks, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            ``moran`` by lag and point; and per lag its mean ``trace_mean``, ``pvalue_trace``, and
            ``pairs``, which counts each pair of regions once. A lag without pairs is NaN.
            ``draws`` is 0 at a lag whose trace is so far out that permuting was skipped: the chance
            that any draw would have reached it is provably under 1%.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> jobless.mfaspca.correlogram(3, permutations=0).moran.shape
        (3, 17)
        """
        from xr_mfaspca._analyses.correlogram import check_lags_and_weights, correlogram
        from xr_mfaspca._preparation import options

        checked_lags, first_order = check_lags_and_weights(lags, weights)
        return correlogram(
            self._obj,
            checked_lags,
            options.check_curves(
                (region, variable, t), anomalies, region_weights, progress, scale=scale
            ),
            options.check_basis(basis),
            options.check_weights(first_order, islands),
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
            options.check_test(alternative),
        )
