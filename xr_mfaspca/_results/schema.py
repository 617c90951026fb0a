"""The saved format of a result: its version, names and layout. See docs/results.md."""

from __future__ import annotations

import json
import math
from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import DataT
from xr_mfaspca._math.arrays import Floats, Ints, NamedArrays, Sparse, leading_signs
from xr_mfaspca._math.expansion import FittedBasis, split
from xr_mfaspca._math.weights.matrices import from_links

# The names in a result, and the version of its format. docs/results.md describes the format.

FORMAT = 4
CONVENTIONS = "CF-1.10"

DIMS = (
    "mode",
    "sign",
    "coefficient",
    "permutation",
    "factor",
    "lagged_variable",
    "link",
    "basis_value",
    "geometry_byte",
    "geometry_item",
)
SIGNS = ("positive", "negative")
# The kinds of result, and the attributes that each must have besides those of every result.
REQUIRED_SETTINGS = {
    "compare": (),
    "correlogram": (),
    "eofs": ("method", "anomalies", "region_weights"),
    "explain": ("level",),
    "factors": ("method", "alpha"),
    "fit": ("method",),
    "hotspots": ("alpha",),
    "local_moran": ("alpha",),
    "moran": ("alpha",),
    "rotate": ("method",),
    "rotated_eofs": ("method", "anomalies", "region_weights"),
    "zones": ("method",),
    "regress": ("alpha", "index_name", "step_length", "step_unit"),
    "lags": ("max_lag", "reference_name", "period", "step_length", "step_unit"),
    "couple": ("other_name", "other_lag", "step_length", "step_unit"),
}
EOF_KINDS = ("eofs", "rotated_eofs")

LONG_NAMES = {
    "mode": "mode: 1, 2, ... are positive (global); ..., -2, -1 are negative (local)",
    "sign": "sign of the spatial autocorrelation",
    "eigenvalue": "eigenvalue",
    "eigenvalue_total": "sum of the eigenvalue magnitudes of each sign (the omnibus statistic)",
    "pve": "share of the eigenvalues of the mode's sign",
    "cpve": "cumulative share of the eigenvalues of the mode's sign",
    "pve_absolute": "share of the eigenvalue magnitudes of both signs",
    "variance": "variance of the scores",
    "moran": "Moran's I",
    "scores": "scores",
    "lagged_scores": "weighted mean of the neighbours' scores",
    "eigenfunctions": "eigenfunctions",
    "mean_function": "mean function",
    "loadings": "eigenvectors in the space of coefficients",
    "coefficients": "basis coefficients of the centred curves",
    "coefficient": "number of the basis coefficient",
    "coefficient_variable": "variable that the coefficient belongs to",
    "retained": "share of the variable's variance that the expansion keeps",
    "scale": "divisor applied to the variable",
    "pvalue_omnibus": "p-value of the omnibus test",
    "pvalue_componentwise": "p-value of the componentwise test",
    "pvalue_componentwise_holm": "Holm-adjusted p-value of the componentwise test",
    "pvalue_sequential": "p-value of the sequential test",
    "pvalue_sequential_holm": "Holm-adjusted p-value of the sequential test",
    "pvalue_moran": "two-sided p-value of the mode's Moran's I",
    "null_omnibus": "omnibus statistic under permutation",
    "null_componentwise": "eigenvalue magnitude under permutation",
    "null_sequential": "tail sum of eigenvalue magnitudes under permutation",
    "null_moran": "Moran's I under permutation",
    "factor": "factor: 1, 2, ... are positive; ..., -2, -1 are negative",
    "n_significant": "number of significant spatial patterns",
    "patterns": "change in the curves per standard deviation of the factor",
    "correlation": "correlation between the scores of factor and mode",
    "lagged_variable": "variable whose neighbouring values are used",
    "trace": "integral of Moran's I over the domain",
    "trace_mean": "mean of Moran's I over the domain",
    "bivariate": "bivariate Moran's I",
    "pvalue": "permutation p-value",
    "pvalue_trace": "p-value of the trace",
    "pvalue_bivariate": "pointwise p-value of the bivariate Moran's I",
    "pvalue_simultaneous": "p-value adjusted over the whole domain",
    "envelope_lower": "lower edge of the simultaneous envelope",
    "envelope_upper": "upper edge of the simultaneous envelope",
    "local_moran": "region's share of the trace of Moran's I",
    "local_curve": "region's share of Moran's I",
    "pvalue_fdr": "Benjamini-Hochberg adjusted p-value",
    "region_index": "region's number in the stored links and geometry",
    "link_from": "region_index of the link's focal region",
    "link_to": "region_index of the link's neighbour",
    "link_weight": "raw spatial weight",
    "basis_values": "arrays of the basis, end to end; the attribute mfaspca_layout locates them",
}
# Data with a dimension of one of format 1's names are refused. Data that use a later name must
# keep working, so the result's own name gets an underscore instead.
RESERVED = frozenset({*DIMS, *LONG_NAMES})
LONG_NAMES |= {
    "observed": "share of the region's values that were observed, not filled in",
    "observed_by_variable": "share of the curve's values that were observed, not filled in",
    "n_patterns": "number of spatial patterns, by the factor test",
    "variance_share": "share of the data's variance before smoothing",
    "region_weight": "what the region counts for in variances, relative to the mean",
    "eigenvalue_lower": "lower end of the eigenvalue's interval",
    "eigenvalue_upper": "upper end of the eigenvalue's interval",
    "eigenfunctions_lower": "lower end of the eigenfunction's pointwise interval",
    "eigenfunctions_upper": "upper end of the eigenfunction's pointwise interval",
    "stability": "least cosine with the same mode when a block of the map is left out",
    "map_stability": "correlation with the true map, estimated by leaving out stretches of time",
    "moran_lower": "lower end of the pointwise interval of Moran's I",
    "moran_upper": "upper end of the pointwise interval of Moran's I",
    "quadrant": "high or low, and then the same for the neighbours",
    "draws": "number of draws in the region's test",
    "zone": "zone, numbered from the largest",
    "label": "zone of the region",
    "curves": "mean curves",
    "n_regions": "number of regions",
    "n_zones": "candidate number of zones",
    "explained": "share of the scores' variance that lies between the zones",
    "lag": "neighbour order, or the far edge of the band of distance",
    "lag_from": "near edge of the band of distance",
    "pairs": "number of pairs of regions",
    "weights": "spatial weights",
    "agreement": "absolute correlation with the mode's scores under the first weights",
}


