"""Writes the command line's output files, so that neither success nor failure loses other data."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from xr_mfaspca._cli import exports, geopackages
from xr_mfaspca._cli.gridded import is_zarr_store
from xr_mfaspca._errors import InputError, listing, require, warn
from xr_mfaspca._results.kinds import regional_kinds

_HIDDEN = ".xr-mfaspca-"  # starts the names of scratch folders
_GENERATOR = b'<meta name="generator" content="xr-mfaspca">'  # marks the pages of explore()
_OTHER_FORMATS = {
    ".tsv",
    ".xlsx",
    ".json",
    ".geojson",
    ".shp",
    ".dbf",
    ".shx",
    ".prj",
    ".png",
    ".pdf",
    ".svg",
}
# Zarr's own, and those that file managers leave in any folder.
_METADATA_FILES = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata", ".DS_Store", "Thumbs.db"}


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def _overlap(first: Path, second: Path) -> bool:
    """Whether two paths are one file, or one lies inside the other, whatever links lead there."""
    first, second = first.resolve(), second.resolve()
    linked = first.exists() and second.exists() and first.samefile(second)
    return linked or first.is_relative_to(second) or second.is_relative_to(first)


def _check_writable(path: Path, others: Sequence[Path]) -> None:
    real = path.resolve()
    if real.exists() and not (is_zarr_store(real) if _is_zarr(path) else real.is_file()):
        raise InputError(
            f"{path} exists, and is not a file or Zarr store to replace. Choose another path."
        )
    for other in others:
        if _overlap(path, other):
            raise InputError(
                f"Writing {path} would overwrite or change {other}, an input or output of this "
                "run. Choose another path."
            )
    if not real.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it first."
        )
    if real.exists() and not os.access(real, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")
    try:
        with _scratch(real) as folder:
            (folder / real.name).touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _zarr_metadata(folder: Path) -> dict[str, Any]:
    """Return a node's type and attributes as Zarr 3 stores them, or nothing if it is no node."""
    try:
        if (folder / "zarr.json").is_file():
            return dict(json.loads((folder / "zarr.json").read_bytes()))
        if (folder / ".zarray").is_file():
            return {"node_type": "array"}
        return {"attributes": json.loads((folder / ".zattrs").read_bytes())}
    except (OSError, ValueError):
        return {}


def _other_data_in_zarr(path: Path) -> list[str]:
    """List what a store holds besides a result, which is one group of arrays."""
    is_result = "mfaspca_format" in _zarr_metadata(path).get("attributes", {})
    return sorted(
        entry.name
        for entry in path.iterdir()
        if entry.name not in _METADATA_FILES
        and not (is_result and _zarr_metadata(entry).get("node_type") == "array")
    )


def _other_data_in_netcdf(path: Path) -> list[str]:
    try:
        with netCDF4.Dataset(path) as file:
            is_result = "mfaspca_format" in file.ncattrs()
            return [*file.groups, *([] if is_result else file.variables)]
    except OSError:
        if path.suffix.lower() == ".nc" or not path.stat().st_size:
            return []  # a damaged file, or an empty one that only reserves the name
        raise InputError(
            f"{path} exists, and is not a result to replace. Choose another path, or delete it."
        ) from None


def _check_nothing_is_lost(path: Path) -> None:
    """Refuse to replace a container that holds more than an earlier result."""
    suffix = path.suffix.lower()
    if not path.exists() or suffix == ".csv":
        return
    if _is_page(path):
        with path.open("rb") as file:
            if _GENERATOR in file.read(200):
                return
    if suffix == ".gpkg":
        geopackages.check(path)
    elif other := (_other_data_in_zarr if _is_zarr(path) else _other_data_in_netcdf)(path):
        raise InputError(
            f"Writing {path} would delete {listing(other)}, which it holds and xr-mfaspca did "
            "not write. Choose another path."
        )


def check(output: Path | None, plot: Path | None, inputs: Sequence[Path], kind: str | None) -> None:
    """Fail now, before the work, if a result of this `kind` could not be written after it."""
    if output is not None:
        _check_writable(output, inputs)
        suffix, inputs = output.suffix.lower(), [*inputs, output]
        if suffix in _OTHER_FORMATS:
            raise InputError(
                f"{output} would mislead. End its name in .nc, .zarr, .csv, .gpkg or .html."
            )
        if suffix == ".gpkg" and kind not in (None, *regional_kinds()):
            raise InputError(f"The result of {kind} is no map. Write it to .csv or .nc.")
        if _is_zarr(output):
            require("zarr", "zarr", "Writing Zarr")
        if _is_page(output):
            require("bokeh", "explore", "Writing a page")
            require("matplotlib", "explore", "Writing a page").use("Agg")
        _check_nothing_is_lost(output)
    if plot is not None:
        _check_writable(plot, inputs)
        require("matplotlib", "plot", "--plot").use("Agg")
        formats = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
        if plot.suffix[1:].lower() not in formats:
            raise InputError(
                f"Cannot tell the format of {plot}. End its name in one of {listing(formats)}."
            )


@contextmanager
def _scratch(target: Path) -> Iterator[Path]:
    """Give a folder beside `target`: a rename is atomic only within one file system."""
    with tempfile.TemporaryDirectory(prefix=_HIDDEN, dir=target.parent) as folder:
        yield Path(folder)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` only if all goes well."""
    target = path.resolve()
    with _scratch(target) as folder:
        new, old = folder / f"new{path.suffix}", folder / "old"
        yield new
        if target.exists():
            shutil.copymode(target, new)
        if new.is_file():
            with new.open("rb+") as file:
                os.fsync(file.fileno())
        try:
            if target.is_dir():  # a folder cannot be renamed over another
                target.rename(old)
            new.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as new:
        figure.savefig(new, dpi=200)


def _page(result: xr.Dataset, data: Any) -> Any:
    """A fit holds its regions' curves. Other maps take them from the data, if those are at hand."""
    wanted = result.attrs["mfaspca_result"] in regional_kinds() and "coefficients" not in result
    if data is not None and wanted:
        try:
            return result.mfaspca.explore(data)
        except InputError as error:  # the analysis must not be lost over this
            warn(f"The page leaves out the data's own curves. {error}")
    return result.mfaspca.explore()


def save(result: xr.Dataset, path: Path, data: Any = None) -> None:
    result = result.drop_encoding()
    _check_nothing_is_lost(path)  # again, since the analysis may have taken hours
    if path.suffix.lower() == ".gpkg":
        # pyogrio reads "!" in a path as the end of an archive's name.
        beside = None if "!" in str(path.resolve().parent) else path.resolve().parent
        with tempfile.TemporaryDirectory(prefix=_HIDDEN, dir=beside) as folder:
            geopackages.add_layer(exports.as_map(result), path, Path(folder, "draft.gpkg"))
        return
    with replacing(path) as new, warnings.catch_warnings():
        if path.suffix.lower() == ".csv":
            exports.write_table(result, new)
        elif _is_page(path):
            _page(result, data).save(new)
        elif _is_zarr(path):
            warnings.filterwarnings("ignore", "Consolidated metadata")
            result.to_zarr(new)
        else:
            result.to_netcdf(new, engine="netcdf4")
