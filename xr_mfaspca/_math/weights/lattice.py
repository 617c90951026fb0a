"""Links between the cells of a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.weights.geometry import unit_vectors

_MAX_SEAM_STEPS = 1.5  # a seam up to this many steps wide is a step like any other
_MIN_JUMP_RATIO = 3  # a step this many times those beside it is where lines were dropped


@dataclass(frozen=True)
class GridCells:
    """Cell centres: two 1-D axes in any order, or two 2-D arrays for a curvilinear grid."""

    regions: Ints  # y by x: each cell's row in the weights, or -1 if it is left out
    y: Floats
    x: Floats
    geographic: bool
    areas: Floats | None = None  # y by x, in any unit, where they are known


def _edges(centres: Floats) -> Floats:
    """Return the edges of cells, halfway between their centres."""
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def _regular_step(steps: Floats) -> float | None:
    """Return the step of an axis that is regular apart from whole lines that were dropped."""
    if not steps.size:
        return None
    multiples = steps / steps.min()
    whole = (np.abs(multiples - multiples.round()) < 0.01 * multiples).all()
    return (
        float(np.median(steps)) if whole and np.mean(multiples < _MAX_SEAM_STEPS) > 2 / 3 else None
    )


def _jumps(steps: Floats) -> Ints:
    """Return the steps that are far longer than both of their neighbours."""
    return 1 + np.flatnonzero(steps[1:-1] > _MIN_JUMP_RATIO * np.maximum(steps[:-2], steps[2:]))


def eastwards(lon: Floats, wrap: bool | None) -> tuple[Ints, Floats, bool]:
    """Order longitudes from west to east. Also unwrap them, and say if they circle the globe."""
    order = np.argsort(lon % 360)
    circle = (lon % 360)[order]
    gaps = np.diff(circle, append=circle[0] + 360)
    if gaps.min() < 1e-6:
        twins = lon[order[[gaps.argmin(), (gaps.argmin() + 1) % lon.size]]]
        raise InputError(
            f"Longitudes {twins[0]:g} and {twins[1]:g} are the same meridian, so its cells would "
            "count twice. Drop one of them, for example with isel(lon=slice(-1))."
        )
    widest = int(gaps.argmax())
    steps = np.roll(gaps, -widest)[1:]
    usual = _regular_step(steps) or np.delete(steps, _jumps(steps)).max(initial=0)
    closed = lon.size > 2 and gaps[widest] <= _MAX_SEAM_STEPS * usual
    # Start after the widest gap. A closed circle has none, so it starts at the data's own seam.
    order = np.roll(order, -int(lon[order].argmin()) if closed else -widest - 1)
    return order, (lon[order] - lon[order[0]]) % 360, bool(closed) if wrap is None else wrap


def _with_holes(centres: Floats, lines: Ints) -> tuple[Floats, Ints]:
    """Put an empty line, numbered -1, at each side of a hole, so that nothing links across it."""
    steps = np.diff(centres)
    if (step := _regular_step(steps)) is None:
        before = _jumps(steps)
        below, above = steps[before - 1], steps[before + 1]
    else:
        before = np.flatnonzero(steps > _MAX_SEAM_STEPS * step)
        below = above = np.full(before.size, step)
    sides = np.column_stack([centres[before] + below, centres[before + 1] - above]).ravel()
    at = (before + 1).repeat(2)
    return np.insert(centres, at, sides), np.insert(lines, at, -1)


def _rectilinear(grid: GridCells, wrap: bool | None) -> tuple[Ints, Floats, list[bool]]:
    """Return the sorted grid of regions, the cells' relative areas, and which axes wrap around."""
    rows: Ints = np.argsort(grid.y)
    columns: Ints = np.argsort(grid.x)
    x = grid.x[columns]
    if grid.geographic:
        columns, x, wrap = eastwards(grid.x, wrap)
    (y, rows), (x, columns) = _with_holes(grid.y[rows], rows), _with_holes(x, columns)
    heights, widths = np.diff(_edges(y)), np.diff(_edges(x))
    usual = heights[rows >= 0].mean()
    if grid.geographic:  # relative to the equator, so that a regular grid's areas are cos(latitude)
        heights = np.diff(np.sin(np.radians(_edges(y).clip(-90, 90))))
        usual = 2 * np.sin(np.radians(usual) / 2)
    areas = np.outer(heights / usual, widths / widths[columns >= 0].mean())
    regions = np.pad(grid.regions, (0, 1), constant_values=-1)  # which is where line -1 points
    return regions[np.ix_(rows, columns)], areas, [False, bool(wrap)]


