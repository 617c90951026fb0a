"""Where points or grid cells are: their coordinates, in the units of their CRS, and their areas."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xr_mfaspca._conventions import cf, decoding, positions
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._conventions.positions import GridMapping, PositionCoordinates
from xr_mfaspca._conventions.times import decimal_floats
from xr_mfaspca._conventions.units import size_in_metres, size_in_radians
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights.geometry import unit_vectors
from xr_mfaspca._math.weights.lattice import GridCells, cell_areas

_MAX_HALO_LINES = 4

# Distances and areas do not depend on where the pole is, but the cells must not pass for WGS 84.
_UNKNOWN_POLE = (
    'GEOGCS["rotated pole",DATUM["unknown",SPHEROID["sphere",6371229,0]],'
    'PRIMEM["unknown",0],UNIT["degree",0.0174532925199433]]'
)


def _first_equal_lines(values: Floats, period: float | None) -> Ints:
    """Return, for each line of a 1-D axis, the first line at the same position."""
    first, circle = np.arange(values.size), values if period is None else (values + 1e-3) % period
    order = np.argsort(circle, kind="stable")
    steps = np.diff(circle[order])
    if steps.size > 1 and np.isfinite(steps).all():
        close = steps <= min(2e-3 * np.quantile(steps, 0.9), 3e-6 * np.abs(values).max() + 1e-4)
        groups = np.append(0, np.cumsum(~close))
        first[order] = np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~close)))[groups]
    return first


def _first_equal_halo_lines(lines: Floats) -> Ints:
    """Return the first equal line for each line of a curvilinear grid, given as unit vectors."""
    first, count = np.arange(len(lines)), len(lines)
    step = np.nanmedian(np.linalg.norm(np.diff(lines, axis=0), axis=-1)) if count > 3 else 0
    for late in range(max(1, count - _MAX_HALO_LINES), count):
        for early in range(min(_MAX_HALO_LINES, late - 1)):
            if np.mean(np.linalg.norm(lines[late] - lines[early], axis=-1) < 1e-2 * step) > 0.8:
                first[late] = first[early]
    return first


def _is_folded(lines: Floats) -> bool:
    """Whether the last line repeats an earlier one backwards, as at a tripolar grid's top."""
    if len(lines) < 4 or not np.isfinite(lines[-3:]).all():
        return False
    step = np.median(np.linalg.norm(np.diff(lines[-1], axis=0), axis=-1))
    distances = KDTree(lines[-3:-1].reshape(-1, 3)).query(lines[-1])[0]
    return bool(np.mean(distances < 1e-3 * step) > 0.8)


def _merge_repeated_lines(array: xr.DataArray, dim: Hashable, first: Ints) -> xr.DataArray:
    """Keep each line once, with its gaps filled from its repeats."""
    kept = np.unique(first)
    once = array.isel({dim: kept})
    if array.dtype.kind != "f" or array.ndim < 3:
        return once
    pending = np.flatnonzero(first != np.arange(first.size))
    once = once.copy(data=decoding.unpack(once).data)
    once.attrs = decoding.unpacked_attrs(once)
    while pending.size:
        lines, at = np.unique(first[pending], return_index=True)
        ours, theirs = (decoding.unpack(array.isel({dim: each})) for each in (lines, pending[at]))
        if float(abs(ours - theirs).max()) > 1e-3 * float(ours.max() - ours.min()):
            raise InputError(
                f"Along {dim!r}, the lines at {listing(pending[at])} lie on those at "
                f"{listing(lines)}, but hold other values. Drop the duplicates that are wrong, "
                f"with .drop_isel({dim}=[...])."
            )
        twin = kept.copy()
        twin[np.searchsorted(kept, lines)] = pending[at]
        filled = once.variable.fillna(decoding.unpack(array.isel({dim: twin})))
        once, pending = once.copy(data=filled.data), np.delete(pending, at)
    return once


