"""How a result's variables and dimensions relate to the input's. It is saved as JSON."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._math.arrays import Floats, leading_signs
from xr_mfaspca._math.expansion import Expansion, split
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

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Layout:
        fields = json.loads(text)
        fields["variables"] = [VariableLayout(**item) for item in fields["variables"]]
        fields["sources"] = [Source(**item) for item in fields["sources"]]
        return cls(**fields)

    @property
    def shared_domain(self) -> bool:
        return all(item.dims == self.variables[0].dims for item in self.variables)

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
            f"{name}_{item.name}": xr.Variable(
                (*dims, *item.dims),
                array,
                {"long_name": f"{LONG_NAMES[name]} of {item.label}", "variable": item.label},
            )
            for array, item in zip(arrays, self.variables, strict=True)
        }

    def oriented(
        self, vectors: Floats, expansions: Sequence[Expansion]
    ) -> tuple[list[Floats], Floats]:
        """Turn rows of stacked coefficients into functions per variable, under the sign rule.

        Also return the sign applied to each row. Ties go by variable label, then by point.
        """
        functions = [item.evaluate(part) for item, part in split(vectors, expansions)]
        order = sorted(range(len(functions)), key=lambda index: self.variables[index].label)
        signs = leading_signs(np.hstack([functions[index] for index in order]))
        return [array * signs[:, None] for array in functions], signs
