"""Distances between regions, and the neighbour searches on them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import EPS, Bools, Floats, Ints, blocks, spread_out
from xr_mfaspca._math.weights.geometry import Frame

_MAX_VINCENTY_ARC = 2.0  # radians
_MAX_PYPROJ_REGIONS = 500  # up to this many regions, pyproj computes all the distances


def geodesic_terms(degrees: Floats, flattening: float) -> Floats:
    """Return the sine and cosine of each point's longitude, and of its reduced latitude."""
    lon, lat = np.radians(degrees.T)
    reduced = np.arctan2((1 - flattening) * np.sin(lat), np.cos(lat))
    return np.array([np.sin(lon), np.cos(lon), np.sin(reduced), np.cos(reduced)])


def geodesic_table(rows: Floats, columns: Floats, radius: float, f: float) -> Floats:
    """Return the distances between two sets of `geodesic_terms`, within 1e-10 of pyproj's.

    This is Vincenty's (1975) inverse method, stopped after two rounds, and is several times quicker
    than pyproj. The remaining error in longitude is corrected to first order, since the distance
    changes with longitude at the rate a sin α. Pairs far apart converge slowly. They get NaN, and
    the caller measures them exactly.
    """
    (sin1, cos1, up1, out1), (sin2, cos2, up2, out2) = rows[:, :, None], columns[:, None, :]
    sin_lon, cos_lon = sin2 * cos1 - cos2 * sin1, cos2 * cos1 + sin2 * sin1
    ups, outs, north, south = up1 * up2, out1 * out2, out1 * up2, up1 * out2
    sine, cosine, shift = sin_lon, cos_lon, np.zeros(1)
    for last in (False, True):
        sin_arc = np.sqrt((out2 * sine) ** 2 + (north - south * cosine) ** 2)
        cos_arc = ups + outs * cosine
        arc = np.arctan2(sin_arc, cos_arc)
        sin_alpha = outs * sine / (sin_arc + 1e-300)
        cos2_alpha = 1 - sin_alpha**2
        middle = (cos_arc - 2 * ups / np.maximum(cos2_alpha, 1e-30)).clip(-1, 1)
        double = cos_arc * (2 * middle**2 - 1)
        c = cos2_alpha * (f / 4 + f * f / 4 - 3 * f * f / 16 * cos2_alpha)
        before, shift = shift, (f - f * c) * sin_alpha * (arc + c * sin_arc * (middle + c * double))
        if not last:  # the shift is under 0.01, so short series give its sine and cosine
            square = shift**2
            turn, stay = shift * (1 - square / 6), 1 - square * (0.5 - square / 24)
            sine, cosine = sin_lon * stay + cos_lon * turn, cos_lon * stay - sin_lon * turn
    u = cos2_alpha * (1 / (1 - f) ** 2 - 1)
    a = 1 + u * (1 / 4 + u * (-3 / 64 + u * 5 / 256))
    b = u * (1 / 4 + u * (-1 / 8 + u * 37 / 512))
    third = b / 6 * middle * (4 * sin_arc**2 - 3) * (4 * middle**2 - 3)
    length = (1 - f) * a * (arc - b * sin_arc * (middle + b / 4 * (double - third)))
    return np.where(
        arc < _MAX_VINCENTY_ARC, radius * (length + sin_alpha * (shift - before)), np.nan
    )


class Pairs(NamedTuple):
    """Ordered pairs of different regions."""

    focal: Ints
    neighbor: Ints
    distance: Floats


class Distances(ABC):
    """The distances between regions, and the searches for neighbours on them."""

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def between(self, focal: Ints, neighbor: Ints) -> Floats: ...

    @abstractmethod
    def within(self, radius: float) -> Pairs: ...

    @abstractmethod
    def nearest(self, k: int, focal: Ints) -> Pairs:
        """Pair each of `focal` with its k nearest, and with all that tie with the k-th."""

    @property
    @abstractmethod
    def _table(self) -> Floats: ...

    @property
    def _round_off(self) -> float:
        return 0.0

    def padded(self, distance: Any) -> Any:
        """Return the largest distance that equals `distance` up to rounding."""
        return distance * (1 + 1e-9) + self._round_off

    def _dense(self, remedy: str) -> Floats:
        if self.count > _checks.MAX_DENSE_REGIONS:
            raise InputError(
                f"These weights need the distances between all pairs of {self.count:,} regions, "
                f"but dense weights are limited to {_checks.MAX_DENSE_REGIONS:,} regions. {remedy}"
            )
        return self._table

    def _pairs_where(self, linked: Bools) -> Pairs:
        np.fill_diagonal(linked, False)
        focal, neighbor = (index.astype(np.int32) for index in np.nonzero(linked))
        return Pairs(focal, neighbor, self._table[linked])

    def everything(self, remedy: str) -> Pairs:
        """Return all pairs. `remedy` ends the error message if there are too many regions."""
        return self._pairs_where(np.ones(self._dense(remedy).shape, bool))

    def moments(self, remedy: str) -> tuple[float, float]:
        """Return the mean and sample standard deviation of the off-diagonal distances."""
        table, pairs = self._dense(remedy), self.count * (self.count - 1)
        mean = table.sum() / pairs
        squares = np.einsum("ij,ij->", table, table) - pairs * mean**2
        return float(mean), float(np.sqrt(max(squares, 0) / (pairs - 1)))


