"""What the benchmarks share.

The contenders take turns for several rounds, so that a machine whose speed drifts is fair to all.
Times are medians, and a ratio is the median of the rounds' ratios, with their range.
"""

import argparse
import itertools
import platform
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info

import xr_mfaspca as xm


def in_turns(rounds, *works):
    """Return the seconds that each work took in each round."""
    times = np.empty((len(works), rounds))
    for turn, (index, work) in itertools.product(range(rounds), enumerate(works)):
        start = time.perf_counter()
        work()
        times[index, turn] = time.perf_counter() - start
    return times


def report(work, beside, ours, theirs, *, floor=False):
    ratios = ours / theirs if floor else theirs / ours
    ratio = f"{np.median(ratios):.2f}x {'as long' if floor else 'faster'}"
    times = f"{np.median(ours):.3f} | {np.median(theirs):.3f}"
    print(
        f"| {work} | {beside} | {times} | {ratio} | {ratios.min():.2f} to {ratios.max():.2f} |",
        flush=True,
    )


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    cpu = names[0].split(":")[1].strip() if names else platform.processor()
    blas = {
        f"{lib['internal_api']} ({lib.get('architecture')})"
        for lib in threadpool_info()
        if lib["user_api"] == "blas"
    }
    packages = ["numpy", "scipy", "dask", "esda", "xeofs", "multispaeti", "libpysal"]
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"{cpu}, {CPU_COUNT} cores; Python {platform.python_version()}; {', '.join(blas)}; "
        f"{versions}"
    )


def start(description):
    """Print the head of the table, and return whether the sizes are to be tiny."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", module="xeofs|zarr")
    warnings.simplefilter("ignore", xm.MfaspcaWarning)
    print(hardware())
    print("\n| Work | Beside | Ours (s) | Theirs (s) | Ratio | Range |\n|---|---|---|---|---|---|")
    return quick
