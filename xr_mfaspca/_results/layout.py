"""How a result's variables and dimensions relate to the input's. It is saved as JSON."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import DataT
from xr_mfaspca._math.arrays import Floats, leading_signs
from xr_mfaspca._math.expansion import FittedBasis, split
from xr_mfaspca._results.schema import LONG_NAMES


@dataclass(frozen=True)
class VariableLayout:
    label: str
    name: str  # safe for a file
    dims: list[str]
    shape: list[int]
    attrs: dict[str, str]
    basis: str
    details: dict[str, Any]  # what the basis chose
    arrays: dict[str, list[int]] = field(default_factory=dict)  # offset in the buffer, then shape


@dataclass(frozen=True)
class Source:
    """One array of the input, so that curves can be handed back in the same form."""

    name: str | None
    dims: list[str]
    attrs: dict[str, str]


@dataclass(frozen=True)
class Layout:
    region_dims: list[str]
    variable_dim: str
    variables: list[VariableLayout]
    axes: dict[str, dict[str, Any]]  # per domain dimension: origin, kind and units
    sources: list[Source]
    from_dataset: bool
    n_regions: int  # that took part
    floor: float
    # Format 1 has none of the rest.
    place: list[str] = field(default_factory=list)  # the coordinates x and y, and their kind
    grid_mapping: str = ""
    levels: list[str] = field(default_factory=list)  # of regions that were a stacked MultiIndex
    renamed: dict[str, str] = field(default_factory=dict)  # dimensions, to the input's names

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Layout:
        fields = json.loads(text)
        fields["variables"] = [VariableLayout(**item) for item in fields["variables"]]
        fields["sources"] = [Source(**item) for item in fields["sources"]]
        return cls(**fields)

    def check(self) -> None:
        """Raise ValueError, or whatever else it comes to, unless the parts fit together."""
        axes = [self.axes[dim] for item in self.variables for dim in item.dims]
        shaped = all(len(item.dims) == len(item.shape) for item in self.variables)
        sound = axes and all({"origin", "kind"} <= set(axis) for axis in axes) and shaped
        if not (sound and self.region_dims and self.sources and self.n_regions > 0 <= self.floor):
            raise ValueError

    @property
    def shared_domain(self) -> bool:
        return all(item.dims == self.variables[0].dims for item in self.variables)

    def stored_as(self, name: str, item: VariableLayout) -> str:
        """Return the name of the array that holds one variable's part of `name`."""
        return name if self.shared_domain else f"{name}_{item.name}"

    def mapped(self, arrays: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
        """Point the arrays that are maps at their grid mapping, for rioxarray, GDAL and QGIS."""
        for array in arrays.values():
            if self.grid_mapping and set(self.region_dims) <= set(array.dims):
                array.attrs["grid_mapping"] = self.grid_mapping
        return arrays

    def as_given(self, data: DataT) -> DataT:
        """Give back what a file cannot hold: a stacked index, and the dimensions' own names."""
        if self.levels and set(self.levels) <= set(data.coords):
            data = data.drop_vars(self.region_dims).set_xindex(self.levels)
        return data.rename({new: old for new, old in self.renamed.items() if new in data.dims})

    def on_domains(self, name: str, values: Sequence[Floats], *dims: str) -> dict[str, xr.Variable]:
        """Lay out one array per variable, each with its flattened domain as the last axis."""
        arrays = [
            np.reshape(array, (*array.shape[:-1], *item.shape))
            for array, item in zip(values, self.variables, strict=True)
        ]
        if self.shared_domain:
            every = (*dims, self.variable_dim, *self.variables[0].dims)
            return {name: xr.Variable(every, np.stack(arrays, axis=len(dims)))}
        return {
            self.stored_as(name, item): xr.Variable(
                (*dims, *item.dims),
                array,
                {
                    "long_name": f"{LONG_NAMES.get(name, name)} of {item.label}",
                    "variable": item.label,
                },
            )
            for array, item in zip(arrays, self.variables, strict=True)
        }

    def oriented(
        self, vectors: Floats, expansions: Sequence[FittedBasis]
    ) -> tuple[list[Floats], Floats]:
        """Turn rows of stacked coefficients into functions per variable, under the sign rule.

        Also return the sign applied to each row. Ties go by variable label, then by point.
        """
        functions = [item.evaluate(part) for item, part in split(vectors, expansions)]
        order = sorted(range(len(functions)), key=lambda index: self.variables[index].label)
        signs = leading_signs(np.hstack([functions[index] for index in order]))
        return [array * signs[:, None] for array in functions], signs
