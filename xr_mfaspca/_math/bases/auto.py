"""The default basis: smooth, then give back what the regions share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import EPS, Floats, fixed_signs, leading_signs
from xr_mfaspca._math.bases.base import Basis, model_for_new_curves
from xr_mfaspca._math.bases.bridging import bridge, capped_sizes
from xr_mfaspca._math.bases.shared import (
    Shared,
    above_noise,
    noise_scale,
    right_vectors,
    shared_directions,
)
from xr_mfaspca._math.bases.splines import chosen_penalties, spline_design
from xr_mfaspca._math.expansion import (
    ExpandedVariable,
    Extent,
    FittedBasis,
    Observations,
    Projection,
    project,
)
from xr_mfaspca._math.gaps import GapModel
from xr_mfaspca._math.passes.products import from_left, products

MOST = 200  # splines, sketched directions and, in the end, coefficients
_NEGLIGIBLE = 1e-3  # the share of the variance at any one point that the final cut may drop
_FEW = 25  # with fewer points or regions, even the least singular values of real data are signal
_NEVER_CUT = 20  # shared directions that stay, however small beside the level


def _width(n_regions: int) -> int:
    """Return the number of splines, and of sketched directions: fewer for very many regions."""
    return int(np.clip(2**25 / n_regions, 40, MOST))


class _Found(NamedTuple):
    """Everything is for curves that are multiplied by the root of the trapezoid weights."""

    on_splines: Projection
    shared: Shared  # of the curves divided by `scale`
    scale: Floats
    on_shared: Floats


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

    def _sketch(self, data: Extent) -> Floats:
        random = fixed_signs(data.shape[1], _width(data.n_regions))
        return np.hstack([self._splines(data)[0], random]) * np.sqrt(data.domain.weights)[:, None]

    def _first_matrix(self, data: Extent) -> Floats | None:
        return None if self._holds_values(data.shape) else self._sketch(data)

    def _in_memory(self, data: Observations, gaps: GapModel | None) -> _Found:
        whole, splines = project(data, None, gaps), self._splines(data)[0]
        values = whole.products
        values *= np.sqrt(data.domain.weights)
        on_splines = whole._replace(products=values @ splines)
        centre = values.mean(axis=0)  # not zero under the published centring
        values -= centre
        # Second differences leave little but the noise, and show how its size changes along `t`.
        some = np.diff(values / np.sqrt(data.domain.weights), min(2, centre.size - 1), axis=1)
        rough = np.einsum("ij,ij->j", some, some)
        rough = np.pad(rough, (1, centre.size - rough.size - 1), mode="edge")
        del some
        scale = noise_scale(rough) * np.sqrt(data.domain.weights)
        values /= scale
        found = shared_directions(values, exact=min(values.shape) < _FEW)
        shared = Shared(*(item[..., :MOST] for item in found))
        on_shared = values @ shared.directions + (centre / scale) @ shared.directions
        return _Found(on_splines, shared, scale, on_shared)

    def _sketched(self, data: Observations, gaps: GapModel | None) -> _Found:
        """Find the shared directions in a random sketch along `t` (Halko et al., 2011)."""
        sketch, root = project(data, self._sketch(data), gaps), np.sqrt(data.domain.weights)
        size = sketch.products.shape[1] - _width(data.n_regions)
        span = sketch.products[:, size:] - sketch.products[:, size:].mean(axis=0)
        sketch = sketch._replace(products=sketch.products[:, :size].copy())
        for _ in range(2):  # once is not orthonormal where the level dwarfs the rest
            squares, vectors = right_vectors(span)
            span = span @ (vectors / np.sqrt(squares))
        curves = data.curves if gaps is None else gaps.filled(data.curves)
        reduced, (n, points) = from_left(curves, sketch.origin, span.T), data.shape
        rank = len(reduced)
        del span

        left = np.maximum(n * sketch.plain.variance - np.sum(reduced**2, axis=0), 0)
        left += 1e-12 * n * sketch.plain.variance.mean()
        scale = noise_scale(left)
        noise = float(np.sum(left / scale**2)) / ((n - 1 - rank) * (points - rank))
        shared = above_noise(*right_vectors(reduced / scale), noise, (n - 1, points))
        on_shared: Floats = np.zeros((n, 0))
        if shared.squares.size:
            matrix = shared.directions / scale[:, None]
            on_shared = products(curves, sketch.origin, np.zeros((0, n)), matrix).right
        return _Found(sketch, shared, scale * root, on_shared)

    def _expand(self, data: Observations) -> ExpandedVariable:
        gaps = bridge(data) if data.survey.gappy.any() else None
        short = self._holds_values(data.shape)
        on_splines, shared, scale, on_shared = (self._in_memory if short else self._sketched)(
            data, gaps
        )
        (splines, roughness), root = self._splines(data), np.sqrt(data.domain.weights)[:, None]
        penalties = chosen_penalties(data.domain, roughness, on_splines)
        smoother = splines / (1 + penalties @ roughness)

        def rough(functions: Floats) -> Floats:
            return functions - smoother @ (splines.T @ functions)

        # A direction's rough part comes back in so far as it exceeds the direction's own error.
        # So a smooth signal stays smooth, and a rough one is kept whole.
        removed = rough(shared.directions * scale[:, None])
        kept = np.sum(2 * smoother * splines - smoother**2, axis=1)
        error = shared.noise * np.mean(scale**2 * (1 - kept))
        doubt = np.minimum(1, 1.5 * error / np.maximum(np.sum(removed**2, axis=0), 1e-300))
        removed *= 1 - doubt**2

        # The expanded curves are [on_splines, on_shared] @ [smoother, removed]ᵀ.
        frame, triangle = np.linalg.qr(np.hstack([smoother, removed]))
        first, second = np.split(triangle.T, [splines.shape[1]])
        scores = on_splines.products @ first
        scores += on_shared @ second
        squares, directions = np.linalg.eigh(scores.T @ scores / data.n_regions)
        real = np.flatnonzero(squares > 64 * EPS * squares.sum())[::-1]
        functions = frame @ directions[:, real] / root
        count = _needed(functions**2 * squares[real], on_splines.plain.variance)
        count = min(max(count, min(shared.squares.size, _NEVER_CUT)), real.size, MOST)
        signs = leading_signs(functions[:, :count].T)
        functions, directions = functions[:, :count] * signs, directions[:, real[:count]] * signs

        projector = splines @ (first @ directions)
        projector += (shared.directions / scale[:, None]) @ (second @ directions)
        final = on_splines._replace(products=scores @ directions)
        if count:
            gaps = gaps or model_for_new_curves(data.domain, functions, final)
        mean = final.origin
        return ExpandedVariable(
            FittedBasis(data.domain, mean, mean, functions, projector * root, gaps),
            final.products,
            final.plain,
            final.weighted,
            {"n_basis": len(first), "penalty": penalties.tolist(), "shared": len(second)},
        )


def _needed(variances: Floats, whole: Floats) -> int:
    """Count the leading components beyond which the rest matter at no point."""
    tails = variances[:, ::-1].cumsum(axis=1)[whole > 1e-20 * whole.max()]
    matters = (tails > _NEGLIGIBLE * whole[whole > 1e-20 * whole.max(), None]).any(axis=0)
    return max(1, int(matters.sum()))
