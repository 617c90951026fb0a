"""`fit`, `stpca` and `fpca`: from data to a result of modes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.factors import n_patterns
from xr_mfaspca._analyses.mode_tests import Fitted, mode_tests, with_holm_caveat
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, each_warning_once, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.expansion import split
from xr_mfaspca._math.modes import (
    Modes,
    Sample,
    autocovariances,
    changes,
    classical_modes,
    sampled_regions,
    spatial_modes,
)
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.matrices import row_standardised, symmetrised
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.options import CurveOptions, ModeOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared, prepare
from xr_mfaspca._results import builder, schema

# Each mode's variance, its share of the data's, and its Moran's I, allowing for gaps.

_UNDERSTATED = 1 / 3  # of the first eigenvalue
_PATTERN = 0.4  # the Moran's I below which the size of mode 1 is not worth a warning


def _sample(prepared: Prepared, fitted: Fitted) -> Sample:
    """Read the curves of some regions again, which is one pass over lazy data."""
    n_points = sum(item.curves.shape[1] for item in prepared.variables)
    rows = sampled_regions(prepared.indices.size, n_points, fitted.weights)
    bases, parts = [item.expansion for item in prepared.expanded], []
    for item, (basis, loadings) in zip(
        prepared.variables, split(fitted.loadings.T, bases), strict=True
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


def _per_variable(prepared: Prepared, by_point: Floats) -> Floats:
    sizes = [item.expansion.mean.size * bool(item.expansion.size) for item in prepared.expanded]
    return np.array([part.sum() for part in np.split(by_point, np.cumsum(sizes)[:-1])])


def _clear_pattern(fitted: Fitted) -> float:
    """Return a Moran's I that is sizeable, and that noise would not give in any direction."""
    by_chance = 2 * np.sqrt(2 * fitted.coefficients.shape[1] * np.sum(fitted.weights.data**2))
    return max(_PATTERN, by_chance)


def _report_understated(eigenvalue: float, observed: float) -> None:
    if eigenvalue < (1 - _UNDERSTATED) * observed:
        warn(
            f"The gaps are too many to fill well: mode 1's eigenvalue is {eigenvalue:.3g}, where "
            f"the observed values give {observed:.3g}, and its scores are too small as well. Quote "
            "moran and variance_share, which allow for that, or first average over longer steps."
        )


def mode_sizes(
    prepared: Prepared, fitted: Fitted, modes: Modes, kept: Bools
) -> dict[str, xr.Variable]:
    """Return `variance`, `variance_share`, `retained` and, if there are links, `moran`."""
    if fitted.observed is None:
        eigenvalues, kept = modes.eigenvalues[kept], kept[kept]
    else:  # with gaps, the modes that are not kept can add to the total variance
        eigenvalues, fitted = modes.eigenvalues, replace(fitted, loadings=modes.loadings)
    scores, weighting = fitted.scores, fitted.weighting
    # A classical mode's variance is its eigenvalue, which areas in the links do not enter.
    linked = weighting.variances(scores)
    variance = own = linked if fitted.spatial else eigenvalues
    weighted = fitted.spatial or weighting.centre != "mean"
    wholes = np.array([item.squares if weighted else item.variance for item in prepared.expanded])
    covariance = eigenvalues
    if fitted.weights is not None and not fitted.spatial:
        covariance = autocovariances(scores, fitted.weights)
    retained = builder.retained(prepared)

    if fitted.observed is not None:
        found = changes(_sample(prepared, fitted), fitted.weights, weighting.values)
        if found.matter(linked, wholes.sum(), kept):
            precise = found.precise(linked)
            variance = variance * (1 + precise * found.variance / linked)
            linked = linked + precise * found.variance
            covariance = covariance + precise * found.covariance
            if fitted.spatial and kept[0] and covariance[0] > _clear_pattern(fitted) * linked[0]:
                _report_understated(eigenvalues[0], covariance[0])
            filled, wholes = wholes, wholes + _per_variable(prepared, found.by_point)
            ratio = np.divide(filled, wholes, out=np.ones(wholes.size), where=wholes > 0)
            retained = retained.copy(data=np.minimum(1, retained.values * ratio))

    # The modes can hold more than the integrated variance: the regions with gaps may be the extreme
    # ones, and STPCA's harmonics span a period that is one step longer than the data.
    if fitted.observed is None and fitted.spatial:
        in_all_modes = weighting.variances(fitted.coefficients).sum()
    else:
        in_all_modes = (modes.eigenvalues if fitted.observed is None else variance).sum()
    total = max(wholes.sum(), in_all_modes)
    sizes_by_mode = {"variance": own, "variance_share": np.minimum(1, variance / total)}
    if fitted.weights is not None:
        sizes_by_mode["moran"] = covariance / linked
    arrays = {name: xr.Variable("mode", values[kept]) for name, values in sizes_by_mode.items()}
    return arrays | {"retained": retained}


# `fit`, `stpca` and `fpca`: from data to a result of modes.


