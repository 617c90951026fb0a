import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray as xr

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, field, fit


@pytest.mark.parametrize("basis", ["fpca", "pace", "fourier"])
@pytest.mark.parametrize(
    "chunks", [{"time": 1}, {"lat": 2, "lon": 3}, {"time": (7, 3), "lat": 5, "lon": 1}]
)
def test_any_chunking_with_masks_and_gaps(basis, chunks):
    data = field()
    data[:, 2, 3] = np.nan
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.05)
    assert_same_fit(fit(data.chunk(chunks), basis=basis), fit(data, basis=basis))


def test_an_unloaded_file_stays_unloaded(tmp_path):
    field().to_netcdf(tmp_path / "field.nc", encoding={"tas": {"chunksizes": (3, 4, 5)}})
    with xr.open_dataarray(tmp_path / "field.nc") as data:
        assert_same_fit(fit(data), fit(field()))
        assert not data.variable._in_memory


@pytest.mark.parametrize("chunks", [(20, 50, 100), (-1, 5, 10)])
def test_a_lazy_array_is_never_loaded_whole(chunks, monkeypatch):
    monkeypatch.setattr("xr_mfaspca._math.passes.windows.TILE_VALUES", 200_000)
    values = dask.array.random.default_rng(0).standard_normal((2000, 50, 100), chunks=chunks)
    data, basis = xr.DataArray(values, dims=("time", "y", "x")), xm.basis.BSpline(n_basis=10)
    fit(data[:20, :5, :5], basis=basis)  # imports are not the subject
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):  # each thread holds a tile of its own
        result = fit(data, basis=basis, permutations=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 5
    assert np.isfinite(result.scores).all()
