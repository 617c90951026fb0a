"""`describe`: how the input was read, in words, so that a wrong guess can be seen."""

from __future__ import annotations

import html
import json
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr
from scipy.sparse.csgraph import connected_components

from xr_mfaspca._conventions import cf, decoding, labels, notes
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.dims import Dims
from xr_mfaspca._curves.panel import Panel, Variable, read_panel
from xr_mfaspca._curves.time_axis import Axis
from xr_mfaspca._errors import InputError, collected_warnings, listing, printable, quote
from xr_mfaspca._math.arrays import Ints, spread_out
from xr_mfaspca._math.passes.survey import Survey, survey
from xr_mfaspca._math.weights import matrices
from xr_mfaspca._regions import geometry, join, links, names
from xr_mfaspca._regions.links import SpatialWeights
from xr_mfaspca._regions.regions import Regions

_KINDS = {"true": "longitude and latitude", "rotated": "about a rotated pole", "planar": "planar"}

CALL = "Read again"  # the topic whose lines are code
_MAX_SAMPLED = 2**22  # values of one variable that are kept for drawing
_MAX_VARIABLES_SHOWN = 12
_MIDNIGHT = " 00:00:00"
_CALENDAR_STEPS = {"1 month": (28, 31), "3 months": (89, 92), "1 year": (360, 366)}


# One-line descriptions, which results record too.


def _crs_in_words(regions: Regions) -> str:
    if regions.crs is None:
        return "no CRS"
    if regions.crs.name not in ("undefined", "unknown", "unnamed"):
        return f"CRS {regions.crs.name}"
    name = regions.crs.to_cf().get("grid_mapping_name", "unnamed")
    size = regions.crs.ellipsoid
    return f"CRS {name}" + (f", Earth radius {size.semi_major_metre / 1000:.7g} km" if size else "")


def regions_in_words(regions: Regions) -> str:
    where = " × ".join(f"{dim} ({size:,})" for dim, size in regions.sizes.items())
    place = regions.place
    if regions.shapes is not None:
        return f"{where}, with geometry, {_crs_in_words(regions)}"
    if place is None or place.source is None:
        return f"{where}, with no positions"
    x, y, kind, _ = place.source
    kind = "true" if kind == "planar" and regions.geographic else kind
    unit = cf.attribute(x, "units")
    if kind != "planar" and (not unit or unit.startswith("degree")):
        unit = "degrees"
    meaning = f"{_KINDS[kind]}, in {unit}" if unit else _KINDS[kind]
    text = f"{where}, at {listing([x.name, y.name])} ({meaning}), {_crs_in_words(regions)}"
    if place.mapping is not None and place.mapping.informal and regions.crs is not None:
        text += f" from {place.mapping.informal!r}"
    if place.areas is not None:
        text += f", areas from {place.areas_from}"
    return text


def axis_in_words(axis: Axis) -> str:
    parts = [f"{axis.name} ({axis.values.size:,})"]
    if axis.coordinate != axis.name:
        parts.append(f"from {axis.coordinate!r}")
    parts.append(f"as {axis.reading}")
    if axis.kind not in ("number", "duration", "category", "standard"):
        parts.append(f"{axis.kind} calendar")
    if axis.units:
        parts.append(f"in {axis.units}")
    return ", ".join(parts)


def reading_of(panel: Panel) -> str:
    """Say in one line how the regions, `t` and the units were read."""
    declared = (item.attrs.get("units", "") for item in panel.variables)
    units = list(dict.fromkeys(unit for unit in declared if unit.strip()))
    parts = [
        f"regions: {regions_in_words(panel.regions)}",
        f"t: {' and '.join(map(axis_in_words, panel.axes.values()))}",
    ]
    if units and list(units) != ["1"]:  # CF's mark for numbers without a unit
        parts.append(f"values in {listing(units, most=4)}")
    return "; ".join(parts)


