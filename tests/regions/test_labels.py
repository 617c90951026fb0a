import unicodedata

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, bare, fit, panel, squares, through_file

NAMES = [f"łódzkie {index:02}" for index in range(20)]
CODES = [f"{1001 + index:05}" for index in range(20)]


def test_rows_are_joined_by_label_and_extra_rows_take_no_part():
    shuffled = squares(5, 5).sample(frac=1, random_state=0)
    for data in (
        bare().mfaspca.attach(shuffled, on="code"),
        bare().mfaspca.attach(shuffled.set_index("code")),
    ):
        assert_same_fit(fit(data, "shared_boundary"), fit(panel(), "shared_boundary"))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (np.arange(1001, 1021), CODES),
        (np.arange(1001.0, 1021), CODES),
        (CODES, np.arange(1001.0, 1021)),
        ([name.upper() for name in NAMES], [f"{name} " for name in NAMES]),
        (NAMES, [unicodedata.normalize("NFD", name) for name in NAMES]),
        ([name.encode() for name in NAMES], NAMES),
        (pd.Categorical(NAMES), pd.Categorical(NAMES[::-1])[::-1]),
    ],
)
def test_relaxed_matching_keeps_the_datas_labels(ours, theirs, tmp_path):
    data = (
        bare()
        .assign_coords(region=ours)
        .mfaspca.attach(squares().assign(code=theirs)[::-1], on="code")
    )
    result = through_file(fit(data), tmp_path)
    assert_same_fit(result, fit(panel()))
    assert list(result["region"].values) == list(ours)
    assert_same_fit(fit(data, data.mfaspca.weights()), result)


def test_a_relaxed_match_must_be_one_to_one():
    gdf = squares(3, 7)
    gdf.loc[[0, 20], "code"] = ["R00", "r00 "]
    with pytest.raises(ValueError, match="Ambiguous.*'r00' could match 'R00', 'r00 '"):
        bare().mfaspca.attach(gdf, on="code")


def test_missing_and_duplicate_regions():
    with pytest.raises(
        ValueError,
        match="missing from the geometry: 'r07'.*without data: 'r07x'.*drop",
    ):
        bare().mfaspca.attach(squares().replace({"r07": "r07x"}), on="code")
    with pytest.raises(ValueError, match="Duplicate.*'r03'.*dissolve"):
        bare().mfaspca.attach(pd.concat([squares(), squares()[3:4]]), on="code")
    with pytest.raises(ValueError, match="Duplicate.*'r03'.*drop"):
        fit(panel().isel(region=[0, 1, 2, 3, 3]))
    with pytest.raises(ValueError, match="pass on='code'"):
        bare().mfaspca.attach(squares())
    with pytest.raises(ValueError, match="no column 'kode'. Did you mean 'code'"):
        bare().mfaspca.attach(squares(), on="kode")
    with pytest.raises(TypeError, match="GeoDataFrame"):
        bare().mfaspca.attach(pd.DataFrame(squares()))


def test_a_join_on_row_numbers_that_is_probably_a_slip_warns():
    gdf = squares(3, 7).assign(code=np.arange(21)[::-1])
    with pytest.warns(xm.MfaspcaWarning, match="row numbers.*on='code'"):
        bare().assign_coords(region=np.arange(1, 21)).mfaspca.attach(gdf)


@pytest.mark.parametrize("shape", [None, shapely.Polygon()])
def test_missing_or_empty_geometry(shape):
    gdf = squares()
    gdf.loc[4, "geometry"] = shape
    with pytest.raises(ValueError, match="Missing or empty geometry for 'r04'"):
        bare().mfaspca.attach(gdf, on="code")


def test_geometry_follows_selection_arithmetic_and_copies():
    data = bare().mfaspca.attach(squares(crs=3857), on="code")
    with xr.set_options(keep_attrs=False):
        changed = xr.where(data > -99, np.exp(data / 10) - data.mean("region"), 0).copy()[::-2]
    gdf = fit(changed, "knn").mfaspca.to_geodataframe()
    assert gdf.crs == 3857
    assert gdf.geometry.geom_equals(squares(crs=3857).set_index("code").geometry[::-2]).all()


@pytest.mark.parametrize("as_dataset", [False, True])
def test_awkward_labels_and_inherited_encoding_survive_saving(as_dataset, tmp_path):
    regions = ["NA", "DE1", "DE11", "", "nan", *NAMES[5:]]
    data = (
        bare(variables=["t", "GDP/cap"])
        .assign_coords(region=regions)
        .mfaspca.attach(squares().assign(code=regions), on="code")
    )
    data["region"].encoding = {"dtype": "<U2"}
    data["t"].encoding = {"dtype": "int8"}
    data["t"].attrs = {"bounds": "t_bnds", "flag": True, "nothing": None, "table": {}}
    data.encoding = {"dtype": "int16", "scale_factor": 1.0, "_FillValue": -1}
    if as_dataset:
        data = data.rename(t="time").to_dataset("variable")
    result = fit(data)
    assert all(not variable.encoding for variable in result.variables.values())
    reopened = through_file(result, tmp_path)
    xr.testing.assert_identical(reopened, result)
    assert list(reopened["region"].values) == regions
    assert list(reopened["variable"].values) == ["t", "GDP/cap"]
    encoded = through_file(data.mfaspca.encode(), tmp_path)
    xr.testing.assert_equal(fit(encoded), result)
    assert_allclose(result.mfaspca.transform(encoded), result.scores, atol=1e-10)


