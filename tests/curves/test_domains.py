"""A domain per variable, and domains of two dimensions."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import (
    assert_same_fit,
    fit,
    matrix,
    panel,
    squares,
    through_file,
    trapezoid,
    walks,
)

AGE, YEAR = np.array([0, 1, 5, 10, 20, 40, 60]), np.arange(2000, 2009)


@pytest.fixture
def mixed():
    arrays = {
        "GDP/cap": (("region", "year"), walks(20, 9)),
        "GDP_cap": (("age", "region"), walks(7, 20, seed=1)),
        "t": (("region", "age", "year"), walks(20, 7, 9, seed=2)),
    }
    return xr.Dataset(
        arrays, {"region": panel()["region"].values, "age": AGE, "year": YEAR}
    ).mfaspca.attach(squares(), on="code")


def test_unsmoothed_spectrum_is_the_plain_computation(mixed):
    roots = [trapezoid(YEAR), trapezoid(AGE), np.outer(trapezoid(AGE), trapezoid(YEAR)).ravel()]
    blocks = [
        array.transpose("region", ...).values.reshape(20, -1) * np.sqrt(root)
        for array, root in zip(mixed.values(), roots, strict=True)
    ]
    columns = np.hstack(
        [(block - block.mean(axis=0)) / np.sqrt(block.var(axis=0).sum()) for block in blocks]
    )
    values = np.linalg.eigvalsh(columns.T @ matrix(mixed) @ columns / 62)[::-1]
    result = fit(mixed, basis=None, scale=True)
    assert_allclose(result.eigenvalue, values[abs(values) > 1e-12])
    xr.testing.assert_allclose(result.mfaspca.reconstruct(), mixed)


@pytest.mark.filterwarnings("ignore:Smoothing keeps")
@pytest.mark.parametrize("basis", ["auto", "fpca", "bspline", "fourier"])
def test_each_variable_gets_its_own_functions(mixed, basis, tmp_path):
    result = through_file(fit(mixed, basis=basis, scale=True), tmp_path)
    functions = {
        array.attrs["variable"]: array
        for name, array in result.items()
        if name.startswith("eigenfunctions_")
    }
    assert [array.name for array in functions.values()] == [
        "eigenfunctions_GDP_cap",
        "eigenfunctions_GDP_cap_2",
        "eigenfunctions_t",
    ]
    assert list(functions) == list(mixed)
    assert_allclose(sum((array**2).integrate(array.dims[1:]) for array in functions.values()), 1)
    assert_allclose(result.mfaspca.transform(mixed), result.scores, atol=1e-10)
    xr.testing.assert_allclose(result.mfaspca.reconstruct(), mixed.mfaspca.smooth(basis))
    assert "patterns_t" in result.mfaspca.factors(9)


def test_moran_needs_a_shared_domain_and_says_so(mixed):
    with pytest.raises(ValueError, match="different dimensions.*'GDP_cap' on age"):
        mixed.mfaspca.moran()
    surface = mixed["t"].mfaspca.moran(t=("age", "year"), permutations=39)
    assert surface.pvalue_simultaneous.dims == ("age", "year")
    assert_allclose(surface.trace, surface.moran.integrate(["age", "year"]))


def test_a_two_dimensional_domain_in_a_dataarray(mixed):
    data = mixed["t"]
    with pytest.raises(ValueError, match="two names for a 2-D domain"):
        fit(data)
    result = fit(data, t=("age", "year"), basis=xm.basis.BSpline(n_basis=(4, 5)))
    assert result.sizes["coefficient"] == 20
    assert_same_fit(fit(data.T, t=("year", "age"), basis=xm.basis.BSpline(n_basis=(5, 4))), result)
    with pytest.raises(ValueError, match="PACE needs a one-dimensional"):
        fit(data, t=("age", "year"), basis="pace")


def test_a_tensor_basis_smooths_and_fills_gaps():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 14)
    truth = rng.standard_normal((30, 1, 1)) * np.outer(np.sin(3 * x), 1 + x[:10])
    noisy = xr.DataArray(
        truth + 0.2 * rng.standard_normal(truth.shape), dims=("region", "age", "year")
    )
    smoothed = noisy.where(rng.random(truth.shape) > 0.2).mfaspca.smooth(t=("age", "year"))
    assert float((smoothed - truth).std(skipna=False)) < 0.08


def test_a_dataset_equals_its_variables_stacked():
    dataset = panel().to_dataset("variable").assign(area=("region", np.ones(20)))
    assert_same_fit(fit(dataset), fit(panel()))
    xr.testing.assert_allclose(
        fit(dataset, basis=None).mfaspca.reconstruct().reset_coords("area", drop=True),
        dataset[["a", "b"]],
    )


def test_levels_and_members_are_not_taken_for_a_domain_unasked(mixed):
    layered = mixed[["t"]].rename(age="member")
    for data in (layered, layered.assign(other=-layered["t"])):
        with pytest.raises(ValueError, match="role of the dimension 'member'"):
            fit(data)
    assert fit(layered, variable="member").eigenfunctions.dims == ("mode", "member", "year")


def test_helper_variables_are_told_from_data_with_similar_names():
    dataset = panel(variables=["lower_bounds", "upper_bounds"]).to_dataset("variable")
    dataset["lat_bnds"] = (("region", "nv"), walks(20, 4))
    dataset["quality"] = dataset["lower_bounds"].assign_attrs(flag_meanings="good bad")
    assert list(fit(dataset)["variable"].values) == ["lower_bounds", "upper_bounds"]
    with pytest.raises(ValueError, match="already use the name 'geometry'"):
        dataset.drop_vars("geometry").rename(upper_bounds="geometry").mfaspca.attach(squares())


def test_a_variable_on_other_regions_is_not_dropped_in_silence():
    dataset = panel().to_dataset("variable").assign(c=(("county", "t"), walks(5, 12)))
    with pytest.warns(xm.MfaspcaWarning, match="Left out 'c', which lack"):
        fit(dataset)
