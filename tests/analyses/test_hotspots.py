"""Hot spots in time, against dense formulas, esda, and a known epidemic."""

import itertools
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.stats import false_discovery_control, norm

from tests.helpers import (
    lattice,
    matrix,
    on_points,
    panel,
    reference,
    squares,
    through_file,
    trapezoid,
)
from xr_mfaspca import MfaspcaWarning
from xr_mfaspca._cli.main import main
from xr_mfaspca._math import parallel
from xr_mfaspca._math.hotspots import histories
from xr_mfaspca._math.permutation import nulls


def outbreak(side=12, weeks=20, rise=3):
    values = np.random.default_rng(0).standard_normal((side, side, weeks))
    values[3:7, 3:7, 8:12] += rise
    return lattice(values)


@pytest.fixture(scope="module")
def found():
    weeks = pd.date_range("2020-01-06", periods=20, freq="7D")
    return outbreak().assign_coords(t=weeks).mfaspca.hotspots(rng=0)


def gi_star(values, weights, counts, own=slice(None)):
    """Gi* at one point, for each row of `weights`, over the observed regions."""
    seen = ~np.isnan(values)
    z = values[seen] - np.average(values[seen], weights=counts[seen])
    z /= np.sqrt(np.average(z**2, weights=counts[seen]))
    w, n = weights[:, seen], seen.sum()
    found = w @ z / np.sqrt((n * (w**2).sum(axis=1) - w.sum(axis=1) ** 2) / (n - 1) + 1e-300)
    return np.where(seen[own] & (2 * w.sum(axis=1) >= weights.sum(axis=1)), found, np.nan)


def test_the_zscores_are_esdas():
    from esda import G_Local

    data = panel(variables=["a"])[:, 0] + 20
    ours, links = data.mfaspca.hotspots(permutations=0), data.mfaspca.weights("queen").to_W()
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(UserWarning)
        theirs = G_Local(data.values[:, 3], links, transform="B", star=True, permutations=0)
    assert_allclose(ours.zscore[:, 3], theirs.Zs)
    assert "spot" not in ours


@pytest.mark.filterwarnings("ignore:The geometry has no CRS")
@pytest.mark.parametrize("option", ["gaps", "region_weights", "ranks", "anomalies", "power"])
def test_options_follow_the_dense_formula(option):
    data = panel(variables=["a"])[:, 0].assign_coords(t=np.arange(12.0) ** 1.2)
    counts, spec, options = np.ones(20), "power" if option == "power" else "rook", {}
    if option == "gaps":
        data = data.where(np.random.default_rng(1).random(data.shape) > 0.2)
    values = data.values
    if option == "region_weights":
        counts = np.linspace(1, 5, 20)
        options = {option: pd.Series(counts, data.region.values)}
    if option == "ranks":
        values, options = norm.ppf((values.argsort(0).argsort(0) + 1) / 21), {option: True}
    if option == "anomalies":
        values, options = values - values.mean(axis=1, keepdims=True), {option: "mean"}
    links = matrix(data, spec)
    weights = (links + np.diag(links.max(axis=1))) * counts
    expected = np.column_stack([gi_star(column, weights, counts) for column in values.T])

    found = data.mfaspca.hotspots(spec, permutations=0, **options)
    assert_allclose(found.zscore, expected, atol=1e-9)
    assert_allclose(abs(found.peak), np.nanmax(abs(expected), axis=1))
    t, root = data.t.values, np.sqrt(trapezoid(data.t))
    slopes = [np.polyfit(t[g == g], g[g == g], 1, w=root[g == g])[0] for g in expected]
    assert_allclose(found.trend, slopes, atol=1e-9)


@pytest.mark.filterwarnings("ignore:No region passes")
def test_pvalues_are_those_of_all_sets_of_curves():
    data = panel(2, 5, variables=["a"])[:, 0]
    found = data.mfaspca.hotspots("rook", permutations=19_999, rng=0)
    z, t = ((data - data.mean("region")) / data.std("region")).values, data.t.values
    sums = np.array([z[list(rows)].sum(axis=0) for rows in itertools.combinations(range(10), 3)])
    own, line = z[[0, 1, 5]].sum(axis=0), trapezoid(t) * (t - t.mean())  # a corner, so 3 curves
    exact = np.mean(abs(sums).max(axis=1) >= abs(own).max() - 1e-9)
    assert float(found.pvalue[0]) == pytest.approx(exact, abs=0.012)
    exact = np.mean(abs(sums @ line) >= abs(own @ line) - 1e-9)
    assert float(found.pvalue_trend[0]) == pytest.approx(exact, abs=0.012)


