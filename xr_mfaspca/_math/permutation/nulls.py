"""The null hypotheses, and the seeded random draws from them.

Permutation b of n regions is the order that sorts outputs b·n to (b + 1)·n − 1 of PCG64. It depends
only on the seed, b and n, so work can be split in any way. NumPy guarantees this raw stream across
versions, which it does not for `Generator.permutation`. The other kinds of draw take a fixed number
of outputs each, in the same way.

Recorded seeds must keep giving the same p-values: do not change these definitions.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xr_mfaspca._errors import InputError, InputTypeError
from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.weighting import EQUAL, RegionWeighting


def generator(rng: Any) -> np.random.Generator:
    """Return NumPy's generator for a user's `rng` argument."""
    if isinstance(rng, float | str) and re.fullmatch(r"[0-9]{10,19}(\.0)?", str(rng)):
        rng = int(str(rng).removesuffix(".0"))  # a large seed, as a result records it
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        raise kind(
            f"rng must be a non-negative integer, a numpy.random.Generator or None, not {rng!r}."
        ) from error


def seed_from(rng: object) -> int:
    """Reduce a SPEC 7 `rng` to an integer that, passed as `rng`, gives the same permutations.

    An integer, or an unused generator made from one, gives that integer. A generator advances.
    """
    source = generator(rng)
    if rng is None:
        return int(source.integers(2**31))  # netCDF-3 has no larger integers
    bits = source.bit_generator
    entropy: Any = getattr(bits.seed_seq, "entropy", None)
    unused = (
        isinstance(bits, np.random.PCG64)
        and isinstance(entropy, int | np.integer)
        and entropy < 2**63
        and bits.state == np.random.PCG64(entropy).state
    )
    drawn = source.integers(2**53)  # survives readers that hold numbers as doubles
    return int(entropy if unused else drawn)


def draw_permutations(
    seed: int, n_regions: int, start: int, stop: int, batch: int
) -> Iterator[Ints]:
    """Yield permutations `start` to `stop` - 1 as rows, `batch` at a time."""
    # Each key carries its position in its low bits, since sort is much quicker than argsort.
    low = np.uint64(2 ** (n_regions - 1).bit_length() - 1)
    positions = np.arange(n_regions, dtype=np.uint64)
    for keys in _raw_outputs(seed, n_regions, start, stop, batch):
        keys &= ~low
        keys |= positions
        keys.sort(axis=1)
        keys &= low
        yield keys.view(np.int64)


def _raw_outputs(seed: int, width: int, start: int, stop: int, batch: int) -> Iterator[Any]:
    """Yield `width` raw outputs of PCG64 for each of the draws `start` to `stop` - 1."""
    bits = np.random.PCG64(seed)
    bits.advance(start * width)
    for part in blocks(stop - start, batch):
        yield bits.random_raw((part.stop - part.start, width))


def draw_flips(seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
    """Yield rows that hold i where region i keeps its sign, and n + i where that flips."""
    for words in _raw_outputs(seed, -(-n_regions // 64), start, stop, batch):
        bits = np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=n_regions)
        yield np.arange(n_regions) + n_regions * bits.astype(np.int64)


def draw_uniforms(seed: int, width: int, start: int, stop: int, batch: int) -> Iterator[Floats]:
    """Yield rows of numbers strictly between 0 and 1."""
    for words in _raw_outputs(seed, width, start, stop, batch):
        yield ((words >> np.uint64(12)) + 0.5) / 2**52


def draw_samples(
    seed: int, count: int, size: int, start: int, stop: int, batch: int
) -> Iterator[Ints]:
    """Yield rows of `size` different numbers below `count`."""
    if size > 40:
        yield from (rows[:, :size] for rows in draw_permutations(seed, count, start, stop, batch))
        return
    for rows in draw_uniforms(seed, size, start, stop, batch):
        # A Lehmer code. With the draws along the rows, each step reads adjacent memory.
        picks = (rows * (count - np.arange(size))).T.astype(np.int32, order="C")
        for place in range(size - 2, -1, -1):
            picks[place + 1 :] += picks[place + 1 :] >= picks[place]
        yield picks.T.astype(np.int64)


@dataclass(frozen=True)
class Null:
    """The default null: whole curves are permuted. The other nulls override what differs."""

    weighting: RegionWeighting = EQUAL  # stays with the places, and each draw is centred by it

    name: ClassVar[str] = "permutation"
    title: ClassVar[str] = ""  # for the findings
    resamples: ClassVar[bool] = True  # False if the statistic is drawn directly, not from curves
    keeps_places: ClassVar[bool] = False  # True if every region keeps its own variance

    def draws(self, seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        """Yield rows that say which row of `table` each region gets."""
        return draw_permutations(seed, n_regions, start, stop, batch)

    def table(self, columns: Floats) -> Floats:
        """Return the rows that draws pick from."""
        return np.ascontiguousarray(columns)

    def gain(self, n_regions: int) -> float:
        """Return the factor that restores the variance which centring a draw takes away."""
        return 1.0

    def mean_moran(self, weights: Sparse) -> float:
        """Return the mean of Moran's I, which is negative. Region weights change it a little."""
        n, space = weights.shape[0], self.weighting.residual_space
        if space is None:
            return float(-weights.sum() / (n * (n - 1)))
        return float(-np.vdot(space.basis, weights @ space.basis) / (n - space.basis.shape[1]))

    def by_curve(self, by_place: Floats, draws: Ints) -> Floats:
        """Turn rows of factors per place into factors per curve, for each draw."""
        places = np.empty_like(draws)
        np.put_along_axis(places, draws, np.arange(draws.shape[1])[None], axis=1)
        return np.ascontiguousarray(by_place.take(places, axis=1).transpose(1, 0, 2))


