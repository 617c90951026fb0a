"""`regress`, `lags` and `couple`, and the test of `explain` for covariates that are fields."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import linregress, spearmanr

import xr_mfaspca as xm
from tests.helpers import eofs_field, said, through_file
from xr_mfaspca._cli.main import main
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.phases import Calendar, CouplingStatistic, IndexStatistic
from xr_mfaspca._math.series import LaggedCorrelations, centre, spectrum

MONTHS = pd.date_range("1980", periods=240, freq="MS")
DOUBTS = re.compile("one slow curve|times too small")
QUICK = {"permutations": 99, "rng": 0}


def red(*shape, seed=0, memory=0.6):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape))


def on_map(values, time=MONTHS):
    y, x = np.divmod(np.arange(len(values)), 5)
    coords = {"region": [f"r{n:02}" for n in range(len(values))], "time": time}
    coords |= {"lon": ("region", x * 1.0), "lat": ("region", y * 1.0)}
    return xr.DataArray(values, coords, ("region", "time"), "rain", {"units": "mm"})


def following(lag=2):
    """The first ten regions follow the index. The index is stamped in the middle of its months."""
    driver, values = red(260, seed=1), red(20, 240)
    values[:10] += 2 * driver[10 - lag : 250 - lag]
    dates = pd.date_range("1979-03", periods=260, freq="MS") + pd.Timedelta(days=14)
    return on_map(values), pd.Series(driver, dates, name="enso")


def notes_of(result):
    return result.attrs.get("notes", "")


# regress


def test_regress_matches_least_squares_on_the_observed_pairs():
    data, index = following()
    rng = np.random.default_rng(2)
    data, index = data.where(rng.random(data.shape) > 0.2), index.where(rng.random(260) > 0.2)
    data = data.drop_isel(time=[7, 50, 51])
    found = data.mfaspca.regress(index, max_lag=3, anomalies=None, permutations=0)
    for region, lag in [(0, 2), (3, -3), (15, 0)]:
        pairs = pd.concat(
            [index.shift(lag).to_period("M"), data[region].to_series().to_period("M")], axis=1
        ).dropna()
        line, own = linregress(*pairs.to_numpy().T), found.isel(region=region).sel(lag=lag)
        assert_allclose([own.slope, own.correlation], [line.slope, line.rvalue])


@pytest.mark.parametrize("lag", [-3, 2])
def test_regress_finds_the_planted_regions_and_lag(lag, tmp_path):
    data, index = following(lag)
    found = data.mfaspca.regress(index, max_lag=4, **QUICK)
    assert (found.best_lag[:10] == lag).all()
    assert (found.pvalue_fdr[:10] <= 0.05).all()
    assert found.pvalue_field == 0.01
    assert found.slope.attrs["units"] == "mm"
    reopened = through_file(found, tmp_path)
    assert f"{abs(lag)} months {'after' if lag > 0 else 'before'} the index" in said(reopened)
    dots = reopened.mfaspca.plot.overview().axes[0].collections[-1]
    assert len(dots.get_offsets()) == (found.pvalue_fdr <= 0.05).sum()


def test_the_form_of_the_input_changes_nothing():
    data, index = following()
    expected = data.mfaspca.regress(index, **QUICK)
    days_360 = xr.date_range("1979-03", periods=260, freq="ME", calendar="360_day", use_cftime=True)
    for field, series in [
        (data.chunk(time=50, region=7), index.to_period("M")),
        (data.T[::-1], xr.DataArray(index.to_numpy(), {"date": days_360})),
    ]:
        found = field.mfaspca.regress(series, **QUICK)
        assert_array_equal(found.pvalue, expected.pvalue)
        assert_allclose(found.slope, expected.slope)


def test_a_dimension_may_be_called_index():
    data, index = following()
    found = data.rename(region="index").mfaspca.regress(index, permutations=0)
    assert_array_equal(found.mfaspca.plot.overview().axes[1].lines[0].get_ydata(), found["index_"])


@pytest.mark.parametrize(("units", "label"), [("hPa", "hPa"), ("1", "")])
def test_the_axis_of_the_index_names_only_real_units(units, label):
    data, index = following()
    index = xr.DataArray(index.rename_axis("time"), attrs={"units": units})
    found = data.mfaspca.regress(index, permutations=0)
    assert found.mfaspca.plot.overview().axes[1].get_ylabel() == label


def test_any_chunking_of_the_draws_gives_the_same_counts():
    field, index = centre(red(12, 60)), red(64, seed=1)
    correlations = LaggedCorrelations(field, np.ones(64, bool), 2)
    plan = engine.Plan(50, seed=3)
    for statistic in (
        IndexStatistic(correlations, index, np.full(12, 1 / 12), Calendar()),
        CouplingStatistic(field[:6], field[6:], 2, Calendar()),
    ):
        whole, split = (engine.run(statistic, replace(plan, chunks=n)) for n in (50, 7))
        assert_array_equal(whole.at_least, split.at_least)


def test_gaps_do_not_whiten_the_draws():
    series = centre(red(1, 4000, memory=0.9))
    series[:, np.random.default_rng(1).random(4000) < 0.4] = np.nan
    covariance = np.fft.irfft(np.abs(spectrum(series)[0]) ** 2)
    assert covariance[1] / covariance[0] > 0.8  # zeros in the gaps would give 0.54


def test_autocorrelation_and_the_choice_of_lag_are_allowed_for():
    data = on_map(red(400, 240, memory=0.9))
    found = data.mfaspca.regress(
        pd.Series(red(240, seed=1, memory=0.9), MONTHS), max_lag=6, **QUICK
    )
    assert 0.01 < (found.pvalue <= 0.05).mean() < 0.1
    assert (abs(found.correlation).max("lag") > 1.96 / 240**0.5).mean() > 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index: index[:14], "too little overlap"),
        (lambda index: index.shift(600, freq="MS"), "too little overlap"),
        (lambda index: index.resample("D").ffill(), r"step of the data is 1 month.*resample"),
        (lambda index: index.reset_index(drop=True), "joined by date"),
        (lambda index: index * 0 + 0.1, "no variation"),
        (lambda index: index * 0 + index.index.month, "no variation.*anomalies='mean'"),
        (lambda index: index.to_numpy(), "labelled by time"),
    ],
)
def test_an_index_that_cannot_be_joined_is_refused(change, message):
    data, index = following()
    with pytest.raises(xm.MfaspcaError, match=message):
        data.mfaspca.regress(change(index))


def test_days_of_different_calendars_must_be_converted():
    data = on_map(red(5, 240), pd.date_range("2000", periods=240))
    index = data[0].convert_calendar("noleap")
    with pytest.raises(xm.MfaspcaError, match="convert_calendar"):
        data.mfaspca.regress(index)
    found = data.mfaspca.regress(index.convert_calendar("standard"), permutations=0)
    assert_allclose(found.correlation[0], 1)


def test_a_region_without_variation_is_not_tested():
    data, index = following()
    data[4] = 3.3
    with pytest.warns(xm.MfaspcaWarning, match="1 region.*do not vary"):
        found = data.mfaspca.regress(index, **QUICK)
    assert found.pvalue.isnull().values.nonzero()[0].tolist() == [4]


@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize(
    ("common", "given", "advised"),
    [
        (np.arange(240) / 20, "auto", ("seasonal", "trend")),
        (4 * np.sin(np.arange(240) * np.pi / 6), None, "seasonal"),
    ],
)
def test_the_advised_anomalies_keep_a_relation_and_invent_none(common, given, advised, effect):
    driver = red(240, seed=1)
    data, index = (
        on_map(red(20, 240) + effect * driver + common),
        pd.Series(driver + common, MONTHS),
    )
    with pytest.warns(xm.MfaspcaWarning):
        first = data.mfaspca.regress(index, anomalies=given, **QUICK)
    assert f"anomalies={advised!r}" in notes_of(first)
    assert "little power" in notes_of(first)
    with warnings.catch_warnings():
        warnings.simplefilter("error", xm.MfaspcaWarning)
        found = data.mfaspca.regress(index, anomalies=advised, rng=0)
    without = (data - common).mfaspca.regress(index - common, anomalies=advised, rng=0)
    assert_allclose(found.correlation, without.correlation, atol=0.01)
    assert abs(found.pvalue_field - without.pvalue_field) < 0.01
    assert (found.pvalue_fdr <= 0.001).all() == bool(effect)


def test_the_advised_draws_let_a_lone_region_pass():
    driver, values = red(60, seed=1), red(30, 60)
    values[0] += 5 * driver
    data, index = on_map(values, np.arange(60)), pd.Series(driver)
    with pytest.warns(xm.MfaspcaWarning, match="permutations=1202"):
        data.mfaspca.regress(index, **QUICK)
    assert data.mfaspca.regress(index, permutations=1202, rng=0).pvalue_fdr[0] <= 0.05


@pytest.fixture(scope="module")
def rain(data_folder):
    return xr.load_dataset(data_folder / "us_rain.nc")


def test_the_southwest_is_wet_in_el_nino(rain):
    folder = pytest.importorskip("iris_sample_data").path
    found = rain.mfaspca.regress(xr.load_dataset(f"{folder}/SOI_Darwin.nc"), max_lag=6, rng=0)
    assert found.pvalue_field == 0.001
    assert not DOUBTS.search(notes_of(found))
    assert 70 < (found.pvalue_fdr <= 0.05).sum() < 110
    assert (found.slope.sel(region=["AZ_CD5", "NM_CD4"], lag=0) < 0).all()


# lags


def travelling(shape, lag, noise=0.05, steps=200):
    values = shape(np.arange(steps) - lag[:, None])
    values += noise * np.random.default_rng(0).normal(size=values.shape)
    return on_map(values, pd.date_range("2000", periods=steps, freq="7D"))


def outbreak(t):
    return np.exp(-(((t - 100) / 8) ** 2))


def cycles(t):
    return np.sin(t / 5)


@pytest.mark.parametrize("shape", [outbreak, cycles])
def test_planted_lags_speed_and_bearing_are_recovered(shape, tmp_path):
    lag = 1.7 * (np.arange(25) % 5 - 2)  # eastwards, by one degree in 1.7 weeks
    data = travelling(shape, lag)
    found = data.where(np.random.default_rng(1).random(data.shape) > 0.1).mfaspca.lags()
    assert_allclose(found.lag, lag, atol=0.5)
    assert_allclose([found.speed, found.bearing], [111.2 / 1.7, 90], rtol=0.05)
    assert np.isnan(found.agreement) if shape is outbreak else found.agreement > 0.9
    reopened = through_file(found, tmp_path)
    assert "towards the east" in said(reopened)
    assert "Lag behind the common curve" in reopened.mfaspca.plot.overview().axes[0].get_title()


def test_lags_behind_a_region_or_a_series():
    lag = np.linspace(-6, 6, 10)
    data = travelling(outbreak, lag, noise=0)
    for reference in ("r00", data[0], data[0].to_series()):
        assert_allclose(data.mfaspca.lags(reference).lag, lag + 6, atol=0.1)
    with pytest.raises(xm.MfaspcaError, match="nowhere"):
        data.mfaspca.lags("nowhere")


def test_the_window_grows_by_default_and_on_advice():
    lag = np.linspace(-28, 28, 15)
    data = travelling(lambda t: np.exp(-(((t - 100) / 20) ** 2)), lag, noise=0)
    assert_allclose(data.mfaspca.lags().lag, lag, atol=0.5)
    with pytest.warns(xm.MfaspcaWarning, match="edge of the window.*max_lag=40"):
        assert data.mfaspca.lags(max_lag=20).lag[[0, -1]].isnull().all()
    assert_allclose(data.mfaspca.lags(max_lag=40).lag, lag, atol=0.5)


def test_noise_has_no_lags():
    found = on_map(red(20, 240, memory=0)).mfaspca.lags()
    assert found.lag.isnull().all()
    assert "No lags were found" in said(found)


def test_measles_spreads_from_london(data_folder):
    cases = xm.datasets.measles()
    assert cases.shape == (375, 1108)
    found = np.sqrt(cases.sel(time=slice("1950", None))).mfaspca.lags()
    assert -8 < found.lag.sel(region="London") < -6
    assert spearmanr(found.lag, cases.population, nan_policy="omit").statistic < -0.3
    assert "poorer matches have more extreme lags" in said(found)


def test_weather_crosses_britain_from_the_northwest(data_folder):
    temperature = xr.load_dataset(data_folder / "uk_temperature.nc").t2m[:, ::3, ::3]
    assert "anomalies='auto'" in said(temperature.mfaspca.lags())
    found = temperature.mfaspca.lags(anomalies="auto")
    assert_allclose([found.speed, found.bearing], [47, 114], rtol=0.1)


# couple


def test_couple_is_the_singular_value_decomposition_of_the_covariance(tmp_path):
    first, index = following(lag=-2)
    second = red(15, 260, seed=5) + np.outer(np.linspace(-1, 2, 15), index)
    second = on_map(second, index.index)
    own, other = first.mfaspca.couple(second, lag=2, anomalies="mean", **QUICK)
    a, b = centre(first.values), centre(second.values[:, 12:252])
    left, singular, _ = np.linalg.svd(a @ b.T)
    assert_allclose(own.covariance_share, singular[:3] ** 2 / (singular @ singular))
    assert_allclose(abs(np.corrcoef(own.pc[0], left[:, 0] @ a)[0, 1]), 1)
    assert_allclose(other.pattern, b @ other.pc.values.T / 240)
    assert_array_equal(own.other_pc, other.pc)
    assert own.pvalue[0] == 0.01 < 0.05 < own.pvalue[1]
    reopened = through_file(other, tmp_path)
    assert "shares 1 mode" in said(reopened)
    assert "2 months before this one" in said(reopened)
    assert "Mode 1" in reopened.mfaspca.plot.overview().axes[0].get_title()


def test_unrelated_fields_with_gaps_share_no_mode():
    first, second = on_map(red(20, 240)), on_map(red(15, 240, seed=1))
    first = first.where(np.random.default_rng(0).random(first.shape) > 0.1).chunk(time=100)
    found, other = first.mfaspca.couple(second.drop_isel(time=[3, 90]), **QUICK)
    assert "no evidence" in said(found)
    assert found.pc[0].isnull().sum() == 2
    assert found.pattern.notnull().all()
    assert other.pc.notnull().all()
    with pytest.raises(xm.MfaspcaError, match="regress"):
        first.mfaspca.couple(second[0])


def test_the_pacific_is_coupled_to_winter_rain(rain):
    winter = rain.sel(time=rain.time.dt.month <= 3).resample(time="YS").mean()
    ocean, _ = eofs_field().mfaspca.couple(winter, rng=0)
    assert ocean.sizes["time"] == 37
    assert ocean.pvalue[0] <= 0.01
    assert not DOUBTS.search(notes_of(ocean))
    assert 0.7 < ocean.covariance_share[0] < 0.85


# Findings that the draws cannot vouch for


@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize("call", ["regress", "couple"])
def test_the_advised_changes_keep_a_relation_and_lose_a_shared_curve(call, effect):
    years, curve = np.arange(1900, 2000), 12 * np.linspace(0, 1, 100) ** 3
    driver = red(100, seed=1, memory=0)
    first = on_map(red(10, 100, memory=0) + effect * driver + curve, years)
    second = on_map(red(10, 100, seed=2, memory=0) + driver + curve, years)

    def relate(field, other):
        if call == "couple":
            found = field.mfaspca.couple(other, anomalies="trend", **QUICK)[0]
            return found.pvalue[0], notes_of(found)
        found = field.mfaspca.regress(other.mean("region"), anomalies="trend", **QUICK)
        return found.pvalue_field, notes_of(found)

    with pytest.warns(xm.MfaspcaWarning):
        pvalue, notes = relate(first, second)
    assert pvalue <= 0.05
    assert re.search(r"one slow curve.*\.diff\(\)", notes)
    pvalue, notes = relate(first.diff("time"), second.diff("time"))
    assert (pvalue <= 0.05) == bool(effect)
    assert not DOUBTS.search(notes)


def test_a_narrow_finding_in_a_short_record_asks_for_more_years():
    data, index = following(lag=0)
    short = data[:, :54].mfaspca
    pvalue = float(short.regress(index, **QUICK).pvalue_field)
    with pytest.warns(xm.MfaspcaWarning, match="4.5 years are too few.*at least 8 years"):
        short.regress(index, alpha=2 * pvalue, **QUICK)
    assert "too small" not in notes_of(short.regress(index, alpha=6 * pvalue, **QUICK))
    longer = data[:, :96].mfaspca.regress(index, alpha=2 * pvalue, **QUICK)
    assert longer.pvalue_field <= 2 * pvalue
    assert "too small" not in notes_of(longer)


# explain


def few_patterns(seed):
    y, x = np.divmod(np.arange(100), 5)
    patterns = np.stack([np.sin(x / 2) * np.cos(y / 3), np.sin(y / 2), np.cos(x + y / 4)], axis=1)
    return on_map(patterns @ red(3, 48, seed=seed, memory=0), MONTHS[:48])


@pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
def test_explain_needs_shifts_in_time_to_confirm_an_effect_between_fields():
    data, other = few_patterns(0), few_patterns(1)
    unrelated = data.mfaspca.explain({"other": other}, **QUICK)
    assert unrelated.pvalue[0] == unrelated.pvalue_shifts[0] > 0.05
    assert unrelated.effect_lower.isnull().all()
    del unrelated.attrs["smooth_gradients"]  # which these simple patterns also are
    assert "couple()" in said(unrelated)
    related = (data + other).mfaspca.explain({"other": other}, **QUICK)
    assert related.pvalue[0] == 0.01
    assert related.pvalue_shifts[0] == 1 / 48
    lasting = other + 10 * other[:, 0].drop_vars("time")
    assert "pvalue_shifts" not in data.mfaspca.explain({"other": lasting}, **QUICK)


def test_explain_sends_an_index_to_regress():
    data, index = following()
    series = data[0].reset_coords(drop=True)
    for given in (index, series, series.broadcast_like(data)):
        with pytest.raises(xm.MfaspcaError, match=r"regress\(\)"):
            data.mfaspca.explain({"enso": given})


# The commands


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, index = following()
    data.to_netcdf("rain.nc")
    index.rename_axis("date").to_csv("index.csv")
    parts = {"Year": index.index.year, "Month": index.index.month, "enso": index, "other": 1}
    pd.DataFrame(parts).to_csv("parts.csv", index=False, sep=";")
    index.rename_axis("time").to_xarray().to_netcdf("index.nc")

    def run(line):
        assert not main(line.split())

    expected = data.mfaspca.regress(index, max_lag=2, **QUICK).pvalue
    for source in ("index.csv", "parts.csv --series enso", "index.nc"):
        run(f"regress rain.nc --index {source} --max-lag 2 --permutations 99 --rng 0 -o out.nc")
        assert_array_equal(xr.load_dataset("out.nc").pvalue, expected)
    for reference, lag in (("r00", 0), ("index.csv", 2)):
        run(f"lags rain.nc --anomalies auto --reference {reference} -o lags.csv")
        assert_allclose(pd.read_csv("lags.csv").lag[:10], lag, atol=0.5)
    run("couple rain.nc --other rain.nc --permutations 19 -o modes.nc")
    run("regress rain.nc --index modes_other.nc --series pc1 --permutations 0 -o out.nc")
    assert "relations with pc 1" in capsys.readouterr().out
    assert main(["regress", "rain.nc", "--index", "index.csv", "-o", "index.csv"])
