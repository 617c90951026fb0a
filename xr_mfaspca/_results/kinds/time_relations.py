"""The results of `regress`, `lags` and `couple`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_mfaspca._errors import InputError
from xr_mfaspca._math.arrays import Bools, Floats, Ints
from xr_mfaspca._results import wording
from xr_mfaspca._results.kinds.base import Kind
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import counted, name_regions, number, percent, pvalue_text

ALPHA = 0.05  # at which the findings of `couple` call a mode shared
_MIN_AGREEMENT, _GOOD_AGREEMENT = 0.3, 0.7
_COMPASS = ("north", "northeast", "east", "southeast", "south", "southwest", "west", "northwest")
_NEXT_CALLS = ("plot.overview()", "explore()", "to_geodataframe()", "summary()")


def duration(reader: ResultReader, steps: float) -> str:
    """Write a number of steps as a time, such as "7 weeks"."""
    attrs = reader.result.attrs
    amount, unit = number(abs(steps) * attrs["step_length"], 2), attrs["step_unit"]
    return f"{amount} {unit}" if amount == "1" or len(unit) < 3 else f"{amount} {unit}s"


def step_name(reader: ResultReader) -> str:
    """Name the unit of lags, such as "months" or "steps of 6 hours"."""
    if reader.result.attrs["step_length"] == 1:
        return duration(reader, 2).removeprefix("2 ")
    return f"steps of {duration(reader, 1)}"


def own_array(reader: ResultReader, name: str) -> xr.DataArray:
    """Return an array whose name gives way to a dimension of the data, such as "index"."""
    return reader[f"{name}_" if name in reader.result.dims else name]


def _table_by_region(reader: ResultReader, columns: Mapping[str, Any]) -> pd.DataFrame:
    regions = reader.regions
    index = regions.indexes[0].rename(regions.dims[0])
    if len(regions.dims) > 1:
        index = pd.MultiIndex.from_product(regions.indexes, names=regions.dims)
    return pd.DataFrame(columns, index)


def _named_rows(reader: ResultReader, rows: Ints, columns: Mapping[str, Any]) -> pd.DataFrame:
    values = {name: column[rows] for name, column in columns.items()}
    return pd.DataFrame(values, wording.region_names(reader, rows))


def _ascending(values: Floats) -> Ints:
    """Order the regions that have a value."""
    return np.argsort(values, kind="stable")[: np.sum(~np.isnan(values))]


# regress


def lag_dim(reader: ResultReader) -> str:
    if not (dims := reader["explained"].dims):
        raise InputError(
            "The result was cut to a single lag, which removed that dimension. Select with a list "
            "instead, as in .sel(lag=[...])."
        )
    return str(dims[0])


def passing_regions(reader: ResultReader) -> Bools:
    if "pvalue_fdr" not in reader.result:
        return np.zeros(reader.regions.size, bool)
    return reader.regions.gather(reader["pvalue_fdr"]) <= reader.result.attrs["alpha"]


def name_lag(reader: ResultReader, lag: float, other: str = "the index") -> str:
    if not lag:
        return "at the same time"
    return f"{duration(reader, lag)} {'after' if lag > 0 else 'before'} {other}"


class Regress(Kind):
    topic = "Relation between an index and"
    regional = True
    page = "regress"
    overview = "time_relations.regress"
    leading = ("slope", "correlation", "best_lag", "pvalue", "pvalue_fdr", "pvalue_field")
    columns = ("best_lag", "pvalue", "pvalue_fdr")
    other_columns = ("slope", "correlation")
    next_calls = _NEXT_CALLS
    long_names: ClassVar[Mapping[str, str]] = {
        "slope": "change per unit of the index",
        "correlation": "correlation with the index",
        "best_lag": "lag of the strongest correlation, in steps after the index",
        "pvalue": "p-value of the strongest correlation over the lags, by random phases",
        "pvalue_field": "p-value of the whole map, by random phases",
        "explained": "mean over the map of the squared correlation",
        "index": "the index, centred and with the same anomalies as the data",
    }

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        """Give each region's slope and correlation at its own best lag."""
        lag_dim(reader)
        slope, correlation = (reader.regions.gather(reader[name]) for name in self.other_columns)
        best = np.arange(len(slope)), np.nan_to_num(np.abs(correlation), nan=-1).argmax(axis=1)
        return {"slope": slope[best], "correlation": correlation[best]} | super().by_region(reader)

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        return _table_by_region(reader, self.by_region(reader))

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        columns, passing = self.by_region(reader), passing_regions(reader)
        rows = _ascending(-np.abs(columns["correlation"]))
        table = _named_rows(reader, rows[passing[rows]] if "pvalue" in columns else rows, columns)
        table = table.drop(columns=["best_lag"] if reader["explained"].size == 1 else [])
        return table.rename(
            columns={"best_lag": "best lag", "pvalue": "p", "pvalue_fdr": "adjusted p"}
        )

    def findings(self, reader: ResultReader) -> list[str]:
        columns, passing = self.by_region(reader), passing_regions(reader)
        sentences = [self._answer(reader, passing, ~np.isnan(columns["slope"]))]
        shown = passing if "pvalue" in columns else ~np.isnan(columns["slope"])
        for sign in sorted((1, -1), key=lambda sign: -np.sum(sign * columns["slope"][shown] > 0)):
            rows = _ascending(np.where(shown, -sign * columns["correlation"], np.nan))
            if (rows := rows[sign * columns["slope"][rows] > 0]).size:
                sentences.append(self._describe_regions(reader, columns, rows))
        if not shown.any():
            return sentences
        explained = reader["explained"].to_series()
        share = f"on average {percent(explained.max())} of a region's variance"
        if explained.size == 1:
            sentences.append(f"Over the whole map, the index accounts for {share}.")
        else:
            sentences.append(
                f"Over the whole map, the relation is strongest "
                f"{name_lag(reader, explained.idxmax())}, and accounts for {share}. Lags of up to "
                f"{duration(reader, np.abs(explained.index).max())} each way were searched. Nearby "
                "lags often fit about as well, so a best lag is approximate."
            )
        return [*sentences, "A relation in time is not proof of a cause."]

    def _answer(self, reader: ResultReader, passing: Bools, tested: Bools) -> str:
        attrs = reader.result.attrs
        if "pvalue_field" not in reader.result:
            return f"No test was run, so the relations with {attrs['index_name']} may be chance."
        pvalue = float(reader["pvalue_field"])
        regions = (
            f"{f'{passing.sum():,}' if passing.any() else 'none'} of "
            f"{counted(int(tested.sum()), wording.region_noun(reader))} "
            f"{'passes' if passing.sum() == 1 else 'pass'} at a false discovery rate of "
            f"{attrs['alpha']:g}"
        )
        related = f"is related to {attrs['index_name']} ({pvalue_text(pvalue)})"
        if pvalue <= attrs["alpha"]:
            if passing.any():
                return f"The map as a whole {related}, and {regions}."
            return f"The map as a whole {related}, but no single place can be named: {regions}."
        answer = f"There is no evidence that the map as a whole {related}"
        if passing.any():
            return f"{answer}. But {regions}, so report a relation for those only."
        return f"{answer}, and {regions}."

    def _describe_regions(self, reader: ResultReader, columns: dict[str, Any], rows: Ints) -> str:
        """Describe regions whose slopes have one sign. The strongest comes first."""
        slope, correlation = columns["slope"][rows[0]], columns["correlation"][rows[0]]
        units = own_array(reader, "index").attrs.get("units", "1")
        when = ""
        if reader["explained"].size > 1:
            lag = np.quantile(columns["best_lag"][rows], 0.5, method="nearest")
            when = f", typically {name_lag(reader, lag)}"
        return (
            f"When {reader.result.attrs['index_name']} is high, "
            f"{wording.variable_name(reader.layout.variables[0]).removesuffix(', anomaly')} is "
            f"{'higher' if slope > 0 else 'lower'} in "
            f"{counted(rows.size, wording.region_noun(reader))}{when}. The relation is closest in "
            f"{name_regions(reader, rows[:3])}; in the first, r = {correlation:.2f}, and the "
            f"change is {wording.with_units(reader, slope)} per "
            f"{'unit' if units == '1' else units} of the index."
        )


