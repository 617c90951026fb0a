"""`explain`: the effects of covariates along the curves, with tests that allow for the map."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import shapely
import xarray as xr

from xr_mfaspca._analyses.pointwise import require_shared_domain
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.covariates import read_covariates
from xr_mfaspca._errors import InputError, each_warning_once, listing, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.bases.unsmoothed import Unsmoothed
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.effects import LEAST_REGIONS, Effects, LeastSquares, block_count, block_signs
from xr_mfaspca._math.observed_curves import LazyValues, ObservedCurves
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import SignFlips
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
from xr_mfaspca._results import builder, schema

_OFF_PLANE = 0.1  # of a covariate's variance


def _pooling(prepared: Prepared) -> tuple[Floats, Floats]:
    """Return each point's weight in integrals, and each variable's divisor. Check the variances."""
    items = prepared.variables
    covered = np.logical_or.reduce([item.domain.support for item in items])
    domain = Domain.observed(items[0].domain.axes, covered, rectangular=False)
    widths = np.zeros(covered.size)
    widths[covered] = domain.weights
    variances = np.array(
        [
            item.domain.weights @ item.survey.plain.variance * (not item.survey.constant)
            for item in items
        ]
    )
    scales = np.sqrt(np.where(prepared.options.scale & (variances > 0), variances, 1))
    diagnostics.check_for_regression(prepared, variances / scales**2)
    return widths, scales


def _blocks(prepared: Prepared) -> Ints:
    """Number the blocks. Regions of weight 0 take up no room in them."""
    counted = np.flatnonzero(prepared.weighting.shares(prepared.indices.size))
    if counted.size < LEAST_REGIONS:
        raise InputError(
            f"The tests and bands of explain compare blocks of the map, and need {LEAST_REGIONS} "
            f"regions, but there are {counted.size}. Pass permutations=0 for the estimates alone."
        )
    labels = np.zeros(prepared.indices.size, np.intp)
    links = prepared.raw if counted.size == labels.size else submatrix(prepared.raw, counted)
    labels[counted] = compact_blocks(links, block_count(counted.size))
    return labels


def _confined(named: NamedDesign, labels: Ints) -> tuple[Bools, list[Bools]]:
    """Warn of what one block alone decides. Mark the terms, and each covariate's contrasts."""
    design, found, contrasts = named.design, list[str](), []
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
        contrasts.append(own := np.array(list(map(in_one_block, columns + reference))))
        marks[terms] = own[: terms.size] | own[terms.size :].any()
        names = [f"{item.name}: {level}" for level in [*levels[1:], *levels[:1]]]
        found += itertools.compress(names if levels[2:] else [item.name], own)
    if found:
        warn(
            f"The category or covariate {listing(found)} lies within one block, of the "
            f"{labels.max() + 1} into which the test cuts the map. One place cannot tell an effect "
            "from local chance, so its band is NaN and it takes no part in the test. Merge it "
            "with other levels, or read its effect as a description only."
        )
    return marks, contrasts


def _slopes(named: NamedDesign, prepared: Prepared) -> Bools:
    """Mark the terms that are nearly a plane over the map. A few wide links do not show that."""
    regions, marks = prepared.panel.regions, np.zeros(len(named.design.columns) + 1, bool)
    if regions.located:
        shapes, at = regions.shapes, prepared.indices
        xy = (
            regions.xy[at]
            if shapes is None
            else shapely.get_coordinates(shapely.centroid(shapes[at]))
        )
        for term, column in enumerate(named.design.columns, 1):
            if isinstance(column, np.ndarray):
                fit = Regression.of(column[:, None], xy[:, None], None)
                marks[term] = fit.residual_squares[0] < _OFF_PLANE * fit.squares[0]
    return marks


def _too_smooth(
    named: NamedDesign, effects: Effects, slopes: Bools, tested: Bools
) -> dict[str, object]:
    """Warn of covariates that the filter nearly removes. Return attributes that record them."""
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


