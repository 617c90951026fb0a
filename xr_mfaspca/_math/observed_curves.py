"""The centred curves of several variables on one grid, as Moran's I needs them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, as_slice, blocks
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import ExpandedVariable, FittedBasis

_ALL = slice(None)


def quotient(top: Floats | float, bottom: Floats) -> Floats:
    """Divide, with zero wherever `bottom` is not positive."""
    shape = np.broadcast_shapes(np.shape(top), bottom.shape)
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)


class Functions(NamedTuple):
    """How one variable's coefficients become its values."""

    values: Floats  # points by coefficients; without smoothing, one factor per point
    columns: Ints | None = None  # without smoothing, the coefficient of each point

    @classmethod
    def of(cls, basis: FittedBasis, flat: Bools) -> Functions:
        unit = np.ones((1, basis.size)) if basis.functions is None else np.eye(basis.size)
        values = basis.evaluate(unit)
        values = np.where(flat | np.isnan(values), 0, values).T
        if basis.functions is not None:
            return cls(values)
        return cls(values[:, 0], np.maximum(np.cumsum(basis.domain.support) - 1, 0))

    def curves(self, coefficients: Floats, points: slice | Ints = _ALL) -> Floats:
        if self.columns is None:
            return coefficients @ self.values[points].T
        return coefficients[:, as_slice(self.columns[points])] * self.values[points]


@dataclass(frozen=True)
class CentredCurves:
    """Curves are zero where a variable is unobserved, or its input is equal in all regions."""

    coefficients: Sequence[Floats]  # per variable, as are the functions
    functions: Sequence[Functions]
    widths: Floats  # per point
    region_weights: Floats | None = None  # with a mean of 1
    seen: Bools | None = None  # regions by points by variables; None if there are no gaps

    @classmethod
    def expanded(
        cls,
        variables: Sequence[ExpandedVariable],
        flat: Sequence[Bools],
        region_weights: Floats | None,
    ) -> CentredCurves:
        """Take curves without gaps. `flat` marks, per variable, points of the whole grid."""
        bases = [variable.expansion for variable in variables]
        covered = np.logical_or.reduce([~np.isnan(basis.mean_function) for basis in bases])
        domain = Domain.observed(bases[0].domain.axes, covered, rectangular=False)
        widths = np.zeros(covered.size)
        widths[domain.support] = domain.weights
        coefficients = [variable.coefficients for variable in variables]
        return cls(coefficients, list(map(Functions.of, bases, flat)), widths, region_weights)

    @classmethod
    def observed(
        cls, values: Floats, seen: Bools, widths: Floats, region_weights: Floats | None
    ) -> CentredCurves:
        """Centre each point over the regions `seen` there. Values that were not seen are unused."""
        weights = np.ones(len(values)) if region_weights is None else region_weights
        coefficients, functions = [], []
        for index in range(values.shape[2]):
            mask = seen[..., index]
            centred = np.where(mask, values[..., index], 0.0)
            before = np.einsum("i,it,it->t", weights, centred, centred)
            centred -= quotient(weights @ centred, np.einsum("i,it->t", weights, mask))
            centred *= mask
            varies = np.einsum("i,it,it->t", weights, centred, centred) > 1e-26 * before
            coefficients.append(centred)
            functions.append(Functions(varies.astype(float), np.arange(varies.size)))
        return cls(coefficients, functions, widths, region_weights, seen)

    def subset(self, kept: Ints) -> CentredCurves:
        """Keep some regions, and centre them again."""
        weights = None if self.region_weights is None else self.region_weights[kept]
        if self.seen is not None:
            return self.observed(self.block(kept), self.seen[kept], self.widths, weights)
        coefficients = [matrix[kept] for matrix in self.coefficients]
        for matrix in coefficients:
            matrix -= np.average(matrix, axis=0, weights=weights)
        return replace(self, coefficients=coefficients, region_weights=weights)

    @property
    def n_regions(self) -> int:
        return len(self.coefficients[0])

    @property
    def n_points(self) -> int:
        return self.widths.size

    @property
    def n_variables(self) -> int:
        return len(self.functions)

    @property
    def smoothed(self) -> bool:
        return all(functions.columns is None for functions in self.functions)

    def values(self, coefficients: Sequence[Floats], points: slice | Ints = _ALL) -> Floats:
        """Return curves as rows by points by variables."""
        pairs = zip(self.functions, coefficients, strict=True)
        found = [functions.curves(matrix, points) for functions, matrix in pairs]
        return np.stack(found, axis=-1) if len(found) > 1 else found[0][..., None]

    def row_blocks(self) -> Iterator[slice]:
        return blocks(self.n_regions, 2**18 / (self.n_points * self.n_variables))

    def point_blocks(self, values: int = 2**22) -> Iterator[slice]:
        count = self.n_variables
        return blocks(self.n_points, max(32 // count, values / (self.n_regions * count)))

    def block(self, rows: slice | Ints = _ALL, points: slice | Ints = _ALL) -> Floats:
        return self.values([matrix[rows] for matrix in self.coefficients], points)

    @cached_property
    def squares(self) -> Floats:
        """Σz² over regions, points by variables; exactly zero where it is only round-off."""
        weights = np.ones(self.n_regions) if self.region_weights is None else self.region_weights
        squares = sum(
            np.tensordot(weights[rows], self.block(rows) ** 2, 1) for rows in self.row_blocks()
        )
        return np.where(squares > 1e-20 * self.smoothed * np.max(squares, axis=0), squares, 0)

    @cached_property
    def coverage(self) -> Floats:
        """The weighted share of the regions that were observed, points by variables."""
        if self.seen is None:
            return np.ones(self.squares.shape)
        weights = np.ones(self.n_regions) if self.region_weights is None else self.region_weights
        return np.einsum("i,itv->tv", weights / weights.sum(), self.seen)

    def embedded(self, factors: Floats) -> Floats:
        """Return rows dᵢ with dᵢ·dⱼ = Σ factors zᵢ zⱼ, summed over points and variables."""
        roots = np.sqrt(factors)
        if not self.smoothed:
            values = self.block()
            values *= roots
            return values.reshape(self.n_regions, -1)
        parts = zip(self.coefficients, self.functions, roots.T, strict=True)
        return np.hstack(
            [matrix @ np.linalg.qr(root[:, None] * at.values).R.T for matrix, at, root in parts]
        )
