"""`adjust`: its residuals, how they carry the covariates, and the tests that allow for those."""

import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import xr_mfaspca as xm
from tests.analyses.test_explain import GROUP, LINKS, NUMBER, N, example, labelled, regress
from tests.helpers import field, fit, lattice, through_file
from xr_mfaspca._math.permutation.gaussian import Traces
from xr_mfaspca._math.permutation.kernels.quadratic_forms import QuadraticForms
from xr_mfaspca._math.permutation.nulls import Null, SignFlips
from xr_mfaspca._math.weighting import RegionWeighting, ResidualSpace

FIXED = {"x": NUMBER, "a group": GROUP}


@pytest.mark.parametrize(("gaps", "lazy"), [(0, False), (0.3, False), (0, True), (0.3, True)])
def test_residuals_are_those_of_weighted_least_squares_at_each_point(gaps, lazy):
    data, covariates, columns = example(gaps=gaps)
    data[4], w = np.nan, np.random.default_rng(1).uniform(0.5, 3, N)
    covariates["number"] = covariates["number"].drop("r04")
    expected = np.full(data.shape, np.nan)
    for at, y in enumerate(data.values.T):
        seen = ~np.isnan(y)
        expected[seen, at] = regress(y[seen], columns[seen, at], w[seen])[1]
    given = data.isel(region=np.roll(np.arange(N), 9), t=[2, 0, 1, 5, 4, 3]).T
    given = given.chunk(region=8, t=4) if lazy else given
    rest = given.mfaspca.adjust(covariates, region_weights=labelled(w))
    assert (rest.dims, rest.chunks is not None) == (given.dims, lazy)
    assert (rest.geometry == given.geometry).all()
    assert_allclose(rest.T.reindex_like(data), expected, atol=1e-10)


def test_anomalies_come_first_and_a_perfect_fit_leaves_zeros():
    data = example()[0]
    expected = (data - data.mean("t")).mfaspca.adjust(FIXED)
    assert_allclose(data.chunk(t=2).mfaspca.adjust(FIXED, anomalies="mean"), expected, atol=1e-10)
    assert not data.mfaspca.adjust({"start": data[:, 0]})[:, 0].any()


def test_adjusting_in_steps_is_adjusting_at_once():
    data = example(gaps=0.2)[0]
    first = data.mfaspca.adjust({"a group": GROUP})
    xr.testing.assert_allclose(first.mfaspca.adjust({"x": NUMBER}), data.mfaspca.adjust(FIXED))
    together = data.mfaspca.explain(FIXED).sel(term=["x"], covariate=["x"])
    after = first.mfaspca.explain({"x": NUMBER})
    for name in ("effect", "effect_upper", "pvalue"):
        assert_allclose(after[name], together[name])
    with pytest.raises(ValueError, match="'a group', already adjusted for"):
        first.mfaspca.adjust(GROUP)


def test_points_with_too_few_regions_are_nan_and_not_zero():
    data = example()[0]
    data[4:, 1] = np.nan
    with pytest.warns(xm.MfaspcaWarning, match="At 1 of its points.*too few regions"):
        assert data.mfaspca.adjust(FIXED)[:, 1].isnull().all()
    data[4:, 2:] = np.nan
    data[:4, 0] = 1.0
    with pytest.raises(ValueError, match="At most points"):
        data.mfaspca.adjust(FIXED)


def maker(terms, weights):
    x = np.column_stack([np.ones(len(terms)), terms])
    w = np.ones(len(x)) if weights is None else weights
    return np.eye(len(x)) - x @ np.linalg.solve(x.T * w @ x, x.T * w)


@pytest.mark.parametrize(
    ("kind", "weighted", "later"), list(itertools.product([Null, SignFlips], [0, 1], [0, 1]))
)
def test_draws_are_residuals_again_and_the_first_is_the_data(kind, weighted, later):
    rng = np.random.default_rng(0)
    terms, (first, second) = rng.normal(size=(N, 3)), rng.uniform(0.5, 2, (2, N))
    first, second = first if weighted else None, second if later else None
    space, links = ResidualSpace.from_terms(terms, first), LINKS * rng.random(LINKS.shape)
    whole = maker(terms[:, :0], second) @ maker(terms, first)
    rest = whole @ rng.normal(size=(N, 4))
    null = kind(RegionWeighting(second, "weighted", space))
    forms = QuadraticForms(rest, csr_array(links), null, symmetric=False)
    assert_allclose(forms.observed()[0], rest.T @ links @ rest, atol=1e-10)
    turn, draws = space.reflection(np.eye(N)), next(forms.draws(0, 0, 5, 5))
    table = turn @ maker(terms, None) @ rest
    for draw, form in zip(draws, forms.evaluator()(draws), strict=True):
        drawn = turn @ np.vstack([table, -table])[draw]
        assert_allclose(maker(terms, None) @ drawn, drawn, atol=1e-10)
        assert_allclose(drawn.T @ drawn, table.T @ table, atol=1e-10)
        assert_allclose(form, (whole @ drawn).T @ links @ whole @ drawn, atol=1e-10)
    assert len({draw.tobytes() for draw in draws}) == 5


def surface(side, points, gaps=0.0):
    """Return noise on a lattice, and the terms of a cubic surface."""
    rng = np.random.default_rng(5)
    data = lattice(rng.normal(size=(side, side, points)))
    powers = [(i, j) for i in range(4) for j in range(4) if 0 < i + j < 4]
    terms = {f"x{i}y{j}": (data.x + 1.0) ** i * (data.y + 1.0) ** j for i, j in powers}
    return data.where(rng.random(data.shape) >= gaps), terms


