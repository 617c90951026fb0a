import os
import signal
import subprocess
import sys
from pathlib import Path

import iris_sample_data
import pytest
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, bare, field, fit, panel, squares
from xr_mfaspca._cli.main import main

pytestmark = pytest.mark.filterwarnings("default::xr_mfaspca.MfaspcaWarning", "ignore:Consolidated")
QUICK = ["--permutations", "49", "--rng", "0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field().to_netcdf("field.nc")


def failure(capsys, *arguments):
    assert main(list(arguments)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("xr-mfaspca: error: ")
    assert "--traceback" not in line
    return line


def test_a_gridded_file_needs_no_options(capsys):
    path = Path(iris_sample_data.path) / "A1B_north_america.nc"
    assert main(["fit", str(path), "-o", "fit.nc", "--plot", "fit.png"]) == 0
    printed = capsys.readouterr().out
    assert "air_temperature (K): 1,813 grid cells, 1860 to 2099" in printed
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["summary", "fit.nc"]) == 0
    assert capsys.readouterr().out == printed


def test_options_mirror_the_python_arguments():
    bare(variables="abc").to_netcdf("data.nc")
    squares(crs=4326).to_file("map.gpkg")
    options = (
        "--geometry map.gpkg --on code --weights KNN(k=3) --basis BSpline(n_basis=6) --scale "
        "--n-modes 3 2 --max-rank 2 --center published --chunks 5 --variables c a"
    )
    assert main(["fit", "data.nc", "-o", "fit.nc", *options.split(), *QUICK]) == 0
    data = (
        bare(variables="abc").sel(variable=["c", "a"]).mfaspca.attach(squares(crs=4326), on="code")
    )
    expected = fit(
        data,
        xm.weights.KNN(k=3),
        basis=xm.basis.BSpline(n_basis=6),
        scale=True,
        n_modes=(3, 2),
        max_rank=2,
        center="published",
    )
    assert_same_fit(xr.load_dataset("fit.nc"), expected)


def test_weights_from_a_gal_file():
    bare().to_netcdf("data.nc")
    panel().mfaspca.weights().to_gal("links.gal")
    assert main(["fit", "data.nc", "-o", "fit.nc", "--weights", "links.gal", *QUICK]) == 0
    with pytest.warns(UserWarning, match="Holm"):
        expected = fit(panel())
    assert_same_fit(xr.load_dataset("fit.nc"), expected)


@pytest.mark.parametrize(("flags", "method"), [([], "moran"), (["--local"], "local_moran")])
def test_moran_from_zarr_to_zarr_twice(flags, method):
    field().to_zarr("field.zarr")
    for _ in range(2):
        assert (
            main(
                [
                    "moran",
                    "field.zarr",
                    "-o",
                    "out.zarr",
                    "--basis",
                    "none",
                    "--alternative",
                    "greater",
                    "--plot",
                    "out.svg",
                    *flags,
                    *QUICK,
                ]
            )
            == 0
        )
    expected = getattr(field().mfaspca, method)(
        basis=None, alternative="greater", permutations=49, rng=0
    )
    xr.testing.assert_allclose(xr.open_zarr("out.zarr").load(), expected)
    assert sorted(os.listdir()) == ["field.nc", "field.zarr", "out.svg", "out.zarr"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-o field.nc", "would overwrite"),
        ("-o link.nc", "would overwrite"),
        ("-o hard.nc", "would overwrite"),
        ("-o nowhere/out.nc", "does not exist"),
        ("-o folder.zarr", "not a file or Zarr store"),
        ("-o out.xlsx", ".nc, .zarr, .csv, .gpkg or .html"),
        ("-o out.nc --plot out.nc", "would overwrite"),
        ("-o out.nc --plot out.doc", "Cannot tell the format"),
        ("-o out.nc --weights rok", "Did you mean 'rook'"),
        ("-o out.nc --weights KNN(three)", "Write it like"),
        ("-o out.nc --basis FPCA(pve=x)", "Write it like"),
        ("-o out.nc --on code", "go together"),
    ],
)
def test_unusable_options_fail_before_the_input_is_opened(arguments, words, capsys, monkeypatch):
    os.symlink("field.nc", "link.nc")
    os.link("field.nc", "hard.nc")
    os.mkdir("folder.zarr")
    monkeypatch.setattr("xr_mfaspca._cli.inputs.open_dataset", None)
    assert words in failure(capsys, "fit", "field.nc", *arguments.split())


def test_unusable_input(capsys):
    Path("broken.nc").write_bytes(Path("field.nc").read_bytes()[:300])
    assert "does not exist" in failure(capsys, "fit", "absent.nc", "-o", "out.nc")
    assert "Cannot read broken.nc" in failure(capsys, "fit", "broken.nc", "-o", "out.nc")
    assert "not a result" in failure(capsys, "summary", "field.nc")
    assert "not a dimension" in failure(capsys, "fit", "field.nc", "-o", "out.nc", "--t", "age")


@pytest.mark.parametrize(
    ("trouble", "status"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_the_old_file_whole(trouble, status, monkeypatch):
    def fail(self, path, **options):
        Path(path).write_text("half")
        raise trouble

    Path("out.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    assert main(["fit", "field.nc", "-o", "out.nc", *QUICK]) == status
    assert Path("out.nc").read_text() == "old"
    assert sorted(os.listdir()) == ["field.nc", "out.nc"]


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_long_run(interrupt):
    field(lat=range(-80, 81, 2), lon=range(0, 360, 2)).to_netcdf("large.nc")
    Path("out.nc").write_text("old")
    options = [
        "fit",
        "large.nc",
        "-o",
        "out.nc",
        "--permutations",
        "10000000",
        "--chunks",
        "1000",
        "--progress",
    ]

    def listen():  # a test runner in the background may have been told to ignore Ctrl-C
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        [sys.executable, "-m", "xr_mfaspca", *options], stderr=subprocess.PIPE, preexec_fn=listen
    ) as process:
        try:
            assert b"--null gaussian" in process.stderr.readline()
            assert process.stderr.read(100).count(b"Permutations") == 2  # the bar has moved
            process.send_signal(interrupt)
            errors = process.communicate(timeout=60)[1]  # left alone, it would run for an hour
        finally:
            process.kill()
    assert (process.returncode, Path("out.nc").read_text()) == (130, "old")
    assert b"Traceback" not in errors


@pytest.mark.parametrize("command", [[], ["fit"], ["moran"], ["summary"]])
def test_help_shows_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--help"])
    assert "examples:\n  xr-mfaspca" in capsys.readouterr().out


def test_control_characters_are_escaped_and_a_trailing_call_is_refused(capsys):
    field().expand_dims(variable=["a\x1b[31mb"]).to_netcdf("odd.nc")
    assert main(["fit", "odd.nc", "-o", "fit.nc", *QUICK]) == 0
    printed = capsys.readouterr().out
    assert "\x1b" not in printed
    assert r"a\x1b[31mb" in printed
    assert "KNN" in failure(capsys, "fit", "odd.nc", "-o", "x.nc", "--weights", "KNN(k=6)(k=2)")
