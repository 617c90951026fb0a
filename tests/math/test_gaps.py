import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, fit, panel, squares


def punctured(data, share, seed=0):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


def correlation(first, second, mode):
    return abs(float(xr.corr(first.scores.sel(mode=mode), second.scores.sel(mode=mode))))


@pytest.mark.parametrize("basis", ["fpca", "pace", "bspline", "fourier"])
def test_a_tenth_missing_barely_moves_the_leading_scores(basis):
    data = np.log(xm.datasets.us_states())
    whole, gappy = (fit(item, basis=basis, permutations=0) for item in (data, punctured(data, 0.1)))
    # PACE re-estimates its few components from incomplete pairs; mode -1 here is tiny, and moves.
    leading = (1, 2) if basis == "pace" else (1, 2, -1)
    assert min(correlation(whole, gappy, mode) for mode in leading) > 0.99
    assert_allclose(gappy.coefficients.mean("region"), 0, atol=1e-10)
    assert_allclose(gappy.mfaspca.transform(punctured(data, 0.1)), gappy.scores, atol=1e-8)
    moved = whole.mfaspca.transform(punctured(data, 0.1))
    assert float(xr.corr(moved.sel(mode=1), whole.scores.sel(mode=1))) > 0.99


def test_gaps_are_not_zero_filled_and_do_not_jolt_the_mean():
    rng, t = np.random.default_rng(0), np.arange(20.0)
    lines = xr.DataArray(
        1000 + 100 * rng.standard_normal((15, 1)) + rng.standard_normal((15, 1)) * t,
        dims=("region", "t"),
    )
    assert_allclose(punctured(lines, 0.3).mfaspca.smooth("bspline"), lines, atol=0.01)


def test_a_long_gap_in_a_seasonal_record_is_bridged_by_the_season():
    rng, t = np.random.default_rng(0), np.arange(120)
    truth = rng.standard_normal((30, 1)) + rng.uniform(1, 3, (30, 1)) * np.sin(2 * np.pi * t / 12)
    values = truth + 0.05 * rng.standard_normal(truth.shape)
    values[0, :40] = values[1, 50:80] = np.nan
    smoothed = xr.DataArray(values, dims=("region", "t")).mfaspca.smooth()
    assert float(abs(smoothed - truth).max()) < 0.5


@pytest.mark.parametrize("basis", ["fpca", "pace", "bspline", "fourier"])
def test_each_region_at_its_own_times(basis):
    rng = np.random.default_rng(0)
    times, factors = rng.random((36, 12)), rng.standard_normal((36, 2)) * [2, 1]
    t = np.sort(times.ravel())
    truth = 5 + factors @ [np.ones(t.size), np.sin(2 * np.pi * t)]
    seen = np.array([np.isin(t, own) for own in times])
    full = xr.DataArray(truth, {"t": t}, ("region", "t")).mfaspca.attach(squares(6, 6))
    sparse = (full + 0.05 * rng.standard_normal(truth.shape)).where(seen)
    first, second = (item.mfaspca.fpca(basis=basis, permutations=0) for item in (full, sparse))
    assert correlation(first, second, 1) > 0.99


@pytest.mark.parametrize("basis", ["fpca", None])
def test_a_variable_that_starts_late_is_not_extrapolated(basis):
    data = panel()
    data[:, 1, :4] = np.nan
    result = fit(data, basis=basis)
    separate = xr.Dataset(
        {
            "a": data.sel(variable="a", drop=True),
            "b": data.sel(variable="b", drop=True)[:, 4:].rename(t="late"),
        }
    )
    assert_same_fit(result, fit(separate, basis=basis))
    assert (result.eigenfunctions.isnull() == data.isnull().all("region")).all()
    moran = data.mfaspca.moran(basis=basis, permutations=9)
    assert moran.moran.notnull().all()
    assert moran.pvalue_bivariate[1, 1].isnull().sum() == 4


def test_a_point_that_nobody_observed_is_interpolated_and_changes_nothing():
    data = panel()
    holed = data.where(data["t"] != 2005)
    # The sign rule sees the interpolated point too.
    assert_allclose(abs(fit(holed).scores), abs(fit(data.drop_sel(t=2005)).scores), atol=1e-10)
    assert holed.mfaspca.smooth().notnull().all()


def test_a_region_seen_once_is_still_placed():
    data = panel(variables=["a"]) + 50 * np.random.default_rng(1).standard_normal((20, 1, 1))
    gappy = data.copy()
    gappy[3, 0, 1:] = np.nan
    with pytest.warns(xm.MfaspcaWarning, match="'r03'"):
        assert float(abs(gappy.mfaspca.smooth() - data)[3].max()) < 15


def test_gaps_need_proper_centring():
    data = panel()
    data[3, 1, 5] = np.nan
    with pytest.raises(ValueError, match="'b' has gaps.*'r03'.*complete data only"):
        fit(data, center="published")
