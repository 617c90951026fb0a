"""Hot spots in time: false spots on noise, and how well an outbreak is found.

The map is a lattice of 20 × 20 cells, over 52 weeks.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtr
from scipy.stats import poisson

import xr_mfaspca as xm
from studies.curves import warned

SIDE, WEEKS = 20, 52
OUTBREAK = np.s_[5:10, 5:10, 20:25]


class Case(NamedTuple):
    values: str
    correlation: float  # between successive weeks
    options: str = "none"


def simulate(case, rng):
    shocks, r = rng.standard_normal((SIDE, SIDE, 2 * WEEKS)), case.correlation
    noise = lfilter([np.sqrt(1 - r**2)], [1, -r], shocks)[..., WEEKS:]
    if case.values == "skewed":
        noise = np.exp(noise)
    if case.values == "counts":
        noise = poisson.ppf(ndtr(noise), 2)
    if case.values == "small populations":  # from 500 in the west to 50,000 in the east
        people = np.geomspace(500, 50_000, SIDE)[:, None]
        noise = poisson.ppf(ndtr(noise), 0.004 * people) / people
    if case.values == "east opens late":
        noise[:, SIDE // 2 :, : WEEKS // 2] = np.nan
    if case.values == "30% missing":
        noise[rng.random(noise.shape) < 0.3] = np.nan
    return xr.DataArray(noise, dims=("y", "x", "t"))


def hotspots(data, case, rng):
    options = {
        "none": {},
        "rook": {"weights": "lattice"},
        "ranks": {"ranks": True},
        "standardize": {"anomalies": xm.Anomalies("mean", standardize=True)},
    }
    return warned("noisier", data.mfaspca.hotspots, rng=rng, **options[case.options])


def level(case, _, seed):
    rng = np.random.default_rng(seed)
    found, warns = hotspots(simulate(case, rng), case, rng)
    return {
        "Any spot": float(found.spot.any()),
        "Unwarned": float(found.spot.any() and not warns),
        "Any trend": float((found.pvalue_trend_fdr <= 0.05).any()),
        "Trends with p ≤ 0.05": float((found.pvalue_trend <= 0.05).mean()),
    }


def outbreak(case, _, seed):
    """A rise of 2 standard deviations in 25 cells, for 5 weeks."""
    rng = np.random.default_rng(seed)
    data = simulate(case, rng)
    data[OUTBREAK] += 2
    found, warns = hotspots(data, case, rng)
    hot = found.spot.values == 1
    return {
        "Inner cells found": hot[6:9, 6:9].any(axis=2).mean(),
        "Marks in those weeks": hot[..., OUTBREAK[2]].sum() / hot.sum() if hot.any() else np.nan,
        "Warns": float(warns),
    }


def studies():
    cases = [Case(name, 0.8) for name in ("normal", "skewed", "counts")]
    cases += [Case("skewed", 0.8, "ranks"), Case("30% missing", 0.8), Case("east opens late", 0.8)]
    cases += [
        Case("small populations", correlation, options)
        for correlation, options in ((0, "none"), (0.8, "none"), (0, "ranks"), (0, "standardize"))
    ]
    yield "Hot spots: level", level, cases, Case._fields
    cases = [Case("normal", r, options) for options in ("none", "rook") for r in (0, 0.8)]
    yield "Hot spots: outbreak", outbreak, cases, ["correlation", "options"]
