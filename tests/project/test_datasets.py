import functools
import hashlib
import http.server
import socket
import threading

import pytest
import xarray as xr

import xr_mfaspca as xm
from xr_mfaspca._data import downloads

NAME = "departements-version-simplifiee.geojson"


def test_us_states_needs_no_network(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", None)
    states = xm.datasets.us_states()
    assert states.sizes == {"region": 48, "variable": 8, "t": 17}
    assert states.sel(region="AL", variable="P_CAP", t=1970) == 15032.67
    assert states.mfaspca.weights().neighbors["ME"] == ("NH",)


def test_poland_is_laid_out_like_the_netcdf_copy(poland, data_folder):
    xr.testing.assert_allclose(
        poland.reset_coords(drop=True), xr.load_dataset(data_folder / "poland.nc")
    )


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Serve a folder on this machine in place of the real host, with an empty cache."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XR_MFASPCA_DATA", str(tmp_path / "cache"))

        def publish(name, content):
            path = tmp_path / "site" / downloads.FILES[name][0] / name.rpartition("/")[2]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            return path

        yield publish
        server.shutdown()


def test_the_loaders_download_from_their_pinned_paths(data_folder, site, tmp_path):
    for name in downloads.FILES:
        site(name, (data_folder / name).read_bytes())
    assert len(xm.datasets.france()) == 94
    assert xm.datasets.poland().indicators.shape == (16, 12, 17)
    assert downloads.fetch("ur_measles.rda")  # slow to read, so only the test of lags reads it
    ohio = xm.datasets.ohio_lung_cancer()
    assert dict(ohio.deaths.sizes) == {"county": 88, "gender": 2, "race": 2, "year": 21}
    assert ohio.deaths.sel(county="Adams", gender="male", race="white", year=1968) == 6
    cache = tmp_path / "cache"
    files = {path.relative_to(cache).as_posix() for path in cache.rglob("*.*")}
    assert files == set(downloads.FILES)


def test_a_download_is_checked_and_cached(site, monkeypatch, tmp_path):
    monkeypatch.delenv("XR_MFASPCA_DATA")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    monkeypatch.setitem(downloads.FILES, NAME, ("folder", hashlib.sha256(b"right").hexdigest()))
    site(NAME, b"wrong")
    with pytest.raises(OSError, match="hash was wrong"):
        downloads.fetch(NAME)
    published = site(NAME, b"right")
    cached = downloads.fetch(NAME)
    published.unlink()
    assert downloads.fetch(NAME).read_bytes() == b"right"
    cached.write_bytes(b"edited")
    with pytest.raises(OSError, match="expected SHA-256"):
        downloads.fetch(NAME)
    assert cached.read_bytes() == b"edited"


def test_without_a_network_the_error_says_which_file_to_put_where(site, monkeypatch, tmp_path):
    with socket.socket() as unheard:  # bound, so it is ours, but not listening
        unheard.bind(("127.0.0.1", 0))
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{unheard.getsockname()[1]}")
        with pytest.raises(xm.MfaspcaError, match=f"Get it from .*{NAME} and put it in") as caught:
            xm.datasets.france()
    assert str(tmp_path / "cache") in str(caught.value)
