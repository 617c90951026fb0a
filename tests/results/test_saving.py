import hashlib
import subprocess
import sys

import numpy as np
import pytest
import shapely
import xarray as xr
import xvec  # noqa: F401
from numpy.testing import assert_allclose

from tests.helpers import (
    ROOT,
    assert_same_fit,
    bare,
    fit,
    on_points,
    on_shapes,
    panel,
    squares,
    through_file,
)

pytestmark = pytest.mark.filterwarnings("ignore:No region passes", "ignore:Consolidated metadata")


def results(data):
    result = fit(data, scale=True)
    settings = {"permutations": 39, "rng": 0}
    return {
        "fit": result.mfaspca.test(keep_null=True, **settings),
        "fpca": data.mfaspca.fpca(**settings),
        "factors": result.mfaspca.factors(**settings),
        "moran": data.mfaspca.moran(**settings),
        "local_moran": data.mfaspca.local_moran(**settings),
    }


@pytest.mark.parametrize("kind", ["fit", "fpca", "factors", "moran", "local_moran"])
def test_results_round_trip_through_netcdf_and_zarr(kind, tmp_path):
    result = results(panel())[kind]
    assert result.attrs["mfaspca_format"] == 4
    assert all("long_name" in array.attrs for array in result.values())
    result.to_zarr(tmp_path / "result.zarr")
    for reopened in (through_file(result, tmp_path), xr.open_zarr(tmp_path / "result.zarr")):
        xr.testing.assert_identical(reopened, result)
        assert reopened.mfaspca.summary().equals(result.mfaspca.summary())
        if kind == "fit":
            assert_same_fit(reopened.mfaspca.test(39, rng=0), result)
            assert (
                through_file(reopened.mfaspca.select(), tmp_path).sizes["mode"]
                < result.sizes["mode"]
            )


