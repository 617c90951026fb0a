"""The tests of modes: the paper's eigenvalue tests, and the count of patterns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import EPS, Draws, Floats, Ints, Sparse
from xr_mfaspca._math.modes import (
    eigenvalue_tolerance,
    principal_axes,
    row_space_starting_with,
    signed_ranks,
    spatial_covariance,
)
from xr_mfaspca._math.permutation.engine import Statistic, Tally, holm
from xr_mfaspca._math.permutation.kernels.quadratic_forms import (
    QuadraticForms,
    Screen,
    symmetric_forms,
)
from xr_mfaspca._math.permutation.nulls import Null

_MIN_SCREENED_FLOPS = 3e7  # flops per draw; smaller kernels spend their time on other things


class ModeStatistic(Statistic):
    """The statistics of the paper's omnibus, componentwise and sequential tests, and Moran's I.

    The vector holds scoresᵀ W scores for each mode. Then, for each sign, it holds the `ranks`
    largest magnitudes of the eigenvalues, and the sums of the magnitudes from each rank on.

    C is rotated so that its first columns are the scores. That leaves the eigenvalues as they
    are and puts the Moran statistics on the diagonal of the same matrix.

    With `counts_only`, a draw's statistics may be any that give the same p-values.
    """

    def __init__(
        self,
        coefficients: Floats,
        loadings: Floats,
        weights: Sparse,
        floor: float,
        max_rank: int,
        null: Null,
        *,
        counts_only: bool = False,
    ) -> None:
        basis = row_space_starting_with(loadings, coefficients, floor) if max_rank else loadings
        columns = coefficients @ basis
        self.n_regions, size = columns.shape
        self.n_modes, self.ranks = loadings.shape[1], min(max_rank, size)
        self._forms = symmetric_forms(columns, weights, null)
        self._zero = eigenvalue_tolerance(coefficients, weights)
        self.batch = self._forms.batch
        solving = size**2 * (4 * size + 1000) if max_rank else 0
        self.flops = self._forms.flops + solving
        self.observed = self._statistics(self._forms.observed())[0]
        self.tolerance = self._zero + 100 * EPS * np.abs(self.observed)
        self._screen, forms = None, self._forms
        pays = counts_only and forms.flops > max(_MIN_SCREENED_FLOPS, 4 * solving)
        if pays and isinstance(forms, QuadraticForms) and forms.is_sparse:
            self._sizes = np.linalg.norm(columns, axis=0)
            self._screen = Screen.from_trials(forms, self, self._bounded_statistics)
        if self._screen is not None:
            self.flops = forms.flops / 2 + 2 * solving

    def draws(self, seed: int, start: int, stop: int) -> Iterator[Draws]:
        return self._forms.draws(seed, start, stop, self.batch)

    def _eigenvalue_statistics(self, values: Floats) -> Floats:
        """Return, for each sign, the largest magnitudes and their tail sums."""
        parts = []
        for signed in (values, -values[:, ::-1]):
            sizes = np.where(signed > self._zero, signed, 0)
            tails = sizes.cumsum(axis=1)
            parts += [sizes[:, ::-1][:, : self.ranks], tails[:, ::-1][:, : self.ranks]]
        return np.concatenate(parts, axis=1)

    def _statistics(self, forms: Floats) -> Floats:
        """Return the statistics of each matrix CᵀWC."""
        parts = [forms.diagonal(axis1=1, axis2=2)[:, : self.n_modes]]
        if self.ranks:
            parts.append(self._eigenvalue_statistics(np.linalg.eigvalsh(forms)))
        return np.concatenate(parts, axis=1)

    def _bounded_statistics(self, forms: Floats) -> Floats:
        """As `_statistics`, but with zeros where no eigenvalue can reach its observed value.

        With D the columns' sizes and τ ≥ ‖D⁻¹FD⁻¹‖, F lies between −τD² and τD².
        """
        if not self.ranks:
            return self._statistics(forms)
        scaled = forms / np.outer(self._sizes, self._sizes)
        norms = np.sqrt(np.linalg.norm(scaled @ scaled, axis=(1, 2)))
        bounds = self._eigenvalue_statistics(norms[:, None] * np.sort(self._sizes**2))
        marks = (self.observed - self.tolerance)[self.n_modes :]
        unsettled = ((np.tile(bounds[:, : 2 * self.ranks], 2) >= marks) & (marks > 0)).any(axis=1)
        values = np.zeros((len(forms), self.observed.size))
        values[:, : self.n_modes] = forms.diagonal(axis1=1, axis2=2)[:, : self.n_modes]
        values[unsettled] = self._statistics(forms[unsettled])
        return values

    def evaluator(self) -> Callable[[Draws], Floats]:
        forms = self._forms.evaluator()
        if self._screen is not None:
            return self._screen.evaluator(forms, self, self._bounded_statistics)
        return lambda draws: self._statistics(forms(draws))

    def omnibus(self, tally: Tally) -> Floats:
        """Return the p-values of the omnibus tests for positive and negative autocorrelation."""
        return tally.pvalues("greater")[self.n_modes :].reshape(2, 2, self.ranks)[:, 1, 0]


@dataclass(frozen=True)
class ModeReport:
    """Turns a tally of `ModeStatistic` into the result's arrays, by mode and by sign."""

    labels: Ints  # 1, 2, ... for positive modes, and -1, -2, ... for negative ones
    variances: Floats
    ranks: int  # the number of modes of each sign that are tested
    family: tuple[int, int]  # per sign, the number of modes that Holm's method runs over

    @classmethod
    def from_statistic(
        cls, statistic: ModeStatistic, labels: Ints, variances: Floats
    ) -> ModeReport:
        """Count, per sign, the modes that enter Holm's method.

        Those are all modes that exist, also any that were not kept, up to the highest tested rank.
        """
        # The axes are the sign, the test (componentwise, then sequential) and the rank.
        sizes = statistic.observed[labels.size :].reshape(2, 2, statistic.ranks)[:, 0]
        positive, negative = (
            min(statistic.ranks, max(np.count_nonzero(row), (sign * labels).max(initial=0)))
            for row, sign in zip(sizes, (1, -1), strict=True)
        )
        return cls(labels, variances, statistic.ranks, (int(positive), int(negative)))

    def _by_mode(self, table: Floats) -> Floats:
        """Pick each mode's entry from the last two axes, sign and rank; NaN beyond `ranks`."""
        rank = np.abs(self.labels)
        picked = table[..., (self.labels < 0).astype(int), np.minimum(rank, self.ranks) - 1]
        return np.where(rank <= self.ranks, picked, np.nan)

    def _holm(self, table: Floats) -> Floats:
        adjusted = np.full(table.shape, np.nan)
        for sign, count in enumerate(self.family):
            adjusted[sign, :count] = holm(table[sign, :count])
        return adjusted

    def __call__(self, tally: Tally) -> dict[str, Floats]:
        count = self.labels.size
        arrays = {"pvalue_moran": tally.pvalues("two-sided")[:count]}
        null = np.concatenate(tally.null) if tally.null else None
        if null is not None:
            arrays["null_moran"] = null[:, :count] / self.variances
        if not self.ranks:
            return arrays
        pvalues = tally.pvalues("greater")[count:].reshape(2, 2, self.ranks)
        arrays["pvalue_omnibus"] = pvalues[:, 1, 0]
        for index, name in enumerate(("componentwise", "sequential")):
            arrays[f"pvalue_{name}"] = self._by_mode(pvalues[:, index])
            arrays[f"pvalue_{name}_holm"] = self._by_mode(self._holm(pvalues[:, index]))
        if null is not None:
            null = null[:, count:].reshape(-1, 2, 2, self.ranks)
            arrays["null_omnibus"] = null[:, :, 1, 0]
            arrays["null_componentwise"] = self._by_mode(null[:, :, 0])
            arrays["null_sequential"] = self._by_mode(null[:, :, 1])
        return arrays


def whiten(centred: Floats, floor: float, n_components: int | None) -> Floats:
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
    """The test that counts independent spatial patterns (factors), whatever their variance.

    A factor's statistic is the most extreme Moran's I of its sign that is left once the stronger
    factors of that sign are removed.
    """

    def __init__(self, components: Floats, weights: Sparse, null: Null) -> None:
        components = null.weighting.centred(components)
        values, rotation = np.linalg.eigh(spatial_covariance(components, weights))
        scores = components @ rotation[:, ::-1]
        self.n_regions, self.size = scores.shape
        self.tolerance = eigenvalue_tolerance(scores, weights)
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
