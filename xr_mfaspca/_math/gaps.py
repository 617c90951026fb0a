"""Curves with gaps, fitted on their observed points.

A curve is modelled as the mean, plus a combination of basis functions, plus noise. Each basis
coefficient has its own variance, learned from all regions together. The fit is the conditional
expectation given the observed points. Unlike a roughness penalty, this stays bounded across long
gaps and beyond a region's last observation, and needs no minimum number of points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._math import parallel
from xr_mfaspca._math.arrays import (
    Bools,
    Floats,
    Ints,
    as_slice,
    blocks,
    distinct_rows,
    group_members,
    spread_out,
)
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.scan import Part, Scan, Tile
from xr_mfaspca._progress import progress_bar

_BLOCK_VALUES = 2**20  # values in one block of masks, or in one batch of systems
_MAX_HAT_POINTS = 2000  # up to here, a points by points matrix is cheap to hold
_LEARNING_ROUNDS = 12
_MAX_CACHED_VALUES = 2**25  # numbers that are held to save computing them again
_NOISE_FLOOR = 1e-8  # as a share of the variance; keeps the normal equations well conditioned


Result = TypeVar("Result")


def packed_gaps(tile: Tile, gaps: Bools, counts: Ints) -> list[Tile]:
    """Return a tile's gaps as tiles of bytes. `counts` is the number of gaps in each row."""
    columns, at = np.unique(tile.points // 8, return_inverse=True)
    some = (counts > 0) & (counts < tile.points.size)
    bits = np.zeros((some.sum() + 1, 8 * columns.size), bool)
    bits[:-1, 8 * at + tile.points % 8] = gaps[some]
    bits[-1, 8 * at + tile.points % 8] = True  # one row serves for all the empty ones
    packed = np.packbits(bits, axis=1)
    return [
        Tile(tile.rows[some], columns, packed[:-1]),
        Tile(tile.rows[counts == tile.points.size], columns, packed[-1:].copy()),
    ]


@dataclass(frozen=True)
class Masks:
    """The distinct patterns of gaps, with one bit per point.

    Regions with the same gaps share a mask. Mask 0 has no gaps, and mask 1 has no observed point.
    """

    gaps: NDArray[np.uint8]  # masks by bytes
    of_region: Ints
    n_points: int

    @classmethod
    def from_tiles(cls, tiles: Sequence[Tile], counts: Ints, n_points: int) -> Masks:
        """Join the tiles of `packed_gaps`. `counts` is the number of gaps in each region."""
        gappy = (counts > 0) & (counts < n_points)
        gaps = np.zeros((gappy.sum() + 2, -(-n_points // 8)), np.uint8)
        gaps[1] = 255
        row = np.cumsum(gappy) + 1  # of each gappy region, after the two fixed masks
        for rows, columns, values in tiles:
            wanted = gappy[rows]
            own = np.broadcast_to(values, (rows.size, columns.size))[wanted]
            gaps[np.ix_(row[rows[wanted]], columns)] |= own
        numbers: dict[bytes, int] = {}
        found = np.array([numbers.setdefault(mask.tobytes(), len(numbers)) for mask in gaps])
        del numbers
        distinct = gaps[np.unique(found, return_index=True)[1]]
        return cls(distinct, np.where(gappy, found[row], counts > 0), n_points)

    @property
    def counts(self) -> Ints:
        """The number of regions that have each mask."""
        return np.bincount(self.of_region, minlength=len(self.gaps))

    def each(self, work: Callable[[slice, Floats], Result], within: Bools) -> Iterator[Result]:
        """Call `work` on blocks of masks, which are 1 at the observed points `within`, else 0."""
        wanted = np.packbits(within)

        def unpacked(part: slice) -> Result:
            bits = np.unpackbits(~self.gaps[part] & wanted, axis=1, count=self.n_points)
            return work(part, bits.astype(float))

        height = max(32, _BLOCK_VALUES / self.n_points)
        return parallel.in_threads(unpacked, blocks(len(self.gaps), height))

    def by_mask(self, work: Callable[[slice, Floats], Floats], within: Bools) -> Floats:
        """Join the results of `each`, which have one row per mask."""
        return np.concatenate(list(self.each(work, within)))

    def by_point(self, work: Callable[[slice, Floats], Floats], within: Bools) -> Floats:
        """Add up the results of `each`, which have one value per point."""
        return sum(self.each(work, within), np.zeros(self.n_points))


def _marked_points(marked: Bools) -> Ints:
    """Return each row's marked points, padded with the number of points."""
    counts = marked.sum(axis=1)
    points = np.full((len(marked), counts.max()), marked.shape[1])
    points[np.arange(points.shape[1]) < counts[:, None]] = np.nonzero(marked)[1]
    return points


class GapSystems:
    """Solves (DᵀSD + ridge) c = b, where D is the design and S picks a curve's observed points.

    A curve with fewer gaps than there are functions gets a system the size of its gaps instead
    (Woodbury's identity), which corrects the solution for a complete curve.

    Systems that differ only in their ridge can share a dictionary of `grams`, which they fill.
    """

    def __init__(
        self, design: Floats, ridge: Floats, grams: dict[bytes, Floats] | None = None
    ) -> None:
        self._design = np.pad(design, [(0, 1), (0, 0)])  # a row of zeros, for padded indices
        self._ridge = ridge
        self._grams = grams
        self._complete = design.T @ design + np.diag(ridge)

    @cached_property
    def _whitening(self) -> Floats:
        """R, where RRᵀ is the inverse of the complete system."""
        return np.linalg.inv(np.linalg.cholesky(self._complete)).T

    @cached_property
    def _whitened(self) -> Floats:
        return self._design @ self._whitening

    @cached_property
    def _hat(self) -> Floats:
        return self._whitened @ self._whitened.T

    def _gap_sized_systems(self, missing: Ints) -> Floats:
        """Return I − H on each row's `missing` points. H is the complete fit's hat matrix."""
        if len(self._design) <= _MAX_HAT_POINTS:
            hat = self._hat.take(missing[:, :, None] * len(self._design) + missing[:, None, :])
        else:
            rows = self._whitened[missing]
            hat = rows @ rows.transpose(0, 2, 1)
        return np.eye(missing.shape[1]) - hat

    def _basis_sized_systems(self, seen: Bools) -> Floats:
        """Return DᵀSD + ridge for each row of `seen`."""
        subtract = seen.mean() > 0.5  # sum over the missing points where they are fewer
        known = {} if self._grams is None else self._grams
        key = np.packbits(seen, axis=1).tobytes()
        if (grams := known.get(key)) is None:
            rows = self._design[_marked_points(~seen if subtract else seen)]
            grams = known[key] = rows.transpose(0, 2, 1) @ rows
        return self._complete - grams if subtract else grams + np.diag(self._ridge)

    def _batches(self, seen: Bools) -> Iterator[tuple[Ints, bool]]:
        """Yield rows with about as many gaps each, and whether the small systems suit them."""
        gaps, size = np.count_nonzero(~seen, axis=1), self._ridge.size
        order = np.argsort(-gaps, kind="stable")
        while order.size:
            most = int(gaps[order[0]])
            small = most < 0.7 * size and 2 * most < seen.shape[1]
            count = max(1, _BLOCK_VALUES // (size * max(1, most if small else max(most, size))))
            yield order[:count], small
            order = order[count:]

    def solve(self, seen: Bools, products: Floats) -> Floats:
        """Return each curve's coefficients c, from its observed points and its products b."""
        solved = np.empty(products.shape)
        examples, which = distinct_rows(seen)
        counts = np.bincount(which)
        members = [rows for _, rows in group_members(which)]
        for common in np.flatnonzero(counts >= 8):  # one factorisation serves all of them
            system, rows = self._basis_sized_systems(seen[examples[[common]]])[0], members[common]
            solved[rows] = np.linalg.solve(system, products[rows].T).T
        rare = np.flatnonzero(counts[which] < 8)
        for batch, small in self._batches(seen[rare]):
            rows = rare[batch]
            if not small:
                systems = self._basis_sized_systems(seen[rows])
                solved[rows] = np.linalg.solve(systems, products[rows, :, None])[..., 0]
                continue
            missing, white = _marked_points(~seen[rows]), products[rows] @ self._whitening
            fitted = white @ self._whitened.T
            at_gaps = np.take_along_axis(fitted, missing, axis=1)[..., None]
            fitted[:] = 0
            filled = np.linalg.solve(self._gap_sized_systems(missing), at_gaps)[..., 0]
            np.put_along_axis(fitted, missing, filled, axis=1)
            solved[rows] = (white + fitted @ self._whitened) @ self._whitening.T
        return solved

    def mean_inverse(self, seen: Bools) -> Floats:
        """Return the inverse of the system, averaged over the rows of `seen`."""
        examples, which = distinct_rows(seen)
        seen, shares = seen[examples], np.bincount(which) / len(which)
        total, white = np.zeros((2, *self._complete.shape))
        for rows, small in self._batches(seen):
            if not small:
                total += np.tensordot(
                    shares[rows], np.linalg.inv(self._basis_sized_systems(seen[rows])), axes=1
                )
                continue
            missing = _marked_points(~seen[rows])
            gaps = self._whitened[missing]
            solved = (
                np.linalg.inv(self._gap_sized_systems(missing)) * shares[rows, None, None]
            ) @ gaps
            white += np.tensordot(gaps, solved, axes=([0, 1], [0, 1]))
            white += shares[rows].sum() * np.eye(len(white))
        return total + self._whitening @ white @ self._whitening.T


def ridge(noise: float, variances: Floats, design: Floats) -> Floats:
    """Return noise variance over coefficient variance, kept away from zero and infinity."""
    signal = float(variances @ np.mean(design**2, axis=0))
    if signal <= 0:
        return np.full(variances.size, np.sum(design**2) / _NOISE_FLOOR)
    return max(noise, _NOISE_FLOOR * signal) / np.maximum(variances, 1e-14 * variances.max())


@dataclass(frozen=True)
class GapModel:
    """Fills a curve's gaps with its conditional expectation, given its observed points."""

    design: Floats  # points by basis functions
    ridge: Floats
    mean: Floats

    @cached_property
    def _systems(self) -> GapSystems:
        return GapSystems(self.design, self.ridge)

    def fill(self, values: Floats) -> Floats:
        """Return whole curves with each NaN replaced by the fit to that curve's other points."""
        seen = ~np.isnan(values)
        if seen.all():
            return values
        fitted = self._systems.solve(seen, np.where(seen, values - self.mean, 0) @ self.design)
        return np.where(seen, values, self.mean + fitted @ self.design.T)

    def _fill_tile(self, tile: Tile) -> Floats:
        return self.fill(tile.values[:, np.argsort(tile.points)])[:, tile.points]

    def filled(self, curves: Curves, *, reused: bool = False) -> Curves:
        """Return the curves without gaps.

        Curves that are cut along `t`, or `reused` in several passes, are fitted now, in one pass.
        """
        keep = reused and curves.shape[0] * self.ridge.size <= _MAX_CACHED_VALUES
        if curves.has_whole_rows and not keep:
            return curves.edited(self._fill_tile)
        by_row, _, tiles = curves.scan(_ObservedProducts(self))
        fitted, count = by_row["products"], self.mean.size
        masks = Masks.from_tiles(tiles, by_row["missing"], count)

        def solve(rows: slice) -> None:
            seen = np.unpackbits(masks.gaps[masks.of_region[rows]], axis=1, count=count) == 0
            fitted[rows] = self._systems.solve(seen, fitted[rows])

        parts = list(blocks(len(fitted), 2**20 / count))
        show = False if curves.progress is False or len(parts) == 1 else None
        with progress_bar(show, len(parts), f"Filling the gaps of {curves.description}") as bar:
            for _ in parallel.in_threads(solve, parts):
                bar.update(1)
        return curves.edited(_FillGaps(self, fitted))


@dataclass(frozen=True)
class _ObservedProducts(Scan):
    """The pass that collects each curve's products over its observed points, and its gaps."""

    model: GapModel

    def __call__(self, tile: Tile) -> Part:
        points, missing = as_slice(tile.points), np.isnan(tile.values)
        values = np.where(missing, 0, tile.values - self.model.mean[points])
        counts = np.count_nonzero(missing, axis=1)
        by_row = {"products": values @ self.model.design[points], "missing": counts}
        return Part(by_row, {}, packed_gaps(tile, missing, counts))


@dataclass(frozen=True)
class _FillGaps:
    """The edit that replaces the gaps in a tile by the fitted values."""

    model: GapModel
    coefficients: Floats

    def __call__(self, tile: Tile) -> Floats:
        points = as_slice(tile.points)
        fitted = self.coefficients[tile.rows] @ self.model.design[points].T
        return np.where(np.isnan(tile.values), fitted + self.model.mean[points], tile.values)


def sample_size(design: Floats) -> int:
    """Return how many curves the model can learn from at a small cost."""
    return int(np.clip(1e7 / max(design.shape[1] ** 2, len(design)), 24, 1000))


def estimate_model(curves: Curves, design: Floats) -> GapModel:
    """Estimate the model from an even sample of regions."""
    return estimate_from_values(
        curves.subset(spread_out(curves.shape[0], sample_size(design))).load(), design
    )


def estimate_from_values(values: Floats, design: Floats) -> GapModel:
    """Estimate the model from some curves. `design` runs from smooth to rough.

    The variances follow MacKay's fixed-point updates of the marginal likelihood. The mean is a
    generalised least-squares fit, so it does not jump where a high or low region drops out.
    """
    n_points, size = design.shape
    seen = ~np.isnan(values)
    level = values[seen].mean()
    unit = values[seen].std() or 1.0
    values = np.where(seen, (values - level) / unit, 0)

    well_seen = seen.sum(axis=0) >= max(3, len(values) / 2)

    variances = 1 / (np.arange(1, size + 1) ** 2 * np.mean(design**2))
    mean_variances, noise = 100 * variances, 0.01
    detail = np.zeros(n_points)  # the part of the mean that the basis cannot follow
    grams: dict[bytes, Floats] | None = (
        {} if 2 * len(values) * size**2 <= _MAX_CACHED_VALUES else None
    )
    for _ in range(_LEARNING_ROUNDS):
        penalty = ridge(noise, variances, design)
        systems = GapSystems(design, penalty, grams)
        average = systems.mean_inverse(seen)
        products = ((values - detail) * seen) @ design
        own = systems.solve(seen, products)
        # I - inverse @ penalty maps the true coefficients to their expected estimates.
        information = np.diag(penalty) - penalty[:, None] * average * penalty
        prior = np.diag(penalty.min() * variances.max() / mean_variances / len(values))
        shared = np.linalg.solve(information + prior, penalty * own.mean(axis=0))
        own = systems.solve(seen, products + penalty * shared) - shared

        residuals = (values - detail - (shared + own) @ design.T) * seen
        if size < n_points:
            shift = np.where(well_seen, residuals.sum(axis=0), 0) / np.maximum(seen.sum(axis=0), 1)
            detail += shift
            residuals -= shift * seen
        determined = np.clip(1 - np.diag(average) * penalty, 1e-9, 1)
        variances = np.maximum(np.mean(own**2, axis=0) / determined, 1e-24 * mean_variances)
        noise = np.sum(residuals**2) / max(seen.sum() - len(values) * determined.sum(), 1e-3)
    mean = level + unit * (detail + design @ shared)
    return GapModel(design, ridge(noise, variances, design), mean)
