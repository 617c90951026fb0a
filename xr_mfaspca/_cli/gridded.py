"""Opens the command line's gridded and station files, through xarray's engines."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import names
from xr_mfaspca._conventions.declarations import band_points
from xr_mfaspca._conventions.points import read_points
from xr_mfaspca._errors import InputError, MfaspcaError, listing, require, suggestion
from xr_mfaspca._tables.files import existing


class _Format(NamedTuple):
    name: str
    engine: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    package: str = ""  # that provides the engine, if it is optional
    extra: str = ""


_ZARR = _Format("Zarr", "zarr", (), (), "zarr", "zarr")
_FORMATS = (
    _Format(
        "netCDF", "netcdf4", (".nc", ".nc4", ".cdf"), (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")
    ),
    _Format(
        "a GeoTIFF or other raster",
        "rasterio",
        (".tif", ".tiff", ".vrt", ".img", ".jp2", ".bil", ".bsq"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        "rioxarray",
        "geotiff",
    ),
    _Format(
        "GRIB",
        "cfgrib",
        (".grib", ".grb", ".grib1", ".grib2", ".grb2"),
        (b"GRIB\0",),
        "cfgrib",
        "grib",
    ),
)


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def _format(path: Path) -> _Format | None:
    """A file's first bytes count for more than its suffix."""
    if existing(path).is_dir():
        return None if path.suffix.lower() == ".gdb" else _ZARR
    with path.open("rb") as file:
        start = file.read(8)
    signed = [item for item in _FORMATS if start.startswith(item.signatures)]
    return next(iter(signed or (f for f in _FORMATS if path.suffix.lower() in f.suffixes)), None)


def is_dataset(path: Path) -> bool:
    return _format(path) is not None


def _netcdf_or_zarr(path: Path, engine: str) -> xr.Dataset:
    options: dict[str, Any] = {"engine": engine, "decode_timedelta": False}
    with xr.open_dataset(path, decode_times=False, **options) as raw:
        if "mfaspca_format" in raw.attrs:  # a result gets back the durations that it had
            options["decode_timedelta"] = {
                name: "timedelta" in str(variable.attrs.get("dtype"))
                for name, variable in raw.variables.items()
            }
    with suppress(ValueError, OverflowError):
        return xr.open_dataset(path, **options)
    raw = xr.open_dataset(path, decode_times=False, **options)
    # xarray refuses the whole file for one time that it cannot decode, as in "months since".
    decodable: dict[Any, bool] = {}
    for name, variable in raw.variables.items():
        try:
            xr.decode_cf(xr.Dataset({"time": variable.to_base_variable()}), decode_timedelta=False)
        except (ValueError, OverflowError):
            decodable |= dict.fromkeys([name, variable.attrs.get("bounds")], False)
    raw.close()
    return xr.open_dataset(path, decode_times=decodable, **options)  # type: ignore[arg-type]


def _raster(path: Path) -> xr.Dataset:
    """Open a stack of bands. If the bands are named by dates, those are the curves' argument."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        warnings.filterwarnings("ignore", "Dataset has no geotransform")  # the report says "no CRS"
        data = xr.open_dataset(path, engine="rasterio")
    paged = "band_data" not in data  # of a TIFF's pages, the engine would keep just one
    if paged or data.sizes["band"] < 2:
        data.close()
        raise InputError(
            f"{path} is a raster with {'several pages' if paged else 'one band'}, but curves need "
            "one image with a band for each point. Stack the images as bands, as gdalbuildvrt "
            "-separate does, or save them as netCDF."
        )
    if (found := band_points(data["band_data"])) is not None:
        del data["band_data"].attrs["long_name"]
        data.coords["band"] = found.values
    return data


def _grib(path: Path, variables: Sequence[str]) -> xr.Dataset:
    import cfgrib

    # By default cfgrib writes an index beside the file, and skips the fields that do not fit.
    options: dict[str, Any] = {"indexpath": "", "errors": "raise", "decode_timedelta": True}
    keys = {"cfVarName": list(variables)} if variables else {}
    try:
        return xr.open_dataset(path, engine="cfgrib", filter_by_keys=keys, **options)
    except cfgrib.DatasetBuildError:
        offered = cfgrib.FileStream(str(path), errors="ignore").items()
        fields = dict.fromkeys((item["cfVarName"], item["typeOfLevel"]) for _, item in offered)
    raise InputError(
        f"The GRIB fields of {path} do not share their levels or times: "
        f"{listing((f'{name} ({level})' for name, level in fields), most=20)}. Pick some that do "
        "with --variables, or open the file in Python with cfgrib's filter_by_keys."
    )


def open_dataset(path: Path, variables: Sequence[str] = ()) -> xr.Dataset:
    """Open without dask: this process reads the tiles, so workers need not see the file."""
    found = _format(path) or _FORMATS[0]
    if found is _ZARR and not is_zarr_store(path):
        raise InputError(f"{path} is a folder, but not a Zarr store. Name a file in it.")
    if found.package:
        require(found.package, found.extra, f"Reading {found.name}")
    try:
        if found.engine == "rasterio":
            return _raster(path)
        if found.engine == "cfgrib":
            return _grib(path, variables)
        return _netcdf_or_zarr(path, found.engine)
    except MfaspcaError:
        raise
    except Exception as error:  # each engine's library has errors of its own
        reason = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
        name = "netCDF or Zarr" if found.engine in ("netcdf4", "zarr") else found.name
        raise InputError(
            f"Cannot read {path} as {name}: {reason}. Check that it is whole."
        ) from None


def selected(data: xr.Dataset, where: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """Follow `--where level=500`: keep those labels of a dimension (indices, if it has none)."""
    for dim, wanted in where.items():
        if dim not in data.dims:
            raise InputError(
                f"--where names {dim!r}, which is not a dimension of the file."
                f"{suggestion(dim, data.dims)} Choose from {listing(data.dims)}."
            )
        labels, indices = data[dim].values, []
        for word in wanted:
            same = np.array([names.text(label) == word for label in labels])
            if labels.dtype.kind in "iuf" and (number := read_points([word])) is not None:
                same |= number.values.dtype.kind in "iuf" and np.isclose(labels, number.values[0])
            if not same.any():
                raise InputError(f"{dim!r} has no label {word!r}. Choose from {listing(labels)}.")
            indices.append(int(np.argmax(same)))
        data = data.isel({dim: indices if len(indices) > 1 else indices[0]})
    return data
