"""The level and power of the permutation tests, and how well each counts patterns."""

import numpy as np
import xarray as xr

from studies.curves import ALPHA, DRAWS, Case, passes, simulate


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
