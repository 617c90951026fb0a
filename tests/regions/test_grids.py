from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import assert_same_fit, field, fit, matrix, through_file, trapezoid
from xr_mfaspca.weights import Lattice

SAMPLES = Path(iris_sample_data.path)


def path(count, wrap=False):
    steps = np.eye(count, k=1) + wrap * np.eye(count, k=count - 1)
    return steps + steps.T


def lattice(lat, columns, wrap=False, queen=False, area=True):
    up, across = path(len(lat)), path(columns, wrap)
    links = np.kron(up, np.eye(columns) + queen * across) + np.kron(np.eye(len(lat)), across)
    root = np.sqrt(np.cos(np.radians(np.asarray(lat, float) * area))).repeat(columns)
    return links * np.outer(root, root)


def test_lattice_options():
    data = field()
    assert_allclose(matrix(data), lattice(data["lat"], 8, wrap=True))
    assert_allclose(
        matrix(data, Lattice(wrap=False, area=False)), lattice(data["lat"], 8, area=False)
    )
    assert_allclose(
        matrix(data, Lattice(queen=True)), lattice(data["lat"], 8, wrap=True, queen=True)
    )
    assert_allclose(matrix(data, "rook"), lattice(data["lat"], 8, wrap=True, area=False))
    assert_allclose(matrix(data[..., :7]), lattice(data["lat"], 7))
    assert_allclose(matrix(data[..., :2], Lattice(wrap=True)), lattice(data["lat"], 2))


def test_a_region_across_the_prime_meridian_stays_in_one_piece():
    centred = field(lon=[-20, -10, 0, 10, 20])
    split = centred.assign_coords(lon=centred["lon"] % 360).sortby("lon")
    assert_same_fit(fit(split).sel(lon=centred["lon"].values % 360), fit(centred))
    assert_allclose(matrix(centred), lattice(centred["lat"], 5))


def test_cells_at_the_poles_keep_a_small_area():
    weights = matrix(field(lat=np.linspace(-90, 90, 19)))
    assert 0 < weights[0, 1] < 0.03


def test_orientation_names_and_longitude_convention_change_nothing():
    data, expected = field(), fit(field())
    assert expected.scores.dims == ("lat", "lon", "mode")
    turned = data.assign_coords(lon=(data["lon"] + 180) % 360 - 180).sortby("lon")[:, ::-1]
    result = fit(turned.transpose("lon", "time", "lat").expand_dims(level=[500]))
    result = (
        result.assign_coords(lon=result["lon"] % 360)
        .sortby(["lat", "lon"])
        .transpose("lat", "lon", ...)
    )
    assert_same_fit(result, expected)
    marked = data.rename(lat="j", lon="i", time="step")
    marked["j"].attrs["units"], marked["i"].attrs["standard_name"] = "degrees_north", "longitude"
    for other in (data.rename(lat="Latitude", lon="Longitude"), marked):
        assert_same_fit(fit(other), expected)
    assert_same_fit(fit(data, region=("lat", "lon"), t="time"), expected)
    assert_same_fit(fit(data[:, ::-1], data.mfaspca.weights()).sortby("lat"), expected)


def test_a_repeated_meridian_with_other_values_is_an_error():
    with pytest.raises(ValueError, match="'lon'.*hold other values"):
        fit(field(lon=range(0, 361, 45)))


def test_a_land_mask(tmp_path):
    land = np.zeros((6, 8), bool)
    land[2:4, 3:6] = True
    data = field().where(~land)
    result, sea = through_file(fit(data), tmp_path), ~land.ravel()
    assert_array_equal(result.scores.isnull().all("mode"), land)
    assert_allclose(matrix(data), lattice(data["lat"], 8, wrap=True)[sea][:, sea])
    assert_same_fit(fit(data, matrix(data)), result)
    assert_same_fit(fit(data, matrix(field())), result)
    assert_same_fit(result.mfaspca.test(49, rng=0), result)
    assert result.mfaspca.to_geodataframe().loc[(20, 45)].geometry.coords[0] == (45, 20)


