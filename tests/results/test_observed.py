"""Each result of data with gaps says how much of them was observed."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xr_mfaspca as xm
from tests.helpers import field, fit, panel, said, through_file
from xr_mfaspca._cli.messages import format_result

SEEDED = {"permutations": 19, "rng": 0}
RESULTS = {
    "fit": fit,
    "fpca": lambda data: data.mfaspca.fpca(**SEEDED),
    "moran": lambda data: data.mfaspca.moran(**SEEDED),
    "local_moran": lambda data: data.mfaspca.local_moran(permutations=0),
    "correlogram": lambda data: data.mfaspca.correlogram(2, **SEEDED),
    "compare": lambda data: data.mfaspca.compare(["rook", "queen"], **SEEDED),
    "test": lambda data: fit(data).mfaspca.test(**SEEDED),
    "uncertainty": lambda data: fit(data).mfaspca.uncertainty(),
    "select": lambda data: fit(data).mfaspca.select(),
    "factors": lambda data: fit(data).mfaspca.factors(**SEEDED),
    "zones": lambda data: fit(data).mfaspca.zones(2),
    "rotate": lambda data: fit(data).mfaspca.rotate(2),
}


@pytest.fixture(scope="module")
def gappy():
    data = panel(5, 5).isel(region=np.random.default_rng(0).permutation(25))
    absent = np.random.default_rng(1).permutation(data.size).reshape(data.shape) < 60
    return data.where(~absent)  # 60 of 600 values


@pytest.mark.parametrize("kind", RESULTS)
def test_the_share_of_each_region_and_the_whole_share(kind, gappy, tmp_path):
    result = through_file(RESULTS[kind](gappy), tmp_path)
    expected = gappy.notnull().mean(["variable", "t"])
    assert_allclose(result.observed.sel(region=expected.region.values), expected)
    assert "90% were observed" in format_result(result, [], whole=False, ranks=False)


def test_the_findings_never_round_up_to_all(gappy):
    assert "90% were observed" in said(fit(gappy))
    data = panel(points=200)
    data[0, 0, 5] = np.nan
    assert "99.9% were observed" in said(fit(data))


def test_masked_cells_are_not_gaps():
    data = field()
    data[:, 2, 3] = np.nan
    assert "observed" not in fit(data)
    data[:3, 0, 1] = np.nan
    expected = np.ones((6, 8))
    expected[2, 3], expected[0, 1] = np.nan, 0.7
    assert_allclose(fit(data).observed, expected)


@pytest.mark.parametrize("method", ["fit", "smooth"])
def test_regions_that_are_mostly_filled_in_are_named(method):
    data = panel(variables="a", points=24)
    data[[3, 7], :, :22] = np.nan
    with pytest.warns(xm.MfaspcaWarning, match="2 region.* 2 observed .* 24.*r03.*r07"):
        getattr(data.mfaspca, method)()


def test_points_that_are_dry_everywhere_are_ordinary():
    data = abs(panel(variables="a"))
    data[..., [2, 5]] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", xm.MfaspcaWarning)
        result = fit(data)
    assert "observed" not in result
    assert_allclose(result.eigenfunctions.isel(t=[2, 5]), 0, atol=1e-12)
    with pytest.warns(xm.MfaspcaWarning, match="All regions are equal"):
        curve = data.mfaspca.moran(permutations=0).moran.squeeze()
    assert np.flatnonzero(np.isnan(curve)).tolist() == [2, 5]
