"""What a page shows of a result. The description of each kind names one of these functions."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex

from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.expansion import FittedBasis, split
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots import hotspots as spot_plots
from xr_mfaspca._plots import local_moran as cluster_plots
from xr_mfaspca._plots import zones as zone_plots
from xr_mfaspca._plots.scores import component_title, scores_of
from xr_mfaspca._results.kinds import components_of, kind_of
from xr_mfaspca._results.kinds import local_moran as cluster_rules
from xr_mfaspca._results.kinds.hotspots import history_numbers, peak_has_sign
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import VariableLayout

# Arrays as text for the page's script, which decodes them in `unpack`.

BYTES_PER_VALUE = 16 / 3  # a 32-bit number in base64


def packed(values: Any, dtype: str = "f4") -> dict[str, Any]:
    """Pack an array, whose values are then offset + unit × the stored numbers.

    The offset and the unit keep the digits and exponents for which 32 bits have no room.
    """
    values, offset, unit = np.asarray(values), 0.0, 1.0
    finite = values[np.isfinite(values)] if dtype == "f4" else np.zeros(0)
    if finite.size and np.ptp(finite) < 0.01 * abs(finite[0]):
        offset = float(finite[0])
    if finite.size and (largest := float(np.abs(finite - offset).max())):
        unit = 1.0 if 1e-20 < largest < 1e20 else largest
    stored = (values - offset) / unit if dtype == "f4" else values
    text = base64.b64encode(np.ascontiguousarray(stored, f"<{dtype}").tobytes()).decode()
    return {"packed": text, "dtype": dtype, "offset": offset, "unit": unit}


def as_json(value: object) -> str:
    """Return JSON that is safe inside a script element, whatever the user's labels hold."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


# What a page shows of a result. The description of each kind names one of these functions.

_MOST_COMPONENTS = 12
_ROUND_OFF = 1e-10  # as a share of the mean curve; a rebuilt count of 0 is not exactly 0


class Key(NamedTuple):
    """An entry of a legend."""

    name: str
    colour: str


class Lines(NamedTuple):
    """The functions of `t` that go with a map: the array's entries `labels` along `dim`."""

    title: str
    array: str
    dim: str
    labels: list[Any]
    keys: list[Key]


@dataclass(frozen=True)
class Layer:
    """A map. With `classes`, its values are indices into them."""

    name: str
    values: Floats  # one per region, in the data's order
    classes: Sequence[Key] = ()
    lines: Lines | None = None
    prefix: str = ""  # goes before a region's value


@dataclass(frozen=True)
class Series:
    """A curve per region. `rows` takes the indices of regions, and returns their curves."""

    name: str
    item: VariableLayout
    rows: Callable[[Ints], Floats]
    fitted: bool = False  # whether these are the basis expansions, in which gaps are filled
    keeps_extremes: bool = False  # whether thinning along `t` takes the extreme, not the mean


@dataclass(frozen=True)
class Contents:
    layers: list[Layer]
    # Per region, and NaN without data. The page opens on the strongest, and thinning keeps them.
    strength: Floats
    series: list[Series] = field(default_factory=list)
    spots: Series | None = None  # 1 where hot, -1 where cold, 0 where neither, NaN without a value


def stored_series(reader: ResultReader, array: xr.DataArray, name: str) -> Series:
    """Return the curves in an array by region and `t`, which may be lazy."""
    regions, item = reader.regions, reader.layout.variables[0]

    def rows(indices: Ints) -> Floats:
        at = [xr.Variable("_row", each) for each in np.unravel_index(indices, regions.shape)]
        chosen = array.variable.isel(dict(zip(regions.dims, at, strict=True)))
        return chosen.transpose("_row", *item.dims).values

    return Series(name, item, rows)


def _of_anomalies(reader: ResultReader) -> bool:
    return bool(reader.result.attrs.get("anomalies", "None") != "None")


def _fitted_series(reader: ResultReader) -> list[Series]:
    if "coefficients" not in reader.result.data_vars:
        return []
    reader.require_whole_curves()

    def rows(expansion: FittedBasis, part: Floats, indices: Ints) -> Floats:
        found = expansion.reconstruct(np.nan_to_num(part[indices]))
        found[np.abs(found) < _ROUND_OFF * np.nanmax(np.abs(expansion.mean))] = 0
        return np.where(absent[indices, None], np.nan, found)

    coefficients = reader.regions.gather(reader["coefficients"])
    absent = np.isnan(coefficients).any(axis=1)
    parts = split(coefficients, reader.expansions)
    return [
        Series(
            f"{canvas.quantity(item.label, item.attrs)}, as fitted",
            item,
            partial(rows, *part),
            True,
        )
        for item, part in zip(reader.layout.variables, parts, strict=True)
    ]


def _title(reader: ResultReader, name: str) -> str:
    array = reader.result.get(name)
    return canvas.sentence(name if array is None else canvas.quantity(name, array.attrs))


