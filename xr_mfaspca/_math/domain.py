"""The domain of a variable's curves, and integration over it.

An axis may have holes that recur, such as the summers in a record of winters. Nothing is integrated
or smoothed across a hole.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, Ints, among_gaps


def recurring_holes(points: Floats) -> Ints:
    """Return the index of the last point before each recurring hole.

    Long steps are holes only if they lie between runs of ordinary steps, and come at regular
    intervals. Any other axis is unevenly sampled, and has no holes. Holes may be of several
    lengths, as are the nights and lunch breaks of a market.
    """
    holes = np.zeros(0, np.intp)
    while True:
        more = np.setdiff1d(_longest_holes(close_holes(points, holes)), holes)
        if not more.size:
            return holes
        holes = np.union1d(holes, more)


def _longest_holes(points: Floats) -> Ints:
    """Return the recurring holes of the greatest length, or none if they fail any check."""
    steps, none = np.diff(points), np.zeros(0, np.intp)
    if steps.size < 5:
        return none
    step = np.quantile(steps, 0.25)
    long = np.sort(steps[steps > 2.5 * step])
    if long.size < 2:
        return none
    # The length of the holes that make up most of the time lost, so that stray gaps do not count.
    usual = long[min(np.searchsorted(long.cumsum(), long.sum() / 2), long.size - 2)]
    holes = np.flatnonzero(steps > max(2.5 * step, 0.7 * usual))
    runs = np.diff([-1, *holes, steps.size])  # in points
    # A coarser step that continues leaves runs of one point, and close pairs leave runs of two.
    between_runs = np.mean(runs[1:-1] >= 3) >= 0.75
    others = np.delete(steps, holes)
    regular = np.mean(np.abs(others / step - 1) < 0.15) >= 0.75
    # Visits within a field season may be uneven, if the seasons are long and far apart.
    regular |= usual > 8 * np.quantile(others, 0.95) and np.median(runs) >= 8
    if holes.size == 2:  # one cycle shows no period, so the three runs must match instead
        periodic = np.ptp(steps[holes]) < 1.5 * step and np.median(runs) >= 0.9 * runs.max()
        periodic &= runs[1] >= 0.9 * runs.max()
    else:
        cycles = np.diff(points[holes])
        periodic = np.mean(np.abs(cycles / np.median(cycles) - 1) < 0.15) >= 0.66
        periodic &= np.mean(np.abs(steps[holes] / usual - 1) < 0.4) >= 0.66
        if holes.size <= 4:
            # So few outages may be evenly spaced by chance. Holes go on to both ends of the
            # record, and either keep strict time or take up much of each cycle.
            periodic &= max(runs[0], runs[-1]) <= 1.25 * runs[1:-1].max()
            periodic &= np.ptp(cycles) <= 0.01 * cycles.max() or usual - step >= cycles.mean() / 4
    return holes if between_runs and regular and periodic else none


def within_even_runs(points: Floats) -> Bools:
    """Say which points lie inside a run of four or more equal steps, and so beside no gap."""
    steps = np.diff(points)
    if steps.size < 4:
        return np.zeros(points.size, bool)
    windows = np.lib.stride_tricks.sliding_window_view(steps, 4)
    return np.convolve(windows.max(axis=1) < 1.15 * windows.min(axis=1), [0, 1, 1, 1, 0]) > 0


def close_holes(points: Floats, holes: Ints) -> Floats:
    """Shrink each hole to one ordinary step, so that the points beside it count like any other."""
    if not holes.size:
        return points
    steps = np.diff(points)
    steps[holes] = np.median(np.delete(steps, holes))
    return np.append(0, steps.cumsum())


def runs_between_holes(size: int, holes: Ints) -> list[slice]:
    """Return the runs of points between the holes."""
    edges = [0, *(holes + 1).tolist(), size]
    return list(map(slice, edges[:-1], edges[1:]))


def trapezoid_weights(points: Floats) -> Floats:
    if points.size == 1:  # one map, whose integral is its value
        return np.ones(1)
    half_steps = np.diff(points) / 2
    return np.append(half_steps, 0) + np.insert(half_steps, 0, 0)


@dataclass(frozen=True)
class Domain:
    """A grid with one or two ascending axes, flattened in C order, and the points in use."""

    axes: tuple[Floats, ...]
    support: Bools
    holes: tuple[Ints, ...] = ()  # per axis of `grid`; nothing is integrated across them

    @classmethod
    def observed(cls, axes: tuple[Floats, ...], seen: Bools, *, rectangular: bool) -> Domain:
        """Keep the points `seen`; with `rectangular`, the smallest full grid that holds them."""
        domain = cls(axes, seen)
        if seen.size > 1 and min(axis.size for axis in domain.grid) < 2:
            raise InputError(
                "it is observed at only one point along an axis, and a curve needs at least 2. "
                "Leave the variable out, or add points."
            )
        support = reduce(np.logical_and.outer, domain._kept).ravel() if rectangular else seen
        return cls(axes, support, tuple(map(recurring_holes, domain.grid)))

    @cached_property
    def _kept(self) -> list[Bools]:
        cube = self.support.reshape([axis.size for axis in self.axes])
        return [
            np.moveaxis(cube, k, 0).reshape(axis.size, -1).any(axis=1)  # type: ignore[misc]
            for k, axis in enumerate(self.axes)
        ]

    @cached_property
    def grid(self) -> tuple[Floats, ...]:
        """The axes without the values at which no point is in use."""
        return tuple(axis[kept] for axis, kept in zip(self.axes, self._kept, strict=True))

    @cached_property
    def designs(self) -> dict[tuple[int, ...], tuple[Floats, Floats]]:
        """The splines built so far, by size. Variables on one domain share them."""
        return {}

    @property
    def axis_holes(self) -> tuple[Ints, ...]:
        return self.holes or (np.zeros(0, np.intp),) * len(self.axes)

    @cached_property
    def axis_weights(self) -> list[Floats]:
        return list(map(trapezoid_weights, map(close_holes, self.grid, self.axis_holes)))

    def on_grid(self, values: Floats) -> Floats:
        """Pick the points in use from rows that cover the whole of `grid`."""
        return values[self.support[reduce(np.logical_and.outer, self._kept).ravel()]]

    @cached_property
    def weights(self) -> Floats:
        """The trapezoid weight of each point in use."""
        return self.on_grid(reduce(np.multiply.outer, self.axis_weights).ravel())

    def spread(self, values: Floats, *, interpolate: bool) -> Floats:
        """Extend rows of `values` from the points in use to the whole grid.

        Points beyond the observed range, or in a hole, are NaN. Other unused points are
        interpolated if `interpolate` is set, and are NaN otherwise.
        """
        if self.support.all():
            return values
        if not (interpolate and len(values)):
            return among_gaps(values, np.flatnonzero(self.support), self.support.size)
        cube = values.reshape(len(values), *(axis.size for axis in self.grid))
        for k, (known, wanted) in enumerate(zip(self.grid, self.axes, strict=True)):
            if known.size < wanted.size:
                along = _interpolate(np.moveaxis(cube, k + 1, 0), known, wanted, self.axis_holes[k])
                cube = np.moveaxis(along, 0, k + 1)
        return cube.reshape(len(values), -1)


def _interpolate(values: Floats, known: Floats, wanted: Floats, holes: Ints) -> Floats:
    """Interpolate with a cubic spline between each two holes. Points in a hole are NaN."""
    from scipy.interpolate import CubicSpline

    full = np.full((wanted.size, *values.shape[1:]), np.nan)
    for piece in runs_between_holes(known.size, holes):
        x, y = known[piece], values[piece]
        inside = (x[0] <= wanted) & (wanted <= x[-1])
        if x.size > 1 and inside.sum() > x.size:
            y = CubicSpline(x, np.nan_to_num(y))(wanted[inside]) + 0 * y[0]  # NaN stays NaN
        full[inside] = y
    return full
