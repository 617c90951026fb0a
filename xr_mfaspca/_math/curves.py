"""One variable's curves, as a matrix of regions by points that is read a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, as_slice, blocks

BLOCK_VALUES = 2**23  # whole curves are gathered in blocks of this many values (64 MB)


class Tile(NamedTuple):
    """A rectangle of the matrix. `values` may be the caller's own memory: never write to it."""

    rows: Ints
    points: Ints
    values: Floats


class Curves(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def precision(self) -> float:
        """The relative spacing of numbers in the type that the values came in."""

    def tiles(self) -> Iterator[Tile]:
        """Cover the matrix once, in any order, with NaN for missing values."""

    def subset(self, rows: Ints | None = None, points: Ints | None = None) -> Curves: ...


def place(target: Floats, tile: Tile) -> None:
    rows, points = as_slice(tile.rows), as_slice(tile.points)
    sliced = isinstance(rows, slice) or isinstance(points, slice)
    target[(rows, points) if sliced else np.ix_(tile.rows, tile.points)] = tile.values


def load(curves: Curves) -> Floats:
    matrix = np.empty(curves.shape)
    for tile in curves.tiles():
        place(matrix, tile)
    return matrix


def whole_rows(curves: Curves, rows: Ints) -> Iterator[Tile]:
    """Yield the given rows in tiles that span all points."""
    points = np.arange(curves.shape[1])
    for part in blocks(rows.size, BLOCK_VALUES / points.size):
        yield Tile(rows[part], points, load(curves.subset(rows[part])))


@dataclass(frozen=True)
class Survey:
    """What one pass over the values shows."""

    points_seen: Ints  # per region
    infinite: Bools  # per region
    regions_seen: Ints  # per point, as are the rest
    mean: Floats
    low: Floats
    high: Floats
    precision: float

    def of_regions(self, rows: Ints) -> Survey:
        """Drop other regions. These must be empty, or the figures per point would change."""
        return replace(self, points_seen=self.points_seen[rows], infinite=self.infinite[rows])

    def of_points(self, kept: Bools) -> Survey:
        """Drop other points, which must be empty too."""
        return replace(
            self,
            regions_seen=self.regions_seen[kept],
            mean=self.mean[kept],
            low=self.low[kept],
            high=self.high[kept],
        )

    @property
    def gappy(self) -> Bools:
        return self.points_seen < self.regions_seen.size

    @property
    def magnitude(self) -> float:
        return float(max(-self.low.min(), self.high.max()))

    def _equal(self, low: Any, high: Any) -> Bools:
        return high - low <= 2 * self.precision * np.maximum(np.abs(low), np.abs(high))

    @property
    def flat(self) -> Bools:
        """The points at which most regions are observed, and all of those are equal."""
        covered = self.regions_seen >= max(2, self.points_seen.size / 2)
        return covered & self._equal(self.low, self.high)

    @property
    def constant(self) -> bool:
        """Whether nothing tells the regions apart."""
        compared = self.regions_seen > 1
        mostly_compared = 2 * compared.sum() > np.count_nonzero(self.regions_seen)
        if mostly_compared and self._equal(self.low[compared], self.high[compared]).all():
            return True
        return bool(self._equal(self.low.min(), self.high.max()))


def survey(curves: Curves) -> Survey:
    n_regions, n_points = curves.shape
    points_seen, infinite = np.zeros(n_regions, np.intp), np.zeros(n_regions, bool)
    regions_seen, total = np.zeros(n_points, np.intp), np.zeros(n_points)
    low, high = np.full(n_points, np.inf), np.full(n_points, -np.inf)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports such values
        for rows, points, values in curves.tiles():
            sums = values.sum(axis=0)
            if np.isfinite(sums).all():
                points_seen[rows] += points.size
                regions_seen[points] += rows.size
            else:
                seen = ~np.isnan(values)
                infinite[rows] |= np.isinf(values).any(axis=1)
                points_seen[rows] += seen.sum(axis=1)
                regions_seen[points] += seen.sum(axis=0)
                sums = np.where(seen, values, 0).sum(axis=0)
            total[points] += sums
            low[points] = np.fmin(low[points], np.fmin.reduce(values, axis=0))
            high[points] = np.fmax(high[points], np.fmax.reduce(values, axis=0))
        mean = total / np.maximum(regions_seen, 1)
    return Survey(points_seen, infinite, regions_seen, mean, low, high, curves.precision)
