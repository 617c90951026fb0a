"""Each mode's variance, its share of the data's, and its Moran's I, allowing for gaps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.mode_tests import Fitted
from xr_mfaspca._errors import warn
from xr_mfaspca._math import observed_modes
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._math.expansion import split
from xr_mfaspca._math.modes import Modes
from xr_mfaspca._math.spatial_covariance import autocovariances
from xr_mfaspca._preparation.prepare import Prepared

_UNDERSTATED = 1 / 3  # of the first eigenvalue
_PATTERN = 0.4  # the Moran's I below which the size of mode 1 is not worth a warning


def _sample(prepared: Prepared, fitted: Fitted) -> observed_modes.Sample:
    """Read the curves of some regions again, which is one pass over lazy data."""
    n_points = sum(item.curves.shape[1] for item in prepared.variables)
    rows = observed_modes.sampled_regions(prepared.indices.size, n_points, fitted.weights)
    bases, parts = [item.expansion for item in prepared.expanded], []
    for item, (basis, loadings) in zip(
        prepared.variables, split(fitted.loadings.T, bases), strict=True
    ):
        if not basis.size:
            continue
        values, widths = item.curves.subset(rows).load(), basis.domain.weights
        filled = values if basis.gaps is None else basis.gaps.fill(values)
        if basis.projector is None:
            directions = np.sqrt(widths)[:, None] * loadings.T
        else:
            directions = basis.projector @ loadings.T
        centred = ((each - basis.origin) / basis.scale for each in (values, filled))
        parts.append((*centred, directions.T, widths))
    observed, filled, directions, widths = map(np.hstack, zip(*parts, strict=True))
    return observed_modes.Sample(rows, observed, filled, directions.T, widths)


def _per_variable(prepared: Prepared, by_point: Floats) -> Floats:
    sizes = [item.expansion.mean.size * bool(item.expansion.size) for item in prepared.expanded]
    return np.array([part.sum() for part in np.split(by_point, np.cumsum(sizes)[:-1])])


def _clear_pattern(fitted: Fitted) -> float:
    """Return a Moran's I that is sizeable, and that noise would not give in any direction."""
    by_chance = 2 * np.sqrt(2 * fitted.coefficients.shape[1] * np.sum(fitted.weights.data**2))
    return max(_PATTERN, by_chance)


def _report_understated(eigenvalue: float, observed: float) -> None:
    if eigenvalue < (1 - _UNDERSTATED) * observed:
        warn(
            f"The gaps are too many to fill well: mode 1's eigenvalue is {eigenvalue:.3g}, where "
            f"the observed values give {observed:.3g}, and its scores are too small as well. Quote "
            "moran and variance_share, which allow for that, or first average over longer steps."
        )


def mode_sizes(
    prepared: Prepared, fitted: Fitted, modes: Modes, kept: Bools
) -> dict[str, xr.Variable]:
    """Return `variance`, `variance_share`, `retained` and, if there are links, `moran`."""
    if fitted.observed is None:
        eigenvalues, kept = modes.eigenvalues[kept], kept[kept]
    else:  # with gaps, the modes that are not kept can add to the total variance
        eigenvalues, fitted = modes.eigenvalues, replace(fitted, loadings=modes.loadings)
    scores, weighting = fitted.scores, fitted.weighting
    # A classical mode's variance is its eigenvalue, which areas in the links do not enter.
    linked = weighting.variances(scores)
    variance = own = linked if fitted.spatial else eigenvalues
    weighted = fitted.spatial or weighting.centre != "mean"
    wholes = np.array([item.squares if weighted else item.variance for item in prepared.expanded])
    covariance = eigenvalues
    if fitted.weights is not None and not fitted.spatial:
        covariance = autocovariances(scores, fitted.weights)
    retained = assembly.retained(prepared)

    if fitted.observed is not None:
        found = observed_modes.changes(_sample(prepared, fitted), fitted.weights, weighting.values)
        if found.matter(linked, wholes.sum(), kept):
            precise = found.precise(linked)
            variance = variance * (1 + precise * found.variance / linked)
            linked = linked + precise * found.variance
            covariance = covariance + precise * found.covariance
            if fitted.spatial and kept[0] and covariance[0] > _clear_pattern(fitted) * linked[0]:
                _report_understated(eigenvalues[0], covariance[0])
            filled, wholes = wholes, wholes + _per_variable(prepared, found.by_point)
            ratio = np.divide(filled, wholes, out=np.ones(wholes.size), where=wholes > 0)
            retained = retained.copy(data=np.minimum(1, retained.values * ratio))

    # The modes can hold more than the integrated variance: the regions with gaps may be the extreme
    # ones, and STPCA's harmonics span a period that is one step longer than the data.
    if fitted.observed is None and fitted.spatial:
        in_all_modes = weighting.variances(fitted.coefficients).sum()
    else:
        in_all_modes = (modes.eigenvalues if fitted.observed is None else variance).sum()
    total = max(wholes.sum(), in_all_modes)
    sizes_by_mode = {"variance": own, "variance_share": np.minimum(1, variance / total)}
    if fitted.weights is not None:
        sizes_by_mode["moran"] = covariance / linked
    arrays = {name: xr.Variable("mode", values[kept]) for name, values in sizes_by_mode.items()}
    return arrays | {"retained": retained}