@each_warning_once()
def explain(
    data: Data,
    covariates: object,
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    plan: Plan,
    level: float,
) -> xr.Dataset:
    panel, given = read_covariates(covariates, builder.panel_for_result(data, curve_options))
    require_shared_domain(panel, "explain")
    prepared = prepare(panel, replace(curve_options, basis=Unsmoothed()), weights_options)
    widths, scales = _pooling(prepared)
    panel, region_weights = prepared.panel, prepared.weighting.in_mean
    earlier = prepared.residuals.adjustment
    named = NamedDesign.of(given, panel, prepared.indices, curve_options, region_weights, earlier)
    design, terms = named.design, named.design.terms
    labels = _blocks(prepared) if plan.permutations else None
    variables = [
        LazyValues(item.curves, item.domain.support, bool(item.survey.gappy.any()))
        for item in prepared.variables
    ]
    responses = ObservedCurves(variables, widths, region_weights)
    neighbours = row_standardised(prepared.raw)
    plain = LeastSquares.of(
        design, responses, neighbours, lag_weights(prepared.raw, region_weights), scales
    )
    for item, used, found in zip(prepared.variables, plain.n_used, plain.coefficients, strict=True):
        support = item.domain.support
        named.check_fit(
            item.variable.label, item.survey.regions_seen, used[support], ~np.isnan(found)
        )
    filters = plain.filters(neighbours, widths)
    effects = Effects.of(design, responses, filters, labels)

    layout = builder.layout_of(prepared)
    term, covariate = (schema.free_name(name, panel.data.dims) for name in ("term", "covariate"))
    domain, pooling = layout.variables[0], widths / scales[:, None] ** 2
    whole = np.sum(pooling * plain.total)

    def on_curves(values: Floats, *dims: str) -> xr.Variable:
        return xr.Variable((*dims, *domain.dims), values.reshape(*values.shape[:-1], *domain.shape))

    def by_term(values: Floats) -> xr.Variable:
        return on_curves(np.moveaxis(values[..., terms], 2, 0), term, layout.variable_dim)

    effect, total = effects.arrays.effect, np.where(plain.total > 0, plain.total, np.nan)
    arrays = {
        "effect": by_term(effect),
        "effect_ols": by_term(plain.coefficients),
        "share": xr.Variable(covariate, np.tensordot(pooling, plain.unique) / whole),
        "share_total": xr.Variable((), 1 - np.sum(pooling * plain.residual) / whole),
        "r_squared": on_curves(1 - plain.residual / total, layout.variable_dim),
        "moran_before": on_curves(plain.moran[0]),
        "moran_after": on_curves(plain.moran[1]),
        "rho": xr.Variable(layout.variable_dim, [each.rho for each in filters]),
    }
    attrs: dict[str, object] = {"level": level}
    if labels is not None:
        signs = block_signs(int(labels.max()) + 1, plan.permutations, plan.seed)
        confined, contrasts = _confined(named, labels)
        reach = np.where(confined, np.nan, effects.half_widths(signs, level))
        pvalues = effects.pvalues(signs, [~marks for marks in contrasts])
        attrs |= _too_smooth(named, effects, _slopes(named, prepared), ~confined)
        arrays |= {
            "effect_lower": by_term(effect - reach),
            "effect_upper": by_term(effect + reach),
            "pvalue": xr.Variable(covariate, np.fmin.reduce(pvalues, axis=(1, 2))),
            "pvalue_simultaneous": on_curves(pvalues, covariate, layout.variable_dim),
        }
        attrs["n_blocks"] = int(labels.max()) + 1
    owners = np.array([item.name for item in given], object)
    coords = {
        term: xr.Variable(term, np.array(named.term_names, object)),
        covariate: xr.Variable(covariate, owners),
        "term_covariate": xr.Variable(term, owners[named.owners]),
        "term_units": xr.Variable(term, np.array([given[at].units for at in named.owners], object)),
    }
    plan = replace(plan, null=SignFlips)
    return builder.assemble(prepared, layout, plan, "explain", arrays, coords, attrs)
