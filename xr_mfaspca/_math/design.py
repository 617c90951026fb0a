"""The terms of a regression, and a way through the curves a few points at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.regression import Regression

_READ_VALUES, _WORK_VALUES = 2**25, 2**21
_LEAST_POINTS = 8  # sparse products are slow on fewer columns


@dataclass(frozen=True)
class Response:
    """One variable's curves, on the points of the whole grid that `support` marks."""

    curves: Curves
    support: Bools
    gappy: bool

    def read(self, points: slice) -> Floats:
        """Return regions by `points` of the whole grid."""
        present = self.support[points]
        wanted = (np.cumsum(self.support) - 1)[points][present]
        if present.all():
            return self.curves.subset(None, wanted).load()
        values = np.full((self.curves.shape[0], present.size), np.nan)
        if present.any():
            values[:, present] = self.curves.subset(None, wanted).load()
        return values


@dataclass(frozen=True)
class Design:
    """Term 0 is the constant, and term j is `columns[j - 1]`."""

    columns: list[Floats | Curves]  # a number per region, or a curve on the whole grid
    covariates: list[Ints]  # the terms of each; earlier terms, which belong to none, are controls
    categorical: list[bool]  # a category has an indicator for each level but its reference
    region_weights: Floats | None

    @property
    def terms(self) -> Ints:
        return np.concatenate(self.covariates)

    def others(self, covariate: int) -> Ints:
        return np.setdiff1d(np.arange(len(self.columns) + 1), self.covariates[covariate])

    def contrasts(self, covariate: int) -> Floats:
        """Return terms by contrasts. A category gets one for its reference too, as the last."""
        own = np.eye(len(self.columns) + 1)[:, self.covariates[covariate]]
        return np.column_stack([own, -own.sum(axis=1)]) if self.categorical[covariate] else own

    def regressions(
        self, responses: Sequence[Response]
    ) -> Iterator[tuple[slice, list[Regression]]]:
        """Yield runs of points, each with a regression per variable."""
        n_regions, n_points = responses[0].curves.shape[0], responses[0].support.size
        n_curves = sum(isinstance(column, Curves) for column in self.columns)
        by_point = n_curves or any(response.gappy for response in responses)
        width = n_regions * len(responses) * (len(self.columns) + 1 if by_point else 1)
        for run in blocks(n_points, _READ_VALUES / (n_regions * (len(responses) + n_curves))):
            values = [response.read(run) for response in responses]
            columns = [
                column.subset(None, np.arange(n_points)[run]).load()
                if isinstance(column, Curves)
                else column[:, None]
                for column in self.columns
            ]
            for part in blocks(run.stop - run.start, max(_LEAST_POINTS, _WORK_VALUES / width)):
                own = [column[:, part] if column.shape[1] > 1 else column for column in columns]
                terms = np.stack(np.broadcast_arrays(*own), axis=2)
                found = [
                    Regression.of(each[:, part], terms, self.region_weights) for each in values
                ]
                yield slice(run.start + part.start, run.start + part.stop), found
