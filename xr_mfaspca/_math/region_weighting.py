"""How regions are weighted and centred. Every mean and variance over regions follows this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints


@dataclass(frozen=True)
class RegionWeighting:
    """The user's `region_weights` count in the mean curve, in variances and in the links.

    The cell areas that a lattice's links carry count in variances too, but not in the mean curve.
    """

    values: Floats | None = None  # per region, with a mean of 1; None if all regions count alike
    centre: Literal["mean", "weighted", "published"] = "mean"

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
        return self if self.values is None else replace(self, values=self.values[kept])


EQUAL = RegionWeighting()
