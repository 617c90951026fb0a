"""The regions of a data set: their dimensions, labels, canonical order and place in the world."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from xr_mfaspca._conventions import cf, labels
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.positions import find_coordinates
from xr_mfaspca._conventions.times import is_time
from xr_mfaspca._errors import InputError, listing, suggestion, warn
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights import spaces
from xr_mfaspca._math.weights.geometry import Frame, areas, is_area
from xr_mfaspca._math.weights.lattice import GridCells, cell_areas
from xr_mfaspca._regions.geometry import (
    REPORTED_ISLANDS,
    REPORTED_REPAIRS,
    Geometry,
    find_geometry,
    holds_shapes,
)
from xr_mfaspca._regions.grids import Positions, read_positions


@dataclass(frozen=True)
class Regions:
    """The regions of a data set. A region's *position* is its index, with `dims` in C order.

    The mathematics sees regions in a canonical order instead, so that neither round-off nor the
    permutations of a seed depend on how the data happen to be sorted.
    """

    dims: tuple[str, ...]
    indexes: tuple[pd.Index, ...]
    labelled: bool = True
    shapes: Any = None  # shapely objects, by position
    crs: pyproj.CRS | None = None
    place: Positions | None = None  # of points or cells
    reported: dict[str, Any] = field(default_factory=dict)  # warnings that the user has had
    in_result: bool = False
    station_names: pd.Index | None = None  # for messages, where the regions have no labels

    @property
    def x(self) -> xr.Variable | None:
        return None if self.place is None else self.place.x

    @property
    def y(self) -> xr.Variable | None:
        return None if self.place is None else self.place.y

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(index) for index in self.indexes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def geographic(self) -> bool:
        return Frame(self.crs).geographic

    @property
    def located(self) -> bool:
        return self.shapes is not None or self.x is not None

    @cached_property
    def xy(self) -> Floats:
        """Points or cell centres, by position."""
        axes = [
            axis.set_dims(self.sizes).values.ravel()
            for axis in (self.x, self.y)
            if axis is not None
        ]
        return np.column_stack(axes)

    @property
    def rectilinear(self) -> bool:
        return all(axis is not None and axis.ndim == 1 for axis in (self.x, self.y))

    @property
    def grid_dims(self) -> tuple[str, ...]:
        """The y and x dimensions of a grid, in an order that transposing the data leaves alone."""
        if self.x is not None and self.y is not None and self.rectilinear:
            return str(self.y.dims[0]), str(self.x.dims[0])
        return tuple(sorted(self.dims))

    @cached_property
    def order(self) -> Ints:
        """Positions in canonical order: by label, or by location for grids and unlabelled data."""
        if len(self.dims) == 1 and (self.labelled or not self.located):
            return labels.canonical_order(self.indexes[0])
        if self.shapes is not None:
            return np.lexsort([shapely.area(self.shapes), *shapely.bounds(self.shapes).T])
        x, y = self.xy.T
        return np.lexsort([x % 360 if self.geographic else x, y])

    def labels(self, indices: Ints) -> list[Hashable]:
        """Return the data's own labels, or for grid cells text such as "52.5, 13.75"."""
        if len(self.dims) < 2:
            return list(self.indexes[0][indices]) if self.dims else ["the curve"]
        at = np.unravel_index(indices, self.shape)
        axes = [self.dims.index(dim) for dim in self.grid_dims]
        return [
            labels.label_text(cell)
            for cell in zip(*(self.indexes[k].values[at[k]] for k in axes), strict=True)
        ]

    def describe(self, indices: Ints) -> str:
        """Name the first few of these regions, for a message."""
        if self.station_names is not None:
            shown = (labels.label_text(name).strip() for name in self.station_names[indices[:8]])
            return listing(shown, total=indices.size)
        return listing(self.labels(indices[:8]), total=indices.size)

    def warn_of_units(self) -> None:
        """Warn if distances are not in km. Call this wherever their unit matters."""
        if self.place is not None and self.place.caveat:
            warn(self.place.caveat)

    def islands_reported(self, indices: Ints) -> bool:
        """Whether the user was told of all these islands when the map was attached."""
        known = set(self.reported.get(REPORTED_ISLANDS, ()))
        return bool(known) and known >= set(map(labels.label_text, self.labels(indices)))

    def space(self, indices: Ints) -> spaces.Space:
        """Return the regions at `indices`, in that order, for building weights."""
        common = (indices.size, lambda rows: self.describe(indices[rows]))
        if self.shapes is not None:
            report_repairs = not (self.in_result or REPORTED_REPAIRS in self.reported)
            return spaces.ShapeSpace(*common, self.shapes[indices], Frame(self.crs), report_repairs)
        if self.x is None or self.y is None:
            return spaces.Space(*common)
        xy = self.xy[indices]
        unplaced = ~np.isfinite(xy).all(axis=1)
        if self.geographic:
            unplaced |= np.abs(xy[:, 1]) > 90 + 1e-6
        if unplaced.any():
            raise InputError(
                f"Missing or impossible coordinates for {self.describe(indices[unplaced])}. "
                "Correct them (latitudes run from -90 to 90), or drop these regions."
            )
        if len(self.dims) == 1:
            return spaces.PointSpace(*common, xy, Frame(self.crs))
        return spaces.GridSpace(*common, xy, Frame(self.crs), self._grid(indices))

    def _grid(self, indices: Ints) -> GridCells:
        assert self.place is not None
        rows = np.full(self.size, -1)
        rows[indices] = np.arange(indices.size)
        cells = xr.Variable(self.dims, rows.reshape(self.shape)).transpose(*self.grid_dims)
        y, x, areas = self.place.y, self.place.x, self.place.areas
        if not self.rectilinear:
            y, x = (axis.set_dims(cells.sizes) for axis in (y, x))
        given = None if areas is None else areas.set_dims(cells.sizes).values.astype(float)
        return GridCells(cells.values, y.values, x.values, self.geographic, given)

    @cached_property
    def areas(self) -> Floats | None:
        """The regions' areas in any one unit, by position; None for points and lines."""
        if self.shapes is not None:
            return areas(self.shapes, Frame(self.crs)) if is_area(self.shapes).all() else None
        if self.place is not None and len(self.dims) == 2:
            return cell_areas(self._grid(np.arange(self.size)))
        given = None if self.place is None else self.place.areas
        return None if given is None else given.values.astype(float)

    def geometry_coordinates(self) -> dict[str, xr.Variable]:
        """Return the shapes, if there are any, in their attached form."""
        if self.shapes is None:
            return {}
        return Geometry(self.dims[0], self.shapes, self.crs, self.reported).coordinates()

    def scatter(self, indices: Ints, values: Floats, *dims: str) -> xr.Variable:
        """Put one row of `values` at each index, and NaN elsewhere. It may be a view."""
        full = np.asarray(values, float)
        if indices.size < self.size or (np.diff(indices) != 1).any():
            full = np.full((self.size, *values.shape[1:]), np.nan)
            full[indices] = values
        return xr.Variable((*self.dims, *dims), full.reshape(*self.shape, *values.shape[1:]))

    def scatter_filled(self, indices: Ints, values: Any, missing: object) -> xr.Variable:
        """Put one value at each index, and `missing` elsewhere. The values keep their type."""
        full = np.full(self.size, missing, values.dtype)
        full[indices] = values
        return xr.Variable(self.dims, full.reshape(self.shape))

    def gather(self, array: xr.DataArray) -> Any:
        """Return an array's values with one row per position."""
        values = array.transpose(*self.dims, ...).values
        return values.reshape(self.size, *values.shape[len(self.dims) :])


