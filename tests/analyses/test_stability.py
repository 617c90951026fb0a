"""Which modes hold, what the reports say of that, and the eigenvalues' intervals."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

from tests.analyses.dense_modes import OPTIONS, dense
from tests.helpers import (
    eofs_field,
    gradient,
    incomes,
    lattice,
    said,
    through_file,
    trapezoid,
    walks,
)
from xr_mfaspca._math.jackknife import block_labels
from xr_mfaspca._results.reader import ResultReader

STUDENT = scipy.stats.t.ppf(0.975, 5)


def error(refits):
    return np.sqrt(5 * np.var(refits, axis=0))


@pytest.fixture(scope="module")
def heights():
    data = eofs_field("hgt_djf.nc", "z")
    return data.mfaspca.fit(anomalies="mean", permutations=99, rng=0)


@pytest.mark.parametrize("name", OPTIONS)
def test_map_stability_is_the_jackknife_over_stretches_of_time(name):
    case, excess = dense(name), []
    own = case.scores()[:, :3]
    for block in np.array_split(np.arange(26), 6):
        rows = np.delete(case.rows, block, axis=2)
        scores = rows.reshape(len(rows), -1) @ case.modes(rows)[1]
        moments = np.cov(own.T, scores.T, aweights=case.in_variances)
        variances = moments.diagonal()
        excess.append(variances[:3] * variances[3:] / moments.diagonal(3) ** 2 - 1)
    expected = 1 / np.sqrt(1 + 5 * np.mean(excess, axis=0))
    assert_allclose(case.result.mfaspca.uncertainty().map_stability[:3], expected, rtol=1e-6)


@pytest.mark.parametrize("name", OPTIONS)
def test_stability_and_intervals_are_the_jackknife_over_blocks_of_the_map(name):
    case, reader = dense(name), ResultReader.of(dense(name).result)
    blocks = block_labels(reader.weights, None)[np.argsort(reader.indices)]
    values, vectors = case.modes(case.rows)
    refits = [case.modes(case.rows, blocks != block) for block in range(6)]
    found = case.result.mfaspca.uncertainty().sel(mode=[1, 2, 3])
    cosines = [abs(np.sum(vectors * other, axis=0)) for _, other in refits]
    assert_allclose(found.stability, np.min(cosines, axis=0), rtol=1e-6)
    logs = error(np.log([each for each, _ in refits]))
    assert_allclose(found.eigenvalue_lower, values * np.exp(-STUDENT * logs), rtol=1e-6)

    def variances(kept):
        rows = case.rows[kept].reshape(kept.sum(), -1)
        rows = rows - np.average(rows, axis=0, weights=case.in_mean[kept])
        links = case.links[kept][:, kept]
        shares = (links + links.T).sum(axis=1) if case.spatial else case.in_mean[kept]
        leading = np.linalg.svd(rows.T * np.sqrt(shares / shares.sum()))[1][:3] ** 2
        return np.array([values, leading, leading.cumsum() / [1, 2, 3]])

    spread = error(np.log([variances(blocks != block) for block in range(6)]))
    spread[0] = logs
    limits = variances(blocks >= 0) * np.exp(STUDENT * np.minimum(spread, 1))
    assert_allclose(found.eigenvalue_upper, limits.min(axis=0), rtol=1e-6)


def test_the_level_and_the_number_of_blocks():
    case, reader = dense("region weights"), ResultReader.of(dense("region weights").result)
    blocks = block_labels(reader.weights, 4)[np.argsort(reader.indices)]
    values, vectors = case.modes(case.rows)
    refits = [case.modes(case.rows, blocks != block) for block in range(4)]
    found = case.result.mfaspca.uncertainty(0.8, n_blocks=4).sel(mode=[1, 2, 3])
    factor = scipy.stats.t.ppf(0.9, 3) * np.sqrt(3)
    reach = factor * np.log([each for each, _ in refits]).std(axis=0)
    assert_allclose(found.eigenvalue_lower, values * np.exp(-reach), rtol=1e-6)
    aligned = np.array([each * np.sign(np.sum(each * vectors, axis=0)) for _, each in refits])
    reach = factor * aligned.std(axis=0).T.reshape(3, 2, -1) / np.sqrt(trapezoid(found.t))
    assert_allclose(found.eigenfunctions_upper - found.eigenfunctions, reach, atol=1e-7)
    assert_allclose(found.eigenfunctions - found.eigenfunctions_lower, reach, atol=1e-7)


def test_intervals_keep_their_sign_and_stay_within_reach_of_the_variance():
    found = incomes().mfaspca.fit(permutations=0).mfaspca.uncertainty()
    lower, value, upper = found.eigenvalue_lower, found.eigenvalue, found.eigenvalue_upper
    assert ((lower <= value) & (value <= upper) & (lower * upper >= 0)).all()
    assert upper.sel(mode=1) < 10 * value.sel(mode=1)  # 83 times on a log scale alone


def test_the_nao_has_a_stable_map_and_the_findings_say_so(heights, tmp_path):
    lines = repr(through_file(heights, tmp_path).mfaspca).splitlines()
    assert "hardly changes the map of modes 1 and 2." in said(heights)
    assert "(the eigenfunction) of mode 1." in said(heights)
    assert "or of time changes modes 3 to 10." in said(heights)
    assert "(20 of the 20 searched)" in said(heights)
    assert "stability" not in heights
    found = heights.mfaspca.uncertainty()
    *findings, calls = repr(found.mfaspca).splitlines()
    assert findings[:-8] == lines[:-9]  # the table has gained the intervals
    assert calls == lines[-1].replace(" uncertainty(),", "") != lines[-1]
    assert found.map_stability.sel(mode=2) > 0.95 > found.stability.sel(mode=2)
    assert "map_stability" not in found.mfaspca.test(399, rng=0).mfaspca.summary()
    figure = heights.mfaspca.plot.overview()
    titles = [ax.get_title("left") for ax in figure.axes if ") Mode" in ax.get_title("left")]
    assert [title.split(", ")[-1] for title in titles] == [
        "stable map and eigenfunction",
        "stable map",
        "unstable",  # but separated from the others
    ]


def test_a_costly_or_cut_result_names_the_call_instead(heights, monkeypatch):
    assert "uncertainty() tests" in said(heights.isel(latitude=slice(5)))
    assert "uncertainty() tests" not in said(heights)
    monkeypatch.setattr("xr_mfaspca._results.stability._MAX_REFIT_COST", 0)
    assert "uncertainty() tests" in said(heights)


def test_the_first_three_maps_of_us_rain_are_stable(data_folder):
    data = xr.load_dataset(data_folder / "us_rain.nc")
    found = data.mfaspca.fit(anomalies="seasonal", permutations=0).mfaspca.uncertainty()
    assert (found.map_stability[:3] > 0.95).all()
    assert (found.stability[:3] < 0.95).all()


@pytest.mark.parametrize(
    ("dim", "points", "attrs", "timed"),
    [
        ("t", np.arange(24), {}, True),
        ("t", np.arange(23), {}, False),
        ("issued", np.arange(24).astype("M8[D]").astype("M8[ns]"), {}, True),
        ("week", np.arange(24), {}, True),
        ("run", np.arange(24), {"axis": "T"}, True),
        ("age", np.arange(24), {"units": "years"}, False),
        ("depth", np.arange(24), {}, False),
        ("t", np.arange(24), {"units": "m"}, False),
        ("t", np.arange(24), {"long_name": "Age at death"}, False),
        ("t", [f"{age}-{age + 3}" for age in range(0, 96, 4)], {}, False),
    ],
)
def test_map_stability_is_only_for_enough_time(dim, points, attrs, timed):
    data = lattice(walks(4, 5, len(points))).rename(t=dim)
    data = data.assign_coords({dim: (dim, points, attrs)})
    result = data.mfaspca.fit(t=dim, basis=None, permutations=0).mfaspca.uncertainty()
    assert ("map_stability" in result) == timed


def test_a_domain_of_time_and_depth_is_cut_along_time():
    values = walks(4, 5, 3, 24)
    cube = xr.DataArray(values, {"y": range(4), "x": range(5), "z": [0, 1, 2], "time": range(24)})
    roots = xr.DataArray(np.sqrt([0.5, 1, 0.5]), dims="z")
    settings = {"basis": None, "permutations": 0, "region": ("y", "x")}
    found, expected = (
        result.mfaspca.uncertainty().map_stability[:3]
        for result in (
            cube.mfaspca.fit(t=("z", "time"), **settings),
            (cube * roots).rename(z="variable").mfaspca.fit(**settings),
        )
    )
    assert_allclose(found, expected)


def test_a_mode_that_lives_in_one_stretch_of_time_has_no_stable_map():
    data = gradient(points=24, noise=0).copy()
    y, x = np.divmod(np.arange(64), 8)
    data[:] = np.outer(x, np.arange(24) >= 4) + np.outer(y, np.arange(24) < 4) / 9
    found = data.mfaspca.fit(basis=None, permutations=0).mfaspca.uncertainty()
    assert_allclose(found.map_stability, [1, 0], atol=1e-6)
