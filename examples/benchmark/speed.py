"""Time xr-mfaspca beside plain NumPy, bare BLAS and its peers. Run it with `make bench`.

Each figure is the best of five runs (one, for esda), and each ratio compares runs made back to back.
"""

import argparse
import os
import platform
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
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
from threadpoolctl import threadpool_info, threadpool_limits

import xr_mfaspca as xm

RNG = np.random.default_rng(0)


def best_time(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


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


def plain_loop(coefficients, weights, permutations):
    for _ in range(permutations):
        permuted = coefficients[RNG.permutation(len(coefficients))]
        np.linalg.eigvalsh(permuted.T @ (weights @ permuted))


def floor_time(count, rank, permutations):
    """Time one matrix product and one `eigvalsh` per permutation, spread over all cores.

    The operands are ready-made: drawing the permutation, moving the rows and multiplying by the
    weights all count as free.
    """
    batch = max(1, 2**17 // (count * rank))
    rounds = max(1, permutations // (batch * CPU_COUNT))
    operands = RNG.standard_normal((CPU_COUNT, 2, batch, count, rank))

    def work(pair):
        for _ in range(rounds):
            np.linalg.eigvalsh(pair[0].transpose(0, 2, 1) @ pair[1])

    with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as pool:
        seconds = best_time(lambda: list(pool.map(work, operands)))
    return seconds * permutations / (rounds * batch * CPU_COUNT)


def bench_test(height, width, size, permutations):
    data, spec = grid(height, width, t=size), xm.weights.Lattice(queen=True)
    result = data.mfaspca.fit(spec, basis=None, permutations=9)
    ours = best_time(lambda: result.mfaspca.test(permutations, rng=0))

    coefficients = result.coefficients.values.reshape(-1, size)
    weights = result.mfaspca.weights().sparse
    sample = max(1, min(permutations, int(2e8 / coefficients.size)))  # the loop's cost is linear
    loop = np.inf
    for threads in {1, CPU_COUNT}:
        with threadpool_limits(threads):
            seconds = best_time(lambda: plain_loop(coefficients, weights, sample))
        loop = min(loop, seconds * permutations / sample)
    count = height * width
    floor = floor_time(count, min(size, count - 1), permutations)
    work = f"test, {count:,} x {size}, {permutations:,} permutations"
    report(work, "plain NumPy loop", ours, loop)
    print(
        f"| {work} | BLAS and LAPACK floor | {ours:.3f} | {floor:.3f} | takes {ours / floor:.2f}x |"
    )


def bench_moran(variables, points):
    data = xm.simulate.multivariate(
        squares(10, 10), rho=0.5, n_variables=variables, n_points=points, rng=0
    )
    ours = best_time(lambda: data.mfaspca.moran(rng=0))
    weights = data.mfaspca.weights().to_W()
    columns = data.values.reshape(100, -1).T
    peer = best_time(
        lambda: [esda.Moran(column, weights, permutations=999) for column in columns], 1
    )
    report(f"moran, 100 x {variables} x {points}, 999 permutations", "esda.Moran", ours, peer)


def bench_fit(height, width):
    noise = grid(height, width, variable=3, t=120)
    for name, data in {"random walks": noise.cumsum("t"), "white noise": noise}.items():
        ours = best_time(lambda data=data: data.mfaspca.fit(permutations=0))
        peer = best_time(lambda data=data: xeofs.single.EOF().fit(data, dim="t"))
        report(
            f"fit, {height * width:,} x 3 x 120 {name}, no tests", "xeofs EOF, 2 modes", ours, peer
        )


def bench_rook(height, width):
    gdf = squares(height, width)
    data = xr.DataArray(np.zeros((len(gdf), 2)), dims=("region", "t")).mfaspca.attach(gdf)
    ours = best_time(lambda: data.mfaspca.weights("rook"))
    peer = best_time(lambda: Graph.build_contiguity(gdf, rook=True))
    report(f"rook weights, {len(gdf):,} polygons", "libpysal.graph", ours, peer)


def bench_default_fit():
    data = xm.simulate.multivariate(squares(10, 10).iloc[:94], rho=0.7, rng=0)
    print(
        "\nA default fit of 94 x 10 x 101 with 999 permutations: "
        f"{best_time(data.mfaspca.fit):.2f} s"
    )


def report(work, peer_name, ours, peer):
    print(
        f"| {work} | {peer_name} | {ours:.3f} | {peer:.3f} | {peer / ours:.2f}x faster |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--tests-only", action="store_true", help="time only the permutation tests")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    print(
        hardware(), *(f"{key}={value}" for key, value in os.environ.items() if "BLAS_CORE" in key)
    )
    print("\n| Work | Beside | Ours (s) | Theirs (s) | Ratio |\n|---|---|---|---|---|")
    sizes = [(4, 4, 41, 9999), (10, 10, 93, 999), (56, 56, 60, 999), (250, 400, 40, 999)]
    for size in [(4, 4, 41, 99)] if options.quick else sizes:
        bench_test(*size)
    if options.tests_only:
        return
    bench_moran(*((2, 5) if options.quick else (10, 101)))
    bench_fit(*((10, 10) if options.quick else (100, 200)))
    bench_rook(*((10, 10) if options.quick else (250, 400)))
    bench_default_fit()


if __name__ == "__main__":
    main()
