"""Anomalies: each curve minus its own fitted terms, such as a seasonal cycle or a trend.

The model for region i is

    yᵢ(t) = μ(t) + X(t) aᵢ

and its anomalies are yᵢ − X aᵢ. X holds the terms, and μ is a mean curve that all regions share.
Without μ, a station that opens late in a warming record would have a warmer mean, and so cooler
anomalies, than its neighbours. μ is orthogonal to X, so it has no effect on a curve without gaps.

One pass gathers Xᵀyᵢ, the sums of y at each point, and the masks of the gaps. Eliminating the aᵢ
leaves equations for μ that depend on the masks alone, and conjugate gradients solve those without
another pass. `fit` and `apply`, at the end of the file, are the entry points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import (
    Bools,
    Floats,
    Ints,
    NamedArrays,
    as_slice,
    blocks,
    group_members,
    quotient,
)
from xr_mfaspca._math.gaps import Masks, packed_gaps
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile

_MAX_DENSE_COEFFICIENTS = 32  # up to here, one matrix product is quicker than one per group
_MAX_MAGNITUDE = 1e100  # μ is not estimated from larger values, whose squares could overflow
_RANK_TOLERANCE = 1e-12  # eigenvalues below this share of the largest are round-off
_MAX_GRADIENT_STEPS = 1000
_MAX_STANDARDIZING_ROUNDS = 12  # each cuts the error of the deviations about fourfold or more


@dataclass(frozen=True)
class Terms:
    """The design matrix X of the terms that are fitted to each curve.

    Each group of points, such as a calendar month or a time of day, has its own coefficients.
    With `trend`, the last column has one coefficient for all groups. Arrays of coefficients are
    rows by groups by columns. Holding the groups apart keeps a daily cycle that changes through
    the year, with over 200 coefficients, about as cheap as a single group.
    """

    columns: Floats  # points by columns; within each group orthonormal or zero, except a trend
    groups: Ints  # per point, counted from 0
    trend: bool = False

    @classmethod
    def from_columns(cls, columns: Floats, groups: Ints, trend: Floats | None = None) -> Terms:
        """Make `columns` orthonormal within each group, and add one `trend` for all groups."""
        groups = np.unique(groups, return_inverse=True)[1]
        plain = np.zeros(columns.shape)
        for group in range(groups.max() + 1):
            left, singular, _ = np.linalg.svd(columns[groups == group], full_matrices=False)
            kept = left[:, singular > 1e-9 * singular[0]]
            plain[groups == group, : kept.shape[1]] = kept
        if trend is None:
            return cls(plain, groups)
        centred = trend - trend.mean()
        return cls(np.column_stack([plain, centred / np.linalg.norm(centred)]), groups, True)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.groups.max()) + 1, self.columns.shape[1]

    @property
    def group_columns(self) -> slice:
        """The columns that have a coefficient per group: all except the trend."""
        return slice(self.shape[1] - 1 if self.trend else self.shape[1])

    def _design_matrix(self, columns: Floats, points: Ints | slice) -> Floats:
        """Return the full design matrix, in which each group has its own columns."""
        if self.shape[0] == 1:
            return columns
        matrix = np.zeros((len(columns), self.shape[0], columns.shape[1]))
        matrix[np.arange(len(columns)), self.groups[points]] = columns
        return matrix.reshape(len(columns), -1)

    def _is_dense(self, width: int) -> bool:
        return self.shape[0] == 1 or self.shape[0] * width <= _MAX_DENSE_COEFFICIENTS

    def _sums(self, values: Floats, columns: Floats, points: Ints | slice) -> Floats:
        """Return the products of each row of `values` with `columns`, summed within each group."""
        shape = (len(values), self.shape[0], columns.shape[1])
        if self._is_dense(columns.shape[1]):
            return (values @ self._design_matrix(columns, points)).reshape(shape)
        sums = np.zeros(shape)
        for group, members in group_members(self.groups[points]):
            sums[:, group] = values[:, members] @ columns[members]
        return sums

    def products(
        self, values: Floats, points: Ints | slice = slice(None), *, times: Floats | None = None
    ) -> Floats:
        """Return Xᵀy for each row y of `values`, or of `values * times`."""
        columns = self.columns[points]
        return self._sums(values, columns if times is None else columns * times[:, None], points)

    def evaluate(
        self, coefficients: Floats, points: Ints | slice = slice(None), *, by_column: bool = False
    ) -> Floats:
        """Return Xa for each row a. With `by_column`, the result is in Fortran order."""
        columns = self.columns[points]
        if self._is_dense(columns.shape[1]):
            matrix = self._design_matrix(columns, points)
            flat = coefficients.reshape(len(coefficients), -1)
            return (matrix @ flat.T).T if by_column else flat @ matrix.T
        values = np.empty((len(columns), len(coefficients)))
        for group, members in group_members(self.groups[points]):
            values[members] = columns[members] @ coefficients[:, group].T
        return values.T

    def sum_of_fits(self, coefficients: Floats, observed: Floats) -> Floats:
        """Return the sum of Xa over the rows, each at the points where it is `observed`."""
        flat = coefficients.reshape(len(coefficients), -1)
        if self._is_dense(self.shape[1]):
            matrix = self._design_matrix(self.columns, slice(None))
            return np.einsum("kt,tk->t", flat.T @ observed, matrix)
        return np.einsum("it,it->t", self.evaluate(coefficients), observed)

    @cached_property
    def _column_products(self) -> Floats:
        return (self.columns[:, :, None] * self.columns[:, None, :]).reshape(len(self.columns), -1)

    def grams(self, observed: Floats) -> Floats:
        """Return XᵀX per row and group, over the points where the row of `observed` is 1."""
        sums = self._sums(observed, self._column_products, slice(None))
        return sums.reshape(len(observed), *self.shape, self.shape[1])


@dataclass(frozen=True)
class Solver:
    """Solves the normal equations of `Terms`, for each of several sets of observed points."""

    inverses: Floats  # sets by groups by columns by columns, with zeros for the trend
    # The trend, less its fit by the other columns, scaled to length 1. Zero if nothing is left.
    trends: Floats | None

    @classmethod
    def from_grams(cls, terms: Terms, grams: Floats) -> Solver:
        """Invert XᵀX within each group, and eliminate the groups' columns from the trend."""
        own = terms.group_columns
        inverses = np.zeros(grams.shape)
        if own.stop == 1:
            np.divide(1, grams[..., :1, :1], inverses[..., :1, :1], where=grams[..., :1, :1] > 0)
        else:
            inverses[..., own, own] = np.linalg.pinv(
                grams[..., own, own], _RANK_TOLERANCE, hermitian=True
            )
        if not terms.trend:
            return cls(inverses, None)
        trends = -np.einsum("pgjk,pgk->pgj", inverses, grams[..., -1])
        trends[..., -1] = 1
        left, whole = np.einsum("pgj,pgj->p", trends, grams[..., -1]), grams[..., -1, -1].sum(1)
        length = np.sqrt(np.where(left > _RANK_TOLERANCE * whole, left, np.inf))
        return cls(inverses, trends / length[:, None, None])

    def solve(self, products: Floats, sets: Ints | slice = slice(None)) -> Floats:
        """Return the coefficients of rows with these `products`, observed on these `sets`."""
        found: Floats = np.einsum("...jk,...k->...j", self.inverses[sets], products)
        if self.trends is not None:
            trends = self.trends[sets]
            found += trends * (trends * products).sum(axis=(1, 2), keepdims=True)
        return found

    def ranks(self, grams: Floats) -> Floats:
        """Return how many coefficients each set determines."""
        ranks = np.einsum("pgjk,pgjk->p", self.inverses, grams).round()
        return ranks if self.trends is None else ranks + self.trends.any(axis=(1, 2))


