"""The supplement's mortality analysis: classical FPCA beside fasPCA, on log death rates.

FILE is netCDF with death_rate(country, sex, age), and lon and lat on country.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xr_mfaspca  # noqa: F401 (registers .mfaspca)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, metavar="FILE")
parser.add_argument("--sex", default="male")
parser.add_argument("--figure", type=Path, default=Path("output/mortality.png"))
options = parser.parse_args()

rates = xr.load_dataset(options.file).death_rate.sel(sex=options.sex)
# The supplement adds the smallest positive rate, so that a rate of zero has a logarithm.
log_rates = np.log(rates + rates.where(rates > 0).min()).rename("log death rate")

settings = {"weights": "knn", "basis": "bspline", "rng": 0}
moran = log_rates.mfaspca.moran(**settings)
classical = log_rates.mfaspca.fpca(n_modes=4, **settings)
spatial = log_rates.mfaspca.fit(n_modes=(3, 2), **settings)

print(f"Mean Moran's I over age: {float(moran.trace_mean):.3f} (p = {float(moran.pvalue_trace)})")
for title, result in {"Classical FPCA": classical, "fasPCA": spatial}.items():
    table = result.mfaspca.summary()[["moran", "pvalue_moran", "pve_absolute"]]
    print(f"\n{title}: these modes hold {table.pve_absolute.sum():.2%}\n{table.round(4)}")
print("\nSignificant patterns:", spatial.n_patterns.to_series().to_dict())

figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
spatial.mfaspca.plot.reconstruction(log_rates, modes=spatial["mode"].values, ax=axes[0, 0])
moran.mfaspca.plot.moran(ax=axes[0, 1])
spatial.mfaspca.plot.eigenfunctions([1, 2, -1], ax=axes[0, 2])
for mode, ax in zip([1, 2, -1], axes[1], strict=True):
    spatial.mfaspca.plot.scores(mode, kind="squares", ax=ax)
options.figure.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.figure, dpi=110)
print(f"Saved {options.figure}")
