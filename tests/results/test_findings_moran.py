"""The findings of `moran`, `correlogram`, `local_moran` and `hotspots` tell planted truths."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import through_file
from xr_mfaspca._results.findings import findings_of, strongest_rows
from xr_mfaspca._results.reader import ResultReader

pytestmark = pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
Y, X = np.indices((12, 12))
YEARS = np.arange(2000, 2010)
CORNER = (X < 3) & (Y < 3)
CALLS = ("moran", "correlogram", "local_moran", "hotspots")


def grid(pattern=0 * X, course=1 + 0 * YEARS, seed=0):
    """Noise on a grid, plus a map times a course in time."""
    values = np.random.default_rng(seed).normal(size=(12, 12, 10)) + pattern[..., None] * course
    coords = {"lat": np.arange(12.0), "lon": np.arange(12.0), "year": YEARS}
    return xr.DataArray(values, coords, name="heat", attrs={"units": "K"})


def said(result):
    return " ".join(findings_of(ResultReader.of(result)).sentences)


def rows(result):
    return strongest_rows(ResultReader.of(result), None)[0]


def test_moran_says_when_neighbours_are_alike():
    result = grid(X, (YEARS >= 2004) & (YEARS <= 2006)).mfaspca.moran(permutations=199, rng=0)
    assert "significantly alike in 2004 to 2006 (" in said(result)
    assert set(rows(result).index[:3]) == {"2004", "2005", "2006"}


@pytest.mark.parametrize(
    ("pattern", "words"),
    [(X, "strongly alike"), (4 * ((X + Y) % 2), "strongly unlike"), (0 * X, "no evidence")],
)
def test_moran_gives_the_direction(pattern, words):
    assert words in said(grid(pattern).mfaspca.moran(permutations=199, rng=0))


def test_a_value_beyond_one_is_explained():
    result = grid(X).mfaspca.moran(permutations=0)
    assert "beyond 1" not in said(result)
    assert "beyond 1" in said(result.assign(moran=result.moran + 0.2))


def test_the_correlogram_says_how_far_the_likeness_reaches():
    waves = 3 * np.sin(np.pi * X / 3) * np.sin(np.pi * Y / 3)
    text = said(grid(waves).mfaspca.correlogram(4, permutations=199, rng=0))
    assert "alike when 1 step apart, but no longer at 2 steps" in text
    assert "significantly unlike at" in text
    assert "every distance tried (0 to 400 km)" in said(
        grid(X).mfaspca.correlogram([0, 200, 400], permutations=199, rng=0)
    )
    assert "no evidence" in said(grid().mfaspca.correlogram(2, permutations=199, rng=0))


def test_local_moran_names_a_cluster_and_lists_only_significant_regions():
    result = grid(5 * CORNER).mfaspca.local_moran(permutations="auto", rng=0)
    table = rows(result)
    assert len(table) == (result.pvalue_fdr <= 0.05).sum()
    assert set(table.index) <= {f"{y}°N {x}°E" for y in range(3) for x in range(3)}
    assert f"High among high neighbours, in {len(table)} grid cells: {table.index[0]}" in said(
        result
    )
    assert "High and low describe the level" in said(result)


def test_high_does_not_mean_the_level_where_the_curves_cross():
    data = grid(X - 5.5, YEARS - 2004.4)
    text = said(data.mfaspca.local_moran(permutations=0))
    assert "do not describe the level" in text
    assert "(most in 2009) and lower at others (most in 2000)" in text
    assert "anomalies, not the level" in said(
        data.mfaspca.local_moran(permutations=0, anomalies="mean")
    )


@pytest.mark.parametrize("gaps", [False, True])
def test_high_less_low_is_the_difference_of_the_groups_means(gaps):
    data = grid(8 * (X < 6))
    data = data.where(grid(seed=1) < 1.3) if gaps else data
    result = data.mfaspca.local_moran(permutations=0)
    sides = data.groupby(data.lon < 6).mean(["lat", "lon"])
    assert_allclose(result.high_less_low[0], sides.diff("lon").squeeze())


def test_high_is_described_for_each_variable():
    data = xr.Dataset({"a": grid(2 * X), "b": grid(-X, seed=1)})
    assert "higher in a; lower in b" in said(data.mfaspca.local_moran(permutations=0))
    assert "a has the highest" in said(data.mfaspca.moran(permutations=0))


def test_hotspots_name_the_place_and_the_time():
    result = grid(6 * CORNER, YEARS == 2004).mfaspca.hotspots(rng=0)
    assert "The strongest hot spot is around 1°N 1°E in 2004." in said(result)
    assert "Hot episode" in said(result)
    assert "cold spot is" not in said(result)
    assert len(rows(result)) == (result.pvalue_fdr <= 0.05).sum()
    assert set(rows(result)["first spot"]) == {"2004"}


@pytest.mark.parametrize("call", ["local_moran", "hotspots"])
def test_noise_has_no_clusters(call):
    text = said(getattr(grid().mfaspca, call)(permutations=199, rng=0))
    assert text.startswith("No ")
    assert "°N" not in text


@pytest.mark.parametrize("call", CALLS)
def test_untested_cut_and_reopened_results_speak(call, tmp_path):
    analyse = getattr(grid(5 * CORNER).mfaspca, call)
    untested = said(analyse(permutations=0))
    assert untested.startswith("No test was run")
    assert "significant" not in untested
    result = analyse(permutations=99, rng=0)
    assert repr(through_file(result, tmp_path).mfaspca) == repr(result.mfaspca)
    assert "2002 to 2004" in repr(result.isel(year=slice(2, 5)).mfaspca)
    single = repr(result.isel(year=2).mfaspca)
    assert "cut to a single year" in single or "whole" in single


@pytest.mark.parametrize("call", CALLS[:3])
def test_surfaces_speak(call):
    data = xr.concat([grid(X), grid(seed=1)], "age").assign_coords(age=[30, 60])
    result = getattr(data.mfaspca, call)(t=("age", "year"), permutations=99, rng=0)
    assert "significantly" in said(result)
    assert len(rows(result))


@pytest.mark.parametrize(
    "path",
    [
        path
        for call in (*CALLS, "explain")
        for path in sorted(Path(__file__).parents[1].glob(f"formats/*/{call}.nc"))
    ],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_saved_results_of_earlier_formats_speak(path):
    result = xr.load_dataset(path)
    assert "p = " in said(result) or "false discovery" in said(result) or "steps" in said(result)
    assert "nan" not in said(result).split()
    assert len(rows(result))


@pytest.mark.parametrize("call", CALLS)
def test_doubt_about_the_pvalues_reaches_the_tables(call):
    result = getattr(grid().mfaspca, call)(permutations=19, rng=0)
    assert "pvalue_caveat" not in result.mfaspca.summary()
    doubted = result.assign_attrs(adjustment_caveat="The tests cannot allow for it.").mfaspca
    assert doubted.summary().pvalue_caveat.str.contains("adjusted").all()
    if call in CALLS[2:]:
        assert doubted.to_geodataframe().pvalue_caveat.str.contains("adjusted").all()


def test_a_rejection_that_unequal_variances_could_cause_is_flagged():
    spread = np.where((X == 5) & (Y >= 5) & (Y <= 6), 30, 1)[..., None]
    results = [(grid(seed=seed) * spread).mfaspca.moran(rng=0) for seed in range(4)]
    warned = ["variances" in result.attrs["notes"] for result in results]
    assert any(warned)
    assert ["p-value may come from unequal variances" in said(each) for each in results] == warned
    assert ["pvalue_caveat" in each.mfaspca.summary() for each in results] == warned
