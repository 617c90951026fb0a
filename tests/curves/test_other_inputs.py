"""Covariates and weights are decoded as the data are, and matched by one rule."""

import dask
import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import bare, fit, panel, squares
from xr_mfaspca._conventions import decoding, labels

DATA = panel(variables="a").squeeze(drop=True)
NUMBERS = xr.DataArray(np.arange(1.0, 21), {"region": DATA["region"].values}, name="x")
CALLS = {
    "covariate": lambda data, x: data.mfaspca.explain(x, permutations=0).share_total,
    "region_weights": lambda data, x: fit(data, region_weights=x).eigenvalue,
}


def with_last(value, **attrs):
    return NUMBERS.copy(data=np.append(NUMBERS[:-1], value)).assign_attrs(attrs)


def undeclared_masks(values, mask):
    return da.from_delayed(dask.delayed(np.ma.array(values, mask=mask)), values.shape, values.dtype)


FAULTY = {
    "netCDF's fill": with_last(9.969209968386869e36).astype("float32"),
    "valid_range": with_last(500, valid_range=[0, 100]),
    "_FillValue": with_last(500, _FillValue=500),
    "nodata": with_last(500, nodata=500),
    "mask": NUMBERS.copy(data=undeclared_masks(NUMBERS.values, NUMBERS.values == 20)),
    "masked item": NUMBERS.to_series().to_dict() | {"r19": np.ma.masked},
    "infinite": with_last(np.inf),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("faulty", FAULTY.values(), ids=FAULTY)
def test_what_is_no_measurement_is_refused_where_there_are_data(call, faulty):
    with pytest.raises(xm.MfaspcaError, match="missing.*'r19'"):
        call(DATA, faulty)
    assert_allclose(call(DATA[:-1], faulty), call(DATA[:-1], NUMBERS))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_packed_complex_and_coded_inputs(call):
    packed = (2 * NUMBERS - 10).astype("int16").assign_attrs(scale_factor=0.5, add_offset=5)
    assert_allclose(call(DATA, packed), call(DATA, NUMBERS))
    for given in (NUMBERS + 1j, (NUMBERS + 1j).to_series()):
        with pytest.raises(TypeError, match="real"):
            call(DATA, given)
    with pytest.warns(xm.MfaspcaWarning, match="99999 holds most"):
        call(DATA, with_last(99999))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i4", "i8"])
def test_unwritten_cells_are_missing(dtype, tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("region", 3)
        file.createVariable("x", dtype, "region")[:2] = [4, 5]
    with xr.open_dataarray(tmp_path / "x.nc") as opened:
        assert_array_equal(decoding.decode_numbers(opened, "x"), [4, 5, np.nan])


@pytest.mark.parametrize("in_the_data", [False, True])
def test_a_fill_value_in_a_curve_is_a_gap(in_the_data):
    curve = DATA + np.random.default_rng(1).normal(size=DATA.shape)
    shares = []
    for value in (np.nan, 9.969209968386869e36):
        curve[3, 4] = value
        data, given = (xr.Dataset({"y": DATA, "x": curve}), "x") if in_the_data else (DATA, curve)
        with pytest.warns(xm.MfaspcaWarning, match="1 value.*left out"):
            shares.append(CALLS["covariate"](data, given))
    assert_allclose(*shares)


@pytest.mark.parametrize("attrs", [{"scale_factor": 1.0}, {"nodata": -9999}])
def test_undeclared_masks_survive_unpacking(attrs):
    whole = (50 * DATA).round().astype("int16")
    mask = np.arange(whole.size).reshape(whole.shape) % 17 == 0
    lazy = whole.copy(data=undeclared_masks(whole.values, mask)).assign_attrs(attrs)
    found, expected = (x.mfaspca.moran(permutations=0).moran for x in (lazy, whole.where(~mask)))
    assert_allclose(found, expected)


TENTHS, DAYS = np.arange(-10, 10) / 10, 2451545 + np.arange(20.0)
SAME_LABELS = {
    "census codes": (360610001001 + np.arange(20.0),) * 2,
    "float32": (TENTHS, TENTHS.astype("f4")),
    "float32 in the data": ((DAYS + 0.3).astype("f4"), DAYS + 0.3),
    "widened again": (
        4.5e6 + 30.1 * np.arange(20),
        (4.5e6 + 30.1 * np.arange(20)).astype("f4") * np.ones(1),
    ),
    "computed otherwise": (TENTHS, np.arange(-1, 0.95, 0.1)),
    "printed Julian days": (DAYS[0] + np.arange(20) / 24, (DAYS[0] + np.arange(20) / 24).round(5)),
}


@pytest.mark.parametrize(("ours", "theirs"), SAME_LABELS.values(), ids=SAME_LABELS)
def test_float_labels_are_matched_in_any_order(ours, theirs):
    data, given = DATA.assign_coords(region=ours), NUMBERS.assign_coords(region=theirs)[::-1]
    for call in CALLS.values():
        assert_allclose(call(data, given), call(DATA, NUMBERS))
        assert_allclose(call(data, given.to_series()), call(DATA, NUMBERS))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(DAYS, DAYS + 1 / 24), (360610001001 + 1e7 * np.arange(9), 360610001002 + 1e7 * np.arange(9))],
)
def test_float_labels_that_differ_do_not_match(ours, theirs):
    assert (labels.find_labels(pd.Index(ours), pd.Index(theirs), what="", where="") == -1).all()


