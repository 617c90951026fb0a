"""Removing each curve's own terms, fitted together with the mean curve that all regions share.

The model is y_i(t) = μ(t) + X(t) a_i, and the anomalies are y_i - X a_i. Without μ, a station
that opens late in a warming record would have a warmer mean, and so cooler anomalies, than its
neighbours. μ is orthogonal to X, so it has no effect on a curve without gaps.

One pass gathers Xᵀy_i, the sums of y at each point, and the masks. Fitting μ needs nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, NamedArrays, as_slice
from xr_mfaspca._math.masks import Masks, packed_gaps
from xr_mfaspca._math.mean_curve import Equations
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Arrays, Part, Scan, Tile
from xr_mfaspca._math.terms import Terms, undetermined


@dataclass(frozen=True)
class AnomalyModel:
    """All that is needed to take the same anomalies of new curves."""

    terms: Terms
    mean: Floats  # μ; in standard deviations with `standardize`
    base: Bools  # the points of the base period, or all points
    fitted: Bools  # the points of `base` at which some region was observed, so that μ is known
    standardize: bool = False

    def to_arrays(self) -> NamedArrays:
        return {
            "anomalies": self.terms.columns,
            "anomaly_groups": self.terms.groups.astype(float),
            "anomaly_mean": self.mean,
            "anomaly_base": self.base.astype(float),
            "anomaly_fitted": self.fitted.astype(float),
            "anomaly_flags": np.array([self.terms.trend, self.standardize], float),
        }

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> AnomalyModel | None:
        if "anomalies" not in arrays:
            return None
        columns = arrays["anomalies"]
        if "anomaly_mean" not in arrays:  # format 2 fitted each curve alone, as if μ were 0
            zeros = np.zeros(len(columns))
            return cls(Terms(columns, zeros.astype(np.intp)), zeros, zeros == 0, zeros == 0)
        trend, standardize = map(bool, arrays["anomaly_flags"])
        return cls(
            Terms(columns, arrays["anomaly_groups"].astype(np.intp), trend),
            arrays["anomaly_mean"],
            arrays["anomaly_base"] > 0,
            arrays["anomaly_fitted"] > 0,
            standardize,
        )


class Removal(NamedTuple):
    """The anomalies of some curves. The arrays are per region."""

    model: AnomalyModel
    curves: Curves
    size: float  # the largest magnitude in the curves as given
    rounding_size: float  # the same in the units of the anomalies, which bounds their round-off
    in_base: Ints  # the number of values that the terms were fitted on
    undetermined: Bools  # the base period does not fix all the terms, so values became gaps
    constant: Bools  # no standard deviation to divide by, so all values became gaps
    has_values: Bools  # some anomalies are left


@dataclass(frozen=True)
class _Gather(Scan):
    terms: Terms
    fitted: Bools

    @property
    def width(self) -> int:
        return self.terms.shape[0] * self.terms.shape[1]

    @np.errstate(over="ignore", invalid="ignore")  # the survey reports such values
    def __call__(self, tile: Tile) -> Part:
        points, values = as_slice(tile.points), tile.values.astype(float)
        sums, missing, kept = values.sum(axis=0), np.zeros(len(values), np.intp), []
        if np.isnan(sums).any():
            gaps = np.isnan(tile.values)
            np.copyto(values, 0, where=gaps)
            sums, missing = values.sum(axis=0), np.count_nonzero(gaps, axis=1)
            kept = packed_gaps(tile, gaps, missing)
        products = self.terms.products(values, points, times=self.fitted[points].astype(float))
        size = np.fmax(np.fmax.reduce(tile.values, None), -1.0 * np.fmin.reduce(tile.values, None))
        by_point = {"sums": sums, "size": np.full(sums.size, size)}
        return Part({"products": products, "missing": missing}, by_point, kept)

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, first: Arrays, second: Arrays) -> Arrays:
        size = np.fmax(first["size"], second["size"])
        return {"sums": first["sums"] + second["sums"], "size": size}


@dataclass(frozen=True)
class _Sums(Scan):
    fitted: Bools

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, tile: Tile) -> Part:
        values = np.where(np.isnan(tile.values) | ~self.fitted[tile.points], 0, tile.values)
        return Part({"squares": np.einsum("it,it->i", values, values)}, {"sums": values.sum(0)})


@dataclass(frozen=True)
class _Subtract:
    terms: Terms
    coefficients: Floats
    factors: Floats | None = None  # per region and group: 1 / standard deviation, or NaN for gaps

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, tile: Tile) -> Floats:
        by_column = tile.values.strides[0] < tile.values.strides[1]  # keep the order in memory
        values = self.terms.evaluate(
            self.coefficients[tile.rows], as_slice(tile.points), by_column=by_column
        )
        np.subtract(tile.values, values, out=values)
        if self.factors is not None:
            values *= self.factors[tile.rows][:, self.terms.groups[tile.points]]
        return values


def _unknown(model: AnomalyModel, masks: Masks) -> Bools:
    """Say, per region and group, whether the base period leaves the terms undetermined."""
    if model.base.all():
        return np.zeros((masks.of_region.size, model.terms.shape[0]), bool)
    found = masks.each(
        lambda _, observed: undetermined(
            model.terms, observed * model.fitted, observed * ~model.base
        ),
        np.ones(masks.n_points, bool),
    )
    return np.concatenate(list(found))[masks.of_region]


@np.errstate(over="ignore", invalid="ignore")  # the survey reports such values
def _removal(curves: Curves, model: AnomalyModel, *, learn: bool) -> Removal:
    terms, (by_row, by_point, kept) = model.terms, curves.scan(_Gather(model.terms, model.fitted))
    masks = Masks.gathered(kept, by_row["missing"], curves.shape[1])
    del kept
    counts, of_region = masks.counts.astype(float), masks.of_region
    if learn:
        seen = masks.by_point(lambda part, observed: counts[part] @ observed, model.base)
        model = replace(model, fitted=seen > 0)
    size = rounding_size = float(np.nan_to_num(by_point["size"]).max())
    learn = learn and size < 1e100
    equations = Equations(terms, masks, model.fitted)
    fits = equations.own_fits(np.nan_to_num(by_row["products"], posinf=0, neginf=0))
    in_base, mean = equations.sizes[of_region], model.mean
    deviations, constant = np.ones(len(fits)), np.zeros(len(fits), bool)

    if model.standardize and size < 1e100:
        # Regions may differ vastly in size, so μ is fitted to the curves once standardized.
        squares = curves.edited(_Subtract(terms, fits)).scan(_Sums(model.fitted)).by_row["squares"]
        levels = np.sqrt(np.abs(np.sum(fits * by_row["products"], axis=(1, 2))))
        varies = np.sqrt(squares) > max(curves.precision, 1e-12) * levels
        deviations = np.sqrt(np.where(varies, squares, np.nan) / np.maximum(in_base, 1))
        constant = ~varies & (in_base > 0)
        if varies.any():
            rounding_size = float(np.median(np.hypot(1, levels[varies] / np.sqrt(squares[varies]))))
        if learn:
            scaled = _Subtract(terms, fits, np.ones(fits.shape[:2]) / deviations[:, None])
            sums = curves.edited(scaled).scan(_Sums(model.fitted)).by_point["sums"]
            counts = np.bincount(of_region, varies, counts.size).astype(float)
            mean = equations.solve_standardized(sums, counts)
        deviations *= equations.spread_ratios(mean)[of_region]
    elif learn:
        sums = (by_point["sums"] - equations.summed(fits)) * model.fitted
        mean = equations.solve(sums, counts, 1e-15 * size, mean)

    if masks.counts[2:].any():
        shares = equations.fits_of(mean)[of_region]
        fits -= shares * np.nan_to_num(deviations)[:, None, None]
    unknown = _unknown(model, masks)
    emptied = constant | unknown.all(axis=1) | (in_base == 0)
    factors = None
    if model.standardize or unknown.any():
        factors = np.where(unknown, np.nan, 1 / deviations[:, None])
    return Removal(
        replace(model, mean=mean),
        curves.edited(_Subtract(terms, fits, factors)),
        size,
        rounding_size,
        in_base.astype(np.intp),
        np.asarray(unknown.any(axis=1)),
        constant,
        ~emptied,
    )


def fit(
    curves: Curves, terms: Terms, base: Bools | None = None, *, standardize: bool = False
) -> Removal:
    """Learn μ, and take the anomalies. That is one pass, or three with `standardize`."""
    base = np.ones(curves.shape[1], bool) if base is None else base
    model = AnomalyModel(terms, np.zeros(base.size), base, base, standardize)
    return _removal(curves, model, learn=True)


def apply(curves: Curves, model: AnomalyModel) -> Removal:
    """Take the anomalies of new curves, against the μ that was learnt."""
    return _removal(curves, model, learn=False)