def test_dimensions_in_any_order_under_any_names():
    renamed = (
        bare()
        .rename(region="county", variable="indicator", t="age")
        .transpose("age", "county", "indicator")
    )
    renamed = renamed.expand_dims(level=[850]).mfaspca.attach(squares(), on="code")
    for result in (fit(renamed), fit(renamed, region="county", variable="indicator", t="age")):
        assert_same_fit(result, fit(panel()))
        assert result.eigenfunctions.dims == ("mode", "indicator", "age")
        assert result.mfaspca.reconstruct().dims == ("age", "county", "indicator")
        assert result["level"] == 850
    assert renamed.mfaspca.smooth().dims == renamed.dims


def test_one_variable_and_one_mode(tmp_path):
    data = panel().sel(variable="a")
    with pytest.warns(xm.MfaspcaWarning, match="one component"):
        result = through_file(fit(data, basis=xm.basis.FPCA(n_components=1)), tmp_path)
    assert (result.sizes["mode"], list(result["variable"].values)) == (1, ["a"])
    assert result.mfaspca.reconstruct().dims == ("region", "t")
    assert_allclose(result.mfaspca.transform(data), result.scores)
    assert len(result.mfaspca.test(9).mfaspca.summary()) == 1


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (panel(), {"region": "regoin"}, "not a dimension.*Did you mean 'region'"),
        (panel(), {"t": "time"}, "Choose from 'region', 'variable', 't'"),
        (panel(), {"t": "region"}, "holds the regions"),
        (panel().expand_dims(member=3), {}, "role of the dimensions 'member'"),
        (panel().isel(t=0), {}, "no dimension for the curves"),
        (panel().rename(variable="mode"), {}, "Rename that dimension"),
        (bare(), {}, "no geometry.*attach"),
        (bare().rename(region="a", variable="b"), {}, "Name it with region="),
        (panel(), {"weights": "rok"}, "Did you mean 'rook'"),
        (panel(), {"basis": "spline"}, "Did you mean 'bspline'"),
        (panel(), {"islands": "ignore"}, "Choose one of"),
        (panel(), {"center": False}, "True or 'published'"),
        (panel(), {"n_modes": (1, 2, 3)}, "positive and of negative"),
        (panel(), {"n_modes": (0, 0)}, "keeps none"),
        (panel()[:2], {}, "At least 3 regions"),
        (panel()[:0], {}, "At least 3 regions"),
        (panel().isel(variable=[0, 0]), {}, "Duplicate variable labels"),
    ],
)
def test_errors_name_cause_and_remedy(data, options, words):
    with pytest.raises(ValueError, match=words):
        fit(data, **options)


def test_the_callers_objects_are_never_changed():
    data, gdf = bare(), squares().assign(geometry=lambda frame: frame.geometry[::-1].values)
    weights = np.ones((20, 20)) + np.eye(20, k=1)
    data.values.flags.writeable = weights.flags.writeable = False
    before = data.copy(deep=True), gdf.copy(deep=True)
    attached = data.mfaspca.attach(gdf, on="code")
    with pytest.warns(xm.MfaspcaWarning, match="diagonal"):
        result = fit(attached, weights, basis=None, scale=True)
    kept = result.copy(deep=True)
    (
        result.mfaspca.test(9),
        result.mfaspca.factors(9),
        result.mfaspca.reconstruct(),
        attached.mfaspca.encode(),
    )
    xr.testing.assert_identical(data, before[0])
    xr.testing.assert_identical(result, kept)
    assert gdf.equals(before[1])


def test_a_stacked_region_index(tmp_path):
    grid = bare().assign_coords(
        state=("region", np.repeat(list("abcd"), 5)), county=("region", np.tile(range(5), 4))
    )
    stacked = grid.drop_vars("region").set_index(region=["state", "county"])
    gdf = gpd.GeoDataFrame(geometry=squares().geometry.values, index=stacked.indexes["region"])[
        ::-1
    ]
    data = stacked.mfaspca.attach(gdf)
    result = through_file(fit(data), tmp_path)
    assert_same_fit(result, fit(panel()))
    assert_array_equal(result["county"], grid["county"])
    assert_same_fit(fit(through_file(data.mfaspca.encode(), tmp_path)), result)
    assert_same_fit(fit(data, data.mfaspca.weights()), result)
