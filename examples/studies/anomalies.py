"""Anomalies of records of unequal length, when all regions share a trend and nothing else.

Run as a script, it also compares the leading map of a real field, with and without such gaps.
That needs the package iris-sample-data.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import xr_mfaspca as xm

STATIONS, ALPHA = 60, 0.05


class Case(NamedTuple):
    records: str
    anomalies: str
    standardize: bool = False


def stations(case, rng):
    """Stations that warm by 2 degrees, with noise of 0.2, over 70 years or 12 years of months."""
    monthly = case.anomalies == "seasonal"
    time = xr.date_range("1951", periods=144 if monthly else 70, freq="MS" if monthly else "YS")
    lon, lat = rng.uniform(0, 10, STATIONS), rng.uniform(45, 55, STATIONS)
    elapsed = np.linspace(0, 1, time.size)
    values = rng.normal(10, 3, (STATIONS, 1)) + 2 * elapsed
    values += rng.normal(0, 0.2, values.shape)
    values += np.outer(lat / 5, np.cos(np.pi * time.month / 6)) * monthly
    opens = {
        "east opens halfway": 0.5 * (lon > 5),
        "later to the east": 0.07 * lon,
        "at random": rng.uniform(-0.2, 0.7, STATIONS),
    }[case.records]
    values[elapsed < opens[:, None]] = np.nan
    coords = {"lon": ("site", lon), "lat": ("site", lat), "time": time}
    return xr.DataArray(values, coords, ("site", "time"), name="tas")


def alone(data, case):
    """Each station's anomalies from its own record only."""
    months = data.groupby("time.month")  # yearly values all fall in January
    found = (months - months.mean()).drop_vars("month")
    return found / found.std("time") if case.standardize else found


def level(case, permutations, seed):
    data = stations(case, np.random.default_rng(seed))
    wanted = xm.Anomalies(case.anomalies, standardize=case.standardize)

    def rejects(curves, **options):
        """Return which signs reject, and whether the negative one does so without a warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = curves.mfaspca.fit(permutations=permutations, rng=sum(seed), **options)
        warns = any("negative modes" in str(each.message) for each in caught)
        positive, negative = (found.pvalue_omnibus.values <= ALPHA).astype(float)
        return positive, negative, negative * (not warns)

    joint = rejects(data, anomalies=wanted)
    return {
        "Alone +": rejects(alone(data, case))[0],
        "Omnibus +": joint[0],
        "Omnibus −": joint[1],
        "Unwarned −": joint[2],
        "Unwarned −, signs": rejects(data, anomalies=wanted, null="signs")[2],
        "Shared period −": rejects(data.dropna("time"), anomalies=wanted)[1],
    }


def studies():
    cases = [
        Case("east opens halfway", "mean"),
        Case("later to the east", "mean"),
        Case("at random", "mean"),
        Case("east opens halfway", "seasonal"),
        Case("east opens halfway", "mean", standardize=True),
    ]
    yield "Records of unequal length", level, cases, Case._fields


def warming_field():
    import iris_sample_data

    whole = xr.load_dataset(Path(iris_sample_data.path) / "A1B_north_america.nc").air_temperature
    late = xr.DataArray(np.arange(whole.time.size) >= whole.time.size // 2, dims="time")
    cut = whole.where(late | (whole.longitude < whole.longitude.median()))
    maps = {
        "complete": whole.mfaspca.fit(anomalies="mean", permutations=0),
        "jointly": cut.mfaspca.fit(anomalies="mean", permutations=0),
        "each cell alone": (cut - cut.mean("time")).mfaspca.fit(permutations=0),
    }
    for name in ("jointly", "each cell alone"):
        found = xr.corr(maps[name].scores.sel(mode=1), maps["complete"].scores.sel(mode=1))
        print(f"Fitted {name}, mode 1 correlates {abs(float(found)):.3f} with the complete data's")


if __name__ == "__main__":
    warming_field()
