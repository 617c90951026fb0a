"""Builds result Datasets from arrays, with the user's coordinates, the map and the settings."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import cf, decoding, netcdf
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._conventions.labels import label_text, safe_names
from xr_mfaspca._conventions.units import product
from xr_mfaspca._curves.describe import reading_of
from xr_mfaspca._curves.panel import Panel, plain_coordinates, read_panel
from xr_mfaspca._errors import InputError, listing, warn
from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._preparation.pipeline import Prepared
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.regions import Regions
from xr_mfaspca._results import schema
from xr_mfaspca._results.kinds import kind_named
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import Layout, Source, VariableLayout
from xr_mfaspca._version import __version__

# Arrays with a whole curve per region, which may be too large to hold.

_MOST_HELD = 2**27  # values, 1 GB
_CHUNK_VALUES = 2**22


def stays_lazy(compute: bool | None, *, from_dask: bool, values: int) -> bool:
    return from_dask or values > _MOST_HELD if compute is None else not compute


def _chunk(
    make: Callable[..., Floats], used: Bools, shape: tuple[int, ...], *rows: Floats
) -> Floats:
    full = np.full((used.size, math.prod(shape) // used.size), np.nan)
    if used.any():
        full[used] = make(*rows)
    return full.reshape(shape)


def curves_by_region(
    regions: Regions,
    indices: Ints,
    make: Callable[..., Floats],
    rows: Sequence[Floats],
    sizes: dict[str, int],
    *,
    lazy: bool,
) -> xr.Variable:
    """Lay out `make(*rows)`, which turns the rows of the regions at `indices` into curves."""
    row = np.full(regions.size, -1)
    row[indices] = np.arange(indices.size)
    row, pieces = row.reshape(regions.shape), []
    height = _CHUNK_VALUES / (row[0].size * math.prod(sizes.values())) if lazy else len(row)
    for part in blocks(len(row), height):
        at, shape = row[part].ravel(), (*row[part].shape, *sizes.values())
        own = (matrix[at[at >= 0]] for matrix in rows)
        pieces.append((partial(_chunk, make, at >= 0, shape, *own), shape))
    values = parallel.stacked(pieces) if lazy else pieces[0][0]()
    return xr.Variable((*regions.dims, *sizes), values)


def like_the_input(data: DataT, panel: Panel, curves: Sequence[xr.Variable]) -> DataT:
    """Put new values, an array per variable, in the place of those that `panel` was read from."""
    if panel.stacked:
        curves = [xr.Variable.concat(curves, panel.variable_dim)]
    arrays = {}
    for (name, source), array in zip(panel.sources.items(), curves, strict=True):
        arrays[name] = source.copy(deep=False, data=array.set_dims(source.sizes).data.copy())
        # Packing or a range that suited the input might clip these values.
        arrays[name].encoding = {
            key: item for key, item in source.encoding.items() if key == "grid_mapping"
        }
        for pending in (*decoding.PACKING, *decoding.VALIDITY):
            arrays[name].attrs.pop(pending, None)
    if isinstance(data, xr.DataArray):
        return arrays[data.name]
    assert isinstance(panel.data, xr.Dataset)
    return panel.data.assign(arrays)


# Assembles result Datasets: the user's coordinates, the geometry and the settings.


def panel_for_result(data: Data, options: CurveOptions) -> Panel:
    """Read data whose dimensions are going into a result, and so into a file."""
    renamed = netcdf.savable_dims(data)
    if renamed and "mfaspca_format" not in data.attrs:
        warn(
            f"netCDF refuses the dimension name(s) {listing(renamed)}, so the result has "
            f"{listing(renamed.values())}. To choose the names, use .rename() first."
        )
    panel = read_panel(data.rename(renamed) if renamed else data, options.dims.renamed(renamed))
    if taken := sorted({*panel.regions.dims, panel.variable_dim, *panel.axes} & schema.RESERVED):
        raise InputError(
            f"Results use the name {listing(taken)} themselves. Rename that dimension of the "
            f"data, as in .rename({taken[0]}='my_{taken[0]}')."
        )
    return replace(panel, renamed={new: old for old, new in renamed.items()})


def _grid_mapping(panel: Panel) -> dict[str, xr.Variable]:
    place = panel.regions.place
    if place is None or place.mapping is None or place.mapping.attrs is None:
        return {}
    name = place.mapping.name if netcdf.is_plain_name(place.mapping.name) else "spatial_ref"
    return {str(name): xr.Variable((), np.int32(0), netcdf.savable(place.mapping.attrs))}


def layout_of(prepared: Prepared, places: Sequence[dict[str, list[int]]] = ()) -> Layout:
    panel = prepared.panel
    labels = [variable.label for variable in panel.variables]
    titles = Counter(variable.attrs.get("long_name") for variable in panel.variables)

    def own_attrs(attrs: dict[str, str]) -> dict[str, str]:
        """A long name that variables share, as scenarios do, would not tell them apart."""
        shared = titles[attrs.get("long_name")] > 1
        return {key: value for key, value in attrs.items() if key != "long_name" or not shared}

    variables = [
        VariableLayout(
            label_text(variable.label),
            name,
            list(variable.dims),
            [axis.values.size for axis in variable.axes],
            own_attrs(variable.attrs),
            repr(prepared.variables[index].basis),
            prepared.expanded[index].details if prepared.is_expanded else {},
            places[index] if places else {},
        )
        for index, (variable, name) in enumerate(
            zip(panel.variables, safe_names(labels), strict=True)
        )
    ]
    index, place = panel.regions.indexes[0], panel.regions.place
    source = None if place is None else place.source
    kept = {*panel.regions.dims, panel.variable_dim, *panel.axes}
    return Layout(
        list(panel.regions.dims),
        panel.variable_dim,
        variables,
        {
            dim: {
                key: getattr(axis, key)
                for key in ("origin", "kind", "units", "coordinate", "reading")
            }
            for dim, axis in panel.axes.items()
        },
        [
            Source(
                None if name is None else str(name),
                [str(dim) for dim in array.dims if dim in kept],
                netcdf.attributes(array.attrs),
            )
            for name, array in panel.sources.items()
        ],
        isinstance(panel.data, xr.Dataset),
        prepared.indices.size,
        prepared.floor if prepared.is_expanded else 0.0,
        [] if source is None else [str(source.x.name), str(source.y.name), source.kind],
        next(iter(_grid_mapping(panel)), ""),
        list(index.names) if isinstance(index, pd.MultiIndex) else [],
        panel.renamed,
    )


def variable_labels(panel: Panel) -> xr.Variable:
    labels = np.fromiter((variable.label for variable in panel.variables), dtype=object)
    return xr.Variable(panel.variable_dim, netcdf.values(labels))


def _coordinates(panel: Panel, *, regional: bool) -> dict[str, xr.Variable]:
    """Return the user's coordinates, sorted along the domain."""
    dims = {panel.variable_dim, *panel.axes, *(panel.regions.dims if regional else ())}
    data = panel.data
    if isinstance(data, xr.Dataset):  # lon and lat are sometimes data variables
        per_region = [
            name
            for name, array in data.data_vars.items()
            if array.dims and set(array.dims) <= set(panel.regions.dims)
        ]
        data = data.set_coords(per_region)
    coords = {
        name: coordinate.isel(
            {dim: axis.order for dim, axis in panel.axes.items()}, missing_dims="ignore"
        )
        for name, coordinate in plain_coordinates(data, dims).items()
        if name not in schema.RESERVED
    }
    if not panel.stacked or panel.variable_dim not in coords:
        coords[panel.variable_dim] = variable_labels(panel)
    own_units = [variable.attrs.get("units", "") for variable in panel.variables]
    if not panel.stacked and len(set(own_units)) > 1:  # one attribute cannot hold them
        coords[schema.free_name("variable_units", coords)] = xr.Variable(
            panel.variable_dim, np.array(own_units, object), {"long_name": "units of the variable"}
        )
    for dim, axis in panel.axes.items():
        ends = netcdf.bounds(data, axis.coordinate) if axis.coordinate in coords else None
        if ends is not None and ends.dims[1] not in {*dims, *schema.LONG_NAMES, *schema.DIMS}:
            name = cf.attribute(data[axis.coordinate], "bounds")
            coords[name], coords[axis.coordinate].attrs["bounds"] = (
                ends.isel({dim: axis.order}),
                name,
            )
    return coords


