"""Measure the level and power of every test in the package, and how well each counts patterns.

Each region's curve is a sum of orthonormal functions with random coefficients. A pattern is
planted by replacing one column of coefficients, e, with (I - rho W)^-1 e, where W is the
row-standardised rook weights. Tests are at the 5% level.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import NamedTuple

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from threadpoolctl import threadpool_limits

import xr_mfaspca as xm

ALPHA = 0.05
T = np.linspace(0, 1, 25)
DRAWS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape) - np.exp(0.5),
    "heavy": lambda rng, shape: rng.standard_t(3, shape),
}


class Case(NamedTuple):
    map: str
    curves: str = "normal"
    spectrum: str = "flat"
    rho: float = 0.0
    k: int = 0  # planted patterns
    p: int = 8  # columns
    variances: str = "equal"


@cache
def regions(name):
    """Return the rook weights, and each region's rank from west to east, from 0 to 1."""
    if name == "France":
        gdf = xm.datasets.france()
    else:
        y, x = np.divmod(np.arange(100), 10)
        gdf = gpd.GeoDataFrame(geometry=shapely.box(x, y, x + 1, y + 1))
    data = xr.DataArray(np.zeros(len(gdf)), dims="region").mfaspca.attach(gdf)
    return data.mfaspca.weights("rook").sparse, gdf.centroid.x.rank(pct=True).to_numpy()


def simulate(case, rng):
    weights, east = regions(case.map)
    columns = DRAWS[case.curves](rng, (east.size, case.p))
    planted = {"flat": [0, 1, 2], "decaying": [0, 2, 4], "hidden": [1, 3, 5]}[case.spectrum][
        : case.k
    ]
    lag = weights.toarray() / weights.sum(axis=1)[:, None]
    columns[:, planted] = np.linalg.solve(np.eye(east.size) - case.rho * lag, columns[:, planted])
    if case.spectrum != "flat":
        columns *= 0.6 ** np.arange(case.p)
    if case.variances != "equal":  # a quarter of the regions have 3 times the standard deviation
        columns[(east if case.variances == "clustered" else rng.permutation(east)) > 0.75] *= 3
    functions = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, case.p + 1), T))
    return xr.DataArray(columns @ functions, {"t": T}, ("region", "t")), weights


def passes(pvalues):
    return float((pvalues <= ALPHA).mean())


def every_test(case, permutations, seed):
    """Return the share of rejections in one run. Signed tests look at the sign of rho."""
    rng = np.random.default_rng(seed)
    data, weights = simulate(case, rng)
    settings = {"weights": weights, "basis": None, "permutations": permutations, "rng": rng}
    fit = data.mfaspca.fit(**settings)
    sign, name = (-1, "negative") if case.rho < 0 else (1, "positive")
    own = fit.isel(mode=sign * fit["mode"].values > 0)
    first = fit.isel(mode=fit["mode"].values == sign)
    factors = fit.mfaspca.factors(permutations, rng=rng)
    moran, local = data.mfaspca.moran(**settings), data.mfaspca.local_moran(**settings)
    # The second variable is the first plus independent noise, so that they share the pattern.
    pair = xr.concat([data, data + simulate(case._replace(k=0), rng)[0]], "variable")
    cross = pair.mfaspca.moran(**settings).pvalue_bivariate[0, 1]
    omnibus = {"Omnibus": passes(fit.pvalue_omnibus.sel(sign=name))}
    if not case.rho:
        omnibus = {
            f"Omnibus {mark}": passes(p) for mark, p in zip("+−", fit.pvalue_omnibus, strict=True)
        }
    return omnibus | {
        "Comp.": float((own.pvalue_componentwise_holm <= ALPHA).any()),
        "Seq.": float((own.pvalue_sequential_holm <= ALPHA).any()),
        "Factor": float(factors.n_significant.sel(sign=name) > 0),
        "Mode": float((first.pvalue_moran <= ALPHA).any()),
        "PC": passes(data.mfaspca.fpca(n_modes=1, **settings).pvalue_moran),
        "Trace": passes(moran.pvalue_trace),
        "Point": passes(moran.pvalue),
        "Pair": passes(cross),
        "Band": passes(moran.pvalue_simultaneous.min()),
        "Local": passes(local.pvalue),
        "FDR": passes(local.pvalue_fdr.min()),
    }


def counting(case, permutations, seed):
    rng = np.random.default_rng(seed)
    data, weights = simulate(case, rng)
    fit = data.mfaspca.fit(weights, basis=None, permutations=permutations, rng=rng)
    beyond = fit.isel(mode=np.sign(case.rho) * fit["mode"].values > case.k)
    found = fit.mfaspca.factors(permutations, rng=rng).n_significant.values[int(case.rho < 0)]
    return {
        "Comp. over": float((beyond.pvalue_componentwise_holm <= ALPHA).any()),
        "Seq. over": float((beyond.pvalue_sequential_holm <= ALPHA).any()),
        "Factor over": float(found > case.k),
        "Factor exact": float(found == case.k),
    }


def studies():
    """Yield each study's title, measure, cases, and the fields that tell its cases apart."""
    level, power, counts = [], [], []
    for name in ("lattice", "France"):
        level += [
            Case(name, curves, spectrum) for curves in DRAWS for spectrum in ("flat", "decaying")
        ]
        level += [Case(name, variances=variances) for variances in ("scattered", "clustered")]
        kinds = [
            ("normal", "flat"),
            ("normal", "decaying"),
            ("normal", "hidden"),
            ("skewed", "flat"),
            ("heavy", "flat"),
        ]
        for sign in (1, -1):
            power += [Case(name, *kind, rho=0.5 * sign, k=1) for kind in kinds]
            sizes = (1, 2, 3) if (name, sign) == ("lattice", 1) else (1, 3)
            counts += [Case(name, *kind, rho=0.9 * sign, k=k) for kind in kinds[:2] for k in sizes]
            counts += [Case(name, *kind, rho=0.9 * sign, k=2) for kind in kinds[2:]]
    counts += [Case("lattice", rho=0.9, k=3, p=20), Case("lattice", rho=0.5, k=2, p=12)]
    yield "Level", every_test, level, ["map", "curves", "spectrum", "variances"]
    yield "Power", every_test, power, ["map", "rho", "curves", "spectrum"]
    yield "Counting", counting, counts, ["map", "rho", "curves", "spectrum", "k", "p"]


def start_worker():
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    warnings.simplefilter("ignore", xm.MfaspcaWarning)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--permutations", type=int, default=999)
    parser.add_argument(
        "--quick", action="store_true", help="2 runs of each case, to check that it works"
    )
    options = parser.parse_args()
    runs, permutations = (2, 19) if options.quick else (options.runs, options.permutations)
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=start_worker) as pool:
        for study, (title, measure, cases, fields) in enumerate(studies()):
            print(f"\n{title}: percent of {runs} runs ± Monte Carlo standard error\n")
            for index, case in enumerate(cases):
                seeds = [(study, index, run) for run in range(runs)]
                rates = 100 * pd.DataFrame(
                    pool.map(partial(measure, case, permutations), seeds, chunksize=25)
                )
                if not index:
                    header = [*fields, *rates.columns]
                    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
                cells = [f"{rates[test].mean():.1f}±{rates[test].sem():.1f}" for test in rates]
                print(
                    f"| {' | '.join([*(str(getattr(case, field)) for field in fields), *cells])} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
