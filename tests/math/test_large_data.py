"""The short cuts that the default basis takes on large data, tried on small data."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from xr_mfaspca._math import parallel
from xr_mfaspca._math.bases import auto, shared
from xr_mfaspca._math.gaps import GapSystems


def field(points, *, noise=0.3, level=280.0):
    """Return five rough components on 15 by 16 cells."""
    rng = np.random.default_rng(0)
    maps = rng.standard_normal((5, 15, 16)).cumsum(axis=1).cumsum(axis=2) / 10
    values = np.tensordot(rng.standard_normal((points, 5)), maps, 1)
    values += level + noise * rng.standard_normal(values.shape)
    coords = {"t": np.arange(points), "lat": np.arange(15.0), "lon": np.arange(16.0)}
    return xr.DataArray(values, coords)


def fit(data, **options):
    return data.mfaspca.fit(permutations=0, **options)


def assert_same_fit(found, expected, tolerance):
    assert found.sizes == expected.sizes
    for name in ("eigenvalue", "retained", "coefficients"):
        size = float(abs(expected[name]).max())
        assert_allclose(found[name], expected[name], rtol=0, atol=tolerance * size)


@pytest.fixture
def dtypes(monkeypatch):
    """Sketch with 40 directions, and list the precision of each fit's second pass."""
    used, multiply = [], shared.multiply_both_sides
    monkeypatch.setattr(auto, "_width", lambda _: 40)
    monkeypatch.setattr(
        shared, "multiply_both_sides", lambda *given: used.append(given[-1]) or multiply(*given)
    )
    return used


@pytest.mark.parametrize("center", [True, "published"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_gram_matrix_gives_the_same_expansion(monkeypatch, center, noise):
    data = field(60, noise=noise, level=3)
    expected = fit(data, center=center)
    monkeypatch.setattr(shared, "_MIN_GRAM_VALUES", 0)
    assert_same_fit(fit(data, center=center), expected, 1e-7)


@pytest.mark.parametrize(
    ("data", "dtype"),
    [
        (field(150), np.float32),
        (field(150).chunk(t=37), np.float32),
        (field(150).where(np.random.default_rng(1).random((150, 15, 16)) > 0.02), np.float32),
        (field(150, noise=1e-3, level=0).chunk(t=37), float),
        (field(150).chunk(t=37) * 1e-30, float),
        (field(150).chunk(t=37) * 1e30, float),
    ],
    ids=["in memory", "lazy", "gaps", "little noise", "tiny", "huge"],
)
def test_single_precision_is_used_only_where_it_suffices(monkeypatch, dtypes, data, dtype):
    data = data.astype(np.float32)
    expected = fit(data)
    monkeypatch.setattr(shared, "_MIN_SINGLE_VALUES", 0)
    assert_same_fit(fit(data), expected, 1e-4)
    assert dtypes == [float, dtype]


def test_double_precision_input_keeps_its_digits(monkeypatch, dtypes):
    monkeypatch.setattr(shared, "_MIN_SINGLE_VALUES", 0)
    fit(field(150))
    assert dtypes == [float]


def test_systems_that_share_gram_matrices_keep_their_own_ridge():
    rng, grams = np.random.default_rng(0), {}
    design, products = rng.standard_normal((40, 4)), rng.standard_normal((6, 4))
    masks = [rng.random((6, 40)) < share for share in (0.3, 0.7)]
    for ridge in (np.ones(4), np.arange(2.0, 6)):
        for seen in masks:
            systems = [design[row].T @ design[row] + np.diag(ridge) for row in seen]
            expected = np.linalg.solve(systems, products[..., None])[..., 0]
            assert_allclose(GapSystems(design, ridge, grams).solve(seen, products), expected)
    assert len(grams) == 2


def test_a_long_expansion_names_a_quicker_basis(monkeypatch):
    monkeypatch.setattr(parallel, "_FLOPS_PER_SECOND", 4e6 / parallel.threads())
    data, seen = field(150), np.random.default_rng(1).random((150, 15, 16)) > 0.4
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The default basis will take")
        fit(data)
        fit(data.where(seen[:, :1, :1] | (data.lat > 7).values[:, None]))  # shared gaps are cheap
    with pytest.warns(xm.MfaspcaWarning, match=r"will take about.*BSpline"):
        fit(data.where(seen))