def _find_repeated_lines(found: PositionCoordinates) -> dict[Hashable, Ints]:
    """Return, by dimension, the first line that equals each line. -1 marks a folded last line."""
    x, y = found.x.values.astype(float), found.y.values.astype(float)
    if found.x.ndim == found.y.ndim == 1:
        turn = None if found.kind == "planar" else 360
        return {
            found.x.dims[0]: _first_equal_lines(x, turn),
            found.y.dims[0]: _first_equal_lines(y, None),
        }
    if found.x.dims != found.y.dims or found.kind == "planar":
        return {}
    repeats, placed = {}, (np.abs(x) <= 1e5) & (np.abs(y) <= 90.001)
    x, y = np.where(placed, x, np.nan), np.where(placed, y, np.nan)  # fill values are no twins
    for axis, dim in enumerate(found.x.dims):
        lines = np.moveaxis(unit_vectors(x, y), axis, 0)
        repeats[dim] = _first_equal_halo_lines(lines)
        if repeats[dim][-1] == len(lines) - 1 and _is_folded(lines):
            repeats[dim][-1] = -1
    return repeats


def _drop_lines(data: DataT, dim: Hashable, first: Ints) -> DataT:
    if first[-1] < 0:
        return data.isel({dim: slice(-1)})
    if isinstance(data, xr.DataArray):
        return _merge_repeated_lines(data, dim, first)
    merged = {
        name: _merge_repeated_lines(array, dim, first).variable
        for name, array in data.data_vars.items()
        if dim in array.dims
    }
    return data.isel({dim: np.unique(first)}).assign(merged)


def drop_repeated_lines(data: DataT) -> DataT:
    """Keep one of each line that a grid has twice, with a warning."""
    found = _grid_coordinates(data)
    for dim, first in (_find_repeated_lines(found) if found else {}).items():
        again = np.flatnonzero(first != np.arange(first.size))
        if again.size:
            labels = listing(data[dim].values[again], most=4)
            data = _drop_lines(data, dim, first)
            warn(
                f"Along {dim!r}, {again.size} line(s) of the grid repeat others, as longitude 360 "
                f"repeats longitude 0: {labels}. Each is counted once. To choose for yourself, "
                "drop the repeats, or open the files with join='override'."
            )
    return data


def _grid_coordinates(data: Data) -> PositionCoordinates | None:
    found = positions.find_coordinates(data)
    if found is None or len({*found.x.dims, *found.y.dims}) < 2 or not found.x.size * found.y.size:
        return None
    return found


@dataclass(frozen=True)
class Positions:
    """The x and y of points or cells, in the units of `crs`, and the cells' areas."""

    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None = None
    source: PositionCoordinates | None = None
    mapping: GridMapping | None = None
    areas: xr.Variable | None = None  # in any unit, where the file gives them
    areas_from: str = "the coordinates"
    caveat: str = ""  # what to say if lengths turn out to matter


def _scaled_values(source: xr.DataArray, factor: float = 1.0) -> xr.Variable:
    values = decoding.unpack(source).values
    values = decimal_floats(values) if source.ndim < 2 else values.astype(float)
    return xr.Variable(source.dims, values * factor)


def _degrees_per_unit(source: xr.DataArray) -> float:
    given = cf.attribute(source, "units")
    size = size_in_radians(given) if given not in ("", "1") else np.pi / 180
    if size is None:
        warn(
            f"The coordinate {quote(source.name)} is in {given!r}, which is not an angle, and is "
            "taken to be in degrees. Correct its units attribute."
        )
    return round(float(np.degrees(size or np.pi / 180)), 14)


def _angular_crs(kind: str, crs: pyproj.CRS | None) -> pyproj.CRS:
    """Return the CRS of longitudes and latitudes that are true or about a rotated pole."""
    if kind == "rotated":
        return crs if crs is not None and crs.is_geographic else pyproj.CRS(_UNKNOWN_POLE)
    # True positions lie on the figure of the Earth that the mapping gives.
    while crs is not None and crs.source_crs is not None:
        crs = crs.source_crs
    if crs is None or not (crs.is_geographic and crs.axis_info[0].unit_name == "degree"):
        return pyproj.CRS(4326)
    figure, meridian = crs.ellipsoid, crs.prime_meridian
    if figure and meridian and figure.name == "WGS 84" and not meridian.longitude:
        return pyproj.CRS(4326)
    return crs


