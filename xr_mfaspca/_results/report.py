"""A result in words: for `res.mfaspca`, the command line and the page of `explore`."""

from __future__ import annotations

import html
from functools import partial

import pandas as pd
import xarray as xr

from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import MfaspcaError, printable
from xr_mfaspca._math.permutation.nulls import Null
from xr_mfaspca._results.kinds import kind_of
from xr_mfaspca._results.reader import ResultReader

_ON_DATA = "Accessor for curves. Start with .mfaspca.describe(), then .mfaspca.fit()."


def heading(reader: ResultReader) -> str:
    labels, count = [item.label for item in reader.layout.variables], reader.layout.n_regions
    title = kind_of(reader).title(reader)
    return f"{title}: {count:,} regions; {len(labels)} variable(s): {', '.join(labels)}"


def settings(reader: ResultReader) -> list[str]:
    attrs = reader.result.attrs
    extras = [
        f"; {key}: {attrs[key]}"
        for key in ("anomalies", "region_weights")
        if attrs.get(key, "None") != "None"
    ]
    draws = "permutations" if attrs.get("null", Null.name) == Null.name else "draws"
    return [
        *([f"read as: {attrs['read_as']}"] if "read_as" in attrs else []),
        *([f"join: {attrs['join']}"] if "join" in attrs else []),
        f"weights: {attrs['weights']}",
        f"basis: {attrs['basis']}{', scaled' if attrs['scale'] else ''}{''.join(extras)}",
        f"{draws}: {attrs['permutations']:,}; seed: {str(attrs['seed']).removesuffix('.0')}",
    ]


def _format_number(value: float, digits: int) -> str:
    """Round to significant digits, but keep the whole part of a number such as a year."""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def with_text_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Spell out labels that are bytes, which pandas would show as b'ST00'."""
    return table.rename(
        index=lambda label: labels.label_text(label) if isinstance(label, bytes) else label
    )


def table_lines(table: pd.DataFrame, digits: int) -> list[str]:
    return (
        with_text_labels(table)
        .to_string(float_format=partial(_format_number, digits=digits))
        .split("\n")
    )


def _report_parts(data: xr.Dataset) -> tuple[list[str], pd.DataFrame | None, str]:
    """Return the findings, the short table and the next calls. Printing must never raise."""
    if "mfaspca_format" not in data.attrs:
        return [_ON_DATA], None, ""
    try:
        reader = ResultReader.of(data)
        kind = kind_of(reader)
        done = "uncertainty()" if "stability" in data else None
        calls = ", ".join(f".mfaspca.{call}" for call in kind.next_calls if call != done)
        table = with_text_labels(kind.short_table(reader))
        return [heading(reader), *kind.findings(reader)], table, f"next: {calls}"
    except (MfaspcaError, KeyError) as error:
        return [f"Part of a result, which cannot be reported as it is: {error}"], None, ""


def as_text(data: xr.Dataset) -> str:
    lines, table, calls = _report_parts(data)
    rest = [] if table is None else [*table_lines(table, 3), calls]
    return "\n".join(map(printable, lines + rest))


def as_html(data: xr.Dataset) -> str:
    (first, *findings), table, calls = _report_parts(data)
    items = "".join(f"<li>{html.escape(line)}</li>" for line in findings)
    rows = (
        ""
        if table is None
        else table.to_html(float_format=partial(_format_number, digits=3), border=0)
    )
    return (
        f"<div><strong>{html.escape(first)}</strong><ul>{items}</ul>{rows}"
        f"<p><code>{html.escape(calls)}</code></p></div>"
    )
