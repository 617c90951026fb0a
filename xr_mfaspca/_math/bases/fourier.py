"""The Fourier basis, and the variant of it that STPCA uses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.bases.base import (
    Basis,
    Sizes,
    check_sizes,
    project_on,
    resolvable_points,
    sizes_per_axis,
    tensor_product,
)
from xr_mfaspca._math.expansion import Details, ExpandedVariable, Extent, FittedBasis, Observations


def harmonics(points: Floats, size: int, period: float) -> Floats:
    """Return 1, cos, sin, cos, ... at `points`, orthonormal over one period."""
    order = np.arange(size)
    angles = np.outer(points - points[0], 2 * np.pi * ((order + 1) // 2) / period)
    waves = np.where(order % 2 == 1, np.cos(angles), np.sin(angles))
    waves[:, 0] = 1
    return waves * np.sqrt(np.where(order == 0, 1, 2) / period)


@dataclass(frozen=True, kw_only=True)
class Fourier(Basis):
    """A constant, then a cosine and a sine per harmonic, orthonormalised on the observed grid.

    Parameters
    ----------
    n_basis : int or (int, int), optional
        The number of functions, per dimension of the domain. An odd number gives whole harmonics.
        The default is the odd number nearest half the points, and at most 1,000 in all.
    period : float, optional
        In the units of `t` (days, for dates). The default is the span plus one mean step.
    """

    n_basis: Sizes = None
    period: float | None = None

    def __post_init__(self) -> None:
        check_sizes(self.n_basis, least=1)
        if self.period is not None:
            _checks.number("period", self.period)

    def _sizes(self, data: Extent) -> list[int]:
        defaults = [min(count, max(3, count // 2 | 1)) for count in resolvable_points(data)]
        return sizes_per_axis(self.n_basis, defaults, data)

    def _least_size(self, data: Extent) -> int:
        return math.prod(self._sizes(data)) if self.n_basis is not None else 1

    def _period(self, points: Floats) -> float:
        return self.period or float(np.ptp(points) * points.size / (points.size - 1))

    def _harmonics(self, points: Floats, size: int) -> Floats:
        """Return the harmonics, as far as `points` can tell them apart."""
        waves = harmonics(points, size, self._period(points))
        novelty = np.abs(np.diag(np.linalg.qr(waves, "r")))
        aliased = novelty < 1e-6 * novelty[0]
        if not aliased.any():
            return waves
        limit = int(aliased.argmax())
        if self.n_basis is None or isinstance(self.n_basis, _checks.Adaptive):
            return waves[:, :limit]
        raise InputError(
            f"its points cannot tell {size} Fourier functions of period {self._period(points):g} "
            f"apart. Use n_basis={limit} at most, or another period."
        )

    def _matrices(self, data: Extent) -> tuple[Floats, Floats]:
        """Return the functions and the projector."""
        designs = []
        axes = zip(data.domain.grid, data.domain.axis_weights, self._sizes(data), strict=True)
        for points, weights, size in axes:
            root = np.sqrt(weights)[:, None]
            orthonormal, triangle = np.linalg.qr(root * self._harmonics(points, size))
            designs.append(orthonormal * np.sign(np.diag(triangle)) / root)
        design = tensor_product(designs)[0]
        return design, design * data.domain.weights[:, None]

    def _first_matrix(self, data: Extent) -> Floats:
        return self._matrices(data)[1]

    def _expand(self, data: Observations) -> ExpandedVariable:
        design, projector = self._matrices(data)
        projection, gaps = project_on(data, design, projector)
        mean = projection.origin
        expansion = FittedBasis(data.domain, mean, mean, design, projector, gaps)
        periods = [self._period(t) for t in data.domain.grid]
        details: Details = {"n_basis": design.shape[1], "period": periods}
        return ExpandedVariable.from_projection(expansion, projection, details)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresFourier(Fourier):
    """STPCA's expansion: an unweighted fit of harmonics that are orthonormal over the period."""

    def _matrices(self, data: Extent) -> tuple[Floats, Floats]:
        axes = zip(data.domain.grid, self._sizes(data), strict=True)
        design = tensor_product([self._harmonics(*axis) for axis in axes])[0]
        return design, np.linalg.pinv(design).T
