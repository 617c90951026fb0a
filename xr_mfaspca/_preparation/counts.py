"""Recognises the scores of `excess`, and raw counts that mainly show each region's size."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import listing, note
from xr_mfaspca._math.arrays import Floats, spread_out
from xr_mfaspca._preparation.pipeline import Prepared

OBSERVED, EXPECTED = "observed_count", "expected_count"  # the coordinates that `excess` adds
_MIN_PROPORTIONAL_SHARE = 0.95  # of the differences between regions
_MAX_POINTS_CHECKED = 300
_MIN_SIZE_RATIO = 5  # between the 90th and the 10th percentile of the regions' levels


def has_counts(data: Data) -> bool:
    """Whether data are the scores of `excess`, or a result comes from such scores."""
    return OBSERVED in data.coords and EXPECTED in data.coords


def _shows_only_size(curves: Floats) -> bool:
    """Whether the curves are nearly multiples of their mean curve, by very unequal factors."""
    curves = curves[:, spread_out(curves.shape[1], _MAX_POINTS_CHECKED)]
    curves = curves[~np.isnan(curves).all(axis=1)]
    curves = curves[:, ~np.isnan(curves).all(axis=0)]
    if curves.shape[1] < 2 or np.nanmin(curves) < 0 or not np.nanmax(curves):
        return False  # a single map is always a multiple of its mean
    curves = curves / np.nanmax(curves)
    mean, observed = np.nanmean(curves, axis=0), ~np.isnan(curves)
    levels = np.nan_to_num(curves) @ mean / np.maximum(observed @ mean**2, 1e-300)
    unexplained = np.nansum((curves - np.outer(levels, mean)) ** 2)
    low, high = np.quantile(levels, [0.1, 0.9])
    is_proportional = unexplained < (1 - _MIN_PROPORTIONAL_SHARE) * np.nansum((curves - mean) ** 2)
    return bool(is_proportional and high > _MIN_SIZE_RATIO * low)


def note_if_only_sizes(prepared: Prepared) -> None:
    """Add a note if the result will say little more than which regions are large."""
    items = [item for item in prepared.variables if _shows_only_size(item.survey.sample)]
    if not items:
        return
    which = "The curves"
    if len(prepared.variables) > 1:
        which = f"The curves of {listing(item.variable.label for item in items)}"
    note(
        f"{which} are nearly one shape at very different levels, as counts and totals are, so this "
        "result mainly shows the regions' sizes. Analyse rates per head instead, or for counts "
        "of cases, counts.mfaspca.excess(population). To compare "
        "growth, take logarithms and pass anomalies='mean'."
    )
