"""Penalised cubic splines, in the orthonormal form where the penalty is diagonal."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from xr_mfaspca._math.arrays import EPS, Floats, Ints, blocks, leading_signs
from xr_mfaspca._math.bases.base import (
    Sizes,
    mean_squares,
    project_on,
    resolvable_points,
    sizes_per_axis,
    tensor_product,
)
from xr_mfaspca._math.domain import Domain, runs_between_holes
from xr_mfaspca._math.expansion import Details, Extent, Observations, Projection
from xr_mfaspca._math.gaps import GapModel


def best_penalties(
    candidates: Floats, roughness: Floats, squares: Floats, outside: float, n_values: float
) -> Floats:
    """Return the row of `candidates` with the least GCV score; of equal ones, the first.

    A row has one penalty per row of `roughness`. The smoother divides basis function j by
    1 + row @ roughness[:, j]. `squares` is the data's variance along each function, and `outside`
    the variance that the basis misses. The candidates are a fixed grid, so that round-off in the
    data cannot move the answer.
    """
    scores = np.zeros(len(candidates))
    for part in blocks(len(candidates), 2**18 / squares.size):
        ridge = candidates[part] @ roughness
        removed = ridge / (1 + ridge)
        freedom = n_values - squares.size + removed.sum(axis=1)
        scores[part] = (outside + removed**2 @ squares) / np.maximum(freedom, 1e-12) ** 2
    return candidates[np.argmax(scores <= scores.min() * (1 + 1e-9))]


def curvature_root(spline: BSpline, breaks: Floats) -> Floats:
    """Return E with EᵀE = ∫ f″f″ᵀ. Two Gauss points per interval are exact for cubics."""
    half = np.diff(breaks) / 2
    nodes = (breaks[:-1] + half)[:, None] + half[:, None] * np.array([-1, 1]) / np.sqrt(3)
    return spline(nodes.ravel(), 2) * np.sqrt(np.repeat(half, 2))[:, None]


def _unbroken_splines(points: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the Demmler-Reinsch basis on `points`, smoothest first, and each function's ∫f″².

    The functions are orthonormal under `weights` and orthogonal under the penalty.
    """
    if size == 1:
        return np.full((points.size, 1), weights.sum() ** -0.5), np.zeros(1)
    span = points[-1] - points[0]
    x, degree = (points - points[0]) / span, min(3, size - 1)
    # Knots sit at quantiles of the points. A rich basis skips the second and the last but one,
    # as not-a-knot interpolation does, or its ends would be barely determined.
    inset = int(2 * size > x.size)
    ranks = np.linspace(inset, x.size - 1 - inset, size - degree + 1)[1:-1]
    breaks = np.concatenate([[0], np.interp(ranks, np.arange(x.size), x), [1]])
    spline = BSpline(np.pad(breaks, degree, mode="edge"), np.eye(size), degree)

    root = np.sqrt(weights / span)[:, None]
    left, singular, right = np.linalg.svd(root * spline(x), full_matrices=False)
    kept = singular > 1e-10 * singular[0]
    left, to_splines = left[:, kept], right[kept].T / singular[kept]
    # Straight lines cost nothing. Splitting them off exactly keeps uneven grids accurate.
    rotation = np.linalg.qr(left.T @ (root * np.vander(x, 2, increasing=True)), "complete")[0]
    roughness = np.zeros(len(rotation))
    if len(rotation) > 2:
        bends = curvature_root(spline, breaks) @ to_splines @ rotation[:, 2:]
        _, strength, directions = np.linalg.svd(bends, full_matrices=False)
        rotation[:, 2:] = rotation[:, 2:] @ directions[::-1].T
        roughness[2:] = np.maximum(strength[::-1], EPS * strength[0]) ** 2
    design = left @ rotation / (root * np.sqrt(span))
    return design * leading_signs(design.T), roughness / span**4


