"""From labelled data to observed curves and spatial weights. Every analysis of data starts here.

`prepare` removes anomalies, surveys each variable in one pass, leaves out the regions and points
without data, and links the regions. Gaps stay NaN. The analyses that need coefficients go on to
`coefficients.expand`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._curves.panel import Panel, Variable, regions_with_data
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, Ints, NamedArrays, Sparse, spread_out
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import Extent, Observations
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import Survey, survey
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._preparation import anomalies
from xr_mfaspca._preparation.adjustment import Residuals
from xr_mfaspca._preparation.anomalies import AnomalyCurves, naming_errors
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._regions import links
from xr_mfaspca._regions.links import checked_region_weights, read_region_weights
from xr_mfaspca._regions.regions import Regions

_MAX_VALUES_FOR_SECOND_PASS = 2**20  # in memory; so few are quicker to read again than to plan for
_MAX_SAMPLED_VALUES = 2**22
_MIN_SAMPLED_REGIONS = 60
_MAX_SAMPLED_REGIONS = 300

_DomainCache: TypeAlias = dict[tuple[object, ...], Domain]


@dataclass(frozen=True)
class PreparedVariable:
    """One variable's observed curves, with a row per region and NaN in the gaps."""

    source: AnomalyCurves  # on the whole grid of points
    domain: Domain  # the points that are in use
    curves: Curves  # on the points in use
    survey: Survey  # of `curves`

    @property
    def variable(self) -> Variable:
        return self.source.variable

    def select_regions(self, rows: Ints) -> PreparedVariable:
        """Leave out the other regions, which must have no data."""
        return PreparedVariable(
            self.source.select_regions(rows),
            self.domain,
            self.curves.subset(rows),
            self.survey.subset_regions(rows),
        )

    def observations(
        self, published: Sparse | None = None, region_weights: Floats | None = None
    ) -> Observations:
        """Return the curves in the form that a basis takes."""
        return Observations(
            self.domain,
            self.curves.shape[0],
            int(self.survey.points_seen.max()),
            self.curves,
            self.survey,
            published,
            region_weights,
            precision=self.curves.precision,
        )

    def on_whole_grid(self, marks: Bools) -> Bools:
        """Extend the last axis from the points in use to all points, with False at the others."""
        whole = np.zeros((*marks.shape[:-1], self.domain.support.size), bool)
        whole[..., self.domain.support] = marks
        return whole

    @property
    def flat(self) -> Bools:
        """The points of the whole grid at which all regions are equal."""
        return self.on_whole_grid(self.survey.flat)


@dataclass(frozen=True)
class Prepared:
    """The observed curves of all variables, and the links between their regions."""

    panel: Panel
    options: CurveOptions
    weights_options: WeightsOptions | None  # None for an analysis without links
    indices: Ints  # of the regions that take part, in canonical order
    variables: list[PreparedVariable]
    weights: links.SpatialWeights | None
    user_weights: Floats | None  # the argument region_weights, for all regions of the data
    weighting: RegionWeighting
    residuals: Residuals

    @property
    def raw(self) -> Sparse:
        """The matrix of spatial weights, before any standardisation."""
        assert self.weights is not None
        return self.weights.raw

    @property
    def observed_share(self) -> Floats:
        """The share of each region's values that were observed."""
        n_observed = sum(item.survey.points_seen for item in self.variables)
        return np.asarray(n_observed / sum(item.curves.shape[1] for item in self.variables))

    @property
    def has_gaps(self) -> bool:
        return any(item.survey.gappy.any() for item in self.variables)


