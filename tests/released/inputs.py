"""What the programs share: the way to declare a case, and small data."""

import contextlib
import io
import itertools
import runpy
import sys
from collections import defaultdict
from functools import cache, partial
from pathlib import Path
from unittest import mock

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

import xr_mfaspca  # noqa: F401

CASES = defaultdict(dict)
SEEDED = {"permutations": 49, "rng": 7}
# The first release has no "auto", so "fpca" is what compares with both.
FPCA = {"basis": "fpca", **SEEDED}
until_topic_ends = contextlib.ExitStack()


class Saved:
    """The folder where a release leaves files for today's code to open."""

    folder = Path()
    may_write = False


def case(**choices):
    """Declare a case named "topic function choice ..." for each combination of the choices.

    Give each argument as a list of values, or as a dict from names to values.
    """

    def declare(function):
        topic = function.__module__.rpartition(".")[2]
        named = [
            values.items() if isinstance(values, dict) else [(str(item), item) for item in values]
            for values in choices.values()
        ]
        for combination in itertools.product(*named):
            name = " ".join([topic, function.__name__, *(label for label, _ in combination)])
            arguments = dict(zip(choices, (value for _, value in combination), strict=True))
            CASES[topic][name] = partial(function, **arguments)
        return function

    return declare


def values(*shape, seed=0):
    """Noisy random walks along the last axis, with a drift along the first."""
    rng = np.random.default_rng(seed)
    walks = rng.standard_normal(shape).cumsum(axis=-1) / shape[-1] ** 0.5
    drift = np.linspace(0, 2, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    return walks + drift * np.linspace(0.5, 1, shape[-1]) + 0.1 * rng.standard_normal(shape)


def squares(crs=3857):
    """A map of 30 regions, 6 across, with unequal widths."""
    return _squares(crs).copy()


@cache
def _squares(crs):
    row, column = np.divmod(np.arange(30), 6)
    edges = 1e4 * np.array([0, 1, 2.2, 3.1, 4.6, 5.7, 7])
    boxes = shapely.box(edges[column], 1e4 * row, edges[column + 1], 1e4 * (row + 1))
    columns = {"code": [f"r{index:02}" for index in range(30)], "people": 10 + np.arange(30) % 7}
    return gpd.GeoDataFrame(columns, geometry=boxes, crs=crs)


def bare(t=range(2000, 2012), variables=("a", "b")):
    coords = {"region": list(_squares(3857).code), "variable": list(variables), "t": t}
    return xr.DataArray(values(30, len(variables), len(t)), coords, tuple(coords), name="v")


def panel(*arguments, **options):
    if not arguments and not options:
        return _usual_panel().copy()
    return bare(*arguments, **options).mfaspca.attach(squares(), on="code")


@cache
def _usual_panel():
    return bare().mfaspca.attach(squares(), on="code")


def stations(count=30, points=12):
    rng = np.random.default_rng(1)
    coords = {
        "region": np.arange(1, count + 1),
        "t": np.arange(points),
        "lon": ("region", np.sort(rng.uniform(0, 10, count))),
        "lat": ("region", rng.uniform(40, 50, count)),
    }
    return xr.DataArray(values(count, points), coords, ("region", "t"), name="v")


def planar(points=12):
    coords = {"y": np.arange(5.0), "x": np.arange(6.0), "time": np.arange(points)}
    return xr.DataArray(values(5, 6, points), coords, name="v").transpose("time", ...)


def globe(points=12):
    coords = {"lat": np.arange(-50.0, 71, 30), "lon": np.arange(0.0, 360, 60)}
    coords["time"] = xr.date_range("2000", periods=points, freq="MS")
    return xr.DataArray(values(5, 6, points), coords, name="v").transpose("time", ...)


def outbreak():
    """Noise on 12 by 12 cells. One block is high for a while, and a corner is always low."""
    noise = np.random.default_rng(4).standard_normal((12, 12, 10))
    noise[2:6, 2:6, 4:8] += 2
    noise[8:, 8:] -= 1.2
    coords = {"y": np.arange(12.0), "x": np.arange(12.0), "time": np.arange(10)}
    return xr.DataArray(noise, coords, name="v")


def with_gaps(data, share=0.1):
    return data.where(np.random.default_rng(2).random(data.shape) > share)


def command(line):
    """Run the command line in this process, and raise if it fails."""
    errors = io.StringIO()
    with mock.patch.object(sys, "argv", ["xr-mfaspca", *line.split()]):
        try:
            with contextlib.redirect_stderr(errors):
                runpy.run_module("xr_mfaspca", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(errors.getvalue().strip().splitlines()[-1]) from None
