import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from tests.helpers import eofs_field, gradient, lattice, matrix, panel, through_file
from xr_mfaspca._math.jackknife import block_labels


def half_width(refits):
    count = len(refits)
    return scipy.stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * np.var(refits, axis=0))


def test_blocks_are_connected_and_even():
    links = lattice(np.zeros((20, 30, 2))).mfaspca.weights("rook").sparse.tocsr()
    blocks = block_labels(links, None)
    assert np.bincount(blocks).tolist() == [100] * 6
    for block in range(6):
        assert connected_components(links[blocks == block][:, blocks == block])[0] == 1


def test_intervals_are_the_jackknife_of_real_refits():
    data = gradient(noise=1)
    blocks = block_labels(data.mfaspca.weights().sparse.tocsr(), None)
    parts = [data.isel(region=blocks != block) for block in range(6)]
    settings = {"basis": None, "permutations": 0}

    found = data.mfaspca.fit(**settings).mfaspca.uncertainty().sel(mode=1)
    refits = [part.mfaspca.fit(**settings).sel(mode=1) for part in parts]
    cosines = np.array([float(refit.loadings @ found.loadings) for refit in refits])
    functions = np.sign(cosines)[:, None] * [refit.eigenfunctions[0] for refit in refits]
    assert_allclose(found.stability, abs(cosines).min())
    assert_allclose((found.eigenfunctions_upper - found.eigenfunctions)[0], half_width(functions))
    logs = np.log([refit.eigenvalue for refit in refits])
    assert_allclose(np.log(found.eigenvalue / found.eigenvalue_lower), half_width(logs))

    moran = data.mfaspca.moran(interval=0.95, permutations=0)
    curves = [part.mfaspca.moran(permutations=0).moran for part in parts]
    assert_allclose(moran.moran - moran.moran_lower, half_width(curves))


def test_el_nino_is_stable_in_a_reopened_result(tmp_path):
    result = eofs_field().mfaspca.fit(permutations=0, n_modes=(8, 0))
    found = through_file(result, tmp_path).mfaspca.uncertainty()
    assert found.stability.sel(mode=1) > 0.9 > found.stability.sel(mode=8)
    xr.testing.assert_identical(through_file(found, tmp_path), found)


def test_equal_modes_are_unstable_without_any_geometry():
    y, x = np.indices((12, 12)).reshape(2, -1)
    t = np.linspace(0, 2 * np.pi, 20)
    values = np.outer(x, np.sin(t)) + np.outer(y, np.cos(t))
    links = matrix(lattice(np.zeros((12, 12, 2))), "rook")
    result = xr.DataArray(values, {"t": t}, ("region", "t")).mfaspca.fit(links, permutations=0)
    assert (result.mfaspca.uncertainty().stability < 0.9).all()


def test_small_maps_and_bad_levels_are_refused():
    small = panel(3, 4)
    with pytest.raises(ValueError, match="20 regions"):
        small.mfaspca.fit(permutations=0).mfaspca.uncertainty()
    with pytest.raises(ValueError, match="20 regions"):
        small.mfaspca.moran(interval=0.95)
    with pytest.raises(ValueError, match="level"):
        gradient().mfaspca.fit(permutations=0).mfaspca.uncertainty(95)
