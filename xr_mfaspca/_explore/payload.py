"""Gathers all that a page's script needs, within the size that the user allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from xr_mfaspca._explore import region_map
from xr_mfaspca._explore.contents import (
    BYTES_PER_VALUE,
    Contents,
    Layer,
    Lines,
    Series,
    as_json,
    packed,
)
from xr_mfaspca._math.arrays import Floats, Ints, blocks, spread_out
from xr_mfaspca._math.domain import recurring_holes
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._plots import canvas, curves
from xr_mfaspca._plots.maps.basemap import Outline, Projection
from xr_mfaspca._results import wording
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import VariableLayout

# The curves of a page. Each runs along a *track*: a variable, or one row of its 2-D domain.

_FEWEST_POINTS = 24  # curves are not averaged down to fewer; some variables are left out instead
_MOST_POINTS = 4000  # more than a screen can show
_MOST_TRACKS = 100


class Axis:
    """The points along a track, in runs of up to `step` points that are each shown as one."""

    def __init__(self, reader: ResultReader, dim: str, most: int) -> None:
        self._points, self._labels = (
            canvas.axis_points(reader, dim),
            wording.point_labels(reader, dim),
        )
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

    def extremes(self, values: Floats) -> Floats:
        """Return the value of each run that is furthest from zero."""
        high = np.fmax.reduceat(values, self._starts, axis=-1)
        low = np.fmin.reduceat(values, self._starts, axis=-1)
        return np.where(high >= -low, high, low)

    def spot_classes(self, spots: Floats) -> Floats:
        """Return each run's index in page.js's SPOTS: cold, neither, hot or both; else -1."""
        high = np.fmax.reduceat(spots, self._starts, axis=-1)
        low = np.fmin.reduceat(spots, self._starts, axis=-1)
        return np.select([(high > 0) & (low < 0), high > 0, low < 0, high == 0], [3, 2, 0, 1], -1)

    def described(self) -> dict[str, Any]:
        lasts = np.append(self._starts[1:], self._x.size) - 1
        labels = [
            f"{self._labels[first]} to {self._labels[last]}"
            if last > first
            else self._labels[first]
            for first, last in zip(self._starts, lasts, strict=True)
        ]
        kind = "date" if self._dates else "number"
        if self._points.labels is not None or self._points.values.dtype.kind not in "iufM":
            kind = "text"
        return {
            "title": self._points.title,
            "x": packed(self.means(self._x), "f8"),
            "labels": labels,
            "breaks": self._breaks.tolist(),
            "kind": kind,
            "thinned": self.step > 1,
        }


Thinning = Callable[[Axis, Floats], Floats]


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
            suffixes = [
                f", at {item.dims[0]} {each}" for each in wording.point_labels(reader, item.dims[0])
            ]
        found += [Track(label, item, row, suffix) for row, suffix in enumerate(suffixes)]
    return found


class CurveReader:
    """Reads curves, thinned so that `rows` of them on each track fit in `room` values."""

    def __init__(self, reader: ResultReader, tracks: list[Track], rows: int, room: float) -> None:
        lengths = np.array([reader.result.sizes.get(track.item.dims[-1], 1) for track in tracks])
        per_row = room / max(rows, 1)
        count = int(np.clip(per_row // min(lengths.max(), _FEWEST_POINTS), 1, _MOST_TRACKS))
        kept = spread_out(len(tracks), count)
        most = int(np.clip(per_row // kept.size - 1, 2, _MOST_POINTS))
        self._reader, self.tracks = reader, [tracks[index] for index in kept]
        dims = dict.fromkeys(track.item.dims[-1] for track in self.tracks)
        self.axes = {dim: Axis(reader, dim, most) for dim in dims}
        self.notes = []
        if kept.size < len(tracks):
            self.notes.append(f"It shows {kept.size} of each region's {len(tracks):,} curves.")

    def _on_track(self, track: Track, values: Floats, thin: Thinning = Axis.means) -> Floats:
        n_rows = self._reader.result.sizes.get(track.item.dims[0], 1) if track.item.dims[1:] else 1
        found = values.reshape(len(values), n_rows, -1)[:, track.row].astype(float)
        return thin(self.axes[track.item.dims[-1]], found)

    def read(self, series: Series, indices: Ints, thin: Thinning) -> dict[int, Floats]:
        """Return the regions' curves on each track of the series' variable, by track number."""
        own = {at: track for at, track in enumerate(self.tracks) if track.item == series.item}
        if not own:
            return {}
        parts: dict[int, list[Floats]] = {at: [] for at in own}
        for block in blocks(indices.size, 2**22 / math.prod(series.item.shape)):
            values = series.rows(indices[block])
            for at, track in own.items():
                parts[at].append(self._on_track(track, values, thin))
        return {at: np.concatenate(part) for at, part in parts.items()}

    def describe_thinning(self, found: Contents) -> list[str]:
        sentences = []
        for dim, axis in self.axes.items():
            if axis.step > 1:
                sentences.append(f"Its curves are means over runs of {axis.step} points of {dim}.")
                if any(series.keeps_extremes for series in found.series):
                    sentences.append(
                        "But Gi* is the most extreme value of each run, and a run counts as hot or "
                        "cold if any of its points is."
                    )
        return sentences + self.notes

    def lines(self, lines: Lines) -> list[Floats]:
        """Return the lines on each track."""
        found = []
        for track in self.tracks:
            curves = [
                self._reader.over_domain(name, track.label, track.item).sel(selection).values
                for name, selection in lines.sources
            ]
            found.append(self._on_track(track, np.array(curves)))
        return found


# Gathers all that a page's script needs, within the size that the user allows.

_REGIONS_PER_MB, _VERTICES_PER_MB = 2000, 15_000
_SKEW = 10  # the least ratio of the range to its lower half, for a square-root colour scale
_FEWEST_CELLS = 4000  # a grid is not thinned to fewer for the sake of its curves
_BYTES_PER_REGION = 130  # its corners, neighbours and values on the maps
_BYTES_PER_POINT = 60  # the place and the label of a point of t


def _given_series(reader: ResultReader, data: Any) -> list[Series]:
    def rows(given: Curves, indices: Ints) -> Floats:
        return given.subset(indices).load()

    def title(item: VariableLayout) -> str:
        """The page shows the data as they were given, and not their anomalies."""
        name = item.attrs.get("long_name", item.label)
        if reader.result.attrs.get("anomalies", "None") != "None":
            name = name.removesuffix(", anomaly").removesuffix(", standardized anomaly")
        return canvas.quantity(item.label, item.attrs | {"long_name": name})

    every = curves.read_given(reader, data, np.arange(reader.regions.size))
    return [
        Series(title(item), item, partial(rows, given))
        for item, given in zip(reader.layout.variables, every, strict=True)
    ]


def _scale(values: Floats) -> dict[str, Any]:
    """Choose colours as the plots do: centred on zero if the values have both signs."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return {"palette": "sequential", "low": 0, "high": 1}
    # Smoothing leaves some small negative values in counts.
    if finite.min() < -0.05 * finite.max() and finite.max() > 0:
        norm: Any = canvas.symmetric_norm(finite)
        return {"palette": "diverging", "low": float(norm.vmin), "high": float(norm.vmax)}
    low, middle, high = np.quantile(finite, [0.01, 0.5, 0.99])
    if (
        high - low > _SKEW * (middle - low) or high == low
    ):  # as in an epidemic: keep the peaks apart
        return {"palette": "skewed", "low": low, "high": finite.max() + (finite.max() == low)}
    return {"palette": "sequential", "low": low, "high": high}


