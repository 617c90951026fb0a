"""Builds every result Dataset: its arrays, the user's coordinates, the map, units and settings.

An analysis makes a `ResultBuilder`, adds its arrays, and calls `build`::

    result = ResultBuilder.from_data("moran", prepared, expansion)
    result.add_by_point("moran", curve)
    result.add("trace", trace)
    return result.build(plan, alpha=alpha)

The analysis is decorated with `@each_warning_once()`. Its warnings then become the result's notes.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import cf, decoding, netcdf, notes
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._conventions.labels import label_text, safe_names
from xr_mfaspca._conventions.units import product
from xr_mfaspca._curves.describe import reading_of
from xr_mfaspca._curves.panel import Panel, plain_coordinates, read_panel
from xr_mfaspca._errors import InputError, Notes, listing, notes_about, notes_so_far, warn
from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._preparation.coefficients import Expansion, arrays_to_store
from xr_mfaspca._preparation.counts import note_if_only_sizes
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._preparation.pipeline import Prepared
from xr_mfaspca._regions import geometry, join
from xr_mfaspca._regions.regions import Regions
from xr_mfaspca._results import schema
from xr_mfaspca._results.kinds import kind_named
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import Layout, Source, VariableLayout
from xr_mfaspca._results.views import holm_caveat
from xr_mfaspca._version import __version__

_MAX_VALUES_IN_MEMORY = 2**27  # 1 GB
_VALUES_PER_CHUNK = 2**22
_ATTRIBUTES_OF_MODE_TESTS = ("max_rank", "level", "n_blocks")  # a derived result has its own


@dataclass
class ResultBuilder:
    """Collects the arrays of one result, lays them out on the user's dimensions, and builds it.

    Arrays by region have a row for each region in `indices`. Arrays by point have the points of
    the domain, in ascending order and flattened, on their last axis.
    """

    kind: str
    layout: Layout
    source: Prepared | ResultReader
    arrays: dict[str, xr.Variable] = field(default_factory=dict)
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    inherited: xr.Dataset | None = None  # the part of an earlier result that stays

    @classmethod
    def from_data(
        cls,
        kind: str,
        prepared: Prepared,
        expansion: Expansion | None = None,
        *,
        store_bases: bool = False,
    ) -> ResultBuilder:
        """Start the result of an analysis of data.

        With `store_bases`, the result keeps what is needed to rebuild curves and score new ones.
        """
        if expansion is None or not store_bases:
            return cls(kind, _describe_layout(prepared, expansion, ()), prepared)
        buffer, places = schema.pack_arrays(arrays_to_store(prepared, expansion))
        layout = _describe_layout(prepared, expansion, places)
        return cls(kind, layout, prepared, coords={"basis_values": buffer})

    @classmethod
    def from_result(
        cls,
        kind: str,
        reader: ResultReader,
        *,
        drop_dims: Collection[str] = (),
        keep_bases: bool = False,
    ) -> ResultBuilder:
        """Start a result of another kind from a fit. It keeps the fit's regions and coordinates.

        With `keep_bases`, it also keeps the links, the bases, and all arrays that have none of
        the dimensions `drop_dims`.
        """
        inherited = reader.result.drop_dims([*drop_dims, "permutation"], errors="ignore")
        if not keep_bases:
            inherited = inherited.drop_dims(["coefficient", "link", "basis_value"], errors="ignore")
            inherited = inherited.drop_vars(set(inherited.data_vars) - {"observed", "region_index"})
        return cls(kind, reader.layout, reader, inherited=inherited.drop_encoding())

    @classmethod
    def extending(cls, reader: ResultReader, *, drop: Collection[str] = ()) -> ResultBuilder:
        """Start a copy of a result that gets more arrays, and loses those named in `drop`."""
        inherited = reader.result.drop_vars(list(drop), errors="ignore")
        return cls(reader.kind, reader.layout, reader, inherited=inherited)

    @property
    def regions(self) -> Regions:
        if isinstance(self.source, Prepared):
            return self.source.panel.regions
        return self.source.regions

    def add(self, name: str, values: Any, *dims: str, **attrs: str) -> None:
        """Add an array that needs no layout, such as a number per mode."""
        self.arrays[name] = xr.Variable(dims, values, attrs)

    def add_by_variable(self, name: str, values: Any) -> None:
        self.add(name, values, self.layout.variable_dim)

    def add_by_region(self, name: str, values: Floats, *dims: str) -> None:
        """Add numbers by region and then by `dims`. Regions that took no part get NaN."""
        self.arrays[name] = self.regions.scatter(self.source.indices, values, *dims)

    def add_labels_by_region(self, name: str, values: Any, missing: object) -> None:
        """Add a text or a count per region. Regions that took no part get `missing`."""
        self.arrays[name] = self.regions.scatter_filled(self.source.indices, values, missing)

    def add_by_point(self, name: str, values: Floats, *dims: str) -> None:
        """Add an array by `dims` and then by point. The variables must share their domain."""
        domain = self.layout.variables[0]
        self.add(name, values.reshape(*values.shape[:-1], *domain.shape), *dims, *domain.dims)

    def add_by_variable_and_point(self, name: str, values: Sequence[Floats], *dims: str) -> None:
        """Add one array per variable, each by `dims` and then by that variable's own points."""
        self.arrays |= self.layout.on_domains(name, values, *dims)

    def add_by_region_and_point(
        self, name: str, values: Any, points: Ints, missing: object = np.nan
    ) -> None:
        """Add an array with a column for each of `points`. All other entries get `missing`."""
        regions, domain = self.regions, self.layout.variables[0]
        full = np.full((regions.size, math.prod(domain.shape)), missing, values.dtype)
        full[np.ix_(self.source.indices, points)] = values
        self.add(name, full.reshape(*regions.shape, *domain.shape), *regions.dims, *domain.dims)

    def add_coordinate(self, name: str, values: Any, dim: str | None = None, **attrs: str) -> None:
        """Add a coordinate along `dim`, which by default is the dimension of the same name."""
        self.coords[name] = xr.Variable(dim or name, values, attrs)

    def add_dimension(self, name: str, labels: Any, **attrs: str) -> str:
        """Add a dimension, and return its name. That is `name`, unless the data have taken it."""
        data = self.source.panel.data if isinstance(self.source, Prepared) else self.source.result
        name = schema.free_name(name, data.dims)
        self.add_coordinate(name, labels, name, **attrs)
        return name

    def build(self, plan: Plan | None = None, **attrs: Any) -> xr.Dataset:
        """Return the Dataset. `plan` is that of its tests, and `attrs` are its own settings."""
        if isinstance(self.source, Prepared):
            result = self._build_from_data(self.source, plan, attrs)
        elif self.kind != self.source.kind:
            result = self._build_derived(attrs | plan_settings(plan))
        else:
            result = self._build_extended(plan_settings(plan) | attrs)
        _set_units(result, self.layout)
        if plan is not None and plan.permutations:
            _warn_of_limits_of_tests(result)
        result.attrs |= notes.as_attributes(self._earlier_notes() | notes_so_far())
        return result

    def _earlier_notes(self) -> Notes:
        """Return the notes that came with the data or with the earlier result, and still hold."""
        if isinstance(self.source, Prepared):
            return dict.fromkeys(join.notes_that_hold(self.source.panel.data), "")
        assert self.inherited is not None
        kept = {"", *self.inherited.data_vars}
        earlier = notes.of_result(self.source.result)
        return {text: subject for text, subject in earlier.items() if subject in kept}

    def _build_from_data(
        self, prepared: Prepared, plan: Plan | None, own_attrs: dict[str, Any]
    ) -> xr.Dataset:
        """Build a new result. If any array is by region, the map goes in too."""
        note_if_only_sizes(prepared)
        regions, arrays = self.regions, dict(self.arrays)
        has_maps = any(regions.dims[0] in array.dims for array in arrays.values())
        if prepared.has_gaps:
            arrays["observed"] = regions.scatter(prepared.indices, prepared.observed_share)
        if prepared.has_gaps and len(prepared.variables) > 1 and "coefficients" in arrays:
            # The rebuilt curves have no gaps, so keep how much of each one was observed.
            shares = [item.survey.points_seen / item.curves.shape[1] for item in prepared.variables]
            arrays["observed_by_variable"] = regions.scatter(
                prepared.indices, np.transpose(shares), self.layout.variable_dim
            )
        coords = _user_coordinates(prepared.panel, of_regions=has_maps or prepared.has_gaps)
        coords |= self._own_coordinates()
        settings = _settings(prepared, self.layout) | plan_settings(plan)
        settings |= prepared.residuals.settings(
            allowed_for=kind_named(self.kind).allows_for_covariates, call=self.kind
        )
        attrs = {"mfaspca_format": schema.FORMAT, "mfaspca_result": self.kind, **own_attrs}
        attrs |= {key: value for key, value in settings.items() if key not in own_attrs}
        if has_maps:
            numbers = np.argsort(regions.order).astype(np.int32).reshape(regions.shape)
            arrays["region_index"] = xr.Variable(regions.dims, numbers)
            coords |= _grid_mapping(prepared.panel)
            if regions.shapes is not None:
                coords |= geometry.to_buffer(regions.shapes[regions.order], regions.crs)
            if regions.crs is not None:
                attrs["crs_wkt"] = regions.crs.to_wkt()
        attrs["mfaspca_layout"] = self.layout.to_json()
        return self._new_dataset(arrays, coords, attrs)

    def _build_derived(self, own_attrs: dict[str, Any]) -> xr.Dataset:
        fit = self.inherited
        assert fit is not None
        arrays = {str(name): fit.variables[name].copy(deep=False) for name in fit.data_vars}
        attrs = {
            key: item for key, item in fit.attrs.items() if key not in _ATTRIBUTES_OF_MODE_TESTS
        }
        attrs |= {"mfaspca_format": schema.FORMAT, "mfaspca_result": self.kind, **own_attrs}
        coords: dict[Any, xr.Variable] = {**fit.coords.variables, **self._own_coordinates()}
        return self._new_dataset(self.arrays | arrays, coords, attrs)

    def _build_extended(self, own_attrs: dict[str, Any]) -> xr.Dataset:
        """Add the arrays to the earlier result, whose encoding and grid mapping are set anew."""
        assert self.inherited is not None
        kind = kind_named(self.kind)
        result = self.inherited.assign_attrs(own_attrs)
        result = result.assign(schema.with_long_names(self.arrays, kind.long_names))
        result = netcdf.with_default_encoding(result)
        self.layout.with_grid_mapping(
            {str(name): result.variables[name] for name in result.data_vars}
        )
        ordered = kind.in_order(map(str, result.data_vars))
        return result.drop_vars(ordered).assign({name: result.variables[name] for name in ordered})

    def _own_coordinates(self) -> dict[str, xr.Variable]:
        return schema.with_long_names(self.coords, kind_named(self.kind).long_names)

    def _new_dataset(
        self,
        arrays: dict[str, xr.Variable],
        coords: Mapping[Any, xr.Variable],
        attrs: dict[str, Any],
    ) -> xr.Dataset:
        """Order and name the arrays. A user's coordinate is dropped if an array has its name."""
        kind = kind_named(self.kind)
        arrays = {name: arrays[name] for name in kind.in_order(arrays)}
        for name in {dim for array in arrays.values() for dim in array.dims} & set(arrays):
            # A dimension of the data has this name, so the array's name gets an underscore.
            free = schema.free_name(str(name), arrays)
            arrays[free] = arrays.pop(str(name))
        kept = {name: coordinate for name, coordinate in coords.items() if name not in arrays}
        arrays = self.layout.with_grid_mapping(schema.with_long_names(arrays, kind.long_names))
        result = xr.Dataset(
            {name: netcdf.with_reopenable_dates(array) for name, array in arrays.items()},
            {name: netcdf.with_reopenable_dates(array) for name, array in kept.items()},
            attrs | {"Conventions": schema.CONVENTIONS},
        )
        # The list tells these coordinates from any that the user adds later.
        result.attrs["mfaspca_coordinates"] = " ".join(sorted(set(kept) - set(result.dims)))
        return netcdf.with_default_encoding(result)


