"""Warnings about the prepared curves: what was odd in them, and what the basis lost."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from xr_mfaspca._conventions.decoding import looks_like_a_code
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._errors import InputError, listing, quote, warn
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
from xr_mfaspca._preparation.anomalies import report_daily_cycle
from xr_mfaspca._preparation.pipeline import Prepared
from xr_mfaspca._preparation.step import PreparedVariable

# Values that hold most of a variable's variance: most often, codes for "missing".


def _without(value: float, tile: Tile) -> Floats:
    return np.where(tile.values == value, np.nan, tile.values)


def _spread(seen: Survey) -> float:
    return float(seen.regions_seen @ seen.plain.variance)


def _repeated_code(curves: Curves, seen: Survey) -> tuple[float, Ints] | None:
    """Find an extreme value, far from all the others, that holds most of the variance."""
    for extremes, value in ((seen.low, seen.low.min()), (seen.high, seen.high.max())):
        coded = looks_like_a_code(value)
        if not (coded or (value and curves.in_memory and np.sum(extremes == value) > 1)):
            continue
        rest = survey(curves.edited(partial(_without, value)))
        low, high = rest.low.min(), rest.high.max()
        apart = max(low - value, value - high) > high - low > 0
        if apart and _spread(rest) < _spread(seen) / 2:
            return float(value), np.flatnonzero(rest.points_seen < seen.points_seen)
    return None


def report(
    panel: Panel,
    variable: Variable,
    indices: Ints,
    given: Curves,
    curves: Curves,
    seen: Survey,
    points: Ints,
) -> None:
    """Warn of a code or a region that holds most of the variance.

    `seen` is the survey of `curves`, which are `given` at `points`, less any anomalies' terms.
    """
    if seen.constant:
        return
    name, n = quote(variable.label), indices.size
    code = None
    if not seen.given_size:
        code = _repeated_code(curves, seen)
    elif looks_like_a_code(seen.given_size):
        code = _repeated_code(given, survey(given))
    if code is not None:
        warn(
            f"In variable {name}, the value {code[0]:.10g} holds most of the variance. It is in "
            f"region(s) {panel.regions.describe(indices[code[1]])}. If it is a code for missing "
            f"values, mask it with .where(data != {code[0]:.10g})."
        )
        return
    top = np.array([seen.squares.argmax()])
    share = min(1.0, seen.squares[top[0]] / max(_spread(seen), 1e-300) * n / (n - 1))
    # Among few regions, one often leads by chance, so the limit falls from near 1 to a half.
    if share > 1 - min(0.5, (n / 45) ** 2) and n > 4:
        point = np.nanargmax(np.abs(curves.subset(top).load()[0] - seen.plain.mean), keepdims=True)
        point = points[point]
        value = given.subset(top, point).load()[0, 0]
        warn(
            f"In variable {name}, region {panel.regions.describe(indices[top])} holds "
            f"{share:.0%} of the variance, so it decides the result. Its most extreme value is "
            f"{value:.10g}, at {panel.point_labels(variable, point)}. If that is a code or an "
            "error, mask it with .where(); if it is real, take logarithms or rates, or drop the "
            "region."
        )


# Warnings about the prepared curves: what was odd in them, and what the basis lost.

_DOMINANT = 0.95
_FEW = 0.2  # of the points that a well observed region has
_MOST_LOOKED_AT = 2**17  # values
_MUCH, _MUCH_AT_A_POINT = 0.15, 0.5  # of the variance, lost although regions share it


def _report_variation(panel: Panel, variances: Floats) -> None:
    """Warn of variables that add nothing, or that drown out the others."""
    if not variances.any():
        raise InputError(
            "The data are constant: all regions have the same curves, so there is no spatial "
            "pattern to find. Check the selection, and that the type has digits enough."
        )
    labels = [variable.label for variable in panel.variables]
    if constant := [
        label for label, variance in zip(labels, variances, strict=True) if not variance
    ]:
        warn(
            "Constant across regions, and so contributing nothing: variable(s) "
            f"{listing(constant)}."
        )
    share = variances.max() / variances.sum()
    if np.count_nonzero(variances) > 1 and share > _DOMINANT:
        warn(
            f"Variable {quote(labels[variances.argmax()])} holds {share:.1%} of the variance, so "
            "the others hardly count. Pass scale=True to weight all variables equally."
        )


def _report_flat_points(panel: Panel, items: Sequence[PreparedVariable]) -> None:
    level = [
        f"{quote(item.variable.label)} at "
        f"{panel.point_labels(item.variable, np.flatnonzero(item.flat))}"
        for item in items
        if item.expanded.expansion.size and item.flat.any()
    ]
    if level:
        warn(
            f"All regions are equal (constant) in {'; '.join(level[:4])}"
            f"{' and more' if level[4:] else ''}. Such points contribute nothing, and their own "
            "Moran's I is NaN. To avoid that, leave them out with .sel()."
        )


def _report_mostly_filled(prepared: Prepared) -> None:
    """Warn of regions with far fewer values than the others, as after a change of codes."""
    for item in prepared.variables:
        seen = item.survey.points_seen
        usual = np.quantile(seen, 0.9, method="higher")
        if (few := np.flatnonzero(seen < _FEW * usual)).size:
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
    still = [
        not data.survey.constant
        and data.survey.sample.size > 0
        and (np.fmax.reduce(data.survey.sample, 1) == np.fmin.reduce(data.survey.sample, 1)).all()
        and data.most_seen > 1
        for data in inputs
    ]
    if any(still) and not all(still):
        labels = [item.label for item, same in zip(panel.variables, still, strict=True) if same]
        warn(
            f"Variable(s) {listing(labels)} never change along the curves, as an id or a code "
            "would, and ids that follow the map pass for a spatial pattern. Unless they are data, "
            "leave them out, as with .drop_vars()."
        )


def _report_heavy_points(panel: Panel, inputs: Sequence[Observations]) -> None:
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
                    f"wide gaps, and so carry {share:.0%} of the weight in integrals. To count all "
                    f"points alike, number them: .assign_coords({axis.name}=range(...))."
                )
                return


def _shared_loss(data: Observations, expanded: ExpandedVariable, at: Ints) -> Floats:
    """Return, `at` some points, the share of variance that is dropped although regions share it."""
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
    """Warn if the basis drops more than noise. For Moran curves, each point counts by itself."""
    size, name = expanded.expansion.size, quote(variable.label)
    if expanded.expansion.functions is None or not size or data.survey.sampled.size < 2:
        return
    variance, kept = expanded.plain.variance, base.retained(expanded)
    if isinstance(basis, Auto):
        least = np.min(expanded.kept_variance[variance > 0] / variance[variance > 0])
        if pointwise and least < 0.8:
            warn(
                f"Variable {name} is too large to hold, so Moran's I is that of its expansion, "
                f"which keeps only {least:.0%} of the variance at some points. Pass basis=None if "
                "memory allows, or take the record in parts."
            )
        return
    remedy = "Use basis='auto', which keeps it, or basis=None."
    if isinstance(basis, LeastSquaresFourier):
        remedy = "Raise n_basis, or use fit(), whose default basis keeps it."
    if size == 1 and alone and pointwise and kept < 1 - 1e-9:
        warn(
            f"The basis leaves variable {name} with one component, so its Moran curve is flat "
            f"whatever the data's own variation. {remedy}"
        )
        return
    if kept > 1 - (1e-9 if pointwise or size == 1 else _MUCH):
        return
    at = spread_out(variance.size, _MOST_LOOKED_AT // data.survey.sampled.size)
    lost = _shared_loss(data, expanded, at)
    overall = np.average(lost, weights=(data.domain.weights * variance)[at] + 1e-300)
    if overall > _MUCH or (pointwise and lost.max() > _MUCH_AT_A_POINT):
        amount = (
            f"{overall:.0%} of it" if overall > _MUCH else f"{lost.max():.0%} of it at some points"
        )
        warn(
            f"The basis keeps {kept:.0%} of the variance of variable {name}, and drops variation "
            f"that regions share and that is therefore not noise: {amount}. {remedy}"
        )
    elif size == 1 and alone and overall > 0.3 * (1 - kept):
        warn(
            f"The basis leaves variable {name} with one component, and so one mode, but drops "
            f"smaller variation that regions share. {remedy}"
        )


def _report_outliers(prepared: Prepared) -> None:
    for item in prepared.variables:
        surveyed = (item.given, item.curves, item.survey, np.flatnonzero(item.domain.support))
        report(prepared.panel, item.variable, prepared.indices, *surveyed)


def _report_analysed(prepared: Prepared, *, pointwise: bool) -> None:
    _report_outliers(prepared)
    inputs = [item.observations() for item in prepared.variables]
    for item, data in zip(prepared.variables, inputs, strict=True):
        report_daily_cycle(item, prepared.options)
        alone = len(inputs) == 1
        _report_losses(
            item.variable, item.basis, data, item.expanded, pointwise=pointwise, alone=alone
        )
    variances = [item.variance * bool(item.expansion.size) for item in prepared.expanded]
    _report_variation(prepared.panel, np.array(variances))
    _report_identifiers(prepared.panel, inputs)
    _report_heavy_points(prepared.panel, inputs)


def check_for_curves(prepared: Prepared) -> None:
    _report_outliers(prepared)
    _report_mostly_filled(prepared)
    for item in prepared.variables:
        report_daily_cycle(item, prepared.options)


def check_for_modes(prepared: Prepared) -> None:
    _report_analysed(prepared, pointwise=False)
    _report_mostly_filled(prepared)


def check_for_points(prepared: Prepared) -> None:
    """Check curves that will get a value at each point, such as Moran's I."""
    _report_analysed(prepared, pointwise=True)
    _report_flat_points(prepared.panel, prepared.variables)


def check_for_regression(prepared: Prepared, variances: Floats) -> None:
    """Check curves that are not expanded. `variances` are integrated, after any scaling."""
    _report_outliers(prepared)
    _report_variation(prepared.panel, variances)
