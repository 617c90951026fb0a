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
from xr_mfaspca._results import wording
from xr_mfaspca._results.kinds import components_of, kind_of
from xr_mfaspca._results.kinds import local_moran as cluster_rules
from xr_mfaspca._results.kinds import time_relations as relations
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
_NOT_FOUND = "Not significant, or no value"
_ROUND_OFF = 1e-10  # as a share of the mean curve; a rebuilt count of 0 is not exactly 0


class Key(NamedTuple):
    """An entry of a legend."""

    name: str
    colour: str


class Lines(NamedTuple):
    """The functions of `t` that go with a map. Each is an array's name and a selection from it."""

    title: str
    sources: list[tuple[str, dict[str, Any]]]
    keys: list[Key]


@dataclass(frozen=True)
class Layer:
    """A map. With `classes`, its values are indices into them."""

    name: str
    values: Floats  # one per region, in the data's order
    classes: Sequence[Key] = ()
    lines: Lines | None = None
    prefix: str = ""  # goes before a region's value
    absent: str = "No value"  # what NaN means on this map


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


def _rebuilt_anomalies(reader: ResultReader) -> Series:
    """Return the sum of the EOFs, each as its pattern times its series."""
    item, patterns = reader.layout.variables[0], scores_of(reader, reader["mode"].values.tolist())
    modes = wording.counted(reader["mode"].size, "mode")
    name = f"{canvas.quantity(item.label, item.attrs)}, as rebuilt by {modes}"
    return Series(name, item, lambda indices: patterns[indices] @ reader.series)


def _fitted_series(reader: ResultReader) -> list[Series]:
    if components_of(reader).maps == "pattern":
        return [_rebuilt_anomalies(reader)]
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


def _one_line(title: str, array: str, selection: dict[str, Any]) -> Lines:
    return Lines(title, [(array, selection)], [Key(title, "#000000")])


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
    layers, prefix = [], f"{components_of(reader).map_label(reader)}: "
    for label, scores in zip(labels, scores_of(reader, labels).T, strict=True):
        title = f"{quantity} of {dim} {canvas.format_signed(label)}"
        lines = _one_line(title, array, {dim: label})
        layers.append(Layer(component_title(reader, label), scores, (), lines, prefix))
    return Contents(layers, np.abs(layers[0].values), _fitted_series(reader))


def zones(reader: ResultReader) -> Contents:
    sizes = reader["n_regions"].to_series()
    colours = zone_plots.colours_of(reader.result.attrs["n_zones"])
    keys = [Key(f"Zone {zone}", to_hex(colours[zone - 1])) for zone in sizes.index]
    numbers = sizes.index.get_indexer(reader.regions.gather(reader["label"]))
    title = f"The zones' mean {'anomalies' if _of_anomalies(reader) else 'curves'}"
    lines = Lines(title, [("curves", {sizes.index.name: zone}) for zone in sizes.index], keys)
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
    if "lasting" in reader.result.data_vars:
        means = reader["lasting_zscore"].where(reader["lasting"] != 0)
        name = "On average over the whole record, where significant"
        layers.insert(
            2, Layer(name, reader.regions.gather(means), prefix="Gi* ", absent=_NOT_FOUND)
        )
    spots = stored_series(reader, reader["spot"].where(reader["zscore"].notnull()), "Spots")
    return Contents(layers, _strength(reader, peak), [zscores], spots)


def regress(reader: ResultReader) -> Contents:
    """Map the slope at the lag that suits the whole field best, as the plot does."""
    columns, passing = kind_of(reader).by_region(reader), relations.passing_regions(reader)
    best = reader["explained"].to_series().idxmax()
    slope = reader.regions.gather(reader["slope"].sel({relations.lag_dim(reader): best}))
    name = f"Slope, {relations.name_lag(reader, best)}"
    index = _one_line(f"The index: {reader.result.attrs['index_name']}", "index", {})
    prefix = f"{wording.units_of(reader.layout.variables[0]) or 'change'} per unit of the index: "
    layers = [
        Layer(f"{name}, in all regions", slope, (), index, prefix),
        Layer("Correlation at each region's best lag", columns["correlation"], (), index),
    ]
    if "pvalue" in columns:
        shown = np.where(passing, slope, np.nan)
        layers.insert(0, Layer(f"{name}, where significant", shown, (), index, prefix, _NOT_FOUND))
        if reader["explained"].size > 1:
            name = f"Best lag in {relations.step_name(reader)}, where significant"
            lag = np.where(passing, columns["best_lag"], np.nan)
            layers.append(Layer(name, lag, (), index, "lag ", _NOT_FOUND))
    return Contents(layers, np.abs(columns["correlation"]) + passing)


def lags(reader: ResultReader) -> Contents:
    columns = kind_of(reader).by_region(reader)
    name = reader.result.attrs["reference_name"] or "the common curve"
    curve = _one_line(f"The reference, in standard deviations: {name}", "reference", {})
    title = f"Lag behind {name}, in {relations.step_name(reader)} (positive is later)"
    layers = [
        Layer(title, columns["lag"], (), curve, "lag ", "No clear lag"),
        Layer(f"Correlation with {name}, at that lag", columns["correlation"], (), curve),
    ]
    return Contents(layers, columns["correlation"] + ~np.isnan(columns["lag"]))


def couple(reader: ResultReader) -> Contents:
    shared, layers = relations.shared_modes(reader), []
    keys = [Key("this field", canvas.WARM), Key("the other field", canvas.COOL)]
    prefix = f"{wording.units_of(reader.layout.variables[0]) or 'change'} per standard deviation: "
    for mode in reader["mode"].values.tolist():
        sources = [(name, {"mode": mode}) for name in ("pc", "other_pc")]
        lines = Lines(f"The two fields' series of mode {mode}", sources, keys)
        share = wording.percent(float(reader["covariance_share"].sel(mode=mode)))
        name = f"Mode {mode}: {share} of the squared covariance"
        name += "" if mode in shared else " (may be chance)"
        pattern = reader.regions.gather(reader["pattern"].sel(mode=mode))
        layers.append(Layer(name, pattern, (), lines, prefix))
    return Contents(layers, np.abs(layers[0].values))
