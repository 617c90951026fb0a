import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.decomposition._factor_analysis import _ortho_rotation

import xr_mfaspca as xm
from tests.analyses.dense_modes import OPTIONS, dense
from tests.analyses.test_mode_formulas import fitted
from tests.helpers import ROOT, bare, correlation, gradient, lattice, through_file
from xr_mfaspca._math.modes import varimax


def test_three_equal_local_patterns_are_found_as_scikit_learn_finds_them():
    rng, (y, x) = np.random.default_rng(0), np.indices((16, 16))
    centres = [(3, 3), (4, 12), (12, 7)]
    maps = np.array([np.exp(-((y - a) ** 2 + (x - b) ** 2) / 6) for a, b in centres])
    series = np.linalg.qr(rng.standard_normal((60, 3)))[0] * np.sqrt(60)
    values = np.einsum("kyx,tk->yxt", maps, series) + 0.1 * rng.standard_normal((16, 16, 60))
    result = lattice(values).mfaspca.fit(permutations=0)
    ours, before = (
        each.scores.values.reshape(256, -1)[:, :3] for each in (result.mfaspca.rotate(3), result)
    )
    for planted in maps:
        assert max(np.corrcoef(planted.ravel(), column)[0, 1] for column in ours.T) > 0.95
    assert min(max(correlation(planted, column) for column in before.T) for planted in maps) < 0.9
    theirs = _ortho_rotation(before, tol=1e-15, max_iter=1000).T
    assert_allclose(abs(ours), abs(theirs[:, np.argsort(-theirs.var(axis=0))]), atol=1e-5)


@pytest.mark.parametrize("name", OPTIONS)
def test_rotation_maximises_the_weighted_criterion_and_keeps_the_reconstruction(name):
    case = dense(name)
    result, rotated = case.result, case.result.mfaspca.rotate(3)
    scores, shares = case.scores(rotated), case.in_variances / case.in_variances.sum()
    variance = shares @ scores**2
    gradients = scores.T @ (shares[:, None] * (scores**3 - scores * variance))
    assert_allclose(gradients, gradients.T, atol=1e-7 * gradients.max())  # a stationary point

    def criterion(maps):
        return np.sum(shares @ maps**4 - (shares @ maps**2) ** 2)

    turns = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 3, 3)))[0]
    assert criterion(scores) >= max(criterion(scores @ turn) for turn in turns)
    assert_allclose(case.scores()[:, :3] @ rotated.rotation.values, scores, atol=1e-9)
    assert_allclose(rotated.variance, np.sort(variance)[::-1])
    assert_allclose(rotated.variance_share.sum(), result.variance_share[:3].sum())
    lagged = case.links @ scores
    assert_allclose(rotated.moran, np.sum(scores * lagged, axis=0) / case.links.sum() / variance)
    joint = [
        xr.dot(each.scores, each.eigenfunctions, dim="mode")
        for each in (rotated, result.sel(mode=[1, 2, 3]))
    ]
    assert_allclose(*joint, atol=1e-9)
    xr.testing.assert_allclose(rotated.mfaspca.reconstruct(), result.mfaspca.reconstruct([1, 2, 3]))


def test_few_regions_give_the_rotation_of_many_copies_of_them():
    scores = np.random.default_rng(0).standard_normal((20, 5)) ** 3
    few, many = (varimax(np.tile(scores, (k, 1)), np.full(20 * k, 0.05 / k)) for k in (1, 5))
    assert_allclose(few, many, atol=1e-7)


def test_a_symmetric_start_does_not_stall():
    y, x = np.indices((8, 8))
    west, east = (np.exp(-((y - 3.5) ** 2 + (x - at) ** 2) / 3) for at in (1, 6))
    t = np.linspace(0, 2 * np.pi, 13)
    data = lattice(west[..., None] * np.sin(t) + east[..., None] * np.cos(t))
    scores = data.mfaspca.fit(permutations=0).mfaspca.rotate(2).scores
    assert max(correlation(west, scores.sel(mode=mode)) for mode in (1, 2)) > 0.99


