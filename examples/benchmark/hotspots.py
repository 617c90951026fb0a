"""How the cost of `hotspots` grows: ten times the regions or points, and `region_weights`.

Times are CPU seconds, summed over several data sets, since close calls decide the number of draws.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import xarray as xr

import xr_mfaspca as xm


def outbreak(side, n_points, seed):
    """Noise, with a rise of 2 standard deviations in 25 cells for a tenth of the record."""
    values = np.random.default_rng(seed).standard_normal((side, side, n_points))
    values[2:7, 2:7, n_points // 2 : n_points // 2 + n_points // 10] += 2
    return xr.DataArray(values, dims=("y", "x", "t"))


def seconds(side, n_points, seeds):
    start = time.process_time()
    for seed in range(seeds):
        outbreak(side, n_points, seed).mfaspca.hotspots(rng=seed)
    return time.process_time() - start


def megabytes(data, **options):
    tracemalloc.start()
    data.mfaspca.hotspots(rng=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    side, n_points, seeds = (8, 10, 1) if parser.parse_args().quick else (32, 50, 3)
    warnings.simplefilter("ignore", xm.MfaspcaWarning)
    seconds(8, 10, 1)  # loads the package
    print("| Work | Cost | Beside | Ratio |\n|---|---|---|---|")
    base = seconds(side, n_points, seeds)
    for title, size in (
        ("10 times the regions", (round(side * 10**0.5), n_points)),
        ("10 times the points", (side, 10 * n_points)),
    ):
        cost = seconds(*size, seeds)
        print(f"| {title} | {cost:.1f} s | {base:.1f} s | {cost / base:.1f} |", flush=True)
    data = outbreak(side, n_points, 0)
    people = xr.DataArray(np.random.default_rng(1).lognormal(size=(side, side)), dims=("y", "x"))
    plain, weighted = megabytes(data), megabytes(data, region_weights=people)
    print(f"| region_weights | {weighted:.0f} MB | {plain:.0f} MB | {weighted / plain:.1f} |")


if __name__ == "__main__":
    main()
