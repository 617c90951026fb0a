"""The command line on GeoTIFF, GRIB, and netCDF that xarray does not open by default."""

import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image

from tests.helpers import fit, walks
from xr_mfaspca._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
DATES = ["2020-01-01", "2020-01-11", "2020-01-16", "2020-02-05", "2020-02-15", "2020-03-01"]


def cube(time):
    coords = {"time": time, "lat": 44.0 - np.arange(4), "lon": 10.0 + np.arange(5)}
    return xr.DataArray(np.moveaxis(walks(4, 5, len(time)), 2, 0), coords, name="v")


def status(path, *flags):
    out = path.with_name("out.nc")
    return main(["fit", str(path), "--permutations", "0", "-o", str(out), *flags])


def command(path, *flags):
    assert status(path, *flags) == 0
    return xr.load_dataset(path.with_name("out.nc"), decode_times=False)


def test_months_since(tmp_path):
    months = cube(np.arange(36) + 0.5)
    months.time.attrs["units"] = "months since 1960-01-01"
    months.to_netcdf(tmp_path / "in.nc")
    found = command(tmp_path / "in.nc", "--anomalies", "seasonal")
    anomalies = months - months.groupby(months.time % 12).mean().values[np.arange(36) % 12]
    assert_allclose(found.eigenvalue[0], fit(anomalies).eigenvalue[0], rtol=0.02)


def test_a_geotiff_with_dates_for_bands(tmp_path):
    pytest.importorskip("rioxarray")
    data = (1000 + 50 * cube(np.array(DATES, "M8[s]"))).round()
    data[2, 1, 1] = np.nan
    raster = data.fillna(0).astype("uint16").rename(time="band", lat="y", lon="x")
    raster = raster.assign_coords(band=range(1, 7)).assign_attrs(long_name=tuple(DATES))
    raster.rio.write_crs(4326).rio.write_nodata(0).rio.to_raster(tmp_path / "in.tif")
    assert_allclose(command(tmp_path / "in.tif").eigenvalue, fit(data).eigenvalue, rtol=1e-5)


@pytest.mark.parametrize(("pages", "cause"), [(1, "one band"), (3, "several pages")])
def test_a_tiff_that_is_no_stack_of_bands_is_refused(tmp_path, capsys, pages, cause):
    pytest.importorskip("rioxarray")
    first, *others = map(Image.fromarray, walks(pages, 4, 5).astype("float32"))
    first.save(tmp_path / "in.tif", save_all=True, append_images=others)
    assert status(tmp_path / "in.tif") == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert f"a raster with {cause}" in said


def test_grib(tmp_path, capsys):
    eccodes = pytest.importorskip("eccodes")
    data = 280 + cube(np.array(DATES, "M8[s]"))
    grid = {"Ni": 5, "Nj": 4, "bitsPerValue": 24}
    for end, lat, lon in (("First", 44, 10), ("Last", 41, 14)):
        grid |= {f"latitudeOf{end}GridPointInDegrees": lat}
        grid |= {f"longitudeOf{end}GridPointInDegrees": lon}
    grid |= {f"{axis}DirectionIncrementInDegrees": 1 for axis in "ij"}
    with (tmp_path / "in.grib").open("wb") as file:
        for name in ("2t", "10u"):
            for date, values in zip(DATES, data.values, strict=True):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                keys = grid | {"shortName": name, "dataDate": int(date.replace("-", ""))}
                for key, value in keys.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, values.ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    assert status(tmp_path / "in.grib") == 1
    assert "'t2m (heightAboveGround)'" in capsys.readouterr().err
    found = command(tmp_path / "in.grib", "--variables", "t2m")
    assert_allclose(found.eigenvalue[:2], fit(data).eigenvalue[:2], rtol=1e-3)
    assert {path.name for path in tmp_path.iterdir()} == {"in.grib", "out.nc"}


@pytest.mark.parametrize(("start", "package"), [(b"II*\0", "rioxarray"), (b"GRIB\0", "cfgrib")])
def test_a_missing_engine_is_named(tmp_path, monkeypatch, capsys, start, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / "download").write_bytes(start)
    assert status(tmp_path / "download") == 1
    assert f"needs {package}" in capsys.readouterr().err


def test_where_picks_a_level(tmp_path, capsys):
    data = cube(np.arange(8))
    xr.concat([data**2, data], xr.Variable("level", [850.0, 500.0])).to_netcdf(tmp_path / "in.nc")
    found = command(tmp_path / "in.nc", "--where", "level=500")
    assert_allclose(found.eigenvalue, fit(data).eigenvalue)
    assert status(tmp_path / "in.nc") == 1
    assert "Pick one value with --where NAME=VALUE" in capsys.readouterr().err
    assert status(tmp_path / "in.nc", "--where", "level=300") == 1
    assert "Choose from 850.0, 500.0" in capsys.readouterr().err
