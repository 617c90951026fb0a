"""The leading modes of a field's variation in time (empirical orthogonal functions, or EOFs).

X holds anomalies as regions by points, and W is symmetric. The series of the modes are the
eigenvectors of XᵀWX, and a pattern is the regression of X on its series. A diagonal W gives
classical EOFs. A W that links neighbours ignores the noise that neighbours do not share.

The solver alternates two passes over the data: patterns from series, and series from patterns.
Both use observed values only. Complete data in memory start at the answer, and need one round.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from xr_mfaspca._errors import InputError
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import EPS, Floats, Sparse, fixed_signs, leading_signs, quotient
from xr_mfaspca._math.modes import autocovariances, spatial_covariance
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile

MAX_VALUES_LOADED = 2**26  # 512 MB; a larger field is read in passes
_MAX_DENSE_SIZE = 1500  # regions or points; beyond that, only the leading modes are searched for
_SPARE_MODES, _SPARE_MODES_WITH_GAPS = 10, 3
_MAX_FALL = 0.8  # a round that lowers an eigenvalue below this share is not used
_MAX_RIDGE = 10  # a region's pattern is shrunk as if by at most this many values of 0
_SERIES_RIDGE = 0.01  # mode 1 is halved at a time when only this share of regions is observed


class _Stop(NamedTuple):
    max_rounds: int
    angle: float  # in radians; the search ends when no series turns by more


_IN_MEMORY, _IN_PASSES = _Stop(30, 0.005), _Stop(8, 0.1)


class FieldModes(NamedTuple):
    patterns: Floats  # regions by modes, in the data's units
    series: Floats  # points by modes, with variance 1
    eigenvalues: Floats
    total_variance: float  # the weighted mean of the regions' variances

    def first(self, count: int) -> FieldModes:
        patterns, series = self.patterns[:, :count], self.series[:, :count]
        return FieldModes(patterns, series, self.eigenvalues[:count], self.total_variance)


def _row_products(first: Floats, second: Floats) -> Floats:
    """Return the outer product of each pair of rows, flattened."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _zero_in_gaps(tile: Tile) -> tuple[Floats, Floats]:
    """Return a tile's values with 0 in the gaps, and 1 or 0 for whether each was observed."""
    observed = ~np.isnan(tile.values)
    return np.where(observed, tile.values, 0.0), observed.astype(float)


@dataclass(frozen=True)
class _SumOverPoints(Scan):
    """The pass that gathers each region's regression on the series."""

    series: Floats
    pairs: Floats | None  # the products of the series with each other, if there are gaps

    @property
    def width(self) -> int:
        return (self.series if self.pairs is None else self.pairs).shape[1]

    def __call__(self, tile: Tile) -> Part:
        values, sums = tile.values.astype(float, copy=False), {}
        if self.pairs is not None:
            values, observed = _zero_in_gaps(tile)
            sums = {"pairs": observed @ self.pairs[tile.points], "count": observed.sum(axis=1)}
        sums["products"] = values @ self.series[tile.points]
        sums["squares"] = np.einsum("it,it->i", values, values)
        return Part(sums, {})


@dataclass(frozen=True)
class _SumOverRegions(Scan):
    """The pass that multiplies each map of the data by the weighted patterns."""

    weighted: Floats  # W @ patterns
    patterns: Floats | None  # needed only if there are gaps

    def __call__(self, tile: Tile) -> Part:
        values, weighted, sums = tile.values, self.weighted[tile.rows], {}
        if self.patterns is not None:
            values, observed = _zero_in_gaps(tile)
            pairs = _row_products(weighted, self.patterns[tile.rows])
            sums = {"pairs": observed.T @ pairs, "count": observed.sum(axis=0)}
        sums["products"] = values.T @ weighted
        return Part({}, sums)


