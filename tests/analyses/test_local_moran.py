import dask
import esda
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mfaspca as xm
from tests.helpers import incomes, lattice, through_file


def hot_spot():
    values = np.random.default_rng(0).standard_normal((16, 16, 6))
    values[3:7, 3:7] += 3
    return lattice(values)


@pytest.mark.parametrize("sign", [1, -1])
def test_quadrants_of_levels_are_esdas(sign, tmp_path):
    data = incomes()
    level = sign * data.isel(t=-1, drop=True)
    result = (level + np.sin(data.t)).mfaspca.local_moran(permutations=0)
    theirs = esda.Moran_Local(level.values, data.mfaspca.weights(), permutations=0).q
    expected = np.array(["HH", "LH", "LL", "HL"])[theirs - 1]
    assert_array_equal(through_file(result, tmp_path).quadrant, expected)


def test_masked_cells_have_no_quadrant():
    data = hot_spot()
    data[0, 0] = np.nan
    quadrant = data.mfaspca.local_moran(permutations=0).quadrant
    assert (quadrant[0, 0], quadrant[4, 4]) == ("", "HH")


def test_auto_finds_what_many_fixed_permutations_find():
    found = hot_spot().mfaspca.local_moran(permutations="auto", rng=0)
    fixed = hot_spot().mfaspca.local_moran(permutations=50_000, rng=1)
    assert (fixed.pvalue_fdr <= 0.05).sum() >= 9
    assert (found.pvalue_fdr <= 0.05).where(fixed.pvalue_fdr <= 0.05).mean() >= 0.95
    assert found.draws.mean() < 5_000


def test_auto_does_not_depend_on_chunks_or_scheduler():
    found = hot_spot().mfaspca.local_moran(permutations="auto", rng=0)
    with dask.config.set(scheduler="synchronous"):
        again = hot_spot().mfaspca.local_moran(permutations="auto", rng=0, chunks=37)
    xr.testing.assert_identical(found, again)


def test_too_few_permutations_point_to_auto():
    with pytest.warns(xm.MfaspcaWarning, match="No region passes.*auto"):
        hot_spot().mfaspca.local_moran(permutations=99, rng=0)
