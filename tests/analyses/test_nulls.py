import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import fit, gradient, lattice, matrix, panel
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.permutation.nulls import WithinGroups


def noisy_east(rng):
    values = rng.standard_normal((10, 10, 8))
    values[:, 7:] *= 3
    return lattice(values)


def test_a_sign_draw_flips_scales_and_centres_again():
    data = panel()
    result = fit(data, permutations=0).mfaspca.test(20, null="signs", keep_null=True, rng=5)
    links, found = matrix(data), []
    for draw in np.vstack(list(nulls.draw_flips(5, 20, 0, 20, 7))):
        flipped = result.coefficients.values * np.where(draw < 20, 1, -1)[:, None]
        flipped = (flipped - flipped.mean(axis=0)) * np.sqrt(20 / 19)
        values = np.linalg.eigvalsh(flipped.T @ links @ flipped) / links.sum()
        found.append([values.clip(0).sum(), -values.clip(None, 0).sum()])
    assert_allclose(result.null_omnibus.transpose("permutation", "sign"), found)
    assert result.attrs["null"] == "signs"


@pytest.mark.parametrize("null", ["signs", "gaussian"])
def test_a_seed_settles_the_result_whatever_the_chunks_and_scheduler(null):
    data = lattice(np.random.default_rng(0).standard_normal((24, 24, 6)))

    def results(**options):
        settings = {"permutations": 99, "null": null, "rng": 4, **options}
        result = data.mfaspca.fit(**settings)
        return result, result.mfaspca.factors(**settings), data.mfaspca.moran(**settings)

    with dask.config.set(scheduler="synchronous"):
        expected = results(chunks=7)
    for found, same in zip(results(chunks=40), expected, strict=True):
        xr.testing.assert_allclose(found, same, rtol=1e-10)


def test_unequal_variances_are_warned_of_and_signs_allow_for_them():
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        data = noisy_east(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = data.mfaspca.fit(basis=None, permutations=399, rng=rng)
        rejects = float(result.pvalue_omnibus[0]) <= 0.05
        warns = any("null='signs'" in str(each.message) for each in caught)
        flipped = result.mfaspca.test(99, null="signs", rng=rng).pvalue_omnibus[0]
        found.append([rejects, rejects and not warns, flipped <= 0.05])
    permuted, unwarned, signs = np.mean(found, axis=0)
    assert permuted > 0.25
    assert max(unwarned, signs) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)


def test_permuting_within_groups_draws_every_order_of_a_group_alike():
    groups = np.array([1, 0, 1, 0, 1])
    draws = np.vstack(list(WithinGroups(groups=groups).draws(0, 5, 0, 2400, 100)))
    assert (groups[draws] == groups).all()
    assert (np.sort(draws) == np.arange(5)).all()
    counts = np.unique(draws, axis=0, return_counts=True)[1]
    assert_allclose(counts, [200] * 12, atol=4 * np.sqrt(200))


@pytest.mark.parametrize("null", ["permutation", "signs"])
def test_a_real_pattern_is_found_without_a_warning(null):
    assert gradient().mfaspca.fit(null=null, rng=0).pvalue_omnibus[0] == 0.001
    assert gradient().mfaspca.moran(null=null, rng=0).pvalue_trace == 0.002


@pytest.mark.parametrize("weights", ["rook", "queen"])
def test_the_gaussian_null_has_the_level_of_permutation(weights):
    data = lattice(np.random.default_rng(0).standard_normal((30, 30, 10)))
    result = data.mfaspca.fit(weights, basis=None, permutations=0)
    gaussian, permuted = (
        result.mfaspca.test(4000, null=null, keep_null=True, rng=0).null_omnibus
        for null in ("gaussian", "permutation")
    )
    level = (permuted > gaussian.quantile(0.95, "permutation")).mean("permutation")
    assert ((level > 0.035) & (level < 0.075)).all()

    gaussian, permuted = (
        data.mfaspca.moran(weights, null=null, permutations=3999, rng=0)
        for null in ("gaussian", "permutation")
    )
    assert_allclose(gaussian.envelope_upper, permuted.envelope_upper, rtol=0.06)
    assert_allclose(gaussian.envelope_lower, permuted.envelope_lower, rtol=0.06)
    assert_allclose(gaussian.pvalue, permuted.pvalue, atol=0.08)
    assert_array_equal(gaussian.moran, permuted.moran)


def test_the_gaussian_null_refuses_or_warns_outside_its_conditions():
    with pytest.raises(ValueError, match="at least 100 regions"):
        fit(panel(), null="gaussian")
    rng = np.random.default_rng(0)
    uneven = rng.standard_normal((30, 30, 30)) * rng.lognormal(0, 1, (30, 30, 1))
    with pytest.warns(xm.MfaspcaWarning, match="vary far more.*null='permutation'"):
        lattice(uneven).mfaspca.fit(basis=None, null="gaussian", rng=0)
    even = lattice(rng.standard_normal((30, 30, 30))).assign_coords(x=np.arange(1000, 1030))
    with pytest.warns(xm.MfaspcaWarning, match="too many neighbours"):
        even.mfaspca.fit(xm.weights.Radial(radius=3), basis=None, null="gaussian", rng=0)
    with pytest.raises(ValueError, match="'signs'"):
        fit(panel(), null="sign")


def test_a_long_run_names_the_gaussian_null_before_it_starts():
    result = lattice(np.random.default_rng(0).standard_normal((100, 100, 30))).mfaspca.fit(
        basis=None, permutations=0
    )
    with pytest.raises(xm.MfaspcaWarning, match="minutes.*null='gaussian'"):  # warnings are errors
        result.mfaspca.test(5_000_000)
