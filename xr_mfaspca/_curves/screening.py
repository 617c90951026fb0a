"""The first pass over the values, and what to tell the user about them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xr_mfaspca._conventions.names import text
from xr_mfaspca._curves.panel import Panel, Variable
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Bools, Ints
from xr_mfaspca._math.curves import Survey
from xr_mfaspca._math.expansion import Expanded
from xr_mfaspca._regions.regions import Regions

_FILL_VALUES = (1e20, 9.969209968386869e36)  # CMIP's and netCDF's
_DOMINANT = 0.95


def _check_values(label: str, survey: Survey, regions: Regions, positions: Ints) -> None:
    if survey.infinite.any():
        raise InputError(
            f"Variable {label} has infinite values in region(s) "
            f"{regions.describe(positions[survey.infinite])}. They often come from the log of 0; "
            "make them gaps with .where(np.isfinite(data))."
        )
    if not survey.points_seen.any():
        raise InputError(f"Variable {label} has no values: all are missing (NaN). Leave it out.")
    if any(abs(survey.magnitude / fill - 1) < 1e-7 for fill in _FILL_VALUES):
        raise InputError(
            f"Variable {label} holds {survey.magnitude:g}, a common code for missing values. "
            "Mask it with .where(abs(data) < 1e19)."
        )
    if survey.magnitude and not 1e-100 < survey.magnitude < 1e100:
        raise InputError(
            f"Variable {label} has values around {survey.magnitude:g}, whose squares do not fit "
            "in floating point. Rescale it."
        )


def regions_with_data(
    variables: Sequence[Variable], surveys: Sequence[Survey], regions: Regions, positions: Ints
) -> Bools:
    """Check the values, and say which regions have any. Those must have every variable."""
    for variable, survey in zip(variables, surveys, strict=True):
        _check_values(quote(variable.label), survey, regions, positions)
    used = np.logical_or.reduce([survey.points_seen > 0 for survey in surveys])
    for variable, survey in zip(variables, surveys, strict=True):
        absent = used & (survey.points_seen == 0)
        if absent.any():
            raise InputError(
                f"Variable {quote(variable.label)} is wholly missing in region(s) "
                f"{regions.describe(positions[absent])}, which have other variables. Drop the "
                "variable, or drop or mask those regions in all variables."
            )
    return used


def refuse_gaps(
    variable: Variable, gappy: Bools, regions: Regions, positions: Ints, cause: str
) -> None:
    if gappy.any():
        raise InputError(
            f"Variable {quote(variable.label)} has gaps (NaN) in region(s) "
            f"{regions.describe(positions[gappy])}. {cause}"
        )


def _point_labels(panel: Panel, variable: Variable, points: Ints) -> str:
    at = np.unravel_index(points[:8], [axis.values.size for axis in variable.axes])
    columns = [
        panel.data.get_index(axis.name)[axis.order[index]]
        for axis, index in zip(variable.axes, at, strict=True)
    ]
    labels = columns[0] if len(columns) == 1 else map(text, zip(*columns, strict=True))
    return f"{', '.join(variable.dims)} = {listing(labels, total=points.size)}"


def report_variation(panel: Panel, expanded: Sequence[Expanded], flat: Sequence[Bools]) -> None:
    """Warn of variables that add nothing, or that drown out the others."""
    variances = np.array([item.variance * bool(item.expansion.size) for item in expanded])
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
    level = [
        f"{quote(variable.label)} at {_point_labels(panel, variable, np.flatnonzero(points))}"
        for variable, points, variance in zip(panel.variables, flat, variances, strict=True)
        if variance and points.any()
    ]
    if level:
        warn(
            f"All regions are equal (constant) in {'; '.join(level[:4])}"
            f"{' and more' if level[4:] else ''}. Such points contribute nothing, and their own "
            "Moran's I is NaN."
        )
    share = variances.max() / variances.sum()
    if np.count_nonzero(variances) > 1 and share > _DOMINANT:
        warn(
            f"Variable {quote(labels[variances.argmax()])} holds {share:.1%} of the variance, so "
            "the others hardly count. Pass scale=True to weight all variables equally."
        )
