"""Which coordinates place the regions (CF 4 and 5). What a file declares beats a name."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import cf, mappings, units
from xr_mfaspca._conventions.cf import Data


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
_KINDS = ("true", "rotated", "planar")  # in order of preference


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


def _matching(field: str, text: str) -> _Role | None:
    return next((r for r in _ROLES if re.fullmatch(getattr(r, field), text, re.IGNORECASE)), None)


def role_of(name: Hashable, variable: xr.Variable, mapped: str = "") -> _Candidate | None:
    """`mapped` is the kind of the grid mapping's own axes, if there is a mapping."""
    standard, unit, axis = (
        cf.attribute(variable, key) for key in ("standard_name", "units", "axis")
    )
    if role := _matching("standard_names", standard):
        return _Candidate(name, role.kind, role.axis, 2)
    by_units, by_name = _matching("units", unit), _matching("names", str(name))
    role = by_units or by_name
    if (role is None and axis not in ("X", "Y")) or (standard and not by_units and not axis):
        return None
    kind = role.kind if role else "planar"
    if mapped == "rotated" and variable.dims == (name,):
        kind = "rotated"
    elif not by_units and (units.metres(unit) or (mapped == "planar" and variable.dims == (name,))):
        angular = kind == "true" and not units.metres(unit) and _within_the_globe(variable)
        kind = "true" if angular else "planar"
    told = axis in ("X", "Y")
    return _Candidate(
        name, kind, axis if told or role is None else role.axis, int(told or bool(by_units))
    )


def _within_the_globe(variable: xr.Variable) -> bool:
    return bool(np.nanmax(np.abs(variable.values), initial=0) <= 360)


def _usable(candidate: _Candidate, variable: xr.Variable) -> bool:
    values = variable.values[np.isfinite(variable.values)]
    counter = variable.ndim == 1 and any(
        np.array_equal(values, np.arange(values.size) + start) for start in (0, 1)
    )
    if not values.size or (counter and not candidate.evidence):
        return False
    limit = np.inf if candidate.kind == "planar" else 90.001 if candidate.axis == "Y" else 720
    varies = np.ptp(values) > 0 or values.size == 1
    return bool(varies and np.mean(np.abs(values) <= limit) > 0.5)


def usable(found: PositionCoordinates) -> bool:
    """Whether both coordinates hold positions, and do not merely count the cells."""
    roles = [(role_of(item.name, item.variable), item.variable) for item in found[:2]]
    return all(role and _usable(role._replace(kind=found.kind), item) for role, item in roles)


def find_coordinates(data: Data, dims: tuple[str, ...] | None = None) -> PositionCoordinates | None:
    """Find the coordinates that place the regions; with `dims`, ones that span exactly those."""
    skipped, variables, mapping = cf.helpers(data), cf.variables(data), mappings.find(data)
    mapped, found = mapping.kind if mapping else "", []
    for name, variable in variables.items():
        if variable.ndim > 2 or variable.dtype.kind not in "iuf" or name in skipped:
            continue
        candidate = role_of(name, variable, mapped)
        # A data variable called x or y is most likely data.
        if candidate and (
            dims or name in data.coords or candidate.kind != "planar" or candidate.evidence
        ):
            found.append(candidate)
    listed = {*cf.declared(data, "coordinates"), *mappings.placed_coordinates(data)}
    spans = [set(variable.dims) for variable in cf.curve_variables(data)]
    ranked = []
    for x, y in itertools.product(found, repeat=2):
        spanned = {*variables[x.name].dims, *variables[y.name].dims}
        paired = (x.axis, y.axis, x.kind) == ("X", "Y", y.kind) and 1 <= len(spanned) <= 2
        if not paired or (dims is not None and spanned != set(dims)):
            continue
        claim = (
            sum(spanned <= span for span in spans),
            _usable(x, variables[x.name]) + _usable(y, variables[y.name]),
            -_KINDS.index(x.kind),
            (x.name in listed) + (y.name in listed),
            x.evidence + y.evidence,
            len(spanned),
            (x.name in data.dims) + (y.name in data.dims),
        )
        alike = sum(a == b for a, b in zip(str(x.name)[::-1], str(y.name)[::-1], strict=False))
        # Among equals, take plain names that go together, such as lon_t and lat_t.
        ranked.append((claim, -len(f"{x.name}{y.name}") + 2 * alike, x, y))
    if not ranked:
        return None
    claim, _, x, y = max(ranked, key=lambda item: item[:2])
    rivals = {
        other.name: None
        for item in ranked
        for other, ours in zip(item[2:], (x, y), strict=True)
        if item[0] == claim and not variables[other.name].broadcast_equals(variables[ours.name])
    }
    return PositionCoordinates(data[x.name], data[y.name], x.kind, tuple(rivals))
