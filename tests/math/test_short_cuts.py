"""The quick routes give what the plain ones do."""

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from xr_mfaspca._math.permutation.kernels.quadratic_forms import QuadraticForms
from xr_mfaspca._math.weights import distances


@pytest.mark.parametrize("spread", [1e-3, 1, 90])
def test_geodesics_are_pyprojs(spread):
    figure, rng = pyproj.Geod(ellps="WGS84"), np.random.default_rng(0)
    points = rng.uniform(-1, 1, (200, 2)) * [2 * spread, spread]
    points[:3] = [(0, 0), (10, 0), (0, 90)]
    terms = distances.geodesic_terms(points, figure.f)
    found = distances.geodesic_table(terms, terms, figure.a, figure.f)
    expected = figure.inv(*np.repeat(points, 200, 0).T, *np.tile(points, (200, 1)).T)[2]
    near = expected < 12e6
    assert_allclose(found.ravel()[near], expected[near], rtol=1e-9, atol=1e-6)
    assert np.isnan(found.ravel()[expected > 13e6]).all()


@pytest.mark.parametrize("count", [100, 700])
def test_dense_weights_in_strips_are_the_whole_matrix(count):
    rng = np.random.default_rng(0)
    columns, weights = rng.standard_normal((count, 5)), np.triu(rng.random((count, count)), 1)
    weights += weights.T
    orders = np.array([rng.permutation(count) for _ in range(7)])
    found = QuadraticForms(columns, sparse.csr_array(weights), symmetric=True).evaluator()(orders)
    assert_allclose(found, [columns[order].T @ weights @ columns[order] for order in orders])
