"""What rasters declare outside CF, and the parts of CF that libraries read otherwise."""

import dask.array
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.conventions.test_positions import raster, step
from tests.helpers import assert_same_fit, fit, matrix, through_file, walks
from xr_mfaspca._conventions import decoding
from xr_mfaspca._conventions.units import size_in_metres


def stack(x=5e5, y=5e6, size=30.0, **attrs):
    coords = {"y": y - size * np.arange(4), "x": x + size * np.arange(5), "time": np.arange(8)}
    return xr.DataArray(walks(4, 5, 8), coords, name="nir", attrs=attrs)


def counts():
    return (1000 + 50 * stack()).round()


GAPS = xr.DataArray(np.arange(160).reshape(4, 5, 8) % 13 == 0, stack().coords)


def first_cell(data):
    cell = fit(data).mfaspca.to_geodataframe().to_crs(4326).geometry.iloc[0]
    return cell.x, cell.y


@pytest.mark.parametrize(
    ("attrs", "dtype", "code"),
    [
        ({"nodata": 0}, "uint16", 0),
        ({"nodata": "-9999"}, "int16", -9999),
        ({"nodata": -9999.9}, "float32", -9999.9),
        ({"nodatavals": (65535.0, 65535.0)}, "uint16", 65535),
        ({"fill_value": -1, "nodata": np.nan}, "float64", -1),
        ({"nodata": 0, "_FillValue": 9}, "uint16", 0),
    ],
)
def test_nodata_is_missing(attrs, dtype, code):
    coded = counts().where(~GAPS, code).astype(dtype).assign_attrs(attrs)
    assert_array_equal(decoding.unpack(coded), counts().where(~GAPS))
    assert coded.attrs == attrs


@pytest.mark.parametrize("nodata", [None, "none", -9999, 0.5, True])
def test_a_nodata_that_the_values_cannot_hold_masks_nothing(nodata):
    values = xr.DataArray(np.array([0, 1, 55537], "uint16"), attrs={"nodata": nodata})
    assert_array_equal(decoding.unpack(values), values)


@pytest.mark.parametrize("decoded", [True, False])
def test_nodata_is_in_the_numbers_of_the_file(tmp_path, decoded):
    packing = {"nodata": 7, "scale_factor": np.float32(1e-4), "add_offset": np.float32(-0.1)}
    counts().where(~GAPS, 7).astype("int16").assign_attrs(packing).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc", mask_and_scale=decoded) as data:
        values = decoding.unpack(data)
        assert not values._in_memory
        assert_allclose(values, counts().where(~GAPS) * 1e-4 - 0.1, atol=1e-7)


def test_the_nodata_of_a_dataset_is_that_of_its_variables():
    data = counts().where(~GAPS, -1).to_dataset().assign_attrs(nodata=-1)
    assert_same_fit(fit(data), fit(counts().where(~GAPS)))
    assert not data.nir.attrs


def test_a_nodata_in_doubt_is_named():
    computed = counts().where(~GAPS, 0).assign_attrs(nodata=0)
    with pytest.warns(xm.MfaspcaWarning, match="zeros of variable 'nir'"):
        found = fit(computed)
    assert_same_fit(found, fit(computed.where(computed != 0)))
    with pytest.warns(xm.MfaspcaWarning, match="several values for no data"):
        fit(stack(nodatavals=(0, 255)))


UTM = pyproj.CRS(32633)


@pytest.mark.parametrize(
    "data",
    [
        stack(crs="epsg:32633"),
        stack(crs="+init=epsg:32633"),
        stack(crs=UTM),
        stack(epsg=32633, proj4="+proj=utm +zone=33 +datum=WGS84"),
        stack(crs=UTM.to_wkt(), grid_mapping="left_behind"),
        stack().assign_coords(epsg=32633),
        stack().assign_coords({"proj:epsg": 32633.0}),
        stack().assign_coords({"proj:code": "EPSG:32633"}),
        stack().to_dataset().assign_attrs(crs="EPSG:32633"),
        stack(grid_mapping="g").assign_coords(g=((), 0, {"epsg_code": "EPSG:32633"})),
        stack(crs="EPSG:32610").assign_coords(spatial_ref=((), 0, UTM.to_cf())),
    ],
)
def test_a_crs_outside_a_grid_mapping_is_followed(data):
    assert_allclose(first_cell(data), pyproj.Proj(UTM)(5e5, 5e6, inverse=True), atol=1e-6)


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (stack(crs="EPSG:4326"), "are not degrees"),
        (stack(15, 45, 0.01, crs="EPSG:32633"), "look like degrees"),
        (stack(crs=32633).assign_coords(x=range(5), y=range(4)), "count the cells"),
    ],
)
def test_a_crs_that_the_coordinates_contradict_is_named_and_not_used(data, doubt):
    with pytest.warns(xm.MfaspcaWarning, match=doubt):
        assert "crs_wkt" not in fit(data).attrs


