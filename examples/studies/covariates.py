"""The level, power and bands of `explain`, and the tests on what `adjust` leaves.

The real fields need the packages eofs and iris-sample-data.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import libpysal
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

import xr_mfaspca as xm
from studies.curves import ALPHA, DRAWS, T, functions, passes, regions

MAPS = ("lattice", "France", "US states")
FIELDS = ("Unemployment", "Incomes", "Pacific winters", "Air temperature")


class Relation(NamedTuple):
    map: str
    pattern: str  # of the covariates, and of simulated curves: see `root`
    curves: str = "equal"  # or "unequal" variances, or "noisy" along t, or with "gaps"


class Noise(NamedTuple):
    map: str
    curves: str
    null: str = "permutation"


@cache
def real(name):
    if name in ("Unemployment", "US states"):
        return xm.datasets.us_states().sel(variable="UNEMP", drop=True)
    if name == "Incomes":
        folder = Path(libpysal.__file__).parent / "examples" / "us_income"
        table = pd.read_csv(folder / "usjoin.csv").drop(columns="STATE_FIPS")
        return np.log(xm.read_table(table, folder / "us48.shp", on="STATE_NAME", crs=4326)["value"])
    if name == "Pacific winters":
        from eofs.examples import example_data_path

        return xr.load_dataset(example_data_path("sst_ndjfm_anom.nc"))["sst"]
    import iris_sample_data

    whole = xr.load_dataset(Path(iris_sample_data.path) / "A1B_north_america.nc")
    return whole["air_temperature"][::4, ::2, ::2]


def centres(shapes):
    return shapely.get_coordinates(shapely.centroid(np.asarray(shapes)))


@cache
def stage(name):
    """Return the weights, the regions' positions, and any real curves."""
    if name == "France":
        return regions(name)[0], centres(xm.datasets.france().geometry), None
    if name not in (*FIELDS, "US states"):
        weights = regions(name)[0]
        side = round(weights.shape[0] ** 0.5)
        return weights, np.column_stack(np.divmod(np.arange(side**2), side)[::-1]), None
    data = real(name)
    weights = data.mfaspca.weights().sparse
    if "geometry" in data.coords:
        curves = data.transpose(*data["geometry"].dims, ...).values
        return weights, centres(data["geometry"]), curves
    cells = data.stack(cell=data.dims[1:]).dropna("cell")
    return weights, np.column_stack([cells["longitude"], cells["latitude"]]), cells.values.T


@cache
def root(name, pattern):
    """Return the matrix that turns independent values into a map.

    "rho 0.7" is an autoregression. "exponential 0.3" and "Gaussian 0.2" are covariances, with
    their range as a share of the map's width. Gaussian maps are very smooth.
    """
    (weights, xy, _), (kind, number) = stage(name), pattern.split()
    if kind == "rho":
        lag = weights.toarray() / weights.sum(axis=1)[:, None]
        return np.linalg.inv(np.eye(len(xy)) - float(number) * lag)
    distances = cdist(xy, xy)
    distances /= float(number) * distances.max()
    values, vectors = np.linalg.eigh(np.exp(-(distances ** (1 + (kind == "Gaussian")))))
    return vectors * np.sqrt(values.clip(0))


def as_curves(values):
    return xr.DataArray(values, {"t": np.linspace(0, 1, values.shape[1])}, ("region", "t"))


def unequal(xy):
    """A quarter of the regions, in the east, have three times the standard deviation."""
    return np.where(xy[:, :1] > np.quantile(xy[:, 0], 0.75), 3, 1)


