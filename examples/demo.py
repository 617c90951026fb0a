"""Fit mfasPCA to the US states, print the summary, and save the result and its overview."""

import sys
from pathlib import Path

import numpy as np

import xr_mfaspca as xm

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

states = xm.datasets.us_states()
per_worker = np.log(states.sel(variable=["P_CAP", "PC", "GSP"]) / states.sel(variable="EMP"))
per_worker = per_worker.assign_coords(variable=["public capital", "private capital", "product"])
result = per_worker.mfaspca.fit(scale=True, rng=0)

print("Log capital and product per worker in 48 US states, 1970 to 1986\n")
columns = ["eigenvalue", "pve", "cpve", "variance", "moran", "pvalue_sequential_holm"]
print(result.mfaspca.summary()[columns].round(3).to_string())
print("\nOmnibus p-values:", result.pvalue_omnibus.to_series().to_dict())
print("Significant patterns:", result.mfaspca.factors(rng=0).n_significant.to_series().to_dict())

result.to_netcdf(folder / "us_states.nc")
result.mfaspca.plot.overview().savefig(folder / "overview.png", dpi=110)
print(f"\nSaved {folder / 'us_states.nc'} and {folder / 'overview.png'}")
