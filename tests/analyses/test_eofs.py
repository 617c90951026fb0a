"""`eofs` and what works on its result, against other packages, formulas and known climates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from xr_mfaspca._cli.main import main
from xr_mfaspca._errors import InputError
from xr_mfaspca._math import eofs as solver

LAT, LON = np.arange(10.0, 70, 6), np.arange(0.0, 72, 6)
Y, X = np.meshgrid(np.linspace(0, 1, LAT.size), np.linspace(0, 1, LON.size), indexing="ij")
MAPS = np.array([3 + 0 * X + Y, 3 * np.cos(np.pi * X), 2 * np.sin(2 * np.pi * Y)])
pytestmark = pytest.mark.filterwarnings("ignore:Ambiguous reference date")


def field(steps=96, freq="MS", seed=0, noise=0.5, gaps=0.0, **calendar):
    """Three maps with random series, on top of a seasonal cycle that differs between cells."""
    rng, time = np.random.default_rng(seed), xr.date_range("2000", None, steps, freq, **calendar)
    values = np.tensordot(rng.normal(size=(steps, 3)), MAPS, 1)
    values += 280 + np.multiply.outer(
        np.cos(xr.DataArray(time).dt.dayofyear.values / 58), 20 * X * Y
    )
    values += noise * rng.normal(size=values.shape)
    values[rng.random(values.shape) < gaps] = np.nan
    coords = {"time": time, "lat": LAT, "lon": LON}
    return xr.DataArray(values, coords, name="tas", attrs={"units": "K"})


def said(result):
    return " ".join(repr(result.mfaspca).split())


def alike(first, second):
    return np.abs(xr.corr(first, second, [dim for dim in first.dims if dim != "mode"])).values


@pytest.fixture(scope="module")
def result():
    return field().mfaspca.eofs(4)


@pytest.fixture(scope="module")
def heights():
    examples = pytest.importorskip("eofs.examples")
    return xr.load_dataset(examples.example_data_path("hgt_djf.nc")).z


def test_classical_modes_equal_those_of_the_eofs_package(heights):
    from eofs.standard import Eof

    found = heights.mfaspca.eofs(spatial=False)
    values = heights.squeeze().values.astype(float)
    oracle = Eof(values, weights=np.sqrt(found.region_weight.values), ddof=0)
    pcs = oracle.pcs(npcs=10, pcscaling=1).T
    signs = np.sign(np.sum(pcs * found.pc.values, axis=1))
    assert_allclose(found.pc, pcs * signs[:, None], atol=1e-9)
    assert_allclose(found.variance_share, oracle.varianceFraction(10), rtol=1e-10)
    assert_allclose(found.eigenvalue * values[0].size, oracle.eigenvalues(10), rtol=1e-10)
    assert_allclose(found.pattern, np.tensordot(found.pc, values, 1) / len(values), atol=1e-8)


@pytest.mark.parametrize("steps", [30, 150])
def test_spatial_modes_follow_the_dense_formula(steps):
    data = field(steps).stack(region=["lat", "lon"]).drop_vars(["region", "lat", "lon"])
    rng = np.random.default_rng(1)
    links = (rng.random((120, 120)) < 0.1) * (1 - np.eye(120))
    found = data.mfaspca.eofs(3, weights=links, anomalies="mean")
    anomalies = (data - data.mean("time")).values
    rows = links / links.sum(axis=1, keepdims=True) / 120
    values, vectors = np.linalg.eigh(anomalies @ (rows + rows.T) @ anomalies.T / 2 / steps)
    assert_allclose(found.eigenvalue, values[:-4:-1])
    assert_allclose(np.abs(found.pc), np.abs(vectors[:, :-4:-1].T) * steps**0.5, atol=1e-8)
    assert_allclose(found.variance_share, (found.pattern**2).mean("region") / anomalies.var())


def test_the_defaults_find_the_north_atlantic_oscillation(heights):
    found = heights.mfaspca.eofs().sel(mode=1)
    at = heights.squeeze().sel
    index = at(latitude=65, longitude=-22.5) - at(latitude=37.5, longitude=-10)
    assert xr.corr(found.pc, index) > 0.8  # Iceland less Lisbon
    assert (found.pc.idxmax().dt.year, found.pc.idxmin().dt.year) == (2010, 1989)
    assert found.separated


def test_the_defaults_find_el_nino():
    folder = Path(pytest.importorskip("iris_sample_data").path)
    data = xr.load_dataset(folder / "ostia_monthly.nc")
    box = data.surface_temperature.sel(longitude=slice(190, 240)).mean(["latitude", "longitude"])
    index = box.groupby("time.month") - box.groupby("time.month").mean()
    found = data.mfaspca.eofs()
    assert xr.corr(found.pc.sel(mode=1), index) > 0.95
    assert "seasonal cycle were removed" in said(found)
    assert (found.pattern.units, found.eigenvalue.units) == ("K", "K2")


def test_rotated_rain_gives_the_regions_that_xeofs_gives(data_folder):
    xeofs = pytest.importorskip("xeofs")
    rain = xr.load_dataset(data_folder / "us_rain.nc").mfaspca.decode().prcp
    found = rain.mfaspca.eofs(region_weights=None).mfaspca.rotate(6)  # xeofs knows no areas
    plain = rain.reset_coords(drop=True).astype(float).groupby("time.month")
    anomalies = (plain - plain.mean()).drop_vars("month")
    model = xeofs.single.EOF(6, solver="full").fit(anomalies, "time")
    theirs = xeofs.single.EOFRotator(6).fit(model).components()
    correlations = np.abs(np.corrcoef(found.pattern, theirs.transpose("mode", ...))[:6, 6:])
    assert sorted(correlations.argmax(axis=1)) == list(range(6))
    assert correlations.max(axis=1).min() > 0.99


def test_a_noisy_station_becomes_a_mode_only_of_classical_eofs():
    data = field()
    noisy = data.copy()
    noisy[:, 3, 4] += 60 * np.random.default_rng(1).normal(size=96)
    clean, classical = data.mfaspca.eofs(2), noisy.mfaspca.eofs(2, spatial=False)
    assert alike(classical.pc, clean.pc)[0] < 0.5
    assert "Pass spatial=True" in said(classical)
    assert (alike(noisy.mfaspca.eofs(2).pc, clean.pc) > 0.95).all()
    assert "Pass spatial=True" not in said(data.mfaspca.eofs(2, spatial=False))


@pytest.mark.parametrize(
    ("steps", "freq", "chosen"),
    [
        (23, "MS", "mean"),
        (24, "MS", "seasonal"),
        (30, "YS", "mean"),
        (12, "QS", "seasonal"),
        (30, "h", "mean"),
        (48, "h", "diurnal"),
    ],
)
def test_a_cycle_is_removed_where_the_dates_cover_two(steps, freq, chosen):
    assert field(steps, freq).mfaspca.eofs(2).attrs["anomalies"] == chosen


def test_a_block_of_gaps_does_not_split_or_shrink_the_modes():
    whole, gappy = field(freq="D").mfaspca.eofs(3), field(freq="D", gaps=0.3)
    gappy[:40, :, :4] = np.nan
    gappy[50] = np.nan
    found = gappy.mfaspca.eofs().isel(mode=[0, 1, 2])
    assert (alike(found.pc, whole.pc) > 0.9).all()
    assert_allclose(found.variance_share.sum(), whole.variance_share.sum(), rtol=0.15)
    assert found.pc.isnull().sum("time").values.tolist() == [1, 1, 1]


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_field_that_is_read_in_passes_gives_the_same_modes(monkeypatch, gaps):
    data = field(freq="D", gaps=gaps, noise=0.2)
    expected = data.mfaspca.eofs(3)
    monkeypatch.setattr(solver, "MAX_VALUES_LOADED", 100)
    found = data.chunk(time=40, lat=5).mfaspca.eofs(3)
    assert (alike(found.pattern, expected.pattern) > 0.995).all()  # passes stop at 0.1 radians
    assert (alike(found.pc, expected.pc) > 0.995).all()
    assert_allclose(found.variance_share, expected.variance_share, atol=0.01)


def test_gaps_do_not_lose_the_modes_where_neighbours_share_little():
    data, rng = field(gaps=0.1), np.random.default_rng(0)
    rough = np.tensordot(rng.normal(size=(96, 20)), rng.normal(size=(20, *X.shape)), 1)
    assert (data / 100 + rough).mfaspca.eofs(5).sizes["mode"] == 5


def test_a_field_too_large_for_a_dense_solver_gives_the_same_modes(monkeypatch, result):
    monkeypatch.setattr(solver, "_MAX_DENSE_SIZE", 10)
    assert_allclose(field().mfaspca.eofs(4).pc, result.pc, atol=1e-8)


def test_a_travelling_wave_is_a_pair_and_no_stable_map(result):
    data = field(200, "D")
    phase = 2 * np.pi * (X - np.arange(200)[:, None, None] / 25)
    wave = data.copy(data=np.cos(phase) + 0.3 * np.random.default_rng(0).normal(size=data.shape))
    found = wave.mfaspca.eofs(3)
    assert found.travels_with.values.tolist() == [2, 1, 0]
    assert "Modes 1 and 2 are a pair" in said(found)
    assert "hardly changes" not in said(found)
    assert not result.travels_with.any()


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("spatial", [True, False])
@pytest.mark.parametrize(
    "anomalies",
    ["auto", ("seasonal", "trend"), xm.Anomalies("seasonal", base=(2000, 2005), standardize=True)],
    ids=str,
)
def test_projecting_any_of_the_fitted_times_returns_their_series(anomalies, spatial, gaps):
    data = field(gaps=gaps)
    found = data.mfaspca.eofs(4, anomalies=anomalies, spatial=spatial)
    assert_allclose(found.pc.std("time"), 1)
    for times in (slice(None), [50, 3, 4], [14]):
        projected = found.mfaspca.project(data.isel(time=times).sortby("lat", ascending=False))
        assert_allclose(projected, found.pc.isel(time=times), atol=1e-9)


@pytest.mark.parametrize("calendar", [{}, {"calendar": "360_day", "use_cftime": True}])
@pytest.mark.parametrize(("steps", "freq"), [(96, "MS"), (300, "7D")])
def test_a_new_period_loses_the_fitted_climatology(steps, freq, calendar, tmp_path):
    data = field(steps, freq, **calendar)
    data[:-20].mfaspca.eofs(3).to_netcdf(tmp_path / "eofs.nc")
    found = xr.load_dataset(tmp_path / "eofs.nc")
    warmer = data[-20:] + 2 * found.pattern.sel(mode=2, drop=True)
    change = found.mfaspca.project(warmer) - found.mfaspca.project(data[-20:])
    assert_allclose(change.T, np.tile([0, 2, 0], (20, 1)), atol=1e-9)
    assert np.abs(found.mfaspca.project(data[-20:])).max() < 4
    assert found.mfaspca.project(data[-1]).shape == (3, 1)


def test_project_names_what_is_wrong_with_new_data(result):
    data, project = field(), result.mfaspca.project
    with pytest.raises(InputError, match="in 'K', but the new data are in 'degC'"):
        project(data.assign_attrs(units="degC"))
    with pytest.raises(InputError, match="no value in any of the fitted regions"):
        project(data.assign_coords(lon=LON + 1))
    with pytest.raises(InputError, match="calendar"):
        project(data.convert_calendar("noleap"))
    with pytest.raises(InputError, match="does not cover all the new times"):
        data[data.time.dt.month < 4].mfaspca.eofs(2).mfaspca.project(data)
    with pytest.warns(xm.MfaspcaWarning, match="do not remove it first"):
        project(data - data.mean("time"))
    with pytest.warns(xm.MfaspcaWarning, match="lack 42% of the fitted map"):
        assert alike(project(data[:, :, 5:]), result.pc)[0] > 0.99


def test_the_advice_of_fit_for_another_period_can_be_followed():
    data = field()
    fit = data[:60].mfaspca.fit(permutations=0)
    assert "use eofs()" in said(fit)
    with pytest.raises(InputError, match=r"eofs\(\) and then call project\(\)"):
        fit.mfaspca.transform(data[60:])
    projected = data[:60].mfaspca.eofs(2).mfaspca.project(data[60:])
    assert alike(projected, data.mfaspca.eofs(2).pc[:, 60:])[0] > 0.8


def test_all_modes_rebuild_the_anomalies_and_rotation_keeps_them():
    data = field(20)
    found = data.mfaspca.eofs(50, spatial=False)
    assert found.sizes["mode"] == 19
    assert_allclose(found.mfaspca.reconstruct(), data - data.mean("time"), atol=1e-9)
    rotated = found.mfaspca.rotate(3)
    assert_allclose(rotated.mfaspca.reconstruct(), found.mfaspca.reconstruct([1, 2, 3]), atol=1e-9)
    assert_allclose(np.cov(rotated.pc, ddof=0), np.eye(3), atol=1e-9)
    assert_allclose(rotated.variance_share.sum(), found.variance_share[:3].sum())
    assert_allclose(rotated.mfaspca.project(data), rotated.pc, atol=1e-9)


@pytest.mark.parametrize("rotated", [False, True])
def test_zones_separate_areas_that_vary_independently(rotated):
    series = np.random.default_rng(0).normal(size=(2, 96, 1, 1))
    data = field() / 50 + np.where(X < 0.5, *series)
    found = data.mfaspca.eofs(3)
    zones = (found.mfaspca.rotate(2) if rotated else found).mfaspca.zones(2)
    assert ((zones.label == zones.label[0, 0]) == (X < 0.5)).all()
    assert zones.curves.shape == (2, 1, 96)
    assert "2 connected zones" in said(zones)


def test_match_follows_swapped_flipped_and_mixed_modes(result):
    other = result.copy()
    other["pattern"] = result.pattern.copy(data=result.pattern.values[[1, 0, 2, 3]] * -1)
    table = result.mfaspca.match(other.sortby("lon", ascending=False))
    assert table.other_mode.tolist() == [2, 1, 3, 4]
    assert_allclose(table[["correlation", "spanned"]], np.tile([-1, 1], (4, 1)))
    mixed = result.mfaspca.match(result.mfaspca.rotate(3))
    assert_allclose(mixed.spanned, [1, 1, 1, 0], atol=0.05)
    assert mixed.correlation.abs().min() < 0.9
    fits = [field(seed=seed).mfaspca.fit(permutations=0) for seed in (0, 1)]
    assert abs(fits[0].mfaspca.match(fits[1]).correlation[1]) > 0.95
    with pytest.raises(InputError, match="share only 0 region"):
        result.mfaspca.match(result.assign_coords(lon=LON + 1))


def test_bad_input_is_refused_with_a_remedy():
    data = field(30)
    with pytest.raises(InputError, match="takes one variable"):
        xr.Dataset({"a": data, "b": data}).mfaspca.eofs()
    with pytest.raises(InputError, match="do not vary in time"):
        (0 * data + data[0].drop_vars("time")).mfaspca.eofs()
    unplaced = xr.DataArray(data.values.reshape(30, -1), dims=["time", "region"])
    with pytest.raises(InputError, match="spatial=False"):
        unplaced.mfaspca.eofs()
    assert "classical" in said(unplaced.mfaspca.eofs(spatial=False).mfaspca.rotate(2))


@pytest.mark.parametrize("name", ["pc", "pattern", "separated"])
def test_a_dimension_may_have_the_name_of_an_array(name):
    data = field(30).rename(time=name)
    found = data.mfaspca.eofs(2, t=name)
    assert "Mode 1 holds" in said(found)
    assert found.mfaspca.project(data).shape == (2, 30)
    assert found.mfaspca.summary().separated.size == 2


def test_the_overview_draws_each_pattern_with_its_series(result):
    titles = [ax.get_title("left") for ax in result.mfaspca.plot.overview().axes]
    assert sum("of the variance" in title for title in titles) == 3
    assert sum("Series (pc) of mode" in title for title in titles) == 3


def test_the_page_takes_the_data(result, tmp_path):
    result.mfaspca.explore(field()).save(tmp_path / "page.html")
    assert "Series (pc) of mode 1" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_commands_save_what_the_methods_return(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field().to_netcdf("tas.nc")
    assert not main(["eofs", "tas.nc", "--n-modes", "4", "-o", "eofs.nc"])
    assert_allclose(xr.load_dataset("eofs.nc").pc, result.pc)
    assert not main(["rotate", "eofs.nc", "--n-modes", "2", "-o", "rotated.csv"])
    assert_allclose(
        pd.read_csv("rotated.csv").mode_1, result.mfaspca.rotate(2).pattern[0].values.ravel()
    )
    assert not main(
        ["eofs", "tas.nc", "--anomalies", "seasonal", "--standardize", "-o", "scaled.nc"]
    )
    assert main(["eofs", "tas.nc", "--standardize", "-o", "scaled.nc"])
    assert xr.load_dataset("scaled.nc").attrs["anomalies"] == "seasonal, standardized"
