"""Reproduce the paper's tables for the Polish data, beside the published figures."""

import argparse
import json
from pathlib import Path

import xr_mfaspca as xm

PUBLISHED = json.loads((Path(__file__).parent / "published.json").read_text())
NAMES = {"mfaspca": "mfasPCA, as published", "centred": "mfasPCA, centred", "stpca": "STPCA"}


def fit(poland, method, name, permutations):
    weights = xm.weights.from_tables(name, distance=poland.distance, boundary=poland.boundary)
    if method == "stpca":
        return poland.indicators.mfaspca.stpca(weights, permutations=permutations, rng=0)
    center = "published" if method == "mfaspca" else True
    return poland.indicators.mfaspca.fit(
        weights, basis="pace", center=center, permutations=permutations, rng=0
    )


def beside(ours, published, digits):
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, published, strict=True)]


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--permutations", type=int, default=9999)
    permutations = parser.parse_args().permutations
    poland = xm.datasets.poland()
    fits = {
        (method, name): fit(poland, method, name, permutations)
        for method in NAMES
        for name in PUBLISHED["stpca"]
    }

    for method in ("mfaspca", "stpca"):
        rows = [
            [
                f"`{name}`",
                *beside(
                    100 * fits[method, name].cpve.sel(mode=[2, -2]).values, figures["cpve2"], 2
                ),
                *beside(fits[method, name].pvalue_omnibus.values, figures["omnibus"], 3),
            ]
            for name, figures in PUBLISHED[method].items()
        ]
        header = ["Weights", "CPVE + (%)", "CPVE − (%)", "Omnibus p +", "Omnibus p −"]
        table(f"{NAMES[method]}: ours (published)", header, rows)

    rows = []
    for name in ("radial", "shared_boundary"):
        for method, label in NAMES.items():
            result = fits[method, name]
            shares = 100 * result.pve.sel(mode=[1, 2, -1, -2]).values
            cells = [f"{share:.2f}" for share in shares]
            if method in PUBLISHED:
                cells = beside(shares, PUBLISHED[method][name]["pve"], 2)
            rows.append(
                [f"`{name}`", label, *cells, *(f"{p:.3f}" for p in result.pvalue_omnibus.values)]
            )
    header = ["Weights", "Method", "Mode 1 (%)", "Mode 2", "Mode −1", "Mode −2", "p +", "p −"]
    table("What the centring changes: ours (published)", header, rows)


if __name__ == "__main__":
    main()
