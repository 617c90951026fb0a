"""From the `weights` and `islands` arguments to a raw matrix, and from a matrix to a Graph."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._math.weights.spaces import Space
from xr_mfaspca._math.weights.specs import (
    WEIGHTS,
    DoublePower,
    Exponential,
    Lattice,
    Power,
    Radial,
    Spec,
)
from xr_mfaspca._regions import user_weights
from xr_mfaspca._regions.regions import Regions

ISLANDS = ("warn", "raise", "drop", "nearest")


@dataclass(frozen=True)
class Weighted:
    positions: Ints  # of the regions that take part
    raw: Sparse
    description: str
    areas: bool = True  # False if a lattice was told to leave its areas out


def named(weights: object) -> object:
    """Turn a name into its spec, and leave anything else as it is."""
    return (
        WEIGHTS[_checks.choice("weights", weights, WEIGHTS)]
        if isinstance(weights, str)
        else weights
    )


def require_links(raw: Sparse, description: str) -> None:
    if not raw.nnz:
        raise InputError(
            f"The weights, {description}, have no links: no region has a neighbour. Use a larger "
            "radius, bridge gaps between polygons with xm.weights.Rook(tolerance=...), or use "
            "'knn'."
        )


def _link_to_nearest(raw: Sparse, alone: Ints, space: Space) -> Sparse:
    """Link each island and its nearest region both ways, with the median weight."""
    pairs = space.distances.nearest(1, alone)
    added = matrices.from_links(
        *pairs[:2], np.full(pairs.focal.size, np.median(raw.data)), space.count
    )
    return matrices.canonical(raw.maximum(added.maximum(added.T)))


def weighs_by_area(weights: object, regions: Regions) -> bool:
    """Whether these are a lattice's links times the cells' areas."""
    if len(regions.dims) != 2 or not (weights is None or isinstance(weights, Lattice)):
        return False
    return regions.geographic if weights is None or weights.area is None else weights.area


def build(
    weights: object, regions: Regions, positions: Ints, islands: str | None, *, areas: bool = True
) -> Weighted:
    """Build weights among the regions at `positions`. `islands=None` keeps islands quietly.

    Without `areas` a lattice leaves them out, because the caller will weight the links itself.
    """
    weights = named(weights)
    space, kept_areas = regions.space(positions), True
    if weights is None:
        weights = WEIGHTS[space.default]
    if isinstance(weights, Lattice) and not areas:
        weights, kept_areas = replace(weights, area=False), False
    if isinstance(weights, Radial | Power | Exponential | DoublePower):
        regions.warn_of_units()
    if isinstance(weights, Spec):
        raw, description = weights._build(space), repr(weights)
    else:
        raw = user_weights.user_matrix(weights, regions, positions)
        description = f"the user's {type(weights).__name__}"
    require_links(raw, description)

    alone = matrices.islands(raw)
    found = f"{alone.size:,} region(s) have no neighbours (islands): {space.describe(alone)}."
    if alone.size and islands == "raise":
        raise InputError(f"{found} Pass islands='drop', 'nearest' or 'warn', or use other weights.")
    if alone.size and islands == "warn":
        warn(f"{found} They are kept without links; islands='drop' or 'nearest' changes that.")
    if alone.size and islands == "nearest":
        raw = _link_to_nearest(raw, alone, space)
    while alone.size and islands == "drop":  # with one-way links, a drop can strand another region
        kept = np.setdiff1d(np.arange(positions.size), alone)
        positions, raw = positions[kept], matrices.submatrix(raw, kept)
        require_links(raw, description)
        alone = matrices.islands(raw)
    return Weighted(positions, raw, description, kept_areas)


def carried_areas(weights: object, built: Weighted, regions: Regions) -> Floats | None:
    """Return the cells' areas if the links are weighted by them, as a lattice's Graph is too."""
    if len(regions.dims) != 2 or regions.areas is None or not built.areas:
        return None
    areas, weights = regions.areas[built.positions], named(weights)
    if weights is None or isinstance(weights, Spec):
        return areas if weighs_by_area(weights, regions) else None
    plain = matrices.by_masses(built.raw, 1 / areas).data
    unequal = np.ptp(areas) > 1e-6 * areas.max()
    return areas if unequal and np.ptp(plain) < 1e-6 * plain.max() else None
