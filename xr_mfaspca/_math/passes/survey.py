"""The first pass over the values: what is missing, and the moments at each point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, NamedArrays, as_slice, quotient
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile, place_tile


class Moments(NamedTuple):
    """The mean and variance over the regions, at each point."""

    mean: Floats
    variance: Floats

    def about(self, origin: Floats) -> Floats:
        """Return the mean square about the curve `origin`."""
        return self.variance + (self.mean - origin) ** 2

    def at(self, points: Bools) -> Moments:
        return Moments(self.mean[points], self.variance[points])


@dataclass(frozen=True)
class Survey:
    """The counts, ranges and moments that the first pass over the values finds."""

    points_seen: Ints  # per region, as are the next two
    infinite: Bools
    squares: Floats  # roughly, the summed squares about the mean
    regions_seen: Ints  # per point, as are the next four
    low: Floats
    high: Floats
    plain: Moments
    weighted: Moments  # by the region weights
    precision: float
    sampled: Ints  # the regions whose curves are in `sample`
    sample: Floats
    matrix: Floats | None = None
    products: Floats | None = None  # curves @ matrix, with zero in the gaps
    magnitude_before_anomalies: float = 0.0  # bounds the round-off that the subtraction left
    given_size: float = 0.0  # that magnitude in the input's units, before any standardizing

    def subset_regions(self, rows: Ints) -> Survey:
        """Drop other regions. These must be empty, or the figures per point would change."""
        if rows.size == self.points_seen.size:
            return self
        kept = np.isin(self.sampled, rows)
        return replace(
            self,
            points_seen=self.points_seen[rows],
            infinite=self.infinite[rows],
            squares=self.squares[rows],
            sampled=np.searchsorted(rows, self.sampled[kept]),
            sample=self.sample[kept],
            products=None if self.products is None else self.products[rows],
        )

    def subset_points(self, kept: Bools) -> Survey:
        """Drop other points, which must be empty too."""
        if kept.all():
            return self
        return replace(
            self,
            regions_seen=self.regions_seen[kept],
            low=self.low[kept],
            high=self.high[kept],
            plain=self.plain.at(kept),
            weighted=self.weighted.at(kept),
            sample=self.sample[:, kept],
            matrix=None,
            products=None,
        )

    @property
    def gappy(self) -> Bools:
        """The regions that lack a value at some point."""
        return self.points_seen < self.regions_seen.size

    @property
    def magnitude(self) -> float:
        return float(max(-self.low.min(), self.high.max()))

    @property
    def subtraction_error(self) -> float:
        """A bound on the round-off that taking anomalies has left in a value."""
        return 1e-13 * self.magnitude_before_anomalies

    def _equal(self, low: Floats, high: Floats) -> Bools:
        size = np.maximum(np.maximum(np.abs(low), np.abs(high)), self.magnitude_before_anomalies)
        return high - low <= 2 * self.precision * size + self.subtraction_error

    @property
    def equal(self) -> Bools:
        """The points at which all the observed regions are equal, however few they are."""
        return self._equal(self.low, self.high)

    @property
    def flat(self) -> Bools:
        """The points at which most regions are observed, and all of those are equal."""
        covered = self.regions_seen >= max(2, self.points_seen.size / 2)
        return covered & self.equal

    @property
    def constant(self) -> bool:
        """Whether all regions have the same curve."""
        compared = self.regions_seen > 1
        mostly_compared = 2 * compared.sum() > np.count_nonzero(self.regions_seen)
        if mostly_compared and self._equal(self.low[compared], self.high[compared]).all():
            return True
        return bool(self._equal(self.low.min(), self.high.max()))


def _pool_moments(first: Floats, second: Floats) -> Floats:
    """Pool counts, means and summed squares (the last axis) without cancellation (Chan et al.)."""
    count = first[..., 0] + second[..., 0]
    share = quotient(second[..., 0], count)
    step = second[..., 1] - first[..., 1]
    squares = first[..., 2] + second[..., 2] + step**2 * first[..., 0] * share
    return np.stack([count, first[..., 1] + share * step, squares], axis=-1)


@dataclass(frozen=True)
class _SurveyScan(Scan):
    """The pass that gathers a `Survey`."""

    matrix: Floats | None
    region_weights: Floats | None
    sampled: Bools

    @property
    def width(self) -> int:
        return 1 if self.matrix is None else self.matrix.shape[1]

    @np.errstate(over="ignore", invalid="ignore")  # the caller reports such values
    def __call__(self, tile: Tile) -> Part:
        rows, points, given = tile
        values = given.astype(np.float64)
        weights = np.ones((1 if self.region_weights is None else 2, rows.size))
        if self.region_weights is not None:
            weights[1] = self.region_weights[rows]
        counts = weights.sum(axis=1, keepdims=True).repeat(points.size, axis=1)
        seen, infinite = np.full(rows.size, points.size), np.zeros(rows.size, bool)
        sums, missing = weights[0] @ values, None
        if not np.isfinite(sums).all():
            missing = np.isnan(given)
            np.copyto(values, 0, where=missing)
            seen -= np.count_nonzero(missing, axis=1)
            counts, sums = weights @ ~missing, weights[0] @ values
            if not np.isfinite(sums).all():
                infinite[:] = np.isinf(values).any(axis=1)
        by_row: NamedArrays = {"seen": seen, "infinite": infinite}
        if self.matrix is not None:
            factor = given if missing is None and given.dtype == self.matrix.dtype else values
            factor = factor.astype(self.matrix.dtype, copy=False)
            by_row["products"] = factor @ self.matrix[as_slice(points)]

        mean = sums / np.maximum(counts[0], 1)
        values -= mean
        if missing is not None:
            np.copyto(values, 0, where=missing)
        drift = quotient(weights @ values, counts)
        np.square(values, out=values)
        by_row["squares"] = values @ np.ones(points.size)
        moments = np.stack([counts, mean + drift, weights @ values - counts * drift**2]).T
        by_point = {
            "moments": moments,
            "low": np.fmin.reduce(given, axis=0).astype(float),
            "high": np.fmax.reduce(given, axis=0).astype(float),
        }
        chosen = self.sampled[rows]
        return Part(
            by_row, by_point, [Tile(rows[chosen], points, given[chosen])] if chosen.any() else []
        )

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, first: NamedArrays, second: NamedArrays) -> NamedArrays:
        return {
            "moments": _pool_moments(first["moments"], second["moments"]),
            "low": np.fmin(first["low"], second["low"]),
            "high": np.fmax(first["high"], second["high"]),
        }


def survey(
    curves: Curves,
    *,
    region_weights: Floats | None = None,
    matrix: Floats | None = None,
    sampled: Ints | None = None,
) -> Survey:
    """Survey the curves. Also multiply them by `matrix`, and keep those that are `sampled`."""
    chosen = np.zeros(curves.shape[0], bool)
    if sampled is not None:
        chosen[sampled] = True
    by_row, by_point, kept = curves.scan(_SurveyScan(matrix, region_weights, chosen))
    sample, number = np.empty((chosen.sum(), curves.shape[1])), np.cumsum(chosen) - 1
    for tile in kept:
        place_tile(sample, tile._replace(rows=number[tile.rows]))
    counts, means, squares = by_point["moments"].T
    variances = quotient(squares, counts).clip(0)
    return Survey(
        by_row["seen"],
        by_row["infinite"],
        by_row["squares"],
        counts[0].round().astype(np.intp),
        np.where(counts[0] > 0, by_point["low"], np.inf),
        np.where(counts[0] > 0, by_point["high"], -np.inf),
        Moments(means[0], variances[0]),
        Moments(means[-1], variances[-1]),
        curves.precision,
        np.flatnonzero(chosen),
        sample,
        matrix,
        by_row.get("products"),
    )
