"""Seeds, and the permutations that they stand for.

Permutation b of n regions is the order that sorts outputs b·n to (b + 1)·n − 1 of PCG64. It
depends on nothing but the seed, b and n, so work can be split in any way; and NumPy guarantees
this raw stream across versions, which it does not for `Generator.permutation`.

Recorded seeds must keep giving the same p-values: do not change this definition.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from xr_mfaspca._errors import InputError, InputTypeError
from xr_mfaspca._math.arrays import Ints, blocks


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        raise kind(
            f"rng must be a non-negative integer, a numpy.random.Generator or None, not {rng!r}."
        ) from error


def seed_from(rng: Any) -> int:
    """Reduce a SPEC 7 `rng` to an integer that, passed as `rng`, gives the same permutations.

    An integer, or an unused generator made from one, gives that integer. A generator advances.
    """
    source = generator(rng)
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
    bits = np.random.PCG64(seed)
    bits.advance(start * n_regions)
    # Each key carries its position in its low bits, since sort is much quicker than argsort.
    low = np.uint64(2 ** (n_regions - 1).bit_length() - 1)
    positions = np.arange(n_regions, dtype=np.uint64)
    for part in blocks(stop - start, batch):
        keys: Any = bits.random_raw((part.stop - part.start, n_regions))
        keys &= ~low
        keys |= positions
        keys.sort(axis=1)
        keys &= low
        yield keys.view(np.int64)
