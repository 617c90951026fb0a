"""`uncertainty`: intervals for the modes, and how stable each is."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.options import IntervalOptions
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.expansion import split
from xr_mfaspca._results.reader import ResultReader


def _eigenvalue_ends(values: Floats, refits: Floats, level: float) -> Floats:
    """Work on a log scale, unless the eigenvalue changes sign between the refits."""
    sides, ratios = np.array([[-1], [1]]), refits / values
    logs = jackknife.half_width(np.log(np.where(ratios > 0, ratios, 1)), level)
    scaled = values * np.exp(sides * np.sign(values) * np.minimum(logs, 50))
    return np.where(
        (ratios > 0).all(axis=0), scaled, values + sides * jackknife.half_width(refits, level)
    )


def uncertainty(result: xr.Dataset, intervals: IntervalOptions) -> xr.Dataset:
    reader = ResultReader.of(result, "fit")
    reader.require_whole_curves()
    if reader.weighting.published:
        raise InputError(
            "Each refit is centred again, so uncertainty needs a fit with center=True."
        )
    level, loadings = intervals.level, reader.loadings
    refits = jackknife.refitted_modes(
        reader.coefficients,
        reader.weights,
        jackknife.block_labels(reader.weights, intervals.n_blocks),
        loadings,
        reader["mode"].values,
        reader.weighting.in_mean,
        spatial=result.attrs["method"] != "fpca",
    )
    lower, upper = _eigenvalue_ends(reader["eigenvalue"].values, refits.eigenvalues, level)
    cosines = np.einsum("bmk,km->bm", refits.loadings, loadings)
    arrays = {
        "eigenvalue_lower": xr.Variable("mode", lower),
        "eigenvalue_upper": xr.Variable("mode", upper),
        "stability": xr.Variable("mode", cosines.min(axis=0).clip(0, 1)),
    }
    stacked = np.vstack([loadings.T, *refits.loadings])
    functions = [
        item.evaluate(part).reshape(1 + len(cosines), loadings.shape[1], -1)
        for item, part in split(stacked, reader.expansions)
    ]
    for name, side in (("eigenfunctions_lower", -1), ("eigenfunctions_upper", 1)):
        ends = [each[0] + side * jackknife.half_width(each[1:], level) for each in functions]
        arrays |= reader.layout.on_domains(name, ends, "mode")
    return assembly.extended(
        reader, result.assign_attrs(level=level, n_blocks=len(cosines)), arrays
    )
