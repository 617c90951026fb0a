"""PACE: principal components from a smoothed covariance, scores by conditional expectation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import gaps
from xr_mfaspca._math.arrays import Floats, blocks, leading_signs
from xr_mfaspca._math.bases.base import Basis, sizes_per_axis
from xr_mfaspca._math.bases.splines import best_penalties, curvature_root
from xr_mfaspca._math.domain import trapezoid_weights
from xr_mfaspca._math.expansion import Details, ExpandedVariable, FittedBasis, Observations, project
from xr_mfaspca._math.passes.scan import Part, Scan, Tile

_MAX_POINTS = 5_000  # the raw covariance is points by points
_MAX_KNOTS = 60  # the covariance smoother decomposes a matrix of knots² rows


def _natural_splines(points: Floats, size: int) -> tuple[Floats, Floats]:
    """Return natural cubic splines that are 1 at one knot and 0 at the rest, and ∫f″f″ᵀ."""
    x = (points - points[0]) / np.ptp(points)
    knots = np.quantile(x, np.linspace(0, 1, size))
    spline = CubicSpline(knots, np.eye(size), bc_type="natural")
    root = curvature_root(spline, knots)
    return spline(x), root.T @ root


def _gcv_solve(
    gram: Floats, products: Floats, squares: float, count: float, penalty: Floats
) -> Floats:
    """Solve penalised least squares from XᵀX, Xᵀy and yᵀy, with the penalty chosen by GCV."""
    total, axes = np.linalg.eigh(gram + penalty * (np.trace(gram) / np.trace(penalty)))
    kept = total > 1e-12 * total[-1]
    whitening = axes[:, kept] / np.sqrt(total[kept])
    fit, rotation = np.linalg.eigh(whitening.T @ gram @ whitening)
    # Round-off is cleared from both ends of the spectrum, since a penalty would magnify it.
    seen = fit > 1e-11
    fit, directions = np.where(fit > 1 - 1e-11, 1, fit)[seen], whitening @ rotation[:, seen]
    unpenalised = directions.T @ products / fit
    explained = fit * unpenalised**2
    outside = squares - explained.sum() if explained.sum() < squares * (1 - 1e-11) else 0

    roughness, best = ((1 - fit) / fit)[None], np.array([10**1.5])
    for decades in (7.5, 0.05):  # a coarse grid, then a fine one
        candidates = best * 10 ** np.linspace(-decades, decades, 301)[:, None]
        best = best_penalties(candidates, roughness, explained, outside, count)
    return directions @ (unpenalised / (1 + best @ roughness))


def _smooth_mean(data: Observations, design: Floats, penalty: Floats) -> Floats:
    """Smooth the pooled values: those of Y, or of WY for the published centring."""
    counts, means, within = data.survey.regions_seen, data.survey.plain.mean.copy(), 0.0
    if data.published is None:
        within = float(counts @ data.survey.plain.variance)
    else:
        for part in blocks(means.size, 2**23 / data.n_regions):
            lagged = data.published @ data.curves.subset(None, np.arange(means.size)[part]).load()
            means[part] = lagged.mean(axis=0)
            within += np.sum((lagged - means[part]) ** 2)
    level = means.mean()
    means -= level
    gram, products = (design.T * counts) @ design, np.dot(counts * means, design)
    squares = float(within + np.sum(counts * means**2))
    return level + design @ _gcv_solve(gram, products, squares, float(counts.sum()), penalty)


@dataclass(frozen=True)
class _Pairs(Scan):
    """For each pair of points, the summed products of residuals, and the count of regions."""

    mean: Floats
    least_rows = 2048

    def __call__(self, tile: Tile) -> Part:
        order = np.argsort(tile.points)
        seen = (~np.isnan(tile.values)).astype(float)
        residuals = np.nan_to_num(tile.values - self.mean[tile.points])
        sums, counts = (residuals.T @ residuals)[:, order], (seen.T @ seen)[:, order]
        return Part({}, {"sums": sums, "counts": counts})


def _raw_covariance(data: Observations, mean: Floats) -> tuple[Floats, Floats]:
    """Return the mean product of residuals at each pair of points, and the regions behind it."""
    pairs = data.curves.in_whole_rows().scan(_Pairs(mean)).by_point
    return pairs["sums"] / np.maximum(pairs["counts"], 1), pairs["counts"]


def _smooth_covariance(raw: Floats, counts: Floats, design: Floats, penalty: Floats) -> Floats:
    """Return A such that design A designᵀ is the covariance, fitted without the noisy diagonal."""
    size = design.shape[1]
    weights = counts * (1 - np.eye(len(counts)))
    if not weights.any():
        raise InputError("no region is observed twice, so PACE has no covariance. Add points.")
    pairs = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    gram = (pairs.T @ weights @ pairs).reshape([size] * 4).transpose(0, 2, 1, 3)
    surface = _gcv_solve(
        gram.reshape(size**2, size**2),
        (design.T @ (weights * raw) @ design).ravel(),
        float(np.sum(weights * raw**2)),
        int(np.count_nonzero(weights)),
        np.kron(penalty, np.eye(size)) + np.kron(np.eye(size), penalty),
    ).reshape(size, size)
    return (surface + surface.T) / 2


def _noise_variance(points: Floats, excess: Floats) -> float:
    """Average the diagonal's excess over the middle half of the domain."""
    position = (points - points[0]) / np.ptp(points)
    middle = np.abs(position - 0.5) <= 0.25 + 1e-12
    if middle.sum() < 2:
        middle[:] = True
    return max(0.0, float(np.average(excess[middle], weights=trapezoid_weights(points[middle]))))


