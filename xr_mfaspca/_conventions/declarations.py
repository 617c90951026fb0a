"""Declarations about a variable's values that an analysis cannot simply follow."""

from __future__ import annotations

import math
import re
from contextlib import suppress

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import cf, missing, times, units
from xr_mfaspca._conventions.points import Points, read_points
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Floats

_MOST_SAMPLED = 10**6
# The standard names of CF that are compass angles. Their spreads and derivatives are not.
_DIRECTION = re.compile(
    r"(?!.*(derivative|tendency)_of_)"
    r"(.*_(from|to)_direction(_.*)?|direction_of_.*|.*azimuth_angle|platform_(course|orientation))"
)
_DIRECTION_WORDS = re.compile(r"direction|azimuth|bearing|heading|aspect|dir\b", re.IGNORECASE)


def _sample(array: xr.DataArray) -> Floats:
    """Return evenly spaced values, so that a large array is not read whole."""
    stride = math.ceil((array.size / _MOST_SAMPLED) ** (1 / array.ndim)) or 1
    some = array.isel(dict.fromkeys(array.dims, slice(None, None, stride)))
    return np.asarray(missing.unpacked(some).values, float)


def _report_directions(name: str, array: xr.DataArray) -> None:
    unit = cf.attribute(array, "units")
    declared = _DIRECTION.fullmatch(cf.attribute(array, "standard_name"))
    worded = _DIRECTION_WORDS.search(f"{array.name} {cf.attribute(array, 'long_name')}")
    if not (declared or (worded and units.radians(unit))):
        return
    size = units.radians(unit) or math.pi / 180
    angles = _sample(array) * size
    angles = angles[np.isfinite(angles)]
    if angles.size and np.ptp(angles) > math.pi:
        in_radians = "data" if size == 1 else "np.radians(data)"
        warn(
            f"Variable {name} holds directions, but angles are analysed as plain numbers, so that "
            f"359° and 1° average 180°. Replace it with two variables, np.sin({in_radians}) and "
            f"np.cos({in_radians}), or use eastward and northward components."
        )


def _report_nodata(name: str, array: xr.DataArray) -> None:
    declared = missing.nodata_values(array.attrs)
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


def _report_bands(name: str, array: xr.DataArray) -> None:
    numbered = "band" in array.dims and times.is_counter(array, "band")
    found = band_points(array) if numbered and times.argument(array, "band") == "band" else None
    steps = np.diff(found.values).astype(float) if found else np.zeros(0)
    if steps.size and np.ptp(steps) > 0.15 * abs(steps).max():  # months are even enough
        warn(
            f"The bands of variable {name} are taken as equally spaced, but their names, "
            f"{listing(array.attrs['long_name'], most=3)}, are not. To place the bands by those, "
            "use .assign_coords(band=[...]) with dates or numbers."
        )


def checked(data: xr.Dataset) -> xr.Dataset:
    """Hand a Dataset's own `nodata` to its variables, and warn of what may mislead."""
    shared = {key: data.attrs[key] for key in missing.NODATA if key in data.attrs}
    skipped, data = cf.helpers(data), data.copy()
    for key, array in data.data_vars.items():
        if key in skipped or array.ndim < 2 or array.dtype.kind not in "iuf":
            continue
        if not set(missing.NODATA) & set(array.attrs):
            data.variables[key].attrs.update(shared)
        name = "'data'" if key == "mfaspca_values" else quote(key)
        _report_nodata(name, data[key])
        _report_directions(name, data[key])
        _report_bands(name, data[key])
    return data
