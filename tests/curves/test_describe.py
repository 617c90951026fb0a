"""`describe`, `plot.data`, and the warnings about a map that are given once."""

import json

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.collections import LineCollection, QuadMesh
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import fit, through_file, walks

SHAPES = [*(shapely.box(x, 0, x + 1, 1) for x in range(5)), shapely.box(7, 0, 8, 1)]
SHAPES[0] = shapely.Polygon([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0.5), (-1, 0.5), (0, 0.5)])
MAP = gpd.GeoDataFrame({"code": list("abcdef")}, geometry=SHAPES, crs=32633)


def curves():
    coords = {"region": list("fedcba"), "time": xr.date_range("2001", periods=10, freq="MS")}
    return xr.DataArray(walks(6, 10), coords, name="rate", attrs={"units": "%"})


def attached(data):
    with pytest.warns(xm.MfaspcaWarning) as caught:
        found = data.mfaspca.attach(MAP, on="code")
    (islands,) = (str(item.message) for item in caught)
    assert "(islands): 'f'" in islands
    return found


def gappy():
    data = attached(curves())
    data.loc["b"][2:5] = data.loc["c"][0] = data.loc["e"] = np.nan
    return data


def test_a_study_repeats_no_warning_about_its_map():
    with pytest.warns(xm.MfaspcaWarning) as caught:
        data = 2 * xm.read_table(curves().to_dataframe().reset_index(), MAP)
    assert [str(item.message)[:12] for item in caught] == ["1 region(s) "]
    assert "'region' to the map's column 'code'" in data.mfaspca.describe().facts["Join"][0]
    result = fit(data)
    assert result.link_from.size == 8
    data.mfaspca.moran(permutations=0)
    data.mfaspca.local_moran(permutations=0)
    data.mfaspca.correlogram(lags=2, permutations=0)
    fit(data.mfaspca.smooth())
    assert result.mfaspca.zones(3).sizes["region"] == 6


def test_islands_keep_their_options_and_new_ones_are_named():
    data = attached(curves())
    with pytest.raises(ValueError, match="islands"):
        fit(data, islands="raise")
    assert fit(data, islands="nearest").link_from.size == 10
    assert fit(data, islands="drop").scores.sel(region="f").isnull().all()
    with pytest.warns(xm.MfaspcaWarning, match="'a', 'f'"):
        fit(data.drop_sel(region="b"))


def test_a_map_that_was_not_attached_is_still_warned_of(tmp_path):
    saved = through_file(attached(curves()).mfaspca.encode(), tmp_path)
    for data in (saved, curves().assign_coords(geometry=("region", SHAPES[::-1]))):
        with pytest.warns(xm.MfaspcaWarning) as caught:
            fit(data)
        assert len(caught) == 2


def test_the_facts_of_regions():
    data = gappy()
    facts = data.mfaspca.describe().facts
    assert "region (6), with geometry, CRS WGS 84 / UTM zone 33N" in facts["Regions"]
    assert facts["Regions"][2] == "x -1 to 8, y 0 to 1 (unit: metre)"
    assert "3 linked pairs, 0 to 2 neighbours each, 1.2 on average" in facts["Links"][0]
    assert facts["Links"][1] == "1 island(s): 'f'"
    assert facts["t"][1] == "2001-01-01 to 2001-10-01, in steps of 1 month"
    assert facts["Variables"] == [f"'rate': {data.min().item():.6g} to {data.max().item():.6g} %"]
    assert facts["Gaps"] == [
        "'rate': 4 missing (8.0%), in 2 region(s); most in 'b', which has 7 of 10 points"
    ]
    assert facts["Left out"] == ["1 region(s) without data: 'e'"]
    assert facts["Notes"][0].startswith("Repaired 1 invalid polygon(s)")
    assert data.mfaspca.describe(xm.weights.KNN(k=1)).facts["Links"][1] == "no islands"


def test_the_facts_of_a_grid_and_its_doubts():
    coords = {"lat": [0.0, 10, 20], "lon": np.arange(0.0, 361, 60), "time": [0, 1, 2, 6]}
    values = xr.DataArray(walks(3, 6, 4)[:, [*range(6), 0]], coords)
    data = xr.Dataset({"v": values, "height": values.isel(time=0, drop=True)})
    facts = data.mfaspca.describe().facts
    assert "30 linked pairs" in facts["Links"][0]  # three rings of six, and twice six between
    assert facts["t"][1] == "0 to 6, in uneven steps of 1 to 4 (median 1)"
    assert facts["Left out"] == ["variable(s) that are not curves: 'height'"]
    assert "repeat others" in facts["Notes"][0]


def test_data_without_a_map_and_results_are_described():
    assert "no geometry" in curves().mfaspca.describe().facts["Links"][0]
    assert "33N" in fit(attached(curves())).mfaspca.describe().facts["Regions"][0]


def test_the_read_options_are_a_call_that_runs():
    options = {"on": "code", "region": ["it's"], "header": None, "where": {"sex": ["T" * 80]}}
    data = curves().assign_attrs(read_options=json.dumps(options))
    call = "\n".join(data.mfaspca.describe().facts["Read again"])
    given = {"read_table": lambda *args, **keywords: (args, keywords), "source": 1, "geometry": 2}
    assert eval(call.removeprefix("xm."), given) == ((1, 2), options)


def test_labels_stay_text():
    label = "<script>\x1b[2J"
    data = curves().rename(label).assign_attrs(units=label, left_out=label, join=label)
    shown = data.mfaspca.describe()
    assert "<script>" not in shown._repr_html_()
    assert "&lt;script&gt;" in shown._repr_html_()
    assert "\x1b" not in str(shown)


def test_the_picture_has_the_links_the_means_and_the_gaps():
    data = gappy()
    figure = data.mfaspca.plot.data()
    drawn = [item for ax in figure.axes for item in ax.collections]
    assert_allclose(drawn[0].get_array().filled(np.nan), data.mean("time"))
    (links,) = (item for item in figure.axes[0].collections if isinstance(item, LineCollection))
    assert_allclose([ends[:, 0].mean() for ends in links.get_segments()], [1, 2, 3], atol=1e-6)
    gaps = [item for item in drawn if isinstance(item, QuadMesh)][-1]
    assert_array_equal(gaps.get_array(), data.sel(region=list("bcadf")).isnull())


def test_surfaces_without_a_map_are_drawn():
    data = xr.DataArray(walks(6, 3, 4), {"region": range(6), "age": [0, 1, 5], "year": range(4)})
    figure = data.to_dataset(name="$x").mfaspca.plot.data()
    figure.canvas.draw()
    assert_allclose(figure.axes[0].collections[0].get_array(), data.mean("region"))


def test_points_that_no_region_has_are_counted_apart():
    hours = curves().assign_coords(time=xr.date_range("2001", periods=10, freq="h"))
    hours[:, 4] = np.nan
    facts = xr.Dataset({"a": hours, "b": hours}).mfaspca.describe().facts
    assert facts["Gaps"] == ["'a', 'b': 1 point(s) have no value in any region"]
    assert facts["t"][1] == "2001-01-01 00:00:00 to 2001-01-01 09:00:00, in steps of 1 hour"


def test_the_data_plot_names_t_as_the_other_plots_do():
    figure = xm.datasets.us_states().sel(variable="UNEMP").mfaspca.plot.data()
    assert figure.axes[-1].get_xlabel() == "year"
