import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import fit, matrix, panel

WEIGHTS = matrix(panel(10, 10))
T = np.linspace(0, 1, 17)


def planted(columns, decay, rng, rho=0.9):
    values = rng.standard_normal((100, 8))
    lag = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
    values[:, columns] = np.linalg.solve(np.eye(100) - rho * lag, values[:, columns])
    functions = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, 9), T))
    data = xr.DataArray(values * decay ** np.arange(8) @ functions, {"t": T}, ("region", "t"))
    return data.mfaspca.fit(WEIGHTS, basis=None, permutations=0)


@pytest.mark.parametrize(("decay", "rho"), [(1, 0.9), (0.6, 0.9), (0.6, -0.9)])
def test_it_counts_one_to_three_planted_patterns(decay, rho):
    rng, errors = np.random.default_rng(0), []
    for k in [1, 2, 3] * 80:
        factors = planted([0, 2, 4][:k], decay, rng, rho).mfaspca.factors(99, rng=rng)
        errors.append(factors.n_significant.values[int(rho < 0)] - k)
    assert np.mean(np.array(errors) > 0) <= 0.07
    assert np.mean(np.array(errors) == 0) >= 0.88


def test_it_finds_a_pattern_too_weak_to_lead_and_names_the_closest_mode():
    result = planted([5], 0.6, np.random.default_rng(0))
    factors = result.mfaspca.factors(rng=0)
    assert factors.n_significant.sel(sign="positive") == 1
    assert float(result.moran.max()) < 0.3 < float(factors.moran.sel(factor=1))
    carriers = abs(xr.corr(factors.scores.sel(factor=1), result.scores, "region"))
    assert factors.mfaspca.summary().loc[1, "closest_mode"] == int(carriers.idxmax())


def test_factors_are_what_their_definitions_say():
    data = panel(6, 6)
    result = fit(data, basis=None)
    factors = result.mfaspca.factors(99, rng=0)
    scores, weights = factors.scores.values, matrix(data) / matrix(data).sum()
    assert factors.attrs["n_components"] == 36 // 5
    assert_allclose(scores.T @ scores / 36, np.eye(7), atol=1e-10)
    assert_allclose(scores.T @ weights @ scores, np.diag(factors.moran), atol=1e-10)
    assert_allclose(
        factors.correlation, xr.corr(factors.scores, result.scores, "region"), atol=1e-10
    )
    assert_allclose(factors.patterns, xr.cov(factors.scores, data, "region", ddof=0), atol=1e-10)
    for sign in (1, -1):
        own = factors.isel(factor=sign * factors["factor"].values > 0)
        assert (sign * np.diff(own.pvalue) >= 0).all()
    with pytest.raises(ValueError, match="Use 24 at most"):
        result.mfaspca.factors(n_components=30)