def test_the_gaussian_null_has_the_traces_of_the_projected_links():
    data, terms = surface(10, 2)
    links = data.mfaspca.weights().sparse
    columns = np.column_stack([term.values.ravel() for term in terms.values()])
    weighting = RegionWeighting(residual_space=ResidualSpace.from_terms(columns, None))
    projected = maker(columns, None) @ links @ maker(columns, None) * 99 / 90
    expected = [np.trace(projected), np.sum(projected**2)]
    assert_allclose(Traces.from_weights(csr_array(links), Null(weighting))[:2], expected)


def bare(rest):
    return rest.drop_vars([name for name in rest.coords if name.startswith("adjusted")])


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_residuals_of_noise_show_a_local_pattern_only_to_tests_that_ignore_the_design(gaps):
    data, terms = surface(7, 60, gaps)
    rest, draws = data.mfaspca.adjust(terms), {"permutations": 99, "rng": 0}

    def pvalues(curves):
        lagged = {"alternative": "less", **draws}
        return np.array([
            curves.mfaspca.fit(basis=None, **draws).pvalue_omnibus[1],
            curves.mfaspca.moran(**lagged).pvalue_trace,
            curves.mfaspca.moran(null="signs", **lagged).pvalue_trace,
            curves.mfaspca.correlogram(1, **lagged).pvalue_trace[0],
        ])  # fmt: skip

    assert (pvalues(bare(rest)) == 0.01).all()
    assert ((pvalues(rest) > 0.02) & (pvalues(rest) < 0.99)).all()
    local = [each.mfaspca.local_moran(alternative="less", **draws) for each in (rest, bare(rest))]
    assert 0.35 < local[0].pvalue.mean() < 0.65
    assert local[1].pvalue.mean() < 0.15
    assert_allclose(*(each.local_moran for each in local))


def test_the_design_survives_files_scaling_and_selections_along_t(tmp_path):
    rest = example()[0].mfaspca.adjust(FIXED, region_weights=labelled(np.arange(1.0, N + 1)))
    expected = fit(rest[:, 1:], basis=None)
    assert expected.attrs["adjusted_for"] == "'a group', 'x'"
    assert "adjusted for 'a group', 'x'" in repr(expected.mfaspca)
    saved = through_file(rest.astype("float32").mfaspca.encode(), tmp_path)
    retested = through_file(expected, tmp_path).mfaspca.test(permutations=49, rng=0)
    for found in (
        fit(saved.isel(t=slice(1, None)), basis=None),
        fit(3 * rest[::-1, 1:] + 7, basis=None),
        retested,
    ):
        assert_allclose(found.pvalue_moran, expected.pvalue_moran)
    assert (fit(bare(rest)[:, 1:], basis=None).pvalue_moran != expected.pvalue_moran).any()
    with pytest.raises(ValueError, match="lost some of the covariates"):
        expected.drop_vars("adjusted_for_x").mfaspca.test()


@pytest.mark.parametrize("change", [abs, lambda rest: rest[:10], lambda rest: example()[0] - rest])
def test_curves_that_are_no_longer_residuals_are_tested_as_they_are_with_a_warning(change):
    changed = change(example()[0].mfaspca.adjust(FIXED))
    with pytest.warns(xm.MfaspcaWarning, match="cannot allow for 'a group', 'x'.*no longer"):
        found = changed.mfaspca.moran(permutations=49, rng=0)
    assert_allclose(found.pvalue, bare(changed).mfaspca.moran(permutations=49, rng=0).pvalue)


def test_tests_say_that_they_cannot_allow_for_a_curve():
    data, covariates, _ = example()
    result = data.mfaspca.adjust(covariates).mfaspca.fit(permutations=0)
    for call in (result.mfaspca.test, result.mfaspca.factors):
        with pytest.warns(xm.MfaspcaWarning, match="cannot allow for 'curve'"):
            assert "cannot allow for 'curve'" in call(rng=0).attrs["notes"]


def test_a_grid_keeps_its_positions_when_adjusted_for_them():
    data = field().to_dataset()
    rest = data.mfaspca.adjust(["lat", "lon"], anomalies="mean")
    assert fit(rest).attrs["read_as"] == fit(data).attrs["read_as"]
    assert fit(fit(rest).mfaspca.reconstruct()).attrs["adjusted_for"] == "'lat', 'lon'"


def test_values_without_their_covariate_become_gaps_with_a_warning():
    data, covariates, _ = example()
    curve = covariates["curve"].where(covariates["curve"] < 1.5)
    for call in (data.mfaspca.explain, data.mfaspca.adjust):
        with pytest.warns(xm.MfaspcaWarning, match=f"{int(curve.isnull().sum())} value.*left out"):
            found = call({"curve": curve})
    assert (found.isnull() == curve.isnull()).all()


def test_a_kind_of_result_that_ignores_the_design_says_so(monkeypatch):
    monkeypatch.setattr("xr_mfaspca._results.kinds.moran.Moran.allows_for_covariates", False)
    with pytest.warns(xm.MfaspcaWarning, match="tests of moran cannot allow for 'a group', 'x'"):
        example()[0].mfaspca.adjust(FIXED).mfaspca.moran(permutations=19)
