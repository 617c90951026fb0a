"""Judges joins. Numbers fit a map's codes by chance, so they need a second witness."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xr_mfaspca._errors import InputError, quote
from xr_mfaspca._tables.detection.joins import Fit
from xr_mfaspca._tables.log import Log
from xr_mfaspca._tables.options import TableOptions, spelled

_AGREES, _CONTRADICTS = 0.05, 0.5  # shares of the regions that two joins place differently


def _described(fit: Fit) -> str:
    theirs = "row numbers" if fit.on_row_numbers else "index" if fit.on == [] else quote(fit.on)
    return f"{quote(fit.region.name)} to the map's {theirs}"


def _choice(fit: Fit) -> dict[str, object]:
    columns = [column.name for column in fit.columns]
    return {"region": columns if len(columns) > 1 else columns[0], "on": fit.on}


def _is_balanced(fit: Fit) -> bool:
    """Whether each label has about as many rows, as regions do and counts do not."""
    sizes = np.bincount(fit.region.codes)
    return bool(sizes.max() <= 1.25 * np.median(sizes))


@dataclass
class Jury:
    everything: Callable[[], list[Fit]]  # all plausible joins, on any column of the map
    index: object  # the value of `on` that stands for the map's index
    options: TableOptions
    log: Log

    def _by_names(self, fit: Fit) -> tuple[Fit, float] | None:
        """Return the best join on text that can check one on numbers, and how far they differ."""
        words = [item for item in self.everything() if not item.ours.numeric]
        found = [(item, fit.disagreement(item)) for item in words]
        known = [(item, share) for item, share in found if share is not None]
        return max(known, key=lambda pair: (pair[0].placed, -pair[1]), default=None)

    def _strength(self, fit: Fit) -> int:
        """Return 3 with a witness, 2 with a hint, 1 with nothing against it, and otherwise 0."""
        if not fit.ours.numeric:
            return 3
        on_given = self.options.on is not None
        if (check := self._by_names(fit)) and check[1] > _CONTRADICTS:
            return 0
        if fit.speaks_for_itself or (check and check[1] < 0.2):
            return 3
        if fit.named_as_count and not self.options.region:
            return int(on_given and fit.same_name)
        if on_given and fit.same_name:
            return 3
        if not fit.is_complete:
            return 0
        if self.options.region:
            return 2
        whole_map = fit.placed == len(fit.theirs.texts)
        if fit.on_row_numbers:  # any small ids are among them
            if fit.region.name.lower() == "region":
                return 1 + whole_map
            serial = sorted(fit.ours.numbers) == list(range(1, fit.placed + 1))  # not from 0
            return int(_is_balanced(fit) and not serial)
        if fit.named_as_code:
            return 1 + (fit.placed >= 0.8 * len(fit.theirs.texts))
        return int(_is_balanced(fit))

    def best(self, fits: list[Fit]) -> Fit | None:
        """Return the join with the best witnesses, and of these the one that fits the most."""
        on_given = self.options.on is not None

        def merit(fit: Fit) -> tuple[object, ...]:
            named = fit.same_name or fit.region.name.lower() == "region"
            by_index = fit.on == self.index
            fitting = fit.shared if on_given else max(fit.placed, fit.shared - 1)
            return self._strength(fit), named and on_given, fitting, fit.placed, by_index, named

        return max((fit for fit in fits if self._strength(fit)), key=merit, default=None)

    def _ask(self, cause: str, *choices: Fit) -> Fit:
        each = ", or ".join(spelled(**_choice(fit)) for fit in choices)
        self.log.ask(f"{cause} Pass {each}.", **_choice(choices[0]))
        return choices[0]

    def _doubted(self, fit: Fit) -> None:
        if fit.ours.numeric and (check := self._by_names(fit)) and check[1] > _AGREES:
            self.log.warn(
                f"Joined {_described(fit)}, but joining {_described(check[0])} gives "
                f"{check[1]:.0%} of the regions another shape. If the names are right, pass "
                f"{spelled(**_choice(check[0]))}."
            )

    def _without_fit(self, fits: list[Fit]) -> Fit | None:
        """No join that the options allow has a witness."""
        options = self.options
        unconstrained = replace(self, options=TableOptions())
        other = unconstrained.best(self.everything())
        other = other if other and unconstrained._strength(other) == 3 else None
        if options.region and options.on is not None and (fits or not other):
            return None
        nearest = max(
            fits, key=lambda fit: (fit.same_name, fit.named_as_code, fit.placed), default=None
        )
        if other:
            cause = "The columns that were named do not hold the same labels."
            if nearest:
                cause = f"Joining {_described(nearest)} has nothing but numbers to go by."
            return self._ask(
                f"{cause} Joining {_described(other)} fits {other.placed:,} regions.", other
            )
        if nearest:  # never a first choice: nothing says that it is right
            options_to_pass = spelled(**_choice(nearest))
            advice = f"Only if you know that these are the same codes, pass {options_to_pass}."
            if nearest.on_row_numbers and (first := min(nearest.ours.numbers)) > 0:
                advice = f"Its rows are numbered from 0, but the table's labels start at {first}."
            raise InputError(
                "The table and the map have no names in common. Only numbers would join "
                f"{_described(nearest)}, for {nearest.placed:,} of {nearest.rows.size:,} labels, "
                "and a rank or a count would fit as well. Use a map that has the table's labels. "
                f"{advice}"
            )
        return None

    def verdict(self, best: Fit | None, fits: list[Fit]) -> Fit | None:
        """Return the join to use, after asking or warning where it is in doubt."""
        on_given = self.options.on is not None
        if on_given and fits and (self.options.region or (best is None and fits[0].same_name)):
            self._doubted(fits[0])
            return fits[0]
        if best is None:
            return self._without_fit(fits)
        strength = self._strength(best)
        rivals = [
            fit
            for fit in fits
            if fit is not best and self._strength(fit) == strength and fit.placed >= best.placed
            if (best.disagreement(fit) or 0) > _AGREES
        ]
        named = on_given and (best.same_name or best.region.name.lower() == "region")
        if best.on_row_numbers and (keyed := [fit for fit in rivals if fit.on_codes]):
            return self._without_fit(keyed)
        if rivals and not named and not best.on_row_numbers:
            cause = (
                f"Joining {_described(best)} and joining {_described(rivals[0])} fit equally well."
            )
            return self._ask(cause, best, rivals[0])
        if strength < 3 and not (on_given or best.on == self.index):
            return self._without_fit([best])
        if strength == 1 or (strength == 2 and rivals):
            other = f" For {_described(rivals[0])}, pass on={rivals[0].on!r}." if rivals else ""
            self.log.warn(
                f"Joined {_described(best)} by their numbers alone, and a rank or a count would "
                "fit as well. If both hold the same codes, confirm with "
                f"{spelled(**_choice(best))}.{other}"
            )
        self._doubted(best)
        return best
