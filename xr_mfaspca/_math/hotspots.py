"""Getis and Ord's Gi* along the curves, and the names of its histories."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.weighting import LowRank, RegionWeighting
from xr_mfaspca._math.weights.matrices import row_standardised, scaled_links

LEAST_REGIONS = 5  # observed at a point, for that point to count
_END = 0.1  # the share of a record that is its start, or its end
_PERSISTENT = 2 / 3


def neighbourhoods(raw: Sparse, diagonal: Floats, weighting: RegionWeighting) -> Sparse:
    """Return each region's weights on itself and on its neighbours, as rows that sum to 1.

    Where `diagonal` is 0, a region's link to itself is as strong as its strongest other link.
    Areas are taken out of the links: neighbouring cells hardly differ in area, and equal rows can
    share their draws.
    """
    if weighting.values is not None:
        factors = 1 / np.where(weighting.values > 0, weighting.values, 1)
        raw, diagonal = scaled_links(raw, factors), diagonal * factors
    own = np.where(diagonal > 0, diagonal, raw.max(axis=1).toarray().ravel())
    links = sparse.csr_array(raw + sparse.diags_array(np.where(own > 0, own, 1)))
    if weighting.in_mean is not None:
        links.data *= np.maximum(weighting.in_mean, 1e-300)[links.indices]
    return row_standardised(links)


def normal_scores(values: Floats, tolerance: float) -> Floats:
    """Replace each point's values by the normal quantiles of their ranks.

    Values that differ by no more than `tolerance` are ties, and get their mean rank.
    """
    scores = np.full(values.shape, np.nan)
    for point, column in enumerate(values.T):
        order = np.argsort(column)[: np.count_nonzero(~np.isnan(column))]
        ascending = column[order]
        below = np.searchsorted(ascending, ascending - tolerance, side="left")
        up_to = np.searchsorted(ascending, ascending + tolerance, side="right")
        scores[order, point] = ndtri((below + 1 + up_to) / 2 / (order.size + 1))
    return scores


@dataclass(frozen=True)
class Field:
    """Curves that are standardised across the regions at each point, with 0 in their gaps."""

    values: Floats
    seen: Floats | None  # 1 where a value was observed; None if all were
    t: Floats
    widths: Floats

    @classmethod
    def of(cls, values: Floats, shares: Floats, t: Floats, widths: Floats) -> Field:
        """Take over `values`, which must vary at every point."""
        seen = ~np.isnan(values)
        total = np.maximum(shares @ seen, 1e-300)
        np.nan_to_num(values, copy=False)
        values -= shares @ values / total
        values *= seen
        values /= np.maximum(np.abs(values).max(axis=0), 1e-300)  # their squares could overflow
        values /= np.maximum(np.sqrt(shares @ values**2 / total), 1e-150)
        return cls(values, None if seen.all() else seen.astype(float), t - t.mean(), widths)

    @cached_property
    def counts(self) -> Floats | int:
        return len(self.values) if self.seen is None else self.seen.sum(axis=0)

    def zscores(self, sums: Floats, total: Floats, squares: Floats, own: Floats | None) -> Floats:
        """Turn weighted sums into Gi*. `total` and `squares` sum the observed regions' weights.

        Gi* is NaN where the region itself, or half of its neighbourhood, was not observed.
        """
        variance = (self.counts * squares - total**2) / (self.counts - 1)
        known = variance > 1e-12 * squares
        if own is not None:
            known = known & (own > 0) & (total > 0.5 - 1e-9)
        return sums / np.sqrt(np.where(known, variance, np.nan))

    def on_map(self, weights: Sparse) -> Floats:
        seen = np.ones((len(self.values), 1)) if self.seen is None else self.seen
        sums = weights @ self.values, weights @ seen, weights.power(2) @ seen
        return self.zscores(*sums, self.seen)

    def trends(self, zscores: Floats) -> tuple[Floats, Floats]:
        """Return the slopes along `t`, and their sizes made comparable between records."""
        powers = self.widths[:, None] * self.t[:, None] ** [0, 1, 2]
        if self.seen is None:
            (length, first, second), sums = powers.sum(axis=0), zscores @ powers[:, :2]
        else:
            length, first, second = np.moveaxis(~np.isnan(zscores) @ powers, -1, 0)
            sums = np.nan_to_num(zscores) @ powers[:, :2]
        centre = first / np.where(length > 0, length, np.nan)
        spread = second - first * centre
        spread = np.where(spread > 1e-9 * second, spread, np.nan)
        slopes = (sums[..., 1] - centre * sums[..., 0]) / spread
        return slopes, np.abs(slopes) * np.sqrt(spread / self.widths.sum())

    def statistics(self, zscores: Floats) -> Floats:
        """Return the largest size of Gi* and the size of its trend, along a new last axis."""
        largest = np.fmax(np.fmax.reduce(zscores, axis=-1), -np.fmin.reduce(zscores, axis=-1))
        return np.stack([largest, self.trends(zscores)[1]], axis=-1)

    def noisiness(self, weights: Sparse) -> Floats:
        """Return each neighbourhood's noise over the map's, judged by successive differences."""
        steps = np.abs(np.diff(self.values, axis=1))
        both = np.ones(steps.shape) if self.seen is None else self.seen[:, 1:] * self.seen[:, :-1]
        counts = both.sum(axis=1)
        noise = (np.einsum("ij,ij->i", steps, both) / np.maximum(counts, 1)) ** 2
        if not noise.any():
            return np.ones(noise.size)
        usual, squares = noise[counts > 0].mean(), weights.power(2)
        return np.sqrt(squares @ np.where(counts > 0, noise, usual) / squares.sum(axis=1) / usual)


def _relative_variances(weights: Sparse, projection: LowRank) -> Floats:
    """Return the variance of the weighted sums of projected noise, over that noise's own."""
    left, right = projection.after(LowRank(projection.right, projection.left))
    sums = weights.power(2).sum(axis=1) - np.sum((weights @ left) * (weights @ right), axis=1)
    return sums / (1 - np.sum(left * right) / len(left))


