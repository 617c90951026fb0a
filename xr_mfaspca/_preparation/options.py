"""The arguments of the analyses, checked once and kept in frozen objects."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._anomalies import Anomalies, checked_anomalies
from xr_mfaspca._checks import Islands
from xr_mfaspca._curves.dims import Dims
from xr_mfaspca._errors import InputError, listing, quote, suggestion
from xr_mfaspca._math.bases import catalogue
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.permutation import nulls
from xr_mfaspca._math.permutation.engine import ALTERNATIVES, Plan
from xr_mfaspca._math.permutation.nulls import NULLS, Null
from xr_mfaspca._regions import links

# The arguments that say how data are prepared. `given` holds a method's arguments by name.

Arguments: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class CurveOptions:
    """How labelled data become coefficients."""

    dims: Dims
    basis: Basis | Mapping[Hashable, Basis]
    anomalies: Anomalies | None
    region_weights: object  # checked against the regions, once those are known
    scale: bool
    published: bool
    progress: bool | None

    @classmethod
    def of(cls, given: Arguments) -> CurveOptions:
        basis, center = given.get("basis"), given.get("center", True)
        if center not in (True, "published"):
            raise InputError(f"center must be True or 'published', not {center!r}.")
        if isinstance(center, str) and given.get("region_weights") is not None:
            raise InputError("center='published' has no weighted form. Use center=True.")
        return cls(
            Dims(*map(given.get, Dims._fields)),
            {label: catalogue.resolve(item) for label, item in basis.items()}
            if isinstance(basis, Mapping)
            else catalogue.resolve(basis),
            checked_anomalies(given.get("anomalies")),
            given.get("region_weights"),
            _checks.flag("scale", given.get("scale", False)),
            isinstance(center, str),
            _checks.optional_flag("progress", given.get("progress")),
        )

    def bases(self, labels: list[Hashable]) -> list[Basis]:
        if isinstance(self.basis, Basis):
            return [self.basis] * len(labels)
        for label in self.basis:
            if label not in labels:
                raise InputError(
                    f"basis names {quote(label)}, which is not a variable."
                    f"{suggestion(label, labels)} The variables are {listing(labels)}."
                )
        return [self.basis.get(label, catalogue.BASES["auto"]) for label in labels]


@dataclass(frozen=True)
class WeightsOptions:
    """Who is a neighbour. `islands=None` keeps islands quietly."""

    weights: object
    islands: str | None
    uses_diagonal: bool = False  # whether a region may be its own neighbour

    @classmethod
    def of(cls, given: Arguments) -> WeightsOptions:
        islands = _checks.choice("islands", given["islands"], get_args(Islands))
        return cls(links.named(given["weights"]), islands)


# The analyses' own arguments, checked once. `given` holds a method's arguments by name.

Method: TypeAlias = Literal["mfaspca", "stpca", "fpca"]


@dataclass(frozen=True)
class ModeOptions:
    method: Method
    counts: tuple[float, float]  # the most positive and negative modes to keep
    max_rank: int

    @classmethod
    def of(cls, method: Method, given: Arguments) -> ModeOptions:
        rank = _checks.integer("max_rank", given.get("max_rank", 20), least=1)
        if (n_modes := given["n_modes"]) is None:
            return cls(method, (np.inf, np.inf), rank)
        counts = np.array(n_modes, dtype=object)
        counts = np.append(counts, 0) if counts.ndim == 0 else counts
        if counts.shape != (2,):
            raise InputError(
                "n_modes takes the count of positive modes, or the counts of positive and of "
                f"negative modes, as in n_modes=(3, 2), not {n_modes!r}."
            )
        positive, negative = (_checks.integer("n_modes", count, least=0) for count in counts)
        return cls(method, (positive, negative), rank)


@dataclass(frozen=True)
class TestOptions:
    """Which tail counts, and at what level."""

    alternative: str
    alpha: float

    @classmethod
    def of(cls, given: Arguments) -> TestOptions:
        alternative = _checks.choice("alternative", given["alternative"], ALTERNATIVES)
        return cls(alternative, _checks.level(given.get("alpha", 0.05)))


@dataclass(frozen=True)
class IntervalOptions:
    level: float
    n_blocks: int | None

    @classmethod
    def checked(cls, name: str, level: object, n_blocks: object = None) -> IntervalOptions:
        blocks = None if n_blocks is None else _checks.integer("n_blocks", n_blocks, least=3)
        return cls(_checks.coverage(name, level), blocks)


def plan_of(given: Arguments) -> Plan:
    count = _checks.integer("permutations", given["permutations"], least=0)
    if count > _checks.MAX_PERMUTATIONS:
        raise InputError(
            f"permutations={count:,} is above the limit of {_checks.MAX_PERMUTATIONS:,}. "
            "Use fewer: 9,999 resolve p-values down to 0.0001."
        )
    chunks = given.get("chunks")
    return Plan(
        count,
        nulls.seed_from(given["rng"]),
        None if chunks is None else _checks.integer("chunks", chunks, least=1),
        _checks.optional_flag("progress", given.get("progress")),
        NULLS[_checks.choice("null", given.get("null", Null.name), NULLS)],
    )


def plan_or_auto(given: Arguments) -> tuple[Plan, bool]:
    """Return the plan, and whether `permutations="auto"` leaves the number of draws open."""
    auto = isinstance(given["permutations"], str) and given["permutations"] == "auto"
    return plan_of({**given, "permutations": 0} if auto else given), auto
