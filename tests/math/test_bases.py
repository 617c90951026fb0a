import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import xr_mfaspca as xm
from tests.helpers import fit, panel, trapezoid


def curves(values, t):
    return xr.DataArray(values, {"t": t}, ("region", "t"))


def test_penalised_spline_solves_its_definition():
    t, penalty = np.linspace(0, 3, 40), 0.02
    data = curves(np.random.default_rng(0).standard_normal((5, 40)), t)
    spline = BSpline(np.pad(np.linspace(0, 3, 6), 3, mode="edge"), np.eye(8), 3)
    fine = np.linspace(0, 3, 20001)
    roughness = np.trapezoid(spline(fine, 2)[:, :, None] * spline(fine, 2)[:, None], fine, axis=0)
    weighted = spline(t).T * trapezoid(t)
    hat = spline(t) @ np.linalg.solve(weighted @ spline(t) + penalty * roughness, weighted)
    mean = data.values.mean(axis=0)
    smoothed = data.mfaspca.smooth(xm.basis.BSpline(n_basis=8, penalty=penalty))
    assert_allclose(smoothed, mean + (data.values - mean) @ hat.T, atol=1e-6)


@pytest.mark.parametrize("basis", ["fpca", "pace", "bspline"])
def test_smoothing_removes_noise(basis):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 101)
    truth = rng.standard_normal((60, 2)) @ [np.sin(2 * np.pi * t), t]
    smoothed = curves(truth + 0.3 * rng.standard_normal(truth.shape), t).mfaspca.smooth(basis)
    assert float((smoothed - truth).std()) < 0.1


def test_default_basis_follows_a_seasonal_cycle_in_a_long_record():
    t = np.arange(720)
    truth = np.random.default_rng(0).standard_normal((12, 1)) * np.sin(2 * np.pi * t / 12 + 1)
    assert float(curves(truth, t).mfaspca.fpca().retained[0]) > 0.99


def test_default_basis_keeps_the_infant_peak(data_folder):
    rates = np.log(xr.load_dataset(data_folder / "europe_mortality.nc").death_rate)
    smoothed = rates.mfaspca.smooth()
    peak, kept = (item.sel(age=0) - item.sel(age=1) for item in (rates, smoothed))
    assert float((kept / peak).min()) > 0.8
    assert float((kept / peak).mean()) == pytest.approx(1, abs=0.02)


def test_fourier_holds_its_own_harmonics_exactly():
    t = np.array([0, 1, 2, 4, 5, 7, 8, 11, 13, 14.0])
    values = np.random.default_rng(0).standard_normal((6, 3)) @ [t**0, np.sin(t / 2), np.cos(t / 2)]
    smoothed = curves(values, t).mfaspca.smooth(xm.basis.Fourier(n_basis=3, period=4 * np.pi))
    assert_allclose(smoothed, values, atol=1e-12)
    with pytest.raises(ValueError, match="n_basis=1 at most, or another period"):
        curves(values, t).mfaspca.smooth(xm.basis.Fourier(n_basis=3, period=1))


def test_fpca_keeps_the_fewest_components_that_reach_pve():
    data = panel(variables=["a"])
    variances = data.mfaspca.fpca(basis="bspline", permutations=0).eigenvalue.values
    expected = np.argmax(np.cumsum(variances) / variances.sum() >= 0.9) + 1
    assert fit(data, basis=xm.basis.FPCA(pve=0.9)).sizes["coefficient"] == expected
    assert fit(data, basis=xm.basis.FPCA(n_components=4)).sizes["coefficient"] == 4


def test_a_basis_per_variable():
    result = fit(panel(), basis={"a": xm.basis.BSpline(n_basis=5), "b": None})
    assert list(result["coefficient_variable"]) == ["a"] * 5 + ["b"] * 12
    kept = result.mfaspca.reconstruct().var("region").integrate("t") / panel().var(
        "region"
    ).integrate("t")
    assert_allclose(result.retained, kept)
    with pytest.raises(ValueError, match="'aa', which is not a variable. Did you mean 'a'"):
        fit(panel(), basis={"aa": None})


@pytest.mark.parametrize("points", range(3, 8))
def test_defaults_adapt_to_short_curves(points):
    data = panel(points=points)
    for basis in ("fpca", "pace", "bspline", "fourier"):
        assert np.isfinite(fit(data, basis=basis).scores).all()
    assert data.mfaspca.stpca(permutations=0).sizes["coefficient"] == 2 * min(points, 5)
    for spec in (xm.basis.BSpline, xm.basis.Fourier, xm.basis.PACE, xm.basis.FPCA):
        with pytest.raises(ValueError, match=f"Variable 'a'.*n_basis={points} at most"):
            fit(data, basis=spec(n_basis=15))
    with pytest.raises(ValueError, match=f"Use {points} at most"):
        fit(data, basis=xm.basis.FPCA(n_components=9))


@pytest.mark.parametrize(
    ("spec", "arguments"),
    [
        (xm.basis.FPCA, {"pve": 99}),
        (xm.basis.BSpline, {"penalty": -1}),
        (xm.basis.Fourier, {"n_basis": 2.5}),
        (xm.basis.PACE, {"n_basis": 200}),
        (xm.weights.KNN, {"k": 0}),
        (xm.weights.Radial, {"radius": np.nan}),
        (xm.weights.Lattice, {"queen": "yes"}),
    ],
)
def test_specs_check_their_arguments(spec, arguments):
    with pytest.raises(xm.MfaspcaError, match=next(iter(arguments))):
        spec(**arguments)
