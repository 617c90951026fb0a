"""What a step is, and the variable that it works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from xr_mfaspca._curves.panel import Variable
from xr_mfaspca._math.arrays import Bools, Floats, Ints, NamedArrays, Sparse
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import ExpandedVariable, Observations
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import Survey
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._preparation.options import CurveOptions


@dataclass(frozen=True)
class Context:
    """What the steps know beyond their own variable."""

    options: CurveOptions
    weighting: RegionWeighting
    published: Sparse | None = None  # the W behind `center="published"`
    domains: dict[tuple[object, ...], Domain] = field(default_factory=dict)  # built so far
    describe_regions: Callable[[Ints], str] | None = None  # names rows of the curves, for messages


@dataclass
class PreparedVariable:
    """One variable on its way through the steps, each of which updates it."""

    variable: Variable
    basis: Basis
    given: Curves  # as read
    curves: Curves  # after the steps so far, with NaN in the gaps
    removed: float = 0.0  # the size of the values before anything was subtracted from them
    given_size: float = 0.0  # the same in the input's units; `removed` is in those of `curves`
    steps: list[Step] = field(default_factory=list)
    survey: Survey = field(init=False)  # from the points step on, as is the domain
    domain: Domain = field(init=False)
    expanded: ExpandedVariable = field(init=False)  # from the basis step on

    def keep_regions(self, rows: Ints) -> None:
        """Drop the other regions, which must be empty."""
        self.given, self.curves = self.given.subset(rows), self.curves.subset(rows)
        self.survey = self.survey.of_regions(rows)

    def observations(
        self, published: Sparse | None = None, region_weights: Floats | None = None
    ) -> Observations:
        extent = (self.domain, self.curves.shape[0], int(self.survey.points_seen.max()))
        return Observations(
            *extent,
            self.curves,
            self.survey,
            published,
            region_weights,
            precision=self.curves.precision,
        )

    @property
    def flat(self) -> Bools:
        """The points of the whole grid at which all regions are equal."""
        flat = np.zeros(self.domain.support.size, bool)
        flat[self.domain.support] = self.survey.flat
        return flat

    @property
    def arrays(self) -> NamedArrays:
        return {name: array for step in self.steps for name, array in step.arrays().items()}


class Step(ABC):
    """One change to a variable's curves. An instance holds all that was fitted."""

    @classmethod
    @abstractmethod
    def fit(cls, item: PreparedVariable, context: Context) -> Self:
        """Learn from the variable, and update it."""

    @abstractmethod
    def apply(self, curves: Curves) -> Curves:
        """Make the same change to new curves."""

    @abstractmethod
    def arrays(self) -> NamedArrays:
        """Return what a result stores of this step."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: NamedArrays) -> Self:
        """Restore the step from the stored arrays of its variable, in any released format."""
