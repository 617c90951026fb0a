"""The methods of `.mfaspca` that compute EOFs, and use them on other data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._accessor.data_methods import Data, OnData

if TYPE_CHECKING:
    import pandas as pd

    from xr_mfaspca._accessor.hints import Anomalies, Dim, RegionWeights, Weights


class EofMethods(OnData[Data]):
    """The modes of a field's variation in time."""

    def eofs(
        self,
        n_modes: int = 10,
        *,
        weights: Weights = None,
        spatial: bool = True,
        anomalies: Anomalies | Literal["auto"] = "auto",
        region_weights: RegionWeights | Literal["auto"] = "auto",
        progress: bool | None = None,
        region: Dim = None,
        t: Dim = None,
    ) -> xr.Dataset:
        """Find the leading modes of one variable's variation in time (EOFs).

        Each mode is a map and a series in time. Unlike `fit`, this keeps the mean of the map at
        each time, which in a climate field is often the signal. No test is run.

        Parameters
        ----------
        n_modes : int, default 10
            The number of modes. There may be fewer, if the data have no more.
        weights : optional
            As in `fit`.
        spatial : bool, default True
            Rank the modes by the variance that neighbours share, so that the noise of single
            stations cannot become a mode. False gives classical EOFs, which need no map.
        anomalies : "auto", or as in `fit`, default "auto"
            ``"auto"`` removes each region's mean, and its seasonal or daily cycle if the dates
            cover two cycles. None keeps the cycles. Modes describe the variation about the
            mean, so the mean is always removed.
        region_weights : "auto", None, or as in `fit`, default "auto"
            ``"auto"`` weights grid cells and polygons by their area, and stations equally.
        progress, region, t
            As in `fit`.

        Returns
        -------
        xarray.Dataset
            ``pattern``, in the data's units per standard deviation of ``pc``, which has variance
            1. Per ``mode``: ``variance_share``, ``moran``, ``eigenvalue``, ``separated`` (by the
            rule of North et al., 1982), ``travels_with`` (the other mode of a travelling pair, or
            0) and, for 24 times or more, ``map_stability``. `rotate`, `zones`, `reconstruct`,
            `project` and `match` work on the result.

        Notes
        -----
        All times count equally, and gaps are skipped. A field of over 67 million values is read
        in a few passes, and its weak modes, which are not separated, are then approximate.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> res = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.eofs(3)
        >>> res.pattern.shape, res.pc.shape
        ((3, 48), (3, 17))
        """
        from xr_mfaspca._analyses.eofs import eofs
        from xr_mfaspca._preparation.fields import check_field
        from xr_mfaspca._regions.links import resolve_name

        return eofs(
            self._obj,
            check_field(region, t, anomalies, region_weights, progress),
            resolve_name(weights),
            _checks.integer("n_modes", n_modes, least=1),
            spatial=_checks.flag("spatial", spatial),
        )


class EofResultMethods:
    """Methods that take a result's modes to other data."""

    _obj: xr.Dataset

    def project(self, new: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """Return the series of the modes of `eofs`, rotated or not, at other times.

        Parameters
        ----------
        new : DataArray or Dataset
            The same variable on the same regions, in the form that was fitted: the fitted mean,
            cycles and trend are removed here. It may have gaps, and may be a single time.

        Returns
        -------
        xarray.DataArray
            ``pc`` by mode and time, in standard deviations of the fitted period. The fitted data
            give the result's own ``pc``; rotated modes with gaps give nearly that.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> da = xm.datasets.us_states().sel(variable="UNEMP")
        >>> res = da.isel(t=slice(12)).mfaspca.eofs(2)
        >>> res.mfaspca.project(da.isel(t=slice(12, None))).shape
        (2, 5)
        """
        from xr_mfaspca._analyses.project import project

        return project(self._obj, new)

    def match(self, other: xr.Dataset) -> pd.DataFrame:
        """Find each mode again in another result, as of another run, period or group.

        Parameters
        ----------
        other : xarray.Dataset
            A result of `eofs`, `fit` or `rotate` on the same regions. Of a fit, the first 10
            positive modes take part, and a negative mode for each negative pattern.

        Returns
        -------
        pandas.DataFrame
            By ``mode``: ``other_mode``, paired one to one as far as possible; the signed
            ``correlation`` of the two maps, weighted as this result's regions are; and
            ``spanned``, the share of the map that the other's leading modes (at most one for
            every 5 regions) reproduce together. A high ``spanned`` with a low ``correlation``
            means that modes have mixed. Two patterns of `eofs` are correlated about zero, not
            about their means, because a shift of the whole map is a part of such a mode.

        Examples
        --------
        >>> import xr_mfaspca as xm
        >>> da = xm.datasets.us_states().sel(variable="UNEMP")
        >>> early, late = (da.isel(t=part).mfaspca.eofs(2) for part in (slice(9), slice(9, 17)))
        >>> int(early.mfaspca.match(late).other_mode[1])
        1
        """
        from xr_mfaspca._analyses.match import match

        return match(self._obj, other)
