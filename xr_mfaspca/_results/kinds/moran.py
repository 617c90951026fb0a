"""The results of `moran` and `correlogram`."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import (
    at_point,
    counted,
    is_one_map,
    join_words,
    name_stretches,
    point_labels,
    pvalue_text,
)

_SCALE = "where 0 means no likeness and about 1 a smooth map"
_STRENGTHS = {"weakly": 0.2, "moderately": 0.5, "strongly": np.inf}  # up to this Moran's I
LAG_ALPHA = 0.05  # `correlogram` has no argument for it


def require_dims(array: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """Put `dims` last, and refuse an array that has lost one of them."""
    if lost := [dim for dim in dims if dim not in array.dims]:
        raise InputError(
            f"The result was cut to a single {lost[0]}, which removed that dimension. Select with "
            f"a list instead: .sel({lost[0]}=[...])."
        )
    return array.transpose(..., *dims)


def domain_values(reader: ResultReader, array: xr.DataArray) -> Floats:
    """Return the values of an array along the curves, with the domain's axes last."""
    return require_dims(array, reader.layout.variables[0].dims).values


def domain_is_cut(reader: ResultReader) -> bool:
    item = reader.layout.variables[0]
    return [reader.result.sizes.get(dim) for dim in item.dims] != item.shape


def at_stretches(reader: ResultReader, marked: Bools) -> str:
    """Name the marked stretches with their preposition, as in "in 1971 to 1986"."""
    text = name_stretches(reader, marked)
    word = at_point(reader, reader.layout.variables[0], 0).split()[0]
    return f"{'at' if text.endswith(' points') else word} {text}"


def _is_alike(reader: ResultReader, moran: Floats) -> Bools:
    """Mark the values above the mean of Moran's I on random maps, which is just below zero."""
    return moran > -1 / max(reader.layout.n_regions - 1, 1)


def _beyond_one(moran: Floats) -> list[str]:
    if not (np.abs(moran) >= 1.005).any():
        return []
    return [
        "Unlike a correlation, Moran's I can lie a little beyond 1 or -1. That happens when the "
        "most extreme regions count most as neighbours, and is no error."
    ]


def _whole_record(reader: ResultReader) -> list[str]:
    line = "The mean and its test are those of the whole curves, from before this result was cut."
    return [line] if domain_is_cut(reader) else []


def _few_observed(reader: ResultReader) -> list[str]:
    """Say if so few regions are observed at a point that Moran's I is some 0.02 or more too low.

    Its bias is a few times −1 / n, so gaps add to that on a small map.
    """
    if reader.result.attrs.get("gaps") != "skipped" or "observed" not in reader.result.data_vars:
        return []
    n = reader.layout.n_regions
    usual = n * float(reader["observed"].mean())
    line = f"Only about {usual:.0f} of {n} regions are observed at a point, which lowers Moran's I."
    return [line] if 1 / usual - 1 / n > 0.01 else []


def _doubt(reader: ResultReader) -> str:
    caveat = reader.result.attrs.get("pvalue_caveat")
    return f", but the p-value {caveat}" if caveat else ""


def _overall_likeness(reader: ResultReader) -> str:
    mean, attrs = reader["trace_mean"].values, reader.result.attrs
    value = f"{'' if is_one_map(reader) else 'mean '}Moran's I = {mean:z.2f}"
    if "pvalue_trace" not in reader.result:
        return f"No test was run of whether neighbouring regions are alike ({value})."
    pvalue = float(reader["pvalue_trace"])
    evidence = f"({value}, {pvalue_text(pvalue)})"
    if not pvalue <= attrs["alpha"]:
        sought = {"greater": "alike", "less": "unlike"}.get(attrs.get("alternative", ""))
        start = "There" if is_one_map(reader) else "Over the whole curves, there"
        return (
            f"{start} is no evidence that neighbouring regions are more "
            f"{sought or 'alike or unlike'} than any others {evidence}."
        )
    strength = next(word for word, most in _STRENGTHS.items() if abs(mean) < most)
    relation = "alike" if _is_alike(reader, mean) else "unlike each other"
    return f"Neighbouring regions are {strength} {relation} {evidence}{_doubt(reader)}."