# The units of a variable, as powers of the data's units and of those of the domain. Shares,
# p-values and Moran's I have none. Scores and eigenfunctions involve a square root of the domain's
# units, which CF cannot express.
VARIANCES = (
    "eigenvalue",
    "eigenvalue_total",
    "eigenvalue_lower",
    "eigenvalue_upper",
    "variance",
    "null_omnibus",
    "null_componentwise",
    "null_sequential",
)
# These are also per unit of the covariate.
EFFECTS = (
    "effect",
    "effect_lower",
    "effect_upper",
    "effect_ols",
    "mean_effect_lower",
    "mean_effect_upper",
)
UNIT_POWERS = {
    **dict.fromkeys(("mean_function", "curves", "patterns", "high_less_low", *EFFECTS), (1, 0)),
    **dict.fromkeys(VARIANCES, (2, 1)),
    **dict.fromkeys(("trace", "local_moran"), (0, 1)),
    "pattern": (1, 0),
    "trend": (0, -1),
}
SCALED = ("patterns", "high_less_low", *VARIANCES)  # these lose the data's units under scale=True


def free_name(name: str, taken: Container[Hashable]) -> str:
    """Return the name for a new dimension: `name`, with underscores while that is taken."""
    return free_name(f"{name}_", taken) if name in taken else name


def signs() -> xr.Variable:
    return xr.Variable("sign", np.array(SIGNS, dtype=object))


def storable_seed(seed: int) -> int | float | str:
    """netCDF-3 has no integers beyond 32 bits. `rng` takes any of these forms back."""
    if seed < 2**31:
        return seed
    return float(seed) if seed <= 2**53 else str(seed)


def with_long_names(
    variables: dict[str, xr.Variable], own: Mapping[str, str] | None = None
) -> dict[str, xr.Variable]:
    """Give each variable its `long_name`, unless it has one. `own` are those of one kind."""
    known = {**LONG_NAMES, **(own or {})}
    for name, variable in variables.items():
        if "long_name" not in variable.attrs:
            variable.attrs["long_name"] = known.get(name) or known.get(name.rstrip("_"), name)
    return variables


# How a result's variables and dimensions relate to the input's. It is saved as JSON.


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

    def with_grid_mapping(self, arrays: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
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

    def orient_functions(
        self, vectors: Floats, expansions: Sequence[FittedBasis]
    ) -> tuple[list[Floats], Floats]:
        """Turn rows of stacked coefficients into functions per variable, and fix their signs.

        Each row is flipped so that its largest absolute value is positive. Among equal values, the
        first by variable label and then by point decides. Also return the sign of each row.
        """
        functions = [item.evaluate(part) for item, part in split(vectors, expansions)]
        order = sorted(range(len(functions)), key=lambda index: self.variables[index].label)
        signs = leading_signs(np.hstack([functions[index] for index in order]))
        return [array * signs[:, None] for array in functions], signs


# A fit's weights and fitted steps, as flat arrays that a file can hold.

LINKS = ("link_from", "link_to", "link_weight")


def pack_links(raw: Sparse, numbers: Ints) -> dict[str, xr.Variable]:
    """`numbers` is the `region_index` of each row of `raw`."""
    links, numbers = raw.tocoo(), numbers.astype(np.int32)
    return {
        "link_from": xr.Variable("link", numbers[links.row]),
        "link_to": xr.Variable("link", numbers[links.col]),
        "link_weight": xr.Variable("link", links.data),
    }


def unpack_links(result: xr.Dataset, numbers: Ints) -> Sparse:
    ends, weights = [result[name].values for name in LINKS[:2]], result[LINKS[2]].values
    if not weights.size or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError("some of its link weights are missing, or not positive numbers")
    if not all(np.isin(end, numbers).all() for end in ends):
        raise ValueError("some of its links lead to regions that it does not have")
    focal, neighbor = (np.searchsorted(numbers, end) for end in ends)
    return from_links(focal, neighbor, weights, numbers.size)


def pack_arrays(variables: Sequence[NamedArrays]) -> tuple[xr.Variable, list[dict[str, list[int]]]]:
    """Return one buffer, and per variable the offset and shape of each of its arrays."""
    offsets: dict[bytes, int] = {}  # variables on one domain often share their splines
    places, end = [], 0
    for arrays in variables:
        place = {}
        for name, array in arrays.items():
            content = array.astype(np.float64).tobytes()
            if content not in offsets:
                offsets[content], end = end, end + array.size
            place[name] = [offsets[content], *array.shape]
        places.append(place)
    return xr.Variable("basis_value", np.frombuffer(bytearray().join(offsets))), places


def unpack_arrays(buffer: Floats, place: dict[str, list[int]]) -> NamedArrays:
    return {
        name: buffer[offset : offset + math.prod(shape)].reshape(shape)
        for name, (offset, *shape) in place.items()
    }
