"""Draws in single precision are counted as those in double precision are."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.ndimage import gaussian_filter

from xr_mfaspca._math.modes import spatial_modes
from xr_mfaspca._math.permutation import engine, modes
from xr_mfaspca._math.permutation.nulls import Null, SignFlips
from xr_mfaspca._math.weighting import RegionWeighting, ResidualSpace

N, SIZE = 900, 8
RNG = np.random.default_rng(0)
PATH = sparse.diags_array([np.ones(29)] * 2, offsets=[1, -1])
ROOK = sparse.csr_array(sparse.kronsum(PATH, PATH)) / 3480
NOISE = RNG.standard_normal((N, SIZE))
COLUMNS = {
    "noise": NOISE,
    "steep": NOISE * 0.2 ** np.arange(SIZE),
    "smooth": gaussian_filter(NOISE.reshape(30, 30, -1), (2, 2, 0)).reshape(N, -1),
    "barely smooth": NOISE + 40 * ROOK @ NOISE,
    "tiny": NOISE * 1e-40,
    "huge": NOISE * 1e40,
    "rare counts": RNG.poisson(0.01, (N, SIZE)).astype(float),
}
SPACE = ResidualSpace.from_terms(RNG.standard_normal((N, 2)), None)
NULLS = {
    "permutations": Null(),
    "signs": SignFlips(),
    "weighted": Null(RegionWeighting(RNG.uniform(0.5, 1.5, N), "weighted")),
    "residuals": Null(RegionWeighting(None, "mean", residual_space=SPACE)),
}


@pytest.fixture(autouse=True)
def _screen_small_maps(monkeypatch):
    monkeypatch.setattr(modes, "_MIN_SCREENED_FLOPS", 0)


def statistics(columns, null):
    columns = columns - columns.mean(axis=0)
    loadings = spatial_modes(columns, ROOK, 0).loadings
    return [
        modes.ModeStatistic(columns, loadings, ROOK, 0, 3, null, counts_only=screened)
        for screened in (True, False)
    ]


def assert_same_counts(screened, exact):
    found, expected = (engine.run(each, engine.Plan(199, 3)) for each in (screened, exact))
    assert_array_equal(found.at_least, expected.at_least)
    assert_array_equal(found.at_most[: exact.n_modes], expected.at_most[: exact.n_modes])


@pytest.mark.parametrize(
    ("columns", "null"),
    [*((name, "permutations") for name in COLUMNS), *(("noise", n) for n in list(NULLS)[1:])],
)
def test_the_counts_are_those_of_double_precision(columns, null):
    screened, exact = statistics(COLUMNS[columns], NULLS[null])
    assert screened._screen is not None or columns == "rare counts"
    assert_same_counts(screened, exact)


@pytest.mark.parametrize("null", NULLS)
def test_a_draw_that_ties_in_every_statistic_counts_on_both_sides(null):
    screened, exact = statistics(COLUMNS["steep"], NULLS[null])
    screened.observed = exact.observed = exact.evaluator()(next(exact.draws(3, 7, 8)))[0]
    assert_same_counts(screened, exact)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_norm_spares_the_eigenvalues_of_strong_patterns(sign):
    board = sign ** np.indices((30, 30)).sum(axis=0).reshape(N, 1)
    screened, exact = statistics(COLUMNS["smooth"] * board, Null())
    assert not screened.evaluator()(next(screened.draws(3, 0, 5)))[:, SIZE:].any()
    assert_same_counts(screened, exact)
