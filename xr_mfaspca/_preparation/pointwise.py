"""Prepares curves for the analyses that work point by point, and decides what gaps mean there."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, quote, warn
from xr_mfaspca._math.arrays import Bools, Sparse
from xr_mfaspca._math.bases import catalogue
from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.bases.unsmoothed import Unfilled, Unsmoothed
from xr_mfaspca._math.moran import MIN_PAIRS, enough_pairs
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.coefficients import Expansion, expand
from xr_mfaspca._preparation.options import (
    BasisChoice,
    CurveOptions,
    WeightsOptions,
    basis_per_variable,
)
from xr_mfaspca._preparation.pipeline import Prepared, prepare, survey_for_basis

MAX_UNSMOOTHED_VALUES = 2**27  # 1 GB; beyond that, basis="auto" smooths for Moran's I too
_MAX_FILLED_SHARE = 0.01  # filled values move Moran's I by about their share of all values


class Pointwise(NamedTuple):
    """Centred curves on a shared domain, ready for a statistic at each point."""

    prepared: Prepared
    expansion: Expansion
    curves: ObservedCurves
    attrs: dict[str, str]  # if there are gaps, whether they were skipped or smoothed over


def require_shared_domain(panel: Panel, call: str) -> None:
    if not panel.shared_domain:
        domains = "; ".join(
            f"{quote(item.label)} on {', '.join(item.dims)}" for item in panel.variables
        )
        raise InputError(
            f"{call} compares the variables point by point, but they run along different "
            f"dimensions: {domains}. Select variables that share their dimensions."
        )


def _observed_mask(prepared: Prepared) -> Bools:
    """Return which values were observed, by region, point and variable."""
    each = [item.on_whole_grid(~np.isnan(item.curves.load())) for item in prepared.variables]
    return np.stack(each, axis=-1)


def _mostly_paired(seen: Bools, links: Sparse) -> bool:
    """Whether each variable has most of its values at points with enough pairs.

    Values are counted, not points: one site that reports off the hour doubles the points.
    """
    counts = seen.sum(axis=0)
    enough = np.einsum("tvv->tv", enough_pairs(seen, links))
    return bool((2 * np.sum(counts * enough, axis=0) > counts.sum(axis=0)).all())


def _smooth_instead(prepared: Prepared, bases: list[Basis]) -> tuple[Prepared, list[Basis]]:
    """Give the default basis to the variables that were to be left unsmoothed."""
    variables, bases = list(prepared.variables), list(bases)
    for number, basis in enumerate(bases):
        if isinstance(basis, Unfilled):
            bases[number] = catalogue.BASES["auto"]
            variables[number] = survey_for_basis(prepared, variables[number], bases[number])
    return replace(prepared, variables=variables), bases


def prepare_pointwise(
    panel: Panel,
    curve_options: CurveOptions,
    basis: BasisChoice,
    weights_options: WeightsOptions,
    call: str,
) -> Pointwise:
    """Prepare curves whose gaps are skipped. `call` names the analysis in messages.

    Gaps are filled by smoothing only if the data are too large to hold, or if neighbours were
    seldom observed at the same points.
    """
    require_shared_domain(panel, call)
    n_values = panel.regions.size * sum(item.points.size for item in panel.variables)
    fits_in_memory = n_values <= MAX_UNSMOOTHED_VALUES
    keeps_values = (Auto, Unsmoothed) if fits_in_memory else Unsmoothed
    bases = [
        Unfilled() if isinstance(each, keeps_values) or panel.is_one_map else each
        for each in basis_per_variable(basis, panel)
    ]
    any_unsmoothed = any(isinstance(each, Unfilled) for each in bases)
    prepared = prepare(panel, curve_options, weights_options, bases)
    has_gaps = prepared.has_gaps

    seen = None  # the mask of observed values, if gaps are skipped
    if has_gaps and (fits_in_memory or any_unsmoothed):
        seen = _observed_mask(prepared)
    elif (filled := 1 - prepared.observed_share.mean()) > _MAX_FILLED_SHARE:
        warn(
            f"The data are too large to hold in memory, so {call} uses smoothed curves, in which "
            f"{filled:.0%} of the values are filled in. That biases Moran's I. Pass basis=None if "
            "memory allows, or analyse shorter periods one at a time."
        )
    if seen is not None and not _mostly_paired(seen, prepared.raw):
        seen = None
        if any_unsmoothed:
            warn(
                f"Most values lie at points where under {MIN_PAIRS} pairs of neighbours were "
                f"both observed, so {call} uses smoothed curves, and smoothing changes Moran's I. "
                "Bring the regions onto shared points, as with .resample(), or use weights with "
                "more links; or accept smoothing by naming a basis, such as basis='fpca'."
            )
            prepared, bases = _smooth_instead(prepared, bases)

    expansion = expand(prepared, bases)
    diagnostics.check_for_points(prepared, expansion)
    region_weights = prepared.weighting.in_mean
    flat = [
        item.flat if seen is None else item.on_whole_grid(item.survey.equal)
        for item in prepared.variables
    ]
    curves = ObservedCurves.from_expansions(expansion.variables, flat, region_weights)
    if seen is not None:
        curves = ObservedCurves.from_values(curves.block(), seen, curves.widths, region_weights)
    attrs = {}
    if has_gaps:
        attrs["gaps"] = "smoothed" if seen is None else "skipped"
    return Pointwise(prepared, expansion, curves, attrs)
