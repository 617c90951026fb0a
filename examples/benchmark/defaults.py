"""Time default calls beside release 068d347, which is taken from git history.

Each call runs once in a fresh process, after a small one that loads the libraries. The two must
give the same p-values. Run it with `make bench`; it writes 1 GB.
"""

import argparse
import hashlib
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

ROOT, RELEASE = Path(__file__).parents[2], "068d347"


def globe(values, step="MS"):
    steps, height, width = values.shape
    coords = {
        "time": pd.date_range("1980", periods=steps, freq=step),
        "lat": (np.arange(height) + 0.5) * 180 / height - 90,
        "lon": np.arange(width) * 360 / width,
    }
    return xr.DataArray(values, coords, name="field")


def monthly(shape, _, reach=0):
    """Return 200 shared components of falling size in white noise, on maps smoothed by `reach`."""
    rng, sizes = np.random.default_rng(0), np.arange(1, 201) ** -0.5
    maps = gaussian_filter(rng.standard_normal((200, *shape[1:])), (0, reach, reach), mode="wrap")
    values = np.tensordot(rng.standard_normal((shape[0], 200)) * sizes, maps / maps.std(), 1)
    return globe(values + 0.5 * rng.standard_normal(shape))


def noise(shape, _):
    return globe(np.random.default_rng(0).standard_normal(shape))


def zarr(shape, folder):
    path = Path(folder) / f"{shape[1]}.zarr"
    if not path.exists():
        rng = dask.array.random.default_rng(0)
        values = rng.standard_normal(shape, chunks=(73, *shape[1:]), dtype="float32")
        globe(values, "D").to_zarr(path)
    return xr.open_zarr(path)["field"]


def default(name, **options):
    return lambda data: getattr(data.mfaspca, name)(rng=0, progress=False, **options)


def mean(data):
    return data.mean("time").compute().to_dataset()


def eofs(data):
    import xeofs

    return xeofs.single.EOF(n_modes=10).fit(data, dim="time").singular_values().to_dataset()


GRID, SMALL = (480, 90, 180), (146, 10, 12)
SMOOTH, UNTESTED = partial(monthly, reach=4), default("fit", permutations=0)
ROWS = {  # the data, their shape, the call, and any yardsticks besides the release
    "correlogram": (monthly, GRID, default("correlogram"), {}),
    "correlogram, smooth maps": (SMOOTH, GRID, default("correlogram"), {}),
    "local_moran": (monthly, GRID, default("local_moran"), {}),
    "moran": (monthly, GRID, default("moran"), {}),
    "fit": (SMOOTH, GRID, default("fit"), {}),
    "correlogram of noise": (noise, (120, 20, 40), default("correlogram"), {}),
    "fit without tests, Zarr": (zarr, (3650, 180, 360), UNTESTED, {"one mean": mean}),
    "fit without tests": (SMOOTH, GRID, UNTESTED, {"xeofs, 10 EOFs": eofs}),
}


def measure(row, yardstick, folder, quick):
    """Time one call in this process, with whichever xr_mfaspca is on its path."""
    import xr_mfaspca  # noqa: F401

    warnings.simplefilter("ignore")
    make, shape, call, yardsticks = ROWS[row]
    call, data = yardsticks.get(yardstick, call), make(SMALL if quick else shape, folder)
    if not quick:
        call(make(SMALL, folder))
    start = np.array([time.perf_counter(), time.process_time()])
    result = call(data)
    seconds, cpu = [time.perf_counter(), time.process_time()] - start
    pvalues = [result[name].values.tobytes() for name in sorted(result) if "pvalue" in name]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "size": f"{data[0].size:,} x {len(data):,}",
        "seconds": seconds,
        "cpu": cpu,
        "memory": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "pvalues": hashlib.sha256(b"".join(pvalues)).hexdigest() if pvalues else None,
    }


def in_new_process(source, *request):
    command = [sys.executable, __file__, "--measure", json.dumps(request)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def unpack_release(folder):
    archive = subprocess.run(
        ["git", "archive", RELEASE, "xr_mfaspca"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        sys.exit(f"Release {RELEASE} is not in git history. Run: git fetch --unshallow")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def report(row, beside, ours, theirs):
    same = "same" if ours["pvalues"] == theirs["pvalues"] else "DIFFERENT"
    cells = [
        f"{row}, {ours['size']}",
        beside,
        *(f"{ours[key]:.2f} and {theirs[key]:.2f}" for key in ("seconds", "cpu")),
        *(f"{theirs[key] / ours[key]:.2f}x" for key in ("seconds", "cpu")),
        f"{ours['memory']:,.0f} and {theirs['memory']:,.0f}",
        same if theirs["pvalues"] else "",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, help="rows to run")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(*json.loads(options.measure))))
        return
    print(
        "| Work | Beside | Time (s) | CPU time (s) | Faster | Faster in CPU time | "
        f"Peak memory (MB) | P-values |\n|{'---|' * 8}"
    )
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(folder)
        for row in options.only:
            ours = in_new_process(ROOT, row, None, folder, options.quick)
            for beside in (RELEASE, *ROWS[row][3]):
                source = folder if beside == RELEASE else ROOT
                report(
                    row, beside, ours, in_new_process(source, row, beside, folder, options.quick)
                )


if __name__ == "__main__":
    main()
