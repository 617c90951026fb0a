"""The default basis: fit splines, then add the residual components that exceed noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_mfaspca._errors import warn
from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import EPS, Floats, leading_signs
from xr_mfaspca._math.bases.base import Basis, model_for_new_curves
from xr_mfaspca._math.bases.shared import (
    capped_sizes,
    decompose_by_sketch,
    decompose_in_memory,
    estimate_gap_model,
    filling_flops,
    sketch_matrix,
)
from xr_mfaspca._math.bases.splines import choose_penalties, spline_design
from xr_mfaspca._math.expansion import Details, ExpandedVariable, Extent, FittedBasis, Observations

_MAX_COMPONENTS = 200  # splines, sketched directions and, in the end, coefficients
_MAX_DROPPED_SHARE = 1e-3  # the share of the variance at any one point that may be dropped
_MIN_SHARED_KEPT = 20  # shared directions that stay, however small beside the level


def _width(n_regions: int) -> int:
    """Return the number of splines, and of sketched directions: fewer for very many regions."""
    return int(np.clip(2**25 / n_regions, 40, _MAX_COMPONENTS))


def _warn_if_long(data: Observations) -> None:
    n_regions, n_points = data.shape
    flops = n_regions * n_points * (1000 + 6 * _width(n_regions)) + filling_flops(data)
    if length := parallel.long_wait(flops):
        warn(
            f"The default basis will take {length} for {data.curves.description}. If the signal "
            "is smooth along t, basis=xm.basis.BSpline(n_basis=20) is several times quicker.",
            is_note=False,
        )


@dataclass(frozen=True, kw_only=True)
class Auto(Basis):
    """Remove noise, and keep what regions share, however rough or small.

    The curves are smoothed with penalised splines. What that removed is then given back along the
    directions in which the regions vary together by more than noise would. At most 200
    coefficients are kept per variable. With under 25 points or regions nothing is smoothed, because
    so few cannot tell noise from signal.

    `moran` and `local_moran` do not smooth at all under this basis, unless the data are too large
    to hold.
    """

    def _holds_values(self, shape: tuple[int, int]) -> bool:
        return min(shape) <= 2.6 * _width(shape[0])

    def _splines(self, data: Extent) -> tuple[Floats, Floats]:
        design, roughness = spline_design(data.domain, capped_sizes(data, _width(data.n_regions)))
        return design * np.sqrt(data.domain.weights)[:, None], roughness

    def _first_matrix(self, data: Extent) -> Floats | None:
        if self._holds_values(data.shape):
            return None
        return sketch_matrix(data, _width(data.n_regions))

    def _expand(self, data: Observations) -> ExpandedVariable:
        _warn_if_long(data)
        gaps = estimate_gap_model(data) if data.survey.gappy.any() else None
        splines, roughness = self._splines(data)
        root = np.sqrt(data.domain.weights)[:, None]
        if self._holds_values(data.shape):
            found = decompose_in_memory(data, gaps, splines, _MAX_COMPONENTS)
        else:
            found = decompose_by_sketch(data, gaps, splines, _width(data.n_regions))
        curves, shared, scale = found.curves, found.shared, found.scale

        # Choose the roughness penalty by generalised cross-validation.
        on_splines = np.diag(found.mean_products)[: splines.shape[1]].clip(0)
        whole = float(data.domain.weights @ curves.plain.about(curves.origin))
        penalties = choose_penalties(data.domain, roughness, on_splines, whole)
        smoother = splines / (1 + penalties @ roughness)

        def rough(functions: Floats) -> Floats:
            return functions - smoother @ (splines.T @ functions)

        # Add back the rough part of each shared direction, as far as it exceeds its own error.
        # So a smooth signal stays smooth, and a rough one is kept whole.
        removed = rough(shared.directions * scale[:, None])
        kept = np.sum(2 * smoother * splines - smoother**2, axis=1)
        error = shared.noise * np.mean(scale**2 * (1 - kept))
        error_share = np.minimum(1, 1.5 * error / np.maximum(np.sum(removed**2, axis=0), 1e-300))
        removed *= 1 - error_share**2

        # The expanded curves are the decomposition's columns @ [smoother, removed]ᵀ.
        # Their principal components become the basis functions.
        frame, triangle = np.linalg.qr(np.hstack([smoother, removed]))
        first, second = np.split(triangle.T, [splines.shape[1]])
        squares, directions = np.linalg.eigh(triangle @ found.mean_products @ triangle.T)
        real = np.flatnonzero(squares > 64 * EPS * squares.sum())[::-1]
        functions = frame @ directions[:, real] / root
        count = _count_needed_components(functions**2 * squares[real], curves.plain.variance)
        count = min(
            max(count, min(shared.squares.size, _MIN_SHARED_KEPT)), real.size, _MAX_COMPONENTS
        )
        signs = leading_signs(functions[:, :count].T)
        functions, directions = functions[:, :count] * signs, directions[:, real[:count]] * signs

        projector = splines @ (first @ directions)
        projector += (shared.directions / scale[:, None]) @ (second @ directions)
        final = curves._replace(products=found.times(triangle.T @ directions))
        if count:
            gaps = gaps or model_for_new_curves(data.domain, functions, final)
        mean = final.origin
        expansion = FittedBasis(data.domain, mean, mean, functions, projector * root, gaps)
        details: Details = {
            "n_basis": len(first),
            "penalty": penalties.tolist(),
            "shared": len(second),
        }
        return ExpandedVariable.from_projection(expansion, final, details)


def _count_needed_components(variances: Floats, whole: Floats) -> int:
    """Count the leading components beyond which the rest matter at no point."""
    tails = variances[:, ::-1].cumsum(axis=1)[whole > 1e-20 * whole.max()]
    matters = (tails > _MAX_DROPPED_SHARE * whole[whole > 1e-20 * whole.max(), None]).any(axis=0)
    return max(1, int(matters.sum()))