def _is_undetermined(terms: Terms, fitted: Floats, elsewhere: Floats) -> Bools:
    """Say, per row and group, whether a fit on some points cannot be carried to other points.

    The limit is a prediction error `elsewhere` with, on average, twice the variance of a single
    value. A trend may be carried any distance, provided that it could be fitted at all.
    """
    own = terms.group_columns
    grams = terms.grams(fitted)
    sizes, directions = np.linalg.eigh(grams[..., own, own])
    spans = np.sum(directions * (terms.grams(elsewhere)[..., own, own] @ directions), axis=-2)
    counts = Terms(np.ones((terms.groups.size, 1)), terms.groups).products(elsewhere)[..., 0]
    unknown: Bools = np.sum(spans / np.maximum(sizes, _RANK_TOLERANCE), axis=-1) > 2 * counts
    trends = Solver.from_grams(terms, grams).trends if terms.trend else None
    if trends is not None:
        unknown |= ~np.asarray(trends.any(axis=(1, 2)))[:, None] & (counts > 0)
    return unknown


@dataclass(frozen=True)
class Equations:
    """The normal equations of the model, for regions with the given masks."""

    terms: Terms
    masks: Masks
    fitted: Bools  # the points that take part

    @cached_property
    def _solver_and_ranks(self) -> tuple[Solver, Floats]:
        def solve_block(_: slice, observed: Floats) -> tuple[Solver, Floats]:
            grams = self.terms.grams(observed)
            solver = Solver.from_grams(self.terms, grams)
            return solver, solver.ranks(grams)

        solvers, ranks = zip(*self.masks.each(solve_block, self.fitted), strict=True)
        trends = np.concatenate([each.trends for each in solvers]) if self.terms.trend else None
        inverses = np.concatenate([each.inverses for each in solvers])
        return Solver(inverses, trends), np.concatenate(ranks)

    @cached_property
    def sizes(self) -> Floats:
        """The number of observed points in each mask."""
        return self.masks.by_mask(lambda _, observed: observed.sum(axis=1), self.fitted)

    def separate_fits(self, products: Floats) -> Floats:
        """Return the coefficients of each region's curve, fitted alone."""
        solver, sets = self._solver_and_ranks[0], self.masks.of_region
        parts = blocks(sets.size, 2**22 / solver.inverses[0].size)
        return np.concatenate([solver.solve(products[part], sets[part]) for part in parts])

    def fits_per_mask(self, curve: Floats) -> Floats:
        """Return the coefficients of one curve, fitted on each mask."""
        products = self.masks.by_mask(
            lambda _, observed: self.terms.products(observed, times=curve), self.fitted
        )
        return self._solver_and_ranks[0].solve(products)

    def sum_of_fits(self, coefficients: Floats) -> Floats:
        """Return the sum of Xa over the regions observed at each point."""
        by_mask = np.zeros((len(self.masks.gaps), *self.terms.shape))
        np.add.at(by_mask, self.masks.of_region, coefficients)
        return self.masks.by_point(
            lambda part, observed: self.terms.sum_of_fits(by_mask[part], observed), self.fitted
        )

    def solve(self, sums: Floats, counts: Floats, noise: float, start: Floats) -> Floats:
        """Return the μ whose residuals from X, summed over `counts` of each mask, are `sums`.

        `noise` is the round-off in one value. Where no regions link two parts of the record, so
        that many μ fit equally well, conjugate gradients give the one nearest to `start`.
        """
        solver = self._solver_and_ranks[0]
        seen = self.masks.by_point(lambda part, observed: counts[part] @ observed, self.fitted)
        pools = _pool_points(seen, counts[self.sizes > 0].sum())
        pooled = np.bincount(pools, seen)
        inverse = quotient(1, pooled)

        def residuals(values: Floats) -> Floats:
            def fits(part: slice, observed: Floats) -> Floats:
                found = solver.solve(self.terms.products(observed, times=values[pools]), part)
                return self.terms.sum_of_fits(found * counts[part, None, None], observed)

            return pooled * values - np.bincount(pools, self.masks.by_point(fits, self.fitted))

        mean: Floats = np.bincount(pools, seen * start).astype(float) * inverse
        left: Floats = np.bincount(pools, sums).astype(float)
        enough = max(1e-27 * (left**2 @ inverse), noise**2 * seen.sum())
        left = left - residuals(mean) if start.any() else left
        # Conjugate gradients, preconditioned with `inverse`. `left` is the residual.
        direction, size = left * inverse, left**2 @ inverse
        best, least = mean, size
        for _ in range(_MAX_GRADIENT_STEPS):
            if size <= enough or size > 1e6 * least:  # converged, or round-off has begun to grow
                break
            change = residuals(direction)
            curvature = direction @ change
            if curvature <= 1e-12 * (direction**2 @ pooled):
                break  # the terms explain this direction in every region
            step = size / curvature
            mean = mean + step * direction
            left = left - step * change
            previous, size = size, left**2 @ inverse
            direction = left * inverse + size / previous * direction
            if size < least:
                best, least = mean, size
        # Remove the part of μ that the terms can explain, so that μ is orthogonal to X.
        mean = best[pools] * self.fitted
        whole = solver.solve(self.terms.products(mean[None]), slice(1))
        return (mean - self.terms.evaluate(whole)[0]) * self.fitted

    def solve_standardized(self, sums: Floats, counts: Floats) -> Floats:
        """Return μ for curves that were each divided by the deviation of their observed values.

        The divisors of full records depend on μ, so the two are updated in turn.
        """
        mean: Floats = np.zeros(sums.size)
        ratios = self.spread_ratios(mean)
        for _ in range(_MAX_STANDARDIZING_ROUNDS):
            mean = self.solve(sums, counts * ratios, 1e-13, mean)
            previous, ratios = ratios, self.spread_ratios(mean)
            if np.abs(ratios / previous - 1).max() < 1e-9:
                break
        return mean

    def spread_ratios(self, mean: Floats) -> Floats:
        """Return, per mask, a full record's standard deviation over that of the observed points.

        A short record varies less: it covers less of μ, such as a shared trend, and fitting its
        terms removes more of its variance.
        """
        fits, ranks = self.fits_per_mask(mean), self._solver_and_ranks[1]

        def squares(part: slice, observed: Floats) -> Floats:
            return np.sum(observed * (mean - self.terms.evaluate(fits[part])) ** 2, axis=1)

        shared, free = self.masks.by_mask(squares, self.fitted), self.sizes - ranks
        noise = max(self.sizes[0] - shared[0], 1e-9) / max(free[0], 1)
        variances = (shared + noise * free) / np.maximum(self.sizes, 1)
        usable = (variances > 0) & (free > 0)
        return np.sqrt(np.divide(variances[0], variances, out=np.ones(free.size), where=usable))


