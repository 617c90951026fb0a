"""Each variable's principal components, after spline smoothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import EPS, Floats, leading_signs
from xr_mfaspca._math.bases.base import Basis, Sizes, check_sizes
from xr_mfaspca._math.bases.splines import smooth, spline_projector
from xr_mfaspca._math.expansion import ExpandedVariable, Extent, FittedBasis, Observations


@dataclass(frozen=True, kw_only=True)
class FPCA(Basis):
    """Smooth with penalised splines, then keep each variable's leading principal components.

    The amount of smoothing is chosen per variable by generalised cross-validation.

    Parameters
    ----------
    pve : float, default 0.99
        Keep the fewest components that hold this share of the smoothed curves' variance.
    n_components : int, optional
        Keep this many instead (fewer, if the rest hold no variance).
    n_basis : int or (int, int), optional
        The number of splines in the smoother, with the default of :class:`BSpline`.
    """

    pve: float = 0.99
    n_components: int | None = None
    n_basis: Sizes = None

    def __post_init__(self) -> None:
        _checks.number("pve", self.pve, most=1)
        if self.n_components is not None:
            _checks.integer("n_components", self.n_components, least=1)
        check_sizes(self.n_basis, least=2)

    def _first_matrix(self, data: Extent) -> Floats:
        return spline_projector(data, self.n_basis)

    def _expand(self, data: Observations) -> ExpandedVariable:
        design, shrinkage, projection, gaps, details = smooth(data, self.n_basis, None)
        products, mean = projection.products, projection.origin
        variances, directions = np.linalg.eigh(
            shrinkage[:, None] * (products.T @ products) * shrinkage
        )
        variances, directions = variances[::-1], directions[:, ::-1]

        count = int(np.sum(variances > 64 * EPS * variances.sum()))
        if self.n_components is not None:
            rank = data.n_regions - 1 if data.published is None else data.n_regions
            limit = min(design.shape[1], rank)
            if self.n_components > limit:
                raise InputError(
                    f"n_components={self.n_components} is more than {data.n_regions} regions and "
                    f"{design.shape[1]} basis functions can give. Use {limit} at most."
                )
            count = min(count, self.n_components)
        elif count:
            shares = np.cumsum(variances[:count]) / variances[:count].sum()
            count = min(count, int(np.searchsorted(shares, self.pve - 1e-15)) + 1)

        directions = directions[:, :count]
        if count:
            directions = directions * leading_signs((design @ directions).T)
        shrunk = shrinkage[:, None] * directions
        projector = design @ shrunk * data.domain.weights[:, None]
        expansion = FittedBasis(data.domain, mean, mean, design @ directions, projector, gaps)
        return ExpandedVariable(
            expansion, products @ shrunk, projection.plain, projection.weighted, details
        )