def test_an_outbreak_is_found_at_its_place_and_time(found):
    inner = found.isel(y=slice(4, 6), x=slice(4, 6))
    assert (inner.history == "hot episode").all()
    assert ((inner["first"] >= found.t[8]) & (inner["last"] <= found.t[11])).all()
    assert abs(found.spot[2:8, 2:8, 8:12]).sum() >= 0.9 * abs(found.spot).sum()
    assert_array_equal(found.spot.any("t"), found.pvalue_fdr <= 0.05)
    assert_array_equal(found["first"].isnull(), found.pvalue_fdr > 0.05)
    assert_array_equal(found.history == "none", (found.pvalue_fdr > 0.05) & (found.lasting == 0))


def test_points_get_eight_neighbours_by_default():
    data = on_points(np.random.default_rng(0).uniform(0, 1e5, (30, 2)), 3857)[:, 0]
    assert "k=8" in data.mfaspca.hotspots(permutations=0).attrs["weights"]


def test_only_the_seed_decides_the_result(found):
    data = outbreak().assign_coords(t=found.t)
    again = data[::-1].chunk(t=7).mfaspca.hotspots(rng=0, chunks=500).sortby("y")
    for name in ("spot", "pvalue", "pvalue_trend", "draws"):
        assert_array_equal(again[name], found[name])


@pytest.mark.parametrize(
    ("marks", "lasting", "trend", "varies", "name"),
    [
        ("..........", 0, 1, True, "none"),
        ("..........", 1, 0, False, "persistent hot"),
        ("++..+...+.", 1, 0, False, "persistent hot"),
        ("+++.......", 1, 0, False, "hot"),
        (".......-.-", 0, -1, True, "emerging cold"),
        ("++........", 1, -1, True, "fading hot"),
        ("...--.....", -1, 0, True, "cold episode"),
        ("......++..", 1, 1, True, "hot episode"),  # it has a trend, but it is over
        ("........++", 0, 0, False, "hot"),
        ("..+....-..", 0, 0, True, "alternating"),
        ("....++    ", 0, 1, True, "emerging hot"),  # its record ends there
    ],
)
def test_histories_follow_the_stated_rule(marks, lasting, trend, varies, name):
    zscores = np.array([[{"+": 1, "-": -1, " ": np.nan}.get(mark, 0.0) for mark in marks]])
    tests = np.array([lasting]), np.array([trend]), np.array([varies]), np.array([not varies])
    assert histories(zscores, np.nan_to_num(zscores), *tests) == [name]


def test_a_modest_steady_block_is_found_and_said_to_last():
    values = np.random.default_rng(0).standard_normal((14, 14, 20))
    values[2:6, 2:6] += 0.8
    values[9:13, 9:13, 8:11] -= 3
    data = lattice(values)
    found = data.mfaspca.hotspots(rng=0)
    assert (found.history[3:5, 3:5] == "persistent hot").all()
    assert (found.history[10:12, 10:12] == "cold episode").all()
    means = ((data - data.mean(["y", "x"])) / data.std(["y", "x"])).mean("t")
    twice = xr.concat([means, means], "t").mfaspca.hotspots(permutations=0)
    assert_allclose(found.lasting_zscore, twice.peak)
    clusters = found.mfaspca.clusters().drop_duplicates("kind").set_index("kind")
    assert clusters.loc["persistent hot", ["first", "last"]].tolist() == [0, 19]
    assert clusters.loc["cold episode", ["first", "last"]].tolist() == [8, 10]
    assert "whole record" in found.mfaspca.plot.overview().axes[2].get_title()


