"""Time, missing values and leftover dimensions, as model output and station files have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, field, fit, through_file, walks

MONTHS = pd.date_range("2000-01", periods=30, freq="MS")


def stations(values):
    rng, count = np.random.default_rng(0), len(values)
    places = {name: ("station", rng.uniform(40, 50, count)) for name in ("lon", "lat")}
    return xr.DataArray(values, places, ("station", "obs"), name="v")


def days(numbers):
    return np.datetime64("2000-01-01", "ns") + np.asarray(numbers).astype("m8[D]")


def test_an_auxiliary_time_is_the_argument():
    time = ("obs", days([0, 10, 20, 35, 60, 80, 95, 50]), {"standard_name": "time"})
    data = stations(walks(12, 8)).assign_coords(time=time)
    assert_same_fit(fit(data), fit(data.swap_dims(obs="time").sortby("time")))
    for counter in ([0] * 8, [1, 2, 3, 4] * 2):  # as from several files
        assert_same_fit(fit(data.assign_coords(obs=counter)), fit(data))


@pytest.mark.parametrize("layout", ["time(station, obs)", "contiguous", "indexed"])
def test_each_station_has_its_own_times(layout):
    data, numbers = stations(walks(12, 8)), np.arange(8) + (np.arange(12) % 3)[:, None]
    aligned = np.full((12, 10), np.nan)
    np.put_along_axis(aligned, numbers, data.values, axis=1)
    expected = stations(aligned).assign_coords(obs=days(range(10)))
    attrs = {"standard_name": "time"}
    if layout == "time(station, obs)":
        file = data.assign_coords(time=(data.dims, days(numbers), attrs)).to_dataset()
    else:
        coords = {**data.coords, "time": ("obs", days(numbers).ravel(), attrs)}
        file = xr.Dataset({"v": ("obs", data.values.ravel())}, coords)
        if layout == "contiguous":
            file["row_size"] = ("station", np.full(12, 8), {"sample_dimension": "obs"})
        else:
            file["index"] = ("obs", np.arange(12).repeat(8), {"instance_dimension": "station"})
            file = file.isel(obs=np.random.default_rng(0).permutation(96))
    assert_same_fit(fit(file.assign_attrs(featureType="timeSeries")), fit(expected))


@pytest.mark.parametrize(
    ("dates", "form", "kind"),
    [
        (MONTHS, "%Y%m%d", int),
        (MONTHS, "%Y%m%d", float),
        (MONTHS, "%Y%m%d", str),
        (MONTHS, "%Y%m", int),
        (pd.date_range("2000-12-15", periods=30), "%Y%m%d", "i4"),
        (pd.date_range("2000-12-15", periods=30), "%Y%j", int),
        (pd.date_range("2000-12-29", periods=30, freq="6h"), "%Y%m%d%H", int),
        (pd.date_range("2021-10-04", periods=30, freq="7D"), "%G%V", int),
    ],
)
def test_dates_packed_into_numbers_are_dates(dates, form, kind):
    data, numbers = field(points=30), np.array(dates.strftime(form), str).astype(kind)
    found = fit(data.assign_coords(time=numbers))
    assert_allclose(found.pve, fit(data.assign_coords(time=dates)).pve, atol=1e-9)
    assert found.time.values.tolist() == numbers.tolist()


def test_wrf_output_needs_no_options():
    plain = field(lon=range(0, 80, 10), points=30)
    hours, dims = pd.date_range("2020", periods=30, freq="h"), ("Time", "south_north", "west_east")
    lat, lon = np.meshgrid(plain.lat, plain.lon, indexing="ij")
    wrf = xr.Dataset(
        {
            "T2": (dims, plain.values),
            "Times": ("Time", np.array(hours.strftime("%Y-%m-%d_%H:%M:%S"), "S19")),
        },
        {
            "XLAT": (dims, np.broadcast_to(lat, plain.shape), {"units": "degree_north"}),
            "XLONG": (dims, np.broadcast_to(lon, plain.shape), {"units": "degree_east"}),
        },
    )
    near = xm.weights.Radial(radius=2500)
    assert_same_fit(fit(wrf, near), fit(plain.assign_coords(time=hours), near))


def test_complementary_expver_slices_are_merged():
    data = field()
    late = data.time >= 7
    mixed = xr.concat([data.where(~late), data.where(late)], pd.Index([1, 5], name="expver"))
    assert_same_fit(fit(mixed.to_dataset()), fit(data))


@pytest.mark.parametrize("name", ["expver", "ensemble", "model", "run", "plev"])
def test_a_leftover_dimension_is_not_half_a_domain(name):
    both = xr.concat([field(), field(seed=1)], pd.Index([1, 5], name=name))
    with pytest.raises(ValueError, match=name):
        fit(both.to_dataset())


@pytest.mark.parametrize(
    "attrs",
    [{"valid_range": np.array([-50.0, 50])}, {"valid_min": -50.0}, {"missing_value": -999.0}],
)
def test_declared_codes_are_missing(attrs):
    data = field()
    data[3, 2, 2] = -999
    assert_same_fit(fit(data.assign_attrs(attrs)), fit(data.where(data > -999)))


def test_the_valid_range_of_packed_values_is_packed_too(tmp_path):
    data = (field() * 100).round().astype("i2")
    data[3, 2, 2] = 30_000
    attrs = {"scale_factor": 0.01, "add_offset": 280.0, "valid_range": np.int16([-9000, 9000])}
    opened = through_file(data.assign_attrs(attrs).to_dataset(), tmp_path)
    assert_same_fit(fit(opened), fit((data / 100 + 280).where(data < 9000)))


def test_a_meshs_connectivity_is_not_data():
    data = stations(walks(12, 8))
    nodes = (
        ("station", "corner"),
        np.arange(48).reshape(12, 4),
        {"cf_role": "face_node_connectivity"},
    )
    assert_same_fit(fit(data.to_dataset().assign(nodes=nodes)), fit(data))
