"""`couple`: the modes that two fields share, by maximum covariance analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._curves.dims import Dim, Dims
from xr_mfaspca._curves.timeline import too_little_overlap_error
from xr_mfaspca._errors import InputTypeError, each_warning_once
from xr_mfaspca._math.arrays import Floats, Ints, among_gaps, leading_signs
from xr_mfaspca._math.eofs import leading_modes
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.phases import CouplingStatistic, RandomPhases
from xr_mfaspca._math.series import MIN_OVERLAP, LaggedCorrelations, centre, standardise
from xr_mfaspca._preparation import series
from xr_mfaspca._preparation.fields import FieldOptions
from xr_mfaspca._preparation.series import SteppedField
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder

_LEADING_MODES = 30  # of each field, among which the shared ones are sought
_LEVEL = 0.05  # at which a mode is reported as shared
_NAMES = ("the first field", "the second field")


def _options_for(other: Data, options: FieldOptions) -> FieldOptions:
    """Keep `region=` and `t=` for the second field, if it has those dimensions too."""

    def if_present(given: Dim) -> Dim:
        names = [given] if isinstance(given, str) else given or []
        return given if all(name in other.dims or name in other.coords for name in names) else None

    dims = options.curves.dims
    own = Dims(if_present(dims.region), None, if_present(dims.t))
    return replace(options, curves=replace(options.curves, dims=own))


def _prepare_both(
    first: Data, second: Data, lag: int, options: FieldOptions
) -> tuple[list[SteppedField], list[Ints]]:
    """Return the two fields, and for each its steps that have a partner in the other."""
    each_options = [options, _options_for(second, options)]
    panels = [
        builder.panel_for_result(data, own.curves)
        for data, own in zip((first, second), each_options, strict=True)
    ]
    lines = [series.timeline_of(panel, name) for panel, name in zip(panels, _NAMES, strict=True)]
    steps = [lines[0].steps, lines[0].steps_of(lines[1]) - lag]
    if (shared := np.intersect1d(steps[0], steps[1])).size < MIN_OVERLAP:
        raise too_little_overlap_error(lines[0], lines[1], shared.size)
    fields = [
        SteppedField.from_panel(panel, own, "couple", np.isin(at, shared))
        for panel, own, at in zip(panels, each_options, steps, strict=True)
    ]
    one, two = (each.timeline for each in fields)
    # A field that was cut starts later on the line of `steps`.
    starts = [
        at[np.abs(line.times - own.times[0]).argmin()]
        for at, line, own in zip(steps, lines, (one, two), strict=True)
    ]
    observed = [
        start + each.timeline.steps[each.field.points]
        for start, each in zip(starts, fields, strict=True)
    ]
    if (shared := np.intersect1d(observed[0], observed[1])).size < MIN_OVERLAP:
        raise too_little_overlap_error(lines[0], lines[1], shared.size)
    return fields, [shared - start for start in starts]


def _leading_series(stepped: SteppedField, steps: Ints, count: int) -> Floats:
    """Return the series of a field's leading classical modes, each with its mode's variance."""
    values = centre(stepped.values[:, steps])
    if not np.nansum(values**2):
        raise series.no_variation_error("one of the fields", stepped.anomalies)
    seen = ~np.isnan(values).all(axis=1)
    shares = stepped.field.shares[seen] / stepped.field.shares[seen].sum()
    curves, has_gaps = Curves.from_matrix(values[seen]), bool(np.isnan(values[seen]).any())
    modes = leading_modes(curves, shares, None, count, has_gaps=has_gaps)[0]
    return centre((modes.series * np.sqrt(modes.eigenvalues)).T)


def _regress_on(stepped: SteppedField, steps: Ints, pcs: Floats) -> tuple[Floats, Floats]:
    """Return the slope of each region on each series, and the share of variance in each."""
    values = centre(stepped.values[:, steps])
    correlations = LaggedCorrelations(values, np.ones(steps.size, bool), 0)
    correlation, slope = np.concatenate([correlations.fit(pc) for pc in pcs], axis=1)
    variances = stepped.field.shares * np.nansum(values**2, axis=1)
    flat = (variances == 0) & (correlations.pairs[0] >= MIN_OVERLAP)
    return np.where(flat, 0, slope), np.nan_to_num(correlation) ** 2 @ variances / variances.sum()


def _name_of(stepped: SteppedField) -> str:
    variable = stepped.field.prepared.panel.variables[0]
    return label_text(variable.attrs.get("long_name") or variable.label).removesuffix(", anomaly")


@each_warning_once()
def couple(
    first: Data, second: Data, n_modes: int, lag: int, options: FieldOptions, plan: Plan
) -> tuple[xr.Dataset, xr.Dataset]:
    if not isinstance(second, xr.DataArray | xr.Dataset) or len(second.dims) < 2:
        raise InputTypeError(
            "couple takes a second field: a DataArray or Dataset with regions and times. For one "
            "series in time, use regress()."
        )
    fields, steps = _prepare_both(first, second, lag, options)
    series.warn_of_common_terms(
        fields[0].sample, fields[1].sample, fields[0].anomalies, "The two fields"
    )
    leading = [
        _leading_series(each, own, max(_LEADING_MODES, n_modes))
        for each, own in zip(fields, steps, strict=True)
    ]
    left, singular, right = np.linalg.svd(leading[0] @ leading[1].T, full_matrices=False)
    count = min(n_modes, max(1, int(np.sum(singular > 1e-8 * singular[0]))))
    pcs = [standardise(left.T[:count] @ leading[0]), standardise(right[:count] @ leading[1])]
    fits = list(map(_regress_on, fields, steps, pcs))
    signs = leading_signs(fits[0][0])[:, None]
    by_mode = {
        "covariance_share": singular[:count] ** 2 / (singular @ singular),
        "correlation": np.mean(pcs[0] * pcs[1], axis=1),
    }
    if plan.permutations:
        shared = steps[0] - steps[0][0]
        fixed, drawn = (among_gaps(rows, shared, shared[-1] + 1) for rows in leading)
        for rows, name in zip((fixed, drawn), _NAMES, strict=True):
            series.warn_of_few_phases(rows, name)
        line, anomalies = fields[1].timeline, fields[1].anomalies
        calendar = series.calendar_of(
            line, line.steps - steps[1][0], ~np.isnan(drawn[0]), anomalies
        )
        found = engine.run(CouplingStatistic(fixed, drawn, count, calendar), plan).pvalues(
            "greater"
        )
        series.warn_of_doubtful_finding(fixed, drawn, calendar, found[0], _LEVEL)
        by_mode["pvalue"] = np.maximum.accumulate(found)  # a mode counts only after those before it

    def build(own: int) -> xr.Dataset:
        stepped, (slopes, shares) = fields[own], fits[own]
        result = ResultBuilder.from_data("couple", stepped.field.prepared)
        result.add_coordinate("mode", np.arange(1, count + 1, dtype=np.int32))
        result.add_by_region("pattern", (signs * slopes).T, "mode")
        units = result.layout.variables[0].attrs.get("units")
        result.arrays["pattern"].attrs |= {"units": units} if units else {}
        for name, rows in (("pc", pcs[own]), ("other_pc", pcs[1 - own])):
            spread = among_gaps(signs * rows, steps[own], stepped.timeline.size)
            result.add_by_point(name, spread[:, stepped.timeline.steps], "mode")
        for name, values in (by_mode | {"variance_share": shares}).items():
            result.add(name, values.copy(), "mode")
        return result.build(
            replace(plan, null=RandomPhases),
            other_name=_name_of(fields[1 - own]),
            other_lag=-lag if own else lag,
            **stepped.step_settings,
        )

    return build(0), build(1)
