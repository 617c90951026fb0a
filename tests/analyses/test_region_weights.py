import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import assert_same_fit, field, fit, matrix, panel, through_file


def populations(data):
    values = np.random.default_rng(0).uniform(1, 50, data.sizes["region"])
    return xr.DataArray(values, {"region": data.region.values})


def test_the_mean_function_is_xarrays_weighted_mean():
    data = field(lat=range(-80, 81, 20))
    expected = data.weighted(np.cos(np.radians(data.lat))).mean(["lat", "lon"])
    assert_allclose(fit(data, region_weights="area").mean_function[0], expected, atol=1e-10)


def test_each_link_is_weighted_once():
    data = panel().sel(variable="a")
    r = populations(data)
    result = fit(data, region_weights=r, basis=None)
    links = matrix(data) * np.sqrt(np.outer(r, r))
    scores = result.scores.values
    assert_allclose(r.values @ scores, 0, atol=1e-8)
    assert_allclose(result.variance, np.average(scores**2, axis=0, weights=r))
    assert_allclose(result.eigenvalue, np.diag(scores.T @ links @ scores) / links.sum())
    assert_allclose(result.eigenvalue, result.variance * result.moran)


def test_any_form_order_and_unit_of_the_weights(tmp_path):
    data = panel()
    r = populations(data)
    expected = fit(data, region_weights=r)
    for form in (r[::-1] * 1e6, r.to_series(), r.to_series().to_dict()):
        assert_same_fit(fit(data, region_weights=form), expected)
    assert_same_fit(through_file(expected, tmp_path).mfaspca.test(49, rng=0), expected)
    assert_allclose(fit(data, region_weights=r * 0 + 3).eigenvalue, fit(data).eigenvalue)


@pytest.mark.parametrize("region_weights", [None, "area"])
@pytest.mark.parametrize("centre", [0, 30, 60, 85])
def test_a_smooth_band_has_a_morans_i_near_one_at_any_latitude(centre, region_weights):
    data = field(lat=np.arange(-89, 90, 2), lon=range(0, 360, 4), points=4)
    band = np.exp(-(((data.lat - centre) / 10) ** 2)) * np.cos(np.radians(data.lon))
    result = (band * (1 + data.time)).mfaspca.fit(region_weights=region_weights, permutations=0)
    assert 0.85 <= result.moran.sel(mode=1) <= 1.05


@pytest.mark.filterwarnings("ignore:Unequal variances")
def test_the_tests_hold_their_level_under_areas():
    data, rng = field(lat=range(-84, 85, 24), points=4), np.random.default_rng(0)
    settings = {"region_weights": "area", "basis": None, "permutations": 39, "rng": rng}
    found = []
    for _ in range(200):
        noise = data.copy(data=rng.standard_normal(data.shape))
        trace = noise.mfaspca.moran(**settings).pvalue_trace
        found.append([*noise.mfaspca.fit(**settings).pvalue_omnibus.values, trace])
    rates = np.mean(np.array(found) <= 0.05, axis=0)
    assert (abs(rates - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 200)).all()


def test_declared_areas_beat_computed_ones():
    data = field()
    area = data.isel(time=0, drop=True).copy(data=np.random.default_rng(0).uniform(1, 2, (6, 8)))
    measured = data.assign_attrs(cell_measures="area: areacella").to_dataset()
    measured["areacella"] = area.assign_attrs(units="m2")
    found = fit(measured, region_weights="area").mean_function[0]
    assert_allclose(found, data.weighted(area).mean(["lat", "lon"]), atol=1e-10)

    edges = np.array([-45, -35, -5, 5, 35, 45, 90.0])
    bounded = data.to_dataset().assign(lat_bnds=(("lat", "nv"), np.c_[edges[:-1], edges[1:]]))
    bounded.lat.attrs["bounds"] = "lat_bnds"
    zones = data.lat.copy(data=np.diff(np.sin(np.radians(edges))))
    found = fit(bounded, region_weights="area").mean_function[0]
    assert_allclose(found, data.weighted(zones).mean(["lat", "lon"]), atol=1e-10)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda r: -r, "negative"),
        (lambda r: r[1:], "r00"),
        (lambda r: r.where(r.region != "r03"), "r03"),
        (lambda r: "population", "area"),
    ],
)
def test_bad_weights_are_refused(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(panel(), region_weights=change(populations(panel())))
