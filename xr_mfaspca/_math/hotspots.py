"""Getis and Ord's Gi* along the curves, and the names of its histories."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse, quotient
from xr_mfaspca._math.observed_curves import Functions, InMemoryValues, ObservedCurves
from xr_mfaspca._math.weighting import LowRank, RegionWeighting
from xr_mfaspca._math.weights.matrices import row_standardised, scaled_links

MIN_REGIONS = 5  # a point is used only if this many regions were observed there
_MIN_STRENGTH_SHARE = 1 / 3  # of its mean Gi*, that a persistent spot has in each third
_END_SHARE = 0.1  # the share of a record that counts as its start, or as its end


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


def _as_curves(values: Floats, seen: Bools, t: Floats, widths: Floats) -> ObservedCurves:
    # The tests draw whole curves, which is many times quicker if each is contiguous.
    held = InMemoryValues(np.ascontiguousarray(values), Functions.identity(t.size))
    return ObservedCurves([held], widths, seen=None if seen.all() else seen[..., None], t=t)


def standardise(
    values: Floats, shares: Floats, t: Floats, widths: Floats, *, scale_up: bool = True
) -> ObservedCurves:
    """Give each point a mean of 0 and a variance of 1 over its observed regions.

    `values` is regions by points, must vary at every point, and is overwritten. `shares` are the
    regions' weights in the mean and the variance. Without `scale_up`, a smaller variance stays:
    among normal scores of counts, it marks a point with too few cases to show anything.
    """
    seen = ~np.isnan(values)
    total = np.maximum(shares @ seen, 1e-300)
    np.nan_to_num(values, copy=False)
    values -= shares @ values / total
    values *= seen
    if scale_up:
        values /= np.maximum(np.abs(values).max(axis=0), 1e-300)  # their squares could overflow
    values /= np.maximum(np.sqrt(shares @ values**2 / total), 1e-150 if scale_up else 1)
    return _as_curves(values, seen, t, widths)


def _own_means(curves: ObservedCurves) -> tuple[Floats, Bools]:
    """Return each region's mean over its observed points, and the mask of those points."""
    values = curves.coefficients[0]
    seen = np.ones(values.shape, bool) if curves.seen is None else curves.seen[..., 0]
    return values.sum(axis=1) / np.maximum(seen.sum(axis=1), 1), seen


def lasting_map(curves: ObservedCurves, shares: Floats) -> ObservedCurves:
    """Return the regions' means over `t`, as one standardised map.

    The mean of a short record is noisier. So with gaps, each mean is divided by its standard
    deviation, from a fit of a + b / (number of observed points) to the squared means.
    """
    means, seen = _own_means(curves)
    counts = seen.sum(axis=1)
    if np.ptp(counts[counts > 0]):
        from scipy.optimize import nnls  # slow to load, and seldom needed

        terms = np.column_stack([np.ones(counts.size), 1 / np.maximum(counts, 1)])
        variances = terms @ nnls(terms[counts > 0], means[counts > 0] ** 2)[0]
        means /= np.sqrt(np.maximum(variances, 1e-300))
    means[np.abs(means) < 1e-9] = 0  # round-off
    means[counts == 0] = np.nan
    return standardise(means[:, None], shares, np.zeros(1), np.ones(1))


def departures(curves: ObservedCurves, course: Floats | None = None) -> ObservedCurves:
    """Return the curves less each region's own mean over `t`, or less a multiple of its `course`.

    `course` is regions by points, and is the shape that a steady spot would have.
    """
    assert curves.t is not None
    values, seen = curves.coefficients[0], _own_means(curves)[1]
    course = seen.astype(float) if course is None else np.where(seen, course, 0)
    sizes = quotient(np.sum(values * course, axis=1), np.sum(course**2, axis=1))
    return _as_curves(values - sizes[:, None] * course, seen, curves.t, curves.widths)


