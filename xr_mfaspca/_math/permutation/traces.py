"""The trace of Moran's I on several sets of links, as the correlogram tests it without gaps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.inner_products import LOOKUPS, ROUNDING, InnerProducts
from xr_mfaspca._math.permutation.moran import TIE
from xr_mfaspca._math.permutation.moran_moments import mantel_moments
from xr_mfaspca._math.permutation.nulls import Dealing, Null
from xr_mfaspca._math.permutation.tally import Statistic

_UNREACHED = 0.01  # the most chance that any skipped draw would have reached the observed trace


def out_of_reach(rows: Floats, lags: Sequence[Sparse], traces: Floats, permutations: int) -> Floats:
    """Return 1 or −1 for traces so high or low that permuting would add nothing, and else 0.

    Cantelli's inequality bounds the tail by the exact mean and variance over all permutations.
    """
    norms, gram = np.einsum("ij,ij->i", rows, rows), min(rows, rows.T, key=len)
    fourth, sides = norms @ norms, np.zeros(len(lags))
    squares = np.sum((gram @ gram.T) ** 2) - fourth
    for index, weights in enumerate(lags):
        mean, second = mantel_moments(weights, -norms.sum(), squares, fourth)
        variance = max(second - mean**2, 1e-9 * second)
        if variance / (variance + (traces[index] - mean) ** 2) < _UNREACHED / (permutations + 1):
            sides[index] = np.sign(traces[index] - mean)
    return sides


class TraceStatistic(Statistic):
    """Σ w dᵢ·dⱼ for each set of links, where the rows d have squares that sum to about 1."""

    def __init__(
        self, rows: Floats, lags: Sequence[Sparse], traces: Floats, null: Null, permutations: int
    ) -> None:
        self.n_regions, self.observed, self.tolerance = len(rows), traces, TIE
        self._dealings, self._flips = [Dealing(null, each) for each in lags], null.keeps_places
        self._products = InnerProducts(self._dealings[0].table(rows)[: len(rows)])
        self._links = [sparse.triu(each + each.T, format="csr").tocoo() for each in lags]
        norms = np.linalg.norm(self._products.rows, axis=1)
        self._margins = [TIE + ROUNDING * norms @ (links @ norms) for links in self._links]
        sums = self._dealings[0].n_sums
        self.batch = int(np.clip(2**19 // len(rows), 16, 64))
        self.batch = max(1, min(self.batch, 2**23 // (len(rows) * (sums + 1))))
        count = sum(links.nnz for links in self._links)
        self.flops = InnerProducts.flops(rows.shape, count, permutations)
        if self._flips:  # the curves stay, so each link's product is known beforehand
            for links in self._links:
                links.data *= self._products.exact(links.row, links.col)
            self._links, self.flops = [links.tocsr() for links in self._links], 40 * count
        self.flops += len(lags) * (500 * len(rows) + 3 * rows.size * sums)

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Ints]:
        return self._dealings[0].draws(seed, start, stop, self.batch)

    def _looked_up(self, links: Sparse, dealt: Ints) -> Floats:
        total = np.zeros(dealt.shape[1])
        for part in blocks(links.nnz, LOOKUPS / dealt.shape[1]):
            pair = dealt.take(links.row[part], axis=0), dealt.take(links.col[part], axis=0)
            total += links.data[part] @ self._products.lookup(*pair)
        return total

    def _of_lag(self, index: int, draws: Ints, dealt: Ints) -> Floats:
        rows, links, dealing = self._products.rows, self._links[index], self._dealings[index]
        shift = np.zeros(len(draws))
        if dealing.recentres:
            shares = dealing.shares(draws)
            sums = (shares.reshape(-1, len(rows)) @ rows).reshape(*shares.shape[:2], -1, 1)
            shift = dealing.recentring(sums).sum(axis=(1, 2, 3))
        if self._flips:
            signs = np.where(dealt < len(rows), 1.0, -1.0)
            return (np.einsum("ib,ib->b", signs, links @ signs) + shift) * dealing.gain
        traces = self._looked_up(links, dealt) + shift
        for draw in np.flatnonzero(abs(traces - self.observed[index]) <= self._margins[index]):
            permuted = rows[draws[draw]]
            traces[draw] = np.vdot(permuted, links @ permuted) + shift[draw]
        return traces

    def evaluator(self) -> Callable[[Ints], Floats]:
        def evaluate(draws: Ints) -> Floats:
            dealt = np.ascontiguousarray(draws.T, dtype=np.int32)  # regions by draws
            lags = range(len(self._links))
            return np.column_stack([self._of_lag(index, draws, dealt) for index in lags])

        return evaluate
