"""The null hypotheses, and how the two that resample deal the curves out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.region_weighting import EQUAL, RegionWeighting


@dataclass(frozen=True)
class Null:
    """The default null: whole curves are permuted. The other nulls override what differs."""

    weighting: RegionWeighting = EQUAL  # stays with the places, and each draw is centred by it

    name: ClassVar[str] = "permutation"
    title: ClassVar[str] = ""  # for the headline
    resamples: ClassVar[bool] = True  # False if the statistic is drawn without dealing curves out
    keeps_places: ClassVar[bool] = False  # True if every region keeps its own variance

    def draws(self, seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        """Yield rows that say which row of `table` each region gets."""
        return streams.orders(seed, n_regions, start, stop, batch)

    def table(self, columns: Floats) -> Floats:
        return np.ascontiguousarray(columns)

    def gain(self, n_regions: int) -> float:
        """Return the factor that restores the variance which centring a draw takes away."""
        return 1.0

    def by_curve(self, by_place: Floats, draws: Ints) -> Floats:
        """Turn rows of factors per place into factors per curve, for each draw."""
        places = np.empty_like(draws)
        np.put_along_axis(places, draws, np.arange(draws.shape[1])[None], axis=1)
        return np.ascontiguousarray(by_place.take(places, axis=1).transpose(1, 0, 2))


class SignFlips(Null):
    name, title, keeps_places = "signs", "sign flips", True

    def draws(self, seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return streams.flips(seed, n_regions, start, stop, batch)

    def table(self, columns: Floats) -> Floats:
        return np.ascontiguousarray(np.vstack([columns, -columns]))

    def gain(self, n_regions: int) -> float:
        shares = self.weighting.shares(n_regions)
        return float(1 / (1 - shares @ shares))

    def by_curve(self, by_place: Floats, draws: Ints) -> Floats:
        return by_place * np.where(draws < draws.shape[1], 1.0, -1.0)[:, None]


class Gaussian(Null):
    name, title, resamples = "gaussian", "Gaussian null", False


NULLS: dict[str, type[Null]] = {null.name: null for null in (Null, SignFlips, Gaussian)}
PERMUTATION = Null()


class Dealing:
    """A null's draws on one set of links, and the correction that centres each draw again."""

    def __init__(self, null: Null, weights: Sparse) -> None:
        self.n_regions, self._null = weights.shape[0], null
        self.recentres = null.keeps_places or null.weighting.in_mean is not None
        self.gain, self.table = null.gain(self.n_regions), null.table
        if self.recentres:
            shares = null.weighting.shares(self.n_regions)
            self._sums = np.array([shares, weights.sum(axis=1), weights.sum(axis=0)])
            self._total = float(self._sums[1].sum())

    @property
    def as_observed(self) -> Ints:
        return np.arange(self.n_regions)[None]

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._null.draws(seed, self.n_regions, start, stop, batch)

    def shares(self, draws: Ints) -> Floats:
        """Return, per draw, how much each curve adds to the mean, to XᵀW1 and to 1ᵀWX."""
        return self._null.by_curve(self._sums, draws)

    def recentring(self, sums: Floats) -> Floats:
        """Return what centring again adds to XᵀWX, from `shares` @ X. Variables come last."""
        mean, left, right = (sums[:, row, ..., None] for row in range(3))
        across = np.swapaxes(mean, -1, -2)
        return (self._total * mean - left) * across - mean * np.swapaxes(right, -1, -2)
