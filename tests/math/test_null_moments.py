"""The moments of the Gaussian null and of sign flips, against dense formulas."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.stats import skew

from tests.helpers import lattice
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.observed_curves import Functions, InMemoryValues, ObservedCurves
from xr_mfaspca._math.permutation.gaussian import GaussianCurves
from xr_mfaspca._math.permutation.moran import flip_deviation
from xr_mfaspca._math.permutation.nulls import Gaussian

N, DRAWS = 400, 20_000
NEAR = sum(np.eye(20, k=k) for k in (-1, 0, 1))
QUEEN = np.kron(NEAR, NEAR) - np.eye(N)
VALUES = np.random.default_rng(0).standard_normal((N, 2, 2))  # regions, variables, points


def curves_of(values):
    centred, points = values - values.mean(axis=0), values.shape[2]
    held = [InMemoryValues(each, Functions.identity(points)) for each in centred.transpose(1, 0, 2)]
    return ObservedCurves(held, np.ones(points))


def assert_moments_of_morans_i(draws, weights):
    """For normal values, zᵀWz / zᵀz has these moments. Allow four standard errors."""
    centring = np.eye(N) - 1 / N
    spectrum = np.linalg.eigvalsh(centring @ (weights + weights.T) @ centring) / 2
    deviation = np.sqrt(2 * np.sum(spectrum**2)) / N
    skewness = 8 * np.sum(spectrum**3) / (N * deviation) ** 3
    assert_allclose(draws.mean(axis=0), -1 / (N - 1), atol=4 * deviation / DRAWS**0.5)
    assert_allclose(draws.std(axis=0), deviation, rtol=4 / (2 * DRAWS) ** 0.5)
    assert_allclose(skew(draws), skewness, atol=4 * (6 / DRAWS) ** 0.5)


def test_gaussian_draws_of_the_modes():
    result = lattice(VALUES[:, 0].reshape(20, 20, 2)).mfaspca.fit("queen", permutations=0)
    draws = result.mfaspca.test(DRAWS, null="gaussian", keep_null=True, rng=0).null_moran
    assert_moments_of_morans_i(draws.values, QUEEN * N / QUEEN.sum())


@pytest.mark.parametrize("method", ["fit", "stpca", "fpca"])
def test_a_fit_makes_the_same_gaussian_draws_as_test(method):
    call = getattr(lattice(VALUES.reshape(20, 20, 4)).mfaspca, method)
    settings = {"permutations": 99, "null": "gaussian", "rng": 0}
    expected = call(permutations=0).mfaspca.test(**settings)
    assert_allclose(call(**settings).pvalue_moran, expected.pvalue_moran)


def test_compare_factors_and_correlogram_take_the_gaussian_null():
    data = lattice(VALUES.reshape(20, 20, 4)).mfaspca
    settings = {"permutations": 199, "null": "gaussian", "rng": 0}
    result, many = data.fit(permutations=0), settings | {"permutations": 4999}
    # Gaussian draws are made along the kept modes, so these two agree only up to sampling error.
    expected = result.mfaspca.test(**many).pvalue_omnibus
    assert_allclose(data.compare([None], **many).pvalue_omnibus[0], expected, atol=0.04)
    with pytest.raises(ValueError, match="null='gaussian' needs"):
        lattice(VALUES[:25].reshape(5, 5, 4)).mfaspca.compare([None], **settings)
    assert_allclose(
        data.correlogram(1, **settings).pvalue_trace, data.moran(**settings).pvalue_trace
    )
    # With one component, the only factor is the first classical mode.
    factor = result.mfaspca.factors(n_components=1, **settings)
    draws = data.fpca(n_modes=1, permutations=0).mfaspca.test(keep_null=True, **settings).null_moran
    count = np.sum(draws.values / factor.moran.values >= 1)
    assert_allclose(factor.pvalue, (1 + count) / 200)


def test_gaussian_draws_of_the_moran_curves():
    weights = QUEEN / QUEEN.sum(axis=1, keepdims=True)

    def drawn(values):
        source = GaussianCurves(ObservedPairs(curves_of(values), csr_array(weights)), Gaussian())
        return source.evaluator()(next(source.draws(0, 0, DRAWS, DRAWS)))

    assert_moments_of_morans_i(drawn(VALUES[:, :1])[0], weights)
    alike = np.array([[1, 0], [1, 0.7]]) @ VALUES
    correlation = np.corrcoef(alike[..., 0].T)[0, 1]
    variance = np.sum(weights**2) + correlation**2 * np.sum(weights * weights.T)
    draws = drawn(alike)[1][:, 0, 0, 1]
    assert_allclose(draws.std(), variance**0.5 / N, rtol=4 / (2 * DRAWS) ** 0.5)
    assert_allclose(draws.mean(), -correlation / (N - 1), atol=4 * draws.std() / DRAWS**0.5)


def test_the_deviation_under_sign_flips_is_that_of_all_flips():
    rng = np.random.default_rng(1)
    weights, factors = rng.random((7, 7)) * (1 - np.eye(7)), rng.random((2, 2))
    z = VALUES[:7] - VALUES[:7].mean(axis=0)
    signs = np.array(list(itertools.product([1, -1], repeat=7)))
    sums = np.einsum("bi,bj,ij,ivt,jvt,tv->bt", signs, signs, weights, z, z, factors)
    assert_allclose(flip_deviation(curves_of(z), csr_array(weights), factors), sums.std(axis=0))
