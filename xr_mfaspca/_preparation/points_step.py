"""The step that surveys a variable, and keeps the points at which it was observed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, NamedArrays, spread_out
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import Extent
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import survey
from xr_mfaspca._preparation.step import Context, PreparedVariable, Step

_CHEAP = 2**20  # values in memory, for which a second pass costs less than planning ahead


def _domain(item: PreparedVariable, seen: Bools, context: Context) -> Domain:
    """Variables on the same points get one Domain, and so build their splines once."""
    key = (item.variable.dims, seen.tobytes(), item.basis._smooths)
    if key not in context.domains:
        axes = tuple(axis.values for axis in item.variable.axes)
        context.domains[key] = Domain.observed(axes, seen, rectangular=item.basis._smooths)
    return context.domains[key]


def _first_matrix(item: PreparedVariable, context: Context) -> Floats | None:
    """Return the matrix that the basis will need if there are no gaps. That saves it a pass."""
    n_regions, n_points = item.curves.shape
    if not item.curves.in_memory or n_regions * n_points > _CHEAP:
        with suppress(InputError):  # raised again later, if it holds for the observed points
            domain = _domain(item, np.ones(n_points, bool), context)
            extent = Extent(domain, n_regions, n_points, precision=item.curves.precision)
            return item.basis._first_matrix(extent)
    return None


@dataclass(frozen=True)
class PointsStep(Step):
    support: Bools

    @classmethod
    def fit(cls, item: PreparedVariable, context: Context) -> PointsStep:
        curves, (n_regions, n_points) = item.curves, item.curves.shape
        hold = not curves.in_memory and n_regions * n_points < 2**28
        hold = hold and item.basis._holds_values(curves.shape)
        count = n_regions if hold else int(np.clip(2**22 / n_points, 60, 300))
        seen = survey(
            curves,
            region_weights=context.weighting.values,
            matrix=_first_matrix(item, context),
            sampled=spread_out(n_regions, count),
        )
        if seen.sampled.size == n_regions:
            item.curves, few = Curves.of(seen.sample, curves.precision), spread_out(n_regions, 300)
            seen = replace(seen, sampled=few, sample=seen.sample[few])
        item.survey = replace(seen, removed=item.removed, given_size=item.given_size)
        if not seen.points_seen.any():  # the caller refuses an empty variable
            return cls(np.ones(n_points, bool))
        item.domain = _domain(item, seen.regions_seen > 0, context)
        step = cls(item.domain.support)
        item.curves, item.survey = step.apply(item.curves), item.survey.of_points(step.support)
        return step

    def apply(self, curves: Curves) -> Curves:
        return curves if self.support.all() else curves.subset(None, np.flatnonzero(self.support))

    def arrays(self) -> NamedArrays:
        return {"support": self.support}

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> PointsStep:
        return cls(arrays["support"] > 0)
