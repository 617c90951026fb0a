"""`explain`: the effects of covariates along the curves, with tests that allow for the map."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import shapely
import xarray as xr

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.times import is_time, numbers_count_time
from xr_mfaspca._curves.covariates import read_covariates
from xr_mfaspca._errors import InputError, each_warning_once, listing, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.effects import MIN_REGIONS, Effects, LeastSquares, block_count, block_signs
from xr_mfaspca._math.observed_curves import LazyValues, ObservedCurves
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import SignFlips
from xr_mfaspca._math.permutation.shifts import MAX_SHIFTS, shift_pvalues
from xr_mfaspca._math.regression import Regression
from xr_mfaspca._math.weights.matrices import (
    compact_blocks,
    lag_weights,
    row_standardised,
    submatrix,
)
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.covariates import NamedDesign
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared, prepare
from xr_mfaspca._preparation.pointwise import require_shared_domain
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder

_MIN_SHARE_OFF_PLANE = 0.1  # of a covariate's variance; with less, it counts as a plane


def _widths_and_scales(prepared: Prepared) -> tuple[Floats, Floats]:
    """Return each point's weight in integrals, and the scale that each variable is divided by."""
    items = prepared.variables
    covered = np.logical_or.reduce([item.domain.support for item in items])
    domain = Domain.observed(items[0].domain.axes, covered, rectangular=False)
    widths = np.zeros(covered.size)
    widths[covered] = domain.weights
    variances = np.array(
        [
            0.0 if item.survey.constant else item.domain.weights @ item.survey.plain.variance
            for item in items
        ]
    )
    scales = np.sqrt(np.where(prepared.options.scale & (variances > 0), variances, 1))
    diagnostics.check_for_regression(prepared, variances / scales**2)
    return widths, scales


def _block_labels(prepared: Prepared) -> Ints:
    """Cut the map into compact blocks, and number them. Regions of weight 0 are not counted."""
    counted = np.flatnonzero(prepared.weighting.shares(prepared.indices.size))
    if counted.size < MIN_REGIONS:
        raise InputError(
            f"The tests and bands of explain compare blocks of the map, and need {MIN_REGIONS} "
            f"regions, but there are {counted.size}. Pass permutations=0 for the estimates alone."
        )
    labels = np.zeros(prepared.indices.size, np.intp)
    links = prepared.raw if counted.size == labels.size else submatrix(prepared.raw, counted)
    labels[counted] = compact_blocks(links, block_count(counted.size))
    return labels


def _find_single_block_terms(named: NamedDesign, labels: Ints) -> tuple[Bools, list[Bools]]:
    """Warn if a covariate varies in only one spatial block.

    Return a mark for each such term; and per covariate, a mark for each of its columns, followed
    by one for the reference level of a category.
    """
    design = named.design
    found: list[str] = []
    contrasts = []
    counted = slice(None) if design.region_weights is None else design.region_weights > 0
    marks = np.zeros(len(design.columns) + 1, bool)

    def in_one_block(column: object) -> bool:
        if not isinstance(column, np.ndarray):
            return False
        values = column[counted]
        return np.unique(labels[counted][values != np.median(values)]).size == 1

    for item, levels, terms in zip(named.covariates, named.levels, design.covariates, strict=True):
        columns = [design.columns[term - 1] for term in terms]
        reference = [np.sum(np.array(columns), axis=0)] if levels else []
        own = np.array([in_one_block(column) for column in columns + reference])
        contrasts.append(own)
        marks[terms] = own[: terms.size] | own[terms.size :].any()
        names = [f"{item.name}: {level}" for level in [*levels[1:], *levels[:1]]]
        found += itertools.compress(names if len(levels) > 2 else [item.name], own)
    if found:
        warn(
            f"The category or covariate {listing(found)} lies within one block, of the "
            f"{labels.max() + 1} into which the test cuts the map. One place cannot tell an effect "
            "from local chance, so its band is NaN and it takes no part in the test. Merge it "
            "with other levels, or read its effect as a description only."
        )
    return marks, contrasts


