import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, fit, panel


def test_a_region_without_data_is_left_out_of_the_weights():
    data = panel()
    data[7] = np.nan
    result = fit(data, "shared_boundary")
    assert result.scores[7].isnull().all()
    assert_same_fit(
        result.drop_sel(region="r07"), fit(data.drop_sel(region="r07"), "shared_boundary")
    )
    assert "r07" not in data.mfaspca.weights().unique_ids
    assert result.mfaspca.reconstruct()[7].isnull().all()
    assert_allclose(result.mfaspca.transform(data), result.scores, atol=1e-10)


@pytest.mark.parametrize(
    ("where", "value", "words"),
    [
        ((3, 1), np.nan, "'b' is wholly missing in region.*'r03'.*Drop"),
        ((3, 1, 2), -np.inf, "'b' has infinite values in region.*'r03'.*isfinite"),
        ((slice(None), 0), np.nan, "'a' has no values"),
        ((3, 1, 2), 1e20, "code for missing values"),
        ((3, 1, 2), 1e200, "Rescale"),
        (slice(None), 1.0, "all regions have the same curves"),
    ],
)
def test_unusable_values(where, value, words):
    data = panel()
    data[where] = value
    with pytest.raises(ValueError, match=words):
        fit(data)


def test_values_must_be_real_numbers():
    with pytest.raises(TypeError, match="complex128.*real and imaginary parts"):
        fit(panel() * 1j)


def test_a_fill_value_that_is_still_pending_is_applied():
    data = panel()
    data[3, 1, 2] = np.nan
    assert_same_fit(fit(data.fillna(-999).assign_attrs(_FillValue=-999)), fit(data))


@pytest.mark.parametrize("basis", ["fpca", "pace", None])
@pytest.mark.parametrize("scale", [False, True])
def test_a_constant_variable_contributes_nothing(basis, scale):
    data = panel()
    data[:, 1] = np.linspace(0.1, 0.7, 12)
    with pytest.warns(xm.MfaspcaWarning, match="'b' are the same in all regions"):
        result, moran = (
            fit(data, basis=basis, scale=scale),
            data.mfaspca.moran(basis=basis, permutations=9),
        )
    assert_same_fit(result, fit(data[:, :1], basis=basis, scale=scale))
    assert (result.eigenfunctions.sel(variable="b") == 0).all()
    assert_allclose(result.mfaspca.reconstruct()[:, 1], data[:, 1])
    assert_allclose(result.mfaspca.transform(data), result.scores, atol=1e-10)
    for name in ("bivariate", "pvalue_bivariate"):
        assert_array_equal(moran[name].notnull().all("t"), [[True, False], [False, False]])


@pytest.mark.filterwarnings("ignore:No region passes")
@pytest.mark.parametrize("basis", ["fpca", None])
def test_a_point_where_all_regions_are_equal_has_no_moran(basis):
    levels = np.exp(panel() / 10)
    index = 100 * levels / levels.sel(t=2003)
    with pytest.warns(xm.MfaspcaWarning, match="equal.*'a' at t = 2003"):
        whole, local = (
            index.mfaspca.moran(basis=basis, permutations=39),
            index.mfaspca.local_moran(basis=basis, permutations=9),
        )
    for name in (
        "moran",
        "pvalue",
        "pvalue_simultaneous",
        "envelope_upper",
        "bivariate",
        "pvalue_bivariate",
    ):
        assert (whole[name].isnull() == (whole["t"] == 2003)).all()
    assert_allclose(local.local_moran.sum(), whole.trace)
    assert np.isfinite(whole.pvalue_trace)


def test_a_dominant_variable_points_to_scale():
    data = panel() * xr.DataArray([1, 100], dims="variable")
    with pytest.warns(xm.MfaspcaWarning, match="'b' holds 100.0% of the variance.*scale=True"):
        fit(data)
    assert_same_fit(fit(data, scale=True), fit(panel(), scale=True))


@pytest.mark.parametrize("basis", ["fpca", "pace", None])
def test_type_size_and_offset_of_the_values_change_nothing(basis):
    data = (panel() * 100).round()
    expected = fit(data, basis=basis)
    for dtype in ("int16", "int64", "float32"):
        assert_same_fit(fit(data.astype(dtype), basis=basis), expected)
    for unit in (1e-14, 1e10):
        assert_same_fit(fit(data * unit, basis=basis), expected, factor=1 / unit)
    assert_same_fit(fit(data / 100 + 1e9, basis=basis), expected, rtol=1e-6, factor=100)


@pytest.mark.parametrize(
    "rounded",
    [
        lambda data: data.astype("f4"),
        lambda data: data + 1e9,
        lambda data: (data + 280).astype("f4"),
    ],
)
def test_rounding_adds_no_modes_to_data_of_low_rank(rounded):
    data = fit(panel(), basis=None).mfaspca.reconstruct([1, 2, -1])
    assert list(fit(rounded(data), basis=None)["mode"]) == [1, 2, -1]


def test_dense_weights_are_refused_above_the_limit_and_sparse_ones_are_not():
    count, rng = 10_001, np.random.default_rng(0)
    places = {
        "lon": ("region", rng.uniform(0, 10, count)),
        "lat": ("region", rng.uniform(0, 10, count)),
    }
    data = xr.DataArray(rng.random((count, 3)), places, ("region", "t"))
    for spec, remedy in [
        ("power", "cutoff"),
        ("radial", "radius"),
        ("double_power", "radius"),
        (xm.weights.Exponential(cutoff=50), "scale"),
    ]:
        with pytest.raises(ValueError, match=f"limited to 10,000 regions.*{remedy}"):
            fit(data, spec)
    with pytest.raises(ValueError, match="links, above the limit.*smaller radius"):
        fit(data, xm.weights.Radial(radius=5000))
    assert (
        fit(data, xm.weights.Exponential(cutoff=40, scale=20), permutations=0).sizes["link"]
        < 100 * count
    )


def test_the_rank_limit_is_checked_before_the_coefficients_exist(monkeypatch):
    monkeypatch.setattr("xr_mfaspca._math.bases.base.expand", None)
    data = xr.DataArray(
        dask.array.random.default_rng(0).random((5002, 5001), chunks=1000), dims=("region", "t")
    )
    with pytest.raises(ValueError, match="limit of 5,000 on the rank.*smaller basis"):
        fit(data, sparse.eye_array(5002, k=1) + sparse.eye_array(5002, k=-1), basis=None)


def test_a_coarsely_rounded_variable_costs_the_others_no_modes():
    dataset = panel(6, 6, points=6).to_dataset("variable")
    dataset["b"] = (1000 + 1e-4 * dataset["b"]).astype("f4")  # a few steps of float32
    result = dataset.mfaspca.fpca(basis=None, scale=True, permutations=0)
    kept = result.mfaspca.reconstruct(result["mode"].values)["a"]
    assert_allclose(kept, dataset["a"], atol=1e-10)
