"""Tests of relations in time. Their null keeps a series' spectrum, and draws new Fourier phases.

Such a draw is as autocorrelated as the series, but unrelated to any other (Ebisuzaki, 1997). Draw b
uses its own stretch of the seed's stream, so the work can be split in any way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Draws, Floats, quotient
from xr_mfaspca._math.permutation.engine import Statistic
from xr_mfaspca._math.permutation.nulls import Null, draw_uniforms
from xr_mfaspca._math.series import LaggedCorrelations, centre, spectrum

_ROWS_PER_PRODUCT = 192  # fewer leave a matrix product waiting for memory
_MAX_BATCH_VALUES = 2**23
MIN_YEARS_FOR_SPREAD = 8


class RandomPhases(Null):
    """Names this null in a result."""

    name = "phases"
    title = "random phases"


class Calendar(NamedTuple):
    """What ties a series to its dates. Unrelated series share this, so the draws must keep it."""

    steps_per_year: float = 0.0  # 0 without dates
    removed_terms: Floats | None = None  # orthonormal columns, on the steps: cycles and a trend


def _seasonal_spread(series: Floats, steps_per_year: float) -> Floats:
    """Return the standard deviation at each step, from two annual harmonics of the variance."""
    squares, size = np.sum(series**2, axis=0), series.shape[1]
    if steps_per_year < 4 or size < MIN_YEARS_FOR_SPREAD * steps_per_year:
        return np.ones(size)
    angles = np.outer(2 * np.pi * np.arange(size) / steps_per_year, [1, 2])
    terms, seen = np.c_[np.ones(size), np.cos(angles), np.sin(angles)], ~np.isnan(squares)
    variance = terms @ np.linalg.lstsq(terms[seen], squares[seen], rcond=1e-6)[0]
    return np.sqrt(np.maximum(variance / squares[seen].mean(), 0.1))


class _PhaseStatistic(Statistic):
    """A statistic of some centred series, which share their gaps and each draw's phases."""

    tolerance = 1e-10

    def __init__(self, series: Floats, calendar: Calendar) -> None:
        self._spread = _seasonal_spread(series, calendar.steps_per_year)
        self._coefficients, self._size = spectrum(centre(series / self._spread)), series.shape[1]
        self._removed = calendar.removed_terms

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        return draw_uniforms(seed, self._coefficients.shape[1], start, stop, self.batch)

    def surrogates(self, uniforms: Draws) -> Floats:
        """Return the drawn series, by draw, row and step."""
        turns = np.exp(2j * np.pi * uniforms)
        if self._size % 2 == 0:  # the highest frequency has only a sign
            turns[:, -1] = np.where(uniforms[:, -1] < 0.5, 1, -1)
        drawn = np.fft.irfft(self._coefficients * turns[:, None], self._size) * self._spread
        if self._removed is not None:
            drawn -= drawn @ self._removed @ self._removed.T
        return drawn


class IndexStatistic(_PhaseStatistic):
    """Each region's largest |r| with an index over the lags; then their weighted mean square."""

    def __init__(
        self, correlations: LaggedCorrelations, index: Floats, shares: Floats, calendar: Calendar
    ) -> None:
        observed = np.flatnonzero(~np.isnan(index))
        self._margins = observed[0], index.size - 1 - observed[-1]
        span = slice(observed[0], observed[-1] + 1)
        if calendar.removed_terms is not None:
            calendar = calendar._replace(removed_terms=calendar.removed_terms[span])
        super().__init__(centre(index[None, span]), calendar)
        self._correlations, self._shares = correlations, shares
        (self.n_regions, n_steps), n_lags = correlations.shape, 2 * correlations.max_lag + 1
        rows = min(_ROWS_PER_PRODUCT, _MAX_BATCH_VALUES // max(self.n_regions, n_steps))
        self.batch = max(1, rows // n_lags)
        self.flops = 2.0 * self.n_regions * n_steps * n_lags
        self.observed = self._of_series(index[None])[0]

    def _of_series(self, series: Floats) -> Floats:
        correlations = self._correlations(series)
        found = np.empty((len(series), self.n_regions + 1))
        largest = np.abs(correlations, out=correlations).max(axis=1, out=found[:, :-1])
        found[:, -1] = np.einsum("bi,bi,i->b", largest, largest, self._shares)
        return found

    def _of_draws(self, uniforms: Draws) -> Floats:
        return self._of_series(np.pad(self.surrogates(uniforms)[:, 0], ((0, 0), self._margins)))

    def evaluator(self) -> Callable[[Draws], Floats]:
        return self._of_draws


class CouplingStatistic(_PhaseStatistic):
    """The leading singular values of the cross-products of two sets of series.

    Both sets are centred, and have the same gaps. The second is drawn.
    """

    def __init__(self, first: Floats, second: Floats, count: int, calendar: Calendar) -> None:
        super().__init__(second, calendar)
        self._seen = ~np.isnan(second[0])
        self._first, self._count = first[:, self._seen] / np.sqrt(np.nansum(first**2)), count
        self.n_regions = len(second)
        self.batch = max(1, min(_ROWS_PER_PRODUCT, _MAX_BATCH_VALUES // 8 // second.size))
        self.flops = second.size * (2.0 * len(first) + 200)
        self.observed = self._of_series(second[None])[0]

    def _of_series(self, series: Floats) -> Floats:
        series = series[..., self._seen]
        series -= series.mean(axis=-1, keepdims=True)
        singular = np.linalg.svd(series @ self._first.T, compute_uv=False)[:, : self._count]
        return quotient(singular, np.linalg.norm(series, axis=(1, 2))[:, None])

    def evaluator(self) -> Callable[[Draws], Floats]:
        return lambda uniforms: self._of_series(self.surrogates(uniforms))
