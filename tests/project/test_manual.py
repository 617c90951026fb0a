"""The code in the README, the docs and the examples runs.

`make docs` runs the gallery and the studies.
"""

import re
import shlex
import subprocess
import sys

import nbformat
import pytest
import xarray as xr
from nbclient import NotebookClient

from tests.helpers import ROOT
from xr_mfaspca._accessor.plot_methods import PlotMethods
from xr_mfaspca._cli.parser import COMMANDS, build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE_PAGES = {"api", "calibration", "method", "paper", "upgrading"}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_code_in_the_manual(page, tmp_path, monkeypatch, capsys):
    """Blocks marked `python` run in order. Those marked `py` need the reader's own files.

    A block marked `none` is what the page prints.
    """
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    printed = re.sub(r" +\n", "\n", capsys.readouterr().out)
    for block in blocks(page, "none"):
        assert block in printed
    assert any(
        "mfaspca_format" in value.attrs for value in names.values() if isinstance(value, xr.Dataset)
    )


def test_commands_in_the_manual_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("xr-mfaspca ")
    ]
    assert {build_parser().parse_args(command).command for command in commands} == set(COMMANDS)


def test_the_gallery_has_every_plot():
    cells = "".join(blocks(ROOT / "docs" / "gallery.md", "{code-cell} ipython3"))
    plots = {name for name in dir(PlotMethods) if not name.startswith("_")}
    assert set(re.findall(r"\bplot\.(\w+)\(", cells)) == plots


def test_the_readme_and_the_first_page_have_the_same_table_of_questions():
    readme, index = (
        re.findall(r"^\|.*", page.read_text(encoding="utf-8"), re.MULTILINE)
        for page in (ROOT / "README.md", ROOT / "docs" / "index.md")
    )
    assert len(index) > 10
    assert [row.replace("(docs/", "(") for row in readme] == index


def test_the_readme_links_to_files_that_exist():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    targets = re.findall(r"\]\((?!https:)([^)#]+)", readme)
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_manual_stays_short():
    """The limits leave out the studies, and the limit of words leaves out the reference too."""
    pages = list((ROOT / "docs").glob("*.md"))
    guide = [page for page in pages if page.stem not in REFERENCE_PAGES]
    assert len(pages) <= 20
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in guide) <= 16_000


def test_a_notebook_gets_a_progress_widget(tmp_path):
    code = (
        "import xr_mfaspca as xm; xm.datasets.us_states().mfaspca.fit(scale=True, progress=True);"
    )
    cell = nbformat.v4.new_code_cell(code)
    notebook = nbformat.v4.new_notebook(cells=[cell])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(
        "application/vnd.jupyter.widget-view+json" in output.get("data", {})
        for output in notebook.cells[0].outputs
    )


def run(folder, script, *arguments):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / script, *arguments],
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("command", "words", "files"),
    [
        ("demo.py", "similar curves (p = 0.001)", ["overview.png", "report.html", "us_states.nc"]),
        ("pipeline.py", "pvalue_omnibus", ["anomalies.nc"]),
        ("benchmark/speed.py --quick", "libpysal.graph", []),
        ("benchmark/fields.py --quick", "Gaussian draws", []),
        ("benchmark/defaults.py --quick --only correlogram", "| same |", []),
        ("benchmark/scale.py --quick", "import xr_mfaspca", []),
    ],
)
def test_examples(command, words, files, tmp_path):
    assert words in run(tmp_path, *command.split())
    assert sorted(path.name for path in tmp_path.glob("output/*")) == files


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("polish_tables.py --permutations 99", "95.82 (95.82)"),
        (
            "simulation_study.py --quick --sites 100",
            "| -0.7 | STPCA | 1.0 | 0.001 | 20.0 | 0.0 | 20.0 |",
        ),
        ("calibration.py --quick", "Factor exact"),
        ("mortality.py {data}/europe_mortality.nc", "Significant patterns"),
    ],
)
def test_examples_on_public_data(command, words, data_folder, tmp_path):
    assert words in run(tmp_path, *(word.format(data=data_folder) for word in command.split()))