def test_a_reopened_rotation_works_like_a_fit(tmp_path):
    data = gradient()
    result = data.mfaspca.fit(rng=0, permutations=49).mfaspca.uncertainty()
    before, fresh = result.copy(deep=True), result.mfaspca.rotate(2)
    xr.testing.assert_identical(result, before)
    rotated = through_file(fresh, tmp_path)
    xr.testing.assert_identical(rotated, fresh)
    assert not [name for name in rotated if name.startswith(("eigenvalue", "pvalue", "stab", "n_"))]
    assert list(rotated.mfaspca.summary()) == ["variance_share", "variance", "moran"]
    assert "rotated (by varimax)" in repr(rotated.mfaspca)
    assert_allclose(rotated.mfaspca.transform(data), rotated.scores, atol=1e-9)
    assert_allclose(rotated.mfaspca.to_geodataframe().mode_2, rotated.scores.sel(mode=2))
    zones = rotated.mfaspca.zones(4)
    assert_allclose(zones.label, result.mfaspca.zones(4, modes=[1, 2]).label)
    assert "unrotated_mode" not in zones.coords
    plot = rotated.mfaspca.plot
    assert "rotated (by varimax)" in plot.overview().get_suptitle()
    assert_allclose(plot.scores(2).collections[0].get_array(), rotated.scores.sel(mode=2))
    assert_allclose([bar.get_height() for bar in plot.spectrum().patches], rotated.variance_share)
    assert_allclose(plot.eigenfunctions(2).lines[0].get_ydata(), rotated.eigenfunctions[1, 0])
    for ax in (
        plot.moran(),
        plot.moran_scatter(),
        plot.reconstruction(),
        plot.scores(kind="departure"),
    ):
        assert ax.has_data()
    with pytest.raises(ValueError, match=r"result of fit\(\), not that of rotate"):
        rotated.mfaspca.test()


def test_a_fit_without_links_or_of_format_1_can_be_rotated():
    assert "moran" not in bare().mfaspca.fpca().mfaspca.rotate(2)
    old = xr.load_dataset(ROOT / "tests" / "formats" / "1" / "fit.nc")
    assert 0 < old.mfaspca.rotate(2).variance_share.sum() <= 1
    new = dense("splines, scaled").result
    shares = [
        each.mfaspca.rotate(2).variance_share for each in (new, new.drop_vars("variance_share"))
    ]
    assert_allclose(*shares)


def test_a_dimension_may_be_called_rotation():
    result = gradient().rename(t="rotation").mfaspca.fit(t="rotation", permutations=0)
    rotated = result.mfaspca.rotate(2)
    assert rotated.rotation_.shape == (2, 2)
    assert_allclose(rotated.mfaspca.zones(2).rotation, result.rotation)


def test_too_few_modes_are_refused():
    result = gradient().mfaspca.fit(permutations=0, n_modes=(2, 1))
    with pytest.raises(ValueError, match="n_modes=2 at most"):
        result.mfaspca.rotate(3)
    with pytest.raises(ValueError, match="n_modes"):
        result.mfaspca.rotate(1)


def test_a_region_of_double_weight_counts_as_two_regions():
    scores, copies = np.random.default_rng(0).standard_normal((40, 3)) ** 3, np.arange(40) % 3 + 1
    repeated = scores.repeat(copies, axis=0)
    expected = varimax(repeated, np.full(len(repeated), 1 / len(repeated)))
    assert_allclose(varimax(scores, copies / copies.sum()), expected, atol=1e-7)


def test_classical_modes_on_a_grid_have_areas_in_morans_i_only():
    case, result = fitted("grid", "fpca")
    rotated = result.mfaspca.rotate(3)
    scores = rotated.scores.values.reshape(-1, 3)
    assert_allclose(rotated.variance, scores.var(axis=0))
    assert_allclose(rotated.moran, np.diag(scores.T @ case.w @ scores) / case.variances(scores))


def test_a_huge_count_is_refused_at_once():
    with pytest.raises(xm.MfaspcaError, match="Use n_modes=.* at most"):
        gradient().mfaspca.fit(permutations=0).mfaspca.rotate(10**15)
