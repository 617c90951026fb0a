"""The rules of docs/design.md that a machine can check."""

import ast
import functools
import subprocess
import sys

import pytest

import xr_mfaspca as xm
from tests.helpers import ROOT

PACKAGE = ROOT / "xr_mfaspca"


@functools.cache
def imports(path):
    return list(_imports(path))


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


LAYERS = [  # from the bottom up
    "_math",
    "_conventions",
    "_regions",
    "_curves",
    "_tables",
    "_preparation",
    "_results",
    "_data",
    "_analyses",
    "_plots",
    "_explore",
    "_accessor",
    "_cli",
]


def users(library):
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(name.split(".")[0] == library for name in imports(path))
    }


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_each_layer_imports_only_from_below(layer):
    above = tuple(f"xr_mfaspca.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    found = {
        (path.name, name)
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imports(path)
        if f"{name}.".startswith(above)
    }
    assert not found


@pytest.mark.parametrize("library", ["xarray", "pandas", "geopandas", "libpysal"])
def test_the_mathematics_knows_no_labels(library):
    assert not [path for path in users(library) if path.startswith("_math")]


def test_matplotlib_bokeh_and_dask_keep_to_their_places():
    assert {path.split("/")[0] for path in users("matplotlib")} == {
        "_plots",
        "_explore",
        "_accessor",
    }
    assert {path.split("/")[0] for path in users("bokeh")} == {"_explore"}
    assert {path for path in users("dask") if not path.startswith("_cli")} == {
        "_math/parallel.py",
        "_math/passes/scan.py",
        "_math/permutation/engine.py",
    }


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, xarray; before = set(sys.modules); import xr_mfaspca; "
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[0] for name in loaded} - set(sys.stdlib_module_names) == {"xr_mfaspca"}


def test_the_commands_and_simulations_do_not_wait_for_libpysal():
    code = "import sys, xr_mfaspca._cli.commands, xr_mfaspca.simulate; print(*sys.modules)"
    assert (
        "libpysal" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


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
