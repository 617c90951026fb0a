"""Real data with a known answer, and default arguments."""

import re
from pathlib import Path

import esda
import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import (
    correlation,
    eofs_field,
    example,
    fit,
    gradient,
    incomes,
    lattice,
    matrix,
    panel,
    trapezoid,
    warning_texts,
)


def iris(file, name):
    return xr.load_dataset(Path(iris_sample_data.path) / file)[name]


def growth():
    return np.log(incomes()).diff("t")


@pytest.mark.parametrize("missing", [0, 0.1])
def test_mode_1_of_pacific_winters_is_el_nino(missing):
    sst = eofs_field()
    nino = sst.sel(latitude=slice(-5, 5), longitude=slice(190, 240)).mean(["latitude", "longitude"])
    gappy = sst.where(np.random.default_rng(0).random(sst.shape) >= missing)
    result = gappy.mfaspca.fit(permutations=0)
    assert correlation(result.eigenfunctions.sel(mode=1), nino) >= 0.95


@pytest.mark.filterwarnings("ignore:.*island", "ignore:Ambiguous reference date")
@pytest.mark.parametrize("anomalies", [None, "mean"])
@pytest.mark.parametrize(
    "load",
    [
        eofs_field,
        lambda: eofs_field("hgt_djf.nc", "z"),
        lambda: iris("A1B_north_america.nc", "air_temperature"),
        lambda: iris("ostia_monthly.nc", "surface_temperature"),
        incomes,
        lambda: xm.read_table(example("mexicojoin.shp"), variables="PCGDP"),
        lambda: np.log(incomes()[:, ::8]),
        lambda: eofs_field().isel(latitude=slice(3, 9, 2), longitude=slice(8, 14, 2)),
    ],
    ids=[
        "sst",
        "height",
        "A1B",
        "OSTIA",
        "incomes",
        "Mexico's decades",
        "a short record",
        "few cells",
    ],
)
def test_the_leading_maps_are_the_unsmoothed_ones(load, anomalies):
    data, settings = load(), {"permutations": 0, "anomalies": anomalies}
    ours, plain = data.mfaspca.fit(**settings), data.mfaspca.fit(basis=None, **settings)
    for mode in (1, 2, 3):
        assert correlation(ours.scores.sel(mode=mode), plain.scores.sel(mode=mode)) >= 0.95


def test_growth_rates_keep_their_leading_map():
    ours, plain = (growth().mfaspca.fit(basis=basis, permutations=0) for basis in ("auto", None))
    assert correlation(ours.scores.sel(mode=1), plain.scores.sel(mode=1)) >= 0.95


@pytest.mark.parametrize("load", [incomes, growth])
def test_the_moran_curve_is_each_years_own(load):
    data = load()
    graph = data.mfaspca.weights()
    theirs = [esda.Moran(year, graph, permutations=0).I for year in data.values.T]
    assert_allclose(data.mfaspca.moran(permutations=0).moran, theirs, atol=1e-10)


def test_islands_scale_the_curve_by_the_share_of_linked_regions():
    data = panel().isel(region=[0, 1, 2, 5, 6, 7, 19]).sel(variable="a")
    with pytest.warns(xm.MfaspcaWarning, match="island"):
        ours = data.mfaspca.moran(permutations=0).moran
    theirs = esda.Moran(data.values[:, 0], data.mfaspca.weights(), permutations=0).I
    assert_allclose(ours[0] * 7 / 6, theirs)


@pytest.mark.parametrize("noise", [3, 6])
def test_smoothing_still_pays_on_a_smooth_signal(noise):
    t, links = np.linspace(0, 1, 100), matrix(lattice(np.zeros((10, 10, 2))), "rook")
    functions = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2, 3], t))
    cosines = []
    for rng in map(np.random.default_rng, range(10)):
        scores = rng.standard_normal((100, 3))
        lag = links / links.sum(axis=1, keepdims=True)
        scores[:, 0] = np.linalg.solve(np.eye(100) - 0.7 * lag, scores[:, 0])
        values = scores @ functions + noise * rng.standard_normal((100, 100))
        found = [
            lattice(values.reshape(10, 10, -1))
            .mfaspca.fit(basis=basis, permutations=0)
            .eigenfunctions.sel(mode=1)
            .values.ravel()
            for basis in ("auto", None)
        ]
        cosines.append(
            [
                abs(f @ functions[0]) / np.linalg.norm(f) / np.linalg.norm(functions[0])
                for f in found
            ]
        )
    ours, plain = np.mean(cosines, axis=0)
    assert ours >= 0.95 > plain


