"""The names in a result, and the version of its format. docs/saving.md describes the format."""

from __future__ import annotations

import xarray as xr

FORMAT = 1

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


def named(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Give each variable its `long_name`, unless it has one."""
    for name, variable in variables.items():
        if "long_name" not in variable.attrs:
            variable.attrs["long_name"] = LONG_NAMES[name]
    return variables