def _regress(
    curves: Curves, series: Floats, shares: Floats, *, has_gaps: bool
) -> tuple[Floats, float]:
    """Return the patterns of uncorrelated series of variance 1, and the total variance.

    A region with gaps may have too few values to fix all its coefficients. They are shrunk by a
    ridge, which is the unexplained variance over the mode's, and vanishes for a whole record.
    """
    n_points, count = series.shape
    pairs = _row_products(series, series) if has_gaps else None
    sums = curves.scan(_SumOverPoints(series, pairs)).by_row
    products, counts = sums["products"], sums.get("count", np.array(n_points))
    total = float(shares @ quotient(sums["squares"], counts))
    if not has_gaps:
        return products / n_points, total

    def solve(ridges: Floats) -> Floats:
        added = np.multiply.outer(1 - counts / n_points, np.diag(ridges))
        grams = sums["pairs"].reshape(-1, count, count) + added
        return np.linalg.solve(grams, products[..., None])[..., 0]

    rough = solve(np.ones(count))
    unexplained = shares @ quotient(sums["squares"] - np.sum(rough * products, axis=1), counts)
    return solve(quotient(unexplained, shares @ rough**2).clip(1e-6, _MAX_RIDGE)), total


def project(
    curves: Curves,
    patterns: Floats,
    weights: Sparse,
    *,
    has_gaps: bool,
    sizes: Floats | None = None,
) -> Floats:
    """Return the series of the patterns: a solves PᵀW(x − Pa) = 0 for each map x.

    The sums run over the observed regions. A mode that those regions hardly show is shrunk
    towards 0, the more so the smaller its entry in `sizes`, which by default are the eigenvalues.
    A point without any value gets NaN.
    """
    weighted = weights @ patterns
    sums = curves.scan(_SumOverRegions(weighted, patterns if has_gaps else None)).by_point
    whole = weighted.T @ patterns
    if not has_gaps:
        return np.linalg.solve(whole, sums["products"].T).T
    roots, count = np.sqrt(np.diag(whole)), len(whole)
    left = sums["pairs"].reshape(-1, count, count) / np.outer(roots, roots)
    right = (sums["products"] / roots)[..., None]
    seen = sums["count"] / len(patterns)
    ridge = _SERIES_RIDGE * np.where(seen > 0, seen, 1) * (1 - seen) ** 2
    sizes = roots**2 if sizes is None else sizes
    normal = left.mT @ left
    normal[:, range(count), range(count)] += np.outer(ridge, sizes.max() / sizes)
    series = np.linalg.solve(normal, left.mT @ right)[..., 0] / roots
    return np.where(seen[:, None] > 0, series, np.nan)


def _top_eigenpairs(form: Floats, count: int) -> tuple[Floats, Floats]:
    wanted = [max(len(form) - count, 0), len(form) - 1]
    values, vectors = scipy.linalg.eigh((form + form.T) / 2, subset_by_index=wanted)
    return values[::-1], vectors[:, ::-1]


def _solve_in_memory(values: Floats, weights: Sparse, count: int) -> tuple[Floats, Floats]:
    """Return the leading eigenvalues and eigenvectors of XᵀWX, with 0 in the gaps."""
    n_regions, n_points = values.shape
    if np.isnan(values.sum()):
        values = np.where(np.isnan(values), 0.0, values)
    if min(values.shape) > max(_MAX_DENSE_SIZE, 4 * count):
        form = LinearOperator(
            (n_points, n_points), lambda v: values.T @ (weights @ (values @ v)), dtype=float
        )
        found, vectors = eigsh(form, count, which="LA", v0=fixed_signs(1, n_points)[0])
        return found[::-1], vectors[:, ::-1]
    if n_points <= n_regions:
        return _top_eigenpairs(spatial_covariance(values, weights), count)
    axes, triangle = np.linalg.qr(values.T)
    found, vectors = _top_eigenpairs(spatial_covariance(triangle.T, weights), count)
    return found, axes @ vectors


def _count_above(eigenvalues: Floats, rounding_variance: float) -> int:
    """Count the eigenvalues that are positive beyond round-off."""
    count = int(np.sum(eigenvalues > max(rounding_variance, 1e3 * EPS * eigenvalues[0])))
    if not count:
        raise InputError(
            "There are no modes: the anomalies do not vary in time, or neighbours share none of "
            "their variation. Check the data and anomalies=, or pass spatial=False to eofs."
        )
    return count


