"""What the page of `explore` holds: for each kind of result, and within its size limit."""

import base64
import json
import re
import sys

import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import ROOT, bare, field, fit, lattice, on_shapes, panel, walks
from xr_mfaspca._cli.main import main
from xr_mfaspca._results.kinds import kind_named

pytestmark = pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")


def unpacked(item):
    if "packed" not in item:
        return item
    stored = np.frombuffer(base64.b64decode(item["packed"]), item["dtype"])
    return item["offset"] + stored * np.float64(item["unit"])


def read(path):
    text = path.read_text(encoding="utf-8")
    found = re.search('id="payload">(.*?)</script>', text)
    return text, found and json.loads(found[1], object_hook=unpacked)


@pytest.fixture
def saved(tmp_path):
    def save(result, *data, **options):
        result.mfaspca.explore(*data, **options).save(path := tmp_path / "page.html")
        assert path.stat().st_size < options.get("megabytes", 10) * 1e6
        return read(path)

    return save


def test_the_page_states_the_findings_the_reading_and_the_settings(saved):
    result = panel().mfaspca.fit("queen", permutations=19, rng=7)
    text, _ = saved(result)
    for words in ("similar curves", "Read as: regions", "Weights: Queen", "seed: 7", "eigenvalue"):
        assert words in text
    text, payload = saved(panel().mfaspca.moran(permutations=0))
    assert payload is None
    assert "data:image/png" in text


def test_a_result_of_the_first_format_has_a_page(saved):
    old = xr.load_dataset(ROOT / "tests" / "formats" / "1" / "local_moran.nc")
    assert len(saved(old)[1]["names"]) == old.local_moran.size


def test_the_local_curves_average_to_morans_i(saved):
    mean = saved(panel().mfaspca.local_moran(permutations=0))[1]["series"][0]["mean"]
    assert_allclose(mean, panel().mfaspca.moran(permutations=0).moran, atol=1e-6)


def test_a_kind_without_a_page_of_its_own_shows_its_columns_and_curves(saved, monkeypatch):
    monkeypatch.setattr(kind_named("local_moran"), "page", "by_columns")
    local = panel().mfaspca.local_moran(permutations=0)
    payload = saved(local)[1]
    numbers, quadrants = payload["layers"]
    assert_allclose(numbers["values"], local.local_moran, rtol=1e-6)
    assert [quadrants["classes"][int(k)][0] for k in quadrants["values"]] == list(local.quadrant)
    assert_allclose(payload["series"][0]["values"], local.local_curve.values.ravel(), rtol=1e-6)


def test_a_large_grid_is_thinned_in_space_and_averaged_along_t(saved):
    data = field(lat=np.arange(-45, 45), lon=np.arange(100), points=400)
    result = fit(data, basis=xm.basis.BSpline(n_basis=5))
    text, payload = saved(result, data, megabytes=4)
    assert "Of each block of 2 × 2 cells" in text
    step = int(re.search(r"means over runs of (\d+) points of time", text)[1])
    assert payload["axes"][0]["labels"][1] == f"{step} to {2 * step - 1}"
    first = abs(result.scores.sel(mode=1, lat=[11, 12], lon=[40, 41]))
    cell = {
        dim: int(label)
        for dim, label in first[first.argmax(...)].coords.items()
        if dim in first.dims
    }
    at = payload["names"].index(f"{cell['lat']}°N {cell['lon']}°E")
    curve = payload["series"][0]["values"].reshape(len(payload["names"]), -1)[at]
    expected = data.sel(cell).coarsen(time=step, boundary="pad").mean()
    assert_allclose(curve, expected, atol=1e-5)
    assert payload["layers"][0]["values"][at] == pytest.approx(result.scores.sel(cell)[0])
    assert payload["neighbours"]["name"] == "nearest regions"


