"""Which polygons touch, and along what length.

In a clean map neighbours share their segments exactly, and sorting finds them all. Only the
unshared segments (coasts, T-junctions, slivers) need geometric tests.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import sparse

from xr_mfaspca._math.arrays import EPS, Bools, Floats, Ints, Shapes, Sparse
from xr_mfaspca._math.weights.geometry import Frame, Segments, segments

_MIN_BORDER_SHARE = (
    1e-6  # an overlap shorter than this share of a perimeter is a corner, not a border
)


class _SegmentPairs(NamedTuple):
    """Pairs of segments, with the second given along and across the first."""

    first: Ints
    second: Ints
    length: Floats  # of the first
    along: Floats  # 2 by pairs: the second's two ends
    across: Floats
    reach: Floats  # the distance that counts as touching


class Contiguity:
    """Finds the borders and the contacts between valid polygons."""

    def __init__(self, polygons: Shapes, frame: Frame) -> None:
        self._polygons, self._frame = polygons, frame
        self._shape = (len(polygons), len(polygons))
        self._edges = edges = segments(polygons)
        ends = np.concatenate([edges.start, edges.end]) + 0.0  # -0.0 becomes 0.0
        self._rounding = 16 * EPS * float(np.abs(ends).max())
        if frame.geographic:
            ends[:, 0] -= frame.turn * np.floor(ends[:, 0] / frame.turn + 0.5)
        vertices, ids = np.unique(ends.view(np.complex128).ravel(), return_inverse=True)
        self._vertex = ids.reshape(2, -1)
        keys = self._vertex.min(axis=0) * vertices.size + self._vertex.max(axis=0)
        _, self._example, self._line = np.unique(keys, return_index=True, return_inverse=True)

    def _matrix(self, values: Any, focal: Ints, neighbor: Ints) -> Sparse:
        return sparse.csr_array((values, (focal, neighbor)), shape=self._shape)

    def _incidence(self, items: Ints, owners: Ints) -> Sparse:
        """Return a matrix of items by polygons that is 1 where the polygon owns the item."""
        shape = (int(items.max()) + 1, self._shape[0])
        return sparse.csr_array((np.ones(items.size), (items, owners)), shape=shape).sign()

    @cached_property
    def _lines(self) -> Sparse:
        """Distinct segments by polygons. Each vertex of a ring starts one of its segments."""
        return self._incidence(self._line, self._edges.owner)

    @cached_property
    def _has_length(self) -> Bools:
        """An edge along a pole, in longitude and latitude, is a single point."""
        if not self._frame.geographic:
            return np.ones(self._line.size, bool)
        latitudes = np.abs([self._edges.start[:, 1], self._edges.end[:, 1]])
        return latitudes.min(axis=0) < self._frame.turn / 4

    @cached_property
    def _unshared(self) -> Segments:
        """The segments that belong to only one polygon."""
        alone = (np.diff(self._lines.indptr) == 1)[self._line]
        return self._edges.where(alone & self._has_length)

    def _local_scale(self, points: Floats) -> Floats:
        """Return the length of one unit of x and of y at each point."""
        if self._frame.crs is None:
            return np.ones(points.shape)
        step = 1e-4 if self._frame.geographic else 1.0
        towards = np.where(points > 0, -step, step)
        lengths = [self._frame.lengths(points, points + towards * axis) for axis in np.eye(2)]
        return np.column_stack(lengths) / step

    def _nearby(self, tolerance: float) -> _SegmentPairs:
        """Find unshared segments of different polygons whose boxes come within `tolerance`."""
        start, end, _, owner = self._unshared
        scale = self._local_scale((start + end) / 2) if tolerance else np.ones(start.shape)
        margin = self._rounding + tolerance / np.maximum(scale, 1e-3 * scale.max(initial=0))
        low, high = np.minimum(start, end) - margin, np.maximum(start, end) + margin
        tree = shapely.STRtree(shapely.linestrings(np.stack([start, end], axis=1)))
        turns = [0, -self._frame.turn, self._frame.turn] if self._frame.geographic else [0]
        found = []
        for turn in turns:
            shift = np.array([turn, 0])
            pairs = tree.query(shapely.box(*(low + shift).T, *(high + shift).T))
            pairs = pairs[:, owner[pairs[0]] != owner[pairs[1]]]
            found.append((*pairs, np.tile(shift, (pairs.shape[1], 1))))
        first, second, shift = map(np.concatenate, zip(*found, strict=True))

        direction = (end - start)[first] * scale[first]
        length = np.hypot(*direction.T)
        direction /= length[:, None]
        ends = (np.stack([start[second], end[second]]) - shift - start[first]) * scale[first]
        along = np.sum(ends * direction, axis=2)
        across = ends[..., 1] * direction[:, 0] - ends[..., 0] * direction[:, 1]
        reach = tolerance + self._rounding * scale[first].max(axis=1)
        return _SegmentPairs(first, second, length, along, across, reach)

    def _parallel_lengths(self, tolerance: float) -> Sparse:
        """Return the length over which unshared segments run within `tolerance` of each other."""
        first, second, length, along, across, reach = self._nearby(tolerance)
        span = np.clip(np.sort(along, axis=0), 0, length)
        with np.errstate(divide="ignore", invalid="ignore"):  # at right angles: no overlap anyway
            rise, run = np.diff(across, axis=0), np.diff(along, axis=0)
            offsets = across[0] + (span - along[0]) * rise / run
        share = (span[1] - span[0]) / length
        kept = (np.abs(offsets).max(axis=0) <= reach) & (share > 1e-7)
        start, end, _, owner = self._unshared
        first, second = first[kept], second[kept]
        lengths = share[kept] * self._frame.lengths(start[first], end[first])
        matrix = self._matrix(lengths, owner[first], owner[second])
        return (matrix + matrix.T) / 2

    def _overlaps(self) -> Sparse:
        """Return half the perimeter of each overlap: for a sliver, the border it stands for."""
        owners = np.unique(self._unshared.owner)
        polygons = self._polygons[owners]
        first, second = shapely.STRtree(polygons).query(polygons)
        first, second = first[first < second], second[first < second]
        overlap = shapely.relate_pattern(polygons[first], polygons[second], "2********")
        first, second = first[overlap], second[overlap]
        common = shapely.intersection(polygons[first], polygons[second])
        edges = segments(common)
        outline = np.bincount(edges.ring, np.hypot(*(edges.end - edges.start).T))[edges.ring]
        perimeter = shapely.length(polygons)
        smaller = np.minimum(perimeter[first], perimeter[second])
        start, end, _, pair = edges.where(outline > _MIN_BORDER_SHARE * smaller[edges.owner])
        matrix = self._matrix(
            self._frame.lengths(start, end) / 2, owners[first[pair]], owners[second[pair]]
        )
        return matrix + matrix.T

    def borders(self, tolerance: float, *, measure: bool) -> Sparse:
        """Return shared boundary lengths. Without `measure`, only their being above 0 counts."""
        lengths = self._has_length[self._example].astype(float)
        if measure:
            lengths *= self._frame.lengths(*(xy[self._example] for xy in self._edges[:2]))
        exact = self._lines.T @ self._lines.multiply(lengths[:, None])
        # Within the tolerance, two corners run alongside each other for up to twice its length.
        approximate = self._overlaps()
        if tolerance:
            approximate = approximate.maximum(self._parallel_lengths(tolerance))
            approximate = approximate.multiply(approximate > 2.001 * tolerance)
        return sparse.csr_array(exact + approximate.maximum(self._parallel_lengths(0)))

    def contacts(self, tolerance: float) -> Sparse:
        """Return a matrix that is positive where two polygons have any point in common."""
        vertices = self._incidence(self._vertex[0], self._edges.owner)
        meeting = shapely.STRtree(self._polygons).query(self._polygons, predicate="intersects")
        first, second, length, along, across, reach = self._nearby(tolerance)
        close = np.hypot(along - np.clip(along, 0, length), across).min(axis=0) <= reach
        owner = self._unshared.owner
        pairs = np.hstack([meeting, [owner[first[close]], owner[second[close]]]])
        matrix = self._matrix(np.ones(pairs.shape[1]), *pairs)
        return sparse.csr_array(matrix + matrix.T + vertices.T @ vertices)
