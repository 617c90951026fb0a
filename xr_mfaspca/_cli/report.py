"""A result as text for the terminal."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_mfaspca._results import views
from xr_mfaspca._results.saved import Saved

_SHORT = {
    "pvalue_componentwise_holm": "p_componentwise_holm",
    "pvalue_sequential_holm": "p_sequential_holm",
    "pvalue_moran": "p_moran",
}
_LEFT_OUT = ["pve_absolute", "pvalue_omnibus", "pvalue_componentwise", "pvalue_sequential"]


def _by_sign(array: xr.DataArray) -> str:
    return ", ".join(f"{sign} {value:.4g}" for sign, value in array.to_series().items())


def describe(result: xr.Dataset, *, whole: bool) -> str:
    saved, attrs = Saved.of(result), result.attrs
    labels = [item.label for item in saved.layout.variables]
    lines = [
        f"{attrs['method'] if saved.kind == 'fit' else saved.kind}: {saved.layout.n_regions:,} "
        "regions; "
        f"{len(labels)} variable(s): {', '.join(labels)}",
        f"weights: {attrs['weights']}",
        f"basis: {attrs['basis']}{', scaled' * int(attrs['scale'])}",
        f"permutations: {attrs['permutations']:,}; seed: {attrs['seed']}",
    ]
    if "pvalue_omnibus" in result:
        lines.append(f"omnibus p: {_by_sign(result['pvalue_omnibus'])}")
    if "n_significant" in result:
        lines.append(f"significant patterns: {_by_sign(result['n_significant'])}")
    if "trace" in result:
        tested = f"; p: {float(result['pvalue_trace']):.4g}" if "pvalue_trace" in result else ""
        lines.append(
            f"trace: {float(result['trace']):.4g}; mean Moran's I: "
            f"{float(result['trace_mean']):.4g}{tested}"
        )

    table = views.summary(result).drop(columns=_LEFT_OUT, errors="ignore").rename(columns=_SHORT)
    shown = table
    if not whole and len(table) > 30:
        shown = table[np.abs(table.index) <= 10] if saved.kind == "fit" else table.head(30)
    lines += ["", shown.to_string(float_format="{:.4g}".format)]
    if len(shown) < len(table):
        lines.append(
            f"({len(shown)} of {len(table):,} rows; `xr-mfaspca summary --all` prints them all)"
        )
    return "\n".join(lines)
