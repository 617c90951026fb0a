"""Computes (PC)ᵀ W (PC) for a batch of permutations P."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from xr_mfaspca._math.arrays import Bools, Draws, Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.engine import BATCH_VALUES, Statistic
from xr_mfaspca._math.permutation.gaussian import GaussianForms
from xr_mfaspca._math.permutation.nulls import PERMUTATION, Null, NullSampler

_MIN_DENSE_SHARE = 0.08  # the share of links from which a dense product is the quicker
_BAND_VALUES = 2**16
_SLAB_PRODUCTS = 900_000  # OpenBLAS has quicker kernels for products of under a million terms
_STRIP_ROWS = 128  # rows
_TRIALS = 2  # draws, beside the observed order, on which the rounding error is measured
_SAFETY_FACTOR = 16  # times the largest error in the trials
_MIN_ERROR = 2.0**-20  # eight units of single precision


def is_dense(weights: Sparse) -> bool:
    return bool(weights.nnz > _MIN_DENSE_SHARE * weights.shape[0] ** 2)


class Band(NamedTuple):
    """Some rows of W, with only the columns that they use."""

    regions: Ints  # the band's own regions, then their other neighbours
    links: Sparse
    slabs: int  # the dense product takes the rows in this many equal parts


def _independent_set(weights: Sparse) -> Bools:
    """Greedily pick regions of which no two are neighbours."""
    free = np.ones(weights.shape[0], bool)
    starts, neighbors = weights.indptr.tolist(), weights.indices
    for region in range(free.size):
        if free[region]:
            free[neighbors[starts[region] : starts[region + 1]]] = False
    return free


def one_way_links(weights: Sparse) -> Sparse:
    """Return U with U + Uᵀ = W, and with as many empty rows as is cheap to arrange.

    That halves the sparse product. And each empty row drops out of the dense one: half of them
    on a rook lattice, and about a quarter on a queen lattice or a map.
    """
    links, empty = weights.tocoo(), _independent_set(weights)
    kept = ~empty[links.row] & (empty[links.col] | (links.row < links.col))
    return sparse.csr_array((links.data[kept], (links.row[kept], links.col[kept])), weights.shape)


def _bandwidth_order(weights: Sparse, height: int) -> Ints:
    """Order the regions so that neighbours mostly share a band. Grids come that way already."""
    links = weights.tocoo()
    if np.mean(np.abs(links.row - links.col) < height) > 0.9:
        return np.arange(weights.shape[0])
    return reverse_cuthill_mckee(weights, symmetric_mode=False)


def split_into_bands(weights: Sparse, size: int, slabbed: bool = True) -> list[Band]:
    """Cut W into bands of regions whose rows, of `size` columns, fit in the processor's cache."""
    height = max(4 * size if slabbed else 256, _BAND_VALUES // size)
    order, bands = _bandwidth_order(weights, height), []
    linked = order[np.diff(weights.indptr)[order] > 0]
    position = np.empty(weights.shape[0], np.int32)
    for part in blocks(linked.size, height):
        own = linked[part]
        rows = weights[own]
        regions = np.append(own, np.setdiff1d(rows.indices, own))
        position[regions] = np.arange(regions.size)
        slabs = -(-own.size * size**2 // _SLAB_PRODUCTS) if slabbed and size <= 100 else 1
        spare = -own.size % slabs  # rows without links, which make the slabs equal
        regions = np.pad(regions, (0, max(0, own.size + spare - regions.size)))
        starts = np.pad(rows.indptr, (0, spare), mode="edge").astype(np.int32)
        arrays = (rows.data, position[rows.indices], starts)
        bands.append(
            Band(regions, sparse.csr_array(arrays, (own.size + spare, regions.size)), slabs)
        )
    return bands


def _strips(weights: Sparse, halved: bool) -> list[tuple[slice, Floats]]:
    """Return dense weights whole; or in strips, the upper half U with U + Uᵀ = W."""
    if not halved:
        return [(slice(0, None), weights.toarray())]
    parts = blocks(weights.shape[0], _STRIP_ROWS)
    return [(rows, np.triu(weights[rows].toarray()[:, rows.start :])) for rows in parts]


def _to_single_precision(links: Sparse) -> Sparse:
    arrays = (links.data.astype(np.float32), links.indices, links.indptr)
    return sparse.csr_array(arrays, links.shape)


class QuadraticForms:
    """Computes CᵀWC for draws of the rows of C.

    Each permutation gets its own BLAS calls, so no digit depends on how they are batched.
    """

    def __init__(
        self, columns: Floats, weights: Sparse, null: Null = PERMUTATION, *, symmetric: bool
    ) -> None:
        count, size = columns.shape
        self._sampler = NullSampler(null, weights)
        self._columns = self._table = self._sampler.table(columns)
        self.units = np.ones(size)  # the table holds the columns divided by these
        self.as_observed = self._sampler.as_observed
        dense = is_dense(weights)
        self._halved = symmetric and (not dense or count > 4 * _STRIP_ROWS)
        self._strips = _strips(weights, self._halved) if dense else []
        self._bands = (
            []
            if dense
            else split_into_bands(one_way_links(weights) if symmetric else weights, size)
        )
        self._draws_at_once = max(1, BATCH_VALUES // (size * (count + 2 * size)))
        if len(self._strips) > 1:  # each strip serves several permutations while it is in the cache
            self._draws_at_once = max(self._draws_at_once, 2**19 // (size * count))
        # NumPy holds the GIL in `eigvalsh` unless a call has over 500 eigenvalues to find.
        self.batch = max(self._draws_at_once, min(512 // size + 1, 2**20 // count + 1))
        links = count**2 if dense else 4 * weights.nnz
        self.flops = 2 * size * (count * size + links + 20 * count)
        if self._sampler.projects:  # each draw needs `n_sums` numbers per region
            self.batch = max(1, min(self.batch, 2**23 // (count * self._sampler.n_sums)))
            self.flops += count * self._sampler.n_sums * (2 * size + 100)

    @property
    def is_sparse(self) -> bool:
        return not self._strips

    def in_single_precision(self) -> QuadraticForms:
        """Return the same kernel for sparse weights, on columns whose root mean square is 1."""
        single, columns = copy.copy(self), self._columns
        squares = np.einsum("ij,ij->j", columns, columns) / len(columns)
        single.units = np.sqrt(np.where(squares > 0, squares, 1))
        single._table = np.divide(columns, single.units, out=np.empty(columns.shape, np.float32))
        single._bands = [
            band._replace(links=_to_single_precision(band.links)) for band in self._bands
        ]
        return single

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._sampler.draws(seed, start, stop, batch)

    def observed(self) -> Floats:
        return self.evaluator()(self.as_observed) / self._sampler.gain

    def evaluator(self) -> Callable[[Ints], Floats]:
        size, sampler = self._columns.shape[1], self._sampler
        width = max((band.regions.size for band in self._bands), default=sampler.n_regions)
        buffer = np.empty(self._draws_at_once * width * size, self._table.dtype)
        add = self._add_dense if self._strips else self._add_sparse

        def evaluate(orders: Ints) -> Floats:
            forms = np.zeros((len(orders), size, size))
            for part in blocks(len(orders), self._draws_at_once):
                add(orders[part], forms[part], buffer)
            if self._halved:
                forms = forms + forms.transpose(0, 2, 1)
            if self._table is not self._columns:
                forms *= np.outer(self.units, self.units)
            if sampler.recentres:
                sums = sampler.shares(orders) @ self._columns[: sampler.n_regions]
                forms = (forms + sampler.recentring(sums)) * sampler.gain
            return forms

        return evaluate

    def _gather(self, rows: Ints, buffer: Floats) -> Floats:
        shape = (*rows.shape, self._columns.shape[1])
        out = buffer[: rows.size * shape[-1]].reshape(shape)
        return self._table.take(rows, axis=0, out=out, mode="clip")  # "raise" would copy `out`

    def _add_dense(self, orders: Ints, forms: Floats, buffer: Floats) -> None:
        permuted = self._gather(orders, buffer)
        for rows, links in self._strips:
            forms += permuted[:, rows].transpose(0, 2, 1) @ (links @ permuted[:, rows.start :])

    def _add_sparse(self, orders: Ints, forms: Floats, buffer: Floats) -> None:
        """Work through bands of regions, so that the permuted rows never leave the cache."""
        for regions, links, slabs in self._bands:
            permuted = self._gather(orders.take(regions, axis=1).T, buffer)
            shape = (slabs, -1, *permuted.shape[1:])  # slab, region, permutation, column
            lagged = (links @ permuted.reshape(regions.size, -1)).reshape(shape)
            own = permuted[: links.shape[0]].reshape(shape)
            products = own.transpose(0, 2, 3, 1) @ lagged.transpose(0, 2, 1, 3)
            forms += products.sum(axis=0) if slabs > 1 else products[0]


def symmetric_forms(columns: Floats, weights: Sparse, null: Null) -> QuadraticForms | GaussianForms:
    """Return the kernel that draws CᵀWC under this null, for a symmetric W."""
    if not null.resamples:
        return GaussianForms(columns, weights, null)
    return QuadraticForms(columns, weights, null, symmetric=True)


ToStatistics = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Screen:
    """Evaluates draws in single precision, in half the time, with the counts of double precision.

    Rounding moves a draw's matrix F by less than a diagonal matrix E, in the sense that the exact
    matrix lies between F − E and F + E. Diagonal entries and ordered eigenvalues rise with the
    matrix, so their exact values lie between those of the two ends. A draw is repeated in double
    precision if its two ends would be counted differently.
    """

    single: QuadraticForms
    margin: Floats  # E

    @classmethod
    def from_trials(
        cls, exact: QuadraticForms, statistic: Statistic, to_statistics: ToStatistics
    ) -> Screen | None:
        """Measure the rounding error. Return None if draws tie too often for screening to pay."""
        single = exact.in_single_precision()
        trials = np.vstack([exact.as_observed, *exact.draws(0, 0, _TRIALS, _TRIALS)])
        rounded, units = single.evaluator()(trials), single.units
        errors = (rounded - exact.evaluator()(trials)) / np.outer(units, units)
        error = max(_SAFETY_FACTOR * np.abs(np.linalg.eigvalsh(errors)).max(), _MIN_ERROR)
        screen = cls(single, np.diag(error * units**2))
        return None if screen.classify(rounded[1:], statistic, to_statistics)[1].all() else screen

    def classify(
        self, forms: Floats, statistic: Statistic, to_statistics: ToStatistics
    ) -> tuple[Floats, Bools]:
        """Return each draw's statistics, and whether rounding could change how they are counted."""
        ends = to_statistics(np.concatenate([forms - self.margin, forms + self.margin]))
        ends = ends.reshape(2, len(forms), -1)
        at_least = ends >= statistic.observed - statistic.tolerance
        at_most = ends <= statistic.observed + statistic.tolerance
        return ends[0], ((at_least[0] != at_least[1]) | (at_most[0] != at_most[1])).any(axis=1)

    def evaluator(
        self, exact: Callable[[Draws], Floats], statistic: Statistic, to_statistics: ToStatistics
    ) -> Callable[[Ints], Floats]:
        rounded = self.single.evaluator()

        def evaluate(draws: Ints) -> Floats:
            values, doubtful = self.classify(rounded(draws), statistic, to_statistics)
            if doubtful.any():
                values[doubtful] = to_statistics(exact(draws[doubtful]))
            return values

        return evaluate
