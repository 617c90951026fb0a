"""The join of a map to the data by label (`attach`), and its saved form (`encode`, `decode`).

`_tables/detection/join_key.py` chooses the columns to join on when the user names none.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from geopandas import GeoDataFrame, GeoSeries

from xr_mfaspca import _checks
from xr_mfaspca._conventions import labels, netcdf, notes
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._conventions.labels import (
    find_labels,
    label_text,
    normalise,
    require_unique,
)
from xr_mfaspca._errors import (
    InputError,
    InputTypeError,
    collected_warnings,
    each_warning_once,
    listing,
    notes_about,
    notes_so_far,
    quote,
    suggestion,
    warn,
)
from xr_mfaspca._math.arrays import Ints, Shapes
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._math.weights.geometry import is_area
from xr_mfaspca._regions.geometry import (
    CRS,
    INDEX,
    REPORTED_ISLANDS,
    REPORTED_REPAIRS,
    SHAPES,
    Geometry,
    find_geometry,
    to_buffer,
    without_geometry,
)
from xr_mfaspca._regions.names import names_in, with_names
from xr_mfaspca._regions.regions import Regions, named_dims, regions_on
from xr_mfaspca._regions.unmatched import Mismatch

_MAP_COLUMNS = "map_columns"
_ON_JOIN, _ON_NESTING = "join", "nesting"  # the subjects of notes that another map outdates

UNMATCHED = ("raise", "drop")


def _keep_map_columns(data: DataT, gdf: Any, rows: Ints) -> DataT:
    """Store the map's `rows` in the encoding of the geometry, where they add no coordinate."""
    if gdf.ndim == 2:
        labels = data.get_index(data[SHAPES].dims[0])
        table = pd.DataFrame(gdf.drop(columns=gdf.active_geometry_name)).iloc[rows].set_axis(labels)
        data.coords[SHAPES].encoding[_MAP_COLUMNS] = (table, data[SHAPES].values)
    return data


def map_columns(data: Data, regions: Regions) -> pd.DataFrame:
    """Return the map's columns by region. There are none once labels or shapes have changed."""
    if (
        regions.shapes is not None
        and SHAPES in data.coords
        and _MAP_COLUMNS in data[SHAPES].encoding
    ):
        table, shapes = data[SHAPES].encoding[_MAP_COLUMNS]
        rows = table.index.get_indexer(regions.indexes[0])
        if (rows >= 0).all() and shapely.equals_identical(shapes[rows], regions.shapes).all():
            return table.iloc[rows]
    return pd.DataFrame()


def _find_repairs_and_islands(regions: Regions) -> tuple[list[str], Ints]:
    """Return the warning about repairs, if any, and the regions that share no border."""
    space = regions.space(regions.order)
    with collected_warnings() as repairs:
        links = space.borders(0, measure=False)
    alone = matrices.islands(matrices.canonical(links))
    # A map of lakes or towns has few borders, and will be analysed by distances.
    return repairs, regions.order[alone if 2 * alone.size < regions.size else alone[:0]]


def report_map_faults(data: DataT) -> DataT:
    """Warn of islands and record invalid polygons, so that the analyses need not report them."""
    found = find_geometry(data) if CRS in data.coords else None
    if found is None or len(found.shapes) < 2 or not is_area(found.shapes).all():
        return data
    try:
        regions = regions_on(data, (found.dim,), found, lambda: None)
        repairs, alone = _find_repairs_and_islands(regions)
    except InputError:  # an analysis raises it, if its weights need what is wrong
        return data
    record: dict[str, object] = {}
    for message in repairs:  # they need no action, so only `describe` shows them
        record[REPORTED_REPAIRS] = message
    if alone.size:
        warn(
            f"{alone.size:,} region(s) have no neighbours (islands): {regions.describe(alone)}. "
            "Weights by shared borders keep them without links; islands='nearest' or 'drop' in an "
            "analysis changes that.",
            is_note=False,  # an analysis notes the islands that its own weights leave
        )
        record[REPORTED_ISLANDS] = list(map(labels.label_text, regions.labels(np.sort(alone))))
    if not record:
        return data
    noted = data.copy(deep=False)
    noted[SHAPES].attrs.update(record)
    return noted


