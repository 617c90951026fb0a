"""The centred, expanded curves of several variables on one grid, as Moran's I needs them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, blocks
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import Expanded


@dataclass(frozen=True)
class CentredCurves:
    """Curves are zero where a variable is unobserved, or was equal in all regions as given."""

    variables: Sequence[Expanded]
    flat: Sequence[Bools]  # per variable, on the whole grid

    @property
    def n_regions(self) -> int:
        return len(self.variables[0].coefficients)

    @property
    def n_points(self) -> int:
        return self.flat[0].size

    @property
    def smoothed(self) -> bool:
        return all(variable.expansion.functions is not None for variable in self.variables)

    def _evaluate(self, index: int, coefficients: Floats) -> Floats:
        values = self.variables[index].expansion.evaluate(coefficients)
        return np.where(self.flat[index] | np.isnan(values), 0, values)

    def functions(self, index: int) -> Floats:
        """Return one variable's basis functions, points by coefficients."""
        return self._evaluate(index, np.eye(self.variables[index].expansion.size)).T

    def values(self, coefficients: Sequence[Floats]) -> Floats:
        """Return curves as rows by points by variables."""
        return np.stack([self._evaluate(*item) for item in enumerate(coefficients)], axis=-1)

    @property
    def coefficients(self) -> list[Floats]:
        return [variable.coefficients for variable in self.variables]

    def row_blocks(self) -> Iterator[slice]:
        return blocks(self.n_regions, 2**20 / (self.n_points * len(self.variables)))

    def block(self, rows: slice) -> Floats:
        return self.values([matrix[rows] for matrix in self.coefficients])

    @cached_property
    def squares(self) -> Floats:
        """Σz² over regions, points by variables; exactly zero where it is only round-off."""
        squares = sum(np.sum(self.block(rows) ** 2, axis=0) for rows in self.row_blocks())
        return np.where(squares > 1e-20 * self.smoothed * np.max(squares, axis=0), squares, 0)

    @cached_property
    def inverse_total(self) -> Floats:
        """1 / Σ‖z‖² per point, and zero where Moran's I is undefined."""
        total = self.squares.sum(axis=1)
        return np.divide(1, total, out=np.zeros(total.size), where=total > 0)

    @cached_property
    def quadrature(self) -> Floats:
        """Trapezoid weights on the points at which any variable has a curve."""
        covered = [~np.isnan(variable.expansion.mean_function) for variable in self.variables]
        domain = Domain(self.variables[0].expansion.domain.axes, np.logical_or.reduce(covered))
        weights = np.zeros(self.n_points)
        weights[domain.support] = domain.weights
        return weights
