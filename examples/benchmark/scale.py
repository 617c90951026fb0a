"""Measure how time and peak memory grow. Each case runs in a fresh process. Linux or macOS."""

import argparse
import json
import resource
import subprocess
import sys
import time


def lazy_grid(height, width, steps):
    """A global grid whose chunks are made on demand, a few time steps each, as files have them."""
    import dask.array
    import numpy as np
    import xarray as xr

    chunks = (max(1, 1_000_000 // (height * width)), height, width)
    values = dask.array.random.default_rng(0).standard_normal((steps, height, width), chunks=chunks)
    coords = {
        "time": np.arange(steps),
        "lat": np.linspace(-89, 89, height),
        "lon": np.linspace(0, 360, width, endpoint=False),
    }
    return xr.DataArray(values, coords, name="field")


def run_case(height, width, steps, permutations, auto):
    import xr_mfaspca as xm

    basis = "auto" if auto else xm.basis.BSpline(n_basis=20)
    lazy_grid(4, 4, 30).mfaspca.fit(basis=basis, permutations=9)  # loads the libraries
    data = lazy_grid(height, width, steps)
    start = time.perf_counter()
    data.mfaspca.fit(basis=basis, permutations=permutations, rng=0)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measure(*case, auto=False):
    command = [sys.executable, __file__, "--case", *map(str, [*case, int(auto)])]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def import_time(module):
    code = (
        f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - "
        "start)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny pair, to check that it runs")
    parser.add_argument("--case", nargs=5, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        return print(json.dumps(run_case(*options.case)))

    pairs = {
        "regions": [(250, 400, 120, 99), (1000, 1000, 120, 99)],
        "points": [(250, 400, 120, 99), (250, 400, 1200, 99)],
        "points, default basis": [(250, 400, 1200, 0), (250, 400, 12_000, 0)],
        "permutations": [(50, 50, 120, 9_999), (50, 50, 120, 99_999)],
    }
    if options.quick:
        pairs = {"regions": [(5, 4, 30, 9), (10, 20, 30, 9)]}
    print(
        "\n| Ten times the | Cells x points, permutations | Time (s) | Ratio | Peak memory (MB) "
        "| Ratio |"
    )
    print("|---|---|---|---|---|---|")
    for name, cases in pairs.items():
        (short, small), (long, large) = (measure(*case, auto="default" in name) for case in cases)
        sizes = " to ".join(f"{h * w:,} x {steps:,}, {count:,}" for h, w, steps, count in cases)
        print(
            f"| {name} | {sizes} | {short:.1f} to {long:.1f} | {long / short:.1f} | {small:.0f} "
            f"to {large:.0f} | {large / small:.2f} |",
            flush=True,
        )
    if not options.quick:
        seconds, peak = measure(500, 1000, 10_000, 0, auto=True)
        print(f"\n40 GB (500,000 x 10,000), default basis: {seconds:.0f} s, {peak:.0f} MB at most")
    print(
        f"\nimport xarray: {import_time('xarray'):.3f} s; import xr_mfaspca: "
        f"{import_time('xr_mfaspca'):.3f} s"
    )


if __name__ == "__main__":
    main()
