"""Relations in time: real fields against real series that cannot be related to them.

The unrelated partner is the same or another record, moved by many years. US rain is read from the
folder that XR_MFASPCA_DATA names, and its cases are left out without it.
"""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import iris_sample_data
import numpy as np
import xarray as xr

from studies.curves import ALPHA

RAIN = Path(os.environ.get("XR_MFASPCA_DATA", "")) / "us_rain.nc"


class Case(NamedTuple):
    field: str
    steps: int
    max_lag: int = 0
    gaps: float = 0  # the share of values missing, in the field and in the index


@cache
def record(name):
    if name == "US rain":
        rain = xr.load_dataset(RAIN).prcp  # without its polygons, which are slow to link
        return rain.reset_coords(drop=True)
    file, variable = {
        "SOI": ("SOI_Darwin.nc", "SOI_Darwin"),
        "Ocean temperature": ("ostia_monthly.nc", "surface_temperature"),
        "Air temperature": ("A1B_north_america.nc", "air_temperature"),
    }[name]
    data = xr.load_dataset(Path(iris_sample_data.path) / file)[variable].reset_coords(drop=True)
    data = data.drop_attrs(deep=False)
    return data.dropna("time") if name == "SOI" else data[:, ::2, :: 2 if "Air" in name else 8]


def stretch(name, steps, rng, away_from=None):
    """Return a stretch that starts in a random year, and its start. It avoids another's times."""
    data = record(name)
    starts = np.arange(0, data.sizes["time"] - steps + 1, 1 if "Air" in name else 12)
    if away_from is not None:
        starts = starts[np.abs(starts - away_from) >= steps]
    start = rng.choice(starts)
    return data.isel(time=slice(start, start + steps)), start


def anomalies_of(case):
    return "trend" if "Air" in case.field else "auto"


def findings(title, found, pvalue):
    """Count a finding, and count it again if no warning casts doubt on it."""
    notes = found.attrs.get("notes", "")
    doubted = "one slow curve" in notes or "times too small" in notes
    passes = bool(pvalue <= ALPHA)
    return {title: float(passes), f"{title}, with no warning": float(passes and not doubted)}


def unrelated_index(case, permutations, seed):
    rng = np.random.default_rng(seed)
    field, start = stretch(case.field, case.steps, rng)
    # The index starts in 1866, which is 396 months before the rain.
    away_from = {"US rain": start + 396, "Ocean temperature": record("SOI").size - 90}
    index = stretch("SOI", case.steps, rng, away_from.get(case.field))[0]
    index = index.assign_coords(time=field.time)
    field, index = (each.where(rng.random(each.shape) >= case.gaps) for each in (field, index))
    found = field.mfaspca.regress(
        index,
        max_lag=case.max_lag,
        anomalies=anomalies_of(case),
        permutations=permutations,
        rng=rng,
    )
    return {
        "Regions with p ≤ 0.05": float((found.pvalue <= ALPHA).sum() / found.pvalue.count()),
        "Any region passes": float((found.pvalue_fdr <= ALPHA).any()),
        **findings("Field", found, found.pvalue_field),
    }


def unrelated_field(case, permutations, seed):
    rng = np.random.default_rng(seed)
    field, start = stretch(case.field, case.steps, rng)
    if case.field == "Ocean temperature":  # its record is too short for a second stretch
        other = stretch("US rain", case.steps, rng)[0]
    else:
        other = stretch(case.field, case.steps, rng, start)[0]
    found = field.mfaspca.couple(
        other.assign_coords(time=field.time),
        anomalies=anomalies_of(case),
        permutations=permutations,
        rng=rng,
    )[0]
    return findings("Mode 1", found, found.pvalue[0]) | {"Correlation": float(found.correlation[0])}


def unrelated_covariate(case, permutations, seed):
    rng = np.random.default_rng(seed)
    field, start = stretch(case.field, case.steps, rng)
    other = stretch(case.field, case.steps, rng, start)[0].assign_coords(time=field.time)
    options = {"anomalies": "trend", "permutations": permutations, "rng": rng}
    return {
        title: float(data.mfaspca.explain({"other": other}, **options).pvalue[0] <= ALPHA)
        for title, data in (("No effect", field), ("An effect of 0.5", field + 0.5 * other))
    }


class Planted(NamedTuple):
    curve: str
    noise: float  # its standard deviation, relative to the curve's


def planted_lags(case, permutations, seed):
    rng = np.random.default_rng(seed)
    lag = rng.uniform(-5, 5, 40)
    t = np.arange(200) - lag[:, None]
    shapes = {"one outbreak": np.exp(-(((t - 90) / 8) ** 2)), "cycles": np.sin(t / 4)}
    values = shapes[case.curve] / shapes[case.curve].std() + rng.normal(0, case.noise, t.shape)
    data = xr.DataArray(values, {"week": np.arange(200)}, ("region", "week"))
    error = data.mfaspca.lags().lag - (lag - np.median(lag))
    return {"Within half a step": float((abs(error) <= 0.5).mean())}


def studies():
    def available(*cases):
        return [case for case in cases if RAIN.exists() or case.field == "Air temperature"]

    air, ocean = Case("Air temperature", 60), Case("Ocean temperature", 54)
    rain = [Case("US rain", 360, 6), Case("US rain", 360, 6, 0.3)]
    cases = available(air, *rain, ocean._replace(max_lag=3))
    yield "Time: regress", unrelated_index, cases, list(Case._fields)
    cases = available(air, Case("US rain", 240), ocean)
    yield "Time: couple", unrelated_field, cases, ["field", "steps"]
    yield "Time: explain", unrelated_covariate, [air, air._replace(steps=30)], ["field", "steps"]
    cases = [Planted(curve, noise) for curve in ("one outbreak", "cycles") for noise in (0.2, 0.5)]
    yield "Time: lags", planted_lags, cases, list(Planted._fields)
