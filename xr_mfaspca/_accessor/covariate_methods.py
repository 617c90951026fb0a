"""The methods of `.mfaspca` that take covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._accessor.data_methods import Data, OnData

if TYPE_CHECKING:
    from xr_mfaspca._accessor.hints import (
        Anomalies,
        Covariates,
        Dim,
        Islands,
        RegionWeights,
        Rng,
        Weights,
    )


class CovariateMethods(OnData[Data]):
    """What explains the pattern, and what is left."""

    def explain(
        self,
        covariates: Covariates,
        weights: Weights = None,
        *,
        scale: bool = False,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        islands: Islands = "warn",
        level: float = 0.95,
        permutations: int = 999,
        rng: Rng = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Estimate each covariate's effect along the curves, with tests that allow for the map.

        Curves and covariates are first filtered of what their neighbours predict. The tests and
        bands then compare compact blocks of the map. Only observed values are used, unsmoothed.
        Where a covariate is a smooth field whose map changes over a long record, its effect must
        also beat its own shifts in time (``pvalue_shifts``). For an index, use :meth:`regress`.

        Parameters
        ----------
        covariates : names, DataFrame, Series, dict, DataArray or Dataset
            Numbers or categories per region, or curves on the same `t`, matched by label. A name
            is that of a coordinate, a column of the attached map, or a variable, which is then no
            longer among those explained. Text and pandas categories are categories.
        scale : bool, default False
            Whether the variables count equally in the shares and in Moran's I.
        anomalies : optional
            As in :meth:`fit`. They are taken of covariates that are curves too.
        level : float, default 0.95
            The coverage of the bands.
        permutations : int, default 999
            How often the blocks' signs are flipped. 0 gives no p-values and no bands.
        weights, region_weights, islands, rng, progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            By term, variable and point: ``effect``, its simultaneous band from ``effect_lower`` to
            ``effect_upper``, and ``effect_ols``. By covariate, each given the others: ``pvalue``
            and ``share`` of the variance, and ``pvalue_simultaneous`` to say where along `t`.
            ``mean_effect_lower`` and ``mean_effect_upper`` bound the effect's mean over the points.
            Also ``r_squared``, ``moran_before`` and ``moran_after``.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> states = xm.datasets.us_states()
        >>> growth = states.sel(variable="GSP") / states.sel(variable="GSP").isel(t=0)
        >>> jobless = states.sel(variable="UNEMP")
        >>> res = jobless.mfaspca.explain({"growth": growth.isel(t=-1)}, rng=0)
        >>> res.effect.shape
        (1, 1, 17)
        """
        from xr_mfaspca._analyses.explain import explain
        from xr_mfaspca._preparation import options

        return explain(
            self._obj,
            covariates,
            options.check_curves(
                (region, variable, t), anomalies, region_weights, progress, scale=scale
            ),
            options.check_weights(weights, islands),
            options.check_plan(permutations, rng, progress),
            _checks.coverage("level", level),
        )

    def adjust(
        self,
        covariates: Covariates,
        *,
        anomalies: Anomalies = None,
        region_weights: RegionWeights = None,
        compute: bool | None = None,
        progress: bool | None = None,
        region: Dim = None,
        variable: str | None = None,
        t: Dim = None,
    ) -> Data:
        """Remove covariates by least squares at each point, and return the residual curves.

        The residuals carry the covariates, as coordinates named ``adjusted_for_...``, and the
        tests of later analyses allow for them. Where a test cannot, it warns. Select regions
        before this step, not after it.

        Parameters
        ----------
        covariates, anomalies
            As in :meth:`explain`.
        region_weights : optional
            As in :meth:`fit`. They weight the regression; give them to later analyses again.
        compute : bool, optional
            As in :meth:`smooth`. The coefficients are always computed at once.
        progress, region, variable, t
            As in :meth:`fit`.

        Returns
        -------
        DataArray or Dataset
            Shaped like the input, with its geometry and its gaps, but without any variables that
            were named as covariates.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> jobless = xm.datasets.us_states().sel(variable="UNEMP")
        >>> rest = jobless.mfaspca.adjust({"start": jobless.isel(t=0)}).isel(t=slice(1, None))
        >>> rest.mfaspca.moran(rng=0).attrs["adjusted_for"]
        "'start'"
        """
        from xr_mfaspca._analyses.adjust import adjust
        from xr_mfaspca._preparation import options

        return adjust(
            self._obj,
            covariates,
            options.check_curves((region, variable, t), anomalies, region_weights, progress),
            _checks.optional_flag("compute", compute),
        )