def leading_modes(
    curves: Curves,
    shares: Floats,
    links: Sparse | None,
    count: int,
    *,
    has_gaps: bool,
    sample: Floats | None = None,
    rounding_variance: float = 0.0,
) -> tuple[FieldModes, FieldModes]:
    """Return at most `count` modes, and then the same with the spare modes that follow them.

    The curves must be centred in time. `links` is W, or None for the diagonal matrix of the
    regions' `shares`. With the curves of some regions as a `sample` to start from, a field that
    is too large to hold is read in passes.
    """
    weights = sparse.diags_array(shares).tocsr() if links is None else links
    n_regions, n_points = curves.shape
    size = count + (_SPARE_MODES_WITH_GAPS if has_gaps else _SPARE_MODES)
    if sample is not None and n_regions * n_points > MAX_VALUES_LOADED:
        size += 0 if has_gaps else _SPARE_MODES
        series = _solve_in_memory(sample, sparse.eye_array(len(sample), format="csr"), size)[1]
        stop = _IN_PASSES
    else:
        curves, stop = Curves.from_matrix(curves.load()), _IN_MEMORY
        sizes, series = _solve_in_memory(curves.array, weights, size)
        series = series[:, : _count_above(sizes / n_points, rounding_variance)]

    patterns, sizes = np.zeros((n_regions, 0)), np.zeros(0)
    for _ in range(stop.max_rounds):
        basis = np.linalg.qr(series)[0] * np.sqrt(n_points)
        maps, total = _regress(curves, basis, shares, has_gaps=has_gaps)
        values, rotation = _top_eigenpairs(maps.T @ (weights @ maps), size)
        # Where neighbours share little, the rounds drift to modes with negative eigenvalues.
        if sizes.size and (values[: sizes[:count].size] < _MAX_FALL * sizes[:count]).any():
            break
        sizes = values[: _count_above(values, rounding_variance)]
        patterns = maps @ rotation[:, : sizes.size]
        series = project(curves, patterns, weights, has_gaps=has_gaps)
        outside = series - basis @ (basis.T @ series) / n_points
        angles = np.linalg.norm(outside, axis=0) / np.linalg.norm(series, axis=0)
        if sizes.size > count:  # a mode as small as the spare ones is arbitrary, and never settles
            angles *= (1 - sizes[-1] / sizes) ** 2
        if not has_gaps and sizes.size > count + _SPARE_MODES:
            # The basis erred towards modes smaller than the spare ones, which add little to a map.
            angles *= np.sqrt(sizes[count + _SPARE_MODES] / sizes)
        if angles[:count].max() < stop.angle:
            break

    def scaled(patterns: Floats, series: Floats) -> FieldModes:
        factors = series.std(axis=0) * leading_signs(patterns.T)
        patterns = patterns * factors
        return FieldModes(patterns, series / factors, autocovariances(patterns, weights), total)

    with_spare = scaled(patterns, series)
    if not has_gaps:
        return with_spare.first(count), with_spare
    # With gaps, a series depends a little on the other modes. So use only those that are returned.
    kept = with_spare.patterns[:, :count]
    return scaled(kept, project(curves, kept, weights, has_gaps=True)), with_spare


def map_stability(modes: FieldModes, sample: Floats, shares: Floats) -> Floats:
    """Estimate each pattern's correlation with the true one, by leaving out stretches of time.

    Without a stretch, the modes mix anew. The regions in `sample`, which have the weights `shares`,
    are regressed on the new series. The estimate is that of `jackknife.map_stability`.
    """
    series, sizes = modes.series, modes.eigenvalues
    points = np.arange(len(series))
    blocks, observed = jackknife.time_blocks(points, points), ~np.isnan(sample)
    sample = np.where(observed, sample, 0.0)

    def maps(columns: Floats) -> Floats:
        found = quotient(sample @ columns, observed @ columns**2) * np.sqrt(shares)[:, None]
        return quotient(found, np.linalg.norm(found, axis=0))

    whole, excess = maps(series), []
    for block in range(jackknife.TIME_BLOCKS):
        rest = series * np.sqrt(sizes) * (blocks != block)[:, None]
        refit = maps(np.linalg.svd(rest, full_matrices=False)[0])
        excess.append(1 / (np.sum(whole * refit, axis=0) ** 2).clip(1e-100, 1) - 1)
    return 1 / np.sqrt(1 + (jackknife.TIME_BLOCKS - 1) * np.mean(excess, axis=0))
