"""The methods of `.mfaspca` on results."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._accessor.plot_methods import PlotMethods

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame

    from xr_mfaspca._accessor.hints import Null, Outline, Rng
    from xr_mfaspca._explore.page import Page


class ResultMethods:
    """Methods on a result, whether fresh or reopened from a file."""

    _obj: xr.Dataset

    def __repr__(self) -> str:
        from xr_mfaspca._results.findings import as_text

        return as_text(self._obj)

    def _repr_html_(self) -> str:
        from xr_mfaspca._results.findings import as_html

        return as_html(self._obj)

    def test(
        self,
        permutations: int = 999,
        *,
        null: Null = "permutation",
        max_rank: int = 20,
        keep_null: bool = False,
        rng: Rng = None,
        chunks: int | None = None,
        compute: bool = True,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Run the paper's permutation tests again.

        Whole curves are dealt to the regions at random while the weights stay. A p-value is
        (1 + the number of permutations at least as extreme) / (`permutations` + 1), with
        near-ties counted. Per sign, the statistics are each ordered eigenvalue magnitude
        (componentwise), its tail sum (sequential), and the sum of all (omnibus).

        The omnibus test is exact. The other two compare each rank with a null in which *no* mode
        is spatial, so real modes push noise modes over the line: **count patterns with**
        :meth:`factors`, not with these.

        Parameters
        ----------
        permutations : int, default 999
        max_rank : int, default 20
            How many modes of each sign are tested, and enter Holm's adjustment.
        keep_null : bool, default False
            Keep each permutation's statistics, as ``null_omnibus``, ``null_componentwise``,
            ``null_sequential`` and ``null_moran``. Memory then grows with `permutations`.
        null, rng, chunks, progress
            As in `fit`.
        compute : bool, default True
            If False, the new variables are dask arrays and no permutation has run yet.

        Returns
        -------
        xarray.Dataset
            The result with its tests replaced, all but ``n_patterns``. They use all of
            ``coefficients``, however few modes were kept. A result cut along its regions is
            refused.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(permutations=0)
        >>> float(res.mfaspca.test(99, rng=0).pvalue_omnibus.sel(sign="positive"))
        0.01
        """
        from xr_mfaspca._analyses.mode_tests import replace_tests
        from xr_mfaspca._preparation import options

        return replace_tests(
            self._obj,
            options.check_plan(permutations, rng, progress, null=null, chunks=chunks),
            _checks.integer("max_rank", max_rank, least=1),
            keep_null=_checks.flag("keep_null", keep_null),
            compute=_checks.flag("compute", compute),
        )

    def factors(
        self,
        permutations: int = 999,
        *,
        null: Null = "permutation",
        n_components: int | None = None,
        alpha: float = 0.05,
        rng: Rng = None,
        chunks: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Count the independent spatial patterns of each sign, whatever their variance.

        The leading principal components are whitened and rotated into uncorrelated *factors*
        with the most extreme Moran's I. Each is tested with the stronger ones of its sign
        removed, and testing stops at the first that is not significant.

        Parameters
        ----------
        permutations : int, default 999
        n_components : int, optional
            How many principal components to search. The default is the least of 20, a fifth of
            the regions, and the rank. Patterns outside these components go unseen.
        alpha : float, default 0.05
            The level, per sign.
        null, rng, chunks, progress
            As in `fit`.

        Returns
        -------
        xarray.Dataset
            ``n_significant`` per sign; and per ``factor`` its ``moran``, ``pvalue``, ``scores``
            (of variance 1), ``patterns`` (the curves' change per unit of score) and
            ``correlation`` with each mode.

        Notes
        -----
        The first step of each sign is exact; the level of later steps is shown by simulation.
        Weak patterns are undercounted.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(permutations=0)
        >>> int(res.mfaspca.factors(rng=0).n_significant.sel(sign="negative"))
        0
        """
        from xr_mfaspca._analyses.factors import factors
        from xr_mfaspca._preparation import options

        if n_components is not None:
            n_components = _checks.integer("n_components", n_components, least=1)
        plan = options.check_plan(permutations, rng, progress, null=null, chunks=chunks)
        return factors(self._obj, plan, n_components, _checks.level(alpha))

    def uncertainty(self, level: float = 0.95, *, n_blocks: int | None = None) -> xr.Dataset:
        """Add intervals to the modes, and say which modes can be trusted.

        The map is split into compact blocks, from the links alone, and the modes are fitted again
        without each block in turn. The spread of those refits gives jackknife intervals, and says
        whether a mode's *eigenfunction* holds. Where `t` is time, with at least 24 points, each of
        six stretches of time is left out as well, which says whether the mode's *map* holds.

        Parameters
        ----------
        level : float, default 0.95
        n_blocks : int, optional
            The default is 6, or fewer below 30 regions. Each block needs 5 regions. More blocks
            give narrower intervals, which cover less often if the pattern reaches across a block.

        Returns
        -------
        xarray.Dataset
            The result with ``eigenvalue_lower`` and ``eigenvalue_upper``; the pointwise
            ``eigenfunctions_lower`` and ``eigenfunctions_upper``; ``stability``, the smallest
            cosine between a mode and the same mode in the refits; and for time ``map_stability``,
            the estimated correlation of the mode's scores with the true map. Modes that swap or
            mix score low. Plots and reports call a mode unstable if neither figure reaches 0.95.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(permutations=0)
        >>> res.mfaspca.uncertainty().stability.dims
        ('mode',)
        """
        from xr_mfaspca._analyses.uncertainty import uncertainty
        from xr_mfaspca._preparation.options import IntervalOptions

        return uncertainty(self._obj, IntervalOptions.from_arguments("level", level, n_blocks))

    def rotate(self, n_modes: int) -> xr.Dataset:
        """Turn the leading global modes by varimax, so that each map is large in few places.

        Modes are orthogonal, which on a smooth field makes waves across the whole map. Rotated,
        they tend to be regions. Together they reconstruct the same curves as before.

        Parameters
        ----------
        n_modes : int
            How many modes to rotate, at least 2: ``rotate(3)`` turns modes 1, 2 and 3. More give
            smaller regions.

        Returns
        -------
        xarray.Dataset
            Per ``mode``, by descending variance: ``scores``, ``eigenfunctions``,
            ``variance_share`` and ``moran``. Each map's largest magnitude is positive.
            ``rotation`` is the matrix that was applied. Rotated modes have no eigenvalue and no
            p-value. `reconstruct`, `transform`, `zones` and the plots work on the result.
            The modes of `eofs` are rotated with Kaiser's normalisation, and keep ``pattern`` and
            ``pc``; `project` works on them.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(permutations=0)
        >>> res.mfaspca.rotate(3).scores.shape
        (48, 3)
        """
        from xr_mfaspca._analyses.rotate import rotate

        return rotate(self._obj, _checks.integer("n_modes", n_modes, least=2))

    def zones(
        self,
        n_zones: int | None = None,
        *,
        modes: int | Sequence[int] | None = None,
        min_size: int | None = None,
    ) -> xr.Dataset:
        """Group the regions into connected zones with similar scores, by Ward's method.

        Without `min_size`, a zone never spans parts of the map that no links join. So each separate
        part, and each island, has at least one zone of its own, and these count towards `n_zones`.

        Parameters
        ----------
        n_zones : int, optional
            The default is the largest number, up to 20, whose last split explains at least three
            times as much as any later one; failing that, the fewest that explain half of the
            scores' variance, up to 20.
        modes : int or sequence of int, optional
            The modes whose scores to group by. This is not a count: ``modes=3`` is mode 3 alone,
            and ``modes=[1, 2, 3]`` the first three. The default is the leading positive modes that
            hold 95% of their sign, and at least ``n_patterns`` of them; or all rotated modes, or
            all modes of `eofs`.
        min_size : int, optional
            The fewest regions that a zone may have. Smaller groups, islands included, join the
            most alike of the zones nearest to them, and do not count towards `n_zones`.

        Returns
        -------
        xarray.Dataset
            Each region's ``label``, from 1 for the largest zone; per zone its mean ``curves`` in
            the data's units, mean ``scores`` and ``n_regions``; and ``explained``, the share of the
            scores' variance that each candidate ``n_zones`` accounts for.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(permutations=0)
        >>> res.mfaspca.zones(4).curves.shape
        (4, 1, 17)
        """
        from xr_mfaspca._analyses.zones import zones

        count = None if n_zones is None else _checks.integer("n_zones", n_zones, least=1)
        least = 1 if min_size is None else _checks.integer("min_size", min_size, least=1)
        return zones(self._obj, count, modes, least)

    def select(self, cpve: float | tuple[float, float] = (0.9, 0.7)) -> xr.Dataset:
        """Keep the fewest modes that reach the given shares.

        Parameters
        ----------
        cpve : float or (float, float), default (0.9, 0.7)
            The cumulative share to reach among the positive and among the negative modes. 0
            keeps none of that sign.

        Returns
        -------
        xarray.Dataset
        """
        from xr_mfaspca._results.views import select

        return select(self._obj, cpve)

    def reconstruct(
        self, modes: int | Sequence[int] | None = None, *, compute: bool | None = None
    ) -> xr.DataArray | xr.Dataset:
        """Rebuild the curves, in the input's units. A fit of `anomalies` gives anomalies.

        Standardized anomalies stay standardized, and have no units.

        Parameters
        ----------
        modes : int or sequence of int, optional
            The modes to add to the mean curve. This is not a count: ``reconstruct(3)`` uses mode 3
            alone, and ``reconstruct([1, 2, 3])`` the first three. The default uses all of
            ``coefficients``, which can hold variation that is in no mode; after :meth:`rotate`,
            the rotated modes; after `eofs`, all its modes, which give anomalies.
        compute : bool, optional
            False returns dask arrays, which can be written to Zarr without being held. By default
            they are dask arrays if the result's are, or if they would take over 1 GB.

        Returns
        -------
        DataArray or Dataset
            Whichever was fitted, with `t` ascending and the geometry attached.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().mfaspca.fit(scale=True, permutations=0)
        >>> res.mfaspca.reconstruct([1, 2, -1]).dims
        ('region', 'variable', 't')
        """
        from xr_mfaspca._analyses.reconstruct import reconstruct

        return reconstruct(self._obj, modes, _checks.optional_flag("compute", compute))

    def transform(self, da: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """Score new curves on the fitted modes, with the fit's anomalies, mean, smoother and scale.

        Parameters
        ----------
        da : DataArray or Dataset
            The fitted variables on the fitted points, for any regions. It needs no geometry, and
            may have gaps or lack some points. For another period, see `project`.

        Returns
        -------
        xarray.DataArray
            Scores by region and mode.
        """
        from xr_mfaspca._analyses.transform import transform

        return transform(self._obj, da)

    def summary(self) -> pd.DataFrame:
        """Tabulate the result, with one row per mode.

        Other results have a row per factor, point, region, zone or lag, or per weights and mode.

        Returns
        -------
        pandas.DataFrame
            ``pvalue_omnibus`` is that of the mode's sign.
        """
        from xr_mfaspca._results.views import summary

        return summary(self._obj)

    def clusters(self) -> pd.DataFrame:
        """List the clusters of `hotspots` or `local_moran`: linked regions of one kind.

        A cluster includes the regions at the edge of a spot, whose own values may be ordinary.
        And it was chosen for being extreme, so the ratio of a barely significant one is overstated.

        Returns
        -------
        pandas.DataFrame
            A row per cluster, the largest first, under its ``cluster_number`` in the result.
            ``kind`` is the history or the quadrant, and ``regions`` lists the labels of its
            ``n_regions``. For `hotspots`, ``first`` and ``last`` span its spots, or the whole
            record if it is persistent or has none at single times. For the scores of `excess`,
            ``observed``, ``expected`` and their ``ratio`` are the counts over that span.
        """
        from xr_mfaspca._results.views import clusters

        return clusters(self._obj)

    def to_geodataframe(self) -> GeoDataFrame:
        """Return the scores with their geometry, one row per region.

        Returns
        -------
        geopandas.GeoDataFrame
            With the columns ``mode_1``, ..., ``mode_-1`` (or ``factor_1``, ..., or the values of
            `local_moran` or `zones`). Grid cells are points.
        """
        from xr_mfaspca._results.views import to_geodataframe

        return to_geodataframe(self._obj)

    def explore(
        self,
        data: xr.DataArray | xr.Dataset | None = None,
        *,
        variable: Hashable | list[Hashable] | None = None,
        projection: Any = "auto",
        outline: Outline = None,
        megabytes: float = 10,
    ) -> Page:
        """Make a page on which the result's maps are linked to the regions' curves.

        The page also states the findings, how the input was read, and the settings. It needs the
        ``explore`` extra; whoever opens the saved file needs only a browser.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            The analysed data, to show their curves as they are. Without them, a fit shows its
            basis expansions, and other results show the curves that they hold.
        variable : label or list of labels, optional
            The variables whose curves to show. The default is all.
        projection, outline : optional
            As in :meth:`PlotMethods.overview`.
        megabytes : float, default 10
            The page's size limit. Beyond it, borders are simplified, and regions and points of
            `t` are thinned. The page says so.

        Returns
        -------
        Page
            A notebook shows it, and its ``save("report.html")`` writes it to one file.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> page = xm.datasets.us_states().mfaspca.fit(scale=True, rng=0).mfaspca.explore()
        """
        from xr_mfaspca._explore.page import explore

        return explore(
            self._obj,
            data,
            variable=variable,
            projection=projection,
            outline=outline,
            megabytes=megabytes,
        )

    @property
    def plot(self) -> PlotMethods:
        """Plots of this result. They need the ``plot`` extra."""
        return PlotMethods(self._obj)
