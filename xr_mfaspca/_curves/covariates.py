"""`covariates`: numbers, categories or curves, in any container, lined up with the regions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import decoding
from xr_mfaspca._conventions.labels import (
    align_by_label,
    canonical_order,
    label_text,
    require_unique,
)
from xr_mfaspca._curves.panel import Panel, Variable, read_variable
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote, suggestion
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._regions import geometry, join

_FORMS = (
    "a DataFrame, Series, dict, DataArray or Dataset labelled by region, or the names of "
    "coordinates, variables or columns of the attached map"
)


@dataclass(frozen=True)
class Covariate:
    """A number or a category for each region, or else a curve for each region."""

    name: str
    values: Floats | None  # by position, with NaN for missing; a category's are numbers of `levels`
    levels: list[str] = field(default_factory=list)
    ordered: bool = False  # whether the user put the levels in order, with the reference first
    curve: Variable | None = None  # instead of `values`
    units: str = ""


def index_error(name: str) -> InputError:
    return InputError(
        f"The covariate {name!r} is one series, the same in all regions, but a covariate must "
        "differ between the regions. To map each region's relation with it over time, use "
        "regress(), with that series as the index."
    )


def _from_frame(frame: pd.DataFrame, panel: Panel) -> Iterator[tuple[Hashable, Any]]:
    """Yield a frame's columns. Those named like the regions' dimension or `t` label the rows."""
    dims = [panel.renamed.get(dim, dim) for dim in (*panel.regions.dims, *panel.axes)]
    keys = [dim for dim in dims if dim in frame.columns]
    if set(dims[: len(panel.regions.dims)]) <= set(keys):
        frame = frame.set_index(keys)
    return ((name, column) for name, column in frame.items() if column.dtype.name != "geometry")


def _by_name(name: Hashable, panel: Panel) -> Any:
    """Look a name up among the variables, the coordinates and the columns of the map."""
    for variable in panel.variables:
        if variable.label == name:
            return variable
    data = geometry.without_geometry(panel.data)
    known = [*data.coords, *getattr(data, "data_vars", ())]
    if name in known:
        return data[name]
    columns = join.map_columns(panel.data, panel.regions)
    if name in columns:
        return columns[name]
    known = [*(item.label for item in panel.variables), *known, *columns]
    known = [item for item in dict.fromkeys(known) if item not in (panel.variable_dim, *panel.axes)]
    raise InputError(
        f"The data have no coordinate, variable or map column {quote(name)}."
        f"{suggestion(name, known)} Choose from {listing(known, most=20)}, or pass the values "
        "as a Series labelled by region."
    )


def _named_covariates(given: object, panel: Panel) -> Iterator[tuple[Hashable, Any]]:
    """Yield the name and the values of each covariate."""
    if isinstance(given, str):
        yield given, _by_name(given, panel)
    elif isinstance(given, list | tuple | pd.Index):
        for item in given:
            yield from _named_covariates(item, panel)
    elif isinstance(given, pd.DataFrame):
        yield from _from_frame(given, panel)
    elif isinstance(given, xr.Dataset):
        for name, array in geometry.without_geometry(given).data_vars.items():
            yield from _named_covariates(array.rename(name), panel)
    elif isinstance(given, xr.DataArray) and panel.variable_dim in given.dims:
        for at, label in enumerate(given.get_index(panel.variable_dim)):
            yield label, given.isel({panel.variable_dim: at})
    elif isinstance(given, xr.DataArray) and panel.variable_dim in given.coords:
        yield given[panel.variable_dim].values.flat[0], given
    elif isinstance(given, xr.DataArray | pd.Series):
        yield "covariate" if given.name is None else given.name, given
    elif isinstance(given, Mapping):
        named = any(np.ndim(item) or isinstance(item, Mapping) for item in given.values())
        yield from given.items() if named or not given else [("covariate", given)]
    else:
        raise InputTypeError(f"covariates must be {_FORMS}, not this {type(given).__name__}.")


def _as_array(name: str, given: Any, panel: Panel) -> xr.DataArray:
    """Convert a covariate in any container to a DataArray labelled by region."""
    regions = panel.regions
    given = decoding.as_series(given) if isinstance(given, Mapping) else given
    given = given.stack() if isinstance(given, pd.DataFrame) else given  # regions by points
    if isinstance(given, pd.Series):
        dtype: type = object
        if given.dtype.kind in "iufbc":
            dtype = complex if given.dtype.kind == "c" else float
        series = pd.Series(given.to_numpy(dtype, na_value=np.nan), given.index)
        stacked = len(regions.dims) == 1 and regions.indexes[0].nlevels == series.index.nlevels
        if stacked or series.index.nlevels == 1:
            flat = series.index.to_flat_index()
            labels = flat.to_numpy(None if flat.dtype.kind == "f" else object)
            return xr.DataArray(series.to_numpy(), {regions.dims[0]: labels})
        require_unique(series.index, f"labels in the covariate {name!r}")
        dims = (*regions.dims, *panel.variables[0].dims)
        levels = [old or new for old, new in zip(series.index.names, dims, strict=False)]
        return series.rename_axis([*levels, *series.index.names[len(levels) :]]).to_xarray()
    if isinstance(given, xr.DataArray):
        return given.copy(deep=False).reset_coords(drop=True)
    if not regions.labelled and np.shape(given) == regions.shape:
        return xr.DataArray(given, dims=regions.dims)
    raise InputTypeError(
        f"The covariate {name!r} has no labels to match with the regions. Give it as a Series or "
        f"a DataArray, as in pd.Series(values, index=data[{regions.dims[0]!r}].values)."
    )


def _is_index(array: xr.DataArray, panel: Panel) -> bool:
    """Whether a covariate of one dimension runs along `t`, or is labelled by times."""
    dim, domain = array.dims[0], panel.variables[0].dims
    labels = array.get_index(dim)
    if dim in domain or labels.inferred_type in ("datetime", "datetime64", "period"):
        return True
    if labels.tolist() == list(range(labels.size)):  # more likely the regions, without labels
        return False
    in_regions = panel.regions.indexes[0].to_flat_index().isin(labels).any()
    return not in_regions and any(panel.data.get_index(t).isin(labels).mean() > 0.5 for t in domain)


def _align(name: str, array: xr.DataArray, panel: Panel) -> xr.DataArray:
    """Put the dimensions and labels in the data's order. What the covariate lacks is NaN."""
    regions, domain = panel.regions, panel.variables[0].dims
    array = array.rename({old: new for new, old in panel.renamed.items() if old in array.dims})
    array = array.squeeze([dim for dim in array.dims if array.sizes[dim] == 1], drop=True)
    foreign = [dim for dim in array.dims if dim not in (*regions.dims, *domain)]
    if array.ndim == 1 and _is_index(array, panel):
        raise index_error(name)
    if len(foreign) == len(regions.dims) == 1 and regions.dims[0] not in array.dims:
        array, foreign = array.rename({foreign[0]: regions.dims[0]}), []
    if foreign or not set(array.dims) & set(regions.dims):
        raise InputError(
            f"The covariate {name!r} varies along {listing(array.dims) or 'nothing'}. It must "
            f"differ between the regions, {listing(regions.dims)}, and may vary along "
            f"{listing(domain)} as well. Rename dimensions, or reduce it with .sel() or .mean()."
        )
    indexes = dict(zip(regions.dims, regions.indexes, strict=True))
    for dim in map(str, array.dims):
        index = indexes[dim] if dim in indexes else panel.data.get_index(dim)
        where, own = f"the covariate {name!r}", array[dim].copy(data=np.ones(array.sizes[dim]))
        if align_by_label(own, dim, index, where).isnull().all():
            raise InputError(
                f"Covariates are matched by label, and {where} has none of the data's along "
                f"{dim!r}: {listing(array.get_index(dim), most=3)} against "
                f"{listing(index, most=3)}. Label it as the data are, as with .set_index(), "
                ".assign_coords() or .interp_like()."
            )
        array = align_by_label(array, dim, index, where)
    return array


