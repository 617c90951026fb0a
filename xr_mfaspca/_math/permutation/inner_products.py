"""The inner products of all pairs of curves, for tests that need only integrals over `t`."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import Floats, Ints, blocks

_MOST_PAIRS = 200_000_000  # 800 MB, or 20,000 regions
_LOOKUP_FLOPS = 400  # a lookup misses the cache, in the units of `Statistic.flops`
ROUNDING = 2.0**-23  # bounds a looked-up product's error, relative to the two norms
LOOKUPS = 2**15  # at a time, so that the indices stay in the cache
_STRIP = 256  # rows


class InnerProducts:
    """A triangular table in single precision. Each process builds its own, on first use.

    Callers repeat in double precision whatever comes within `ROUNDING` of a tie.
    """

    def __init__(self, rows: Floats) -> None:
        self.rows, self._lock = rows, threading.Lock()
        self._table: Floats | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return InnerProducts, (self.rows,)

    @staticmethod
    def flops(shape: tuple[int, ...], lookups: int, permutations: int, tables: int = 1) -> float:
        """Return the cost per draw, building the table included, if `tables` tables fit."""
        n, size = shape
        if tables * n * (n - 1) // 2 > _MOST_PAIRS or not permutations:
            return np.inf
        return _LOOKUP_FLOPS * lookups + n**2 * (size + 40) / permutations

    def _built(self) -> Floats:
        rows = self.rows
        table = np.empty(len(rows) * (len(rows) + 1) // 2, np.float32)

        def fill(strip: slice) -> None:
            products = rows[strip] @ rows[: strip.stop].T
            for row, values in enumerate(products, strip.start):
                start = row * (row + 1) // 2
                table[start : start + row + 1] = values[: row + 1]

        list(scheduling.in_threads(fill, blocks(len(rows), _STRIP)))
        return table

    def lookup(self, first: Ints, second: Ints) -> Floats:
        """Return the products of the rows `first` and `second`, which are 32-bit numbers."""
        with self._lock:
            if self._table is None:
                self._table = self._built()
        high = np.maximum(first, second)
        high *= high + 1
        high >>= 1
        high += np.minimum(first, second)
        return self._table.take(high, mode="clip")  # "clip" skips a check

    def exact(self, first: Ints, second: Ints) -> Floats:
        found = np.empty(first.size)
        for part in blocks(first.size, 2**16 / self.rows.shape[1]):
            found[part] = np.einsum("ik,ik->i", self.rows[first[part]], self.rows[second[part]])
        return found
