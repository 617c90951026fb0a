"""Curves with gaps, with the weights of their points and regions: the input of the statistics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, as_slice, blocks, quotient
from xr_mfaspca._math.domain import Domain
from xr_mfaspca._math.expansion import ExpandedVariable, FittedBasis
from xr_mfaspca._math.passes.curves import Curves

_ALL = slice(None)


class Functions(NamedTuple):
    """How one variable's coefficients become its values."""

    values: Floats  # points by coefficients; without smoothing, one factor per point
    columns: Ints | None = None  # without smoothing, the coefficient of each point

    @classmethod
    def identity(cls, n_points: int) -> Functions:
        """Return the functions of curves whose coefficients are their values."""
        return cls(np.ones(n_points), np.arange(n_points))

    @classmethod
    def from_basis(cls, basis: FittedBasis, flat: Bools) -> Functions:
        """Evaluate a basis on the whole grid, with zero at the points that `flat` marks."""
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


class InMemoryValues(NamedTuple):
    """One variable in memory, centred over the regions. Its values are zero in the gaps."""

    coefficients: Floats  # regions by coefficients
    functions: Functions

    @property
    def n_regions(self) -> int:
        return len(self.coefficients)

    def read(self, points: slice) -> Floats:
        return self.functions.curves(self.coefficients, points)


class LazyValues(NamedTuple):
    """One variable as it was given, which is read from its array or file only when needed."""

    curves: Curves
    support: Bools  # the points of the whole grid that `curves` covers
    has_gaps: bool

    @property
    def n_regions(self) -> int:
        return self.curves.shape[0]

    def read(self, points: slice) -> Floats:
        """Return regions by `points` of the whole grid, with NaN where there is no value."""
        present = self.support[points]
        wanted = (np.cumsum(self.support) - 1)[points][present]
        if present.all():
            return self.curves.subset(None, wanted).load()
        values = np.full((self.n_regions, present.size), np.nan)
        if present.any():
            values[:, present] = self.curves.subset(None, wanted).load()
        return values