def covariate_per_region(name: str, values: Any, order: Any = None, units: str = "") -> Covariate:
    """Read one value per position. `order` are the levels of a pandas category."""
    absent = pd.isna(values) | (values == "" if values.dtype.kind in "OU" else False)
    present = values[~absent]
    if values.dtype.kind in "mMc":
        raise InputTypeError(
            f"The covariate {name!r} holds {values.dtype}. Convert it to real numbers."
        )
    found = np.full(values.size, np.nan)
    if order is None and decoding.holds_numbers(xr.DataArray(xr.Variable("region", present))):
        found[~absent] = present.astype(float)
        return Covariate(name, found, units=units)
    levels = pd.Index(pd.unique(present) if order is None else order, tupleize_cols=False)
    levels = levels[canonical_order(levels)] if order is None else levels
    found[~absent] = levels.get_indexer(present)
    return Covariate(name, found, list(map(label_text, levels)), order is not None)


def _from_curve(name: str, curve: Variable, panel: Panel) -> Covariate:
    """Make a covariate of a curve. One that is constant along `t` becomes a number per region."""
    array, units = curve.array, curve.attrs.get("units", "")
    if array.chunks is None:
        extremes = [array.reduce(ufunc.reduce, dim=curve.dims) for ufunc in (np.fmin, np.fmax)]
    else:
        extremes = [array.min(curve.dims), array.max(curve.dims)]
    low, high = (item.set_dims(panel.regions.sizes).values.ravel() for item in extremes)
    if np.array_equal(low, high, equal_nan=True):
        return covariate_per_region(name, low, units=units)
    if any(item.dims != curve.dims for item in panel.variables):
        raise InputError(
            f"The covariate {name!r} is a curve along {listing(curve.dims)}, which not all the "
            "variables share. Analyse only the variables that run along it."
        )
    return Covariate(name, None, curve=replace(curve, label=name), units=units)


