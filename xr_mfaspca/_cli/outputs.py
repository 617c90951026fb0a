"""Writes the command line's output files, so that neither success nor failure loses other data."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from xr_mfaspca import _writer
from xr_mfaspca._cli import exports, geopackages
from xr_mfaspca._cli.gridded import is_dataset, is_zarr_store, open_dataset
from xr_mfaspca._conventions import storable
from xr_mfaspca._errors import InputError, listing, require, warn
from xr_mfaspca._results.kinds import is_result_column, regional_kinds
from xr_mfaspca._results.reader import added_variables

_DPI = 200
_VECTOR_FORMATS = (".pdf", ".svg", ".eps")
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
    try:
        with _writer.scratch_folder(real.parent) as folder:
            (folder / real.name).touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _variables_only_in(path: Path, source: Path) -> list[str]:
    """List the variables that are no part of a result, unless the input `source` has them too."""
    with open_dataset(path) as saved:
        added = added_variables(saved)
        if not added or "mfaspca_format" not in saved.attrs or not is_dataset(source):
            return added
        with open_dataset(source) as given:
            copies = {name for name in added if name in given.variables}
            copies = {name for name in copies if saved[name].variable.equals(given[name].variable)}
    return [name for name in added if name not in copies]


def _other_data_in_zarr(path: Path, source: Path) -> str:
    with open_dataset(path) as saved:
        known = {*saved.variables, *_METADATA_FILES}
    others = sorted(entry.name for entry in path.iterdir() if entry.name not in known)
    return listing([*others, *_variables_only_in(path, source)])


def _other_data_in_netcdf(path: Path, source: Path) -> str:
    try:
        with netCDF4.Dataset(path) as file:
            groups = list(file.groups)
    except OSError:  # a damaged netCDF file may be replaced
        return "" if path.suffix.lower() == ".nc" else _writer.WHOLE_FILE
    return listing([*groups, *_variables_only_in(path, source)])


def _other_data_in_table(path: Path) -> str:
    """Our tables have a byte-order mark and quoted headers: one or two keys, then results."""
    with path.open("rb") as file:
        line = file.readline(2**20).decode(errors="replace").rstrip()
    if not (line.startswith('\ufeff"') and line.endswith('"')):
        return _writer.WHOLE_FILE
    header = line[2:-1].split('","')
    if len(header) < 2 or not any(map(is_result_column, header[1:])):
        return _writer.WHOLE_FILE
    n_keys = 1 if is_result_column(header[1]) else 2
    return listing(name for name in header[n_keys:] if not is_result_column(name))


def _other_data_in_figure(path: Path) -> str:
    """Matplotlib signs its vector files. An image is known by our resolution."""
    from PIL import Image  # comes with Matplotlib

    if path.suffix.lower() in _VECTOR_FORMATS:
        return "" if b"Matplotlib" in path.read_bytes() else _writer.WHOLE_FILE
    try:
        with Image.open(path) as image:
            is_ours = round(float(image.info.get("dpi", [0])[0])) == _DPI
    except (OSError, ValueError, Image.DecompressionBombError):
        is_ours = False
    return "" if is_ours else _writer.WHOLE_FILE


def _other_data(path: Path, source: Path) -> str:
    """Describe what would be lost if a result that was made from `source` replaced this file."""
    if path.suffix.lower() == ".gpkg":  # a layer is added, and the others stay
        geopackages.check(path)
        return ""
    if path.suffix.lower() == ".csv":
        return _other_data_in_table(path)
    if _is_page(path):
        return _writer.other_data_in_page(path)
    return (_other_data_in_zarr if _is_zarr(path) else _other_data_in_netcdf)(path, source)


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
        _writer.check_replaceable(output, partial(_other_data, source=inputs[0]))
    if plot is not None:
        _check_writable(plot, inputs)
        require("matplotlib", "plot", "--plot").use("Agg")
        formats = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
        if plot.suffix[1:].lower() not in formats:
            raise InputError(
                f"Cannot tell the format of {plot}. End its name in one of {listing(formats)}."
            )
        _writer.check_replaceable(plot, _other_data_in_figure)


def save_figure(figure: Any, path: Path) -> None:
    with _writer.replacing(path, _other_data_in_figure) as new:
        figure.savefig(new, dpi=_DPI)


def _page(result: xr.Dataset, data: Any) -> Any:
    """A fit holds its regions' curves. Other maps take them from the data, if those are at hand."""
    wanted = result.attrs["mfaspca_result"] in regional_kinds() and "coefficients" not in result
    if data is not None and wanted:
        try:
            return result.mfaspca.explore(data)
        except InputError as error:  # the analysis must not be lost over this
            warn(f"The page leaves out the data's own curves. {error}")
    return result.mfaspca.explore()


def save(result: xr.Dataset, path: Path, source: Path, data: Any = None) -> None:
    """Write a result that was made from the file `source`, in the format that `path` names."""
    result = storable.with_default_encoding(result)
    if path.suffix.lower() == ".gpkg":
        return geopackages.add_layer(exports.as_map(result), path)
    if _is_page(path):
        return _page(result, data).save(path)
    with _writer.replacing(path, partial(_other_data, source=source)) as new:
        if path.suffix.lower() == ".csv":
            exports.write_table(result, new)
        elif _is_zarr(path):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                storable.with_variable_length_text(result).to_zarr(new)
        else:
            result.to_netcdf(new, engine="netcdf4")
