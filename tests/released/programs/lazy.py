"""Every kind of dask array, on every scheduler, and files that are not yet loaded."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import dask
import dask.array
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

from tests.released.inputs import (
    FPCA,
    SEEDED,
    case,
    command,
    panel,
    planar,
    until_topic_ends,
    with_gaps,
)


def _from_delayed(data):
    parts = [
        dask.array.from_delayed(dask.delayed(np.copy)(part), part.shape, float)
        for part in np.split(data.values, 3)
    ]
    return data.copy(data=dask.array.concatenate(parts))


def _masked(data):
    values = data.values.copy()
    values[:, 0, 0] = -9999
    return data.copy(data=dask.array.ma.masked_equal(dask.array.from_array(values, 4), -9999))


def _old_style_graph(data):
    graph = {("old", at, 0, 0): (np.copy, part) for at, part in enumerate(np.split(data.values, 2))}
    return data.copy(data=dask.array.Array(graph, "old", ((6, 6), (5,), (6,)), float))


def _file(data, engine, chunks):
    (data.to_zarr if engine == "zarr" else data.to_netcdf)("data")
    return xr.open_dataset("data", engine=engine, chunks=chunks)["v"]


ARRAYS = {
    "one_chunk": lambda data: data.chunk(),
    "by_time": lambda data: data.chunk(time=5),
    "by_all": lambda data: data.chunk(time=7, y=2, x=4),
    "persisted": lambda data: data.chunk(time=4).persist(),
    "persisted_then_changed": lambda data: 2 * data.chunk(time=4).persist().isel(time=slice(1, 11)),
    "from_delayed": _from_delayed,
    "old_style_graph": _old_style_graph,
    "empty_chunks": lambda data: data.chunk(time=(0, 5, 0, 7, 0), y=(2, 0, 3)),
    "masked": _masked,
    "computed": lambda data: (lazy := data.chunk(time=5, y=2)) - lazy.mean("time"),
    "rechunked": lambda data: data.chunk(time=2).chunk(time=-1, x=2).transpose("x", "time", "y"),
    "rolled": lambda data: data.chunk(time=4).rolling(time=3, min_periods=1).mean(),
    "integers": lambda data: (100 * data).astype("int16").chunk(time=5),
    "netcdf": lambda data: _file(data, "netcdf4", {"time": 5}),
    "zarr": lambda data: _file(data.chunk(time=5), "zarr", {}),
    "unloaded_file": lambda data: _file(data, "netcdf4", None),
}


@cache
def _pool():
    context = multiprocessing.get_context("spawn")
    return until_topic_ends.enter_context(ProcessPoolExecutor(1, context))


@cache
def _client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=100,
    )
    until_topic_ends.enter_context(cluster)
    return until_topic_ends.enter_context(Client(cluster))


SCHEDULERS = {
    "synchronous": lambda: dask.config.set(scheduler="synchronous"),
    "threads": lambda: dask.config.set(scheduler="threads", num_workers=2),
    "processes": lambda: dask.config.set(scheduler="processes", pool=_pool()),
    "cluster": lambda: dask.config.set(scheduler=_client()),
}


@case(scheduler={name: SCHEDULERS[name] for name in ("threads", "cluster")}, make=ARRAYS)
def array(scheduler, make):
    with scheduler():
        return make(planar()).mfaspca.fit(**FPCA)


@case(
    scheduler={name: SCHEDULERS[name] for name in ("synchronous", "processes")},
    make={name: ARRAYS[name] for name in ("by_all", "persisted", "from_delayed", "empty_chunks")},
)
def local(scheduler, make):
    with scheduler():
        return make(planar()).mfaspca.fit(**FPCA)


@case(
    call={
        "auto": lambda data: data.mfaspca.fit(anomalies="trend", **SEEDED),
        "moran": lambda data: data.mfaspca.moran(basis=None, **SEEDED),
        "local_moran": lambda data: data.mfaspca.local_moran(**FPCA),
        "smooth": lambda data: data.mfaspca.smooth("bspline"),
        "filled": lambda data: with_gaps(data).mfaspca.smooth("bspline"),
        "dataset": lambda data: data.to_dataset("variable").mfaspca.fit(**FPCA),
        "transform": lambda data: data.mfaspca.fit(**FPCA).mfaspca.transform(data),
    },
)
def on_a_cluster(call):
    with SCHEDULERS["cluster"]():
        return call(panel(range(30)).chunk(region=16, t=16)).compute()


@case()
def command_line_on_a_cluster():
    planar().to_netcdf("in.nc")
    address = _client().scheduler.address
    command(f"fit in.nc -o out.nc --basis fpca --rng 0 --permutations 49 --scheduler {address}")
    return xr.load_dataset("out.nc")
