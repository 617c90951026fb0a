"""From the `weights` and `islands` arguments to a raw matrix, and from a matrix to a Graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError, InputTypeError, listing, warn
from xr_mfaspca._labels import names, user_weights
from xr_mfaspca._labels.axes import Data
from xr_mfaspca._labels.cf import unpacked
from xr_mfaspca._labels.regions import Regions, read_regions
from xr_mfaspca._labels.roles import curve_arrays
from xr_mfaspca._labels.saved import Saved
from xr_mfaspca._math.arrays import Ints, Sparse
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._math.weights.spaces import Space, TableSpace
from xr_mfaspca._math.weights.specs import WEIGHTS, Spec

ISLANDS = ("warn", "raise", "drop", "nearest")


@dataclass(frozen=True)
class Weighted:
    positions: Ints  # of the regions that take part
    raw: Sparse
    description: str


def named(weights: Any) -> Any:
    """Turn a name into its spec, and leave anything else as it is."""
    return (
        WEIGHTS[_checks.choice("weights", weights, WEIGHTS)]
        if isinstance(weights, str)
        else weights
    )


def _require_links(raw: Sparse, description: str) -> None:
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


def build(weights: Any, regions: Regions, positions: Ints, islands: str | None) -> Weighted:
    """Build weights among the regions at `positions`. `islands=None` keeps islands quietly."""
    weights = named(weights)
    space = regions.space(positions)
    if weights is None:
        weights = WEIGHTS[space.default]
    if isinstance(weights, Spec):
        raw, description = weights._build(space), repr(weights)
    else:
        raw = user_weights.user_matrix(weights, regions, positions)
        description = f"the user's {type(weights).__name__}"
    _require_links(raw, description)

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
        _require_links(raw, description)
        alone = matrices.islands(raw)
    return Weighted(positions, raw, description)


def _graph(raw: Sparse, labels: list[Any]) -> Any:
    from libpysal.graph import Graph

    plain = all(isinstance(label, int | np.integer) for label in labels)
    ids = np.empty(len(labels), dtype=np.int64 if plain else object)
    ids[:] = [names.text(label) if isinstance(label, tuple) else label for label in labels]
    return Graph.from_sparse(raw, ids)


def positions_with_data(data: Data, regions: Regions) -> Ints:
    seen = np.zeros(regions.size, bool)
    arrays = curve_arrays(data, regions).values()
    for array in arrays:
        present = (
            unpacked(array).notnull().any([dim for dim in array.dims if dim not in regions.dims])
        )
        seen |= regions.gather(xr.DataArray(present))
    return regions.order[seen[regions.order]] if arrays else regions.order


def graph(data: Data, spec: Any, region: Any) -> Any:
    if isinstance(data, xr.Dataset) and "mfaspca_format" in data.attrs:
        if spec is not None:
            raise InputError("A result has only the weights it was fitted with. Call .weights().")
        saved = Saved.of(data, "fit")
        regions, positions, raw = saved.regions, saved.positions, saved.weights
    else:
        spec, regions = named(spec), read_regions(data, region, set())
        positions = positions_with_data(data, regions)
        _checks.enough_regions(positions.size)
        raw = build(spec, regions, positions, None).raw
    order = np.argsort(positions)
    return _graph(matrices.submatrix(raw, order), regions.labels(positions[order]))


def from_tables(spec: Any, distance: Any, boundary: Any) -> Any:
    spec = named(spec)
    if not isinstance(spec, Spec):
        raise InputTypeError("spec must be a name such as 'knn', or a spec from xm.weights.")
    labels = None
    if distance is not None:
        distance, labels = user_weights.square_table(distance, "distance", labels)
    if boundary is not None:
        boundary, labels = user_weights.square_table(boundary, "boundary", labels)
    if labels is None:
        raise InputError("from_tables needs a table: pass distance=, boundary= or both.")
    _checks.enough_regions(len(labels))
    space = TableSpace(
        len(labels), lambda rows: listing(labels[row] for row in rows), distance, boundary
    )
    raw = spec._build(space)
    _require_links(raw, repr(spec))
    return _graph(raw, labels)
