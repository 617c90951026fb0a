"""The steps that every analysis shares: labelled data in, coefficients and weights out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._curves import screening
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._errors import InputError, listing, quote, suggestion
from xr_mfaspca._math.arrays import Bools, Ints, Sparse
from xr_mfaspca._math.bases import base, catalogue
from xr_mfaspca._math.curves import Survey, survey
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import Expanded, Observations
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._regions import weighting

UNSMOOTHED_GAPS = (
    "basis=None has no way to bridge them. Use a smoothing basis such as 'fpca', which fits the "
    "observed points, or drop the incomplete regions."
)


@dataclass(frozen=True)
class Options:
    basis: Any
    weights: Any = None
    scale: Any = False
    center: Any = True
    islands: Any = "warn"
    progress: bool | None = None

    @property
    def published(self) -> bool:
        return isinstance(self.center, str)

    def checked(self) -> Options:
        if self.center not in (True, "published"):
            raise InputError(f"center must be True or 'published', not {self.center!r}.")
        return replace(
            self,
            weights=weighting.named(self.weights),
            scale=_checks.flag("scale", self.scale),
            islands=_checks.choice("islands", self.islands, weighting.ISLANDS),
        )


@dataclass(frozen=True)
class Analysis:
    panel: Panel
    options: Options
    positions: Ints  # of the regions that take part, in canonical order
    weights: weighting.Weighted | None
    bases: list[base.Basis]
    expanded: list[Expanded]
    flat: list[Bools]  # per variable, the points at which all regions are equal
    floor: float  # the variance that the input's rounding can explain

    @property
    def raw(self) -> Sparse:
        assert self.weights is not None
        return self.weights.raw


def _bases(basis: Any, panel: Panel) -> list[base.Basis]:
    labels = [variable.label for variable in panel.variables]
    if not isinstance(basis, Mapping):
        return [catalogue.resolve(basis)] * len(labels)
    for label in basis:
        if label not in labels:
            raise InputError(
                f"basis names {quote(label)}, which is not a variable.{suggestion(label, labels)} "
                f"The variables are {listing(labels)}."
            )
    return [catalogue.resolve(basis.get(label, "fpca")) for label in labels]


def _surveys(panel: Panel, positions: Ints, progress: bool | None) -> tuple[Ints, list[Survey]]:
    """Survey the regions at `positions`, and return those of them that have data."""
    _checks.enough_regions(positions.size)
    surveys = [survey(item.curves(panel.regions, positions, progress)) for item in panel.variables]
    used = screening.regions_with_data(panel.variables, surveys, panel.regions, positions)
    _checks.enough_regions(int(used.sum()))
    return positions[used], [item.of_regions(np.flatnonzero(used)) for item in surveys]


@contextmanager
def _about(variable: Variable) -> Iterator[None]:
    """Add the variable's name to errors from the mathematics, which knows no labels."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Variable {quote(variable.label)}: {error}") from None


def _observations(
    variable: Variable,
    basis: base.Basis,
    seen: Survey,
    panel: Panel,
    positions: Ints,
    options: Options,
    published: Sparse | None,
) -> Observations:
    with _about(variable):
        axes = tuple(axis.values for axis in variable.axes)
        domain = Domain.observed(axes, seen.regions_seen > 0, fill_holes=basis._smooths)
    seen = seen.of_points(domain.support)
    if not basis._smooths:
        screening.refuse_gaps(variable, seen.gappy, panel.regions, positions, UNSMOOTHED_GAPS)
    if options.published:
        cause = "center='published' is defined for complete data only. Use center=True."
        screening.refuse_gaps(variable, seen.gappy, panel.regions, positions, cause)
    curves = variable.curves(panel.regions, positions, options.progress)
    return Observations(
        curves.subset(None, np.flatnonzero(domain.support)), seen, domain, published
    )


def analyse(
    panel: Panel, options: Options, *, weighted: bool = True, decomposed: bool = True
) -> Analysis:
    """Survey, weight and expand the data. Only what will be `decomposed` has a rank limit."""
    options = options.checked()
    bases = _bases(options.basis, panel)
    positions, surveys = _surveys(panel, panel.regions.order, options.progress)
    weights = None
    if weighted:
        weights = weighting.build(options.weights, panel.regions, positions, options.islands)
        if weights.positions.size < positions.size:
            positions, surveys = _surveys(panel, weights.positions, options.progress)
    published = symmetrised(weights.raw) if weights and options.published else None

    inputs, least_size = [], 0
    for variable, basis, seen in zip(panel.variables, bases, surveys, strict=True):
        inputs.append(_observations(variable, basis, seen, panel, positions, options, published))
        with _about(variable):
            least_size += basis._least_size(inputs[-1])
    if decomposed:
        _checks.rank_within_limit(positions.size, least_size)

    expanded, flat = [], []
    for variable, basis, data in zip(panel.variables, bases, inputs, strict=True):
        with _about(variable):
            expanded.append(base.expand(basis, data, scale=options.scale))
        flat.append(data.domain.support.copy())
        flat[-1][data.domain.support] = data.survey.flat
    if decomposed:
        _checks.rank_within_limit(positions.size, sum(item.expansion.size for item in expanded))
    floor = max(map(base.rounding_variance, inputs, expanded))
    return Analysis(panel, options, positions, weights, bases, expanded, flat, floor)
