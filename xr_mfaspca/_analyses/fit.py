"""`fit`, `stpca` and `fpca`: from an analysis to a result of modes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses import assembly, tests
from xr_mfaspca._analyses.preparation import Analysis, Options, analyse
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves import screening
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._curves.roles import Dims
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, Ints, Sparse
from xr_mfaspca._math.bases.base import retained
from xr_mfaspca._math.bases.fourier import LeastSquaresFourier
from xr_mfaspca._math.modes import Modes, classical_modes, spatial_modes
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.matrices import row_standardised, symmetrised
from xr_mfaspca._results import packing, schema


def _mode_counts(n_modes: Any, method: str) -> tuple[float, float]:
    if n_modes is None:
        return np.inf, np.inf
    if method == "fpca" and np.ndim(n_modes) == 0:
        n_modes = (n_modes, 0)
    if np.shape(n_modes) != (2,):
        raise InputError(
            f"n_modes takes the counts of positive and of negative modes, as in n_modes=(3, 2), "
            f"not {n_modes!r}."
        )
    return _checks.integer("n_modes", n_modes[0], least=0), _checks.integer(
        "n_modes", n_modes[1], least=0
    )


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


def _by_region(
    analysis: Analysis, coefficients: Floats, loadings: Floats, symmetric: Sparse | None
) -> dict[str, xr.Variable]:
    regions, positions = analysis.panel.regions, analysis.positions
    scores = coefficients @ loadings
    variance = np.einsum("ij,ij->j", scores, scores) / len(scores)
    arrays = {
        "variance": xr.Variable("mode", variance),
        "scores": regions.scatter(positions, scores, "mode"),
    }
    if symmetric is not None:
        covariance = np.einsum("ij,ij->j", scores, symmetric @ scores)
        arrays["moran"] = xr.Variable("mode", covariance / variance)
        arrays["lagged_scores"] = regions.scatter(
            positions, row_standardised(analysis.raw) @ scores, "mode"
        )
    return arrays | {"coefficients": regions.scatter(positions, coefficients, "coefficient")}


def _untested(
    analysis: Analysis, method: str, counts: tuple[float, float], plan: Plan
) -> xr.Dataset:
    expansions = [item.expansion for item in analysis.expanded]
    blocks = [item.coefficients for item in analysis.expanded]
    coefficients = np.hstack(blocks) if len(blocks) > 1 else blocks[0]
    symmetric = None if analysis.weights is None else symmetrised(analysis.raw)
    if method == "fpca":
        modes = classical_modes(coefficients, analysis.floor)
    else:
        modes = spatial_modes(coefficients, symmetric, analysis.floor)
    kept = _kept(modes.labels, counts)
    buffer, places = packing.pack_bases(expansions)
    layout = assembly.layout_of(analysis, places)
    functions, signs = layout.oriented(modes.loadings[:, kept].T, expansions)
    loadings = modes.loadings[:, kept] * signs

    arrays = {
        **_spectrum(modes, kept),
        **_by_region(analysis, coefficients, loadings, symmetric),
        **layout.on_domains("eigenfunctions", functions, "mode"),
        **layout.on_domains("mean_function", [item.mean_function for item in expansions]),
        "loadings": xr.Variable(("coefficient", "mode"), loadings),
        "retained": xr.Variable(layout.variable_dim, list(map(retained, analysis.expanded))),
        "scale": xr.Variable(layout.variable_dim, [item.scale for item in expansions]),
    }
    owners = np.array([item.label for item in layout.variables], dtype=object)
    coords = {
        "mode": xr.Variable("mode", modes.labels[kept]),
        "sign": xr.Variable("sign", np.array(schema.SIGNS, dtype=object)),
        "coefficient": xr.Variable("coefficient", np.arange(len(loadings))),
        "coefficient_variable": xr.Variable(
            "coefficient", owners.repeat([item.size for item in expansions])
        ),
        "basis_values": buffer,
    }
    if analysis.weights is not None:
        coords |= packing.pack_links(
            analysis.raw, np.argsort(analysis.panel.regions.order)[analysis.positions]
        )
    return assembly.assemble(analysis, layout, plan, "fit", arrays, coords, {"method": method})


def fit(
    data: Data,
    weights: Any,
    *,
    method: str,
    basis: Any,
    scale: Any,
    center: Any,
    n_modes: Any,
    islands: Any,
    permutations: Any,
    max_rank: Any,
    rng: Any,
    chunks: Any,
    progress: Any,
    dims: tuple[Any, Any, Any],
) -> xr.Dataset:
    plan = Plan.checked(permutations, rng, chunks, progress)
    max_rank = _checks.integer("max_rank", max_rank, least=1)
    counts = _mode_counts(n_modes, method)
    panel = read_panel(data, Dims(*dims))
    assembly.require_free_dims(panel)
    options = Options(basis, weights, scale, center, islands, plan.progress)
    weighted = method != "fpca" or weights is not None or panel.regions.located or options.published
    analysis = analyse(panel, options, weighted=weighted)
    screening.report_variation(panel, analysis.expanded, analysis.flat)

    if not weighted:
        plan = replace(plan, permutations=0)
    return tests.with_tests(_untested(analysis, method, counts, plan), plan, max_rank)


def stpca_basis(n_basis: Any) -> LeastSquaresFourier:
    return LeastSquaresFourier(n_basis=n_basis)
