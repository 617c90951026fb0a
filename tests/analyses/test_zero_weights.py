"""A region weight of zero takes a region's links away, which can leave islands."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import fit, panel


def hemispheres():
    lat, lon = np.arange(-90, 91, 30, dtype="float32"), np.arange(0, 360, 45.0)
    values = np.sin(np.arange(12) / 3)[:, None, None] * np.sign(lat + 1)[:, None]
    values = values + np.random.default_rng(0).normal(0, 0.1, (12, lat.size, lon.size))
    data = xr.DataArray(values, {"time": np.arange(12), "lat": lat, "lon": lon}, name="v")
    return data, np.cos(np.deg2rad(data.lat))  # in single precision, just under 0 at the poles


def zones(islands, **options):
    data, weights = hemispheres()
    result = fit(data, region_weights=weights, permutations=0, islands=islands)
    return result.mfaspca.zones(**options).label.values


def test_poles_of_weight_zero_are_islands():
    with pytest.raises(xm.MfaspcaError, match="16 region.*region_weights is 0"):
        zones(islands="raise")
    with pytest.warns(xm.MfaspcaWarning, match="16 region.*region_weights is 0"):
        assert zones("warn", min_size=2).max() == 2


@pytest.mark.parametrize(("islands", "poles"), [("nearest", (2, 1)), ("drop", (np.nan, np.nan))])
def test_the_hemispheres_are_the_only_zones(islands, poles):
    by_row = np.array([poles[0], 2, 2, 1, 1, 1, poles[1]])
    assert_array_equal(zones(islands=islands), np.tile(by_row[:, None], 8))


def test_a_region_among_neighbours_of_weight_zero_is_an_island():
    data = panel()
    weights = xr.ones_like(data.region, float).where(~data.region.isin(["r01", "r05"]), 0)
    found = fit(data, region_weights=weights, islands="drop")
    assert data.region[found.scores.isnull().all("mode")].values.tolist() == ["r00", "r01", "r05"]