def test_long_borders_are_simplified_and_no_region_is_lost(saved):
    discs = shapely.buffer(shapely.points(np.indices((4, 4)).reshape(2, -1).T), 0.5, quad_segs=1500)
    discs[5] = shapely.Point(1, 1).buffer(1e-6)
    text, payload = saved(fit(on_shapes(discs), "knn"), megabytes=4)
    assert "borders are simplified" in text
    assert payload["map"]["rings"]["starts"][-1] <= 60_000
    assert list(payload["map"]["rings"]["owners"]) == list(range(16))


def test_surfaces_give_a_curve_per_row_and_regions_need_no_map(saved):
    data = xr.DataArray(walks(12, 3, 8), {"region": range(12), "depth": [5, 1, 9], "day": range(8)})
    result = data.mfaspca.fpca(t=("depth", "day"), basis=None, permutations=0)
    text, payload = saved(result)
    assert "no geometry" in text
    assert payload["series"][1]["name"].endswith("at depth 5")
    assert_allclose(payload["series"][1]["values"], data.sel(depth=5).values.ravel(), atol=1e-5)


def test_a_cropped_result_of_tiny_values_without_labels_along_t_keeps_its_numbers(saved):
    data = panel().drop_vars("t") * 1e-60
    payload = saved(fit(data).isel(region=slice(10)), data)[1]
    assert_allclose(payload["series"][0]["values"], data[:10, 0].values.ravel(), rtol=1e-6)
    assert payload["neighbours"]["name"] == "adjacent regions"


def test_variable_picks_the_curves_and_bad_arguments_name_a_remedy(saved, tmp_path):
    result = fit(panel())
    assert [each["name"] for each in saved(result, variable="b")[1]["series"]] == ["b, as fitted"]
    for call, words in [
        (lambda: result.mfaspca.explore(megabytes=1), "megabytes=4"),
        (lambda: result.mfaspca.explore(megabytes=1e308), "megabytes must be"),
        (lambda: result.mfaspca.explore(bare(5)), "data that were fitted"),
        (lambda: result.mfaspca.explore().save(tmp_path / "fit.nc"), "End the name in .html"),
        (lambda: panel().mfaspca.moran(permutations=0).mfaspca.explore(panel()), "no map"),
    ]:
        with pytest.raises(xm.MfaspcaError, match=words):
            call()


def test_without_bokeh_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    for name in [name for name in sys.modules if name.startswith("xr_mfaspca._explore")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=r"xr-mfaspca\[explore\]"):
        fit(panel()).mfaspca.explore()


def test_the_command_line_writes_the_page_and_replaces_only_its_own(tmp_path, capsys):
    data, page = field(), tmp_path / "zones.html"
    data.to_netcdf(tmp_path / "tas.nc")
    command = ["zones", str(tmp_path / "tas.nc"), "--n-zones", "2", "--permutations", "0"]
    assert main([*command, "-o", str(page)]) == main([*command, "-o", str(page)]) == 0
    curves = read(page)[1]["series"][0]["values"]
    assert_allclose(curves, data.transpose(..., "time").values.ravel(), atol=1e-5)
    page.write_text("<p>My own page</p>")
    assert main([*command, "-o", str(page)]) != 0
    assert "Choose another path" in capsys.readouterr().err
    assert page.read_text() == "<p>My own page</p>"


def test_thinning_keeps_cells_where_every_other_row_is_masked(saved):
    values = walks(140, 140, 3)
    values[::2] = np.nan
    text, payload = saved(fit(lattice(values), permutations=0), megabytes=4)
    assert len(payload["names"]) == 70 * 70
    assert "Of each block of 2 × 2 cells" in text


def test_the_data_must_be_the_analysed_variable_but_may_have_a_dimension_of_length_one(saved):
    data = panel().sel(variable="a")
    result = fit(data)
    with pytest.raises(xm.MfaspcaError, match="of 'a', but data holds 'b'"):
        result.mfaspca.explore(panel().sel(variable="b"))
    payload = saved(result, data.expand_dims(height=[2]))[1]
    assert_allclose(payload["series"][0]["values"], data.values.ravel(), atol=1e-5)
    assert result.mfaspca.plot.reconstruction(data.expand_dims(height=[2])).lines


