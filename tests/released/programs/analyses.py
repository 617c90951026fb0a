"""Every analysis and option, on complete data."""

import numpy as np
import pandas as pd

import xr_mfaspca as xm
from tests.released.inputs import FPCA, SEEDED, case, globe, panel, planar, squares, stations

BASES = ["auto", "fpca", "pace", "bspline", "fourier", None]
NULLS = {"signs": {"null": "signs"}}
SHARED = {
    "scale": {"scale": True},
    "mean": {"anomalies": "mean"},
    "trend": {"anomalies": "trend"},
    "area": {"region_weights": "area"},
    "people": {"region_weights": pd.Series(squares().people.values, squares().code)},
}
SIDES = {side: {"alternative": side} for side in ("greater", "less")}


def _years():
    return panel(range(1990, 2020))  # "auto" smooths from 25 points


@case(method=["fit", "fpca", "moran", "local_moran"])
def defaults(method):
    return getattr(_years().mfaspca, method)(rng=0)


@case(method=["fit", "moran", "local_moran"], basis=BASES)
def basis(method, basis):
    return getattr(_years().mfaspca, method)(basis=basis, **SEEDED)


@case(basis=BASES)
def smooth(basis):
    return _years().mfaspca.smooth(basis)


@case(
    make={
        "pve": lambda: xm.basis.FPCA(pve=0.9),
        "components": lambda: xm.basis.FPCA(n_components=3, n_basis=8),
        "pace": lambda: xm.basis.PACE(n_basis=6, pve=0.95),
        "penalty": lambda: xm.basis.BSpline(n_basis=6, penalty=0.1),
        "period": lambda: xm.basis.Fourier(n_basis=5, period=15),
        "mapping": lambda: {"a": None, "b": "bspline"},
    }
)
def basis_spec(make):
    return panel().mfaspca.fit(basis=make(), **SEEDED)


@case(
    options=SHARED
    | NULLS
    | {
        "published": {"center": "published", "basis": "pace"},
        "n_modes": {"n_modes": (2, 1)},
        "max_rank": {"max_rank": 3},
        "untested": {"permutations": 0},
        "chunks": {"chunks": 7},
        "names": {"region": "region", "variable": "variable", "t": "t", "progress": False},
    }
)
def fit(options):
    result = panel().mfaspca.fit(**FPCA | options)
    return {"result": result, "summary": result.mfaspca.summary()}


@case(options={"plain": {}, "scale": {"scale": True}, "area": SHARED["area"]})
def relatives(options):
    data = panel().mfaspca
    return {"fpca": data.fpca(**FPCA, **options), "stpca": data.stpca(**SEEDED, **options)}


@case(options=SHARED | NULLS | SIDES | {"alpha": {"alpha": 0.1}, "interval": {"interval": 0.9}})
def moran(options):
    result = panel().mfaspca.moran(basis=None, **SEEDED, **options)
    return {"result": result, "summary": result.mfaspca.summary()}


@case(options=SHARED | SIDES | {"auto": {"permutations": "auto"}, "lazy": {"compute": False}})
def local_moran(options):
    result = panel().mfaspca.local_moran(basis=None, **SEEDED | options)
    return {"result": result, "map": result.mfaspca.to_geodataframe()}


@case(options=SHARED | NULLS | SIDES | {"bands": {"lags": [0, 15, 30, 50]}})
def correlogram(options):
    result = panel().mfaspca.correlogram(**{"lags": 3} | SEEDED | options)
    return {"result": result, "summary": result.mfaspca.summary()}


@case(options={"plain": {}, "people": SHARED["people"], "signs": NULLS["signs"]})
def compare(options):
    result = panel().mfaspca.compare(["rook", "queen", xm.weights.KNN(k=3)], **SEEDED, **options)
    return {"result": result, "summary": result.mfaspca.summary()}


