import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import xr_mfaspca as xm
from tests.helpers import bare, matrix, panel, squares, trapezoid
from xr_mfaspca._math.moran import ObservedPairs
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation.moran import ResampledCurves
from xr_mfaspca._math.permutation.nulls import PERMUTATION

pytestmark = pytest.mark.filterwarnings("ignore:No region passes")


def lopsided(count):
    """Row-standardised weights that are neither symmetric nor binary."""
    weights = np.random.default_rng(1).random((count, count)) * (
        np.eye(count, k=1) + np.eye(count, k=-2) + np.eye(count, k=-1)
    )
    return weights / weights.sum(axis=1, keepdims=True)


def enumerated(data, weights):
    orders = np.array(list(itertools.permutations(range(len(weights)))))
    z = (data - data.mean("region")).values
    local = np.einsum("bivt,ij,bjvt->bit", z[orders], weights, z[orders], optimize=True)
    return orders, local / np.sum(z**2, axis=(0, 1))


@pytest.mark.parametrize("basis", [None, "fpca", "bspline"])
def test_curves_follow_the_formulas_and_local_values_add_up(basis):
    data = panel(points=40).assign_coords(t=np.arange(40) ** 1.5)
    weights = matrix(data)
    weights[0] = 0
    lag = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)
    z = data.mfaspca.smooth(basis).values
    z = z - z.mean(axis=0)
    expected = np.einsum("ivt,ij,jvt->it", z, lag, z) / np.sum(z**2, axis=(0, 1))
    with pytest.warns(xm.MfaspcaWarning, match="islands"):
        whole, local = (
            method(weights, basis=basis, permutations=9)
            for method in (data.mfaspca.moran, data.mfaspca.local_moran)
        )
    assert_allclose(whole.moran, expected.sum(axis=0), atol=1e-12)
    assert_allclose(whole.trace, np.trapezoid(whole.moran, data["t"]))
    assert_allclose(whole.trace_mean, whole.trace / 39**1.5)
    assert_allclose(local.local_curve, expected, atol=1e-12)
    assert_allclose(local.local_moran.sum(), whole.trace)
    assert_array_equal(local.pvalue.isnull(), np.arange(20) == 0)
    assert_allclose(local.pvalue_fdr[1:], stats.false_discovery_control(local.pvalue[1:]))


@pytest.mark.parametrize("count", [3, 4, 6])
def test_null_moments_are_exact(count):
    data, weights = bare(count), lopsided(count)
    values = data.transpose("region", "t", "variable").values
    centred = ObservedCurves.from_values(values, np.ones(values.shape, bool), np.ones(12), None)
    pairs = ObservedPairs(centred, sparse.csr_array(weights))
    mean, deviation = ResampledCurves(pairs, PERMUTATION).moments
    curves = enumerated(data, weights)[1].sum(axis=1)
    assert_allclose(curves.mean(axis=0), mean)
    assert_allclose(curves.std(axis=0), deviation)


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_pvalues_agree_with_full_enumeration(alternative, sign):
    data, weights = bare(6, points=5), lopsided(6)
    orders, local = enumerated(data, weights)
    settings = {"basis": None, "alternative": alternative, "permutations": 39_999, "rng": 0}
    whole, regional = (
        data.mfaspca.moran(weights, **settings),
        data.mfaspca.local_moran(weights, **settings),
    )
    curves, shares = sign * local.sum(axis=1), sign * local @ trapezoid(data["t"])
    assert_allclose(whole.pvalue, np.mean(curves >= curves[0] - 1e-12, axis=0), atol=0.01)
    assert_allclose(
        whole.pvalue_trace, np.mean(shares.sum(axis=1) >= shares[0].sum() - 1e-12), atol=0.01
    )
    z = stats.zscore(curves)
    assert_allclose(
        whole.pvalue_simultaneous,
        np.mean(z.max(axis=1)[:, None] >= z[0] - 1e-12, axis=0),
        atol=0.01,
    )
    held = [np.mean(shares[orders[:, i] == i, i] >= shares[0, i] - 1e-12) for i in range(6)]
    assert_allclose(regional.pvalue, held, atol=0.01)


def test_two_sided_is_twice_the_smaller_tail():
    runs = {
        name: panel().mfaspca.moran(alternative=name, permutations=99, rng=0)
        for name in ("greater", "less", "two-sided")
    }
    for name in ("pvalue", "pvalue_trace", "pvalue_bivariate", "pvalue_simultaneous"):
        assert_allclose(
            runs["two-sided"][name],
            np.minimum(1, 2 * np.minimum(runs["greater"][name], runs["less"][name])),
        )


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(("alpha", "count"), [(0.05, 199), (0.3, 99), (0.29, 99), (0.05, 9)])
def test_the_curve_leaves_the_band_exactly_where_it_is_significant(alternative, alpha, count):
    rho = -0.6 if alternative == "less" else 0.6
    signal = xm.simulate.multivariate(
        squares(6, 6), rho=rho, n_variables=1, n_points=60, length_scale=0.1, rng=0
    )
    result = signal.mfaspca.moran(
        basis=None, alternative=alternative, alpha=alpha, permutations=count, rng=0, chunks=13
    )
    outside = (result.moran > result.envelope_upper) | (result.moran < result.envelope_lower)
    assert_array_equal(outside, result.pvalue_simultaneous <= alpha)
    assert bool(outside.any()) == (count > 9)
    assert (result.pvalue_simultaneous >= result.pvalue).all()


@pytest.mark.filterwarnings("ignore:.*(holds .* of the variance|Unequal variances)")
def test_on_noise_the_band_holds_its_level_and_local_pvalues_are_uniform():
    weights, rng, left, local = matrix(panel(5, 6)), np.random.default_rng(0), [], []
    for _ in range(400):
        data = xr.DataArray(rng.lognormal(size=(30, 10)), dims=("region", "t"))
        settings = {"basis": None, "permutations": 199, "rng": rng}
        left.append(
            float(data.mfaspca.moran(weights, **settings).pvalue_simultaneous.min()) <= 0.05
        )
        local.append(
            data.mfaspca.local_moran(weights, alternative="greater", **settings).pvalue.values
        )
    assert np.mean(left) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 400))
    levels = np.array([0.01, 0.05, 0.25, 0.5, 0.9])
    assert_allclose(np.mean(np.ravel(local)[:, None] <= levels, axis=0), levels, atol=0.02)


def test_too_few_permutations_for_the_fdr_are_reported_with_a_number_that_works():
    rng = np.random.default_rng(0)
    data = xr.DataArray(rng.standard_normal((12, 12, 30)), dims=("y", "x", "t"))
    data[4:7, 5] += 3
    data[5, [4, 6]] += 3
    with pytest.warns(xm.MfaspcaWarning, match="too few permutations.*permutations=5761"):
        assert not (data.mfaspca.local_moran(permutations=99, rng=0).pvalue_fdr <= 0.05).any()
    assert data.mfaspca.local_moran(permutations=5761, rng=0).pvalue_fdr[5, 5] <= 0.05


def test_local_moran_handles_100_000_cells():
    data = xr.DataArray(
        np.random.default_rng(0).standard_normal((250, 400, 4)), dims=("y", "x", "t")
    )
    local = data.mfaspca.local_moran(permutations=19, rng=0)
    assert_allclose(local.local_moran.sum(), data.mfaspca.moran(permutations=0).trace)
    assert float((local.pvalue <= 0.1).mean()) == pytest.approx(0.1, abs=0.01)
