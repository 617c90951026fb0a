"""The null hypotheses, and how the two that resample deal the curves out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.permutation import streams

NULLS = ("permutation", "signs", "gaussian")


@dataclass(frozen=True)
class Null:
    name: str = "permutation"
    masses: Floats | None = None  # they stay with the places, and each draw is centred by them

    def shares(self, n_regions: int) -> Floats:
        masses = np.ones(n_regions) if self.masses is None else self.masses
        return masses / masses.sum()


PERMUTATION = Null()


class Dealing:
    """A draw says which row of a `table` each region gets. Flipped rows follow the others."""

    def __init__(self, null: Null, weights: Sparse) -> None:
        self.n_regions, self._flips = weights.shape[0], null.name == "signs"
        self.recentres = self._flips or null.masses is not None
        shares = null.shares(self.n_regions)
        # Centring again takes variance away, which this puts back.
        self.gain = float(1 / (1 - shares @ shares)) if self._flips else 1.0
        if self.recentres:
            self._sums = np.array([shares, weights.sum(axis=1), weights.sum(axis=0)])
            self._total = float(self._sums[1].sum())

    @property
    def as_observed(self) -> Ints:
        return np.arange(self.n_regions)[None]

    def table(self, columns: Floats) -> Floats:
        return np.ascontiguousarray(np.vstack([columns, -columns]) if self._flips else columns)

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        stream = streams.flips if self._flips else streams.orders
        return stream(seed, self.n_regions, start, stop, batch)

    def shares(self, draws: Ints) -> Floats:
        """Return, per draw, how much each curve adds to the mean, to XᵀW1 and to 1ᵀWX."""
        if self._flips:
            return self._sums * np.where(draws < self.n_regions, 1.0, -1.0)[:, None]
        places = np.empty_like(draws)
        np.put_along_axis(places, draws, self.as_observed, axis=1)
        return np.ascontiguousarray(self._sums.take(places, axis=1).transpose(1, 0, 2))

    def recentring(self, sums: Floats) -> Floats:
        """Return what centring again adds to XᵀWX, from `shares` @ X. Variables come last."""
        mean, left, right = (sums[:, row, ..., None] for row in range(3))
        across = np.swapaxes(mean, -1, -2)
        return (self._total * mean - left) * across - mean * np.swapaxes(right, -1, -2)
