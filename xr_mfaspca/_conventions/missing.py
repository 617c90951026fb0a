"""Packed and missing values (CF 2.5.1 and 8.1)."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import chunks
from xr_mfaspca._errors import InputError, warn

_SCALING = ("scale_factor", "add_offset", "_Unsigned")
_CF_PACKING = ("_FillValue", "missing_value", *_SCALING)
# Names for a fill value that xarray does not follow: of raster libraries, and of older files.
NODATA = (
    *("nodata", "nodatavals", "NoData", "NODATA", "nodata_value", "NoDataValue"),
    *("fill_value", "FillValue", "_fillvalue", "MissingValue"),
)
PACKING = (*_CF_PACKING, *NODATA)
VALIDITY = ("valid_range", "valid_min", "valid_max")


class Valid(NamedTuple):
    low: float
    high: float


def _decoded(variable: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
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


def _nodata(array: xr.DataArray, pending: dict[str, Any]) -> Any:
    """Return the one declared nodata value as it is after unpacking, or None."""
    declared = nodata_values(array.attrs)
    if len(declared) != 1 or array.dtype.kind not in "iuf":
        return None
    # It is given in the file's own numbers, so it goes through the same arithmetic as they did.
    applied = {key: array.encoding[key] for key in _SCALING if key in array.encoding}
    stored = np.dtype(array.encoding.get("dtype", array.dtype) if applied else array.dtype)
    scaling = applied | {key: pending[key] for key in _SCALING if key in pending}
    if stored.kind == "i" and str(scaling.get("_Unsigned")).lower() == "true" and declared[0] >= 0:
        stored, _ = np.dtype(f"u{stored.itemsize}"), scaling.pop("_Unsigned")
    with np.errstate(all="ignore"):
        value = np.array(declared).astype(stored)
    if stored.kind in "iu" and value[0] != declared[0]:
        return None
    return _decoded(xr.Variable("value", value), scaling).values[0]


def unpacked(array: xr.DataArray) -> xr.Variable:
    """Return the values with any fill value, scale and offset that are still pending applied."""
    if chunks.declares_masks(array.variable):  # decoding would drop the masks
        stored = array.copy(data=chunks.without_masks(array.variable).data)
        return unpacked(stored).where(~chunks.mask_of(array.variable))
    pending = {key: array.attrs[key] for key in _CF_PACKING if array.attrs.get(key) is not None}
    values, nodata = _decoded(array.variable.to_base_variable(), pending), _nodata(array, pending)
    return values if nodata is None else _decoded(values, {"_FillValue": values.dtype.type(nodata)})


def _declared(array: xr.DataArray, name: str) -> Valid:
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
        slack = 0.5 * as_integers
        low, high = sorted(((low - slack) * scale + offset, (high + slack) * scale + offset))
    return Valid(low - 1e-6 * abs(low), high + 1e-6 * abs(high))


def valid_range(array: xr.DataArray, values: xr.Variable, name: str) -> Valid | None:
    """Return the range outside which `values` are missing, if one is declared and still applies.

    Attributes outlive arithmetic, so the range of temperatures stays on their anomalies. Only an
    array that is still as it was read from its file is taken at its word.
    """
    if not set(VALIDITY) & set(array.attrs):
        return None
    valid = _declared(array, name)
    if "dtype" in array.encoding:
        return valid
    outside = values.where((values < valid.low) | (values > valid.high))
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
