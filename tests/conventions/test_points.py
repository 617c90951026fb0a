"""The one parser of labels along t, in each of the three places where they appear."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import bare, fit, squares, through_file


def days(*dates):
    return (pd.to_datetime(list(dates)) - pd.Timestamp(0)).days.tolist()


LABELS = {
    "fiscal years": ([f"{y}/{(y + 1) % 100:02}" for y in range(2005, 2020)], range(15)),
    "FY": (["FY2001", "FY2002", "FY2004", "FY2005"], [1, 2, 4, 5]),
    "ISO weeks": (["2020-W52", "2020-W53", "2021-W01", "2021-W03"], [0, 1, 2, 4]),
    "short weeks": (["2021W51", "2021W52", "2022W01", "2022W02"], range(4)),
    "US dates": (["1/30/20", "1/31/20", "2/1/20", "2/3/20"], [0, 1, 2, 4]),
    "quarters": (
        ["2020Q3", "2020Q4", "2021Q1", "2021Q2"],
        days("2020-07", "2020-10", "2021-01", "2021-04"),
    ),
    "ages": (["<1", "1-4", "5-9", "10-14", "15+"], [0.5, 3, 7.5, 12.5, 17.5]),
    "single ages": (["<1", "1", "2", "3", "4+"], range(5)),
    "Eurostat's ages": (["Y_LT5", "Y5-9", "Y10-19", "Y_GE20"], [2.5, 7.5, 15, 25]),
    "footnotes": (["2017", "2018*", "2019 (p)", "2021 [1]"], [0, 1, 2, 4]),
    "seasons": (["DJF", "JJA", "MAM", "SON"], [0, 2, 1, 3]),
    "a winter": (["Dec", "Feb", "Jan", "Nov"], [1, 3, 2, 0]),
}


@pytest.mark.parametrize("place", ["coordinate", "column", "headers"])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_lie_where_they_say(kind, place, tmp_path):
    labels, positions = LABELS[kind]
    data = bare(variables="a", points=len(labels)).squeeze(drop=True)
    expected = data.assign_coords(t=np.array(positions, float)).mfaspca.attach(squares(), on="code")
    data = data.assign_coords(t=labels)
    if place == "coordinate":
        data = data.mfaspca.attach(squares(), on="code")
    else:
        (data.to_series() if place == "column" else data.to_pandas()).to_csv(tmp_path / "t.csv")
        data = xm.read_table(tmp_path / "t.csv", squares(), on="code")
    found = through_file(fit(data, basis=None), tmp_path)
    assert_allclose(found.pve, fit(expected, basis=None).pve)
    if kind == "footnotes" and place != "coordinate":  # so that 2018 and 2018* are one point
        assert found.t.values.tolist() == [2017, 2018, 2019, 2021]
    elif kind not in ("US dates", "quarters"):
        assert found.t.values.tolist() == [labels[at] for at in np.argsort(positions)]


def test_overlapping_groups_are_refused():
    data = bare(points=4).assign_coords(t=["0-4", "5-9", "0-9", "10+"])
    with pytest.raises(ValueError, match="0-4"):
        fit(data.mfaspca.attach(squares(), on="code"))


@pytest.mark.parametrize(
    ("long_years", "expected"),
    [
        ([], ["2013-12-30", "2014-12-29", "2016-01-04", "2017-01-02"]),  # ISO's, less its week 53
        ([2015], ["2013-12-30", "2014-12-29", "2016-01-04", "2017-01-02"]),  # ISO's
        ([2014], ["2013-12-30", "2015-01-05", "2016-01-04", "2017-01-02"]),  # the CDC's Mondays
        (range(2014, 2018), ["2014-01-01", "2015-01-01", "2016-01-01", "2017-01-01"]),
    ],
)
def test_weeks_do_not_drift_from_their_years(long_years, expected):
    rows = [
        (region, year, week, index + week % 7)
        for index, region in enumerate("abcd")
        for year in range(2014, 2018)
        for week in range(1, 54 if year in long_years else 53)
    ]
    table = pd.DataFrame(rows, columns=["region", "year", "week", "cases"])
    dates = xm.read_table(table).date.values
    firsts = table.week[table.region == "a"].to_numpy() == 1
    assert dates[firsts].astype("M8[D]").astype(str).tolist() == expected