def test_a_curve_on_julian_days_is_matched_along_t():
    data = DATA.assign_coords(t=DAYS[0] + np.arange(12) / 24)
    curve = (data + np.random.default_rng(1).normal(size=data.shape)).rename("x")
    call = CALLS["covariate"]
    assert_allclose(call(data[:, 2:], curve[:, ::-1]), call(data[:, 2:], curve[:, 2:]))


def test_transform_matches_points_that_went_through_float32():
    data = DATA.assign_coords(t=2000 + np.arange(12) / 365)
    result = fit(data)
    narrowed = data.assign_coords(t=data["t"].astype("f4"))[:, ::-1]
    assert_allclose(result.mfaspca.transform(narrowed), result.scores, atol=1e-9)


@pytest.mark.parametrize("dim", ["t", "variable"])
def test_positions_that_only_repeat_along_a_dimension(dim):
    lon, lat = np.random.default_rng(0).uniform(0, 9, (2, 20))
    data = bare().drop_vars("region").rename(region="station").to_dataset()
    data = data.assign(lon=("station", lon), lat=("station", lat))
    parts = [data.isel({dim: [at]}) for at in range(data.sizes[dim])]
    joined = xr.concat(parts, dim, data_vars="all").rename(t="age")
    assert_allclose(fit(joined).eigenvalue, fit(data).eigenvalue)


def test_a_map_with_repeated_keys_names_a_better_column():
    shapes = squares().assign(name=lambda frame: frame["code"].replace("r04", "r03"))
    with pytest.raises(xm.MfaspcaError, match="Duplicate.*'r03'.*on=.*such as 'code'"):
        bare().mfaspca.attach(shapes, on="name")


def test_repeated_keys_are_named_also_where_their_type_differs():
    shapes = squares().assign(number=[0, *range(19)])
    data = bare(19).assign_coords(region=list(map(str, range(19))))
    with pytest.raises(xm.MfaspcaError, match="Duplicate.*on=.*such as 'code'"):
        data.mfaspca.attach(shapes, on="number")


def test_a_geopackages_fid_is_a_key(tmp_path):
    squares(crs=3857).to_file(path := tmp_path / "map.gpkg")
    table = (
        DATA.reset_coords(drop=True).assign_coords(region=np.arange(1, 21)).rename(region="unit")
    )
    table = table.to_dataframe().reset_index()
    with pytest.raises(xm.MfaspcaError, match="on='fid'"):
        xm.read_table(table, path)
    found = xm.read_table(table, path, region="unit", on="fid")
    assert list(found["geometry"].values) == list(squares().geometry)
