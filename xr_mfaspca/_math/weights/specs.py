"""The definitions of the weights. A new one is a class here and a name in `WEIGHTS`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Floats, Sparse
from xr_mfaspca._math.weights.distances import Pairs
from xr_mfaspca._math.weights.matrices import canonical, from_links, row_standardised
from xr_mfaspca._math.weights.spaces import Space


@dataclass(frozen=True)
class Spec(ABC):
    """A recipe for raw weights. Each field is checked according to its annotation."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value, kind = getattr(self, field.name), str(field.type)
            if value is None and kind.endswith("None"):
                continue
            if kind.startswith("bool"):
                _checks.flag(field.name, value)
            elif kind.startswith("int"):
                _checks.integer(field.name, value, least=1)
            else:
                _checks.number(field.name, value, zero=field.name == "tolerance")

    @abstractmethod
    def _build(self, space: Space) -> Sparse: ...


def _matrix(space: Space, pairs: Pairs, values: Any = 1.0) -> Sparse:
    return from_links(*pairs[:2], np.broadcast_to(values, pairs.focal.shape), space.count)


def _radius(spec: Spec, space: Space, radius: float | None) -> float:
    if radius is not None:
        return radius
    return sum(space.distances.moments(f"Give a radius: {type(spec).__name__}(radius=...)."))


def _inverse(space: Space, pairs: Pairs, power: float) -> Floats:
    """Return distance^(−power) for each pair, and refuse pairs at distance zero."""
    with np.errstate(divide="ignore", over="ignore"):
        values = pairs.distance**-power
    coincident = np.flatnonzero(np.isinf(values) | (pairs.distance == 0))
    if coincident.size:
        pair = np.array([pairs.focal[coincident[0]], pairs.neighbor[coincident[0]]])
        raise InputError(
            f"Regions {space.describe(pair)} are at distance zero, where inverse distance is "
            "infinite. Merge them, or use weights such as 'exponential' or 'knn'."
        )
    return values


@dataclass(frozen=True)
class KNN(Spec):
    """1 for each region's `k` nearest regions, and for all that tie with the k-th.

    Parameters
    ----------
    k : int, default 4
        The default shrinks where there are fewer than 5 regions.
    symmetric : bool, default False
        Link two regions if either is among the other's nearest.
    """

    k: int = _checks.Adaptive(4)
    symmetric: bool = False

    def _build(self, space: Space) -> Sparse:
        if self.k >= space.count and not isinstance(self.k, _checks.Adaptive):
            raise InputError(
                f"k={self.k} neighbours is too many for {space.count} regions. "
                f"Use k={space.count - 1} at most."
            )
        pairs = space.distances.nearest(min(self.k, space.count - 1), np.arange(space.count))
        matrix = _matrix(space, pairs)
        return canonical(matrix.maximum(matrix.T)) if self.symmetric else matrix


@dataclass(frozen=True)
class Radial(Spec):
    """1 for regions within `radius` of each other.

    Parameters
    ----------
    radius : float, optional
        In km if there is a CRS. The default is the mean plus one standard deviation of all
        distances, which is available for up to 10,000 regions.
    """

    radius: float | None = None

    def _build(self, space: Space) -> Sparse:
        return _matrix(space, space.distances.within(_radius(self, space, self.radius)))


@dataclass(frozen=True)
class Power(Spec):
    """Inverse distance, d^(−alpha).

    Parameters
    ----------
    alpha : float, default 2
    cutoff : float, optional
        No links beyond this distance (km if there is a CRS). Required above 10,000 regions.
    """

    alpha: float = 2.0
    cutoff: float | None = None

    def _build(self, space: Space) -> Sparse:
        if self.cutoff is None:
            pairs = space.distances.everything("Give a cutoff: Power(cutoff=...).")
        else:
            pairs = space.distances.within(self.cutoff)
        return _matrix(space, pairs, _inverse(space, pairs, self.alpha))


