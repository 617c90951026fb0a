"""The findings of a result. The terminal, notebook, command, page and figures all show these."""

from __future__ import annotations

import html
import re
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._errors import MfaspcaError, printable
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._preparation.counts import OBSERVED, has_counts
from xr_mfaspca._results import wording
from xr_mfaspca._results.kinds import kind_of
from xr_mfaspca._results.reader import ResultReader

_ON_DATA = "Accessor for curves. Start with .mfaspca.describe(), then .mfaspca.fit()."
_PRINTED_ROWS = 6
_LINE_WIDTH = 100
_REMOVED = {
    "mean": "mean",
    "seasonal": "seasonal cycle",
    "diurnal": "daily cycle",
    "trend": "linear trend",
}


@dataclass(frozen=True)
class Findings:
    title: str  # what was asked, and of which data
    sentences: list[str]  # the answer comes first
    notes: list[str]  # whatever qualifies the answer


def findings_of(reader: ResultReader) -> Findings:
    kind = kind_of(reader)
    extent = [wording.counted(reader.layout.n_regions, wording.region_noun(reader))]
    if kind.regional and reader.regions.size < reader.layout.n_regions:
        extent = [f"{reader.regions.size:,} of the {extent[0]} that were analysed"]
    if period := wording.period(reader):
        extent.append(period)
    return Findings(
        f"{kind.topic} {wording.subject(reader)}: {', '.join(extent)}",
        [*kind.findings(reader), *_describe_preparation(reader)],
        reader.notes,
    )


def _describe_anomalies(recorded: str) -> str:
    """Turn the attribute `anomalies`, such as "seasonal, standardized", into a sentence."""
    words = recorded.split(", ")
    removed = dict.fromkeys(["mean", *(_REMOVED[word] for word in words if word in _REMOVED)])
    base = next((word.removeprefix("base ") for word in words if word.startswith("base ")), "")
    sentence = f"These are anomalies: each region's own {wording.join_words(removed)}"
    if base:
        sentence += f" in {base}"
    sentence += " was removed" if len(removed) == 1 else " were removed"
    if "standardized" in words:
        sentence += ", and the rest was divided by its standard deviation"
    return f"{sentence}."


def _describe_preparation(reader: ResultReader) -> list[str]:
    """Say what was done to the data before the analysis, if that bears on the answer."""
    result, attrs, sentences = reader.result, reader.result.attrs, []
    if has_counts(result):
        sentences.append(
            "The values are scores of observed against expected counts, which total "
            f"{float(result[OBSERVED].sum()):,.0f}. They measure evidence, not size: the same "
            "relative risk gets a higher score in a larger population."
        )
    if attrs.get("anomalies", "None") != "None":
        sentences.append(_describe_anomalies(attrs["anomalies"]))
    if "adjusted_for" in attrs:
        sentences.append(f"The curves were first adjusted for {attrs['adjusted_for']}.")
    if attrs["scale"] and len(reader.layout.variables) > 1:
        sentences.append("The variables were scaled to count equally.")
    if "retained" in result.data_vars and (kept := float(result["retained"].min())) < 0.95:
        amount = "at least " if np.ptp(result["retained"].values) else ""
        sentences.append(
            f"Smoothing kept {amount}{wording.percent(kept)} of the differences between regions."
        )
    if "observed" in result.data_vars:
        share = wording.percent(float(result["observed"].mean()))
        rest = ", and the gaps were smoothed over" if attrs.get("gaps") == "smoothed" else ""
        sentences.append(f"Of all values, {share} were observed{rest}.")
    return sentences


def settings(reader: ResultReader) -> list[str]:
    """List how the input was read, and the settings that would repeat the analysis."""
    attrs = reader.result.attrs
    listed = {
        "read as": attrs.get("read_as"),
        "join": attrs.get("join"),
        "weights": re.sub(
            r", \w+=None|(?<=\()\w+=None(, )?", "", attrs["weights"]
        ),  # None is detected
        "basis": f"{attrs['basis']}, scaled" if attrs["scale"] else attrs["basis"],
        "anomalies": attrs.get("anomalies"),
        "region weights": attrs.get("region_weights"),
        "values": "normal scores of their ranks" if attrs.get("ranks") else None,
    }
    lines = [f"{name}: {value}" for name, value in listed.items() if value not in (None, "None")]
    if attrs["permutations"]:
        draws = "permutations" if attrs.get("null", Null.name) == Null.name else "draws"
        seed = str(attrs["seed"]).removesuffix(".0")
        lines.append(f"{draws}: {attrs['permutations']:,}; seed: {seed}")
    return lines


# Tables


def strongest_rows(reader: ResultReader, most: int | None) -> tuple[pd.DataFrame, str]:
    """Return the strongest rows of the result's table, and words for those that are left out."""
    table = kind_of(reader).strongest_rows(reader)
    shown = table.iloc[:most].rename(  # pandas would show a label of bytes as b'ST00'
        index=lambda label: label_text(label) if isinstance(label, bytes) else label
    )
    if len(shown) == len(table):
        return shown, ""
    return shown, f"{wording.counted(len(table) - len(shown), 'more row')} left out"


def _format_cell(value: float) -> str:
    """Round a number for a table. A year gets no separator of thousands."""
    return wording.number(value).replace(",", "")


def table_as_text(table: pd.DataFrame) -> list[str]:
    return table.to_string(float_format=_format_cell, na_rep="").split("\n") if len(table) else []


def table_as_html(table: pd.DataFrame) -> str:
    return table.to_html(float_format=_format_cell, na_rep="", border=0) if len(table) else ""


# What `res.mfaspca` shows. It must never raise, also for a result that was cut or damaged.


def findings_as_text(findings: Findings) -> list[str]:
    paragraphs = [*findings.sentences, *(f"Note: {note}" for note in findings.notes)]
    lines = [printable(findings.title), ""]
    for paragraph in map(printable, paragraphs):
        lines += textwrap.wrap(
            paragraph,
            _LINE_WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    return lines


def findings_as_html(findings: Findings) -> str:
    sentences = [f"<li>{html.escape(sentence)}</li>" for sentence in findings.sentences]
    notes = [f'<li class="note"><b>Note:</b> {html.escape(note)}</li>' for note in findings.notes]
    return "".join(sentences + notes)


def _report(data: xr.Dataset) -> tuple[Findings, pd.DataFrame, str]:
    """Return the findings, a short table, and a last line with the calls that may come next."""
    if "mfaspca_format" not in data.attrs:
        return Findings(_ON_DATA, [], []), pd.DataFrame(), ""
    try:
        reader = ResultReader.of(data)
        findings = findings_of(reader)
        table, left_out = strongest_rows(reader, _PRINTED_ROWS)
    except (MfaspcaError, KeyError) as error:
        title = f"Part of a result, which cannot be reported as it is: {error}"
        return Findings(title, [], []), pd.DataFrame(), ""
    done = "uncertainty()" if "stability" in data else None
    calls = ", ".join(call for call in kind_of(reader).next_calls if call != done)
    last = f"Next, on .mfaspca: {calls}"
    return findings, table, f"({left_out}.) {last}" if left_out else last


def as_text(data: xr.Dataset) -> str:
    findings, table, last = _report(data)
    lines = [*findings_as_text(findings), "", *map(printable, table_as_text(table)), last]
    return "\n".join(lines).rstrip()


def as_html(data: xr.Dataset) -> str:
    findings, table, last = _report(data)
    return (
        f"<div><strong>{html.escape(findings.title)}</strong><ul>{findings_as_html(findings)}</ul>"
        f"{table_as_html(table)}<p>{html.escape(last)}</p></div>"
    )