@dataclass(frozen=True, kw_only=True)
class PACE(Basis):
    """Principal components by conditional expectation (Yao, Müller and Wang, 2005).

    This is the univariate step of the mfasPCA paper. It smooths the mean and the covariance, not
    the curves, which suits regions with few points each. The domain must have one dimension.

    Parameters
    ----------
    n_basis : int, default 15
        The knots of the natural cubic splines that smooth the mean and the covariance. The
        default shrinks to the number of points.
    pve : float, default 0.99
        Keep the fewest components whose share of the positive eigenvalues exceeds this.
    """

    n_basis: int = _checks.Adaptive(15)
    pve: float = 0.99

    def __post_init__(self) -> None:
        _checks.integer("n_basis", self.n_basis, least=3)
        if self.n_basis > _MAX_KNOTS:
            raise InputError(
                f"PACE takes n_basis={_MAX_KNOTS} at most; for more, use basis='auto'."
            )
        _checks.number("pve", self.pve, most=1)

    def _expand(self, data: Observations) -> ExpandedVariable:
        points, *others = data.domain.grid
        if others or not 3 <= points.size <= _MAX_POINTS:
            shape = " × ".join(f"{axis.size:,}" for axis in data.domain.grid)
            raise InputError(
                f"PACE needs a one-dimensional domain of 3 to {_MAX_POINTS:,} points, and this "
                f"one has {shape}. Use basis='auto'."
            )
        size = sizes_per_axis(self.n_basis, [], data)[0]
        design, penalty = _natural_splines(points, size)
        mean = _smooth_mean(data, design, penalty)
        raw, counts = _raw_covariance(data, mean)
        unit = np.abs(raw).max()  # its square, which the smoother forms, could overflow
        surface = unit * _smooth_covariance(raw / unit, counts, design, penalty)

        root = np.sqrt(data.domain.weights)[:, None]
        orthonormal, triangle = np.linalg.qr(root * design)
        variances, directions = np.linalg.eigh(triangle @ surface @ triangle.T)
        variances = variances[variances > 1e-12 * unit * np.ptp(points)][::-1]
        if not variances.size:
            raise InputError("its smoothed covariance has no positive part. Use basis='auto'.")
        shares = np.cumsum(variances) / variances.sum()
        variances = variances[: np.searchsorted(shares, self.pve, side="right") + 1]
        functions = orthonormal @ directions[:, ::-1][:, : variances.size] / root
        functions *= leading_signs(functions.T)

        noise = _noise_variance(points, np.diag(raw) - functions**2 @ variances)
        model = gaps.GapModel(functions, gaps.ridge(noise, variances, functions), mean)
        # A curve completed by `model` has, under this projector, the scores of its observed points.
        projector = np.linalg.solve(functions.T @ functions + np.diag(model.ridge), functions.T).T
        projection = project(data, projector, model, None if data.published is None else mean)
        centre = mean + functions @ ((projection.origin - mean) @ projector)
        expansion = FittedBasis(data.domain, centre, projection.origin, functions, projector, model)
        details: Details = {
            "n_basis": size,
            "eigenvalues": variances.tolist(),
            "noise_variance": noise,
        }
        return ExpandedVariable.from_projection(expansion, projection, details)