def _layer(layer: Layer, indices: Ints) -> dict[str, Any]:
    colours = {"classes": layer.classes} if layer.classes else {"scale": _scale(layer.values)}
    return {
        "name": layer.name,
        "prefix": layer.prefix,
        "absent": layer.absent,
        "values": packed(layer.values[indices]),
        **colours,
    }


def _series(values: Floats, mean: Floats) -> dict[str, Any]:
    return {
        "values": packed(values),
        "mean": packed(mean),
        "scale": _scale(values),
        "centredScale": _scale(values - mean),
    }


def _observed_share(reader: ResultReader, label: Any, indices: Ints) -> dict[str, Any]:
    """Return each curve's observed share. Older results know only one for all variables."""
    for name in ("observed_by_variable", "observed"):
        if name in reader.result.data_vars:
            shares = reader.regions.gather(reader.of_variable(reader[name], label))[indices]
            is_overall = name == "observed" and len(reader.layout.variables) > 1
            return {"observed": packed(shares), "observedOverall": is_overall}
    return {}


def _share_not_missing(_: Axis, values: Floats) -> Floats:
    return np.mean(~np.isnan(values), axis=-1)


def _most_regions(reader: ResultReader, values_each: int, megabytes: float, room: float) -> int:
    regions = reader.regions
    names = wording.region_names(reader, spread_out(regions.size, 1000))
    bytes_each = _BYTES_PER_REGION + len(as_json(names)) / len(names)
    most = min(int(_REGIONS_PER_MB * megabytes), int(0.8 * room / bytes_each))
    if len(regions.dims) == 1:
        return most
    return min(most, max(_FEWEST_CELLS, int(0.8 * room / BYTES_PER_VALUE / max(values_each, 1))))


