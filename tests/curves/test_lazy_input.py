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
    monkeypatch.setattr("xr_mfaspca._math.passes.scan.TILE_VALUES", 200_000)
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


def counting(data, chunks):
    """Return the data as a lazy array, and a list that grows by the size of each chunk read."""
    read, lazy = [], data.chunk(chunks)

    def note(block):
        read.append(block.size)
        return block

    return lazy.copy(data=lazy.data.map_blocks(note, meta=np.empty((0, 0, 0)))), read


@pytest.mark.parametrize("chunks", [{"time": 5}, {"lat": 1}, {"time": 20, "lon": 3}])
@pytest.mark.parametrize(
    ("basis", "missing", "most"), [("bspline", 0, 1), ("auto", 0, 1), ("bspline", 0.1, 3)]
)
def test_the_data_are_read_a_fixed_number_of_times(chunks, basis, missing, most):
    data = field(points=60)
    data = data.where(np.random.default_rng(0).random(data.shape) >= missing)
    lazy, read = counting(data, chunks)
    assert_same_fit(fit(lazy, basis=basis), fit(data, basis=basis))
    assert sum(read) <= most * data.size


def test_curves_by_region_can_stay_lazy(tmp_path):
    data = field()
    calls = {
        "smooth": lambda **lazy: data.mfaspca.smooth(**lazy),
        "rebuilt": lambda **lazy: fit(data).mfaspca.reconstruct([1, 2], **lazy),
        "local": lambda **lazy: data.mfaspca.local_moran(permutations=0, **lazy).local_curve,
    }
    for name, call in calls.items():
        lazy, held = call(compute=False), call()
        lazy, held = (lazy["tas"], held["tas"]) if isinstance(lazy, xr.Dataset) else (lazy, held)
        assert lazy.chunks
        assert not held.chunks
        lazy.to_dataset(name="v").to_zarr(tmp_path / name, consolidated=False)
        np.testing.assert_allclose(xr.open_zarr(tmp_path / name, consolidated=False)["v"], held)
