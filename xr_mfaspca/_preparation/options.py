"""The arguments that say how data are prepared. `given` holds a method's arguments by name."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, get_args

from xr_mfaspca import _checks
from xr_mfaspca._anomalies import Anomalies, checked_anomalies
from xr_mfaspca._choices import Islands
from xr_mfaspca._curves.roles import Dims
from xr_mfaspca._errors import InputError, listing, quote, suggestion
from xr_mfaspca._math.bases import catalogue
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._regions import links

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
