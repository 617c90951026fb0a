"""The filter I − ρR, which takes from each region what its neighbours predict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Sparse
from xr_mfaspca._math.regression import Regression


def _lagged(neighbours: Sparse, values: Floats, seen: Bools) -> tuple[Floats, Bools]:
    """Return the mean of each region's observed neighbours, and whether it has any."""
    shape = (*seen.shape, *(1,) * (values.ndim - 2))
    reach = neighbours @ seen.astype(float)
    values = values if seen.all() else values * seen.reshape(shape)
    lag = (neighbours @ values.reshape(len(values), -1)).reshape(values.shape)
    lag /= np.where(reach > 0, reach, 1).reshape(shape)
    return lag, reach > 0


def lag_sums(fit: Regression, neighbours: Sparse) -> Floats:
    """Return points by Σ e·Re, Σ Re·Re and Σ e·e, over the regions with an observed neighbour."""
    lag, linked = _lagged(neighbours, fit.residuals, fit.weights > 0)
    own = fit.residuals if linked.all() else fit.residuals * linked
    return np.column_stack([fit.products(*pair) for pair in ((own, lag), (lag, lag), (own, own))])


@dataclass(frozen=True)
class SpatialFilter:
    neighbours: Sparse  # row-standardised
    rho: float
    variance_left: float  # of the residuals, as a share

    @classmethod
    def of(cls, neighbours: Sparse, sums: Floats) -> SpatialFilter:
        """Take ρ as the slope of the residuals on their lag, within 0 and 1."""
        cross, lagged, own = sums
        if cross <= 0:
            return cls(neighbours, 0.0, 1.0)
        rho = min(1.0, float(cross / lagged))
        return cls(neighbours, rho, max(1e-6, float(1 - rho * (2 * cross - rho * lagged) / own)))

    def __call__(self, fit: Regression) -> Regression:
        """Filter both sides. A region with no observed neighbour stays noisier, so counts less."""
        seen, terms = fit.weights > 0, fit.terms[..., 1:]
        lag, linked = _lagged(self.neighbours, fit.values, seen)
        return Regression.of(
            fit.values - self.rho * lag,
            terms - self.rho * _lagged(self.neighbours, terms, seen)[0],
            fit.weights * np.where(linked, 1, self.variance_left),
        )

    def roughness(self, fit: Regression) -> Floats:
        """Return points by terms: the squared differences from the neighbours' mean, summed."""
        lag, linked = _lagged(self.neighbours, fit.terms, fit.weights > 0)
        return np.einsum("it,itq->tq", fit.weights * linked, (fit.terms - lag) ** 2)
