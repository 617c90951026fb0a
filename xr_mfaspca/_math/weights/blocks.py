"""Compact blocks of regions, found from the links alone."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from xr_mfaspca._math.arrays import Ints, Sparse
from xr_mfaspca._math.weights.matrices import row_standardised


def _strongest(raw: Sparse) -> Sparse:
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


def _end_to_end(links: Sparse) -> Ints:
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
    links, labels = _strongest(raw), np.zeros(raw.shape[0], np.intp)
    pending = [(np.arange(labels.size), 0, count)]
    while pending:
        regions, first, wanted = pending.pop()
        labels[regions] = first
        if wanted > 1:
            order, half = regions[_end_to_end(links[regions][:, regions])], wanted // 2
            cut = round(regions.size * half / wanted)
            pending += [
                (np.sort(order[:cut]), first, half),
                (np.sort(order[cut:]), first + half, wanted - half),
            ]
    return labels
