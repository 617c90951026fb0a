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
from xr_mfaspca._math.passes.curves import Curves, edited_array
from xr_mfaspca._math.passes.scan import Tile
from xr_mfaspca._math.passes.survey import Survey, survey
from xr_mfaspca._preparation.adjustment import Adjustment, Residuals, without_adjustment
from xr_mfaspca._preparation.anomalies import in_analysed_units, read_anomalies
from xr_mfaspca._preparation.covariates import NamedDesign
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._preparation.pipeline import choose_weighting, read_user_weights
from xr_mfaspca._results.builder import like_the_input, stays_lazy


@dataclass(frozen=True)
class _SubtractFit:
    """Turns each tile of values into values × factors − terms @ coefficients."""

    factors: Floats  # per point
    terms: Floats  # regions by terms
    coefficients: Floats  # points by terms

    def __call__(self, tile: Tile) -> Floats:
        fitted = self.terms[tile.rows] @ self.coefficients[tile.points].T
        return np.subtract(tile.values * self.factors[tile.points], fitted, out=fitted)


def _like_variable(curves: Curves, variable: Variable, lazy: bool) -> xr.Variable:
    """Return the curves in the dimensions and the order of the variable that they came from."""
    if lazy:
        array = variable.array
        curves = replace(curves, array=(array if array.chunks else array.chunk("auto")).data)
    return xr.Variable(variable.array.dims, edited_array(curves))


def _residuals(
    variable: Variable, curves: Curves, surveyed: Survey, named: NamedDesign, lazy: bool
) -> xr.Variable:
    """Regress one variable on the covariates at each point, and subtract the fitted values."""
    design, seen = named.design, surveyed.regions_seen
    response = LazyValues(curves, np.ones(seen.size, bool), bool(surveyed.gappy.any()))
    # The regressions come in runs of points. Only their small arrays are kept, and then joined.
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
    intercept, coefficients, used, determined, squares = map(
        np.concatenate, zip(*runs, strict=True)
    )
    named.check_fit(variable.label, seen, used, determined)
    # A perfect fit must leave zeros: round-off would be analysed as if it were data.
    factors = np.where(used > 0, squares > 0, np.nan)
    coefficients[:, 0] = intercept
    coefficients *= factors[:, None]
    # Subtract the constant and the numbers per region at once, and then each covariate's curves.
    columns = dict(enumerate([np.ones(curves.shape[0]), *design.columns]))
    numbers = {term: each for term, each in columns.items() if not isinstance(each, Curves)}
    terms = np.column_stack(list(numbers.values()))
    edit = _SubtractFit(factors, terms, coefficients[:, list(numbers)])
    residuals = _like_variable(curves.edited(edit), variable, lazy)
    for covariate, (term, *_) in zip(named.covariates, design.covariates, strict=True):
        if covariate.curve is not None and isinstance(column := columns[term], Curves):
            # With no terms, the edit only multiplies the curves by their coefficient.
            edit = _SubtractFit(coefficients[:, term], terms[:, :0], coefficients[:, :0])
            residuals = residuals - _like_variable(column.edited(edit), covariate.curve, lazy)
    return residuals if lazy else residuals.compute()


@each_warning_once()
def adjust(
    data: DataT, covariates: object, curve_options: CurveOptions, compute: bool | None
) -> DataT:
    given: list[Covariate]
    panel, given = read_covariates(covariates, read_panel(data, curve_options.dims))
    regions, indices = panel.regions, panel.regions.order
    # The residuals keep the input's whole grid, so this does not go through `prepare`.
    sources = [read_anomalies(each, regions, indices, curve_options) for each in panel.variables]
    surveyed = [(source.curves, survey(source.curves)) for source in sources]
    has_data = regions_with_data(panel.variables, [seen for _, seen in surveyed], regions, indices)
    indices = indices[has_data]
    _checks.enough_regions(indices.size)
    if not has_data.all():
        rows = np.flatnonzero(has_data)
        surveyed = [(curves.subset(rows), seen.subset_regions(rows)) for curves, seen in surveyed]
    user_weights = read_user_weights(panel, curve_options)
    weights = choose_weighting(curve_options, user_weights, regions, indices).values
    earlier: Adjustment | None = Residuals.from_curves(panel, indices, surveyed).adjustment
    named = NamedDesign.from_covariates(given, panel, indices, curve_options, weights, earlier)

    values = sum(source.size for source in panel.sources.values())
    lazy = stays_lazy(compute, from_dask=panel.in_dask, values=values)
    arrays = [
        _residuals(variable, curves, seen, named, lazy)
        for variable, (curves, seen) in zip(panel.variables, surveyed, strict=True)
    ]
    adjustment = Adjustment(
        [*(earlier.covariates if earlier else ()), *given],
        None if weights is None else regions.scatter(indices, weights).values.ravel(),
    )
    labelled = in_analysed_units(panel, curve_options).labelled_as("residual")
    residuals = like_the_input(data, labelled, arrays)
    return without_adjustment(residuals).assign_coords(adjustment.coordinates(regions))
