"""The methods of `.mfaspca` that relate series in time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._accessor.data_methods import Data, OnData

if TYPE_CHECKING:
    import pandas as pd

    from xr_mfaspca._accessor.hints import Anomalies, Dim, Rng


class TimeMethods(OnData[Data]):
    """How a field of one variable relates to an index, to itself and to another field."""

    def regress(
        self,
        index: xr.DataArray | pd.Series,
        *,
        max_lag: int = 0,
        anomalies: Anomalies | Literal["auto"] = "auto",
        alpha: float = 0.05,
        permutations: int = 999,
        rng: Rng = None,
        progress: bool | None = None,
        region: Dim = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Regress each region on one series in time, such as a climate index.

        The tests draw series with the index's spectrum and new phases. So they allow for
        autocorrelation, for the choice of the best lag, and for the number of regions.

        Parameters
        ----------
        index : DataArray or Series
            One series, such as a ``pc``. It is joined to the data by date, and may have gaps.
        max_lag : int, default 0
            The largest lag to try in each direction, in steps of `t`.
        anomalies : default "auto"
            What to remove from each region, and from the index. "auto" is the mean, and any
            seasonal or daily cycle that the dates cover twice. Otherwise as in :meth:`fit`.
        alpha : float, default 0.05
            The false discovery rate at which regions pass, and the level of the map's test.
        permutations : int, default 999
            How many series are drawn. 0 skips the tests.
        rng, progress, region, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            ``slope`` and ``correlation`` by region and ``lag``. At a positive lag, the field
            follows the index. By region, ``best_lag``, ``pvalue`` and ``pvalue_fdr``. For the whole
            map, ``pvalue_field``, and by lag the mean squared correlation, ``explained``.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> states = xm.datasets.us_states()
        >>> growth = states.sel(variable="GSP").sum("region").to_series().pct_change()
        >>> change = states.sel(variable="UNEMP").diff("t")
        >>> res = change.mfaspca.regress(growth, rng=0)
        >>> bool(res.pvalue_field <= 0.05), bool(res.slope.median() < 0)
        (True, True)
        """
        from xr_mfaspca._analyses.regress import regress
        from xr_mfaspca._preparation import fields, options

        return regress(
            self._obj,
            index,
            fields.check_field(region, t, anomalies, "auto", progress),
            _checks.integer("max_lag", max_lag, least=0),
            _checks.level(alpha),
            options.check_plan(permutations, rng, progress),
        )

    def lags(
        self,
        reference: Hashable | xr.DataArray | pd.Series | None = None,
        *,
        max_lag: int | None = None,
        anomalies: Anomalies | Literal["auto"] = None,
        progress: bool | None = None,
        region: Dim = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Find which regions are early and which are late, in one outbreak or in many cycles.

        Each region's lag is the shift at which its curve best matches the reference. For counts,
        analyse their square roots, or else the highest peaks decide alone.

        Parameters
        ----------
        reference : label, DataArray or Series, optional
            A region, or a series in time. By default it is the curve that the regions have in
            common, and the median lag is 0.
        max_lag : int, optional
            The largest lag to try in each direction, in steps of `t`. By default it is a tenth of
            the record, or more if the lags reach that far, but under half of any dominant period.
        anomalies : optional
            As in :meth:`regress`. By default the cycles stay, and are timed too.
        progress, region, t
            As in :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            By region, ``lag`` in steps, which is positive for late regions and NaN without a good
            match, and ``correlation``. ``agreement`` is the rank correlation of the lags in the two
            halves of the record. ``plane_share`` is the share of the lags' variance that a plane
            explains. If that is most of it, ``speed`` is in km per step, and ``bearing`` is the
            direction of travel in degrees, clockwise from north.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xr_mfaspca
        >>> week, peak = np.arange(60), np.array([[28], [30], [33]])
        >>> coords = {"region": ["a", "b", "c"], "week": week}
        >>> cases = xr.DataArray(np.exp(-(((week - peak) / 5) ** 2)), coords)
        >>> cases.mfaspca.lags("b").lag.round().astype(int).values.tolist()
        [-2, 0, 3]
        """
        from xr_mfaspca._analyses.lags import lags
        from xr_mfaspca._preparation import fields

        return lags(
            self._obj,
            reference,
            None if max_lag is None else _checks.integer("max_lag", max_lag, least=1),
            fields.check_field(region, t, anomalies, None, progress),
        )

    def couple(
        self,
        other: xr.DataArray | xr.Dataset,
        *,
        n_modes: int = 3,
        lag: int = 0,
        anomalies: Anomalies | Literal["auto"] = "auto",
        permutations: int = 999,
        rng: Rng = None,
        progress: bool | None = None,
        region: Dim = None,
        t: Dim = None,
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Find the modes that this field shares with another, which may be on a different map.

        This is maximum covariance analysis, with regions weighted by their areas. The test draws
        new phases for the other field, and so allows for autocorrelation.

        Parameters
        ----------
        other : DataArray or Dataset
            The second field, of one variable. It is joined to this one by date.
        n_modes : int, default 3
            How many modes to return.
        lag : int, default 0
            The steps of `t` by which the other field follows this one. It may be negative.
        anomalies : default "auto"
            As in :meth:`regress`, for both fields.
        permutations : int, default 999
            How often the phases are drawn. 0 skips the test.
        rng, progress, region, t
            As in :meth:`fit`. `region` and `t` also apply to the other field, if it has them.

        Returns
        -------
        tuple of two xarray.Dataset
            One for each field. ``pattern`` is the regression of the field on its own series ``pc``,
            and ``other_pc`` is the other field's series. By mode: ``covariance_share``,
            ``variance_share``, ``correlation`` and ``pvalue``.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> change = xm.datasets.us_states().diff("t")
        >>> jobs, output = change.sel(variable="EMP"), change.sel(variable="GSP")
        >>> of_jobs, of_output = jobs.mfaspca.couple(output, rng=0)
        >>> of_jobs.pattern.shape
        (48, 3)
        """
        from xr_mfaspca._analyses.couple import couple
        from xr_mfaspca._preparation import fields, options

        return couple(
            self._obj,
            other,
            _checks.integer("n_modes", n_modes, least=1),
            _checks.integer("lag", lag, least=-(2**31)),
            fields.check_field(region, t, anomalies, "auto", progress),
            options.check_plan(permutations, rng, progress),
        )