def _axis_splines(points: Floats, weights: Floats, holes: Ints, size: int) -> tuple[Floats, Floats]:
    """Give each piece between holes its own splines, if there are enough to go round."""
    parts = runs_between_holes(points.size, holes)
    if not holes.size or size < len(parts):
        return _unbroken_splines(points, weights, size)
    spare = np.cumsum([0, *(part.stop - part.start - 1 for part in parts)])
    sizes = 1 + np.diff(spare * (size - len(parts)) // spare[-1])
    each = [
        _unbroken_splines(points[part], weights[part], int(count))
        for part, count in zip(parts, sizes, strict=True)
    ]
    designs, roughness = zip(*each, strict=True)
    order = np.argsort(np.concatenate(roughness), kind="stable")
    return block_diag(*designs)[:, order], np.concatenate(roughness)[order]


def spline_design(domain: Domain, sizes: Sequence[int]) -> tuple[Floats, Floats]:
    """Return the splines on the points in use, and per axis the roughness of each."""
    key = tuple(sizes)
    if key not in domain.designs:
        axes = list(map(_axis_splines, domain.grid, domain.axis_weights, domain.axis_holes, sizes))
        design, columns = tensor_product([functions for functions, _ in axes])
        roughness = np.array([axis[1][index] for axis, index in zip(axes, columns, strict=True)])
        domain.designs[key] = domain.on_grid(design), roughness
    return domain.designs[key]


def _candidate_penalties(roughness: Floats) -> Floats:
    """Return penalties, one per axis, from hardly any smoothing to a straight line."""
    per_decade = 20 if len(roughness) == 1 else 3
    grids = []
    for axis in roughness:
        if not axis.any():
            grids.append(np.zeros(1))
            continue
        decades = np.log10(axis.max() / axis[axis > 0].min()) + 8
        steps = np.arange(int(decades * per_decade + 0.5) + 1)
        grids.append(1e-4 / axis.max() * 10 ** (steps / per_decade))
    return np.array(list(itertools.product(*grids)))


class SplineFit(NamedTuple):
    """The curves' products with the splines, and the factors by which smoothing shrinks them."""

    design: Floats
    shrinkage: Floats  # the smoother multiplies each of `projection.products` by this
    projection: Projection
    gaps: GapModel
    details: Details


def spline_sizes(n_basis: Sizes, data: Extent) -> list[int]:
    """By default one function per point up to 200 points, and one per two points from 400."""
    defaults = [min(count, max(200, count // 2)) for count in resolvable_points(data)]
    return sizes_per_axis(n_basis, defaults, data)


def spline_projector(data: Extent, n_basis: Sizes) -> Floats:
    """Return the matrix that turns curves into their unpenalised spline coefficients."""
    return spline_design(data.domain, spline_sizes(n_basis, data))[0] * data.domain.weights[:, None]


def choose_penalties(domain: Domain, roughness: Floats, squares: Floats, whole: float) -> Floats:
    """Choose the penalties by GCV, from the mean squares along each spline and of the curves."""
    shares, n_points = squares / (whole or 1.0), domain.weights.size
    outside = max(1 - shares.sum(), 1e-13) if shares.size < n_points else 0.0
    return best_penalties(_candidate_penalties(roughness), roughness, shares, outside, n_points)


def smooth(data: Observations, n_basis: Sizes, penalty: float | None) -> SplineFit:
    """Project the curves on the splines, and find how far the penalty shrinks each coefficient."""
    design, roughness = spline_design(data.domain, spline_sizes(n_basis, data))
    projection, gaps = project_on(data, design, spline_projector(data, n_basis))
    if penalty is None:
        penalties = choose_penalties(data.domain, roughness, *mean_squares(data.domain, projection))
    else:
        penalties = np.full(len(roughness), penalty)
    details: Details = {"n_basis": design.shape[1], "penalty": penalties.tolist()}
    return SplineFit(design, 1 / (1 + penalties @ roughness), projection, gaps, details)
