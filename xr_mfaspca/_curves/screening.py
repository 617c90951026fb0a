"""Refusing values that no analysis can use: infinite, absent, or codes for missing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xr_mfaspca._conventions.missing import is_fill_value
from xr_mfaspca._curves.panel import Variable
from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._math.arrays import Bools, Ints
from xr_mfaspca._math.passes.survey import Survey
from xr_mfaspca._regions.regions import Regions


def _check_values(label: str, survey: Survey, regions: Regions, indices: Ints) -> None:
    if survey.infinite.any():
        raise InputError(
            f"Variable {label} has infinite values in region(s) "
            f"{regions.describe(indices[survey.infinite])}. They often come from the log of 0; "
            "make them gaps with .where(np.isfinite(data))."
        )
    if not survey.points_seen.any():
        raise InputError(f"Variable {label} has no values: all are missing (NaN). Leave it out.")
    size = max(survey.magnitude, survey.given_size)
    if is_fill_value(size):
        raise InputError(
            f"Variable {label} holds {size:g}, a common code for missing values. "
            "Mask it with .where(abs(data) < 1e19)."
        )
    if survey.magnitude and not 1e-100 < survey.magnitude < 1e100:
        raise InputError(
            f"Variable {label} has values around {survey.magnitude:g}, whose squares do not fit "
            "in floating point. Rescale it."
        )


def regions_with_data(
    variables: Sequence[Variable], surveys: Sequence[Survey], regions: Regions, indices: Ints
) -> Bools:
    """Check the values, and say which regions have data. Each such region needs every variable."""
    for variable, survey in zip(variables, surveys, strict=True):
        _check_values(quote(variable.label), survey, regions, indices)
    used = np.logical_or.reduce([survey.points_seen > 0 for survey in surveys])
    for variable, survey in zip(variables, surveys, strict=True):
        absent = used & (survey.points_seen == 0)
        if absent.any():
            raise InputError(
                f"Variable {quote(variable.label)} is wholly missing in region(s) "
                f"{regions.describe(indices[absent])}, which have other variables. Drop the "
                "variable, or drop or mask those regions in all variables."
            )
    return used


def refuse_gaps(
    variable: Variable, gappy: Bools, regions: Regions, indices: Ints, cause: str
) -> None:
    if gappy.any():
        raise InputError(
            f"Variable {quote(variable.label)} has gaps (NaN) in region(s) "
            f"{regions.describe(indices[gappy])}. {cause}"
        )
