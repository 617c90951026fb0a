"""Every command and flag, and each kind of output."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import xarray as xr

from tests.released.inputs import bare, case, command, globe, planar, squares, stations

QUICK = "--basis fpca --permutations 49 --rng 0"
LINES = [
    "fit --scale --weights queen --islands drop",
    "fit --weights KNN(k=3) --basis BSpline(n_basis=6) --islands nearest",
    "fit --basis none --n-modes 2 1 --max-rank 3 --islands raise",
    "fit --center published --basis pace --n-modes 2,2",
    "fit --center true --seed 3 --chunks 9 --no-progress --traceback",
    "fit --center mean --variables b --scheduler synchronous --progress",
    "fit --region region --variable variable --t t --layer shapes --crs EPSG:32631",
    "fit --anomalies mean trend --region-weights people --null signs --unmatched drop",
    "fit --region-weights area --uncertainty --rank-tests",
    "fit --uncertainty 0.8 --n-blocks 4 --null permutation",
    "moran --alternative greater --alpha 0.1",
    "moran --interval 0.9 --null signs --alternative two-sided",
    "moran --local --alternative less",
    "moran --local --permutations auto",
    "zones --n-zones 3 --modes 1 2",
    "correlogram --lags 2 --alternative greater",
    "correlogram --lags 0 15 30",
    "compare --weights rook knn --n-modes 2 1",
    "rotate --n-modes 3",
    "zones --min-size 4",
    "moran --level 0.9",
    "fit --anomalies mean --base 2002 2008 --standardize",
    "fit --adjust people",
    "moran --adjust people --anomalies mean",
]


def _run(line, output="out.nc", quick=QUICK):
    bare().to_netcdf("in.nc")
    squares().to_file("map.gpkg", layer="shapes")
    name, _, flags = line.partition(" ")
    command(f"{name} in.nc --geometry map.gpkg --on code {quick} {flags} -o {output}")


def _read(path):
    readers = {".csv": pd.read_csv, ".gpkg": gpd.read_file}
    return readers.get(Path(path).suffix, xr.load_dataset)(path)


@case(line=LINES)
def flags(line):
    _run(line)
    return _read("out.nc")


@case(line=["fit", "moran", "moran --local", "zones", "correlogram", "compare --weights rook knn"])
def defaults(line):
    _run(line, quick="--rng 0")
    return _read("out.nc")


@case(
    line=[
        "hotspots --variables a",
        "hotspots --variables a --ranks --alpha 0.2 --permutations 49 --weights rook",
        "explain --covariates people",
        "explain --covariates people --level 0.8 --scale",
    ],
    output=["out.nc", "out.csv"],
)
def without_basis(line, output):
    _run(line, output, quick="--rng 0")
    return _read(output)


@case()
def describe_and_page():
    _run("fit", "out.html")
    _run("fit", "out.html")  # over the first
    command("describe in.nc --geometry map.gpkg --on code --plot data.svg")
    return ["<html" in Path("out.html").read_text(), "<svg" in Path("data.svg").read_text()]


@case(line=["fit", "moran --local"], output=["out.csv", "out.gpkg"])
def regional_output(line, output):
    _run(line, output)
    _run(line, output)  # over the first
    return _read(output)


@case(line=["moran", "correlogram", "compare --weights rook knn"])
def summary_output(line):
    _run(line, "out.csv")
    return _read("out.csv")


@case(make={"planar": planar, "globe": globe})
def zarr(make):
    make().to_zarr("in.zarr")
    for _ in range(2):
        command(f"fit in.zarr --output out.zarr {QUICK}")
    return _read("out.zarr")


@case(
    line=["zones out.nc --n-zones 2", "summary out.nc --uncertainty", "rotate out.nc --n-modes 2"]
)
def on_a_saved_fit(line):
    _run("fit")
    command("summary out.nc --all")
    command(f"{line} -o next.nc")
    return _read("next.nc")


@case()
def gaussian():
    stations(100).to_netcdf("in.nc")
    command(f"fit in.nc --null gaussian {QUICK} -o out.nc")
    return _read("out.nc")


@case()
def over_other_data():
    planar().to_netcdf("out.nc")
    _run("fit")
    return _read("out.nc")


@case()
def plot():
    _run("fit --plot out.svg")
    return "<svg" in Path("out.svg").read_text()


@case(
    flags=[
        "--encoding cp1250 --decimal , --date-format %d/%m/%Y",
        "--encoding cp1250 --decimal , --date-format %d/%m/%Y --where sex=b",
    ]
)
def table(flags):
    dates = pd.date_range("2001", periods=12, freq="MS").strftime("%d/%m/%Y")
    rows = bare(dates).rename(region="code", t="date", variable="sex").to_series().rename("płaca")
    rows.to_csv("in.csv", sep=";", decimal=",", encoding="cp1250")
    squares().to_file("map.gpkg")
    command(f"fit in.csv --geometry map.gpkg --on code --variable sex {flags} {QUICK} -o out.nc")
    return _read("out.nc")
