"""The size of the page of `explore`, and how soon it answers in Chromium. Needs Playwright."""

import shutil
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from playwright.sync_api import sync_playwright

import xr_mfaspca  # noqa: F401

rng = np.random.default_rng(0)

# Resolves to the milliseconds from the next such event to the frame after the one that draws it.
TIMER = """(event) => { window.answered = new Promise((resolve) => addEventListener(event, () => {
    const start = performance.now(), frame = requestAnimationFrame
    setTimeout(() => frame(() => frame(() => resolve(performance.now() - start))))
}, {once: true, capture: true})) }"""


def curves(x, y, points):
    patterns = np.stack([np.sin(x / 9), np.cos(y / 5), np.sin((x + y) / 4)], axis=-1)
    shared = patterns @ rng.standard_normal((3, points)).cumsum(axis=1)
    return shared + rng.standard_normal(shared.shape)


def counties():
    """3,000 Voronoi polygons with winding borders, of about 300 vertices each."""
    frame, xy = shapely.box(-125, 25, -67, 49), rng.uniform((-125, 25), (-67, 49), (3000, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=frame, ordered=True)
    cells = shapely.segmentize(shapely.intersection(shapely.get_parts(cells), frame), 0.009)
    cells = shapely.transform(cells, lambda xy: xy + 0.02 * np.sin(30 * xy[:, ::-1]))
    names = [f"County {number}" for number in range(3000)]
    data = xr.DataArray(curves(*xy.T, 50), {"region": names, "year": range(1970, 2020)})
    return data.mfaspca.attach(gpd.GeoDataFrame({"name": names}, geometry=cells, crs=4326), "name")


def grid():
    lat, lon = np.arange(-89.5, 90), np.arange(0.5, 360)
    values = curves(*np.meshgrid(lon / 3, lat / 3), 120)
    return xr.DataArray(values, {"lat": lat, "lon": lon, "t": range(120)})


def median_delay(page, event, actions):
    """Return the delay as text, with the CPU time of the page's process for each."""
    session, delays = page.context.new_cdp_session(page), []
    session.send("Performance.enable")

    def cpu():
        metrics = session.send("Performance.getMetrics")["metrics"]
        return 1000 * next(each["value"] for each in metrics if each["name"] == "ProcessTime")

    start = cpu()
    for act in actions:
        page.evaluate(TIMER, event)
        act()
        delays.append(page.evaluate("window.answered"))
        page.wait_for_timeout(400)  # two quick clicks would be a double click
    return f"{np.median(delays):.0f} ms ({(cpu() - start) / len(delays):.0f} ms of CPU)"


def measure(browser, name, data, path):
    result = data.mfaspca.fit(permutations=0)
    start = time.process_time()
    result.mfaspca.explore().save(path)
    seconds, page = time.process_time() - start, browser.new_page()
    start = time.perf_counter()
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]")
    opening, box = time.perf_counter() - start, page.locator("#map").bounding_box()
    page.wait_for_timeout(2000)
    xs, y = box["x"] + box["width"] * np.linspace(0.3, 0.7, 9), box["y"] + box["height"] / 2
    click = median_delay(page, "pointerup", [lambda x=x: page.mouse.click(x, y) for x in xs])
    page.select_option("#layer", label="The curves' values, one point at a time")
    slide = median_delay(page, "input", [lambda: page.press("#slider", "ArrowRight")] * 9)
    print(
        f"{name}: {path.stat().st_size / 1e6:.1f} MB, made in {seconds:.1f} s, opens in "
        f"{opening:.1f} s; click {click}, slider {slide}.",
        page.inner_text("#notes"),
    )
    page.close()


if __name__ == "__main__":
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        measure(chromium, "3,000 counties × 50 years", counties(), Path(folder, "page.html"))
        measure(chromium, "64,800 cells × 120 steps", grid(), Path(folder, "page.html"))
