"""`fit`, `stpca` and `fpca`: from data to a result of modes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses import assembly
from xr_mfaspca._analyses.factors import n_patterns
from xr_mfaspca._analyses.mode_sizes import mode_sizes
from xr_mfaspca._analyses.mode_tests import Fitted, mode_tests, with_holm_caveat
from xr_mfaspca._analyses.options import ModeOptions
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, each_warning_once
from xr_mfaspca._math.arrays import Bools, Ints
from xr_mfaspca._math.modes import Modes, classical_modes, spatial_modes
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.matrices import row_standardised, symmetrised
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._preparation.prepare import Prepared, prepare
from xr_mfaspca._results import packing, schema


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
    panel = assembly.panel_for_result(data, curve_options)
    optional = (
        wanted.method == "fpca" and weights_options.weights is None and not curve_options.published
    )
    linked = panel.regions.located or not optional
    plan = plan if linked else replace(plan, permutations=0)
    prepared = with_coefficients(panel, curve_options, weights_options if linked else None)
    fitted, spectrum = decomposed(prepared, wanted)

    expansions = [item.expansion for item in prepared.expanded]
    buffer, places = packing.pack_arrays([item.arrays for item in prepared.variables])
    layout = assembly.layout_of(prepared, places)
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
        coords |= packing.pack_links(
            prepared.raw, np.argsort(panel.regions.order)[prepared.indices]
        )
    attrs = {"method": wanted.method, "max_rank": wanted.max_rank}
    return with_holm_caveat(assembly.assemble(prepared, layout, plan, "fit", arrays, coords, attrs))
