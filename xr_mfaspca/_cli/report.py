"""A result as text for the terminal."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._cli.main import printable
from xr_mfaspca._errors import listing
from xr_mfaspca._results import headline, views
from xr_mfaspca._results.reader import ResultReader

_RANK_TESTS = {
    "pvalue_componentwise_holm": "p_componentwise_holm",
    "pvalue_sequential_holm": "p_sequential_holm",
    "pvalue_moran": "p_moran",
}
_LEFT_OUT = ["pve_absolute", "pvalue_omnibus", "pvalue_componentwise", "pvalue_sequential"]


def _findings(reader: ResultReader) -> list[str]:
    result, lines = reader.result, headline.phrases(reader)
    if reader.kind == "moran":
        tested = f"; p: {float(result['pvalue_trace']):.4g}" if "pvalue_trace" in result else ""
        lines.insert(
            0,
            f"trace: {float(result['trace']):.4g}; mean Moran's I: "
            f"{float(result['trace_mean']):.4g}{tested}",
        )
    if reader.kind == "local_moran" and {"quadrant", "pvalue_fdr"} <= set(result):
        passed = result["quadrant"].values[result["pvalue_fdr"].values <= result.attrs["alpha"]]
        counts = ", ".join(
            f"{np.sum(passed == name):,} {name}" for name in ("HH", "LL", "HL", "LH")
        )
        lines.insert(0, f"at a false discovery rate of {result.attrs['alpha']:g}: {counts}")
    if reader.kind == "zones":
        share = float(result["explained"].to_series()[result.attrs["n_zones"]])
        lines.append(
            f"{result.attrs['n_zones']} zones ({result.attrs['n_zones_rule']}) explain {share:.0%} "
            f"of the scores of mode(s) {listing(result['mode'].values)}"
        )
    if reader.unstable:
        lines.append(f"unstable modes: {listing(sorted(reader.unstable, key=abs))}")
    return lines


def _settings(reader: ResultReader) -> list[str]:
    attrs = reader.result.attrs
    extras = [
        f"; {key}: {attrs[key]}"
        for key in ("anomalies", "region_weights")
        if attrs.get(key, "None") != "None"
    ]
    draws = "draws" if attrs.get("null", "permutation") != "permutation" else "permutations"
    return [
        *([f"read as: {attrs['read_as']}"] if "read_as" in attrs else []),
        f"weights: {attrs['weights']}",
        f"basis: {attrs['basis']}{', scaled' * int(attrs['scale'])}{''.join(extras)}",
        f"{draws}: {attrs['permutations']:,}; seed: {str(attrs['seed']).removesuffix('.0')}",
    ]


def _table(reader: ResultReader, *, ranks: bool) -> pd.DataFrame:
    table = views.table_of(reader.result)
    if reader.kind != "fit":
        return table
    if "variance_share" in reader.result.data_vars:
        table.insert(
            table.columns.get_loc("variance") + 1, "variance_share", reader["variance_share"].values
        )
    hidden = _LEFT_OUT if ranks else [*_LEFT_OUT, *_RANK_TESTS]
    return table.drop(columns=hidden, errors="ignore").rename(columns=_RANK_TESTS)


def describe(result: xr.Dataset, *, whole: bool, ranks: bool) -> str:
    reader = ResultReader.of(result)
    labels = [item.label for item in reader.layout.variables]
    title = result.attrs["method"] if reader.kind == "fit" else reader.kind
    lines = [
        f"{title}: {reader.layout.n_regions:,} regions; {len(labels)} variable(s): "
        f"{', '.join(labels)}"
    ]
    lines = list(map(printable, [*lines, *_findings(reader), *_settings(reader)]))

    shown = table = _table(reader, ranks=ranks)
    if not whole and reader.kind == "fit":
        shown = table[np.abs(table.index) <= (10 if ranks else 5)]
    elif not whole and reader.kind != "compare":
        shown = table.head(30)
    lines += ["", *map(printable, shown.to_string(float_format="{:.4g}".format).split("\n"))]
    if len(shown) < len(table):
        lines.append(
            f"({len(shown)} of {len(table):,} rows; `xr-mfaspca summary --all` prints them all)"
        )
    if ranks and (caveat := views.holm_caveat(result)):
        lines.append(caveat)
    return "\n".join(lines)
