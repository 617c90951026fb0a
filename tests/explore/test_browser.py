"""The page of `explore`, used in a real browser."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import bare, field, fit, lattice, on_points, panel, squares, through_file

NASTY = [
    "</script><img src=x onerror=console.error(1)>",
    "$$x^2$$ @name $x",
    "<!--<script> &lt;'\"",
]
LINES = """(figure) => {
    const {name, ys} = model(figure, "lines").data
    return Object.fromEntries(name.map((each, at) => [each, Array.from(ys[at])]))
}"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None and not os.environ.get("XR_MFASPCA_NEED_BROWSER"):
        pytest.skip("there is no Chromium on the PATH (on Debian: apt-get install chromium)")
    assert path, "XR_MFASPCA_NEED_BROWSER is set, but there is no Chromium on the PATH"
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, tmp_path, request):
    """Open a page. At the end, check that it logged no error and asked for nothing."""
    tab, path, problems = (
        browser.new_page(**getattr(request, "param", {})),
        tmp_path / "page.html",
        [],
    )
    tab.on("console", lambda line: line.type in ("error", "warning") and problems.append(line.text))
    tab.on("pageerror", lambda error: problems.append(error.message))
    tab.on("request", lambda request: request.url != path.as_uri() and problems.append(request.url))

    def open_page(page, *, in_notebook=False):
        if in_notebook:
            path.write_text(f"<meta charset=utf-8>{page._repr_html_()}", encoding="utf-8")
        else:
            page.save(path)
        tab.goto(path.as_uri())
        tab.frames[-1].wait_for_selector("body[data-ready]", timeout=120_000)
        return tab.frames[-1]

    yield open_page
    tab.close()
    assert not problems


def click(frame, east, north):
    """Click at a place, given as shares of the width and height of the regions' extent."""
    x, y = frame.evaluate(
        """([east, north]) => [
            views.map.frame.x_scale.compute(east * data.map.size[0]),
            views.map.frame.y_scale.compute(north * data.map.size[1]),
        ]""",
        [east, north],
    )
    before = frame.inner_text("#region")
    frame.wait_for_timeout(350)  # Bokeh takes two clicks within 300 ms for a double click
    frame.click("#map", position={"x": x, "y": y})
    frame.wait_for_function("(text) => byId('region').innerText != text", arg=before)


def mapped(frame):
    columns = "({name, value}) => [name, Array.from(value)]"
    return dict(zip(*frame.evaluate(f"({columns})(model('map', 'regions').data)"), strict=True))


def test_a_click_shows_the_regions_curve_and_labels_stay_text(opened, tmp_path):
    labels = [f"r{index:02}" for index in range(20)]
    labels[6], labels[7], labels[12] = NASTY
    shapes = squares().assign(code=labels)
    # Region 7 has a second part, which fills a hole in region 19.
    hole = shapely.box(4.25, 3.25, 4.75, 3.75)
    shapes.loc[7, "geometry"] |= hole
    shapes.loc[19, "geometry"] -= hole
    data = bare(variables=NASTY[:2]).assign_coords(region=labels).mfaspca.attach(shapes, on="code")
    data["t"].attrs["long_name"] = NASTY[0]
    result = through_file(fit(data, "rook", basis=None), tmp_path)
    frame = opened(result.mfaspca.explore())
    first, second = data.transpose("variable", ...)
    assert mapped(frame) == pytest.approx(result.scores.sel(mode=1).to_series().to_dict(), 1e-6)

    click(frame, 1.5 / 5, 1.5 / 4)
    lines = frame.evaluate(LINES, "curves")
    assert_allclose(lines.pop("mean of all"), first.mean("region"), atol=1e-5)
    assert set(lines) == {labels[index] for index in (6, 1, 5, 7, 11)}
    for name, values in lines.items():
        assert_allclose(values, first.sel(region=name), atol=1e-5)
    assert frame.inner_text("#region").startswith(NASTY[0])
    assert frame.inner_text("#tooltip b") == NASTY[0]
    assert frame.inner_text("#axis-title") == NASTY[0]
    assert NASTY[0] in frame.inner_text("h1")
    assert not frame.locator("img").count()

    click(frame, 4.5 / 5, 3.5 / 4)
    assert frame.inner_text("#region").startswith(NASTY[1])
    assert frame.inner_text("#tooltip b") == NASTY[1]

    frame.select_option("#series", index=1)
    frame.select_option("#layer", index=1)
    (function,) = frame.evaluate(LINES, "lines").items()
    mode = int(function[0].split()[-1].replace("−", "-"))
    assert_allclose(function[1], result.eigenfunctions.sel(mode=mode)[1], atol=1e-6)
    assert list(mapped(frame).values()) == pytest.approx(result.scores.sel(mode=mode).values, 1e-6)

    assert not frame.is_visible("#slider")
    frame.select_option("#layer", label="The curves' values, one point at a time")
    frame.fill("#slider", "4")
    assert frame.inner_text("#point") == "2004"
    assert_allclose(list(mapped(frame).values()), second.sel(t=2004), atol=1e-5)
    frame.check("#centred")
    frame.fill("#search", "<!--")
    centred = second - second.mean("region")
    assert_allclose(list(mapped(frame).values()), centred.sel(t=2004), atol=1e-5)
    assert_allclose(frame.evaluate(LINES, "curves")[NASTY[2]], centred[12], atol=1e-5)


