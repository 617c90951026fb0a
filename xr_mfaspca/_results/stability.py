"""Which modes of a fit hold: their eigenfunctions over the map, and their maps over time."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from xr_mfaspca._errors import InputError, MfaspcaError
from xr_mfaspca._math import jackknife, modes
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.weights.matrices import symmetrised
from xr_mfaspca._results.reader import ResultReader

STABLE = 0.95  # the least `stability` or `map_stability` that counts as holding
_RANKS = range(1, 13)  # the modes whose separation is judged
_MAX_REFIT_COST = 7e8  # in the units of `_refit_cost`; about half a second


def _time_blocks(reader: ResultReader) -> list[Ints] | None:
    """Return, per variable, the block of each point in use; None unless all have enough time."""
    dims, steps = [], []
    for item, expansion in zip(reader.layout.variables, reader.expansions, strict=True):
        timed = [k for k, dim in enumerate(item.dims) if reader.is_time(dim)]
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


def _separation(reader: ResultReader) -> tuple[dict[int, bool], list[tuple[int, int]]]:
    """Return which positive modes are separated, and the pairs that are one travelling pattern.

    Both need a record in time, of as many points as `map_stability` does.
    """
    items = reader.variables()
    dims = {tuple(item.dims) for _, item in items}
    (dim, *others), *other_domains = dims
    n_points = reader.result.sizes.get(dim, 1)
    if others or other_domains or not reader.is_time(dim) or n_points < jackknife.MIN_POINTS:
        return {}, []
    labels = list(itertools.takewhile(set(reader["mode"].values).__contains__, _RANKS))
    if not labels or "eigenfunctions" not in reader.result:
        return {}, []
    leading = reader.result.sel(mode=labels)
    functions = np.array(
        [reader.over_domain("eigenfunctions", *item).sel(mode=labels) for item in items]
    )
    functions = functions[..., ~np.isnan(functions).any(axis=(0, 1))]
    if functions.shape[-1] < jackknife.MIN_POINTS:
        return {}, []
    # Each mode is judged by the variable in which it is largest.
    series = functions[np.argmax((functions**2).sum(axis=-1), axis=0), range(len(labels))]
    separated, pairs = modes.separation(leading["eigenvalue"].values, series)
    if leading["cpve"].values[-1] < 1 - 1e-9:  # the last one has a neighbour that is not here
        labels = labels[:-1] if separated[-1] else labels
    return dict(zip(labels, separated.tolist(), strict=False)), [(k + 1, k + 2) for k in pairs]


@dataclass(frozen=True)
class Stability:
    """What is known of whether each mode holds. A mapping is empty where nothing is known."""

    eigenfunctions: Mapping[int, float] = field(default_factory=dict)  # `stability`
    maps: Mapping[int, float] = field(default_factory=dict)  # `map_stability`
    separated: Mapping[int, bool] = field(default_factory=dict)
    travelling_pairs: list[tuple[int, int]] = field(default_factory=list)

    @classmethod
    def from_result(cls, reader: ResultReader) -> Stability:
        """Read the figures, or compute them if the findings need them and that is cheap."""
        if reader.kind == "eofs":
            return cls._from_eofs(reader)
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
                if functions is None:
                    functions = refit_without_each_block(reader, None).stability

        def by_mode(values: Floats | None) -> dict[int, float]:
            return {} if values is None else dict(zip(labels, values.tolist(), strict=True))

        return cls(by_mode(functions), by_mode(maps), *_separation(reader))

    @classmethod
    def _from_eofs(cls, reader: ResultReader) -> Stability:
        maps = reader["map_stability"].to_series() if "map_stability" in reader.result else {}
        partners = reader.array("travels_with").to_series().items()
        return cls(
            maps=dict(maps),
            separated=dict(reader.array("separated").to_series().astype(bool)),
            travelling_pairs=sorted({(min(pair), max(pair)) for pair in partners if pair[1]}),
        )

    @property
    def known(self) -> bool:
        """Whether any refits were made."""
        return bool(self.eigenfunctions or self.maps)

    def is_separated(self, label: int) -> bool:
        """Whether the mode is separated from its neighbours, as far as is known."""
        return self.separated.get(label, True)

    def map_holds(self, label: int) -> bool:
        return self.maps.get(label, 0) >= STABLE and self.is_separated(label)

    def eigenfunction_is_stable(self, label: int) -> bool:
        return self.eigenfunctions.get(label, 0) >= STABLE

    def eigenfunction_holds(self, label: int) -> bool:
        """Whether the eigenfunction is stable, as far as is known."""
        return not self.eigenfunctions or self.eigenfunction_is_stable(label)

    def is_unstable(self, label: int) -> bool:
        """Whether neither the mode's map nor its eigenfunction held in the refits."""
        return self.known and not (self.map_holds(label) or self.eigenfunction_is_stable(label))

    def is_distinct(self, label: int) -> bool:
        """Whether there is evidence that the mode means something, alone or in its pair."""
        paired = any(label in pair for pair in self.travelling_pairs)
        held = self.known and not self.is_unstable(label)
        return paired or held or self.separated.get(label, False)

    def note(self, label: int) -> str:
        """Return the words for a title or legend. Nothing is said of what was not measured."""
        for pair in self.travelling_pairs:
            if label in pair:
                return f"travels with mode {sum(pair) - label}"
        if self.map_holds(label):
            both = self.eigenfunction_is_stable(label)
            return "stable map and eigenfunction" if both else "stable map"
        if self.eigenfunction_is_stable(label):
            return "stable eigenfunction"
        if not self.is_separated(label):
            return "not separated"
        return "unstable" if self.known else ""


_COMPUTED: WeakKeyDictionary[ResultReader, Stability] = WeakKeyDictionary()


def stability_of(reader: ResultReader) -> Stability:
    """Return the stability of a result's modes. It is computed only once for each reader."""
    if reader not in _COMPUTED:
        _COMPUTED[reader] = Stability.from_result(reader)
    return _COMPUTED[reader]
