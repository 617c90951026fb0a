"""The modes' Moran's I and variance share come from observed values."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import xr_mfaspca as xm
from tests.helpers import gradient, lattice, matrix, trapezoid
from xr_mfaspca._math import modes


def signal_in_noise(side=16, points=40):
    rng = np.random.default_rng(0)
    pattern = gaussian_filter(rng.standard_normal((side, side, 1)), (1.5, 1.5, 0))
    values = pattern / pattern.std() * np.sin(np.linspace(0, 6, points))
    return lattice(values + 1.5 * rng.standard_normal(values.shape))


def thinned(data, share):
    return data.where(np.random.default_rng(1).random(data.shape) >= share)


def first_mode(data, **options):
    return data.mfaspca.fit(permutations=0, **options).sel(mode=1)


@pytest.mark.parametrize("weighted", [False, True])
def test_they_equal_sums_over_observed_pairs(weighted):
    data = thinned(signal_in_noise(points=12), 0.3)
    counts = np.linspace(1, 2 if weighted else 1, 256)
    given = xr.DataArray(counts.reshape(16, 16), {"y": data.y, "x": data.x})
    found = first_mode(data, basis=None, region_weights=given if weighted else None)

    z = data.values.reshape(256, -1) - found.mean_function.values.ravel()
    seen, z, widths = np.isfinite(z) * 1.0, np.nan_to_num(z), trapezoid(data.t)
    along = widths * found.eigenfunctions.values.ravel()
    links = matrix(data) * np.sqrt(np.outer(counts, counts))
    lagged, plain = (z.T @ w @ z / (seen.T @ w @ seen) for w in (links, np.diag(counts)))
    assert_allclose(found.moran, (along @ lagged @ along) / (along @ plain @ along))
    assert_allclose(found.variance_share, along @ plain @ along / (widths @ np.diag(plain)))


@pytest.mark.parametrize("most", [2**21, 2**13])  # the second samples the regions and the points
def test_half_the_values_give_those_of_all(most, monkeypatch):
    monkeypatch.setattr(modes, "_MAX_SAMPLED_VALUES", most)
    data = signal_in_noise(24, 100)
    whole, half = first_mode(data), first_mode(thinned(data, 0.5))
    for name in ("moran", "variance_share", "retained"):
        assert_allclose(half[name], whole[name], rtol=0.15, err_msg=name)
    assert_allclose(
        thinned(data, 0.5).mfaspca.compare([None], permutations=0).moran[0, 0], half.moran
    )


def test_gaps_that_fill_well_change_nothing():
    found = first_mode(thinned(gradient(), 0.05))
    assert_allclose(found.moran * found.variance, found.eigenvalue)


def test_an_eigenvalue_that_filling_shrinks_is_named():
    noise = np.random.default_rng(0).standard_normal((20, 20, 40))
    weather = lattice(gaussian_filter(noise, (1.5, 1.5, 0)))
    with pytest.warns(xm.MfaspcaWarning, match="too many to fill well.*variance_share"):
        found = first_mode(thinned(weather, 0.6))
    assert_allclose(found.moran, first_mode(weather).moran, rtol=0.1)


def test_patterns_that_shared_gaps_could_make_are_named():
    rng = np.random.default_rng(0)
    curves = gaussian_filter(rng.standard_normal((20, 20, 25)), (0, 0, 8), mode="wrap")
    cover = gaussian_filter(rng.random(curves.shape), (4, 4, 0))
    clouds = cover > np.median(cover, axis=2, keepdims=True)  # over half of every record
    fitted = lattice(np.where(clouds, np.nan, curves)).mfaspca.fit(permutations=0)
    with pytest.warns(xm.MfaspcaWarning, match="Gaps that neighbours share.*null='signs'"):
        assert fitted.mfaspca.factors(199, rng=0).n_significant.sum() > 0
    assert fitted.mfaspca.factors(199, null="signs", rng=0).n_significant.sum() == 0
    curves[:, :7] += curves.std()
    fitted = lattice(np.where(clouds, np.nan, curves)).mfaspca.fit(permutations=0)
    assert fitted.mfaspca.test(99, null="signs", rng=0).pvalue_omnibus[0] <= 0.05


def test_shares_sum_to_one_at_most_when_the_high_regions_start_late():
    rng = np.random.default_rng(0)
    level = 20 * np.exp(0.3 * (np.arange(36) // 6) + rng.normal(0, 0.3, 36))
    values = level[:, None] * np.exp(-rng.uniform(0.025, 0.05, (36, 1)) * np.arange(60))
    values += rng.normal(0, 0.2, values.shape)
    whole = first_mode(lattice(values.reshape(6, 6, 60))).variance_share
    values[np.argsort(level)[[-1, -3, -6]], :40] = np.nan
    data = lattice(values.reshape(6, 6, 60))
    result = data.mfaspca.fit(permutations=0)
    shares = result.variance_share
    assert shares.sum() <= 1 + 1e-12
    assert_allclose(shares[0], whole, atol=0.03)
    assert_allclose(first_mode(data, n_modes=1).variance_share, shares[0])
    assert_allclose(result.mfaspca.rotate(2).variance_share.sum(), shares[:2].sum())


def east_opens_late(pattern, seed=0):
    data = lattice(np.random.default_rng(seed).standard_normal((8, 8, 150)))
    data = data + data.t / 15 + pattern * (-1) ** data.x * np.sin(data.t)
    return data.where((data.x < 4) | (data.t >= 105))


def negative_pvalue(data):
    result = data.mfaspca.fit("queen", anomalies="mean", basis=None, permutations=0)
    return result.mfaspca.test(39, max_rank=1, rng=0).pvalue_omnibus[1]


def test_a_negative_rejection_that_short_records_could_make_is_named():
    with pytest.warns(xm.MfaspcaWarning, match="negative modes.*period that all regions cover"):
        assert negative_pvalue(east_opens_late(pattern=0)) <= 0.05


def test_on_a_shared_period_the_negative_test_has_its_level():
    runs = 60
    found = [negative_pvalue(east_opens_late(0, seed).dropna("t")) for seed in range(runs)]
    assert np.mean(np.array(found) <= 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / runs)


def test_a_real_negative_pattern_in_unequal_records_is_not_doubted():
    assert negative_pvalue(east_opens_late(pattern=2)) == 1 / 40


def test_the_shares_of_stpca_sum_to_one_where_its_harmonics_hold_everything():
    waves = np.cos(np.outer([0, 1, 2], np.arange(12) * np.pi / 6))
    data = lattice(np.random.default_rng(0).standard_normal((5, 5, 3)) @ waves)
    shares = data.mfaspca.stpca(permutations=0).variance_share
    assert_allclose(shares.sum(), 1)
    assert_allclose(data.mfaspca.stpca(n_modes=1, permutations=0).variance_share, shares[0])
