"""The permutation tests of the modes, which both `fit` and `test` run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import notes
from xr_mfaspca._errors import InputError, collected_warnings, each_warning_once, notes_about, warn
from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.modes import autocovariances
from xr_mfaspca._math.permutation import engine, nulls, unequal_variances
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.modes import ModeReport, ModeStatistic
from xr_mfaspca._math.permutation.nulls import NULLS, Null, SignFlips, WithinGroups
from xr_mfaspca._math.permutation.unequal_variances import could_explain
from xr_mfaspca._math.weighting import RegionWeighting
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._results import schema
from xr_mfaspca._results.builder import ResultBuilder
from xr_mfaspca._results.reader import ResultReader

_N_LENGTH_CLASSES = 10  # records count as equally long within a tenth of the longest one
_DIMS_OF_TESTS = {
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


@dataclass(frozen=True)
class FittedModes:
    """The parts of a fit that its tests need. The fit may be in progress, or a saved result."""

    coefficients: Floats
    loadings: Floats
    labels: Ints
    weights: Sparse  # symmetric, with a sum of 1
    floor: float  # the most variance that the rounding of the input can explain
    weighting: RegionWeighting
    spatial: bool  # False for classical FPCA
    observed: Floats | None  # each region's share of observed values, if there are gaps

    @classmethod
    def from_result(cls, reader: ResultReader) -> FittedModes:
        observed = None
        if "observed" in reader.result.data_vars:
            observed = reader.regions.gather(reader["observed"])[reader.indices]
        return cls(
            reader.coefficients,
            reader.loadings,
            reader["mode"].values,
            symmetrised(reader.weights),
            reader.layout.floor,
            reader.weighting,
            reader.result.attrs["method"] != "fpca",
            observed,
        )

    @cached_property
    def scores(self) -> Floats:
        return self.coefficients @ self.loadings

    def null(self, kind: type[Null]) -> Null:
        if self.weighting.published and kind is not Null:
            raise InputError(f"null={kind.name!r} needs centred curves. Fit with center=True.")
        return kind(self.weighting)

    def statistic(self, null: Null, max_rank: int, keep_null: bool = False) -> ModeStatistic:
        """Return the statistic to permute. Classical modes have no tests of their eigenvalues."""
        rank = max_rank if self.spatial else 0
        return ModeStatistic(
            self.coefficients,
            self.loadings,
            self.weights,
            self.floor,
            rank,
            null,
            counts_only=not keep_null,
        )


def _omnibus_pvalues(fitted: FittedModes, null: Null, plan: Plan) -> Floats:
    """Return the p-values of the omnibus test, for the positive and the negative modes."""
    statistic = replace(fitted, loadings=fitted.loadings[:, :1]).statistic(null, 1)
    return statistic.omnibus(engine.run(statistic, plan))


def _report_unequal_records(fitted: FittedModes, plan: Plan) -> bool:
    """Repeat the negative omnibus test, permuting only among records of similar length.

    Warn and return True if that does not confirm the rejection. At a point where only some regions
    were observed, the curves are centred on those regions. If they lie together, this centring
    makes neighbours differ, which neither permutations nor sign flips allow for.
    """
    if fitted.observed is None:
        return False
    groups = np.round(_N_LENGTH_CLASSES * fitted.observed / fitted.observed.max()).astype(np.intp)
    centred = groups - groups.mean()
    by_chance = 2 * np.sqrt(2 * np.sum(fitted.weights.data**2)) * centred.var()
    if centred @ (fitted.weights @ centred) <= by_chance:
        return False
    retest_plan = replace(unequal_variances.plan_sign_flips(plan), null=WithinGroups)
    pvalues = _omnibus_pvalues(fitted, WithinGroups(fitted.weighting, groups=groups), retest_plan)
    if unequal_variances.confirms(pvalues, 0.05, retest_plan)[1]:
        return False
    warn(
        "Records of unequal length may explain why the test for neighbours that differ (negative "
        "modes) is significant. The short records lie near each other, and a test that allows for "
        f"this gives about p = {pvalues[1]:.2f}. Use a period that all regions cover, or leave out "
        "the regions with short records."
    )
    return True


def _check_omnibus(fitted: FittedModes, plan: Plan, omnibus: Floats) -> None:
    """Warn if unequal records or unequal variances could be behind the omnibus test's answer."""
    rejected = omnibus <= 0.05
    if omnibus[0] > 0.01 and not plan.null.keeps_places:
        remedy = (
            "Pass null='signs', which leaves each curve in its own region. For counts, analyse "
            "counts.mfaspca.excess(population) instead, without region_weights."
        )
        unequal_variances.warn_if_weights_hide_patterns(
            fitted.coefficients, fitted.weighting.in_mean, remedy
        )
    if rejected[1] and _report_unequal_records(fitted, plan):
        rejected[1] = False
    if plan.null.keeps_places or fitted.weighting.published or not rejected.any():
        return
    rows = fitted.coefficients
    trace = float(autocovariances(rows, fitted.weights).sum())
    if could_explain(rows, fitted.weights, (trace * np.array([1, -1]))[rejected].min()):
        retest_plan = unequal_variances.plan_sign_flips(plan)
        flipped = _omnibus_pvalues(fitted, fitted.null(SignFlips), retest_plan)
        doubtful = rejected & ~unequal_variances.confirms(flipped, 0.05, retest_plan)
        if doubtful.any():
            meanings = np.array(["are alike (positive modes)", "differ (negative modes)"])
            unequal_variances.warn_not_confirmed(
                f"the test for neighbours that {' or '.join(meanings[doubtful])}",
                flipped[doubtful].min(),
            )


