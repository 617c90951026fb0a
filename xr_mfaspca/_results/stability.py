"""Which modes of a fit hold: their eigenfunctions over the map, and their maps over time."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from xr_mfaspca._conventions.times import holds_time, numbers_count_time
from xr_mfaspca._errors import InputError, MfaspcaError
from xr_mfaspca._math import jackknife
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._results.reader import ResultReader

STABLE = 0.95  # the least `stability` or `map_stability` that counts as holding
_MAX_REFIT_COST = 1.5e9  # in the units of `_refit_cost`; about a second


def _is_time(reader: ResultReader, dim: str) -> bool:
    """Dates are time. Plain numbers are if their name says so and nothing says otherwise."""
    axis = reader.layout.axes[dim]
    name = axis.get("coordinate") or dim
    coordinate = reader.result[name if name in reader.result.coords else dim]
    if axis["kind"] not in ("number", "category") or holds_time(name, coordinate.variable):
        return True
    age_groups = axis.get("reading") == "groups" and axis["origin"] < 1000
    return not age_groups and numbers_count_time(name, axis.get("units", ""), coordinate.attrs)


def _time_blocks(reader: ResultReader) -> list[Ints] | None:
    """Return, per variable, the block of each point in use; None unless all have enough time."""
    dims, steps = [], []
    for item, expansion in zip(reader.layout.variables, reader.expansions, strict=True):
        timed = [k for k, dim in enumerate(item.dims) if _is_time(reader, dim)]
        if not timed:
            return None
        longest = max(timed, key=item.shape.__getitem__)
        dims.append(item.dims[longest])
        steps.append(np.indices(item.shape)[longest].ravel()[expansion.domain.support])
    pairs = list(zip(dims, steps, strict=True))
    used = {dim: np.unique(np.hstack([s for d, s in pairs if d == dim])) for dim in dims}
    if min(map(len, used.values())) < jackknife.MIN_POINTS:
        return None
    return [jackknife.time_blocks(own, used[dim]) for dim, own in pairs]


def _require_centred(reader: ResultReader) -> None:
    if reader.weighting.published:
        raise InputError(
            "Each refit is centred again, so uncertainty needs a fit with center=True."
        )


def refit_without_each_block(reader: ResultReader, n_blocks: int | None) -> jackknife.Refits:
    """Fit the modes again without each block of the map in turn. None means 6 blocks."""
    _require_centred(reader)
    return jackknife.refit_modes(
        reader.coefficients,
        reader.weights,
        jackknife.block_labels(reader.weights, n_blocks),
        reader.loadings,
        reader["mode"].values,
        reader.weighting,
        spatial=reader.spatial,
    )


def map_stability(reader: ResultReader) -> Floats | None:
    """Return `map_stability`, or None where `t` is not time or is too short."""
    _require_centred(reader)
    if (blocks := _time_blocks(reader)) is None:
        return None
    return jackknife.map_stability(
        reader.coefficients,
        reader.loadings,
        reader["mode"].values,
        reader.expansions,
        blocks,
        symmetrised(reader.weights) if reader.spatial else None,
        reader.weighting if reader.spatial else reader.weighting.without_areas,
    )


def _refit_cost(reader: ResultReader) -> float:
    """Estimate the cost of both kinds of refit from the result's sizes alone."""
    sizes, n = reader.result.sizes, reader.layout.n_regions
    size = sizes.get("coefficient", 0)
    rank, points = min(n, size), sum(np.prod(item.shape) for item in reader.layout.variables)
    per_link = sizes.get("link", 0) * (1500 + 5 * rank)
    return float((n + points) * size * rank + 12 * rank**3 + per_link)


@dataclass(frozen=True)
class Stability:
    """`stability` and `map_stability` by mode. Either is empty where it is unknown."""

    eigenfunctions: Mapping[int, float] = field(default_factory=dict)
    maps: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def from_result(cls, reader: ResultReader) -> Stability:
        """Read the figures, or compute them if a report needs them and that is cheap."""
        if "eigenvalue_total" not in reader.result:  # only unrotated modes can be refitted
            return cls()
        labels, result = reader["mode"].values.tolist(), reader.result
        functions, maps = (
            result[name].values if name in result.data_vars else None
            for name in ("stability", "map_stability")
        )
        if (reader.saturated or functions is not None) and _refit_cost(reader) <= _MAX_REFIT_COST:
            # A small map, or a result that was cut, has no refits and can still be reported.
            with suppress(MfaspcaError):
                maps = map_stability(reader) if maps is None else maps
            with suppress(MfaspcaError):
                functions = (
                    refit_without_each_block(reader, None).stability
                    if functions is None
                    else functions
                )
        return cls(
            *(
                {} if values is None else dict(zip(labels, values.tolist(), strict=True))
                for values in (functions, maps)
            )
        )

    @property
    def known(self) -> bool:
        return bool(self.eigenfunctions or self.maps)

    def holding(self, label: int) -> str:
        """Return "map", "eigenfunction", "map and eigenfunction", or nothing."""
        figures = {"map": self.maps, "eigenfunction": self.eigenfunctions}
        return " and ".join(name for name, each in figures.items() if each.get(label, 0) >= STABLE)

    def eigenfunction_holds(self, label: int) -> bool:
        return self.eigenfunctions.get(label, 1) >= STABLE

    def note(self, label: int) -> str:
        """Return the words for a title or legend. Nothing is said of what was not measured."""
        if holding := self.holding(label):
            return f"stable {holding}"
        return "unstable" if self.known else ""

    def is_unstable(self, label: int) -> bool:
        """Whether neither the mode's map nor its eigenfunction holds."""
        return self.known and not self.holding(label)


_COMPUTED: WeakKeyDictionary[ResultReader, Stability] = WeakKeyDictionary()


def stability_of(reader: ResultReader) -> Stability:
    """Return the stability of a result's modes. It is computed only once for each reader."""
    if reader not in _COMPUTED:
        _COMPUTED[reader] = Stability.from_result(reader)
    return _COMPUTED[reader]