def unrelated(case, rng):
    """Return curves, and a number, a category and a curve that have nothing to do with them."""
    (_, xy, curves), matrix = stage(case.map), root(case.map, case.pattern)
    maps = matrix @ rng.standard_normal((len(xy), 18))
    maps *= unequal(xy) if case.curves == "unequal" else 1
    values = curves if case.map in FIELDS else maps[:, :8] @ functions(8)
    if case.curves == "noisy":
        values += values.std(axis=0).mean() * rng.standard_normal(values.shape)
    if case.curves == "gaps":
        values[rng.random(values.shape) < 0.3] = np.nan
    thirds = np.array(list("abc"))[maps[:, 9].argsort().argsort() * 3 // len(xy)]
    covariates = {"number": maps[:, 8], "category": thirds}
    return values, covariates | {"curve": as_curves(maps[:, 10:] @ functions(8))}


def explained(case, values, covariates, permutations, rng):
    """Return the result, and the covariates that it warns of as smooth gradients."""
    weights = stage(case.map)[0]
    result = as_curves(values).mfaspca.explain(
        covariates, weights, permutations=permutations, rng=rng
    )
    return result, [key for key in covariates if key in result.attrs.get("smooth_gradients", "")]


def level(case, permutations, seed):
    """Real curves meet one number; simulated ones meet all three covariates at once."""
    rng = np.random.default_rng(seed)
    values, covariates = unrelated(case, rng)
    covariates = {"number": covariates["number"]} if case.map in FIELDS else covariates
    result, gradients = explained(case, values, covariates, permutations, rng)
    rejects = {key: passes(result.pvalue.sel(covariate=key)) for key in covariates}
    rates = {key.title(): np.nan if key in gradients else rejects[key] for key in covariates}
    return rates | {"Warned": float("number" in gradients), "All runs": rejects["number"]}


def bands(case, permutations, seed):
    rng = np.random.default_rng(seed)
    values, covariates = unrelated(case, rng)
    truth = np.exp(-(((T - 0.5) / 0.15) ** 2))  # at most a third of the curves' deviation
    values = values + np.outer(covariates["number"], truth)
    result = explained(case, values, {"number": covariates["number"]}, permutations, rng)[0]
    covered = (result.effect_lower <= truth) & (truth <= result.effect_upper)
    return {"Covers": float(covered.all()), "Power": passes(result.pvalue)}


def residuals(case, permutations, seed):
    rng, (weights, xy, _) = np.random.default_rng(seed), stage(case.map)
    draw = DRAWS.get(case.curves, DRAWS["normal"])
    values = draw(rng, (len(xy), 100)) if case.curves == "rough" else draw(rng, (len(xy), 8))
    values = values if case.curves == "rough" else values @ functions(8)
    values *= unequal(xy) if case.curves == "unequal" else 1
    if case.curves == "gaps":
        values[rng.random(values.shape) < 0.3] = np.nan
    x, y = (xy - xy.mean(axis=0)).T
    rest = as_curves(values).mfaspca.adjust({"x": x, "y": y, "xx": x * x, "xy": x * y, "yy": y * y})
    draws = {"permutations": permutations, "rng": rng}
    basis = None if case.curves == "rough" else "auto"
    fit = rest.mfaspca.fit(weights, basis=basis, null=case.null, **draws)
    moran = rest.mfaspca.moran(weights, null=case.null, **draws)
    ignored = rest.reset_coords(drop=True).mfaspca.moran(weights, null=case.null, **draws)
    return {
        "Omnibus +": passes(fit.pvalue_omnibus[0]),
        "Omnibus −": passes(fit.pvalue_omnibus[1]),
        "Factor −": float(fit.n_patterns[1] > 0),
        "Trace": passes(moran.pvalue_trace),
        "Band": float(moran.pvalue_simultaneous.min() <= ALPHA),
        "Local": passes(rest.mfaspca.local_moran(weights, **draws).pvalue),
        "Trace, ignoring": passes(ignored.pvalue_trace),
    }


def studies():
    cases = [Noise(name, "normal") for name in MAPS]
    cases += [Noise("US states", curves) for curves in ("rough", "skewed", "gaps")]
    cases += [Noise("lattice", "unequal", "signs"), Noise("20 x 20", "normal", "gaussian")]
    yield "Covariates: residuals", residuals, cases, Noise._fields
    kinds = [("rho 0.7", "equal"), ("rho 0.9", "unequal")]
    cases = [Relation(name, *kind) for name in ("20 x 20", "US states") for kind in kinds]
    yield "Covariates: bands", bands, cases, Relation._fields
    patterns = ("rho 0.7", "exponential 0.3", "Gaussian 0.2")
    cases = [Relation(name, pattern) for name in FIELDS for pattern in patterns]
    yield "Covariates: real fields", level, cases, ["map", "pattern"]
    kinds = [("rho 0.7", "equal"), ("rho 0.7", "unequal"), ("rho 0.9", "equal")]
    cases = [Relation(name, *kind) for name in MAPS for kind in kinds]
    cases += [
        Relation("lattice", "rho 0.7", "gaps"),
        Relation("lattice", "exponential 0.3", "noisy"),
    ]
    cases += [Relation("US states", "Gaussian 0.2")]
    yield "Covariates: level", level, cases, Relation._fields
