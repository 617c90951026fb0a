"""One map without `t` gives what a curve that repeats it gives."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import lattice, through_file

VALUES = np.random.default_rng(0).standard_normal((8, 8, 1)) + np.arange(8)[:, None] / 2
TWICE = lattice(np.repeat(VALUES, 2, axis=2))
MAP = TWICE.isel(t=0, drop=True)
NOISE = MAP.copy(data=np.random.default_rng(1).standard_normal((8, 8)))


@pytest.mark.filterwarnings("ignore:No region passes")
@pytest.mark.parametrize(
    ("call", "arguments", "names"),
    [
        ("moran", (), ["trace_mean", "pvalue_trace"]),
        ("local_moran", (), ["local_moran", "pvalue"]),
        ("hotspots", (), ["peak", "pvalue"]),
        ("correlogram", (3,), ["trace_mean", "pvalue_trace"]),
        ("explain", ({"noise": NOISE},), ["share", "pvalue"]),
    ],
)
def test_one_map_is_analysed_saved_and_drawn(call, arguments, names, tmp_path):
    found, repeated = (getattr(data.mfaspca, call)(*arguments, rng=0) for data in (MAP, TWICE))
    for name in names:
        assert_allclose(found[name], repeated[name])
    reopened = through_file(found, tmp_path).mfaspca
    assert repr(reopened).split("\n")[0].endswith(": 64 grid cells")
    assert "t = 0" not in repr(reopened)
    assert reopened.plot.overview().figure.axes


def test_a_map_keeps_its_date_in_any_container():
    dated = TWICE.assign_coords(t=[1990, 1991]).rename(t="year")
    for data in (
        dated[..., 1],
        dated[..., [1]],
        xr.Dataset({"a": dated, "b": -dated}).isel(year=1),
    ):
        found = data.mfaspca.moran(permutations=0)
        assert found.year.values.tolist() == [1991]
        assert_allclose(found.trace_mean, MAP.mfaspca.moran(permutations=0).trace_mean)


@pytest.mark.parametrize("data", [MAP, TWICE[..., :1]])
@pytest.mark.parametrize("call", ["fit", "smooth"])
def test_calls_that_need_curves_name_those_that_do_not(data, call):
    with pytest.raises(ValueError, match="For one map, use moran"):
        getattr(data.mfaspca, call)()


def test_one_map_has_no_anomalies():
    with pytest.raises(ValueError, match="Leave anomalies out"):
        MAP.mfaspca.hotspots(anomalies="mean")
