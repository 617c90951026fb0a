"""Where xarray objects keep geometry: as shapely objects, as a byte buffer, or as CF geometries."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr

from xr_mfaspca._conventions import cf, positions
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.units import size_in_metres
from xr_mfaspca._errors import InputError, listing, require, warn
from xr_mfaspca._math.arrays import Shapes

SHAPES, CRS = "geometry", "geometry_crs"  # attached
INDEX, BUFFER, ENDS = "geometry_index", "geometry_wkb", "geometry_end"  # encoded
BUFFER_DIMS = ("geometry_byte", "geometry_item")
# Attributes of attached geometry, which record the warnings that the user has had.
REPORTED_REPAIRS, REPORTED_ISLANDS = "reported_repairs", "reported_islands"


@dataclass(frozen=True)
class Geometry:
    """The shapes along the dimension `dim`. `reported` records the warnings given about them."""

    dim: str
    shapes: Shapes
    crs: Any
    reported: dict[str, Any] = field(default_factory=dict)

    def coordinates(self) -> dict[str, xr.Variable]:
        """Return the attached form. The CRS is a coordinate, as arithmetic may drop attributes."""
        crs = np.array("" if self.crs is None else self.crs.to_string(), dtype=object)
        return {
            SHAPES: xr.Variable(self.dim, self.shapes, self.reported),
            CRS: xr.Variable((), crs),
        }

    def require_present(self, labels: Any) -> None:
        absent = shapely.is_missing(self.shapes) | shapely.is_empty(self.shapes)
        absent |= ~np.isfinite(shapely.bounds(self.shapes)).all(axis=1)
        if absent.any():
            raise InputError(
                f"Missing or empty geometry for {listing(labels[absent])}. Give these regions a "
                "shape, or drop them from the data."
            )


def holds_shapes(variable: xr.Variable) -> bool:
    if variable.dtype.kind != "O":
        return False
    return any(isinstance(item, shapely.Geometry) for item in np.ravel(variable.values))


def to_buffer(shapes: Shapes, crs: Any) -> dict[str, xr.Variable]:
    """Concatenate the shapes' WKB. One string each would reopen padded to the longest."""
    parts = shapely.to_wkb(shapes)
    # Signed bytes, since netCDF-3 has no others.
    attrs = {"long_name": "geometries as well-known binary, end to end"}
    if crs is not None:
        attrs["crs_wkt"] = crs.to_wkt()
    ends = np.cumsum([len(part) for part in parts], dtype=np.int64)
    return {
        BUFFER: xr.Variable(BUFFER_DIMS[0], np.frombuffer(bytearray().join(parts), np.int8), attrs),
        ENDS: xr.Variable(
            BUFFER_DIMS[1], ends, {"long_name": "offset at which each geometry ends"}
        ),
    }


def from_buffer(data: Data, index: xr.DataArray) -> Geometry:
    """Undo `to_buffer`. `index` gives each region's position among the saved shapes."""
    if BUFFER not in data.coords or ENDS not in data.coords:
        raise InputError(
            "The geometry was left behind in the Dataset that this was taken from. Use the whole "
            "Dataset, or decode it before picking variables: ds.mfaspca.decode()[name]."
        )
    buffer, ends = data[BUFFER].values.astype(np.uint8).tobytes(), data[ENDS].values
    starts = np.append(0, ends)
    parts, wkt = np.empty(index.size, dtype=object), data[BUFFER].attrs.get("crs_wkt")
    try:
        parts[:] = [buffer[starts[item] : ends[item]] for item in index.values.astype(np.intp)]
        shapes, crs = shapely.from_wkb(parts), pyproj.CRS(wkt) if wkt else None
    except (IndexError, TypeError, shapely.errors.ShapelyError, pyproj.exceptions.CRSError):
        raise InputError(
            f"The saved geometry is damaged: {BUFFER!r} or {ENDS!r} was cut or changed. Use the "
            "Dataset as it was saved."
        ) from None
    return Geometry(str(index.dims[0]), shapes, crs)


