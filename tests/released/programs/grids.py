"""CF encodings, grids of each kind, and the other ways to place regions."""

import numpy as np
import pyproj
import shapely
import xarray as xr
import xvec  # noqa: F401

from tests.released.inputs import FPCA, bare, case, globe, panel, planar, squares, stations


def _reopened(data, encoding=None, **options):
    data.to_netcdf("data.nc", encoding={"v": encoding or {}})
    return xr.load_dataset("data.nc", **options)


def _coded(code, **attrs):
    data = planar()
    return data.where((data.x > 0) | (data.y > 0), code).assign_attrs(attrs)


def _mapped(
    mapping, units="m", step=5e4, names=("projection_y_coordinate", "projection_x_coordinate")
):
    data = planar().assign_attrs(grid_mapping="crs").to_dataset()
    for dim, name in zip("yx", names, strict=True):
        data[dim] = (dim, data[dim].values * step, {"units": units, "standard_name": name})
    return data.assign(crs=((), 0, mapping))


def _curvilinear():
    data = planar()
    return data.assign_coords(
        lat=(40 + 2 * data.y + 0.3 * data.x).assign_attrs(units="degrees_north"),
        lon=(2 * data.x + 0.2 * data.y).assign_attrs(units="degrees_east").T,
    ).drop_vars(["x", "y"])


def _with_bounds():
    data = globe().to_dataset()
    edges = np.array([-60, -30, -10, 30, 55, 90.0])
    data["lat"].attrs |= {"bounds": "lat_bnds", "units": "degrees_north"}
    return data.assign(lat_bnds=(("lat", "nv"), np.c_[edges[:-1], edges[1:]]))


def _with_areas():
    data = globe().assign_attrs(cell_measures="area: cell_area").to_dataset()
    return data.assign(
        cell_area=(("lat", "lon"), 1 + np.arange(30.0).reshape(5, 6), {"units": "m2"})
    )


def _ragged():
    data = stations()
    variables = {
        "v": ("obs", data.values.ravel(), {"coordinates": "time lat lon"}),
        "row_size": ("station", np.full(30, 12), {"sample_dimension": "obs"}),
    }
    coords = {
        "time": ("obs", np.tile(xr.date_range("2000", periods=12), 30)),
        "name": ("station", data.region.values, {"cf_role": "timeseries_id"}),
        **{name: ("station", data[name].values) for name in ("lon", "lat")},
    }
    return xr.Dataset(variables, coords, {"featureType": "timeSeries"})


def _expver():
    data = globe()
    early = data.time < data.time[8]
    return xr.concat([data.where(early), data.where(~early)], xr.Variable("expver", [1, 5]))


def _cube():
    data = bare().rename(region="geometry").assign_coords(geometry=np.array(squares().geometry))
    return data.xvec.set_geom_indexes("geometry", crs=3857)


PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32767}
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [33.0, 45.0],
    "longitude_of_central_meridian": -97.0,
    "latitude_of_projection_origin": 40.0,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@case(
    make={
        "single_precision": lambda: planar().astype("float32"),
        "big_endian": lambda: planar().astype(">f8"),
        "packed": lambda: _reopened(_coded(np.nan), PACKED),
        "still_packed": lambda: _reopened(_coded(np.nan), PACKED, mask_and_scale=False),
        "fill_value": lambda: _coded(-999, _FillValue=-999.0),
        "missing_value": lambda: _coded(-999, missing_value=-999.0),
        "valid_range": lambda: _coded(-999, valid_range=[-50.0, 50.0]),
        "nodata": lambda: _coded(-999, nodata=-999.0),
        "undecoded_times": lambda: _reopened(globe(), decode_times=False),
    }
)
def encoding(make):
    return make().mfaspca.fit(**FPCA)


@case(
    make={
        "north_to_south": lambda: globe().isel(lat=slice(None, None, -1)),
        "from_minus_180": lambda: globe().assign_coords(lon=np.arange(-180.0, 180, 60)),
        "regional": lambda: globe().assign_coords(lon=np.arange(6.0)),
        "long_names": lambda: globe().rename(lat="latitude", lon="longitude"),
        "one_level": lambda: globe().expand_dims(level=[500]),
        "stacked": lambda: globe().stack(cell=("lat", "lon")),
        "repeated_seam": lambda: (
            globe().pad(lon=(0, 1), mode="wrap").assign_coords(lon=np.arange(0.0, 361, 60))
        ),
        "expver": lambda: _expver().to_dataset(),
        "bounds": _with_bounds,
        "cell_measures": _with_areas,
        "curvilinear": _curvilinear,
        "utm": lambda: _mapped(pyproj.CRS(32631).to_cf()),
        "lambert": lambda: _mapped(LAMBERT),
        "lambert_km": lambda: _mapped(LAMBERT, "km", 50),
        "lambert_nmile": lambda: _mapped(LAMBERT, "nmile", 50),
        "lambert_one_parallel": lambda: _mapped(LAMBERT | {"standard_parallel": 25.0}),
        "rotated": lambda: _mapped(ROTATED, "degrees", 2, ("grid_latitude", "grid_longitude")),
        "crs_attribute": lambda: planar().assign_attrs(crs="EPSG:32631"),
    }
)
def grid(make):
    data = make().mfaspca
    return {"fit": data.fit(**FPCA), "distances": data.weights("power").adjacency.values}


@case(
    make={
        "stations": stations,
        "ragged": _ragged,
        "cube": _cube,
        "cf_geometry": lambda: _cube().to_dataset().xvec.encode_cf(),
        "encoded": lambda: _reopened(panel().mfaspca.encode()),
        "decoded": lambda: panel().mfaspca.encode().mfaspca.decode(),
        "geographic": lambda: bare().mfaspca.attach(squares().to_crs(4326), "code"),
        "no_crs": lambda: bare().mfaspca.attach(squares(None), "code"),
        "by_index": lambda: bare().mfaspca.attach(squares().set_index("code").iloc[::-1]),
        "upper_case": lambda: bare().mfaspca.attach(
            squares().assign(code=squares().code.str.upper()), "code"
        ),
        "unmatched": lambda: bare().mfaspca.attach(squares()[:27], "code", unmatched="drop"),
        "fewer_regions": lambda: panel().isel(region=slice(3, None)),
        "centroids": lambda: bare().mfaspca.attach(
            squares().set_geometry(squares().centroid), "code"
        ),
        "invalid_polygon": lambda: bare().mfaspca.attach(
            squares().replace(
                {squares().geometry[0]: shapely.Polygon([(0, 0), (1e4, 1e4), (1e4, 0), (0, 1e4)])}
            ),
            "code",
        ),
    }
)
def regions(make):
    return make().mfaspca.fit(**FPCA)
