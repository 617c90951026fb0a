"""Links by neighbour order, or by band of distance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from xr_mfaspca import _checks
from xr_mfaspca._math.arrays import Sparse, blocks, spread_out
from xr_mfaspca._math.weights.distances import Distances
from xr_mfaspca._math.weights.matrices import canonical, from_links


def _orders_from(links: Sparse, start: Sparse, count: int) -> Iterator[Sparse]:
    reached = front = start
    for _ in range(count):
        front = (front @ links) > reached
        if not front.nnz:
            return
        reached = reached + front
        yield front


def by_order(raw: Sparse, count: int) -> Iterator[Sparse]:
    """Yield the pairs whose shortest path has 1, 2, ... links, until there are no more."""
    n, links = raw.shape[0], raw.astype(bool)
    start = sparse.eye_array(n, dtype=bool, format="csr")
    sample, reached = spread_out(n, 200), 0
    for part in blocks(sample.size, 20):  # a few at a time, so that the count itself stays small
        for front in _orders_from(links, start[sample[part]], count):
            reached += front.nnz
            _checks.links_within_limit(reached * n // sample.size, "Use fewer lags.")
    return map(canonical, _orders_from(links, start, count))


def by_distance(distances: Distances, edges: Sequence[float], links: Sparse) -> Iterator[Sparse]:
    """Yield the pairs beyond one edge and up to the next. A first edge of 0 takes distance 0 in.

    Any of `links` that reach further than the last edge go into the last band.
    """
    pairs, count = distances.within(edges[-1]), distances.count
    beyond = links.sign() > from_links(*pairs[:2], np.ones(pairs.focal.size), count)
    for near, far in pairwise(edges):
        inside = pairs.distance <= distances.padded(far)
        if near:
            inside &= pairs.distance > distances.padded(near)
        band = from_links(pairs.focal[inside], pairs.neighbor[inside], np.ones(inside.sum()), count)
        yield canonical(band + beyond) if far == edges[-1] and beyond.nnz else band
