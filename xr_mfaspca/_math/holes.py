"""Holes that recur in an otherwise regular axis, such as the summers of a record of winters."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints


def recurring_holes(points: Floats) -> Ints:
    """Return the positions of the points that a recurring hole follows."""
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
    others = np.delete(steps, holes)
    regular = np.mean(np.abs(others / step - 1) < 0.15) >= 0.75 and others.size >= holes.size
    cycles = np.diff(points[holes])
    if holes.size == 2:  # one cycle shows no period, so the three runs must match instead
        runs = np.diff([-1, *holes, steps.size])
        periodic = np.ptp(steps[holes]) < 1.5 * step and np.median(runs) >= 0.9 * runs.max()
        periodic &= runs[1] >= 0.9 * runs.max()
    else:
        periodic = np.mean(np.abs(cycles / np.median(cycles) - 1) < 0.15) >= 0.66
        periodic &= np.mean(np.abs(steps[holes] / usual - 1) < 0.4) >= 0.66
    return holes if regular and periodic else none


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
