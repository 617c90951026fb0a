"""From observed curves to coefficients in a basis, for the analyses that need them.

The expansion fills gaps, centres the curves and, with `scale=True`, scales each variable.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xr_mfaspca._curves.panel import refuse_gaps
from xr_mfaspca._math.arrays import Floats, NamedArrays
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.expansion import ExpandedVariable, FittedBasis
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._preparation.anomalies import naming_errors
from xr_mfaspca._preparation.pipeline import Prepared


@dataclass(frozen=True)
class Expansion:
    """All variables in their bases."""

    bases: Sequence[Basis]  # as the user chose them
    variables: list[ExpandedVariable]
    rounding_variance: float  # the most variance that the rounding of the input can explain

    @property
    def fitted_bases(self) -> list[FittedBasis]:
        return [item.expansion for item in self.variables]

    @property
    def coefficients(self) -> Floats:
        """The matrix C, with a row per region and the variables' coefficients side by side."""
        blocks = [item.coefficients for item in self.variables]
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]

    @property
    def retained(self) -> Floats:
        """The share of each variable's variance that its coefficients hold."""
        return np.array([base.retained_share(item) for item in self.variables])


def expand(prepared: Prepared, bases: Sequence[Basis]) -> Expansion:
    """Expand each variable in its basis. Pass the same `bases` as to `prepare`."""
    weighting = prepared.weighting
    published = symmetrised(prepared.raw) if weighting.published else None
    variables, rounding_variances = [], []
    for item, basis in zip(prepared.variables, bases, strict=True):
        if weighting.published:
            cause = "center='published' is defined for complete data only. Use center=True."
            regions = prepared.panel.regions
            refuse_gaps(item.variable, item.survey.gappy, regions, prepared.indices, cause)
        if weighting.values is None:  # the survey may have used areas that the links do not carry
            item = replace(item, survey=replace(item.survey, weighted=item.survey.plain))
        data = item.observations(published, weighting.values)
        with naming_errors(item.variable):
            expanded = base.expand(basis, data, scale=prepared.options.scale)
        if weighting.in_mean is not None and expanded.expansion.size:
            expanded = expanded.centre_on_weighted_mean()
        variables.append(expanded)
        rounding_variances.append(base.rounding_variance(data, expanded))
    return Expansion(bases, variables, max(rounding_variances))


def min_coefficient_count(prepared: Prepared, bases: Sequence[Basis]) -> int:
    """Return a lower bound on the number of coefficients, without computing them."""
    count = 0
    for item, basis in zip(prepared.variables, bases, strict=True):
        with naming_errors(item.variable):
            count += base.min_size(basis, item.observations())
    return count


def arrays_to_store(prepared: Prepared, expansion: Expansion) -> list[NamedArrays]:
    """Return, per variable, all that is needed to treat new curves in the same way."""
    stored = []
    for item, fitted in zip(prepared.variables, expansion.fitted_bases, strict=True):
        model = item.source.model
        arrays = {} if model is None else model.to_arrays()
        stored.append({**arrays, "support": item.domain.support, **fitted.arrays()})
    return stored
