"""The arguments of the analyses, checked once and kept in frozen objects."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._anomalies import Anomalies, checked_anomalies
from xr_mfaspca._curves.dims import Dim, Dims
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, listing, quote, suggestion
from xr_mfaspca._math.bases import catalogue
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.permutation.engine import ALTERNATIVES, Plan
from xr_mfaspca._regions import links

Method: TypeAlias = Literal["mfaspca", "stpca", "fpca"]
BasisChoice: TypeAlias = Basis | Mapping[Hashable, Basis]  # for all variables, or by variable


@dataclass(frozen=True)
class CurveOptions:
    """How labelled data become curves."""

    dims: Dims
    anomalies: Anomalies | None
    region_weights: object  # as the user gave them; they are checked once the regions are known
    progress: bool | None
    scale: bool
    published: bool  # whether center="published" was given
    max_values_held: int = 2**28  # a lazy variable with more values is not kept in memory


def check_curves(
    dims: tuple[Dim, Dim, Dim],
    anomalies: Any,
    region_weights: object,
    progress: bool | None,
    *,
    scale: bool = False,
    center: Literal[True, "published"] = True,
) -> CurveOptions:
    """Check the arguments that all analyses of data share. `dims` is (region, variable, t)."""
    if center not in (True, "published"):
        raise InputError(f"center must be True or 'published', not {center!r}.")
    published = isinstance(center, str)
    if published and region_weights is not None:
        raise InputError("center='published' has no weighted form. Use center=True.")
    return CurveOptions(
        dims=Dims(*dims),
        anomalies=checked_anomalies(anomalies),
        region_weights=region_weights,
        scale=_checks.flag("scale", scale),
        progress=_checks.optional_flag("progress", progress),
        published=published,
    )


def check_basis(basis: object) -> BasisChoice:
    if isinstance(basis, Mapping):
        return {label: catalogue.resolve(item) for label, item in basis.items()}
    return catalogue.resolve(basis)


def basis_per_variable(basis: BasisChoice, panel: Panel) -> list[Basis]:
    """Return the basis of each variable. A variable that a mapping leaves out gets the default."""
    labels = [variable.label for variable in panel.variables]
    if isinstance(basis, Basis):
        return [basis] * len(labels)
    for label in basis:
        if label not in labels:
            raise InputError(
                f"basis names {quote(label)}, which is not a variable."
                f"{suggestion(label, labels)} The variables are {listing(labels)}."
            )
    return [basis.get(label, catalogue.BASES["auto"]) for label in labels]


@dataclass(frozen=True)
class WeightsOptions:
    """Which regions are neighbours, and what to do with regions that have none."""

    weights: object
    islands: str
    uses_diagonal: bool = False  # whether a region may be its own neighbour


def check_weights(weights: object, islands: _checks.Islands) -> WeightsOptions:
    policy = _checks.choice("islands", islands, get_args(_checks.Islands))
    return WeightsOptions(links.resolve_name(weights), policy)


@dataclass(frozen=True)
class ModeOptions:
    """Which modes to compute, to keep and to test."""

    method: Method
    counts: tuple[float, float]  # the most positive and the most negative modes to keep
    max_rank: int  # the number of modes of each sign that are tested


def check_modes(
    method: Method, n_modes: int | tuple[int, int] | None, max_rank: int = 20
) -> ModeOptions:
    max_rank = _checks.integer("max_rank", max_rank, least=1)
    if n_modes is None:
        return ModeOptions(method, (np.inf, np.inf), max_rank)
    counts = np.array(n_modes, dtype=object)
    if counts.ndim == 0:
        counts = np.append(counts, 0)
    if counts.shape != (2,):
        raise InputError(
            "n_modes takes the count of positive modes, or the counts of positive and of "
            f"negative modes, as in n_modes=(3, 2), not {n_modes!r}."
        )
    positive, negative = (_checks.integer("n_modes", count, least=0) for count in counts)
    return ModeOptions(method, (positive, negative), max_rank)


@dataclass(frozen=True)
class TestOptions:
    """The tail of a test, and its significance level."""

    alternative: str
    alpha: float


def check_test(alternative: _checks.Alternative, alpha: float = 0.05) -> TestOptions:
    tail = _checks.choice("alternative", alternative, ALTERNATIVES)
    return TestOptions(tail, _checks.level(alpha))


@dataclass(frozen=True)
class IntervalOptions:
    """The coverage of jackknife intervals, and the number of blocks that the map is cut into."""

    level: float
    n_blocks: int | None

    @classmethod
    def from_arguments(cls, name: str, level: object, n_blocks: object = None) -> IntervalOptions:
        """Check the arguments. `name` is the name under which the user gave the level."""
        blocks = None if n_blocks is None else _checks.integer("n_blocks", n_blocks, least=3)
        return cls(_checks.coverage(name, level), blocks)


def check_plan(
    permutations: int,
    rng: object,
    progress: bool | None,
    *,
    null: _checks.Null = "permutation",
    chunks: int | None = None,
) -> Plan:
    """Check the arguments of a permutation test, and fix its seed."""
    count = _checks.integer("permutations", permutations, least=0)
    if count > _checks.MAX_PERMUTATIONS:
        raise InputError(
            f"permutations={count:,} is above the limit of {_checks.MAX_PERMUTATIONS:,}. "
            "Use fewer: 9,999 resolve p-values down to 0.0001."
        )
    return Plan(
        count,
        nulls.seed_from(rng),
        None if chunks is None else _checks.integer("chunks", chunks, least=1),
        _checks.optional_flag("progress", progress),
        nulls.NULLS[_checks.choice("null", null, nulls.NULLS)],
    )


def check_adaptive_plan(
    permutations: int | Literal["auto"], rng: object, progress: bool | None, *, chunks: int | None
) -> tuple[Plan, bool]:
    """Return the plan, and whether `permutations="auto"` leaves the number of draws open."""
    if isinstance(permutations, str) and permutations == "auto":
        return check_plan(0, rng, progress, chunks=chunks), True
    return check_plan(permutations, rng, progress, chunks=chunks), False
