"""The centred, expanded curves of several variables on one grid, as Moran's I needs them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, as_slice, blocks
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import ExpandedVariable

_ALL = slice(None)


@dataclass(frozen=True)
class CentredCurves:
    """Curves are zero where a variable is unobserved, or was equal in all regions as given."""

    variables: Sequence[ExpandedVariable]
    flat: Sequence[Bools]  # per variable, on the whole grid
    masses: Floats | None = None  # with a mean of 1

    @property
    def n_regions(self) -> int:
        return len(self.variables[0].coefficients)

    @property
    def n_points(self) -> int:
        return self.flat[0].size

    @property
    def smoothed(self) -> bool:
        return all(variable.expansion.functions is not None for variable in self.variables)

    @cached_property
    def functions(self) -> list[Floats]:
        """Per variable, the basis functions as points by coefficients.

        Without smoothing, each point has one coefficient, and this is just its factor.
        """
        found = []
        for variable, flat in zip(self.variables, self.flat, strict=True):
            expansion = variable.expansion
            unit = (
                np.ones(expansion.size) if expansion.functions is None else np.eye(expansion.size)
            )
            values = expansion.evaluate(np.atleast_2d(unit))
            values = np.where(flat | np.isnan(values), 0, values).T
            found.append(values[:, 0] if unit.ndim == 1 else values)
        return found

    def of_variable(self, index: int, coefficients: Floats, points: slice = _ALL) -> Floats:
        """Return one variable's curves as rows by points."""
        functions = self.functions[index]
        if functions.ndim == 2:
            return coefficients @ functions[points].T
        columns = np.maximum(np.cumsum(self.variables[index].expansion.domain.support) - 1, 0)
        return coefficients[:, as_slice(columns[points])] * functions[points]

    def values(self, coefficients: Sequence[Floats], points: slice = _ALL) -> Floats:
        """Return curves as rows by points by variables."""
        found = [self.of_variable(*item, points) for item in enumerate(coefficients)]
        return np.stack(found, axis=-1) if len(found) > 1 else found[0][..., None]

    @property
    def coefficients(self) -> list[Floats]:
        return [variable.coefficients for variable in self.variables]

    def row_blocks(self) -> Iterator[slice]:
        return blocks(self.n_regions, 2**18 / (self.n_points * len(self.variables)))

    def point_blocks(self, values: int = 2**22) -> Iterator[slice]:
        count = len(self.variables)
        return blocks(self.n_points, max(32 // count, values / (self.n_regions * count)))

    def block(self, rows: slice = _ALL, points: slice = _ALL) -> Floats:
        return self.values([matrix[rows] for matrix in self.coefficients], points)

    @cached_property
    def squares(self) -> Floats:
        """Σz² over regions, points by variables; exactly zero where it is only round-off."""
        masses = np.ones(self.n_regions) if self.masses is None else self.masses
        squares = sum(
            np.tensordot(masses[rows], self.block(rows) ** 2, 1) for rows in self.row_blocks()
        )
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
        axes = self.variables[0].expansion.domain.axes
        domain = Domain.observed(axes, np.logical_or.reduce(covered), rectangular=False)
        weights = np.zeros(self.n_points)
        weights[domain.support] = domain.weights
        return weights

    @cached_property
    def embedded(self) -> Floats:
        """Rows dᵢ with dᵢ·dⱼ = ∫ zᵢ·zⱼ / Σ‖z‖², in no more columns than C has."""
        root = np.sqrt(self.quadrature * self.inverse_total)
        if not self.smoothed:
            return (self.block() * root[:, None]).reshape(self.n_regions, -1)
        pairs = zip(self.coefficients, self.functions, strict=True)
        return np.hstack([matrix @ np.linalg.qr(root[:, None] * at).R.T for matrix, at in pairs])
