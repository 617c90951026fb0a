"""The sentences about modes: whether there are patterns, what each shows, and whether it holds."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats, spread_out
from xr_mfaspca._math.expansion import split
from xr_mfaspca._math.permutation.nulls import NULLS, Null
from xr_mfaspca._results import wording
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import VariableLayout
from xr_mfaspca._results.stability import Stability, stability_of
from xr_mfaspca._results.wording import counted, name_modes, percent

ALPHA = 0.05
MIN_MEAN_CURVE_SHARE = 1 / 3  # of the variation in time, for the mean curve to be named and drawn
_MAX_JUDGED = 10  # modes of each sign
_MIN_ONE_SIGN = 0.95  # the share of a function's area on one side of zero, for a change in level
_MIN_TREND_CORRELATION = 0.8
_MAX_SAMPLED_VALUES = 2**20


def leading_modes(reader: ResultReader) -> list[int]:
    """Return the modes that the findings judge: of each sign, one for each pattern."""
    counts = np.array([_MAX_JUDGED, 0]) if reader.n_patterns is None else reader.n_patterns
    if reader.omnibus is not None:
        counts = np.maximum(counts, reader.omnibus <= ALPHA)
    labels = reader[reader.component_dim].values.tolist()
    labels.sort(key=lambda label: (label < 0, abs(label)))
    leading = [label for label in labels if abs(label) <= min(_MAX_JUDGED, counts[int(label < 0)])]
    return leading or labels[:1]


# Whether there are patterns


def _verdict(claim: str, pvalue: float, count: int | None, test: str, first: int) -> str:
    """State one sign's test and its count of patterns, and reconcile them if they disagree."""
    evidence = f"({wording.pvalue_text(pvalue)}{test})"
    if pvalue <= ALPHA and count == 0:
        return (
            f"{wording.capitalise(claim)} {evidence}, but no single pattern is significant alone. "
            f"Report this p-value, and read mode {first} only as a description."
        )
    if pvalue <= ALPHA:
        patterns = f", in {counted(count, 'distinct pattern')}" if count else ""
        return f"{wording.capitalise(claim)} {evidence}{patterns}."
    if count:
        return (
            f"The overall test finds no evidence that {claim} {evidence}. A second test, in which "
            "small differences count as much as large ones, finds "
            f"{counted(count, 'such pattern')}. Report both tests, and use factors() to see that "
            "finding."
        )
    return f"There is no evidence that {claim} {evidence}."


def describe_tests(reader: ResultReader) -> list[str]:
    """Say whether neighbours are alike. That they are unlike is mentioned only on evidence."""
    if reader.omnibus is None:
        return ["No test was run, so the modes describe the data but may be chance."]
    title = NULLS.get(reader.result.attrs.get("null", ""), Null).title
    test = f", by {title}" if title else ""
    (p_alike, p_unlike), counts = reader.omnibus, reader.n_patterns
    n_alike, n_unlike = (None, None) if counts is None else counts.tolist()
    alike = "neighbouring regions have similar curves"
    unlike = "neighbours are unlike each other, as on a chessboard"
    if reader.saturated and p_alike <= ALPHA:
        sentences = [
            _verdict(alike, p_alike, None, test, 1),
            f"As in any smooth field, nearly every component is spatial ({n_alike} of the "
            f"{reader.n_searched} searched), so the tests cannot say which modes matter.",
        ]
    else:
        sentences = [_verdict(alike, p_alike, n_alike, test, 1)]
    if p_unlike <= ALPHA or n_unlike:
        found = _verdict(unlike, p_unlike, n_unlike, test, -1)
        sentences.insert(0 if p_unlike <= ALPHA < p_alike else len(sentences), found)
    elif p_alike > ALPHA and not n_alike:
        sentences.append("The modes may therefore be chance.")
    return sentences


# What a mode shows


def _integrate(function: Floats) -> tuple[float, float]:
    """Return a function's area above zero and its area below zero, with equal steps."""
    return float(np.nansum(function.clip(0))), float(-np.nansum(function.clip(None, 0)))


def _level_sign(function: Floats) -> int:
    """Return 1 or -1 if the function keeps that sign nearly everywhere, and else 0."""
    above, below = _integrate(function)
    if max(above, below) < _MIN_ONE_SIGN * (above + below):
        return 0
    return 1 if above > below else -1


def _trend_sign(function: Floats) -> int:
    """Return 1 or -1 if the function mainly rises or falls, and else 0."""
    at = np.flatnonzero(~np.isnan(function))
    if function.ndim != 1 or at.size < 3 or not np.ptp(function[at]):
        return 0
    correlation = np.corrcoef(at, function[at])[0, 1]
    return int(np.sign(correlation)) if abs(correlation) >= _MIN_TREND_CORRELATION else 0