# The user's dimensions and coordinates


def panel_for_result(data: Data, options: CurveOptions, *, one_map: bool = False) -> Panel:
    """Read data whose dimensions are going into a result, and so into a file.

    `one_map` says whether the analysis has a meaning for data without `t`.
    """
    renamed = netcdf.savable_dims(data)
    if renamed and "mfaspca_format" not in data.attrs:
        warn(
            f"netCDF refuses the dimension name(s) {listing(renamed)}, so the result has "
            f"{listing(renamed.values())}. To choose the names, use .rename() first.",
            is_note=False,
        )
    panel = read_panel(
        data.rename(renamed) if renamed else data, options.dims.renamed(renamed), one_map=one_map
    )
    if not one_map:
        panel.require_curves()
    if panel.is_one_map and options.anomalies is not None:
        raise InputError("One map has no anomalies, which need several times. Leave anomalies out.")
    if taken := sorted({*panel.regions.dims, panel.variable_dim, *panel.axes} & schema.RESERVED):
        raise InputError(
            f"Results use the name {listing(taken)} themselves. Rename that dimension of the "
            f"data, as in .rename({taken[0]}='my_{taken[0]}')."
        )
    return replace(panel, renamed={new: old for old, new in renamed.items()})


def _grid_mapping(panel: Panel) -> dict[str, xr.Variable]:
    """Return the CF grid mapping of the data as a coordinate, if they have one."""
    place = panel.regions.place
    if place is None or place.mapping is None or place.mapping.attrs is None:
        return {}
    name = place.mapping.name if netcdf.is_plain_name(place.mapping.name) else "spatial_ref"
    return {str(name): xr.Variable((), np.int32(0), netcdf.savable_attrs(place.mapping.attrs))}


