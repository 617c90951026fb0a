"""Time xr-mfaspca beside plain NumPy, bare BLAS and its peers. Run it with `make bench`."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import esda
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
import xeofs
from dask.system import CPU_COUNT
from libpysal.graph import Graph
from multispaeti import MultispatiPCA
from threadpoolctl import ThreadpoolController
from timing import in_turns, report, start

import xr_mfaspca as xm

RNG = np.random.default_rng(0)
BLAS = ThreadpoolController().select(user_api="blas")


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


def bench_peer(height, width, size):
    data = grid(height, width, t=size)
    columns, weights = data.values.reshape(-1, size), data.mfaspca.weights().sparse
    times = in_turns(
        9,
        lambda: data.mfaspca.fit(basis=None, n_modes=(10, 0), permutations=0),
        lambda: MultispatiPCA(10, connectivity=weights).fit_transform(columns),
    )
    report(f"fit, {len(columns):,} x {size}, 10 modes, no tests", "multispaeti", *times, floor=True)


def bench_distances(count):
    lon, lat = RNG.uniform(-124, -68, count), RNG.uniform(26, 49, count)
    places = {"lon": ("region", lon), "lat": ("region", lat), "t": range(40)}
    data = xr.DataArray(RNG.standard_normal((count, 40)).cumsum(axis=1), places, ("region", "t"))
    first, second = np.triu_indices(count, 1)
    *ours, theirs = in_turns(
        3,
        *(partial(data.mfaspca.fit, name, permutations=99) for name in ("radial", "power")),
        lambda: pyproj.Geod(ellps="WGS84").inv(lon[first], lat[first], lon[second], lat[second]),
    )
    for name, times in zip(("radial", "power"), ours, strict=True):
        work = f"fit, {name} weights, {count:,} points, 99 permutations"
        report(work, "pyproj, all distances", times, theirs, floor=True)


def bench_local(side, fixed):
    data = grid(side, side, t=8)
    data[: side // 5, : side // 5] += 1.5
    works = [
        partial(data.mfaspca.local_moran, permutations=count, rng=0) for count in ("auto", fixed)
    ]
    found = []
    times = in_turns(
        1, *(lambda work=work: found.append(work().pvalue_fdr <= 0.05) for work in works)
    )
    shared = f"finds {int((found[0] & found[1]).sum())} of its {int(found[1].sum())}"
    report(f"local_moran, {side**2:,} regions, auto", f"{fixed:,} permutations; {shared}", *times)


def bench_table(regions):
    index = pd.MultiIndex.from_product(
        [[f"R{code:06}" for code in range(regions)], range(1920, 2020)], names=["region", "year"]
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        pd.DataFrame({"value": RNG.standard_normal(len(index)).round(4)}, index).to_csv(path)
        times = in_turns(
            5,
            lambda: xm.read_table(path),
            lambda: pd.read_csv(path).pivot(index="region", columns="year"),
        )
    report(f"read_table, {len(index):,} rows", "read_csv and pivot", *times, floor=True)


def bench_findings(name, side):
    """Neither has a peer, so they stand beside the fit that they start from."""
    data = grid(side, side, t=20) + np.sin(xr.DataArray(np.linspace(0, 9, side), dims="x"))
    fit = partial(data.mfaspca.fit, n_modes=(5, 0), permutations=0)
    times = in_turns(1, getattr(fit().mfaspca, name), fit)
    report(f"{name}, {side**2:,} cells", "the fit", *times, floor=True)


def bench_default_fit():
    data = xm.simulate.multivariate(squares(10, 10).iloc[:94], rho=0.7, rng=0)
    seconds = np.median(in_turns(5, data.mfaspca.fit))
    print(f"\nA default fit of 94 x 10 x 101 with 999 permutations: {seconds:.2f} s")


def main():
    quick = start(__doc__)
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
    bench_peer(*((10, 10, 30) if quick else (250, 400, 100)))
    bench_distances(50 if quick else 3100)
    bench_local(*((10, 99) if quick else (55, 200_000)))
    for regions in [10] if quick else [1000, 10_000]:
        bench_table(regions)
    bench_findings("zones", 10 if quick else 317)
    bench_findings("uncertainty", 10 if quick else 1000)
    bench_default_fit()


if __name__ == "__main__":
    main()