class SignFlips(Null):
    """Each region's centred curve stays in its place, and its sign is flipped at random."""

    name = "signs"
    title = "sign flips"
    keeps_places = True

    def draws(self, seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return draw_flips(seed, n_regions, start, stop, batch)

    def table(self, columns: Floats) -> Floats:
        return np.ascontiguousarray(np.vstack([columns, -columns]))

    def gain(self, n_regions: int) -> float:
        shares = self.weighting.shares(n_regions)
        return float(1 / (1 - shares @ shares))

    def by_curve(self, by_place: Floats, draws: Ints) -> Floats:
        return by_place * np.where(draws < draws.shape[1], 1.0, -1.0)[:, None]


@dataclass(frozen=True, kw_only=True)
class WithinGroups(Null):
    """Curves are permuted only among the regions of their own group."""

    groups: Ints  # per region

    def draws(self, seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        space = self.weighting.residual_space
        groups = self.groups if space is None else np.delete(self.groups, space.pivots)
        places = np.argsort(groups, kind="stable")
        for orders in draw_permutations(seed, n_regions, start, stop, batch):
            by_group = np.argsort(groups[orders], axis=1, kind="stable")
            draws = np.empty_like(orders)
            draws[:, places] = np.take_along_axis(orders, by_group, axis=1)
            yield draws


class Gaussian(Null):
    """The statistics are drawn from their limit for many regions: see `gaussian.py`."""

    name = "gaussian"
    title = "Gaussian null"
    resamples = False


NULLS: dict[str, type[Null]] = {null.name: null for null in (Null, SignFlips, Gaussian)}
PERMUTATION = Null()


class NullSampler:
    """A null's draws on one set of links, and the correction that centres each draw again.

    A draw X of the `table` stands for the curves (I − U Vᵀ) X. For ordinary curves that is the
    centring. For residuals it is the way back into their space: see `ResidualSpace`.
    """

    def __init__(self, null: Null, weights: Sparse) -> None:
        n, weighting = weights.shape[0], null.weighting
        self.n_regions = n
        self._null = null
        self._space = weighting.residual_space
        self.recentres = null.keeps_places or weighting.in_mean is not None or self.projects
        self.gain = 1.0 if self.projects else null.gain(n)
        self.n_sums = 0  # per draw and column, in `shares`
        if not self.recentres:
            return
        back = weighting.projection(n)
        if (space := self._space) is not None:
            plain = back.right is space.basis  # the reflection alone then gives residuals
            back = space.reflection if plain else back.after(space.reflection)
        lagged = weights @ back.left
        self._sums = np.hstack([back.right, lagged, weights.T @ back.left]).T.copy()
        self._total, self.n_sums = back.left.T @ lagged, len(self._sums)

    @property
    def projects(self) -> bool:
        """Whether the curves are residuals on covariates."""
        return self._space is not None

    @property
    def as_observed(self) -> Ints:
        """The draw that leaves every curve in its own place."""
        return np.arange(self.n_regions)[None]

    def table(self, columns: Floats) -> Floats:
        """Return the rows that draws pick from. Regions come first, and any axes may follow."""
        rows = columns if self._space is None else self._space.exchangeable(columns)
        return self._null.table(rows)

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        if self._space is None or self._null.keeps_places:
            yield from self._null.draws(seed, self.n_regions, start, stop, batch)
            return
        free = np.delete(np.arange(self.n_regions), self._space.pivots)
        for orders in self._null.draws(seed, free.size, start, stop, batch):
            draws = self.as_observed.repeat(len(orders), axis=0)
            draws[:, free] = free[orders]
            yield draws

    def shares(self, draws: Ints) -> Floats:
        """Return, per draw, how much each row of the table adds to VᵀX, to XᵀWU and to UᵀWX."""
        return self._null.by_curve(self._sums, draws)

    def recentring(self, sums: Floats) -> Floats:
        """Return what centring again adds to XᵀWX, from `shares` @ X. Variables come last."""
        mean, left, right = np.split(np.moveaxis(sums, 1, -2), 3, axis=-2)
        first = np.swapaxes(self._total.T @ mean - left, -1, -2) @ mean
        return first - np.swapaxes(mean, -1, -2) @ right