def _describe_layout(
    prepared: Prepared, expansion: Expansion | None, places: Sequence[dict[str, list[int]]]
) -> Layout:
    """Record how the input was laid out, so that curves can be returned in the same form."""
    panel = prepared.panel
    labels = [variable.label for variable in panel.variables]
    titles = Counter(variable.attrs.get("long_name") for variable in panel.variables)

    def own_attrs(attrs: dict[str, str]) -> dict[str, str]:
        """Leave out a long name that several variables share: it does not tell them apart."""
        shared = titles[attrs.get("long_name")] > 1
        return {key: value for key, value in attrs.items() if key != "long_name" or not shared}

    variables = [
        VariableLayout(
            label_text(variable.label),
            name,
            list(variable.dims),
            [axis.values.size for axis in variable.axes],
            own_attrs(variable.attrs),
            "None" if expansion is None else repr(expansion.bases[index]),
            {} if expansion is None else expansion.variables[index].details,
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
                netcdf.descriptive_attrs(array.attrs),
            )
            for name, array in panel.sources.items()
        ],
        isinstance(panel.data, xr.Dataset),
        prepared.indices.size,
        0.0 if expansion is None else expansion.rounding_variance,
        [] if source is None else [str(source.x.name), str(source.y.name), source.kind],
        next(iter(_grid_mapping(panel)), ""),
        list(index.names) if isinstance(index, pd.MultiIndex) else [],
        panel.renamed,
    )


