"""Damaged results, and what netCDF cannot hold."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import field, fit, panel, through_file


def first_gone(result, name):
    values = result[name].values.astype(float)
    values.flat[0] = np.nan
    return result.assign({name: result[name].variable.copy(data=values)})


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda result: first_gone(result, "link_weight"), "link weights"),
        (lambda result: result.isel(link=slice(8)), "link"),
        (lambda result: result.assign_coords(link_to=result.link_to * 0 - 5), "link"),
        (lambda result: result.drop_vars("link_to"), "link_to"),
        (lambda result: first_gone(result, "coefficients"), "19 of the 20"),
        (lambda result: result.assign_attrs(mfaspca_layout="{"), "layout"),
        (lambda result: result.assign_attrs(mfaspca_layout="{}"), "layout"),
    ],
)
def test_damage_is_named(edit, words):
    damaged = edit(fit(panel()))
    with pytest.raises(xm.MfaspcaError, match=words) as caught:
        damaged.mfaspca.test(19)
    assert "newer release" not in str(caught.value)


@pytest.mark.parametrize("data", [panel, field])
@pytest.mark.parametrize("rng", [None, 0, 2**40, 2**100])
def test_netcdf3_holds_a_result_and_its_seed(data, rng, tmp_path):
    result = fit(data(), rng=rng)
    result.to_netcdf(tmp_path / "classic.nc", engine="scipy")
    opened = xr.load_dataset(tmp_path / "classic.nc")
    again = opened.mfaspca.test(49, rng=int(opened.attrs["seed"]))
    assert_array_equal(again.pvalue_moran, result.pvalue_moran)
    assert opened.mfaspca.to_geodataframe().geometry.equals(
        result.mfaspca.to_geodataframe().geometry
    )


@pytest.mark.parametrize("name", ["age/yr", "(age)", "age "])
def test_a_dimension_that_netcdf_refuses_is_renamed(name, tmp_path):
    data = panel().rename(t=name)
    with pytest.warns(xm.MfaspcaWarning, match="netCDF"):
        result = fit(data)
    assert_array_equal(through_file(result, tmp_path).scores, fit(panel()).scores)


def test_weights_far_over_the_link_limit_are_refused_from_an_estimate():
    rng, count = np.random.default_rng(0), 200_000
    places = {name: ("region", rng.uniform(40, 50, count)) for name in ("lon", "lat")}
    data = xr.DataArray(rng.random((count, 3)), places, ("region", "t"))
    for weights in (
        xm.weights.Radial(radius=300),
        xm.weights.Power(cutoff=300),
        xm.weights.KNN(k=5000),
    ):
        with pytest.raises(ValueError, match="links"):
            data.mfaspca.weights(weights)


def test_a_result_from_netcdf3_serves_every_method(tmp_path):
    """Its integers come back with 32 bits."""
    result = fit(panel())
    result.to_netcdf(tmp_path / "classic.nc", engine="scipy")
    reopened = xr.load_dataset(tmp_path / "classic.nc", engine="scipy")
    for call in (
        lambda on: on.select((0.8, 0.5)).scores,
        lambda on: on.select((0.8, 0.5)).mfaspca.reconstruct(),
        lambda on: on.test(19, rng=0).pvalue_omnibus,
        lambda on: on.zones(3).zone,
        lambda on: on.rotate(2).scores,
        lambda on: on.transform(panel()),
    ):
        np.testing.assert_allclose(call(reopened.mfaspca), call(result.mfaspca))
