"""`compare`: one expansion under several weights, in one table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.fit import compute_modes, prepare_coefficients, run_tests
from xr_mfaspca._checks import Islands
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, InputTypeError, each_warning_once
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.specs import Spec
from xr_mfaspca._preparation.options import (
    BasisChoice,
    CurveOptions,
    ModeOptions,
    WeightsOptions,
    check_weights,
)
from xr_mfaspca._preparation.pipeline import with_other_links
from xr_mfaspca._results import builder, schema
from xr_mfaspca._results.builder import ResultBuilder


def _default_name(weights: object) -> str:
    if weights is None:
        return "default"
    return str(weights) if isinstance(weights, str | Spec) else type(weights).__name__


def check_candidates(weights: object, islands: Islands) -> dict[str, WeightsOptions]:
    """Check and name each of the weights. Equal names are told apart by their place in the list."""
    if isinstance(weights, xr.Dataset) or not isinstance(weights, Mapping | list | tuple):
        raise InputTypeError(
            "compare repeats the fit of one data set under several spatial weights; it does not "
            "compare two data sets or results. Pass a list of weights, as in ['rook', 'knn'], or a "
            "dict that names them. To compare two results, use match(); for the modes that two "
            "fields share, use couple()."
        )
    if not weights:
        raise InputError("compare needs some spatial weights, as in ['rook', 'knn'].")
    if isinstance(weights, Mapping):
        names, items = list(map(str, weights)), list(weights.values())
    else:
        items = list(weights)
        names = [_default_name(item) for item in items]
    counts = Counter(names)
    return {
        f"{name} {place}" if counts[name] > 1 else name: check_weights(item, islands)
        for place, (name, item) in enumerate(zip(names, items, strict=True), 1)
    }


def _agreement(first: Floats, second: Floats) -> float:
    """Return the absolute correlation of two maps of scores, over the regions that both have."""
    both = ~np.isnan(first + second)
    if both.sum() <= 2:
        return np.nan
    return float(min(1, abs(np.corrcoef(first[both], second[both])[0, 1])))


@each_warning_once()
def compare(
    data: Data,
    curve_options: CurveOptions,
    basis: BasisChoice,
    candidates: dict[str, WeightsOptions],
    wanted: ModeOptions,
    plan: Plan,
) -> xr.Dataset:
    panel = builder.panel_for_result(data, curve_options)
    rows: list[xr.Dataset] = []
    for weights_options in candidates.values():
        weights_change_curves = curve_options.published or weights_options.islands == "drop"
        if not rows or weights_change_curves:
            prepared, expansion = prepare_coefficients(panel, curve_options, basis, weights_options)
        else:
            prepared = with_other_links(prepared, weights_options)
        fitted, spectrum = compute_modes(prepared, expansion, wanted)
        tests = run_tests(fitted, plan, wanted.max_rank)
        row = {name: spectrum[name] for name in ("eigenvalue", "pve", "cpve", "moran")}
        row |= {name: tests[name] for name in ("pvalue_omnibus", "n_patterns") if name in tests}
        maps = panel.regions.scatter(prepared.indices, fitted.scores, "mode").values
        row["scores"] = xr.Variable(("cell", "mode"), maps.reshape(panel.regions.size, -1))
        rows.append(xr.Dataset(row, {"mode": fitted.labels}))

    result = ResultBuilder.from_data("compare", prepared, expansion)
    dim = result.add_dimension("weights", np.array(list(candidates), dtype=object))
    labels = sorted(
        {int(label) for row in rows for label in row["mode"].values},
        key=lambda label: (label < 0, label),
    )
    result.add_coordinate("mode", labels)
    result.coords["sign"] = schema.signs()
    table = xr.concat([row.reindex(mode=labels) for row in rows], dim, data_vars="all")
    scores = table["scores"].transpose(dim, "mode", "cell").values
    result.arrays |= {str(name): table.variables[name] for name in table.drop_vars("scores")}
    result.add(
        "agreement", [list(map(_agreement, scores[0], each)) for each in scores], dim, "mode"
    )
    result.arrays["retained"] = spectrum["retained"]
    return result.build(plan, method=wanted.method, weights=", ".join(candidates))