def gi_star_from_sums(
    curves: ObservedCurves, sums: Floats, total: Floats, squares: Floats, own_seen: Floats | None
) -> Floats:
    """Return Gi* from three sums over the observed regions of each neighbourhood.

    With standardised values z, and n regions observed at the point (Ord and Getis, 1995):

        Gi* = Σ w z / √[(n Σ w² − (Σ w)²) / (n − 1)]

    `sums`, `total` and `squares` are Σ w z, Σ w and Σ w². Gi* is NaN where the region itself, or
    half of its neighbourhood, was not observed.
    """
    n = curves.n_regions if curves.seen is None else curves.n_seen[:, 0]
    variance = (n * squares - total**2) / (n - 1)
    known = variance > 1e-12 * squares
    if own_seen is not None:
        known = known & (own_seen > 0) & (total > 0.5 - 1e-9)
    return sums / np.sqrt(np.where(known, variance, np.nan))


def gi_star(curves: ObservedCurves, weights: Sparse) -> Floats:
    """Return Gi* of standardised curves, as regions by points."""
    own_seen = None if curves.seen is None else curves.seen[..., 0].astype(float)
    seen = np.ones((curves.n_regions, 1)) if own_seen is None else own_seen
    sums = weights @ curves.coefficients[0]
    return gi_star_from_sums(curves, sums, weights @ seen, weights.power(2) @ seen, own_seen)


def trends(curves: ObservedCurves, zscores: Floats) -> tuple[Floats, Floats]:
    """Return the least-squares slopes of Gi* along `t`, and the statistics of the trend test.

    The statistic is |slope| times the spread of `t` where Gi* is known, so that records of
    different lengths can be compared.
    """
    assert curves.t is not None
    t = curves.t - curves.t.mean()
    powers = curves.widths[:, None] * t[:, None] ** [0, 1, 2]
    if curves.seen is None:
        length, first, second = powers.sum(axis=0)
        sums = zscores @ powers[:, :2]
    else:
        length, first, second = np.moveaxis(~np.isnan(zscores) @ powers, -1, 0)
        sums = np.nan_to_num(zscores) @ powers[:, :2]
    centre = first / np.where(length > 0, length, np.nan)
    spread = second - first * centre
    spread = np.where(spread > 1e-9 * second, spread, np.nan)
    slopes = (sums[..., 1] - centre * sums[..., 0]) / spread
    return slopes, np.abs(slopes) * np.sqrt(spread / curves.widths.sum())


def trend_map(curves: ObservedCurves) -> ObservedCurves:
    """Return one map whose |Gi*| is the trend statistic of curves without gaps, which is linear."""
    slopes, sizes = trends(curves, curves.coefficients[0])
    values = np.nan_to_num(np.sign(slopes) * sizes)[:, None]
    return _as_curves(values, np.ones(values.shape, bool), np.zeros(1), np.ones(1))


def largest(zscores: Floats) -> Floats:
    """Return the largest |Gi*| along the last axis, or NaN where none is known."""
    return np.fmax.reduce(np.abs(zscores), axis=-1)


def relative_noise(curves: ObservedCurves, weights: Sparse) -> Floats:
    """Return each neighbourhood's noise divided by the whole map's, from successive differences."""
    steps = np.abs(np.diff(curves.coefficients[0], axis=1))
    both_seen = np.ones(steps.shape)
    if curves.seen is not None:
        both_seen = (curves.seen[:, 1:, 0] & curves.seen[:, :-1, 0]).astype(float)
    counts = both_seen.sum(axis=1)
    noise = (np.einsum("ij,ij->i", steps, both_seen) / np.maximum(counts, 1)) ** 2
    if not noise.any():
        return np.ones(noise.size)
    usual, squares = noise[counts > 0].mean(), weights.power(2)
    return np.sqrt(squares @ np.where(counts > 0, noise, usual) / squares.sum(axis=1) / usual)


def _relative_variances(weights: Sparse, projection: LowRank) -> Floats:
    """Return the variance of each weighted sum of projected noise, relative to one value's."""
    left, right = projection.after(LowRank(projection.right, projection.left))
    sums = weights.power(2).sum(axis=1) - np.sum((weights @ left) * (weights @ right), axis=1)
    return sums / (1 - np.sum(left * right) / len(left))


def covariate_factors(weights: Sparse, weighting: RegionWeighting) -> Floats:
    """Return each region's factor that gives Gi* of residuals the variance of plain Gi*."""
    count = weights.shape[0]
    plain = RegionWeighting(weighting.values, weighting.centre).projection(count)
    wanted = _relative_variances(weights, plain)
    found = _relative_variances(weights, weighting.projection(count))
    return np.sqrt(wanted / np.where(found > 1e-9 * wanted, found, np.nan))


