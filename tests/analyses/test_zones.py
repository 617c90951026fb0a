"""The number of zones where none stands out, and `min_size`."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter, label
from sklearn.metrics import adjusted_rand_score

import xr_mfaspca as xm
from tests.analyses.dense_modes import OPTIONS, dense
from tests.helpers import eofs_field, lattice, matrix, through_file, trapezoid

pytestmark = pytest.mark.filterwarnings(r"ignore:(?!.*very small).*island")
CURVES = np.sin(np.pi * np.outer([1, 2, 3, 4], np.linspace(0, 1, 12)))


@pytest.mark.parametrize("name", OPTIONS)
def test_means_and_explained_are_those_of_the_labels(name):
    case = dense(name)
    zones, scores = case.result.mfaspca.zones(3, modes=[1, 2], min_size=4), case.scores()[:, :2]
    members = zones.label.values.ravel() == np.arange(1, 4)[:, None]
    assert_array_equal(zones.n_regions, members.sum(axis=1))
    assert zones.n_regions.min() >= 4
    shares = members * case.in_mean / (members @ case.in_mean)[:, None]
    assert_allclose(zones.scores, shares @ scores, atol=1e-9)
    rows = (zones.curves - case.result.mean_function) / case.result.scale
    widths = np.sqrt(trapezoid(rows[rows.dims[-1]]))
    assert_allclose(rows * widths, np.tensordot(shares, case.rows, 1), atol=1e-9)
    within = sum(inside.sum() * scores[inside].var(axis=0).sum() for inside in members)
    assert_allclose(
        zones.explained.sel(n_zones=3), 1 - within / len(scores) / scores.var(axis=0).sum()
    )


def test_without_a_clear_split_the_zones_explain_half():
    zones = eofs_field().mfaspca.fit(permutations=0).mfaspca.zones()
    count = zones.attrs["n_zones"]
    assert zones.explained.sel(n_zones=count - 1) < 0.5 <= zones.explained.sel(n_zones=count)
    rough = gaussian_filter(np.random.default_rng(0).standard_normal((24, 24, 30)), (1, 1, 0))
    zones = lattice(rough).mfaspca.fit(permutations=0).mfaspca.zones()
    assert zones.attrs["n_zones"] == 20
    assert zones.explained.max() < 0.5


def test_specks_are_named_and_join_the_zones_around_them():
    rng, (y, x) = np.random.default_rng(0), np.indices((16, 16))
    planted = 2 * (y >= 7) + (x >= 9)
    values = CURVES[planted] + 0.1 * rng.standard_normal((16, 16, 12))
    values[[2, 3, 11, 13, 12, 4], [2, 12, 3, 12, 6, 6]] *= 7
    result = lattice(values).mfaspca.fit(permutations=0)
    with pytest.warns(xm.MfaspcaWarning, match="6 of the 10 zones.*min_size=2"):
        result.mfaspca.zones(modes=[1, 2, 3, 4])
    zones = result.mfaspca.zones(modes=[1, 2, 3, 4], min_size=2)
    assert adjusted_rand_score(planted.ravel(), zones.label.values.ravel()) == 1
    finer = result.mfaspca.zones(7, min_size=9)
    assert finer.sizes["zone"] == 7
    assert finer.n_regions.min() >= 9
    assert [label(finer.label == zone)[1] for zone in range(1, 8)] == [1] * 7


def archipelago():
    """Three stripes, and three islands: beside one stripe, and twice between two."""
    values = CURVES[np.indices((12, 12))[1] // 4]
    values += 0.01 * np.random.default_rng(0).standard_normal(values.shape)
    values[9:] = np.nan
    values[11, [0, 4, 8]] = CURVES[[2, 0, 2]]
    return lattice(values)


def test_an_island_joins_the_most_alike_of_the_nearest_zones(tmp_path):
    result = through_file(archipelago().mfaspca.fit(permutations=0), tmp_path)
    with pytest.raises(ValueError, match="min_size=2"):
        result.mfaspca.zones(3)
    labels = result.mfaspca.zones(3, min_size=2).label.values
    assert_array_equal(labels[11, [0, 4, 8]], labels[0, [0, 0, 8]])


def test_without_places_an_island_joins_the_most_alike_zone():
    grid = archipelago()
    values = grid.values.reshape(144, -1)
    data = xr.DataArray(values[~np.isnan(values[:, 0])], {"t": grid.t}, ("region", "t"))
    labels = data.mfaspca.fit(matrix(grid), permutations=0).mfaspca.zones(3, min_size=2).label
    assert_array_equal(labels[-3:], labels[[8, 0, 8]])


def test_impossible_sizes_are_refused():
    result = dense("default").result
    assert result.mfaspca.zones(min_size=30).sizes["zone"] == 1
    for settings, words in [
        ({"min_size": 31}, "smaller min_size"),
        ({"min_size": 12, "n_zones": 3}, "Ask for fewer"),
        ({"min_size": 0}, "min_size"),
    ]:
        with pytest.raises(ValueError, match=words):
            result.mfaspca.zones(**settings)


def test_the_default_modes_hold_95_percent_of_the_positive_eigenvalues():
    result = dense("splines, scaled").result
    positive = result.eigenvalue.values[result["mode"] > 0]
    count = np.argmax(positive.cumsum() >= 0.95 * positive.sum()) + 1
    assert_array_equal(result.mfaspca.zones(2)["mode"], np.arange(count) + 1)