def _warn_of_radians(place: Positions) -> None:
    lon, lat = (axis.values[np.isfinite(axis.values)] for axis in (place.x, place.y))
    if not (lon.size and lat.size):
        return
    whole_turn = 5.9 < np.ptp(lon) < 6.284 and min(abs(lon.min()), abs(lon.min() + np.pi)) < 0.2
    if whole_turn and np.abs(lat).max() < 1.571 and np.ptp(lat) > 2.4:
        warn(
            "Longitude spans 2π and latitude lies within ±π/2, as a whole globe in radians does, "
            "but they are taken as degrees. If they are radians, give both units='radians'."
        )


def _planar_positions(
    found: PositionCoordinates, mapping: GridMapping | None, crs: pyproj.CRS | None
) -> Positions:
    """Convert planar coordinates to the units of `crs`. Without one, y gets the units of x."""
    axes, given = found[:2], [cf.attribute(axis, "units") for axis in found[:2]]
    if crs is not None:
        factors = [
            _degrees_per_unit(axis) if crs.is_geographic else positions.to_crs_units(axis, crs)
            for axis in axes
        ]
        if crs.is_geographic and any(map(size_in_metres, given)):
            raise InputError(
                f"The coordinates {listing(axis.name for axis in axes)} are lengths, but their "
                f"CRS, {crs.name!r}, is in degrees. Correct the grid mapping or their units."
            )
        return Positions(
            _scaled_values(axes[0], factors[0]), _scaled_values(axes[1], factors[1]), crs
        )
    across, up = map(size_in_metres, given)
    x, y = _scaled_values(found.x), _scaled_values(found.y, up / across if up and across else 1)
    if mapping is not None and across:
        caveat = f"Distances are planar, from the coordinates' units. {mapping.trouble}"
        return Positions(x, y, positions.local_plane(across), caveat=caveat)
    caveat = "Distances are planar, and in the coordinates' own units, not in km."
    if mapping is not None:
        return Positions(x, y, caveat=f"{caveat} {mapping.trouble}")
    remedy = "To have km, give the data a CRS as a CF grid mapping, or convert the coordinates."
    return Positions(x, y, caveat=f"{caveat} {remedy}" if across not in (None, 1000) else "")


def _extents(axis: xr.DataArray, bounds: xr.Variable | None, kind: str) -> xr.Variable:
    """Return each cell's extent along one axis. The product of two extents is the cell's area."""
    factor = 1.0 if kind == "planar" else _degrees_per_unit(axis)
    if bounds is None:
        centres = np.asarray(axis.values, float) * factor
        lines, at = np.unique(
            (centres % 360).round(5) if kind == "lon" else centres, return_inverse=True
        )
        cells, other = np.arange(lines.size), np.zeros(1)
        grid = (
            GridCells(cells[:, None], lines, other, geographic=True)
            if kind == "lat"
            else GridCells(cells[None], other, lines, geographic=kind == "lon")
        )
        return xr.Variable(axis.dims, cell_areas(grid)[at])
    edges = np.asarray(bounds.values, float) * factor
    if kind == "lat":
        edges = np.sin(np.radians(edges.clip(-90, 90)))
    extents = np.abs(edges[..., 1] - edges[..., 0])
    across_seam = kind == "lon" and extents.size > 1
    return xr.Variable(axis.dims, np.minimum(extents, 360 - extents) if across_seam else extents)


