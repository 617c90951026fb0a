"""Where regions lie on the page: their polygons, cells or points in the chosen projection."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import resources
from typing import Any, NamedTuple, TypeAlias

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

from xr_mfaspca._errors import InputError, InputTypeError
from xr_mfaspca._math.arrays import Floats, Ints, Shapes
from xr_mfaspca._math.weights import geometry
from xr_mfaspca._math.weights.geometry import Frame, unit_vectors
from xr_mfaspca._math.weights.lattice import eastwards
from xr_mfaspca._plots.maps import projections
from xr_mfaspca._plots.maps.projections import (
    LONLAT,
    Projector,
    single_parts,
    transform_points,
    wrap_longitudes,
)
from xr_mfaspca._regions.regions import Regions

# The cells of a grid as drawn: one mesh where that is possible, or else a quadrangle each.


class Mesh(NamedTuple):
    """A grid whose cells join up: (rows + 1, columns + 1, 2) nodes, and each cell's region."""

    nodes: Floats
    indices: Ints


def _cell_edges(centres: Floats) -> Floats:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def corners_of(nodes: Floats) -> Floats:
    around = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]]
    return np.stack(around, axis=2).reshape(-1, 4, nodes.shape[-1])


def _has_usual_size(corners: Floats) -> Any:
    """Mark the cells that are not huge. Ocean models often have nonsense coordinates on land."""
    size = np.ptp(corners, axis=1).max(axis=1)
    return size <= 8 * np.nanmedian(size)


def _is_drawn_whole(corners: Floats) -> Any:
    """Mark the projected cells that are in view, and not smeared across the map at its rim."""
    size = np.ptp(corners, axis=1).max(axis=1)
    seen = ~np.isnan(size)
    if not seen.any():
        return seen
    return size <= max(4 * np.median(size[seen]), np.ptp(corners[seen], axis=(0, 1)).max() / 4)


def _lonlat(regions: Regions, xy: Floats) -> Floats:
    assert regions.crs is not None
    return transform_points(xy, regions.crs, LONLAT)


def _own_mesh(regions: Regions) -> Mesh:
    """Return the mesh of a grid with 1-D axes in its own coordinates, with both axes sorted."""
    y, x = (axis.values.astype(float) for axis in (regions.y, regions.x) if axis is not None)
    rows = np.argsort(y)
    columns = eastwards(x, None)[0] if regions.geographic else np.argsort(x)
    x, y = x[columns], _cell_edges(y[rows])
    if regions.geographic:
        x, y = np.unwrap(x, period=360), y.clip(-90, 90)
        x = x - 360 if x[-1] > 360 else x
    indices = xr.Variable(regions.dims, np.arange(regions.size).reshape(regions.shape))
    return Mesh(
        np.stack(np.meshgrid(_cell_edges(x), y), axis=-1),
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
            inner = np.sort(wrap_longitudes(x[:-1], centre))
            edges = np.unique([centre - 180, *inner, centre + 180])
            middles = x[0] + ((edges[1:] + edges[:-1]) / 2 - x[0]) % 360
            columns = (np.searchsorted(x, middles) - 1).clip(0, indices.shape[1] - 1)
            x, indices = edges, indices[:, columns]
        x = x + wrap_longitudes(x[[0, -1]].mean(), centre) - x[[0, -1]].mean()
        lonlat = np.stack(np.meshgrid(x, y), axis=-1)
        torn = np.abs(x - centre).max() > 180 + 1e-6
    else:
        lonlat = _lonlat(regions, nodes)
        lonlat[..., 0] = wrap_longitudes(lonlat[..., 0], centre)
        torn = any((np.abs(np.diff(lonlat[..., 0], axis=k)) > 180).any() for k in (0, 1))
    nodes = projector.within_edges(lonlat)
    return None if torn or not _is_drawn_whole(corners_of(nodes)).all() else Mesh(nodes, indices)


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
        indices = np.flatnonzero(_has_usual_size(corners_of(nodes)))
        corners = corners_of(nodes)[indices]
        if flat:
            return corners, indices
        x, y, z = np.moveaxis(corners, -1, 0)
        corners = np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))
    lon = centres[indices, :1]
    lon = lon if projector is None else wrap_longitudes(lon, projector.centre)
    corners[..., 0] = wrap_longitudes(corners[..., 0], lon)
    if projector is None:  # cells at a pole would reach far past the map
        margin = 2 * np.nanmedian(np.abs(corners[..., 0] - lon))
        corners[..., 0] = corners[..., 0].clip(lon.min() - margin, lon.max() + margin)
        return corners, indices
    corners = projector.within_edges(corners)
    seen = _is_drawn_whole(corners)
    return corners[seen], indices[seen]


