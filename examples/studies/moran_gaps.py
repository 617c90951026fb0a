"""Moran's I under gaps: its bias, the level and power of its tests, and its interval."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from studies.curves import T, passes, warned

SIDE = 20


class Case(NamedTuple):
    gaps: str
    curves: str  # "rough" is white noise along t; "smooth" hardly changes
    reach: float = 0.0  # of the spatial correlation, in cells


def observed(gaps, rng):
    """Return the mask of observed values, as y by x by t."""
    y, x, t = np.meshgrid(np.arange(SIDE), np.arange(SIDE), T, indexing="ij")
    chance = rng.random(t.shape)
    return {
        "none": chance >= 0,
        "30% at random": chance > 0.3,
        "50% at random": chance > 0.5,
        "clouds": gaussian_filter(chance, (2, 2, 0)) > 0.5,
        "east opens late": (x < SIDE / 2) | (t > 0.5),
        "few old, together": ((x < 7) & (y < 7)) | (t > 0.8),
        "old ones alternate": ((x + y) % 2 == 0) | ((x % 4 == 1) & (y % 4 == 0)) | (t > 0.8),
    }[gaps]


def simulate(case, rng):
    """Return the complete field, and the same with gaps."""
    along = {"rough": 0, "smooth": 8}[case.curves]
    noise = rng.standard_normal((SIDE, SIDE, T.size))
    values = gaussian_filter(noise, (case.reach, case.reach, along), mode="wrap")
    data = xr.DataArray(values, {"t": T}, ("y", "x", "t"))
    return data, data.where(observed(case.gaps, rng))


def tests(case, permutations, seed):
    rng = np.random.default_rng(seed)
    data, settings = simulate(case, rng)[1], {"permutations": permutations, "rng": rng}
    moran, warns = warned("", data.mfaspca.moran, **settings)
    signs, limit = (data.mfaspca.moran(null=null, **settings) for null in ("signs", "gaussian"))
    local = data.mfaspca.local_moran(**settings).pvalue
    return {
        "Warns": float(warns),
        "Trace": passes(moran.pvalue_trace),
        "Point": passes(moran.pvalue.dropna("t")),
        "Band": passes(moran.pvalue_simultaneous.min()),
        "Trace, signs": passes(signs.pvalue_trace),
        "Band, signs": passes(signs.pvalue_simultaneous.min()),
        "Trace, Gaussian": passes(limit.pvalue_trace),
        "Band, Gaussian": passes(limit.pvalue_simultaneous.min()),
        "Lag 2": passes(data.mfaspca.correlogram(2, **settings).pvalue_trace[1]),
        "Local": passes(local.values[local.notnull()]),
        "FDR": passes(data.mfaspca.local_moran(permutations="auto", rng=rng).pvalue_fdr.min()),
    }


def power(case, permutations, seed):
    rng = np.random.default_rng(seed)
    data = simulate(case, rng)[1]
    found = {
        null: data.mfaspca.moran(null=null, permutations=permutations, rng=rng).pvalue_trace
        for null in ("permutation", "signs")
    }
    return {"Trace": passes(found["permutation"]), "Trace, signs": passes(found["signs"])}


def estimate(case, _, seed):
    """The field wraps around, so the true I is the filter's correlation at one step."""
    complete, gappy = simulate(case, np.random.default_rng(seed))
    found = gappy.mfaspca.moran(permutations=0, level=0.95).dropna("t")
    kernel = gaussian_filter(np.eye(1, SIDE, SIDE // 2)[0], case.reach)
    truth = kernel @ np.roll(kernel, 1) / (kernel @ kernel)
    return {
        "Of the complete I": float(
            found.trace_mean / complete.mfaspca.moran(permutations=0).trace_mean
        ),
        "Coverage": float(((found.moran_lower <= truth) & (truth <= found.moran_upper)).mean()),
    }


def studies():
    gaps = (
        "none",
        "30% at random",
        "50% at random",
        "clouds",
        "east opens late",
        "few old, together",
        "old ones alternate",
    )
    level = [Case(name, curves) for name in gaps[2:] for curves in ("rough", "smooth")]
    yield "Moran gaps: level", tests, level, ["gaps", "curves"]
    weak = [Case(name, "smooth", 0.42) for name in gaps[::2] + gaps[5:6]]
    yield "Moran gaps: power", power, weak, ["gaps"]
    yield "Moran gaps: estimate", estimate, [Case(name, "rough", 0.6) for name in gaps], ["gaps"]
