import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import field, matrix, squares


@pytest.mark.parametrize("model", [None, 1, 2, 3])
def test_rho_applies_the_autoregression(model):
    def draw(rho):
        if model is None:
            return xm.simulate.multivariate(
                squares(8, 8), rho=rho, noise_variance=0, on="code", rng=0
            )
        return xm.simulate.univariate(squares(8, 8, 3857), model=model, rho=rho, rng=0)

    weights = matrix(draw(0))
    system = np.eye(64) + 0.8 * weights / weights.sum(axis=1, keepdims=True)
    assert_allclose(np.tensordot(system, draw(-0.8), axes=1), draw(0), atol=1e-10)


def test_multivariate_covariance():
    data = xm.simulate.multivariate(
        squares(20, 20), rho=0, n_variables=50, n_points=5, length_scale=0.5, rng=0
    )
    t = data["t"].values
    expected = 3 * np.outer(t, t) + np.exp(-abs(t[:, None] - t) / 0.5) + 0.1 * np.eye(5)
    assert_allclose(np.cov(data.values.reshape(-1, 5).T), expected, atol=0.08)


def test_model_3_has_a_compact_cluster_whose_second_peak_is_late():
    sites = xm.simulate.random_sites(400, rng=0)
    data = xm.simulate.univariate(sites, model=3, rho=0, noise_variance=0, rng=0)
    inside = data["cluster"].values
    assert sites[inside].union_all().convex_hull.area < 0.2 * 50**2
    lateness = data.sel(t=15, method="nearest") - data.sel(t=7, method="nearest")
    assert ((lateness > 0) == inside).all()


def test_any_geometry_including_a_masked_grid():
    grid = field().where(lambda data: data["lon"] > 0)
    data = xm.simulate.multivariate(grid, rho=0.5, n_variables=2, n_points=6, rng=0)
    xr.testing.assert_equal(data.isnull().all(["variable", "t"]), grid.isnull().all("time"))
    with pytest.raises(ValueError, match="strictly between"):
        xm.simulate.multivariate(grid, rho=1)


@pytest.mark.parametrize("count", [10**9, 10**400], ids=["large", "beyond floats"])
def test_huge_counts_are_refused_at_once(count):
    for name in ("n_points", "n_variables"):
        with pytest.raises(xm.MfaspcaError, match="limit of .* simulated values"):
            xm.simulate.multivariate(squares(), rho=0.5, **{name: count})
    with pytest.raises(xm.MfaspcaError, match="limit of .* simulated values"):
        xm.simulate.univariate(squares(), model=2, rho=0.5, n_points=count)
    with pytest.raises(xm.MfaspcaError, match="must be at most"):
        xm.simulate.random_sites(count, size=count)
    with pytest.raises(xm.MfaspcaError, match="finite number"):
        xm.simulate.multivariate(squares(), rho=0.5, length_scale=10**400)