def _areas_within_bounds(
    data: Data, found: PositionCoordinates, *, geographic: bool
) -> xr.Variable | None:
    """Return the cells' areas from the bounds of their coordinates, if there are any."""
    edges = [cf.bounds(data, axis) for axis in found[:2]]
    corner_counts = {edge.shape[-1] for edge in edges if edge is not None}
    if corner_counts == {2} and found.x.ndim == found.y.ndim == 1 and found.x.dims != found.y.dims:
        widths = _extents(found.x, edges[0], "lon" if geographic else "planar")
        return _extents(found.y, edges[1], "lat" if geographic else "planar") * widths
    if edges[0] is None or edges[1] is None or len(corner_counts) > 1:
        return None
    x, y = (np.asarray(edge.values, float) for edge in edges if edge is not None)
    if geographic:
        x, y = x * _degrees_per_unit(found.x), y * _degrees_per_unit(found.y)
    if found.x.dims != found.y.dims or x.shape[-1] < 3:
        return None
    corners = unit_vectors(x, y) if geographic else np.stack([x, y, 0 * x], axis=-1)
    sides = np.nan_to_num(corners - corners[..., :1, :])  # a missing corner adds no triangle
    fan = np.cross(sides[..., :-1, :], sides[..., 1:, :]).sum(axis=-2)
    return xr.Variable(found.x.dims, np.linalg.norm(fan, axis=-1))


def _declared_areas(data: Data, dims: tuple[str, ...]) -> xr.Variable | None:
    measure = cf.cell_measure(data)
    if measure is None or not set(dims) <= set(measure.dims):
        return None
    first = xr.DataArray(measure.isel({dim: 0 for dim in measure.dims if dim not in dims}))
    return decoding.decode_numbers(first, "of cell areas").variable


def _positions_from_dims(data: Data, dims: tuple[str, ...]) -> Positions:
    y, x = (
        _scaled_values(data[dim])
        if data[dim].dtype.kind in "iuf"
        else xr.Variable(dim, np.arange(data.sizes[dim], dtype=float))
        for dim in (dims[::-1] if dims == ("x", "y") else dims)
    )
    return Positions(x, y)


def _to_positions(
    found: PositionCoordinates, mapping: GridMapping | None, crs: pyproj.CRS | None
) -> Positions:
    if found.kind == "planar":
        place = _planar_positions(found, mapping, crs)
    else:
        x, y = (_scaled_values(axis, _degrees_per_unit(axis)) for axis in found[:2])
        place = Positions(x, y, _angular_crs(found.kind, crs))
    return replace(place, source=found, mapping=mapping)


