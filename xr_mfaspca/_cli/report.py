"""A result as text for the terminal."""

from __future__ import annotations

import xarray as xr

from xr_mfaspca._cli.spelling import with_flags, without_calls
from xr_mfaspca._errors import printable
from xr_mfaspca._results import report, views
from xr_mfaspca._results.kinds.fit import RANK_TESTS
from xr_mfaspca._results.reader import ResultReader


def describe(result: xr.Dataset, *, whole: bool, ranks: bool) -> str:
    reader = ResultReader.of(result)
    kind = reader.description
    table = kind.report_table(reader)
    if ranks:
        table = table.rename(columns={name: name.replace("pvalue", "p") for name in RANK_TESTS})
    table = table.drop(columns=list(RANK_TESTS), errors="ignore")
    shown = table if whole else kind.report_rows(table, 60 if ranks else 30)
    findings = map(without_calls, kind.findings(reader))
    lines = [report.heading(reader), *findings, *report.settings(reader)]
    lines += ["", *report.table_lines(shown, 4)]
    if len(shown) < len(table):
        lines.append(
            f"({len(shown)} of {len(table):,} rows; `xr-mfaspca summary --all` prints them all)"
        )
    if ranks and (caveat := views.holm_caveat(result)):
        lines.append(with_flags(caveat, ["permutations"]))
    return "\n".join(map(printable, lines))
