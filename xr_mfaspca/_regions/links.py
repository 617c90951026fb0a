"""Builds the spatial weights from the arguments `weights`, `islands` and `region_weights`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._conventions import decoding
from xr_mfaspca._conventions.labels import (
    align_by_label,
)
from xr_mfaspca._errors import InputError, InputTypeError, listing, note, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._math.weights.spaces import Space
from xr_mfaspca._math.weights.specs import (
    KNN,
    WEIGHTS,
    DoublePower,
    Exponential,
    Lattice,
    Power,
    Queen,
    Radial,
    Spec,
)
from xr_mfaspca._regions.regions import Regions
from xr_mfaspca._regions.user_weights import (
    user_matrix,
)

_NEGLIGIBLE_WEIGHT = 1e-24
WIDE = object()  # as weights: about eight neighbours, where the usual default gives about four
_WIDE_DEFAULTS = {
    "rook": Queen(),
    "knn": KNN(k=_checks.Adaptive(8)),
    "lattice": Lattice(queen=True),
}


# `region_weights`: how much each region counts.


def read_numbers_by_region(given: object, regions: Regions, argument: str) -> Floats:
    """Decode an argument and match it to the regions. Return a number per position, or NaN."""
    if isinstance(given, Mapping | pd.Series) and len(regions.dims) == 1:
        series = decoding.as_series(given)
        labels = series.index.to_numpy() if series.index.dtype.kind == "f" else list(series.index)
        given = xr.DataArray(series.to_numpy(object, na_value=np.nan), {regions.dims[0]: labels})
    if not isinstance(given, xr.DataArray):
        raise InputTypeError(
            f"{argument} must be numbers labelled by region (a DataArray, a Series or a dict), "
            f"not this {type(given).__name__}."
        )
    if given.ndim == len(regions.dims) == 1:
        given = given.reset_coords(drop=True).rename({given.dims[0]: regions.dims[0]})
    if not given.dims or not set(given.dims) <= set(regions.dims):
        raise InputError(
            f"{argument} varies along {listing(given.dims) or 'nothing'}, but the regions lie "
            f"along {listing(regions.dims)}. Give one number per region, as with .sel() or .mean()."
        )
    if given.dtype.kind in "OUSTm":  # a map's columns often hold numbers as text
        with suppress(TypeError, ValueError):
            given = given.copy(data=np.asarray(given.values).astype(float))
    if not decoding.holds_numbers(given):
        raise InputTypeError(f"{argument} must hold numbers, and real ones. Convert them.")
    numbers = decoding.decode_numbers(given, argument)
    for dim, index in zip(regions.dims, regions.indexes, strict=True):
        if dim in numbers.dims:
            numbers = align_by_label(numbers, dim, index, argument)
    return numbers.variable.set_dims(regions.sizes).values.astype(float).ravel()


def read_region_weights(given: object, regions: Regions) -> Floats:
    """Return a number per position, NaN where there is none."""
    if not isinstance(given, str):
        return read_numbers_by_region(given, regions, "region_weights")
    _checks.choice("region_weights", given, ["area"])
    if regions.areas is None:
        raise InputError(
            "region_weights='area' needs polygons, a grid, or an attribute cell_measures that "
            "names the areas. Give the areas as numbers labelled by region instead."
        )
    return regions.areas


def _are_zero(region_weights: Floats) -> Bools:
    """Mark the weights of 0, allowing for round-off: cos(90°) in float32 is a little below 0."""
    return (region_weights <= 0) & (region_weights >= -1e-7 * np.nanmax(region_weights, initial=0))


def checked_region_weights(region_weights: Floats, regions: Regions, indices: Ints) -> Floats:
    """Check the weights of the regions at `indices`, and return them scaled to a mean of 1."""
    found = region_weights[indices]
    found = np.where(_are_zero(found), 0, found)
    if (faulty := ~(np.isfinite(found) & (found >= 0))).any():
        raise InputError(
            "region_weights is missing, infinite or negative for "
            f"{regions.describe(indices[faulty])}. Give every region with data a number of at "
            "least 0. Fill values count as missing."
        )
    if np.count_nonzero(found) < _checks.MIN_REGIONS:
        raise InputError(
            f"region_weights must be above 0 for at least {_checks.MIN_REGIONS} regions."
        )
    decoding.warn_of_codes(found, "region_weights")
    return found / found.mean()


# The links between the regions.


@dataclass(frozen=True)
class SpatialWeights:
    """The links among the regions that take part, before any standardisation."""

    indices: Ints  # of the regions that take part
    raw: Sparse
    description: str
    areas: Floats | None  # of the cells, if the links are weighted by them
    diagonal: Floats  # each region's weight on itself, on the scale of `raw`; mostly all 0


def resolve_name(weights: object) -> object:
    """Turn a name into its spec, and leave anything else as it is."""
    if isinstance(weights, str):
        return WEIGHTS[_checks.choice("weights", weights, WEIGHTS)]
    return weights


def require_links(raw: Sparse, description: str) -> None:
    if not raw.nnz:
        raise InputError(
            f"The weights, {description}, have no links: no region has a neighbour. Use a larger "
            "radius, bridge gaps between polygons with xm.weights.Rook(tolerance=...), or use "
            "'knn'. Radius and tolerance are in km if the map has a CRS."
        )


def _link_to_nearest(raw: Sparse, alone: Ints, space: Space) -> Sparse:
    """Link each island and its nearest region both ways, with the median weight."""
    pairs = space.distances.nearest(1, alone)
    added = matrices.from_links(
        *pairs[:2], np.full(pairs.focal.size, np.median(raw.data)), space.count
    )
    return matrices.canonical(raw.maximum(added.maximum(added.T)))


def _weighs_by_area(weights: object, regions: Regions) -> bool:
    """Whether these are a lattice's links times the cells' areas."""
    if len(regions.dims) != 2 or not (weights is None or isinstance(weights, Lattice)):
        return False
    return regions.geographic if weights is None or weights.area is None else weights.area


def _areas_in_links(weights: object, raw: Sparse, regions: Regions, indices: Ints) -> Floats | None:
    """Return the cells' areas if the links are weighted by them, also in a user's own weights."""
    if len(regions.dims) != 2 or regions.areas is None:
        return None
    areas = regions.areas[indices]
    if weights is None or isinstance(weights, Spec):
        return areas if _weighs_by_area(weights, regions) else None
    plain = matrices.scaled_links(raw, 1 / areas).data
    unequal = np.ptp(areas) > 1e-6 * areas.max()
    return areas if unequal and np.ptp(plain) < 1e-6 * plain.max() else None


def _islands(raw: Sparse, region_weights: Floats | None) -> Ints:
    """Find the regions without links, once a region weight of 0 has removed a region's links."""
    if region_weights is None or not (zero := _are_zero(region_weights)).any():
        return matrices.islands(raw)
    # A missing or negative weight is refused later, unless its region is dropped as an island.
    return matrices.islands(matrices.scaled_links(raw, np.where(zero, 0.0, 1.0)))


