"""Decodes numeric input: packed, missing and masked values (CF 2.5.1 and 8.1).

`decode_numbers` reads covariates, weights and areas. The curves may not fit in memory, so they take
only its first half, `unpack_numbers`, and are checked tile by tile as they are read.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import cf, times
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.dates import Points, read_points
from xr_mfaspca._conventions.units import size_in_radians
from xr_mfaspca._errors import InputError, InputTypeError, listing, quote, warn
from xr_mfaspca._math.arrays import Bools, Floats

_SCALING = ("scale_factor", "add_offset", "_Unsigned")
_CF_PACKING = ("_FillValue", "missing_value", *_SCALING)
# Names for a fill value that xarray does not follow: of raster libraries, and of older files.
NODATA = (
    *("nodata", "nodatavals", "NoData", "NODATA", "nodata_value", "NoDataValue"),
    *("fill_value", "FillValue", "_fillvalue", "MissingValue"),
)
PACKING = (*_CF_PACKING, *NODATA)
VALIDITY = ("valid_range", "valid_min", "valid_max")
_FILL_VALUES = (1e20, 9.969209968386869e36)  # CMIP's and netCDF's
# What netCDF leaves in the unwritten cells of an integer variable that declares no fill value.
_UNWRITTEN = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
}
_INTEGER_LIMITS = {127, 128, 255, 32767, 32768, 65535, 2**31 - 1, 2**31}
_MAX_SAMPLED = 10**6
# The standard names of CF that are compass angles. Their spreads and derivatives are not.
_DIRECTION = re.compile(
    r"(?!.*(derivative|tendency)_of_)"
    r"(.*_(from|to)_direction(_.*)?|direction_of_.*|.*azimuth_angle|platform_(course|orientation))"
)
_DIRECTION_WORDS = re.compile(r"direction|azimuth|bearing|heading|aspect|dir\b", re.IGNORECASE)


def _with_known_size(variable: xr.Variable) -> xr.Variable:
    if not np.isnan(variable.size):
        return variable
    values = variable.data.copy().compute_chunk_sizes()  # which changes its array in place
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)


def with_known_sizes(data: Data) -> Any:
    """Measure chunks of unknown size, as a lazy filter leaves them. That costs one pass."""
    variables = [data.variable] if isinstance(data, xr.DataArray) else data.variables.values()
    if not any(np.isnan(variable.size) for variable in variables):
        return data
    if isinstance(data, xr.DataArray):
        return xr.DataArray(_with_known_size(data.variable), data.coords, name=data.name)
    arrays = {name: _with_known_size(data.variables[name]) for name in data.data_vars}
    return xr.Dataset(arrays, data.coords, data.attrs)


def _map_chunks(function: Callable[[Any], Any], variable: xr.Variable, dtype: Any) -> Any:
    meta = np.empty((0,) * variable.ndim, dtype)
    return variable.data.map_blocks(function, meta=meta)


class ValidRange(NamedTuple):
    low: float
    high: float

    def excludes(self, values: Any) -> Any:
        return (values < self.low) | (values > self.high)


def _apply_packing(variable: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
    """Apply CF's packing attributes. Values that are in a file stay there."""
    if not attrs:
        return variable
    bare = variable.drop_encoding()
    bare.attrs = attrs
    return xr.decode_cf(xr.Dataset({"values": bare})).variables["values"]


def nodata_values(attrs: Mapping[Any, Any]) -> list[float]:
    """Return the different numbers, other than NaN, that `nodata` and its synonyms declare."""
    found: list[float] = []
    for key in NODATA:
        if key in attrs and not isinstance(attrs[key], bool | np.bool_):
            with suppress(TypeError, ValueError):  # it is a remark, not a number
                found.extend(np.ravel(np.asarray(attrs[key], float)).tolist())
    return list(dict.fromkeys(value for value in found if not np.isnan(value)))


def _unpacked_nodata(array: xr.DataArray, pending: dict[str, Any]) -> Any:
    """Return the one declared nodata value as it is after unpacking, or None."""
    declared = nodata_values(array.attrs)
    if len(declared) != 1 or array.dtype.kind not in "iuf":
        return None
    # It is given in the file's own numbers, so it goes through the same arithmetic as they did.
    applied = {key: array.encoding[key] for key in _SCALING if key in array.encoding}
    stored = np.dtype(array.encoding.get("dtype", array.dtype) if applied else array.dtype)
    scaling = applied | {key: pending[key] for key in _SCALING if key in pending}
    if stored.kind == "i" and str(scaling.get("_Unsigned")).lower() == "true" and declared[0] >= 0:
        stored = np.dtype(f"u{stored.itemsize}")
        del scaling["_Unsigned"]
    with np.errstate(all="ignore"):
        value = np.array(declared).astype(stored)
    if stored.kind in "iu" and value[0] != declared[0]:
        return None
    return _apply_packing(xr.Variable("value", value), scaling).values[0]


