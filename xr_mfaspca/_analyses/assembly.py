"""Assembles result Datasets: the user's coordinates, the geometry and the settings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._analyses.preparation import Analysis
from xr_mfaspca._conventions import names, storable
from xr_mfaspca._curves.describing import reading_of
from xr_mfaspca._curves.panel import Panel, plain_coordinates
from xr_mfaspca._math.bases import base
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._regions import geometry
from xr_mfaspca._results import schema
from xr_mfaspca._results.layout import Layout, Source, VariableLayout
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._version import __version__


def _grid_mapping(panel: Panel) -> dict[str, xr.Variable]:
    place = panel.regions.place
    if place is None or place.mapping is None or place.mapping.attrs is None:
        return {}
    name = place.mapping.name if storable.is_plain_name(place.mapping.name) else "spatial_ref"
    return {str(name): xr.Variable((), np.int32(0), storable.savable(place.mapping.attrs))}


def layout_of(analysis: Analysis, places: Sequence[dict[str, list[int]]] = ()) -> Layout:
    panel = analysis.panel
    labels = [variable.label for variable in panel.variables]
    titles = Counter(variable.attrs.get("long_name") for variable in panel.variables)

    def own_attrs(attrs: dict[str, str]) -> dict[str, str]:
        """A long name that variables share, as scenarios do, would not tell them apart."""
        shared = titles[attrs.get("long_name")] > 1
        return {key: value for key, value in attrs.items() if key != "long_name" or not shared}

    variables = [
        VariableLayout(
            names.text(variable.label),
            name,
            list(variable.dims),
            [axis.values.size for axis in variable.axes],
            own_attrs(variable.attrs),
            repr(analysis.bases[index]),
            analysis.expanded[index].details,
            places[index] if places else {},
        )
        for index, (variable, name) in enumerate(
            zip(panel.variables, names.safe_names(labels), strict=True)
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
                storable.attributes(array.attrs),
            )
            for name, array in panel.sources.items()
        ],
        isinstance(panel.data, xr.Dataset),
        analysis.positions.size,
        analysis.floor,
        [] if source is None else [str(source.x.name), str(source.y.name), source.kind],
        next(iter(_grid_mapping(panel)), ""),
        list(index.names) if isinstance(index, pd.MultiIndex) else [],
        panel.renamed,
    )


def variable_labels(panel: Panel) -> xr.Variable:
    labels = np.fromiter((variable.label for variable in panel.variables), dtype=object)
    return xr.Variable(panel.variable_dim, storable.values(labels))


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
    return coords


def plan_settings(plan: Plan) -> dict[str, object]:
    return {
        "permutations": plan.permutations,
        "seed": schema.recorded_seed(plan.seed),
        "null": plan.null,
    }


def retained(analysis: Analysis) -> xr.Variable:
    return xr.Variable(analysis.panel.variable_dim, list(map(base.retained, analysis.expanded)))


def _settings(analysis: Analysis, plan: Plan) -> dict[str, Any]:
    panel, options = analysis.panel, analysis.options
    bases = {
        names.text(item.label): repr(basis)
        for item, basis in zip(panel.variables, analysis.bases, strict=True)
    }
    given = options.region_weights
    units = {dim: axis.units or "as given" for dim, axis in panel.axes.items()}

    def summarised(each: dict[str, str]) -> str:
        same = len(set(each.values())) == 1
        return (
            next(iter(each.values()))
            if same
            else "; ".join(f"{key}: {value}" for key, value in each.items())
        )

    return {
        "source": f"xr-mfaspca {__version__}",
        "weights": analysis.weights.description if analysis.weights else "None",
        "islands": (analysis.weights_options and analysis.weights_options.islands) or "warn",
        "basis": summarised(bases),
        "scale": int(options.scale),
        "center": "published" if options.published else "mean",
        "t_units": summarised(units),
        "anomalies": ", ".join(options.anomalies) or "None",
        "region_weights": str(given) if given is None or isinstance(given, str) else "the user's",
        "read_as": reading_of(panel),
        **plan_settings(plan),
    }


def assemble(
    analysis: Analysis,
    layout: Layout,
    plan: Plan,
    kind: str,
    arrays: dict[str, xr.Variable],
    coords: dict[str, xr.Variable],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """Build a result. If any array is by region, the regions' geometry goes in too."""
    regions = analysis.panel.regions
    regional = any(regions.dims[0] in array.dims for array in arrays.values())
    coords = _coordinates(analysis.panel, regional=regional) | schema.named(coords)
    attrs = {
        "mfaspca_format": schema.FORMAT,
        "mfaspca_result": kind,
        **attrs,
        **_settings(analysis, plan),
    }
    if regional:
        numbers = np.argsort(regions.order).astype(np.int32).reshape(regions.shape)
        arrays = arrays | {"region_index": xr.Variable(regions.dims, numbers)}
        coords |= _grid_mapping(analysis.panel)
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
    """Build the Dataset. A user's coordinate gives way to an array of the same name."""
    for name in {dim for array in arrays.values() for dim in array.dims} & set(arrays):
        # Only a name newer than format 1 gets this far, and older programs never ask for it.
        arrays[schema.free_name(str(name), arrays)] = arrays.pop(str(name))
    kept = {name: coordinate for name, coordinate in coords.items() if name not in arrays}
    return xr.Dataset(layout.mapped(schema.named(arrays)), kept, attrs)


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
    settings = {
        key: value
        for key, value in reader.result.attrs.items()
        if key not in ("max_rank", "level", "n_blocks")
    }
    return finished(
        reader.layout,
        arrays | {"region_index": reader["region_index"].variable.copy(deep=False)},
        {**kept, **schema.named(coords)},
        settings | {"mfaspca_format": schema.FORMAT, "mfaspca_result": kind, **attrs},
    ).drop_encoding()


def extended(
    reader: ResultReader, result: xr.Dataset, arrays: dict[str, xr.Variable]
) -> xr.Dataset:
    """Add arrays to a fit. Its encoding goes, and with it any grid mapping kept there."""
    result = result.drop_encoding().assign(schema.named(arrays))
    reader.layout.mapped({str(name): result.variables[name] for name in result.data_vars})
    return result