def variable_labels(panel: Panel) -> xr.Variable:
    labels = np.fromiter((variable.label for variable in panel.variables), dtype=object)
    return xr.Variable(panel.variable_dim, netcdf.plain_values(labels))


def _user_coordinates(panel: Panel, *, of_regions: bool) -> dict[str, xr.Variable]:
    """Return the user's coordinates, sorted along the domain."""
    dims = {panel.variable_dim, *panel.axes, *(panel.regions.dims if of_regions else ())}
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
            coords[name] = ends.isel({dim: axis.order})
            coords[axis.coordinate].attrs["bounds"] = name
    return coords


# Settings and units


def plan_settings(plan: Plan | None) -> dict[str, Any]:
    """Return the attributes that record a test, so that it can be repeated."""
    if plan is None:
        return {}
    return {
        "permutations": plan.permutations,
        "seed": schema.storable_seed(plan.seed),
        "null": plan.null.name,
    }


def _one_or_each(values: dict[str, str]) -> str:
    """Return the value that all keys share, or else list each key with its value."""
    return _common_value(values.values()) or "; ".join(
        f"{key}: {value}" for key, value in values.items()
    )


def _settings(prepared: Prepared, layout: Layout) -> dict[str, Any]:
    """Return the attributes that record how the data were read and prepared."""
    panel, options = prepared.panel, prepared.options
    given = options.region_weights
    t_units = {dim: axis.units or "as given" for dim, axis in panel.axes.items()}
    settings = {
        "source": f"xr-mfaspca {__version__}",
        "weights": prepared.weights.description if prepared.weights else "None",
        "islands": prepared.weights_options.islands if prepared.weights_options else "warn",
        "basis": _one_or_each({item.label: item.basis for item in layout.variables}),
        "scale": int(options.scale),
        "center": "published" if options.published else "mean",
        "t_units": _one_or_each(t_units),
        "anomalies": str(options.anomalies),
        "region_weights": str(given) if given is None or isinstance(given, str) else "the user's",
        "read_as": reading_of(panel),
    }
    if {"read_options", "join"} <= set(panel.data.attrs):
        settings["join"] = str(panel.data.attrs["join"])
    return settings


