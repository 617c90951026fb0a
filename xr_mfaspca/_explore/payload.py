"""Gathers all that a page's script needs, within the size that the user allows."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from xr_mfaspca._explore import selection, shapes, tracks
from xr_mfaspca._explore.contents import Contents, Layer, Series
from xr_mfaspca._explore.packing import BYTES_PER_VALUE, as_json, packed
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._plots import canvas, curves
from xr_mfaspca._plots.basemap import Outline, Projection
from xr_mfaspca._results.reader import ResultReader

_REGIONS_PER_MB, _VERTICES_PER_MB = 2000, 15_000
_FEWEST_CELLS = 4000  # a grid is not thinned to fewer for the sake of its curves
_BYTES_PER_POINT = 60  # the place and the label of a point of t


def _given_series(reader: ResultReader, data: Any) -> list[Series]:
    def rows(given: Curves, indices: Ints) -> Floats:
        return given.subset(indices).load()

    every = curves.read_given(reader, data, np.arange(reader.regions.size))
    return [
        Series(canvas.quantity(item.label, item.attrs), item, partial(rows, given))
        for item, given in zip(reader.layout.variables, every, strict=True)
    ]


def _scale(values: Floats) -> dict[str, Any]:
    """Choose colours as the plots do: centred on zero if the values have both signs."""
    finite = values[np.isfinite(values)]
    if finite.size and (finite.min() >= 0 or finite.max() <= 0):
        low, high = np.quantile(finite, [0.01, 0.99])
        return {"palette": "sequential", "low": low, "high": high if high > low else low + 1}
    norm: Any = canvas.centred_on_zero(finite)
    return {"palette": "diverging", "low": float(norm.vmin), "high": float(norm.vmax)}


def _layer(layer: Layer, indices: Ints) -> dict[str, Any]:
    colours = {"classes": layer.classes} if layer.classes else {"scale": _scale(layer.values)}
    return {
        "name": layer.name,
        "prefix": layer.prefix,
        "values": packed(layer.values[indices]),
        **colours,
    }


def _series(series: Series, values: Floats, weights: Floats) -> dict[str, Any]:
    totals = weights @ np.isfinite(values)
    mean = weights @ np.nan_to_num(values) / np.where(totals > 0, totals, np.nan)
    return {
        "values": packed(values),
        "mean": packed(mean),
        "fitted": series.fitted,
        "scale": _scale(values),
        "centredScale": _scale(values - mean),
    }


def _by_region(reader: ResultReader, name: str, indices: Ints) -> Floats:
    """Return an array that some results have, or ones."""
    if name not in reader.result.data_vars:
        return np.ones(indices.size)
    return reader.regions.gather(reader[name])[indices]


def _most_regions(reader: ResultReader, values_each: int, megabytes: float, room: float) -> int:
    most = int(_REGIONS_PER_MB * megabytes)
    if len(reader.regions.dims) == 1:
        return most
    return min(most, max(_FEWEST_CELLS, int(0.8 * room / BYTES_PER_VALUE / max(values_each, 1))))


def _palettes() -> dict[str, list[str]]:
    maps = {"diverging": canvas.DIVERGING, "sequential": colormaps["YlGnBu"]}
    return {name: list(map(to_hex, cmap(np.linspace(0, 1, 65)))) for name, cmap in maps.items()}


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
    series = [*([] if data is None else _given_series(reader, data)), *found.series]
    variables = reader.variables(variable)
    lines = [layer.lines for layer in found.layers if layer.lines]
    has_curves = [*series, *filter(None, [found.spots])]
    wanted = [item for _, item in variables]
    values_each = sum(math.prod(each.item.shape) for each in has_curves if each.item in wanted)
    used = np.any([~np.isnan(layer.values) for layer in found.layers], axis=0)
    most = _most_regions(reader, values_each, megabytes, room)
    shown = selection.Selection.of(reader, used, most, projection, outline)
    indices = shown.indices

    drawn, notes = shapes.map_of(shown, int(_VERTICES_PER_MB * megabytes))
    linked, starts, counts, called = selection.neighbours(reader, shown)
    mean = "weighted mean" if "region_weight" in reader.result.data_vars else "mean"
    payload: dict[str, Any] = {
        "map": drawn,
        "names": selection.region_names(reader, indices),
        "observed": packed(_by_region(reader, "observed", indices)),
        "neighbours": {
            "indices": packed(linked, "u2" if indices.size < 2**16 else "u4"),
            "starts": packed(starts, "u4"),
            "counts": packed(counts, "u4"),
            "name": called,
        },
        "meanName": f"{mean} of {'the regions shown' if shown.note else 'all'}",
        "layers": [_layer(layer, indices) for layer in found.layers],
        "palettes": _palettes(),
    }

    on_each = max(sum(each.item == item for each in has_curves) for item in wanted)
    rows = on_each * (indices.size + 1) + sum(len(each.labels) for each in lines)
    rows += math.ceil(_BYTES_PER_POINT / BYTES_PER_VALUE)
    room = (room - len(as_json(payload))) / BYTES_PER_VALUE
    read = tracks.CurveReader(reader, tracks.tracks_of(reader, variables), rows, room)
    payload |= _along_tracks(
        read, series, found, indices, _by_region(reader, "region_weight", indices)
    )
    for layer, entry in zip(found.layers, payload["layers"], strict=True):
        if layer.lines:
            values = list(map(packed, read.lines(layer.lines)))
            entry["lines"] = {
                "title": layer.lines.title,
                "keys": layer.lines.keys,
                "values": values,
            }
    return payload, [*filter(None, [shown.note]), *notes, *read.notes]


def _along_tracks(
    read: tracks.CurveReader, series: list[Series], found: Contents, indices: Ints, weights: Floats
) -> dict[str, Any]:
    entries = [
        {"name": each.name + read.tracks[at].suffix, "track": at}
        | _series(each, values, np.nan_to_num(weights))
        for each in series
        for at, values in read.read(each, indices).items()
    ]
    without_curves = [
        {"name": canvas.quantity(track.label, track.item.attrs) + track.suffix, "track": at}
        for at, track in enumerate(read.tracks)
    ]
    spots = {} if found.spots is None else read.read(found.spots, indices)
    return {
        "axes": [axis.described() for axis in read.axes.values()],
        "tracks": [list(read.axes).index(track.item.dims[-1]) for track in read.tracks],
        "series": entries or without_curves,
        "spots": [packed(np.sign(np.nan_to_num(values)), "i1") for values in spots.values()],
    }
