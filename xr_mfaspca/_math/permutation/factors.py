"""The factor test, which counts independent spatial patterns whatever their variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Draws, Floats, Sparse
from xr_mfaspca._math.modes import principal_axes, round_off, signed_ranks
from xr_mfaspca._math.permutation.forms import symmetric_forms
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._math.permutation.tally import Statistic, Tally
from xr_mfaspca._math.spatial_covariance import spatial_covariance


def whitened(centred: Floats, floor: float, n_components: int | None) -> Floats:
    """Return the leading principal components of C, each with variance 1."""
    axes = principal_axes(centred, floor)[1]
    count = n_components or max(1, min(20, len(centred) // 5, axes.shape[1]))
    if count > axes.shape[1]:
        raise InputError(
            f"n_components={count} is more than the rank of the coefficients. "
            f"Use {axes.shape[1]} at most."
        )
    return np.linalg.qr(centred @ axes[:, :count])[0] * np.sqrt(len(centred))


class FactorStatistic(Statistic):
    """Per factor, the most extreme Moran's I of its sign without the stronger factors of it."""

    def __init__(self, components: Floats, weights: Sparse, null: Null) -> None:
        components = null.weighting.centred(components)
        values, rotation = np.linalg.eigh(spatial_covariance(components, weights))
        scores = components @ rotation[:, ::-1]
        self.n_regions, self.size = scores.shape
        self.tolerance = round_off(scores, weights)
        # A direction with Moran's I of zero is no factor, but stays among those permuted.
        self._indices = np.flatnonzero(np.abs(values[::-1]) > self.tolerance)
        self.moran, self.scores = values[::-1][self._indices], scores[:, self._indices]
        self.labels = signed_ranks(self.moran)
        self._forms = symmetric_forms(scores, weights, null)
        self.batch, self.flops = self._forms.batch, self._forms.flops + 100 * self.size**3
        self.observed = np.abs(self.moran)

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        return self._forms.draws(seed, start, stop, self.batch)

    def evaluator(self) -> Callable[[Draws], Floats]:
        quadratic_forms = self._forms.evaluator()

        def evaluate(draws: Draws) -> Floats:
            """Return the extremes, or bounds that fall on the same side of the observed values."""
            forms = quadratic_forms(draws)
            values = np.linalg.eigvalsh(forms)[:, ::-1]
            extremes = np.empty((len(forms), self.labels.size))
            for column, (label, at) in enumerate(zip(self.labels, self._indices, strict=True)):
                sign, observed = np.sign(label), self.observed[column]
                # A submatrix's eigenvalues interlace the matrix's, which settles many draws.
                least, most = sign * values[:, at], sign * values[:, 0 if label > 0 else -1]
                extremes[:, column] = np.where(least > observed, least, most)
                unsettled = (least <= observed) & (most >= observed - self.tolerance)
                if abs(label) > 1 or at not in (0, values.shape[1] - 1):
                    part = slice(at, None) if label > 0 else slice(at + 1)
                    rest = sign * forms[unsettled, part, part]
                    extremes[unsettled, column] = np.linalg.eigvalsh(rest)[:, -1]
            return extremes

        return evaluate

    def pvalues(self, tally: Tally) -> Floats:
        """Return running maxima within each sign, so that testing stops at the first failure."""
        raw = tally.pvalues("greater")
        positive, negative = raw[self.labels > 0], raw[self.labels < 0][::-1]
        return np.append(np.maximum.accumulate(positive), np.maximum.accumulate(negative)[::-1])
