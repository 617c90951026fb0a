"""From a panel to observed curves and spatial weights, and from there to coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._curves.panel import Panel, Variable, refuse_gaps, regions_with_data
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Bools, Floats, Ints, NamedArrays, Sparse, spread_out
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.bases.shared import bridge
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import ExpandedVariable, Extent, FittedBasis, Observations
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import survey
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._preparation.adjustment import Residuals
from xr_mfaspca._preparation.anomalies import AnomaliesStep, in_analysed_units
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._preparation.step import Context, PreparedVariable, Step
from xr_mfaspca._regions import links
from xr_mfaspca._regions.links import checked_region_weights, read_region_weights

# The step that surveys a variable, and keeps the points at which it was observed.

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


# The step that fills gaps, centres and scales the curves, and turns them into coefficients.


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


# Runs the steps on every variable, and between them settles the regions and their links.

# These steps turn curves into curves, and show which regions have data. `BasisStep` follows them.
CURVE_STEPS: tuple[type[Step], ...] = (AnomaliesStep, PointsStep)


@contextmanager
def about(variable: Variable) -> Iterator[None]:
    """Add the variable's name to errors from the mathematics, which knows no labels."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("Variable "):
            raise
        raise InputError(f"Variable {quote(variable.label)}: {error}") from None


def _fit(steps: Sequence[type[Step]], item: PreparedVariable, context: Context) -> None:
    with about(item.variable):
        item.steps += [step.fit(item, context) for step in steps]


def as_fitted(curves: Curves, arrays: NamedArrays) -> Curves:
    """Put new curves through the curve steps of a saved variable."""
    for step in CURVE_STEPS:
        curves = step.from_arrays(arrays).apply(curves)
    return curves


@dataclass(frozen=True)
class Prepared:
    panel: Panel
    options: CurveOptions
    weights_options: WeightsOptions | None
    indices: Ints  # of the regions that take part, in canonical order
    weights: links.SpatialWeights | None
    weighting: RegionWeighting
    variables: list[PreparedVariable]
    residuals: Residuals

    @property
    def raw(self) -> Sparse:
        assert self.weights is not None
        return self.weights.raw

    @property
    def least_size(self) -> int:
        """A lower bound on the number of coefficients, known before `expand`."""
        size = 0
        for item in self.variables:
            with about(item.variable):
                size += item.basis._least_size(item.observations())
        return size

    @property
    def observed(self) -> Floats:
        """The share of each region's values that were observed."""
        seen = sum(item.survey.points_seen for item in self.variables)
        return np.asarray(seen / sum(item.curves.shape[1] for item in self.variables))

    def expand(self) -> Prepared:
        """Run the basis step. Until then there are curves, but no coefficients."""
        published = symmetrised(self.raw) if self.weighting.published else None
        for item in self.variables:
            if self.weighting.published:
                cause = "center='published' is defined for complete data only. Use center=True."
                gappy, regions = item.survey.gappy, self.panel.regions
                refuse_gaps(item.variable, gappy, regions, self.indices, cause)
            _fit([BasisStep], item, Context(self.options, self.weighting, published))
        return self

    @property
    def is_expanded(self) -> bool:
        return isinstance(self.variables[0].steps[-1], BasisStep)

    @property
    def expanded(self) -> list[ExpandedVariable]:
        return [item.expanded for item in self.variables]

    @property
    def coefficients(self) -> Floats:
        blocks = [item.coefficients for item in self.expanded]
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]

    @property
    def floor(self) -> float:
        """The variance that the input's rounding can explain."""
        return max(
            base.rounding_variance(item.observations(), item.expanded) for item in self.variables
        )

    def relinked(self, wanted: WeightsOptions) -> Prepared | None:
        """Return the same curves under other weights, unless the weights change the curves too."""
        policies = (wanted.islands, self.weights_options and self.weights_options.islands)
        if self.weighting.published or "drop" in policies:
            return None
        weights, weighting = _linked(self.panel, self.options, wanted, self.indices)
        weighting = replace(weighting, residual_space=self.residuals.space)
        return replace(self, weights_options=wanted, weights=weights, weighting=weighting)


def given_region_weights(panel: Panel, options: CurveOptions) -> Floats | None:
    """Return the user's number for each of the data's regions."""
    given = options.region_weights
    if isinstance(given, xr.DataArray):
        given = given.rename({old: new for new, old in panel.renamed.items() if old in given.dims})
    return None if given is None else read_region_weights(given, panel.regions)


def _linked(
    panel: Panel, options: CurveOptions, wanted: WeightsOptions | None, indices: Ints
) -> tuple[links.SpatialWeights | None, RegionWeighting]:
    """Build the spatial weights, and decide how the regions are weighted and centred."""
    regions, given, weights, areas = panel.regions, given_region_weights(panel, options), None, None
    if wanted is not None:
        weights = links.build(
            wanted.weights,
            regions,
            indices,
            wanted.islands,
            given,
            uses_diagonal=wanted.uses_diagonal,
        )
        indices, areas = weights.indices, weights.areas
    if given is not None:
        return weights, RegionWeighting(checked_region_weights(given, regions, indices), "weighted")
    values = None if areas is None else areas / areas.mean()
    return weights, RegionWeighting(values, "published" if options.published else "mean")


def _surveyed(
    panel: Panel, options: CurveOptions, indices: Ints
) -> tuple[Ints, list[PreparedVariable]]:
    """Run the curve steps on the regions at `indices`, and keep the regions that have data."""
    _checks.enough_regions(indices.size)
    regions, given = panel.regions, given_region_weights(panel, options)
    # The links may turn out to carry a grid's areas, so the survey takes moments under those too.
    likely = regions.areas if given is None and len(regions.dims) == 2 else given
    values = None if likely is None else np.nan_to_num(likely[indices], posinf=0).clip(0)
    context = Context(
        options,
        RegionWeighting(values, "mean" if given is None else "weighted"),
        describe_regions=lambda rows: regions.describe(indices[rows]),
    )
    items, bases = [], options.bases([variable.label for variable in panel.variables])
    for variable, basis in zip(panel.variables, bases, strict=True):
        curves = variable.curves(regions, indices, options.progress)
        items.append(PreparedVariable(variable, basis, curves, curves))
        _fit(CURVE_STEPS, items[-1], context)
    surveys = [item.survey for item in items]
    used = regions_with_data(panel.variables, surveys, regions, indices)
    _checks.enough_regions(int(used.sum()))
    for item in [] if used.all() else items:
        item.keep_regions(np.flatnonzero(used))
    return indices[used], items


def prepare(panel: Panel, options: CurveOptions, wanted: WeightsOptions | None) -> Prepared:
    """Take the data as far as curves and links. `Prepared.expand` adds the coefficients."""
    indices, items = _surveyed(panel, options, panel.regions.order)
    weights, weighting = _linked(panel, options, wanted, indices)
    if weights is not None and weights.indices.size < indices.size:  # islands were dropped
        indices, items = _surveyed(panel, options, weights.indices)
    panel = in_analysed_units(panel, options)
    residuals = Residuals() if wanted is None else Residuals.of(panel, indices, items)
    weighting = replace(weighting, residual_space=residuals.space)
    return Prepared(panel, options, wanted, indices, weights, weighting, items, residuals)
