import numpy as np
import pandas as pd
import pytest
import xarray as xr
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, bare, fit, matrix, on_shapes, panel, squares

LABELS = list(bare()["region"].values)
SHUFFLE = np.random.default_rng(0).permutation(20)
RAW = matrix(panel()) * np.random.default_rng(0).uniform(1, 2, (20, 20))
FRAME = pd.DataFrame(RAW, LABELS, LABELS)
GRAPH = Graph.from_sparse(sparse.csr_array(RAW[SHUFFLE][:, SHUFFLE]), np.array(LABELS)[SHUFFLE])


@pytest.mark.parametrize(
    "weights",
    [
        GRAPH,
        GRAPH.to_W(),
        FRAME.iloc[SHUFFLE, ::-1],
        xr.DataArray(FRAME.iloc[::-1], dims=("i", "j")),
        sparse.coo_matrix(RAW),
    ],
    ids=["Graph", "W", "DataFrame", "DataArray", "sparse"],
)
def test_every_form_of_weights_gives_the_same(weights):
    assert_allclose(matrix(bare(), weights), RAW)
    assert_same_fit(fit(bare(), weights), fit(bare(), RAW))


def test_a_bare_matrix_is_in_the_datas_order_whatever_that_is():
    shuffled = bare()[SHUFFLE]
    assert_same_fit(fit(shuffled, RAW[SHUFFLE][:, SHUFFLE]).sortby("region"), fit(bare(), RAW))
    graph = shuffled.mfaspca.weights(FRAME)
    assert list(graph.unique_ids) == list(shuffled["region"].values)
    assert_allclose(graph.sparse.toarray(), RAW[SHUFFLE][:, SHUFFLE])


def test_extra_ids_are_dropped_before_standardising():
    assert_allclose(
        matrix(bare()[:15], GRAPH.transform("r")),
        RAW[:15, :15] / RAW[:15, :15].sum(axis=1, keepdims=True),
    )
    with pytest.raises(ValueError, match="missing from the weights: 'r19'"):
        fit(bare(), FRAME.iloc[:19, :19])


def changed(row, column, value):
    weights = RAW.copy()
    weights[row, column] = value
    return weights


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (changed(2, 3, np.nan), "NaN.*from 'r02' to 'r03'"),
        (changed(2, 3, -1), "negative.*from 'r02' to 'r03'"),
        (RAW[:19, :19], "shape.*20 regions"),
        (RAW[0], "square matrix"),
        (0 * RAW, "no links"),
        (xm.weights.KNN, "must be a name"),
        (squares(), "attach"),
    ],
)
def test_bad_weights(weights, words):
    with pytest.raises(xm.MfaspcaError, match=words):
        fit(bare(), weights)


def test_the_diagonal_is_dropped_with_a_warning():
    weights = sparse.csr_array(changed(4, 4, 9))
    with pytest.warns(xm.MfaspcaWarning, match="diagonal.*'r04'"):
        assert_same_fit(fit(bare(), weights), fit(bare(), RAW))
    assert weights[4, 4] == 9


@pytest.fixture
def archipelago():
    shapes = squares(crs=3857).geometry
    shapes[19] = shapes[19:].translate(3, 0)[19]
    return on_shapes(shapes.values, 3857)


def test_islands_are_kept_and_named_by_default(archipelago):
    with pytest.warns(xm.MfaspcaWarning, match="islands.*'r19'"):
        result = fit(archipelago)
    assert (result.lagged_scores.sel(region="r19") == 0).all()
    graph = archipelago.mfaspca.weights()
    assert list(graph.isolates) == ["r19"]
    with pytest.raises(ValueError, match="islands.*'r19'.*'drop'"):
        fit(archipelago, graph, islands="raise")  # a Graph stores an island as an explicit zero


def test_islands_can_be_dropped_or_linked(archipelago):
    dropped = fit(archipelago, islands="drop")
    assert dropped.scores.sel(region="r19").isnull().all()
    assert_same_fit(dropped.isel(region=slice(19)), fit(archipelago[:19]))
    linked = fit(archipelago, islands="nearest").mfaspca.weights()
    assert linked.neighbors["r19"] == ("r14",)
    assert_array_equal(linked.sparse.toarray(), linked.sparse.toarray().T)
