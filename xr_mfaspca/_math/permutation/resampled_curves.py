"""The Moran curves of draws that permute the regions' curves, or flip their signs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.centred_curves import quotient
from xr_mfaspca._math.observed_pairs import ObservedPairs
from xr_mfaspca._math.permutation import moran_moments
from xr_mfaspca._math.permutation.cross_products import (
    SCREENING_ERROR,
    FromValues,
    Products,
    cross_products,
)
from xr_mfaspca._math.permutation.nulls import Dealing, Null

# The curve, the bivariate curves, and with gaps the share of pairs that are observed.
Drawn: TypeAlias = tuple[Floats, Floats, Floats | None]


class ResampledCurves:
    """A curve moves with its gaps, so a draw has more or fewer observed pairs than the data.

    Its distance from the null mean is rescaled to the data's number of pairs. Otherwise gaps that
    cluster would make the tests too cautious, and evenly spread gaps too bold.
    """

    def __init__(self, pairs: ObservedPairs, null: Null, *, screen: bool = False) -> None:
        curves, weights = pairs.curves, pairs.weights
        self._scales, self._dealing = pairs.without_curves(), Dealing(null, weights)
        self._kernel = cross_products(curves, weights, null, screen=screen)
        self.screens = isinstance(self._kernel, FromValues) and self._kernel.error is not None
        self.batch, self.flops = self._kernel.batch, self._kernel.flops
        mean = null.mean_moran(weights)
        self._mean_cross = None if curves.seen is None else mean * pairs.null_products
        if null.keeps_places:
            deviation = moran_moments.flip_deviation(curves, weights, pairs.factors)
        else:
            deviation = moran_moments.permutation_deviation(curves, weights, pairs.null_factors)
        self.moments: tuple[Floats | float, Floats] = mean * pairs.null_mean, deviation

    def draws(self, seed: int, start: int, stop: int, batch: int) -> Iterator[Ints]:
        return self._dealing.draws(seed, start, stop, batch)

    def _scaled(self, products: Products) -> Drawn:
        (cross, share), mean = products, self._mean_cross
        if share is not None and mean is not None:
            cross = mean + quotient(cross - mean * share, np.sqrt(share * self._scales.share))
        return *self._scales.scaled(cross), share

    def evaluator(self) -> Callable[[Ints], Drawn]:
        kernel = self._kernel.evaluator()
        return lambda draws: self._scaled(kernel(draws))

    def errors(self, drawn: Drawn) -> tuple[Floats, Floats]:
        """Return how far the screened curve and bivariate curves may be from the exact ones."""
        assert isinstance(self._kernel, FromValues)
        assert self._kernel.error is not None
        (curve, bivariate, share), error = drawn, self._kernel.error
        if share is not None:
            error = quotient(error, np.sqrt(share * self._scales.share))
        errors = self._scales.scaled(error)
        relative = SCREENING_ERROR * (1 if share is None else 100)  # round-off adds up in `share`
        return errors[0] + relative * abs(curve), errors[1] + relative * abs(bivariate)

    def redo(self, drawn: Drawn, draws: Ints, doubtful: Bools) -> None:
        """Replace screened values by exact ones, where `doubtful` marks draws by points."""
        assert isinstance(self._kernel, FromValues)
        curve, bivariate, share = drawn
        for at in np.flatnonzero(doubtful.any(axis=1)):
            points, cross = np.flatnonzero(doubtful[at]), np.zeros(bivariate.shape[1:])
            cross[points], linked = self._kernel.exact(draws[[at]], points)
            if share is not None:
                share[at, points] = linked
            exact = self._scaled((cross, None if share is None else share[at]))
            curve[at, points], bivariate[at, points] = exact[0][points], exact[1][points]
