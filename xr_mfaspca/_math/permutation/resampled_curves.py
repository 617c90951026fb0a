"""The Moran curves of draws that permute the regions' curves, or flip their signs."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.centred_curves import quotient
from xr_mfaspca._math.observed_pairs import ObservedPairs
from xr_mfaspca._math.permutation import moran_moments
from xr_mfaspca._math.permutation.cross_products import cross_products
from xr_mfaspca._math.permutation.nulls import Dealing, Null


class ResampledCurves:
    """A curve moves with its gaps, so a draw has more or fewer observed pairs than the data.

    Its distance from the null mean is rescaled to the data's number of pairs. Otherwise gaps that
    cluster would make the tests too cautious, and evenly spread gaps too bold.
    """

    def __init__(self, pairs: ObservedPairs, null: Null) -> None:
        curves, weights = pairs.curves, pairs.weights
        self._scales, self._dealing = pairs.without_curves(), Dealing(null, weights)
        self._kernel = cross_products(curves, weights, null)
        self.batch, self.flops = self._kernel.batch, self._kernel.flops
        mean = null.mean_moran(weights)
        self._mean_cross = None if curves.seen is None else mean * pairs.null_products
        if null.keeps_places:
            deviation = moran_moments.flip_deviation(curves, weights, pairs.factors)
        else:
            deviation = moran_moments.permutation_deviation(curves, weights, pairs.null_factors)
        self.moments = mean * pairs.null_mean, deviation

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._dealing.draws(seed, start, stop, batch)

    def evaluator(self) -> Callable[[Ints], tuple[Floats, Floats, Floats | None]]:
        """The function gives the curve, the bivariate curves, and with gaps the share of pairs."""
        kernel, scales, mean = self._kernel.evaluator(), self._scales, self._mean_cross

        def evaluate(draws: Ints) -> tuple[Floats, Floats, Floats | None]:
            cross, share = kernel(draws)
            if share is not None:
                cross = mean + quotient(cross - mean * share, np.sqrt(share * scales.share))
            return *scales.scaled(cross), share

        return evaluate