def name_extremes(reader: ResultReader, values: Floats) -> tuple[str, str]:
    """Name the regions with the highest values, and those with the lowest."""
    order = np.argsort(-values)[: np.sum(~np.isnan(values))]
    if len(reader.regions.dims) == 2:
        high, low = wording.region_names(reader, order[[0, -1]])
        return f"around {high}", f"around {low}"
    count = 2 if order.size > 5 else 1
    high, low = (wording.name_regions(reader, each[:count]) for each in (order, order[::-1]))
    return f"in {high}", f"in {low}"


def _describe_shape(
    reader: ResultReader,
    item: VariableLayout,
    scores: Floats,
    function: Floats,
    scale: float | None,
) -> str:
    """Say where and when a mode takes the curves above and below the mean curve.

    In the data's units, a region's departure from that curve is its score × `function` × `scale`.
    """

    def amount(size: float) -> str:
        if scale is None:
            return ""
        return f" (by as much as {wording.with_units(reader, size * scale, item)})"

    if sign := _level_sign(function):
        high, low = name_extremes(reader, sign * scores)
        peak = int(np.nanargmax(np.abs(function)))
        largest = float(np.nanmax(sign * scores) * np.nanmax(np.abs(function)))
        return (
            f"lie above the mean curve {high}, and below it {low}. That holds nearly throughout, "
            f"and most {wording.at_point(reader, item, peak)}{amount(largest)}"
        )
    if sign := _trend_sign(function):
        high, low = name_extremes(reader, sign * scores)
        (dim,) = item.dims
        along = "over time" if reader.is_time(dim) else f"along {dim}"
        return f"rise {along} {high}, and fall {low}, relative to the mean curve"
    high, low = name_extremes(reader, scores)
    top, bottom = int(np.nanargmax(function)), int(np.nanargmin(function))
    largest = float(np.nanmax(scores) * np.nanmax(function))
    return (
        f"{high} go up when those {low} go down. Relative to the mean curve, the first are "
        f"highest {wording.at_point(reader, item, top)}{amount(largest)} and lowest "
        f"{wording.at_point(reader, item, bottom)}"
    )


def describe_mode(reader: ResultReader, label: int, name: str, functions: str) -> str:
    """Describe one mode or factor, called `name`, whose curves are in the array `functions`."""
    dim, result = reader.component_dim, reader.result
    scores = reader.regions.gather(reader["scores"].sel({dim: label}))
    variables = reader.variables()
    curves = [
        reader.over_domain(functions, *variable).sel({dim: label}).values for variable in variables
    ]
    if "variance_share" in result:
        share = percent(float(result["variance_share"].sel({dim: label})))
        opening = f"{name} {label} holds {share} of the differences between regions. In it,"
    else:
        opening = f"In {name.lower()} {label},"
    sizes = np.array([np.nanmean(curve**2) for curve in curves])
    main = int(np.argmax(sizes))
    main_label, item = variables[main]
    noun = "the curves"
    if len(variables) > 1:
        noun = f"the curves of {wording.variable_name(item)}"
    scale = None if result.attrs["scale"] else 1.0  # factors do not keep the scales
    if "scale" in result:
        scale = float(reader.of_variable(result["scale"], main_label))
    sentence = f"{opening} {noun} {_describe_shape(reader, item, scores, curves[main], scale)}."
    if len(variables) > 1:
        sentence += _describe_other_variables(variables, curves, main)
    return sentence


def _describe_other_variables(
    variables: list[tuple[object, VariableLayout]], curves: list[Floats], main: int
) -> str:
    """Say which other variables move with the mode's largest one, and which against it."""
    together: list[str] = []
    against: list[str] = []
    for (_, item), curve in zip(variables, curves, strict=True):
        if curve is curves[main] or curve.shape != curves[main].shape:
            continue
        # A slope of a half means that the variable follows the main one, at half of its size.
        slope = np.nansum(curve * curves[main]) / np.nansum(curves[main] ** 2)
        if abs(slope) >= 0.5:
            (together if slope > 0 else against).append(wording.variable_name(item))
    sentences = ""
    for names, words in ((together, "The same"), (against, "The opposite")):
        if len(names) > 4:
            names[3:] = [counted(len(names) - 3, "more variable")]
        if names:
            sentences += f" {words} holds for {wording.join_words(names)}."
    return sentences


def explain_large_moran(reader: ResultReader) -> list[str]:
    if "moran" not in reader.result or not (abs(reader["moran"]) > 1.005).any():
        return []
    return [
        "Moran's I can pass 1 a little, when the largest scores lie in regions with more "
        "neighbours than most. Read such a value as 1."
    ]


