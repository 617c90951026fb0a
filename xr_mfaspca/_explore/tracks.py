"""The curves of a page. Each runs along a *track*: a variable, or one row of its 2-D domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xr_mfaspca._conventions import names
from xr_mfaspca._explore.contents import Lines, Series
from xr_mfaspca._explore.packing import packed
from xr_mfaspca._math.arrays import Floats, Ints, blocks, spread_out
from xr_mfaspca._math.holes import recurring_holes
from xr_mfaspca._plots import canvas
from xr_mfaspca._results.layout import VariableLayout
from xr_mfaspca._results.reader import ResultReader

_FEWEST_POINTS = 24  # curves are not averaged down to fewer; some variables are left out instead
_MOST_POINTS = 4000  # more than a screen can show
_MOST_TRACKS = 100


def _labels(reader: ResultReader, dim: str) -> list[str]:
    """Spell out the points of `t` as the user gave them."""
    name = reader.layout.axes[dim].get("coordinate")
    values = np.atleast_1d(reader.result[name if name in reader.result.coords else dim].values)
    if values.dtype.kind in "Mm":
        return list(pd.Index(values).astype(str))
    if values.dtype.kind == "f":
        return [f"{value:.{7 if values.itemsize < 8 else 12}g}" for value in values]
    return [names.text(value).removesuffix(" 00:00:00") for value in values]


class Axis:
    """The points along a track, in runs of up to `step` points that are each shown as one."""

    def __init__(self, reader: ResultReader, dim: str, most: int) -> None:
        self._points, self._labels = canvas.points_of(reader, dim), _labels(reader, dim)
        values = self._points.values
        self._dates = values.dtype.kind == "M"
        if self._dates:
            values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "ms")
        self._x = np.asarray(values if values.dtype.kind in "iuf" else range(values.size), float)
        self.step, after_holes = math.ceil(values.size / most), recurring_holes(self._x) + 1
        ends = [0, *after_holes, values.size] if after_holes.size < most / 4 else [0, values.size]
        if len(ends) > 2 and self.step > 1:  # no run spans a hole, so each stretch may add one
            self.step = math.ceil(values.size / (most - after_holes.size))
        self._starts = np.concatenate(list(map(np.arange, ends, ends[1:], [self.step] * len(ends))))
        self._breaks = np.flatnonzero(np.isin(self._starts, after_holes))

    def means(self, values: Floats) -> Floats:
        if self.step == 1:
            return values
        counts = np.add.reduceat(~np.isnan(values), self._starts, axis=-1, dtype=float)
        sums = np.add.reduceat(np.nan_to_num(values), self._starts, axis=-1)
        return sums / np.where(counts > 0, counts, np.nan)

    def described(self) -> dict[str, Any]:
        lasts = np.append(self._starts[1:], self._x.size) - 1
        labels = [
            self._labels[first] + f" to {self._labels[last]}" * bool(last > first)
            for first, last in zip(self._starts, lasts, strict=True)
        ]
        worded = self._points.labels is not None or self._points.values.dtype.kind not in "iufM"
        return {
            "title": self._points.title,
            "x": packed(self.means(self._x), "f8"),
            "labels": labels,
            "breaks": self._breaks.tolist(),
            "kind": "text" if worded else "date" if self._dates else "number",
        }


@dataclass(frozen=True)
class Track:
    label: Any
    item: VariableLayout
    row: int
    suffix: str  # names the row of a 2-D domain


def tracks_of(reader: ResultReader, variables: Sequence[tuple[Any, VariableLayout]]) -> list[Track]:
    found = []
    for label, item in variables:
        suffixes = [""]
        if len(item.dims) == 2:
            suffixes = [f", at {item.dims[0]} {each}" for each in _labels(reader, item.dims[0])]
        found += [Track(label, item, row, suffix) for row, suffix in enumerate(suffixes)]
    return found


class CurveReader:
    """Reads curves, thinned so that `rows` of them on each track fit in `room` values."""

    def __init__(self, reader: ResultReader, tracks: list[Track], rows: int, room: float) -> None:
        lengths = np.array([reader.result.sizes.get(track.item.dims[-1], 1) for track in tracks])
        per_row = room / max(rows, 1)
        count = int(np.clip(per_row // min(lengths.max(), _FEWEST_POINTS), 1, _MOST_TRACKS))
        kept = spread_out(len(tracks), count)
        most = int(np.clip(per_row // kept.size, 2, _MOST_POINTS))
        self._reader, self.tracks = reader, [tracks[index] for index in kept]
        dims = dict.fromkeys(track.item.dims[-1] for track in self.tracks)
        self.axes = {dim: Axis(reader, dim, most) for dim in dims}
        self.notes = [
            f"Its curves are means over runs of {axis.step} points of {dim}."
            for dim, axis in self.axes.items()
            if axis.step > 1
        ]
        if kept.size < len(tracks):
            self.notes.append(f"It shows {kept.size} of each region's {len(tracks):,} curves.")

    def _on_track(self, track: Track, values: Floats) -> Floats:
        rows = self._reader.result.sizes.get(track.item.dims[0], 1) ** (len(track.item.dims) - 1)
        found = values.reshape(len(values), rows, -1)[:, track.row].astype(float)
        return self.axes[track.item.dims[-1]].means(found)

    def read(self, series: Series, indices: Ints) -> dict[int, Floats]:
        """Return the regions' curves on each track of the series' variable, by track number."""
        own = {at: track for at, track in enumerate(self.tracks) if track.item == series.item}
        parts: dict[int, list[Floats]] = {at: [] for at in own}
        for block in blocks(indices.size * bool(own), 2**22 / math.prod(series.item.shape)):
            values = series.rows(indices[block])
            for at, track in own.items():
                parts[at].append(self._on_track(track, values))
        return {at: np.concatenate(part) for at, part in parts.items()}

    def lines(self, lines: Lines) -> list[Floats]:
        """Return the lines on each track."""
        found = []
        for track in self.tracks:
            array = self._reader.over_domain(lines.array, track.label, track.item)
            found.append(self._on_track(track, array.sel({lines.dim: lines.labels}).values))
        return found
