"""The map between one variable's curves and their coefficients, and the pass that applies it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from xr_mfaspca._math.arrays import EPS, Floats, NamedArrays, Sparse
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.gaps import GapModel
from xr_mfaspca._math.passes.curves import Curves, multiply_right, products
from xr_mfaspca._math.passes.survey import Moments, Survey

Details: TypeAlias = dict[str, float | list[float]]  # the sizes and penalties that a basis chose


@dataclass(frozen=True)
class FittedBasis:
    """How curves become coefficients and back. Arrays cover the domain's points in use.

    coefficients = (curve - origin) @ projector / scale, and
    curve ≈ mean + scale * functions @ coefficients.
    Without smoothing both matrices are diagonal, and are left as None.
    """

    domain: Domain
    mean: Floats
    origin: Floats
    functions: Floats | None = None
    projector: Floats | None = None
    gaps: GapModel | None = None
    scale: float = 1.0

    def arrays(self) -> NamedArrays:
        """Return the arrays that a result stores."""
        gaps, holes = self.gaps, enumerate(self.domain.holes)
        arrays = {
            **{f"axis_{k}": axis for k, axis in enumerate(self.domain.axes)},
            "support": self.domain.support,
            "mean": self.mean,
            "origin": self.origin,
            "functions": self.functions,
            "projector": self.projector,
            "scale": np.array([self.scale]),
            **{f"holes_{k}": after for k, after in holes if after.size},
            "gap_design": gaps.design if gaps else None,
            "gap_ridge": gaps.ridge if gaps else None,
            "gap_mean": gaps.mean if gaps else None,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> FittedBasis:
        axes = tuple(arrays[name] for name in ("axis_0", "axis_1") if name in arrays)
        holes = (arrays.get(f"holes_{k}", np.zeros(0)).astype(np.intp) for k in range(len(axes)))
        gaps = None
        if "gap_design" in arrays:
            gaps = GapModel(arrays["gap_design"], arrays["gap_ridge"], arrays["gap_mean"])
        return cls(
            Domain(axes, arrays["support"] > 0, tuple(holes)),
            arrays["mean"],
            arrays["origin"],
            arrays.get("functions"),
            arrays.get("projector"),
            gaps,
            float(arrays["scale"][0]),
        )

    @property
    def size(self) -> int:
        return self.mean.size if self.functions is None else self.functions.shape[1]

    @property
    def mean_function(self) -> Floats:
        return self.domain.spread(self.mean[None], interpolate=self.functions is not None)[0]

    def evaluate(self, coefficients: Floats) -> Floats:
        """Turn rows of coefficients into functions on the whole grid, without mean or scale."""
        if self.functions is None:
            values = coefficients / np.sqrt(self.domain.weights)
            return self.domain.spread(values, interpolate=False)
        return self.domain.spread(coefficients @ self.functions.T, interpolate=True)

    def reconstruct(self, coefficients: Floats) -> Floats:
        curves = self.evaluate(coefficients * self.scale)
        curves += self.mean_function
        return curves

    def coefficients(self, curves: Curves) -> Floats:
        """Expand new curves, which are given without gaps on the points in use."""
        if self.size == 0:
            return np.zeros((curves.shape[0], 0))
        if self.projector is not None:
            return multiply_right(curves, self.origin, self.projector) / self.scale
        found = curves.load()
        found -= self.origin
        found *= np.sqrt(self.domain.weights)
        return found / self.scale


def split(
    stacked: Floats, expansions: Sequence[FittedBasis]
) -> Iterator[tuple[FittedBasis, Floats]]:
    """Pair each variable's expansion with its columns of the stacked coefficients."""
    ends = np.cumsum([expansion.size for expansion in expansions])
    return zip(expansions, np.split(stacked, ends[:-1], axis=1), strict=True)


@dataclass(frozen=True)
class Extent:
    """The size and domain of some curves, from which a basis chooses its functions."""

    domain: Domain
    n_regions: int
    most_seen: int  # the points of the best observed region
    precision: float = field(default=EPS, kw_only=True)  # as in `Curves`

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_regions, self.domain.weights.size


@dataclass(frozen=True)
class Observations(Extent):
    """One variable's curves on the points in use, as a basis receives them."""

    curves: Curves
    survey: Survey
    published: Sparse | None = None  # the W from whose product with the data the mean is taken
    region_weights: Floats | None = None  # the weights in the `weighted` moments


