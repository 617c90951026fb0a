"""`t` as a coordinate: along one dimension, over runs and steps, or with each region's own."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, correlation, field, fit, through_file

VERTICAL = {"standard_name": "sea_water_pressure", "units": "decibar", "axis": "Z"}


def profiles(count=40, levels=30, own=False, attrs=VERTICAL, seed=0):
    """The warmth near the surface rises to the north. There are two schemes, or one each."""
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(0, 10, count), rng.uniform(45, 55, count)
    powers = rng.uniform(1, 2, (count, 1)) if own else rng.choice([1.0, 2.0], (count, 1))
    pressure = 1000 * np.linspace(0, 1, levels) ** powers
    values = (15 + 0.4 * (lat[:, None] - 50)) * np.exp(-pressure / 300)
    dims = ("profile", "level")
    coords = {"lon": ("profile", lon), "lat": ("profile", lat), "PRES": (dims, pressure, attrs)}
    return xr.DataArray(values + rng.normal(0, 0.02, values.shape), coords, dims, name="TEMP")


def runs(steps=4):
    """Runs a day apart with steps of 6 hours, and the same values along one dimension."""
    start, step = pd.date_range("2020", periods=6), pd.to_timedelta(6 * np.arange(steps), "h")
    plain = field(points=6 * steps)
    data = xr.DataArray(
        plain.values.reshape(6, steps, *plain.shape[1:]),
        {"time": start, "step": step, "lat": plain.lat, "lon": plain.lon},
        name="tas",
    )
    data = data.assign_coords(valid_time=data.time + data.step)
    return data, plain.assign_coords(time=data.valid_time.values.ravel())


def test_a_coordinate_along_one_dimension(tmp_path):
    depth = np.arange(10.0) ** 2
    data = field().rename(time="level").assign_coords(depth=("level", depth))
    result = through_file(fit(data, t="depth"), tmp_path)
    assert_same_fit(result, fit(field().assign_coords(time=depth)))
    assert_array_equal(result.eigenfunctions["depth"], depth)
    assert_allclose(result.mfaspca.transform(data), result.scores, atol=1e-9)


def test_a_named_counter_does_not_give_way_to_a_time():
    dates = pd.to_datetime("2000") + pd.to_timedelta(np.arange(10) ** 2, "D")
    data = field().assign_coords(time=dates, visit=("time", np.arange(10)))
    assert_same_fit(fit(data, t="visit"), fit(field()))


@pytest.mark.parametrize("form", ["memory", "dask", "file"])
@pytest.mark.parametrize("t", ["valid_time", None])
def test_runs_by_steps_are_one_record(form, t, tmp_path):
    data, plain = runs()
    data.to_netcdf(tmp_path / "runs.nc")
    with xr.open_dataset(tmp_path / "runs.nc", decode_timedelta=True) as stored:
        given = {"memory": data.T, "dask": data.chunk(time=2, step=3), "file": stored}[form]
        result = fit(given, t=t).transpose(..., "lat", "lon", missing_dims="ignore")
    expected = fit(plain).transpose(..., "lat", "lon")
    assert_same_fit(result, expected)
    assert result.eigenfunctions.dims[-1] == "valid_time"
    assert abs(result.mfaspca.transform(data) - result.scores).max() < 1e-9


def test_overlapping_runs_are_refused_or_stay_a_surface():
    data = runs(steps=6)[0]
    with pytest.raises(ValueError, match="'valid_time' repeats.*2020-01-02.*do not overlap"):
        fit(data, t="valid_time")
    assert fit(data.to_dataset()).eigenfunctions.dims[-2:] == ("time", "step")
    assert fit(data.isel(step=slice(4)), t="valid_time").sizes["valid_time"] == 24


def test_profiles_equal_their_values_laid_out_by_pressure():
    data = profiles()
    pressure = np.unique(data.PRES)
    laid_out = np.full((40, pressure.size), np.nan)
    for row in range(40):
        laid_out[row, np.searchsorted(pressure, data.PRES[row])] = data[row]
    coords = {"lon": data.lon, "lat": data.lat, "PRES": pressure}
    expected = fit(xr.DataArray(laid_out, coords, ("profile", "PRES")))
    assert correlation(expected.scores.sel(mode=1), data.lat) > 0.99
    for given in (data, data.T.chunk(level=7), data.reset_coords("PRES")):
        assert_same_fit(fit(given, t="PRES"), expected)
        assert_same_fit(fit(given), expected)


def test_pressures_that_differ_by_round_off_are_one_point():
    data = profiles()
    nudged = data.PRES.copy(data=data.PRES.values * (1 + 1e-15 * (np.arange(40)[:, None] % 2)))
    assert_same_fit(fit(data.assign_coords(PRES=nudged)), fit(data))


def test_very_many_pressures_share_a_limited_axis(tmp_path):
    data = profiles(120, own=True)
    result = through_file(fit(data, permutations=0), tmp_path)
    assert 1000 < result.sizes["PRES"] <= 2000
    assert correlation(result.scores.sel(mode=1), data.lat) > 0.99
    assert_allclose(result.mfaspca.transform(data), result.scores, atol=1e-6)
    new = profiles(20, own=True, seed=1)
    assert correlation(result.mfaspca.transform(new).sel(mode=1), new.lat) > 0.99
    with pytest.warns(xm.MfaspcaWarning, match="values are left out.*'PRES'"):
        result.mfaspca.transform(new.assign_coords(PRES=1.2 * new.PRES))


def test_an_undeclared_pressure_is_named_and_level_numbers_can_be_chosen():
    data = profiles(attrs={})
    with pytest.warns(xm.MfaspcaWarning, match="t='PRES'.*t='level'"):
        by_level = fit(data)
    assert_same_fit(fit(profiles(), t="level"), by_level)
    assert_same_fit(fit(data.drop_vars("PRES")), by_level)


def test_soundings_have_times_too_and_end_at_different_levels():
    data = profiles()
    data["PRES"] = data.PRES.where(np.arange(30) < 25 + np.arange(40)[:, None] % 6)
    seconds = np.arange(data.size).reshape(data.shape).astype("m8[s]")
    timed = data.assign_coords(time=(data.dims, np.datetime64("2020-01-01") + seconds))
    assert_same_fit(fit(timed, t="PRES"), fit(data.where(data.PRES.notnull())))


def test_coordinates_that_cannot_be_the_argument():
    with pytest.raises(ValueError, match="single value"):
        fit(field().assign_coords(height=2.0), t="height")
    data = field()
    with pytest.raises(ValueError, match="one dimension besides the regions"):
        fit(data.assign_coords(orography=data.lat * data.lon), t="orography")