@notes_about(notes.ON_TESTS)
def mode_tests(
    fitted: FittedModes,
    plan: Plan,
    max_rank: int,
    *,
    keep_null: bool = False,
    compute: bool = True,
    advise: bool = True,
) -> dict[str, xr.Variable]:
    """Return the p-values of the modes and, with `keep_null`, the statistics of each draw.

    Without `compute` they are dask arrays. Without `advise` there are no warnings of a long wait
    or of a doubtful rejection.
    """
    statistic = fitted.statistic(fitted.null(plan.null), max_rank, keep_null)
    spread = fitted.weighting.variances(fitted.scores) if keep_null else np.ones(0)
    report = ModeReport.from_statistic(statistic, fitted.labels, spread)
    if compute:
        if advise:
            engine.warn_if_long(statistic.flops, statistic.n_regions, plan)
        arrays = report(engine.run(statistic, plan, keep_null=keep_null))
        if advise and fitted.spatial:
            _check_omnibus(fitted, plan, arrays["pvalue_omnibus"])
    else:
        sizes = {"permutation": plan.permutations, "sign": 2, "mode": fitted.labels.size}
        shapes = {
            name: tuple(sizes[dim] for dim in dims)
            for name, dims in _DIMS_OF_TESTS.items()
            if (fitted.spatial or name.endswith("moran"))
            and (keep_null or name.startswith("pvalue"))
        }
        arrays = engine.run_lazily(statistic, plan, report, shapes, keep_null=keep_null)
    return {
        name: xr.Variable(_DIMS_OF_TESTS[name], arrays[name])
        for name in _DIMS_OF_TESTS
        if name in arrays
    }


@each_warning_once()
def replace_tests(
    fit: xr.Dataset,
    plan: Plan,
    max_rank: int,
    *,
    keep_null: bool,
    compute: bool = True,
    advise: bool = True,
) -> xr.Dataset:
    """Return the fit with new tests in the place of its own."""
    reader = ResultReader.of(fit, "fit")
    result = ResultBuilder.extending(reader, drop=_DIMS_OF_TESTS)
    attrs = {"max_rank": max_rank}
    if plan.null is not Null:  # a release that reads only format 1 would assume permutations
        attrs["mfaspca_format"] = schema.FORMAT
    if plan.permutations:
        tests = mode_tests(
            FittedModes.from_result(reader),
            plan,
            max_rank,
            keep_null=keep_null,
            compute=compute,
            advise=advise,
        )
        # The user may have selected one sign.
        signs = [schema.SIGNS.index(sign) for sign in np.atleast_1d(reader["sign"].values)]
        chosen = {"sign": signs if "sign" in fit.dims else signs[0]}
        for name, array in tests.items():
            result.arrays[name] = array.isel(chosen, missing_dims="ignore")
    return result.build(plan, **attrs)


def with_null(result: xr.Dataset) -> xr.Dataset:
    """Return the result with the statistics of each draw, by repeating its recorded test."""
    attrs = result.attrs
    seed = nulls.seed_from(attrs["seed"])
    null = NULLS[attrs.get("null", Null.name)]
    plan = Plan(int(attrs["permutations"]), seed, null=null)
    with collected_warnings():  # the recorded test gave them
        return replace_tests(result, plan, int(attrs["max_rank"]), keep_null=True, advise=False)
