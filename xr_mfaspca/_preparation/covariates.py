"""From covariates to the terms of a regression, with a check for each way in which that fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xr_mfaspca._conventions.decoding import warn_of_codes
from xr_mfaspca._curves.covariates import Covariate, index_error
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import InputError, listing, quote, warn
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._math.passes.survey import survey
from xr_mfaspca._math.regression import SPARE_REGIONS, Design
from xr_mfaspca._preparation.adjustment import Adjustment, indicators
from xr_mfaspca._preparation.anomalies import read_anomalies
from xr_mfaspca._preparation.options import CurveOptions
from xr_mfaspca._regions.regions import Regions

_MIN_REGIONS_PER_TERM = 3


def _require_values(name: str, faulty: Bools, regions: Regions, indices: Ints) -> None:
    if faulty.any():
        raise InputError(
            f"The covariate {name!r} is missing or infinite for {faulty.sum():,} region(s) with "
            f"data: {regions.describe(indices[faulty])}. Give them a value, or drop or mask them "
            "in the data. Fill values count as missing."
        )


def _constant_error(name: str) -> InputError:
    return InputError(
        f"The covariate {name!r} is the same in all regions, so it explains nothing. Leave it out."
    )


def _read_curves(item: Covariate, panel: Panel, indices: Ints, options: CurveOptions) -> Curves:
    """Read a covariate that varies along `t`, with the same anomalies as the data."""
    assert item.curve is not None
    curves = read_anomalies(item.curve, panel.regions, indices, options).curves
    seen = survey(curves)
    _require_values(item.name, seen.infinite | (seen.points_seen == 0), panel.regions, indices)
    if seen.constant:
        raise index_error(item.name)
    return curves


@dataclass(frozen=True)
class NamedDesign:
    """The design of a regression, with the names of its covariates and levels for messages."""

    design: Design
    covariates: Sequence[Covariate]
    levels: list[list[str]]  # per covariate, with the reference first; none for a number or a curve
    earlier: Adjustment | None  # of curves that are residuals already; its terms are the controls

    @classmethod
    def from_covariates(
        cls,
        covariates: Sequence[Covariate],
        panel: Panel,
        indices: Ints,
        options: CurveOptions,
        region_weights: Floats | None,
        earlier: Adjustment | None,
    ) -> NamedDesign:
        """Check the covariates, and turn them into columns for the regions at `indices`."""
        columns: list[Floats | Curves] = [] if earlier is None else list(earlier.columns(indices).T)
        terms: list[Ints] = []
        levels = []
        for item in covariates:
            first = len(columns) + 1  # term 0 is the constant
            own_levels: list[str] = []
            if item.values is None:
                columns.append(_read_curves(item, panel, indices, options))
            else:
                values = item.values[indices]
                _require_values(item.name, ~np.isfinite(values), panel.regions, indices)
                if not np.ptp(values):
                    raise _constant_error(item.name)
                _check_level_count(item, np.unique(values).size, indices.size)
                if item.levels:
                    matrix, own_levels = indicators(item, indices)
                    columns += list(matrix.T)
                else:
                    warn_of_codes(values, f"the covariate {item.name!r}")
                    columns.append(values)
            terms.append(np.arange(first, len(columns) + 1))
            levels.append(own_levels)
        n_regions = indices.size if region_weights is None else np.count_nonzero(region_weights)
        most = min(n_regions // _MIN_REGIONS_PER_TERM, n_regions - 1 - SPARE_REGIONS)
        if len(columns) > most:
            raise InputError(
                f"The covariates have {len(columns):,} term(s), too many for {n_regions:,} "
                f"regions, which support {most:,}. A category has a term for each level but "
                "one. Use fewer covariates, or merge levels."
            )
        design = Design(columns, terms, list(map(bool, levels)), region_weights)
        return cls(design, covariates, levels, earlier)

    @property
    def term_names(self) -> list[str]:
        names = []
        for item, levels in zip(self.covariates, self.levels, strict=True):
            if levels:
                names += [f"{item.name}: {level} vs {levels[0]}" for level in levels[1:]]
            else:
                names.append(item.name)
        return names

    @property
    def owners(self) -> Ints:
        """The number of each term's covariate."""
        return np.repeat(np.arange(len(self.covariates)), list(map(len, self.design.covariates)))

    def names_of(self, marked: Bools) -> list[str]:
        """Name the covariates with a marked term. `marked` covers the constant and controls too."""
        return [
            self.covariates[at].name for at in np.unique(self.owners[marked[self.design.terms]])
        ]

    def check_fit(self, label: object, seen: Ints, used: Ints, determined: Bools) -> None:
        """Report where one variable's regression failed or left values out.

        Per point, `seen` counts the regions that were observed and `used` those in the regression.
        `determined` says, by point and term, whether the coefficient could be estimated.
        """
        lost = (seen > 0) & (used == 0)
        if 2 * lost.sum() > np.count_nonzero(seen):
            raise InputError(
                f"At most points, variable {quote(label)} and the covariates are observed together "
                "in too few regions for a regression. Bring them to shared points first, as with "
                ".resample(), .interp() or .mfaspca.smooth()."
            )
        if collinear := self.names_of(determined.sum(axis=0) == 0):
            before = ""
            if self.earlier is not None:
                before = f", or with {listing(self.earlier.names)}, already adjusted for"
            raise InputError(
                f"The covariate(s) {listing(collinear)} are collinear{before}: one is "
                "determined by the others, as with shares that add up to 1 or nested categories, "
                "so their effects cannot be told apart. Leave one out."
            )
        if skipped := int(np.sum(seen - used, where=~lost)):
            curves = [item.name for item in self.covariates if item.curve is not None]
            warn(
                f"{skipped:,} value(s) of variable {quote(label)} are left out, because a "
                f"covariate among {listing(curves)} is missing there. Fill the covariate's gaps, "
                "or make those values gaps in the data too, with .where()."
            )
        if lost.any():
            warn(
                f"At {lost.sum():,} of its points, variable {quote(label)} and the covariates are "
                "observed together in too few regions for a regression, so the result is NaN "
                "there. Use fewer covariates, or leave those points out with .sel()."
            )


def _check_level_count(item: Covariate, n_levels: int, n_regions: int) -> None:
    """Refuse ids, and numbers that were read as text, before their indicators fill the memory."""
    if item.levels and n_levels - 1 > n_regions // _MIN_REGIONS_PER_TERM:
        raise InputError(
            f"The covariate {item.name!r} is a category with {n_levels:,} levels "
            f"({listing(item.levels, most=3)}), too many for {n_regions:,} regions. Merge levels, "
            "or if they are numbers, convert them with pd.to_numeric."
        )
