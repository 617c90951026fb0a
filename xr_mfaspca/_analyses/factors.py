"""`factors`: the count of independent patterns."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.factors import FactorStatistic, whitened
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._results import schema
from xr_mfaspca._results.saved import Saved


def factors(
    result: xr.Dataset,
    permutations: Any,
    *,
    n_components: Any,
    alpha: Any,
    rng: Any,
    chunks: Any,
    progress: Any,
) -> xr.Dataset:
    plan, alpha = Plan.checked(permutations, rng, chunks, progress), _checks.level(alpha)
    if n_components is not None:
        n_components = _checks.integer("n_components", n_components, least=1)
    saved = Saved.of(result, "fit")
    saved.require_whole_curves()
    weights, count = symmetrised(saved.weights), saved.layout.n_regions
    centred = saved.coefficients - saved.coefficients.mean(axis=0)
    components = whitened(centred, saved.layout.floor, n_components)
    statistic = FactorStatistic(components, weights)
    if not statistic.labels.size:
        raise InputError("The leading components all have a Moran's I of zero. Raise n_components.")

    slopes = statistic.scores.T @ centred / count
    patterns, signs = saved.layout.oriented(slopes, saved.expansions)
    spread = (centred @ saved.loadings).std(axis=0)
    covariance = signs[:, None] * slopes @ saved.loadings
    correlation = np.divide(covariance, spread, out=np.zeros(covariance.shape), where=spread > 0)
    arrays = {
        "moran": xr.Variable("factor", statistic.moran),
        "scores": saved.regions.scatter(saved.positions, statistic.scores * signs, "factor"),
        **saved.layout.on_domains("patterns", patterns, "factor"),
        "correlation": xr.Variable(("factor", "mode"), correlation.clip(-1, 1)),
        "region_index": saved["region_index"].variable,
    }
    if plan.permutations:
        pvalues = statistic.pvalues(engine.run(statistic, plan))
        passed = statistic.labels[pvalues <= alpha]
        counts = xr.Variable("sign", [np.sum(passed > 0), np.sum(passed < 0)])
        arrays = {"n_significant": counts, "pvalue": xr.Variable("factor", pvalues)} | arrays

    dropped = ["coefficient", "link", "basis_value", "permutation"]
    coords: dict[Any, xr.Variable] = dict(
        result.drop_dims(dropped, errors="ignore").drop_encoding().coords.variables
    )
    coords |= schema.named(
        {
            "factor": xr.Variable("factor", statistic.labels),
            "sign": xr.Variable("sign", np.array(schema.SIGNS, dtype=object)),
        }
    )
    attrs = {key: value for key, value in result.attrs.items() if key != "max_rank"} | {
        "mfaspca_result": "factors",
        "permutations": plan.permutations,
        "seed": plan.seed,
        "alpha": alpha,
        "n_components": components.shape[1],
    }
    return xr.Dataset(schema.named(arrays), coords, attrs).drop_encoding()
