"""Varimax: the rotation that makes the squared scores of each map vary most over the regions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints

_SWEEPS, _SETTLED = 1000, 1e-9  # the latter is an angle, in radians


def _rounds(count: int) -> Iterator[Ints]:
    """Yield pairs of columns as a tournament does: each pair once, and no column twice a round."""
    seats = np.arange(count + count % 2)
    for _ in range(seats.size - 1):
        pairs = np.array([seats, seats[::-1]])[:, : seats.size // 2]
        yield pairs[:, pairs.max(axis=0) < count]
        seats[1:] = np.roll(seats[1:], 1)


def varimax(scores: Floats, shares: Floats) -> Floats:
    """Return the orthogonal matrix to multiply `scores` by. `shares` weight the rows and sum to 1.

    Each pair of columns is turned by its best angle (Kaiser 1958), which unlike a gradient step
    cannot stall on a symmetric map. Rows are not normalised, so quiet regions count for little.
    """
    columns, rotation = scores.T / np.abs(scores).max(), np.eye(scores.shape[1])
    for _ in range(_SWEEPS):
        largest = 0.0
        for first, second in _rounds(len(rotation)):
            points = columns[first] + 1j * columns[second]
            squares = points * points
            moment = (squares * squares) @ shares - (squares @ shares) ** 2
            # Where every angle is as good, round-off must not choose one.
            flat = np.abs(moment) <= 1e-12 * (np.abs(squares) ** 2 @ shares)
            angles = np.where(flat, 0, np.angle(moment) / 4)
            turns = np.exp(-1j * angles)[:, None]
            points *= turns
            axes = (rotation[first] + 1j * rotation[second]) * turns
            columns[first], columns[second] = points.real, points.imag
            rotation[first], rotation[second] = axes.real, axes.imag
            largest = max(largest, np.abs(angles).max())
        if largest < _SETTLED:
            break
    return rotation.T