def _find_planar_terms(named: NamedDesign, prepared: Prepared) -> Bools:
    """Mark the terms that are nearly a linear function of the regions' coordinates."""
    regions = prepared.panel.regions
    marks = np.zeros(len(named.design.columns) + 1, bool)
    if regions.located:
        shapes, at = regions.shapes, prepared.indices
        xy = (
            regions.xy[at]
            if shapes is None
            else shapely.get_coordinates(shapely.centroid(shapes[at]))
        )
        for term, column in enumerate(named.design.columns, 1):
            if isinstance(column, np.ndarray):
                fit = Regression.from_values(column[:, None], xy[:, None], None)
                marks[term] = fit.residual_squares[0] < _MIN_SHARE_OFF_PLANE * fit.squares[0]
    return marks


def _report_smooth_covariates(
    named: NamedDesign, effects: Effects, slopes: Bools, tested: Bools
) -> dict[str, object]:
    """Warn of covariates so smooth that the spatial filter nearly removes them.

    Return the attributes that record their names in the result.
    """
    smooth, lost = effects.smoothness()
    gradients, filtered_out = (named.names_of(marks & tested) for marks in (smooth | slopes, lost))
    categories = [item.name for item in named.covariates if item.levels]
    areas = [name for name in filtered_out if name in categories and name not in gradients]
    if gradients:
        warn(
            f"The covariate(s) {listing(gradients)} are close to one smooth gradient across the "
            "map, or to a few large areas. Any two such patterns correlate, so do not trust their "
            "p-values, effects or bands. Describe them with effect_ols and share, or remove them "
            "first with .mfaspca.adjust()."
        )
    if areas:
        warn(
            f"The levels of {listing(areas)} are large areas, and the curves vary smoothly over "
            "the map, so effect and pvalue show only whether the curves jump at the borders. For "
            "the differences between the areas as a whole, which have no test, read effect_ols."
        )
    found = {"smooth_gradients": gradients, "judged_at_borders": areas}
    return {key: listing(names, most=len(names)) for key, names in found.items() if names}


def _test_by_shifts(
    named: NamedDesign, prepared: Prepared, responses: ObservedCurves, pooling: Floats
) -> Floats:
    """Return each covariate's p-value by shifts in time, or NaN where that test does not apply."""
    axes = prepared.panel.variables[0].axes
    if len(axes) != 1 or not (
        is_time(prepared.panel.data, axes[0].name)
        or numbers_count_time(axes[0].name, axes[0].units, {})
    ):
        return np.full(len(named.covariates), np.nan)
    return shift_pvalues(named.design, responses, row_standardised(prepared.raw), pooling)


