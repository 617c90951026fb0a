"""Zones, correlograms and comparisons of weights."""

import json

import libpysal
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score

import xr_mfaspca as xm
from tests.helpers import ROOT, bare, fit, gradient, incomes, lattice, matrix, squares, through_file


@pytest.mark.parametrize("seed", range(5))
def test_four_planted_zones_are_found(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((20, 20))
    planted = 2 * (y >= 8) + (x >= 12)
    t = np.linspace(0, 1, 20)
    curves = np.sin(np.pi * np.outer([1, 2, 3, 4], t))
    data = lattice(curves[planted] + rng.standard_normal((20, 20, 20)))
    zones = data.mfaspca.fit(rng=0).mfaspca.zones()
    assert zones.sizes["zone"] == 4
    assert adjusted_rand_score(planted.ravel(), zones.label.values.ravel()) >= 0.9


def test_zones_are_connected_and_their_curves_are_means(tmp_path):
    data = incomes()
    result = through_file(data.mfaspca.fit(basis=None, permutations=0), tmp_path)
    zones, links = result.mfaspca.zones(6), matrix(data)
    assert_array_equal(zones.n_regions, sorted(np.bincount(zones.label)[1:], reverse=True))
    for zone in range(1, 7):
        members = zones.label.values == zone
        assert connected_components(links[members][:, members])[0] == 1
        assert_allclose(zones.curves.sel(zone=zone)[0], data[members].mean(axis=0))
    assert (zones.explained.diff("n_zones") >= 0).all()


@pytest.mark.filterwarnings("ignore:.*island")
def test_no_zone_spans_separate_parts():
    data = gradient().isel(region=[*range(16), *range(24, 40), 63])
    result = data.mfaspca.fit(permutations=0)
    assert_array_equal(result.mfaspca.zones(3).label, [1] * 16 + [2] * 16 + [3])
    with pytest.raises(ValueError, match="3 separate parts"):
        result.mfaspca.zones(2)


@pytest.mark.filterwarnings("ignore:The weights matrix", "ignore:Unequal variances")
def test_each_lag_is_moran_under_libpysals_weights():
    data = incomes()
    found = data.mfaspca.correlogram(4, permutations=99, rng=0)
    for lag in range(1, 5):
        weights = libpysal.weights.higher_order(data.mfaspca.weights().to_W(), lag)
        expected = data.mfaspca.moran(weights, permutations=99, rng=0)
        assert_allclose(found.moran.sel(lag=lag), expected.moran, atol=1e-12)
        assert found.pvalue_trace.sel(lag=lag) == expected.pvalue_trace
        assert found.pairs.sel(lag=lag) == weights.sparse.nnz / 2


def test_each_band_is_moran_under_libpysals_weights():
    data = gradient()
    xy = np.array([shape.centroid.coords[0] for shape in data.geometry.values]) + 1000
    data = data.drop_vars(["geometry", "geometry_crs"]).assign_coords(
        x=("region", xy[:, 0]), y=("region", xy[:, 1])
    )
    found = data.mfaspca.correlogram([0, 1.5, 3.1, 100, 200], permutations=0)
    near, far = (libpysal.weights.DistanceBand(xy, edge).sparse for edge in (1.5, 3.1))
    for index, links in enumerate((near, far - near)):
        assert_allclose(found.moran[index], data.mfaspca.moran(links, permutations=0).moran)
    assert found.pairs.sum() == 64 * 63 / 2
    assert found.moran[-1].isnull().all()


def test_a_correlogram_obeys_the_link_limit(monkeypatch):
    monkeypatch.setattr("xr_mfaspca._checks.MAX_LINKS", 400)
    with pytest.raises(ValueError, match="links"):
        gradient().mfaspca.correlogram(5, permutations=0)


@pytest.mark.parametrize("options", [{}, {"anomalies": "mean", "scale": True, "null": "signs"}])
def test_compare_equals_separate_fits(options):
    data = bare().mfaspca.attach(squares(crs=3857), on="code")
    weights = ["rook", xm.weights.KNN(k=5), "queen"]
    found = data.mfaspca.compare(weights, permutations=49, rng=0, **options)
    fits = [fit(data, each, n_modes=(3, 3), **options) for each in weights]
    for index, expected in enumerate(fits):
        row = found.isel(weights=index)
        for name in ("eigenvalue", "cpve", "moran", "pvalue_omnibus", "n_patterns"):
            assert_allclose(row[name], expected[name])
        agreement = abs(xr.corr(expected.scores, fits[0].scores, "region"))
        assert_allclose(row.agreement, agreement)


@pytest.mark.filterwarnings("ignore:Unequal variances")
def test_compare_gives_the_polish_table(poland):
    published = json.loads((ROOT / "examples" / "published.json").read_text())["mfaspca"]
    tables = {"distance": poland.distance, "boundary": poland.boundary}
    weights = {name: xm.weights.from_tables(name, **tables) for name in published}
    found = poland.indicators.mfaspca.compare(weights, basis="pace", center="published", rng=0)
    for name, figures in published.items():
        row = found.sel(weights=name)
        assert_allclose(100 * row.cpve.sel(mode=[2, -2]), figures["cpve2"], atol=0.02)
        error = 4 * np.sqrt(0.25 / 999)
        assert_allclose(row.pvalue_omnibus, figures["omnibus"], atol=error)