def prepare(
    panel: Panel,
    options: CurveOptions,
    weights_options: WeightsOptions | None,
    bases: Sequence[Basis] | None = None,
) -> Prepared:
    """Return the observed curves and the spatial weights.

    If the curves will be expanded afterwards, pass each variable's basis as `bases`. The survey
    then also gathers what that basis needs, which saves a pass over the data.
    """
    regions = panel.regions
    _checks.enough_regions(regions.order.size)
    user_weights = read_user_weights(panel, options)
    indices, variables = _observe_variables(panel, options, regions.order, user_weights, bases)
    weights = None
    if weights_options is not None:
        weights = _build_links(weights_options, regions, indices, user_weights)
        indices = weights.indices
    areas = None if weights is None else weights.areas
    weighting = choose_weighting(options, user_weights, regions, indices, areas)
    if indices.size < variables[0].curves.shape[0]:
        # Islands were dropped. They had entered the moments at each point, so start again.
        _checks.enough_regions(indices.size)
        indices, variables = _observe_variables(panel, options, indices, user_weights, bases)
    panel = anomalies.in_analysed_units(panel, options)
    residuals = Residuals()
    if weights_options is not None:
        surveyed = [(item.curves, item.survey) for item in variables]
        residuals = Residuals.from_curves(panel, indices, surveyed)
    return Prepared(
        panel=panel,
        options=options,
        weights_options=weights_options,
        indices=indices,
        variables=variables,
        weights=weights,
        user_weights=user_weights,
        weighting=replace(weighting, residual_space=residuals.space),
        residuals=residuals,
    )


def with_other_links(prepared: Prepared, weights_options: WeightsOptions) -> Prepared:
    """Return the same curves under other spatial weights, which must not drop any region."""
    regions, indices = prepared.panel.regions, prepared.indices
    weights = _build_links(weights_options, regions, indices, prepared.user_weights)
    weighting = prepared.weighting
    if prepared.user_weights is None:  # then the links decide whether areas count
        weighting = choose_weighting(prepared.options, None, regions, indices, weights.areas)
        weighting = replace(weighting, residual_space=prepared.residuals.space)
    return replace(prepared, weights_options=weights_options, weights=weights, weighting=weighting)


def survey_for_basis(prepared: Prepared, item: PreparedVariable, basis: Basis) -> PreparedVariable:
    """Survey one variable again, for another basis than the one that `prepare` was told of."""
    return _survey_variable(item.source, basis, prepared.weighting.values, {}, prepared.options)


def prepare_new_curves(curves: Curves, stored: NamedArrays) -> Curves:
    """Treat new curves as a fitted variable was treated. `stored` is what the fit saved of it."""
    return _on_support(anomalies.remove_fitted_anomalies(curves, stored), stored["support"] > 0)


# Region weights and links


def read_user_weights(panel: Panel, options: CurveOptions) -> Floats | None:
    """Read the argument `region_weights` as a number for each region of the data."""
    given = options.region_weights
    if given is None:
        return None
    if isinstance(given, xr.DataArray):
        given = given.rename({old: new for new, old in panel.renamed.items() if old in given.dims})
    return read_region_weights(given, panel.regions)


def choose_weighting(
    options: CurveOptions,
    user_weights: Floats | None,
    regions: Regions,
    indices: Ints,
    areas: Floats | None = None,
) -> RegionWeighting:
    """Decide how the regions at `indices` are weighted and centred.

    The user's weights are checked here. Without them, any cell `areas` of a lattice are used.
    """
    if user_weights is not None:
        checked = checked_region_weights(user_weights, regions, indices)
        return RegionWeighting(checked, "weighted")
    values = None if areas is None else areas / areas.mean()
    return RegionWeighting(values, "published" if options.published else "mean")


def _build_links(
    options: WeightsOptions, regions: Regions, indices: Ints, user_weights: Floats | None
) -> links.SpatialWeights:
    return links.build(
        options.weights,
        regions,
        indices,
        options.islands,
        user_weights,
        uses_diagonal=options.uses_diagonal,
    )


# The survey