def plan_settings(plan: Plan) -> dict[str, object]:
    return {
        "permutations": plan.permutations,
        "seed": schema.recorded_seed(plan.seed),
        "null": plan.null.name,
    }


def retained(prepared: Prepared) -> xr.Variable:
    return xr.Variable(prepared.panel.variable_dim, list(map(base.retained, prepared.expanded)))


def _settings(prepared: Prepared, plan: Plan) -> dict[str, Any]:
    panel, options = prepared.panel, prepared.options
    bases = {label_text(item.variable.label): repr(item.basis) for item in prepared.variables}
    given, table = options.region_weights, panel.data.attrs
    t_units = {dim: axis.units or "as given" for dim, axis in panel.axes.items()}

    def summarised(each: dict[str, str]) -> str:
        same = len(set(each.values())) == 1
        return (
            next(iter(each.values()))
            if same
            else "; ".join(f"{key}: {value}" for key, value in each.items())
        )

    return {
        "source": f"xr-mfaspca {__version__}",
        "weights": prepared.weights.description if prepared.weights else "None",
        "islands": (prepared.weights_options and prepared.weights_options.islands) or "warn",
        "basis": summarised(bases),
        "scale": int(options.scale),
        "center": "published" if options.published else "mean",
        "t_units": summarised(t_units),
        "anomalies": str(options.anomalies),
        "region_weights": str(given) if given is None or isinstance(given, str) else "the user's",
        "read_as": reading_of(panel),
        **({"join": str(table["join"])} if {"read_options", "join"} <= set(table) else {}),
        **plan_settings(plan),
    }