# The mean curve, which is in no mode


def mean_curve_share(reader: ResultReader) -> tuple[float, object]:
    """Return the share of the variation in time that all regions have in common.

    That is var(μ) / (var(μ) + the mean of var(xᵢ − μ)), with variances along `t`, for the mean
    curve μ. It is 0 if `t` is not time. Also return the variable, which is the one with the
    largest share.
    """
    result = reader.result
    shares: dict[object, float] = {None: 0.0}
    if "coefficients" not in result or result.attrs["center"] == "published":
        return 0.0, None
    coefficients = reader.regions.gather(reader["coefficients"])
    rows = np.flatnonzero(~np.isnan(coefficients).any(axis=1))
    n_points = sum(basis.mean.size for basis in reader.expansions)
    rows = rows[spread_out(rows.size, max(50, _MAX_SAMPLED_VALUES // n_points))]
    parts = zip(reader.layout.variables, split(coefficients[rows], reader.expansions), strict=True)
    kept = {item.label: label for label, item in reader.variables()}
    for item, (basis, part) in parts:
        is_series = len(item.dims) == 1 and reader.is_time(item.dims[0])
        if not (is_series and basis.size and item.label in kept):
            continue
        departures = basis.evaluate(part * basis.scale)[:, basis.domain.support]
        retained = float(reader.of_variable(reader["retained"], kept[item.label]))
        smoothed_away = np.mean(departures**2) * (1 / retained - 1)
        common = basis.mean.var()
        if common:
            own = departures.var(axis=1).mean() + smoothed_away
            shares[kept[item.label]] = float(common / (common + own))
    main = max(shares, key=shares.__getitem__)
    return shares[main], main


def describe_mean_curve(reader: ResultReader) -> list[str]:
    share, main = mean_curve_share(reader)
    if share < MIN_MEAN_CURVE_SHARE:
        return []
    of_variable = "" if len(reader.layout.variables) == 1 else f" of {main}"
    dated = all(axis["kind"] not in ("number", "category") for axis in reader.layout.axes.values())
    advice = " For modes that keep what all regions share, use eofs()." if dated else ""
    return [
        f"All regions share a mean curve, which holds {percent(share)} of the variation in time"
        f"{of_variable}. It was removed first: each mode (a map with a curve) describes what "
        f"remains.{advice}"
    ]


# Whether the modes hold


def describe_separation(known: Stability, leading: list[int]) -> list[str]:
    """Say which of the `leading` modes are one travelling pattern, and which mix."""
    sentences = [
        f"Modes {first} and {second} are a pair: together they are one pattern that travels over "
        "the map. Neither map has a meaning alone."
        for first, second in known.travelling_pairs
        if first in leading
    ]
    paired = {label for pair in known.travelling_pairs for label in pair}
    mixed = [label for label in leading if not known.is_separated(label) and label not in paired]
    if mixed:
        verb = "is" if len(mixed) == 1 else "are"
        sentences.append(
            f"{wording.capitalise(name_modes(mixed))} {verb} too close in size to another mode "
            "to be told apart with a record of this length, so another period may mix their maps."
        )
    return sentences


def describe_stability(reader: ResultReader) -> list[str]:
    """Say which of the leading modes are one travelling pattern, which mix, and which hold."""
    known, leading = stability_of(reader), leading_modes(reader)
    sentences = describe_separation(known, leading)
    paired = {label for pair in known.travelling_pairs for label in pair}
    if not known.known:
        if reader.saturated and reader.result.attrs["center"] != "published":
            sentences.append(
                "The call uncertainty() tests which modes hold when data are left out."
            )
        return sentences
    maps = [label for label in leading if known.map_holds(label)]
    functions = [label for label in leading if known.eigenfunction_is_stable(label)]
    if maps:
        sentences.append(
            f"Leaving out any sixth of the record hardly changes the map of {name_modes(maps)}."
        )
    if functions:
        sentences.append(
            f"Leaving out any block of the map hardly changes the course along the curves (the "
            f"eigenfunction) of {name_modes(functions)}."
        )
    if known.eigenfunctions and (only_maps := [label for label in maps if label not in functions]):
        sentences.append(
            f"But the curve of {name_modes(only_maps)} depends on the regions included."
        )
    if unstable := [label for label in leading if known.is_unstable(label) and label not in paired]:
        left_out = "a block of the map or of time" if known.maps else "a block of the map"
        sentences.append(
            f"Leaving out {left_out} changes {name_modes(unstable)}. Read "
            f"{'it' if len(unstable) == 1 else 'them'} as a description of these regions and this "
            "period, not of others. This does not affect the p-values."
        )
    return sentences
