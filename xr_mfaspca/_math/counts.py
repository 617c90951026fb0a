"""Counts against their expected values: a negative binomial law, and normal scores under it.

A count with the mean E has the variance E + dispersion × E². A dispersion of 0 is Poisson's law.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaln, ndtri_exp, xlogy

from xr_mfaspca._math.arrays import Floats

_EXPONENTS = np.arange(-8.0, 4)  # of ten; the smallest dispersion stands for Poisson's law
_FINE_STEP = 0.1
_DISCRETE_COUNTS = 30  # from here on, the steps between counts hardly lower a score's variance
_SMALLEST_TAIL = 1e-250  # a smaller probability is close to underflow


def log_likelihoods(observed: Floats, expected: Floats, dispersion: float) -> Floats:
    """Return the logarithm of each count's probability, for a dispersion above 0."""
    size, scaled = 1 / dispersion, dispersion * expected
    choices = -betaln(size, observed + 1) - np.log(observed + size)
    return choices + xlogy(observed, scaled) - (observed + size) * np.log1p(scaled)


def fit_dispersion(total_log_likelihoods: Callable[[Floats], Floats]) -> float:
    """Maximise the likelihood on a coarse and a fine grid, and then along a parabola."""
    best = _EXPONENTS[total_log_likelihoods(10**_EXPONENTS).argmax()]
    if best == _EXPONENTS[0]:
        return 0.0
    exponents = best + _FINE_STEP * np.arange(-10, 11)
    totals = total_log_likelihoods(10**exponents)
    at = 1 + int(totals[1:-1].argmax())
    before, top, after = totals[at - 1 : at + 2]
    bend = before - 2 * top + after
    shift = np.clip((before - after) / (2 * bend), -1, 1) if bend < 0 else 0
    return float(10 ** (exponents[at] + _FINE_STEP * shift))


def _law(mean: Floats, dispersion: float) -> Any:
    if dispersion:
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    return stats.poisson(mean)


def excess_scores(observed: Floats, expected: Floats, dispersion: float) -> Floats:
    """Return the mean of a standard normal between its quantiles at P(Y < y) and P(Y ≤ y).

    By chance, that has a mean of 0 for every expected count. The quantile halfway between is too
    high for small counts, and makes a pattern of thinly populated areas. The score is 0 where no
    case is expected, and NaN in gaps.
    """
    scores = np.where(np.isnan(expected), np.nan, 0.0)
    possible = expected > 0
    count, law = observed[possible], _law(expected[possible], dispersion)
    log_own = law.logpmf(count)
    below, above = law.cdf(count - 1), law.sf(count)
    is_high = above < below
    beyond = np.minimum(below, above)
    log_beyond = np.log(np.maximum(beyond, _SMALLEST_TAIL))
    if (far := beyond < _SMALLEST_TAIL).any():
        # So far out, the probabilities of the next counts fall like a geometric series.
        log_next = law.logpmf(count + np.where(is_high, 1, -1))[far]
        log_beyond[far] = log_next - np.log1p(-np.exp(log_next - log_own[far]))
    ends = ndtri_exp([log_beyond, np.minimum(np.logaddexp(log_beyond, log_own), 0)])
    outer, inner = np.exp(stats.norm.logpdf(ends) - log_own)
    # Round-off must not move the mean out of a very narrow interval.
    scores[possible] = np.where(is_high, -1, 1) * np.clip(outer - inner, *ends)
    return scores


def score_variances(expected: Floats, dispersion: float) -> Floats:
    """Return the variance that chance gives to each score. It falls from 1 as cases become rare."""
    grid = np.geomspace(1e-6, 1e6, 121)
    counts, means = np.meshgrid(np.arange(_DISCRETE_COUNTS, dtype=float), grid)
    squares = _law(means, dispersion).pmf(counts) * excess_scores(counts, means, dispersion) ** 2
    # The scores of all larger counts are as good as normal.
    rest = _law(grid, dispersion).sf(_DISCRETE_COUNTS - 1).clip(_SMALLEST_TAIL, 1 - 1e-12)
    start = stats.norm.isf(rest)
    variances = squares.sum(axis=1) + rest + start * stats.norm.pdf(start)
    return np.interp(np.log(np.maximum(expected, grid[0])), np.log(grid), variances)
