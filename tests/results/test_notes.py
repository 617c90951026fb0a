"""The warnings that qualify a result stay with it, and its regions keep their names."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import ROOT, bare, fit, gradient, panel, squares, through_file
from xr_mfaspca._cli.main import main
from xr_mfaspca._results.reader import ResultReader

pytestmark = pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
TOWNS = [f"Town {letter}{letter.lower()}" for letter in "ABCDEFGHIJKLMNOPQRST"]


def notes(result):
    return json.loads(result.attrs["notes"])


def has_note(result, words):
    return sum(words in text for text in notes(result)) == 1


def long_table(count=20):
    return bare(count).to_dataset("variable").to_dataframe().reset_index()


def test_a_result_without_warnings_has_no_notes():
    assert notes(fit(panel().rename(t="age/yr"), permutations=0)) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data["a"] - 2 * data["b"],
        lambda data: np.exp(data.isel(region=slice(15), t=slice(8)) / 9).where(data.t > 0),
        lambda data: xr.merge([data["a"], data["b"].drop_attrs()], compat="no_conflicts"),
        lambda data: data.mfaspca.encode(),
        lambda data: data.mfaspca.smooth().mfaspca.attach(squares(), on="code"),
    ],
)
def test_warnings_of_reading_reach_the_result(change):
    data = xm.read_table(long_table(21), squares(), unmatched="drop")
    assert has_note(change(data).mfaspca.moran(permutations=0), "'r20'")


def test_notes_follow_into_derived_and_saved_results(tmp_path):
    given = bare(21)
    result = fit(given.mfaspca.attach(squares(), on="code", unmatched="drop"), permutations=0)
    assert not given["region"].attrs
    saved = through_file(result, tmp_path).mfaspca
    for derived in (saved.rotate(2), saved.zones(2), saved.factors(0), saved.uncertainty()):
        assert notes(derived) == notes(result)
    assert "'r20'" in repr(saved)


def test_notes_on_a_test_last_as_long_as_that_test():
    result = fit(gradient(), permutations=19)
    assert has_note(result, "Holm")
    assert has_note(result.mfaspca.test(19), "Holm")
    assert has_note(result.mfaspca.uncertainty(), "Holm")
    for derived in (result.mfaspca.test(399, null="signs"), result.mfaspca.rotate(2)):
        assert not any("Holm" in text for text in notes(derived))


def test_islands_are_noted_only_while_they_are_islands():
    shapes = squares(crs=3857)
    shapes.loc[0, "geometry"] = shapely.box(-5, 0, -4, 1)
    data = bare().mfaspca.attach(shapes, on="code")
    assert has_note(fit(data, permutations=0), "islands")
    assert notes(fit(data, permutations=0, islands="nearest")) == []
    assert notes(fit(data[1:], permutations=0)) == []


def test_a_note_on_nested_regions_goes_with_them():
    shapes = squares(crs=3857)
    shapes.loc[20] = "r20", shapely.box(0, 0, 5, 4)
    shapes = shapes.set_crs(3857, allow_override=True)
    data = bare(21).mfaspca.attach(shapes, on="code")
    assert has_note(fit(data, "knn", permutations=0), "contain others")
    assert notes(fit(data[:20], "knn", permutations=0)) == []


def test_warnings_of_adjust_reach_the_result():
    data = panel()
    covariate = data.sel(variable="b").where(np.arange(20)[:, None] + np.arange(12) > 1)
    residuals = data.sel(variable="a").mfaspca.adjust(covariate)
    assert has_note(fit(residuals, permutations=0), "a covariate among 'b' is missing")


def test_older_results_show_their_caveat_and_keep_the_users_text():
    old = xr.load_dataset(ROOT / "tests" / "formats" / "3" / "fit.nc")
    assert ResultReader.of(old).notes == []
    old = old.assign_attrs(adjustment_caveat="A caveat.", notes="For the paper")
    assert ResultReader.of(old).notes == ["A caveat.", "For the paper"]
    assert notes(old.mfaspca.zones(2)) == ["For the paper"]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"NAME": TOWNS}, TOWNS),
        ({"STATE_NAME": ["Ohio"] * 10 + ["Utah"] * 10, "LAD21NM": TOWNS}, TOWNS),
        ({"name_fr": TOWNS[::-1], "name": TOWNS}, TOWNS),
        ({"name": [f"S020{index}" for index in range(20)]}, None),
        ({"capital_name": TOWNS, "remark": TOWNS}, None),
        ({"region_name": ["West"] * 10 + ["East"] * 10, "name": TOWNS}, None),
    ],
)
def test_names_are_found_on_evidence(columns, expected):
    data = bare().mfaspca.attach(squares().assign(**columns)[::-1], on="code")
    assert (list(data["region_name"].values) if "region_name" in data.coords else None) == expected


def test_the_user_can_see_and_overrule_the_guess():
    shapes = squares().assign(name=TOWNS, other=TOWNS[::-1])
    data = bare().mfaspca.attach(shapes, on="code")
    assert "the map's column 'name'" in data.mfaspca.describe().facts["Names"][0]
    assert data.mfaspca.attach(shapes, "code", name_column="other").region_name[0] == TOWNS[-1]
    assert "region_name" not in data.mfaspca.attach(shapes, "code", name_column=[]).coords
    with pytest.raises(ValueError, match="Did you mean 'other'"):
        data.mfaspca.attach(shapes, "code", name_column="othr")


def test_whatever_the_user_calls_region_name_stays():
    shapes, groups = squares().assign(name=TOWNS), ["West"] * 10 + ["East"] * 10
    data = bare().assign_coords(region_name=("region", groups)).mfaspca.attach(shapes, "code")
    result = fit(data, permutations=0)
    assert list(result["region_name"].values) == groups
    assert ResultReader.of(result).region_names is None
    curves = xm.read_table(long_table().rename(columns={"a": "region_name"}), shapes)
    assert curves["region_name"].ndim == 2
    along = bare().rename(region="region_name").mfaspca.attach(shapes, "code")
    assert fit(along, permutations=0).mfaspca.to_geodataframe().index[0] == "r00"


def test_data_and_results_with_names_merge_and_concatenate():
    shapes = squares().assign(name=TOWNS)
    data = bare().mfaspca.attach(shapes, "code")
    parts = [part.mfaspca.attach(shapes, "code") for part in (bare()[:1], bare()[1:])]
    xr.testing.assert_equal(xr.concat(parts, "region"), data)
    scores = [fit(each, permutations=0).scores[:, :2] for each in (data, panel())]
    assert xr.merge([scores[0], scores[1].rename("other")], compat="no_conflicts").region_name.ndim
    assert list(xr.concat(scores, "run", coords="minimal", compat="equals").region_name) == TOWNS


def test_the_command_keeps_notes_and_exports_the_tables_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = long_table(21)
    table.assign(place=np.repeat([*TOWNS, "All"], 12)).to_csv("table.csv", index=False)
    squares(crs=3857).to_file("map.gpkg")
    words = "fit table.csv --geometry map.gpkg --unmatched drop --name-column place -o fit.nc"
    assert main([*words.split(), "--permutations", "0"]) == 0
    assert has_note(xr.load_dataset("fit.nc"), "'r20'")
    for name, read in [("a.csv", pd.read_csv), ("a.csv", pd.read_csv), ("a.gpkg", gpd.read_file)]:
        assert main(["summary", "fit.nc", "-o", name]) == 0
        assert list(read(name)["region_name"]) == TOWNS


def test_real_maps_give_their_names(data_folder):
    assert xm.datasets.us_states()["region_name"].sel(region="AZ") == "Arizona"
    tables = data_folder / "tables"
    glasgow = xm.read_table(tables / "glasgow.csv", tables / "glasgow.fgb")
    assert glasgow["region_name"].sel(IZ="S02000310") == "Eaglesham and Waterfoot"


def test_anomalies_and_residuals_are_labelled_as_such():
    def labels(result):
        return [axes.get_ylabel() for axes in result.mfaspca.plot.reconstruction().axes]

    stacked = panel().assign_coords(height=("region", np.arange(20.0) % 7))
    assert labels(fit(stacked, anomalies="mean", permutations=0)) == ["a, anomaly", "b, anomaly"]
    for data in (stacked, stacked.to_dataset("variable")):
        residuals = data.mfaspca.adjust("height")
        assert labels(fit(residuals, permutations=0)) == ["a, residual", "b, residual"]
    assert residuals["a"].attrs["long_name"] == "a, residual"
    assert "b, residual" in repr(
        fit(stacked.mfaspca.adjust("height")[:, 1], permutations=0).mfaspca
    )
    assert not stacked.attrs