class Description:
    """How data are read. Print it, or let a notebook show it.

    Attributes
    ----------
    facts : dict of str to list of str
        The lines of plain text under each topic.
    """

    def __init__(self, facts: Mapping[str, Sequence[str]]) -> None:
        self.facts = {topic: list(map(printable, lines)) for topic, lines in facts.items() if lines}

    def __repr__(self) -> str:
        margin = 2 + max(map(len, self.facts), default=0)
        wrap = textwrap.TextWrapper(
            100 - margin, subsequent_indent="  ", break_on_hyphens=False
        ).wrap
        rows = []
        for topic, lines in self.facts.items():
            wrapped = lines if topic == CALL else [part for line in lines for part in wrap(line)]
            rows += [f"{'' if k else topic:{margin}}{part}" for k, part in enumerate(wrapped)]
        return "\n".join(rows)

    def _repr_html_(self) -> str:
        # The class names keep MathJax from reading the dollar signs in labels as mathematics.
        rows, style = [], 'style="text-align:left;vertical-align:top"'
        for topic, lines in self.facts.items():
            escaped = list(map(html.escape, lines))
            cell = "<pre>{}</pre>".format("\n".join(escaped)) if topic == CALL else ""
            rows.append(
                f"<tr><th {style}>{html.escape(topic)}</th>"
                f"<td {style}>{cell or '<br>'.join(escaped)}</td></tr>"
            )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


# One pass over the data, for `describe` and `plot.data`.


@dataclass(frozen=True)
class Inspection:
    """The data as an analysis would read them, with a summary of their values."""

    panel: Panel
    surveys: list[Survey]  # per variable, with the regions in canonical order
    indices: Ints  # of the regions that have data, in canonical order
    links: SpatialWeights | None
    why_no_links: str = ""

    @property
    def with_data(self) -> Ints:
        """The rows of the surveys that belong to `indices`."""
        return np.flatnonzero(np.isin(self.panel.regions.order, self.indices))


def inspect(data: Data, weights: object, dims: Dims) -> Inspection:
    """Read the data as an analysis would, and pass over the values once."""
    panel = read_panel(data, dims)
    regions, surveys = panel.regions, []
    for variable in panel.variables:
        n_points = variable.points.size
        sampled = spread_out(regions.size, int(np.clip(_MAX_SAMPLED / n_points, 20, 400)))
        curves = variable.curves(regions, regions.order, None)
        surveys.append(survey(curves, matrix=np.ones((n_points, 1)), sampled=sampled))
    indices = regions.order[np.logical_or.reduce([item.points_seen > 0 for item in surveys])]
    if indices.size < 2:
        return Inspection(panel, surveys, indices, None, "Fewer than two regions have data.")
    try:
        return Inspection(panel, surveys, indices, links.build(weights, regions, indices, None))
    except InputError as error:
        if weights is not None:
            raise
        return Inspection(panel, surveys, indices, None, str(error))


# The facts about regions, links, `t`, variables and gaps.


def _percentage(part: float, whole: float) -> str:
    """Give a percentage that is never rounded to none or to all."""
    share = 100 * part / whole
    if 0 < share < 0.1 or 99.9 < share < 100:
        return "under 0.1%" if share < 1 else "over 99.9%"
    return f"{share:.1f}%"


def _list_attribute(attrs: Mapping[Any, Any], key: str) -> list[str]:
    """Return an attribute that holds a list. A file gives a list of one item back as that item."""
    return [str(item) for item in np.atleast_1d(attrs.get(key, []))]


def _region_facts(inspection: Inspection) -> list[str]:
    regions = inspection.panel.regions
    facts = [regions_in_words(regions)]
    if len(regions.dims) == 1 and (regions.labelled or regions.station_names is not None):
        facts.append(regions.describe(regions.order))
    if regions.located and inspection.indices.size:
        xy = (
            regions.xy[inspection.indices]
            if regions.shapes is None
            else shapely.total_bounds(regions.shapes).reshape(2, 2)
        )
        axes = ("longitude", "latitude") if regions.geographic else ("x", "y")
        spans = [
            f"{name} {np.fmin.reduce(values):.8g} to {np.fmax.reduce(values):.8g}"
            for name, values in zip(axes, xy.round(3).T, strict=True)
        ]
        crs = None if regions.geographic else regions.crs
        unit = f" (unit: {crs.axis_info[0].unit_name})" if crs is not None else ""
        facts.append(", ".join(spans) + unit)
    return [*facts, regions.place.caveat] if regions.place and regions.place.caveat else facts


def _link_facts(inspection: Inspection) -> list[str]:
    if inspection.links is None:
        return [f"none. {inspection.why_no_links}"]
    raw = inspection.links.raw
    counts, alone = np.diff(raw.indptr), matrices.islands(raw)
    fewest, most = counts.min(), counts.max()
    each = f"{fewest} to {most} neighbours each, {counts.mean():.1f} on average"
    facts = [
        f"{inspection.links.description}: {(raw + raw.T).nnz // 2:,} linked pairs, "
        + (each if fewest < most else f"{most} neighbours each")
    ]
    islands = (
        f"{alone.size:,} island(s): {inspection.panel.regions.describe(inspection.indices[alone])}"
    )
    facts.append(islands if alone.size else "no islands")
    parts = np.bincount(connected_components(raw, directed=False)[1])
    if (parts > 1).sum() > 1:
        sizes = listing(sorted(parts[parts > 1].tolist(), reverse=True), most=5)
        facts.append(f"{(parts > 1).sum():,} separate groups of linked regions, of sizes {sizes}")
    return facts


