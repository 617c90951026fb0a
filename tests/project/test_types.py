"""With the typed accessors, mypy finds the slips in a user's script."""

import re

from mypy import api

from tests.helpers import ROOT

SCRIPT = """
import xarray as xr
import xr_mfaspca as xm

def study(data: xr.DataArray) -> None:
    result = xm.DataArrayAccessor(data).fit("queen", n_modes=3, anomalies=xm.Anomalies("mean"))
    xm.DatasetAccessor(result).plot.scores(modes=[1, 2])
    xm.DataArrayAccessor(data).fitt()  # attr-defined
    xm.DataArrayAccessor(data).fit(permutation=9)  # call-arg
    xm.DataArrayAccessor(data).moran(islands="dorp")  # arg-type
    xm.DatasetAccessor(result).plot.overveiw()  # attr-defined
"""


def test_mypy_rejects_misspelt_methods_and_arguments(tmp_path):
    # Only the signatures matter here, and checking the libraries behind them is slow.
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}\nno_site_packages = True\nignore_missing_imports = True\n"
        "follow_imports = silent\ncache_dir = /dev/null\n"
    )
    (tmp_path / "user.py").write_text(SCRIPT)
    printed = api.run(["--config-file", str(tmp_path / "mypy.ini"), str(tmp_path / "user.py")])[0]
    found = re.findall(r"user\.py:(\d+): error: .*\[([\w-]+)\]", printed)
    lines = enumerate(SCRIPT.split("\n"), 1)
    assert found == [(str(at), line.split("# ")[1]) for at, line in lines if "# " in line]
