"""`fit`, `stpca` and `fpca`: from data to a result of modes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.factors import n_patterns
from xr_mfaspca._analyses.mode_tests import FittedModes, mode_tests
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, each_warning_once, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.expansion import split
from xr_mfaspca._math.modes import (
    Modes,
    Sample,
    autocovariances,
    classical_modes,
    moment_changes,
    sampled_regions,
    spatial_modes,
)
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.matrices import row_standardised, symmetrised
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.coefficients import Expansion, expand, min_coefficient_count
from xr_mfaspca._preparation.options import (
    BasisChoice,
    CurveOptions,
    ModeOptions,
    WeightsOptions,
    basis_per_variable,
)
from xr_mfaspca._preparation.pipeline import Prepared, prepare
from xr_mfaspca._results import builder, schema
from xr_mfaspca._results.builder import ResultBuilder

_MAX_UNDERSTATEMENT = 1 / 3  # the share by which gaps may lower the first eigenvalue unremarked
_MIN_PATTERN_MORAN = 0.4  # below this Moran's I, the size of mode 1 is not worth a warning

# Each mode's variance, its share of the data's variance, and its Moran's I, allowing for gaps


def _read_sample(prepared: Prepared, expansion: Expansion, fitted: FittedModes) -> Sample:
    """Read some regions' curves again, both as observed and with their gaps filled.

    For lazy data, this costs one more pass.
    """
    n_points = sum(item.curves.shape[1] for item in prepared.variables)
    rows = sampled_regions(prepared.indices.size, n_points, fitted.weights)
    parts = []
    for item, (basis, loadings) in zip(
        prepared.variables, split(fitted.loadings.T, expansion.fitted_bases), strict=True
    ):
        if not basis.size:
            continue
        values, widths = item.curves.subset(rows).load(), basis.domain.weights
        filled = values if basis.gaps is None else basis.gaps.fill(values)
        if basis.projector is None:
            directions = np.sqrt(widths)[:, None] * loadings.T
        else:
            directions = basis.projector @ loadings.T
        centred = ((each - basis.origin) / basis.scale for each in (values, filled))
        parts.append((*centred, directions.T, widths))
    observed, filled, directions, widths = map(np.hstack, zip(*parts, strict=True))
    return Sample(rows, observed, filled, directions.T, widths)


def _sum_per_variable(expansion: Expansion, by_point: Floats) -> Floats:
    """Sum over each variable's points. A constant variable has no points in `by_point`."""
    sizes = [basis.mean.size if basis.size else 0 for basis in expansion.fitted_bases]
    return np.array([part.sum() for part in np.split(by_point, np.cumsum(sizes)[:-1])])


def _min_clear_moran(fitted: FittedModes) -> float:
    """Return a Moran's I that is sizeable, and that noise would not give in any direction."""
    by_chance = 2 * np.sqrt(2 * fitted.coefficients.shape[1] * np.sum(fitted.weights.data**2))
    return max(_MIN_PATTERN_MORAN, by_chance)


def _report_understated(eigenvalue: float, observed: float) -> None:
    if eigenvalue < (1 - _MAX_UNDERSTATEMENT) * observed:
        warn(
            f"The gaps are too many to fill well: mode 1's eigenvalue is {eigenvalue:.3g}, where "
            f"the observed values give {observed:.3g}, and its scores are too small as well. "
            "Report moran and variance_share, which are corrected for the gaps, or first average "
            "over longer time steps."
        )


