"""Time xr-mfaspca beside plain NumPy, bare BLAS and its peers. Run it with `make bench`.

The contenders take turns for several rounds, so that a machine whose speed drifts is fair to all.
Times are medians, and a ratio is the median of the rounds' ratios, with their range.
"""

import argparse
import itertools
import platform
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

import esda
import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
import xeofs
from dask.system import CPU_COUNT
from libpysal.graph import Graph
from threadpoolctl import ThreadpoolController, threadpool_info

import xr_mfaspca as xm

RNG = np.random.default_rng(0)
BLAS = ThreadpoolController().select(user_api="blas")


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
    packages = ["numpy", "scipy", "dask", "esda", "xeofs", "libpysal"]
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"{cpu}, {CPU_COUNT} cores; Python {platform.python_version()}; {', '.join(blas)}; "
        f"{versions}"
    )


def grid(height, width, **sizes):
    values = RNG.standard_normal((height, width, *sizes.values()))
    return xr.DataArray(
        values,
        dims=("y", "x", *sizes),
        coords={
            dim: range(size) for dim, size in zip(("y", "x", *sizes), values.shape, strict=True)
        },
    )


def squares(height, width):
    y, x = np.divmod(np.arange(height * width), width)
    return gpd.GeoDataFrame(geometry=shapely.box(x, y, x + 1, y + 1))


def plain_loop(coefficients, weights, permutations, threads):
    with BLAS.limit(limits=threads):
        for _ in range(permutations):
            permuted = coefficients[RNG.permutation(len(coefficients))]
            np.linalg.eigvalsh(permuted.T @ (weights @ permuted))


def floor(count, rank, permutations):
    """Return a work of one matrix product and one `eigvalsh` per permutation, on all cores.

    The operands are ready-made: drawing the permutation, moving the rows and multiplying by the
    weights all count as free.
    """
    batch = max(1, min(2**17 // (count * rank), permutations // CPU_COUNT))
    operands = RNG.standard_normal((CPU_COUNT, 2, batch, count, rank))

    def share(pair):
        for left in range(permutations // CPU_COUNT, 0, -batch):
            np.linalg.eigvalsh(pair[0, :left].transpose(0, 2, 1) @ pair[1, :left])

    def work():
        with BLAS.limit(limits=1), ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(share, operands))

    return work


def bench_test(height, width, size, permutations, rounds):
    data, count = grid(height, width, t=size), height * width
    result = data.mfaspca.fit(xm.weights.Lattice(queen=True), basis=None, permutations=9)
    coefficients = result.coefficients.values.reshape(count, size)
    weights = result.mfaspca.weights().sparse
    sample = min(permutations, int(2e8 / coefficients.size))  # the loop's cost is linear
    ours, bare, *loops = in_turns(
        rounds,
        lambda: result.mfaspca.test(permutations, rng=0),
        floor(count, min(size, count - 1), permutations),
        *(
            partial(plain_loop, coefficients, weights, sample, threads)
            for threads in {1, CPU_COUNT}
        ),
    )
    work = f"test, {count:,} x {size}, {permutations:,} permutations"
    report(work, "plain NumPy loop", ours, min(loops, key=np.median) * permutations / sample)
    report(work, "BLAS and LAPACK floor", ours, bare, floor=True)


def bench_moran(variables, points):
    data = xm.simulate.multivariate(
        squares(10, 10), rho=0.5, n_variables=variables, n_points=points, rng=0
    )
    weights, columns = data.mfaspca.weights().to_W(), data.values.reshape(100, -1).T
    times = in_turns(
        5,
        data.mfaspca.moran,
        lambda: [esda.Moran(column, weights, permutations=999) for column in columns],
    )
    report(f"moran, 100 x {variables} x {points}, 999 permutations", "esda.Moran", *times)


def bench_fit(height, width):
    data = grid(height, width, variable=3, t=120).cumsum("t")
    times = in_turns(
        9, lambda: data.mfaspca.fit(permutations=0), lambda: xeofs.single.EOF().fit(data, dim="t")
    )
    report(f"fit, {height * width:,} x 3 x 120, no tests", "xeofs EOF, 2 modes", *times)


def bench_rook(height, width):
    gdf = squares(height, width)
    data = xr.DataArray(np.zeros((len(gdf), 2)), dims=("region", "t")).mfaspca.attach(gdf)
    times = in_turns(
        5, lambda: data.mfaspca.weights("rook"), lambda: Graph.build_contiguity(gdf, rook=True)
    )
    report(f"rook weights, {len(gdf):,} polygons", "libpysal.graph", *times)


def bench_default_fit():
    data = xm.simulate.multivariate(squares(10, 10).iloc[:94], rho=0.7, rng=0)
    seconds = np.median(in_turns(5, data.mfaspca.fit))
    print(f"\nA default fit of 94 x 10 x 101 with 999 permutations: {seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", module="xeofs")
    print(hardware())
    print("\n| Work | Beside | Ours (s) | Theirs (s) | Ratio | Range |\n|---|---|---|---|---|---|")
    sizes = [
        (4, 4, 41, 9999, 21),
        (10, 10, 93, 999, 21),
        (56, 56, 60, 999, 15),
        (250, 400, 40, 999, 5),
    ]
    for size in [(4, 4, 41, 99, 1)] if quick else sizes:
        bench_test(*size)
    bench_moran(*((2, 5) if quick else (10, 101)))
    bench_fit(*((10, 10) if quick else (100, 200)))
    bench_rook(*((10, 10) if quick else (250, 400)))
    bench_default_fit()


if __name__ == "__main__":
    main()
