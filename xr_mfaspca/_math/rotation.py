"""Varimax: the rotation that makes the squared scores of each map vary most over the regions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Floats, Ints, blocks

_SWEEPS = 1000
_SETTLED = 1e-9  # radians; the search ends when no pair turns by more


def _rounds(count: int) -> Iterator[Ints]:
    """Yield pairs of columns as a tournament does: each pair once, and no column twice a round."""
    seats = np.arange(count + count % 2)
    for _ in range(seats.size - 1):
        pairs = np.array([seats, seats[::-1]])[:, : seats.size // 2]
        yield pairs[:, pairs.max(axis=0) < count]
        seats[1:] = np.roll(seats[1:], 1)


def _spread_of_squares(scores: Floats, shares: Floats) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Return the function that gives E z⁴ − (E z²)² for z = scores @ axis, per complex axis."""
    n, count = scores.shape

    def from_rows(axes: NDArray[Any]) -> NDArray[Any]:
        squares = (axes @ scores.T) ** 2
        return squares**2 @ shares - (squares @ shares) ** 2

    if count > 24 or n < count**2:
        return from_rows
    # With many regions, read them once: the covariances of the columns' products are enough.
    first, second = np.triu_indices(count)
    means, moments = np.zeros(first.size), np.zeros((first.size, first.size))
    for rows in blocks(n, 2**18 / first.size):
        products = scores[rows, first] * scores[rows, second] * np.where(first < second, 2, 1)
        means += shares[rows] @ products
        moments += products.T * shares[rows] @ products
    covariance = moments - np.outer(means, means)

    def from_moments(axes: NDArray[Any]) -> NDArray[Any]:
        products = axes[:, first] * axes[:, second]
        return np.sum(products @ covariance * products, axis=1)

    return from_moments


def varimax(scores: Floats, shares: Floats) -> Floats:
    """Return the orthogonal matrix to multiply `scores` by. `shares` weight the rows and sum to 1.

    Each pair of columns is turned by its best angle (Kaiser 1958), which unlike a gradient step
    cannot stall on a symmetric map. Rows are not normalised, so quiet regions count for little.
    """
    scores = scores / np.sqrt(np.max(shares @ scores**2))
    spread, covariance = _spread_of_squares(scores, shares), scores.T * shares @ scores
    rotation = np.eye(scores.shape[1])  # by rows
    for _ in range(_SWEEPS):
        largest = 0.0
        for first, second in _rounds(len(rotation)):
            axes = rotation[first] + 1j * rotation[second]
            found, variances = spread(axes), np.sum(axes @ covariance * axes.conj(), axis=1).real
            # Where every angle is as good, round-off must not choose one.
            angles = np.where(np.abs(found) > 1e-12 * variances**2, np.angle(found) / 4, 0)
            axes *= np.exp(-1j * angles)[:, None]
            rotation[first], rotation[second] = axes.real, axes.imag
            largest = max(largest, np.abs(angles).max())
        if largest < _SETTLED:
            break
    return rotation.T
