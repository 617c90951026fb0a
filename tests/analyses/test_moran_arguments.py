"""The arguments of the Moran analyses, and their limits."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import incomes, lattice, matrix, on_points, panel


def test_level_is_another_name_for_interval():
    moran = panel().mfaspca.moran
    settings = {"permutations": 0, "rng": 0}
    xr.testing.assert_identical(moran(level=0.9, **settings), moran(interval=0.9, **settings))
    with pytest.raises(xm.MfaspcaError, match="Give only level"):
        moran(level=0.9, interval=0.9)
    with pytest.raises(xm.MfaspcaError, match="level"):
        moran(level=95)


def test_the_interval_stops_at_one():
    found = incomes().mfaspca.moran(level=0.95, permutations=0)
    assert found.moran_upper.max() == 1
    assert ((found.moran_lower < found.moran) & (found.moran < found.moran_upper)).all()


def test_the_correlogram_takes_weights_first():
    data = panel()
    expected = data.mfaspca.correlogram(5, "queen", permutations=0).moran
    for weights in (
        "queen",
        xm.weights.Queen(),
        matrix(data, "queen"),
        data.mfaspca.weights("queen"),
    ):
        assert_allclose(data.mfaspca.correlogram(weights, permutations=0).moran, expected)
    with pytest.raises(xm.MfaspcaError, match="weights twice"):
        data.mfaspca.correlogram("queen", "rook")


def test_orders_beyond_the_map_are_nan_and_absurd_counts_are_refused():
    found = panel().mfaspca.correlogram(50_000, permutations=9)
    assert found.pairs.sum() == 20 * 19 / 2
    assert_array_equal(found.pvalue_trace.notnull(), found.lag <= 7)
    for lags in (10**6, range(10**6)):
        with pytest.raises(xm.MfaspcaError, match="lags asks for"):
            panel().mfaspca.correlogram(lags)


def test_bands_of_distance_follow_islands():
    data = on_points(1000 * np.array([*np.ndindex(4, 5), (40, 40)]))

    def bands(data=data, **options):
        return data.mfaspca.correlogram([0, 1000, 2000], permutations=0, **options)

    with pytest.warns(xm.MfaspcaWarning, match="islands.*r20"):
        kept = bands()
    with pytest.raises(xm.MfaspcaError, match="islands.*r20"):
        bands(islands="raise")
    assert_allclose(bands(islands="drop").moran, bands(data[:20]).moran)
    assert_array_equal(bands(islands="nearest").pairs - kept.pairs, [0, 1])


@pytest.mark.parametrize("null", ["gaussian", "signs", "permutation"])
def test_pvalues_do_not_depend_on_the_magnitude(null):
    data = lattice(np.random.default_rng(0).standard_normal((20, 20, 4)))

    def pvalues(data):
        settings = {"null": null, "permutations": 19, "rng": 0}
        gappy = data.where((data.x > 1) | (data.t > 0))
        return np.r_[
            data.mfaspca.moran(**settings).pvalue,
            gappy.mfaspca.moran(**settings).pvalue,
            data.mfaspca.correlogram(1, **settings).pvalue_trace,
            data.mfaspca.fit(basis=None, **settings).pvalue_omnibus,
        ]

    assert_allclose([pvalues(data * 1e-95), pvalues(data * 1e95)], [pvalues(data)] * 2)