def _column(name: str, values: Any) -> Layer:
    """Map numbers by colour, and anything else as classes."""
    if values.dtype.kind in "iuf":
        return Layer(name, values.astype(float))
    labels = pd.Series(values).mask(lambda each: each == "").map(label_text, na_action="ignore")
    found = labels.value_counts().index
    keys = list(map(Key, found, map(to_hex, zone_plots.colours_of(len(found)))))
    return Layer(name, np.where(labels.isna(), np.nan, found.get_indexer(labels)), keys)


def _strength(reader: ResultReader, values: Floats) -> Floats:
    """Rank the regions as the kind's table does, or else by the size of `values`."""
    order = kind_of(reader).export_order(reader)
    if isinstance(order, slice):
        return np.abs(values)
    return np.where(np.isnan(values), np.nan, -np.argsort(order))


def by_columns(reader: ResultReader) -> Contents:
    """Show any result by region: a map per column, and every array by region and `t`."""
    columns = kind_of(reader).by_region(reader)
    columns.pop("region_name", None)
    layers = [_column(_title(reader, name), values) for name, values in columns.items()]
    dims = {*reader.regions.dims, *reader.layout.variables[0].dims}
    series = [
        stored_series(reader, array, _title(reader, str(name)))
        for name, array in reader.result.data_vars.items()
        if set(array.dims) == dims and array.dtype.kind in "iuf"
    ]
    return Contents(layers, _strength(reader, layers[0].values), series)


def components(reader: ResultReader) -> Contents:
    """Map the modes or factors that are worth reading, and then the next strongest."""
    dim, (array, quantity) = reader.component_dim, components_of(reader).functions
    by_rank = sorted(
        reader[dim].values.tolist(), key=lambda label: label * (1 if label > 0 else -4)
    )
    first = components_of(reader).worth_reading(reader, _MOST_COMPONENTS - 2)
    labels = list(dict.fromkeys(first + by_rank))[:_MOST_COMPONENTS]
    layers = []
    for label, scores in zip(labels, scores_of(reader, labels).T, strict=True):
        title = f"{quantity} of {dim} {canvas.format_signed(label)}"
        lines = Lines(title, array, dim, [label], [Key(title, "#000000")])
        layers.append(Layer(component_title(reader, label), scores, (), lines, "score "))
    return Contents(layers, np.abs(layers[0].values), _fitted_series(reader))


def zones(reader: ResultReader) -> Contents:
    sizes = reader["n_regions"].to_series()
    colours = zone_plots.colours_of(reader.result.attrs["n_zones"])
    keys = [Key(f"Zone {zone}", to_hex(colours[zone - 1])) for zone in sizes.index]
    numbers = sizes.index.get_indexer(reader.regions.gather(reader["label"]))
    title = f"The zones' mean {'anomalies' if _of_anomalies(reader) else 'curves'}"
    lines = Lines(title, "curves", "zone", list(sizes.index), keys)
    numbers = np.where(numbers < 0, np.nan, numbers)
    return Contents([Layer("Zones", numbers, keys, lines)], -numbers)


def clusters(reader: ResultReader) -> Contents:
    values, name = cluster_rules.local_means(reader)
    layers, series, rank = [Layer(name, values)], [], np.abs(values)
    if "quadrant" in reader.result.data_vars:
        tested, alpha = "pvalue_fdr" in reader.result, reader.result.attrs["alpha"]
        passing = Layer(
            f"Clusters at a false discovery rate of {alpha:g}"
            if tested
            else "Quadrants, not tested",
            cluster_rules.cluster_numbers(reader),
            [Key(*entry) for entry in cluster_plots.CLASSES],
        )
        strength = Layer(
            "Strength: high among high (+), low among low (−)",
            cluster_rules.cluster_strength(reader),
        )
        smooth = cluster_rules.shows_strength(reader)
        rank = rank + np.nanmax(rank) * (cluster_rules.adjusted_pvalues(reader) <= alpha)
        layers = [strength, passing, *layers] if smooth else [passing, strength, *layers]
    if "local_curve" in reader.result.data_vars:  # scaled so that their mean is Moran's I
        scaled = reader["local_curve"] * reader.layout.n_regions
        series.append(stored_series(reader, scaled, "Local Moran's I"))
    return Contents(layers, rank, series)


def hotspots(reader: ResultReader) -> Contents:
    """Lead with the map that the plot draws: the histories, or for a smooth field the strength."""
    peak = reader.regions.gather(reader["peak"])
    strength = Layer("Most extreme Gi*", peak)
    if not peak_has_sign(reader):
        strength = Layer("Largest |Gi*|", np.abs(peak))
    layers = [strength, Layer(_title(reader, "trend"), reader.regions.gather(reader["trend"]))]
    zscores = replace(stored_series(reader, reader["zscore"], "Gi*"), keeps_extremes=True)
    if "history" not in reader.result.data_vars:
        return Contents(layers, np.abs(peak), [zscores])
    keys = [Key(*entry) for entry in spot_plots.COLOURS.items()]
    histories = Layer("Histories", history_numbers(reader), keys)
    layers.insert(1 if spot_plots.strength_title(reader) else 0, histories)
    spots = stored_series(reader, reader["spot"].where(reader["zscore"].notnull()), "Spots")
    return Contents(layers, _strength(reader, peak), [zscores], spots)
