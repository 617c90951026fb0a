"""The test of a covariate that is itself a field, by circular shifts of its maps in time."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats, Sparse, quotient, spread_out
from xr_mfaspca._math.observed_curves import LazyValues, ObservedCurves
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.regression import Design, Regression

MAX_SHIFTS = 1000  # longer records are thinned evenly
_MIN_SHIFTS = 20
_MAX_PERSISTENCE = 0.2  # the correlation of maps that are half a record apart
_MIN_SMOOTHNESS = 0.5  # the correlation of a map with its neighbours' mean
_MAPS_FOR_SMOOTHNESS = 20
_MAX_VALUES = 2**22  # per term; larger maps are thinned evenly


def _map_correlation(first: Floats, second: Floats) -> float:
    """Return the mean over the points of the correlation across the regions."""
    fit = Regression.from_values(first, second[..., None], None)
    maps = fit.terms[..., 1]
    sizes = np.sqrt(fit.squares * fit.products(maps, maps))
    return float(quotient(fit.products(fit.values, maps), sizes).sum() / max(1, np.sum(sizes > 0)))


def _is_smooth(covariate: Curves, neighbours: Sparse) -> bool:
    maps = covariate.subset(None, spread_out(covariate.shape[1], _MAPS_FOR_SMOOTHNESS)).load()
    reach = neighbours @ (~np.isnan(maps)).astype(float)
    around = neighbours @ np.nan_to_num(maps) / np.where(reach > 0, reach, np.nan)
    return _map_correlation(maps, around) >= _MIN_SMOOTHNESS


def _explained_by_shift(response: Regression, covariate: Regression, widths: Floats) -> Floats:
    """Return the sum of squares that the covariate's residuals explain, at each shift."""
    weights = response.weights * response.usable
    maps = covariate.residuals * (covariate.weights > 0) * covariate.usable
    explained = quotient(((weights * response.residuals).T @ maps) ** 2, weights.T @ maps**2)
    points = np.arange(widths.size)[:, None]
    return widths @ explained[points, (points + points.T) % widths.size]


def shift_pvalues(
    design: Design, responses: ObservedCurves, neighbours: Sparse, pooling: Floats
) -> Floats:
    """Return, per covariate, the share of its shifts that explain at least as much as it does.

    It is NaN unless the record is long, and the covariate's maps are smooth and change over time.
    `pooling` weights each variable at each point.
    """
    pvalues = np.full(len(design.covariates), np.nan)
    fields = {
        at: terms[0] - 1
        for at, terms in enumerate(design.covariates)
        if isinstance(column := design.columns[terms[0] - 1], Curves)
        and responses.n_points >= _MIN_SHIFTS
        and _is_smooth(column, neighbours)
    }
    if not fields:
        return pvalues
    points = spread_out(responses.n_points, MAX_SHIFTS)
    rows = spread_out(responses.n_regions, _MAX_VALUES // points.size)
    weights = None if design.region_weights is None else design.region_weights[rows]
    columns = [
        each.subset(rows, points).load() if isinstance(each, Curves) else each[rows, None]
        for each in design.columns
    ]
    terms = np.stack(np.broadcast_arrays(*columns), axis=2)
    variables = []
    for item in responses.variables:
        assert isinstance(item, LazyValues)
        values, present = np.full(terms.shape[:2], np.nan), item.support[points]
        values[:, present] = item.curves.subset(
            rows, (item.support.cumsum() - 1)[points[present]]
        ).load()
        variables.append(values)
    for at, column in fields.items():
        own, others = terms[..., column], np.delete(terms, column, axis=2)
        if abs(_map_correlation(own, np.roll(own, points.size // 2, axis=1))) >= _MAX_PERSISTENCE:
            continue
        covariate = Regression.from_values(own, others, weights)
        explained = np.sum(
            [
                _explained_by_shift(
                    Regression.from_values(values, others, weights), covariate, widths[points]
                )
                for values, widths in zip(variables, pooling, strict=True)
            ],
            axis=0,
        )
        pvalues[at] = np.mean(explained >= explained[0] * (1 - 1e-10))
    return pvalues