def _step_in_words(size: float, axis: Axis) -> str:
    if axis.kind in ("number", "category"):
        return f"{size:.6g}"
    for name, (low, high) in _CALENDAR_STEPS.items():
        if low <= size <= high and axis.kind != "duration":
            return name
    units = {"year": 365.25, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
    if size < 700:
        del units["year"]
    unit = next((name for name, days in units.items() if size >= 0.9999 * days), "second")
    count = f"{size / units[unit]:.3g}"
    return f"1 {unit}" if count == "1" else f"{count} {unit}s"


def _steps_in_words(axis: Axis) -> str:
    steps = np.diff(axis.values)
    if np.ptp(steps) <= 1e-4 * steps.max():  # 30 days each time are not a month, in most calendars
        exact = steps[0] == 30 and axis.kind == "standard"
        return f"in steps of {'30 days' if exact else _step_in_words(steps[0], axis)}"
    usual = np.quantile(steps, 0.5, method="lower")
    low, middle, high = (
        _step_in_words(float(size), axis) for size in (steps.min(), usual, steps.max())
    )
    if low == high:
        return f"in steps of {low}"
    return f"in uneven steps of {low} to {high} (median {middle})"


def _point_label(panel: Panel, axis: Axis, index: int) -> str:
    if axis.dates is not None:
        date = axis.dates[index]
        text = np.datetime_as_string(date, "s") if isinstance(date, np.datetime64) else str(date)
        return text.replace("T", " ")
    if axis.kind == "duration":
        return f"{axis.origin + axis.values[index]:g} days"
    label = panel.data[axis.coordinate].values[axis.order[index]]
    return f"{label:.7g}" if isinstance(label, float | np.floating) else labels.label_text(label)


def _axis_facts(panel: Panel) -> list[str]:
    facts = []
    for axis in panel.axes.values():
        facts.append(axis_in_words(axis).removesuffix(", in days"))  # the steps say their unit
        if axis.values.size > 1:
            first, last = (_point_label(panel, axis, index) for index in (0, -1))
            span = f"{first} to {last}"
            span = span.replace(_MIDNIGHT, "") if span.count(_MIDNIGHT) == 2 else span
            facts.append(f"{span}, {_steps_in_words(axis)}")
    return facts


def _variable_fact(panel: Panel, variable: Variable, values: Survey) -> str:
    title, units = (variable.attrs.get(key) for key in ("long_name", "units"))
    fact = quote(variable.label)
    if title and title != variable.label:
        fact += f" ({title})"
    if not values.points_seen.any():
        return f"{fact}: no values"
    fact += f": {values.low.min():.6g} to {values.high.max():.6g}"
    if units not in (None, "", "1"):
        fact += f" {units}"
    source = panel.sources.get(variable.label, next(iter(panel.sources.values())))
    if len(nodata := decoding.nodata_values(source.attrs)) == 1:
        fact += f", with {nodata[0]:g} as missing"
    if variable.valid is not None:
        fact += f", valid from {variable.valid.low:.5g} to {variable.valid.high:.5g}"
    if not panel.shared_domain:
        fact += f", over {' and '.join(variable.dims)}"
    return fact


def _gap_facts(inspection: Inspection) -> list[str]:
    variables: dict[str, list[Hashable]] = {}  # by what there is to say of their gaps
    rows = inspection.with_data
    for variable, values in zip(inspection.panel.variables, inspection.surveys, strict=True):
        counts, parts = values.points_seen[rows], []
        empty = np.flatnonzero(values.regions_seen == 0)
        n_points = values.regions_seen.size - empty.size
        if gaps := int(rows.size * n_points - counts.sum()):
            worst = inspection.panel.regions.describe(inspection.indices[[counts.argmin()]])
            parts.append(
                f"{gaps:,} missing ({_percentage(gaps, rows.size * n_points)}), in "
                f"{np.sum(counts < n_points):,} region(s); most in {worst}, which has "
                f"{counts.min():,} of {n_points:,} points"
            )
        if empty.size:
            parts.append(f"{empty.size:,} point(s) have no value in any region")
        variables.setdefault("; ".join(parts), []).append(variable.label)
    facts = [f"{listing(labels)}: {gaps}" for gaps, labels in variables.items() if gaps]
    return _first_few(facts) or ["none"]


def _first_few(facts: list[str]) -> list[str]:
    more = len(facts) - _MAX_VARIABLES_SHOWN
    return [*facts[:_MAX_VARIABLES_SHOWN], f"and {more:,} more variable(s)"] if more > 0 else facts


def _left_out_of_table(attrs: Mapping[Any, Any]) -> list[str]:
    kinds = {"left_out": "column(s)", "unmatched": "region(s) that the map lacks"}
    found = {kind: _list_attribute(attrs, key) for key, kind in kinds.items()}
    return [f"{len(each):,} {kind}: {listing(each)}" for kind, each in found.items() if each]


def _left_out(inspection: Inspection, data: Data) -> list[str]:
    panel, facts = inspection.panel, _left_out_of_table(data.attrs)
    empty = np.setdiff1d(panel.regions.order, inspection.indices)
    if empty.size and len(panel.regions.dims) == 2:
        facts.append(
            f"{empty.size:,} cell(s) without data, which leaves {inspection.indices.size:,}"
        )
    elif empty.size:
        facts.append(f"{empty.size:,} region(s) without data: {panel.regions.describe(empty)}")
    if isinstance(panel.data, xr.Dataset):
        place = panel.regions.place
        used = {*panel.sources, *cf.helper_variables(panel.data)}
        used |= {item.name for item in place.source[:2]} if place and place.source else set()
        others = [
            name for name, array in panel.data.data_vars.items() if name not in used and array.ndim
        ]
        if others:
            facts.append(f"variable(s) that are not curves: {listing(others)}")
    return facts


def _read_table_call(attrs: Mapping[Any, Any]) -> list[str]:
    """Return the lines of a call to `read_table` that repeats the reading."""
    try:
        options = dict(json.loads(attrs["read_options"]))
    except (KeyError, TypeError, ValueError):
        return []
    words = ["source"] if options.get("on") is None else ["source", "geometry"]
    words += [f"{key}={value!r}" for key, value in options.items() if str(key).isidentifier()]
    lines = ["xm.read_table("]
    for word in words:
        if len(lines[-1]) + len(word) > 84:
            lines[-1:] = lines[-1].rstrip(), "    "
        lines[-1] += f"{word}, "
    lines[-1] = lines[-1].removesuffix(", ") + ")"
    return lines


def _describe_result(result: Data) -> Description:
    """A result no longer has the values, but it records how they were read."""
    attrs = result.attrs
    regions, _, rest = str(attrs.get("read_as", "")).removeprefix("regions: ").partition("; t: ")
    t, _, units = rest.partition("; values in ")
    noted = notes.of_result(result) if isinstance(result, xr.Dataset) else {}
    return Description(
        {
            "Regions": [regions or "This result does not record how its data were read."],
            "Join": _list_attribute(attrs, "join"),
            "Links": _list_attribute(attrs, "weights"),
            "t": [t.replace(", in days", "")] if t else [],
            "Variables": [f"in {units}"] if units else [],
            "Left out": _left_out_of_table(attrs),
            "Notes": list(dict.fromkeys([*_list_attribute(attrs, "read_notes"), *noted])),
            CALL: _read_table_call(attrs),
        }
    )


def describe(data: Data, weights: object, dims: Dims) -> Description:
    if "mfaspca_format" in data.attrs:
        return _describe_result(data)
    with collected_warnings() as warnings:
        inspection = inspect(data, weights, dims)
    warnings = [*join.notes_that_hold(data), *warnings]
    pairs = list(zip(inspection.panel.variables, inspection.surveys, strict=True))
    warnings += _list_attribute(inspection.panel.regions.reported, geometry.REPORTED_REPAIRS)
    return Description(
        {
            "Regions": _region_facts(inspection),
            "Names": names.describe_names(inspection.panel.data, inspection.panel.regions.dims),
            "Join": _list_attribute(data.attrs, "join"),
            "Links": _link_facts(inspection),
            "t": _axis_facts(inspection.panel),
            "Variables": _first_few([_variable_fact(inspection.panel, *pair) for pair in pairs]),
            "Gaps": _gap_facts(inspection),
            "Left out": _left_out(inspection, data) or ["nothing"],
            "Notes": list(dict.fromkeys([*_list_attribute(data.attrs, "read_notes"), *warnings])),
            CALL: _read_table_call(data.attrs),
        }
    )
