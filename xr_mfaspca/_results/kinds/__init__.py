"""One class per kind of result. Saving, findings, tables, plots and exports all follow it."""

from __future__ import annotations

import re

import xarray as xr

from xr_mfaspca._errors import InputError
from xr_mfaspca._results import schema
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.kinds.eofs import Eofs, RotatedEofs
from xr_mfaspca._results.kinds.explain import Explain
from xr_mfaspca._results.kinds.hotspots import Hotspots
from xr_mfaspca._results.kinds.local_moran import LocalMoran
from xr_mfaspca._results.kinds.modes import Compare, Components, Factors, Fit, Rotate
from xr_mfaspca._results.kinds.moran import Correlogram, Moran
from xr_mfaspca._results.kinds.time_relations import Couple, Lags, Regress
from xr_mfaspca._results.kinds.zones import Zones
from xr_mfaspca._results.reader import ResultReader

KINDS: dict[str, Kind] = {
    "compare": Compare(),
    "correlogram": Correlogram(),
    "eofs": Eofs(),
    "explain": Explain(),
    "factors": Factors(),
    "fit": Fit(),
    "hotspots": Hotspots(),
    "local_moran": LocalMoran(),
    "moran": Moran(),
    "rotate": Rotate(),
    "rotated_eofs": RotatedEofs(),
    "zones": Zones(),
    "regress": Regress(),
    "lags": Lags(),
    "couple": Couple(),
}


def kind_named(name: str) -> Kind:
    return KINDS[name]


def kind_of(reader: ResultReader) -> Kind:
    return KINDS[reader.kind]


def components_of(reader: ResultReader) -> Components:
    """Return the kind of a result that is known to hold modes or factors."""
    kind = kind_of(reader)
    assert isinstance(kind, Components)
    return kind


def regional_kinds() -> list[str]:
    """Name the kinds of result that are maps."""
    return [name for name, kind in KINDS.items() if kind.regional]


def is_result_column(name: str) -> bool:
    """Whether the exported table of some kind of result has a column of this name."""
    known = {column for kind in KINDS.values() for column in kind.columns + kind.other_columns}
    return name in known or re.fullmatch(r"(mode|factor)_-?\d+", name) is not None


def added_variables(data: xr.Dataset) -> list[str]:
    """List the variables and coordinates that no analysis put into this Dataset."""
    try:
        reader = ResultReader.of(data)
    except InputError:
        residuals = str(data.attrs.get("mfaspca_residuals", ""))  # from the command `adjust`
        return [str(name) for name in data.variables if f" {name} " not in f" {residuals} "]
    own = {*schema.LONG_NAMES, *kind_of(reader).long_names}
    own |= {reader.layout.stored_as(name, item) for name in own for item in reader.layout.variables}
    # Results of earlier releases do not list their coordinates, so all count as their own.
    listed = data.attrs.get("mfaspca_coordinates")
    own |= set(map(str, data.coords if listed is None else [*data.dims, *str(listed).split()]))
    names = map(str, data.variables)
    return [name for name in names if name not in own and name.rstrip("_") not in own]