def test_crss_that_differ_or_cannot_be_read_are_named():
    with pytest.warns(xm.MfaspcaWarning, match="different CRSs.*33N"):
        fit(stack(crs="EPSG:32633").assign_coords(epsg=32634))
    with pytest.warns(xm.MfaspcaWarning, match="CRS in 'crs' cannot be read"):
        assert step(stack(crs="Lambert")) == pytest.approx(30)


ORIGIN = {"latitude_of_projection_origin": 40.0, "earth_radius": 6371000.0}
MERIDIAN = ORIGIN | {"longitude_of_central_meridian": -97.0}


@pytest.mark.parametrize(
    ("name", "parameters", "proj"),
    [
        (
            "lambert_conformal_conic",
            MERIDIAN | {"standard_parallel": 25},
            "lcc +lat_1=25 +lat_2=25",
        ),
        (
            "albers_conical_equal_area",
            MERIDIAN | {"standard_parallel": np.array([25.0])},
            "aea +lat_1=25 +lat_2=25",
        ),
        (
            "lambert_conformal_conic",
            ORIGIN | {"standard_parallel": "33 45", "longitude_of_projection_origin": -97},
            "lcc +lat_1=33 +lat_2=45",
        ),
        ("sinusoidal", MERIDIAN, "sinu"),
        (
            "transverse_mercator",
            MERIDIAN | {"scale_factor_at_projection_origin": 0.9},
            "tmerc +k=0.9",
        ),
    ],
)
def test_a_mapping_puts_cells_where_proj_does(name, parameters, proj):
    data = raster({"grid_mapping_name": name} | parameters, origin=(1e6, 1e6))
    true = pyproj.Proj(f"+proj={proj} +lat_0=40 +lon_0=-97 +R=6371000")
    assert_allclose(first_cell(data), true(1e6, 1e6, inverse=True), atol=1e-6)


@pytest.mark.parametrize(
    ("spelling", "metres"),
    [
        *[("nmile", 1852), ("nmiles", 1852), ("nautical_mile", 1852), ("mil", 2.54e-5)],
        *[("US_survey_mile", 1609.347219), ("US_survey_yards", 0.9144018), ("Meters", 1)],
        *[("m*100", 100), ("km/10", 100), ("1e3m", 1000), ("NM", None), ("m/s", None)],
    ],
)
def test_lengths_are_those_of_udunits(spelling, metres):
    assert size_in_metres(spelling) == pytest.approx(metres)


def test_degrees_west_run_westwards():
    data = stack(100, 45, 1).rename(x="lon", y="lat")
    data.lon.attrs["units"] = "degrees_west"
    assert_allclose(first_cell(data), (-100, 45))


@pytest.mark.parametrize("fill", [9.969209968386869e36, -999, np.nan])
def test_the_axes_place_cells_whose_longitude_is_a_fill_value(fill):
    data = stack(3, 10, 1).rename(x="rlon", y="rlat")
    lat, lon = (item.where(data.rlat < 10, fill) for item in xr.broadcast(data.rlat, data.rlon))
    spoiled = data.assign_coords(lat=(lat.dims, lat.data), lon=(lon.dims, lon.data))
    assert_same_fit(fit(spoiled), fit(data))
    assert "'lon', 'lat'" in fit(spoiled.where(data.rlat < 10)).attrs["read_as"]


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "wind_from_direction", "units": "degree"},
        {"standard_name": "direction_of_sea_water_velocity"},
        {"long_name": "Mean wave direction", "units": "degrees_true"},
    ],
)
def test_directions_that_wrap_are_named_until_the_remedy_is_followed(attrs):
    wind = ((5 * stack()) % 360).assign_attrs(attrs)
    with pytest.warns(xm.MfaspcaWarning, match="holds directions.*np.sin"):
        fit(wind)
    parts = {f.__name__: f(np.radians(wind)).assign_attrs(attrs) for f in (np.sin, np.cos)}
    assert fit(xr.Dataset(parts), scale=True).sizes["variable"] == 2