# lags


class Lags(Kind):
    topic = "Lags in"
    regional = True
    page = "lags"
    overview = "time_relations.lags"
    leading = ("lag", "correlation", "agreement", "speed", "bearing", "plane_share")
    columns = ("lag", "correlation")
    next_calls = _NEXT_CALLS
    long_names: ClassVar[Mapping[str, str]] = {
        "lag": "steps by which the region is later than the reference",
        "correlation": "correlation with the reference, at the region's lag",
        "agreement": "rank correlation of the lags from the two halves of the record",
        "speed": "distance that the pattern travels per step",
        "bearing": "direction of travel, clockwise from north",
        "plane_share": "share of the lags' variance that a plane explains",
        "reference": "the standardised curve against which the lags are measured",
    }

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        return {name: reader.regions.gather(own_array(reader, name)) for name in self.columns}

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        return _table_by_region(reader, self.by_region(reader))

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """List the regions from the earliest on, with those that match best before the others."""
        columns = self.by_region(reader)
        rows = _ascending(columns["lag"])
        clear = self._clear_rows(columns)
        table = _named_rows(reader, np.concatenate([clear, rows[~np.isin(rows, clear)]]), columns)
        return table.rename(columns={"lag": f"lag in {step_name(reader)}"})

    def _clear_rows(self, columns: dict[str, Any]) -> Ints:
        """Order the regions by lag, without poor matches, whose extreme lags are mostly noise."""
        rows = _ascending(columns["lag"])
        if not rows.size:
            return rows
        correlation = columns["correlation"][rows]
        return rows[correlation >= 0.8 * np.quantile(correlation, 0.9, method="lower")]

    def findings(self, reader: ResultReader) -> list[str]:
        attrs, columns = reader.result.attrs, self.by_region(reader)
        lag, rows = columns["lag"], self._clear_rows(columns)
        reference, noun = attrs["reference_name"] or "the common curve", wording.region_noun(reader)
        window = f"within {duration(reader, attrs['max_lag'])} each way"
        if rows.size < 2:
            return [f"No lags were found: the {noun}s do not match {reference} {window}."]
        early, late = np.nanquantile(lag, [0.1, 0.9])
        ends = [
            f"{name_regions(reader, rows[[at]])} "
            f"({name_lag(reader, round(lag[rows[at]], 1), reference)})"
            for at in (0, -1)
        ]
        spread = f"The middle 80% of the lags span {duration(reader, round(late - early, 2))}."
        order = (
            f"Of the {counted(rows.size, noun)} that match best, the earliest is {ends[0]}, and "
            f"the latest {ends[1]}."
        )
        if np.nanmax(lag) - np.nanmin(lag) > np.ptp(lag[rows]):
            order += " Some poorer matches have more extreme lags, which are less certain."
        sentences = [order, *self._describe_travel(reader), spread, self._reliability(reader)]
        if float(reader["agreement"]) < _MIN_AGREEMENT:
            sentences = [sentences[-1], *sentences[:-1]]
        if missing := int(np.sum(np.isnan(lag) & ~np.isnan(columns["correlation"]))):
            sentences.append(
                f"There is no lag for {counted(missing, noun)}, with no good match {window}."
            )
        if attrs.get("cycles"):
            sentences.append(
                f"These lags partly time the {attrs['cycles']}. To time only what departs from it, "
                "pass anomalies='auto'."
            )
        elif np.isfinite(attrs["period"]):
            sentences.append(
                f"The curves repeat about every {duration(reader, attrs['period'])}, so the lags "
                "mainly time that cycle."
            )
        return sentences

    def _describe_travel(self, reader: ResultReader) -> list[str]:
        attrs = reader.result.attrs
        share, speed, bearing = (float(reader[key]) for key in ("plane_share", "speed", "bearing"))
        if np.isnan(share):
            return []
        plane = f"one straight front explains {percent(share)} of the lags' variance"
        if np.isnan(speed):
            return [f"There is no clear direction of travel: {plane}."]
        return [
            f"The pattern travels towards the {_COMPASS[round(bearing / 45) % 8]} ({bearing:.0f}°) "
            f"at about {number(speed / attrs['step_length'], 2)} "
            f"{'km' if 'crs_wkt' in attrs else 'map units'} per {attrs['step_unit']}: {plane}."
        ]

    def _reliability(self, reader: ResultReader) -> str:
        agreement = float(reader["agreement"])
        if np.isnan(agreement):
            return (
                "The two halves of the record cannot be compared, as with a single outbreak, so "
                "nothing shows that this order would recur."
            )
        figure = f"(rank correlation {agreement:.2f})"
        if agreement < _MIN_AGREEMENT:
            return (
                f"These lags may be chance: the two halves of the record do not agree on who is "
                f"early {figure}."
            )
        if agreement < _GOOD_AGREEMENT:
            return (
                f"The two halves of the record agree in part {figure}, so trust the broad pattern "
                "more than any single lag."
            )
        return f"The two halves of the record agree well {figure}."


