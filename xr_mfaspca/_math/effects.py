"""The second pass of `explain`: effects after filtering, judged by compact blocks of the map.

Regions within a block may depend on each other in any way, and differ in variance. Only the sums
over whole blocks are taken to be independent.
"""

from __future__ import annotations

from collections.abc import Sequence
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

    def largest(self, sums: Floats) -> Floats:
        """Return each flip's largest |Σ ±sₖ|, sorted. Blocks come last, and NaN is skipped."""
        sums, found = sums.reshape(-1, sums.shape[-1]), np.zeros(len(self._signs))
        sums = sums[~np.isnan(sums[:, 0])]
        for part in blocks(len(sums), 2**18 / found.size):
            np.maximum(found, np.abs(sums[part] @ self._signs.T).max(axis=0), out=found)
        return np.sort(found)


def _normalised(sums: Floats, floor: Floats | float) -> Floats:
    """Scale sums to a length of 1 over the blocks, which come last. Round-off gives NaN."""
    squares = np.sum(sums**2, axis=-1)
    return sums / np.sqrt(np.where(squares > floor, squares, np.nan))[..., None]


class _Run(NamedTuple):
    """One variable at some points, which come first."""

    effect: Floats  # by terms
    error: Floats  # by terms
    residual_sums: Floats  # by terms by blocks
    scores: Floats  # by contrasts, of one covariate after another, by blocks
    spread: Floats  # by terms, by the four sums of squares that tell a smooth gradient


def _scores(
    design: Design, covariate: int, fit: Regression, grams: Floats, crosses: Floats
) -> Floats:
    """Sum covariate × curve over each block, once the other covariates are removed from both."""
    (gram, cross), others = fit.totals, design.others(covariate)
    inverse, contrasts = np.zeros(gram.shape), design.contrasts(covariate)
    inverse[:, others[:, None], others] = inverted(gram[:, others][:, :, others])[0]
    alone = contrasts - inverse @ gram @ contrasts
    sums = np.swapaxes(alone, 1, 2) @ np.moveaxis(
        crosses - times(grams, times(inverse, cross)), 0, 2
    )
    sizes = np.sum(contrasts * (gram @ contrasts), axis=1) * fit.squares[:, None]
    return _normalised(sums, np.where(sizes > 0, ROUND_OFF * sizes, np.inf))


def _run(design: Design, plain: Regression, spatial: SpatialFilter, members: list[Ints]) -> _Run:
    fit = spatial(plain)
    known = plain.determined & fit.determined
    effect = np.where(known, fit.coefficients, np.nan)
    if not members:
        return _Run(effect, *(effect[:, :0],) * 4)
    grams, crosses = map(np.stack, zip(*map(fit.sums, members), strict=True))  # blocks first
    gram, squares = fit.totals[0], np.einsum("tii->ti", fit.totals[0])
    residual = (crosses - times(grams, fit.coefficients)) * (fit.residual_squares > 0)[:, None]
    inverses, determined = inverted(gram - grams, squares)
    shifts = times(inverses, residual)  # how far leaving out each block moves the effect
    error = np.sqrt((len(members) - 1) * np.mean(shifts**2, axis=0))
    known = known & determined.all(axis=0)
    sums = _normalised(
        np.moveaxis(times(fit.inverse[0], residual), 0, 2), np.where(known, 0, np.inf)
    )
    scores = [_scores(design, at, fit, grams, crosses) for at in range(len(design.covariates))]
    between = np.sum(grams[:, :, 0] ** 2 / np.maximum(grams[:, :, 0, :1], 1e-300), axis=0)
    spread = [spatial.roughness(plain), np.einsum("tii->ti", plain.totals[0]), between, squares]
    return _Run(
        effect,
        np.where(known, error, np.nan),
        sums,
        np.concatenate(scores, axis=1),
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
        critical, count = np.zeros(self.arrays.error.shape[2]), self.arrays.residual_sums.shape[3]
        for term in self.design.terms:
            largest = flips.largest(self.arrays.residual_sums[:, :, term])
            cut = largest[min(largest.size, int(np.ceil(level * (largest.size + 1) - _TIE))) - 1]
            critical[term] = cut * np.sqrt(
                (count - 1) / max(count - cut**2, _TIE)
            )  # as Student's t
        return critical * self.arrays.error

    def pvalues(self, flips: Flips) -> Floats:
        """Return covariates by variables by points, adjusted for having looked at all of those."""
        design, found = self.design, []
        counts = [design.contrasts(at).shape[1] for at in range(len(design.covariates))]
        for scores in np.split(self.arrays.scores, np.cumsum(counts)[:-1], axis=2):
            largest, observed = flips.largest(scores), np.fmax.reduce(np.abs(scores.sum(axis=3)), 2)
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
