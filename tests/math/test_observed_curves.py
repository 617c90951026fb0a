import numpy as np
from numpy.testing import assert_allclose

from xr_mfaspca._math.observed_curves import LazyValues, ObservedCurves
from xr_mfaspca._math.passes.curves import Curves


def test_lazy_and_held_curves_are_read_with_the_same_gaps():
    values = np.random.default_rng(0).standard_normal((6, 5))
    values[2, 1] = values[:, 3] = np.nan
    support = np.arange(5) != 3
    variable = LazyValues(Curves.from_matrix(values[:, support]), support, has_gaps=True)
    lazy = ObservedCurves([variable], np.ones(5))
    assert_allclose(lazy.read(slice(1, 4))[0], values[:, 1:4])

    cube = np.stack(lazy.read(), axis=-1)
    held = ObservedCurves.from_values(cube, ~np.isnan(cube), lazy.widths, None)
    values[:, support] -= np.nanmean(values[:, support], axis=0)
    assert_allclose(held.read()[0], values)
    assert held.n_seen[:, 0].tolist() == [6, 5, 6, 0, 6]
