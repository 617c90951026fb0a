"""Which coordinates place the regions, and in which reference system (CF 4 and 5)."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr

from xr_mfaspca._conventions import cf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.units import size_in_metres, size_in_radians
from xr_mfaspca._errors import InputError, listing, quote, warn

_MAPPING_ATTRIBUTES = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_ANGULAR = ("latitude_longitude", "rotated_latitude_longitude")
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
# Files mix up these names, and pyproj takes 0 or 1 for a parameter that it does not find.
_SYNONYMS = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian"),
    ("longitude_of_central_meridian", "longitude_of_projection_origin"),
    ("longitude_of_projection_origin", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
# Where raster libraries and STAC keep a CRS, as an attribute or as a scalar coordinate.
_CRS_NAMES = (
    *("crs_wkt", "spatial_ref", "crs", "proj:wkt2", "proj:code", "proj:epsg", "epsg", "epsg_code"),
    *("esri_pe_string", "pyproj_srs", "proj4", "proj4_params", "proj4text", "proj4string"),
)

_KINDS = ("true", "rotated", "planar")  # in order of preference


# Grid mappings (CF 5.6 and appendix F), as coordinate reference systems.


class GridMapping(NamedTuple):
    """The attributes that define a CRS, and the name of the variable that holds them."""

    name: Hashable
    attrs: dict[Any, Any] | None  # None if the variable that is named is not there
    informal: str = ""  # the attribute or coordinate that gave the CRS, if no grid mapping did

    @property
    def kind(self) -> str:
        """What the mapping's own axes are: "true", "rotated" or "planar"; "" if unknown."""
        name = (self.attrs or {}).get("grid_mapping_name")
        if name is not None:
            return dict(zip(_ANGULAR, ("true", "rotated"), strict=True)).get(name, "planar")
        crs = self.crs()
        if crs is None:
            return ""
        if not crs.is_geographic:
            return "planar"
        return "rotated" if crs.is_derived else "true"

    def crs(self, axis_units: str = "") -> pyproj.CRS | None:
        """Return the CRS, or None if it cannot be read. False origins are in `axis_units`."""
        if self.attrs is None:
            return None
        try:
            return pyproj.CRS.from_cf(_as_pyproj_expects(self.attrs, axis_units))
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            return next(filter(None, map(_parse_crs, _crs_entries(self.attrs).values())), None)

    @property
    def trouble(self) -> str:
        """Say why the CRS cannot be read, and how to correct that."""
        if self.informal:
            return f"The CRS in {self.informal!r} cannot be read. Give a code such as 'EPSG:32633'."
        if self.attrs is None:
            return (
                f"The grid mapping {quote(self.name)} stayed behind in its Dataset. Use the whole "
                "Dataset, or open the file with decode_coords='all'."
            )
        return (
            f"The grid mapping {quote(self.name)} cannot be read. Give it a crs_wkt attribute, or "
            "correct its parameters."
        )