def test_the_basis_does_not_depend_on_where_the_curves_lie():
    data = growth()
    moved = data.copy(data=np.random.default_rng(0).permutation(data.values))
    assert_allclose(
        np.sort(moved.mfaspca.smooth(), axis=0), np.sort(data.mfaspca.smooth(), axis=0), atol=1e-10
    )


def test_a_named_basis_warns_of_shared_variation_but_not_of_noise():
    with pytest.warns(xm.MfaspcaWarning, match="regions share.*basis='auto'"):
        assert eofs_field().mfaspca.fit(basis="fpca", permutations=0).retained < 0.25
    with pytest.warns(xm.MfaspcaWarning, match="one component.*flat"):
        np.log(xm.datasets.us_states().sel(variable="GSP")).mfaspca.moran(basis="fpca")
    assert gradient(points=60, noise=3).mfaspca.fit(basis="fpca", permutations=0).retained < 0.5


def test_no_smoothing_bridges_gaps_and_keeps_the_rest():
    data = gradient(noise=0.01)
    gappy = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    bridged = gappy.mfaspca.smooth(None)
    assert_allclose(bridged.where(gappy.notnull()), gappy, atol=1e-10)
    assert abs(bridged - data).where(gappy.isnull()).mean() < 0.1 * data.std()


def test_n_patterns_is_the_factor_count_and_test_leaves_it():
    result = gradient().mfaspca.fit(rng=3)
    assert_array_equal(result.n_patterns, [2, 0])
    assert_array_equal(result.n_patterns, result.mfaspca.factors(rng=3).n_significant)
    assert (result.n_patterns.permutations, result.n_patterns.seed) == (999, 3)
    xr.testing.assert_identical(result.mfaspca.test(19, rng=1).n_patterns, result.n_patterns)
    assert "n_patterns" not in gradient().mfaspca.fit(permutations=0)


def test_variance_share_is_of_the_variance_before_smoothing():
    data = gradient(noise=2)
    result = data.mfaspca.fit(permutations=0)
    whole = data.var("region").values @ trapezoid(data.t)
    assert_allclose(result.variance_share, result.scores.var("region") / whole)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("basis", ["auto", "bspline", None])
def test_summers_left_out_of_daily_data_carry_no_weight(masked, basis):
    days = pd.date_range("2000-12-01", "2005-02-28")
    winter = days.month.isin([12, 1, 2])
    north, east = np.meshgrid(np.linspace(-1, 1, 6), np.linspace(-1, 1, 7), indexing="ij")
    first_day = (days.month == 12) & (days.day == 1)
    values = north[..., None] * np.sin(np.arange(days.size) / 9) + 2 * east[..., None] * first_day
    data = lattice(values).assign_coords(t=days)
    data = data.where(xr.DataArray(winter, dims="t")) if masked else data.isel(t=winter)
    result = data.mfaspca.fit(basis=basis, permutations=0)
    assert correlation(result.scores.sel(mode=1), north) > 0.999
    # Every winter day counts for one day, but for the first and last of all.
    assert_allclose((result.eigenfunctions.sel(mode=1) ** 2).sum(), 1, rtol=0.01)


@pytest.mark.parametrize("code", [-666666666, -9999])
def test_an_undeclared_missing_code_is_named(code):
    data = gradient()
    data[8, 4] = code
    with pytest.warns(xm.MfaspcaWarning) as caught:
        data.mfaspca.fit(permutations=0)
    assert all(word in warning_texts(caught)[0] for word in ("r08", str(code)))


def test_adjusted_pvalues_that_could_not_pass_say_so():
    words = "Holm-adjusted p-values could not reach"
    with pytest.warns(xm.MfaspcaWarning, match=words):
        result = fit(gradient())
    assert result.pvalue_sequential.sel(mode=1) == 1 / 50  # no permutation comes near the pattern
    assert result.pvalue_sequential_holm.sel(mode=1) > 0.05
    with pytest.warns(xm.MfaspcaWarning, match=words):
        result.mfaspca.summary()
    with pytest.warns(xm.MfaspcaWarning, match=words) as caught:
        result.mfaspca.test(49, rng=0)

    advised = int(re.search(r"permutations=(\d+)", warning_texts(caught)[0])[1])
    assert result.mfaspca.test(advised, rng=0).pvalue_sequential_holm.sel(mode=1) <= 0.05