def _report_islands(
    alone: Ints, raw: Sparse, space: Space, islands: str | None, is_known: bool
) -> None:
    """Refuse islands, or warn of them. If the user has had the warning, only keep a note."""
    found = f"{alone.size:,} region(s) have no neighbours (islands): {space.describe(alone)}."
    if alone.size > matrices.islands(raw).size:
        found += " A region loses its links where region_weights is 0."
    if alone.size and islands == "raise":
        raise InputError(
            f"{found} Pass islands='drop' to leave them out, islands='nearest' to link each to its "
            "nearest region, or islands='warn' to keep them without links."
        )
    if alone.size and islands == "warn":
        report = note if is_known else warn
        report(
            f"{found} They are kept without links. Pass islands='nearest' to link each to its "
            "nearest region, or islands='drop' to leave them out."
        )


def _report_diagonal(diagonal: Floats, raw: Sparse, space: Space, *, kept: bool) -> None:
    without = np.setdiff1d(np.flatnonzero(diagonal == 0), matrices.islands(raw))
    if diagonal.any() and not kept:
        warn(
            f"The weights have a non-zero diagonal ({space.describe(np.flatnonzero(diagonal))}), "
            "which was dropped: a region is not its own neighbour. Set the diagonal to 0."
        )
    elif diagonal.any() and without.size:
        warn(
            f"The diagonal of the weights is used, but it is 0 for {space.describe(without)}. "
            "The own weight of these regions is that of their strongest link. Give the diagonal "
            "for all regions, or for none."
        )


def build(
    weights: object,
    regions: Regions,
    indices: Ints,
    islands: str | None,
    region_weights: Floats | None = None,
    *,
    uses_diagonal: bool = False,
) -> SpatialWeights:
    """Build weights among the regions at `indices`. `islands=None` keeps islands quietly.

    `region_weights` has a number for each of the data's regions. They replace any cell areas.
    """
    spec = asked = resolve_name(weights)
    space = regions.space(indices)
    if spec is None:
        spec = WEIGHTS[space.default]
    elif spec is WIDE:
        spec = asked = _WIDE_DEFAULTS[space.default]
    if isinstance(spec, Lattice) and region_weights is not None:
        spec = asked = replace(spec, area=False)
    if isinstance(spec, Radial | Power | Exponential | DoublePower):
        regions.warn_of_units()
    diagonal: Floats = np.zeros(indices.size)
    if isinstance(spec, Spec):
        raw, description = spec._build(space), repr(spec)
    else:
        raw, diagonal = user_matrix(spec, regions, indices)
        _report_diagonal(diagonal, raw, space, kept=uses_diagonal)
        description = f"the user's {type(spec).__name__}"
    require_links(raw, description)

    def weights_of(indices: Ints) -> Floats | None:
        return None if region_weights is None else region_weights[indices]

    alone = _islands(raw, weights_of(indices))
    _report_islands(alone, raw, space, islands, regions.islands_reported(indices[alone]))
    if islands == "nearest" and (unlinked := matrices.islands(raw)).size:
        raw = _link_to_nearest(raw, unlinked, space)
    while alone.size and islands == "drop":  # with one-way links, a drop can strand another region
        kept = np.setdiff1d(np.arange(indices.size), alone)
        indices, raw, diagonal = indices[kept], matrices.submatrix(raw, kept), diagonal[kept]
        require_links(raw, description)
        alone = _islands(raw, weights_of(indices))
    areas = _areas_in_links(asked, raw, regions, indices)
    if region_weights is None:
        return SpatialWeights(indices, raw, description, areas, diagonal)
    factors = checked_region_weights(region_weights, regions, indices)
    if islands == "nearest":  # regions of weight 0 stay beside their neighbours, to no effect
        factors = np.where(factors > 0, factors, _NEGLIGIBLE_WEIGHT)
    factors = factors if areas is None else factors / areas
    raw = matrices.scaled_links(raw, factors)
    require_links(raw, description)
    return SpatialWeights(indices, raw, description, None, diagonal * factors)
