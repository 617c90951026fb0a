"""Series in time: their correlations at lags, the delays between them, and their spectra.

A series is a row on evenly spaced steps, with NaN in its gaps. Only observed values are used.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.stats import spearmanr

from xr_mfaspca._math.arrays import Bools, Floats, blocks, distinct_rows, quotient

MIN_OVERLAP = 8  # pairs of observed values behind a correlation
_FLAT = 1e-12  # a variance over the overlap, relative to the sum of squares
_ROUNDS = 5  # of aligning the curves
_FOLDS = 8
_WEAK_CORRELATION = 0.3
_MIN_REGIONS_IN_PLANE = 6


def centre(series: Floats) -> Floats:
    """Subtract from each row the mean of its observed values."""
    return series - observed_mean(series, axis=-1)[..., None]


def observed_mean(values: Floats, axis: int) -> Floats:
    """Return the mean of the observed values, or NaN where there are none."""
    count = np.sum(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def standardise(series: Floats) -> Floats:
    """Give each row a mean of 0 and a variance of 1. A constant row becomes NaN."""
    centred = centre(series)
    spread = np.sqrt(observed_mean(centred**2, axis=-1))
    varies = spread > 1e-12 * np.sqrt(observed_mean(series**2, axis=-1))
    return centred / np.where(varies, spread, np.nan)[..., None]


def at_lags(series: Floats, max_lag: int) -> Floats:
    """Return a series as it was `lag` steps earlier, for each lag from −max_lag to max_lag.

    The series must reach `max_lag` steps beyond each end of the field that it will meet.
    """
    return sliding_window_view(series, series.shape[-1] - 2 * max_lag, axis=-1)[..., ::-1, :]


class LaggedCorrelations:
    """Correlates every row of a field with one series at each lag, over the steps that both have.

    All sums that depend only on the field and on the series' gaps are taken once, so that many
    series with those gaps cost little more than one matrix product.
    """

    def __init__(self, field: Floats, series_seen: Bools, max_lag: int) -> None:
        """`field` should be roughly centred. `series_seen` is as long as a series of `at_lags`."""
        self.max_lag = max_lag
        self._lag_seen = seen = at_lags(series_seen.astype(float), max_lag).copy()
        gaps = np.isnan(field)
        self._field = np.where(gaps, 0, field) if gaps.any() else field
        # Rows with the same gaps share the sums of the series.
        first, pattern = distinct_rows(gaps)
        self._patterns = (~gaps[first]).astype(float)
        self._pattern = pattern if first.size > 1 else slice(None)
        self._pairs = seen @ self._patterns.T
        pairs = self._pairs[:, self._pattern]
        parts = [self._field[rows] for rows in blocks(len(field), 2**17 / field.shape[1])]
        sums, squares = np.concatenate([(seen @ x.T, seen @ (x * x).T) for x in parts], axis=2)
        self._means = quotient(sums, pairs)
        spread = squares - sums * self._means
        self.pairs = np.broadcast_to(pairs, sums.shape)  # lags by rows
        self.usable = (self.pairs >= MIN_OVERLAP) & (spread > _FLAT * squares)
        self._scale = quotient(1.0, np.sqrt(spread * self.usable))

    @property
    def shape(self) -> tuple[int, int]:
        return self._field.shape

    def _products(self, series: Floats) -> tuple[Floats, Floats]:
        """Return the centred cross-products, and the root of the series' centred squares."""
        shifted = at_lags(np.nan_to_num(series), self.max_lag) * self._lag_seen
        flat = shifted.reshape(-1, shifted.shape[-1])

        def times(rows: Floats, matrix: Floats) -> Floats:
            return (rows @ matrix.T).reshape(*shifted.shape[:-1], -1)

        sums, squares = times(flat, self._patterns), times(flat**2, self._patterns)
        means = quotient(sums, self._pairs)
        spread = squares - sums * means
        spread = np.sqrt(np.where(spread > _FLAT * squares, spread, 0))
        if len(self._patterns) == 1:  # then centring the series is enough, and far cheaper
            shifted -= means * self._lag_seen
            return times(shifted.reshape(flat.shape), self._field), spread
        products = times(flat, self._field)
        products -= sums[..., self._pattern] * self._means
        return products, spread[..., self._pattern]

    def __call__(self, series: Floats) -> Floats:
        """Return correlations by series, lag and row. They are 0 where none can be computed."""
        products, spread = self._products(series)
        products *= self._scale
        products *= quotient(1.0, spread)
        return products

    def fit(self, series: Floats) -> tuple[Floats, Floats]:
        """Return the correlations and slopes on one series, by lag and row, with NaN for none."""
        products, spread = self._products(series)
        spread = np.where(self.usable & (spread > 0), spread, np.nan)
        return np.clip(products * self._scale / spread, -1, 1), products / spread**2


