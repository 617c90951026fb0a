import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import assert_same_fit, field, fit, through_file


def monthly(calendar="standard"):
    time = xr.date_range("2000", periods=50, freq="MS", calendar=calendar)
    data = field(points=50).assign_coords(time=time)
    return data + 5 * np.sin(data.time.dt.month) * np.sin(np.radians(data.lat))


def by_xarray(data, kind):
    if kind == "mean":
        return data - data.mean("time")
    if kind == "trend":
        line = data.polyfit("time", 1).polyfit_coefficients
        return data - xr.polyval(data.time, line)
    months = data.groupby("time.month")
    return (months - months.mean()).drop_vars("month")


@pytest.mark.parametrize("kind", ["mean", "seasonal", "trend"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("missing", [0, 0.05])
def test_anomalies_equal_xarrays_subtraction(kind, calendar, missing):
    data = monthly(calendar)
    data = data.where(np.random.default_rng(0).random(data.shape) >= missing)
    expected = by_xarray(data, kind)
    found = data.mfaspca.smooth(None, anomalies=kind).where(data.notnull())
    assert_allclose(found, expected, atol=1e-8)
    for form in (data, data.chunk(time=7, lat=4)):
        assert_same_fit(fit(form, anomalies=kind), fit(expected))


@pytest.mark.parametrize("kind", ["mean", "seasonal", ("seasonal", "trend")])
def test_transform_removes_the_same_from_new_curves(kind, tmp_path):
    data = monthly()
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.05)
    result = through_file(fit(data, anomalies=kind), tmp_path)
    assert_allclose(result.mfaspca.transform(data + data.lon), result.scores, atol=1e-7)


def test_daily_data_lose_their_annual_harmonics():
    data = field(points=1100).assign_coords(time=pd.date_range("2001", periods=1100))
    angle = 2 * np.pi * data.time.dt.dayofyear / 365
    cycle = data.lat * (np.sin(angle) + np.cos(2 * angle))
    with_cycle, without = (
        each.mfaspca.smooth(None, anomalies="seasonal") for each in (data + cycle, data)
    )
    assert abs(with_cycle - without).max() < 0.01 * abs(cycle).max()


def test_seasonal_anomalies_need_dates():
    with pytest.raises(ValueError, match="seasonal.*dates"):
        fit(field(), anomalies="seasonal")
    with pytest.raises(ValueError, match="'mean'"):
        fit(field(), anomalies="means")
