"""The map between one variable's curves and their coefficients, and the pass that applies it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Sparse, as_slice, blocks
from xr_mfaspca._math.curves import Curves, Survey, Tile, place, whole_rows
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.gaps import GapModel

_CACHE_VALUES = 2**17


@dataclass(frozen=True)
class Expansion:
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

    def coefficients(self, curves: Curves, gappy: Bools) -> Floats:
        """Expand new curves, which are given on the points in use."""
        if self.size == 0:
            return np.zeros((curves.shape[0], 0))
        products = _sweep(curves, gappy, self.gaps, self.origin, self.projector)[0]
        if self.projector is None:
            products *= np.sqrt(self.domain.weights)
        return products / self.scale


def split(stacked: Floats, expansions: Sequence[Expansion]) -> Iterator[tuple[Expansion, Floats]]:
    """Pair each variable's expansion with its columns of the stacked coefficients."""
    ends = np.cumsum([expansion.size for expansion in expansions])
    return zip(expansions, np.split(stacked, ends[:-1], axis=1), strict=True)


@dataclass(frozen=True)
class Observations:
    """One variable's curves on the points in use, as a basis receives them."""

    curves: Curves
    survey: Survey
    domain: Domain
    published: Sparse | None  # the W from whose product with the data the mean is to be taken

    @property
    def n_regions(self) -> int:
        return self.curves.shape[0]


@dataclass(frozen=True)
class Expanded:
    expansion: Expansion
    coefficients: Floats
    variance: float  # of the curves as given, integrated over the domain
    details: dict[str, float | list[float]] = field(default_factory=dict)  # what the basis chose


class Projection(NamedTuple):
    products: Floats  # (curves - origin) @ matrix
    origin: Floats
    variance: float
    squares: float  # the mean integrated square about `origin`; `variance` if that is the mean


def _complete_tiles(curves: Curves, gappy: Bools, gaps: GapModel | None) -> Iterator[Tile]:
    if gaps is None or not gappy.any():
        yield from curves.tiles()
        return
    complete = np.flatnonzero(~gappy)
    for tile in curves.subset(complete).tiles():
        yield tile._replace(rows=complete[tile.rows])
    for tile in whole_rows(curves, np.flatnonzero(gappy)):
        yield tile._replace(values=gaps.fill(tile.values))


def _sweep(
    curves: Curves,
    gappy: Bools,
    gaps: GapModel | None,
    offset: Floats,
    matrix: Floats | None,
    shares: Floats | None = None,
) -> tuple[Floats, Floats, Floats, Floats]:
    """With y = curves - offset, return y @ matrix, and per point Σy, Σy² and shares @ y."""
    n_regions, n_points = curves.shape
    products = np.zeros((n_regions, n_points if matrix is None else matrix.shape[1]))
    sums, squares, shared = np.zeros((3, n_points))
    for tile in _complete_tiles(curves, gappy, gaps):
        points = as_slice(tile.points)
        factor = None if matrix is None else matrix[points]
        width = max(tile.points.size, 0 if factor is None else factor.shape[1])
        for part in blocks(tile.rows.size, max(256, _CACHE_VALUES / width)):
            rows, values = tile.rows[part], tile.values[part] - offset[points]
            sums[points] += values.sum(axis=0)
            squares[points] += np.einsum("ij,ij->j", values, values)
            if shares is not None:
                shared[points] += shares[rows] @ values
            if factor is None:
                place(products, Tile(rows, tile.points, values))
            else:
                products[as_slice(rows)] += values @ factor
    return products, sums, squares, shared


def project(
    data: Observations,
    matrix: Floats | None,
    gaps: GapModel | None = None,
    origin: Floats | None = None,
) -> Projection:
    """Centre the curves, or subtract `origin`, and multiply by `matrix` (None: the identity).

    A provisional mean comes off before any product is formed, so a large mean costs no digits.
    """
    n_regions = data.n_regions
    offset = data.survey.mean if gaps is None else gaps.mean
    shares = None if data.published is None else data.published.sum(axis=0)
    products, sums, squares, shared = _sweep(
        data.curves, data.survey.gappy, gaps, offset, matrix, shares
    )
    drift = sums / n_regions
    if origin is not None:
        shift = origin - offset
    elif shares is not None:
        shift = (offset + shared) / n_regions - offset
    else:
        shift = drift
    products -= shift if matrix is None else shift @ matrix
    variance = float(data.domain.weights @ np.maximum(squares / n_regions - drift**2, 0))
    bias = float(data.domain.weights @ (drift - shift) ** 2)
    return Projection(products, offset + shift, variance, variance + bias)
