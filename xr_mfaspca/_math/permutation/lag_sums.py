"""The kernel of the local tests: each region's row times the weighted rows of its neighbours."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks
from xr_mfaspca._math.permutation.inner_products import LOOKUPS, ROUNDING, InnerProducts
from xr_mfaspca._math.permutation.tally import BATCH_VALUES


class LagSums:
    """Σⱼ wᵢⱼ dᵢ·dₖ, where neighbour j is dealt row k. The products are looked up if that pays.

    One permutation serves all regions. Where it would hand region i's own row to a neighbour of i,
    that neighbour takes the row dealt to i instead. The swap makes each region's draw uniform over
    the permutations that hold it in place, at a cost linear in the links.
    """

    def __init__(self, rows: Floats, weights: Sparse, permutations: int, tables: int) -> None:
        """`tables` is the number of tables that must fit in memory, with this one."""
        (n, size), self._weights, self._products = rows.shape, weights, InnerProducts(rows)
        self._focal = np.repeat(np.arange(n, dtype=np.int32), np.diff(weights.indptr))
        direct = 8 * (size + 8) * (weights.nnz + 8 * n)
        self.flops = min(direct, InnerProducts.flops(rows.shape, weights.nnz, permutations, tables))
        self.looks_up = self.flops < direct
        self.batch = max(1, BATCH_VALUES // max(rows.size, weights.nnz))
        norms = np.linalg.norm(rows, axis=1)
        self.error = self.looks_up * ROUNDING * norms * norms.max() * weights.sum(axis=1)
        if self.looks_up:
            self.batch, self._bands = max(self.batch, 16), []
            by_link = (weights.data, np.arange(weights.nnz), weights.indptr)
            summing = sparse.csr_array(by_link, (n, weights.nnz))
            for regions in blocks(n, LOOKUPS * n / (self.batch * weights.nnz)):
                links = slice(weights.indptr[regions.start], weights.indptr[regions.stop])
                self._bands.append((regions, links, summing[regions, links]))

    def __call__(self, orders: Ints) -> Floats:
        """Return the sums as draws by regions, each within `error`."""
        return self._looked_up(orders) if self.looks_up else self._multiplied(orders)

    def _multiplied(self, orders: Ints) -> Floats:
        rows, weights = self._products.rows, self._weights
        dealt = rows.take(orders.T, axis=0)  # regions, permutations, columns
        lagged = (weights @ dealt.reshape(len(rows), -1)).reshape(dealt.shape)
        draw, link = np.nonzero(orders.take(weights.indices, axis=1) == self._focal)
        region = self._focal[link]
        lagged[region, draw] += weights.data[link, None] * (dealt[region, draw] - rows[region])
        return np.einsum("ibk,ik->bi", lagged, rows)

    def _looked_up(self, orders: Ints) -> Floats:
        dealt = np.ascontiguousarray(orders.T, dtype=np.int32)
        sums = np.empty(dealt.shape)
        for regions, links, summing in self._bands:
            focal, drawn = self._focal[links], dealt.take(self._weights.indices[links], axis=0)
            link, draw = np.nonzero(drawn == focal[:, None])
            drawn[link, draw] = dealt[focal[link], draw]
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
