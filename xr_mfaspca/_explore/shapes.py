"""The map of a page: polygons, cells or points in a box of 16-bit coordinates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import shapely

from xr_mfaspca._explore.packing import packed
from xr_mfaspca._explore.selection import Selection
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Shapes
from xr_mfaspca._plots.basemap import Basemap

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
    return found, ["Its borders are simplified."] * simplified