class Projection(NamedTuple):
    """The result of `project`."""

    products: Floats  # (curves - origin) @ matrix
    origin: Floats
    plain: Moments  # of the curves, with their gaps filled
    weighted: Moments


@dataclass(frozen=True)
class ExpandedVariable:
    """One variable's coefficients, with the basis that gave them."""

    expansion: FittedBasis
    coefficients: Floats
    plain: Moments  # of the curves before smoothing
    weighted: Moments
    details: Details = field(default_factory=dict)

    @classmethod
    def from_projection(
        cls, expansion: FittedBasis, projection: Projection, details: Details
    ) -> ExpandedVariable:
        """Take the products of `projection` as the coefficients."""
        return cls(expansion, projection.products, projection.plain, projection.weighted, details)

    def _integrated(self, squares: Floats) -> float:
        return float(self.expansion.domain.weights @ squares) / self.expansion.scale**2

    @property
    def variance(self) -> float:
        """The integrated variance of the curves before smoothing, with each region counted once."""
        return self._integrated(self.plain.variance)

    @property
    def squares(self) -> float:
        """The integrated mean square about the subtracted curve, with the region weights."""
        return self._integrated(self.weighted.about(self.expansion.origin))

    @cached_property
    def kept_variance(self) -> Floats:
        """The variance of the expanded curves at each point, in the data's units."""
        functions, coefficients = self.expansion.functions, self.coefficients
        if functions is None:
            return self.plain.variance
        mean = coefficients.mean(axis=0)
        covariance = coefficients.T @ coefficients / len(coefficients) - np.outer(mean, mean)
        return np.sum((functions @ covariance) * functions, axis=1) * self.expansion.scale**2

    def centre_on_weighted_mean(self) -> ExpandedVariable:
        """Centre on the weighted mean. The basis stays: it must not depend on region weights."""
        expansion, mean = self.expansion, self.weighted.mean
        shift = expansion.coefficients(Curves.from_matrix(mean[None]))
        moved = replace(expansion, mean=mean, origin=mean)
        return replace(self, expansion=moved, coefficients=self.coefficients - shift)


def suits_single_precision(survey: Survey) -> bool:
    """Whether products of the values can neither overflow nor underflow."""
    return 1e-12 < survey.magnitude < 1e12


def _products_from_survey(data: Observations, matrix: Floats | None) -> Floats | None:
    """Return the centred products that the survey gathered, if they are precise enough."""
    survey = data.survey
    if survey.products is None or matrix is None or survey.matrix is None or survey.gappy.any():
        return None
    if survey.magnitude > 1e4 * np.sqrt(survey.plain.variance.mean()):
        return None
    if matrix.dtype == np.float32 and not suits_single_precision(survey):
        return None
    if data.published is not None or not np.array_equal(matrix, survey.matrix):
        return None
    return np.subtract(survey.products, survey.plain.mean @ matrix, out=survey.products)


def project(
    data: Observations,
    matrix: Floats | None,
    gaps: GapModel | None = None,
    origin: Floats | None = None,
    filled: Curves | None = None,
) -> Projection:
    """Centre the curves, or subtract `origin`, and multiply by `matrix` (None: the identity).

    A provisional mean comes off before any product is formed, so a large mean costs no digits.
    A caller that has the curves `filled` by `gaps` already can pass them.
    """
    survey = data.survey
    curves = data.curves
    count = data.n_regions
    ready = _products_from_survey(data, matrix) if origin is None else None
    if ready is not None:
        return Projection(ready, survey.plain.mean, survey.plain, survey.weighted)
    offset = survey.plain.mean if gaps is None else gaps.mean
    if gaps is not None and survey.gappy.any():
        curves = filled or gaps.filled(curves)
    shares = np.full((2, count), 1 / count)
    if data.region_weights is not None:
        shares[1] = data.region_weights / data.region_weights.sum()
    if data.published is not None:
        shares = np.vstack([shares, data.published.sum(axis=0)])
    found, means, squares = products(curves, offset, shares, matrix)
    if origin is not None:
        shift = origin - offset
    elif data.published is not None:
        shift = (offset + means[2]) / count - offset
    else:
        shift = means[0]
    found -= shift if matrix is None else shift @ matrix
    plain, weighted = map(Moments, offset + means[:2], np.maximum(squares - means**2, 0))
    return Projection(found, offset + shift, plain, weighted)
