"""Holes that recur in an otherwise regular axis, such as the summers of a record of winters."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints


def recurring_holes(points: Floats) -> Ints:
    """Return the index of the last point before each recurring hole.

    Long steps are holes only if they lie between runs of ordinary steps, and come at regular
    intervals. Any other axis is unevenly sampled, and has no holes. Holes may be of several
    lengths, as are the nights and lunch breaks of a market.
    """
    holes = np.zeros(0, np.intp)
    while (more := np.setdiff1d(_longest_holes(closed_up(points, holes)), holes)).size:
        holes = np.union1d(holes, more)
    return holes


def _longest_holes(points: Floats) -> Ints:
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


def closed_up(points: Floats, holes: Ints) -> Floats:
    """Shrink each hole to one ordinary step, so that the points beside it count like any other."""
    if not holes.size:
        return points
    steps = np.diff(points)
    steps[holes] = np.median(np.delete(steps, holes))
    return np.append(0, steps.cumsum())


def pieces(size: int, holes: Ints) -> list[slice]:
    edges = [0, *(holes + 1).tolist(), size]
    return list(map(slice, edges[:-1], edges[1:]))
