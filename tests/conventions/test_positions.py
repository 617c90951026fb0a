"""Where the cells are, and how far apart, by the CF conventions."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, field, fit, matrix, on_shapes, through_file, walks

LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 25.0,
    "longitude_of_central_meridian": 265.0,
    "latitude_of_projection_origin": 25.0,
}
GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "latitude_of_projection_origin": 0.0,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "longitude_of_projection_origin": 0.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 90.0,
}
INVERSE = xm.weights.Power(alpha=1)
METRES = {"m": 1, "metres": 1, "km": 1000, "kilometers": 1000, "100 km": 1e5, "ft": 0.3048}


def raster(mapping, units="m", metres=1, origin=(0, 0), names=("y", "x")):
    """Cells 10 km apart, as a file holds them."""
    coords = {"time": np.arange(8)}
    for name, axis, start, size in zip(names, "yx", origin, (4, 5), strict=True):
        attrs = {"units": units, "standard_name": f"projection_{axis}_coordinate"}
        coords[name] = (name, (start + 1e4 * np.arange(size)) / metres, attrs)
    values = ((*names, "time"), walks(4, 5, 8), {"grid_mapping": "crs"})
    return xr.Dataset({"v": values, "crs": ((), 0, mapping)}, coords)


def step(data):
    return 1 / matrix(data, INVERSE).max()


@pytest.mark.parametrize(
    "data",
    [
        *(raster(LAMBERT, units, metres) for units, metres in METRES.items()),
        raster(LAMBERT, "km", 1000, names=("lat", "lon")),
        raster(pyproj.CRS(2263).to_cf(), origin=(6e4, 3e5)),  # a CRS in feet
        raster(GEOSTATIONARY, "rad", 35786023.0),
        raster(POLAR),
    ],
)
def test_a_step_of_10_km_is_10_km(data):
    assert step(data) == pytest.approx(10, rel=0.002)


@pytest.mark.parametrize(
    "data", [raster(LAMBERT)["v"], raster({"grid_mapping_name": "unheard_of"}, "km", 1000)]
)
def test_without_a_usable_mapping_the_units_give_the_lengths(data):
    fit(data)  # contiguity needs no lengths, and is quiet
    with pytest.warns(xm.MfaspcaWarning, match="planar, from the coordinates' units"):
        assert step(data) == pytest.approx(10)


def test_rotated_axes_are_not_taken_for_true_ones():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    data = raster(pole, "degrees", 1e4, names=("lat", "lon"))
    data.lat.attrs["standard_name"] = "grid_latitude"
    data.lon.attrs["standard_name"] = "grid_longitude"
    first = fit(data).mfaspca.to_geodataframe().to_crs(4326).geometry.iloc[0]
    assert_allclose([first.x, first.y], [18, 50.75])


def test_the_figure_of_the_earth_is_the_declared_one():
    data = field(lat=(0, 10, 20), lon=(0, 1, 2)).assign_attrs(grid_mapping="crs")
    mars = {"grid_mapping_name": "latitude_longitude", "earth_radius": 3389500.0}
    distances = 1 / matrix(data.assign_coords(crs=((), 0, mars)), INVERSE)[0, 1]
    assert distances == pytest.approx(3389.5 * np.pi / 180)


def curvilinear(data, dims=("j", "i")):
    lat, lon = np.meshgrid(data.lat, data.lon, indexing="ij")
    coords = {
        "time": data.time,
        "north": (dims, lat, {"standard_name": "latitude"}),
        "east": (dims, lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(data.values, coords, ("time", *dims), name="tas")


def test_declared_positions_beat_counters_named_lat_and_lon():
    counted = curvilinear(field(), ("lat", "lon")).assign_coords(lat=range(6), lon=range(8))
    assert_same_fit(fit(counted), fit(curvilinear(field())))
    assert "north" in fit(counted).attrs["read_as"]


def test_halo_columns_count_once():
    ocean = curvilinear(field())
    with pytest.warns(xm.MfaspcaWarning, match="once"):
        found = fit(ocean.isel(i=[7, *range(8), 0]), permutations=0)
    assert_allclose(found.eigenvalue, fit(ocean.roll(i=1, roll_coords=True)).eigenvalue)


def test_a_repeated_seam_counts_once():
    data = field()
    seam = xr.concat([data, data.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    with pytest.warns(xm.MfaspcaWarning, match="once"):
        assert_allclose(fit(seam).eigenvalue, fit(data).eigenvalue)


def test_twin_latitudes_are_merged():
    data = field()
    later = data[5:].assign_coords(lat=data.lat + 8e-6 * (np.arange(6) % 2))
    with pytest.warns(xm.MfaspcaWarning, match="once"):
        found = fit(xr.concat([data[:5], later], "time", join="outer"))
    assert_allclose(found.eigenvalue, fit(data).eigenvalue, rtol=1e-5)


def test_a_globe_in_radians_that_claims_degrees_is_warned_of():
    data = field(lat=np.radians(range(-80, 81, 20)), lon=np.radians(range(0, 360, 10)))
    with pytest.warns(xm.MfaspcaWarning, match="units='radians'"):
        fit(data)


@pytest.mark.parametrize(
    "split",
    [
        shapely.MultiLineString([[(179, 0), (180, 0)], [(-180, 0), (-179, 0)]]),
        shapely.MultiPoint([(179, 0), (-179, 0)]),
    ],
)
def test_shapes_across_the_antimeridian_lie_there(split):
    data = on_shapes([split, *shapely.points([(178, 0), (0, 1), (3, 1)])], 4326)
    assert 1 / matrix(data, INVERSE)[0, 1] == pytest.approx(2 * 111.319, rel=1e-4)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_raster_keeps_its_crs(tmp_path):
    import rioxarray

    result = fit(raster(pyproj.CRS(32633).to_cf(), origin=(5e6, 5e5)))
    for each in (result, through_file(result, tmp_path).set_coords("crs")):
        each.scores.sel(mode=1).rio.to_raster(tmp_path / "mode.tif")
        with rioxarray.open_rasterio(tmp_path / "mode.tif") as image:
            assert image.rio.crs.to_epsg() == 32633
            assert_allclose(image.x, result.x)
    assert isinstance(result.mfaspca.to_geodataframe(), gpd.GeoDataFrame)
    assert result.mfaspca.to_geodataframe().crs.to_epsg() == 32633


def test_stacked_cells_line_up_with_their_reconstruction():
    stacked = field().stack(cell=("lat", "lon"))
    rebuilt = fit(stacked, basis=None).mfaspca.reconstruct()
    assert (stacked - rebuilt).sizes == stacked.sizes
    assert_allclose(stacked - rebuilt, 0, atol=1e-9)


def packed(data, choice):
    """The values are multiples of 1/64, so that packing loses nothing."""
    if choice == "by hand":
        attrs = {"scale_factor": 1 / 64, "add_offset": 5.0, "_FillValue": np.int16(-32000)}
        return data.copy(data=((data - 5) * 64).fillna(-32000).astype("i2")).assign_attrs(attrs)
    if choice == "missing_value":
        return data.copy(data=data.fillna(1e20)).assign_attrs(missing_value=1e20)
    if choice == "valid_range":
        return data.copy(data=data.fillna(-999)).assign_attrs(valid_range=np.array([-99.0, 99]))
    return data


def rounded(data):
    data = data.copy(data=(data * 64).round() / 64)
    data[dict.fromkeys(data.dims, 1)] = np.nan
    return data


def assert_same_field(found, expected):
    for weights in ("rook", INVERSE):
        ours, theirs = (fit(each, weights, permutations=0) for each in (found, expected))
        assert_allclose(ours.eigenvalue, theirs.eigenvalue, rtol=1e-6)
    assert_allclose(*(np.sort(matrix(each, INVERSE), None) for each in (found, expected)), 1e-6)


PACKINGS = st.sampled_from(["none", "by hand", "missing_value", "valid_range"])
NAMES = st.sampled_from([("lat", "lon"), ("lon", "lat"), ("y", "x"), ("a", "b")])
FLIPS = st.sets(st.sampled_from([0, 1, 2]))


def shuffled(data, order, flips):
    flipped = data.isel({data.dims[axis]: slice(None, None, -1) for axis in flips})
    return flipped.transpose(*(data.dims[axis] for axis in order))


@given(
    NAMES,
    st.sampled_from(["standard_name", "degrees_", "degree", "radians"]),
    st.sampled_from([0, -180, 360]),
    st.permutations([0, 1, 2]),
    FLIPS,
    PACKINGS,
)
def test_every_encoding_of_a_globe_gives_one_result(names, style, west, order, flips, packing):
    plain = rounded(field())
    data = packed(plain, packing).assign_coords(lon=(plain.lon - west) % 360 + west).sortby("lon")
    for name, full, way in (("lat", "latitude", "north"), ("lon", "longitude", "east")):
        attrs = {
            "standard_name": {"standard_name": full},
            "degrees_": {"units": f"degrees_{way}"},
            "degree": {"units": f"degree{way[0].upper()}"},
            "radians": {"standard_name": full, "units": "radians"},
        }[style]
        values = data[name].values * (np.pi / 180 if style == "radians" else 1)
        data = data.assign_coords({name: (name, values, attrs)})
    data = data.rename(lat="first", lon="second").rename(first=names[0], second=names[1])
    assert_same_field(shuffled(data, order, flips), plain)


@given(
    NAMES,
    st.sampled_from(list(METRES)),
    st.sampled_from(["parameters", "crs_wkt", "spatial_ref", "both"]),
    st.sampled_from(["attrs", "encoding", "extended"]),
    st.permutations([0, 1, 2]),
    FLIPS,
    PACKINGS,
)
def test_every_encoding_of_a_raster_gives_one_result(
    names, units, written, named, order, flips, packing
):
    crs, origin = pyproj.CRS.from_cf(LAMBERT), (3e5, -2e5)
    mapping = {"parameters": LAMBERT, "both": crs.to_cf()}.get(written, {written: crs.to_wkt()})
    plain = rounded(raster(LAMBERT, origin=origin).set_coords("crs")["v"])
    data = rounded(raster(mapping, units, METRES[units], origin, names).set_coords("crs")["v"])
    data = shuffled(packed(data, packing), order, flips)
    if named == "encoding":
        data.encoding["grid_mapping"] = data.attrs.pop("grid_mapping")
    if named == "extended":
        data.attrs["grid_mapping"] = f"crs: {names[1]} {names[0]}"
    assert_same_field(data, plain)
