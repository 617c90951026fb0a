"""What a permutation test keeps of its permutations, and the p-values that follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Draws, Floats, Ints
from xr_mfaspca._math.permutation import streams

ALTERNATIVES = ("two-sided", "greater", "less")
BATCH_VALUES = 2**17  # a batch's largest array should stay within the processor's cache


class Statistic(ABC):
    """A vector of statistics, as a function of a draw: by default, an order of the curves.

    An instance is shared by threads and sent to workers, so it must not change once built.
    """

    n_regions: int
    observed: Floats
    tolerance: Floats | float  # differences up to this are ties
    batch: int  # how many permutations to evaluate at a time
    flops: float  # roughly, per permutation; it sizes the default chunks
    tracked: tuple[int, ...] = ()  # entries whose `n_largest` largest null values are wanted
    n_largest: int = 0
    skips_nan: bool = False  # whether a draw that gives NaN is left out of that entry's test

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        return streams.orders(seed, self.n_regions, start, stop, self.batch)

    @abstractmethod
    def evaluator(self) -> Callable[[Draws], Floats]:
        """Return a function from rows of draws to rows of statistics, with its own buffers."""


@dataclass(frozen=True)
class Tally:
    """Counts over some permutations. Only a kept `null` grows in step with them."""

    permutations: int
    at_least: Ints
    at_most: Ints
    largest: Floats  # descending rows, by tracked entry
    n_largest: int
    null: tuple[Floats, ...]
    skipped: Ints | int = 0  # per entry, the draws that were left out

    @classmethod
    def of(cls, statistic: Statistic, values: Floats, *, keep_null: bool) -> Tally:
        return cls(
            len(values),
            (values >= statistic.observed - statistic.tolerance).sum(axis=0, dtype=np.int32),
            (values <= statistic.observed + statistic.tolerance).sum(axis=0, dtype=np.int32),
            _largest(values[:, list(statistic.tracked)], statistic.n_largest),
            statistic.n_largest,
            (values,) if keep_null else (),
            np.isnan(values).sum(axis=0, dtype=np.int32) if statistic.skips_nan else 0,
        )

    @classmethod
    def one_sided(cls, sides: Floats, permutations: int) -> Tally:
        """Return the tally of statistics that lie above all draws (1), or below them all (−1)."""
        counts = permutations * (sides < 0), permutations * (sides > 0)
        return cls(permutations, *counts, np.zeros((0, 0)), 0, ())

    def pvalues(self, alternative: str) -> Floats:
        """(1 + the count at least as extreme) / (B + 1); two-sided, twice the smaller tail."""
        draws = self.permutations - self.skipped
        if alternative == "two-sided":
            return tail(np.minimum(self.at_least, self.at_most), draws, sides=2)
        counts = self.at_least if alternative == "greater" else self.at_most
        return tail(counts, draws, sides=1)


def sides_of(alternative: str) -> int:
    return 2 if alternative == "two-sided" else 1


def tail(counts: Ints, permutations: Ints | int, *, sides: int) -> Floats:
    return np.minimum(1, sides * (1 + counts) / (permutations + 1))


def _largest(values: Floats, count: int) -> Floats:
    return -np.sort(-values, axis=0, kind="stable")[:count]


def merge(*tallies: Tally) -> Tally:
    """Add up tallies, given in the order of their permutations."""
    return Tally(
        sum(tally.permutations for tally in tallies),
        np.sum([tally.at_least for tally in tallies], axis=0, dtype=np.int32),
        np.sum([tally.at_most for tally in tallies], axis=0, dtype=np.int32),
        _largest(np.concatenate([tally.largest for tally in tallies]), tallies[0].n_largest),
        tallies[0].n_largest,
        tuple(part for tally in tallies for part in tally.null),
        sum(tally.skipped for tally in tallies),
    )


def holm(pvalues: Floats) -> Floats:
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.empty(pvalues.size)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(pvalues.size, 0, -1))
    return np.minimum(adjusted, 1)
