import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import xr_mfaspca as xm
from tests.curves.least_squares import by_least_squares
from tests.helpers import assert_same_fit, field, fit, lattice, through_file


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
def test_anomalies_equal_xarrays_subtraction(kind, calendar):
    data = monthly(calendar)
    expected = by_xarray(data, kind)
    found = data.mfaspca.smooth(None, anomalies=kind)
    assert_allclose(found, expected, atol=1e-8)
    for form in (data, data.chunk(time=7, lat=4)):
        assert_same_fit(fit(form, anomalies=kind), fit(expected))


@pytest.mark.parametrize(
    "kind",
    ["mean", ("seasonal", "trend"), xm.Anomalies("seasonal", base=(None, 2002), standardize=True)],
)
def test_transform_removes_the_same_from_new_curves(kind, tmp_path):
    data = monthly()
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.03)
    data = data.where((data.lon < 180) | (data.time.dt.year < 2003))
    result = through_file(fit(data, anomalies=kind), tmp_path)
    assert_allclose(result.mfaspca.transform(data + data.lon), result.scores, atol=1e-6)
    part = {"lon": [5], "lat": [1, 2]}  # too few to give the mean curve themselves
    assert_allclose(result.mfaspca.transform(data[part]), result.scores[part], atol=1e-6)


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


def stations(time, count=6, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(10, 3, (count, 1)) + np.linspace(0, 2, len(time))
    lon, lat = np.linspace(0, 10, count), rng.uniform(45, 55, count)
    coords = {"lon": ("site", lon), "lat": ("site", lat), "time": time}
    values = values + rng.normal(0, 0.2, values.shape)
    return xr.DataArray(values, coords, ("site", "time"), name="tas", attrs={"units": "K"})


def anomalies_of(data, *kinds, **options):
    found = data.mfaspca.smooth(None, anomalies=xm.Anomalies(*kinds, **options))
    return found.where(data.notnull())


def dummies(labels):
    return np.equal.outer(np.asarray(labels), np.unique(labels)).astype(float)


MONTHS = pd.date_range("2000", periods=60, freq="MS")


@pytest.mark.parametrize("base", [None, ("2001-03", "2004")])
def test_unequal_records_are_fitted_with_the_mean_curve(base):
    data = stations(MONTHS)
    data[3:, :20] = data[0, 30:33] = np.nan
    design = np.column_stack([dummies(MONTHS.month), (MONTHS - MONTHS[0]).days])
    expected = by_least_squares(data.values, design, np.arange(60) >= (14 if base else 0))
    for form in (data, data.chunk(site=4, time=25), data[:, ::-1]):
        found = anomalies_of(form, "seasonal", "trend", base=base).sortby("time")
        assert_allclose(found, expected, atol=1e-8)


def test_stations_that_open_late_make_no_pattern():
    data = stations(np.arange(70), count=60)
    data[30:, :35] = np.nan
    for wanted in ("mean", xm.Anomalies(standardize=True)):
        assert fit(data, anomalies=wanted, permutations=0).variance_share.max() < 0.15


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_diurnal_is_a_mean_per_time_of_day(calendar):
    time = xr.date_range("2020-01-01 01:30", periods=43, freq="3h", calendar=calendar)
    data = stations(time)
    data[:2, :11] = np.nan
    expected = by_least_squares(data.values, dummies(time.hour), np.ones(43, bool))
    assert_allclose(anomalies_of(data, "diurnal"), expected, atol=1e-9)
    steps = data.assign_coords(time=pd.to_timedelta(3 * np.arange(43), "h"))
    assert_allclose(anomalies_of(steps, "diurnal"), expected, atol=1e-9)


def test_times_that_vary_from_day_to_day_are_grouped_by_hour():
    even = pd.date_range("2020", periods=80, freq="6h")
    data = stations(even + pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, 80), "min"))
    expected = by_least_squares(data.values, dummies(even.hour), np.ones(80, bool))
    assert_allclose(anomalies_of(data, "diurnal"), expected, atol=1e-9)