@each_warning_once()
def explain(
    data: Data,
    covariates: object,
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    plan: Plan,
    level: float,
) -> xr.Dataset:
    panel, given = read_covariates(
        covariates, builder.panel_for_result(data, curve_options, one_map=True)
    )
    require_shared_domain(panel, "explain")
    prepared = prepare(panel, curve_options, weights_options)
    widths, scales = _widths_and_scales(prepared)
    panel, region_weights = prepared.panel, prepared.weighting.in_mean
    earlier = prepared.residuals.adjustment
    named = NamedDesign.from_covariates(
        given, panel, prepared.indices, curve_options, region_weights, earlier
    )
    design, terms = named.design, named.design.terms
    labels = _block_labels(prepared) if plan.permutations else None
    variables = [
        LazyValues(item.curves, item.domain.support, bool(item.survey.gappy.any()))
        for item in prepared.variables
    ]
    responses = ObservedCurves(variables, widths, region_weights)
    neighbours = row_standardised(prepared.raw)
    ols = LeastSquares.fit(
        design, responses, neighbours, lag_weights(prepared.raw, region_weights), scales
    )
    for item, used, found in zip(prepared.variables, ols.n_used, ols.coefficients, strict=True):
        support = item.domain.support
        named.check_fit(
            item.variable.label, item.survey.regions_seen, used[support], ~np.isnan(found)
        )
    filters = ols.filters(neighbours, widths)
    effects = Effects.fit(design, responses, filters, labels)

    result = ResultBuilder.from_data("explain", prepared)
    names = np.array([item.name for item in given], object)
    units = np.array([item.units for item in given], object)
    term = result.add_dimension("term", np.array(named.term_names, object))
    covariate = result.add_dimension("covariate", names)
    result.add_coordinate("term_covariate", names[named.owners], term)
    result.add_coordinate("term_units", units[named.owners], term)

    def add_by_term(name: str, values: Floats) -> None:
        """Add an array by variable, point and term, without the constant and the controls."""
        result.add_by_point(name, np.moveaxis(values[..., terms], 2, 0), term, panel.variable_dim)

    effect = effects.arrays.effect
    pooling = widths / scales[:, None] ** 2
    pooled_total = np.sum(pooling * ols.total)
    total = np.where(ols.total > 0, ols.total, np.nan)
    add_by_term("effect", effect)
    add_by_term("effect_ols", ols.coefficients)
    result.add("share", np.tensordot(pooling, ols.unique) / pooled_total, covariate)
    result.add("share_total", 1 - np.sum(pooling * ols.residual) / pooled_total)
    result.add_by_point("r_squared", 1 - ols.residual / total, panel.variable_dim)
    result.add_by_point("moran_before", ols.moran[0])
    result.add_by_point("moran_after", ols.moran[1])
    result.add_by_variable("rho", [each.rho for each in filters])
    attrs: dict[str, object] = {"level": level}
    if labels is not None:
        n_blocks = int(labels.max()) + 1
        signs = block_signs(n_blocks, plan.permutations, plan.seed)
        confined, contrasts = _find_single_block_terms(named, labels)
        half_widths = np.where(confined, np.nan, effects.half_widths(signs, level))
        pvalues = effects.pvalues(signs, [~marks for marks in contrasts])
        attrs |= _report_smooth_covariates(
            named, effects, _find_planar_terms(named, prepared), ~confined
        )
        attrs["n_blocks"] = n_blocks
        by_shifts = _test_by_shifts(named, prepared, responses, pooling)
        # Two fields of a few large patterns resemble each other at any two times, and the blocks
        # take that for an effect. Such an effect stands only if the shifts confirm it.
        refuted = by_shifts > max(1 - level, 1 / min(widths.size, MAX_SHIFTS)) + 1e-12
        refuted &= np.fmin.reduce(pvalues, axis=(1, 2)) <= 1 - level + 1e-12
        pvalues[refuted] = np.maximum(pvalues[refuted], by_shifts[refuted, None, None])
        confined[terms] |= refuted[named.owners]
        half_widths = np.where(confined, np.nan, half_widths)
        if not np.isnan(by_shifts).all():
            result.add("pvalue_shifts", by_shifts, covariate)
        if refuted.any():
            attrs["refuted_by_shifts"] = listing(names[refuted], most=names.size)
        add_by_term("effect_lower", effect - half_widths)
        add_by_term("effect_upper", effect + half_widths)
        for side, ends in zip(
            ("lower", "upper"), effects.mean_intervals(signs, level), strict=True
        ):
            ends = np.where(confined, np.nan, ends)[:, terms]
            result.add(f"mean_effect_{side}", ends.T, term, panel.variable_dim)
        result.add("pvalue", np.fmin.reduce(pvalues, axis=(1, 2)), covariate)
        result.add_by_point("pvalue_simultaneous", pvalues, covariate, panel.variable_dim)
    return result.build(replace(plan, null=SignFlips), **attrs)
