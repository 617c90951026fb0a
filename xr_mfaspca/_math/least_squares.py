"""The first pass of `explain`: ordinary least squares, and the autocorrelation that it leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.design import Design, Response
from xr_mfaspca._math.observed_pairs import moran_curve
from xr_mfaspca._math.regression import Regression
from xr_mfaspca._math.spatial_filter import SpatialFilter, lag_sums


@dataclass(frozen=True)
class LeastSquares:
    """Arrays start with variables by points."""

    coefficients: Floats  # by terms; NaN where the data do not determine one
    n_used: Ints  # the regions in the regression; 0 where they are too few
    total: Floats  # sums of squares about the mean
    residual: Floats
    unique: Floats  # by covariates: the sum of squares that each adds to all the others
    lagged: Floats  # the two sums of `lag_sums`, and the residual squares of the same regions
    moran: Floats  # before and after, by points

    @classmethod
    def of(
        cls,
        design: Design,
        responses: Sequence[Response],
        neighbours: Sparse,
        moran_weights: Sparse,
        scales: Floats,
    ) -> LeastSquares:
        """`neighbours` is row-standardised. `scales` divide the variables in Moran's I."""

        def of_variable(fit: Regression) -> list[np.ndarray]:
            explained = fit.squares - fit.residual_squares
            others = map(design.others, range(len(design.covariates)))
            return [
                np.where(fit.determined, fit.coefficients, np.nan),
                fit.n_seen * fit.usable,
                fit.squares,
                fit.residual_squares,
                np.column_stack([explained - fit.explained_by(each) for each in others]).clip(0),
                lag_sums(fit, neighbours),
            ]

        def moran(values: list[Floats]) -> Floats:
            return moran_curve(
                np.stack(values, axis=2) / scales, moran_weights, design.region_weights
            )

        runs, curves = [], []
        for _, fits in design.regressions(responses):
            runs.append([np.stack(each) for each in zip(*map(of_variable, fits), strict=True)])
            before = moran([fit.with_gaps(fit.values) for fit in fits])
            curves.append([before, moran([fit.with_gaps(fit.residuals) for fit in fits])])
        coefficients, n_used, total, residual, unique, lagged = (
            np.concatenate(each, axis=1) for each in zip(*runs, strict=True)
        )
        return cls(coefficients, n_used, total, residual, unique, lagged, np.hstack(curves))

    def filters(self, neighbours: Sparse, widths: Floats) -> list[SpatialFilter]:
        """Return a filter per variable, pooled over its curve."""
        return [SpatialFilter.of(neighbours, widths @ sums) for sums in self.lagged]