def _significant_stretches(reader: ResultReader, curve: Floats) -> list[str]:
    """Say where along the curves the test passes, and reconcile that with the overall test."""
    if not {"pvalue_simultaneous", "pvalue_trace"} <= set(reader.result.data_vars):
        return []
    alpha, alike = reader.result.attrs["alpha"], _is_alike(reader, curve)
    passed = domain_values(reader, reader["pvalue_simultaneous"]) <= alpha
    overall = float(reader["pvalue_trace"]) <= alpha
    if not passed.any():
        line = "No point along the curves is significant alone: the evidence comes from them all."
        return [line] if overall else []
    parts = [
        f"{word} {at_stretches(reader, marks)}"
        for word, marks in (("alike", passed & alike), ("unlike", passed & ~alike))
        if marks.any()
    ]
    start = "Along the curves" if overall else "But along the curves"
    return [
        f"{start}, neighbours are significantly {', and '.join(parts)} (allowing for the number "
        f"of points tested){_doubt(reader)}."
    ]


def _extreme_variables(reader: ResultReader) -> list[str]:
    """Name the variables with the highest and the lowest Moran's I of their own."""
    if "bivariate" not in reader.result or "lagged_variable" not in reader.result.dims:
        return []
    own = pd.Series(
        {
            label: float(
                reader.of_variable(reader["bivariate"], label).sel(lagged_variable=label).mean()
            )
            for label, _ in reader.variables()
            if label in reader["lagged_variable"].values
        },
        dtype=float,
    ).dropna()
    if own.size < 2:
        return []
    return [
        f"These figures pool the variables. Taken alone, {own.idxmax()} has the highest mean "
        f"Moran's I ({own.max():z.2f}) and {own.idxmin()} the lowest ({own.min():z.2f})."
    ]


class Moran(Kind):
    topic = "Likeness of neighbours in"
    overview = "moran.moran"
    allows_for_covariates = True
    leading = ("moran", "trace_mean", "pvalue_trace", "pvalue_simultaneous", "observed")
    columns = (
        "moran",
        "envelope_lower",
        "envelope_upper",
        "pvalue",
        "pvalue_simultaneous",
        "moran_lower",
        "moran_upper",
    )

    def findings(self, reader: ResultReader) -> list[str]:
        curve = domain_values(reader, reader["moran"])
        sentences = [_overall_likeness(reader), *_whole_record(reader)]
        if not is_one_map(reader):
            sentences += _significant_stretches(reader, curve)
        if np.sum(~np.isnan(curve)) > 1:
            low, high = (
                f"{curve.flat[at]:z.2f} {at_point(reader, reader.layout.variables[0], int(at))}"
                for at in (np.nanargmin(curve), np.nanargmax(curve))
            )
            sentences.append(f"Moran's I lies between {low} and {high}, {_SCALE}.")
        return sentences + _beyond_one(curve) + _extreme_variables(reader) + _few_observed(reader)

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        dims = reader.layout.variables[0].dims
        names = {
            "moran": "Moran's I",
            "moran_lower": "lower",
            "moran_upper": "upper",
            "pvalue_simultaneous": "adjusted p",
        }
        columns = {
            title: domain_values(reader, reader[name]).ravel()
            for name, title in names.items()
            if name in reader.result
        }
        if is_one_map(reader):
            return pd.DataFrame(columns, ["the map"]).rename(columns={"adjusted p": "p"})
        index = pd.MultiIndex.from_product([point_labels(reader, dim) for dim in dims], names=dims)
        table = pd.DataFrame(columns, index if len(dims) > 1 else index.get_level_values(0))
        return table.sort_values("Moran's I", key=np.abs, ascending=False, kind="stable")


def _lag_dim(reader: ResultReader) -> str:
    return str(
        require_dims(
            reader["trace_mean"], list(map(str, reader["trace_mean"].dims)) or ["lag"]
        ).dims[0]
    )


