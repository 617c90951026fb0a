"""The methods of `.mfaspca.plot`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xr_mfaspca._errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from xr_mfaspca._accessor.hints import Dim, Outline, Weights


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
        outline: Outline = None,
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
        from xr_mfaspca._curves.dims import Dims
        from xr_mfaspca._plots.data import data

        return data(self._data, weights, Dims(region, variable, t), projection, outline)


class PlotMethods(DataPlotMethods):
    """Plots of a result, fresh or reopened.

    A plot of one panel takes `ax` and returns its Axes. A plot of several returns their Figure.

    Every map takes two more arguments:

    projection : "auto" or a CRS, optional
        Anything that :class:`pyproj.CRS` accepts. ``"auto"`` chooses an equal-area projection that
        suits the extent, and puts far-off parts such as Alaska in boxes. ``None`` keeps the data's
        own coordinates. A cartopy axis as `ax` brings its own projection.
    outline : "coast", False, GeoDataFrame or GeoSeries, optional
        Borders or points to draw on top, in any CRS. ``"coast"`` draws the bundled coastlines of
        Natural Earth. They are the default on a grid of latitude and longitude that spans 5° or
        more, and ``False`` turns them off.
    """

    def __init__(self, result: xr.Dataset) -> None:
        super().__init__(result)
        self._result = result

    def overview(self, *, projection: Any = "auto", outline: Outline = None) -> Figure:
        """Draw the one figure that shows a result, of any kind.

        For a fit that is the tests, the spectrum, and the maps and eigenfunctions of up to three
        modes: a global one per pattern, and a local one only where a test finds evidence for it.
        Where the tests are saturated, as on any smooth field, it maps the first mode and the stable
        ones, and works out their stability if that is cheap. For `rotate` it maps up to six modes.

        Parameters
        ----------
        projection : "auto", a CRS or None, default "auto"
        outline : optional
            See :class:`PlotMethods` for both.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().mfaspca.fit(scale=True, rng=0)
        >>> figure = res.mfaspca.plot.overview()
        """
        from xr_mfaspca._plots.overview import overview

        return overview(self._result, projection=projection, outline=outline)

    def spectrum(
        self,
        *,
        most: int = 20,
        test: Literal["sequential", "componentwise"] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the eigenvalues of both signs, under the omnibus tests and the pattern count.

        After `uncertainty` it has the intervals too, and unstable modes are hatched. For `rotate`
        it draws the shares of variance.

        Parameters
        ----------
        most : int, default 20
            The most modes of each sign to draw.
        test : {"sequential", "componentwise"}, optional
            Fill only the modes that pass this test after Holm's adjustment. These tests overstate
            the number of patterns.
        alpha : float, default 0.05
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.spectra import spectrum

        return spectrum(self._result, most=most, test=test, alpha=alpha, ax=ax)

    def eigenfunctions(
        self,
        mode: int | Sequence[int] | None = None,
        *,
        variable: Hashable | list[Hashable] | None = None,
        kind: Literal["alone", "mean"] = "alone",
        ax: Axes | None = None,
    ) -> Axes | Figure:
        """Draw eigenfunctions (or the patterns of factors), with a panel per variable.

        Parameters
        ----------
        mode : int or sequence of int, optional
            The default is the strongest of each sign.
        variable : label or list of labels, optional
            The default is all.
        kind : {"alone", "mean"}, default "alone"
            ``"mean"`` draws the mean curve plus and minus two standard deviations of one mode, in
            the data's units.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.curves import eigenfunctions

        return eigenfunctions(self._result, mode, variable=variable, kind=kind, ax=ax)

    def scores(
        self,
        mode: int | Sequence[int] | None = None,
        *,
        modes: int | Sequence[int] | None = None,
        factor: int | Sequence[int] | None = None,
        kind: Literal["choropleth", "sign", "sign_pair", "squares", "departure"] = "choropleth",
        variable: Hashable | list[Hashable] | None = None,
        projection: Any = None,
        outline: Outline = None,
        ax: Axes | None = None,
    ) -> Axes | Figure:
        """Map the scores of modes or factors, on polygons, points or a grid.

        Parameters
        ----------
        mode, modes, factor : int or sequence of int, optional
            What to map, one panel each; the three names are interchangeable. The default is 1.
        kind : {"choropleth", "sign", "sign_pair", "squares", "departure"}, default "choropleth"
            The middle three are the paper's maps: the sign; the signs of two modes in one map; and
            squares with area proportional to the score (of an even sample, above 2,000 regions).
            ``"departure"`` maps, for each variable and in its units, how far the mode typically
            takes a region from the mean curve (the root mean square over `t`), and gives the
            variable's share of the mode.
        variable : label or list of labels, optional
            For ``"departure"``. The default is all.
        projection, outline : optional
            See :class:`PlotMethods`.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.scores import plot_scores

        given = [labels for labels in (modes, factor, mode) if labels is not None]
        if modes is not None and len(given) > 1:
            raise InputError("mode, modes and factor mean the same. Give only one of them.")
        return plot_scores(
            self._result,
            given[0] if given else None,
            kind=kind,
            variable=variable,
            projection=projection,
            outline=outline,
            ax=ax,
        )

    def moran(
        self,
        pairs: Literal["own"]
        | tuple[Hashable, Hashable]
        | Sequence[tuple[Hashable, Hashable]]
        | None = None,
        *,
        projection: Any = None,
        outline: Outline = None,
        ax: Axes | None = None,
    ) -> Axes | Figure:
        """Draw Moran's I in the way that suits the result.

        For `moran` that is the curve in its simultaneous envelope; for `fit`,
        :meth:`variance_moran`. For `local_moran` it is a map of each region's local I, averaged
        over `t`, so that the mean over the regions is Moran's I. Significant regions are dotted,
        unless most regions are significant.

        Parameters
        ----------
        pairs : "own", (label, label) or a list of such pairs, optional
            Draw bivariate curves instead: each variable's own, or those of these pairs of a
            variable and a lagged variable.
        projection, outline : optional
            See :class:`PlotMethods`.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.moran import moran

        return moran(self._result, pairs, projection=projection, outline=outline, ax=ax)

    def clusters(
        self,
        *,
        strength: bool | None = None,
        projection: Any = None,
        outline: Outline = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Map the significant quadrants of `local_moran`, in GeoDa's colours.

        Where more than half of the regions are significantly like their neighbours, the field is
        smooth. The map then says so, and shows the strength of the clusters instead.

        Parameters
        ----------
        strength : bool, optional
            Whether to show strength, whatever the number of significant regions.
        projection, outline : optional
            See :class:`PlotMethods`.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.local_moran import cluster_map

        return cluster_map(
            self._result, strength=strength, projection=projection, outline=outline, ax=ax
        )

    def hotspots(
        self,
        *,
        strength: bool | None = None,
        projection: Any = "auto",
        outline: Outline = None,
    ) -> Figure:
        """Map the histories of `hotspots`, beside a chart of the regions' Gi* along `t`.

        Where more than half of the regions have spots, the field is smooth. The plot then says so,
        and maps each region's most extreme Gi* instead.

        Parameters
        ----------
        strength : bool, optional
            Whether to show strength, whatever the number of regions with spots.
        projection, outline : optional
            See :class:`PlotMethods`.
        """
        from xr_mfaspca._plots.hotspots import overview

        return overview(self._result, strength=strength, projection=projection, outline=outline)

    def moran_scatter(
        self,
        mode: int | None = None,
        *,
        t: Hashable | None = None,
        variable: Hashable | None = None,
        named: int = 8,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each region of a fit against its neighbours, for a mode or a point of `t`.

        The slope is Moran's I under row-standardised weights, as in GeoDa. A mode's ``moran`` uses
        the weights as they are, so the two differ a little.

        Parameters
        ----------
        mode : int, optional
            The default is the first.
        t : label, optional
            Draw the expanded curves at this point instead; a pair of labels for a 2-D domain.
        variable : label, optional
            With `t`, where there are several.
        named : int, default 8
            How many of the most extreme regions to name.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.local_moran import scatter

        return scatter(self._result, mode, t=t, variable=variable, named=named, ax=ax)

    def zones(
        self,
        *,
        variable: Hashable | list[Hashable] | None = None,
        projection: Any = None,
        outline: Outline = None,
    ) -> Figure:
        """Map the result of `zones`, beside each zone's mean curves.

        Parameters
        ----------
        variable : label or list of labels, optional
            The default is all.
        projection, outline : optional
            See :class:`PlotMethods`.
        """
        from xr_mfaspca._plots.zones import zones

        return zones(self._result, variable, projection=projection, outline=outline)

    def correlogram(self) -> Figure:
        """Draw the result of `correlogram` as a heat map by lag and `t`, beside its mean."""
        from xr_mfaspca._plots.moran import correlogram

        return correlogram(self._result)

    def effects(
        self,
        covariate: str | list[str] | None = None,
        *,
        variable: Hashable | list[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes | Figure:
        """Draw the effects from `explain` in their bands, with a panel per covariate and variable.

        Parameters
        ----------
        covariate, variable : label or list of labels, optional
            The default is all.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.explain import effects

        return effects(self._result, covariate, variable=variable, ax=ax)

    def compare(self) -> Figure:
        """Draw the result of `compare`: agreement, Moran's I and the tests, by weights."""
        from xr_mfaspca._plots.modes import compare

        return compare(self._result)

    def variance_moran(self, *, ax: Axes | None = None) -> Axes:
        """Draw each mode's Moran's I against its variance. Their product is the eigenvalue.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.spectra import variance_moran

        return variance_moran(self._result, ax=ax)

    def null(
        self,
        statistic: Literal["omnibus", "componentwise", "sequential", "moran"] = "omnibus",
        *,
        sign: Literal["positive", "negative"] = "positive",
        mode: int = 1,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a test statistic against its permutations.

        Unless the result was tested with ``keep_null=True``, they run again from the recorded seed.

        Parameters
        ----------
        statistic : {"omnibus", "componentwise", "sequential", "moran"}, default "omnibus"
        sign : {"positive", "negative"}, default "positive"
            For the omnibus test.
        mode : int, default 1
            For the other tests.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.spectra import null

        return null(self._result, statistic, sign=sign, mode=mode, ax=ax)

    def reconstruction(
        self,
        data: xr.DataArray | xr.Dataset | None = None,
        *,
        modes: int | Sequence[int] | None = None,
        variable: Hashable | list[Hashable] | None = None,
        regions: list[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes | Figure:
        """Draw some regions' curves as a few modes rebuild them, with a panel per variable.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            The fitted data, to compare with. The default is their full basis expansion.
        modes : int or sequence of int, optional
            The default is the strongest of each sign.
        variable : label or list of labels, optional
        regions : list of labels, optional
            The default is five that span the scores of the leading mode.
        ax : matplotlib.axes.Axes, optional
        """
        from xr_mfaspca._plots.curves import reconstruction

        return reconstruction(
            self._result, data, modes=modes, variable=variable, regions=regions, ax=ax
        )