def _mode_sizes(
    prepared: Prepared, expansion: Expansion, fitted: FittedModes, modes: Modes, kept: Bools
) -> dict[str, xr.Variable]:
    """Return `variance`, `variance_share`, `retained` and, if there are links, `moran`.

    Filled values are smoother than observed ones. So with gaps, the shares and Moran's I are
    corrected by what the observed values of a sample of regions show.
    """
    if fitted.observed is None:
        eigenvalues = modes.eigenvalues[kept]
        kept = np.ones(eigenvalues.size, bool)
    else:  # with gaps, the modes that are not kept can add to the total variance
        eigenvalues = modes.eigenvalues
        fitted = replace(fitted, loadings=modes.loadings)
    scores, weighting = fitted.scores, fitted.weighting
    # A classical mode's variance is its eigenvalue, which areas in the links do not enter.
    weighted_variance = weighting.variances(scores)
    variance = weighted_variance if fitted.spatial else eigenvalues
    variance_of_scores = variance  # this stays as it is, while gaps correct `variance`
    weighted = fitted.spatial or weighting.centre != "mean"
    data_variances = np.array(
        [item.squares if weighted else item.variance for item in expansion.variables]
    )
    covariance = eigenvalues
    if fitted.weights is not None and not fitted.spatial:
        covariance = autocovariances(scores, fitted.weights)
    retained = expansion.retained

    if fitted.observed is not None:
        correction = moment_changes(
            _read_sample(prepared, expansion, fitted), fitted.weights, weighting.values
        )
        if correction.are_material(weighted_variance, data_variances.sum(), kept):
            precise = correction.precise(weighted_variance)
            variance = variance * (1 + precise * correction.variance / weighted_variance)
            weighted_variance = weighted_variance + precise * correction.variance
            covariance = covariance + precise * correction.covariance
            is_clear = (
                fitted.spatial and covariance[0] > _min_clear_moran(fitted) * weighted_variance[0]
            )
            if is_clear and kept[0]:
                _report_understated(eigenvalues[0], covariance[0])
            filled = data_variances
            data_variances = filled + _sum_per_variable(expansion, correction.by_point)
            ratio = np.divide(
                filled, data_variances, out=np.ones(data_variances.size), where=data_variances > 0
            )
            retained = np.minimum(1, retained * ratio)

    # The modes can hold more than the integrated variance: the regions with gaps may be the extreme
    # ones, and STPCA's harmonics span a period that is one step longer than the data.
    if fitted.observed is None and fitted.spatial:
        in_all_modes = weighting.variances(fitted.coefficients).sum()
    else:
        in_all_modes = (modes.eigenvalues if fitted.observed is None else variance).sum()
    total = max(data_variances.sum(), in_all_modes)
    sizes_by_mode = {
        "variance": variance_of_scores,
        "variance_share": np.minimum(1, variance / total),
    }
    if fitted.weights is not None:
        sizes_by_mode["moran"] = covariance / weighted_variance
    arrays = {name: xr.Variable("mode", values[kept]) for name, values in sizes_by_mode.items()}
    return arrays | {"retained": xr.Variable(prepared.panel.variable_dim, retained)}


# The fit


def _select_modes(labels: Ints, counts: tuple[float, float]) -> Bools:
    """Mark the modes to keep. `counts` are the most positive and the most negative ones."""
    if not labels.size:
        raise InputError(
            "There are no modes: under these weights, every combination of the curves has a "
            "Moran's I of zero. Try other weights."
        )
    kept = (-counts[1] <= labels) & (labels <= counts[0])
    if not kept.any():
        raise InputError(
            f"n_modes={counts} keeps none of the {np.sum(labels > 0)} positive and "
            f"{np.sum(labels < 0)} negative modes. Ask for more, or leave n_modes out."
        )
    return kept


def _spectrum(modes: Modes, kept: Bools) -> dict[str, xr.Variable]:
    """Return the eigenvalues and their shares (pve, the proportion of variance explained)."""
    by_mode = {
        "eigenvalue": modes.eigenvalues,
        "pve": modes.pve,
        "cpve": modes.cpve,
        "pve_absolute": np.abs(modes.eigenvalues) / modes.totals.sum(),
    }
    arrays = {name: xr.Variable("mode", values[kept]) for name, values in by_mode.items()}
    return arrays | {"eigenvalue_total": xr.Variable("sign", modes.totals)}


def prepare_coefficients(
    panel: Panel,
    curve_options: CurveOptions,
    basis: BasisChoice,
    weights_options: WeightsOptions | None,
) -> tuple[Prepared, Expansion]:
    """Prepare and expand the data. A rank above the limit is refused as early as it is known."""
    bases = basis_per_variable(basis, panel)
    prepared = prepare(panel, curve_options, weights_options, bases)
    n_regions = prepared.indices.size
    _checks.rank_within_limit(n_regions, min_coefficient_count(prepared, bases))
    expansion = expand(prepared, bases)
    _checks.rank_within_limit(n_regions, sum(item.size for item in expansion.fitted_bases))
    diagnostics.check_for_modes(prepared, expansion)
    return prepared, expansion