@pytest.mark.parametrize("columns", [8, 5])
def test_a_curvilinear_grid(columns, tmp_path):
    data = field()[..., :columns]
    lat, lon = (axis.values for axis in xr.broadcast(data["lat"], data["lon"]))
    curved = xr.DataArray(
        data.values,
        {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)},
        ("time", "y", "x"),
    )
    assert_allclose(matrix(curved, Lattice(area=False)), matrix(data, Lattice(area=False)))
    links = matrix(data) > 0
    ratio = matrix(curved)[links] / matrix(data)[links]
    assert ratio.std() / ratio.mean() < 0.05
    result = through_file(fit(curved), tmp_path)
    assert_same_fit(fit(curved.T).transpose("y", "x", ...), result)
    assert result["nav_lat"].dims == ("y", "x")


def test_a_projected_grid_has_no_area_weights():
    data = field().rename(lat="y", lon="x")
    assert_allclose(matrix(data), lattice(data["y"], 8, area=False))


def numpy_spectrum(arrays):
    days = 360.0 * np.arange(240)
    columns = np.hstack(
        [
            array.values.reshape(240, -1).T.astype(float) * np.sqrt(trapezoid(days))
            for array in arrays
        ]
    )
    columns -= columns.mean(axis=0)
    weights = lattice(arrays[0]["latitude"], 49)
    return np.linalg.eigvalsh(columns.T @ (weights / weights.sum()) @ columns)[::-1]


@pytest.mark.parametrize("scenarios", [["A1B"], ["E1"], ["A1B", "E1"]])
def test_climate_files_as_shipped(scenarios, tmp_path):
    files = [xr.open_dataset(SAMPLES / f"{name}_north_america.nc") for name in scenarios]
    arrays = [file.air_temperature for file in files]
    data = files[0] if len(files) == 1 else xr.Dataset(dict(zip(scenarios, arrays, strict=True)))
    result = through_file(data.mfaspca.fit(), tmp_path)
    assert result["time"].dt.calendar == "360_day"
    assert result.sizes["variable"] == len(scenarios)
    expected = numpy_spectrum(arrays)
    expected = expected[abs(expected) > 1e-13 * expected[0]]  # the scenarios share their past
    assert_allclose(
        fit(data, basis=None, permutations=0).eigenvalue,
        expected,
        rtol=1e-6,
        atol=1e-13 * expected[0],
    )


@pytest.mark.filterwarnings("ignore:.*islands")
def test_a_masked_ocean_file_as_shipped(tmp_path):
    with xr.open_dataset(SAMPLES / "ostia_monthly.nc") as data:
        result = through_file(fit(data, permutations=9), tmp_path)
        assert_array_equal(
            result.scores.isnull().any("mode"), data.surface_temperature.isnull().all("time")
        )


def test_the_mortality_data_fit_from_their_points(data_folder):
    rates = np.log(xr.load_dataset(data_folder / "europe_mortality.nc"))
    for result in (fit(rates), fit(rates.death_rate)):
        assert result.eigenfunctions.dims == ("mode", "sex", "age")
        assert result.attrs["weights"].startswith("KNN(k=4")
        east = result.scores.sel(mode=1)
        assert east.sel(country="BLR") * east.sel(country="ESP") < 0


def test_a_rotated_pole_is_a_sphere_but_not_the_real_map(tmp_path):
    result = through_file(fit(field().rename(lat="rlat", lon="rlon")), tmp_path)
    assert_same_fit(result, fit(field()))
    assert result.mfaspca.to_geodataframe().crs.name == "rotated pole"


def test_rows_and_columns_that_were_dropped_are_holes_not_wide_cells():
    data = field(lat=range(-60, 61, 10), lon=range(0, 360, 10))
    wide = data.where((abs(data["lat"]) > 15) & (data["lon"] % 180 < 90) & (data["lon"] != 20))
    assert_allclose(matrix(wide.dropna("lat", how="all").dropna("lon", how="all")), matrix(wide))


def test_coordinates_in_radians():
    data = field()
    radians = {name: np.radians(data[name]).assign_attrs(units="radian") for name in ("lat", "lon")}
    assert_allclose(matrix(data.assign_coords(radians)), matrix(data))
