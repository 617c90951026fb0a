import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import assert_same_fit, bare, fit, matrix, panel


@pytest.fixture(scope="module")
def result():
    return fit(panel())


def test_layout(result):
    expected = {
        ("mode",): (
            "eigenvalue pve cpve variance moran pvalue_componentwise pvalue_sequential "
            "pvalue_componentwise_holm pvalue_sequential_holm pvalue_moran"
        ),
        ("region", "mode"): "scores lagged_scores",
        ("mode", "variable", "t"): "eigenfunctions",
        ("variable", "t"): "mean_function",
        ("coefficient", "mode"): "loadings",
        ("region", "coefficient"): "coefficients",
        ("variable",): "retained",
        ("sign",): "pvalue_omnibus",
    }
    for dims, names in expected.items():
        assert {result[name].dims for name in names.split()} == {dims}
    assert list(result["sign"].values) == ["positive", "negative"]
    assert list(result.mfaspca.summary().index) == list(result["mode"].values)
    assert not [name for name in fit(panel(), permutations=0) if name.startswith("pvalue")]


def test_select_keeps_the_fewest_modes_that_reach_the_shares(result):
    chosen = result.mfaspca.select(cpve=(0.9, 0.7))
    for sign, share in ((1, 0.9), (-1, 0.7)):
        reached = np.sort(chosen.cpve[sign * chosen["mode"] > 0])
        assert reached[-1] >= share
        assert (reached[:-1] < share).all()
    assert_same_fit(chosen.mfaspca.test(49, rng=0), chosen)
    xr.testing.assert_identical(result.mfaspca.select(1), result)
    assert (result.mfaspca.select((0.5, 0))["mode"] > 0).all()
    with pytest.raises(ValueError, match="larger n_modes"):
        chosen.mfaspca.select(1)
    with pytest.raises(ValueError, match="at most 1"):
        result.mfaspca.select((90, 70))


def test_reconstruct_from_some_modes(result):
    some = result.sel(mode=[1, -1])
    expected = some.mean_function + xr.dot(some.scores, some.eigenfunctions, dim="mode")
    assert_allclose(result.mfaspca.reconstruct([1, -1]), expected.transpose("region", ...))
    with pytest.raises(ValueError, match="no mode 99"):
        result.mfaspca.reconstruct(99)


def test_transform_matches_by_label_and_takes_any_regions(result):
    shuffled = bare().isel(variable=[1, 0], t=slice(None, None, -1)).T
    assert_allclose(result.mfaspca.transform(shuffled), result.scores, atol=1e-10)
    assert_allclose(
        result.mfaspca.transform(bare().to_dataset("variable")), result.scores, atol=1e-10
    )
    assert_allclose(result.mfaspca.transform(panel()[4]), result.scores[4], atol=1e-10)
    assert_allclose(
        result.mfaspca.transform(bare().drop_sel(t=2004)),
        result.mfaspca.transform(bare().where(bare()["t"] != 2004)),
    )
    with pytest.raises(ValueError, match="missing from the new data: 'b'"):
        result.mfaspca.transform(bare().sel(variable=["a"]))
    with pytest.raises(ValueError, match="not fitted.*2012"):
        result.mfaspca.transform(bare().assign_coords(t=np.arange(2001, 2013)))
    with pytest.raises(ValueError, match="Rename the dimensions"):
        result.mfaspca.transform(bare().rename(t="year"))


def test_a_reordered_result_still_tests_the_same(result):
    reordered = result.isel(
        region=np.random.default_rng(0).permutation(20), mode=slice(None, None, -1)
    )
    assert_same_fit(reordered.mfaspca.test(49, rng=0), reordered)
    assert reordered.mfaspca.to_geodataframe().geometry["r07"].bounds == (2, 1, 3, 2)


def test_a_cut_result_refuses_what_it_can_no_longer_do(result):
    cut = result.isel(region=slice(10))
    for broken in (cut, result.isel(region=[0] * 20)):
        with pytest.raises(ValueError, match="no longer matches its weights"):
            broken.mfaspca.test()
    assert_allclose(cut.mfaspca.reconstruct(), result.mfaspca.reconstruct()[:10])
    assert len(cut.mfaspca.to_geodataframe()) == 10
    for broken in (
        result.isel(t=slice(5)),
        result.isel(variable=[1, 0]),
        result.sortby("t", ascending=False),
    ):
        with pytest.raises(ValueError, match="no longer matches its basis"):
            broken.mfaspca.reconstruct()
    with pytest.raises(ValueError, match="Select with a list"):
        result.sel(mode=1).mfaspca.summary()


def test_data_and_results_are_not_mistaken_for_each_other(result):
    with pytest.raises(ValueError, match="is a result, not data"):
        result.mfaspca.fit()
    with pytest.raises(ValueError, match="not a result"):
        panel().to_dataset().mfaspca.summary()
    with pytest.raises(ValueError, match="needs the result of fit"):
        panel().mfaspca.moran(permutations=0).mfaspca.test()
    with pytest.raises(ValueError, match="no geometry"):
        fit(bare(), matrix(panel())).mfaspca.to_geodataframe()
