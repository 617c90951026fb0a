"""Which long steps are holes, and which are only uneven sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import lattice, trapezoid, walks
from xr_mfaspca._math.domain import recurring_holes

DAYS = pd.date_range("2000-01-01", "2007-12-31")
HOURS = np.arange(24 * 20)


def days(chosen):
    return np.flatnonzero(chosen)


UNEVEN = {
    "hourly, then 3-hourly": np.r_[0:121, 123:385:3],
    "hourly, 3-hourly, 6-hourly": np.r_[0:91, 93:145:3, 150:241:6],
    "decades, then years": np.r_[1900:1990:10, 1990:2021],
    "years, decades, years": np.r_[1900:1920, 1920:1980:10, 1980:2000],
    "a profile": np.r_[0:100:5, 100:500:25, 500:2001:100],
    "single ages, then groups": np.r_[0:20, 20:90:5],
    "scenes in pairs": np.sort(np.r_[0:320:16, 1:320:16]),
    "pairs, and a few triples": np.sort(np.r_[0:320:16, 1:320:16, 2:320:80]),
    "daily in summer, else weekly": days(DAYS.month.isin([6, 7, 8]) | (DAYS.day_of_week == 0)),
    "summer months, and January": days((DAYS.day == 1) & DAYS.month.isin([1, *range(4, 11)])),
    "three outages early in a record": np.delete(np.arange(120), np.r_[10:14, 25:29, 40:44]),
    "three outages, spread out": np.delete(np.arange(120), np.r_[25:29, 58:62, 87:91]),
    "doubling": 2 ** np.arange(12),
}
WITH_HOLES = {  # each with the least step that is a hole
    "winter days": (days(DAYS.month.isin([12, 1, 2])), 100),
    "three winters": (days(DAYS.month.isin([12, 1, 2]))[60:330], 100),
    "winter months": (days(DAYS.month.isin([12, 1, 2]) & (DAYS.day == 1)), 100),
    "growing seasons": (days(DAYS.month.isin(range(4, 11)) & (DAYS.day == 15)), 100),
    "working days": (days(DAYS.day_of_week < 5), 3),
    "with holidays": (days((DAYS.day_of_week < 5) & ~DAYS.day_of_year.isin([1, 121, 359, 360])), 3),
    "closed each August": (days((DAYS.month != 8) & (DAYS.year < 2004)), 20),
    "four weeks of working days": (days(DAYS.day_of_week < 5)[:20], 3),
    "daylight hours": (HOURS[abs(HOURS % 24 - 12) < 6], 5),
    "a market with a lunch break": (HOURS[np.isin(HOURS % 24, [7, 8, 9, 10, 14, 15, 16])], 3),
    "springs and autumns": (days(DAYS.month.isin([4, 5, 9, 10])), 50),
    "three visits a week in summer": (
        days(DAYS.month.isin([6, 7, 8]) & DAYS.day_of_week.isin([0, 2, 4])),
        100,
    ),
    "whole years, then winters": (days(DAYS.month.isin([12, 1, 2]) | (DAYS.year < 2002)), 100),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_uneven_sampling_has_no_holes(name):
    assert recurring_holes(UNEVEN[name].astype(float)).size == 0


@pytest.mark.parametrize("name", WITH_HOLES)
def test_recurring_holes_are_found(name):
    points, least = WITH_HOLES[name]
    expected = np.flatnonzero(np.diff(points) >= least)
    assert_array_equal(recurring_holes(points.astype(float)), expected)


@pytest.mark.parametrize(
    "name", ["hourly, then 3-hourly", "scenes in pairs", "decades, then years"]
)
def test_uneven_sampling_is_weighted_by_widths(name):
    t = UNEVEN[name]
    data = lattice(walks(4, 5, t.size)).assign_coords(t=t)
    values = data.values.reshape(20, -1)
    centred = values - values.mean(axis=0)
    result = data.mfaspca.fit(basis=None, permutations=0)
    scores = result.scores.transpose("mode", ...).values.reshape(-1, 20)
    assert_allclose(scores.T @ scores, centred * trapezoid(t) @ centred.T, atol=1e-6)
