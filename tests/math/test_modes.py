import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import bare, fit, matrix, panel, trapezoid

BASES = ["fpca", "pace", "bspline", "fourier", None]
UNEVEN = [0, 1, 5, 6, 10, 11, 15, 20, 21, 30, 35, 50]


@pytest.mark.parametrize("basis", BASES)
def test_identities(basis):
    data = panel().assign_coords(t=UNEVEN)
    result = fit(data, basis=basis)
    functions, weights = result.eigenfunctions.values, matrix(data)
    gram = np.einsum("avt,bvt,t->ab", functions, functions, trapezoid(UNEVEN))
    assert_allclose(gram, np.eye(len(gram)), atol=1e-10)
    flat = functions.reshape(len(functions), -1)
    assert_allclose(flat.max(axis=1), np.abs(flat).max(axis=1))
    scores = result.scores.values
    assert_allclose(scores, result.coefficients.values @ result.loadings.values, atol=1e-12)
    assert_allclose(
        scores.T @ weights @ scores / weights.sum(), np.diag(result.eigenvalue), atol=1e-10
    )
    assert_allclose(result.variance, scores.var(axis=0))
    assert_allclose(result.eigenvalue, result.variance * result.moran, atol=1e-12)
    assert_allclose(
        result.lagged_scores, weights @ scores / weights.sum(axis=1)[:, None], atol=1e-12
    )
    assert_allclose(result.mfaspca.transform(data), scores, atol=1e-10)
    assert (np.diff(result.eigenvalue) < 0).all()
    assert (np.sign(result["mode"]) == np.sign(result.eigenvalue)).all()


def test_shares_cover_all_modes_however_few_are_kept():
    whole, cut = fit(panel()), fit(panel(), n_modes=(2, 1))
    assert list(cut["mode"]) == [1, 2, -1]
    xr.testing.assert_allclose(
        cut.mfaspca.summary().to_xarray(), whole.mfaspca.summary().loc[[1, 2, -1]].to_xarray()
    )
    negative = whole.eigenvalue.where(whole["mode"] < 0)
    assert float(cut.pve.sel(mode=-1)) == pytest.approx(float(negative.min() / negative.sum()))
    assert float(whole.cpve.sel(mode=-2)) == pytest.approx(
        float(whole.pve.sel(mode=[-1, -2]).sum())
    )
    assert_allclose(whole.pve_absolute, abs(whole.eigenvalue) / abs(whole.eigenvalue).sum())


def test_singular_weights_hide_variance_from_the_modes_but_not_from_reconstruct():
    data = panel(4, 4)
    result = fit(data, basis=None)
    assert result.sizes["mode"] < 15
    xr.testing.assert_allclose(result.mfaspca.reconstruct(), data, atol=1e-10)
    assert float(abs(result.mfaspca.reconstruct(result["mode"].values) - data).max()) > 0.1


def test_pure_round_off_is_not_a_mode():
    path = np.eye(3, k=1) + np.eye(3, k=-1)
    data = xr.DataArray(np.outer([0.1, 0.2, 0.3], [1, 2, 4]), dims=("region", "t"))
    with pytest.raises(ValueError, match="no modes"):
        fit(data, path, basis=None)


def test_scale_divides_by_the_root_of_the_integrated_variance():
    data = panel() * xr.DataArray([1, 1000], dims="variable")
    deviation = np.sqrt(data.var("region").integrate("t"))
    result = fit(data, scale=True, basis=None)
    assert_allclose(result["scale"], deviation)
    assert_allclose(result.scores, fit(data / deviation, basis=None).scores, atol=1e-10)
    assert_allclose(result.mfaspca.reconstruct(), data, atol=1e-8)


def test_published_centring_takes_the_mean_of_the_lagged_curves():
    data = panel() + 5
    weights = matrix(data) / matrix(data).sum()
    result = fit(data, basis=None, center="published")
    assert_allclose(result.mean_function, np.einsum("ij,jvt->vt", weights, data) / 20)
    assert_allclose(result.mfaspca.reconstruct(), data, atol=1e-10)


def test_fpca_is_principal_components_with_or_without_weights():
    centred = bare() - bare().mean("region")
    columns = (centred.values * np.sqrt(trapezoid(centred["t"]))).reshape(20, -1)
    alone, mapped = (
        bare().mfaspca.fpca(basis=None),
        panel().mfaspca.fpca(basis=None, n_modes=3, rng=0),
    )
    assert_allclose(alone.eigenvalue, np.linalg.svd(columns, compute_uv=False)[:19] ** 2 / 20)
    assert not {"moran", "pvalue_moran", "pvalue_omnibus"} & set(alone)
    assert {"moran", "pvalue_moran"} <= set(mapped)
    assert "pvalue_omnibus" not in mapped
    assert_allclose(mapped.pve, alone.pve[:3])


def test_stpca_uses_unweighted_fourier_coefficients():
    data = panel()
    angle = 2 * np.pi * np.arange(12) / 12
    design = np.column_stack(
        [0 * angle + 0.5**0.5, *(f(k * angle) for k in (1, 2) for f in (np.cos, np.sin))]
    ) * np.sqrt(2 / 12)
    expected = (data - data.mean("region")).values @ np.linalg.pinv(design).T
    result = data.mfaspca.stpca(permutations=0)
    assert_allclose(result.coefficients, expected.reshape(20, 10), atol=1e-10)
    assert set(result) == set(fit(data, permutations=0))


def test_specs_are_frozen_and_bases_are_keyword_only():
    for spec in (xm.basis.FPCA, xm.basis.BSpline):
        with pytest.raises(TypeError):
            spec(3)
    with pytest.raises(AttributeError):
        xm.weights.KNN().k = 3