def variance_factors(weights: Sparse, variances: Floats) -> Floats:
    """Return each region's factor that lowers Gi* where chance varies more than on the whole map.

    The tests draw neighbours from the whole map, so quiet regions would make all others stand out.
    No factor is above 1: where cases are rare, a few of them must not make a spot.
    """
    squares = weights.power(2)
    nearby = squares @ variances / squares.sum(axis=1)
    # Draws of unequal variance have heavy tails, which already raise the critical value. This is
    # Cornish and Fisher's term for that, where a lone region passes a false discovery rate of 5%.
    mixing = weights.power(4).sum(axis=1) / squares.sum(axis=1) ** 2
    kurtosis = 3 * mixing * variances.var() / variances.mean() ** 2
    widening = 1 + kurtosis * (ndtri(0.025 / variances.size) ** 2 - 3) / 24
    return np.minimum(widening * np.sqrt(variances.mean() / nearby), 1)


def first_and_last(marks: Bools) -> tuple[Ints, Ints]:
    """Return the first and the last marked column of each row."""
    return marks.argmax(axis=1), marks.shape[1] - 1 - marks[:, ::-1].argmax(axis=1)


def histories(
    zscores: Floats, spots: Ints, lasting: Ints, trend: Ints, varies: Bools, steady: Bools
) -> NDArray[np.object_]:
    """Name each region's history from its tests. In `spots` and `lasting`, 1 is hot and −1 cold.

    `trend` is the sign of a significant trend, or 0, and `varies` marks the regions that depart
    significantly from their own mean. A late episode has a trend too. So a spot is emerging only
    if it is stronger than its mean at the end of its record, and fading if it is so at the start.
    An episode raises the mean too. So a lasting spot is persistent only if it is `steady`, with no
    sign of change even before the adjustment for many tests, and shows in each third of its record.
    """
    hot = (spots > 0).any(axis=1) | (lasting > 0)
    cold = (spots < 0).any(axis=1) | (lasting < 0)
    sign, known = np.where(hot, 1, -1), ~np.isnan(zscores)
    strength = sign[:, None] * np.nan_to_num(zscores)
    rank, length = known.cumsum(axis=1), np.maximum(known.sum(axis=1, keepdims=True), 1)
    mean = strength.sum(axis=1, keepdims=True) / length
    above_mean = (strength - mean) * known
    for third in range(3):
        inside = known & (3 * (rank - 1) // length == third)
        steady = steady & (np.sum(strength - _MIN_STRENGTH_SHARE * mean, axis=1, where=inside) >= 0)
    end = np.ceil(_END_SHARE * length)
    shapes = np.select(
        [
            (sign * trend > 0) & (above_mean.sum(axis=1, where=rank > length - end) > 0),
            (sign * trend < 0) & (above_mean.sum(axis=1, where=rank <= end) > 0),
            varies,
            (lasting != 0) & steady,
        ],
        ["emerging {}", "fading {}", "{} episode", "persistent {}"],
        "{}",
    )
    names = list(map(str.format, shapes, np.where(hot, "hot", "cold")))
    return np.select([hot & cold, hot | cold], ["alternating", names], "none").astype(object)


def number_clusters(classes: NDArray[np.object_], marked: Bools, links: Sparse) -> Ints:
    """Number the connected groups of marked regions of one class, from 1 for the largest.

    Regions that are not marked get 0.
    """
    codes, pairs = np.unique(classes.astype(str), return_inverse=True)[1], links.tocoo()
    joined = marked[pairs.row] & marked[pairs.col] & (codes[pairs.row] == codes[pairs.col])
    graph = sparse.coo_array(
        (np.ones(joined.sum()), (pairs.row[joined], pairs.col[joined])), links.shape
    )
    groups = connected_components(graph, directed=False)[1]
    ranks = np.argsort(np.argsort(-np.bincount(groups, marked), kind="stable"))
    return np.where(marked, ranks[groups] + 1, 0).astype(np.int32)
