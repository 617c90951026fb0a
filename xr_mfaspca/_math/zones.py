"""Contiguous groups of similar regions, by Ward's method under the links."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xr_mfaspca._math.arrays import Floats, Ints, Sparse

_CLEAR_DROP = 3.0


@dataclass(frozen=True)
class Tree:
    """The merges within each connected part, in the order in which to undo them."""

    n_parts: int
    pairs: Ints  # per merge, a region from each of its two groups
    gains: Floats  # per merge, the summed squares that undoing it explains
    between_parts: float
    total: float

    def explained(self, counts: Ints) -> Floats:
        gained = np.append(0, self.gains.cumsum())[counts - self.n_parts]
        return np.minimum(1, (self.between_parts + gained) / self.total)

    def chosen(self, most: int) -> int:
        """Return the last number of zones whose split gains clearly more than any later one."""
        gains = np.append(self.gains, 0)
        later = np.maximum.accumulate(gains[::-1])[::-1][1:]
        drops = (gains[:-1] / np.maximum(later, 1e-12 * self.total))[: most - self.n_parts]
        if self.n_parts > 1:  # the parts themselves may be the answer
            apart = self.between_parts / (self.n_parts - 1)
            drops = np.append(apart / max(gains.max(), 1e-12 * self.total), drops)
        clear = np.flatnonzero(drops >= _CLEAR_DROP)
        return max(2, self.n_parts) + int(clear[-1] if clear.size else drops.argmax())

    def labels(self, count: int) -> Ints:
        """Number the zones from 1, largest first."""
        n, (first, second) = len(self.pairs) + self.n_parts, self.pairs[count - self.n_parts :].T
        joined = sparse.coo_array((np.ones(first.size), (first, second)), shape=(n, n))
        labels = connected_components(joined, directed=False)[1]
        return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels] + 1


def _merges(scores: Floats, links: Sparse, regions: Ints) -> list[tuple[float, int, int]]:
    """Return one part's merges, last first: the gain, and a region from each side."""
    from sklearn.cluster import ward_tree

    connectivity = sparse.csr_matrix(links[regions][:, regions])
    children, *_, distances = ward_tree(
        scores[regions], connectivity=connectivity, return_distance=True
    )
    member, merges = regions.tolist(), []
    for (left, right), distance in zip(children.tolist(), distances.tolist(), strict=True):
        member.append(member[left])
        merges.append((distance**2 / 2, member[left], member[right]))
    return merges[::-1]


def ward(scores: Floats, raw: Sparse) -> Tree:
    """Cluster each connected part alone: scikit-learn would invent links between them."""
    links = (raw + raw.T).tocsr()
    count, parts = connected_components(links, directed=False)
    members = np.split(np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts))[:-1])
    each = [_merges(scores, links, regions) for regions in members if regions.size > 1]
    # Each part keeps its own order, and the part whose next split gains most goes first.
    merges = np.array(list(heapq.merge(*each, key=lambda merge: -merge[0])))
    total = float(np.sum((scores - scores.mean(axis=0)) ** 2))
    gains = merges[:, 0]
    return Tree(count, merges[:, 1:].astype(np.intp), gains, max(0, total - gains.sum()), total)
