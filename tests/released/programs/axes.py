"""Uneven steps along t, its labels, and domains of two dimensions."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.released.inputs import FPCA, SEEDED, case, panel, squares, values

MONTHS = pd.date_range("2000", periods=96, freq="MS")
STEPS = {
    "forecast": np.r_[0:48, 48:145:3],
    "forecast_durations": pd.to_timedelta(np.r_[0:24, 24:72:3, 72:169:6], "h"),
    "decades_then_years": np.r_[1900:1990:10, 1990:2020],
    "pressures": np.array([1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 50, 10]),
    "doubling": 2.0 ** np.arange(10),
    "ages": np.r_[0, 1, 5:90:5],
    "random": np.sort(np.random.default_rng(0).uniform(0, 1, 30)),
    "close_pairs": np.sort(np.r_[0:320:16, 1:320:16]),
    "one_absent_year": np.r_[1990:2003, 2004:2020],
    "one_long_break": np.r_[1920:1939, 1946:1970],
    "winters": MONTHS[MONTHS.month.isin([12, 1, 2])],
    "lunch_breaks": np.flatnonzero(np.isin(np.arange(120) % 24, [7, 8, 9, 10, 14, 15, 16])),
    "weekdays": pd.bdate_range("2001", periods=40),
    "descending": np.arange(12)[::-1],
    "shuffled": np.random.default_rng(0).permutation(12),
}
LABELS = {
    "months": MONTHS[:14],
    "hours": pd.date_range("2000", periods=30, freq="h"),
    "time_zone": pd.date_range("2000-03-20", periods=12, tz="Europe/Paris"),
    "noleap": xr.date_range("2000", periods=14, freq="MS", calendar="noleap"),
    "360_day": xr.date_range("2000", periods=14, freq="MS", calendar="360_day"),
    "year_text": [str(year) for year in range(2000, 2012)],
    "iso_dates": list(MONTHS[:12].strftime("%Y-%m-%d")),
    "sdmx_months": list(MONTHS[:12].strftime("%YM%m")),
    "month_names": list(MONTHS[:12].strftime("%b")),
    "packed_dates": MONTHS[:14].strftime("%Y%m%d").astype(int),
    "quarters": [f"{year}Q{quarter}" for year in (2001, 2002) for quarter in (1, 2, 3, 4)],
    "weeks": [f"2021-W{week}" for week in range(40, 53)],
    "fiscal_years": [f"{year}/{(year + 1) % 100:02}" for year in range(2005, 2015)],
    "age_groups": ["<1", "1-4", "5-14", "15-24", "25-44", "45-64", "65-84", "85+"],
    "periods": pd.period_range("2000", periods=12, freq="Q"),
    "intervals": pd.interval_range(0, 50, freq=5),
    "categories": pd.CategoricalIndex(list("abcdef"), ordered=True),
}


@case(t=STEPS, basis=["auto", "fpca", None])
def steps(t, basis):
    return panel(t, ["a"]).mfaspca.fit(basis=basis, n_modes=(3, 2), **SEEDED)


@case(t={name: STEPS[name] for name in ("forecast", "pressures", "winters")})
def moran(t):
    return panel(t, ["a"]).mfaspca.moran(basis=None, **SEEDED)


@case(t=LABELS)
def labels(t):
    return panel(t, ["a"]).mfaspca.fit(**FPCA)


@case(
    t={
        "days": pd.date_range("2001", periods=150, freq="5D"),
        "six_hours": pd.date_range("2001", periods=200, freq="126h"),
        "winters": STEPS["winters"],
        "noleap": xr.date_range("2000", periods=36, freq="MS", calendar="noleap"),
    }
)
def seasonal(t):
    return panel(t, ["a"]).mfaspca.fit(anomalies="seasonal", n_modes=(3, 2), **SEEDED)


@case(basis=["auto", "fpca"])
def domains(basis):
    variables = {
        "by_age": (("region", "age"), values(30, 6)),
        "by_year": (("region", "year"), values(30, 8, seed=1)),
        "by_both": (("region", "age", "year"), values(30, 6, 8, seed=2)),
    }
    coords = {"region": list(squares().code), "age": [0, 1, 5, 15, 40, 70], "year": range(8)}
    data = xr.Dataset(variables, coords).mfaspca.attach(squares(), on="code")
    return {
        "dataset": data.mfaspca.fit(basis=basis, scale=True, **SEEDED),
        "surface": data.by_both.mfaspca.moran(basis=basis, t=("age", "year"), **SEEDED),
    }


@case()
def no_coordinates():
    data = xr.DataArray(values(5, 6, 12), dims=("y", "x", "time"), name="v")
    result = data.mfaspca.fit(**FPCA)
    return {"fit": result, "new": result.mfaspca.transform(data + 1)}


@case()
def auxiliary_time():
    data = panel(range(12), ["a"]).drop_vars("t").rename(t="step")
    return data.assign_coords(time=("step", MONTHS[:12])).mfaspca.fit(**FPCA)