@dataclass(frozen=True)
class TableDistances(Distances):
    """Distances that the user gave as a full table."""

    table: Floats  # zero on the diagonal; need not be symmetric

    @property
    def count(self) -> int:
        return len(self.table)

    @property
    def _table(self) -> Floats:
        return self.table

    def between(self, focal: Ints, neighbor: Ints) -> Floats:
        return self.table[focal, neighbor]

    def within(self, radius: float) -> Pairs:
        return self._pairs_where(self.table <= self.padded(radius))

    def nearest(self, k: int, focal: Ints) -> Pairs:
        linked = np.zeros(self.table.shape, bool)
        rows = self.table[focal]
        # Each row's k + 1 smallest include its own zero.
        linked[focal] = rows <= self.padded(np.partition(rows, k, axis=1)[:, [k]])
        return self._pairs_where(linked)


@dataclass(frozen=True)
class PointDistances(Distances):
    """Distances between points. A k-d tree proposes pairs, and the true distance decides."""

    points: Floats  # as `frame.located` returns them
    frame: Frame

    @property
    def count(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> Any:
        return KDTree(self.frame.cartesian(self.points))

    @property
    def _round_off(self) -> float:
        on_earth = self.frame.geod is not None
        return 1e-8 if on_earth else float(8 * EPS * np.abs(self.points).max())

    @cached_property
    def _table(self) -> Floats:
        """The distances between all pairs. Each pair is measured once."""
        table, index = np.zeros((self.count, self.count)), np.arange(self.count)
        geod = self.frame.geod
        quick = geod is not None and self.count > _MAX_PYPROJ_REGIONS and 0 <= geod.f < 0.004
        terms = geodesic_terms(self.points, geod.f if quick else 0)

        def measure(part: slice) -> None:
            later = index[part.start + 1 :]
            wanted, rows = index[part, None] < later, table[part, part.start + 1 :]
            if quick:
                found = geodesic_table(terms[:, part], terms[:, later], geod.a / 1000, geod.f)
                np.copyto(rows, found, where=wanted)
                wanted &= np.isnan(found)
            focal, neighbor = np.nonzero(wanted)
            rows[wanted] = self.between(focal + part.start, later[neighbor])

        list(parallel.in_threads(measure, blocks(self.count, 2**16 / self.count)))
        return table + table.T

    def between(self, focal: Ints, neighbor: Ints) -> Floats:
        return self.frame.between(self.points[focal], self.points[neighbor])

    def within(self, radius: float) -> Pairs:
        reach = self.padded(radius)
        if "_table" in vars(self):  # the default radius has measured every pair already
            return self._pairs_where(self._table <= reach)
        if self.count > _checks.MAX_DENSE_REGIONS:
            # Counting every link would take minutes where there are far too many.
            for size in (30, 1000):
                sample = self._tree.data[spread_out(self.count, size)]
                each = self._tree.query_ball_point(sample, reach, return_length=True).mean() - 1
                if size > 30 or each * self.count > 100 * _checks.MAX_LINKS:
                    remedy = "Use a smaller radius or cutoff."
                    _checks.links_within_limit(int(each * self.count), remedy)
        pairs = self._tree.query_pairs(reach, output_type="ndarray")
        parts = blocks(len(pairs), 2**16)
        found = parallel.in_threads(lambda part: self.between(*pairs[part].T), parts)
        distance = np.concatenate([np.zeros(0), *found])
        pairs, distance = pairs[distance <= reach], distance[distance <= reach]
        return Pairs(pairs.ravel(), pairs[:, ::-1].ravel(), distance.repeat(2))

    def _coincident_links(self, focal: Ints) -> int:
        """Count the links between points in one place, which tie whatever k is.

        The search would take minutes to find that there are too many.
        """
        if focal.size * self.count <= _checks.MAX_LINKS:
            return 0
        cartesian = self.frame.cartesian(self.points)
        cells = np.round(cartesian / (self._round_off / 2 or 1))
        _, place, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        return int((counts[place.ravel()[focal]] - 1).sum())

    def nearest(self, k: int, focal: Ints) -> Pairs:
        """Search more widely until no point outside the search can tie with the k-th nearest."""
        remedy = "Use a smaller k, or merge coincident points."
        _checks.links_within_limit(self._coincident_links(focal), remedy)
        found, width = [], k + 2
        while focal.size:
            width = min(width, self.count)
            _checks.links_within_limit(focal.size * width, remedy)
            straight, near = self._tree.query(self._tree.data[focal], width)
            rows = focal.repeat(width)
            distance = self.between(rows, near.ravel()).reshape(near.shape)
            distance[near == focal[:, None]] = np.inf
            reach = self.padded(np.partition(distance, k - 1, axis=1)[:, k - 1])
            settled = (straight[:, -1] > reach) | (width == self.count)
            linked = ((distance <= reach[:, None]) & settled[:, None]).ravel()
            found.append((rows[linked], near.ravel()[linked], distance.ravel()[linked]))
            focal, width = focal[~settled], 2 * width
        return Pairs(*map(np.concatenate, zip(*found, strict=True)))