def compute_modes(
    prepared: Prepared, expansion: Expansion, wanted: ModeOptions
) -> tuple[FittedModes, dict[str, xr.Variable]]:
    """Solve the eigenproblem. Return the modes that are kept, and the arrays of their sizes."""
    coefficients = expansion.coefficients
    spatial = wanted.method != "fpca"
    symmetric = None if prepared.weights is None else symmetrised(prepared.raw)
    if spatial:
        modes = spatial_modes(coefficients, symmetric, expansion.rounding_variance)
    else:
        modes = classical_modes(coefficients, expansion.rounding_variance, prepared.weighting)
    kept = _select_modes(modes.labels, wanted.counts)
    fitted = FittedModes(
        coefficients,
        modes.loadings[:, kept],
        modes.labels[kept],
        symmetric,
        expansion.rounding_variance,
        prepared.weighting,
        spatial,
        prepared.observed_share if prepared.has_gaps else None,
    )
    return fitted, _spectrum(modes, kept) | _mode_sizes(prepared, expansion, fitted, modes, kept)


def run_tests(fitted: FittedModes, plan: Plan, max_rank: int) -> dict[str, xr.Variable]:
    """Return the p-values of the modes and, for spatial modes, the number of patterns."""
    if not plan.permutations:
        return {}
    tests = mode_tests(fitted, plan, max_rank)
    if fitted.spatial:
        tests["n_patterns"] = n_patterns(fitted, plan)
    return tests


@each_warning_once()
def fit(
    data: Data,
    curve_options: CurveOptions,
    basis: BasisChoice,
    weights_options: WeightsOptions,
    wanted: ModeOptions,
    plan: Plan,
) -> xr.Dataset:
    panel = builder.panel_for_result(data, curve_options)
    # Classical FPCA also works on regions that have no location, but then has no tests.
    needs_links = (
        wanted.method != "fpca" or weights_options.weights is not None or curve_options.published
    )
    has_links = needs_links or panel.regions.located
    if not has_links:
        plan = replace(plan, permutations=0)
    prepared, expansion = prepare_coefficients(
        panel, curve_options, basis, weights_options if has_links else None
    )
    fitted, spectrum = compute_modes(prepared, expansion, wanted)

    result = ResultBuilder.from_data("fit", prepared, expansion, store_bases=True)
    bases = expansion.fitted_bases
    functions, signs = result.layout.orient_functions(fitted.loadings.T, bases)
    fitted = replace(fitted, loadings=fitted.loadings * signs)
    result.arrays |= spectrum
    result.add_by_region("scores", fitted.scores, "mode")
    if has_links:
        lagged = row_standardised(prepared.raw) @ fitted.scores
        result.add_by_region("lagged_scores", lagged, "mode")
    if prepared.weighting.values is not None:
        result.add_by_region("region_weight", prepared.weighting.values)
    result.add_by_region("coefficients", fitted.coefficients, "coefficient")
    result.add_by_variable_and_point("eigenfunctions", functions, "mode")
    result.add_by_variable_and_point("mean_function", [item.mean_function for item in bases])
    result.add("loadings", fitted.loadings, "coefficient", "mode")
    result.add_by_variable("scale", [item.scale for item in bases])
    result.arrays |= run_tests(fitted, plan, wanted.max_rank)

    labels = np.array([item.label for item in result.layout.variables], dtype=object)
    owners = labels.repeat([item.size for item in bases])
    result.add_coordinate("mode", fitted.labels)
    result.coords["sign"] = schema.signs()
    result.add_coordinate("coefficient", np.arange(owners.size))
    result.add_coordinate("coefficient_variable", owners, "coefficient")
    if has_links:
        region_numbers = np.argsort(panel.regions.order)[prepared.indices]
        result.coords |= schema.pack_links(prepared.raw, region_numbers)
    return result.build(plan, method=wanted.method, max_rank=wanted.max_rank)
