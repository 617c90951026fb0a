"""Weights as a table with a row per link, and weights with a diagonal."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from libpysal.graph import Graph
from numpy.testing import assert_allclose
from scipy import sparse

import xr_mfaspca as xm
from tests.helpers import bare, matrix, panel
from xr_mfaspca._cli.main import main

LABELS = bare()["region"].values
RAW = matrix(panel()) * np.random.default_rng(0).uniform(1, 2, (20, 20))
ROWS, COLUMNS = np.nonzero(RAW)
LINKS = pd.DataFrame({"from": LABELS[ROWS], "to": LABELS[COLUMNS], "weight": RAW[ROWS, COLUMNS]})
ARCGIS = LINKS.set_axis(["UNIT", "NID", "WEIGHT"], axis=1).assign(OID=LINKS.index + 1, Field1=0)
ARCGIS = ARCGIS[["OID", "Field1", "UNIT", "NID", "WEIGHT"]]
Y, X = np.divmod(np.arange(20), 5)
KERNEL = np.clip(1 - np.hypot(Y[:, None] - Y, X[:, None] - X) / 2.5, 0, None)


@pytest.mark.parametrize(
    "table",
    [
        LINKS.iloc[::-1, ::-1],
        ARCGIS,
        LINKS.set_index(["from", "to"]),
        LINKS.set_index(["from", "to"])["weight"],
        pd.concat([LINKS, pd.DataFrame({"from": ["abroad"], "to": ["r00"], "weight": [1]})]),
    ],
    ids=["reversed", "ArcGIS", "indexed", "Series", "more regions"],
)
def test_a_table_of_links_is_its_matrix(table):
    assert_allclose(matrix(bare(), table), RAW)


def test_links_without_weights_and_regions_without_links():
    others = LINKS[(LINKS["from"] != "r07") & (LINKS["to"] != "r07")]
    linked = LABELS != "r07"
    assert_allclose(matrix(bare(), others[["from", "to"]]), (RAW > 0) * np.outer(linked, linked))


def test_doubtful_tables_of_links():
    with pytest.warns(xm.MfaspcaWarning, match="'km'.*distances"):
        matrix(bare(), LINKS.rename(columns={"weight": "km"}))
    with pytest.warns(xm.MfaspcaWarning, match="one direction"):
        matrix(bare(), LINKS[ROWS < COLUMNS])
    with pytest.raises(xm.MfaspcaError, match="several rows from 'r00' to 'r01'"):
        matrix(bare(), pd.concat([LINKS, LINKS]))
    with pytest.raises(xm.MfaspcaError, match="missing.*'r07'.*'x'"):
        matrix(bare(), LINKS.replace("r07", "x"))


@pytest.mark.parametrize(
    "text",
    [
        ARCGIS.to_csv(index=False),
        LINKS.to_csv(sep=";", decimal=","),
        LINKS.to_csv(header=False, index=False),
        pd.DataFrame(RAW, LABELS, LABELS).iloc[::-1].to_csv(),
    ],
    ids=["ArcGIS", "decimal comma", "no header", "matrix"],
)
def test_the_command_reads_weights_from_csv(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bare().to_netcdf("data.nc")
    (tmp_path / "w.csv").write_text(text)
    words = "moran data.nc --weights w.csv --weights-values weights --permutations 0 -o out.nc"
    assert main(words.split()) == 0
    expected = bare().mfaspca.moran(RAW, permutations=0).moran
    assert_allclose(xr.load_dataset("out.nc").moran, expected)


def getis_ord(values, weights):
    n, z = len(values), (values - values.mean(0)) / values.std(0)
    return weights @ z / np.sqrt((n * (weights**2).sum(1) - weights.sum(1) ** 2) / (n - 1))[:, None]


@pytest.mark.parametrize("form", ["matrix", "standardised Graph", "equal region weights", "kwt"])
def test_hotspots_use_a_kernels_own_diagonal(form, tmp_path):
    data, weights, options = bare(variables="a").squeeze(drop=True), KERNEL, {}
    if form == "standardised Graph":
        weights = Graph.from_sparse(sparse.csr_array(KERNEL), LABELS).transform("r")
    elif form == "equal region weights":
        options["region_weights"] = pd.Series(7.0, LABELS)
    elif form == "kwt":
        lines = [f"{LABELS[i]} {LABELS[j]} {KERNEL[i, j]}" for i, j in np.argwhere(KERNEL)]
        (tmp_path / "w.kwt").write_text("\n".join(["20", *lines]))
        weights = xm.weights.from_file(tmp_path / "w.kwt", diagonal=True)
    found = data.mfaspca.hotspots(weights, permutations=0, **options).zscore
    assert_allclose(found, getis_ord(data.values, KERNEL))


def test_hotspots_say_where_a_diagonal_is_lacking():
    weights = KERNEL - np.diag(LABELS == "r03")
    with pytest.warns(xm.MfaspcaWarning, match="'r03'.*strongest link"):
        bare(variables="a").mfaspca.hotspots(weights, permutations=0)


def test_specs_take_their_arguments_by_position():
    assert xm.weights.KNN(10) == xm.weights.KNN(k=10)
    assert xm.weights.Power(1, 300) == xm.weights.Power(alpha=1, cutoff=300)
