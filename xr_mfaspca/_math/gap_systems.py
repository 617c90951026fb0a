"""The normal equations of many curves that each lack other points."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints

_BATCH_VALUES = 2**20
_TABLE_POINTS = 2000  # up to here, a points by points matrix is cheap to hold


def _patterns(seen: Bools) -> tuple[Ints, Ints]:
    """Return one row with each distinct pattern of `seen`, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _listed(marked: Bools) -> Ints:
    """Return each row's marked points, padded with the number of points."""
    counts = marked.sum(axis=1)
    points = np.full((len(marked), counts.max()), marked.shape[1])
    points[np.arange(points.shape[1]) < counts[:, None]] = np.nonzero(marked)[1]
    return points


class GapSystems:
    """Solves (DᵀSD + ridge) c = b, where D is the design and S picks a curve's observed points.

    A curve with fewer gaps than there are functions gets a system the size of its gaps instead
    (Woodbury's identity), which corrects the solution for a complete curve.

    Systems that differ only in their ridge can share a dictionary of `grams`, which they fill.
    """

    def __init__(
        self, design: Floats, ridge: Floats, grams: dict[bytes, Floats] | None = None
    ) -> None:
        self._design, self._ridge, self._grams = np.pad(design, [(0, 1), (0, 0)]), ridge, grams
        self._complete = design.T @ design + np.diag(ridge)

    @cached_property
    def _whitening(self) -> Floats:
        """R, where RRᵀ is the inverse of the complete system."""
        return np.linalg.inv(np.linalg.cholesky(self._complete)).T

    @cached_property
    def _whitened(self) -> Floats:
        return self._design @ self._whitening

    @cached_property
    def _hat(self) -> Floats:
        return self._whitened @ self._whitened.T

    def _small(self, missing: Ints) -> Floats:
        if len(self._design) <= _TABLE_POINTS:
            hat = self._hat.take(missing[:, :, None] * len(self._design) + missing[:, None, :])
        else:
            rows = self._whitened[missing]
            hat = rows @ rows.transpose(0, 2, 1)
        return np.eye(missing.shape[1]) - hat

    def _full(self, seen: Bools) -> Floats:
        subtract = seen.mean() > 0.5  # sum over the missing points where they are fewer
        known, key = {} if self._grams is None else self._grams, np.packbits(seen, axis=1).tobytes()
        if (grams := known.get(key)) is None:
            rows = self._design[_listed(~seen if subtract else seen)]
            grams = known[key] = rows.transpose(0, 2, 1) @ rows
        return self._complete - grams if subtract else grams + np.diag(self._ridge)

    def _batches(self, seen: Bools) -> Iterator[tuple[Ints, bool]]:
        """Yield rows with about as many gaps each, and whether the small systems suit them."""
        gaps, size = np.count_nonzero(~seen, axis=1), self._ridge.size
        order = np.argsort(-gaps, kind="stable")
        while order.size:
            most = int(gaps[order[0]])
            small = most < 0.7 * size and 2 * most < seen.shape[1]
            count = max(1, _BATCH_VALUES // (size * max(1, most if small else max(most, size))))
            yield order[:count], small
            order = order[count:]

    def solve(self, seen: Bools, products: Floats) -> Floats:
        solved = np.empty(products.shape)
        examples, which = _patterns(seen)
        counts = np.bincount(which)
        members = np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1])
        for common in np.flatnonzero(counts >= 8):  # one factorisation serves all of them
            system, rows = self._full(seen[examples[[common]]])[0], members[common]
            solved[rows] = np.linalg.solve(system, products[rows].T).T
        rare = np.flatnonzero(counts[which] < 8)
        for batch, small in self._batches(seen[rare]):
            rows = rare[batch]
            if not small:
                solved[rows] = np.linalg.solve(self._full(seen[rows]), products[rows, :, None])[
                    ..., 0
                ]
                continue
            missing, white = _listed(~seen[rows]), products[rows] @ self._whitening
            fitted = white @ self._whitened.T
            at_gaps = np.take_along_axis(fitted, missing, axis=1)[..., None]
            fitted[:] = 0
            filled = np.linalg.solve(self._small(missing), at_gaps)[..., 0]
            np.put_along_axis(fitted, missing, filled, axis=1)
            solved[rows] = (white + fitted @ self._whitened) @ self._whitening.T
        return solved

    def mean_inverse(self, seen: Bools) -> Floats:
        """Return the inverse of the system, averaged over the rows of `seen`."""
        examples, which = _patterns(seen)
        seen, shares = seen[examples], np.bincount(which) / len(which)
        total, white = np.zeros((2, *self._complete.shape))
        for rows, small in self._batches(seen):
            if not small:
                total += np.tensordot(shares[rows], np.linalg.inv(self._full(seen[rows])), axes=1)
                continue
            missing = _listed(~seen[rows])
            gaps = self._whitened[missing]
            solved = (np.linalg.inv(self._small(missing)) * shares[rows, None, None]) @ gaps
            white += np.tensordot(gaps, solved, axes=([0, 1], [0, 1]))
            white += shares[rows].sum() * np.eye(len(white))
        return total + self._whitening @ white @ self._whitening.T
