"""Writes the command line's output files, so that no failure costs an existing one."""

from __future__ import annotations

import os
import shutil
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from xr_mfaspca._cli import exports
from xr_mfaspca._cli.inputs import is_zarr_store
from xr_mfaspca._errors import InputError, listing, require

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


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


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


def check(options: Namespace, inputs: Sequence[Path]) -> None:
    """Fail now, before the work, if the outputs could not be written after it."""
    output, plot = options.output, options.plot
    if output is not None:
        _check_writable(output, inputs)
        suffix, inputs = output.suffix.lower(), [*inputs, output]
        if suffix in _OTHER_FORMATS:
            raise InputError(f"{output} would mislead. End its name in .nc, .zarr, .csv or .gpkg.")
        mapless = options.command in ("moran", "correlogram", "compare")
        if suffix == ".gpkg" and mapless and not getattr(options, "local", False):
            raise InputError(f"The result of {options.command} is no map. Write it to .csv or .nc.")
        if _is_zarr(output):
            require("zarr", "zarr", "Writing Zarr")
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
    with tempfile.TemporaryDirectory(prefix=".xr-mfaspca-", dir=target.parent) as folder:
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


def save(result: xr.Dataset, path: Path) -> None:
    result = result.drop_encoding()
    with replacing(path) as new, warnings.catch_warnings():
        if path.suffix.lower() == ".csv":
            exports.write_table(result, new)
        elif path.suffix.lower() == ".gpkg":
            exports.write_map(result, new, path.stem)
        elif _is_zarr(path):
            warnings.filterwarnings("ignore", "Consolidated metadata")
            result.to_zarr(new)
        else:
            result.to_netcdf(new, engine="netcdf4")
