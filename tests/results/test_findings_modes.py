"""The sentences about modes and zones, against what was planted."""

import numpy as np
import pytest
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import fit, gradient, incomes, lattice, said, squares, through_file
from xr_mfaspca._math.modes import separation

Y, X = np.divmod(np.arange(64), 8)
YEARS = np.arange(2000, 2012)


def on_squares(values, t=YEARS, noise=0.05):
    shapes = squares(8, 8)
    values = values + noise * np.random.default_rng(0).standard_normal((64, len(t)))
    data = xr.DataArray(values, {"region": shapes.code.tolist(), "t": t}, name="rain")
    return data.assign_attrs(units="mm").mfaspca.attach(shapes, on="code")


def test_a_level_is_placed_in_space_and_time_and_sized_in_the_units_of_the_data():
    level = X + Y / 2 - 5.25
    text = said(fit(on_squares(-np.outer(level, 1 + 3 * (YEARS == 2007)), noise=0)))
    assert "Spatial patterns in rain (mm): 64 regions, 2000 to 2011" in text
    assert "above the mean curve in r00 and r08, and below it in r63 and r55" in text
    assert "most in 2007 (by as much as 21 mm)" in text


def test_a_trend_names_who_rises():
    text = said(fit(on_squares(np.outer(X + Y / 2, YEARS.mean() - YEARS))))
    assert "rise over time in r00 and r08, and fall in r63 and r55" in text


def test_noise_is_called_chance_and_a_chessboard_leads_with_its_own_test():
    assert "no evidence" in said(fit(on_squares(0, noise=1)))
    board = on_squares(np.outer((-1.0) ** (X + Y), np.ones(12)), noise=1)
    assert repr(fit(board).mfaspca).splitlines()[2].startswith("Neighbours are unlike")


@pytest.mark.parametrize(
    ("pvalue", "count", "words"),
    [(0.003, 0, "Report this p-value"), (0.375, 1, "finds 1 such pattern. Report both")],
)
def test_a_test_and_a_count_that_disagree_are_reconciled(pvalue, count, words):
    result = fit(gradient())
    result["pvalue_omnibus"][0], result["n_patterns"][:] = pvalue, [count, 0]
    assert words in said(result)


def test_the_share_of_the_mean_curve_is_that_of_the_data_and_it_is_drawn():
    data = on_squares(3 * np.sin(YEARS) + np.outer(X, np.cos(2 * YEARS)))
    mean = data.mean("region")
    share = float(mean.var() / data.var("t").mean())
    result = fit(data)
    assert f"holds {share:.0%} of the variation in time" in said(result)
    assert any("Mean curve" in ax.get_title("left") for ax in result.mfaspca.plot.overview().axes)
    assert "variation in time" not in said(fit(data - mean))


def test_a_travelling_wave_is_one_pair_and_has_no_stable_map():
    phase = 2 * np.pi * (np.arange(12)[:, None] / 12 - np.arange(90) / 15)
    noise = 0.2 * np.random.default_rng(0).standard_normal((4, 12, 90))
    text = said(fit(lattice(np.cos(phase) + noise)).mfaspca.uncertainty())
    assert "Modes 1 and 2 are a pair" in text
    assert "hardly changes the map" not in text


def test_separation_allows_for_autocorrelation():
    white = np.random.default_rng(0).standard_normal((3, 400))
    eigenvalues = np.array([1, 0.8, 0.79])
    assert separation(eigenvalues, white)[0].tolist() == [True, False, False]
    assert not separation(eigenvalues, white.cumsum(axis=1))[0].any()


def test_zones_say_how_far_their_curves_lie_from_that_of_the_map():
    text = said(fit(on_squares(np.outer(4.0 * (X < 2), np.ones(12)))).mfaspca.zones(2))
    assert "Zone 2 has 16 regions (r00, r01, r08 and 13 more). Its curve lies 3 mm above" in text


def test_every_output_has_the_same_answer(tmp_path):
    result = through_file(
        xm.datasets.us_states().sel(variable="UNEMP").mfaspca.fit(rng=0), tmp_path
    )
    answer = "Neighbouring regions have similar curves (p = 0.001), in 3 distinct patterns."
    assert answer in said(result)
    assert answer in result.mfaspca._repr_html_()
    assert answer in result.mfaspca.plot.overview().get_suptitle()
    assert answer in result.mfaspca.explore()._repr_html_()
    assert "11 more rows left out" in said(result)


@pytest.mark.parametrize("growth", [0, 0.004])
def test_totals_are_said_to_show_sizes_and_both_remedies_find_only_what_is_there(growth):
    rng = np.random.default_rng(1)
    people = np.geomspace(2e5, 4e6, 64)[:, None]  # the sizes alone follow the map
    totals = on_squares(
        people * np.exp(growth * np.outer(X, YEARS - 2000) + rng.normal(0, 0.01, (64, 12)))
    )
    assert "mainly shows the regions' sizes" in said(fit(totals, permutations=0))
    assert "mainly shows the regions' sizes" in said(totals.mfaspca.moran(permutations=0))
    for remedy in (fit(totals / people), fit(np.log(totals), anomalies="mean")):
        assert "sizes" not in said(remedy)
        assert (remedy.pvalue_omnibus[0] <= 0.05) == bool(growth)


def test_rates_and_incomes_are_not_taken_for_totals():
    states = xm.datasets.us_states()
    assert "sizes" in said(fit(states.sel(variable="EMP"), permutations=0))
    for data in (states.sel(variable="UNEMP"), incomes()):
        assert "sizes" not in said(fit(data))


def test_a_fit_without_its_maps_or_curves_still_states_its_test():
    result = fit(gradient(points=24))
    for part in (result.isel(t=0), result.drop_vars("scores"), result.drop_vars("eigenfunctions")):
        assert "similar curves" in said(part)
        assert "similar curves" in part.mfaspca.plot.spectrum().get_title()
