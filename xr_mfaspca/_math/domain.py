"""The domain of a variable's curves, and integration over it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.holes import closed_up, pieces, recurring_holes


def trapezoid_weights(points: Floats) -> Floats:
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
        if min(axis.size for axis in domain.grid) < 2:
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
        return list(map(trapezoid_weights, map(closed_up, self.grid, self.axis_holes)))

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
            full = np.full((len(values), self.support.size), np.nan)
            full[:, self.support] = values
            return full
        cube = values.reshape(len(values), *(axis.size for axis in self.grid))
        for k, (known, wanted) in enumerate(zip(self.grid, self.axes, strict=True)):
            if known.size < wanted.size:
                along = _interpolated(
                    np.moveaxis(cube, k + 1, 0), known, wanted, self.axis_holes[k]
                )
                cube = np.moveaxis(along, 0, k + 1)
        return cube.reshape(len(values), -1)


def _interpolated(values: Floats, known: Floats, wanted: Floats, holes: Ints) -> Floats:
    from scipy.interpolate import CubicSpline

    full = np.full((wanted.size, *values.shape[1:]), np.nan)
    for piece in pieces(known.size, holes):
        x, y = known[piece], values[piece]
        inside = (x[0] <= wanted) & (wanted <= x[-1])
        if x.size > 1 and inside.sum() > x.size:
            y = CubicSpline(x, np.nan_to_num(y))(wanted[inside]) + 0 * y[0]  # NaN stays NaN
        full[inside] = y
    return full
