"""The simulated data.

Each region's curve is a sum of orthonormal functions with random coefficients. A pattern is
planted by replacing one column of coefficients, e, with (I - rho W)^-1 e, where W is the
row-standardised rook weights.
"""

import warnings
from functools import cache
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

import xr_mfaspca as xm

ALPHA = 0.05
T = np.linspace(0, 1, 25)
DRAWS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape) - np.exp(0.5),
    "heavy": lambda rng, shape: rng.standard_t(3, shape),
}


class Case(NamedTuple):
    map: str
    curves: str = "normal"
    spectrum: str = "flat"
    rho: float = 0.0
    k: int = 0  # planted patterns
    p: int = 8  # columns
    variances: str = "equal"
    noise: float = 0.0  # the standard deviation of white noise along t


@cache
def regions(name):
    """Return the rook weights, and each region's rank from west to east, from 0 to 1."""
    if name == "France":
        gdf = xm.datasets.france()
    else:
        side = 10 if name == "lattice" else int(name.split()[0])
        y, x = np.divmod(np.arange(side**2), side)
        gdf = gpd.GeoDataFrame(geometry=shapely.box(x, y, x + 1, y + 1))
    data = xr.DataArray(np.zeros(len(gdf)), dims="region").mfaspca.attach(gdf)
    return data.mfaspca.weights("rook").sparse, gdf.centroid.x.rank(pct=True).to_numpy()


def functions(count):
    return np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, count + 1), T))


def simulate(case, rng):
    weights, east = regions(case.map)
    if case.variances == "Poisson":  # one rate everywhere, and populations from 500 to 50,000
        population = 500 * 100 ** east[:, None]
        counts = rng.poisson(population * 0.02 * (1 + T))
        return xr.DataArray(counts / population, {"t": T}, ("region", "t")), weights
    columns = DRAWS[case.curves](rng, (east.size, case.p))
    planted = {"flat": [0, 1, 2], "decaying": [0, 2, 4], "hidden": [1, 3, 5]}[case.spectrum][
        : case.k
    ]
    lag = weights.toarray() / weights.sum(axis=1)[:, None]
    columns[:, planted] = np.linalg.solve(np.eye(east.size) - case.rho * lag, columns[:, planted])
    if case.spectrum != "flat":
        columns *= 0.6 ** np.arange(case.p)
    if case.variances != "equal":  # a quarter of the regions have 3 times the standard deviation
        columns[(east if case.variances == "clustered" else rng.permutation(east)) > 0.75] *= 3
    values = columns @ functions(case.p)
    if case.noise:
        values += case.noise * rng.standard_normal(values.shape)
    return xr.DataArray(values, {"t": T}, ("region", "t")), weights


def passes(pvalues):
    return float((pvalues <= ALPHA).mean())


def warned(words, call, *arguments, **settings):
    """Return what the call does, and whether it gave a warning with these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **settings)
    return result, any(words in str(warning.message) for warning in caught)
