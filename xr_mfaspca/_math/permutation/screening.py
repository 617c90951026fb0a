"""Draws in single precision, which takes half the time, with the counts of double precision.

Rounding moves a draw's matrix F by less than a diagonal matrix E, in the sense that the exact
matrix lies between F − E and F + E. Diagonal entries and ordered eigenvalues rise with the matrix,
so theirs lie between those of the two ends. A draw is repeated in double precision if its two ends
would be counted differently.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._math.arrays import Bools, Draws, Floats, Ints
from xr_mfaspca._math.permutation.forms import QuadraticForms
from xr_mfaspca._math.permutation.tally import Statistic

_TRIALS = 2  # draws, beside the observed order, on which the rounding error is measured
_SAFETY = 16  # times the largest error in the trials
_LEAST_ERROR = 2.0**-20  # eight units of single precision

OfForms = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Screen:
    single: QuadraticForms
    margin: Floats  # E

    @classmethod
    def of(cls, exact: QuadraticForms, statistic: Statistic, of_forms: OfForms) -> Screen | None:
        """Return None where draws tie so often, as with rare counts, that it would not pay."""
        single = exact.in_single_precision()
        trials = np.vstack([exact.as_observed, *exact.draws(0, 0, _TRIALS, _TRIALS)])
        rounded, units = single.evaluator()(trials), single.units
        errors = (rounded - exact.evaluator()(trials)) / np.outer(units, units)
        error = max(_SAFETY * np.abs(np.linalg.eigvalsh(errors)).max(), _LEAST_ERROR)
        screen = cls(single, np.diag(error * units**2))
        return None if screen.judged(rounded[1:], statistic, of_forms)[1].all() else screen

    def judged(
        self, forms: Floats, statistic: Statistic, of_forms: OfForms
    ) -> tuple[Floats, Bools]:
        """Return each draw's statistics, and whether rounding could change how they are counted."""
        ends = of_forms(np.concatenate([forms - self.margin, forms + self.margin]))
        ends = ends.reshape(2, len(forms), -1)
        at_least = ends >= statistic.observed - statistic.tolerance
        at_most = ends <= statistic.observed + statistic.tolerance
        return ends[0], ((at_least[0] != at_least[1]) | (at_most[0] != at_most[1])).any(axis=1)

    def evaluator(
        self, exact: Callable[[Draws], Floats], statistic: Statistic, of_forms: OfForms
    ) -> Callable[[Ints], Floats]:
        rounded = self.single.evaluator()

        def evaluate(draws: Ints) -> Floats:
            values, doubtful = self.judged(rounded(draws), statistic, of_forms)
            if doubtful.any():
                values[doubtful] = of_forms(exact(draws[doubtful]))
            return values

        return evaluate
