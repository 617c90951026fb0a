"""What the smoothers and the gap model choose from the data, against their definitions."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import hadamard

import xr_mfaspca as xm
from tests.helpers import trapezoid
from xr_mfaspca._math import gaps
from xr_mfaspca._math.bases.shared import above_noise

T = np.linspace(0, 3, 40)
Q = trapezoid(T)
RNG = np.random.default_rng(0)
VALUES = RNG.standard_normal((30, 2)) @ [np.sin(2 * T), T] + RNG.standard_normal((30, 40))
VALUES -= VALUES.mean(axis=0)
DATA = xr.DataArray(VALUES, {"t": T}, ("region", "t"))


def test_the_penalty_minimises_generalised_cross_validation():
    spline = BSpline(np.pad(np.linspace(0, 3, 6), 3, mode="edge"), np.eye(8), 3)
    fine, weighted = np.linspace(0, 3, 2001), spline(T).T * Q
    roughness = np.trapezoid(spline(fine, 2)[:, :, None] * spline(fine, 2)[:, None], fine, axis=0)
    penalties = np.logspace(-5, 1, 601)[:, None, None]
    hats = spline(T) @ np.linalg.solve(weighted @ spline(T) + penalties * roughness, weighted)
    fits = VALUES @ hats.transpose(0, 2, 1)
    scores = ((VALUES - fits) ** 2 @ Q).sum(axis=1) / (T.size - np.einsum("kii->k", hats)) ** 2
    errors = abs(fits - DATA.mfaspca.smooth(xm.basis.BSpline(n_basis=8)).values).max(axis=(1, 2))
    at = errors.argmin()
    assert errors[at] < abs(fits[at] - fits[at + 1]).max()
    assert abs(at - scores.argmin()) <= 3  # the product tries every fifth of these


def test_the_fpca_basis_keeps_the_components_of_the_smoothed_curves():
    left, sizes, right = np.linalg.svd(DATA.mfaspca.smooth("bspline").values * np.sqrt(Q))
    expected = left[:, :3] * sizes[:3] @ right[:3] / np.sqrt(Q)
    assert_allclose(DATA.mfaspca.smooth(xm.basis.FPCA(n_components=3)), expected, atol=1e-9)


@pytest.mark.parametrize(("shape", "factor"), [((100, 100), 4 / 3**0.5), ((10**6, 10), 2**0.5)])
def test_shared_directions_pass_the_threshold_of_gavish_and_donoho(shape, factor):
    squares = (np.array([1.001, 0.999]) * factor * 3 * np.sqrt(max(shape))) ** 2
    assert_allclose(above_noise(squares, np.eye(2), 3**2, shape).squares, squares[:1])


def test_the_default_basis_drops_only_what_is_under_a_thousandth_of_the_variance():
    noise = np.random.default_rng(1).standard_normal((24, 22))
    scores = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt([0.05] * 20 + [0.002, 0.0005])
    functions = hadamard(32)[:22] / np.sqrt(trapezoid(np.arange(32)))  # alike in size at each point
    data = xr.DataArray(scores @ functions, dims=("region", "t"))
    assert data.mfaspca.fpca().sizes["coefficient"] == 21


def test_the_gap_model_finds_the_true_variances_and_fills_with_the_expectation():
    rng, variances, noise = np.random.default_rng(1), np.array([9, 4, 1, 0.25]), 0.25
    design = np.cos(np.outer(np.linspace(0, np.pi, 14), np.arange(4)))
    values = 5 + rng.normal(0, np.sqrt(variances), (2000, 4)) @ design.T
    values += rng.normal(0, np.sqrt(noise), values.shape)
    values[rng.random(values.shape) < 0.4] = np.nan
    model = gaps.estimate_from_values(values, design)
    assert_allclose(
        model.ridge, noise / variances, rtol=0.15
    )  # the variances are those of a sample
    covariance = design / model.ridge @ design.T + np.eye(14)
    for row, filled in zip(values[:5], model.fill(values[:5]), strict=True):
        seen = ~np.isnan(row)
        own = np.linalg.solve(covariance[seen][:, seen], (row - model.mean)[seen])
        assert_allclose(filled, model.mean + covariance[:, seen] @ own)
