"""The results of `eofs`, and of `rotate` on them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from xr_mfaspca._math.arrays import Floats
from xr_mfaspca._results import mode_findings, wording
from xr_mfaspca._results.kinds.modes import Components
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.stability import STABLE, stability_of
from xr_mfaspca._results.wording import name_modes, percent

_MAX_DESCRIBED = 3
_MIN_OPPOSITE_LOBE = 1 / 3  # of the peak, for the lobe to be named
_MIN_TREND_CORRELATION = 0.8
_MIN_SHARED_MORAN = 0.2  # below this Moran's I, a pattern is mostly that of single regions


def _describe_map(reader: ResultReader, pattern: Floats) -> str:
    """Say where a pattern is largest, and where it has the opposite sign, if that matters."""
    high, low = mode_findings.name_extremes(reader, pattern)
    top, bottom = float(np.nanmax(pattern)), float(np.nanmin(pattern))
    rise = f"up to {wording.with_units(reader, top)} above normal {high}"
    if bottom >= 0:
        return f"above normal everywhere, by up to {wording.with_units(reader, top)} {high}"
    if -bottom < _MIN_OPPOSITE_LOBE * top:
        return f"{rise}, and nowhere far below normal"
    return f"{rise}, and up to {wording.with_units(reader, -bottom)} below normal {low}"


def _describe_series(reader: ResultReader, series: Floats) -> str:
    item, at = reader.layout.variables[0], np.flatnonzero(~np.isnan(series))
    if at.size > 10 and abs(trend := np.corrcoef(at, series[at])[0, 1]) > _MIN_TREND_CORRELATION:
        return f"The series mainly {'rises' if trend > 0 else 'falls'} through the record."
    highest, lowest = (
        wording.at_point(reader, item, int(find(series))) for find in (np.nanargmax, np.nanargmin)
    )
    return f"The series is highest {highest} and lowest {lowest}."


class Eofs(Components):
    topic = "Modes of variation (EOFs) of"
    maps = "pattern"
    functions = ("pc", "Series (pc)")
    bar_height = ("variance_share", "Share of variance")
    share_of = "variance"
    leading: tuple[str, ...] = (
        "pattern",
        "pc",
        "variance_share",
        "separated",
        "map_stability",
        "moran",
    )
    long_names: ClassVar[Mapping[str, str]] = {
        "mode": "mode",
        "pattern": "anomaly per standard deviation of the mode's series",
        "pc": "series of the mode (principal component), with variance 1",
        "variance_share": "share of the anomalies' weighted variance",
        "eigenvalue": "variance of the mode; for spatial EOFs, times its Moran's I",
        "moran": "Moran's I of the pattern, about zero",
        "separated": "whether the eigenvalue differs from both neighbours' (North's rule)",
        "travels_with": "the other mode of a travelling pair, or 0",
        "rotation": "orthogonal matrix that turns the unrotated modes into these",
        "basis_values": "arrays that project needs; the attribute mfaspca_layout locates them",
    }
    columns: tuple[str, ...] = (
        "variance_share",
        "moran",
        "eigenvalue",
        "separated",
        "map_stability",
        "travels_with",
    )
    next_calls: tuple[str, ...] = (
        "plot.overview()",
        "explore()",
        "rotate(n)",
        "zones()",
        "project(new)",
        "match(other)",
        "summary()",
    )

    def map_label(self, reader: ResultReader) -> str:
        units = wording.units_of(reader.layout.variables[0])
        return f"{units or 'Anomaly'} per s.d."

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        return reader["mode"].values.tolist()[:most]

    def describe_components(self, reader: ResultReader, most: int = _MAX_DESCRIBED) -> list[str]:
        sentences = []
        for label in self.worth_reading(reader, most):
            pattern = reader.regions.gather(reader.array("pattern").sel(mode=label))
            share = percent(float(reader.array("variance_share").sel(mode=label)))
            sentences.append(
                f"{self.component_name} {label} holds {share} of the variance of the anomalies. "
                f"When its series is at +1 standard deviation, the values are "
                f"{_describe_map(reader, pattern)}. "
                f"{_describe_series(reader, reader.array('pc').sel(mode=label).values)}"
            )
        return sentences

    def findings(self, reader: ResultReader) -> list[str]:
        return [
            *self.describe_components(reader),
            *self._describe_separation(reader),
            *self._describe_method(reader),
        ]

    def _describe_separation(self, reader: ResultReader) -> list[str]:
        known, labels = stability_of(reader), reader["mode"].values.tolist()
        sentences = mode_findings.describe_separation(known, labels)
        separated = [label for label in labels if known.is_separated(label)]
        if stable := [label for label in separated if known.map_holds(label)]:
            sentences.append(
                "Leaving out any sixth of the record hardly changes the map of "
                f"{name_modes(stable)}, and no other mode is close in size."
            )
        if unsure := [label for label in separated if known.maps.get(label, 1) < STABLE]:
            sentences.append(
                f"Leaving out a sixth of the record changes the map of {name_modes(unsure)}, so "
                "another period may give another map."
            )
        return sentences

    def _describe_method(self, reader: ResultReader) -> list[str]:
        attrs, shares = reader.result.attrs, reader.array("variance_share")
        method = "classical EOFs, in which neighbours play no part"
        if reader.spatial:
            method = "spatial EOFs, ranked by the variance that neighbours share"
        weights = {"None": "equally", "area": "by their area"}.get(
            attrs["region_weights"], "by the given weights"
        )
        sentences = [
            f"These are {method}. The result's {wording.counted(shares.size, 'mode')} "
            f"{'hold' if shares.size > 1 else 'holds'} {percent(float(shares.sum()))} of the "
            f"variance, with the regions counting {weights}. No test was run."
        ]
        if attrs.get("n_islands"):
            sentences.append(
                f"The series ignore {wording.counted(attrs['n_islands'], 'region')} without "
                "neighbours, whose values still appear in the maps."
            )
        if not reader.spatial and "moran" in reader.result:
            moran = reader["moran"].to_series().iloc[:_MAX_DESCRIBED]
            if local := moran.index[moran < _MIN_SHARED_MORAN].tolist():
                sentences.append(
                    f"Neighbours hardly share {name_modes(local)}, which may be the noise of "
                    "single regions. Pass spatial=True to leave such noise out."
                )
        return sentences

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        present = [name for name in self.columns if name in reader.result.variables]
        return pd.DataFrame({name: reader.array(name).to_series() for name in present})

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        headers = {
            "variance_share": "share of variance",
            "moran": "Moran's I",
            "separated": "separated",
            "map_stability": "stability of map",
        }
        return self.summary(reader).filter(headers).rename(columns=headers)


class RotatedEofs(Eofs):
    topic = "Rotated modes of variation (EOFs) of"
    component_name = "Rotated mode"
    in_overview = 6
    columns = ("variance_share", "moran")
    next_calls = ("plot.overview()", "explore()", "zones()", "project(new)", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        count = reader.result.sizes["mode"]
        return [
            f"The leading modes were rotated (by varimax) so that each map is large in few places. "
            f"The {count} maps depend on how many modes are rotated, so try other numbers too.",
            *self.describe_components(reader, self.in_overview),
            *self._describe_method(reader),
        ]