# couple


def shared_modes(reader: ResultReader) -> list[int]:
    """List the modes that pass the test, or all modes if there was no test."""
    modes = reader["mode"]
    return (
        modes[reader["pvalue"] <= ALPHA] if "pvalue" in reader.result else modes
    ).values.tolist()


class Couple(Kind):
    topic = "Coupled modes of"
    regional = True
    page = "couple"
    overview = "time_relations.couple"
    leading = ("pattern", "pc", "other_pc", "covariance_share", "correlation", "pvalue")
    columns = ("covariance_share", "variance_share", "correlation", "pvalue")
    next_calls = _NEXT_CALLS
    long_names: ClassVar[Mapping[str, str]] = {
        "mode": "coupled mode",
        "pattern": "change per standard deviation of pc",
        "pc": "this field's series of the mode, with variance 1",
        "other_pc": "the other field's series of the mode, at the times that pc is paired with",
        "covariance_share": "share of the squared covariance between the two fields",
        "variance_share": "share of this field's variance that pc accounts for",
        "correlation": "correlation of pc and other_pc, which is high even by chance",
        "pvalue": "p-value of the mode's covariance, by random phases",
    }

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        patterns = reader.regions.gather(reader["pattern"]).T
        return dict(zip((f"mode_{mode}" for mode in reader["mode"].values), patterns, strict=True))

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        table = self.summary(reader).rename(columns={"pvalue": "p"})
        for name, title in (("covariance", "squared covariance"), ("variance", "own variance")):
            table[title] = table.pop(f"{name}_share").map(percent)
        return table

    def findings(self, reader: ResultReader) -> list[str]:
        attrs, modes = reader.result.attrs, shared_modes(reader)
        other = f"the other field, {attrs['other_name']}"
        if attrs["other_lag"]:
            other += f", taken {name_lag(reader, attrs['other_lag'], 'this one')}"
        if "pvalue" not in reader.result:
            answer = f"No test was run, so the modes shared with {other}, may be chance."
        elif modes:
            tests = f"{pvalue_text(float(reader['pvalue'][0]))} for the first"
            answer = f"This field shares {counted(len(modes), 'mode')} with {other} ({tests})."
            if len(modes) == reader["mode"].size:
                answer += " More may pass with a larger n_modes=."
        else:
            answer = (
                f"There is no evidence that this field shares a mode with {other} "
                f"({pvalue_text(float(reader['pvalue'][0]))})."
            )
        return [
            answer,
            *(self._describe_mode(reader, mode) for mode in modes[:3]),
            "The modes are chosen to covary, so their series correlate and their shares are large "
            "even for unrelated fields. Report those figures only with the p-value.",
        ]

    def _describe_mode(self, reader: ResultReader, mode: int) -> str:
        own, pattern = reader.result.sel(mode=mode), self.by_region(reader)[f"mode_{mode}"]
        rows = _ascending(pattern)
        places = [
            f"{word} in {name_regions(reader, ends[:2])} "
            f"({wording.with_units(reader, pattern[ends[0]])})"
            for word, sign, ends in (("highest", 1, rows[::-1]), ("lowest", -1, rows))
            if rows.size and sign * pattern[ends[0]] > 0.2 * np.abs(pattern[rows]).max()
        ]
        test = f"{pvalue_text(float(own['pvalue']))}; " if "pvalue" in own else ""
        return (
            f"Mode {mode} ({test}r = {float(own['correlation']):.2f}) holds "
            f"{percent(float(own['covariance_share']))} of the squared covariance between the "
            f"fields, and {percent(float(own['variance_share']))} of this field's variance. When "
            f"its series is one standard deviation high, this field is {', and '.join(places)}."
        )