def _palettes() -> dict[str, list[str]]:
    even, sequential = np.linspace(0, 1, 257), colormaps["YlGnBu"]
    colours = {
        "diverging": canvas.DIVERGING(even),
        "sequential": sequential(even),
        "skewed": sequential(np.sqrt(even)),
    }
    return {name: list(map(to_hex, each)) for name, each in colours.items()}


def gather(
    reader: ResultReader,
    found: Contents,
    data: Any,
    variable: object,
    projection: Projection,
    outline: Outline,
    megabytes: float,
    room: float,
) -> tuple[dict[str, Any], list[str]]:
    """Return the payload, in about `room` bytes at most, and notes on what was thinned."""
    given = [] if data is None else _given_series(reader, data)
    variables = reader.variables(variable)
    lines = [layer.lines for layer in found.layers if layer.lines]
    has_curves = [*given, *found.series, *filter(None, [found.spots])]
    wanted = [item for _, item in variables]
    values_each = sum(math.prod(each.item.shape) for each in has_curves if each.item in wanted)
    most = _most_regions(reader, values_each, megabytes, room)
    shown = region_map.Selection.choose(reader, found.strength, most, projection, outline)
    indices, names = shown.indices, wording.region_names(reader, shown.indices)

    most_vertices = min(_VERTICES_PER_MB * megabytes, 2**31)
    drawn, notes = region_map.map_of(shown, int(most_vertices))
    linked, starts, counts, called = region_map.neighbours(reader, shown)
    weights = np.ones(indices.size)
    is_weighted = reader.result.attrs.get("region_weights", "None") != "None"
    if is_weighted := is_weighted and "region_weight" in reader.result.data_vars:
        weights = np.nan_to_num(reader.regions.gather(reader["region_weight"])[indices])
    mean_name = "weighted mean" if is_weighted else "mean"
    payload: dict[str, Any] = {
        "map": drawn,
        "names": names,
        "search": region_map.search_keys(reader, indices, names),
        "strength": packed(found.strength[indices]),
        "neighbours": {
            "indices": packed(linked, "u2" if indices.size < 2**16 else "u4"),
            "starts": packed(starts, "u4"),
            "counts": packed(counts, "u4"),
            "name": called,
        },
        "meanName": f"{mean_name} of {'the regions shown' if shown.note else 'all'}",
        "layers": [_layer(layer, indices) for layer in found.layers],
        "palettes": _palettes(),
    }

    on_each = max(sum(each.item == item for each in has_curves) for item in wanted)
    # Each series also has a share of observed values per region, which counts as one more point.
    rows = on_each * (indices.size + 1) + sum(len(each.sources) for each in lines)
    rows += math.ceil(_BYTES_PER_POINT / BYTES_PER_VALUE)
    room = (room - len(as_json(payload))) / BYTES_PER_VALUE
    read = CurveReader(reader, tracks_of(reader, variables), rows, room)
    payload |= _along_tracks(reader, read, given, found, indices, weights)
    for layer, entry in zip(found.layers, payload["layers"], strict=True):
        if layer.lines:
            values = list(map(packed, read.lines(layer.lines)))
            entry["lines"] = {
                "title": layer.lines.title,
                "keys": layer.lines.keys,
                "values": values,
            }
    return payload, [*filter(None, [shown.note]), *notes, *read.describe_thinning(found)]


def _along_tracks(
    reader: ResultReader,
    read: CurveReader,
    given: list[Series],
    found: Contents,
    indices: Ints,
    weights: Floats,
) -> dict[str, Any]:
    """Return the axes, the curves and the spots. The user's own data come first."""
    entries: list[dict[str, Any]] = []
    for series in [*given, *found.series]:
        thin = Axis.extremes if series.keeps_extremes else Axis.means
        shares = read.read(series, indices, _share_not_missing) if series in given else {}
        for at, values in read.read(series, indices, thin).items():
            track, totals = read.tracks[at], weights @ np.isfinite(values)
            mean = weights @ np.nan_to_num(values) / np.where(totals > 0, totals, np.nan)
            entry = {"name": series.name + track.suffix, "track": at, "fitted": series.fitted}
            entry |= _series(values, mean)
            if series in given:
                entry |= {"observed": packed(shares[at]), "given": True}
            elif series.fitted:
                entry |= _observed_share(reader, track.label, indices)
            entries.append(entry)
    without_curves = [
        {"name": canvas.quantity(track.label, track.item.attrs) + track.suffix, "track": at}
        for at, track in enumerate(read.tracks)
    ]
    spots = {} if found.spots is None else read.read(found.spots, indices, Axis.spot_classes)
    return {
        "axes": [axis.described() for axis in read.axes.values()],
        "tracks": [list(read.axes).index(track.item.dims[-1]) for track in read.tracks],
        "series": entries or without_curves,
        "spots": [packed(classes, "i1") for classes in spots.values()],
    }
