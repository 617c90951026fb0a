"""A netCDF pipeline: read a gridded field lazily, fit its anomalies, save, and use the saved file.

Without arguments it runs on a climate projection from the package iris-sample-data.
"""

import argparse
from pathlib import Path

import xarray as xr

import xr_mfaspca  # noqa: F401 (registers .mfaspca)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("input", nargs="?", type=Path, help="netCDF with (time, lat, lon)")
parser.add_argument("--output", type=Path, default=Path("output/anomalies.nc"))
options = parser.parse_args()
if options.input is None:
    import iris_sample_data

    options.input = Path(iris_sample_data.path) / "A1B_north_america.nc"
options.output.parent.mkdir(parents=True, exist_ok=True)

with xr.open_dataset(options.input, chunks={"time": 60}) as dataset:
    result = dataset.mfaspca.fit(anomalies="mean", n_modes=(5, 2), permutations=0)
print("Read as:", result.attrs["read_as"])

# Writing beside the target and renaming means that a failure cannot cost an earlier result.
unfinished = options.output.with_suffix(".part")
result.to_netcdf(unfinished)
unfinished.replace(options.output)

# A later step, perhaps on another machine, needs only the file.
with xr.open_dataset(options.output) as saved:
    tested = saved.mfaspca.test(999, rng=0).mfaspca.uncertainty()
    print(tested.mfaspca.summary()[["pve", "moran", "stability", "pvalue_omnibus"]].round(3))
    print("Share of the variance that the basis keeps:", saved.retained.values.round(2))
