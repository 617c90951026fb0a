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


def excess_scores(observed: Floats, expected: Floats, dispersion: float) -> Floats:
    """Return Φ⁻¹(P(Y < y) + P(Y = y) / 2). It is 0 where no case is expected, and NaN in gaps."""
    scores = np.where(np.isnan(expected), np.nan, 0.0)
    possible = expected > 0
    count, mean = observed[possible], expected[possible]
    law: Any = stats.poisson(mean)
    if dispersion:
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    log_own = law.logpmf(count)
    below, above = law.cdf(count - 1), law.sf(count)
    is_high = above < below
    tail = np.minimum(below, above) + np.exp(log_own) / 2
    log_tail = np.log(np.maximum(tail, _SMALLEST_TAIL))
    if (far := tail < _SMALLEST_TAIL).any():
        # So far out, the probabilities of the next counts fall like a geometric series.
        ratio = np.exp(law.logpmf(count + np.where(is_high, 1, -1))[far] - log_own[far])
        log_tail[far] = log_own[far] + np.log(0.5 + ratio / (1 - ratio))
    scores[possible] = np.where(is_high, -1, 1) * ndtri_exp(log_tail)
    return scores