def _containing_regions(shapes: Shapes) -> Ints:
    """Return the polygons that smaller ones mostly cover, as provinces cover their country.

    An enclave for which a coarse map leaves no hole covers too little of its host to count.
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


def notes_that_hold(data: Data) -> list[str]:
    """Return the notes that the data carry, without one on nested regions that have since gone."""
    carried = notes.of_data(data)
    if _ON_NESTING in carried.values():
        found = find_geometry(data)
        if found is None or not _containing_regions(found.shapes).size:
            return [text for text, subject in carried.items() if subject != _ON_NESTING]
    return list(carried)


def _overlap(labels: Any, keys: Any) -> float:
    """Return the share of `labels` that are among `keys`."""
    known = set(map(normalise, keys))
    return float(np.mean([normalise(label) in known for label in labels] or [False]))


def _region_dim(data: Data, keys: pd.Index, region: Hashable | None) -> str:
    """Find the dimension to join along: the one named, or else the one with the map's labels."""
    if region is not None:
        dims = named_dims(data, region, "region")
        if len(dims) > 1:
            raise InputError(
                "Geometry attaches to one dimension. Make one of the two first, with "
                f".stack(region={dims!r})."
            )
        return dims[0]
    for name in ("region", keys.name):
        if name in data.dims:
            return str(name)
    matching = [
        dim for dim in data.dims if dim in data.coords and _overlap(data[dim].values, keys) > 0.5
    ]
    if len(matching) != 1:
        raise InputError(
            f"Cannot tell which of the dimensions {listing(data.dims)} holds the regions "
            f"{listing(keys, most=3)}. Name it with region=, and the column of labels with on=."
        )
    return str(matching[0])


def joined_label(parts: Iterable[object]) -> str:
    """Make one label of the parts of a key of several columns."""
    return ", ".join(label_text(part) for part in parts if not (pd.isna(part) or part == ""))


def is_compound(on: object) -> bool:
    return isinstance(on, list) and len(on) > 1


def as_key(gdf: object, on: Any) -> Any:
    """Return `on`, with several columns as a list. A tuple may also be the name of one column."""
    several = isinstance(on, tuple) and on not in list(getattr(gdf, "columns", []))
    return list(on) if several or isinstance(on, pd.Index | np.ndarray) else on


def keys_of(gdf: GeoDataFrame, on: Any) -> pd.Index:
    """Return the labels of a GeoDataFrame's rows, after checking that it is one.

    `on` is a column, a list of columns to join by commas, or None or [] for the index.
    """
    has_shapes = isinstance(gdf, GeoDataFrame) and gdf.active_geometry_name in gdf.columns
    if not (has_shapes or isinstance(gdf, GeoSeries)):
        raise InputTypeError(
            f"Expected a GeoDataFrame with a geometry column, not this {type(gdf).__name__}. "
            "Read one with geopandas.read_file(path)."
        )
    columns = list(getattr(gdf, "columns", []))
    if is_compound(on):
        parts = zip(*(keys_of(gdf, name) for name in on), strict=True)
        return pd.Index(list(map(joined_label, parts)), object)
    if isinstance(on, list):
        on = on[0] if on else None
    if on is None or (on not in columns and on == gdf.index.name):
        return gdf.index
    if on not in columns:
        hint = suggestion(on, columns)
        if on == "fid":
            hint = " For a GeoPackage's ids, read it with fid_as_index=True, or pass its path."
        raise InputError(
            f"The geometry has no column {on!r}.{hint} Its columns are {listing(columns, most=20)}."
        )
    return pd.Index(gdf[on], name=on)


def _label_columns(gdf: GeoDataFrame, labels: pd.Index, on: Any) -> list[Hashable]:
    """Return the other columns that hold the data's labels."""
    columns = gdf.drop(columns=gdf.active_geometry_name).items() if gdf.ndim == 2 else []
    return [name for name, column in columns if name != on and _overlap(labels, column) == 1]


def _require_free_name(data: Data) -> None:
    if SHAPES in {*data.dims, *getattr(data, "data_vars", ())}:
        raise InputError(
            f"The data already use the name {SHAPES!r}, which attached geometry needs. "
            f"Free it with .rename({SHAPES}=...)."
        )


def _normalise_parts(label: object) -> str:
    return ", ".join(str(normalise(part)) for part in label_text(label).split(", "))


