"""The page in Firefox, which Playwright cannot drive in Debian's build. Mozilla's driver can."""

import os
import shutil
import socket

import pytest
from numpy.testing import assert_allclose

from tests.helpers import fit, panel


@pytest.fixture
def firefox(tmp_path):
    path = shutil.which("firefox-esr") or shutil.which("firefox")
    if path is None and not os.environ.get("XR_MFASPCA_NEED_BROWSER"):
        pytest.skip("there is no Firefox on the PATH (on Debian: apt-get install firefox-esr)")
    assert path, "XR_MFASPCA_NEED_BROWSER is set, but there is no Firefox on the PATH"
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    log = str(tmp_path / "firefox.log")
    driver = Marionette(bin=path, port=port, headless=True, gecko_log=log)
    driver.start_session()
    driver.timeout.implicit = 60
    yield driver
    driver.cleanup()


def test_a_search_and_a_click_show_the_regions_curve(firefox, tmp_path):
    data = panel(3, 5)
    fit(data, basis=None).mfaspca.explore().save(tmp_path / "page.html")
    firefox.navigate((tmp_path / "page.html").as_uri())
    firefox.find_element("css selector", "body[data-ready]")
    firefox.find_element("id", "search").send_keys("r03")
    assert firefox.find_element("id", "region").text.startswith("r03: Score")
    firefox.find_element("id", "map").click()  # in the middle
    firefox.find_element("xpath", "//h3[starts-with(., 'r07')]")
    script = "return window.eval(`Array.from(model('curves', 'lines').data.ys.at(-1))`)"
    assert_allclose(firefox.execute_script(script, sandbox=None), data[7, 0], atol=1e-5)
