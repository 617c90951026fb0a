"""Time large fields beside merely reading them. Run it with `make bench`; it writes 1 GB."""

import tempfile
import time
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import psutil
import xarray as xr
from defaults import globe
from distributed import Client, LocalCluster
from timing import in_turns, report, start

import xr_mfaspca as xm

SPLINES = {"basis": xm.basis.BSpline(n_basis=20), "permutations": 0, "progress": False}


def monthly(height, width, steps):
    """Return 40 shared components of falling size, in white noise."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((40, height * width)) * 0.9 ** np.arange(40)[:, None]
    values = rng.standard_normal((steps, 40)) @ scores
    values += rng.standard_normal(values.shape)
    return globe(values.reshape(steps, height, width), "MS")


def bench_lazy(data, rounds):
    size = f"{data[0].size:,} x {len(data):,}"
    fit = partial(data.mfaspca.fit, **SPLINES)
    plain, seasonal, mean = in_turns(
        rounds,
        fit,
        partial(fit, anomalies="seasonal"),
        lambda: data.mean("time").compute(),
    )
    report(f"fit, Zarr, {size}, 20 B-splines", "its mean over time", plain, mean, floor=True)
    report("the same with seasonal anomalies", "the plain fit", seasonal, plain, floor=True)


def bench_cluster(data, rounds):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    fit = partial(data.mfaspca.fit, **SPLINES)
    with LocalCluster(2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        fit()  # the workers import their libraries
        times = in_turns(rounds, fit, lambda: data.mean("time").compute())
        before = np.array([time.perf_counter(), time.thread_time(), psutil.net_io_counters()[0]])
        fit()
        after = np.array([time.perf_counter(), time.thread_time(), psutil.net_io_counters()[0]])
    seconds, busy, sent = after - before
    notes = f"client busy {busy / seconds:.0%}, traffic {sent / data.nbytes:.0%} of the data"
    report(f"20 B-splines on two workers; {notes}", "its mean over time", *times, floor=True)


def bench_nulls(data, draws, rounds):
    size, result = f"{data[0].size:,} x {len(data)}", data.mfaspca.fit(permutations=0)
    test = partial(result.mfaspca.test, draws, progress=False)
    work = f"test, {size} in {result.sizes['coefficient']} coefficients, {draws} Gaussian draws"
    report(work, "permutations", *in_turns(rounds, partial(test, null="gaussian"), test))

    rows = data.values.reshape(len(data), -1).T.copy()
    weights, rng, some = data.mfaspca.weights().sparse, np.random.default_rng(0), min(draws, 99)

    def loop():
        for _ in range(5):
            permuted = rows[rng.permutation(len(rows))]
            np.einsum("it,it->t", permuted, weights @ permuted)

    moran = partial(data.mfaspca.moran, progress=False)
    permuted, gaussian, plain = in_turns(
        rounds,
        partial(moran, permutations=some),
        partial(moran, permutations=draws, null="gaussian"),
        loop,
    )
    report(f"moran, {size}, {some} permutations", "plain NumPy loop", permuted, plain * some / 5)
    report(
        f"moran, {size}, {draws} Gaussian draws", "plain NumPy loop", gaussian, plain * draws / 5
    )


def bench_gaps(data, rounds):
    gappy = data.where(np.random.default_rng(1).random(data.shape) > 0.1)
    for basis in ("auto", "fpca"):
        fits = (partial(each.mfaspca.fit, basis=basis, permutations=0) for each in (gappy, data))
        work = f"fit, {data[0].size:,} x {len(data)}, 10% missing, {basis}"
        report(work, "the complete data", *in_turns(rounds, *fits), floor=True)


def bench_hotspots(data, rounds):
    """One outbreak in noise is the hard case: its few regions need many draws."""
    data = data.copy(data=np.random.default_rng(0).standard_normal(data.shape))
    data[20:25, 3:8, 3:8] += 2
    ours, theirs = in_turns(
        rounds,
        partial(data.mfaspca.hotspots, rng=0, progress=False),
        partial(data.mfaspca.moran, rng=0, progress=False),
    )
    work = f"hotspots, {data[0].size:,} x {len(data)}, one outbreak"
    report(work, "moran", ours, theirs, floor=True)


def bench_covariates(data, rounds):
    maps = np.random.default_rng(2).standard_normal((3, *data.shape[1:]))
    covariates = {name: data[0].copy(data=each) for name, each in zip("abc", maps, strict=True)}
    explain, fit = in_turns(
        rounds,
        partial(data.mfaspca.explain, covariates, progress=False),
        partial(data.mfaspca.fit, progress=False),
    )
    report(
        f"explain, {data[0].size:,} x {len(data)}, 3 covariates", "the default fit", explain, fit
    )


def main():
    quick = start(__doc__)
    cells, steps, rounds = ((10, 12), 730, 1) if quick else ((180, 360), 3650, 3)
    values = dask.array.random.default_rng(0).standard_normal(
        (steps, *cells), chunks=(73, *cells), dtype="float32"
    )
    with tempfile.TemporaryDirectory() as folder:
        globe(values, "D").to_zarr(Path(folder) / "field.zarr")
        data = xr.open_zarr(Path(folder) / "field.zarr")["field"]
        bench_lazy(data, rounds)
        bench_cluster(data, rounds)
    bench_nulls(monthly(*cells, 60 if quick else 480), 19 if quick else 999, 1)
    bench_gaps(monthly(*((10, 12, 60) if quick else (60, 120, 480))), rounds)
    bench_hotspots(monthly(*((10, 12, 60) if quick else (100, 100, 500))), 1)
    bench_covariates(monthly(*((10, 12, 60) if quick else (250, 400, 120))), 1)


if __name__ == "__main__":
    main()
