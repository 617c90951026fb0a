"""The cells of a grid as drawn: one mesh where that is possible, or else a quadrangle each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights.frame import unit_vectors
from xr_mfaspca._math.weights.lattice import eastwards
from xr_mfaspca._plots.projections import LONLAT, Projector, near, transformed
from xr_mfaspca._regions.regions import Regions


class Mesh(NamedTuple):
    """A grid whose cells join up: (rows + 1, columns + 1, 2) nodes, and each cell's region."""

    nodes: Floats
    indices: Ints


def _edges(centres: Floats) -> Floats:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def corners_of(nodes: Floats) -> Floats:
    around = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]]
    return np.stack(around, axis=2).reshape(-1, 4, nodes.shape[-1])


def _sound(corners: Floats) -> Any:
    """Leave out huge cells. Ocean models often have nonsense coordinates on land."""
    size = np.ptp(corners, axis=1).max(axis=1)
    return size <= 8 * np.nanmedian(size)


def _whole(corners: Floats) -> Any:
    """Mark the projected cells that are in view, and not smeared across the map at its rim."""
    size = np.ptp(corners, axis=1).max(axis=1)
    seen = ~np.isnan(size)
    if not seen.any():
        return seen
    return size <= max(4 * np.median(size[seen]), np.ptp(corners[seen], axis=(0, 1)).max() / 4)


def _lonlat(regions: Regions, xy: Floats) -> Floats:
    assert regions.crs is not None
    return transformed(xy, regions.crs, LONLAT)


def _own_mesh(regions: Regions) -> Mesh:
    """A grid with 1-D axes, in whatever order they run."""
    y, x = (axis.values.astype(float) for axis in (regions.y, regions.x) if axis is not None)
    rows = np.argsort(y)
    columns = eastwards(x, None)[0] if regions.geographic else np.argsort(x)
    x, y = x[columns], _edges(y[rows])
    if regions.geographic:
        x, y = np.unwrap(x, period=360), y.clip(-90, 90)
        x -= 360 * (x[-1] > 360)
    indices = xr.Variable(regions.dims, np.arange(regions.size).reshape(regions.shape))
    return Mesh(
        np.stack(np.meshgrid(_edges(x), y), axis=-1),
        indices.transpose(*regions.grid_dims).values[np.ix_(rows, columns)],
    )


def mesh_of(regions: Regions, projector: Projector | None) -> Mesh | None:
    """Return a grid with 1-D axes as one mesh, or None if an edge of the map would tear it."""
    nodes, indices = _own_mesh(regions)
    if projector is None:
        return Mesh(nodes, indices)
    centre = projector.centre
    if regions.geographic and regions.crs is not None and not regions.crs.is_derived:
        x, y = nodes[0, :, 0], nodes[:, 0, 1]
        if x[-1] - x[0] > 360 - 1e-3:  # go round from the map's left edge to its right edge
            inner = np.sort(near(x[:-1], centre))
            edges = np.unique([centre - 180, *inner, centre + 180])
            middles = x[0] + ((edges[1:] + edges[:-1]) / 2 - x[0]) % 360
            columns = (np.searchsorted(x, middles) - 1).clip(0, indices.shape[1] - 1)
            x, indices = edges, indices[:, columns]
        x = x + near(x[[0, -1]].mean(), centre) - x[[0, -1]].mean()
        lonlat = np.stack(np.meshgrid(x, y), axis=-1)
        torn = np.abs(x - centre).max() > 180 + 1e-6
    else:
        lonlat = _lonlat(regions, nodes)
        lonlat[..., 0] = near(lonlat[..., 0], centre)
        torn = any((np.abs(np.diff(lonlat[..., 0], axis=k)) > 180).any() for k in (0, 1))
    nodes = projector.within_edges(lonlat)
    return None if torn or not _whole(corners_of(nodes)).all() else Mesh(nodes, indices)


def single_cells(
    regions: Regions, projector: Projector | None, centres: Floats
) -> tuple[Floats, Ints]:
    """Return the four corners of each cell in view, and the region of each.

    With a projector, the cells' `centres` are in longitude and latitude.
    """
    flat = projector is None and not regions.geographic
    if regions.rectilinear:
        nodes, indices = _own_mesh(regions)
        corners, indices = corners_of(_lonlat(regions, nodes)), indices.ravel()
    else:
        points = (centres if flat else unit_vectors(*centres.T)).reshape(*regions.shape, -1)
        points = np.pad(points, [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
        nodes = (points[1:, 1:] + points[:-1, 1:] + points[1:, :-1] + points[:-1, :-1]) / 4
        indices = np.flatnonzero(_sound(corners_of(nodes)))
        corners = corners_of(nodes)[indices]
        if flat:
            return corners, indices
        x, y, z = np.moveaxis(corners, -1, 0)
        corners = np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))
    lon = centres[indices, :1]
    lon = lon if projector is None else near(lon, projector.centre)
    corners[..., 0] = near(corners[..., 0], lon)
    if projector is None:  # cells at a pole would reach far past the map
        margin = 2 * np.nanmedian(np.abs(corners[..., 0] - lon))
        corners[..., 0] = corners[..., 0].clip(lon.min() - margin, lon.max() + margin)
        return corners, indices
    corners = projector.within_edges(corners)
    seen = _whole(corners)
    return corners[seen], indices[seen]