def _pool_points(seen: Floats, n_regions: float) -> Ints:
    """Number the runs of points that share one value of μ. Usually each point has its own.

    Where regions have points of their own, a value of μ per point would link no two of them.
    """
    if not seen.any() or seen[seen > 0].mean() >= min(3, n_regions / 2):
        return np.arange(seen.size)
    return ((seen.cumsum() - seen) // min(10, n_regions)).astype(np.intp)


@dataclass(frozen=True)
class AnomalyModel:
    """The terms and the mean curve μ, which are enough to take the anomalies of new curves."""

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
class _ProductsAndGaps(Scan):
    """The pass that collects Xᵀy and the gaps of each region, and the sum at each point."""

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
    def merge(self, first: NamedArrays, second: NamedArrays) -> NamedArrays:
        size = np.fmax(first["size"], second["size"])
        return {"sums": first["sums"] + second["sums"], "size": size}


@dataclass(frozen=True)
class _Sums(Scan):
    """The pass that sums the squares of each region, and the values at each point."""

    fitted: Bools

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, tile: Tile) -> Part:
        values = np.where(np.isnan(tile.values) | ~self.fitted[tile.points], 0, tile.values)
        return Part({"squares": np.einsum("it,it->i", values, values)}, {"sums": values.sum(0)})