def _remedy_for_repeats(gdf: GeoDataFrame, on: Any) -> str:
    columns = gdf.select_dtypes(["object", "string", "integer"]).items() if gdf.ndim == 2 else []
    unique = [name for name, column in columns if column.astype(str).is_unique]
    such_as = f", such as {listing(unique, most=3)}" if unique else ""
    key = f" by {listing(on if isinstance(on, list) else [on])}" if on else ""
    return (
        f"If they are different regions, give on= a column of the map that tells them apart"
        f"{such_as}, or several columns. If they are parts of one region, dissolve the map{key}."
    )


def rows_of(gdf: GeoDataFrame, on: Any, labels: Iterable[Hashable]) -> Ints:
    """Return the geometry's row for each label, or -1."""
    wanted, keys = list(labels), list(keys_of(gdf, on))
    if is_compound(on):
        wanted, keys = list(map(_normalise_parts, wanted)), list(map(_normalise_parts, keys))
    remedy = _remedy_for_repeats(gdf, on) if len(set(keys)) < len(keys) else ""
    return find_labels(wanted, keys, what="region", where="the geometry", if_repeated=remedy)


def find_mismatch(
    gdf: GeoDataFrame, on: Any, labels: Iterable[Hashable], rows: Ints, names: Any = None
) -> Mismatch:
    """Return the regions that the join leaves over. `names` has a name for each of `labels`."""
    map_names = names_in(gdf.select_dtypes(exclude="geometry")) if gdf.ndim == 2 else None
    return Mismatch.of_join(labels, keys_of(gdf, on), rows, names, map_names)


def suggest_other_key(gdf: GeoDataFrame, on: Any, labels: Iterable[Hashable]) -> str:
    """Offer another column of the geometry. Numbers may fit one by chance, so only text counts."""
    wanted = pd.Index(list(labels), tupleize_cols=False)
    if all(isinstance(normalise(label), int) and len(str(label)) < 4 for label in wanted):
        return ""
    found = _label_columns(gdf, wanted, on)
    return f" Or pass on={quote(found[0])}, which has them all." if found else ""


def _match_rows(gdf: GeoDataFrame, on: Any, labels: pd.Index, unmatched: str) -> Ints:
    """Return the map's row for each label. One that it lacks is an error, or -1 with a warning."""
    rows = rows_of(gdf, on, labels)
    if (rows >= 0).all():
        return rows
    mismatch = find_mismatch(gdf, on, labels, rows)
    found = mismatch.describe_with_pairs()
    if unmatched == "raise" or (rows < 0).all():
        drop = ', or leave them out with unmatched="drop"' if (rows >= 0).any() else ""
        remedy = f"Correct the labels or the map{drop}.{suggest_other_key(gdf, on, labels)}"
        raise mismatch.add_lists_to(InputError(f"{found} {remedy}"))
    warn(f"Left out {found} If any should match, correct its label; attrs['unmatched'] lists all.")
    return rows


def _compound_labels(data: Data, on: Any, region: Hashable | None) -> tuple[str, pd.Index] | None:
    """Return the dimension and the labels, where the data have a coordinate for each of `on`."""
    if not (is_compound(on) and all(name in data.coords for name in on)):
        return None
    dims = {data[name].dims for name in on}
    if len(dims) > 1 or len(dim := dims.pop()) != 1 or region not in (None, dim[0]):
        return None
    parts = zip(*(data[name].values for name in on), strict=True)
    return str(dim[0]), pd.Index(list(map(joined_label, parts)), object)


@notes_about(_ON_JOIN)
def _warn_of_row_numbers(gdf: GeoDataFrame, labels: pd.Index, rows: Ints) -> None:
    for column in _label_columns(gdf, labels, None)[:1]:
        if list(map(normalise, gdf[column].iloc[rows])) != list(map(normalise, labels)):
            warn(
                f"The regions were joined on the GeoDataFrame's row numbers, but its column "
                f"{quote(column)} holds the same labels in other rows. If that is the one, "
                f"pass on={quote(column)}."
            )


@notes_about(_ON_NESTING)
def _warn_of_nesting(shapes: Shapes, labels: pd.Index) -> None:
    if (parents := _containing_regions(shapes)).size:
        warn(
            f"{parents.size:,} region(s) contain others: {listing(labels[parents])}. Their data "
            "count twice, and they become neighbours of their own parts. Keep only the smaller or "
            'only the larger regions in the map, and join with unmatched="drop".'
        )


