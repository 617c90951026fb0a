"""Every kind of dask array gives the numbers of the same values in memory."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose

from tests.helpers import bare, squares, walks

WHOLE = np.round(50 * walks(4, 5, 12).transpose(2, 0, 1)).astype("int16")
ABSENT = np.random.default_rng(1).random(WHOLE.shape) < 0.05
ABSENT[:, 0, 0] = True
VALUES = np.where(ABSENT, np.nan, WHOLE)
MASKED = np.ma.array(WHOLE, mask=ABSENT)  # ordinary numbers lie under the mask


def filtered(axis):
    """One more line along `axis`, which a lazy filter takes out."""
    padded = da.from_array(np.insert(VALUES, 1, 1e6, axis), 3)
    keep = da.arange(padded.shape[axis], chunks=3) != 1
    return padded[(slice(None),) * axis + (keep,)]


ARRAYS = {
    "empty chunks": lambda: da.from_array(VALUES, ((0, 5, 0, 7, 0), (2, 0, 2), (0, 5))),
    "unknown length": lambda: filtered(0),
    "unknown regions": lambda: filtered(2),
    "masked": lambda: da.ma.masked_array(da.from_array(WHOLE, 4), ABSENT),
    "masked, from_delayed": lambda: da.from_delayed(dask.delayed(MASKED), WHOLE.shape, "int16"),
}


def grid(values, **attrs):
    return xr.DataArray(values, dims=("time", "y", "x"), name="v", attrs=attrs)


def numbers(data):
    fitted = grid(VALUES).mfaspca.fit(permutations=0)
    return [
        data.mfaspca.fit(anomalies="trend", permutations=0).scores,
        data.mfaspca.local_moran(permutations=0).local_curve,
        data.mfaspca.smooth("bspline"),
        data.mfaspca.weights().sparse.toarray(),
        fitted.mfaspca.transform(data),
    ]


@pytest.fixture(scope="module")
def expected():
    return numbers(grid(VALUES))


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("kind", ARRAYS)
def test_each_kind_of_array(kind, expected):
    values = ARRAYS[kind]()
    chunks = repr(values.chunks)
    with dask.config.set(scheduler="synchronous"):
        assert_same(numbers(grid(values)), expected)
    assert repr(values.chunks) == chunks


def test_a_mask_survives_unpacking():
    packed = grid(ARRAYS["masked"](), scale_factor=0.5, _FillValue=np.int16(-9999))
    assert_allclose(packed.mfaspca.smooth("bspline"), grid(VALUES / 2).mfaspca.smooth("bspline"))


def test_a_map_is_attached_to_curves_of_unknown_length():
    data = bare(variables="a").squeeze(drop=True).drop_vars("t")
    lazy = da.from_array(data.values, 6)[:, da.ones(12, dtype=bool, chunks=6)]
    unknown = xr.DataArray(lazy, dims=data.dims).assign_coords(region=data.region.values)
    found, held = (item.mfaspca.attach(squares(), on="code") for item in (unknown, data))
    assert_allclose(
        found.mfaspca.moran(permutations=0).moran, held.mfaspca.moran(permutations=0).moran
    )


def test_data_persisted_on_a_cluster(expected):
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, processes=False, **loopback):
        assert_same(numbers(grid(VALUES).chunk(time=6).persist()), expected)
