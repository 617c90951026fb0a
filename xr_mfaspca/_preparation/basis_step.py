"""The step that fills gaps, centres and scales the curves, and turns them into coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

from xr_mfaspca._math.arrays import Floats, NamedArrays
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.bases.bridging import bridge
from xr_mfaspca._math.expansion import FittedBasis, Observations
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import survey
from xr_mfaspca._preparation.step import Context, PreparedVariable, Step


@dataclass(frozen=True)
class BasisStep(Step):
    fitted: FittedBasis

    @classmethod
    def fit(cls, item: PreparedVariable, context: Context) -> BasisStep:
        weighting = context.weighting
        if weighting.values is None:  # the survey allowed for areas that the links do not carry
            item.survey = replace(item.survey, weighted=item.survey.plain)
        data = item.observations(context.published, weighting.values)
        item.expanded = base.expand(item.basis, data, scale=context.options.scale)
        if weighting.in_mean is not None and item.expanded.expansion.size:
            item.expanded = item.expanded.about_weighted_mean()
        return cls(item.expanded.expansion)

    def with_gap_model(self, coefficients: Floats) -> BasisStep:
        """Learn to fill gaps from the fitted curves: complete, unsmoothed ones had no need to."""
        fitted = self.fitted
        curves = Curves.of(fitted.reconstruct(coefficients)[:, fitted.domain.support])
        data = Observations(fitted.domain, *curves.shape, curves, survey(curves))
        return BasisStep(replace(fitted, gaps=bridge(data)))

    def apply(self, curves: Curves) -> Curves:
        """Return the coefficients, as a matrix with a row per curve."""
        gaps = self.fitted.gaps
        return Curves.of(self.fitted.coefficients(gaps.filled(curves) if gaps else curves))

    def arrays(self) -> NamedArrays:
        return self.fitted.arrays()

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> BasisStep:
        return cls(FittedBasis.from_arrays(arrays))
