"""Assembles result Datasets: the user's coordinates, the geometry and the settings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.preparation import Analysis
from xr_mfaspca._conventions import names, storable
from xr_mfaspca._curves.panel import Panel, plain_coordinates
from xr_mfaspca._errors import InputError, listing
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._regions import geometry
from xr_mfaspca._results import schema
from xr_mfaspca._results.layout import Layout, Source, VariableLayout
from xr_mfaspca._version import __version__


def require_free_dims(panel: Panel) -> None:
    dims = {*panel.regions.dims, panel.variable_dim, *panel.axes}
    if taken := sorted(dims & {*schema.DIMS, *schema.LONG_NAMES}):
        raise InputError(
            f"Results use the name {listing(taken)} themselves. Rename that dimension of the "
            f"data, as in .rename({taken[0]}='my_{taken[0]}')."
        )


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
    kept = {*panel.regions.dims, panel.variable_dim, *panel.axes}
    return Layout(
        list(panel.regions.dims),
        panel.variable_dim,
        variables,
        {
            dim: {"origin": axis.origin, "kind": axis.kind, "units": axis.units}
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
    )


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
        if name not in schema.LONG_NAMES and name not in schema.DIMS
    }
    if not panel.stacked or panel.variable_dim not in coords:
        labels = np.fromiter((variable.label for variable in panel.variables), dtype=object)
        coords[panel.variable_dim] = xr.Variable(panel.variable_dim, storable.values(labels))
    return coords


def _settings(analysis: Analysis, plan: Plan) -> dict[str, Any]:
    panel, options = analysis.panel, analysis.options
    bases = {
        names.text(item.label): repr(basis)
        for item, basis in zip(panel.variables, analysis.bases, strict=True)
    }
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
        "islands": options.islands,
        "basis": summarised(bases),
        "scale": int(options.scale),
        "center": "published" if options.published else "mean",
        "t_units": summarised(units),
        "permutations": plan.permutations,
        "seed": plan.seed,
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
    coords = schema.named(coords) | _coordinates(analysis.panel, regional=regional)
    attrs = {
        "mfaspca_format": schema.FORMAT,
        "mfaspca_result": kind,
        **attrs,
        **_settings(analysis, plan),
    }
    if regional:
        numbers = np.argsort(regions.order).astype(np.int32).reshape(regions.shape)
        arrays = arrays | {"region_index": xr.Variable(regions.dims, numbers)}
        if regions.shapes is not None:
            coords |= geometry.to_buffer(regions.shapes[regions.order], regions.crs)
        if regions.crs is not None:
            attrs["crs_wkt"] = regions.crs.to_wkt()
    coords = {name: coordinate for name, coordinate in coords.items() if name not in arrays}
    return xr.Dataset(schema.named(arrays), coords, attrs | {"mfaspca_layout": layout.to_json()})
