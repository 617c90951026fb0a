"""The commands beyond `fit`, the report, and results as tables and maps."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import gradient, squares
from xr_mfaspca._cli.main import main

pytestmark = pytest.mark.filterwarnings("default::xr_mfaspca.MfaspcaWarning", "ignore:With 99")
CODES = ["=1+1", "+2", "-3", "@A1", "007", *(f"r{index:02}" for index in range(5, 64))]
INPUT = ["table.csv", "--geometry", "map.gpkg", "--on", "code"]
QUICK = ["--permutations", "99", "--rng", "0"]
SEEDED = {"permutations": 99, "rng": 0}


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(gradient().values, pd.Index(CODES, name="code"), range(2000, 2012))
    table.to_csv("table.csv")
    squares(8, 8, 3857).assign(code=CODES, people=range(1, 65)).to_file("map.gpkg")
    return xm.read_table("table.csv", "map.gpkg", "code")


def test_describe_prints_what_python_does(data, capsys):
    assert main(["describe", *INPUT, "--plot", "data.png"]) == 0
    printed = capsys.readouterr().out
    assert all(line in printed for line in data.mfaspca.describe().facts["t"][1:])
    assert Path("data.png").stat().st_size > 10_000


def test_flags_that_a_saved_fit_cannot_follow_are_named(capsys):
    assert main(["fit", *INPUT, "-o", "fit.nc", "--permutations", "0"]) == 0
    assert "join: the table's column 'code' to the map's column 'code'" in capsys.readouterr().out
    assert main(["zones", "fit.nc", "--n-zones", "3", "--anomalies", "trend", "-o", "z.nc"]) == 0
    assert "have no effect: --anomalies. To use" in capsys.readouterr().err


def test_the_report_leads_with_what_is_true(capsys):
    assert main(["fit", *INPUT, "-o", "fit.nc", "--rng", "0"]) == 0
    printed = capsys.readouterr().out
    assert printed.splitlines()[2].startswith("Neighbouring regions have similar curves (p = ")
    assert printed.index("Mode 1 holds") < printed.index("read as:")
    assert "holm" not in printed
    assert main(["summary", "fit.nc", "--rank-tests"]) == 0
    assert "holm" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "call"),
    [
        (
            "fit --anomalies trend --region-weights area --null signs --uncertainty",
            lambda data: data.fit(
                anomalies="trend", region_weights="area", null="signs", **SEEDED
            ).mfaspca.uncertainty(),
        ),
        ("moran --interval 0.9", lambda data: data.moran(interval=0.9, **SEEDED)),
        ("rotate --n-modes 2", lambda data: data.fit(**SEEDED).mfaspca.rotate(2)),
        (
            "zones --n-zones 3 --min-size 4",
            lambda data: data.fit(**SEEDED).mfaspca.zones(3, min_size=4),
        ),
        ("correlogram --lags 3", lambda data: data.correlogram(3, **SEEDED)),
        ("compare --weights rook queen", lambda data: data.compare(["rook", "queen"], **SEEDED)),
    ],
)
def test_commands_give_what_python_does(words, call, data, capsys):
    command, *options = words.split()
    assert main([command, *INPUT, *options, *QUICK, "-o", "out.nc", "--plot", "out.png"]) == 0
    printed, found = capsys.readouterr().out, xr.load_dataset("out.nc")
    for name, expected in call(data.mfaspca).data_vars.items():
        assert_allclose(found[name], expected, atol=1e-10)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert main(["summary", "out.nc", "-o", "out.csv"]) == 0
    assert capsys.readouterr().out == printed
    assert len(pd.read_csv("out.csv")) > 1


def test_zones_of_a_saved_fit(data):
    assert main(["fit", *INPUT, *QUICK, "-o", "fit.nc"]) == 0
    assert main(["zones", "fit.nc", "--n-zones", "4", "--modes", "1", "2", "-o", "z.gpkg"]) == 0
    expected = data.mfaspca.fit(**SEEDED).mfaspca.zones(4, modes=[1, 2])
    assert_array_equal(gpd.read_file("z.gpkg")["label"], expected.label)


def test_labels_stay_text_in_a_table_and_a_map(data):
    for name in ("out.csv", "out.gpkg"):
        assert main(["fit", *INPUT, *QUICK, "-o", name]) == 0
    table, shapes = pd.read_csv("out.csv", dtype={"code": str}), gpd.read_file("out.gpkg")
    assert list(table.code[:5]) == ["'=1+1", "'+2", "'-3", "'@A1", "007"]
    assert list(shapes.code) == CODES
    assert shapes.crs.to_epsg() == 3857
    scores = data.mfaspca.fit(**SEEDED).scores.sel(mode=1)
    for each in (table, shapes):
        assert_allclose(each["mode_1"], scores)


def test_region_weights_come_from_the_maps_column():
    assert main(["fit", *INPUT, *QUICK, "--region-weights", "people", "-o", "out.nc"]) == 0
    weights = xr.load_dataset("out.nc").region_weight
    assert_allclose(weights / weights[0], range(1, 65))


def test_local_moran_counts_its_quadrants(data, capsys):
    options = ["--local", "--permutations", "auto", "--rng", "0", "-o", "out.csv"]
    assert main(["moran", *INPUT, *options]) == 0
    expected = data.mfaspca.local_moran(permutations="auto", rng=0)
    hot = int(((expected.quadrant == "HH") & (expected.pvalue_fdr <= 0.05)).sum())
    assert f"High among high neighbours, in {hot} regions" in capsys.readouterr().out
    assert_array_equal(pd.read_csv("out.csv")["quadrant"], expected.quadrant)


@pytest.mark.filterwarnings("ignore:.*smooth gradient")
def test_covariates_are_named_by_the_columns_of_the_table_or_the_map(data):
    frame = pd.DataFrame({"people": range(1, 65), "kind": list("abca") * 16}, CODES)
    frame["rent"] = [index**2 % 11 for index in range(64)]
    table = pd.read_csv("table.csv", dtype={"code": str})
    long = table.melt("code", var_name="year").join(frame[["kind", "rent"]], on="code")
    long.to_csv("table.csv", index=False)
    given = [*INPUT, *QUICK, "-o", "out.nc", "--anomalies", "mean"]
    assert main(["explain", *given, "--covariates", "people", "kind", "rent"]) == 0
    expected = data.mfaspca.explain(frame, anomalies="mean", **SEEDED)
    assert_allclose(xr.load_dataset("out.nc").effect_upper, expected.effect_upper)
    assert main(["moran", *given, "--adjust", "people", "kind", "rent"]) == 0
    expected = data.mfaspca.adjust(frame, anomalies="mean").mfaspca.moran(**SEEDED)
    assert_allclose(xr.load_dataset("out.nc").envelope_upper, expected.envelope_upper)
