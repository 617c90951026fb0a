"""The true level of the Gaussian null: the share of permutations beyond its 5% cut."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import xr_mfaspca as xm
from studies.curves import ALPHA, DRAWS, passes, warned


class Case(NamedTuple):
    regions: int
    weights: str
    p: int
    curves: str = "normal"
    spectrum: str = "flat"


def _data(case, rng):
    side = round(case.regions**0.5)
    values = DRAWS.get(case.curves, DRAWS["normal"])(rng, (side, side, case.p))
    if case.curves.startswith("scales"):
        values *= rng.lognormal(0, float(case.curves.split()[1]), (side, side, 1))
    values *= (0.85 if case.spectrum == "decaying" else 1) ** np.arange(case.p)
    data = xr.DataArray(values, dims=("y", "x", "t"))
    if case.weights in ("rook", "queen"):
        return data, case.weights
    places = {name: ("region", rng.uniform(1e3, 1e3 + side, side**2)) for name in "xy"}
    data = xr.DataArray(values.reshape(-1, case.p), places, ("region", "t"))
    return data, "knn" if case.weights == "knn" else xm.weights.Radial(
        radius=float(case.weights.split()[1])
    )


def _levels(gaussian, permuted):
    return 100 * np.mean(permuted > np.quantile(gaussian, 1 - ALPHA, axis=0), axis=0)


def true_levels(case, draws, seed):
    rng = np.random.default_rng(seed)
    data, weights = _data(case, rng)
    fit = data.mfaspca.fit(weights, basis=None, permutations=0, islands="nearest")
    gaussian, warns = warned(
        "may be off", fit.mfaspca.test, draws, null="gaussian", keep_null=True, rng=rng
    )
    permuted = fit.mfaspca.test(draws, keep_null=True, rng=rng)
    omnibus = _levels(gaussian.null_omnibus.values, permuted.null_omnibus.values)
    top = _levels(
        *(each.null_componentwise.sel(mode=[1, -1]).values for each in (gaussian, permuted))
    )
    names = ["Omnibus +", "Omnibus −", "Mode 1", "Mode −1"]
    return {"Warns": "yes" if warns else "no"} | {
        name: f"{rate:.1f}" for name, rate in zip(names, [*omnibus, *top], strict=True)
    }


CASES = [
    *(Case(2500, weights, p) for weights in ("rook", "queen", "knn") for p in (8, 20, 60)),
    *(
        Case(2500, "queen", p, curves)
        for curves in ("skewed", "heavy", "scales 0.2", "scales 0.4", "scales 0.8")
        for p in (8, 40)
    ),
    *(
        Case(2500, "queen", 40, curves, "decaying")
        for curves in ("normal", "skewed", "heavy", "scales 0.4", "scales 0.8")
    ),
    *(Case(count, "knn", p) for count, p in ((144, 8), (400, 8), (400, 20), (900, 50))),
    *(Case(1600, f"radius {radius}", p) for radius in (3, 6, 15) for p in (8, 30)),
    Case(10_000, "rook", 40, "scales 0.4"),
    Case(10_000, "queen", 20, "skewed"),
]


def rejections(case, permutations, seed):
    """The factor and Moran tests keep no draws, so their level comes from fresh data each run."""
    rng = np.random.default_rng(seed)
    data, weights = _data(case, rng)
    settings = {"permutations": permutations, "null": "gaussian", "rng": rng}
    fit = data.mfaspca.fit(weights, basis=None, permutations=0)
    factors, fit_warns = warned("may be off", fit.mfaspca.factors, **settings)
    moran, moran_warns = warned("may be off", data.mfaspca.moran, weights, **settings)
    return {
        "Factors warns": float(fit_warns),
        "Factor +": float(factors.n_significant[0] > 0),
        "Factor −": float(factors.n_significant[1] > 0),
        "Moran warns": float(moran_warns),
        "Trace": passes(moran.pvalue_trace),
        "Point": passes(moran.pvalue),
        "Band": passes(moran.pvalue_simultaneous.min()),
    }


def studies():
    cases = [Case(900, "queen", 12, curves) for curves in ("normal", "skewed", "scales 0.4")]
    cases += [Case(400, "knn", 8), Case(2500, "rook", 20, "heavy", "decaying")]
    yield "Gaussian runs", rejections, cases, ["regions", "weights", "p", "curves"]