def test_counts_keep_their_zeros_and_large_offsets_their_digits(saved):
    counts = np.random.default_rng(0).poisson(
        50 * np.exp(walks(4, 5, 12) - 4) * (np.arange(12) > 6)
    )
    series = saved(fit(lattice(counts.astype(float))))[1]["series"][0]
    assert (series["values"][counts.ravel() == 0] == 0).all()
    assert series["scale"] == {"palette": "skewed", "low": 0, "high": pytest.approx(counts.max())}
    data = panel() + 1e9
    assert_allclose(
        saved(fit(data), data)[1]["series"][0]["values"], data[:, 0].values.ravel(), 0, 1e-4
    )


def test_the_mean_is_the_mean_function_and_the_settings_hold_no_none(saved):
    result = fit(field())
    text, payload = saved(result)
    assert_allclose(payload["series"][0]["mean"], result.mean_function.squeeze(), atol=1e-6)
    assert "wrap=None" not in text


def test_a_cut_result_gives_its_size_or_a_clear_error(saved):
    result = fit(panel())
    assert "10 of the 20 regions" in saved(result.isel(region=slice(10)))[0]
    with pytest.raises(xm.MfaspcaError, match=r"single t.*sel\(t=\["):
        result.isel(t=0).mfaspca.explore()


def test_long_labels_stay_within_the_limit(saved):
    labels = [f"{index} {'é' * 500}" for index in range(6000)]
    places = np.random.default_rng(0).random((2, 6000))
    coords = {"region": labels, "lon": ("region", places[0]), "lat": ("region", places[1])}
    data = xr.DataArray(walks(6000, 30), coords, ("region", "t"))
    assert "stand out most" in saved(fit(data, permutations=0), megabytes=4)[0]


def test_a_notebook_that_drops_the_frame_still_has_the_findings():
    page = fit(panel()).mfaspca.explore()
    assert "similar curves" in page._repr_html_().partition("<iframe")[0]
    assert "similar curves" in repr(page)


def test_any_number_of_zones_has_colours_of_its_own(saved):
    (layer,) = saved(fit(panel(6, 6)).mfaspca.zones(30))[1]["layers"]
    assert len({colour for _, colour in layer["classes"]}) == len(layer["lines"]["keys"]) == 30


def test_the_pages_of_fields_hold_the_values_of_their_results(saved):
    data = field(points=60).assign_coords(time=xr.date_range("1950", periods=60, freq="YS"))
    steps = data.diff("time")
    index = steps.isel(lat=0, lon=0, drop=True)

    def first_layer(result):
        layer = saved(result)[1]["layers"][0]
        return layer["values"], layer["lines"]["values"][0]

    modes = data.mfaspca.eofs(n_modes=2)
    values, series = first_layer(modes)
    assert_allclose(values, modes.pattern.sel(mode=1).values.ravel(), atol=1e-5)
    assert_allclose(series, modes.pc.sel(mode=1), atol=1e-5)
    rebuilt = modes.mfaspca.reconstruct().transpose(..., "time").values.ravel()
    assert_allclose(saved(modes)[1]["series"][0]["values"], rebuilt, atol=1e-5)

    slopes = steps.mfaspca.regress(index, alpha=0.2, rng=0)
    values, series = first_layer(slopes)
    significant = slopes.slope.squeeze().where(slopes.pvalue_fdr <= 0.2)
    assert 0 < significant.count() < significant.size
    assert_allclose(values, significant.values.ravel(), atol=1e-5)
    assert_allclose(series, slopes["index"], atol=1e-5)

    timing = data.mfaspca.lags()
    assert_allclose(first_layer(timing)[0], timing.lag.values.ravel(), atol=1e-5)

    own, _ = steps.mfaspca.couple(steps.isel(lat=slice(3)), permutations=19, rng=0)
    values, series = first_layer(own)
    assert_allclose(values, own.pattern.sel(mode=1).values.ravel(), atol=1e-5)
    assert_allclose(
        series, [*own.pc.sel(mode=1).values, *own.other_pc.sel(mode=1).values], atol=1e-5
    )
