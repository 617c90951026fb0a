"""Points in one place tie with each other, so their links can pass the limit whatever k is."""

import numpy as np
import pytest
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import matrix, walks


def stations(lon, lat):
    coords = {"lon": ("region", lon), "lat": ("region", lat)}
    return xr.DataArray(walks(len(lon), 3), coords, ("region", "t"))


PLACES = {
    "one place": (np.zeros(20_000), np.zeros(20_000)),
    "two places": (np.arange(20_000) % 2.0, np.zeros(20_000)),
    "among others": (np.r_[np.zeros(11_000), np.linspace(1, 9, 9000)], np.zeros(20_000)),
    "the pole": (np.linspace(0, 359, 20_000), np.full(20_000, 90.0)),
}


@pytest.mark.parametrize(
    ("places", "links"),
    [
        ("one place", "399,980,000"),
        ("two places", "199,980,000"),
        ("among others", "120,989,000"),
        ("the pole", "399,980,000"),
    ],
)
def test_too_many_ties_are_counted_before_any_search(places, links):
    with pytest.raises(xm.MfaspcaError, match=f"{links} links.*merge coincident"):
        stations(*PLACES[places]).mfaspca.weights("knn")


def test_a_few_coincident_points_are_all_neighbours():
    found = matrix(stations(np.repeat([0.0, 5.0], 6), np.zeros(12)), xm.weights.KNN(k=2))
    np.testing.assert_array_equal(found, np.kron(np.eye(2), np.ones((6, 6))) - np.eye(12))