def _unplaced_with_data(data: Data, found: PositionCoordinates) -> bool:
    """Whether a region that has values has a fill value for its longitude or latitude."""
    lon, lat = (_scaled_values(item) for item in found[:2])
    unplaced = ~((abs(lon) <= 1e5) & (abs(lat) <= 90 + 1e-6))
    if not unplaced.any():
        return False
    for array in cf.curve_variables(data):
        if set(unplaced.dims) <= set(array.dims):
            others = [dim for dim in array.dims if dim not in unplaced.dims]
            few = {dim: slice(None, None, 1 + array.sizes[dim] // 20) for dim in others}
            present = decoding.unpack(xr.DataArray(array.isel(few))).notnull().any(others)
            if (present & unplaced).any():
                return True
    return False


def _best_coordinates(data: Data, dims: tuple[str, ...]) -> PositionCoordinates | None:
    """Prefer longitude and latitude, unless they are missing for cells that have data."""
    found = positions.find_coordinates(data, dims)
    if found is None or found.kind != "true" or found.x.ndim < 2:
        return found
    axes = positions.find_coordinates(data.drop_vars([found.x.name, found.y.name]), dims)
    sound = axes is not None and axes.x.ndim == axes.y.ndim == 1 and positions.are_positions(axes)
    return axes if sound and _unplaced_with_data(data, found) else found


def _informal_crs_applies(data: Data, found: PositionCoordinates, mapping: GridMapping) -> bool:
    """Whether the coordinates agree with a CRS in an attribute, which may survive regridding."""
    crs = mapping.crs()
    if crs is None or found.kind != "planar":
        return found.kind == "planar" or (crs is not None and mapping.kind == found.kind)
    x, y = (np.asarray(item.values, float) for item in found[:2])
    within_globe = np.nanmax(np.abs(x)) <= 360 and np.nanmax(np.abs(y)) <= 90.001
    in_lengths = any(size_in_metres(cf.attribute(item, "units")) for item in found[:2])
    if all(np.array_equal(item, np.arange(item.size)) for item in (x, y)):
        doubt = "count the cells"
    elif crs.is_geographic and (in_lengths or not within_globe):
        doubt = "are not degrees"
    elif not crs.is_geographic and within_globe and not in_lengths and np.ptp(x) < x.size - 1:
        doubt = "look like degrees"
    else:
        others = [
            name
            for name, other in positions.informal_crs(data)
            if other is not None and not _same_positions(crs, other, x.flat[0], y.flat[0])
        ]
        if others:
            warn(
                f"The data declare different CRSs. That in {mapping.informal!r}, {crs.name}, is "
                f"used, and not that in {others[0]!r}. Delete the one that is wrong."
            )
        return True
    warn(
        f"{mapping.informal!r} gives the CRS {crs.name}, but the coordinates "
        f"{listing([found.x.name, found.y.name])} {doubt}, so it is not used. Correct the "
        f"coordinates, or correct or delete {mapping.informal!r}."
    )
    return False


def _same_positions(crs: pyproj.CRS, other: pyproj.CRS, x: float, y: float) -> bool:
    """Whether two spellings of a CRS put a point in the same place, to within 1 km or so."""
    try:
        moved = pyproj.Transformer.from_crs(crs, other, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        return crs.equals(other)
    return bool(np.allclose(moved, (x, y), rtol=0, atol=0.01 if crs.is_geographic else 1000))


def read_positions(data: Data, dims: tuple[str, ...]) -> Positions | None:
    """Return the positions of points or cells. A grid without any uses its own axes."""
    found = _best_coordinates(data, dims)
    mapping = positions.find_grid_mapping(data, found.x.name if found else None)
    numbered = all(dim in data.coords and data[dim].dtype.kind in "iuf" for dim in dims)
    if found is None and mapping is not None and len(dims) == 2 and numbered:
        y, x = dims  # the order of CF
        found = PositionCoordinates(data[x], data[y], "planar")
    if found is None or (
        found.kind == "planar" and len(dims) == 2 and found.x.ndim + found.y.ndim > 2
    ):
        if len(dims) == 1:
            return None
        caveat = "The cells have no usable positions, so distances are along the grid's own axes."
        remedy = "Give them longitude and latitude, with standard_name attributes."
        mapping = None if mapping and mapping.informal else mapping
        return replace(
            _positions_from_dims(data, dims), mapping=mapping, caveat=f"{caveat} {remedy}"
        )
    if mapping and mapping.informal and not _informal_crs_applies(data, found, mapping):
        mapping = None
    if found.rivals:
        warn(
            f"The regions are placed by {listing([found.x.name, found.y.name])}, but "
            f"{listing(found.rivals)} could place them too. Drop the ones that do not apply."
        )
    place = _to_positions(
        found, mapping, mapping.crs(cf.attribute(found.x, "units")) if mapping else None
    )
    geographic = place.crs is not None and place.crs.is_geographic
    if geographic:
        _warn_of_radians(place)
    if (areas := _declared_areas(data, dims)) is not None:
        return replace(place, areas=areas, areas_from="cell_measures")
    areas = _areas_within_bounds(data, found, geographic=geographic)
    return place if areas is None else replace(place, areas=areas, areas_from="bounds")


def recorded_place(
    result: xr.Dataset, dims: tuple[str, ...], names: list[str], crs: pyproj.CRS | None
) -> Positions | None:
    """Return the place of a result's regions. `names` are those of x and y, and then their kind."""
    found = (
        PositionCoordinates(result[names[0]], result[names[1]], names[2])
        if names and set(names[:2]) <= set(result.coords)
        else positions.find_coordinates(result, dims)
    )
    if found is None or (found.kind == "planar" and found.x.ndim + found.y.ndim > 2):
        return _positions_from_dims(result, dims) if len(dims) == 2 else None
    return replace(_to_positions(found, None, crs), crs=crs)