@dataclass(frozen=True)
class Subtract:
    """The edit that subtracts each region's fitted terms from a tile."""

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


def subtraction_in(curves: Curves) -> Subtract:
    """Return the edit that made these anomalies, for the regions that they still have."""
    last = curves.placement.edits[-1]
    assert isinstance(last.change, Subtract)
    factors = None if last.change.factors is None else last.change.factors[last.rows]
    return Subtract(last.change.terms, last.change.coefficients[last.rows], factors)


def _undetermined_by_region(model: AnomalyModel, masks: Masks) -> Bools:
    """Say, per region and group, whether the base period leaves the terms undetermined."""
    if model.base.all():
        return np.zeros((masks.of_region.size, model.terms.shape[0]), bool)
    found = masks.each(
        lambda _, observed: _is_undetermined(
            model.terms, observed * model.fitted, observed * ~model.base
        ),
        np.ones(masks.n_points, bool),
    )
    return np.concatenate(list(found))[masks.of_region]


@np.errstate(over="ignore", invalid="ignore")  # the survey reports such values
def _take_anomalies(curves: Curves, model: AnomalyModel, *, learn: bool) -> Removal:
    """Take the anomalies of `curves`. With `learn`, estimate μ first; otherwise use the model's."""
    # Read the curves once, and fit the terms to each curve alone.
    terms = model.terms
    by_row, by_point, kept = curves.scan(_ProductsAndGaps(terms, model.fitted))
    masks = Masks.from_tiles(kept, by_row["missing"], curves.shape[1])
    del kept
    counts, of_region = masks.counts.astype(float), masks.of_region
    if learn:
        seen = masks.by_point(lambda part, observed: counts[part] @ observed, model.base)
        model = replace(model, fitted=seen > 0)
    size = rounding_size = float(np.nan_to_num(by_point["size"]).max())
    learn = learn and size < _MAX_MAGNITUDE
    equations = Equations(terms, masks, model.fitted)
    fits = equations.separate_fits(np.nan_to_num(by_row["products"], posinf=0, neginf=0))
    in_base = equations.sizes[of_region]
    mean = model.mean
    deviations = np.ones(len(fits))
    constant = np.zeros(len(fits), bool)

    # Find the shared mean curve μ, and with `standardize` each region's standard deviation.
    if model.standardize and size < _MAX_MAGNITUDE:
        # Regions may differ vastly in size, so μ is fitted to the curves once standardized.
        squares = curves.edited(Subtract(terms, fits)).scan(_Sums(model.fitted)).by_row["squares"]
        levels = np.sqrt(np.abs(np.sum(fits * by_row["products"], axis=(1, 2))))
        varies = np.sqrt(squares) > max(curves.precision, 1e-12) * levels
        deviations = np.sqrt(np.where(varies, squares, np.nan) / np.maximum(in_base, 1))
        constant = ~varies & (in_base > 0)
        if varies.any():
            rounding_size = float(np.median(np.hypot(1, levels[varies] / np.sqrt(squares[varies]))))
        if learn:
            scaled = Subtract(terms, fits, np.ones(fits.shape[:2]) / deviations[:, None])
            sums = curves.edited(scaled).scan(_Sums(model.fitted)).by_point["sums"]
            counts = np.bincount(of_region, varies, counts.size).astype(float)
            mean = equations.solve_standardized(sums, counts)
        deviations *= equations.spread_ratios(mean)[of_region]
    elif learn:
        sums = (by_point["sums"] - equations.sum_of_fits(fits)) * model.fitted
        mean = equations.solve(sums, counts, 1e-15 * size, mean)

    # A region with gaps has fitted part of μ as if it were its own. Take that part out again.
    if masks.counts[2:].any():
        shares = equations.fits_per_mask(mean)[of_region]
        fits -= shares * np.nan_to_num(deviations)[:, None, None]
    unknown = _undetermined_by_region(model, masks)
    emptied = constant | unknown.all(axis=1) | (in_base == 0)
    factors = None
    if model.standardize or unknown.any():
        factors = np.where(unknown, np.nan, 1 / deviations[:, None])
    return Removal(
        replace(model, mean=mean),
        curves.edited(Subtract(terms, fits, factors)),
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
    """Estimate μ, and take the anomalies. That needs one pass, or three with `standardize`."""
    base = np.ones(curves.shape[1], bool) if base is None else base
    model = AnomalyModel(terms, np.zeros(base.size), base, base, standardize)
    return _take_anomalies(curves, model, learn=True)


def apply(curves: Curves, model: AnomalyModel) -> Removal:
    """Take the anomalies of new curves, with the μ of an earlier `fit`."""
    return _take_anomalies(curves, model, learn=False)
