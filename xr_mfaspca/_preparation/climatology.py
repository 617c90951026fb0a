"""What was removed from each region of a field, kept so that it can be removed at other times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_mfaspca._anomalies import KINDS, Kind
from xr_mfaspca._curves.time_axis import Axis
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import anomalies
from xr_mfaspca._math.anomalies import Subtract, Terms
from xr_mfaspca._math.arrays import Floats, NamedArrays, group_members
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._preparation.anomalies import anomaly_terms
from xr_mfaspca._preparation.fields import Field

_MAX_LEVERAGE = 25  # of a new point, as a multiple of the largest among the fitted points


def _constant(n_points: int) -> Terms:
    return Terms(np.ones((n_points, 1)), np.zeros(n_points, np.intp))


def _as_dates_like(dates: Any, fitted: Any) -> Any:
    """Convert between NumPy's dates and cftime's, which can both hold the standard calendar."""
    if dates.dtype.kind == fitted.dtype.kind:
        return dates
    if fitted.dtype.kind == "M":
        return np.array([date.isoformat() for date in dates], "M8[s]")
    fields = ("year", "month", "day", "hour", "minute", "second")
    return np.array(
        [
            fitted[0].replace(**{name: getattr(date, name) for name in fields})
            for date in dates.astype("M8[s]").tolist()
        ]
    )


def _joined(fitted: Axis, new: Axis) -> Axis:
    """Return the fitted points, the new ones, and the last fitted one, which keeps the span."""
    if new.kind != fitted.kind or (new.dates is None) != (fitted.dates is None):
        raise InputError(
            f"The new values of {new.name!r} are of another kind or calendar ({new.kind}) than the "
            f"fitted ones ({fitted.kind}). Convert them, as with .convert_calendar()."
        )
    values = np.concatenate([fitted.values, new.values + new.origin - fitted.origin])
    dates = None
    if fitted.dates is not None:
        new_dates = _as_dates_like(new.dates, fitted.dates)
        dates = np.concatenate([fitted.dates, new_dates, fitted.dates[-1:]])
    return replace(fitted, values=np.append(values, fitted.values[-1]), dates=dates)


@dataclass(frozen=True)
class Climatology:
    """Each region's fitted mean, cycles and trend."""

    kinds: tuple[Kind, ...]
    removal: Subtract
    offsets: Floats  # the mean of each region's anomalies, which a base period leaves

    def to_arrays(self) -> NamedArrays:
        terms, factors = self.removal.terms, self.removal.factors
        arrays = {
            "kinds": np.isin(KINDS, self.kinds).astype(float),
            "columns": terms.columns,
            "groups": terms.groups.astype(float),
            "coefficients": self.removal.coefficients,
            "offsets": self.offsets,
        }
        return arrays if factors is None else arrays | {"factors": np.nan_to_num(factors)}

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> Climatology:
        terms = Terms(arrays["columns"], arrays["groups"].astype(np.intp))
        factors = arrays.get("factors")
        factors = None if factors is None else np.where(factors > 0, factors, np.nan)
        kinds = tuple(kind for kind, used in zip(KINDS, arrays["kinds"], strict=True) if used)
        return cls(kinds, Subtract(terms, arrays["coefficients"], factors), arrays["offsets"])

    def _terms_at(self, fitted: Axis, new: Axis) -> Terms:
        """Continue the fitted terms to new points.

        Terms on all points together span the same functions as the fitted terms, so a regression
        at the fitted points says how to combine them.
        """
        own, n_fitted, n_new = self.removal.terms, fitted.values.size, new.values.size
        if self.kinds == ("mean",):
            return Terms(own.columns[:1].repeat(n_new, axis=0), np.zeros(n_new, np.intp))
        joint = anomaly_terms(self.kinds, (_joined(fitted, new),))
        columns, groups = np.zeros((n_new, own.shape[1])), np.zeros(n_new, np.intp)
        limit = _MAX_LEVERAGE * np.sum(own.columns**2, axis=1).max()
        cycle = slice(-1 if "trend" in self.kinds else None)  # a trend may be carried any distance
        for group, members in group_members(joint.groups[n_fitted:-1]):
            known = np.flatnonzero(joint.groups[:n_fitted] == group)
            mixture = np.linalg.lstsq(joint.columns[known], own.columns[known])[0]
            columns[members] = joint.columns[n_fitted + members] @ mixture
            continues = (
                np.unique(own.groups[known]).size == 1
                and np.allclose(joint.columns[known] @ mixture, own.columns[known])
                and np.sum(columns[members, cycle] ** 2, axis=1).max() <= limit
            )
            if not continues:
                raise InputError(
                    "The fitted climatology does not cover all the new times: they have other "
                    "months, times of day or steps than the fitted data. Select the same seasons "
                    "and hours, and use the same step, as with .resample()."
                )
            groups[members] = own.groups[known[0]]
        return Terms(columns, groups)

    def removed_from(self, curves: Curves, fitted: Axis, new: Axis) -> Curves:
        """Return the anomalies of the fitted regions, in the same order, at the points of `new`."""
        terms, factors = self._terms_at(fitted, new), self.removal.factors
        used = slice(terms.shape[0])  # the new points may lack the last groups
        curves = curves.edited(Subtract(terms, self.removal.coefficients[:, used], factors))
        return curves.edited(Subtract(_constant(curves.shape[1]), self.offsets[:, None, None]))


def centred_in_time(field: Field) -> tuple[Curves, Floats, Climatology]:
    """Return the anomalies about their own mean, the survey's sample of them, and the climatology.

    Only anomalies from a base period have a mean that is still to be removed.
    """
    variable, curves = field.prepared.variables[0], field.curves
    survey = variable.survey
    offsets: Floats = np.zeros(curves.shape[0])
    wanted = field.prepared.options.anomalies
    assert wanted is not None
    assert variable.source.model is not None
    if not variable.source.model.base.all():
        curves = anomalies.fit(curves, _constant(curves.shape[1])).curves
        offsets = anomalies.subtraction_in(curves).coefficients[:, 0, 0]
    removal = anomalies.subtraction_in(variable.source.curves)
    sample = survey.sample - offsets[survey.sampled, None]
    return curves, sample, Climatology(wanted.kinds, removal, offsets)
