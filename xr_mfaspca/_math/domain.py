"""The domain of a variable's curves, and integration over it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats


def trapezoid_weights(points: Floats) -> Floats:
    half_steps = np.diff(points) / 2
    return np.append(half_steps, 0) + np.insert(half_steps, 0, 0)


@dataclass(frozen=True)
class Domain:
    """A grid with one or two ascending axes, flattened in C order, and the points in use."""

    axes: tuple[Floats, ...]
    support: Bools

    @classmethod
    def observed(cls, axes: tuple[Floats, ...], seen: Bools, *, fill_holes: bool) -> Domain:
        """Keep the points `seen`; with `fill_holes`, the smallest full grid that holds them."""
        domain = cls(axes, seen)
        if min(axis.size for axis in domain.grid) < 2:
            raise InputError(
                "it is observed at only one point along an axis, and a curve needs at least 2. "
                "Leave the variable out, or add points."
            )
        return (
            cls(axes, reduce(np.logical_and.outer, domain._kept).ravel()) if fill_holes else domain
        )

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
    def weights(self) -> Floats:
        """The trapezoid weight of each point in use."""
        on_grid = reduce(np.multiply.outer, map(trapezoid_weights, self.grid)).ravel()
        return on_grid[self.support[reduce(np.logical_and.outer, self._kept).ravel()]]

    def spread(self, values: Floats, *, interpolate: bool) -> Floats:
        """Extend rows of `values` from the points in use to the whole grid.

        Points beyond the observed range are NaN. Those within it are too, unless `interpolate`.
        """
        if self.support.all():
            return values
        if not (interpolate and len(values)):
            full = np.full((len(values), self.support.size), np.nan)
            full[:, self.support] = values
            return full
        from scipy.interpolate import CubicSpline

        cube = values.reshape(len(values), *(axis.size for axis in self.grid))
        inside = []
        for k, (known, wanted) in enumerate(zip(self.grid, self.axes, strict=True)):
            if known.size < wanted.size:
                cube = CubicSpline(known, cube, axis=k + 1)(np.clip(wanted, known[0], known[-1]))
            inside.append((known[0] <= wanted) & (wanted <= known[-1]))
        within = reduce(np.logical_and.outer, inside).ravel()
        return np.where(within, cube.reshape(len(values), -1), np.nan)