def test_nothing_lasts_once_each_regions_mean_is_removed():
    data = outbreak()
    for found in (
        data.mfaspca.hotspots(anomalies="mean", rng=0),
        (data - data.mean("t")).mfaspca.hotspots(permutations=999, rng=0),
    ):
        assert found.pvalue_lasting.isnull().all()
        assert not found.history.str.startswith("persistent").any()


def test_clusters_are_the_connected_regions_of_one_kind():
    values = np.random.default_rng(0).standard_normal((12, 12, 8))
    values[:4, :4] += 3
    values[9:, 9:] += 3
    found = lattice(values).mfaspca.local_moran(rng=0)
    high = found.mfaspca.clusters().query("kind == 'high among high'")
    groups = ndimage.label((found.quadrant == "HH") & (found.pvalue_fdr <= 0.05))[0]
    assert high.n_regions.tolist() == sorted(np.bincount(groups.ravel())[1:], reverse=True)
    assert len(high) == 2
    assert list(high) == ["kind", "n_regions", "regions"]
    with pytest.raises(ValueError, match="permutations above 0"):
        lattice(values).mfaspca.hotspots(permutations=0).mfaspca.clusters()


def test_ranks_are_named_only_where_they_change_the_answer():
    values = np.random.default_rng(0).gamma(8, 1 / 8, (14, 14, 4))
    values[[12, 13, 10, 1], [1, 12, 7, 13], range(4)] = 9, 10, 11, 12
    assert "ranks" not in lattice(values).mfaspca.hotspots(rng=0).attrs["notes"]
    assert not lattice(values).mfaspca.hotspots(ranks=True, rng=0).lasting.any()
    values[:6, :6] *= 2
    assert "ranks=True" in lattice(values).mfaspca.hotspots(rng=0).attrs["notes"]
    assert (lattice(values).mfaspca.hotspots(ranks=True, rng=0).lasting[:5, :5] == 1).all()


def test_residuals_keep_the_spread_of_gi():
    data = lattice(np.random.default_rng(0).standard_normal((6, 6, 400)))
    y, x = xr.broadcast(data.y, data.x)
    terms = {"a": x, "b": y, "c": x**2, "d": y**2, "e": x * y}
    zscores = data.mfaspca.adjust(terms).mfaspca.hotspots(permutations=0).zscore
    assert_allclose(zscores.std("t"), 1, atol=0.15)


def test_a_saved_result_reports_and_plots(found, tmp_path):
    reopened = through_file(found, tmp_path)
    assert reopened.mfaspca.summary().to_csv() == found.mfaspca.summary().to_csv()
    assert f"spots in {int((found.history != 'none').sum())} of 144 " in repr(reopened.mfaspca)
    titles = [ax.get_title() for ax in reopened.mfaspca.plot.hotspots().axes]
    assert titles[0] == "Histories at a false discovery rate of 0.05"
    reopened.mfaspca.explore().save(tmp_path / "page.html")
    assert "hot episode" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_printed_years_keep_their_digits():
    found = outbreak().assign_coords(t=range(2000, 2020)).mfaspca.hotspots(rng=0)
    assert " 2008 " in repr(found.mfaspca)


def test_a_smooth_field_is_called_so():
    y, x, t = np.ogrid[:12, :12, :20]
    found = lattice(np.sin(x / 2 + t) * np.cos(y / 3 + t / 3)).mfaspca.hotspots(rng=0)
    assert "the field is smooth" in " ".join(repr(found.mfaspca).split())
    assert "The field is smooth" in found.mfaspca.plot.overview().axes[0].get_title()


def test_the_command_exports_the_strongest_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shapes = squares(12, 12, 3857)
    shapes.to_file("map.gpkg")
    pd.DataFrame(outbreak().values.reshape(144, -1), shapes.code, range(2000, 2020)).to_csv(
        "in.csv"
    )
    for name in ("out.csv", "out.gpkg"):
        assert main(["hotspots", "in.csv", "--geometry", "map.gpkg", "--rng", "0", "-o", name]) == 0
    for table in (pd.read_csv("out.csv"), gpd.read_file("out.gpkg")):
        marked = table[table.pvalue_fdr <= 0.05]
        assert_array_equal(marked.index, range(len(marked)))
        assert marked.peak.abs().is_monotonic_decreasing
        assert 2008 <= marked["first"][0] <= 2011


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (panel(), "one variable.*Select one"),
        (panel(variables=["a"]) * 0, "regions whose values vary"),
    ],
)
def test_refusals_name_the_remedy(data, words):
    with pytest.raises(ValueError, match=words):
        data.mfaspca.hotspots()


