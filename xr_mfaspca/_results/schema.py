"""The names in a result, and the version of its format. docs/saving.md describes the format."""

from __future__ import annotations

from collections.abc import Container, Hashable, Mapping

import numpy as np
import xarray as xr

FORMAT = 3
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
EFFECTS = ("effect", "effect_lower", "effect_upper", "effect_ols")  # also per unit of the covariate
UNIT_POWERS = {
    **dict.fromkeys(("mean_function", "curves", "patterns", *EFFECTS), (1, 0)),
    **dict.fromkeys(VARIANCES, (2, 1)),
    **dict.fromkeys(("trace", "local_moran"), (0, 1)),
    "trend": (0, -1),
}
SCALED = ("patterns", *VARIANCES)  # these lose the data's units under scale=True


def free_name(name: str, taken: Container[Hashable]) -> str:
    """Return the name for a new dimension: `name`, with underscores while that is taken."""
    return free_name(f"{name}_", taken) if name in taken else name


def signs() -> xr.Variable:
    return xr.Variable("sign", np.array(SIGNS, dtype=object))


def recorded_seed(seed: int) -> int | float | str:
    """netCDF-3 has no integers beyond 32 bits. `rng` takes any of these forms back."""
    return seed if seed < 2**31 else float(seed) if seed <= 2**53 else str(seed)


def named(
    variables: dict[str, xr.Variable], own: Mapping[str, str] | None = None
) -> dict[str, xr.Variable]:
    """Give each variable its `long_name`, unless it has one. `own` are those of one kind."""
    known = {**LONG_NAMES, **(own or {})}
    for name, variable in variables.items():
        if "long_name" not in variable.attrs:
            variable.attrs["long_name"] = known.get(name) or known.get(name.rstrip("_"), name)
    return variables