# Where regions lie on the page: their polygons, cells or points in the chosen projection.

Projection: TypeAlias = Any  # None for the data's own coordinates, "auto", or any CRS
Outline: TypeAlias = Any  # None, False, "coast", a GeoDataFrame or a GeoSeries
_MIN_COAST_DEGREES = 5  # on a smaller grid, the bundled coast is too coarse to draw unasked
_THINNEST = 0.12  # the height of a map, as a share of its width


def _contiguous_longitudes(lon: Floats) -> Floats:
    """Shift longitudes by whole turns, if that keeps the map in one piece."""
    west, east = projections.longitude_range(lon)
    return (
        wrap_longitudes(lon, (west + east) / 2)
        if east - west < 0.8 * np.ptp(lon[~np.isnan(lon)])
        else lon
    )


@cache
def _coastlines() -> gpd.GeoSeries:
    text = (resources.files("xr_mfaspca._data") / "coastlines.geojson").read_text("utf-8")
    return gpd.GeoSeries([shapely.from_geojson(text)], crs=LONLAT)


def _resolve_outline(outline: Outline, regions: Regions, *, on_cartopy: bool) -> Outline:
    """Return the shapes to draw on top, or None. A large geographic grid gets coasts by default."""
    if outline is False:
        return None
    if outline is None:
        is_large_grid = len(regions.dims) == 2 and regions.geographic
        is_large_grid = (
            is_large_grid and np.nanmax(np.ptp(regions.xy, axis=0)) >= _MIN_COAST_DEGREES
        )
        return _coastlines() if is_large_grid and not on_cartopy else None
    if isinstance(outline, str) and outline == "coast":
        if Frame(regions.crs).geod is None:
            raise InputError(
                "The regions have no CRS, so the coast cannot be placed. Give the map one with "
                "gdf.set_crs() before you attach it, or leave out outline=."
            )
        return _coastlines()
    if not isinstance(outline, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputTypeError(
            "outline= takes 'coast', False, a GeoDataFrame or a GeoSeries, not a "
            f"{type(outline).__name__}. Read a file with geopandas.read_file()."
        )
    return outline


@dataclass(frozen=True)
class Basemap:
    """The regions as drawn. Without a projector, they are in the data's own coordinates."""

    regions: Regions
    projector: Projector | None = None
    insets: list[projections.Inset] = field(default_factory=list)
    outline: Outline = None

    @classmethod
    def of(
        cls,
        regions: Regions,
        projection: Projection = None,
        outline: Outline = None,
        ax: Any = None,
    ) -> Basemap:
        """Check the user's arguments. A cartopy `ax` brings its own projection."""
        if not regions.located:
            raise InputError(
                "The result has no geometry to draw. Attach some to the data with "
                ".mfaspca.attach() before the analysis."
            )
        outline = _resolve_outline(outline, regions, on_cartopy=hasattr(ax, "projection"))
        if isinstance(of_axes := getattr(ax, "projection", None), pyproj.crs.CRS):
            if projection is not None:
                raise InputError("A cartopy axis has its own projection. Leave out projection=.")
            projection = of_axes
        own, on_earth = cls(regions, outline=outline), Frame(regions.crs).geod is not None
        auto = isinstance(projection, str) and projection == "auto"
        if projection is None or auto:
            return own._equal_area() if auto and on_earth else own
        crs = projections.parse_projection(projection)
        if not on_earth:
            raise InputError(
                "The regions have no CRS, so they cannot be projected. Give the map one with "
                "gdf.set_crs() before you attach it, or draw without a projection."
            )
        middle = 0.0
        if crs.is_geographic and not crs.is_derived and projection is not of_axes:
            west, east = projections.longitude_range(own.lonlat[:, 0])
            middle = (west + east) / 2 if east - west < 300 else 0.0
        chosen = cls(regions, Projector(crs, middle), outline=outline)
        if np.isnan(chosen.centres).all():
            raise InputError(
                f"No region is in view in projection={crs.srs!r}. Choose another, or 'auto'."
            )
        return chosen

    def _equal_area(self) -> Basemap:
        """Keep the data's own coordinates if they do well enough, or else choose a projection."""
        lonlat, groups = self.lonlat, []
        if not self.is_grid:
            parts, owner = self._lonlat_parts
            groups = projections.far_groups(parts, owner)
            main = np.delete(parts, np.concatenate(groups)) if groups else parts
            lonlat = shapely.get_coordinates(main)
        if not groups and projections.has_equal_areas(self._own_centres, self._crs):
            own = None if self.regions.geographic else Projector(self._crs)
            return Basemap(self.regions, own, outline=self.outline)
        projector = Projector(projections.choose_equal_area_crs(lonlat))
        boxes = projections.place_insets(parts, groups, projector.shapes(main)[0]) if groups else []
        return Basemap(self.regions, projector, boxes, self.outline)

    @property
    def _crs(self) -> pyproj.CRS:
        assert self.regions.crs is not None
        return self.regions.crs

    @property
    def crs(self) -> pyproj.CRS | None:
        """The CRS of what is drawn."""
        return self.regions.crs if self.projector is None else self.projector.crs

    @property
    def is_grid(self) -> bool:
        return len(self.regions.dims) == 2 and min(self.regions.shape) > 1

    @cached_property
    def has_polygons(self) -> bool:
        return self.regions.shapes is not None and bool(geometry.is_area(self.regions.shapes).all())

    @cached_property
    def _own_parts(self) -> tuple[Shapes, Ints]:
        parts, owner = single_parts(self.regions.shapes)
        if not self.regions.geographic:
            return parts, owner
        parts = geometry.unwrap(parts, Frame(self._crs).turn)
        xy, part = shapely.get_coordinates(parts, return_index=True)
        middle = shapely.bounds(parts)[:, [0, 2]].mean(axis=1)
        xy[:, 0] += (_contiguous_longitudes(middle) - middle)[part]
        return shapely.set_coordinates(parts.copy(), xy), owner

    @cached_property
    def _own_centres(self) -> Floats:
        if self.has_polygons:
            return self._centres_of(*self._own_parts)
        xy = (
            self.regions.xy.astype(float)
            if self.regions.shapes is None
            else shapely.get_coordinates(shapely.centroid(self.regions.shapes))
        )
        if self.regions.geographic:
            xy[:, 0] = _contiguous_longitudes(xy[:, 0])
        return xy

    def _centres_of(self, parts: Shapes, owner: Ints) -> Floats:
        """Return the centroid of each region's largest part."""
        centres, by_area = np.full((self.regions.size, 2), np.nan), np.argsort(-shapely.area(parts))
        indices, first = np.unique(owner[by_area], return_index=True)
        centres[indices] = shapely.get_coordinates(shapely.centroid(parts[by_area[first]]))
        return centres

    @cached_property
    def lonlat(self) -> Floats:
        """The regions' centres in longitude and latitude."""
        return transform_points(self._own_centres, self._crs, LONLAT)

    @cached_property
    def _lonlat_parts(self) -> tuple[Shapes, Ints]:
        if self.has_polygons:
            parts, owner = single_parts(self.regions.shapes)
            return projections.to_lonlat(parts, self._crs), owner
        placed = np.flatnonzero(~np.isnan(self.lonlat[:, 0]))
        return shapely.points(self.lonlat[placed]), placed

    @cached_property
    def parts(self) -> tuple[Shapes, Ints]:
        """The single polygons as drawn, in the regions' order, and the region of each."""
        if self.projector is None:
            return self._own_parts
        parts, owner = self._lonlat_parts
        groups = [(inset.projector, inset.parts) for inset in self.insets]
        elsewhere = [index for _, group in groups for index in group]
        groups.append((self.projector, np.setdiff1d(np.arange(len(parts)), elsewhere)))
        drawn, owners = [], []
        for projector, group in groups:
            pieces, source = projector.shapes(parts[group])
            kept = geometry.is_area(pieces) == self.has_polygons
            drawn.append(pieces[kept])
            owners.append(owner[group][source[kept]])
        order = np.argsort(np.concatenate(owners), kind="stable")
        return np.concatenate(drawn)[order], np.concatenate(owners)[order]

    @cached_property
    def centres(self) -> Floats:
        """Each region's x and y as drawn; NaN where it is out of view."""
        if self.projector is None:
            mesh = self.mesh if self.regions.geographic else None
            middle = None if mesh is None else mesh.nodes[0, [0, -1], 0].mean()
            x, y = self._own_centres.T
            return np.column_stack([x if middle is None else wrap_longitudes(x, middle), y])
        if self.has_polygons or self.insets:
            return self._centres_of(*self.parts)
        return self.projector.points(self.lonlat)

    def across_seam(self, first: Ints, second: Ints) -> Any:
        """Say which pairs of regions have the map's edge on the shortest way between them."""
        if self.projector is not None:
            lon = wrap_longitudes(self.lonlat[:, 0], self.projector.centre)
        else:
            lon = self.centres[:, 0] * self.regions.geographic
        return np.abs(lon[first] - lon[second]) > 180

    @cached_property
    def mesh(self) -> Mesh | None:
        """The grid as one mesh, which draws fast; None if an edge of the map would tear it."""
        rectilinear = self.is_grid and self.regions.rectilinear
        return mesh_of(self.regions, self.projector) if rectilinear else None

    @cached_property
    def cells(self) -> tuple[Floats, Ints]:
        """The four corners of each cell of a grid that is in view, and the region of each."""
        if self.mesh is not None:
            return corners_of(self.mesh.nodes), self.mesh.indices.ravel()
        centres = self._own_centres if self.projector is None else self.lonlat
        return single_cells(self.regions, self.projector, centres)

    @cached_property
    def bounds(self) -> Floats:
        """The lower left and upper right corners of what is drawn."""
        if self.is_grid:
            xy = (self.cells[0] if self.mesh is None else self.mesh.nodes).reshape(-1, 2)
        else:
            xy = shapely.get_coordinates(self.parts[0]) if self.has_polygons else self.centres
        xy = np.vstack([xy, shapely.get_coordinates([inset.box for inset in self.insets])])
        low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
        # Points along one parallel or one meridian need some room at both sides.
        length = np.max(high - low)
        margin = np.where(high - low < 1e-6 * length, _THINNEST * length / 2, 0)
        return np.array([low - margin, high + margin])

    @cached_property
    def _proportions(self) -> tuple[float, float]:
        """A unit of y in units of x at the map's middle, and the map's height over its width."""
        low, high = self.bounds
        middle = np.clip((low[1] + high[1]) / 2, -70, 70) if Frame(self.crs).geographic else 0
        unit, (width, height) = float(1 / np.cos(np.radians(middle))), high - low
        return unit, float(height * unit / width) if width and height else 1.0

    @property
    def tallness(self) -> float:
        """The height over the width as drawn: a sliver is stretched until it can be read."""
        return float(np.clip(self._proportions[1], _THINNEST, 6))

    @property
    def stretch(self) -> float:
        """How much taller the map is drawn than it is."""
        return self.tallness / self._proportions[1]

    @property
    def aspect(self) -> float:
        """The length of a unit of y on the page, over that of a unit of x."""
        return self._proportions[0] * self.stretch

    @cached_property
    def outline_lines(self) -> list[Floats]:
        """The outline's lines as drawn. A point of the outline is a line of one vertex."""
        if self.outline is None:
            return []
        parts = single_parts(np.asarray(self.outline.geometry.values))[0]
        crs = self.outline.crs or self.regions.crs
        if parts.size and Frame(self.regions.crs).geod is not None:
            parts = self._placed_outline(projections.to_lonlat(parts, crs or self._crs))
        elif crs is not None and self.regions.crs is None and not self._overlaps(parts):
            raise InputError(
                "The regions have no CRS, and the outline lies outside them. Give the regions' "
                "map its CRS with gdf.set_crs(), or give the outline in the same coordinates."
            )
        areas = geometry.is_area(parts)
        lines = np.concatenate([shapely.get_rings(parts[areas]), parts[~areas]])
        xy, line = shapely.get_coordinates(lines, return_index=True)
        return np.split(xy, np.flatnonzero(np.diff(line)) + 1) if len(xy) else []

    def _overlaps(self, parts: Shapes) -> bool:
        return bool(shapely.intersects(parts, shapely.box(*self.bounds.ravel())).any())

    def _placed_outline(self, parts: Shapes) -> Shapes:
        middle = self.bounds[:, 0].mean() if self.regions.geographic else 0.0
        main = self.projector or Projector(self._crs, middle)
        parts = single_parts(np.where(geometry.is_area(parts), shapely.boundary(parts), parts))[0]
        drawn = [main.shapes(parts)[0]]
        for inset in self.insets:
            drawn[0] = shapely.difference(drawn[0], inset.box)
            drawn.append(shapely.intersection(inset.projector.shapes(parts)[0], inset.box))
        return single_parts(np.concatenate(drawn))[0]
