"""The default basis's look at the data: their products with splines and with shared directions.

Curves that fit in memory are decomposed exactly, and longer ones through a random sketch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Floats, blocks, fixed_signs
from xr_mfaspca._math.bases.shared import (
    Shared,
    above_noise,
    noise_scale,
    right_vectors,
    shared_directions,
)
from xr_mfaspca._math.expansion import (
    Extent,
    Observations,
    Projection,
    project,
    suits_single_precision,
)
from xr_mfaspca._math.gaps import GapModel
from xr_mfaspca._math.passes.products import from_both_sides, from_right

_FEW = 25  # with fewer points or regions, even the least singular values of real data are signal
_GRAM_FROM = 2**20  # values; smaller data can afford the last digits that a Gram matrix loses
_SINGLE_FROM = 2**25  # values, from which single-precision input is multiplied as it is
_LEAST_REST = 1e-4  # the share of the variance outside the sketch that single precision resolves


class Decomposition(NamedTuple):
    """Everything is for curves that are multiplied by the root of the trapezoid weights.

    The *columns* are the curves' products with the splines, and then with the shared directions.
    """

    curves: Projection  # whose products, times `to_columns`, are the columns
    to_columns: Floats | None  # None is the identity
    mean_products: Floats  # of each pair of columns, over the regions
    shared: Shared  # of the curves divided by `scale`
    scale: Floats

    @classmethod
    def of(
        cls, curves: Projection, columns: Floats, shared: Shared, scale: Floats
    ) -> Decomposition:
        mean_products = columns.T @ columns / len(columns)
        return cls(curves._replace(products=columns), None, mean_products, shared, scale)

    def times(self, matrix: Floats) -> Floats:
        """Return columns @ matrix."""
        folded = matrix if self.to_columns is None else self.to_columns @ matrix
        return self.curves.products @ folded


def _roughness(values: Floats) -> Floats:
    """Second differences leave little but the noise, and show how its size changes along `t`."""
    points = values.shape[1]
    order = min(2, points - 1)
    squares = np.zeros(points - order)
    for rows in blocks(len(values), 2**15 / points):
        steps = np.diff(values[rows], order, axis=1)
        squares += np.einsum("ij,ij->j", steps, steps)
    return np.pad(squares, (1, order - 1), mode="edge")


def in_memory(
    data: Observations, gaps: GapModel | None, splines: Floats, most: int
) -> Decomposition:
    """Keep at most `most` shared directions."""
    curves, (n, points) = project(data, None, gaps), data.shape
    values, centre = curves.products, curves.plain.mean - curves.origin
    if data.published is not None:  # otherwise the centre is zero
        values -= centre
    noise = noise_scale(_roughness(values))
    values /= noise
    gram = values.T @ values if n >= points and values.size > _GRAM_FROM else None
    found = shared_directions(
        values, data.survey.removed / noise, gram, exact=min(n, points) < _FEW
    )
    shared, centre = Shared(*(item[..., :most] for item in found)), centre / noise
    if data.published is not None:
        values += centre
    scale = noise * np.sqrt(data.domain.weights)
    to_columns = np.hstack([splines * scale[:, None], shared.directions])
    if gram is None:
        return Decomposition.of(curves, values @ to_columns, shared, scale)
    mean_products = to_columns.T @ (gram / n + np.outer(centre, centre)) @ to_columns
    return Decomposition(curves, to_columns, mean_products, shared, scale)


def sketch(data: Extent, width: int) -> Floats:
    """Return random signs under the trapezoid weights, in the precision that the data call for."""
    root = np.sqrt(data.domain.weights / data.domain.weights.max())
    matrix = fixed_signs(root.size, width) * root[:, None]
    single = data.precision > 1e-8 and data.n_regions * root.size >= _SINGLE_FROM
    return matrix.astype(np.float32) if single else matrix


def _span(products: Floats) -> tuple[Floats, bool]:
    """Return an orthonormal basis for a sketch, and whether much of the data lies outside it."""
    span = products - products.mean(axis=0, dtype=float)
    squares, vectors = right_vectors(span)
    # The weakest direction of a sketch carries what the others leave of the data.
    leaves_much = squares.size == span.shape[1] and squares[-1] > _LEAST_REST * squares.mean()
    span = span @ (vectors / np.sqrt(squares))
    if not leaves_much:  # once is not orthonormal where the level dwarfs the rest
        squares, vectors = right_vectors(span)
        span = span @ (vectors / np.sqrt(squares))
    return span, bool(leaves_much)


def sketched(
    data: Observations, gaps: GapModel | None, splines: Floats, width: int
) -> Decomposition:
    """Find the shared directions in a random sketch along `t` (Halko et al., 2011)."""
    filled = data.curves if gaps is None else gaps.filled(data.curves, reused=True)
    matrix, root = sketch(data, width), np.sqrt(data.domain.weights)
    curves, (n, points) = project(data, matrix, gaps, filled=filled), data.shape
    span, leaves_much = _span(curves.products)
    dtype = matrix.dtype if leaves_much and suits_single_precision(data.survey) else float
    reduced, columns = from_both_sides(
        filled, curves.origin, span.T, splines * root[:, None], dtype
    )
    rank, variance = len(reduced), curves.plain.variance
    del span

    left = np.maximum(n * variance - np.sum(reduced**2, axis=0), 0) + 1e-12 * n * variance.mean()
    scale = noise_scale(left)
    noise = float(np.sum(left / scale**2)) / ((n - 1 - rank) * (points - rank))
    shared = above_noise(*right_vectors(reduced / scale), noise, (n - 1, points))
    if shared.squares.size:
        matrix = shared.directions / scale[:, None]
        columns = np.hstack([columns, from_right(filled, curves.origin, matrix, dtype)])
    return Decomposition.of(curves, columns, shared, scale * root)