def named_dims(data: Data, given: object, argument: str) -> tuple[str, ...]:
    """Check the one or two dimensions that an argument names."""
    dims = tuple(given) if isinstance(given, tuple | list) else (given,)
    for dim in dims:
        if not isinstance(dim, str) or dim not in data.dims:
            raise InputError(
                f"{argument}={dim!r} is not a dimension of the data.{suggestion(dim, data.dims)} "
                f"Choose from {listing(data.dims)}."
            )
    if not 1 <= len(set(dims)) == len(dims) <= 2:
        raise InputError(f"{argument}= takes one dimension or two different ones, not {given!r}.")
    return dims


def _infer_dims(data: Data, geometry: Geometry | None, taken: set[str]) -> tuple[str, ...]:
    """Find the regions' dimensions: by geometry, name or positions, or else by elimination."""
    if geometry is not None:
        return (geometry.dim,)
    if "region" in data.dims and "region" not in taken:
        return ("region",)
    place = find_coordinates(data)
    stations = [
        dim
        for dim in data.dims
        if dim in data.coords and cf.attribute(data[dim], "cf_role") == "timeseries_id"
    ]
    if place is None and len(stations) == 1 and stations[0] not in taken:
        return (str(stations[0]),)
    if place is not None and not taken & {*place.x.dims, *place.y.dims}:
        arrays = [data] if isinstance(data, xr.DataArray) else list(data.data_vars.values())
        in_data = [dim for array in sorted(arrays, key=lambda a: -a.ndim) for dim in array.dims]
        spanned = {*place.x.dims, *place.y.dims}
        return tuple(str(dim) for dim in dict.fromkeys([*in_data, *data.dims]) if dim in spanned)
    left = [str(dim) for dim in data.dims if dim not in {*taken, "variable", "t"}]
    left = [dim for dim in left if data.sizes[dim] > 1 and not is_time(data, dim)]
    if len(left) == 1 or set(left) == {"x", "y"}:
        return tuple(left)
    raise InputError(
        f"Cannot tell which of the dimensions {listing(data.dims)} holds the regions. Name it "
        "with region=, as in region='county' or, for a grid, region=('lat', 'lon')."
    )


def regions_on(
    data: Data,
    dims: tuple[str, ...],
    found: Geometry | None,
    place: Callable[[], Positions | None],
) -> Regions:
    """Describe the regions along known dimensions. Without shapes, they are where `place` says."""
    labelled = dims[0] in data.coords and not holds_shapes(data[dims[0]].variable)
    indexes = tuple(
        data.get_index(dim) if labelled or len(dims) > 1 else pd.RangeIndex(data.sizes[dim])
        for dim in dims
    )
    for dim, index in zip(dims, indexes, strict=True):
        labels.require_unique(index, f"region labels along {dim!r}")
    ids = [data[name] for name in cf.station_names(data) if data[name].dims == dims]
    stations = pd.Index(ids[0].values) if ids and not labelled else None
    if found is None or (found.dim,) != dims:
        where = place()
        crs = where.crs if where else None
        return Regions(dims, indexes, labelled, crs=crs, place=where, station_names=stations)
    found.require_present(indexes[0])
    return Regions(
        dims,
        indexes,
        labelled,
        found.shapes,
        found.crs,
        reported=found.reported,
        in_result="mfaspca_format" in data.attrs,
        station_names=stations,
    )


def read_regions(data: Data, region: object, taken: set[str]) -> Regions:
    """Find the regions. `taken` are dimensions that have been given another role."""
    found = find_geometry(data)
    dims = _infer_dims(data, found, taken) if region is None else named_dims(data, region, "region")
    if clash := taken & set(dims):
        raise InputError(
            f"{listing(clash)} holds the regions, so it cannot be variable= or t= too."
        )
    return regions_on(data, dims, found, lambda: read_positions(data, dims))