def covariate_factors(weights: Sparse, weighting: RegionWeighting) -> Floats:
    """Return what gives the Gi* of residuals the variance that it has for plain curves."""
    count = weights.shape[0]
    plain = RegionWeighting(weighting.values, weighting.centre).projection(count)
    wanted, found = (_relative_variances(weights, M) for M in (plain, weighting.projection(count)))
    return np.sqrt(wanted / np.where(found > 1e-9 * wanted, found, np.nan))


def first_and_last(marks: Bools) -> tuple[Ints, Ints]:
    return marks.argmax(axis=1), marks.shape[1] - 1 - marks[:, ::-1].argmax(axis=1)


def histories(spots: Ints, known: Bools) -> NDArray[np.object_]:
    """Name each row of spots. Only the points at which Gi* is `known` make up a region's record."""
    hot, cold, marked = (spots > 0).any(axis=1), (spots < 0).any(axis=1), spots != 0
    rank, length = known.cumsum(axis=1), np.maximum(known.sum(axis=1), 1)
    first, last = (rank[np.arange(len(rank)), at] for at in first_and_last(marked))
    end = np.ceil(_END * length)
    early, late = first <= end, last > length - end
    count = marked.sum(axis=1)
    later = np.einsum("ij,ij->i", rank, marked) > count * (length + 1) / 2
    shapes = np.select(
        [count >= _PERSISTENT * length, late & ~early & later, early & ~late & ~later],
        ["persistent {}", "emerging {}", "fading {}"],
        "{} episode",
    )
    names = list(map(str.format, shapes, np.where(hot, "hot", "cold")))
    return np.select([hot & cold, hot | cold], ["alternating", names], "none").astype(object)
