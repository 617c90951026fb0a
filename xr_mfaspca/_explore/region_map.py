"""The map of a page: which regions it shows, their names, neighbours and shapes."""

from __future__ import annotations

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
_MAX_CODE_LENGTH = 20


@dataclass(frozen=True)
class Selection:
    indices: Ints  # of the regions shown, in the result
    basemap: Basemap | None
    on_basemap: Ints  # the same regions' indices in `basemap`, which may be a coarser grid
    note: str = ""  # says how the regions were thinned, if they were

    @classmethod
    def choose(
        cls,
        reader: ResultReader,
        strength: Floats,
        most: int,
        projection: Projection,
        outline: Outline,
    ) -> Selection:
        """Choose at most `most` regions, among them the strongest. NaN marks those without data."""
        regions, used = reader.regions, ~np.isnan(strength)
        basemap = Basemap.of(regions, projection, outline) if regions.located else None
        if basemap is not None and basemap.is_grid and used.sum() > most:
            return cls._coarser(reader, strength, most, projection, outline)
        whole = regions.size <= most and not (basemap and basemap.is_grid)
        indices = np.arange(regions.size) if whole else np.flatnonzero(used)
        if indices.size <= most:
            return cls(indices, basemap, indices)
        ranked, count = indices[np.argsort(-strength[indices])], most // 10
        others = np.random.default_rng(0).choice(ranked[count:], most - count, replace=False)
        indices = np.sort([*ranked[:count], *others])
        note = (
            f"Of the {ranked.size:,} regions, it shows the {count:,} that stand out most and a "
            f"random sample of {others.size:,} others, as points."
        )
        return cls(indices, basemap, indices, note)

    @classmethod
    def _coarser(
        cls,
        reader: ResultReader,
        strength: Floats,
        most: int,
        projection: Projection,
        outline: Outline,
    ) -> Selection:
        """Cut a grid into blocks, and let the strongest cell of each block stand for it."""
        regions = reader.regions
        ranked = np.argsort(-strength)[: np.sum(~np.isnan(strength))]
        places = np.unravel_index(ranked, regions.shape)
        for step in range(math.ceil(math.sqrt(ranked.size / most)), max(regions.shape)):
            steps = [min(step, size // 2) for size in regions.shape]
            counts = [
                math.ceil(size / each) for size, each in zip(regions.shape, steps, strict=True)
            ]
            block = places[0] // steps[0] * counts[1] + places[1] // steps[1]
            shown, first = np.unique(block, return_index=True)
            if shown.size <= most:
                break
        middles = {
            dim: np.minimum(np.arange(0, size, each) + (each - 1) // 2, size - 1)
            for (dim, size), each in zip(regions.sizes.items(), steps, strict=True)
        }
        coarse = ResultReader.of(reader.result.isel(middles))
        note = (
            f"Of each block of {steps[0]} × {steps[1]} cells, it shows the one that stands out "
            f"most, drawn as large as the block: {shown.size:,} of {ranked.size:,} cells."
        )
        return cls(ranked[first], Basemap.of(coarse.regions, projection, outline), shown, note)


def search_keys(reader: ResultReader, indices: Ints, names: list[str]) -> dict[str, Any]:
    """Return what else finds a region: its code, or on a grid its position."""
    regions = reader.regions
    if len(regions.dims) == 2 and regions.located:
        x, y = regions.xy[indices].T
        return {"x": packed(x), "y": packed(y), "geographic": regions.geographic}
    codes = [label_text(label)[:_MAX_CODE_LENGTH] for label in regions.labels(indices)]
    return {} if codes == names else {"codes": codes}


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
