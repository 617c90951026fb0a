"""The second pass of `explain`: effects after filtering, judged by compact blocks of the map.

Regions within a block may depend on each other in any way, and differ in variance. Only the sums
over whole blocks are taken to be independent.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._math.design import Design, Response
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.regression import ROUND_OFF, Regression, inverted, times
from xr_mfaspca._math.spatial_filter import SpatialFilter

LEAST_REGIONS = 16
# A covariate is a smooth gradient if it is below the first of these and above the second.
_ROUGHNESS, _BETWEEN_BLOCKS = 0.25, 0.04
_TIE = 1e-9


def block_count(n_regions: int) -> int:
    """More than 16 blocks would be small enough to depend on each other."""
    return int(np.clip(n_regions // 4, 8, 16))


class Flips:
    """Signs for the blocks: all the different ones if there are draws enough, or else a sample."""

    def __init__(self, labels: Ints, draws: int, seed: int) -> None:
        n_blocks = int(labels.max()) + 1
        if 2 ** (n_blocks - 1) <= draws + 1:  # flipping every block changes no absolute value
            flipped = (np.arange(1, 2 ** (n_blocks - 1))[:, None] >> np.arange(n_blocks)) & 1
        else:
            flipped = next(streams.flips(seed, n_blocks, 0, draws, draws)) // n_blocks
        self._signs = 1.0 - 2 * flipped

    def _largest(self, statistic: Callable[..., Floats], *arrays: Floats) -> Floats:
        """Return each flip's largest magnitude, sorted. Blocks come last, and NaN is skipped."""
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        known, found = np.flatnonzero(~np.isnan(rows[0][:, 0])), np.zeros(len(self._signs))
        for part in blocks(known.size, 2**17 / found.size):
            values = statistic(*(array[known[part]] for array in rows))
            np.fmax(found, np.fmax.reduce(np.abs(values), axis=0), out=found)
        return np.sort(found)

    def largest_sums(self, sums: Floats) -> Floats:
        return self._largest(lambda rows: rows @ self._signs.T, sums)

    def largest_ratios(self, shifts: Floats, leverages: Floats) -> Floats:
        """The effect that flipped `shifts` would give, over the jackknife error they would give.

        Refitting moves a block's residuals by its leverage, so where a few blocks dominate the
        ratios have long tails, as the real one has.
        """

        def ratios(shifts: Floats, leverages: Floats) -> Floats:
            count, gains = shifts.shape[1], 1 / (1 - leverages) ** 2
            effect, cross = shifts @ self._signs.T, (gains * leverages * shifts) @ self._signs.T
            own, moved = (np.sum(gains * each**2, axis=1)[:, None] for each in (shifts, leverages))
            squares = own - effect * (2 * cross - effect * moved)
            return effect / np.sqrt(np.maximum(squares, ROUND_OFF) * (count - 1) / count)

        return self._largest(ratios, shifts, leverages)


def _normalised(sums: Floats, floor: Floats | float) -> Floats:
    """Scale sums to a length of 1 over the blocks, which come last. Round-off gives NaN."""
    squares = np.sum(sums**2, axis=-1)
    return sums / np.sqrt(np.where(squares > floor, squares, np.nan))[..., None]


class _Run(NamedTuple):
    """One variable at some points, which come first."""

    effect: Floats  # by terms
    error: Floats  # by terms
    shifts: Floats  # by terms by blocks: how far leaving out each moves the effect, normalised
    leverages: Floats  # likewise: each block's share of the information on the term
    scores: Floats  # by contrasts, of one covariate after another, by blocks
    statistics: Floats  # by contrasts
    spread: Floats  # by terms, by the four sums of squares that tell a smooth gradient


def _scores(
    design: Design, covariate: int, fit: Regression, grams: Floats, crosses: Floats
) -> tuple[Floats, Floats]:
    """Sum covariate × curve over each block, once the other covariates are removed from both.

    Also return the test's statistic, the magnitude of the total. Fitting the other covariates
    takes some variance from flipped totals and none from this one, so it is shrunk to match.
    """
    (gram, cross), others = fit.totals, design.others(covariate)
    inverse, contrasts = np.zeros(gram.shape), design.contrasts(covariate)
    inverse[:, others[:, None], others] = inverted(gram[:, others][:, :, others])[0]
    alone = contrasts - inverse @ gram @ contrasts
    residual = np.moveaxis(crosses - times(grams, times(inverse, cross)), 0, 2)
    sizes = np.sum(contrasts * (gram @ contrasts), axis=1) * fit.squares[:, None]
    floor = np.where(sizes > 0, ROUND_OFF * sizes, np.inf)
    sums, overlaps = _normalised(np.swapaxes(alone, 1, 2) @ residual, floor), grams @ alone
    taken = np.sum(overlaps * (inverse @ overlaps), axis=(0, 2))
    whole = np.maximum(np.sum(alone * overlaps.sum(axis=0), axis=1), 1e-300)
    return sums, np.abs(sums.sum(axis=2)) * np.sqrt(1 - np.clip(taken, 0, whole) / whole)


