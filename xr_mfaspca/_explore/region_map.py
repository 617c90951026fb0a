"""The map of a page: which regions it shows, their names, neighbours and shapes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._explore.contents import packed
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Shapes, Sparse
from xr_mfaspca._math.weights.geometry import Frame, unit_vectors
from xr_mfaspca._plots.maps.basemap import Basemap, Outline, Projection
from xr_mfaspca._results.reader import ResultReader

# The regions that a page shows: all of them, or an even sample; their names and neighbours.

_MOST_NEIGHBOURS, _NEAREST = 12, 6


@dataclass(frozen=True)
class Selection:
    indices: Ints  # of the regions shown, in the result
    basemap: Basemap | None
    on_basemap: Ints  # the same regions' indices in `basemap`, which may be a coarser grid
    note: str = ""  # says how the regions were thinned, if they were

    @classmethod
    def choose(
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
                f"{dim} {f'{label:.7g}' if isinstance(label, float) else label_text(label)}"
                for label in index[rows].tolist()
            ]
            for dim, index, rows in zip(regions.dims, regions.indexes, at, strict=True)
        ]
        return list(map(", ".join, zip(*parts, strict=True)))
    labels = [label_text(label) for label in regions.labels(indices)]
    for name, coordinate in reader.result.coords.items():
        if coordinate.dims == regions.dims != (name,) and coordinate.dtype.kind in "OUST":
            words = [label_text(word) for word in coordinate.values[indices]]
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


# The map of a page: polygons, cells or points in a box of 16-bit coordinates.

_SIDE = 2**16 - 1


class _Box:
    """Takes coordinates as drawn to the box, in which x and y have the same unit."""

    def __init__(self, basemap: Basemap) -> None:
        low, high = basemap.bounds
        size = (high - low) * (1, basemap.aspect)
        longest = size.max() or 1.0
        self._low, self._scale = low, np.array([1, basemap.aspect]) * _SIDE / longest
        self.size = size * _SIDE / longest

    def __call__(self, xy: Floats) -> Floats:
        return (xy - self._low) * self._scale


def _simplified(parts: Shapes, essential: Bools, most: int) -> tuple[Shapes, bool]:
    """Simplify to about `most` vertices. Specks become empty, unless they are `essential`."""
    simple, tolerance = parts, 1.0
    while shapely.get_num_coordinates(simple).sum() > most and tolerance < _SIDE / 20:
        tolerance *= 1.6
        simple = shapely.simplify(simple, tolerance, preserve_topology=False)
        lost = essential & shapely.is_empty(simple)
        simple[lost] = shapely.oriented_envelope(parts[lost])
    return simple, simple is not parts


def _rings(xy: Floats, starts: Ints, owners: Ints, holes: Any = ()) -> dict[str, Any]:
    """Pack rings, and the region of each. A ring in `holes` belongs to the polygon before it."""
    return {
        "xy": packed(xy.round().clip(0, _SIDE), "u2"),
        "starts": packed(starts, "u4"),
        "owners": packed(owners, "u4"),
        "holes": packed(holes, "u4"),
    }


def _polygons(basemap: Basemap, box: _Box, shown: Ints, most: int) -> tuple[dict[str, Any], bool]:
    parts, owner = basemap.parts
    parts, owner = shapely.transform(parts[shown[owner] >= 0], box), shown[owner][shown[owner] >= 0]
    by_area, largest = np.argsort(-shapely.area(parts)), np.zeros(len(parts), bool)
    largest[by_area[np.unique(owner[by_area], return_index=True)[1]]] = True
    parts, simplified = _simplified(parts, largest, most)
    parts, source = shapely.get_parts(parts, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.searchsorted(ring, np.arange(len(rings) + 1))
    holes = np.flatnonzero(np.diff(part, prepend=-1) == 0)
    return _rings(xy, starts, owner[source[part]], holes), simplified


def _outline(basemap: Basemap, box: _Box, most: int) -> dict[str, Any]:
    """Pack the outline and the frames of the insets, as lines and dots."""
    frames = [shapely.get_coordinates(inset.box) for inset in basemap.insets]
    given = [box(line) for line in (*basemap.outline_lines, *frames)]
    lines = np.array([shapely.LineString(line) for line in given if len(line) > 1], object)
    lines = shapely.clip_by_rect(lines, -_SIDE / 4, -_SIDE / 4, *(box.size + _SIDE / 4))
    lines = shapely.get_parts(lines)
    lines = lines[np.argsort(-shapely.length(lines))[: most // 8]]
    lines = _simplified(lines, np.zeros(len(lines), bool), most)[0]
    xy, line = shapely.get_coordinates(lines, return_index=True)
    return {
        "xy": packed(xy),
        "starts": packed(np.searchsorted(line, np.arange(len(lines) + 1)), "u4"),
        "dots": packed([line[0] for line in given if len(line) == 1][:most]),
    }


def _tiles(count: int) -> dict[str, Any]:
    """Stand in for a map where there is no geometry: a square per region, in rows."""
    columns = math.ceil(math.sqrt(1.6 * count))
    row, column = np.divmod(np.arange(count), columns)
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    corners = np.column_stack([column, row.max() - row])[:, None] + square
    xy = corners.reshape(-1, 2) * _SIDE / corners.max()
    rings = _rings(xy, 4 * np.arange(count + 1), np.arange(count))
    return {"rings": rings, "size": xy.max(axis=0).tolist(), "borders": True}


def map_of(selection: Selection, most_vertices: int) -> tuple[dict[str, Any], list[str]]:
    """Return the map for the page's script, and notes on how it differs from the user's."""
    basemap, count = selection.basemap, selection.indices.size
    if basemap is None:
        return _tiles(count), ["The result has no geometry, so its regions are squares, in order."]
    box, shown = _Box(basemap), np.full(basemap.regions.size, -1)
    shown[selection.on_basemap] = np.arange(count)
    found: dict[str, Any] = {
        "size": box.size.tolist(),
        "outline": _outline(basemap, box, most_vertices // 5),
        "borders": not basemap.is_grid,
    }
    simplified = False
    if basemap.is_grid:
        corners, cells = basemap.cells
        kept = np.flatnonzero(shown[cells] >= 0)
        starts = 4 * np.arange(kept.size + 1)
        found["rings"] = _rings(box(corners[kept]), starts, shown[cells[kept]])
    elif basemap.has_polygons and not selection.note:
        found["rings"], simplified = _polygons(basemap, box, shown, most_vertices)
    else:
        found["points"] = packed(box(basemap.centres[selection.on_basemap]))
    return found, ["Its borders are simplified."] if simplified else []
