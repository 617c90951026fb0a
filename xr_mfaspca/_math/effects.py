"""The effects of covariates in `explain`, and their tests.

The first pass (`LeastSquares`) fits ordinary least squares, and measures the autocorrelation of its
residuals. The second pass (`Effects`) filters that autocorrelation out, fits again, and compares
compact blocks of the map. Regions within a block may depend on each other in any way, and may
differ in variance. Only the sums over whole blocks are taken to be independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, blocks
from xr_mfaspca._math.moran import moran_curve
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.regression import (
    ROUND_OFF,
    Design,
    Regression,
    SpatialFilter,
    invert_grams,
    lag_sums,
    matvec,
)

MIN_REGIONS = 16
# A smooth gradient has less roughness, and more variance between blocks, than these limits.
_MAX_GRADIENT_ROUGHNESS, _MIN_GRADIENT_VARIANCE = 0.25, 0.04
_TIE = 1e-9


@dataclass(frozen=True)
class LeastSquares:
    """The ordinary least-squares fits. The first two axes of most arrays are variable and point."""

    coefficients: Floats  # by terms; NaN where the data do not determine one
    n_used: Ints  # the regions in the regression; 0 where they are too few
    total: Floats  # sums of squares about the mean
    residual: Floats
    unique: Floats  # by covariates: the sum of squares that each adds to all the others
    lagged: Floats  # the two sums of `lag_sums`, and the residual squares of the same regions
    moran: Floats  # before and after, by points

    @classmethod
    def fit(
        cls,
        design: Design,
        responses: ObservedCurves,
        neighbours: Sparse,
        moran_weights: Sparse,
        scales: Floats,
    ) -> LeastSquares:
        """Fit every point. `neighbours` is row-standardised, and `scales` divide the variables."""

        def of_variable(fit: Regression) -> list[np.ndarray]:
            explained = fit.squares - fit.residual_squares
            others = map(design.others, range(len(design.covariates)))
            return [
                np.where(fit.determined, fit.coefficients, np.nan),
                fit.n_seen * fit.usable,
                fit.squares,
                fit.residual_squares,
                np.column_stack([explained - fit.explained_by(each) for each in others]).clip(0),
                lag_sums(fit, neighbours),
            ]

        def moran(values: list[Floats]) -> Floats:
            return moran_curve(
                np.stack(values, axis=2) / scales, moran_weights, design.region_weights
            )

        runs, curves = [], []
        for _, fits in design.regressions(responses):
            runs.append([np.stack(each) for each in zip(*map(of_variable, fits), strict=True)])
            before = moran([fit.with_gaps(fit.values) for fit in fits])
            curves.append([before, moran([fit.with_gaps(fit.residuals) for fit in fits])])
        coefficients, n_used, total, residual, unique, lagged = (
            np.concatenate(each, axis=1) for each in zip(*runs, strict=True)
        )
        return cls(coefficients, n_used, total, residual, unique, lagged, np.hstack(curves))

    def filters(self, neighbours: Sparse, widths: Floats) -> list[SpatialFilter]:
        """Return a filter per variable, pooled over its curve."""
        return [SpatialFilter.from_lag_sums(neighbours, widths @ sums) for sums in self.lagged]


def block_count(n_regions: int) -> int:
    """Return the number of blocks. More than 16 would be small enough to depend on each other."""
    return int(np.clip(n_regions // 4, 8, 16))


class BlockSums(NamedTuple):
    """Each block's contribution to some estimates. Blocks are the last axis; NaN is unknown."""

    sums: Floats  # scaled to a length of 1 over the blocks
    leverages: Floats  # each block's share of the information

    @classmethod
    def normalise(cls, sums: Floats, information: Floats, floor: Floats) -> BlockSums:
        """Normalise the sums. Those whose squares do not reach `floor` are round-off: NaN."""
        shares = information / np.maximum(information.sum(axis=-1, keepdims=True), 1e-300)
        squares = np.sum(sums**2, axis=-1)
        known = (squares > floor) & (shares.max(axis=-1) < 1 - 1e-9)
        sums = sums / np.sqrt(np.where(known, squares, np.nan))[..., None]
        return cls(sums, np.broadcast_to(shares.clip(0, 1 - 1e-9), sums.shape))

    def ratios(self, signs: Floats) -> Floats:
        """Return |estimate| / jackknife error for each row of `signs`, along a new last axis.

        The fit takes from each block its leverage times the total. Where a few blocks dominate,
        that gives the ratios long tails, as the real one has.
        """
        sums, leverages = self
        count, gains = sums.shape[-1], 1 / (1 - leverages) ** 2
        total, cross = sums @ signs.T, (gains * leverages * sums) @ signs.T
        own, moved = (np.sum(gains * each**2, axis=-1)[..., None] for each in self)
        squares = np.maximum(own - total * (2 * cross - total * moved), 1e-12 * own)
        return np.abs(total) / np.sqrt(squares * (count - 1) / count)

    def largest(self, signs: Floats) -> Floats:
        """Return the largest ratio for each row of `signs`, sorted."""
        rows = [array.reshape(-1, signs.shape[1]) for array in self]
        known, found = np.flatnonzero(~np.isnan(rows[0][:, 0])), np.zeros(len(signs))
        for part in blocks(known.size, 2**17 / found.size):
            ratios = BlockSums(*(array[known[part]] for array in rows)).ratios(signs)
            np.maximum(found, ratios.max(axis=0), out=found)
        return np.sort(found)

    def critical_ratio(self, signs: Floats, level: float) -> float:
        """Return the value that the largest ratio stays below, with probability `level`."""
        ratios = self.largest(signs)
        rank = int(np.ceil(level * (ratios.size + 1) - _TIE))
        return float(ratios[min(rank, ratios.size) - 1])