def _curvilinear(grid: GridCells, wrap: bool | None) -> tuple[Ints, Floats, list[bool]]:
    """Return the same as `_rectilinear`, for a grid with two-dimensional coordinates."""
    points = unit_vectors(grid.x, grid.y)
    seams = []  # the width of each axis's seam, in steps
    for axis in range(2):
        line = np.moveaxis(points, axis, 0)
        if len(line) < 3:
            seams.append(np.inf)
            continue
        ends = ((0, -1), (0, 1), (-2, -1))
        seam, *steps = (np.linalg.norm(line[a] - line[b], axis=-1) for a, b in ends)
        known = np.fmax(*steps) > 0
        ratios = np.nan_to_num(seam[known] / np.fmax(*steps)[known], nan=np.inf)
        seams.append(np.median(ratios) if known.any() else np.inf)
    around = int(seams[1] <= seams[0])
    wraps = [False, False]
    wraps[around] = bool(seams[around] <= _MAX_SEAM_STEPS) if wrap is None else wrap

    areas = np.ones(grid.regions.shape)
    if min(areas.shape) > 1:
        areas = np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1))), axis=-1)
        known = areas > 0  # not so at a pole, or beside cells without coordinates
        areas = np.where(known, areas, areas[known].min() if known.any() else 1)
    return grid.regions, areas / areas.max(), wraps


def _arrange(grid: GridCells, wrap: bool | None) -> tuple[Ints, Floats, list[bool]]:
    return _rectilinear(grid, wrap) if grid.x.ndim == 1 else _curvilinear(grid, wrap)


def cell_areas(grid: GridCells) -> Floats:
    """Return the relative area of each cell that is a region, in the order of the regions."""
    regions, areas, _ = _arrange(grid, None)
    found = np.empty(int(regions.max()) + 1)
    found[regions[regions >= 0]] = areas[regions >= 0]
    if grid.areas is not None:
        given = np.empty(found.size)
        given[grid.regions[grid.regions >= 0]] = grid.areas[grid.regions >= 0]
        if (known := np.isfinite(given) & (given > 0)).any():
            found[known] = given[known] * (found[known].sum() / given[known].sum())
    return found


def lattice(grid: GridCells, *, queen: bool, wrap: bool | None, area: bool | None) -> Sparse:
    """Link adjacent cells. With `area`, a link is the root of the product of their areas."""
    regions, _, wraps = _arrange(grid, wrap)
    count = int(regions.max()) + 1
    framed = regions.astype(np.int32)
    for axis, wraps_around in enumerate(wraps):
        pad = [(0, 0), (0, 0)]
        pad[axis] = (1, 1)
        if wraps_around and regions.shape[axis] > 2:
            framed = np.pad(framed, pad, mode="wrap")
        else:
            framed = np.pad(framed, pad, constant_values=-1)
    height, width = regions.shape
    focal, found = framed[1:-1, 1:-1], []
    offsets = [(0, 1), (1, 0), (1, 1), (1, -1)] if queen else [(0, 1), (1, 0)]
    for down, right in offsets:
        neighbor = framed[1 + down : 1 + down + height, 1 + right : 1 + right + width]
        linked = (focal >= 0) & (neighbor >= 0)
        found.append([focal[linked], neighbor[linked]])
    first, second = np.hstack(found)
    if area is None:
        area = grid.geographic
    size = np.sqrt(cell_areas(grid)) if area else np.ones(count)
    links = sparse.csr_array((size[first] * size[second], (first, second)), shape=(count, count))
    return links + links.T
