"""The rules of docs/design.md that a machine can check."""

import ast
import subprocess
import sys

import pytest

import xr_mfaspca as xm
from tests.helpers import ROOT

PACKAGE = ROOT / "xr_mfaspca"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("layer", "banned"),
    [
        (
            "_math",
            (
                "xarray",
                "pandas",
                "geopandas",
                "libpysal",
                "xr_mfaspca._labels",
                "xr_mfaspca._surface",
            ),
        ),
        ("_labels", ("matplotlib", "dask", "xr_mfaspca._surface")),
    ],
)
def test_each_layer_imports_only_from_below(layer, banned):
    found = {
        (path.name, name)
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imports(path)
        if name.startswith(banned)
    }
    assert not found


def test_dask_is_in_the_engine_alone():
    users = {
        path.name
        for path in (PACKAGE / "_math").rglob("*.py")
        if any(name.startswith("dask") for name in imports(path))
    }
    assert users == {"engine.py"}


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, xarray; before = set(sys.modules); import xr_mfaspca; "
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[0] for name in loaded} - set(sys.stdlib_module_names) == {"xr_mfaspca"}


def test_the_public_names():
    assert sorted(path.stem for path in PACKAGE.glob("[a-z]*.py")) == [
        "basis",
        "datasets",
        "simulate",
        "weights",
    ]
    for module in (xm, xm.basis, xm.datasets, xm.simulate, xm.weights):
        assert all(hasattr(module, name) for name in module.__all__)
    assert not hasattr(xm, "nothing")
