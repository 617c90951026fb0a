"""Warnings about the prepared curves: suspicious values, and variation that the basis lost."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from xr_mfaspca._conventions.decoding import looks_like_a_code
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.anomalies import Terms
from xr_mfaspca._math.arrays import Floats, Ints, spread_out
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.fourier import LeastSquaresFourier
from xr_mfaspca._math.bases.shared import shared_variance
from xr_mfaspca._math.domain import within_even_runs
from xr_mfaspca._math.expansion import ExpandedVariable, Observations
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Tile
from xr_mfaspca._math.passes.survey import Survey, survey
from xr_mfaspca._preparation.anomalies import times_of_day
from xr_mfaspca._preparation.coefficients import Expansion
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._preparation.pipeline import Prepared, PreparedVariable

_MAX_VARIABLE_SHARE = 0.95  # of the variance of all variables
_MAX_TOTAL_SHARE = 0.15  # of the same; a total that holds less hardly changes the result
_MAX_TOTAL_MISFIT = 1e-3  # of a total's variance; published totals and parts are rounded
_MAX_DAILY_CYCLE_SHARE = 0.05  # of the variance between regions
_MIN_OBSERVED_SHARE = 0.2  # of the points that a well observed region has
_MAX_VALUES_CHECKED = 2**17
# The share of the variance that a basis may drop although the regions have it in common.
_MAX_LOSS = 0.15
_MAX_LOSS_AT_A_POINT = 0.5

# Values that hold most of a variable's variance, which are often codes for missing values


def _mask_value(value: float, tile: Tile) -> Floats:
    return np.where(tile.values == value, np.nan, tile.values)


def _sum_of_squares(seen: Survey) -> float:
    return float(seen.regions_seen @ seen.plain.variance)


def _find_missing_value_code(curves: Curves, seen: Survey) -> tuple[float, Ints] | None:
    """Find an extreme value, far from all the others, that holds most of the variance.

    Return the value and the rows of the regions that have it, or None.
    """
    for extremes, value in ((seen.low, seen.low.min()), (seen.high, seen.high.max())):
        coded = looks_like_a_code(value)
        if not (coded or (value and curves.in_memory and np.sum(extremes == value) > 1)):
            continue
        rest = survey(curves.edited(partial(_mask_value, value)))
        low, high = rest.low.min(), rest.high.max()
        apart = max(low - value, value - high) > high - low > 0
        if apart and _sum_of_squares(rest) < _sum_of_squares(seen) / 2:
            return float(value), np.flatnonzero(rest.points_seen < seen.points_seen)
    return None


def _report_outlier(prepared: Prepared, item: PreparedVariable) -> None:
    """Warn if a code for missing values, or a single region, holds most of the variance."""
    panel, indices = prepared.panel, prepared.indices
    variable, given, curves, seen = item.variable, item.source.given, item.curves, item.survey
    if seen.constant:
        return
    name = quote(variable.label)
    n = indices.size
    code = None
    if not seen.given_size:  # no anomalies were taken
        code = _find_missing_value_code(curves, seen)
    elif looks_like_a_code(seen.given_size):
        code = _find_missing_value_code(given, survey(given))
    if code is not None:
        warn(
            f"In variable {name}, the value {code[0]:.10g} holds most of the variance. It is in "
            f"region(s) {panel.regions.describe(indices[code[1]])}. If it is a code for missing "
            f"values, mask it with .where(data != {code[0]:.10g})."
        )
        return
    top = np.array([seen.squares.argmax()])
    share = min(1.0, seen.squares[top[0]] / max(_sum_of_squares(seen), 1e-300) * n / (n - 1))
    # Among few regions, one often leads by chance, so the limit falls from near 1 to a half.
    if share > 1 - min(0.5, (n / 45) ** 2) and n > 4:
        point = np.nanargmax(np.abs(curves.subset(top).load()[0] - seen.plain.mean), keepdims=True)
        point = np.flatnonzero(item.domain.support)[point]
        value = given.subset(top, point).load()[0, 0]
        warn(
            f"In variable {name}, region {panel.regions.describe(indices[top])} holds "
            f"{share:.0%} of the variance, so it decides the result. Its most extreme value is "
            f"{value:.10g}, at {panel.point_labels(variable, point)}. If that is a code or an "
            "error, mask it with .where(); if it is real, analyse rates, or logarithms if all "
            "values are above 0, or drop the region. For counts, analyse "
            "counts.mfaspca.excess(population)."
        )


# Variables and points that count too much or too little


def _find_parts(total: PreparedVariable, variables: Sequence[PreparedVariable]) -> list[Variable]:
    """Return the variables that add up to `total` in the sampled regions, if two or more do."""
    others = [
        item
        for item in variables
        if item is not total
        and item.domain is total.domain
        and np.array_equal(item.survey.sampled, total.survey.sampled)
    ]
    if len(others) < 2 or not total.survey.sample.size:
        return []
    at = spread_out(total.survey.sample.size, _MAX_VALUES_CHECKED // len(variables))
    table = np.column_stack([item.survey.sample.flat[at] for item in (total, *others)])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) <= 2 * len(others):
        return []
    from scipy.optimize import lsq_linear  # slow to load, and seldom needed

    sums, candidates = table[:, 0], table[:, 1:]
    is_part = lsq_linear(candidates, sums, (0, 1), method="bvls").x > 0.5
    misfit = np.mean((sums - candidates @ is_part) ** 2)
    if is_part.sum() < 2 or misfit > _MAX_TOTAL_MISFIT * total.survey.plain.variance.mean():
        return []
    return [others[number].variable for number in np.flatnonzero(is_part)]


def _report_total(prepared: Prepared, shares: Floats) -> None:
    """Warn of a variable that is the sum of others, and holds a sizeable share of the variance."""
    for number in np.argsort(-shares)[: np.count_nonzero(shares > _MAX_TOTAL_SHARE)]:
        total = prepared.variables[number]
        if parts := _find_parts(total, prepared.variables):
            warn(
                f"Variable {quote(total.variable.label)} is the sum of "
                f"{listing(part.label for part in parts)}, so the same values count twice. Leave "
                "out either the total or its parts."
            )
            return


def _report_variation(prepared: Prepared, variances: Floats) -> None:
    """Warn of variables that are constant, or that count too much beside the others."""
    panel = prepared.panel
    if not variances.any():
        raise InputError(
            "The data are constant: all regions have the same curves, so there is no spatial "
            "pattern to find. Check the selection, and that rounding has not made the values equal."
        )
    labels = [variable.label for variable in panel.variables]
    if constant := [
        label for label, variance in zip(labels, variances, strict=True) if not variance
    ]:
        warn(
            f"The variable(s) {listing(constant)} are the same in all regions, so they add nothing "
            "to the result."
        )
    shares = variances / variances.sum()
    varying = [item for item, share in zip(panel.variables, shares, strict=True) if share]
    units = {str(item.attrs.get("units") or "").strip() for item in varying} - {""}
    if len(varying) > 1 and (share := shares.max()) > _MAX_VARIABLE_SHARE:
        warn(
            f"Variable {quote(labels[variances.argmax()])} holds {share:.1%} of the variance, so "
            "the others hardly count. Pass scale=True to weight all variables equally."
        )
    elif len({unit.casefold() for unit in units}) > 1 and not prepared.options.scale:
        warn(
            f"The variables are in different units ({listing(sorted(units))}), so the choice of "
            "units decides how much each one counts. Pass scale=True to weight all variables "
            "equally."
        )
    _report_total(prepared, shares)


def _report_flat_points(prepared: Prepared, expansion: Expansion) -> None:
    """Warn of points at which all regions have the same value."""
    places = [
        f"{quote(item.variable.label)} at "
        f"{prepared.panel.point_labels(item.variable, np.flatnonzero(item.flat))}"
        for item, fitted in zip(prepared.variables, expansion.fitted_bases, strict=True)
        if fitted.size and item.flat.any()
    ]
    if places:
        more = " and more" if len(places) > 4 else ""
        warn(
            f"All regions are equal (constant) in {'; '.join(places[:4])}{more}. Such points "
            "contribute nothing, and their own Moran's I is NaN. To avoid that, leave them out "
            "with .sel()."
        )


def _report_mostly_filled(prepared: Prepared) -> None:
    """Warn of regions with far fewer values than the others, as after a change of codes."""
    for item in prepared.variables:
        seen = item.survey.points_seen
        usual = np.quantile(seen, 0.9, method="higher")
        if (few := np.flatnonzero(seen < _MIN_OBSERVED_SHARE * usual)).size:
            named = prepared.panel.regions.describe(prepared.indices[few])
            warn(
                f"In variable {quote(item.variable.label)}, {few.size:,} region(s) have at most "
                f"{seen[few].max():,} observed points where others have {usual:,}, so most of "
                f"their curves is filled in: {named}. If their codes changed, join their records; "
                "or else drop those regions, or use a period that they cover."
            )
            return


def _report_identifiers(panel: Panel, inputs: Sequence[Observations]) -> None:
    """Warn of variables that never change along `t`, beside others that do."""
    unchanging = [
        not data.survey.constant
        and data.survey.sample.size > 0
        and (np.fmax.reduce(data.survey.sample, 1) == np.fmin.reduce(data.survey.sample, 1)).all()
        and data.most_seen > 1
        for data in inputs
    ]
    if any(unchanging) and not all(unchanging):
        labels = [
            item.label for item, same in zip(panel.variables, unchanging, strict=True) if same
        ]
        warn(
            f"Variable(s) {listing(labels)} never change along the curves, so they may be ids or "
            "codes. Neighbours often have similar ids, which looks like a spatial pattern. Unless "
            "these variables are data, leave them out, as with .drop_vars()."
        )


def _report_heavy_points(panel: Panel, inputs: Sequence[Observations]) -> None:
    """Warn if a few points beside wide gaps in `t` carry much of the weight in integrals."""
    for variable, data in zip(panel.variables, inputs, strict=True):
        domain = data.domain
        for axis, points, weights in zip(
            variable.axes, domain.grid, domain.axis_weights, strict=True
        ):
            heavy = (weights > 5 * np.median(weights)) & ~within_even_runs(points)
            share = weights[heavy].sum() / weights.sum()
            if share > 1 / 3 and heavy.mean() < 0.25 and weights.size >= 8:
                warn(
                    f"{heavy.sum()} of the {weights.size:,} points of {axis.name!r} lie beside "
                    "wide gaps. Each point stands for the interval around it, so these points have "
                    f"{share:.0%} of the weight. To count all points alike, number them: "
                    f".assign_coords({axis.name}=range(...))."
                )
                return


# Variation that the basis loses, or that the anomalies leave


def _shared_loss(data: Observations, expanded: ExpandedVariable, at: Ints) -> Floats:
    """Return the share of variance that the basis drops although it is not noise.

    The result has a value for each of the points `at`. It is estimated from the sampled regions.
    """
    expansion, seen = expanded.expansion, data.survey
    assert expansion.functions is not None
    fitted = expanded.coefficients[seen.sampled] @ expansion.functions[at].T * expansion.scale
    residuals = seen.sample[:, at] - expansion.mean[at] - fitted
    observed = np.maximum(np.count_nonzero(~np.isnan(residuals), axis=0), 1)
    residuals = np.nan_to_num(residuals - np.nansum(residuals, axis=0) / observed)
    whole = np.maximum(expanded.plain.variance[at], 1e-12 * expanded.plain.variance.max())
    return np.where(seen.flat[at], 0, np.minimum(shared_variance(residuals) / whole, 1))


def _report_losses(
    variable: Variable,
    basis: base.Basis,
    data: Observations,
    expanded: ExpandedVariable,
    *,
    pointwise: bool,
    alone: bool,
) -> None:
    """Warn if the basis drops more than noise.

    `pointwise` says that each point gets its own statistic, so that a loss at one point matters.
    `alone` says that this is the only variable.
    """
    size = expanded.expansion.size
    name = quote(variable.label)
    if expanded.expansion.functions is None or not size or data.survey.sampled.size < 2:
        return
    variance = expanded.plain.variance
    kept = base.retained_share(expanded)
    if isinstance(basis, Auto):
        least = np.min(expanded.kept_variance[variance > 0] / variance[variance > 0])
        if pointwise and least < 0.8:
            warn(
                f"Variable {name} is too large to hold in memory, so Moran's I uses smoothed "
                f"curves, which keep only {least:.0%} of the variance at some points. Pass "
                "basis=None if memory allows, or analyse shorter periods one at a time."
            )
        return
    remedy = "To keep that variation, pass basis='auto', or basis=None for no smoothing."
    if isinstance(basis, LeastSquaresFourier):
        remedy = "To keep that variation, raise n_basis, or use fit() with its default basis."
    if size == 1 and alone and pointwise and kept < 1 - 1e-9:
        warn(
            f"Smoothing leaves variable {name} with one component, so all its curves have one "
            f"shape, and Moran's I is flat even if it varies in the data. {remedy}"
        )
        return
    if kept > 1 - (1e-9 if pointwise or size == 1 else _MAX_LOSS):
        return
    at = spread_out(variance.size, _MAX_VALUES_CHECKED // data.survey.sampled.size)
    lost = _shared_loss(data, expanded, at)
    overall = np.average(lost, weights=(data.domain.weights * variance)[at] + 1e-300)
    if overall > _MAX_LOSS or (pointwise and lost.max() > _MAX_LOSS_AT_A_POINT):
        amount = (
            f"{overall:.0%} of the variance"
            if overall > _MAX_LOSS
            else f"{lost.max():.0%} of the variance at some points"
        )
        warn(
            f"Smoothing keeps {kept:.0%} of the variance of variable {name}. It removes variation "
            f"that regions share, which is not noise ({amount}). {remedy}"
        )
    elif size == 1 and alone and overall > 0.3 * (1 - kept):
        warn(
            f"Smoothing leaves variable {name} with one component, and so one mode. It removes "
            f"smaller variation that regions share. {remedy}"
        )


def _report_daily_cycle(item: PreparedVariable, options: CurveOptions) -> None:
    """Warn if seasonal anomalies leave a daily cycle that differs between the sampled regions."""
    kinds = () if options.anomalies is None else options.anomalies.kinds
    if "seasonal" not in kinds or "diurnal" in kinds or len(item.survey.sample) < 2:
        return
    if (slots := times_of_day(item.variable.axes[0])) is None:
        return
    departures = item.survey.sample - item.survey.plain.mean
    observed = ~np.isnan(departures)
    departures = np.nan_to_num(departures)
    cycle = Terms(np.ones((observed.shape[1], 1)), slots[item.domain.support])
    sums, counts = cycle.products(departures), cycle.products(observed.astype(float))
    whole = np.sum(departures**2)
    if item.survey.constant or not whole:
        return
    by_chance = np.count_nonzero(counts) / counts.sum()
    share = np.sum(sums**2 / np.maximum(counts, 1)) / whole - by_chance
    if share > _MAX_DAILY_CYCLE_SHARE:
        warn(
            f"In variable {quote(item.variable.label)}, 'seasonal' leaves a daily cycle that holds "
            f"{share:.0%} of the variance between regions, and may be a leading mode. Remove it "
            "too with anomalies=('seasonal', 'diurnal'), or take daily means first."
        )


def _report_expansion(prepared: Prepared, expansion: Expansion, *, pointwise: bool) -> None:
    """Give the warnings that all analyses of expanded curves share."""
    for item in prepared.variables:
        _report_outlier(prepared, item)
    inputs = [item.observations() for item in prepared.variables]
    alone = len(inputs) == 1
    for item, data, basis, expanded in zip(
        prepared.variables, inputs, expansion.bases, expansion.variables, strict=True
    ):
        _report_daily_cycle(item, prepared.options)
        _report_losses(item.variable, basis, data, expanded, pointwise=pointwise, alone=alone)
    variances = [item.variance if item.expansion.size else 0.0 for item in expansion.variables]
    _report_variation(prepared, np.array(variances))
    _report_identifiers(prepared.panel, inputs)
    _report_heavy_points(prepared.panel, inputs)


# The checks that the analyses call


def check_for_curves(prepared: Prepared) -> None:
    """Check curves that are used as they are, or only smoothed."""
    for item in prepared.variables:
        _report_outlier(prepared, item)
    _report_mostly_filled(prepared)
    for item in prepared.variables:
        _report_daily_cycle(item, prepared.options)


def check_for_modes(prepared: Prepared, expansion: Expansion) -> None:
    """Check curves whose coefficients will be decomposed into modes."""
    _report_expansion(prepared, expansion, pointwise=False)
    _report_mostly_filled(prepared)


def check_for_points(prepared: Prepared, expansion: Expansion) -> None:
    """Check curves that will get a value at each point, such as Moran's I."""
    _report_expansion(prepared, expansion, pointwise=True)
    _report_flat_points(prepared, expansion)


def check_for_regression(prepared: Prepared, variances: Floats) -> None:
    """Check the responses of a regression. `variances` are integrated, after any scaling."""
    for item in prepared.variables:
        _report_outlier(prepared, item)
    _report_variation(prepared, variances)
