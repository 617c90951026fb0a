"""The analyses' own arguments, checked once. `given` holds a method's arguments by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import NULLS, Null
from xr_mfaspca._math.permutation.tally import ALTERNATIVES
from xr_mfaspca._preparation.options import Arguments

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
        streams.seed_from(given["rng"]),
        None if chunks is None else _checks.integer("chunks", chunks, least=1),
        _checks.optional_flag("progress", given.get("progress")),
        NULLS[_checks.choice("null", given.get("null", Null.name), NULLS)],
    )


def plan_or_auto(given: Arguments) -> tuple[Plan, bool]:
    """Return the plan, and whether `permutations="auto"` leaves the number of draws open."""
    auto = isinstance(given["permutations"], str) and given["permutations"] == "auto"
    return plan_of({**given, "permutations": 0} if auto else given), auto