def test_seasonal_with_diurnal_is_four_harmonics_for_each_time_of_day():
    time = pd.date_range("2001", "2002-06", freq="12h")
    data = stations(time)
    angles = np.outer(2 * np.pi * (time.day_of_year - 1 + time.hour / 24) / 365, [1, 2, 3, 4])
    waves = np.column_stack([np.ones(time.size), np.cos(angles), np.sin(angles)])
    design = np.hstack([waves * (time.hour == hour)[:, None] for hour in (0, 12)])
    expected = data - (design @ np.linalg.lstsq(design, data.values.T)[0]).T
    assert_allclose(anomalies_of(data, "seasonal", "diurnal"), expected, atol=1e-9)


def test_monthly_means_by_hour_have_a_mean_per_month_and_hour():
    time = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in MONTHS for hour in (0, 12)])
    data = stations(time)
    by_year = data.values.reshape(6, 5, 24)
    expected = (by_year - by_year.mean(axis=1, keepdims=True)).reshape(6, -1)
    assert_allclose(anomalies_of(data, "seasonal", "diurnal"), expected, atol=1e-9)


def test_only_a_daily_cycle_that_matters_is_named():
    data = stations(pd.date_range("2001", "2002-06", freq="12h"))
    anomalies_of(data, "seasonal")
    with pytest.warns(xm.MfaspcaWarning, match=r"daily cycle.*\('seasonal', 'diurnal'\)"):
        anomalies_of(data + data.lon * data.time.dt.hour / 100, "seasonal")


@pytest.mark.parametrize(
    ("time", "base"),
    [
        (MONTHS, ("2001", "2002")),
        (MONTHS + pd.Timedelta(days=27, hours=23), (2001, "2002-12-28")),
        (MONTHS, slice(pd.Timestamp("2001"), np.datetime64("2002-12"))),
        (xr.date_range("0850-01-30", periods=60, freq="30D", calendar="360_day"), (851, "852")),
        (("time", np.arange(60.0), {"units": "months since 2000-01-01"}), (2001, 2002)),
        (1950 + np.arange(60), ("1962", 1985)),
        (0.1 * np.arange(60) + 0.7, (1.9, 4.2)),
        (pd.to_timedelta(np.arange(60), "h"), ("12h", "35h")),
    ],
)
def test_a_base_period_includes_both_ends(time, base):
    data = stations(MONTHS).assign_coords(time=time)
    part = data[:, 12:36]
    expected = (data - part.mean("time")) / part.std("time")
    assert_allclose(anomalies_of(data, base=base, standardize=True), expected, atol=1e-9)


def test_standardized_results_say_so_and_have_no_units(tmp_path):
    data, wanted = stations(MONTHS), xm.Anomalies(base=(2001, 2002), standardize=True)
    data = data * np.logspace(-4, 8, 6)[:, None]
    result = through_file(fit(data, basis=None, anomalies=wanted), tmp_path)
    assert result.attrs["anomalies"] == "mean, base 2001 to 2002, standardized"
    rebuilt, part = result.mfaspca.reconstruct(), data[:, 12:36]
    assert_allclose(rebuilt, (data - part.mean("time")) / part.std("time"), atol=1e-8)
    assert rebuilt.attrs == {"long_name": "tas, standardized anomaly"}
    assert data.attrs == {"units": "K"}
    with pytest.raises(ValueError, match="no values in the base period"):
        result.mfaspca.transform(data[:, 40:])


@pytest.mark.parametrize(
    ("points", "value", "message", "observed"),
    [
        (slice(36), np.nan, "no values in the base period, so they are left out", np.nan),
        (slice(None), 0.1, "do not vary.*left out", np.nan),
        ([2, 14, 26], np.nan, "too few values in the base period.*become gaps", 55 / 60),
    ],
)
def test_regions_without_anomalies_are_named(points, value, message, observed):
    data = stations(MONTHS).assign_coords(site=list("abcdef"))
    data[2, points] = value
    wanted = xm.Anomalies("seasonal", base=(2000, 2002), standardize=True)
    with pytest.warns(xm.MfaspcaWarning, match=rf"1 region\(s\) \('c'\).*{message}"):
        result = fit(data, anomalies=wanted, permutations=0)
    assert_allclose(result.observed[2] if observed > 0 else result.scores[2, 0], observed)