@dataclass(frozen=True)
class ObservedCurves:
    """The curves of one or more variables on one grid of points.

    `read` returns the values of any curves, with NaN in the gaps. `block` and the sums below it
    need curves that are held in memory, as `from_values` and `from_expansions` make them. Those
    are centred, and are zero in the gaps and at points where all regions have the same value.
    """

    variables: Sequence[InMemoryValues] | Sequence[LazyValues]
    widths: Floats  # the weight of each point in an integral over the domain
    region_weights: Floats | None = None  # with a mean of 1; None if all regions count alike
    seen: Bools | None = None  # regions by points by variables; None if lazy or without gaps
    t: Floats | None = None  # the position of each point, for the statistics that need it

    @classmethod
    def from_expansions(
        cls,
        variables: Sequence[ExpandedVariable],
        flat: Sequence[Bools],
        region_weights: Floats | None,
    ) -> ObservedCurves:
        """Take curves without gaps. `flat` marks, per variable, where all regions are equal."""
        bases = [variable.expansion for variable in variables]
        covered = np.logical_or.reduce([~np.isnan(basis.mean_function) for basis in bases])
        domain = Domain.observed(bases[0].domain.axes, covered, rectangular=False)
        widths = np.zeros(covered.size)
        widths[domain.support] = domain.weights
        held = [
            InMemoryValues(variable.coefficients, Functions.from_basis(variable.expansion, marks))
            for variable, marks in zip(variables, flat, strict=True)
        ]
        return cls(held, widths, region_weights)

    @classmethod
    def from_values(
        cls, values: Floats, seen: Bools, widths: Floats, region_weights: Floats | None
    ) -> ObservedCurves:
        """Centre each point over the regions `seen` there. Values that were not seen are unused."""
        weights = np.ones(len(values)) if region_weights is None else region_weights
        held = []
        for index in range(values.shape[2]):
            mask = seen[..., index]
            centred = np.where(mask, values[..., index], 0.0)
            before = np.einsum("i,it,it->t", weights, centred, centred)
            centred -= quotient(weights @ centred, np.einsum("i,it->t", weights, mask))
            centred *= mask
            varies = np.einsum("i,it,it->t", weights, centred, centred) > 1e-26 * before
            functions = Functions(varies.astype(float), np.arange(varies.size))
            held.append(InMemoryValues(centred, functions))
        return cls(held, widths, region_weights, seen)

    @property
    def n_regions(self) -> int:
        return self.variables[0].n_regions

    @property
    def n_points(self) -> int:
        return self.widths.size

    @property
    def n_variables(self) -> int:
        return len(self.variables)

    @property
    def has_gaps(self) -> bool:
        lazy = [variable for variable in self.variables if isinstance(variable, LazyValues)]
        return self.seen is not None or any(variable.has_gaps for variable in lazy)

    def read(self, points: slice = _ALL) -> list[Floats]:
        """Return each variable's values as regions by points, with NaN in the gaps."""
        values = [variable.read(points) for variable in self.variables]
        if self.seen is not None:
            for index, matrix in enumerate(values):
                matrix[~self.seen[:, points, index]] = np.nan
        return values

    @cached_property
    def _in_memory(self) -> list[InMemoryValues]:
        held = [variable for variable in self.variables if isinstance(variable, InMemoryValues)]
        assert len(held) == self.n_variables, "pass lazy curves through `read` and `from_values`"
        return held

    @property
    def coefficients(self) -> list[Floats]:
        return [variable.coefficients for variable in self._in_memory]

    @property
    def functions(self) -> list[Functions]:
        return [variable.functions for variable in self._in_memory]

    def subset(self, kept: Ints) -> ObservedCurves:
        """Keep some regions, and centre them again."""
        weights = None if self.region_weights is None else self.region_weights[kept]
        if self.seen is not None:
            part = self.from_values(self.block(kept), self.seen[kept], self.widths, weights)
            return replace(part, t=self.t)
        held = []
        for coefficients, functions in self._in_memory:
            rows = coefficients[kept]
            rows -= np.average(rows, axis=0, weights=weights)
            held.append(InMemoryValues(rows, functions))
        return replace(self, variables=held, region_weights=weights)

    @property
    def smoothed(self) -> bool:
        return all(functions.columns is None for functions in self.functions)

    def values(self, coefficients: Sequence[Floats], points: slice | Ints = _ALL) -> Floats:
        """Evaluate one matrix of coefficients per variable, as rows by points by variables."""
        pairs = zip(self.functions, coefficients, strict=True)
        found = [functions.curves(matrix, points) for functions, matrix in pairs]
        return np.stack(found, axis=-1) if len(found) > 1 else found[0][..., None]

    def row_blocks(self) -> Iterator[slice]:
        """Split the regions into blocks whose values fit in the processor's cache."""
        return blocks(self.n_regions, 2**18 / (self.n_points * self.n_variables))

    def point_blocks(self, values: int = 2**22) -> Iterator[slice]:
        """Split the points into blocks of about `values` values each."""
        count = self.n_variables
        return blocks(self.n_points, max(32 // count, values / (self.n_regions * count)))

    def block(self, rows: slice | Ints = _ALL, points: slice | Ints = _ALL) -> Floats:
        """Return the centred values as regions by points by variables, with zero in the gaps."""
        return self.values([matrix[rows] for matrix in self.coefficients], points)

    @cached_property
    def n_seen(self) -> Ints:
        """The number of observed regions, as points by variables."""
        if self.seen is None:
            return np.full((self.n_points, self.n_variables), self.n_regions)
        return self.seen.sum(axis=0)

    @property
    def _weights(self) -> Floats:
        return np.ones(self.n_regions) if self.region_weights is None else self.region_weights

    @cached_property
    def squares(self) -> Floats:
        """Σ z² over the regions, as points by variables. It is 0 where it is only round-off."""
        weights = self._weights
        squares = sum(
            np.tensordot(weights[rows], self.block(rows) ** 2, 1) for rows in self.row_blocks()
        )
        round_off = 1e-20 * np.max(squares, axis=0) if self.smoothed else 0
        return np.where(squares > round_off, squares, 0)

    @cached_property
    def coverage(self) -> Floats:
        """The weighted share of the regions that were observed, points by variables."""
        if self.seen is None:
            return np.ones(self.squares.shape)
        return np.einsum("i,itv->tv", self._weights / self._weights.sum(), self.seen)

    def embedded(self, factors: Floats) -> Floats:
        """Return one row dᵢ per region, with dᵢ·dⱼ = Σ factors zᵢ zⱼ over points and variables."""
        roots = np.sqrt(factors)
        if not self.smoothed:
            values = self.block()
            values *= roots
            return values.reshape(self.n_regions, -1)
        parts = zip(self.coefficients, self.functions, roots.T, strict=True)
        return np.hstack(
            [matrix @ np.linalg.qr(root[:, None] * at.values).R.T for matrix, at, root in parts]
        )