def unpack(array: xr.DataArray) -> xr.Variable:
    """Return the values with any fill value, scale and offset that are still pending applied."""
    pending = {key: array.attrs[key] for key in _CF_PACKING if array.attrs.get(key) is not None}
    stored, nodata = array.variable.to_base_variable(), _unpacked_nodata(array, pending)
    # Decoding drops the masks of dask's chunks, which may have masks without declaring them.
    masked = stored.chunks is not None and (
        bool(pending) or nodata is not None or np.ma.isMA(getattr(stored.data, "_meta", None))
    )
    bare = stored.copy(data=_map_chunks(np.asarray, stored, stored.dtype)) if masked else stored
    values = _apply_packing(bare, pending)
    if nodata is not None:
        values = _apply_packing(values, {"_FillValue": values.dtype.type(nodata)})
    if not masked:
        return values
    return values.where(~xr.Variable(stored.dims, _map_chunks(np.ma.getmaskarray, stored, bool)))


def unpacked_attrs(array: xr.DataArray) -> dict[Any, Any]:
    """Return the attributes that still hold once the values are unpacked."""
    return {key: value for key, value in array.attrs.items() if key not in PACKING}


def _declared_range(array: xr.DataArray, name: str) -> ValidRange:
    """Return the valid range in the units of the unpacked values."""
    attrs, stored = array.attrs, array.encoding | array.attrs
    given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    try:
        ends = [None if end is None else np.asarray(end).reshape(()) for end in given]
        if str(stored.get("_Unsigned")).lower() == "true":
            ends = [
                end.view(f"u{end.itemsize}") if end is not None and end.dtype.kind == "i" else end
                for end in ends
            ]
        low, high = (
            side * np.inf if end is None else float(end)
            for end, side in zip(ends, (-1, 1), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"Variable {name} declares the valid range {given!r}, which is not two numbers. "
            "Correct or delete that attribute."
        ) from None
    # The range is in the file's own numbers. Some files give it unpacked instead, as floats.
    whole = all(end is None or end.dtype.kind in "iu" for end in ends)
    as_integers = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "iu"
    if {"scale_factor", "add_offset"} & set(stored) and (whole or not as_integers):
        scale, offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
        slack = 0.5 if as_integers else 0.0
        low, high = sorted(((low - slack) * scale + offset, (high + slack) * scale + offset))
    return ValidRange(low - 1e-6 * abs(low), high + 1e-6 * abs(high))


def _valid_range(array: xr.DataArray, values: xr.Variable, name: str) -> ValidRange | None:
    """Return the range outside which `values` are missing, if one is declared and still applies.

    Attributes survive arithmetic, so the range of temperatures stays on their anomalies. The range
    is trusted without a check only if the array is still as it was read from its file.
    """
    if not set(VALIDITY) & set(array.attrs):
        return None
    valid = _declared_range(array, name)
    if "dtype" in array.encoding:
        return valid
    outside = values.where(valid.excludes(values))
    facts = {
        "count": outside.count(),
        "of": values.count(),
        "low": outside.min(),
        "high": outside.max(),
    }
    count, total, low, high = map(float, xr.Dataset(facts).compute().values())
    if count in (0, total):
        return None
    stale = low != high and count > 0.05 * total
    if low != high:
        warn(
            f"{count:,.0f} of the {total:,.0f} values of variable {name} lie outside its declared "
            f"valid range, {valid.low:.5g} to {valid.high:.5g}. "
            + (
                "They are used, since arithmetic may have outdated the range. If they are missing, "
                "mask them with .where(); if not, drop the range with .drop_attrs(deep=False)."
                if stale
                else "They are taken as missing. If arithmetic has outdated the range, drop it "
                "with .drop_attrs(deep=False)."
            )
        )
    return None if stale else valid


def as_series(given: Mapping[Any, Any] | pd.Series) -> pd.Series:
    """Return values by label as a Series, with NaN for the masked items of a masked array."""
    if isinstance(given, pd.Series):
        return given
    return pd.Series({key: np.nan if item is np.ma.masked else item for key, item in given.items()})


def holds_numbers(array: xr.DataArray) -> bool:
    """Whether all values are real numbers or missing, also if pandas has left them as objects."""
    if array.dtype.kind != "O":
        return array.dtype.kind in "iufb"
    flat = np.ravel(array.values)
    return all(isinstance(item, Real | Decimal | np.bool_) for item in flat[~pd.isna(flat)])


# A plain conversion would drop the imaginary part, or count in whatever unit the times have.
_REMEDY_BY_TYPE = {
    "c": "Give its real and imaginary parts as two variables, which keeps the phase",
    "m": "Give it in seconds, with .dt.total_seconds()",
    "M": "Give it as a number, such as the day of the year",
}


def unpack_numbers(array: xr.DataArray, name: str) -> tuple[xr.Variable, ValidRange | None]:
    """Return the unpacked values and their valid range. Values that are in a file stay there."""
    if not holds_numbers(array):
        remedy = _REMEDY_BY_TYPE.get(array.dtype.kind, "Convert it with .astype(float)")
        raise InputTypeError(
            f"Variable {name} holds {array.dtype} values, not real numbers. {remedy}, or leave "
            "it out."
        )
    if array.dtype.kind == "O":
        numbers = np.where(pd.isna(array.values), np.nan, array.values).astype(float)
        array = array.copy(deep=False, data=numbers)
    values = unpack(array)
    return values, _valid_range(array, values, name)


def is_fill_value(values: Any) -> Bools:
    """Mark the codes that files use for missing values without declaring them."""
    sizes = np.abs(values)
    return np.logical_or.reduce(
        [
            (sizes >= np.float64(fill * (1 - 1e-7))) & (sizes <= np.float64(fill * (1 + 1e-7)))
            for fill in _FILL_VALUES
        ]
    )


def _block_with_gaps(
    block: Any, dtype: Any, valid: ValidRange | None, unwritten: int | None
) -> Floats:
    values = np.array(np.ma.getdata(block), dtype)
    absent = np.ma.getmaskarray(block) | is_fill_value(values)
    if valid is not None:
        absent |= valid.excludes(values)
    if unwritten is not None:
        absent |= values == unwritten
    values[absent] = np.nan
    return values


def mask_missing(values: xr.Variable, valid: ValidRange | None) -> xr.Variable:
    """Return the output of `unpack_numbers` as floats, with NaN for every missing value."""
    dtype = values.dtype if values.dtype.kind == "f" else np.dtype(float)
    as_stored = values.dtype.kind in "iu" and "dtype" in values.encoding
    unwritten = _UNWRITTEN.get(values.dtype.name) if as_stored else None
    with_gaps = partial(_block_with_gaps, dtype=dtype, valid=valid, unwritten=unwritten)
    if values.chunks is None:
        return xr.Variable(values.dims, with_gaps(values.values))
    return xr.Variable(values.dims, _map_chunks(with_gaps, values, dtype))


def with_values(array: xr.DataArray, values: xr.Variable, attrs: dict[Any, Any]) -> xr.DataArray:
    """Give new values an array's coordinates. xarray's constructor would copy every polygon."""
    new = array.copy(deep=False, data=values.transpose(*array.dims).data)
    new.attrs, new.encoding = attrs, {}
    return new


def decode_numbers(array: xr.DataArray, name: str) -> xr.DataArray:
    """Return an input's measurements as floats, with NaN for whatever stands for a missing value.

    Infinite values stay, since only the caller knows whether their regions take part.
    """
    array = with_known_sizes(array)
    attrs = {key: item for key, item in array.attrs.items() if key not in (*PACKING, *VALIDITY)}
    return with_values(array, mask_missing(*unpack_numbers(array, name)), attrs)


def looks_like_a_code(value: float) -> bool:
    """Whether a number is a usual code for missing values, such as -9999 or 32767."""
    digits = re.sub(r"\D", "", f"{abs(value):.7g}" if value % 1 else f"{abs(value):.0f}")
    return (
        bool(re.fullmatch(r"(\d)\1{2,}\d?|99", digits))
        or abs(value) in _INTEGER_LIMITS
        or abs(value) > 1e15
    )


def warn_of_codes(values: Floats, what: str) -> None:
    """Warn of an isolated value such as -9999 that holds most of the variance."""
    for value in filter(looks_like_a_code, (values.min(), values.max())):
        rest = values[values != value]
        apart = rest.size and max(rest.min() - value, value - rest.max()) > np.ptp(rest) > 0
        if apart and rest.size * rest.var() < values.size * values.var() / 2:
            warn(
                f"In {what}, the value {value:.10g} holds most of the variance. If it is a code "
                "for missing values, give its regions their true values, or drop them from the "
                "data."
            )


# Warnings about attributes that an analysis cannot simply follow.


def _sample(array: xr.DataArray) -> Floats:
    """Return evenly spaced values, so that a large array is not read whole."""
    stride = math.ceil((array.size / _MAX_SAMPLED) ** (1 / array.ndim)) or 1
    some = array.isel(dict.fromkeys(array.dims, slice(None, None, stride)))
    return np.asarray(unpack(some).values, float)


def _warn_of_directions(name: str, array: xr.DataArray) -> None:
    unit = cf.attribute(array, "units")
    declared = _DIRECTION.fullmatch(cf.attribute(array, "standard_name"))
    worded = _DIRECTION_WORDS.search(f"{array.name} {cf.attribute(array, 'long_name')}")
    if not (declared or (worded and size_in_radians(unit))):
        return
    size = size_in_radians(unit) or math.pi / 180
    angles = _sample(array) * size
    angles = angles[np.isfinite(angles)]
    if angles.size and np.ptp(angles) > math.pi:
        in_radians = "data" if size == 1 else "np.radians(data)"
        warn(
            f"Variable {name} holds directions, but angles are analysed as plain numbers, so that "
            f"359° and 1° average 180°. Replace it with two variables, np.sin({in_radians}) and "
            f"np.cos({in_radians}), or use eastward and northward components."
        )


def _warn_of_nodata(name: str, array: xr.DataArray) -> None:
    declared = nodata_values(array.attrs)
    if len(declared) > 1:
        values = ", ".join(f"{value:g}" for value in declared[:8])
        warn(
            f"Variable {name} declares several values for no data ({values}), so none is masked. "
            "Mask each band with .where(), and then use .drop_attrs(deep=False)."
        )
    computed = array.dtype.kind == "f" and "dtype" not in array.encoding
    if declared == [0] and computed and (_sample(xr.DataArray(array.variable.data)) == 0).any():
        warn(
            f"The zeros of variable {name} are taken as missing, since it declares nodata=0. "
            "Attributes outlive arithmetic: if the zeros are real, use .drop_attrs(deep=False). "
            "If they are missing, mask them with .where(data != 0)."
        )


def band_points(array: xr.DataArray) -> Points | None:
    """Read the names of a raster's bands, which rioxarray keeps in `long_name`, as points of t."""
    titles = array.attrs.get("long_name")
    if not isinstance(titles, tuple | list) or len(set(titles)) != array.sizes.get("band"):
        return None
    # R writes the date 2000-02-18 as X2000.02.18.
    words = [re.sub(r"^X(?=\d{4})", "", str(title)) for title in titles]
    words = [re.sub(r"^(\d{4})[._](\d\d)[._](\d\d)$", r"\1-\2-\3", word) for word in words]
    with suppress(InputError):
        found = read_points(words)
        if found is not None and (found.values.dtype.kind == "M" or found.plain):
            return found
    return None


def _warn_of_uneven_bands(name: str, array: xr.DataArray) -> None:
    numbered = "band" in array.dims and times.is_counter(array, "band")
    found = band_points(array) if numbered and times.t_coordinate(array, "band") == "band" else None
    steps = np.diff(found.values).astype(float) if found else np.zeros(0)
    if steps.size and np.ptp(steps) > 0.15 * abs(steps).max():  # months are even enough
        warn(
            f"The bands of variable {name} are taken as equally spaced, but their names, "
            f"{listing(array.attrs['long_name'], most=3)}, are not. To place the bands by those, "
            "use .assign_coords(band=[...]) with dates or numbers."
        )


def check_declarations(data: xr.Dataset) -> xr.Dataset:
    """Copy a Dataset's own `nodata` to its variables, and warn of attributes that may mislead."""
    shared = {key: data.attrs[key] for key in NODATA if key in data.attrs}
    skipped, data = cf.helper_variables(data), data.copy()
    for key, array in data.data_vars.items():
        if key in skipped or array.ndim < 2 or array.dtype.kind not in "iuf":
            continue
        if not set(NODATA) & set(array.attrs):
            data.variables[key].attrs.update(shared)
        name = "'data'" if key == "mfaspca_values" else quote(key)
        _warn_of_nodata(name, data[key])
        _warn_of_directions(name, data[key])
        _warn_of_uneven_bands(name, data[key])
    return data
