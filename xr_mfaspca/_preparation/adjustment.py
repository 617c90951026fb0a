"""The covariates of residual curves, and how the tests of later analyses allow for them.

`adjust` stores the covariates as coordinates of the curves, so that they survive selections and
files. Each analysis reads them back, and checks that the curves still are residuals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_mfaspca._conventions import labels
from xr_mfaspca._conventions.cf import Data, DataT
from xr_mfaspca._curves.covariates import Covariate, covariate_per_region
from xr_mfaspca._curves.panel import ADJUSTED_FOR, Panel
from xr_mfaspca._errors import listing
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import Survey
from xr_mfaspca._math.weighting import ResidualSpace
from xr_mfaspca._regions.regions import Regions

_WEIGHT_NAME = "adjusted_with_weight"
_CURVE_MARK = "a curve"  # the scalar that is stored in place of a covariate that varies along t


def coordinate_names(data: Data) -> list[str]:
    """Return the names of the coordinates that `adjust` has added."""
    names = sorted(str(name) for name in data.coords if str(name).startswith(ADJUSTED_FOR))
    if _WEIGHT_NAME in data.coords:
        names.append(_WEIGHT_NAME)
    return names


def without_adjustment(data: DataT) -> DataT:
    return data.drop_vars(coordinate_names(data))


def indicators(covariate: Covariate, indices: Ints) -> tuple[Floats, list[str]]:
    """Return a category's indicator columns, and its levels among the regions at `indices`.

    The reference level comes first and has no column. It is the first level if the user gave an
    order, and otherwise the most common one.
    """
    assert covariate.values is not None
    codes = covariate.values[indices].astype(np.intp)
    levels, counts = np.unique(codes, return_counts=True)
    first = 0 if covariate.ordered else counts.argmax()
    levels = np.append(levels[first], np.delete(levels, first))
    columns = (codes[:, None] == levels[1:]).astype(float)
    return columns, [covariate.levels[level] for level in levels]


@dataclass(frozen=True)
class Adjustment:
    """The covariates that curves were adjusted for.

    Arrays cover all regions of the data, with NaN for those that took no part.
    """

    covariates: list[Covariate]  # of a covariate that is a curve, only the name is known
    region_weights: Floats | None

    @classmethod
    def from_coordinates(cls, data: Data, regions: Regions) -> Adjustment | None:
        """Read the covariates from the coordinates. Return None for ordinary curves."""
        covariates = []
        weights = None
        for key in coordinate_names(data):
            array = data[key].variable
            name = str(array.attrs.get("long_name", key.removeprefix(ADJUSTED_FOR)))
            values = None
            if array.dims and set(array.dims) <= set(regions.dims):
                values = array.set_dims(regions.sizes).values.ravel()
            if key == _WEIGHT_NAME:
                weights = values
            elif values is None:
                covariates.append(Covariate(name, None))
            else:
                covariates.append(covariate_per_region(name, values))
        return cls(covariates, weights) if covariates else None

    def coordinates(self, regions: Regions) -> dict[str, xr.Variable]:
        """Return the coordinates in which residual curves carry these covariates."""
        found = {}
        for item, key in zip(self.covariates, labels.safe_names(self.names), strict=True):
            attrs = {"long_name": item.name}
            if item.values is None:
                found[ADJUSTED_FOR + key] = xr.Variable((), np.array(_CURVE_MARK, object), attrs)
                continue
            values = item.values
            if item.levels:
                codes = np.nan_to_num(values, nan=-1).astype(int)  # -1 picks the empty text
                values = np.array([*item.levels, ""], object)[codes]
            found[ADJUSTED_FOR + key] = xr.Variable(
                regions.dims, values.reshape(regions.shape), attrs
            )
        if self.region_weights is not None:
            attrs = {"long_name": "what the region counted for when the curves were adjusted"}
            weights = self.region_weights.reshape(regions.shape)
            found[_WEIGHT_NAME] = xr.Variable(regions.dims, weights, attrs)
        return found

    @property
    def names(self) -> list[str]:
        return [item.name for item in self.covariates]

    @property
    def names_as_text(self) -> str:
        return listing(self.names, most=len(self.names))

    @property
    def curve_names(self) -> list[str]:
        return [item.name for item in self.covariates if item.values is None]

    def space(self, indices: Ints) -> ResidualSpace | None:
        """Return the space of residuals on these regions, unless one of them lacks a covariate."""
        weights = self.region_weights
        arrays = [weights, *(item.values for item in self.covariates)]
        if not all(np.isfinite(array[indices]).all() for array in arrays if array is not None):
            return None
        return ResidualSpace.from_terms(
            self.columns(indices), None if weights is None else weights[indices]
        )

    def columns(self, indices: Ints) -> Floats:
        """Return regions by terms, without the constant, for the covariates that are no curves."""
        parts = [
            indicators(item, indices)[0] if item.levels else item.values[indices, None]
            for item in self.covariates
            if item.values is not None
        ]
        return np.hstack([np.zeros((indices.size, 0)), *parts])


@dataclass(frozen=True)
class Residuals:
    """What the tests know of curves from `adjust`. For ordinary curves, all fields are empty."""

    adjustment: Adjustment | None = None  # None if the curves are no longer residuals
    space: ResidualSpace | None = None
    caveat: str = ""  # why no test can allow for some of the covariates

    @classmethod
    def from_curves(
        cls, panel: Panel, indices: Ints, variables: Sequence[tuple[Curves, Survey]]
    ) -> Residuals:
        """Check whether the curves came from `adjust`, and whether they still are residuals."""
        adjustment = Adjustment.from_coordinates(panel.data, panel.regions)
        if adjustment is None:
            return cls()
        space = adjustment.space(indices)
        if space is None or not all(
            survey.constant or space.holds(curves, survey.plain, survey.regions_seen)
            for curves, survey in variables
        ):
            return cls(
                caveat=f"The tests cannot allow for {listing(adjustment.names)}: the curves were "
                "adjusted, but are no longer residuals, since regions were selected, values "
                "changed or anomalies taken afterwards. Make adjust() the last step, and give it "
                "anomalies=. For curves that are not meant as residuals, use "
                f".drop_vars({coordinate_names(panel.data)})."
            )
        caveat = ""
        if adjustment.curve_names:
            caveat = (
                f"The tests cannot allow for {listing(adjustment.curve_names)}, as covariates that "
                "vary along the curves. Removing those pulls Moran's I down a little, so a global "
                "pattern can be believed, but a local (negative) one may be false. Adjust for "
                "their means instead, or pass permutations=0."
            )
        return cls(adjustment, space if space.has_terms else None, caveat)

    def settings(self, *, allowed_for: bool, call: str) -> dict[str, str]:
        """Return a result's attributes. `allowed_for` says whether its tests use the `space`."""
        names = self.adjustment.names_as_text if self.adjustment else ""
        caveat = self.caveat
        if names and not allowed_for:
            caveat = (
                f"The tests of {call} cannot allow for {names}, which the curves were adjusted "
                "for. With many regions per covariate that matters little; otherwise use "
                "local_moran(), or pass permutations=0."
            )
        found = {"adjusted_for": names, "adjustment_caveat": caveat}
        return {key: text for key, text in found.items() if text}
