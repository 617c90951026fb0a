"""The flags follow from the accessor, and messages name flags."""

import inspect
import shlex

import numpy as np
import pytest
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import bare, squares
from xr_mfaspca._cli.main import main
from xr_mfaspca._cli.messages import with_flags
from xr_mfaspca._cli.parser import COMMANDS, arguments_for, build_parser


def parsed(line):
    return build_parser().parse_args(line.split())


def help_of(command, capsys):
    with pytest.raises(SystemExit):
        parsed(f"{command} --help")
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("command", [name for name, item in COMMANDS.items() if item.on_data])
def test_every_argument_has_a_flag(command, capsys):
    text = help_of(command, capsys)
    methods = [getattr(xm.DatasetAccessor, name) for name in COMMANDS[command].methods]
    names = {name for f in (xm.read_table, *methods) for name in inspect.signature(f).parameters}
    missing = {
        name for name in names if f"--{name.replace('_', '-')} " not in text.replace(",", " ")
    }
    assert missing <= {"self", "source", "compute"}


def test_help_gives_pythons_defaults_and_choices(capsys):
    text = help_of("fit", capsys)
    assert "--null {permutation,signs,gaussian}" in text
    assert "0 skips the tests (default: 999)" in text


def test_only_the_flags_that_are_given_are_passed_on():
    options = parsed("fit --on code in.csv -o out.nc --n-modes 3 --scale --no-progress --seed 4")
    found = arguments_for(xm.DatasetAccessor.fit, options)
    assert found == {"n_modes": 3, "scale": True, "progress": False, "rng": 4}
    assert arguments_for(xm.read_table, options) == {"on": "code"}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass islands='drop', or use scale=True.", "Pass --islands drop, or use --scale"),
        ("Name it with region=.", "Name it with --region."),
        ("Pass on=['state', 'county name'].", "Pass --on state --on 'county name'"),
        ("Try where={'sex': 'T'} or header=None.", "Try --where sex=T or --header none"),
        ("Use n_modes=(3, 2) and alpha=0.1.", "Use --n-modes 3 2 and --alpha 0.1"),
        (
            "Add alpha=0.1, where={'a': ['not 1', 'b']}, region='.'.",
            "Add --alpha 0.1 --where 'a=not 1' a=b --region .",
        ),
        ("The map's 'region=1' and KNN(alpha=2) stay, as does k=3.", None),
    ],
)
def test_messages_name_flags(message, expected):
    names = {"islands", "scale", "region", "on", "where", "header", "n_modes", "alpha"}
    assert with_flags(message, names) == (expected or message)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Pass anomalies=xm.Anomalies('mean', standardize=True).",
            "Pass --anomalies mean --standardize",
        ),
        ("Use basis=xm.basis.FPCA(pve=0.9) now.", "Use --basis 'FPCA(pve=0.9)' now."),
        ("Join some with .mfaspca.attach(gdf, on=...).", "Join some with --geometry FILE."),
        ("Remove them first with .mfaspca.adjust().", "Remove them first with --adjust."),
        ("It needs fit(), not local_moran().", "It needs fit, not local-moran."),
        ("Reduce it with .sel() or .mean().", "Reduce it with --where NAME=VALUE."),
        ("Mask it with .where(abs(data) < 1e19).", "Mask it in the input file."),
        ("Average, as with .groupby('t').mean().", "Average in the input file."),
        ("The label 'with .sel()' stays.", "The label 'with .sel()' stays."),
    ],
)
def test_messages_name_no_python_calls(message, expected):
    assert with_flags(message, {"anomalies", "standardize", "basis", "on"}) == expected


def run_on_numbered_regions(first, capsys, *flags, geometry="map.gpkg"):
    """Run on a table whose ids count from `first`, with a map that has no such column."""
    data = bare(variables=["a"]).assign_coords(region=np.arange(20) + first).rename(region="unit")
    data.isel(variable=0, drop=True).to_series().to_csv("in.csv")
    squares(crs=3857).to_file(geometry)
    line = f"fit in.csv --geometry {geometry} --permutations 0 -o out.nc"
    return main([*line.split(), *flags]), capsys.readouterr().err.strip()


@pytest.mark.filterwarnings("default::xr_mfaspca.MfaspcaWarning")
@pytest.mark.parametrize("first", [0, 1])
def test_advice_on_numbered_regions_joins_each_to_its_own_shape(
    first, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    message = run_on_numbered_regions(first, capsys)[1]
    advice = shlex.split(message[message.rindex("--region") :])
    assert advice == ["--region", "unit", "--on", "fid" if first else ""]
    assert run_on_numbered_regions(first, capsys, *advice)[0] == 0
    shapes = xr.load_dataset("out.nc").mfaspca.to_geodataframe().geometry
    assert list(shapes.iloc[shapes.index.astype(int).argsort()]) == list(squares().geometry)


def test_ids_from_1_are_not_advised_to_join_rows_from_0(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, message = run_on_numbered_regions(1, capsys, geometry="map.shp")
    assert status == 1
    assert "start at 1" in message
    assert "--on" not in message


def test_an_adjusted_result_records_its_anomalies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bare().to_netcdf("in.nc")
    squares(crs=3857).assign(income=np.arange(20) % 7).to_file("map.gpkg")
    line = "zones in.nc --geometry map.gpkg --on code --permutations 0 --adjust income -o out.nc"
    assert main([*line.split(), "--anomalies", "trend", "--standardize"]) == 0
    assert xr.load_dataset("out.nc").attrs["anomalies"] == "trend, standardized"