@case(
    call={
        "test": lambda on: on.test(49, rng=1, keep_null=True, max_rank=4),
        "lazy_test": lambda on: on.test(49, rng=1, compute=False),
        "generator": lambda on: on.test(49, rng=np.random.default_rng(3)),
        "spawned": lambda on: on.test(49, rng=np.random.default_rng(3).spawn(1)[0]),
        "large_seed": lambda on: on.test(49, rng=2**62 + 1),
        "factors": lambda on: on.factors(**SEEDED),
        "two_factors": lambda on: on.factors(n_components=2, alpha=0.1, **SEEDED),
        "reconstruct": lambda on: on.reconstruct([1, -1]),
        "reconstruct_all": lambda on: on.reconstruct(),
        "select": lambda on: on.select((0.8, 0.5)),
        "transform": lambda on: on.transform(2 * panel() + 1),
        "map": lambda on: on.to_geodataframe(),
        "uncertainty": lambda on: on.uncertainty(),
        "blocks": lambda on: on.uncertainty(0.8, n_blocks=4),
        "zones": lambda on: on.zones(),
        "three_zones": lambda on: on.zones(3, modes=[1, 2]),
        "large_zones": lambda on: on.zones(3, min_size=4),
        "rotate": lambda on: on.rotate(3),
        "rotated_curves": lambda on: on.rotate(2).mfaspca.reconstruct(),
        "rotated_transform": lambda on: on.rotate(2).mfaspca.transform(panel() + 1),
        "rotated_zones": lambda on: on.rotate(3).mfaspca.zones(3),
    },
    options={"plain": {}, "weighted": SHARED["people"] | {"anomalies": "mean", "scale": True}},
)
def on_result(call, options):
    return call(panel().mfaspca.fit(**FPCA, **options).mfaspca)


@case(method=["fit", "moran", "correlogram"])
def gaussian(method):
    return getattr(stations(100).mfaspca, method)(null="gaussian", **SEEDED)


@case(islands=["warn", "drop", "nearest"])
def zero_weights(islands):
    """A region whose neighbours all weigh nothing has no links left."""
    weights = pd.Series(1.0, squares().code).mask(squares().code.isin(["r01", "r06"]).values, 0)
    return panel().mfaspca.fit(region_weights=weights, islands=islands, **FPCA)


@case(make={"planar": planar, "globe": globe}, method=["fit", "fpca", "moran", "local_moran"])
def grid(make, method):
    return getattr(make().mfaspca, method)(**FPCA)


@case(anomalies={"seasonal": "seasonal", "both": ("seasonal", "trend")})
def climate(anomalies):
    result = globe(48).mfaspca.fit(anomalies=anomalies, region_weights="area", **SEEDED)
    return {"fit": result, "zones": result.mfaspca.zones(3), "back": result.mfaspca.reconstruct()}


@case(
    make={
        "base": lambda: xm.Anomalies("seasonal", base=("2000", "2002")),
        "open_end": lambda: xm.Anomalies("trend", base=("2001", None)),
        "standardized": lambda: xm.Anomalies("seasonal", "trend", standardize=True),
    }
)
def anomalies_class(make):
    result = globe(48).mfaspca.fit(anomalies=make(), **SEEDED)
    return {"fit": result, "again": result.mfaspca.transform(globe(48) + 1), "text": repr(make())}


@case()
def diurnal():
    hours = globe(72).assign_coords(time=pd.date_range("2000", periods=72, freq="3h"))
    return hours.mfaspca.fit(anomalies="diurnal", **SEEDED)


@case(make={"panel": panel, "globe": globe, "stations": stations})
def describe(make):
    """The topics are kept, but their wording is free."""
    return {topic: bool(lines) for topic, lines in make().mfaspca.describe().facts.items()}


@case(basis=["auto", "fpca"])
def us_states(basis):
    data = xm.datasets.us_states()
    return {"data": data, "fit": np.log(data).mfaspca.fit(basis=basis, scale=True, **SEEDED)}


@case()
def simulate():
    shapes = squares()
    return {
        "sites": xm.simulate.random_sites(20, rng=0),
        "multivariate": xm.simulate.multivariate(shapes, rho=0.5, n_points=9, on="code", rng=0),
        "univariate": xm.simulate.univariate(shapes, model=1, rho=0.5, n_points=9, rng=0),
    }
