import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import assert_same_fit, fit, panel, through_file

MONTHS = pd.date_range("2001-01-01", periods=12, freq="MS")
DAYS = np.array((MONTHS - MONTHS[0]).days)
YEARS = np.arange(2002, 2014)


def calendar(name):
    return xr.date_range("2001-01-01", periods=12, freq="MS", calendar=name, use_cftime=True)


CASES = {
    **{unit: (MONTHS.values.astype(f"M8[{unit}]"), DAYS) for unit in ("s", "ms", "us", "ns")},
    **{
        name: (calendar(name), DAYS)
        for name in ("standard", "noleap", "julian", "proleptic_gregorian")
    },
    "360_day": (calendar("360_day"), 30 * np.arange(12)),
    "all_leap": (calendar("all_leap"), DAYS + (DAYS > 31)),
    "time zone": (MONTHS.tz_localize("Asia/Tokyo"), DAYS),
    "date objects": (np.array([datetime.date(2001, month, 1) for month in range(1, 13)]), DAYS),
    "timedelta": (MONTHS - MONTHS[0], DAYS),
    "period": (MONTHS.to_period("M"), DAYS),
    "ISO dates": (list(MONTHS.strftime("%Y-%m-%d")), DAYS),
    "ISO months": (list(MONTHS.strftime("%Y-%m")), DAYS),
    "statistical months": (list(MONTHS.strftime("%YM%m")), DAYS),
    "interval": (pd.interval_range(0, 60, freq=5), 5 * np.arange(12)),
    "years as text": (list(map(str, YEARS)), YEARS),
    "numbers as text": (list(map(str, range(5, 17))), YEARS),
    "float32": (np.arange(12, dtype="f4") / 10, np.arange(12) / 10),
    "unsigned": (np.arange(12, dtype="u1")[::1] * 20, 20 * np.arange(12)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_t_becomes_one_numeric_axis(name, tmp_path):
    labels, numbers = CASES[name]
    data = panel().assign_coords(t=labels).isel(t=np.random.default_rng(0).permutation(12))
    result = fit(data)
    assert_same_fit(result, fit(panel().assign_coords(t=numbers)))
    assert (result.attrs["t_units"] == "days") == (numbers.max() in (330, 334, 335))
    reopened = through_file(result, tmp_path)
    assert_allclose(reopened.mfaspca.transform(data), result.scores, atol=1e-9)
    assert_allclose(reopened.mfaspca.reconstruct(), result.mfaspca.reconstruct())
    assert_same_fit(fit(through_file(data.mfaspca.encode(), tmp_path)), result)
    if name not in ("time zone", "date objects", "period", "interval"):
        assert_array_equal(result["t"], panel().assign_coords(t=labels)["t"])


def test_nanosecond_dates_may_span_centuries():
    dates = np.array([f"{year}-01-01" for year in range(1700, 2252, 46)], "M8[D]")
    assert_same_fit(
        fit(panel().assign_coords(t=dates.astype("M8[ns]"))),
        fit(panel().assign_coords(t=dates.astype(int))),
    )


def test_descending_t_is_sorted_in_results_and_kept_by_smooth():
    backwards = panel().isel(t=slice(None, None, -1))
    xr.testing.assert_allclose(fit(backwards), fit(panel()))
    xr.testing.assert_allclose(
        backwards.mfaspca.smooth(), panel().mfaspca.smooth().isel(t=slice(None, None, -1))
    )


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([0] * 12, "All 12 values of 't' are 0.*assign_coords"),
        ([2000, *range(2000, 2011)], "Duplicate values of 't': 2000.*drop_duplicates"),
        (list("abcdefghijkl"), "text with no one order.*assign_coords"),
        ([f"{day:02}/01/2020" for day in range(1, 13)], "day or the month first"),
        ([np.nan, *range(11)], "missing or infinite"),
        ([pd.NaT, *MONTHS[1:]], "missing or infinite"),
    ],
)
def test_unusable_t(labels, words):
    with pytest.raises(ValueError, match=words):
        fit(panel().assign_coords(t=labels))


def test_ordered_categories_warn(tmp_path):
    names = list("lkjihgfedcba")
    data = panel().assign_coords(t=pd.CategoricalIndex(names, names, ordered=True))
    with pytest.warns(xm.MfaspcaWarning, match="equally spaced"):
        result = through_file(fit(data), tmp_path)
    assert_same_fit(result, fit(panel()))
    assert_allclose(result.mfaspca.transform(data), result.scores, atol=1e-10)