def _run(design: Design, plain: Regression, spatial: SpatialFilter, members: list[Ints]) -> _Run:
    fit = spatial(plain)
    known = plain.determined & fit.determined
    effect = np.where(known, fit.coefficients, np.nan)
    if not members:
        return _Run(effect, *(effect[:, :0],) * 6)
    grams, crosses = map(np.stack, zip(*map(fit.sums, members), strict=True))  # blocks first
    gram, squares = fit.totals[0], np.einsum("tii->ti", fit.totals[0])
    residual = (crosses - times(grams, fit.coefficients)) * (fit.residual_squares > 0)[:, None]
    inverses, determined = inverted(gram - grams, squares)
    shifts = times(inverses, residual)  # how far leaving out each block moves the effect
    error = np.sqrt((len(members) - 1) * np.mean(shifts**2, axis=0))
    known = known & determined.all(axis=0)
    inverse = fit.inverse[0]
    leverages = np.einsum("ktij,tij->tik", inverse @ grams, inverse)
    leverages = leverages / np.maximum(leverages.sum(axis=2, keepdims=True), 1e-300)
    shifts = np.moveaxis(shifts, 0, 2)
    scores = [_scores(design, at, fit, grams, crosses) for at in range(len(design.covariates))]
    between = np.sum(grams[:, :, 0] ** 2 / np.maximum(grams[:, :, 0, :1], 1e-300), axis=0)
    spread = [spatial.roughness(plain), np.einsum("tii->ti", plain.totals[0]), between, squares]
    return _Run(
        effect,
        np.where(known, error, np.nan),
        _normalised(shifts, np.where(known, 0, np.inf)),
        np.broadcast_to(leverages.clip(0, 1 - 1e-9), shifts.shape),
        np.concatenate([sums for sums, _ in scores], axis=1),
        np.concatenate([statistic for _, statistic in scores], axis=1),
        np.stack(spread, axis=2) * np.ones((len(effect), 1, 1)),
    )


@dataclass(frozen=True)
class Effects:
    """The arrays of `_Run`, for variables by all points."""

    design: Design
    arrays: _Run

    @classmethod
    def of(
        cls,
        design: Design,
        responses: Sequence[Response],
        filters: Sequence[SpatialFilter],
        labels: Ints | None,
    ) -> Effects:
        """`labels` number the blocks. Without them there are only the estimates."""
        members = [] if labels is None else [np.flatnonzero(labels == k) for k in np.unique(labels)]
        runs = []
        for _, fits in design.regressions(responses):
            found = [_run(design, *pair, members) for pair in zip(fits, filters, strict=True)]
            runs.append([np.stack(each) for each in zip(*found, strict=True)])
        return cls(
            design, _Run(*(np.concatenate(each, axis=1) for each in zip(*runs, strict=True)))
        )

    def half_widths(self, flips: Flips, level: float) -> Floats:
        """Return the reach of each term's band, for all variables and points at once."""
        arrays, critical = self.arrays, np.zeros(self.arrays.error.shape[2])
        for term in self.design.terms:
            ratios = flips.largest_ratios(arrays.shifts[:, :, term], arrays.leverages[:, :, term])
            rank = int(np.ceil(level * (ratios.size + 1) - _TIE))
            critical[term] = ratios[min(rank, ratios.size) - 1]
        return critical * arrays.error

    def pvalues(self, flips: Flips) -> Floats:
        """Return covariates by variables by points, adjusted for having looked at all of those."""
        design, found = self.design, []
        counts = [design.contrasts(at).shape[1] for at in range(len(design.covariates))]
        for stop, count in zip(np.cumsum(counts), counts, strict=True):
            own = slice(stop - count, stop)
            largest = flips.largest_sums(self.arrays.scores[:, :, own])
            observed = np.fmax.reduce(self.arrays.statistics[:, :, own], axis=2)
            at_least = largest.size - np.searchsorted(largest, observed - _TIE)
            found.append(np.where(np.isnan(observed), np.nan, (1 + at_least) / (largest.size + 1)))
        return np.array(found)

    def smoothness(self) -> tuple[Bools, Bools]:
        """Mark the terms that are smooth gradients, and those that the filter leaves little of.

        A gradient differs little between neighbours, and still differs between blocks once it is
        filtered. The block sums of two gradients are not independent.
        """
        rough, plain, between, filtered = np.moveaxis(self.arrays.spread.sum(axis=1), 2, 0)
        gradients = (rough < _ROUGHNESS * plain) & (between > _BETWEEN_BLOCKS * filtered)
        return gradients.any(axis=0), (filtered < _ROUGHNESS * plain).any(axis=0)
