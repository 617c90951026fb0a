"""Contiguous groups of similar regions, by Ward's method under the links."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, group_members, sum_by_group

_MIN_GAIN_RATIO = 3.0  # a clear split gains this many times as much as any later one
_MIN_EXPLAINED = 0.5  # of the variance, where no split is clear
_MAX_NEAREST = 8  # the mainland regions that are considered for each region of a small island
_MAX_DISTANCE_RATIO = 1.5  # of their distance to the island's shortest distance

Points: TypeAlias = Callable[[], Floats | None]  # the regions' places, found only if needed


def _join_most_alike(target: Ints, small: Ints, large: Ints, means: Floats) -> None:
    """Given pairs of groups, set each small group's `target` to its most alike large one."""
    small, large = np.divmod(np.unique(small.astype(np.int64) * len(means) + large), len(means))
    order = np.lexsort([np.sum((means[small] - means[large]) ** 2, axis=1), small])
    best = order[np.unique(small[order], return_index=True)[1]]
    target[small[best]] = large[best]


@dataclass(frozen=True)
class Tree:
    """The merges within each connected part, in the order in which to undo them.

    A zone is a group of at least `min_size` regions. A smaller group joins a zone.
    """

    scores: Floats
    links: Sparse
    parts: Ints  # per region
    pairs: Ints  # per merge, a region from each of its two groups
    sizes: Ints  # per merge, the numbers of regions in its two groups
    gains: Floats  # per merge, the summed squares that undoing it explains
    min_size: int
    points: Points

    @cached_property
    def _splits(self) -> Ints:
        """The merges whose undoing makes one zone two."""
        return np.flatnonzero(self.sizes.min(axis=1) >= self.min_size)

    @cached_property
    def _in_large_part(self) -> Bools:
        return np.bincount(self.parts)[self.parts] >= self.min_size

    @cached_property
    def fewest(self) -> int:
        """The smallest possible number of zones: one per connected part that is large enough."""
        return np.unique(self.parts[self._in_large_part]).size

    @property
    def most(self) -> int:
        """The largest possible number of zones."""
        return self.fewest + self._splits.size

    @cached_property
    def _total_squares(self) -> float:
        return float(np.sum((self.scores - self.scores.mean(axis=0)) ** 2))

    @cached_property
    def _nearest_in_large_parts(self) -> tuple[Ints, Ints] | None:
        """Pair the regions of small parts with the nearest of large parts, if places are known."""
        if (points := self.points()) is None:
            return None
        apart, shore = np.flatnonzero(~self._in_large_part), np.flatnonzero(self._in_large_part)
        ranks = np.arange(1, min(_MAX_NEAREST, shore.size) + 1)
        distances, nearest = KDTree(points[shore]).query(points[apart], ranks)
        shortest = np.full(self.parts.max() + 1, np.inf)
        np.minimum.at(shortest, self.parts[apart], distances[:, 0])
        near = distances <= _MAX_DISTANCE_RATIO * shortest[self.parts[apart], None]
        return apart[np.nonzero(near)[0]], shore[nearest[near]]

    def _merge_small_groups(self, groups: Ints) -> Ints:
        """Join each small group to the most alike zone that it touches, or else to a near zone."""
        sizes = np.bincount(groups)
        target = np.where(sizes >= self.min_size, np.arange(sizes.size), -1)
        if (target >= 0).all():
            return groups
        means = sum_by_group(groups, self.scores) / sizes[:, None]
        own, other = groups[np.array(self.links.nonzero())]
        while (waiting := target[own] < 0).any():  # one group may reach a zone through another
            own, other = own[waiting], other[waiting]
            if not (touching := target[other] >= 0).any():
                break
            _join_most_alike(target, own[touching], target[other[touching]], means)
        if (apart := np.flatnonzero(target < 0)).size:
            if self._nearest_in_large_parts is None:
                zones = np.unique(target[target >= 0])
                target[apart] = zones[KDTree(means[zones]).query(means[apart])[1]]
            else:
                own, other = groups[np.array(self._nearest_in_large_parts)]
                _join_most_alike(target, own, target[other], means)
        return np.unique(target, return_inverse=True)[1][groups]

    def labels(self, count: int) -> Ints:
        """Number the zones from 1, largest first."""
        n = len(self.parts)
        # Undo the merges up to the last split that is needed, unless both their groups are small.
        n_undone = self._splits[count - self.fewest - 1] + 1 if count > self.fewest else 0
        kept = self.sizes.max(axis=1) < self.min_size
        kept[n_undone:] = True
        first, second = self.pairs[kept].T
        joined = sparse.coo_array((np.ones(first.size), (first, second)), shape=(n, n))
        labels = self._merge_small_groups(connected_components(joined, directed=False)[1])
        return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels] + 1

    def explained(self, counts: Ints) -> Floats:
        """Return the share of the scores' summed squares that lies between the zones."""
        if self.min_size == 1:
            between = max(0, self._total_squares - self.gains.sum()) + np.append(
                0, self.gains.cumsum()
            )
            return np.minimum(1, between[counts - self.fewest] / self._total_squares)
        centred, shares = self.scores - self.scores.mean(axis=0), []
        for count in counts:
            labels = self.labels(count) - 1
            shares.append(np.sum(sum_by_group(labels, centred) ** 2 / np.bincount(labels)[:, None]))
        return np.minimum(1, np.array(shares) / self._total_squares)

    def clear_split(self, most: int) -> int | None:
        """Return the number of zones after the last split that gains far more than later ones.

        Splitting off a group under `min_size` adds no zone, so the last split that did add one must
        stand out as well.
        """
        between = max(0, self._total_squares - self.gains.sum())
        # The separate parts come first, since they themselves may be the answer.
        gains = np.concatenate([[between / max(1, self.parts.max())], self.gains, [0]])
        later = np.maximum.accumulate(gains[::-1])[::-1][1:]
        # Near one zone per region, every split stands out from the few that are left.
        undone = np.arange(max(1, len(self.parts) // 4) + 1)
        added = np.searchsorted(self._splits, undone)
        least = np.minimum(gains[undone], gains[np.append(0, self._splits + 1)[added]])
        clear = least >= _MIN_GAIN_RATIO * np.maximum(later[undone], 1e-12 * self._total_squares)
        counts = self.fewest + added[clear]
        counts = counts[(counts >= 2) & (counts <= most)]
        return int(counts[-1]) if counts.size else None

    def fewest_explaining_half(self, most: int) -> int | None:
        """Return the fewest zones, up to `most`, that explain half of the variance."""
        counts = np.arange(self.fewest, most + 1)
        enough = counts[self.explained(counts) >= _MIN_EXPLAINED]
        return int(enough[0]) if enough.size else None


def _ward_merges(scores: Floats, links: Sparse, regions: Ints) -> list[tuple[float, ...]]:
    """Return one part's merges, last first: the gain, a region from each side, and their sizes."""
    from sklearn.cluster import ward_tree

    connectivity = sparse.csr_matrix(links[regions][:, regions])
    children, *_, distances = ward_tree(
        scores[regions], connectivity=connectivity, return_distance=True
    )
    member, size = regions.tolist(), [1] * regions.size
    merges: list[tuple[float, ...]] = []
    for (left, right), distance in zip(children.tolist(), distances.tolist(), strict=True):
        member.append(member[left])
        size.append(size[left] + size[right])
        merges.append((distance**2 / 2, member[left], member[right], size[left], size[right]))
    return merges[::-1]


def ward(scores: Floats, raw: Sparse, min_size: int, points: Points) -> Tree:
    """Build Ward's tree under the links.

    Each connected part is clustered alone, because scikit-learn would invent links between parts.
    """
    links = (raw + raw.T).tocsr()
    parts = connected_components(links, directed=False)[1]
    members = [regions for _, regions in group_members(parts) if regions.size > 1]
    each = [_ward_merges(scores, links, regions) for regions in members]
    # Each part keeps its own order, and the part whose next split gains most goes first.
    merges = np.array(list(heapq.merge(*each, key=lambda merge: -merge[0])))
    pairs, sizes = np.split(merges[:, 1:].astype(np.intp), 2, axis=1)
    return Tree(scores, links, parts, pairs, sizes, merges[:, 0], min_size, points)