def _kept(labels: Ints, counts: tuple[float, float]) -> Bools:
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
    by_mode = {
        "eigenvalue": modes.eigenvalues,
        "pve": modes.pve,
        "cpve": modes.cpve,
        "pve_absolute": np.abs(modes.eigenvalues) / modes.totals.sum(),
    }
    arrays = {name: xr.Variable("mode", values[kept]) for name, values in by_mode.items()}
    return arrays | {"eigenvalue_total": xr.Variable("sign", modes.totals)}


def with_coefficients(
    panel: Panel, curve_options: CurveOptions, weights_options: WeightsOptions | None
) -> Prepared:
    """Prepare the data for modes. A rank above the limit is refused as early as it is known."""
    prepared = prepare(panel, curve_options, weights_options)
    _checks.rank_within_limit(prepared.indices.size, prepared.least_size)
    size = sum(item.expansion.size for item in prepared.expand().expanded)
    _checks.rank_within_limit(prepared.indices.size, size)
    diagnostics.check_for_modes(prepared)
    return prepared


def decomposed(prepared: Prepared, wanted: ModeOptions) -> tuple[Fitted, dict[str, xr.Variable]]:
    """Return the modes that are kept, and their spectrum and sizes."""
    coefficients, spatial = prepared.coefficients, wanted.method != "fpca"
    symmetric = None if prepared.weights is None else symmetrised(prepared.raw)
    if spatial:
        modes = spatial_modes(coefficients, symmetric, prepared.floor)
    else:
        modes = classical_modes(coefficients, prepared.floor, prepared.weighting)
    kept = _kept(modes.labels, wanted.counts)
    fitted = Fitted(
        coefficients,
        modes.loadings[:, kept],
        modes.labels[kept],
        symmetric,
        prepared.floor,
        prepared.weighting,
        spatial,
        prepared.observed if prepared.observed.min() < 1 else None,
    )
    return fitted, _spectrum(modes, kept) | mode_sizes(prepared, fitted, modes, kept)


def tested(fitted: Fitted, plan: Plan, max_rank: int) -> dict[str, xr.Variable]:
    if not plan.permutations:
        return {}
    tests = mode_tests(fitted, plan, max_rank)
    return tests | {"n_patterns": n_patterns(fitted, plan)} if fitted.spatial else tests


def _by_region(prepared: Prepared, fitted: Fitted) -> dict[str, xr.Variable]:
    regions, indices = prepared.panel.regions, prepared.indices
    scores, weighting = fitted.scores, fitted.weighting
    arrays = {"scores": regions.scatter(indices, scores, "mode")}
    if fitted.weights is not None:
        lagged = row_standardised(prepared.raw) @ scores
        arrays["lagged_scores"] = regions.scatter(indices, lagged, "mode")
    if weighting.values is not None:
        arrays["region_weight"] = regions.scatter(indices, weighting.values)
    return arrays | {"coefficients": regions.scatter(indices, fitted.coefficients, "coefficient")}


@each_warning_once()
def fit(
    data: Data,
    curve_options: CurveOptions,
    weights_options: WeightsOptions,
    wanted: ModeOptions,
    plan: Plan,
) -> xr.Dataset:
    panel = builder.panel_for_result(data, curve_options)
    optional = (
        wanted.method == "fpca" and weights_options.weights is None and not curve_options.published
    )
    linked = panel.regions.located or not optional
    plan = plan if linked else replace(plan, permutations=0)
    prepared = with_coefficients(panel, curve_options, weights_options if linked else None)
    fitted, spectrum = decomposed(prepared, wanted)

    expansions = [item.expansion for item in prepared.expanded]
    buffer, places = schema.pack_arrays([item.arrays for item in prepared.variables])
    layout = builder.layout_of(prepared, places)
    functions, signs = layout.oriented(fitted.loadings.T, expansions)
    fitted = replace(fitted, loadings=fitted.loadings * signs)
    tests = tested(fitted, plan, wanted.max_rank)

    arrays = {
        **spectrum,
        **_by_region(prepared, fitted),
        **layout.on_domains("eigenfunctions", functions, "mode"),
        **layout.on_domains("mean_function", [item.mean_function for item in expansions]),
        "loadings": xr.Variable(("coefficient", "mode"), fitted.loadings),
        "scale": xr.Variable(layout.variable_dim, [item.scale for item in expansions]),
        **tests,
    }
    owners = np.array([item.label for item in layout.variables], dtype=object)
    coords = {
        "mode": xr.Variable("mode", fitted.labels),
        "sign": schema.signs(),
        "coefficient": xr.Variable("coefficient", np.arange(len(fitted.loadings))),
        "coefficient_variable": xr.Variable(
            "coefficient", owners.repeat([item.size for item in expansions])
        ),
        "basis_values": buffer,
    }
    if linked:
        coords |= schema.pack_links(prepared.raw, np.argsort(panel.regions.order)[prepared.indices])
    attrs = {"method": wanted.method, "max_rank": wanted.max_rank}
    return with_holm_caveat(builder.assemble(prepared, layout, plan, "fit", arrays, coords, attrs))
