"""Prepares curves for the analyses that work point by point, and decides what gaps mean there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, quote, warn
from xr_mfaspca._math.arrays import Bools, Sparse
from xr_mfaspca._math.bases import catalogue
from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.bases.unsmoothed import Unfilled, Unsmoothed
from xr_mfaspca._math.moran import LEAST_PAIRS, enough_pairs
from xr_mfaspca._math.observed_curves import ObservedCurves
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.options import CurveOptions, WeightsOptions
from xr_mfaspca._preparation.pipeline import Prepared, prepare
from xr_mfaspca._preparation.step import PreparedVariable
from xr_mfaspca._results import builder

MOST_UNSMOOTHED = 2**27  # values, 1 GB; beyond that `auto` expands the curves for Moran's I too
_NEGLIGIBLE = 0.01  # a share of filled values that moves Moran's I by about as much


class Pointwise(NamedTuple):
    prepared: Prepared
    curves: ObservedCurves
    attrs: dict[str, str]  # with gaps, whether they were skipped or smoothed over


def require_shared_domain(panel: Panel, call: str) -> None:
    if not panel.shared_domain:
        domains = "; ".join(
            f"{quote(item.label)} on {', '.join(item.dims)}" for item in panel.variables
        )
        raise InputError(
            f"{call} compares the variables point by point, so it needs a shared domain, but they "
            f"have their own: {domains}. Call it on the variables of one domain at a time."
        )


def _with_bases(
    panel: Panel, options: CurveOptions, change: Callable[[Basis], Basis]
) -> CurveOptions:
    labels = [item.label for item in panel.variables]
    return replace(
        options, basis=dict(zip(labels, map(change, options.bases(labels)), strict=True))
    )


def _on_whole_grid(item: PreparedVariable, marks: Bools) -> Bools:
    whole = np.zeros((*marks.shape[:-1], item.domain.support.size), bool)
    whole[..., item.domain.support] = marks
    return whole


def _seen(prepared: Prepared) -> Bools:
    each = [_on_whole_grid(item, ~np.isnan(item.curves.load())) for item in prepared.variables]
    return np.stack(each, axis=-1)


def _mostly_paired(seen: Bools, links: Sparse) -> bool:
    """Whether each variable has most of its values at points with enough pairs.

    Values are counted, not points: one site that reports off the hour doubles the points.
    """
    counts, enough = seen.sum(axis=0), np.einsum("tvv->tv", enough_pairs(seen, links))
    return bool((2 * np.sum(counts * enough, axis=0) > counts.sum(axis=0)).all())


def pointwise(
    data: Data, curve_options: CurveOptions, weights_options: WeightsOptions, call: str
) -> Pointwise:
    """Prepare curves that skip their gaps; or if that cannot be done, smoothed curves."""
    panel = builder.panel_for_result(data, curve_options)
    require_shared_domain(panel, call)
    values = panel.regions.size * sum(item.points.size for item in panel.variables)
    small = values <= MOST_UNSMOOTHED
    as_given = (Auto, Unsmoothed) if small else Unsmoothed
    options = _with_bases(
        panel, curve_options, lambda basis: Unfilled() if isinstance(basis, as_given) else basis
    )
    prepared, seen = prepare(panel, options, weights_options), None
    unsmoothed = [isinstance(item.basis, Unfilled) for item in prepared.variables]
    gappy = any(item.survey.gappy.any() for item in prepared.variables)
    if gappy and (small or any(unsmoothed)):
        seen = _seen(prepared)
    elif (filled := 1 - prepared.observed.mean()) > _NEGLIGIBLE and gappy:
        warn(
            f"The data are too large to hold, so {call} uses smoothed curves, in which "
            f"{filled:.0%} of the values are filled in. That biases Moran's I. Pass basis=None if "
            "memory allows, or take the record in parts."
        )
    if seen is not None and not _mostly_paired(seen, prepared.raw):
        seen = None
        if any(unsmoothed):
            warn(
                f"Most values lie at points where under {LEAST_PAIRS} pairs of neighbours were "
                f"both observed, so {call} uses smoothed curves, and smoothing changes Moran's I. "
                "Bring the regions onto shared points, as with .resample(), or use weights with "
                "more links; or accept smoothing by naming a basis, such as basis='fpca'."
            )
            auto = catalogue.BASES["auto"]
            options = _with_bases(
                panel, options, lambda basis: auto if isinstance(basis, Unfilled) else basis
            )
            prepared = prepare(panel, options, weights_options)
    diagnostics.check_for_points(prepared.expand())
    region_weights = prepared.weighting.in_mean
    flat = [
        item.flat if seen is None else _on_whole_grid(item, item.survey.equal)
        for item in prepared.variables
    ]
    curves = ObservedCurves.from_expansions(prepared.expanded, flat, region_weights)
    if seen is not None:
        curves = ObservedCurves.from_values(curves.block(), seen, curves.widths, region_weights)
    attrs = {"gaps": "smoothed" if seen is None else "skipped"} if gappy else {}
    return Pointwise(prepared, curves, attrs)
