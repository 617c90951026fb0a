"""The regions that a page shows: all of them, or an even sample; their names and neighbours."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from xr_mfaspca._conventions import names
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.weights.frame import Frame, unit_vectors
from xr_mfaspca._plots.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.reader import ResultReader

_MOST_NEIGHBOURS, _NEAREST = 12, 6


@dataclass(frozen=True)
class Selection:
    indices: Ints  # of the regions shown, in the result
    basemap: Basemap | None
    on_basemap: Ints  # the same regions' indices in `basemap`, which may be a coarser grid
    note: str = ""  # says how the regions were thinned, if they were

    @classmethod
    def of(
        cls, reader: ResultReader, used: Bools, most: int, projection: Projection, outline: Outline
    ) -> Selection:
        """Choose at most `most` regions. Of a grid or a sample, only those `used` are shown."""
        regions, count = reader.regions, int(used.sum())
        basemap = Basemap.of(regions, projection, outline) if regions.located else None
        if basemap is not None and basemap.is_grid and count > most:
            return cls._coarser(reader, used, most, projection, outline)
        whole = regions.size <= most and not (basemap and basemap.is_grid)
        indices = np.arange(regions.size) if whole else np.flatnonzero(used)
        if indices.size <= most:
            return cls(indices, basemap, indices)
        indices = np.sort(np.random.default_rng(0).choice(indices, most, replace=False))
        note = f"It shows a random sample of {most:,} of the {count:,} regions, as points."
        return cls(indices, basemap, indices, note)

    @classmethod
    def _coarser(
        cls, reader: ResultReader, used: Bools, most: int, projection: Projection, outline: Outline
    ) -> Selection:
        regions = reader.regions
        every = np.arange(regions.size).reshape(regions.shape)
        for step in range(math.ceil(math.sqrt(used.sum() / most)), max(regions.shape)):
            steps = [min(step, size // 2) for size in regions.shape]
            cuts = _fullest_cuts(used.reshape(regions.shape), steps)
            if used[kept := every[cuts].ravel()].sum() <= most:
                break
        coarse = ResultReader.of(reader.result.isel(dict(zip(regions.dims, cuts, strict=True))))
        shown = np.flatnonzero(used[kept])
        note = (
            f"It shows one cell of each block of {steps[0]} × {steps[1]}, drawn as large as the "
            f"block: {shown.size:,} of {used.sum():,} cells."
        )
        return cls(kept[shown], Basemap.of(coarse.regions, projection, outline), shown, note)


def _fullest_cuts(used: Bools, steps: list[int]) -> tuple[slice, ...]:
    """Take the middle cell of each block, or another where the middle cells are mostly masked."""
    middle = tuple(slice((step - 1) // 2, None, step) for step in steps)
    every = itertools.product(*([slice(at, None, step) for at in range(step)] for step in steps))
    fullest = max(every, key=lambda cuts: used[cuts].sum())
    return middle if 2 * used[middle].sum() > used[fullest].sum() else fullest


def region_names(reader: ResultReader, indices: Ints) -> list[str]:
    """Name regions by their labels, and by a coordinate of text that tells most of them apart."""
    regions = reader.regions
    if len(regions.dims) == 2:
        at = np.unravel_index(indices, regions.shape)
        parts = [
            [
                f"{dim} {f'{label:.7g}' if isinstance(label, float) else names.text(label)}"
                for label in index[rows].tolist()
            ]
            for dim, index, rows in zip(regions.dims, regions.indexes, at, strict=True)
        ]
        return list(map(", ".join, zip(*parts, strict=True)))
    labels = [names.text(label) for label in regions.labels(indices)]
    for name, coordinate in reader.result.coords.items():
        if coordinate.dims == regions.dims != (name,) and coordinate.dtype.kind in "OUST":
            words = [names.text(word) for word in coordinate.values[indices]]
            distinct = len(set(words)) > len(words) / 2 and max(map(len, words)) <= 80
            if distinct and not all(
                word in label for word, label in zip(words, labels, strict=True)
            ):
                return [f"{word} ({label})" for word, label in zip(words, labels, strict=True)]
    return labels


def _nearest(basemap: Basemap, indices: Ints) -> Sparse:
    on_earth = Frame(basemap.regions.crs).geod is not None
    places: Floats = (unit_vectors(*basemap.lonlat.T) if on_earth else basemap.centres)[indices]
    placed = np.flatnonzero(np.isfinite(places).all(axis=1))
    count = min(_NEAREST + 1, placed.size)
    found = KDTree(places[placed]).query(places[placed], range(1, count + 1))[1]
    pairs = (placed.repeat(count), placed[found.ravel()])
    return sparse.csr_array((np.ones(found.size), pairs), shape=(indices.size,) * 2)


def _has_all_links(reader: ResultReader) -> bool:
    """A result that was cut to some of its regions no longer matches its links."""
    if "link" not in reader.result.dims:
        return False
    present = ~np.isnan(reader.regions.gather(reader["coefficients"])).any(axis=1)
    return bool(present.sum() == reader.layout.n_regions)


def _links(reader: ResultReader, selection: Selection) -> tuple[Sparse, str]:
    """Return the links among the regions shown, and what to call the linked regions."""
    indices, basemap = selection.indices, selection.basemap
    shape = (indices.size, indices.size)
    if not selection.note and _has_all_links(reader):
        links, rows = reader.weights.tocoo(), np.searchsorted(indices, reader.indices)
        return sparse.csr_array(
            (links.data, (rows[links.row], rows[links.col])), shape
        ), "neighbours"
    if basemap is None:
        return sparse.csr_array(shape), "neighbours"
    if basemap.has_polygons and not selection.note:
        polygons = reader.regions.shapes[indices]
        pairs = shapely.STRtree(polygons).query(polygons, "intersects")
        return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape), "adjacent regions"
    return _nearest(basemap, selection.on_basemap), "nearest regions"


def neighbours(reader: ResultReader, selection: Selection) -> tuple[Ints, Ints, Ints, str]:
    """Return the strongest few neighbours of each region shown, in one array.

    Also return where each region's neighbours start in it, how many it has in all, and their name.
    """
    matrix, name = _links(reader, selection)
    links = matrix.tocoo()
    order = np.lexsort([-links.data, links.row])
    order = order[links.row[order] != links.col[order]]
    rows, columns = links.row[order], links.col[order]
    kept = np.arange(rows.size) - np.searchsorted(rows, rows) < _MOST_NEIGHBOURS
    starts = np.searchsorted(rows[kept], np.arange(matrix.shape[0] + 1))
    return columns[kept], starts, np.bincount(rows, minlength=matrix.shape[0]), name
