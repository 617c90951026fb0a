"""`excess` and `rates`, against formulas written apart, esda, and real counts."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import xr_mfaspca as xm
from tests.helpers import lattice, squares, through_file
from xr_mfaspca._cli.main import main
from xr_mfaspca._math.counts import excess_scores, score_variances


def stratified(spread=0.3):
    rng = np.random.default_rng(0)
    coords = {"region": [f"r{at}" for at in range(30)], "age": ["young", "old"], "t": range(6)}
    people = xr.DataArray(rng.integers(200, 20_000, (30, 2, 6)), coords)
    risk = np.array([[0.001], [0.01]]) * rng.lognormal(0, spread, (30, 1, 6))
    return people.copy(data=rng.poisson(people * risk)).rename("deaths"), people


def test_scores_are_normal_means_under_the_likeliest_dispersion():
    cases, people = stratified()
    found = cases.mfaspca.excess(people, strata=["age"])
    y, mean = cases.sum("age"), (people * cases.sum("region") / people.sum("region")).sum("age")

    def law(log_size):
        return stats.nbinom(np.exp(log_size), 1 / (1 + mean / np.exp(log_size)))

    best = law(optimize.minimize_scalar(lambda size: -law(size).logpmf(y).sum(), (0, 3)).x)
    low, high = stats.norm.pdf(stats.norm.ppf([best.cdf(y - 1), best.cdf(y)]))
    assert_allclose(found, (low - high) / best.pmf(y), atol=0.01)
    assert_array_equal(found.observed_count, y)
    assert_allclose(found.expected_count, mean)


@pytest.mark.parametrize("dispersion", [0, 1e-4])
def test_far_tails_stay_finite_and_ordered(dispersion):
    counts = np.arange(20_000.0)
    scores = excess_scores(counts, np.full(counts.size, 3000.0), dispersion)
    assert np.isfinite(scores).all()
    assert (np.diff(scores) > 0).all()


@pytest.mark.parametrize("dispersion", [0, 0.5])
@pytest.mark.parametrize("mean", [0.01, 0.5, 3, 40])
def test_chance_gives_scores_a_mean_of_zero_and_a_known_variance(mean, dispersion):
    counts = np.arange(1000.0)
    law = stats.nbinom(2, 1 / (1 + mean / 2)) if dispersion else stats.poisson(mean)
    scores = excess_scores(counts, np.full(counts.size, mean, float), dispersion)
    assert law.pmf(counts) @ scores == pytest.approx(0, abs=1e-9)
    variance = score_variances(np.array([mean]), dispersion)
    assert_allclose(variance, law.pmf(counts) @ scores**2, rtol=0.005)


def test_a_thinly_populated_half_does_not_inflate_gi_star_in_the_other():
    people = xr.DataArray(np.ones((8, 16, 150)), dims=("y", "x", "t"))
    people = people * xr.where(people.x < 8, 0.1, 30)
    scores = people.copy(data=np.random.default_rng(0).poisson(people)).mfaspca.excess(people)
    zscores = scores.mfaspca.hotspots(permutations=0).zscore
    # The tests draw from the whole map, so their Gi* has the spread of all scores.
    # Without an allowance for the thin half, this ratio is 1.2.
    assert 1 < zscores.isel(x=slice(10, None)).std() / scores.std() < 1.1


@pytest.mark.parametrize("contrast", [0, 0.3])
def test_unequal_risks_are_named_where_there_is_no_spot(contrast):
    people = xr.DataArray(np.full((6, 6, 4), 200.0), dims=("y", "x", "t"))
    mean = people * (1 + contrast * (-1) ** (people.x + people.y))
    scores = people.copy(data=np.random.default_rng(0).poisson(mean)).mfaspca.excess(people)
    text = " ".join(str(scores.mfaspca.hotspots(rng=0).mfaspca).split())
    assert "No hot or cold spot" in text
    assert "adjusted p" in text  # or the largest Gi* in the table would look significant
    assert ("more than Poisson noise" in text) == bool(contrast)


def test_empty_points_score_zero_and_empty_regions_are_gaps():
    cases, people = (each.sum("age") for each in stratified())
    cases[:, 2], cases[3], people[3] = 0, 0, 0
    found = cases.mfaspca.excess(people)
    assert found[3].isnull().all()
    assert (found[:, 2].drop_isel(region=3) == 0).all()
    assert_allclose(cases.mfaspca.rates(people, per=1000), 1000 * cases / people)


def test_rates_with_strata_are_indirectly_standardised():
    cases, people = stratified()
    expected = (people * cases.sum("region") / people.sum("region")).sum("age")
    crude = cases.sum(["region", "age"]) / people.sum(["region", "age"])
    assert_allclose(cases.mfaspca.rates(people, strata="age"), cases.sum("age") / expected * crude)


def test_shrunk_rates_are_esdas():
    from esda.smoothing import Empirical_Bayes

    cases, people = (each.sum("age") for each in stratified())
    theirs = Empirical_Bayes(cases.values[:, 1], people.values[:, 1]).r.ravel()
    assert_allclose(cases.mfaspca.rates(people, shrink=True)[:, 1], theirs)


@pytest.mark.parametrize("call", ["excess", "rates"])
def test_lazy_shuffled_and_named_inputs_give_the_same(call):
    cases, people = stratified()
    plain = getattr(cases.mfaspca, call)(people, strata="age")
    lazy = getattr(cases.chunk(region=16).mfaspca, call)(people[::-1, ::-1].T, strata="age")
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), plain)
    for named in (cases.assign_coords(n=people), xr.Dataset({"deaths": cases, "n": people})):
        xr.testing.assert_allclose(getattr(named.mfaspca, call)("n", strata="age"), plain)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y, n: (y - 5, n), "negative.*where"),
        (lambda y, n: (y / n, n), "look like rates"),
        (lambda y, n: (y, -n), "population is negative"),
        (lambda y, n: (y, n.where(n.region != "r4", 0)), "population is 0.*'r4'"),
        (lambda y, n: (y, n.where(n.region != "r4")), "0 or missing.*'r4'"),
        (lambda y, n: (y, n[1:]), "missing from the population: 'r0'"),
        (lambda y, n: (y, n.assign_coords(age=["young", "aged"])), "population: 'old'"),
        (lambda y, n: (y, n.sum("age")), "not divided by 'age'"),
        (lambda y, n: (y, n.rename(t="year")), "'year', which the counts lack"),
        (lambda y, n: (y.sum("age"), n), "strata names 'age'"),
        (lambda y, n: (y.assign_coords(age=["old", "Total"]), n), "count twice"),
        (lambda y, n: (y, "people"), "no coordinate or map column 'people'"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(spoil, words):
    cases, people = spoil(*stratified())
    with pytest.raises(xm.MfaspcaError, match=words):
        cases.mfaspca.excess(people, strata="age")


def test_rounded_rates_get_a_warning():
    cases, people = (each.sum("age") for each in stratified())
    sizes = xr.DataArray(np.geomspace(1, 100, 30), dims="region")
    with pytest.warns(xm.MfaspcaWarning, match="rounded rates"):
        (1e5 * cases / people).round().mfaspca.excess(people * sizes)


def test_two_cases_in_an_empty_week_do_not_outrank_an_outbreak(tmp_path):
    risk = np.ones((12, 12, 8))
    risk[2:5, 2:5, 3], risk[..., 6:] = 2.5, 0
    values = np.random.default_rng(0).poisson(5 * risk)
    values[11, 10:, 7] = 1
    cases = lattice(values.astype(float))
    people = xr.full_like(cases.isel(t=0, drop=True), 1000)
    with pytest.warns(xm.MfaspcaWarning, match=r"all regions but 2 are zero.*excess\("):
        (cases / people).mfaspca.hotspots(permutations=0)
    found = through_file(cases.mfaspca.excess(people).mfaspca.hotspots(rng=0), tmp_path)
    assert found.peak[3, 3] > found.peak[11, 11]
    assert not found.spot[..., 7].any()
    cluster = found.mfaspca.clusters().iloc[0]
    inside = found.cluster_number.values == 1
    assert (cluster["kind"], cluster["first"], cluster["last"]) == ("hot episode", 3, 3)
    assert cluster.observed == values[inside, 3].sum()
    assert cluster.expected == pytest.approx(values[..., 3].mean() * inside.sum())
    assert f"count of {cluster.observed:.0f} where" in " ".join(repr(found.mfaspca).split())


def test_the_east_end_of_glasgow_has_a_lasting_excess(data_folder):
    folder = data_folder / "tables"
    table = xm.read_table(folder / "glasgow.csv", folder / "glasgow.fgb")
    found = table.observed.mfaspca.excess(table.expected).mfaspca.hotspots(rng=0)
    history = found.history.to_series().set_axis(found.region_name.values)
    assert history["Parkhead West and Barrowfield"] == "persistent hot"
    assert history["Whitecraigs and Broom"] == "persistent cold"


@pytest.mark.parametrize("wide", [False, True])
def test_a_table_keeps_its_strata_as_dimensions(wide):
    cases, people = stratified()
    table = xr.Dataset({"deaths": cases, "n": people}).assign_coords(t=range(2000, 2006))
    table = table.to_dataframe()
    if wide:
        table = table.unstack("t")
        table.columns = [f"{name}_{year}" for name, year in table.columns]
    found = xm.read_table(table.reset_index(), region="region", strata="age")
    assert found.deaths.dims == ("region", "age", "t")
    assert_array_equal(found.n.sel(region=people.region, age=people.age), people)
    again = xm.read_table(table.reset_index(), **json.loads(found.attrs["read_options"]))
    xr.testing.assert_equal(again, found)


@pytest.mark.parametrize("source", ["in.csv", "in.nc"])
def test_the_command_analyses_the_excess(source, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shapes = squares(5, 6, 3857)
    shapes.to_file("map.gpkg")
    cases, people = stratified()
    data = xr.Dataset({"deaths": cases, "n": people})
    data = data.assign_coords(region=shapes.code.to_numpy(object), t=range(2000, 2006))
    data.to_dataframe().to_csv("in.csv")
    data.to_netcdf("in.nc")
    words = ["hotspots", source, "--geometry", "map.gpkg", "--on", "code", "-o", "out.nc"]
    assert main([*words, "--strata", "age"]) != 0
    assert "needs --population" in capsys.readouterr().err
    assert main([*words, "--strata", "age", "--population", "n", "--permutations", "0"]) == 0
    scores = data.mfaspca.excess("n", strata="age").mfaspca.attach(shapes, on="code")
    assert_allclose(
        xr.load_dataset("out.nc").zscore, scores.mfaspca.hotspots(permutations=0).zscore
    )


def test_a_steady_risk_does_not_emerge_as_cases_multiply():
    mean = np.ones((12, 12, 1)) * np.geomspace(0.3, 40, 20)
    mean[3:7, 3:7] *= 1.5
    cases = lattice(np.random.default_rng(0).poisson(mean).astype(float))
    found = cases.mfaspca.excess(xr.ones_like(cases)).mfaspca.hotspots(rng=0)
    inner = found.isel(y=[4, 5], x=[4, 5])
    assert (inner.pvalue_trend_fdr <= 0.05).all()
    assert (inner.lasting == 1).all()
    assert inner.history.isin(["persistent hot", "hot"]).all()