def share_in_bend(series: Floats) -> float:
    """Return the share of centred rows' variance in a parabola, beyond a straight line."""
    seen = ~np.isnan(series).all(axis=0)
    if not (total := np.nansum(series**2)):
        return 0.0
    powers = np.vander(np.linspace(-1, 1, seen.size)[seen], 3, increasing=True)
    bend, rows = np.linalg.qr(powers)[0][:, -1], np.nan_to_num(series[:, seen])
    return float(np.sum((rows @ bend) ** 2) / total)


# Spectra


def _power(series: Floats) -> Floats:
    """Return the sum of the rows' periodograms, with zeros in the gaps."""
    return np.sum(np.abs(np.fft.rfft(np.nan_to_num(series))) ** 2, axis=0)


def spectrum(series: Floats) -> NDArray[np.complex128]:
    """Return the Fourier coefficients of centred rows that have the same gaps.

    Zeros in the gaps would make a series seem less autocorrelated than it is. So each
    autocovariance is divided by its own number of observed pairs. The power that this implies may
    be negative, and is replaced by the nearest that is not and has the same total.
    """
    coefficients, seen = np.fft.rfft(np.nan_to_num(series)), ~np.isnan(series[:1])
    if seen.all():
        return coefficients
    raw, size = _power(series), seen.size
    pairs = np.fft.irfft(_power(seen.astype(float)), size).round()
    power = np.fft.rfft(quotient(np.fft.irfft(raw, size), pairs)).real
    descending = np.sort(power)[::-1]
    excess = np.max((np.cumsum(descending) - power.sum()) / np.arange(1, power.size + 1))
    return coefficients * np.sqrt(quotient((power - excess).clip(0), raw))


def effective_phases(series: Floats) -> float:
    """Return how many frequencies, of equal power, would be as concentrated as these rows'."""
    power = np.sum(np.abs(spectrum(series)[:, 1:]) ** 2, axis=0)
    return float(power.sum() ** 2 / (power @ power))


