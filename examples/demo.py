"""Fit the US states, print the findings, and save the result, its figure and page."""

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
print(result.mfaspca)

result.to_netcdf(folder / "us_states.nc")
result.mfaspca.plot.overview().savefig(folder / "overview.png", dpi=110)
result.mfaspca.explore().save(folder / "report.html")
print(f"\nSaved us_states.nc, overview.png and report.html in {folder}")
print("Open report.html in a browser, and click a state.")
