"""The findings of `explain` say which covariates matter, in which direction and how much."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.results.test_findings_moran import YEARS, X, grid, rows, said

pytestmark = pytest.mark.filterwarnings("ignore::xr_mfaspca.MfaspcaWarning")
INCOME, NOISE = (grid(seed=seed).isel(year=0, drop=True).drop_attrs() for seed in (1, 2))


def test_the_direction_and_size_of_an_effect():
    data = grid(-2 * INCOME.values)
    result = data.mfaspca.explain({"noise": NOISE, "income": INCOME}, rng=0)
    assert said(result).startswith(
        "There is a significant relation with income, and no evidence of a relation with noise."
    )
    assert "where it is 1 unit higher, heat is on average 2 K lower" in said(result)
    assert list(rows(result).index) == ["income", "noise"]
    row = result.mfaspca.summary().loc["income"]
    assert -2.15 < row.mean_effect_lower < -2 < row.mean_effect_upper < -1.85


def test_an_effect_that_changes_its_sign_is_not_read_from_its_mean():
    result = grid(INCOME.values, YEARS - 2004.5).mfaspca.explain({"income": INCOME}, rng=0)
    assert "significant relation with income" in said(result)
    assert "The mean effect is not clear" in said(result)
    late = result.sel(year=slice(2008, None)).mfaspca.summary().loc["income"]
    assert 3 < late.mean_effect_lower < 4 < late.mean_effect_upper < 5


def test_the_interval_of_the_mean_is_the_band_if_all_points_are_equal():
    data = grid(INCOME.values).isel(year=[0, 0, 0]).assign_coords(year=YEARS[:3])
    result = data.mfaspca.explain({"income": INCOME}, rng=0)
    assert_allclose(result.mean_effect_lower, result.effect_lower[..., 0])
    assert_allclose(result.mean_effect_upper, result.effect_upper[..., 0])


def test_shares_of_correlated_covariates_are_reconciled():
    covariates = {"income": INCOME, "wealth": INCOME + 0.3 * NOISE}
    text = said(grid(2 * INCOME.values).mfaspca.explain(covariates, permutations=0))
    assert text.startswith("No test was run")
    assert "cannot be split among them" in text


def test_a_category_is_compared_with_its_reference():
    kind = INCOME.copy(data=np.where(INCOME > 0, "town", "farm"))
    text = said(grid(3 * (INCOME.values > 0)).mfaspca.explain({"kind": kind}, rng=0))
    size = re.search(r"for town vs farm, heat is on average (\S+) K higher", text)[1]
    assert float(size) == pytest.approx(3, abs=0.2)


def test_a_pvalue_that_does_not_hold_is_flagged():
    covariates = {"east": INCOME.copy(data=X), "income": INCOME}
    result = grid(X + INCOME.values).mfaspca.explain(covariates, rng=0)
    table = result.mfaspca.summary()
    assert list(table.pvalue_caveat) == ["not valid: a smooth gradient", ""]
    assert table.pvalue["east"] == result.pvalue.sel(covariate="east")
    assert "no valid test of east" in said(result)
    assert np.isnan(rows(result).p["east"])
