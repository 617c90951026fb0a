"""Seeds, and the permutations that they stand for.

Permutation b of n regions is the order that sorts outputs b·n to (b + 1)·n − 1 of PCG64. It
depends on nothing but the seed, b and n, so work can be split in any way; and NumPy guarantees
this raw stream across versions, which it does not for `Generator.permutation`.

The other kinds of draw take a fixed number of outputs each, in the same way.

Recorded seeds must keep giving the same p-values: do not change these definitions.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from xr_mfaspca._errors import InputError, InputTypeError
from xr_mfaspca._math.arrays import Floats, Ints, blocks


def generator(rng: Any) -> np.random.Generator:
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


def orders(seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
    """Yield permutations `start` to `stop` - 1 as rows, `batch` at a time."""
    # Each key carries its position in its low bits, since sort is much quicker than argsort.
    low = np.uint64(2 ** (n_regions - 1).bit_length() - 1)
    positions = np.arange(n_regions, dtype=np.uint64)
    for keys in _raw(seed, n_regions, start, stop, batch):
        keys &= ~low
        keys |= positions
        keys.sort(axis=1)
        keys &= low
        yield keys.view(np.int64)


def _raw(seed: int, width: int, start: int, stop: int, batch: int) -> Iterator[Any]:
    bits = np.random.PCG64(seed)
    bits.advance(start * width)
    for part in blocks(stop - start, batch):
        yield bits.random_raw((part.stop - part.start, width))


def flips(seed: int, n_regions: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
    """Yield rows that hold i where region i keeps its sign, and n + i where that flips."""
    for words in _raw(seed, -(-n_regions // 64), start, stop, batch):
        bits = np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=n_regions)
        yield np.arange(n_regions) + n_regions * bits.astype(np.int64)


def uniforms(seed: int, width: int, start: int, stop: int, batch: int) -> Iterator[Floats]:
    """Yield rows of numbers strictly between 0 and 1."""
    for words in _raw(seed, width, start, stop, batch):
        yield ((words >> np.uint64(12)) + 0.5) / 2**52


def samples(seed: int, count: int, size: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
    """Yield rows of `size` different numbers below `count`."""
    if size > 40:
        yield from (rows[:, :size] for rows in orders(seed, count, start, stop, batch))
        return
    for rows in uniforms(seed, size, start, stop, batch):
        picks = (rows * (count - np.arange(size))).astype(np.int64)  # a Lehmer code
        for column in range(size - 2, -1, -1):
            picks[:, column + 1 :] += picks[:, column + 1 :] >= picks[:, [column]]
        yield picks
