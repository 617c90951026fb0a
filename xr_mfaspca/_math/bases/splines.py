"""Penalised cubic splines, in the orthonormal form where the penalty is diagonal."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from xr_mfaspca._math.arrays import EPS, Floats, blocks, leading_signs
from xr_mfaspca._math.bases.base import (
    Sizes,
    project_on,
    resolvable_points,
    sizes_per_axis,
    tensor_product,
)
from xr_mfaspca._math.domain import trapezoid_weights
from xr_mfaspca._math.expansion import Observations, Projection
from xr_mfaspca._math.gaps import GapModel


def curvature_root(spline: BSpline, breaks: Floats) -> Floats:
    """Return E with EᵀE = ∫ f″f″ᵀ. Two Gauss points per interval are exact for cubics."""
    half = np.diff(breaks) / 2
    nodes = (breaks[:-1] + half)[:, None] + half[:, None] * np.array([-1, 1]) / np.sqrt(3)
    return spline(nodes.ravel(), 2) * np.sqrt(np.repeat(half, 2))[:, None]


def orthonormal_splines(points: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the Demmler-Reinsch basis on `points`, smoothest first, and each function's ∫f″².

    The functions are orthonormal under trapezoid weights and orthogonal under the penalty.
    """
    span = points[-1] - points[0]
    x, degree = (points - points[0]) / span, min(3, size - 1)
    # Knots sit at quantiles of the points. A rich basis skips the second and the last but one,
    # as not-a-knot interpolation does, or its ends would be barely determined.
    inset = int(2 * size > x.size)
    ranks = np.linspace(inset, x.size - 1 - inset, size - degree + 1)[1:-1]
    breaks = np.concatenate([[0], np.interp(ranks, np.arange(x.size), x), [1]])
    spline = BSpline(np.pad(breaks, degree, mode="edge"), np.eye(size), degree)

    root = np.sqrt(trapezoid_weights(x))[:, None]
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


def _gcv_penalties(roughness: Floats, squares: Floats, outside: float, n_points: int) -> Floats:
    """Minimise generalised cross-validation, pooled over regions, with one penalty per axis.

    `squares` is the variance along each basis function, and `outside` what the basis misses. The
    search is over a fixed grid, so round-off in the data cannot nudge the answer.
    """
    per_decade = 20 if len(roughness) == 1 else 3
    grids = []
    for axis in roughness:
        if not axis.any():
            grids.append(np.zeros(1))
            continue
        decades = np.log10(axis.max() / axis[axis > 0].min()) + 8
        steps = np.arange(int(decades * per_decade + 0.5) + 1)
        grids.append(1e-4 / axis.max() * 10 ** (steps / per_decade))
    candidates = np.array(list(itertools.product(*grids)))
    scores = np.zeros(len(candidates))
    for part in blocks(len(candidates), 2**18 / squares.size):
        ridge = candidates[part] @ roughness
        removed = ridge / (1 + ridge)
        freedom = n_points - squares.size + removed.sum(axis=1)
        scores[part] = (outside + removed**2 @ squares) / np.maximum(freedom, 1e-12) ** 2
    return candidates[np.argmax(scores <= scores.min() * (1 + 1e-9))]  # ties smooth least


class Smoothed(NamedTuple):
    design: Floats
    shrinkage: Floats  # the smoother multiplies each of `projection.products` by this
    projection: Projection
    gaps: GapModel
    details: dict[str, float | list[float]]


def spline_sizes(n_basis: Sizes, data: Observations) -> list[int]:
    """By default one function per point up to 200 points, and one per two points from 400."""
    defaults = [min(count, max(200, count // 2)) for count in resolvable_points(data)]
    return sizes_per_axis(n_basis, defaults, data)


def smooth(data: Observations, n_basis: Sizes, penalty: float | None) -> Smoothed:
    sizes = spline_sizes(n_basis, data)
    axes = [orthonormal_splines(*axis) for axis in zip(data.domain.grid, sizes, strict=True)]
    design, columns = tensor_product([functions for functions, _ in axes])
    roughness = np.array([axis[1][index] for axis, index in zip(axes, columns, strict=True)])
    projection, gaps = project_on(data, design, design * data.domain.weights[:, None])
    if penalty is None:
        products = projection.products
        shares = np.einsum("ij,ij->j", products, products) / len(products)
        shares /= projection.squares or 1.0
        outside = max(1 - shares.sum(), 1e-13) if design.shape[1] < len(design) else 0.0
        penalties = _gcv_penalties(roughness, shares, outside, len(design))
    else:
        penalties = np.full(len(axes), penalty)
    details: dict[str, float | list[float]] = {
        "n_basis": design.shape[1],
        "penalty": penalties.tolist(),
    }
    return Smoothed(design, 1 / (1 + penalties @ roughness), projection, gaps, details)
