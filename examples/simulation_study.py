"""Repeat the simulation studies of the paper and its supplement."""

import argparse
import itertools

import numpy as np
import pandas as pd

import xr_mfaspca as xm

# Per regime: the weights, and the paper's number of modes and its target share.
REGIMES = {1: (xm.weights.Radial(radius=120), 5, 0.9), -1: ("shared_boundary", 6, 0.7)}
METHODS = {
    "mfasPCA, FPCA": lambda data, **kw: data.mfaspca.fit(basis="fpca", **kw),
    "mfasPCA, PACE, centred": lambda data, **kw: data.mfaspca.fit(basis="pace", **kw),
    "mfasPCA, PACE, as published": lambda data, **kw: data.mfaspca.fit(
        basis="pace", center="published", **kw
    ),
    "STPCA": lambda data, **kw: data.mfaspca.stpca(**kw),
}


def share(result, sign, count):
    """Return the percentage that the first `count` modes hold within their sign."""
    ranks = sign * result["mode"]
    return 100 * float(result.pve.where((ranks > 0) & (ranks <= count)).sum())


def tests(result, sign):
    def passing(test, wanted):
        return int(((result[f"pvalue_{test}_holm"] <= 0.05) & (wanted * result["mode"] > 0)).sum())

    positive, negative = result.pvalue_omnibus.values
    return {
        "Omnibus p +": positive,
        "Omnibus p −": negative,
        "Componentwise, signal's sign": passing("componentwise", sign),
        "Sequential +": passing("sequential", 1),
        "Sequential −": passing("sequential", -1),
    }


def multivariate_study(runs, strengths, rng):
    france, records = xm.datasets.france(), []
    for sign, (spec, count, target) in REGIMES.items():
        template = xm.simulate.multivariate(france, rho=0, on="code", n_variables=1, rng=0)
        weights = template.mfaspca.weights(spec)
        for strength, _ in itertools.product(strengths, range(runs)):
            data = xm.simulate.multivariate(template, rho=sign * strength, weights=weights, rng=rng)
            for method, fit in METHODS.items():
                result = fit(data, weights=weights, permutations=999 * (strength == 0.7), rng=rng)
                needed = result.mfaspca.select((target, 0) if sign > 0 else (0, target))
                record = {
                    "rho": sign * strength,
                    "method": method,
                    "cpve": share(result, sign, count),
                    "K": needed.sizes["mode"],
                }
                records.append(record | (tests(result, sign) if strength == 0.7 else {}))
    return pd.DataFrame(records)


def univariate_study(runs, strengths, sites, rng):
    records = []
    for model, rho, _ in itertools.product((1, 2, 3), strengths, range(runs)):
        data = xm.simulate.univariate(
            xm.simulate.random_sites(sites, rng=rng), model=model, rho=rho, rng=rng
        )
        for method, fit in {"fasPCA": data.mfaspca.fit, "FPCA": data.mfaspca.fpca}.items():
            result = fit(basis="bspline", permutations=0)
            records.append(
                {"method": f"Model {model}, {method}", "rho": rho, "cpve": share(result, 1, 4)}
            )
    return pd.DataFrame(records)


def show(title, table):
    table = table.reset_index().astype(str)
    print(f"\n{title}\n\n| {' | '.join(map(str, table.columns))} |\n|{'---|' * table.shape[1]}")
    for row in table.itertuples(index=False):
        print(f"| {' | '.join(row)} |")


def mean_and_sd(records, column, rows, columns):
    cells = records.groupby([rows, columns], sort=False)[column]
    cells = cells.agg(lambda values: f"{values.mean():.1f} ({values.std():.1f})")
    return cells.unstack(sort=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 runs at one value of rho")
    parser.add_argument("--sites", type=int, default=500, help="regions in Models 1 to 3")
    options = parser.parse_args()
    runs, strengths = (2, [0.7]) if options.quick else (50, [0.3, 0.5, 0.7, 0.9])
    rng = np.random.default_rng(0)

    records = multivariate_study(runs, strengths, rng)
    tested = records.dropna().drop(columns=["cpve", "K"]).groupby(["rho", "method"], sort=False)
    show(f"Permutation tests, mean of {runs} runs", tested.mean().round(3))
    show(
        "CPVE (%) of 5 positive or 6 negative modes: mean (SD)",
        mean_and_sd(records, "cpve", "rho", "method"),
    )
    strongest = records[records["rho"].abs() == strengths[-1]]
    show(
        "Modes needed for 90% (+) or 70% (−): mean (SD)",
        mean_and_sd(strongest, "K", "rho", "method"),
    )
    records = univariate_study(runs, strengths, options.sites, rng)
    show(
        "Share (%) of the first 4 positive modes: mean (SD)",
        mean_and_sd(records, "cpve", "method", "rho"),
    )


if __name__ == "__main__":
    main()
