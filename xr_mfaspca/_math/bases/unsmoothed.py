"""`basis=None`: the values times the root of their trapezoid weights."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.bases.shared import estimate_gap_model
from xr_mfaspca._math.expansion import ExpandedVariable, Extent, FittedBasis, Observations, project


class Unsmoothed(Basis):
    """Each point is one coefficient. Gaps are filled by the gap model."""

    _smooths = False

    def __repr__(self) -> str:
        return "None"

    def _least_size(self, data: Extent) -> int:
        return data.shape[1]

    def _holds_values(self, shape: tuple[int, int]) -> bool:
        return True

    def _expand(self, data: Observations) -> ExpandedVariable:
        gaps = estimate_gap_model(data) if data.survey.gappy.any() else None
        coefficients, mean, plain, weighted = project(data, None, gaps)
        coefficients *= np.sqrt(data.domain.weights)
        if data.published is None:
            coefficients[:, data.survey.flat] = 0  # anything else there is round-off
        return ExpandedVariable(
            FittedBasis(data.domain, mean, mean, gaps=gaps), coefficients, plain, weighted
        )


class Unfilled(Unsmoothed):
    """For statistics that skip the gaps: these stay at zero, and no filled value sets the scale."""

    def _expand(self, data: Observations) -> ExpandedVariable:
        seen = data.survey
        if not seen.gappy.any():
            return super()._expand(data)
        mean, coefficients = seen.plain.mean, data.curves.load()
        coefficients -= mean
        coefficients[np.isnan(coefficients)] = 0
        coefficients *= np.sqrt(data.domain.weights)
        basis = FittedBasis(data.domain, mean, mean)
        return ExpandedVariable(basis, coefficients, seen.plain, seen.weighted)
