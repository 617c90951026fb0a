"""What every basis provides, and the expansion of one variable in any of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, TypeAlias

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import gaps
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import (
    ExpandedVariable,
    Extent,
    FittedBasis,
    Observations,
    Projection,
    project,
)
from xr_mfaspca._math.passes.survey import Moments

Sizes: TypeAlias = int | tuple[int, int] | None
_MAX_DEFAULT_SIZE = 1000  # basis functions per variable; the work grows with the cube of this


class Basis(ABC):
    """A way to expand curves. A new basis subclasses this and is named in `catalogue.py`."""

    _smooths: ClassVar[bool] = True

    @abstractmethod
    def _expand(self, data: Observations) -> ExpandedVariable: ...

    def _least_size(self, data: Extent) -> int:
        """A lower bound on the number of coefficients, known before they are computed."""
        return 1

    def _first_matrix(self, data: Extent) -> Floats | None:
        """The matrix that complete curves will be multiplied by, if it is known beforehand."""
        return None

    def _holds_values(self, shape: tuple[int, int]) -> bool:
        """Whether curves of this shape will be held in memory anyway."""
        return False


def needs_full_grid(basis: Basis) -> bool:
    """Whether a 2-D domain must be a full rectangle, as it must for any basis that smooths."""
    return basis._smooths


def holds_values(basis: Basis, shape: tuple[int, int]) -> bool:
    """Whether the basis will load curves of this shape into memory."""
    return basis._holds_values(shape)


def first_matrix(basis: Basis, data: Extent) -> Floats | None:
    """Return the matrix that the basis will multiply complete curves by, if it is known yet."""
    return basis._first_matrix(data)


def min_size(basis: Basis, data: Extent) -> int:
    """Return a lower bound on the number of coefficients, without computing them."""
    return basis._least_size(data)


def expand(basis: Basis, data: Observations, *, scale: bool) -> ExpandedVariable:
    """Expand one variable. A variable that is the same in all regions gets no coefficients."""
    if data.survey.constant:
        seen = data.survey.regions_seen > 0
        mean, nothing = data.survey.plain.mean[seen], np.zeros((seen.sum(), 0))
        support = data.domain.support.copy()
        support[support] = seen
        expansion = FittedBasis(Domain(data.domain.axes, support), mean, mean, nothing, nothing)
        moments = Moments(mean, np.zeros(mean.size))
        return ExpandedVariable(expansion, np.zeros((data.n_regions, 0)), moments, moments)
    expanded = basis._expand(data)
    if not scale or expanded.variance == 0:
        return expanded
    deviation = float(np.sqrt(expanded.variance))
    np.divide(expanded.coefficients, deviation, out=expanded.coefficients)
    return replace(expanded, expansion=replace(expanded.expansion, scale=deviation))


def retained_share(expanded: ExpandedVariable) -> float:
    """Return the share of the variable's integrated variance that its expansion holds."""
    if expanded.expansion.functions is None or expanded.variance == 0:
        return 1.0
    weights = expanded.expansion.domain.weights
    return min(1.0, float(weights @ expanded.kept_variance / (weights @ expanded.plain.variance)))


def rounding_variance(data: Observations, expanded: ExpandedVariable) -> float:
    """Bound the variance that rounding the input to its own type can add in any direction."""
    if expanded.expansion.size == 0:
        return 0.0
    step = (
        data.survey.precision
        * max(data.survey.magnitude, data.survey.magnitude_before_anomalies)
        / expanded.expansion.scale
    )
    spread = (1 + np.sqrt(expanded.expansion.size / data.n_regions)) ** 2
    return float(step**2 / 4 * data.domain.weights.max() * spread)


def project_on(
    data: Observations, design: Floats, matrix: Floats
) -> tuple[Projection, gaps.GapModel]:
    """Project the curves with `matrix`, fitting any gaps in the span of `design`.

    Complete data get a gap model too, for the new curves that `transform` may be given.
    """
    if data.survey.gappy.any():
        model = gaps.estimate_model(data.curves, design)
        return project(data, matrix, model), model
    projection = project(data, matrix)
    return projection, model_for_new_curves(data.domain, design, projection)


def mean_squares(domain: Domain, projection: Projection) -> tuple[Floats, float]:
    """Return the mean square of each column of products, and that of the curves, integrated."""
    products = projection.products
    whole = float(domain.weights @ projection.plain.about(projection.origin))
    return np.einsum("ij,ij->j", products, products) / len(products), whole


def model_for_new_curves(domain: Domain, design: Floats, projection: Projection) -> gaps.GapModel:
    """Return a gap model from complete curves, for new curves in `transform` that have gaps."""
    variances, whole = mean_squares(domain, projection)
    ridge = gaps.ridge((whole - variances.sum()) / domain.weights.sum(), variances, design)
    return gaps.GapModel(design, ridge, projection.origin)


def check_sizes(n_basis: Sizes, *, least: int) -> None:
    if n_basis is not None:
        sizes = n_basis if isinstance(n_basis, tuple) else (n_basis,)
        for size in sizes:
            _checks.integer("n_basis", size, least=least)


def limit_product(sizes: list[int], limit: int) -> list[int]:
    """Reduce the largest of the sizes until their product is at most `limit`."""
    sizes = list(sizes)
    while np.prod(sizes) > limit:
        sizes[int(np.argmax(sizes))] -= 1
    return sizes


def sizes_per_axis(n_basis: Sizes, defaults: list[int], data: Extent) -> list[int]:
    """Resolve `n_basis` to one size per axis, none above that axis's number of points."""
    points = [axis.size for axis in data.domain.grid]
    if n_basis is None:
        return limit_product(defaults, _MAX_DEFAULT_SIZE)
    sizes = list(n_basis) if isinstance(n_basis, tuple) else [n_basis] * len(points)
    if len(sizes) != len(points):
        raise InputError(
            f"n_basis has {len(sizes)} sizes, but the domain has {len(points)} dimension(s). "
            "Give one number, or one per dimension."
        )
    if isinstance(n_basis, _checks.Adaptive):
        return [min(int(n_basis), count) for count in points]
    for size, count in zip(sizes, points, strict=True):
        if size > count:
            raise InputError(
                f"n_basis={size} is more than its {count} points can determine. "
                f"Use n_basis={count} at most, or leave n_basis out."
            )
    if np.prod(sizes) > _checks.MAX_RANK:
        raise InputError(
            f"{int(np.prod(sizes)):,} basis functions exceed the limit of {_checks.MAX_RANK:,} "
            "on the rank. Use a smaller n_basis."
        )
    return sizes


def resolvable_points(data: Extent) -> list[int]:
    """Count the points per axis. Regions seen at their own times do not add up to a finer grid."""
    most = max(4, 2 * data.most_seen)
    return [min(axis.size, most) for axis in data.domain.grid]


def tensor_product(designs: Sequence[Floats]) -> tuple[Floats, tuple[np.ndarray, ...]]:
    """Return the products of the axes' functions, smoothest first, and the factors of each."""
    index = np.indices([design.shape[1] for design in designs]).reshape(len(designs), -1)
    index = index[:, np.argsort((index + 1).prod(axis=0), kind="stable")]
    product = designs[0][:, index[0]]
    if len(designs) == 2:
        product = (product[:, None] * designs[1][:, index[1]]).reshape(-1, index.shape[1])
    return product, tuple(index)