def test_angles_that_do_not_wrap_are_numbers():
    data = 180 + stack()
    assert_same_fit(fit(data.assign_attrs(standard_name="wind_to_direction")), fit(data))
    spread = {"standard_name": "sea_surface_wave_directional_spread", "units": "degree"}
    assert_same_fit(fit((500 * data).assign_attrs(spread)), fit(500 * data))


@pytest.mark.parametrize("dim", ["lat", "lon"])
def test_nothing_links_across_lines_dropped_from_an_uneven_axis(dim):
    """As in a file of sea ice that keeps only the high latitudes of both hemispheres."""
    axes = {"lat": [1.0, 2, 3], "lon": [1.0, 2, 3]} | {dim: [-45, -42.5, -39.2, 39.2, 42.5, 45]}
    data = xr.DataArray(walks(len(axes["lat"]), len(axes["lon"]), 8), axes | {"time": range(8)})
    whole, half = matrix(data, None), matrix(data.isel({dim: slice(3)}), None)
    assert np.count_nonzero(whole) == 2 * np.count_nonzero(half)
    assert np.ptp(np.log(whole[whole > 0])) == pytest.approx(np.ptp(np.log(half[half > 0])))


def test_curves_on_the_nodes_of_a_mesh():
    x, y = 1e4 * np.random.default_rng(0).random((2, 9))
    nodes = {
        f"node_{name}": ("node", values, {"standard_name": f"projection_{name}_coordinate"})
        for name, values in (("x", x), ("y", y))
    }
    plain = xr.Dataset({"depth": (("node", "time"), walks(9, 8))}, nodes | {"time": range(8)})
    mesh = plain.assign(
        mesh=((), 0, {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y"}),
        faces=(("face", "corner"), [[0, 1, 2]] * 2, {"cf_role": "face_node_connectivity"}),
    )
    assert_same_fit(fit(mesh), fit(plain))


def test_bands_that_are_named_by_uneven_dates():
    names = tuple(f"X2020.01.{day:02}" for day in (1, 2, 3, 4, 8, 9, 10, 11))
    data = stack(long_name=names).rename(time="band")
    with pytest.warns(xm.MfaspcaWarning, match="equally spaced"):
        fit(data)
    assert "as dates" in fit(data.assign_coords(band=xr.date_range("2020", periods=8))).read_as


def stations():
    x, y = np.random.default_rng(0).random((2, 6))
    coords = {"lon": ("station", x), "lat": ("station", y), "time": range(8)}
    return xr.Dataset({"temp": (("station", "time"), walks(6, 8))}, coords)


def test_tables_of_characters_and_empty_logs_are_no_curves(tmp_path):
    """As in Argo's files of profiles."""
    data = stations().assign(
        temp_qc=(("station", "time"), np.full((6, 8), b"1")),
        parameters=(("station", "parameter"), np.full((6, 3), b"TEMP")),
        history=(("record", "station"), np.zeros((0, 6))),
    )
    for given in (data, through_file(data, tmp_path)):
        assert_same_fit(fit(given), fit(stations()))


def test_stations_are_called_by_their_ids(tmp_path):
    ids = ("station", np.array(list("uvwxyz"), "S"), {"cf_role": "timeseries_id"})
    data = stations().assign(code=ids)
    result = through_file(fit(data), tmp_path)
    assert_same_fit(result, fit(stations()))
    assert list(result.scores["code"].astype(str)) == list("uvwxyz")
    data.temp[2, 3] = np.inf
    with pytest.raises(ValueError, match=r"region\(s\) 'w'"):
        fit(data)


def test_decoding_does_not_copy_the_polygons():
    """Copying them made weights() six times as slow on a large map."""
    data = xm.datasets.us_states().sel(variable="EMP").round()
    decoded = decoding.decode_numbers(data, "the data")
    scores = data.mfaspca.excess(data.mean("t"))
    for array in (decoded, scores):
        assert array["geometry"].values[0] is data["geometry"].values[0]


def test_region_weights_may_have_chunks_of_unknown_size():
    data, lazy = xm.datasets.us_states().sel(variable="EMP"), dask.array.arange(1, 60, chunks=20)
    filtered, known = (xr.DataArray(each, dims="region") for each in (lazy[lazy < 49], lazy[:48]))
    assert_same_fit(fit(data, region_weights=filtered), fit(data, region_weights=known))