def _observe_variables(
    panel: Panel,
    options: CurveOptions,
    indices: Ints,
    user_weights: Floats | None,
    bases: Sequence[Basis] | None,
) -> tuple[Ints, list[PreparedVariable]]:
    """Read the regions at `indices`. Return the indices of those with data, and their curves."""
    regions = panel.regions
    # The links may turn out to carry a grid's areas, so the survey takes moments under those too.
    on_grid = len(regions.dims) == 2
    weights = regions.areas if user_weights is None and on_grid else user_weights
    if weights is not None:
        weights = np.nan_to_num(weights[indices], posinf=0).clip(0)
    domains: _DomainCache = {}
    variables = []
    for number, variable in enumerate(panel.variables):
        source = anomalies.read_anomalies(variable, regions, indices, options)
        basis = None if bases is None else bases[number]
        variables.append(_survey_variable(source, basis, weights, domains, options))
    surveys = [item.survey for item in variables]
    has_data = regions_with_data(panel.variables, surveys, regions, indices)
    _checks.enough_regions(int(has_data.sum()))
    if not has_data.all():
        variables = [item.select_regions(np.flatnonzero(has_data)) for item in variables]
    return indices[has_data], variables


def _survey_variable(
    source: AnomalyCurves,
    basis: Basis | None,
    region_weights: Floats | None,
    domains: _DomainCache,
    options: CurveOptions,
) -> PreparedVariable:
    """Make the first pass over one variable, and keep the points at which it was observed."""
    curves = source.curves
    n_regions, n_points = curves.shape
    axes = tuple(axis.values for axis in source.variable.axes)
    rectangular = basis is not None and base.needs_full_grid(basis)
    all_points = np.ones(n_points, bool)

    def domain_on(points: Bools) -> Domain:
        """Variables on the same points share one Domain, and so build their splines once."""
        key = (source.variable.dims, points.tobytes(), rectangular)
        if key not in domains:
            with naming_errors(source.variable):
                domains[key] = Domain.observed(axes, points, rectangular=rectangular)
        return domains[key]

    matrix = None
    cheap_to_read = curves.in_memory and n_regions * n_points <= _MAX_VALUES_FOR_SECOND_PASS
    if basis is not None and not cheap_to_read:
        with suppress(InputError):  # raised again later, if it holds for the observed points too
            extent = Extent(domain_on(all_points), n_regions, n_points, precision=curves.precision)
            matrix = base.first_matrix(basis, extent)
    sampled = spread_out(n_regions, _sample_size(curves, basis, options.max_values_held))
    found = survey(curves, region_weights=region_weights, matrix=matrix, sampled=sampled)
    if found.sampled.size == n_regions:  # all values are in memory now, so they are not read again
        curves = Curves.from_matrix(found.sample, curves.precision)
        sampled = spread_out(n_regions, _MAX_SAMPLED_REGIONS)
        found = replace(found, sampled=sampled, sample=found.sample[sampled])
    found = replace(
        found,
        magnitude_before_anomalies=source.rounding_magnitude,
        given_size=source.input_magnitude,
    )
    if not found.points_seen.any():  # the caller refuses a variable without values
        return PreparedVariable(source, Domain(axes, all_points), curves, found)
    domain = domain_on(found.regions_seen > 0)
    return PreparedVariable(
        source, domain, _on_support(curves, domain.support), found.subset_points(domain.support)
    )


def _sample_size(curves: Curves, basis: Basis | None, max_held: int) -> int:
    """Return how many whole curves the survey keeps: all, if they would be loaded later anyway."""
    n_regions, n_points = curves.shape
    loaded_later = basis is None or base.holds_values(basis, curves.shape)
    if loaded_later and not curves.in_memory and n_regions * n_points < max_held:
        return n_regions
    return int(np.clip(_MAX_SAMPLED_VALUES / n_points, _MIN_SAMPLED_REGIONS, _MAX_SAMPLED_REGIONS))


def _on_support(curves: Curves, support: Bools) -> Curves:
    return curves if support.all() else curves.subset(None, np.flatnonzero(support))
