"""The result of `zones`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._results import wording
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader

_MAX_DESCRIBED = 6
_RULES = {  # the attribute n_zones_rule, in plain words
    "as given": "was chosen by the user",
    "the last clear drop in gain": "was chosen because one more zone would add much less",
    "the fewest that explain half": "is the smallest that accounts for half; no split stands out",
}


def _above_or_below(reader: ResultReader, difference: float) -> str:
    size = wording.with_units(reader, abs(difference), reader.variables()[0][1])
    return f"{size} above" if difference > 0 else f"{size} below"


class Zones(Kind):
    topic = "Zones of"
    regional = True
    overview = "zones.zones"
    page = "zones"
    leading = ("label", "curves", "n_regions", "explained")
    columns = ("n_regions",)
    other_columns = ("label",)
    next_calls = ("plot.overview()", "explore()", "to_geodataframe()", "summary()")

    def findings(self, reader: ResultReader) -> list[str]:
        attrs = reader.result.attrs
        share = wording.percent(float(reader["explained"].to_series()[attrs["n_zones"]]))
        modes = wording.name_modes(reader["mode"].values.tolist())
        sentences = [
            f"The regions were grouped into {wording.counted(attrs['n_zones'], 'connected zone')}, "
            f"which account for {share} of the differences between regions in {modes}.",
            "Zones are a description, with no test. Their number "
            f"{_RULES.get(attrs['n_zones_rule'], 'is ' + attrs['n_zones_rule'])}.",
        ]
        return sentences + self._describe_zones(reader)

    def _describe_zones(self, reader: ResultReader) -> list[str]:
        """Place the largest zones, and say how their mean curves differ from the whole map's."""
        sizes, labels = reader["n_regions"].to_series(), reader.regions.gather(reader["label"])
        label, item = reader.variables()[0]
        curves = reader.over_domain("curves", label, item).values.reshape(len(sizes), -1)
        departures = curves - np.average(curves, axis=0, weights=sizes)
        of_variable = f" of {wording.variable_name(item)}" if reader.variables()[1:] else ""
        sentences = []
        for zone, departure in zip(sizes.index[:_MAX_DESCRIBED], departures, strict=False):
            members = np.flatnonzero(labels == zone)
            if not members.size or len(sizes) == 1:
                continue
            size = wording.counted(members.size, wording.region_noun(reader))
            if len(reader.regions.dims) == 2:
                place = f"including {wording.name_regions(reader, members[[members.size // 2]])}"
            else:
                place = wording.name_regions(reader, members)
            peak = int(np.nanargmax(np.abs(departure)))
            mean, most = float(np.nanmean(departure)), float(departure[peak])
            sentence = f"Zone {zone} has {size} ({place}). Its curve{of_variable} lies "
            if abs(mean) > 0.1 * abs(most):
                sentence += f"{_above_or_below(reader, mean)} the map's on average, and furthest "
            else:
                sentence += "near the map's on average, and furthest "
            when = wording.at_point(reader, item, peak)
            sentences.append(f"{sentence}from it {when} ({_above_or_below(reader, most)}).")
        return sentences

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        table, scores = super().summary(reader), reader["scores"].transpose(..., "mode")
        table[[f"mode_{label}" for label in reader["mode"].values]] = scores.values
        return table

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader).iloc[:, :5].rename(columns={"n_regions": "regions"})
        return table.rename(columns=lambda name: name.replace("mode_", "score on mode "))

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        return {"label": reader.regions.gather(reader["label"])}
