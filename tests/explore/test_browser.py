"""The page of `explore`, used in a real browser."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

from tests.helpers import bare, field, fit, on_points, squares, through_file
from xr_mfaspca._results.kinds import kind_named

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
def opened(browser, tmp_path):
    """Open a page. At the end, check that it logged no error and asked for nothing."""
    tab, path, problems = browser.new_page(), tmp_path / "page.html", []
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
    frame.fill("#search", "lat 0, lon 40")
    click(frame, 0.3, 0.9)
    zone = int(zones.label[0, 1])
    assert frame.inner_text("#region") == f"lat 30, lon 10: Zone {zone}; 90% observed"
    assert_allclose(frame.evaluate(LINES, "curves")["lat 30, lon 10"], data[:, 0, 1], atol=1e-5)
    means = frame.evaluate(LINES, "lines")
    assert_allclose(means[f"Zone {zone}"], zones.curves.sel(zone=zone).squeeze(), atol=1e-5)
    assert frame.inner_text("#point") == "2001-01-01"


def test_points_show_their_curves_and_their_spots(opened, monkeypatch):
    data = on_points([(x, y) for x in range(5) for y in range(3)], 3857)
    local = data.mfaspca.local_moran(permutations=0)
    local["spot"] = np.sign((50 * local.local_curve).round())
    monkeypatch.setattr(kind_named("local_moran"), "page", "by_columns")
    frame = opened(local.mfaspca.explore())
    frame.fill("#search", "r00")
    click(frame, 0.75, 0.5)
    lines = frame.evaluate(LINES, "curves")
    assert list(lines)[-1] == "r10"
    assert_allclose(lines["r10"], local.local_curve.sel(region="r10"), atol=1e-6)
    marked = frame.evaluate("model('curves', 'dots').data.colour.map((each) => each != CHOSEN)")
    assert marked == list(local.spot.sel(region="r10") != 0)
    frame.fill("#slider", "7")
    assert list(mapped(frame).values()) == list(local.spot[:, 7] + 1)
    assert len(set(mapped(frame).values())) == 3