def report_adjustment(attrs: Mapping[str, Any], plan: Plan) -> None:
    """Warn if tests were run that could not allow for all that the curves were adjusted for."""
    if plan.permutations and "adjustment_caveat" in attrs:
        warn(attrs["adjustment_caveat"])


def assemble(
    prepared: Prepared,
    layout: Layout,
    plan: Plan,
    kind: str,
    arrays: dict[str, xr.Variable],
    coords: dict[str, xr.Variable],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """Build a result. If any array is by region, the regions' geometry goes in too."""
    regions, own = prepared.panel.regions, schema.named(coords, kind_named(kind).long_names)
    regional = any(regions.dims[0] in array.dims for array in arrays.values())
    if gaps := (observed := prepared.observed).min() < 1:
        arrays = arrays | {"observed": regions.scatter(prepared.indices, observed)}
    coords = _coordinates(prepared.panel, regional=regional or gaps)
    coords |= own
    attrs = {
        "mfaspca_format": schema.FORMAT,
        "mfaspca_result": kind,
        **attrs,
        **_settings(prepared, plan),
        **prepared.residuals.settings(
            allowed_for=kind_named(kind).allows_for_covariates, call=kind
        ),
    }
    report_adjustment(attrs, plan)
    if regional:
        numbers = np.argsort(regions.order).astype(np.int32).reshape(regions.shape)
        arrays = arrays | {"region_index": xr.Variable(regions.dims, numbers)}
        coords |= _grid_mapping(prepared.panel)
        if regions.shapes is not None:
            coords |= geometry.to_buffer(regions.shapes[regions.order], regions.crs)
        if regions.crs is not None:
            attrs["crs_wkt"] = regions.crs.to_wkt()
    return finished(layout, arrays, coords, attrs | {"mfaspca_layout": layout.to_json()})


def finished(
    layout: Layout,
    arrays: dict[str, xr.Variable],
    coords: Mapping[Any, xr.Variable],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """Build the Dataset. A user's coordinate is dropped if an array has the same name."""
    kind = kind_named(attrs["mfaspca_result"])
    arrays = {name: arrays[name] for name in kind.in_order(arrays)}
    for name in {dim for array in arrays.values() for dim in array.dims} & set(arrays):
        # Format 1 refuses its own names as dimensions, so this name is newer: add an underscore.
        free = schema.free_name(str(name), arrays)
        arrays[free] = arrays.pop(str(name))
    kept = {name: coordinate for name, coordinate in coords.items() if name not in arrays}
    arrays = layout.mapped(schema.named(arrays, kind.long_names))
    result = xr.Dataset(
        {name: netcdf.with_reopenable_dates(array) for name, array in arrays.items()},
        {name: netcdf.with_reopenable_dates(array) for name, array in kept.items()},
        attrs | {"Conventions": schema.CONVENTIONS},
    )
    # The list tells these coordinates from any that the user adds later.
    result.attrs["mfaspca_coordinates"] = " ".join(sorted(set(kept) - set(result.dims)))
    return _with_units(netcdf.with_default_encoding(result), layout)


def _shared(values: Iterable[str]) -> str:
    first, *others = set(values)
    return "" if others else first


def _with_units(result: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Give `units` to each array whose values all have the same known units."""

    def of_variable(name: str, item: VariableLayout) -> str:
        of_data, of_domain = schema.UNIT_POWERS[name]
        factors = [(item.attrs.get("units", ""), of_data)]
        factors += [(layout.axes[dim].get("units", ""), of_domain) for dim in item.dims]
        if name in schema.EFFECTS:
            factors.append((_shared(result["term_units"].values), -1))
        return product(factors)

    for name in schema.UNIT_POWERS:
        if name in schema.SCALED and result.attrs["scale"]:
            continue
        owners = {layout.stored_as(name, item): [item] for item in layout.variables}
        owners = {key: items for key, items in owners.items() if key not in schema.LONG_NAMES}
        for key, items in (owners | {name: layout.variables}).items():
            if key in result.data_vars and (found := _shared(of_variable(name, i) for i in items)):
                result.variables[key].attrs["units"] = found
    for name in {"first", "last"} & set(result.data_vars):  # labels of t
        (axis,) = layout.axes.values()
        if result[name].dtype.kind == "f" and axis["units"] and " since " not in axis["units"]:
            result.variables[name].attrs["units"] = product([(axis["units"], 1)])
    return result


def derived(
    reader: ResultReader,
    kind: str,
    arrays: dict[str, xr.Variable],
    coords: dict[str, xr.Variable],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """Build a result of another kind from a fit. It keeps the regions, but no links or bases."""
    dropped = ["coefficient", "link", "basis_value", "permutation"]
    kept = reader.result.drop_dims(dropped, errors="ignore").drop_encoding().coords.variables
    carried = ["observed"] * ("observed" in reader.result.data_vars) + ["region_index"]
    settings = {
        key: value
        for key, value in reader.result.attrs.items()
        if key not in ("max_rank", "level", "n_blocks")
    }
    return finished(
        reader.layout,
        arrays | {name: reader[name].variable.copy(deep=False) for name in carried},
        {**kept, **schema.named(coords, kind_named(kind).long_names)},
        settings | {"mfaspca_format": schema.FORMAT, "mfaspca_result": kind, **attrs},
    )


def extended(
    reader: ResultReader, result: xr.Dataset, arrays: dict[str, xr.Variable]
) -> xr.Dataset:
    """Add arrays to a fit. Its encoding goes, and with it any grid mapping kept there."""
    result = result.assign(schema.named(arrays, kind_named(reader.kind).long_names))
    result = _with_units(netcdf.with_default_encoding(result), reader.layout)
    reader.layout.mapped({str(name): result.variables[name] for name in result.data_vars})
    ordered = kind_named(reader.kind).in_order(map(str, result.data_vars))
    return result.drop_vars(ordered).assign({name: result.variables[name] for name in ordered})
