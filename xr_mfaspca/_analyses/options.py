"""The arguments of the analyses, checked once into small frozen objects. A new option goes here."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._curves.anomalies import checked_kinds
from xr_mfaspca._curves.roles import Dim, Dims
from xr_mfaspca._errors import InputError, listing, quote, suggestion
from xr_mfaspca._math.bases import catalogue
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.permutation import streams
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.permutation.nulls import NULLS
from xr_mfaspca._math.permutation.tally import ALTERNATIVES
from xr_mfaspca._regions import weighting

Method: TypeAlias = Literal["mfaspca", "stpca", "fpca"]


def optional_flag(name: str, value: object) -> bool | None:
    return None if value is None else _checks.flag(name, value)


@dataclass(frozen=True)
class CurveOptions:
    """How labelled data become coefficients."""

    dims: Dims
    basis: Basis | Mapping[Hashable, Basis]
    anomalies: tuple[str, ...]
    region_weights: object  # checked against the regions, once those are known
    scale: bool
    published: bool
    progress: bool | None

    @classmethod
    def checked(
        cls,
        dims: tuple[Dim, Dim, Dim],
        basis: object,
        anomalies: object,
        region_weights: object,
        progress: object,
        scale: object = False,
        center: object = True,
    ) -> CurveOptions:
        if center not in (True, "published"):
            raise InputError(f"center must be True or 'published', not {center!r}.")
        if isinstance(center, str) and region_weights is not None:
            raise InputError("center='published' has no weighted form. Use center=True.")
        return cls(
            Dims(*dims),
            {label: catalogue.resolve(item) for label, item in basis.items()}
            if isinstance(basis, Mapping)
            else catalogue.resolve(basis),
            checked_kinds(anomalies),
            region_weights,
            _checks.flag("scale", scale),
            isinstance(center, str),
            optional_flag("progress", progress),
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

    @classmethod
    def checked(cls, weights: object, islands: object) -> WeightsOptions:
        return cls(weighting.named(weights), _checks.choice("islands", islands, weighting.ISLANDS))


@dataclass(frozen=True)
class ModeOptions:
    method: Method
    counts: tuple[float, float]  # the most positive and negative modes to keep
    max_rank: int

    @classmethod
    def checked(cls, method: Method, n_modes: object, max_rank: object = 20) -> ModeOptions:
        rank = _checks.integer("max_rank", max_rank, least=1)
        if n_modes is None:
            return cls(method, (np.inf, np.inf), rank)
        given = np.array(n_modes, dtype=object)
        given = np.append(given, 0) if method == "fpca" and given.ndim == 0 else given
        if given.shape != (2,):
            raise InputError(
                "n_modes takes the counts of positive and of negative modes, as in n_modes=(3, 2), "
                f"not {n_modes!r}."
            )
        positive, negative = (_checks.integer("n_modes", count, least=0) for count in given)
        return cls(method, (positive, negative), rank)


@dataclass(frozen=True)
class TestOptions:
    """Which tail counts, and at what level."""

    alternative: str
    alpha: float

    @classmethod
    def checked(cls, alternative: object, alpha: object = 0.05) -> TestOptions:
        return cls(_checks.choice("alternative", alternative, ALTERNATIVES), _checks.level(alpha))


@dataclass(frozen=True)
class IntervalOptions:
    level: float
    n_blocks: int | None

    @classmethod
    def checked(cls, name: str, level: object, n_blocks: object = None) -> IntervalOptions:
        blocks = None if n_blocks is None else _checks.integer("n_blocks", n_blocks, least=3)
        return cls(_checks.coverage(name, level), blocks)


def checked_plan(
    permutations: object,
    rng: object,
    chunks: object,
    progress: object,
    null: object = "permutation",
) -> Plan:
    count = _checks.integer("permutations", permutations, least=0)
    if count > _checks.MAX_PERMUTATIONS:
        raise InputError(
            f"permutations={count:,} is above the limit of {_checks.MAX_PERMUTATIONS:,}. "
            "Use fewer: 9,999 resolve p-values down to 0.0001."
        )
    return Plan(
        count,
        streams.seed_from(rng),
        None if chunks is None else _checks.integer("chunks", chunks, least=1),
        optional_flag("progress", progress),
        _checks.choice("null", null, NULLS),
    )
