"""Far-off parts of a map, such as Alaska or Réunion, go in boxes under the rest of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xr_mfaspca._math.arrays import Floats, Ints, Shapes
from xr_mfaspca._math.weights.frame import unit_vectors
from xr_mfaspca._plots.projections import Projector, equal_area

_MOST = 8  # insets
_MAIN_SHARE = 0.8  # of the regions, which must lie together for there to be a main map
_FAR = 0.15  # the empty distance that separates groups, as a share of the main map's size
_GROWTH = 1.3  # a group stays in place if the map's area grows by less than this
_LARGEST = 0.25  # an inset's longest side, as a share of the main map's width


@dataclass(frozen=True)
class Inset:
    projector: Projector
    box: Any  # its frame, as drawn
    parts: Ints


def _groups(vectors: Floats, part: Ints, distance: float) -> Ints:
    """Number the groups of parts that lie within about `distance` of each other."""
    cells, cell = np.unique(np.round(vectors * 3 / distance), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(3, output_type="ndarray")
    ends = np.vstack([pairs, np.column_stack([cell.ravel(), len(cells) + part])])
    size = len(cells) + part.max() + 1
    links = sparse.coo_array((np.ones(len(ends), bool), tuple(ends.T)), shape=(size, size))
    return connected_components(links, directed=False)[1][len(cells) :]


def far_groups(parts: Shapes, owner: Ints) -> list[Ints]:
    """Return the groups of parts, given in longitude and latitude, that deserve an inset."""
    lonlat, part = shapely.get_coordinates(parts, return_index=True)
    vectors = unit_vectors(*lonlat.T)
    one_each = vectors[np.unique(owner[part], return_index=True)[1]]
    size = 2 * np.quantile(np.linalg.norm(one_each - np.median(one_each, axis=0), axis=1), 0.8)
    if not 1e-6 < size < 1:  # in radii of the Earth; a larger map has room for everything
        return []
    group = _groups(vectors, part, _FAR * size)
    counts = np.bincount(np.unique(np.column_stack([group, owner]), axis=0)[:, 0])
    if counts.max() < _MAIN_SHARE * len(one_each) or np.count_nonzero(counts) == 1:
        return []
    kept = group[part] == counts.argmax()
    xy = Projector(equal_area(lonlat[kept])).points(lonlat)

    def area_with(number: int) -> float:
        return float(np.prod(np.ptp(xy[kept | (group[part] == number)], axis=0)))

    others = sorted(set(group) - {counts.argmax()}, key=area_with)
    while others and area_with(others[0]) < _GROWTH * area_with(-1):
        kept |= group[part] == others.pop(0)
    for region in np.setdiff1d(owner, owner[part[kept]]):  # a chain of islands stays in one box
        joined = np.isin(group, group[owner == region])
        group[joined] = group[joined].min()
    far: list[Ints] = [np.flatnonzero(group == number) for number in np.unique(group[part[~kept]])]
    return far if len(far) <= _MOST else []


def placed(parts: Shapes, groups: list[Ints], main: Shapes) -> list[Inset]:
    """Put the groups in a row, as far up into the lower left of the drawn `main` parts as fits."""
    left, bottom, right, _ = shapely.total_bounds(main)
    width = right - left
    longest, margin = width * min(_LARGEST, 1 / len(groups) - 0.04), 0.012 * width
    lonlats = [shapely.get_coordinates(parts[group]) for group in groups]
    row, x = [], left
    for index in np.argsort([lonlat[:, 0].mean() for lonlat in lonlats]):
        projector = Projector(equal_area(lonlats[index]))
        xy = projector.points(lonlats[index])
        scale = longest / max(np.ptp(xy, axis=0).max(), longest)
        size = np.maximum(np.ptp(xy, axis=0) * scale + 2 * margin, 4 * margin)
        offset = (x, 0) + size / 2 - scale * (xy.min(axis=0) + xy.max(axis=0)) / 2
        row.append((groups[index], replace(projector, scale=scale), offset, x, size))
        x += size[0] + margin
    tree, tallest = shapely.STRtree(main), max(size[1] for *_, size in row)
    for y in np.linspace(bottom, bottom - tallest - 2 * margin, 20):
        boxes = shapely.box(*np.array([(x, y, x + w, y + h) for *_, x, (w, h) in row]).T)
        if not tree.query(boxes, "dwithin", margin).size:
            break
    return [
        Inset(replace(projector, offset=(offset[0], offset[1] + y)), box, group)
        for (group, projector, offset, *_), box in zip(row, boxes, strict=True)
    ]
