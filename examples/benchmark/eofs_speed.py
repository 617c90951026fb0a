"""Time `eofs` beside xeofs, with gaps, and on a lazy field. It writes 1 GB."""

import tempfile
import tracemalloc
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
import xeofs
from defaults import globe
from timing import in_turns, report, start


def with_findings(data):
    return repr(data.mfaspca.eofs(progress=False).mfaspca)


def bench_in_memory(data, rounds):
    gappy = data.where(np.random.default_rng(1).random(data.shape) > 0.1)
    ours, theirs, with_gaps = in_turns(
        rounds,
        lambda: with_findings(data),
        lambda: xeofs.single.EOF(n_modes=10, use_coslat=True).fit(data, "time"),
        lambda: with_findings(gappy),
    )
    report(f"eofs and findings, {data[0].size:,} x {len(data)}", "xeofs's EOF", ours, theirs)
    report("the same with 10% gaps", "no gaps", with_gaps, ours, floor=True)


def waves(height, width, steps, freq):
    """Return 20 lazy waves of falling size, in white noise."""
    rng, orders = np.random.default_rng(0), np.arange(20)[:, None, None]
    y, x = np.meshgrid(np.linspace(0, 3, height), np.linspace(0, 6, width), indexing="ij")
    maps = (0.85**orders * np.cos(orders // 4 * x) * np.cos(orders % 4 * y)).astype("f4")
    series = dask.array.from_array(rng.standard_normal((steps, 20), "f4"), (73, -1))
    values = dask.array.tensordot(series, maps, 1)
    noise = dask.array.random.default_rng(0).standard_normal(values.shape, chunks=values.chunks)
    return globe(values + noise.astype("f4"), freq)


def bench_lazy(data, rounds):
    times = in_turns(rounds, lambda: with_findings(data), lambda: data.mean("time").compute())
    tracemalloc.start()
    with_findings(data)
    peak = f"peak {tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB of {data.nbytes / 1e6:,.0f}"
    tracemalloc.stop()
    work = f"eofs and findings, Zarr, {data[0].size:,} x {len(data):,}; {peak}"
    report(work, "its mean over time", *times, floor=True)


def main():
    quick = start(__doc__)
    bench_in_memory(
        waves(*((9, 18, 48) if quick else (90, 180, 480)), "MS").load(), 1 if quick else 3
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "field.zarr"
        field = waves(*((9, 18, 146) if quick else (180, 360, 3650)), "D")
        field.to_dataset(name="tas").to_zarr(path)
        bench_lazy(xr.open_zarr(path).tas, 1 if quick else 2)


if __name__ == "__main__":
    main()
