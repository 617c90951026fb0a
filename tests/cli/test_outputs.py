"""No output of the command line destroys what it did not write."""

import csv
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

import xr_mfaspca as xm
from tests.helpers import ROOT, panel, squares
from xr_mfaspca._cli import outputs
from xr_mfaspca._cli.main import main

pytestmark = pytest.mark.filterwarnings("default::xr_mfaspca.MfaspcaWarning", "ignore:Consolidated")
ROADS = squares(2, 2, 3857).assign(lanes=[1, 2, 3, 4])[["lanes", "geometry"]]
OTHER = xr.Dataset({"rain": ("day", [1.0, 2.0])})


@pytest.fixture(scope="module")
def result():
    return panel().mfaspca.fit(permutations=0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, result):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs, "_LOCK_TIMEOUT", 0)
    result.to_netcdf("fit.nc")
    ROADS.to_file("project.gpkg", layer="roads")


def write(path):
    return main(["summary", "fit.nc", "-o", str(path)])


def save_like_the_command(table, path):
    table.to_csv(path, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8-sig")


def add_to_csv(path):
    save_like_the_command(pd.read_csv(path, index_col=0).assign(note=1), path)


def add_to_zarr(path):
    OTHER.assign_attrs(xr.open_zarr(path).attrs).to_zarr(path, mode="a")


def layers(path="project.gpkg"):
    return sorted(gpd.list_layers(path)["name"])


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_geopackage_keeps_its_layers_and_a_second_run_replaces_the_first(result):
    assert write("project.gpkg") == write("project.gpkg") == 0
    assert layers() == ["project", "roads"]
    assert_geodataframe_equal(gpd.read_file("project.gpkg", layer="roads"), ROADS)
    assert_allclose(
        gpd.read_file("project.gpkg", layer="project").mode_1, result.scores.sel(mode=1)
    )
    assert sorted(os.listdir()) == ["fit.nc", "project.gpkg"]


@pytest.mark.parametrize("name", ["project", "PROJECT"])
def test_a_users_layer_with_the_files_name_stays(name, capsys):
    ROADS.to_file("project.gpkg", layer=name)
    assert write("project.gpkg") == write("project.gpkg") == 0
    assert layers() == sorted([name, "project_2", "roads"])
    assert "'project_2'" in capsys.readouterr().err
    assert_geodataframe_equal(gpd.read_file("project.gpkg", layer=name), ROADS)


def test_a_result_that_the_user_added_a_column_to_stays():
    write("project.gpkg")
    with closing(sqlite3.connect("project.gpkg")) as database:
        database.execute("ALTER TABLE project ADD COLUMN note TEXT")
    assert write("project.gpkg") == 0
    assert "note" in gpd.read_file("project.gpkg", layer="project")


def test_the_unmarked_layer_of_an_earlier_version_is_replaced(result):
    outputs.as_map(result).drop(columns="mode_2").to_file("old.gpkg")
    assert write("old.gpkg") == 0
    assert layers("old.gpkg") == ["old"]
    assert "mode_2" in gpd.read_file("old.gpkg")


@pytest.mark.parametrize("name", ["project.gpkg", "new.gpkg"])
@pytest.mark.parametrize("trouble", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failed_write_changes_nothing(name, trouble, monkeypatch):
    def fail(self, path, **options):
        Path(path).write_text("half")
        raise trouble

    before = contents()
    monkeypatch.setattr(gpd.GeoDataFrame, "to_file", fail)
    assert write(name) != 0
    assert contents() == before


def test_edits_of_a_program_that_has_the_file_open_stay(capsys):
    with closing(sqlite3.connect("project.gpkg", isolation_level=None)) as gis:
        gis.executescript(
            "PRAGMA journal_mode=WAL; CREATE TABLE notes AS SELECT CAST(1 AS INT) AS number"
        )
        assert write("project.gpkg") == 0
        gis.executescript("BEGIN; INSERT INTO notes VALUES (2)")
        assert write("project.gpkg") == 1
        assert "locked" in capsys.readouterr().err
        gis.execute("COMMIT")
    assert {"project", "roads"} <= set(layers())
    with closing(sqlite3.connect("project.gpkg")) as database:
        assert database.execute("SELECT * FROM notes").fetchall() == [(1,), (2,)]


@pytest.mark.parametrize(
    "name",
    [
        "gpkg_out.gpkg",
        "sqlite_1.gpkg",
        "(draft) 2.gpkg",
        ".hidden.gpkg",
        'it\'s "new"?.GPKG',
        "Łódź.v2.gpkg",
        "new!/maps.zip/a!b.gpkg",
        f"{'x' * 240}.gpkg",
    ],
    ids=lambda name: name[:20],
)
def test_any_file_name_works(name, result):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    assert write(name) == write(name) == 0
    os.rename(name, "plain.gpkg")
    assert len(layers("plain.gpkg")) == 1
    assert_allclose(gpd.read_file("plain.gpkg").mode_1, result.scores.sel(mode=1))


@pytest.mark.parametrize(
    ("name", "over_a_result", "fill"),
    [
        ("out.zarr", False, OTHER.to_zarr),
        ("out.zarr", False, lambda path: OTHER.to_zarr(path, zarr_format=2)),
        ("out.zarr", True, lambda path: OTHER.to_zarr(path, group="raw", mode="a")),
        ("out.zarr", True, lambda path: Path(path, "notes.txt").write_text("mine")),
        ("out.nc", False, OTHER.to_netcdf),
        ("out.nc", True, lambda path: OTHER.to_netcdf(path, group="raw", mode="a")),
        ("out.nc", True, lambda path: OTHER.to_netcdf(path, mode="a")),
        ("out.nc", True, lambda path: xr.load_dataset(path).assign_coords(x=1).to_netcdf(path)),
        ("out.zarr", True, lambda path: add_to_zarr(path)),
        ("out.csv", False, OTHER.to_dataframe().to_csv),
        ("out.csv", False, lambda path: save_like_the_command(OTHER.to_dataframe(), path)),
        ("out.csv", True, lambda path: add_to_csv(path)),
        ("out.html", False, lambda path: Path(path).write_text("<p>mine")),
        ("map.cpg", False, lambda path: Path(path).write_text("UTF-8")),
        ("out.gpkg", False, lambda path: Path(path).write_text("not a database" * 20)),
        ("out.gpkg", False, lambda path: ROADS.to_file(path, driver="SQLite")),
    ],
)
def test_other_data_are_not_replaced(name, over_a_result, fill, capsys):
    if over_a_result:
        assert write(name) == 0
    fill(name)
    before = contents()
    assert write(name) == 1
    assert "another path" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("name", ["out.nc", "out.csv", "out.gpkg", "tmp.Xy12"])
def test_an_empty_file_and_a_result_are_replaced(name):
    Path(name).touch()
    assert write(name) == write(name) == 0
    assert Path(name).stat().st_size


def test_a_result_in_zarr_2_is_replaced(result):
    result.to_zarr("out.zarr", zarr_format=2)
    assert write("out.zarr") == 0


def test_the_results_of_every_released_format_are_replaced():
    for path in (ROOT / "tests" / "formats").glob("*/*.nc"):
        outputs.check_outputs(Path(shutil.copyfile(path, "out.nc")), None, [Path("fit.nc")], "fit")


def test_a_result_with_added_variables_is_converted_twice_and_then_kept(result):
    result.assign(survey=result.scores.sel(mode=1, drop=True)).to_netcdf("mine.nc")
    for _ in range(2):
        assert main(["summary", "mine.nc", "-o", "copy.nc"]) == 0
    assert write("copy.nc") == 1
    assert "survey" in xr.load_dataset("copy.nc")


@pytest.mark.parametrize("name", ["out.png", "out.pdf", "out.svg", "out.eps", "out.jpg", "out.tif"])
def test_a_figure_replaces_a_figure_but_no_other_image(name):
    for _ in range(2):
        outputs.save_figure(Figure((1, 1)), Path(name))
    Image.new("RGB", (4, 4)).save(name, "TIFF")
    before = contents()
    assert main(["summary", "fit.nc", "--plot", name]) == 1
    assert contents() == before


def test_a_page_replaces_only_a_page_and_only_when_whole(result, monkeypatch):
    def fail(path, content):
        path.write_text("half")
        raise OSError("disk full")

    page = result.mfaspca.explore()
    page.save("page.html")
    page.save("page.html")
    Path("index.html").write_text("<p>mine")
    before = contents()
    with pytest.raises(xm.MfaspcaError, match="would delete"):
        page.save("index.html")
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(OSError, match="disk full"):
        page.save("page.html")
    assert contents() == before


def test_a_thread_that_writes_on_after_ctrl_c_leaves_no_scratch_folder():
    code = """
import pathlib, threading
from xr_mfaspca import _writer

def write_late():  # as Zarr's threads do
    threading.main_thread().join()
    (new / "chunks").mkdir(parents=True)
    print("written")

with _writer.replacing(pathlib.Path("out.zarr"), str) as new:
    threading.Thread(target=write_late).start()
    raise KeyboardInterrupt
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"written\n"
    assert sorted(os.listdir()) == ["fit.nc", "project.gpkg"]
