"""What is derived from a matrix of weights: standardised forms, compact blocks and lags."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from xr_mfaspca import _checks
from xr_mfaspca._math.arrays import Floats, Ints, Sparse, blocks, spread_out
from xr_mfaspca._math.weights.distances import Distances


def from_links(focal: Ints, neighbor: Ints, values: Floats, count: int) -> Sparse:
    """Build a canonical matrix: sorted, with no stored zeros and nothing on the diagonal."""
    kept = (focal != neighbor) & (values != 0)
    index = (focal[kept].astype(np.int32), neighbor[kept].astype(np.int32))
    matrix = sparse.csr_array((values[kept].astype(float), index), shape=(count, count))
    matrix.sum_duplicates()
    return matrix


def canonical(matrix: Sparse) -> Sparse:
    """Return any sparse matrix in the form that `from_links` builds."""
    links = sparse.coo_array(matrix)
    return from_links(links.row, links.col, links.data, links.shape[0])


def submatrix(matrix: Sparse, rows: Ints) -> Sparse:
    return canonical(matrix[rows][:, rows])


def row_standardised(raw: Sparse) -> Sparse:
    """Make each row sum to 1. An island keeps its row of zeros."""
    sums = np.repeat(raw.sum(axis=1), np.diff(raw.indptr))
    return sparse.csr_array((raw.data / sums, raw.indices, raw.indptr), shape=raw.shape)


def symmetrised(raw: Sparse) -> Sparse:
    """Average with the transpose and scale to a total of 1."""
    relative = raw / raw.max()
    return sparse.csr_array(relative + relative.T) / (2 * relative.sum())


def islands(raw: Sparse) -> Ints:
    """Return the regions that have no neighbour."""
    return np.flatnonzero(np.diff(raw.indptr) == 0)


def scaled_links(raw: Sparse, region_weights: Floats) -> Sparse:
    """Multiply each link by the root of the product of its two regions' weights."""
    links, root = raw.tocoo(), np.sqrt(region_weights)
    return from_links(
        links.row, links.col, links.data * root[links.row] * root[links.col], root.size
    )


def lag_weights(raw: Sparse, region_weights: Floats | None) -> Sparse:
    """Return the W of the Moran curves: each row sums to its region's weight, or to 1."""
    shares = row_standardised(raw)
    if region_weights is not None:
        shares.data *= np.repeat(region_weights, np.diff(raw.indptr))
    return shares


def field_weights(raw: Sparse, shares: Floats) -> Sparse:
    """Return the W of spatial EOFs: each row sums to its region's share, and then is mirrored."""
    rows = lag_weights(raw, shares)
    return sparse.csr_array(rows + rows.T) / 2


def _strong_links(raw: Sparse) -> Sparse:
    """Keep each region's stronger links: if all regions are linked, every path has one step."""
    links = raw
    while links.nnz > 16 * links.shape[0]:
        counts = np.diff(links.indptr)
        strong = row_standardised(links).data * np.repeat(counts, counts) > 1 - 1e-9
        if strong.all():
            break
        links = sparse.csr_array(
            (links.data * strong, links.indices, links.indptr), links.shape, copy=True
        )
        links.eliminate_zeros()
    return (links + links.T).sign().tocsr()


def _order_along_longest_path(links: Sparse) -> Ints:
    """Order the regions along the longest way through each connected part, part by part."""
    parts = connected_components(links, directed=False)[1]
    last = np.cumsum(np.bincount(parts)) - 1
    distances = [np.zeros(parts.size)]
    for _ in range(3):
        farthest = np.lexsort([distances[-1], parts])[last]
        distances.append(dijkstra(links, indices=farthest, min_only=True))
    position, walk = distances[2] - distances[3], row_standardised(links)
    for _ in range(8):  # steps are whole numbers, and averaging breaks their ties by place
        position = (position + walk @ position) / 2
    return np.lexsort([position, parts])


def compact_blocks(raw: Sparse, count: int) -> Ints:
    """Number `count` blocks of equal size, by cutting each piece across its length in turn."""
    links, labels = _strong_links(raw), np.zeros(raw.shape[0], np.intp)
    pending = [(np.arange(labels.size), 0, count)]
    while pending:
        regions, first, wanted = pending.pop()
        labels[regions] = first
        if wanted > 1:
            order, half = (
                regions[_order_along_longest_path(links[regions][:, regions])],
                wanted // 2,
            )
            cut = round(regions.size * half / wanted)
            pending += [
                (np.sort(order[:cut]), first, half),
                (np.sort(order[cut:]), first + half, wanted - half),
            ]
    return labels


def _orders_from(links: Sparse, start: Sparse, count: int) -> Iterator[Sparse]:
    """Yield the regions that are first reached after 1, 2, ... links from the rows of `start`."""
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