@notes_about(notes.ON_TESTS)
def _warn_of_limits_of_tests(result: xr.Dataset) -> None:
    """Warn if the tests could not allow for some covariates, or had too few permutations."""
    for caveat in (result.attrs.get("adjustment_caveat"), holm_caveat(result)):
        if caveat:
            warn(caveat)


def _common_value(values: Iterable[str]) -> str:
    """Return the text that all the values are equal to, or an empty text if they differ."""
    first, *others = set(values)
    return "" if others else first


def _set_units(result: xr.Dataset, layout: Layout) -> None:
    """Give `units` to each array whose values all have the same known units."""

    def units_for_variable(name: str, item: VariableLayout) -> str:
        data_power, axis_power = schema.UNIT_POWERS[name]
        factors = [(item.attrs.get("units", ""), data_power)]
        factors += [(layout.axes[dim].get("units", ""), axis_power) for dim in item.dims]
        if name in schema.EFFECTS:
            factors.append((_common_value(result["term_units"].values), -1))
        return product(factors)

    for name in schema.UNIT_POWERS:
        if name in schema.SCALED and result.attrs["scale"]:
            continue
        owners = {layout.stored_as(name, item): [item] for item in layout.variables}
        owners = {key: items for key, items in owners.items() if key not in schema.LONG_NAMES}
        for key, items in (owners | {name: layout.variables}).items():
            if key in result.data_vars and (
                found := _common_value(units_for_variable(name, i) for i in items)
            ):
                result.variables[key].attrs["units"] = found
    for name in {"first", "last"} & set(result.data_vars):  # labels of t
        (axis,) = layout.axes.values()
        if result[name].dtype.kind == "f" and axis["units"] and " since " not in axis["units"]:
            result.variables[name].attrs["units"] = product([(axis["units"], 1)])


# Arrays with a whole curve per region, which may be too large to hold


def stays_lazy(compute: bool | None, *, from_dask: bool, values: int) -> bool:
    """Decide whether to return dask arrays. `values` is the size of the output."""
    if compute is not None:
        return not compute
    return from_dask or values > _MAX_VALUES_IN_MEMORY


def _make_chunk(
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
    """Return curves on the regions' dimensions, and on those in `sizes`.

    `rows` are matrices with a row for each region in `indices`, and `make(*rows)` turns any subset
    of those rows into curves. With `lazy`, it is called later, once per dask chunk.
    """
    row = np.full(regions.size, -1)
    row[indices] = np.arange(indices.size)
    row = row.reshape(regions.shape)
    pieces = []
    height = _VALUES_PER_CHUNK / (row[0].size * math.prod(sizes.values())) if lazy else len(row)
    for part in blocks(len(row), height):
        at = row[part].ravel()
        shape = (*row[part].shape, *sizes.values())
        own = (matrix[at[at >= 0]] for matrix in rows)
        pieces.append((partial(_make_chunk, make, at >= 0, shape, *own), shape))
    values = parallel.lazy_array(pieces) if lazy else pieces[0][0]()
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
        return notes.carry(arrays[data.name], panel.regions.dims, notes_so_far())
    assert isinstance(panel.data, xr.Dataset)
    return notes.carry(panel.data.assign(arrays), panel.regions.dims, notes_so_far())
