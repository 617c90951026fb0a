"""Fits under each option, as dense matrices, for checking what is derived from a fit."""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from tests.helpers import field, panel, trapezoid

_WEIGHTS = np.random.default_rng(1).uniform(0.2, 5, 30)
OPTIONS = {
    "default": {},
    "no smoothing": {"basis": None},
    "splines, scaled": {"basis": "bspline", "scale": True},
    "region weights": {"region_weights": _WEIGHTS},
    "gaps": {"basis": "bspline"},
    "classical": {"region_weights": _WEIGHTS},
    "areas": {},
}


class Dense(NamedTuple):
    result: xr.Dataset
    rows: np.ndarray  # regions by variables by points: centred, times the root of the widths
    links: np.ndarray
    in_mean: np.ndarray
    in_variances: np.ndarray
    spatial: bool

    def scores(self, result=None):
        scores = (self.result if result is None else result).scores
        return scores.transpose(..., "mode").values.reshape(len(self.rows), -1)

    def modes(self, rows, kept=slice(None)):
        """Return the eigenvalues and vectors of modes 1, 2 and 3 on the regions kept."""
        rows, weights = rows[kept].reshape(len(self.in_mean[kept]), -1), self.in_mean[kept]
        rows = rows - np.average(rows, axis=0, weights=weights)
        links = self.links[kept][:, kept]
        form = links + links.T if self.spatial else np.diag(weights)
        values, vectors = np.linalg.eigh(rows.T @ form @ rows / form.sum())
        return values[:-4:-1], vectors[:, :-4:-1]


@cache
def dense(name):
    """Two variables on 30 squares at 26 uneven times; for "areas", one variable on a globe."""
    t = 1990 + np.cumsum(np.random.default_rng(0).uniform(0.8, 1.2, 26))
    if name == "areas":
        data = field(points=26).assign_coords(time=t)
    else:
        data = (panel(5, 6, points=26) * [[1], [3]]).assign_coords(t=t)
    if name == "gaps":
        data = data.where(np.random.default_rng(2).random(data.shape) > 0.1)
    options = dict(OPTIONS[name])
    if "region_weights" in options:
        options["region_weights"] = data.region.copy(data=_WEIGHTS)
    method = data.mfaspca.fpca if name == "classical" else data.mfaspca.fit
    result = method(permutations=0, **options)
    curves = result.mfaspca.reconstruct()
    curves = curves.transpose(..., "time") if name == "areas" else curves
    curves = curves.values.reshape(result.region_index.size, -1, t.size)
    rows = (curves - result.mean_function.values) / result.scale.values[:, None]
    in_mean = _WEIGHTS if "region_weights" in options else np.ones(len(rows))
    in_variances = np.repeat(np.cos(np.radians(data.lat.values)), 8) if name == "areas" else in_mean
    links = result.mfaspca.weights().sparse.toarray()
    rows = rows * np.sqrt(trapezoid(t))
    return Dense(result, rows, links, in_mean, in_variances, name != "classical")
