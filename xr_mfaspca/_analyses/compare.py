"""`compare`: one expansion under several weights, in one table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_mfaspca._analyses.fit import decomposed, tested, with_coefficients
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._errors import InputError, InputTypeError, each_warning_once
from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.specs import Spec
from xr_mfaspca._preparation.options import CurveOptions, ModeOptions, WeightsOptions
from xr_mfaspca._results import builder, schema


def checked_candidates(weights: object, islands: object) -> dict[str, WeightsOptions]:
    """Label each of the weights: by its key, its name, its spec, or its type and place."""
    if not isinstance(weights, Mapping | list | tuple):
        raise InputTypeError(
            "compare takes a list of weights, as in ['rook', 'knn'], or a dict that names them."
        )
    if not weights:
        raise InputError("compare needs some weights, as in ['rook', 'knn'].")
    if isinstance(weights, Mapping):
        names, items = list(map(str, weights)), list(weights.values())
    else:
        items = list(weights)
        names = [
            "default"
            if item is None
            else str(item)
            if isinstance(item, str | Spec)
            else type(item).__name__
            for item in items
        ]
    counts = Counter(names)
    return {
        f"{name} {place}" if counts[name] > 1 else name: WeightsOptions.of(
            {"weights": item, "islands": islands}
        )
        for place, (name, item) in enumerate(zip(names, items, strict=True), 1)
    }


def _agreement(first: Floats, second: Floats) -> float:
    both = ~np.isnan(first + second)
    return (
        float(min(1, abs(np.corrcoef(first[both], second[both])[0, 1])))
        if both.sum() > 2
        else np.nan
    )


@each_warning_once()
def compare(
    data: Data,
    curve_options: CurveOptions,
    candidates: dict[str, WeightsOptions],
    wanted: ModeOptions,
    plan: Plan,
) -> xr.Dataset:
    panel, prepared, rows = builder.panel_for_result(data, curve_options), None, []
    dim = schema.free_name("weights", panel.data.dims)
    for weights_options in candidates.values():
        prepared = (prepared and prepared.relinked(weights_options)) or with_coefficients(
            panel, curve_options, weights_options
        )
        fitted, spectrum = decomposed(prepared, wanted)
        scores, tests = fitted.coefficients @ fitted.loadings, tested(fitted, plan, wanted.max_rank)
        row = {name: spectrum[name] for name in ("eigenvalue", "pve", "cpve", "moran")}
        row |= {name: tests[name] for name in ("pvalue_omnibus", "n_patterns") if name in tests}
        full = panel.regions.scatter(prepared.indices, scores, "mode").values
        row["scores"] = xr.Variable(("cell", "mode"), full.reshape(panel.regions.size, -1))
        rows.append(xr.Dataset(row, {"mode": fitted.labels}))
    assert prepared is not None
    labels = sorted(
        {int(label) for row in rows for label in row["mode"].values},
        key=lambda label: (label < 0, label),
    )
    table = xr.concat([row.reindex(mode=labels) for row in rows], dim, data_vars="all")
    scores = table["scores"].transpose(dim, "mode", "cell").values
    arrays = {str(name): table.variables[name] for name in table.data_vars if name != "scores"}
    arrays["agreement"] = xr.Variable(
        (dim, "mode"), [list(map(_agreement, scores[0], each)) for each in scores]
    )
    arrays["retained"] = spectrum["retained"]
    coords = {
        dim: xr.Variable(dim, np.array(list(candidates), dtype=object)),
        "mode": xr.Variable("mode", labels),
        "sign": schema.signs(),
    }
    result = builder.assemble(
        prepared,
        builder.layout_of(prepared),
        plan,
        "compare",
        arrays,
        coords,
        {"method": wanted.method},
    )
    return result.assign_attrs(weights=", ".join(candidates))