@dataclass(frozen=True)
class Exponential(Spec):
    """Exponential decay, exp(−alpha d / scale).

    Parameters
    ----------
    alpha : float, default 2
    cutoff : float, optional
        No links beyond this distance (km if there is a CRS). Required above 10,000 regions.
    scale : float, optional
        The default is the mean of all distances. Required above 10,000 regions.
    """

    alpha: float = 2.0
    cutoff: float | None = None
    scale: float | None = None

    def _build(self, space: Space) -> Sparse:
        distances, remedy = space.distances, "Give both in Exponential(cutoff=..., scale=...)."
        scale = self.scale or distances.moments(remedy)[0] or 1.0
        pairs = distances.within(self.cutoff) if self.cutoff else distances.everything(remedy)
        return _matrix(space, pairs, np.exp(-self.alpha * pairs.distance / scale))


@dataclass(frozen=True)
class DoublePower(Spec):
    """(1 − (d / radius)^k)^k within `radius`.

    Parameters
    ----------
    k : float, default 3
    radius : float, optional
        As for :class:`Radial`.
    """

    k: float = 3
    radius: float | None = None

    def _build(self, space: Space) -> Sparse:
        radius = _radius(self, space, self.radius) or 1.0
        pairs = space.distances.within(radius)
        left = 1 - (pairs.distance / radius) ** self.k
        return _matrix(space, pairs, np.where(left > 1e-9, left, 0) ** self.k)


@dataclass(frozen=True)
class Rook(Spec):
    """1 for polygons that share a stretch of boundary, or overlap. A corner is not enough.

    Parameters
    ----------
    tolerance : float, default 0
        Bridge gaps up to this wide (km if there is a CRS).
    """

    tolerance: float = 0.0

    def _build(self, space: Space) -> Sparse:
        return canonical(space.borders(self.tolerance, measure=False)).sign()


@dataclass(frozen=True)
class Queen(Spec):
    """1 for polygons that have any point in common.

    Parameters
    ----------
    tolerance : float, default 0
        Bridge gaps up to this wide (km if there is a CRS).
    """

    tolerance: float = 0.0

    def _build(self, space: Space) -> Sparse:
        return canonical(space.contacts(self.tolerance)).sign()


@dataclass(frozen=True)
class SharedBoundary(Spec):
    """The length of the shared boundary, as a share of its row's sum."""

    def _build(self, space: Space) -> Sparse:
        return row_standardised(canonical(space.borders(0, measure=True)))


@dataclass(frozen=True)
class DistanceBoundary(Spec):
    """The length of the shared boundary over the distance, as a share of its row's sum."""

    def _build(self, space: Space) -> Sparse:
        links = canonical(space.borders(0, measure=True)).tocoo()
        pairs = Pairs(links.row, links.col, space.distances.between(links.row, links.col))
        return row_standardised(_matrix(space, pairs, links.data * _inverse(space, pairs, 1)))


@dataclass(frozen=True)
class Lattice(Spec):
    """Links between adjacent cells of a grid. Masked cells have none.

    Parameters
    ----------
    queen : bool, default False
        Link diagonal neighbours too.
    wrap : bool, optional
        Link the last column to the first. By default, when the longitudes circle the globe.
    area : bool, optional
        Multiply each link by the root of the product of its two cells' relative areas, so that
        high latitudes do not dominate the modes. On by default for latitude and longitude.

    Notes
    -----
    These areas weight the links, and each mode's variance with them. To weight the mean curve and
    the Moran curves too, pass ``region_weights="area"``, which takes their place.
    """

    queen: bool = False
    wrap: bool | None = None
    area: bool | None = None

    def _build(self, space: Space) -> Sparse:
        return canonical(space.lattice(queen=self.queen, wrap=self.wrap, area=self.area))


WEIGHTS: dict[str, Spec] = {
    "knn": KNN(),
    "knn_symmetric": KNN(symmetric=True),
    "radial": Radial(),
    "power": Power(),
    "exponential": Exponential(),
    "double_power": DoublePower(),
    "rook": Rook(),
    "shared_boundary": SharedBoundary(),
    "distance_boundary": DistanceBoundary(),
    "queen": Queen(),
    "lattice": Lattice(),
}
