"""Sign flips, the warning about unequal variances, and the `auto` basis. All with the defaults."""

import numpy as np

from studies.curves import ALPHA, Case, passes, simulate, warned

MAPS = ("lattice", "France")


def _rejections(case, permutations, seed, null):
    rng = np.random.default_rng(seed)
    data, weights = simulate(case, rng)
    settings = {"permutations": permutations, "rng": rng, "null": null}
    fit, fit_warns = warned("Unequal", data.mfaspca.fit, weights, **settings)
    moran, moran_warns = warned("Unequal", data.mfaspca.moran, weights, **settings)
    signs = [int(case.rho < 0)] if case.rho else [0, 1]
    found = {}
    for name, passed in (("Omnibus", fit.pvalue_omnibus <= ALPHA), ("Factor", fit.n_patterns > 0)):
        found |= {name + ("" if case.rho else f" {'+−'[at]}"): float(passed[at]) for at in signs}
    found |= {"Trace": passes(moran.pvalue_trace), "Band": passes(moran.pvalue_simultaneous.min())}
    return found, fit_warns, moran_warns


def level(case, permutations, seed):
    found, fit_warns, moran_warns = _rejections(case, permutations, seed, "permutation")
    rates = {f"Permuted {sign}": found[f"Omnibus {sign}"] for sign in "+−"}
    rates |= {f"Unwarned {sign}": found[f"Omnibus {sign}"] * (not fit_warns) for sign in "+−"}
    rates["Unwarned Moran"] = max(found["Trace"], found["Band"]) * (not moran_warns)
    return rates | _rejections(case, permutations, seed, "signs")[0]


def power(case, permutations, seed):
    found, fit_warns, moran_warns = _rejections(case, permutations, seed, "permutation")
    flipped = _rejections(case, permutations, seed, "signs")[0]
    rates = {"Fit warns": float(fit_warns), "Moran warns": float(moran_warns)}
    for name, rate in found.items():
        rates |= {name: rate, f"{name}, signs": flipped[name]}
    return rates


def smoothing(case, permutations, seed):
    data, weights = simulate(case, np.random.default_rng(seed))
    rates = {}
    for basis in ("auto", None):
        fit = data.mfaspca.fit(weights, basis=basis, permutations=permutations, rng=sum(seed))
        rates |= {
            f"Omnibus +, {basis}": passes(fit.pvalue_omnibus[0]),
            f"Factor +, {basis}": float(fit.n_patterns[0] > 0),
        }
    return rates


def studies():
    kinds = [
        ("flat", "equal"),
        ("flat", "clustered"),
        ("decaying", "clustered"),
        ("flat", "Poisson"),
    ]
    cases = [
        Case(name, "normal", spectrum, variances=kind) for name in MAPS for spectrum, kind in kinds
    ]
    yield "Signs: level", level, cases, ["map", "spectrum", "variances"]
    kinds = [("flat", 0.5), ("decaying", 0.5), ("decaying", -0.5), ("decaying", 0.9)]
    cases = [Case(name, "normal", spectrum, rho, 1) for name in MAPS for spectrum, rho in kinds]
    yield "Signs: power", power, cases, ["map", "spectrum", "rho"]
    cases = [
        Case(name, "normal", "decaying", rho, 1, noise=noise)
        for name in MAPS
        for rho in (0, 0.5)
        for noise in (0.5, 3)
    ]
    yield "The auto basis", smoothing, cases, ["map", "rho", "noise"]