def test_the_zones_of_a_grid_show_in_a_notebook_with_the_datas_gaps(opened):
    data = field(lat=(30, 20, 10, 0), lon=range(0, 50, 10))
    data = data.assign_coords(time=pd.date_range("2001", periods=10, freq="MS"))
    data[3, 0, 1] = np.nan
    zones = fit(data).mfaspca.zones(3)
    frame = opened(zones.mfaspca.explore(data[::-1], projection=None), in_notebook=True)
    frame.fill("#search", "0, 40")
    click(frame, 0.3, 0.9)
    zone = int(zones.label[0, 1])
    assert frame.inner_text("#region") == f"30°N 10°E: Zone {zone}; 90% of this curve observed"
    assert_allclose(frame.evaluate(LINES, "curves")["30°N 10°E"], data[:, 0, 1], atol=1e-5)
    means = frame.evaluate(LINES, "lines")
    assert_allclose(means[f"Zone {zone}"], zones.curves.sel(zone=zone).squeeze(), atol=1e-5)
    frame.press("#map-key button >> nth=2", "Enter")
    assert "Zone 3" in frame.inner_text("#region")
    frame.page.set_viewport_size({"width": 500, "height": 700})
    fits = "(frame) => frame.offsetHeight == frame.contentDocument.body.offsetHeight + 40"
    frame.page.wait_for_function(fits, arg=frame.frame_element())
    assert not frame.page.is_visible("text=trust this notebook")


def test_points_show_their_curves(opened):
    data = on_points([(x, y) for x in range(5) for y in range(3)], 3857)
    local = data.mfaspca.local_moran(permutations=0)
    frame = opened(local.mfaspca.explore())
    frame.fill("#search", "r00")
    click(frame, 0.75, 0.5)
    lines = frame.evaluate(LINES, "curves")
    assert list(lines)[-1] == "r10"
    assert_allclose(lines["r10"], 15 * local.local_curve.sel(region="r10"), atol=1e-5)


def found_by(frame, text):
    frame.fill("#search", "")
    frame.type("#search", text)
    return frame.inner_text("#found") or frame.inner_text("#region").partition(":")[0]


def test_the_search_knows_names_codes_and_accents(opened):
    data = xm.datasets.us_states().sel(variable="UNEMP")
    names = data.region_name.to_series().replace({"Ohio": "São Tomé", "Utah": "Idaho"})
    result = fit(data.assign_coords(region_name=("region", names.to_numpy(object))))
    frame = opened(result.mfaspca.explore())
    assert frame.inner_text("#region").startswith("Michigan")  # the largest score
    expected = {
        "Arizona": "Arizona",
        "Maine": "Maine",
        "virginia": "Virginia",
        "TX": "Texas",
        "Sao Tome": "São Tomé",
        "Idaho": "2 matches",
        "Idaho (UT)": "Idaho (UT)",
        "Atlantis": "No match",
    }
    assert {text: found_by(frame, text) for text in expected} == expected


def test_the_search_finds_the_nearest_cell(opened):
    frame = opened(fit(field()).mfaspca.explore())
    expected = {"22, 40": "20°N 45°E", "38S 88W": "40°S 90°W", "lon -3 lat 61": "60°N 0°E"}
    assert {text: found_by(frame, text) for text in expected} == expected


@pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
def test_a_thinned_page_keeps_every_spot_and_says_where_there_is_no_value(opened):
    values = np.random.default_rng(0).standard_normal((10, 10, 6000))
    values[2:6, 2:6, 100], values[2:6, 2:6, 101], values[2:6, 2:6, 3000] = 9, -9, 9
    values[0, 0, 4000:4100] = np.nan
    result = lattice(values).mfaspca.hotspots(permutations=0)
    # The test is about the page, so the spots are marked by a threshold, which is quick.
    spot = np.sign(result.zscore).where(abs(result.zscore) > 6, 0)
    hot = spot.any("t")
    result = result.assign(spot=spot, history=xr.where(hot, "alternating", "none"))
    result = result.assign(pvalue_fdr=xr.where(hot, 0.01, 0.5))
    frame = opened(result.mfaspca.explore(megabytes=4))
    step = int(re.search(r"runs of (\d+) points", frame.inner_text("#notes"))[1])
    runs = result[["spot", "zscore"]].coarsen(t=step, boundary="pad").construct(t=("run", "in"))
    high, low = runs.spot.max("in"), runs.spot.min("in")
    expected = xr.where((high > 0) & (low < 0), 3, 1 + high + low).where(
        runs.zscore.count("in"), -1
    )
    shown = frame.evaluate("Array.from(data.spots[0])")
    assert shown == expected.values.ravel().tolist()
    assert set(shown) >= {-1, 1, 2}
    curves = np.reshape(frame.evaluate("Array.from(data.series[0].values)"), (10, 10, -1))
    assert_allclose(abs(curves), abs(runs.zscore).max("in"), rtol=1e-6)
    frame.select_option("#layer", label="Hot and cold spots, one point at a time")
    frame.fill("#slider", str(4050 // step))
    frame.fill("#search", "x 0 y 0")
    assert "No value" in frame.inner_text("#region")


def test_gaps_are_counted_per_variable_and_filled_values_are_marked(opened):
    data = panel(points=5).copy()
    data[3, 0, 1:4] = np.nan
    result = fit(data)
    frame = opened(result.mfaspca.explore())
    frame.fill("#search", "r03")
    assert "40% of this curve observed, and the rest filled in" in frame.inner_text("#region")
    assert "partly filled in" in frame.inner_text("#curves-key")
    frame.select_option("#series", index=1)
    assert "observed" not in frame.inner_text("#region")

    frame = opened(result.mfaspca.explore(data))
    frame.fill("#search", "r03")
    frame.select_option("#series", label="a, as fitted")
    hollow = frame.evaluate("model('curves', 'dots').data.fill.map((each) => each == '#ffffff')")
    assert hollow == [False, True, True, True, False]
    assert "filled in, not observed" in frame.inner_text("#curves-key")


PHONE = {"viewport": {"width": 390, "height": 664}, "has_touch": True, "is_mobile": True}


@pytest.mark.parametrize("opened", [PHONE], indirect=True)
def test_on_a_phone_the_answer_is_beside_the_map_and_a_swipe_scrolls(opened):
    frame = opened(fit(panel()).mfaspca.explore())
    assert frame.evaluate("document.documentElement.scrollWidth") <= 390
    frame.fill("#search", "r00")
    frame.evaluate("byId('map').scrollIntoView({block: 'center'})")
    frame.tap("#map")
    frame.wait_for_function("!byId('region').innerText.startsWith('r00')")
    assert 0 <= frame.locator("#region").bounding_box()["y"] < 600

    before = frame.evaluate("[scrollY, views.map.model.y_range.start]")
    touch = frame.page.context.new_cdp_session(frame.page).send
    for kind, y in [("Start", 400), *(("Move", y) for y in range(380, 240, -20)), ("End", None)]:
        points = [] if y is None else [{"x": 150, "y": y}]
        touch("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    frame.wait_for_function("(start) => scrollY > start + 50", arg=before[0])
    assert frame.evaluate("views.map.model.y_range.start") == pytest.approx(before[1])


def test_zoom_has_bounds_and_a_curve_shows_its_value(opened):
    data = panel()
    frame = opened(fit(data, basis=None).mfaspca.explore())
    width = "views.map.model.x_range.end - views.map.model.x_range.start"
    whole = frame.evaluate(width)
    frame.hover("#map")
    frame.page.keyboard.down("Control")
    for _ in range(5):
        frame.page.mouse.wheel(0, 600)
    frame.page.keyboard.up("Control")
    assert frame.evaluate(width) <= whole * 1.001
    frame.fill("#search", "r00")
    value = float(data[0, 0, 5])
    place = (
        "(y) => [views.curves.frame.x_scale.compute(2005), views.curves.frame.y_scale.compute(y)]"
    )
    frame.hover("#curves", position=dict(zip("xy", frame.evaluate(place, value), strict=True)))
    frame.wait_for_function("byId('tooltip').innerText.includes('2005')")
    assert f"2005: {value:.4g}" in frame.inner_text("#tooltip")
