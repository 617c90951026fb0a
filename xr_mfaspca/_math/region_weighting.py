"""How regions are weighted and centred. Every mean and variance over regions follows this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.residual_space import LowRank, ResidualSpace


@dataclass(frozen=True)
class RegionWeighting:
    """The user's `region_weights` count in the mean curve, in variances and in the links.

    The cell areas that a lattice's links carry count in variances too, but not in the mean curve.
    """

    values: Floats | None = None  # per region, with a mean of 1; None if all regions count alike
    centre: Literal["mean", "weighted", "published"] = "mean"
    residual_space: ResidualSpace | None = None  # of curves that were adjusted for covariates

    @property
    def published(self) -> bool:
        """Whether the curves are almost uncentred, as in the paper's tables."""
        return self.centre == "published"

    @property
    def in_mean(self) -> Floats | None:
        """The weights of the mean curve, or None for the plain mean."""
        return self.values if self.centre == "weighted" else None

    @property
    def without_areas(self) -> RegionWeighting:
        """The weighting of analyses in which areas play no part."""
        return replace(self, values=self.in_mean)

    def shares(self, n_regions: int) -> Floats:
        """Return each region's share in the mean curve."""
        weights = np.ones(n_regions) if self.in_mean is None else self.in_mean
        return weights / weights.sum()

    def centred(self, rows: Floats) -> Floats:
        return rows - self.shares(len(rows)) @ rows

    def projection(self, n_regions: int) -> LowRank:
        """Return the map that made the curves what they are: any adjustment, and then centring."""
        centring = LowRank(np.ones((n_regions, 1)), self.shares(n_regions)[:, None])
        if (space := self.residual_space) is None:
            return centring
        adjusting = LowRank(space.basis, space.fitting)
        plain = self.in_mean is None and space.fit_weights is None
        return adjusting if plain else centring.after(adjusting)

    def variances(self, scores: Floats) -> Floats:
        """Return the mean square of each column."""
        if self.values is None:
            return np.einsum("ij,ij->j", scores, scores) / len(scores)
        return np.einsum("i,ij,ij->j", self.values, scores, scores) / self.values.sum()

    def covariance(self, rows: Floats) -> Floats:
        """Return the columns' covariances about their means, with areas counting in both."""
        weights = np.ones(len(rows)) if self.values is None else self.values
        shares = weights / weights.sum()
        scaled = rows - shares @ rows
        scaled *= np.sqrt(shares)[:, None]
        return scaled.T @ scaled

    def subset(self, kept: Ints) -> RegionWeighting:
        return RegionWeighting(None if self.values is None else self.values[kept], self.centre)


EQUAL = RegionWeighting()
