"""The kernel of the local tests: each region's row times the weighted rows of its neighbours."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from scipy import sparse

from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.engine import BATCH_VALUES

_MAX_PAIRS = 200_000_000  # 800 MB, or 20,000 regions
_LOOKUP_FLOPS = 400  # a lookup misses the cache, in the units of `Statistic.flops`
ROUNDING = 2.0**-23  # bounds a looked-up product's error, relative to the two norms
LOOKUPS = 2**15  # at a time, so that the indices stay in the cache
_STRIP_ROWS = 256  # rows


class InnerProducts:
    """The inner products of all pairs of rows, as a triangular table in single precision.

    Each process builds its own table on first use. Callers repeat in double precision whatever
    comes within `ROUNDING` of a tie.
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
        if tables * n * (n - 1) // 2 > _MAX_PAIRS or not permutations:
            return np.inf
        return _LOOKUP_FLOPS * lookups + n**2 * (size + 40) / permutations

    def _build_table(self) -> Floats:
        rows = self.rows
        table = np.empty(len(rows) * (len(rows) + 1) // 2, np.float32)

        def fill(strip: slice) -> None:
            products = rows[strip] @ rows[: strip.stop].T
            for row, values in enumerate(products, strip.start):
                start = row * (row + 1) // 2
                table[start : start + row + 1] = values[: row + 1]

        list(parallel.in_threads(fill, blocks(len(rows), _STRIP_ROWS)))
        return table

    def lookup(self, first: Ints, second: Ints) -> Floats:
        """Return the products of the rows `first` and `second`, which are 32-bit numbers."""
        with self._lock:
            if self._table is None:
                self._table = self._build_table()
        high = np.maximum(first, second)
        high *= high + 1
        high >>= 1
        high += np.minimum(first, second)
        return self._table.take(high, mode="clip")  # "clip" skips a check

    def exact(self, first: Ints, second: Ints) -> Floats:
        """Return the products of the rows `first` and `second` in double precision."""
        found = np.empty(first.size)
        for part in blocks(first.size, 2**16 / self.rows.shape[1]):
            found[part] = np.einsum("ik,ik->i", self.rows[first[part]], self.rows[second[part]])
        return found


class LagSums:
    """Σⱼ wᵢⱼ dᵢ·dₖ, where a draw gives row k to neighbour j. The products may be looked up.

    One permutation serves all regions. Where it would give region i's own row to a neighbour of i,
    that neighbour takes the row drawn for i instead. The swap makes each region's draw uniform over
    the permutations that hold it in place, at a cost linear in the links.
    """

    def __init__(self, rows: Floats, weights: Sparse, permutations: int, tables: int) -> None:
        """`tables` is the number of tables that must fit in memory, with this one."""
        n, size = rows.shape
        self._weights = weights
        self._products = InnerProducts(rows)
        self._focal = np.repeat(np.arange(n, dtype=np.int32), np.diff(weights.indptr))
        direct = 8 * (size + 8) * (weights.nnz + 8 * n)
        self.flops = min(direct, InnerProducts.flops(rows.shape, weights.nnz, permutations, tables))
        self.looks_up = self.flops < direct
        self.batch = max(1, BATCH_VALUES // max(rows.size, weights.nnz))
        self.error = np.zeros(n)
        if self.looks_up:
            norms = np.linalg.norm(rows, axis=1)
            self.error = ROUNDING * norms * norms.max() * weights.sum(axis=1)
            self.batch, self._bands = max(self.batch, 16), []
            by_link = (weights.data, np.arange(weights.nnz), weights.indptr)
            summing = sparse.csr_array(by_link, (n, weights.nnz))
            for regions in blocks(n, LOOKUPS * n / (self.batch * weights.nnz)):
                links = slice(weights.indptr[regions.start], weights.indptr[regions.stop])
                self._bands.append((regions, links, summing[regions, links]))

    def __call__(self, orders: Ints) -> Floats:
        """Return the sums as draws by regions, each within `error`."""
        return self._by_lookup(orders) if self.looks_up else self._by_multiplication(orders)

    def _by_multiplication(self, orders: Ints) -> Floats:
        rows, weights = self._products.rows, self._weights
        drawn_rows = rows.take(orders.T, axis=0)  # regions, permutations, columns
        lagged = (weights @ drawn_rows.reshape(len(rows), -1)).reshape(drawn_rows.shape)
        draw, link = np.nonzero(orders.take(weights.indices, axis=1) == self._focal)
        region = self._focal[link]
        lagged[region, draw] += weights.data[link, None] * (drawn_rows[region, draw] - rows[region])
        return np.einsum("ibk,ik->bi", lagged, rows)

    def _by_lookup(self, orders: Ints) -> Floats:
        drawn_rows = np.ascontiguousarray(orders.T, dtype=np.int32)
        sums = np.empty(drawn_rows.shape)
        for regions, links, summing in self._bands:
            focal, drawn = self._focal[links], drawn_rows.take(self._weights.indices[links], axis=0)
            link, draw = np.nonzero(drawn == focal[:, None])
            drawn[link, draw] = drawn_rows[focal[link], draw]
            sums[regions] = summing @ self._products.lookup(focal[:, None], drawn)
        return sums.T

    def exact(self, orders: Ints, draws: Ints, regions: Ints) -> Floats:
        """Return some of the sums in double precision."""
        sums = np.empty(regions.size)
        for part in blocks(regions.size, 2**20 * orders.shape[1] / self._weights.nnz):
            links = self._weights[regions[part]].tocoo()
            draw, focal = draws[part][links.row], regions[part][links.row]
            drawn = orders[draw, links.col]
            products = self._products.exact(
                focal, np.where(drawn == focal, orders[draw, focal], drawn)
            )
            sums[part] = np.bincount(links.row, links.data * products, links.shape[0])
        return sums