def _from_shapes(data: Data, name: Hashable) -> Geometry:
    """Read a variable of shapely objects, with the CRS from wherever it is kept."""
    source = data[name]
    if name == SHAPES and CRS in data.coords:
        known = set(np.ravel(data[CRS].values))
        if len(known) > 1:
            raise InputError(
                "The regions have different CRSs. Attach one GeoDataFrame to them all."
            )
        crs = known.pop() or None
    else:  # xvec keeps the CRS on the index, and a copy in the attributes
        crs = getattr(data.xindexes.get(name), "crs", None) or source.attrs.get("crs")
        crs = crs or getattr(source.data, "crs", None)
        if not crs and (mapping := positions.find_grid_mapping(data)):
            crs = mapping.crs()
    shapes = np.array(source.values, dtype=object)
    shapes[~shapely.is_geometry(shapes)] = None
    reported = {
        key: source.attrs[key]
        for key in (REPORTED_REPAIRS, REPORTED_ISLANDS)
        if key in source.attrs
    }
    return Geometry(str(source.dims[0]), shapes, pyproj.CRS(crs) if crs else None, reported)


def _from_cf(data: xr.Dataset, container: Hashable) -> Geometry:
    """Read CF geometries (CF 7.5), and convert their nodes to the units of their CRS."""
    cf_xarray = require("cf_xarray", "cf", "Reading CF geometries")
    copy = data.copy()
    copy[container].attrs = copy[container].encoding | copy[container].attrs
    shapes = cf_xarray.geometry.cf_to_shapely(copy, container=container)
    found = np.array(shapes.values, dtype=object)
    x, y = (data[name] for name in cf.attribute(data[container], "node_coordinates").split()[:2])
    given, words = cf.attribute(x, "units"), cf.attribute(data[container], "grid_mapping").split()
    mapping = positions.find_grid_mapping(data, x.name, words)
    crs = mapping.crs(given) if mapping else None
    if crs is not None and crs.is_projected and not given.startswith("degree"):
        factors = [positions.to_crs_units(axis, crs) for axis in (x, y)]
        found = shapely.transform(found, lambda xy: xy * factors)
    elif given.startswith("degree"):
        crs = crs.geodetic_crs if crs is not None and crs.is_projected else crs or pyproj.CRS(4326)
    elif crs is None and mapping is not None:
        warn(f"The geometry is taken as planar. {mapping.trouble}")
        crs = positions.local_plane(size) if (size := size_in_metres(given)) else None
    return Geometry(str(shapes.dims[0]), found, crs)


def find_geometry(data: Data) -> Geometry | None:
    """Return the geometry in whichever form the data hold it, or None."""
    variables = cf.variables(data)
    names = [name for name, item in variables.items() if item.ndim == 1 and holds_shapes(item)]
    if len(names) > 1 and SHAPES not in names:
        raise InputError(f"There are several geometries: {listing(names)}. Drop all but one.")
    if names:
        return _from_shapes(data, SHAPES if SHAPES in names else names[0])
    if INDEX in variables and variables[INDEX].ndim == 1:
        return from_buffer(data, data[INDEX])
    containers = [name for name, item in variables.items() if "geometry_type" in item.attrs]
    if len(containers) > 1:
        raise InputError(f"There are several CF geometries: {listing(containers)}. Keep one.")
    arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    if containers and isinstance(data, xr.Dataset):
        return _from_cf(data, containers[0])
    if any(cf.attribute(array, "geometry") for array in arrays):
        # Going on would take the file's one node per shape for the region's location.
        raise InputError(
            "These data have CF geometries, which were left behind in their Dataset. Use the whole "
            "Dataset, or decode it before picking variables: ds.mfaspca.decode()[name]."
        )
    return None


def without_geometry(data: Data) -> Any:
    """Drop geometry in every form. A dimension that it labelled is left without labels."""
    variables = cf.variables(data)
    names = {name for name, item in variables.items() if holds_shapes(item)}
    names |= {CRS, INDEX, BUFFER, ENDS}
    for name, item in variables.items():
        if "geometry_type" in item.attrs:
            parts = " ".join(cf.attribute(item, part) for part in cf.GEOMETRY_PARTS)
            names |= {name, *parts.split()}
    bare = data.drop_vars(names, errors="ignore").copy(deep=False)
    for array in bare.variables.values() if isinstance(bare, xr.Dataset) else [bare]:
        array.attrs.pop("geometry", None)
        array.encoding.pop("geometry", None)
        array.encoding.pop("coordinates", None)
    return bare
