"""The second input of a command: an index, a reference series, or another field."""

from __future__ import annotations

import csv
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xr_mfaspca._cli import inputs
from xr_mfaspca._conventions.times import unit_in_name
from xr_mfaspca._errors import InputError, listing, suggestion

_TIME_PARTS = ("year", "month", "day", "hour")


def second_paths(options: Namespace) -> list[Path]:
    """List the files of the second input. A reference is a file only if that file exists."""
    given = [getattr(options, name, None) for name in ("index", "other", "other_geometry")]
    reference = getattr(options, "reference", None)
    if reference is not None and Path(reference).suffix and Path(reference).exists():
        given.append(Path(reference))
    return [path for path in given if path]


def beside(path: Path) -> Path:
    """Return where the other field's output goes: out_other.nc for out.nc."""
    return path.with_stem(f"{path.stem}_other")


def _choose(names: list[str], wanted: str | None, path: Path) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted not in names:
        problem = f"has {len(names)} series" if wanted is None else f"has no series {wanted!r}"
        raise InputError(
            f"{path} {problem}.{suggestion(wanted, names)} Name one with --series"
            + (f": {listing(names)}." if names else ", in a file with times and numbers.")
        )
    return str(wanted)


def _read_series(path: Path, wanted: str | None) -> xr.DataArray:
    """Read one series from a netCDF file, or from a table with a row per time."""
    if not path.exists():
        raise InputError(f"There is no file {path}. Check its name and folder.")
    if inputs.is_dataset(path):
        with inputs.open_dataset(path) as data:
            if "pc" in data and "mode" in data.dims:  # a saved result
                pcs = {f"pc{mode}": data["pc"].sel(mode=mode) for mode in data["mode"].values}
                return pcs[_choose(list(pcs), wanted, path)].load()
            names = [str(name) for name, array in data.items() if array.squeeze().ndim == 1]
            return data[_choose(names, wanted, path)].load()
    try:
        table = pd.read_csv(path, sep=None, engine="python", comment="#", encoding="utf-8-sig")
        units = {unit_in_name(str(name)): name for name in reversed(table.columns)}
        parts = {unit: units[unit] for unit in _TIME_PARTS if unit in units}
        if "date" not in units and {"year", "month"} <= set(parts):
            columns = list(parts.values())
            times = pd.to_datetime({"day": 1} | {unit: table[name] for unit, name in parts.items()})
        else:
            columns = [units.get("date", units.get("year", table.columns[0]))]
            times = table[columns[0]]
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise InputError(
            f"Cannot read {path} as a series ({error}). Give a table with a header, a column of "
            "times and a column of values."
        ) from None
    table = table.drop(columns=columns).select_dtypes("number")
    name = _choose(list(table.columns), wanted, path)
    return xr.DataArray(table[name].to_numpy(float), [("time", times.to_numpy())], name=name)


def read_second_input(options: Namespace, stack: ExitStack) -> dict[str, Any]:
    """Return the argument that the second input stands for, if the command has one."""
    paths, wanted = second_paths(options), getattr(options, "series", None)
    if getattr(options, "other", None):
        reading = {
            "geometry": options.other_geometry,
            "on": options.other_on,
            "variables": options.other_variable and [options.other_variable],
        }
        reading = {name: value for name, value in reading.items() if value is not None}
        other = inputs.read_input([options.other], reading, stack)
        inputs.require_geometry(other)
        return {"other": other.data}
    if not paths:
        return {}
    return {"index" if hasattr(options, "index") else "reference": _read_series(paths[0], wanted)}