def test_the_first_waves_of_covid_in_the_us(data_folder):
    shapes = gpd.read_file(data_folder / "tables" / "us_states.fgb")
    people = pd.Series(reference("us_population"))
    table = pd.read_csv(data_folder / "tables" / "nyt_states_lf.csv", parse_dates=["date"])
    total = table.pivot(index="state", columns="date", values="cases").fillna(0)
    weekly = total.rename(shapes.set_index("name").po).iloc[:, 41::7].diff(axis=1).iloc[:, 1:]
    rates = xr.DataArray(weekly.loc[people.index].div(people, axis=0), dims=("state", "date"))
    shapes = shapes[shapes.po.isin(people.index)]
    rates = rates.mfaspca.attach(shapes.set_geometry(shapes.make_valid()), on="po")

    spring = rates.mfaspca.hotspots(rng=0).sel(state=["NY", "CT"])
    assert (spring.spot.sel(date="2020-04-13") == 1).all()
    assert not spring.spot.sel(date=slice("2020-05-15", None)).any()
    summer = rates.mfaspca.hotspots(ranks=True, rng=0).history
    assert summer.sel(state=["GA", "MA"]).values.tolist() == ["emerging hot", "emerging cold"]


@pytest.mark.filterwarnings("ignore:.*noisier than elsewhere")
def test_pvalues_and_spots_follow_from_the_draws():
    rng, count = np.random.default_rng(0), 399
    values = rng.standard_normal((40, 12))
    values[10:18, 3:9] += np.linspace(1, 4, 6)
    values[rng.random(values.shape) < 0.2] = np.nan
    links = rng.uniform(0.3, 1, (40, 40)) * sum(np.eye(40, k=k) for k in (-2, -1, 1, 2))
    data = xr.DataArray(values, dims=("region", "t"))
    found = data.mfaspca.hotspots(links, permutations=count, alpha=0.2, rng=3)
    samples, pvalues = next(nulls.draw_samples(3, 40, 5, 0, count, count)), np.empty(values.shape)
    for region, row in enumerate(links):
        pattern = np.r_[row.max(), np.sort(row[row > 0])[::-1]]
        weights = np.zeros((count, 40))
        np.put_along_axis(weights, samples[:, : pattern.size], pattern, axis=1)
        drawn = np.array(
            [gi_star(column, weights, np.ones(40), samples[:, 0]) for column in values.T]
        )
        largest, own = np.nanmax(abs(drawn), axis=0), abs(found.zscore.values[region])
        pvalues[region] = (1 + np.sum(~(largest[:, None] < own - 1e-9), axis=0)) / (count + 1)
    assert_allclose(found.pvalue, pvalues.min(axis=1))
    passed = false_discovery_control(found.pvalue) <= 0.2
    assert 3 < passed.sum() < 20
    assert_array_equal(found.spot != 0, passed[:, None] & (pvalues <= 0.2 * passed.mean()))


@pytest.mark.filterwarnings("ignore:No region passes")
def test_power_weights_get_one_notice_of_a_long_wait_and_its_remedies_end_it(monkeypatch):
    monkeypatch.setattr(parallel, "_FLOPS_PER_SECOND", 2e6 / parallel.threads())
    values = np.random.default_rng(0).standard_normal((144, 20))
    cells = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*np.divmod(range(144), 12)), crs=3857)
    data = xr.DataArray(values, dims=("region", "t")).mfaspca.attach(cells)
    with pytest.warns(MfaspcaWarning, match="will take about.*fewer links") as caught:
        data.mfaspca.hotspots("power", permutations=99, rng=0)
    assert sum("will take" in str(each.message) for each in caught) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The tests of hot spots will take")
        data.mfaspca.hotspots("knn", permutations=99, rng=0)
        data.mfaspca.hotspots("power", permutations=0)
