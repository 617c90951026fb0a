"""Tests on a fitted result: the eigenvalue tests and the factor test."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._math.permutation import engine
from xr_mfaspca._math.permutation.eigen_tests import ModeReport, ModeStatistic
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._results import schema
from xr_mfaspca._results.saved import Saved

_TESTS = {
    "pvalue_omnibus": ("sign",),
    "pvalue_componentwise": ("mode",),
    "pvalue_componentwise_holm": ("mode",),
    "pvalue_sequential": ("mode",),
    "pvalue_sequential_holm": ("mode",),
    "pvalue_moran": ("mode",),
    "null_omnibus": ("permutation", "sign"),
    "null_componentwise": ("permutation", "mode"),
    "null_sequential": ("permutation", "mode"),
    "null_moran": ("permutation", "mode"),
}


def with_tests(
    result: xr.Dataset, plan: Plan, max_rank: int, *, keep_null: bool = False, compute: bool = True
) -> xr.Dataset:
    """Return `result` with its old tests, if any, replaced."""
    saved = Saved.of(result, "fit")
    result = result.drop_vars(list(_TESTS), errors="ignore").drop_encoding()
    result = result.assign_attrs(permutations=plan.permutations, seed=plan.seed, max_rank=max_rank)
    if not plan.permutations:
        return result
    spatial = result.attrs["method"] != "fpca"
    weights = symmetrised(saved.weights)
    statistic = ModeStatistic(
        saved.coefficients, saved.loadings, weights, saved.layout.floor, max_rank * spatial
    )
    report = ModeReport.of(statistic, saved["mode"].values, saved["variance"].values)
    if compute:
        arrays = report(engine.run(statistic, plan, keep_null=keep_null))
    else:
        sizes = {"permutation": plan.permutations, "sign": 2, "mode": result.sizes["mode"]}
        shapes = {
            name: tuple(sizes[dim] for dim in dims)
            for name, dims in _TESTS.items()
            if (spatial or name.endswith("moran")) and (keep_null or name.startswith("pvalue"))
        }
        arrays = engine.run_lazily(statistic, plan, report, shapes, keep_null=keep_null)
    tests = schema.named(
        {name: xr.Variable(_TESTS[name], arrays[name]) for name in _TESTS if name in arrays}
    )
    signs = [schema.SIGNS.index(sign) for sign in np.atleast_1d(saved["sign"].values)]
    chosen = {"sign": signs if "sign" in result.dims else signs[0]}
    return result.assign(
        {name: test.isel(chosen, missing_dims="ignore") for name, test in tests.items()}
    )


def with_null(result: xr.Dataset) -> xr.Dataset:
    """Repeat the recorded permutations, keeping their statistics."""
    permutations, seed, max_rank = (
        int(result.attrs[key]) for key in ("permutations", "seed", "max_rank")
    )
    return with_tests(result, Plan(permutations, seed), max_rank, keep_null=True)


def test(
    result: xr.Dataset,
    permutations: Any,
    *,
    max_rank: Any,
    keep_null: Any,
    rng: Any,
    chunks: Any,
    compute: Any,
    progress: Any,
) -> xr.Dataset:
    return with_tests(
        result,
        Plan.checked(permutations, rng, chunks, progress),
        _checks.integer("max_rank", max_rank, least=1),
        keep_null=_checks.flag("keep_null", keep_null),
        compute=_checks.flag("compute", compute),
    )
