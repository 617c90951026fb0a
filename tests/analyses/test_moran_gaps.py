"""Moran's I from observed values alone."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import xr_mfaspca as xm
from tests.helpers import lattice
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._preparation import pointwise

pytestmark = pytest.mark.filterwarnings("ignore:No region passes")


def weather(side=12, points=40):
    """Smooth in space, and rough along `t`."""
    noise = np.random.default_rng(0).standard_normal((side, side, points))
    return lattice(gaussian_filter(noise, (0.7, 0.7, 0)))


def thinned(data, share):
    return data.where(np.random.default_rng(1).random(data.shape) >= share)


def mean_moran(data, **options):
    return float(data.mfaspca.moran(permutations=0, **options).trace_mean)


@pytest.mark.parametrize("kind", ["weather", "signal in noise"])
def test_values_missing_at_random_leave_the_mean(kind):
    data = weather(20, 200)
    if kind != "weather":
        noise = np.random.default_rng(2).standard_normal(data.shape)
        data = data.copy(data=noise) + 0.2 * (data.x - 10) * np.sin(data.t / 9)
    for share in (0.3, 0.5):
        assert mean_moran(thinned(data, share)) == pytest.approx(mean_moran(data), rel=0.05)


def test_gaps_leave_the_mean_of_rainfall_anomalies(data_folder):
    rain = xr.load_dataset(data_folder / "us_rain.nc").mfaspca.decode()
    (rain,) = rain.data_vars.values()
    anomalies = rain.groupby("time.month") - rain.groupby("time.month").mean()
    expected = mean_moran(anomalies)
    for share in (0.3, 0.5):
        assert mean_moran(thinned(anomalies, share)) == pytest.approx(expected, rel=0.02)


def test_the_result_says_when_few_regions_are_observed():
    small, large = (thinned(weather(side), 0.5) for side in (7, 12))
    for call in ("moran", "correlogram"):
        said = [
            repr(getattr(each.mfaspca, call)(permutations=0).mfaspca) for each in (small, large)
        ]
        assert ["regions are observed at a point" in text for text in said] == [True, False]


def test_a_point_with_too_few_pairs_is_nan_and_the_mean_skips_it():
    data = weather()
    data[1:, :, 7:9] = np.nan  # a row of 12 cells is left, with 11 pairs
    data[0, 5:, 7] = data[0, 6:, 8] = np.nan  # 4 pairs, and 5
    found = data.mfaspca.moran(permutations=19, rng=0)
    for name in ("moran", "pvalue", "pvalue_simultaneous", "envelope_upper", "pvalue_bivariate"):
        assert_array_equal(found[name].isnull().squeeze(), data.t == 7)
    weights = xr.where(data.t.isin([0, 39]), 0.5, 1)
    assert_allclose(found.trace_mean, found.moran.weighted(weights).mean())
    assert_allclose(found.trace, 39 * found.trace_mean)
    assert found.attrs["gaps"] == "skipped"
    local = data.mfaspca.local_moran(permutations=0)
    assert_allclose(local.local_moran.sum(), found.trace)
    assert local.local_curve.sel(t=7).isnull().all()
    lags = data.mfaspca.correlogram(2, permutations=0).moran.sel(t=8)
    assert_array_equal(lags.isnull(), [False, True])


def test_sites_that_report_off_the_hour_change_nothing_for_the_others():
    data = weather()
    late = [data[[k], [k]].assign_coords(t=data.t + k / 4) for k in (1, 2, 3)]
    for k in (1, 2, 3):
        data[k, k] = np.nan
    mixed = data.copy()
    for site in late:
        mixed = mixed.combine_first(site.isel(t=slice(-1)))
    found = mixed.mfaspca.moran(permutations=0)
    assert_allclose(found.moran.sel(t=data.t), data.mfaspca.moran(permutations=0).moran, atol=0.02)
    assert float(found.trace_mean) == pytest.approx(mean_moran(data), rel=0.02)
    for permutations in (19, "auto"):
        local = mixed.mfaspca.local_moran(permutations=permutations, rng=0)
        assert_array_equal(local.pvalue.isnull(), data.isnull().all("t"))
        assert_array_equal(local.local_moran.isnull(), local.quadrant == "")


def test_regions_with_their_own_times_are_smoothed_and_the_result_says_so():
    data = weather(8, 60)
    data = thinned(data.x * np.sin(data.t / 20) + data, 0.9).transpose(*data.dims)
    with pytest.warns(xm.MfaspcaWarning, match="uses smoothed curves.*basis='fpca'"):
        found = data.mfaspca.moran(permutations=0)
    assert found.attrs["gaps"] == "smoothed"
    assert "gaps were smoothed over" in repr(found.mfaspca)
    assert float(found.trace_mean) > 0.7
    assert mean_moran(data, basis="fpca") > 0.7


def test_data_too_large_to_hold_warn_of_their_gaps(monkeypatch):
    data = thinned(weather(), 0.3)
    expected = mean_moran(data)
    monkeypatch.setattr(pointwise, "MAX_UNSMOOTHED_VALUES", 100)
    with pytest.warns(xm.MfaspcaWarning) as caught:
        mean_moran(data)
    assert any("30% of the values are filled in" in str(each.message) for each in caught)
    assert mean_moran(data, basis=None) == expected


def test_a_point_where_the_few_observed_regions_are_equal_is_nan():
    data = weather()
    data[..., 3] = np.nan
    data[:3, :, 3] = 0.1
    assert_array_equal(data.mfaspca.moran(permutations=0).moran.isnull(), data.t == 3)


def test_the_gaussian_null_has_the_width_of_the_permutations():
    data = xr.DataArray(
        np.random.default_rng(0).standard_normal((24, 24, 2, 6)), dims=("y", "x", "variable", "t")
    )
    data = thinned(data, 0.2).where((data.x < 12) | (data.t > 2)).fillna(data.where(data.t == 5))
    exact, limit = (data.mfaspca.moran(null=null, rng=0) for null in ("permutation", "gaussian"))
    assert_allclose(limit.envelope_upper, exact.envelope_upper, rtol=0.15)
    for name in ("pvalue", "pvalue_trace", "pvalue_bivariate"):
        assert_allclose(limit[name], exact[name], atol=0.13)  # three errors of a difference


def test_lazy_input_with_gaps_is_read_once(monkeypatch):
    data, scan, passes = thinned(weather(), 0.3), Curves.scan, []
    expected = mean_moran(data)

    def counted(self, *args):
        passes.append(not self.in_memory)
        return scan(self, *args)

    monkeypatch.setattr(Curves, "scan", counted)
    assert mean_moran(data.chunk(x=5, t=15)) == pytest.approx(expected)
    assert sum(passes) == 1