def _crs_entries(attrs: dict[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in attrs.items()}
    return {name: lowered[name] for name in _CRS_NAMES if lowered.get(name) is not None}


def _parse_crs(value: Any) -> pyproj.CRS | None:
    """Read a code, a PROJ string, WKT or a CRS object. PROJ would match other words loosely."""
    if hasattr(value, "to_wkt"):
        value = value.to_wkt()
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if code := re.fullmatch(r"(?:(?:\+init=)?epsg[: ]*)?(\d{4,6})(?:\.0)?", text, re.IGNORECASE):
        text = f"EPSG:{code[1]}"
    elif re.fullmatch(r"WGS[ _-]?(19)?84", text, re.IGNORECASE):
        text = "EPSG:4326"
    try:
        return pyproj.CRS(text) if re.search(r"proj=|\w\[|\w:\S", text) else None
    except pyproj.exceptions.CRSError:
        return None


def informal_crs(data: Data) -> list[tuple[str, pyproj.CRS | None]]:
    """Return each CRS that is declared outside a grid mapping, with the name that it is under."""
    variables = cf.variables(data)
    axes = [variables[dim] for dim in data.dims if dim in variables]
    scalars = {
        name: item.values.item()
        for name, item in variables.items()
        if item.ndim == 0 and str(name).lower() in _CRS_NAMES and item.dtype.kind in "iufUO"
    }
    # A number that stands for nothing is the usual value of a variable that only holds attributes.
    scalars = {name: value for name, value in scalars.items() if _parse_crs(value)}
    holders = [item for name, item in variables.items() if str(name).lower() in _CRS_NAMES]
    places = [item.attrs for item in (*cf.curve_variables(data), data, *axes, *holders)]
    entries = [entry for attrs in (*places, scalars) for entry in _crs_entries(attrs).items()]
    return [(name, _parse_crs(value)) for name, value in entries]


def _informal_mapping(data: Data) -> GridMapping | None:
    declared = informal_crs(data)
    for name, crs in declared:
        if crs is not None:
            return GridMapping("spatial_ref", {"crs_wkt": crs.to_wkt()}, name)
    return GridMapping("spatial_ref", None, declared[0][0]) if declared else None


def _as_pyproj_expects(given: dict[Any, Any], axis_units: str) -> dict[str, Any]:
    """Correct the attributes of a grid mapping that pyproj would misread."""
    attrs = {
        key: value.item()
        if isinstance(value, np.ndarray | np.generic) and value.size == 1
        else value
        for key, value in given.items()
    }
    for name, synonym in _SYNONYMS:
        if name in attrs:
            attrs.setdefault(synonym, attrs[name])
    parallels: Any = attrs.get("standard_parallel")
    if isinstance(parallels, str):
        parallels = [float(word) for word in parallels.replace(",", " ").split()]
        attrs["standard_parallel"] = parallels[0] if len(parallels) == 1 else parallels
    if attrs.get("grid_mapping_name") in _CONES and np.size(parallels) == 1:
        # Given one parallel, pyproj moves Lambert's origin to it, and cuts Albers' cone at the
        # equator too. A cone that touches the Earth has the same parallel twice.
        parallel = float(np.ravel(parallels)[0])
        moved = float(attrs.get("latitude_of_projection_origin", parallel)) != parallel
        if moved or attrs["grid_mapping_name"] == "albers_conical_equal_area":
            attrs["standard_parallel"] = (parallel, parallel)
    # pyproj falls back on WGS 84 unless the figure of the Earth comes in a form that it knows.
    flattened = attrs.get("inverse_flattening") or attrs.get("semi_minor_axis")
    if "semi_major_axis" in attrs and not flattened:
        attrs.pop("inverse_flattening", None)
        attrs.setdefault("earth_radius", attrs.pop("semi_major_axis"))
    if 6300 < float(attrs.get("earth_radius", 0)) < 6400:
        warn(
            "The grid mapping's earth_radius is taken to be in km. CF asks for metres: correct it."
        )
        attrs["earth_radius"] = 1000 * float(attrs["earth_radius"])
    size = metres_per_unit(axis_units, attrs.get("perspective_point_height")) or 1.0
    for key in {"false_easting", "false_northing"} & set(attrs):
        attrs[key] = float(attrs[key]) * size
    return attrs


def metres_per_unit(axis_units: str, height: float | None) -> float | None:
    """A satellite's scan angles become lengths when multiplied by its height."""
    angle = size_in_radians(axis_units) if height else None
    return angle * float(height) if angle and height else size_in_metres(axis_units)


def to_crs_units(axis: xr.DataArray, crs: pyproj.CRS) -> float:
    """Return the factor from a projected coordinate's own `units` to those of `crs`."""
    given = cf.attribute(axis, "units")
    if not given:
        return 1.0
    size = metres_per_unit(given, crs.to_cf().get("perspective_point_height"))
    if size is None:
        raise InputError(
            f"The coordinate {quote(axis.name)} is in {given!r}, which is not a length, but its "
            f"CRS is {crs.name!r}. Correct its units attribute, or the grid mapping."
        )
    return float(size / crs.axis_info[0].unit_conversion_factor)


def local_plane(metres: float) -> pyproj.CRS:
    """Return a planar CRS with no place on the Earth, whose unit is this many metres."""
    return pyproj.CRS(
        f'LOCAL_CS["plane",UNIT["{metres:g} m",{metres!r}],AXIS["x",EAST],AXIS["y",NORTH]]'
    )


def _parse_grid_mapping(words: list[str]) -> dict[str, list[str]]:
    """Return the coordinates of each mapping in "crs" or "crs: x y other: lat lon"."""
    if not any(word.endswith(":") for word in words):
        return {word: [] for word in words}
    found: dict[str, list[str]] = {}
    for word in words:
        if word.endswith(":"):
            found[word[:-1]] = []
        elif found:
            found[next(reversed(found))].append(word)
    return found


def _mapped_coordinates(data: Data) -> set[str]:
    return {
        name
        for each in _parse_grid_mapping(cf.declared_words(data, "grid_mapping")).values()
        for name in each
    }


def find_grid_mapping(
    data: Data, axis: Hashable = None, words: list[str] | None = None
) -> GridMapping | None:
    """Return the mapping that the data name, for `axis` if they name several, or the only one."""
    present = {
        name: variable.attrs
        for name, variable in cf.variables(data).items()
        if variable.size == 1 and _MAPPING_ATTRIBUTES & set(variable.attrs)
    }
    named = _parse_grid_mapping(words or cf.declared_words(data, "grid_mapping"))
    names: list[Hashable] = [name for name, axes in named.items() if axis in axes] or list(named)
    if len(names) > 1 and not any(named.values()):
        systems = {GridMapping(name, present.get(name)).crs() for name in names}
        if len(systems) > 1:
            raise InputError(
                f"The variables have different grid mappings, {listing(names)}. Analyse those of "
                "one mapping at a time."
            )
    if len(present) == 1 and not set(names) & set(cf.variables(data)):  # renamed, or never named
        names = list(present)
    if names and (variable := cf.variables(data).get(names[0])) is not None:
        return GridMapping(names[0], dict(variable.attrs))
    informal = _informal_mapping(data)
    return GridMapping(names[0], None) if names and not (informal and informal.attrs) else informal


# The coordinates that hold positions. What a file declares counts for more than a name.


class _Role(NamedTuple):
    kind: str
    axis: str
    standard_names: str
    names: str
    units: str = "(?!)"


_ROLES = [
    _Role(
        "true", "X", "longitude", "(nav_|x)?lon(g|s|gitudes?)?", "degrees?[_ ]?(e(ast)?|w(est)?)"
    ),
    _Role("true", "Y", "latitude", "(nav_|x)?lat(s|itudes?)?", "degrees?[_ ]?n(orth)?"),
    _Role("rotated", "X", "grid_longitude", "rlon|grid_longitude"),
    _Role("rotated", "Y", "grid_latitude", "rlat|grid_latitude"),
    _Role("planar", "X", "projection_x_(angular_)?coordinate", "x|easting"),
    _Role("planar", "Y", "projection_y_(angular_)?coordinate", "y|northing"),
]


class PositionCoordinates(NamedTuple):
    x: xr.DataArray
    y: xr.DataArray
    kind: str  # "true" longitude and latitude, those of a "rotated" pole, or "planar"
    rivals: tuple[Hashable, ...] = ()  # other positions with as good a claim


class _Candidate(NamedTuple):
    name: Hashable
    kind: str
    axis: str
    evidence: int  # 2 for a standard name, 1 for units or an axis, 0 for a name


def _role_matching(field: str, text: str) -> _Role | None:
    return next((r for r in _ROLES if re.fullmatch(getattr(r, field), text, re.IGNORECASE)), None)


def role_of(name: Hashable, variable: xr.Variable, mapped: str = "") -> _Candidate | None:
    """Say whether a variable could be the x or the y of the regions, and on what evidence.

    `mapped` is the kind of the grid mapping's own axes, if there is a mapping.
    """
    standard, unit, axis = (
        cf.attribute(variable, key) for key in ("standard_name", "units", "axis")
    )
    if role := _role_matching("standard_names", standard):
        return _Candidate(name, role.kind, role.axis, 2)
    by_units, by_name = _role_matching("units", unit), _role_matching("names", str(name))
    role = by_units or by_name
    if (role is None and axis not in ("X", "Y")) or (standard and not by_units and not axis):
        return None
    kind = role.kind if role else "planar"
    if mapped == "rotated" and variable.dims == (name,):
        kind = "rotated"
    elif not by_units and (
        size_in_metres(unit) or (mapped == "planar" and variable.dims == (name,))
    ):
        angular = kind == "true" and not size_in_metres(unit) and _within_the_globe(variable)
        kind = "true" if angular else "planar"
    has_axis = axis in ("X", "Y")
    return _Candidate(
        name, kind, axis if has_axis or role is None else role.axis, int(has_axis or bool(by_units))
    )


def _within_the_globe(variable: xr.Variable) -> bool:
    return bool(np.nanmax(np.abs(variable.values), initial=0) <= 360)


def _holds_positions(candidate: _Candidate, variable: xr.Variable) -> bool:
    values = variable.values[np.isfinite(variable.values)]
    counter = variable.ndim == 1 and any(
        np.array_equal(values, np.arange(values.size) + start) for start in (0, 1)
    )
    if not values.size or (counter and not candidate.evidence):
        return False
    max_degrees = 90.001 if candidate.axis == "Y" else 720
    limit = np.inf if candidate.kind == "planar" else max_degrees
    varies = np.ptp(values) > 0 or values.size == 1
    return bool(varies and np.mean(np.abs(values) <= limit) > 0.5)


def are_positions(found: PositionCoordinates) -> bool:
    """Whether both coordinates hold positions, and do not merely count the cells."""
    roles = [(role_of(item.name, item.variable), item.variable) for item in found[:2]]
    return all(
        role and _holds_positions(role._replace(kind=found.kind), item) for role, item in roles
    )


def find_coordinates(data: Data, dims: tuple[str, ...] | None = None) -> PositionCoordinates | None:
    """Find the coordinates that place the regions; with `dims`, ones that span exactly those.

    Every pair of an x and a y is ranked, first by how many data variables it places.
    """
    skipped, variables, mapping = (
        cf.helper_variables(data),
        cf.variables(data),
        find_grid_mapping(data),
    )
    mapped = mapping.kind if mapping else ""
    found = []
    for name, variable in variables.items():
        if variable.ndim > 2 or variable.dtype.kind not in "iuf" or name in skipped:
            continue
        candidate = role_of(name, variable, mapped)
        # A data variable called x or y is most likely data.
        if candidate and (
            dims or name in data.coords or candidate.kind != "planar" or candidate.evidence
        ):
            found.append(candidate)
    listed = {*cf.declared_words(data, "coordinates"), *_mapped_coordinates(data)}
    spans = [set(variable.dims) for variable in cf.curve_variables(data)]
    ranked = []
    for x, y in itertools.product(found, repeat=2):
        spanned = {*variables[x.name].dims, *variables[y.name].dims}
        paired = (x.axis, y.axis, x.kind) == ("X", "Y", y.kind) and 1 <= len(spanned) <= 2
        if not paired or (dims is not None and spanned != set(dims)):
            continue
        rank = (
            sum(spanned <= span for span in spans),
            _holds_positions(x, variables[x.name]) + _holds_positions(y, variables[y.name]),
            -_KINDS.index(x.kind),
            (x.name in listed) + (y.name in listed),
            x.evidence + y.evidence,
            len(spanned),
            (x.name in data.dims) + (y.name in data.dims),
        )
        alike = sum(a == b for a, b in zip(str(x.name)[::-1], str(y.name)[::-1], strict=False))
        # Among equals, take plain names that go together, such as lon_t and lat_t.
        ranked.append((rank, -len(f"{x.name}{y.name}") + 2 * alike, x, y))
    if not ranked:
        return None
    rank, _, x, y = max(ranked, key=lambda item: item[:2])
    rivals = {
        other.name: None
        for item in ranked
        for other, ours in zip(item[2:], (x, y), strict=True)
        if item[0] == rank and not variables[other.name].broadcast_equals(variables[ours.name])
    }
    return PositionCoordinates(data[x.name], data[y.name], x.kind, tuple(rivals))
