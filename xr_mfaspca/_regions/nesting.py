"""Finds regions that are made up of others, as a country is of its provinces."""

from __future__ import annotations

import numpy as np
import shapely

from xr_mfaspca._math.arrays import Ints, Shapes


def containing(shapes: Shapes) -> Ints:
    """Return the polygons that smaller ones cover for the most part.

    An enclave that a coarse map leaves no hole for covers too little of its host to count.
    """
    # Rings in the wrong order give a negative area.
    areas, bounds = np.abs(shapely.area(shapes)), shapely.bounds(shapes)
    if not areas.any():
        return np.zeros(0, np.intp)
    outer, inner = shapely.STRtree(shapes).query(shapes)
    slack = 0.02 * (bounds[:, 2:] - bounds[:, :2])[outer]
    within = (bounds[inner, :2] >= bounds[outer, :2] - slack).all(axis=1)
    within &= (bounds[inner, 2:] <= bounds[outer, 2:] + slack).all(axis=1)
    within &= (areas[inner] > 0) & (areas[inner] < 0.98 * areas[outer])

    def covered(kept: np.ndarray) -> np.ndarray:
        return np.bincount(outer[kept], areas[inner[kept]], areas.size) > 0.7 * areas

    within &= covered(within)[outer]
    points = shapely.point_on_surface(shapes[inner[within]])
    within[within] = shapely.intersects_xy(
        shapes[outer[within]], shapely.get_x(points), shapely.get_y(points)
    )
    return np.flatnonzero(covered(within))
