"""The stability of maps, the coverage of eigenvalues, rotation and zones."""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from studies.curves import Case, T, functions, regions, simulate


class Pair(NamedTuple):
    map: str
    ratio: float  # of the first two true eigenvalues
    points: int
    memory: float  # the correlation between successive points


class Planted(NamedTuple):
    noise: float
    specks: int = 0


@cache
def symmetric(name):
    weights = regions(name)[0].toarray()
    return (weights + weights.T) / (2 * weights.sum())


@cache
def smoothest_maps(name):
    """Return six maps, each of which alone gives an eigenvalue of 1."""
    centre = np.eye(n := len(symmetric(name))) - 1 / n
    values, vectors = np.linalg.eigh(centre @ symmetric(name) @ centre)
    return vectors[:, :-7:-1] / np.sqrt(values[:-7:-1])


def marked(case, permutations, seed):
    rng, maps = np.random.default_rng(seed), smoothest_maps(case.map)
    sizes = np.sqrt([case.ratio, 1, 0.3, 0.15, 0.08, 0.04])
    series = lfilter([1], [1, -case.memory], rng.standard_normal((6, case.points + 20)))[:, 20:]
    values = maps * sizes @ series + 0.5 * rng.standard_normal((len(maps), case.points))
    data = xr.DataArray(values, {"time": np.arange(case.points)}, ("region", "time"))
    fit = data.mfaspca.fit(regions(case.map)[0], permutations=0, n_modes=1).mfaspca.uncertainty()
    map_fails, function_fails = float(fit.map_stability[0]) < 0.95, float(fit.stability[0]) < 0.95
    wrong = abs(np.corrcoef(fit.scores[:, 0], maps[:, 0])[0, 1]) < 0.9
    return {
        "Map marked": float(map_fails),
        "Called unstable": float(map_fails and function_fails),
        "Stable but wrong": float(wrong and not map_fails),
    }


@cache
def true_eigenvalues(case):
    """Return the two largest eigenvalues of the expected CᵀWC."""
    weights = regions(case.map)[0].toarray()
    root = np.linalg.inv(np.eye(len(weights)) - case.rho * weights / weights.sum(axis=1)[:, None])
    root -= root.mean(axis=0)
    return np.sum(root * (symmetric(case.map) @ root)) * np.array([1, 0.6**4])


def eigenvalue_coverage(case, permutations, seed):
    data, weights = simulate(case, np.random.default_rng(seed))
    fit = data.mfaspca.fit(weights, permutations=0).mfaspca.uncertainty().sel(mode=[1, 2])
    truth = true_eigenvalues(case)
    covered = ((fit.eigenvalue_lower <= truth) & (truth <= fit.eigenvalue_upper)).values
    return {"Eigenvalue 1": float(covered[0]), "Eigenvalue 2": float(covered[1])}


def on_grid(values, t):
    side = np.arange(len(values))
    return xr.DataArray(values, {"y": side, "x": side, "t": t})


def rotation(case, permutations, seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((20, 20))
    centres = np.array([(4, 4), (5, 15), (15, 9)]) + rng.uniform(-1, 1, (3, 2))
    maps = np.array([np.exp(-((y - a) ** 2 + (x - b) ** 2) / 10) for a, b in centres])
    values = maps.transpose(1, 2, 0) @ rng.standard_normal((3, 100))
    values += case.noise * rng.standard_normal(values.shape)
    fit = on_grid(values, np.arange(100)).mfaspca.fit(permutations=0, n_modes=3)

    def worst(result):
        both = np.corrcoef(maps.reshape(3, -1), result.scores.values.reshape(-1, 3).T)
        return np.abs(both[:3, 3:]).max(axis=1).min()

    rotated = worst(fit.mfaspca.rotate(3))
    return {
        "All found, unrotated": float(worst(fit) >= 0.95),
        "All found, rotated": float(rotated >= 0.95),
        "Least correlation, rotated": rotated,
    }


def zones(case, permutations, seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((20, 20))
    planted = 2 * (y >= 8) + (x >= 12)
    values = functions(4)[planted] + case.noise * rng.standard_normal((20, 20, T.size))
    values[tuple(rng.integers(20, size=(2, case.specks)))] *= 8
    fit = on_grid(values, T).mfaspca.fit(permutations=0)

    def found(**settings):
        labels = fit.mfaspca.zones(**settings).label.values.ravel()
        return float(labels.max() == 4 and adjusted_rand_score(planted.ravel(), labels) >= 0.9)

    return {"Found": found(), "Found, min_size=5": found(min_size=5)}


def studies():
    records = [("lattice", 200, 0), ("France", 200, 0), ("lattice", 200, 0.5), ("lattice", 50, 0)]
    cases = [Pair(name, ratio, *record) for name, *record in records for ratio in (1, 2)]
    yield "Maps over time", marked, cases, Pair._fields
    cases = [
        Case(name, "normal", "decaying", rho, 2, 6)
        for name in ("lattice", "France")
        for rho in (0.5, 0.9, 0.98)
    ]
    yield "Eigenvalues", eigenvalue_coverage, cases, ["map", "rho"]
    yield "Rotation", rotation, [Planted(0.2), Planted(0.5)], ["noise"]
    yield "Zones", zones, [Planted(1), Planted(1, 6)], Planted._fields
