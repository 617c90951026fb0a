"""The B-spline basis."""

from __future__ import annotations

import math
from dataclasses import dataclass

from xr_mfaspca import _checks
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.bases.base import Basis, Sizes, check_sizes
from xr_mfaspca._math.bases.splines import smooth, spline_projector, spline_sizes
from xr_mfaspca._math.expansion import ExpandedVariable, Extent, FittedBasis, Observations


@dataclass(frozen=True, kw_only=True)
class BSpline(Basis):
    """Penalised cubic B-splines with knots at quantiles of `t`, orthonormalised.

    Parameters
    ----------
    n_basis : int or (int, int), optional
        The number of functions, per dimension of the domain. The default is one per point up to
        200 points, then 200, then one per two points, and at most 1,000 in all.
    penalty : float, optional
        λ in ∫(y − f)² + λ∫f″², in the units of `t` (days, for dates). 0 gives least squares. By
        default it is chosen per variable by generalised cross-validation.
    """

    n_basis: Sizes = None
    penalty: float | None = None

    def __post_init__(self) -> None:
        check_sizes(self.n_basis, least=2)
        if self.penalty is not None:
            _checks.number("penalty", self.penalty, zero=True)

    def _least_size(self, data: Extent) -> int:
        return math.prod(spline_sizes(self.n_basis, data))

    def _first_matrix(self, data: Extent) -> Floats:
        return spline_projector(data, self.n_basis)

    def _expand(self, data: Observations) -> ExpandedVariable:
        design, shrinkage, projection, gaps, details = smooth(data, self.n_basis, self.penalty)
        coefficients, mean = projection.products, projection.origin
        coefficients *= shrinkage
        projector = design * data.domain.weights[:, None] * shrinkage
        expansion = FittedBasis(data.domain, mean, mean, design, projector, gaps)
        return ExpandedVariable(
            expansion, coefficients, projection.plain, projection.weighted, details
        )
