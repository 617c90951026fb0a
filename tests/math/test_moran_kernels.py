"""The quick routes to the Moran tests give the p-values of the plain ones."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import xr_mfaspca as xm
from tests.helpers import lattice
from xr_mfaspca._analyses import correlogram
from xr_mfaspca._math import parallel
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import moran, nulls
from xr_mfaspca._math.permutation.kernels import cross_products, lag_sums
from xr_mfaspca._math.permutation.kernels.lag_sums import InnerProducts
from xr_mfaspca._math.permutation.nulls import PERMUTATION

pytestmark = pytest.mark.filterwarnings("ignore:.*(No region passes|Unequal variances)")

SETTINGS = {"permutations": 39, "rng": 0}


def noise(*shape):
    values = np.random.default_rng(0).standard_normal(shape)
    return xr.DataArray(values, dims=("y", "x", "variable", "t"))


def with_gaps(data):
    return data.where(np.random.default_rng(1).random(data.shape) > 0.2)


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or method(*args))
    return calls


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: noise(20, 25, 1, 48) * 1e90, {}),
        (lambda: (noise(20, 25, 1, 48) > 1.5) * 1.0, {}),  # many ties
        (lambda: with_gaps(noise(20, 25, 2, 48)), {}),
        (lambda: with_gaps(noise(20, 25, 1, 48)), {"null": "signs"}),
    ],
)
def test_screening_in_single_precision_changes_nothing(make, options, monkeypatch):
    expected = make().mfaspca.moran(**SETTINGS, **options)
    monkeypatch.setattr(cross_products, "_MIN_SCREENED_VALUES", 0)
    monkeypatch.setattr(moran, "_MAX_RECOMPUTED_SHARE", 1)
    redone = counted(monkeypatch, cross_products.FromValues, "exact")
    found = make().mfaspca.moran(**SETTINGS, **options)
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    assert len(redone) == 39


def test_screening_stays_within_its_error_where_single_counts_dominate():
    counts = np.random.default_rng(0).poisson(0.002, (3600, 150, 1)) * 1.0
    curves = ObservedCurves.from_values(counts, counts >= 0, np.ones(150), None)
    curves = replace(curves, seen=None)
    ring = sum(sparse.eye_array(3600, k=k, format="csr") for k in (1, -1, 60, -60)) / 4
    screened, plain = (
        cross_products.FromValues(curves, ring, PERMUTATION, screen) for screen in (True, False)
    )
    for draw in nulls.draw_permutations(0, 3600, 0, 10, 1):
        errors = abs(screened.evaluator()(draw)[0] - plain.evaluator()(draw)[0])
        assert errors.max() > 0
        assert (errors <= screened.error / 2).all()


def test_data_with_many_ties_are_not_screened(monkeypatch):
    monkeypatch.setattr(cross_products, "_MIN_SCREENED_VALUES", 0)
    redone = counted(monkeypatch, cross_products.FromValues, "exact")
    data = lattice(np.eye(500, 48).reshape(20, 25, 48)) + lattice(
        np.eye(500, 48, -200).reshape(20, 25, 48)
    )
    data.mfaspca.moran(**SETTINGS)
    assert not redone


@pytest.mark.parametrize("kind", ["noise", "ties", "gaps", "weighted"])
def test_looking_up_inner_products_changes_nothing(kind, monkeypatch):
    data, options = noise(3, 3, 1, 3) if kind == "ties" else noise(6, 7, 2, 10), {}
    data = {"ties": (data > 0) * 1.0, "gaps": with_gaps(data)}.get(kind, data)
    if kind == "weighted":
        options = {"region_weights": abs(data.isel(variable=0, t=0, drop=True))}

    def pvalues():
        settings = {"permutations": 199, "rng": 0, "alternative": "greater", **options}
        return np.append(
            data.mfaspca.local_moran(**settings).pvalue,
            data.mfaspca.correlogram(2, **settings).pvalue_trace,
        )

    monkeypatch.setattr(lag_sums, "_LOOKUP_FLOPS", -1e4)
    lookups = counted(monkeypatch, InnerProducts, "lookup")
    found, count = pvalues(), len(lookups)
    monkeypatch.setattr(lag_sums, "_MAX_PAIRS", 0)
    assert_array_equal(found, pvalues())
    assert len(lookups) == count > 0


def test_the_table_is_within_its_bound_and_does_not_travel():
    rows = np.random.default_rng(0).standard_normal((300, 5))
    products, numbers = InnerProducts(rows), np.arange(300, dtype=np.int32)
    found = products.lookup(numbers[:, None], numbers)
    assert_allclose(found, rows @ rows.T, rtol=lag_sums.ROUNDING)
    assert len(pickle.dumps(products)) < 1.1 * rows.nbytes


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_draws_are_skipped_only_where_they_add_nothing(alternative, monkeypatch):
    data = noise(24, 24, 1, 40)
    data = (data + data.shift(x=1) + data.shift(y=1) + data.shift(x=1, y=1))[1:, 1:]
    settings = {"permutations": 19, "rng": 0, "alternative": alternative}
    found = data.mfaspca.correlogram(3, **settings)
    assert_array_equal(found.draws, [0, 19, 19])
    monkeypatch.setattr(correlogram, "out_of_reach", lambda rows, lags, *_: np.zeros(len(lags)))
    assert_array_equal(found.pvalue_trace, data.mfaspca.correlogram(3, **settings).pvalue_trace)


@pytest.mark.parametrize(
    ("call", "gaps", "advice"),
    [
        ("moran", False, "null='gaussian'"),
        ("correlogram", False, "null='gaussian'"),
        ("correlogram", True, "null='gaussian'"),
        ("local_moran", False, "permutations='auto'"),
    ],
)
def test_a_long_call_shows_progress_and_names_a_quicker_option(
    call, gaps, advice, monkeypatch, capsys
):
    monkeypatch.setattr(parallel, "_LONG_SECONDS", 0)
    data = noise(32, 32, 1, 8)
    with pytest.warns(xm.MfaspcaWarning, match=f"will take about.*{advice}") as caught:
        getattr((with_gaps(data) if gaps else data).mfaspca, call)(permutations=9, rng=0)
    assert sum("will take" in str(each.message) for each in caught) == 1
    assert "100%" in capsys.readouterr().err
