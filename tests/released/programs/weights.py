"""Named weights, specs, the user's own, islands, and weights files."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

import xr_mfaspca as xm
from tests.released.inputs import FPCA, bare, case, command, globe, panel, squares, stations

BY_DISTANCE = ["knn", "knn_symmetric", "radial", "power", "exponential", "double_power"]
BY_BOUNDARY = ["rook", "queen", "shared_boundary", "distance_boundary"]


@case(name=BY_DISTANCE + BY_BOUNDARY)
def polygons(name):
    return {"graph": panel().mfaspca.weights(name), "fit": panel().mfaspca.fit(name, **FPCA)}


@case(name=[None, *BY_DISTANCE])
def points(name):
    return stations().mfaspca.weights(name)


@case(
    spec={
        "knn": ("KNN", {"k": 2, "symmetric": True}),
        "radial": ("Radial", {"radius": 20}),
        "power": ("Power", {"alpha": 1, "cutoff": 30}),
        "exponential": ("Exponential", {"alpha": 1, "cutoff": 30, "scale": 10}),
        "double_power": ("DoublePower", {"k": 2, "radius": 25}),
        "rook": ("Rook", {"tolerance": 0.1}),
        "queen": ("Queen", {"tolerance": 0.1}),
    }
)
def spec(spec):
    return panel().mfaspca.weights(spec=getattr(xm.weights, spec[0])(**spec[1]))


@case(options={"plain": {}, "queen": {"queen": True}, "flat": {"wrap": False, "area": False}})
def lattice(options):
    return globe().mfaspca.weights(xm.weights.Lattice(**options))


@case()
def coincident_points():
    data = stations()
    return data.assign_coords(lon=data.lon.round(-1), lat=data.lat.round(-1)).mfaspca.weights("knn")


@case(
    convert={
        "graph": lambda graph: graph,
        "standardised": lambda graph: graph.transform("r"),
        "W": lambda graph: graph.to_W(),
        "dense": lambda graph: graph.sparse.toarray(),
        "sparse": lambda graph: sparse.csr_matrix(graph.sparse),
        "frame": lambda graph: graph.adjacency.unstack(fill_value=0).iloc[::-1],
        "array": lambda graph: xr.DataArray(graph.adjacency.unstack(fill_value=0)),
    }
)
def own(convert):
    return bare().mfaspca.fit(convert(panel().mfaspca.weights("knn")), **FPCA)


@case(name=["knn", "power", "distance_boundary"])
def from_tables(name):
    shapes = squares().set_index("code")
    distance = pd.DataFrame(
        {code: shapes.centroid.distance(at) for code, at in shapes.centroid.items()}
    )
    boundary = pd.DataFrame(
        {code: shapes.intersection(at).length for code, at in shapes.geometry.items()}
    )
    return xm.weights.from_tables(name, distance=distance, boundary=boundary)


@case(islands=["warn", "drop", "nearest"], method=["fit", "moran", "local_moran", "correlogram"])
def islands(islands, method):
    shapes = squares()
    shapes.loc[[29], "geometry"] = shapes.loc[[29]].translate(3e4, 1e4)
    data = bare().mfaspca.attach(shapes, on="code")
    return getattr(data.mfaspca, method)(islands=islands, **FPCA)


@case(islands=["warn", "drop"])
def bands_with_an_island(islands):
    shapes = squares()
    shapes.loc[[29], "geometry"] = shapes.loc[[29]].translate(3e5, 1e5)
    data = bare().mfaspca.attach(shapes, on="code")
    return data.mfaspca.correlogram([0, 15, 30], islands=islands, **FPCA)


def _write(suffix, header, ids, third=lambda distance: 1, km=400):
    """Write the links between stations less than `km` apart."""
    distance = stations().mfaspca.weights(xm.weights.Power(alpha=1, cutoff=km)).sparse.toarray()
    lines = []
    for label, row in zip(ids, distance, strict=True):
        near = np.flatnonzero(row)
        if suffix == "gal":
            lines += [f"{label} {near.size}", " ".join(str(ids[at]) for at in near)]
        else:
            lines += [f"{label} {ids[at]} {third(1 / row[at]):.6g}" for at in near]
    Path(f"w.{suffix}").write_text("\n".join([header, *lines]) + "\n")
    return f"w.{suffix}"


def _fit(arguments):
    command(f"fit {arguments} -o out.nc --basis fpca --permutations 49 --rng 0")
    return xr.load_dataset("out.nc")


FROM_ONE, CODES = list(range(1, 31)), list(range(1001, 1061, 2))


@case(
    suffix=["gal", "gwt"],
    keys={
        "count": ("30", FROM_ONE[::-1]),
        "unknown": ("0 30 map Unknown", CODES),
        "own": ("0 30 map region", FROM_ONE),
        "keyed_from_one": ("0 30 map STATION_ID", FROM_ONE),
        "keyed_codes": ("0 30 map STATION_ID", CODES),
        "keyed_names": ("0 30 map STATION_ID", [f"s{index}" for index in range(30)]),
    },
)
def file_without_a_map(suffix, keys):
    header, ids = keys
    stations().assign_coords(region=ids).to_netcdf("in.nc")
    return _fit(f"in.nc --weights {_write(suffix, header, ids)}")


@case(third={"distances": lambda distance: distance, "weights": lambda distance: 100 / distance})
def third_column(third):
    stations().to_netcdf("in.nc")
    return _fit(f"in.nc --weights {_write('gwt', '0 30 map region', range(1, 31), third)}")


@case(suffix=["gal", "gwt"])
def file_with_an_island(suffix):
    stations().to_netcdf("in.nc")
    return _fit(f"in.nc --weights {_write(suffix, '0 30 map region', FROM_ONE, km=250)}")


@case(key=["code", "POLY_ID"])
def file_with_a_map(key):
    shapes = squares().assign(code=range(1, 31), POLY_ID=range(30, 0, -1))
    shapes.to_file("map.gpkg")
    stations().drop_vars(["lon", "lat"]).to_netcdf("in.nc")
    file = _write("gal", f"0 30 map {key}", list(shapes[key]))
    return _fit(f"in.nc --geometry map.gpkg --on code --weights {file}")


@case(suffix=["gal", "gwt", "kwt"], values=[None, "links", "weights"])
def from_file(suffix, values):
    shapes = squares().assign(POLY_ID=range(30, 0, -1))
    file = _write(suffix, "0 30 map POLY_ID", list(shapes.POLY_ID), lambda distance: 1 / distance)
    return {
        "alone": xm.weights.from_file(file, values=values),
        "joined": xm.weights.from_file(file, shapes, "code", values=values),
    }
