"""The methods of `.mfaspca` on results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from xr_mfaspca._accessor.plot_methods import PlotMethods

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame

    from xr_mfaspca._accessor.hints import Rng


class ResultMethods:
    """Methods on a result, whether fresh or reopened from a file."""

    _obj: xr.Dataset

    def test(
        self,
        permutations: int = 999,
        *,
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
        rng, chunks, progress
            As in `fit`.
        compute : bool, default True
            If False, the new variables are dask arrays and no permutation has run yet.

        Returns
        -------
        xarray.Dataset
            The result with its tests replaced. They use all of ``coefficients``, however few
            modes were kept. A result cut along its regions is refused.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(permutations=0)
        >>> float(res.mfaspca.test(99, rng=0).pvalue_omnibus.sel(sign="positive"))
        0.01
        """
        from xr_mfaspca._analyses.tests import test

        return test(
            self._obj,
            permutations,
            max_rank=max_rank,
            keep_null=keep_null,
            rng=rng,
            chunks=chunks,
            compute=compute,
            progress=progress,
        )

    def factors(
        self,
        permutations: int = 999,
        *,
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
        rng, chunks, progress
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

        return factors(
            self._obj,
            permutations,
            n_components=n_components,
            alpha=alpha,
            rng=rng,
            chunks=chunks,
            progress=progress,
        )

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

    def reconstruct(self, modes: int | Sequence[int] | None = None) -> xr.DataArray | xr.Dataset:
        """Rebuild the curves, in the input's units.

        Parameters
        ----------
        modes : int or sequence of int, optional
            The labels of the modes to add to the mean. The default uses all of ``coefficients``,
            which can hold variation that is in no mode.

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

        return reconstruct(self._obj, modes)

    def transform(self, da: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """Score new curves on the fitted modes, with the fitted mean, smoother and scale.

        Parameters
        ----------
        da : DataArray or Dataset
            The fitted variables on the fitted points, for any regions. It needs no geometry. With
            a smoothing basis, it may have gaps or lack some points.

        Returns
        -------
        xarray.DataArray
            Scores by region and mode.
        """
        from xr_mfaspca._analyses.transform import transform

        return transform(self._obj, da)

    def summary(self) -> pd.DataFrame:
        """Tabulate the result, with one row per mode.

        The results of `factors`, `moran` and `local_moran` have a row per factor, point or region.

        Returns
        -------
        pandas.DataFrame
            ``pvalue_omnibus`` is that of the mode's sign.
        """
        from xr_mfaspca._results.views import summary

        return summary(self._obj)

    def to_geodataframe(self) -> GeoDataFrame:
        """Return the scores with their geometry, one row per region.

        Returns
        -------
        geopandas.GeoDataFrame
            With the columns ``mode_1``, ..., ``mode_-1`` (or ``factor_1``, ..., or the values of
            `local_moran`). Grid cells are points.
        """
        from xr_mfaspca._results.views import to_geodataframe

        return to_geodataframe(self._obj)

    @property
    def plot(self) -> PlotMethods:
        """Plots of this result. They need the ``plot`` extra."""
        return PlotMethods(self._obj)
