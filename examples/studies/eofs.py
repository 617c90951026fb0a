"""Spatial beside classical EOFs, when some stations are noisy and when none is."""

from typing import NamedTuple

import numpy as np
import xarray as xr

N_TIMES = 240


class Case(NamedTuple):
    stations: int
    noisy: float  # the share of stations whose noise is ten times as large
    gaps: float = 0.0


def recovery(case, draws, seed):
    """Return the share of three planted maps, and of their series, that three modes reproduce."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, case.stations))
    maps = np.array([1 + 0 * x, np.cos(np.pi * x), 0.7 * np.cos(np.pi * y)])
    series = rng.normal(size=(3, N_TIMES))
    noise = rng.normal(size=(case.stations, N_TIMES))
    noise[: round(case.noisy * case.stations)] *= 10
    values = maps.T @ series + noise
    values[rng.random(values.shape) < case.gaps] = np.nan
    coords = {"lon": ("station", 10 * x), "lat": ("station", 10 * y)}
    data = xr.DataArray(values, coords, ("station", "time"))

    def reproduced(truth, found):
        basis = np.linalg.qr(found.values.T)[0]
        return np.mean(np.sum((truth @ basis) ** 2, axis=1) / np.sum(truth**2, axis=1))

    shares = {}
    for name, spatial in (("spatial", True), ("classical", False)):
        result = data.mfaspca.eofs(3, spatial=spatial)
        shares[f"maps, {name}"] = reproduced(maps, result.pattern)
        shares[f"series, {name}"] = reproduced(series, result.pc)
    return dict(sorted(shares.items()))


def studies():
    cases = [Case(30, 0), Case(100, 0), Case(300, 0), Case(100, 0.03), Case(300, 0.03)]
    yield (
        "EOFs: share of the planted modes found",
        recovery,
        [*cases, Case(100, 0.03, 0.2)],
        Case._fields,
    )