def block_signs(n_blocks: int, draws: int, seed: int) -> Floats:
    """Return rows of ±1: all the different flips if there are draws enough, or else a sample."""
    flipped: Ints
    if 2 ** (n_blocks - 1) <= draws + 1:  # flipping every block changes no magnitude
        flipped = (np.arange(1, 2 ** (n_blocks - 1))[:, None] >> np.arange(n_blocks)) & 1
    else:
        flipped = next(nulls.draw_flips(seed, n_blocks, 0, draws, draws)) // n_blocks
    return 1.0 - 2 * flipped


class _EffectArrays(NamedTuple):
    """The results for one variable at some points. Points are the first axis of each array."""

    effect: Floats  # by terms
    error: Floats  # by terms
    shifts: Floats  # this and the next are `BlockSums` by terms, of the fit's residuals
    shift_leverages: Floats
    scores: Floats  # `BlockSums` by contrasts, each under the null of its covariate
    score_leverages: Floats
    statistics: Floats  # by contrasts
    spread: Floats  # by terms, by the four sums of squares that `Effects.smoothness` uses


def _block_scores(
    design: Design, covariate: int, fit: Regression, grams: Floats, crosses: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the `BlockSums` of covariate × curve, and the statistic of the covariate's test.

    The other covariates are first removed from both factors. The statistic is the ratio of
    `BlockSums.ratios` with no sign flipped. Fitting the other covariates reduces the variance of
    flipped totals, but not that of the observed total. So the statistic is multiplied by the share
    of variance that flipped totals keep. The root of that share would not be enough where
    variances are unequal.
    """
    gram, cross = fit.totals
    others = design.others(covariate)
    contrasts = design.contrasts(covariate)
    inverse = np.zeros(gram.shape)  # of the other covariates' part of XᵀX
    inverse[:, others[:, None], others] = invert_grams(gram[:, others][:, :, others])[0]
    partial_contrasts = contrasts - inverse @ gram @ contrasts
    null_coefficients = matvec(inverse, cross)
    residual = np.moveaxis(crosses - matvec(grams, null_coefficients), 0, 2)
    sizes = np.sum(contrasts * (gram @ contrasts), axis=1) * fit.squares[:, None]
    floor = np.where(sizes > 0, ROUND_OFF * sizes, np.inf)
    overlaps = grams @ partial_contrasts
    information = np.moveaxis(np.sum(partial_contrasts * overlaps, axis=2), 0, 2)
    found = BlockSums.normalise(np.swapaxes(partial_contrasts, 1, 2) @ residual, information, floor)
    taken = np.sum(overlaps * (inverse @ overlaps), axis=(0, 2))
    kept = 1 - taken / np.maximum(information.sum(axis=2), np.maximum(taken, 1e-300))
    return *found, found.ratios(np.ones((1, len(grams))))[..., 0] * kept


def _fit_filtered(
    design: Design, plain: Regression, spatial: SpatialFilter, members: Sequence[Ints]
) -> _EffectArrays:
    """Fit the filtered regression, and its jackknife over the blocks whose `members` are given."""
    fit = spatial(plain)
    known = plain.determined & fit.determined
    effect = np.where(known, fit.coefficients, np.nan)
    if not members:
        empty = effect[:, :0]
        return _EffectArrays(effect, empty, empty, empty, empty, empty, empty, empty)

    # XᵀX and Xᵀy of each block, with the blocks along the first axis.
    grams, crosses = map(np.stack, zip(*map(fit.sums, members), strict=True))
    gram = fit.totals[0]
    squares = np.einsum("tii->ti", gram)
    residual = crosses - matvec(grams, fit.coefficients)
    residual *= (fit.residual_squares > 0)[:, None]

    # The jackknife: leaving out block k moves the effect by (XᵀX − XₖᵀXₖ)⁻¹ Xₖᵀeₖ.
    inverses, determined = invert_grams(gram - grams, squares)
    shifts = matvec(inverses, residual)
    error = np.sqrt((len(members) - 1) * np.mean(shifts**2, axis=0))
    known = known & determined.all(axis=0)
    information = np.einsum("ktij,tij->tik", fit.inverse[0] @ grams, fit.inverse[0])
    scores = [
        _block_scores(design, at, fit, grams, crosses) for at in range(len(design.covariates))
    ]
    between = np.sum(grams[:, :, 0] ** 2 / np.maximum(grams[:, :, 0, :1], 1e-300), axis=0)
    spread = [spatial.roughness(plain), np.einsum("tii->ti", plain.totals[0]), between, squares]
    sums, leverages, statistics = (np.concatenate(each, 1) for each in zip(*scores, strict=True))
    return _EffectArrays(
        effect,
        np.where(known, error, np.nan),
        *BlockSums.normalise(np.moveaxis(shifts, 0, 2), information, np.where(known, 0, np.inf)),
        sums,
        leverages,
        statistics,
        np.stack(spread, axis=2) * np.ones((len(effect), 1, 1)),
    )


@dataclass(frozen=True)
class Effects:
    """The effects after spatial filtering. Each of `arrays` starts with variables by points."""

    design: Design
    arrays: _EffectArrays

    @classmethod
    def fit(
        cls,
        design: Design,
        responses: ObservedCurves,
        filters: Sequence[SpatialFilter],
        labels: Ints | None,
    ) -> Effects:
        """Fit every point. `labels` number the blocks; without them, only effects are found."""
        members = []
        if labels is not None:
            members = [np.flatnonzero(labels == block) for block in np.unique(labels)]
        runs = []
        for _, fits in design.regressions(responses):
            found = [
                _fit_filtered(design, *pair, members) for pair in zip(fits, filters, strict=True)
            ]
            runs.append([np.stack(each) for each in zip(*found, strict=True)])
        return cls(
            design,
            _EffectArrays(*(np.concatenate(each, axis=1) for each in zip(*runs, strict=True))),
        )

    def half_widths(self, signs: Floats, level: float) -> Floats:
        """Return the half width of each term's band, simultaneous over variables and points."""
        arrays, critical = self.arrays, np.zeros(self.arrays.error.shape[2])
        for term in self.design.terms:
            sums = BlockSums(arrays.shifts[:, :, term], arrays.shift_leverages[:, :, term])
            critical[term] = sums.critical_ratio(signs, level)
        return critical * arrays.error

    def mean_intervals(self, signs: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the interval of each effect's mean over the points, as variables by terms.

        Leaving out a block moves the mean by the mean of its shifts, so the interval allows for
        correlation along the curves.
        """
        arrays = self.arrays
        known = ~np.isnan(arrays.effect)
        shares = known / np.maximum(known.sum(axis=1, keepdims=True), 1)
        means = np.sum(shares * np.nan_to_num(arrays.effect), axis=1)
        errors = np.where(known, shares * arrays.error, 0)
        shifts = np.einsum("vti,vtik->vik", errors, np.nan_to_num(arrays.shifts))
        leverages = np.einsum("vti,vtik->vik", shares, np.nan_to_num(arrays.shift_leverages))
        half_widths = np.where(known.any(axis=1), np.linalg.norm(shifts, axis=2), np.nan)
        for at in map(tuple, np.argwhere(half_widths > 0)):
            sums = BlockSums(shifts[at] / half_widths[at], leverages[at])
            half_widths[at] *= sums.critical_ratio(signs, level)
        return means - half_widths, means + half_widths

    def pvalues(self, signs: Floats, tested: Sequence[Bools]) -> Floats:
        """Return p-values as covariates by variables by points, adjusted for all points at once.

        `tested` marks, per covariate, the contrasts that take part.
        """
        arrays, found, start = self.arrays, [], 0
        for marks in tested:
            own = start + np.flatnonzero(marks)
            start += marks.size
            sums = BlockSums(arrays.scores[:, :, own], arrays.score_leverages[:, :, own])
            largest = sums.largest(signs)
            observed = np.fmax.reduce(arrays.statistics[:, :, own], axis=2, initial=np.nan)
            at_least = largest.size - np.searchsorted(largest, observed * (1 - _TIE))
            found.append(np.where(np.isnan(observed), np.nan, (1 + at_least) / (largest.size + 1)))
        return np.array(found)

    def smoothness(self) -> tuple[Bools, Bools]:
        """Mark the terms that are smooth gradients, and those that the filter leaves little of.

        A gradient differs little between neighbours, and still differs between blocks once it is
        filtered. The block sums of two gradients are not independent.
        """
        rough, plain, between, filtered = np.moveaxis(self.arrays.spread.sum(axis=1), 2, 0)
        gradients = (rough < _MAX_GRADIENT_ROUGHNESS * plain) & (
            between > _MIN_GRADIENT_VARIANCE * filtered
        )
        return gradients.any(axis=0), (filtered < _MAX_GRADIENT_ROUGHNESS * plain).any(axis=0)