def _name_lags(reader: ResultReader, first: int, last: int) -> str:
    """Name a run of lags, as in "2 to 3 steps" or "100 to 250 km"."""
    lags = reader[_lag_dim(reader)]
    if "lag_from" in reader.result.coords:
        near, far = reader["lag_from"].values[first], lags.values[last]
        return f"{near:g} to {far:g} {lags.attrs.get('units', 'map units')}"
    start = f"{lags.values[first]} to " if first < last else ""
    return start + counted(int(lags.values[last]), "step")


def _reach(reader: ResultReader) -> list[str]:
    """Say up to which lag the regions are alike without a break, and what lies beyond."""
    lag, means = _lag_dim(reader), reader["trace_mean"].values
    known = np.flatnonzero(~np.isnan(means))
    known = known[np.argsort(reader[lag].values[known])]
    if not known.size:
        return ["No pair of regions lies at any of these distances."]
    tested = "pvalue_trace" in reader.result
    passed = reader["pvalue_trace"].values <= LAG_ALPHA if tested else np.ones(means.size, bool)
    alike = _is_alike(reader, means) if tested else means > 0
    run = known[np.logical_and.accumulate((passed & alike)[known])]
    beyond = known[run.size :]

    def at(index: int) -> str:
        return f"{means[index]:z.2f} at {_name_lags(reader, index, index)}"

    span = _name_lags(reader, known[0], run[-1] if run.size else known[0])
    if not tested:
        answer = f"No test was run. Moran's I is {'' if run.size else 'not '}positive at {span}."
    elif run.size and beyond.size:
        end = _name_lags(reader, beyond[0], beyond[0])
        answer = f"Regions are significantly alike when {span} apart, but no longer at {end}."
    elif run.size:
        answer = (
            f"Regions are significantly alike at every distance tried ({span}), and maybe further."
        )
    elif passed[known[0]]:
        answer = f"Regions {span} apart are significantly unlike each other."
    else:
        sought = "unlike" if reader.result.attrs.get("alternative") == "less" else "alike"
        answer = f"There is no evidence that regions {span} apart are {sought}."
    shown = dict.fromkeys([known[0], *run[-1:], *beyond[:1]])
    sentences = [
        answer,
        f"Mean Moran's I is {join_words([at(index) for index in shown])}, {_SCALE}.",
    ]
    further = beyond if run.size else beyond[1:]
    for marks, text in (
        (~alike, "unlike at {}, as when high and low values lie in different parts of the map"),
        (alike, "alike at {}, which may be a repeating pattern or chance"),
    ):
        if tested and (found := further[(passed & marks)[further]]).size:
            runs = np.split(found, np.flatnonzero(np.diff(found) != 1) + 1)
            names = join_words([_name_lags(reader, each[0], each[-1]) for each in runs])
            sentences.append(f"Further apart, regions are significantly {text.format(names)}.")
    return sentences


class Correlogram(Kind):
    topic = "Likeness by distance in"
    overview = "moran.correlogram"
    allows_for_covariates = True
    leading = ("trace_mean", "pvalue_trace", "moran", "pairs", "observed")
    long_names: ClassVar = {"draws": "number of draws made; 0 where none could reach the trace"}
    columns = ("trace_mean", "pvalue_trace", "pairs")

    def findings(self, reader: ResultReader) -> list[str]:
        sentences = _reach(reader)
        if "lag_from" not in reader.result.coords:
            sentences.append("Neighbours are 1 step apart, and neighbours of neighbours 2 steps.")
        sentences += _beyond_one(reader["trace_mean"].values)
        return sentences + _whole_record(reader) + _few_observed(reader)

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """List the lags from near to far, which is the order in which they are read."""
        distances = [_name_lags(reader, at, at) for at in range(reader[_lag_dim(reader)].size)]
        names = {"trace_mean": "mean Moran's I", "pvalue_trace": "p", "pairs": "pairs of regions"}
        table = self.summary(reader).filter(list(names)).rename(columns=names)
        return table.set_axis(pd.Index(distances, name="distance"))
