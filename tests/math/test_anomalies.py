"""The joint fit of each region's terms and the mean curve, against dense least squares."""

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.curves.least_squares import by_least_squares
from xr_mfaspca._math import anomalies
from xr_mfaspca._math.anomalies import Terms
from xr_mfaspca._math.passes.curves import Curves, Placement

T = np.arange(72.0)
WAVES = np.column_stack([np.ones(72), np.cos(T / 7), np.sin(T / 7)])
KINDS = {  # columns, groups, trend
    "mean": (WAVES[:, :1], 0 * T, None),
    "trend": (WAVES[:, :1], 0 * T, T),
    "months": (WAVES[:, :1], T % 12, None),
    "waves": (WAVES, 0 * T, T),
    "waves in groups": (WAVES, T % 3, T),
    "many groups": (WAVES[:, :2], T % 12, T),
}


def dense(kind):
    columns, groups, trend = KINDS[kind]
    parts = [columns * (groups == group)[:, None] for group in np.unique(groups)]
    return np.column_stack(parts + [trend] * (trend is not None))


def curves(count=14, gaps=True, seed=0):
    rng = np.random.default_rng(seed)
    values = 280 + rng.normal(0, 5, (count, 1)) + rng.normal(size=72).cumsum()
    values += rng.normal(size=values.shape)
    if gaps:
        values[2:][rng.random((count - 2, 72)) < 0.05] = np.nan
        values[-4:, :20] = np.nan
    return values


def lazily(values, chunks):
    """With the points shuffled, as unsorted labels leave them."""
    order = np.random.default_rng(0).permutation(values.shape[1])
    placement = Placement((0, 1), np.arange(len(values)), order, values.shape)
    return Curves(dask.array.from_array(values[:, order], chunks), placement)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("base", [T >= 0, T >= 10], ids=["all", "base"])
def test_the_joint_fit_is_least_squares(kind, base):
    values, terms = curves(), Terms.from_columns(*KINDS[kind])
    expected = by_least_squares(values, dense(kind), base)
    for given in (Curves.from_matrix(values), lazily(values, (5, 13))):
        removal = anomalies.fit(given, terms, base)
        found = removal.curves.load()
        kept = ~removal.undetermined
        assert kept[:2].all()
        assert base[0] <= kept.all()
        assert_allclose(found[kept], expected[kept], atol=1e-7)
    saved = anomalies.AnomalyModel.from_arrays(removal.model.to_arrays())
    assert_allclose(
        anomalies.apply(Curves.from_matrix(values[-3:]), saved).curves.load(), found[-3:], atol=1e-9
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("standardize", [False, True])
def test_complete_curves_are_fitted_one_by_one(kind, standardize):
    values, design, base = curves(gaps=False), dense(kind), T >= 6
    expected = values - (design @ np.linalg.lstsq(design[base], values[:, base].T)[0]).T
    expected /= expected[:, base].std(axis=1, keepdims=True) if standardize else 1
    removal = anomalies.fit(
        Curves.from_matrix(values), Terms.from_columns(*KINDS[kind]), base, standardize=standardize
    )
    assert_allclose(removal.curves.load(), expected, atol=1e-8)
    assert_allclose(removal.model.mean[base], expected.mean(axis=0)[base], atol=1e-8)


def test_a_released_result_fits_each_curve_alone():
    values, design = curves(), np.linalg.qr(dense("waves"))[0]
    model = anomalies.AnomalyModel.from_arrays({"anomalies": design})
    for found, curve in zip(
        anomalies.apply(Curves.from_matrix(values), model).curves.load(), values, strict=True
    ):
        seen = ~np.isnan(curve)
        assert_allclose(
            found, curve - design @ np.linalg.lstsq(design[seen], curve[seen])[0], atol=1e-9
        )


def test_short_records_of_any_size_are_standardized_like_long_ones():
    shared = T + 5 * np.sin(T)
    values = 7 + np.logspace(-3, 3, 20)[:, None] * shared
    values[::2, :36] = np.nan
    removal = anomalies.fit(
        Curves.from_matrix(values), Terms.from_columns(*KINDS["mean"]), standardize=True
    )
    expected = (shared - shared.mean()) / shared.std() + 0 * values
    assert_allclose(removal.curves.load(), expected, atol=1e-3)
    assert_allclose(
        anomalies.apply(Curves.from_matrix(values), removal.model).curves.load(),
        expected,
        atol=1e-3,
    )


def test_regions_with_points_of_their_own_are_linked_through_nearby_points():
    values = np.full((30, 1200), np.nan)
    for row in range(30):
        own = np.arange(row + 600 * (row % 2), 1200, 30)
        values[row, own] = row + own / 1200
    terms = Terms.from_columns(np.ones((1200, 1)), np.zeros(1200))
    found = anomalies.fit(Curves.from_matrix(values), terms).curves.load()
    offsets = np.nanmean(found - np.arange(1200) / 1200, axis=1)
    assert abs(offsets[::2].mean() - offsets[1::2].mean()) < 0.02  # fitted alone, it is 0.25


def test_records_that_never_overlap_keep_their_own_means():
    values = curves(gaps=False)
    values[:7, :36] = values[7:, 36:] = values[3] = np.nan
    found = anomalies.fit(
        Curves.from_matrix(values), Terms.from_columns(*KINDS["mean"])
    ).curves.load()
    rows = np.delete(np.arange(14), 3)
    assert_allclose(
        found[rows], values[rows] - np.nanmean(values[rows], 1, keepdims=True), atol=1e-9
    )