def test_every_method_works_in_another_process(tmp_path):
    result = fit(panel(), scale=True)
    result.to_netcdf(tmp_path / "fit.nc")
    code = """
import xarray as xr, xr_mfaspca
saved = xr.open_dataset("fit.nc").mfaspca
curves = saved.reconstruct()
assert len(saved.summary()) > saved.select().sizes["mode"] > 0
assert saved.to_geodataframe().area.sum() == 20
saved.test(49, rng=0).assign(again=saved.transform(curves)).to_netcdf("again.nc")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    again = xr.load_dataset(tmp_path / "again.nc")
    assert_same_fit(again, result)
    assert_allclose(again.again, result.mfaspca.transform(result.mfaspca.reconstruct()))


@pytest.mark.parametrize(
    "path",
    sorted((ROOT / "tests" / "formats").glob("*/*.nc")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_files_of_every_released_format_still_work(path):
    saved = xr.load_dataset(path)
    assert len(saved.mfaspca.summary())
    assert saved.mfaspca.plot.overview().axes
    if path.stem == "fit":
        data = xr.load_dataset(path.parent / "input" / "data.nc")
        assert_allclose(saved.mfaspca.transform(data), saved.scores, atol=1e-10)
        assert_same_fit(saved.mfaspca.test(39, rng=saved.attrs["seed"]), saved)
        smooth = data.mfaspca.smooth("fpca" if path.parent.name == "1" else "auto")
        assert_allclose(saved.mfaspca.reconstruct()["values"], smooth["values"], atol=1e-6)
        assert saved.mfaspca.zones(3).sizes["zone"] == 3
        assert_allclose(
            saved.mfaspca.factors(39, rng=0).pvalue,
            xr.load_dataset(path.parent / "factors.nc").pvalue,
        )
    if path.stem == "gaps":  # with standardized anomalies of a base period
        data = xr.load_dataset(path.parent / "input" / "gaps.nc")
        assert_allclose(saved.mfaspca.transform(data), saved.scores, atol=1e-8)
        assert "were observed" in repr(saved.mfaspca)
    if path.stem == "adjusted":  # its tests still allow for the covariate
        assert_same_fit(saved.mfaspca.test(39, rng=0), saved)
    if path.stem.endswith("eofs"):  # with the seasonal cycle that the call removed
        field = xr.load_dataarray(path.parent / "input" / "field.nc")
        assert_allclose(saved.mfaspca.project(field).transpose(*saved.pc.dims), saved.pc, atol=1e-4)
    if path.stem == "counts":  # with the observed and the expected counts
        assert "6,798 where 4,836 is expected" in repr(saved.mfaspca)
        assert saved.mfaspca.clusters().n_regions.tolist() == [7, 6, 1]
    if path.stem == "raster":  # with anomalies, holes in time, region weights and a grid mapping
        data = xr.load_dataset(path.parent / "input" / "raster.nc")
        assert_allclose(saved.mfaspca.transform(data), saved.scores, atol=1e-10)
        assert_same_fit(saved.mfaspca.test(39, null="signs", rng=0), saved)
        assert saved.mfaspca.to_geodataframe().total_bounds[0] == 500_000


def test_files_of_released_formats_are_frozen():
    folder = ROOT / "tests" / "formats"
    lines = (folder / "SHA256SUMS").read_text().splitlines()
    found = {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.rglob("*.nc")
    }
    assert found == {name: digest for digest, name in map(str.split, lines)}


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="format 5.*newer.*Upgrade"):
        fit(panel()).assign_attrs(mfaspca_format=5).mfaspca.summary()


def test_one_large_polygon_does_not_bloat_the_rest(tmp_path):
    shapes = squares(10, 10).geometry.values
    shapes[0] = shapely.segmentize(shapes[0], 0.0004)
    reopened = through_file(on_shapes(shapes).mfaspca.encode(), tmp_path)
    assert reopened.nbytes < 250_000
    assert shapely.equals_exact(reopened.mfaspca.decode()["geometry"].values, shapes).all()


def test_encoded_data_need_no_attach(tmp_path):
    data = (
        bare()
        .mfaspca.attach(squares(crs=32633), on="code")
        .assign_attrs(checked=True, source=None, table={"a": 1}, range=[1, 2])
    )
    reopened = through_file(data.mfaspca.encode(), tmp_path)
    assert_same_fit(fit(reopened, "power"), fit(data, "power"))
    assert_same_fit(
        fit(np.exp(reopened / 9).isel(region=slice(12, 2, -1))), fit(np.exp(data / 9)[12:2:-1])
    )
    xr.testing.assert_equal(reopened.mfaspca.decode()["values"], data)
    with pytest.raises(ValueError, match="left behind.*decode"):
        fit(reopened["values"])


def test_xvec_cubes_and_cf_geometries_need_no_attach(tmp_path):
    expected = fit(bare().mfaspca.attach(squares(crs=4326), on="code"), "distance_boundary")
    cube = bare().rename(region="county").assign_coords(county=squares().geometry.values.to_numpy())
    cube = cube.xvec.set_geom_indexes("county", crs=4326)
    encoded = through_file(cube.to_dataset().xvec.encode_cf(), tmp_path)
    for data in (
        cube,
        encoded,
        encoded.mfaspca.decode()["values"],
        through_file(cube.mfaspca.encode(), tmp_path),
    ):
        result = through_file(fit(data, "distance_boundary"), tmp_path)
        assert_allclose(result.scores, expected.scores, atol=1e-10)
        assert result.mfaspca.to_geodataframe().crs == 4326
    assert_same_fit(fit(cube[::-1]).isel(county=slice(None, None, -1)), fit(cube))
    with pytest.raises(ValueError, match="CF geometries.*decode"):
        fit(encoded["values"])


def test_lon_and_lat_on_region_need_no_attach(tmp_path):
    xy = np.random.default_rng(0).uniform(0, 60, (20, 2))
    data = bare().assign_coords(lon=("region", xy[:, 0]), lat=("region", xy[:, 1]))
    for form in (data, data.to_dataset("variable").reset_coords()):
        result = through_file(fit(form), tmp_path)
        assert_same_fit(result, fit(on_points(xy, 4326)))
        assert_allclose(result.mfaspca.to_geodataframe().get_coordinates(), xy)