def dominant_period(curves: Floats) -> float:
    """Return the period, in steps, of the strongest cycle in standardised curves; or else NaN.

    It is the lag of the highest autocorrelation after the first negative one, or of an earlier
    peak that is nearly as high. It must fit twice into the record. A cycle that noise hides in
    the single curves is sought in their mean.
    """
    size = curves.shape[1]
    for rows in (curves, observed_mean(curves, axis=0)[None]):
        covariance = np.fft.irfft(_power(np.pad(rows, ((0, 0), (0, size)))))[: size // 2 + 1]
        correlation = quotient(covariance, covariance[:1])
        least = max(0.2, 3 / np.sqrt(rows.size), 0.4 * correlation[1])
        correlation[~np.logical_or.accumulate(correlation < 0)] = 0
        high = np.flatnonzero(correlation >= max(least, 0.8 * correlation.max()))
        if high.size:
            around = correlation[high[0] : high[0] * 3 // 2]
            if (period := high[0] + around.argmax()) < size // 2:
                return float(period)
    return np.nan


# Delays


class Delays(NamedTuple):
    lag: Floats  # per curve, in steps; NaN if it is at the edge of the window or is weak
    correlation: Floats  # at the best whole step
    at_edge: Bools  # the curves that match well, but best at the edge of the window
    reference: Floats


def delays_behind(curves: Floats, reference: Floats, max_lag: int) -> Delays:
    """Find each curve's shift of greatest correlation, and refine it with a parabola.

    `reference` reaches `max_lag` steps beyond each end of the curves.
    """
    correlations = LaggedCorrelations(curves, ~np.isnan(reference), max_lag)
    found, rows = correlations.fit(reference)[0], np.arange(len(curves))
    best = np.nan_to_num(found, nan=-2).argmax(axis=0)
    padded = np.pad(found, ((1, 1), (0, 0)), constant_values=np.nan)
    before, peak, after = (padded[best + step, rows] for step in range(3))
    lag = best - max_lag + quotient((after - before) / 2, 2 * peak - before - after)
    chance = 3 / np.sqrt(np.maximum(correlations.pairs[best, rows], 1))
    strong, inside = peak >= np.clip(chance, _WEAK_CORRELATION, 0.8), ~np.isnan(before + after)
    return Delays(
        np.where(strong & inside, lag, np.nan), peak, strong & ~inside, reference[max_lag:-max_lag]
    )


def _shift_back(curves: Floats, lag: Floats) -> Floats:
    """Move each curve earlier by its lag, in whole steps."""
    source = np.arange(curves.shape[1]) + np.nan_to_num(lag).round().astype(np.intp)[:, None]
    shifted = np.take_along_axis(curves, source.clip(0, curves.shape[1] - 1), axis=1)
    shifted[(source < 0) | (source >= curves.shape[1])] = np.nan
    return shifted


def delays_behind_common_curve(curves: Floats, max_lag: int) -> Delays:
    """Align standardised curves with their own mean, several times over. The median lag is 0.

    A curve's noise would match itself in the mean, and hold its lag in place. So the curves are
    dealt into folds, and each fold meets the mean of the others.
    """
    folds = [slice(start, None, _FOLDS) for start in range(min(_FOLDS, len(curves)))]
    lag, correlation = np.zeros((2, len(curves)))
    at_edge = np.zeros(len(curves), bool)
    for _ in range(_ROUNDS):
        aligned = _shift_back(curves, lag)
        sums = np.array([np.nansum(aligned[fold], axis=0) for fold in folds])
        counts = np.array([np.sum(~np.isnan(aligned[fold]), axis=0) for fold in folds])
        others = counts.sum(axis=0) - counts
        means = (sums.sum(axis=0) - sums) / np.where(others > 0, others, np.nan)
        for fold, mean in zip(folds, means, strict=True):
            reference = np.pad(mean, max_lag, constant_values=np.nan)
            found = delays_behind(curves[fold], reference, max_lag)
            lag[fold], correlation[fold], at_edge[fold] = found[:3]
        if not np.isnan(lag).all():
            lag -= np.nanmedian(lag)
    return Delays(lag, correlation, at_edge, observed_mean(_shift_back(curves, lag), axis=0))


def has_events_in_both_halves(reference: Floats) -> bool:
    """Whether a curve varies in both halves of the record, and is more than one rise and fall."""
    departures = np.abs(reference - np.nanmedian(reference))
    large = np.flatnonzero(departures > np.nanmax(departures) / 3)
    if not large.size or 0.8 * np.ptp(large) < large.size < reference.size / 2:
        return False  # the large departures form one stretch
    spreads = [observed_mean(centre(half) ** 2, axis=0) for half in np.array_split(reference, 2)]
    return bool(np.min(spreads) > 0.05 * np.max(spreads))


def rank_agreement(first: Floats, second: Floats) -> float:
    """Return the rank correlation of two sets of lags, or NaN if too few regions have both."""
    both = ~np.isnan(first + second)
    if both.sum() < 5 or not (np.ptp(first[both]) and np.ptp(second[both])):
        return np.nan
    return float(spearmanr(first[both], second[both]).statistic)


def fit_plane(xy: Floats, lag: Floats) -> tuple[float, float, float]:
    """Return the share of the lags' variance that a plane explains, and its speed and bearing.

    The last two are NaN unless that share is over half, and is unlikely for so few regions.
    """
    known = ~np.isnan(lag + xy.sum(axis=1))
    if known.sum() < _MIN_REGIONS_IN_PLANE or np.ptp(lag[known]) < 1e-6:
        return np.nan, np.nan, np.nan
    xy, lag = xy[known] - xy[known].mean(axis=0), centre(lag[known])
    gradient = np.linalg.lstsq(xy, lag, rcond=1e-9)[0]
    share = min(1.0, float(np.sum((xy @ gradient) ** 2) / (lag @ lag)))
    if share <= 0.5 or (1 - share) ** ((lag.size - 3) / 2) > 0.01:  # the p-value of the F test
        return share, np.nan, np.nan
    return share, float(1 / np.hypot(*gradient)), float(np.degrees(np.arctan2(*gradient)) % 360)
