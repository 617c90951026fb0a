"""The commands `local-moran` and `adjust`, the size of a page, and the layout of the help."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import bare, panel, squares
from xr_mfaspca._cli.main import main
from xr_mfaspca._cli.parser import COMMANDS

INPUT = ["in.nc", "--geometry", "map.gpkg", "--on", "code"]
SEEDED = ["--permutations", "19", "--rng", "0"]
INCOME = np.random.default_rng(0).normal(size=20)
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bare().to_netcdf("in.nc")
    squares().assign(income=INCOME).to_file("map.gpkg")


def test_local_moran_is_the_method():
    assert main(["local-moran", *INPUT, *SEEDED, "-o", "out.nc"]) == 0
    expected = panel().mfaspca.local_moran(permutations=19, rng=0)
    np.testing.assert_array_equal(xr.load_dataset("out.nc").pvalue, expected.pvalue)


def test_saved_residuals_give_what_the_flag_adjust_does(capsys):
    adjust = ["adjust", *INPUT, "--covariates", "income", "-o"]
    assert main([*adjust, "rest.nc"]) == main([*adjust, "rest.nc"]) == 0
    assert main(["moran", "rest.nc", *SEEDED, "-o", "two_steps.nc"]) == 0
    assert main(["moran", *INPUT, "--adjust", "income", *SEEDED, "-o", "one_step.nc"]) == 0
    first, second = map(xr.load_dataset, ("two_steps.nc", "one_step.nc"))
    np.testing.assert_allclose(first.moran, second.moran)
    np.testing.assert_array_equal(first.pvalue, second.pvalue)
    assert first.attrs["adjusted_for"] == "'income'"
    xr.load_dataset("rest.nc").assign(mine=1).to_netcdf("rest.nc")
    assert main([*adjust, "rest.nc"]) == main([*adjust, "rest.csv"]) == 1
    assert "'mine'" in capsys.readouterr().err


def test_megabytes_reaches_the_page_and_needs_one(capsys):
    assert main(["fit", *INPUT, *SEEDED, "--megabytes", "1", "-o", "out.html"]) == 1
    assert "--megabytes 4" in capsys.readouterr().err
    assert main(["fit", *INPUT, *SEEDED, "--megabytes", "5", "-o", "out.nc"]) == 1


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "summary"])
def test_the_help_starts_with_the_ten_most_used_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    first = capsys.readouterr().out.split("\n\n")[3].splitlines()
    assert first[0] == "most used:"
    assert sum(line.startswith("  -") for line in first) <= 10
    assert any("--geometry" in line for line in first)
