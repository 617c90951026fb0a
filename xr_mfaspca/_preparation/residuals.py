"""Curves from `adjust`: whether they still are residuals, and what the tests allow for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from xr_mfaspca._curves.adjustment import Adjustment, coordinate_names
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import listing
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._math.residual_space import ResidualSpace
from xr_mfaspca._preparation.step import PreparedVariable


@dataclass(frozen=True)
class Residuals:
    """For ordinary curves, all of this is empty."""

    adjustment: Adjustment | None = None  # if it still holds
    space: ResidualSpace | None = None
    caveat: str = ""  # why no test can allow for some of the covariates

    @classmethod
    def of(cls, panel: Panel, indices: Ints, items: Sequence[PreparedVariable]) -> Residuals:
        adjustment = Adjustment.carried(panel.data, panel.regions)
        if adjustment is None:
            return cls()
        space = adjustment.space(indices)
        if space is None or not all(
            item.survey.constant
            or space.holds(item.curves, item.survey.plain, item.survey.regions_seen)
            for item in items
        ):
            return cls(
                caveat=f"The tests cannot allow for {listing(adjustment.names)}: the curves were "
                "adjusted, but are no longer residuals, since regions were selected, values "
                "changed or anomalies taken afterwards. Make adjust() the last step, and give it "
                "anomalies=. For curves that are not meant as residuals, use "
                f".drop_vars({coordinate_names(panel.data)})."
            )
        caveat = (
            f"The tests cannot allow for {listing(adjustment.curve_names)}, as covariates that "
            "vary along the curves. Removing those pulls Moran's I down a little, so a global "
            "pattern can be believed, but a local (negative) one may be false. Adjust for their "
            "means instead, or pass permutations=0."
        )
        return cls(
            adjustment, space if space.has_terms else None, caveat * bool(adjustment.curve_names)
        )

    def settings(self, *, allowed_for: bool, call: str) -> dict[str, str]:
        """Return a result's attributes. `allowed_for` says whether its tests use the `space`."""
        names = self.adjustment.listed if self.adjustment else ""
        caveat = self.caveat
        if names and not allowed_for:
            caveat = (
                f"The tests of {call} cannot allow for {names}, which the curves were adjusted "
                "for. With many regions per covariate that matters little; otherwise use "
                "local_moran(), or pass permutations=0."
            )
        found = {"adjusted_for": names, "adjustment_caveat": caveat}
        return {key: text for key, text in found.items() if text}
