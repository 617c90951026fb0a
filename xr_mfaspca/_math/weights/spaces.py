"""What a weights spec can ask about the regions, whether they are shapes, cells or table rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse

from xr_mfaspca._errors import InputError, warn
from xr_mfaspca._math.arrays import Floats, Ints, Shapes, Sparse
from xr_mfaspca._math.weights import geometry
from xr_mfaspca._math.weights.contiguity import Contiguity
from xr_mfaspca._math.weights.distances import Distances, PointDistances, TableDistances
from xr_mfaspca._math.weights.geometry import Frame
from xr_mfaspca._math.weights.lattice import GridCells, lattice


@dataclass(frozen=True)
class Space:
    """The geometry of the regions. This base class has none; subclasses provide what they can."""

    count: int
    describe: Callable[[Ints], str]  # names regions in messages

    def _missing(self, what: str) -> InputError:
        return InputError(
            f"The regions have no geometry, so their {what} are unknown. Attach a GeoDataFrame "
            "with .mfaspca.attach(gdf, on=...), add lon and lat coordinates, or pass your own "
            "Graph or matrix as weights."
        )

    @property
    def default(self) -> str:
        """The name of the weights that suit this space."""
        raise self._missing("neighbours")

    @property
    def distances(self) -> Distances:
        raise self._missing("distances")

    def borders(self, tolerance: float, *, measure: bool) -> Sparse:
        raise self._missing("shared boundaries")

    def contacts(self, tolerance: float) -> Sparse:
        raise self._missing("contacts")

    def lattice(self, *, queen: bool, wrap: bool | None, area: bool | None) -> Sparse:
        raise InputError(
            "Lattice weights need a grid, and these regions are not one. Name two dimensions, as "
            "in region=('lat', 'lon'), or use weights such as 'rook' or 'knn'."
        )


@dataclass(frozen=True)
class TableSpace(Space):
    """Regions whose distances or shared boundary lengths were given as tables."""

    distance: Floats | None
    boundary: Floats | None

    def _missing(self, what: str) -> InputError:
        return InputError(
            f"These weights need {what}. from_tables takes distances as distance= and shared "
            "boundary lengths as boundary=; queen weights need polygons."
        )

    @property
    def distances(self) -> Distances:
        return super().distances if self.distance is None else TableDistances(self.distance)

    def borders(self, tolerance: float, *, measure: bool) -> Sparse:
        if self.boundary is None:
            return super().borders(tolerance, measure=measure)
        if tolerance:
            raise InputError("A tolerance needs polygons. Leave it out when using from_tables.")
        return sparse.csr_array(self.boundary)


@dataclass(frozen=True)
class PointSpace(Space):
    """Regions that are points."""

    xy: Floats
    frame: Frame

    def _missing(self, what: str) -> InputError:
        return InputError(
            f"The regions are points, which have no {what}. Use weights based on distance, such "
            "as 'knn' or 'radial', or attach polygons."
        )

    @property
    def default(self) -> str:
        return "knn"

    @cached_property
    def distances(self) -> Distances:
        return _point_distances(self.frame.located(self.xy), self.frame)


@dataclass(frozen=True)
class GridSpace(PointSpace):
    """Regions that are the cells of a grid. Distances are between the cells' centres."""

    grid: GridCells

    @property
    def default(self) -> str:
        return "lattice"

    def borders(self, tolerance: float, *, measure: bool) -> Sparse:
        if measure:
            raise InputError(
                "Weights by boundary length need polygons, and these regions are grid cells. Use "
                "weights='lattice', which allows for the cells' areas."
            )
        return self.lattice(queen=False, wrap=None, area=False)

    def contacts(self, tolerance: float) -> Sparse:
        return self.lattice(queen=True, wrap=None, area=False)

    def lattice(self, *, queen: bool, wrap: bool | None, area: bool | None) -> Sparse:
        return lattice(self.grid, queen=queen, wrap=wrap, area=area)


@dataclass(frozen=True)
class ShapeSpace(Space):
    """Regions that are shapely geometries, usually polygons."""

    given: Shapes  # shapely geometries
    frame: Frame
    warn_of_repairs: bool = True  # False if the user was told when the map was attached

    @cached_property
    def _shapes(self) -> Shapes:
        if self.frame.geographic:  # metres that pass for degrees would spoil every kind of weights
            self.frame.located(shapely.total_bounds(self.given).reshape(2, 2))
        whole = (
            geometry.unwrap(self.given, self.frame.turn) if self.frame.geographic else self.given
        )
        valid, repaired = geometry.repair(whole)
        if repaired.size and self.warn_of_repairs:
            warn(
                f"Repaired {repaired.size} invalid polygon(s) for the computation: "
                f"{self.describe(repaired)}. To choose the repair yourself, attach "
                "gdf.set_geometry(gdf.make_valid()).",
                is_note=False,
            )
        return valid

    @cached_property
    def _contiguity(self) -> Contiguity:
        others = np.flatnonzero(~geometry.is_area(self._shapes))
        if others.size:
            raise InputError(
                f"Contiguity weights need polygons, but these regions are points or lines: "
                f"{self.describe(others)}. Use weights based on distance, such as 'knn' or "
                "'radial'."
            )
        return Contiguity(self._shapes, self.frame)

    @property
    def default(self) -> str:
        return "rook" if geometry.is_area(self.given).any() else "knn"

    @cached_property
    def distances(self) -> Distances:
        return _point_distances(geometry.centroids(self._shapes, self.frame), self.frame)

    def borders(self, tolerance: float, *, measure: bool) -> Sparse:
        return self._contiguity.borders(tolerance, measure=measure)

    def contacts(self, tolerance: float) -> Sparse:
        return self._contiguity.contacts(tolerance)


def _point_distances(points: Floats, frame: Frame) -> Distances:
    low, high = points.min(axis=0), points.max(axis=0)
    if frame.crs is None and (low >= [-180, -90]).all() and (high <= [360, 90]).all():
        warn(
            "The geometry has no CRS, so distances are planar, in its own units; but its "
            "coordinates look like degrees. If they are, attach gdf.set_crs('EPSG:4326') for "
            "geodesic distances in km."
        )
    return PointDistances(points, frame)