def _read_covariate(name: str, given: Any, panel: Panel) -> Covariate:
    """Decode one covariate, match it to the regions, and tell a constant from a curve."""
    if isinstance(given, Variable):
        decoded = decoding.mask_missing(given.array, given.valid)
        return _from_curve(name, replace(given, array=decoded, valid=None), panel)
    order = getattr(getattr(given, "dtype", None), "categories", None)
    array, regions, like = _as_array(name, given, panel), panel.regions, panel.variables[0]
    if order is None and decoding.holds_numbers(array):
        array = decoding.decode_numbers(array, repr(name))
    else:
        array = array.copy(deep=False, data=np.asarray(array.values))
    array = _align(name, array, panel)
    if set(array.dims) <= set(regions.dims):
        values = array.variable.set_dims(regions.sizes).values.ravel()
        return covariate_per_region(name, values, order, str(array.attrs.get("units", "")))
    whole = array.variable.set_dims(regions.sizes | like.sizes)
    if order is not None or array.dtype.kind in "OUS":
        rows = pd.DataFrame(whole.values.reshape(regions.size, -1))
        if rows.nunique(axis=1).max() <= 1:
            return covariate_per_region(name, rows.bfill(axis=1)[0].to_numpy(object), order)
        if order is not None or any(isinstance(item, str | bytes) for item in whole.values.flat):
            raise InputError(
                f"The category {name!r} changes along {listing(like.dims)}. Give one level per "
                "region, or a curve of 0 and 1 for each level but one."
            )
    return _from_curve(
        name, read_variable(name, xr.DataArray(whole), regions.dims, like.axes), panel
    )


def _drop_variables(panel: Panel, used: list[Variable]) -> Panel:
    """Take the variables that serve as covariates out of the data."""
    labels = [variable.label for variable in used]
    kept = [variable.label not in labels for variable in panel.variables]
    if all(kept):
        return panel
    if not any(kept):
        raise InputError(
            f"With {listing(labels)} as covariates, no variable is left to explain. Keep another "
            "variable in the data."
        )
    if panel.stacked:
        rest = {panel.variable_dim: np.flatnonzero(kept)}
        data, sources = panel.data.isel(rest), {k: v.isel(rest) for k, v in panel.sources.items()}
    else:
        data = panel.data.drop_vars(labels)
        sources = {name: array for name, array in panel.sources.items() if name not in labels}
    variables = tuple(item for item, keep in zip(panel.variables, kept, strict=True) if keep)
    return replace(panel, data=data, variables=variables, sources=sources)


def read_covariates(given: object, panel: Panel) -> tuple[Panel, list[Covariate]]:
    """Return the data without the variables that are named as covariates, and the covariates."""
    found = [(label_text(name), values) for name, values in _named_covariates(given, panel)]
    if not found:
        raise InputError(f"There are no covariates. Give {_FORMS}.")
    counts = Counter(name for name, _ in found)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"Several covariates are called {listing(repeated)}. Give each once, and name them in "
            "a dict, as in {'income': first, 'altitude': second}."
        )
    panel = _drop_variables(panel, [values for _, values in found if isinstance(values, Variable)])
    return panel, [_read_covariate(name, values, panel) for name, values in found]
