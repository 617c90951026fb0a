"""The first pass over each variable, which gathers what the basis is known to need on its way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._analyses.options import CurveOptions
from xr_mfaspca._curves import anomalies, screening
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.anomalies import removed
from xr_mfaspca._math.arrays import Bools, Floats, Ints, spread_out
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import Extent
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import Survey, survey

_CHEAP = 2**20  # values in memory, for which a second pass costs less than planning ahead


@contextmanager
def about(variable: Variable) -> Iterator[None]:
    """Add the variable's name to errors from the mathematics, which knows no labels."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Variable {quote(variable.label)}: {error}") from None


@dataclass(frozen=True)
class Domains:
    """Variables on the same points get one Domain, and so build their splines once."""

    known: dict[tuple[object, ...], Domain] = field(default_factory=dict)

    def of(self, variable: Variable, seen: Bools, basis: Basis) -> Domain:
        key = (variable.dims, seen.tobytes(), basis._smooths)
        if key not in self.known:
            axes = tuple(axis.values for axis in variable.axes)
            self.known[key] = Domain.observed(axes, seen, rectangular=basis._smooths)
        return self.known[key]


@dataclass(frozen=True)
class Surveyed:
    given: Curves
    curves: Curves  # as anomalies, if those were asked for
    survey: Survey
    anomalies: Floats | None

    def of_regions(self, rows: Ints) -> Surveyed:
        given, curves = self.given.subset(rows), self.curves.subset(rows)
        return Surveyed(given, curves, self.survey.of_regions(rows), self.anomalies)


def _foreseen(variable: Variable, basis: Basis, curves: Curves, domains: Domains) -> Floats | None:
    """Return the basis's matrix, supposing that the curves turn out to have no gaps."""
    n_regions, n_points = curves.shape
    if not curves.in_memory or n_regions * n_points > _CHEAP:
        with suppress(InputError):  # if it still applies once the data are known, it is raised then
            domain = domains.of(variable, np.ones(n_points, bool), basis)
            return basis._first_matrix(Extent(domain, n_regions, n_points))
    return None


def _surveyed(
    variable: Variable,
    basis: Basis,
    given: Curves,
    kinds: tuple[str, ...],
    masses: Floats | None,
    domains: Domains,
) -> Surveyed:
    curves, design, size = given, None, 0.0
    if kinds:
        with about(variable):
            design = anomalies.design(kinds, variable.axes)
        curves, size = removed(given, design)
    n_regions, n_points = curves.shape
    hold = (
        basis._holds_values(curves.shape) and not curves.in_memory and n_regions * n_points < 2**28
    )
    count = n_regions if hold else int(np.clip(2**22 / n_points, 60, 300))
    matrix = _foreseen(variable, basis, curves, domains)
    seen = survey(curves, masses=masses, matrix=matrix, sampled=spread_out(n_regions, count))
    if seen.sampled.size == n_regions:
        curves, few = Curves.of(seen.sample, curves.precision), spread_out(n_regions, 300)
        seen = replace(seen, sampled=few, sample=seen.sample[few])
    return Surveyed(given, curves, replace(seen, removed=size), design)


def surveyed(
    panel: Panel,
    bases: list[Basis],
    options: CurveOptions,
    positions: Ints,
    masses: Floats | None,
    domains: Domains,
) -> tuple[Ints, list[Surveyed]]:
    """Survey the regions at `positions`, and return those of them that have data."""
    _checks.enough_regions(positions.size)
    own = None if masses is None else np.nan_to_num(masses[positions], posinf=0).clip(0)
    found = [
        _surveyed(
            item,
            basis,
            item.curves(panel.regions, positions, options.progress),
            options.anomalies,
            own,
            domains,
        )
        for item, basis in zip(panel.variables, bases, strict=True)
    ]
    surveys = [item.survey for item in found]
    used = screening.regions_with_data(panel.variables, surveys, panel.regions, positions)
    _checks.enough_regions(int(used.sum()))
    if used.all():
        return positions, found
    return positions[used], [item.of_regions(np.flatnonzero(used)) for item in found]