def test_doubtful_base_periods_warn():
    data = stations(MONTHS)
    with pytest.warns(xm.MfaspcaWarning, match="well beyond 'time'.*2000-01-01 to 2004-12-01"):
        anomalies_of(data, base=(1991, 2002))
    data[0, :30] = np.nan
    with pytest.warns(xm.MfaspcaWarning, match="at most 6 values in the base period"):
        anomalies_of(data, base=(2000, 2002))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("mean", {"base": (1961, 1990)}, "holds no point.*2000-01-01"),
        ("mean", {"base": (2003, 2001)}, "ends before it starts"),
        ("mean", {"base": ("2001-13", None)}, "cannot start at '2001-13'.*ISO dates"),
        ("seasonal", {"base": (2001, 2001), "standardize": True}, "No values are left.*not vary"),
        ("diurnal", {}, "several points a day"),
    ],
)
def test_anomalies_that_cannot_be_taken(kind, options, message):
    with pytest.raises(ValueError, match=message):
        anomalies_of(stations(MONTHS), kind, **options)


def test_a_code_for_missing_values_is_still_found_when_standardizing():
    data = stations(MONTHS)
    data[1, 5] = 1e20
    with pytest.raises(ValueError, match="code for missing"):
        anomalies_of(data, standardize=True)


@pytest.mark.parametrize(("standardize", "more"), [(False, 1), (True, 3)])
def test_lazy_input_takes_a_fixed_number_of_further_passes(standardize, more):
    data, reads = stations(MONTHS), []
    data[3:, :20] = np.nan

    def counted(block):
        reads.append(block.size)
        return block

    lazy = data.copy(data=data.chunk(site=2).data.map_blocks(counted, meta=np.empty((0, 0))))
    fit(lazy, permutations=0)
    plain = sum(reads)
    fit(lazy, anomalies=xm.Anomalies("seasonal", standardize=standardize), permutations=0)
    assert sum(reads) - 2 * plain == more * data.size


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["mean", "trend"])
def test_a_huge_offset_does_not_change_the_default_basis(kind, gaps):
    rng = np.random.default_rng(0)
    values = 3 * gaussian_filter(rng.normal(size=(8, 9, 48)), 1) + 0.6 * rng.normal(size=(8, 9, 48))
    if gaps:
        values[2, 3, 10:14] = np.nan
    plain, shifted = (
        lattice(each).mfaspca.fit(anomalies=kind, n_modes=3, permutations=0).eigenvalue
        for each in (values, values + 2e9)
    )
    assert_allclose(shifted, plain, rtol=1e-5)


def test_anomalies_that_differ_by_round_off_have_tied_ranks():
    values = 1.0 * (np.random.default_rng(0).random((8, 8, 20)) < 0.05)
    values[:4] = 0
    data = lattice(values)
    exact = data - data.mean("t")
    expected = exact.mfaspca.hotspots(ranks=True, permutations=0).zscore
    found = (data + 0.7 * data.y).mfaspca.hotspots(ranks=True, anomalies="mean", permutations=0)
    assert_allclose(found.zscore, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "units", "base", "stop"),
    [
        ("time", "year A.D.", ("2001", "2002"), 36),
        ("year", "", (2001, 2002), 36),
        ("t", "", (2001, 2002), 36),
        ("year", "", (2001.0, 2002.0), 25),  # a decimal number is one moment
        ("t", "nm", (2001, 2002), 25),
    ],
)
def test_a_base_period_on_decimal_years_includes_its_last_year(name, units, base, stop):
    data = lattice(np.random.default_rng(0).normal(size=(4, 4, 48))).rename(t=name)
    data = data.assign_coords({name: (name, 2000 + np.arange(48) / 12, {"units": units})})
    found = data.mfaspca.smooth(None, anomalies=xm.Anomalies("mean", base=base))
    assert_allclose(found, data - data[..., 12:stop].mean(name), atol=1e-12)
