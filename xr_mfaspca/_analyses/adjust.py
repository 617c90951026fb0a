"""`adjust`: the curves that are left once covariates are removed at each point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._conventions.cf import DataT
from xr_mfaspca._curves.covariates import Covariate, read_covariates
from xr_mfaspca._curves.panel import Variable, read_panel, regions_with_data
from xr_mfaspca._errors import each_warning_once
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.observed_curves import LazyValues, ObservedCurves
from xr_mfaspca._math.passes.curves import Curves, rewritten
from xr_mfaspca._math.passes.scan import Tile
from xr_mfaspca._preparation.adjustment import Adjustment, Residuals, without_adjustment
from xr_mfaspca._preparation.anomalies import in_analysed_units
from xr_mfaspca._preparation.covariates import NamedDesign, as_anomalies
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._preparation.pipeline import given_region_weights
from xr_mfaspca._preparation.step import PreparedVariable
from xr_mfaspca._regions.links import checked_region_weights
from xr_mfaspca._results.builder import like_the_input, stays_lazy


@dataclass(frozen=True)
class _Combination:
    """The edit: values × factor − terms @ coefficients."""

    factors: Floats  # per point
    terms: Floats  # regions by terms
    coefficients: Floats  # points by terms

    def __call__(self, tile: Tile) -> Floats:
        fitted = self.terms[tile.rows] @ self.coefficients[tile.points].T
        return np.subtract(tile.values * self.factors[tile.points], fitted, out=fitted)


def _laid_out(curves: Curves, variable: Variable, lazy: bool) -> xr.Variable:
    if lazy:
        array = variable.array
        curves = replace(curves, array=(array if array.chunks else array.chunk("auto")).data)
    return xr.Variable(variable.array.dims, rewritten(curves))


def _residuals(item: PreparedVariable, named: NamedDesign, lazy: bool) -> xr.Variable:
    design, seen = named.design, item.survey.regions_seen
    response = LazyValues(item.curves, np.ones(seen.size, bool), bool(item.survey.gappy.any()))
    runs = [
        (
            fit.intercept,
            fit.coefficients,
            fit.n_seen * fit.usable,
            fit.determined,
            fit.residual_squares,
        )
        for _, (fit,) in design.regressions(ObservedCurves([response], np.ones(seen.size)))
    ]
    intercept, coefficients, used, determined, left = map(np.concatenate, zip(*runs, strict=True))
    named.check_fit(item.variable.label, seen, used, determined)
    # A perfect fit must leave zeros: round-off would be analysed as if it were data.
    factors = np.where(used > 0, left > 0, np.nan)
    coefficients[:, 0] = intercept
    coefficients *= factors[:, None]
    columns = dict(enumerate([np.ones(item.curves.shape[0]), *design.columns]))
    numbers = {term: each for term, each in columns.items() if not isinstance(each, Curves)}
    terms = np.column_stack(list(numbers.values()))
    edit = _Combination(factors, terms, coefficients[:, list(numbers)])
    residuals = _laid_out(item.curves.edited(edit), item.variable, lazy)
    for covariate, (term, *_) in zip(named.covariates, design.covariates, strict=True):
        if covariate.curve is not None and isinstance(curves := columns[term], Curves):
            edit = _Combination(coefficients[:, term], terms[:, :0], coefficients[:, :0])
            residuals = residuals - _laid_out(curves.edited(edit), covariate.curve, lazy)
    return residuals if lazy else residuals.compute()


@each_warning_once()
def adjust(
    data: DataT, covariates: object, curve_options: CurveOptions, compute: bool | None
) -> DataT:
    given: list[Covariate]
    panel, given = read_covariates(covariates, read_panel(data, curve_options.dims))
    regions, indices = panel.regions, panel.regions.order
    items = [as_anomalies(each, regions, indices, curve_options) for each in panel.variables]
    used = regions_with_data(panel.variables, [i.survey for i in items], regions, indices)
    indices = indices[used]
    _checks.enough_regions(indices.size)
    for item in [] if used.all() else items:
        item.keep_regions(np.flatnonzero(used))
    weights = given_region_weights(panel, curve_options)
    weights = None if weights is None else checked_region_weights(weights, regions, indices)
    earlier: Adjustment | None = Residuals.of(panel, indices, items).adjustment
    named = NamedDesign.of(given, panel, indices, curve_options, weights, earlier)

    values = sum(source.size for source in panel.sources.values())
    lazy = stays_lazy(compute, from_dask=panel.in_dask, values=values)
    curves = [_residuals(item, named, lazy) for item in items]
    adjustment = Adjustment(
        [*(earlier.covariates if earlier else ()), *given],
        None if weights is None else regions.scatter(indices, weights).values.ravel(),
    )
    residuals = like_the_input(data, in_analysed_units(panel, curve_options), curves)
    return without_adjustment(residuals).assign_coords(adjustment.coordinates(regions))