@each_warning_once()
def attach(
    data: DataT,
    gdf: GeoDataFrame,
    on: Any,
    region: Hashable | None,
    unmatched: str = "raise",
    name_column: Any = None,
) -> DataT:
    """Give the data's regions their shapes and names, from the rows of `gdf` with their labels."""
    on = as_key(gdf, on)
    keys, unmatched = keys_of(gdf, on), _checks.choice("unmatched", unmatched, UNMATCHED)
    bare = without_geometry(data)
    compound = _compound_labels(bare, on, region)
    dim = compound[0] if compound else _region_dim(bare, keys, region)
    _require_free_name(bare)
    labels = compound[1] if compound else bare.get_index(dim)
    if unmatched == "raise" or not labels.hasnans:
        require_unique(labels, f"region labels along {dim!r}")
    if not compound and dim not in bare.coords and (on is not None or len(labels) != len(keys)):
        raise InputError(
            f"The dimension {dim!r} has no labels to join on. Give it some with "
            f".assign_coords({dim}=[...])."
        )
    rows = _match_rows(gdf, on, labels, unmatched)
    if (rows < 0).any():
        bare = bare.isel({dim: rows >= 0}).assign_attrs(
            unmatched=list(map(label_text, labels[rows < 0]))
        )
        labels, rows = labels[rows >= 0], rows[rows >= 0]
    if on is None and keys.name is None and keys.dtype.kind in "iu" and dim in bare.coords:
        _warn_of_row_numbers(gdf, labels, rows)
    found = Geometry(dim, np.array(gdf.geometry.values, dtype=object)[rows], gdf.crs)
    found.require_present(labels)
    _warn_of_nesting(found.shapes, labels)
    joined = with_names(bare, dim, name_column, gdf, rows).assign_coords(found.coordinates())
    joined = notes.carry(joined, [dim], notes_so_far(), outdated=(_ON_JOIN, _ON_NESTING))
    return _keep_map_columns(joined, gdf, rows)


def _require_geometry(data: Data) -> Geometry:
    found = find_geometry(data)
    if found is None:
        raise InputError(
            "These data have no geometry. Join some with .mfaspca.attach(gdf, on=...)."
        )
    return found


def decode(data: DataT) -> DataT:
    """Turn saved or CF geometry into the attached form."""
    found = _require_geometry(data)
    bare = netcdf.with_original_names(without_geometry(data))
    if found.dim != SHAPES:  # as in xvec, the shapes may label their own dimension
        _require_free_name(bare)
    return bare.assign_coords(found.coordinates())


def encode(data: Data) -> xr.Dataset:
    """Return a Dataset that netCDF and Zarr can save, with the shapes as bytes."""
    found = find_geometry(data)
    bare = without_geometry(data)
    if isinstance(bare, xr.DataArray):
        usable = netcdf.is_plain_name(bare.name) and bare.name not in {*bare.coords, *bare.dims}
        bare = bare.to_dataset(name=bare.name if usable else "data")
    bare = netcdf.with_savable_names(bare.rename(netcdf.savable_dims(bare)))
    if found is not None:
        dim = netcdf.savable_dims(data).get(found.dim, found.dim)
        found = Geometry(dim, found.shapes, found.crs)
    stacked = [dim for dim in bare.dims if isinstance(bare.indexes.get(dim), pd.MultiIndex)]
    bare = bare.reset_index(stacked).assign_coords(
        {dim: netcdf.plain_values(bare[dim]) for dim in stacked}
    )
    coords: dict[Any, xr.Variable] = {name: netcdf.coordinate(bare[name]) for name in bare.coords}
    for name, coordinate in coords.items():
        coordinate.attrs = netcdf.savable_attrs(bare[name].attrs)
    arrays = {name: bare.variables[name].drop_encoding() for name in bare.data_vars}
    for array in arrays.values():
        array.attrs = netcdf.savable_attrs(array.attrs)
    if found is not None:
        found.require_present(bare.get_index(found.dim))
        index = xr.Variable(found.dim, np.arange(len(found.shapes)))
        index.attrs["long_name"] = "position of the region's geometry"
        coords |= {INDEX: index, **to_buffer(found.shapes, found.crs)}
    return xr.Dataset(arrays, coords, netcdf.savable_attrs(bare.attrs))
