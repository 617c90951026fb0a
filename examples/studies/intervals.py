"""The coverage of the intervals, the stability of modes, and the local tests that stop early."""

from functools import cache

import numpy as np
import xarray as xr

from studies.curves import ALPHA, Case, T, functions, regions, simulate


@cache
def true_moran(case):
    """Return the ratio of the expected numerator and denominator of the Moran curve."""
    weights = regions(case.map)[0].toarray()
    lag, n = weights / weights.sum(axis=1, keepdims=True), len(weights)
    parts = np.zeros((2, case.p))
    for column in range(case.p):
        root = np.linalg.inv(np.eye(n) - case.rho * (column in [0, 2, 4][: case.k]) * lag)
        root = (root - root.mean(axis=0)) * 0.6**column
        parts[:, column] = np.sum(root * (lag @ root)), np.sum(root**2)
    return np.divide(*(parts @ functions(case.p) ** 2))


def coverage(case, permutations, seed):
    data, weights = simulate(case, np.random.default_rng(seed))
    fit = data.mfaspca.fit(weights, permutations=0).mfaspca.uncertainty().sel(mode=1)
    truth = functions(1)[0] * np.sign(fit.eigenfunctions.values[0] @ functions(1)[0])
    moran, curve = data.mfaspca.moran(weights, permutations=0, interval=0.95), true_moran(case)
    twins = simulate(case._replace(spectrum="flat"), np.random.default_rng(seed))[0]
    mixed = twins.mfaspca.fit(weights, permutations=0).mfaspca.uncertainty().sel(mode=1)
    return {
        "Eigenfunction 1": float(
            ((fit.eigenfunctions_lower <= truth) & (truth <= fit.eigenfunctions_upper)).mean()
        ),
        "I(t)": float(((moran.moran_lower <= curve) & (curve <= moran.moran_upper)).mean()),
        "Stability, distinct": float(fit.stability),
        "Stability, equal": float(mixed.stability),
        "Marked, distinct": float(fit.stability < 0.95),
        "Marked, equal": float(mixed.stability < 0.95),
    }


def early_stopping(case, permutations, seed):
    rng, (weights, east) = np.random.default_rng(seed), regions(case.map)
    data = xr.DataArray(rng.standard_normal((east.size, 8)), {"t": T[:8]}, ("region", "t"))
    local = data.mfaspca.local_moran(weights, permutations="auto", rng=rng)
    return {
        "Any region passes": float((local.pvalue_fdr <= ALPHA).any()),
        "Regions with p ≤ 0.05": float((local.pvalue <= ALPHA).mean()),
    }


def studies():
    maps = ("lattice", "France", "20 x 20")
    cases = [
        Case(name, "normal", "decaying", rho, 2, 6)
        for name in maps
        for rho in (0.5, 0.7, 0.9, 0.98)
    ]
    yield "Intervals", coverage, cases, ["map", "rho"]
    cases = [Case(name) for name in ("lattice", "France", "55 x 55")]
    yield "Early stopping", early_stopping, cases, ["map"]
